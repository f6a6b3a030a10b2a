"""From the channels of any format to a `Source`: the choice of lead, its unit, its rate and the limits."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from scd_dl.errors import ScdError, require
from scd_dl.records import limits
from scd_dl.records.faults import reading
from scd_dl.records.leads import cannot_be_ecg, fold, millivolts_per, named_as_ecg, named_as_other
from scd_dl.records.look import Look, look_at
from scd_dl.records.source import Source

log = logging.getLogger(__name__)

Lead = str | int | None
Samples = Callable[[int, int], np.ndarray]

_RATE_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Waveform:
    """The samples of one channel.

    Attributes:
        fs: The rate that the file gives, or None if it gives none.
        n_samples: How many samples are there.
        samples: `samples(start, stop)` in the channel's unit, for 0 <= start < stop <= n_samples.
        claimed: How many samples the header promises, if it does.
    """

    fs: float | None
    n_samples: int
    samples: Samples
    claimed: int = 0


@dataclass(frozen=True)
class Channel:
    """One channel of a file. Only the chosen one is opened, so damage to the others does no harm.

    Attributes:
        name: Its name in the file.
        unit: Its unit; empty if the file gives none.
        open: Finds its samples.
        shown: What to call it in output, where `name` may be personal; if empty, it goes by its position.
        alias: Another name by which it can be asked for, such as that of the recorder's input.
        preview: Finds some of its samples, where that costs less than `open`.
        is_ecg: Whether the format or the device says that it is ECG, whatever its name.
        has_gain: False if the file gives no gain, so that a default stands in for it.
    """

    name: str
    unit: str
    open: Callable[[], Waveform]
    shown: str | None = None
    alias: str = ""
    preview: Callable[[], Waveform] | None = None
    is_ecg: bool = False
    has_gain: bool = True


def settle_rate(name: str, stated: float | None, given: float | None) -> float:
    """The file's own rate or, if it has none, the one given. The two may not disagree."""
    if stated is None:
        if given is None:
            raise ScdError(f"{name}: the file does not give its sampling rate; state it with --fs")
        stated = given
    elif given is not None and not abs(given - stated) <= _RATE_TOLERANCE * stated:
        raise ScdError(
            f"{name}: --fs {given:g} contradicts the file, which gives {stated:g} Hz; leave --fs out"
        )
    limits.check_rate(name, stated)
    return float(stated)


def _find(name: str, channels: Sequence[Channel], shown: tuple[str, ...], lead: str | int) -> int:
    if isinstance(lead, str):
        for names in ([each.name for each in channels], shown, [each.alias for each in channels]):
            if fold(lead) and fold(lead) in (folded := [fold(each) for each in names]):
                return folded.index(fold(lead))
        if lead.strip().isdecimal() and len(lead) < 10:
            lead = int(lead)
    if isinstance(lead, str) or not 0 <= lead < len(channels):
        raise ScdError(f"{name}: has no lead {lead!r}; its channels are {_listed(shown)}")
    return int(lead)


def _listed(shown: tuple[str, ...]) -> str:
    return ", ".join(f"{i}: {each}" for i, each in enumerate(shown[:32])) + (
        ", ..." if len(shown) > 32 else ""
    )


def _look(channel: Channel, fs: float | None) -> Look:
    try:
        waveform = (channel.preview or channel.open)()
        rate = waveform.fs or fs
        if rate is not None and not limits.MIN_FS <= rate <= limits.MAX_FS:
            return Look.OTHER
        with np.errstate(all="ignore"):
            return look_at(waveform.samples, waveform.n_samples, rate)
    except ScdError:
        return Look.OTHER  # Damage to one channel does no harm to the others.


def _choose_by_look(
    name: str, channels: Sequence[Channel], shown: tuple[str, ...], looks: dict[int, Look], fs: float | None
) -> int:
    """Choose among the channels in `looks`, none of which is named as ECG."""
    first = next(iter(looks))
    # A file's only signal is read as it is, and the check of each window's quality has the last word.
    if len(channels) == 1 and looks[first] is not Look.COUNTER:
        return first
    for wanted in (Look.ECG, Look.WIDE, Look.SHORT):
        if (index := next((i for i, look in looks.items() if look is wanted), None)) is not None:
            log.warning(
                f"{name}: no channel is named as ECG; took {shown[index]} (--lead {index}), "
                f"which is {wanted.value}"
            )
            return index
    signals = [i for i, look in looks.items() if look is Look.OTHER]
    if signals:  # A missing rate or a damaged file is the first thing to put right.
        settle_rate(name, channels[signals[0]].open().fs, fs)
    verdicts = tuple(f"{each} ({looks[i].value})" if i in looks else each for i, each in enumerate(shown))
    raise ScdError(
        f"{name}: no channel is named as ECG, and none is plainly ECG; if one is, choose it with --lead. "
        f"Its channels are {_listed(verdicts)}"
    )


