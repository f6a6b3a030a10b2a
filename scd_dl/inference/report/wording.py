"""Times, counts and risks as a page prints them."""

import math

DASH = "\N{EN DASH}"


def clock(time_s: float) -> str:
    """Return the time since the start of a recording, to the second below.

    Examples:
        >>> clock(358.8), clock(90_000)
        ('0:05:58', '25:00:00')
    """
    minutes, seconds = divmod(int(time_s), 60)
    return f"{minutes // 60}:{minutes % 60:02d}:{seconds:02d}"


def span(length_s: float) -> str:
    """Return a length of time in its two largest units.

    Examples:
        >>> span(3.24), span(509), span(86_400), span(864_000)
        ('3.2 s', '8 min 29 s', '24 h', '10 d')
    """
    if length_s < 10:
        return f"{round(length_s, 1):g} s"
    units = [(172_800, "d", "h", 3600, 24), (3600, "h", "min", 60, 60), (0, "min", "s", 1, 60)]
    _, large, small, small_s, ratio = next(unit for unit in units if round(length_s) >= unit[0])
    whole, rest = divmod(round(length_s / small_s), ratio)
    return " ".join(f"{value} {unit}" for value, unit in ((whole, large), (rest, small)) if value)


def percent(share: float) -> str:
    """Return a share as a percentage that says 0 or 100 only when it is exactly that.

    Examples:
        >>> percent(0.75), percent(0.032), percent(0.0001), percent(0.9999), percent(1)
        ('75%', '3.2%', '<0.1%', '>99%', '100%')
    """
    if 0 < share < 0.001:
        return "<0.1%"
    if 0.99 < share < 1:
        return ">99%"
    return f"{100 * share:.2g}%" if share < 0.1 else f"{100 * share:.0f}%"


def plural(count: int, noun: str) -> str:
    """Return a count with its noun, such as `1 beat` or `1,200 beats`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def risk_text(risk: float) -> str:
    """Return a risk to two decimals, or to three near either end, and a dash if there is none."""
    if math.isnan(risk):
        return DASH
    return f"{risk:.2f}" if 0.1 <= risk <= 0.99 else f"{risk:.3f}"


def printable(name: str) -> str:
    """Return a file or channel name with control characters and undecodable bytes made visible."""
    return "".join(each if each.isprintable() else "\N{REPLACEMENT CHARACTER}" for each in name)
