"""From the channels of any format to a `Source`: the choice of lead, its unit, its rate and the limits.

A lead is never chosen by its position alone:

- `lead` takes a name in any case, or a position counted from 0. Time columns have no position. Pulse,
  pressure and heart-rate channels are refused even when they are asked for.
- Otherwise the first channel that is named as ECG is read, such as `ECG`, `II`, `MLII` or `V5`. Other signals
  go by some such names too, so `cardiac`, `heart` and columns that are only called `V1`, `AI0` or `I` have to
  pass the next step, as does `ECG coupling` beside a plain `ECG`.
- Channels that are named as something else are passed over, as are counters, clocks and constants. Of the
  rest, the first that is plainly ECG is read, and a warning names it.
- If there is none, the file is refused with a list of its channels. A file's only signal is read anyway, with
  a warning, unless it is a counter.

A channel is plainly ECG if, in a third of up to twelve pieces of eight seconds, it has sharp complexes that
resemble each other and come at the pace of a heart. One with only wide complexes is taken if they coincide
with those of a later lead, or if there is no plainer one.

`X`, `Y` and `Z` are leads in ISHNE and XML files, in a WFDB record with no other channels, and in such an EDF
file if they are in volts. In a table they are taken for an accelerometer's axes.

V, mV, µV and nV are converted to millivolts, and values with no unit are left as they are. An `fs` more than
0.1 % from the file's own rate is an error, and so is a stated rate more than 1 % from that of the file's
times.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import dropwhile

import numpy as np

from scd_dl.errors import ScdError, require
from scd_dl.records import limits
from scd_dl.records.ecg_detection import SignalKind, beat_together, detect_ecg
from scd_dl.records.faults import reading
from scd_dl.records.leads import (
    cannot_be_ecg,
    fold,
    is_axis,
    is_doubtful,
    is_plainest,
    millivolts_per,
    named_as_ecg,
    named_as_other,
    standard_lead,
)
from scd_dl.records.source import Source

log = logging.getLogger(__name__)

Lead = str | int | None
Samples = Callable[[int, int], np.ndarray]

_BLOCK = 1 << 16  # Samples that are decoded at once, which then stay in the processor's cache.
_RATE_TOLERANCE = 1e-3
_NO_UNIT = "nu"  # As WFDB spells it.
_LEADS, _NEVER_LEADS = (
    (SignalKind.ECG, SignalKind.WIDE, SignalKind.SHORT),
    (SignalKind.COUNTER, SignalKind.CONSTANT),
)


class MissingLead(ScdError):
    """A recording has no lead of the name or the position that was asked for."""


@dataclass(frozen=True)
class Waveform:
    """The samples of one channel.

    Attributes:
        fs: The rate that the file gives, or None if it gives none.
        n_samples: How many samples are there.
        samples: `samples(start, stop)` in the channel's unit, for 0 <= start < stop <= n_samples.
        claimed: How many samples the header promises, if it does.
        spare: How many more the file holds beyond those.
    """

    fs: float | None
    n_samples: int
    samples: Samples
    claimed: int = 0
    spare: int = 0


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
        improvised: Whether its name is that of a column or a variable, and not a recorder's label for a lead.
        has_gain: False if the file gives no gain, so that a default stands in for it.
    """

    name: str
    unit: str
    open: Callable[[], Waveform]
    shown: str | None = None
    alias: str = ""
    preview: Callable[[], Waveform] | None = None
    is_ecg: bool = False
    improvised: bool = False
    has_gain: bool = True


def settle_rate(name: str, stated: float | None, given: float | None) -> float:
    """Return the file's own rate or, if it has none, the one given. The two may not disagree."""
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
        own, aliases = [each.name for each in channels], [each.alias for each in channels]
        for names, spell in ((own, fold), (shown, fold), (aliases, fold), (own, standard_lead)):
            if (wanted := spell(lead)) and wanted in (spelled := list(map(spell, names))):
                return spelled.index(wanted)
        if lead.strip().isdecimal() and len(lead) < 10:
            lead = int(lead)
    if isinstance(lead, str) or not 0 <= lead < len(channels):
        raise MissingLead(f"{name}: has no lead {lead!r}; its channels are {_listed(shown)}")
    return int(lead)


def _listed(shown: Sequence[str]) -> str:
    more = ", ..." if len(shown) > 32 else ""
    return ", ".join(f"{i}: {each}" for i, each in enumerate(shown[:32])) + more


