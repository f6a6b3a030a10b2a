"""Labelled recordings in memory at 128 Hz, with their episodes and noise as one label a frame."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from scd_dl.cohorts.entry import Entry
from scd_dl.cohorts.physionet import file_beside
from scd_dl.errors import require
from scd_dl.models.encoder import FRAMES_A_SECOND, SAMPLES_A_FRAME
from scd_dl.records.labels import Labels, Span, read_labels, read_waves
from scd_dl.records.reader import locate, open_recording
from scd_dl.signal import FS, band_limit, fill_gaps, resample
from scd_dl.signal.beats import shared_beats
from scd_dl.simulation.not_ecg import NOT_ECG, simulate_not_ecg
from scd_dl.simulation.people import simulate_ecg
from scd_dl.simulation.rhythms import simulate_rhythm

# A frame's rhythm is the set of those that it may be, one bit for each of `RHYTHMS`.
OTHER, VT, VF = 1, 2, 4
UNKNOWN = -1
SIMULATED_S = 48
# What a cohort's columns may say of a whole recording: that it is atrial fibrillation or flutter, that it is
# too noisy to read, and that it holds ectopic beats.
STRIP_LABELS = ("af", "noisy", "ectopic")
_MANY_LEADS, _SHORTEST_S = 8, 6
_MEMORY_S = 7
# The Creighton database marks every beat N, and leaves the tachycardia that leads into fibrillation unmarked.
# Its marks of fibrillation also run on through the resuscitation, which has mostly begun after this long.
_UNTYPED_SOURCES, _UNTREATED_S = ("cudb",), 60


@dataclass(frozen=True, eq=False)
class Labelled:
    """One recording. L counts its leads, and T its frames.

    Attributes:
        signals: (L, 8 T) samples at 128 Hz.
        labels: Its beats and spans.
        rhythm: (T,) the rhythms that each frame may be.
        usable: (L, T) 1, 0 or `UNKNOWN`.
        marked: (L, T) True where every beat is marked.
        af: (T,) 1 in atrial fibrillation or flutter, 0 or `UNKNOWN`.
        whole: Those of the `STRIP_LABELS` that are known.
    """

    signals: np.ndarray
    labels: Labels
    rhythm: np.ndarray
    usable: np.ndarray
    marked: np.ndarray
    af: np.ndarray
    whole: dict[str, int] = field(default_factory=dict)


def _tachycardia(signals: np.ndarray, frames: slice) -> np.ndarray:
    """The rhythm of each frame of a `vt` span in a database of rhythms.

    Such databases also call flutter and coarse fibrillation VT, so the rate decides: above 200 a minute it
    is flutter, and from 150 it may be either.
    """
    x = signals[:, frames.start * SAMPLES_A_FRAME : frames.stop * SAMPLES_A_FRAME]
    count, size = max(1, x.shape[1] // (4 * FS)), 8 * FS
    rhythms = []
    for piece in np.array_split(x, count, axis=1):
        piece = (piece - piece.mean(1, keepdims=True)) * np.hanning(piece.shape[1])
        power = (np.abs(np.fft.rfft(piece, size)) ** 2).sum(0)
        hz = (12 + power[12:80].argmax()) * FS / size
        rhythms.append(VF if hz > 200 / 60 else VT | VF if hz >= 2.5 else VT)
    return np.array(rhythms)[np.arange(frames.stop - frames.start) * count // (frames.stop - frames.start)]


def frame_labels(signals: np.ndarray, labels: Labels) -> Labelled:
    """Turn the spans of `labels` into one label for each frame of `signals` (L, N) at 128 Hz."""
    count = signals.shape[1] // SAMPLES_A_FRAME
    typed = labels.beats_s is not None and (not len(labels.kinds) or (labels.kinds != "?").any())
    rhythm = np.full(count, OTHER if typed or labels.beats_s is None else OTHER | VT, np.int8)
    usable = np.ones((len(signals), count), np.int8)
    marked = np.full(usable.shape, labels.beats_s is not None)
    af = np.full(count, UNKNOWN if labels.af_s is None else 0, np.int8)
    for start_s, end_s in () if labels.af_s is None else labels.af_s:
        af[round(start_s * FRAMES_A_SECOND) : round(end_s * FRAMES_A_SECOND)] = 1
    # Noise goes last, because it overrules what an episode says about the signal being usable.
    for span in sorted(labels.spans, key=lambda span: span.kind in ("noisy", "unreadable")):
        frames = slice(*(min(count, round(t * FRAMES_A_SECOND)) for t in (span.start_s, span.end_s)))
        leads = slice(None) if span.lead is None else slice(span.lead, span.lead + 1)
        if frames.start >= frames.stop:
            continue
        if span.kind == "vf":
            rhythm[frames], marked[:, frames] = VF, True
        elif span.kind == "vt":
            rhythm[frames] = VT if typed else _tachycardia(signals, frames)
        elif span.kind == "not ecg":
            usable[:, frames] = 0
        elif span.kind == "unmarked":
            marked[:, frames] = False
        elif span.kind == "unreadable":
            usable[leads, frames], marked[leads, frames] = UNKNOWN, False
        else:
            usable[leads, frames] = UNKNOWN
            if span.kind == "unknown" or (span.kind == "asystole" and not typed):
                rhythm[frames] = OTHER | VT | VF
            elif span.kind == "asystole":
                # Once the last beat is forgotten, atrial waves look like small beats or fine fibrillation.
                late = slice(frames.start + _MEMORY_S * FRAMES_A_SECOND, frames.stop)
                rhythm[late], marked[:, late] = OTHER | VT | VF, False
    signals = signals[:, : count * SAMPLES_A_FRAME].astype(np.float32)
    return Labelled(signals, labels, rhythm, usable, marked, af)


def _beside(entry: Entry, suffix: str) -> Path | None:
    if entry.cache_dir is not None:
        return file_beside(entry.path, entry.cache_dir, suffix)
    path = Path(f"{locate(entry.path).with_suffix('')}{suffix}")
    return path if path.is_file() else None


def label_file(entry: Entry) -> Path | None:
    """Return the `.atr` file beside a cohort's waveform, downloaded if need be, or None if there is none."""
    path = None if entry.annotator else _beside(entry, ".atr")
    return path if path and entry.open().beats_s is None else None


