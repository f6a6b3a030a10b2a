"""From the channels of any format to a `Source`: the choice of lead, its unit, its rate and the limits."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from scd_dl.errors import ScdError, require
from scd_dl.records import limits
from scd_dl.records.faults import reading
from scd_dl.records.leads import cannot_be_ecg, ecg_positions, fold, millivolts_per, named_as_ecg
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
    """

    name: str
    unit: str
    open: Callable[[], Waveform]
    shown: str | None = None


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
        for names in ([channel.name for channel in channels], shown):
            if fold(lead) in (folded := [fold(each) for each in names]):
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


def waveform_source(
    name: str,
    format: str,
    channels: Sequence[Channel],
    fs: float | None,
    lead: Lead,
    onset_s: float | None = None,
) -> Source:
    """Choose a lead among `channels` and open it."""
    require(channels, f"{name}: holds no signal")
    limits.check_channels(name, len(channels))
    shown = tuple(
        (channel.name if channel.shown is None else channel.shown) or f"channel {i}"
        for i, channel in enumerate(channels)
    )
    ecg = ecg_positions([(channel.name, channel.unit) for channel in channels])
    if lead is None:
        require(ecg, f"{name}: no channel is named as ECG; its channels are {_listed(shown)}")
    index = ecg[0] if lead is None else _find(name, channels, shown, lead)
    channel = channels[index]
    require(
        not cannot_be_ecg(channel.name, channel.unit),
        f"{name}: {shown[index]} is not an ECG lead; its channels are {_listed(shown)}",
    )
    # A channel with neither a lead's name nor a voltage may be anything, so it is not listed as ECG.
    likely = (i for i in ecg if named_as_ecg(channels[i].name) or millivolts_per(channels[i].unit))
    ecg = tuple(sorted({index, *likely}))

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
        values[np.isinf(values)] = np.nan
        return values

    return Source(name, format, rate, n_samples, samples, shown[index], index, shown, ecg, onset_s=onset_s)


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