class _Choice:
    """Chooses a lead by name and, where the names do not settle it, by looking at the samples."""

    def __init__(self, name: str, channels: list[Channel], shown: tuple[str, ...], fs: float | None) -> None:
        self.name, self.channels, self.shown, self.fs = name, channels, shown, fs
        self.possible = [
            i for i, each in enumerate(channels) if each.is_ecg or not named_as_other(each.name, each.unit)
        ]
        self.named = [i for i in self.possible if channels[i].is_ecg or named_as_ecg(channels[i].name)]
        self.kind = cache(self._kind)

    def settle(self, lead: Lead) -> tuple[int, tuple[int, ...]]:
        """Return the position of the lead to read, and the positions of all the leads."""
        index = None if lead is None else _find(self.name, self.channels, self.shown, lead)
        leads = [i for i in self.named if not is_doubtful(self.channels[i].name, False)] or self.named
        if len(leads) > 1 and index is None:
            leads = self._without_namesakes(leads)
        if all(map(self._in_doubt, self.named)):
            # A channel with neither a lead's name nor a voltage may be anything, so it is not listed as ECG.
            leads = [i for i in self.possible if i in self.named or millivolts_per(self.channels[i].unit)]
            leads = [i for i in leads if i == index or self.kind(i) in _LEADS]
        elif leads and index is None:
            index = leads[0]
        index = self._by_look() if index is None else index
        return index, tuple(sorted({index, *leads}))

    def _without_namesakes(self, leads: list[int]) -> list[int]:
        """Channels such as `ecg_id` and `ECG coupling` may stand beside the lead, and their samples tell."""
        names = [self.channels[i].name for i in leads]
        plain = [i for i in leads if self.channels[i].is_ecg or is_plainest(self.channels[i].name, names)]
        kept = [i for i in leads if not plain or i in plain or self.kind(i) in _LEADS]
        if self.channels[kept[0]].improvised:
            kept = list(dropwhile(lambda i: self.kind(i) in _NEVER_LEADS, kept)) or kept
        if kept[0] != leads[0]:
            passed = f"{self.shown[leads[0]]} is {self.kind(leads[0]).value}"
            log.warning(f"{self.name}: {passed}; took {self.shown[kept[0]]} (--lead {kept[0]})")
        return kept

    def _in_doubt(self, index: int) -> bool:
        channel = self.channels[index]
        return not channel.is_ecg and is_doubtful(channel.name, channel.improvised)

    def _preview(self, index: int) -> Waveform:
        waveform = (self.channels[index].preview or self.channels[index].open)()
        return replace(waveform, fs=waveform.fs or self.fs)

    def _kind(self, index: int) -> SignalKind:
        try:
            waveform = self._preview(index)
            if waveform.fs is not None and not limits.MIN_FS <= waveform.fs <= limits.MAX_FS:
                return SignalKind.OTHER
            return detect_ecg(waveform.samples, waveform.n_samples, waveform.fs)
        except ScdError:
            return SignalKind.OTHER  # Damage to one channel does no harm to the others.

    def _beat_together(self, first: int, second: int) -> bool:
        one, other = self._preview(first), self._preview(second)
        if not one.fs or (one.fs, one.n_samples) != (other.fs, other.n_samples):
            return False
        reach = min(round(15 * one.fs), middle := one.n_samples // 2)
        spans = (np.array(each.samples(middle - reach, middle + reach), float) for each in (one, other))
        return beat_together(next(spans), next(spans), one.fs)

    def _by_look(self) -> int:
        name, shown = self.name, self.shown
        require(self.possible, f"{name}: no channel is named as ECG; its channels are {_listed(shown)}")
        order = sorted(self.possible, key=lambda i: i not in self.named)
        # A file's only signal is read as it is, and the check of each window's quality has the last word.
        if len(self.channels) == 1 and self.kind(0) is not SignalKind.COUNTER:
            if self.kind(0) is SignalKind.OTHER and (self._preview(0).fs or 0) >= limits.MIN_FS:
                log.warning(f"{name}: its only signal is not named as ECG, and is not plainly ECG")
            return 0
        for wanted in _LEADS:
            if (index := next((i for i in order if self.kind(i) is wanted), None)) is None:
                continue
            # Wide complexes that come with the plain ones are an earlier lead of the same heart.
            earlier = (i for i in order[: order.index(index)] if self.kind(i) is SignalKind.WIDE)
            index = next((i for i in earlier if self._beat_together(i, index)), index)
            if index not in self.named[:1]:
                log.warning(
                    f"{name}: no name says which channel is ECG; took {shown[index]} (--lead {index}), "
                    f"which is {self.kind(index).value}"
                )
            return index
        signals = [i for i in order if self.kind(i) is SignalKind.OTHER]
        if signals:  # A missing rate or a damaged file is the first thing to put right.
            settle_rate(name, self.channels[signals[0]].open().fs, self.fs)
        verdicts = [f"{each} ({self.kind(i).value})" if i in order else each for i, each in enumerate(shown)]
        raise ScdError(
            f"{name}: no channel is named as ECG, and none is plainly ECG; if one is, choose it with --lead. "
            f"Its channels are {_listed(verdicts)}"
        )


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
    limits.CHANNELS.check(name, len(channels))
    shown = tuple(
        (channel.name if channel.shown is None else channel.shown) or f"channel {i}"
        for i, channel in enumerate(channels)
    )
    # In a logger's table X, Y and Z are an accelerometer's axes, and beside other signals they may be.
    orthogonal = all(
        is_axis(each.name, each.unit)
        and not each.improvised
        and (format == "WFDB" or millivolts_per(each.unit))
        for each in channels
    )
    channels = [replace(each, open=cache(each.open), is_ecg=each.is_ecg or orthogonal) for each in channels]
    with reading(name), np.errstate(all="ignore"):
        index, ecg = _Choice(name, channels, shown, fs).settle(lead)
    file = Source(name, format, 0.0, 0, in_memory(np.empty(0)), channels=shown, onset_s=onset_s)
    return _open_lead(replace(file, ecg_leads=ecg), channels, fs, index)


def _open_lead(file: Source, channels: Sequence[Channel], fs: float | None, lead: str | int) -> Source:
    """The `Source` of one lead. `file` has the fields that all the leads share."""
    name, shown = file.name, file.channels
    index = _find(name, channels, shown, lead)
    channel, label = channels[index], shown[index]
    if cannot_be_ecg(channel.name, channel.unit):
        raise ScdError(f"{name}: {label} is not an ECG lead; its channels are {_listed(shown)}")

    with reading(name), np.errstate(all="ignore"):
        waveform = channel.open()
    rate, n_samples = settle_rate(name, waveform.fs, fs), waveform.n_samples
    limits.SECONDS.check(name, max(n_samples, waveform.claimed) / rate)
    require(n_samples > 0, f"{name}: holds no samples")
    if waveform.claimed > n_samples:
        log.warning(
            f"{name}: is cut short: the header gives {waveform.claimed} samples "
            f"({waveform.claimed / rate:.1f} s) but the file holds {n_samples} ({n_samples / rate:.1f} s); "
            "reading what is there"
        )
    if waveform.spare >= rate:  # Less is the padding of a last block.
        log.warning(
            f"{name}: holds {waveform.spare / rate:.1f} s more than the {n_samples / rate:.1f} s that its "
            "header gives; they are left out unless the header is corrected"
        )
    scale = millivolts_per(channel.unit)
    if scale is None and fold(channel.unit) not in ("", _NO_UNIT):
        log.warning(f"{name}: the unit of {label} is not a known voltage; its values are left unscaled")

    def samples(start: int, stop: int) -> np.ndarray:
        if not 0 <= start <= stop <= n_samples:
            raise IndexError(f"{name}: samples {start} to {stop} are not within 0 to {n_samples}")
        limits.SAMPLES_A_READ.check(name, stop - start)
        values = np.empty(stop - start)
        for first in range(start, stop, _BLOCK):
            block = values[first - start :][:_BLOCK]
            with reading(name), np.errstate(all="ignore"):
                stored = waveform.samples(first, first + len(block))
                require(len(stored) == len(block), f"{name}: the file became shorter while it was being read")
                np.multiply(stored, scale or 1.0, out=block, dtype=np.float64)
            block[np.isinf(block)] = np.nan
        return values

    chosen = replace(file, fs=rate, n_samples=n_samples, samples=samples, lead=label, lead_index=index)
    calibrated = scale is not None and channel.has_gain
    return replace(chosen, calibrated=calibrated, open_lead=partial(_open_lead, file, channels, fs))


def beat_source(
    name: str, format: str, label: str, beats_s: np.ndarray, onset_s: float | None = None
) -> Source:
    """Return a source that holds only beat times. `label` says where in the file they came from."""
    require(len(beats_s), f"{name}: {label} holds no beats")
    limits.SECONDS.check(name, beats_s[-1])
    # As if each beat held a second of samples.
    limits.check_gaps(name, 128 * (beats_s[-1] - len(beats_s)), 128 * len(beats_s), 128)
    return Source(name, format, 0.0, 0, in_memory(np.empty(0)), label, beats_s=beats_s, onset_s=onset_s)


def in_memory(values: np.ndarray) -> Samples:
    """Return a reader of an array."""
    return lambda start, stop: values[start:stop]


def shifted(samples: Samples, by: int) -> Samples:
    """Return a reader whose first sample is sample `by` of `samples`."""
    return lambda start, stop: samples(start + by, stop + by)


def in_blocks(name: str, blocks: Sequence[tuple[float | None, int, Samples]], fs: float) -> Waveform:
    """Lay (day, length, samples) blocks at their times, or end to end if those are absent or days apart."""
    pieces, end, first_day = [], 0, blocks[0][0]
    for day, length, samples in blocks:
        stated = (day - first_day) * 86400 * fs if day and first_day else 0
        first = round(stated) if end < stated < end + 86400 * fs else end
        pieces.append((first, length, samples))
        end = first + length
    held = sum(length for _, length, _ in blocks)
    limits.check_gaps(name, end - held, held, fs)
    return Waveform(fs, end, joined(pieces))


def joined(pieces: Sequence[tuple[int, int, Samples]]) -> Samples:
    """Return a reader of ordered (first sample, length, samples) pieces, with NaN between them."""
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