def wave_files(entry: Entry) -> list[Path]:
    """Return the annotation files beside a waveform that are named after its leads, if each has one."""
    if entry.annotator:
        return []
    source = entry.open()
    names = [source.channels[lead] for lead in source.ecg_leads]
    paths = [path for name in names if (path := _beside(entry, f".{name}"))]
    return paths if len(paths) == len(names) else []


def is_labelled(entry: Entry) -> bool:
    """Return whether a cohort's recording is a waveform that has labels of any kind."""
    if entry.fault:
        return False
    if any(label is not None for label in entry.labels):
        return entry.open().beats_s is None
    return bool(label_file(entry) or wave_files(entry))


def _resuscitation(signals: np.ndarray, labels: Labels) -> Labels:
    """Withdraw the label of fibrillation where shocks and compressions hide it, or noise would get it."""
    swings, hidden = np.ptp(signals[0, : signals.shape[1] // FS * FS].reshape(-1, FS), axis=1), []
    for start_s, end_s in (span[:2] for span in labels.spans if span.kind == "vf"):
        own = swings[int(start_s) : int(end_s) + 1]
        loud = (np.flatnonzero(own > 1.8 * np.median(own[:10])) + int(start_s)).tolist() if len(own) else []
        hidden += [Span(max(start_s, at - 1), min(end_s, at + 4), "unknown") for at in loud]
        hidden.append(Span(min(end_s, start_s + _UNTREATED_S), end_s, "unknown"))
    return replace(labels, spans=(*labels.spans, *hidden))


def _labels(entry: Entry, signals: np.ndarray, fs: float, duration_s: float) -> Labels:
    if path := label_file(entry):
        labels = read_labels(path, fs, duration_s, typed := entry.source not in _UNTYPED_SOURCES)
        return labels if typed else _resuscitation(signals, labels)
    require(duration_s >= _SHORTEST_S, f"{entry.record}: lasts {duration_s:.1f} s, and needs {_SHORTEST_S}")
    if paths := wave_files(entry):
        return read_waves(paths, fs, duration_s)
    # What is plain in several leads at once teaches the beats of the leads in which they are not.
    if len(signals) < _MANY_LEADS or (beats := shared_beats(signals, FS)) is None:
        return Labels(None, np.empty(0, "U1"))
    ends = (Span(0, 0.2, "unmarked"), Span(duration_s - 0.2, duration_s, "unmarked"))
    return Labels(beats / FS, np.full(len(beats), "?"), ends)


def load_labelled(entry: Entry, targets: Sequence[str] = ()) -> Labelled:
    """Read every ECG lead of a cohort's recording, and its labels. `targets` names those of the entry."""
    require(
        is_labelled(entry), f"{entry.record}: the encoder needs a waveform and labels, such as a .atr file"
    )
    first = entry.open()
    leads = [entry.open(lead).load() for lead in first.ecg_leads or [first.lead_index]]
    length = int(first.duration_s * FS)
    signals = np.stack([resample(fill_gaps(lead.signal), lead.fs, FS, length) for lead in leads])
    signals -= np.median(signals, axis=1, keepdims=True)
    labels = _labels(entry, signals, first.fs, first.duration_s)
    whole = {name: int(value) for name, value in zip(targets, entry.labels, strict=True) if value is not None}
    if whole.get("ectopic") == 0:
        labels = replace(labels, kinds=np.full(len(labels.kinds), "N"))
    if whole.get("af") == 0:
        labels = replace(labels, af_s=np.empty((0, 2)))
    start, stop = (round(min(time_s * FS, length)) for time_s in entry.excerpt)
    found = frame_labels(signals[:, start:stop], labels.between(start / FS, entry.excerpt[1]))
    if "noisy" in whole:  # Even a readable strip may have bad seconds.
        found.usable[:] = UNKNOWN
    return replace(found, whole=whole)


def load_noise(folder: str | Path) -> np.ndarray:
    """The channels (C, N) of the noise records in `folder`, at 128 Hz and with unit variance above 0.5 Hz.

    Only `bw`, `em` and `ma` are taken from a copy of the Noise Stress Test Database, whose other records
    hold ECG.
    """
    channels = []
    for header in (Path(folder) / f"{name}.hea" for name in ("bw", "em", "ma")):
        for lead in (0, 1):
            noise = open_recording(header, lead=lead).load()
            x = resample(fill_gaps(noise.signal), noise.fs, FS)
            # Baseline wander has little else, and would be magnified without end.
            channels.append((x - x.mean()) / max(band_limit(x, FS, 0.5, 60).std(), 0.3 * x.std()))
    length = min(map(len, channels))
    return np.stack([x[:length] for x in channels]).astype(np.float32)


def simulated_rhythms(count: int, seed: tuple[int, ...]) -> list[Labelled]:
    """Strips of random hearts, about half of which go into an arrest."""
    rng, strips = np.random.default_rng(seed), []
    for i in range(count):
        event = (None, "vf", None, "vt", None, "vf", None, "asystole", None)[i % 9]
        onset_s = max(0.0, rng.uniform(-15 * (event != "asystole"), SIMULATED_S - 12))
        if i % 9 == 8:  # One of the people that the simulated cohorts are made of, who have no beat kinds.
            leads, beats_s = simulate_ecg(
                SIMULATED_S, FS, (*seed, i), ill=i % 4 > 0, change_from_s=onset_s * 2
            )
            signal, labels = leads[:, 0], Labels(beats_s, np.full(len(beats_s), "?"))
        elif i % 9 == 6:
            fast = i % 5 < 2
            bpm, atria = (rng.uniform(170, 310), "sinus") if fast else (None, "flutter")
            signal, labels = simulate_rhythm(SIMULATED_S, FS, (*seed, i), bpm=bpm, atria=atria)
            if fast:  # One lead cannot tell a broad tachycardia from a ventricular one.
                labels = replace(labels, kinds=np.full(len(labels.kinds), "?"))
        else:
            signal, labels = simulate_rhythm(SIMULATED_S, FS, (*seed, i), event, onset_s)
        strips.append(frame_labels(signal[None], labels))
    return strips


def simulated_not_ecg(count: int, seed: tuple[int, ...]) -> list[Labelled]:
    """Strips of every kind of signal that is not ECG."""
    kinds = [*NOT_ECG, "pulse", "noise", "generator"]
    labels = Labels(np.empty(0), np.empty(0, "U1"), (Span(0, SIMULATED_S, "not ecg"),))
    signals = (simulate_not_ecg(kinds[i % len(kinds)], SIMULATED_S, FS, (*seed, i)) for i in range(count))
    return [frame_labels(signal[None], labels) for signal in signals]
