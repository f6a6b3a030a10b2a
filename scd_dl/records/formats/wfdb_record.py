"""WFDB records: one segment or many, as a waveform or as beat annotations."""

import glob
import logging
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from scd_dl.errors import ScdError, require
from scd_dl.records import limits
from scd_dl.records.channels import Channel, Lead, Waveform, beat_source, joined, settle_rate, waveform_source
from scd_dl.records.formats.wfdb_beats import is_annotation_file, read_beats
from scd_dl.records.formats.wfdb_header import Header, read_header
from scd_dl.records.formats.wfdb_signal import SignalFile, local_file, open_signal
from scd_dl.records.leads import millivolts_per
from scd_dl.records.source import Source

log = logging.getLogger(__name__)

_GAP = "~"
ANNOTATORS = {"atr", "ari", "ecg", "qrs", "gqrs", "sqrs", "wqrs", "xqrs"}
NOT_ANNOTATIONS = {".hea", ".dat", ".mat", ".npy", ".edf", ".bdf", ".csv", ".tsv", ".txt", ".zip", ".gz"}
NOT_ANNOTATIONS |= {".npz", ".h5", ".hdf5", ".parquet", ".hrm", ".json", ".xml", ".info", ".bz2", ".xz"}
# What the WFDB library called the leads of PhysioNet's Holter databases, and the leads of its noise records.
_HOLTER_LEAD = re.compile(r"record \S+, signal \d+|noise\d")


def header_channels(name: str, header: Header, fetch: Callable[[str], SignalFile]) -> list[Channel]:
    """Return the channels of a single-segment record, whose signal files `fetch` finds by name."""

    def open_channel(index: int) -> Waveform:
        return open_signal(name, header, index, fetch(header.signals[index].file))

    channels = []
    for i, s in enumerate(header.signals):
        is_ecg = bool(_HOLTER_LEAD.fullmatch(s.name))
        channels.append(Channel(s.name, s.unit, partial(open_channel, i), is_ecg=is_ecg, has_gain=s.has_gain))
    return channels


def _beside(name: str, folder: Path, file: str) -> SignalFile:
    require((folder / file).is_file(), f"{name}: its signal file {file} is missing")
    return local_file(folder / file)


def _segment_channels(name: str, folder: Path, header: Header) -> list[Channel]:
    parts, position = [], 0
    for record, frames in header.segments:
        if record != _GAP:
            path = folder / f"{record}.hea"
            require(path.is_file(), f"{name}: the header of its segment {record} is missing")
            part = read_header(f"{name}, segment {record}", path)
            require(not part.segments, f"{name}: its segment {record} has segments of its own")
            parts.append((position, frames, part, path))
        position += frames
    require(parts, f"{name}: holds no signal")
    # A first segment of no length lists the signals, which the others then hold in any order or not at all.
    layout, by_name = parts[0][2].signals, parts[0][1] == 0

    def open_channel(index: int) -> Waveform:
        wanted, pieces, lost = layout[index], [], 0
        for first, frames, part, path in parts:
            names = [signal.name for signal in part.signals]
            if not frames or (wanted.name not in names if by_name else index >= len(names)):
                continue
            at = names.index(wanted.name) if by_name else index
            signal = part.signals[at]
            same_rate = (part.fs, signal.per_frame) == (header.fs, wanted.per_frame)
            require(same_rate, f"{name}: its segment {path.stem} has another sampling rate")
            piece = open_signal(name, part, at, _beside(name, path.parent, signal.file))
            scale = (millivolts_per(signal.unit) or 1) / (millivolts_per(wanted.unit) or 1)
            length = min(piece.n_samples, frames * wanted.per_frame)
            lost += frames * wanted.per_frame - length
            pieces.append((first * wanted.per_frame, length, partial(_scaled, piece, scale)))
        total, fs = position * wanted.per_frame, header.fs and header.fs * wanted.per_frame
        require(total < 2**53, f"{name}: its segments claim more samples than any recording holds")
        if lost:
            log.warning(
                f"{name}: is cut short: the header gives {total} samples, of which its segments lack {lost}; "
                "those are kept as invalid samples"
            )
        held = pieces[-1][0] + pieces[-1][1] if lost else total
        if pieces:
            stored = sum(length for _, length, _ in pieces)
            limits.check_gaps(name, held - stored, stored, fs)
        return Waveform(fs, held if pieces else 0, joined(pieces))

    return [
        Channel(s.name, s.unit, partial(open_channel, i), has_gain=s.has_gain) for i, s in enumerate(layout)
    ]


def _scaled(waveform: Waveform, scale: float, start: int, stop: int) -> np.ndarray:
    return waveform.samples(start, stop) * scale


def open_annotations(name: str, path: Path, header: Header | None, fs: float | None) -> Source:
    """Return the beats in the annotation file `path`."""
    samples, resolution = read_beats(name, path)
    record_fs = header.fs if header else None
    # Annotations may count time more finely than the record was sampled, so --fs is held against the latter.
    rate = settle_rate(name, record_fs or resolution, fs) if fs or not resolution else resolution
    onset_s = header.onset_s if header else None
    return beat_source(name, "WFDB annotations", path.suffix[1:], samples / (resolution or rate), onset_s)


def annotators(header_path: Path) -> list[str]:
    """Return the extensions of the annotation files beside a header."""
    beside = header_path.parent.glob(f"{glob.escape(header_path.stem)}.*")
    own = (path for path in beside if path.stem == header_path.stem)
    possible = (path for path in own if path.suffix.lower() not in NOT_ANNOTATIONS)
    return sorted(path.suffix[1:] for path in possible if is_annotation_file(path))


def open_wfdb(name: str, path: Path, fs: float | None, lead: Lead, annotator: str | None) -> Source:
    """Open the record whose header is `path`: its beats if `annotator` is given or it has no signal file."""
    header, folder = read_header(name, path), path.parent
    if annotator is None and (header.segments or any((folder / s.file).is_file() for s in header.signals)):
        if header.segments:
            channels = _segment_channels(name, folder, header)
        else:
            channels = header_channels(name, header, partial(_beside, name, folder))
        return waveform_source(name, "WFDB", channels, fs, lead, header.onset_s)

    if annotator is None:
        found = annotators(path)
        if not found:
            files = [signal.file for signal in header.signals]
            cause = f"its signal file {files[0]} is missing" if files else "holds no signal"
            raise ScdError(f"{name}: {cause}, and it has no beat annotations")
        if len(found) > 1 and "atr" not in found:
            raise ScdError(f"{name}: has several annotation files ({', '.join(found)}); give the path of one")
        annotator = "atr" if "atr" in found else found[0]
    annotator = annotator.lstrip(".")
    if not re.fullmatch(r"[\w-]{1,32}", annotator) or not path.with_suffix(f".{annotator}").is_file():
        present = ", ".join(annotators(path)) or "none"
        raise ScdError(f"{name}: has no {annotator!r} annotations; it has {present}")
    return open_annotations(name, path.with_suffix(f".{annotator}"), header, fs)