def _choose(
    name: str, channels: Sequence[Channel], shown: tuple[str, ...], fs: float | None, lead: Lead
) -> tuple[int, tuple[int, ...]]:
    """The position of the lead to read, and the positions of all the leads."""
    possible = [i for i, channel in enumerate(channels) if not named_as_other(channel.name, channel.unit)]
    leads = [i for i in possible if channels[i].is_ecg or named_as_ecg(channels[i].name)]
    index = None if lead is None else _find(name, channels, shown, lead)
    if not leads:
        # A channel with neither a lead's name nor a voltage may be anything, so it is not listed as ECG.
        voltages = [i for i in possible if millivolts_per(channels[i].unit)]
        judged = possible if index is None else [i for i in voltages if i != index]
        looks = {i: _look(channels[i], fs) for i in judged}
        leads = [i for i in voltages if looks.get(i) in (Look.ECG, Look.WIDE, Look.SHORT)]
        if index is None:
            require(looks, f"{name}: no channel is named as ECG; its channels are {_listed(shown)}")
            index = _choose_by_look(name, channels, shown, looks, fs)
    index = leads[0] if index is None else index
    return index, tuple(sorted({index, *leads}))


def waveform_source(
    name: str,
    format: str,
    channels: Sequence[Channel],
    fs: float | None,
    lead: Lead,
    onset_s: float | None = None,
) -> Source:
    """Choose a lead among `channels` and return its `Source`.

    Without `lead`, that is the first channel named as ECG, or else the first that is plainly ECG.
    """
    require(channels, f"{name}: holds no signal")
    limits.check_channels(name, len(channels))
    shown = tuple(
        (channel.name if channel.shown is None else channel.shown) or f"channel {i}"
        for i, channel in enumerate(channels)
    )
    channels = [replace(channel, open=cache(channel.open)) for channel in channels]
    with reading(name):
        index, ecg = _choose(name, channels, shown, fs, lead)
    channel = channels[index]
    require(
        not cannot_be_ecg(channel.name, channel.unit),
        f"{name}: {shown[index]} is not an ECG lead; its channels are {_listed(shown)}",
    )

    waveform = channel.open()
    rate, n_samples = settle_rate(name, waveform.fs, fs), waveform.n_samples
    limits.check_duration(name, max(n_samples, waveform.claimed) / rate)
    require(n_samples > 0, f"{name}: holds no samples")
    if waveform.claimed > n_samples:
        log.warning(
            f"{name}: is cut short: the header gives {waveform.claimed} samples "
            f"({waveform.claimed / rate:.1f} s) but the file holds {n_samples} ({n_samples / rate:.1f} s); "
            "reading what is there"
        )
    scale = millivolts_per(channel.unit)
    if scale is None and channel.unit:
        log.warning(
            f"{name}: the unit of {shown[index]} is not a known voltage; its values are left unscaled"
        )

    def samples(start: int, stop: int) -> np.ndarray:
        if not 0 <= start <= stop <= n_samples:
            raise IndexError(f"{name}: samples {start} to {stop} are not within 0 to {n_samples}")
        require(
            stop - start <= limits.MAX_SAMPLES_A_READ,
            f"{name}: {stop - start} samples are too many to hold at once; read spans with open_recording",
        )
        if start == stop:
            return np.empty(0)
        with reading(name), np.errstate(all="ignore"):
            values = np.multiply(waveform.samples(int(start), int(stop)), scale or 1.0, dtype=np.float64)
        require(len(values) == stop - start, f"{name}: the file became shorter while it was being read")
        if (infinite := np.isinf(values)).any():
            values[infinite] = np.nan
        return values

    source = Source(name, format, rate, n_samples, samples, shown[index], index, shown, ecg, onset_s=onset_s)
    return replace(source, calibrated=scale is not None and channel.has_gain)


def beat_source(
    name: str, format: str, label: str, beats_s: np.ndarray, onset_s: float | None = None
) -> Source:
    """A source that holds beat times and no waveform. `label` says where in the file they came from."""
    require(len(beats_s), f"{name}: {label} holds no beats")
    limits.check_duration(name, beats_s[-1])
    return Source(
        name, format, 0.0, 0, lambda start, stop: np.empty(0), label, beats_s=beats_s, onset_s=onset_s
    )


def joined(pieces: Sequence[tuple[int, int, Samples]]) -> Samples:
    """Lay (first sample, length, samples) pieces, in order, on one time axis with NaN between them."""
    firsts = np.array([first for first, _, _ in pieces], dtype=np.int64)

    def samples(start: int, stop: int) -> np.ndarray:
        values = np.full(stop - start, np.nan)
        since, until = np.searchsorted(firsts, [start + 1, stop])
        for first, length, read in pieces[max(since - 1, 0) : until]:
            low, high = max(start, first), min(stop, first + length)
            if low < high:
                values[low - start : high - start] = read(low - first, high - first)
        return values

    return samples
