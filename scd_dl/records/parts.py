"""The files that a recording is read from, so that a change to any of them can be noticed."""

from contextlib import suppress
from pathlib import Path

from scd_dl.errors import ScdError
from scd_dl.records.formats.wfdb_header import read_header
from scd_dl.records.formats.wfdb_record import ANNOTATORS
from scd_dl.records.reader import locate
from scd_dl.records.text.devices import bids_sidecars


def _of_header(path: Path) -> list[Path]:
    header, folder = read_header(str(path), path), path.parent
    signals = [folder / name for name in dict.fromkeys(signal.file for signal in header.signals)]
    segments = [folder / f"{name}.hea" for name, _ in header.segments if name != "~"]
    for segment in list(segments):
        segments += [folder / signal.file for signal in read_header(str(segment), segment).signals]
    if not segments and not any(file.is_file() for file in signals):  # Its beats are read in their place.
        signals += [path.with_suffix(f".{name}") for name in sorted(ANNOTATORS)]
    return signals + segments


def files_of(path: str | Path, annotator: str | None = None) -> list[str]:
    """Return the files whose content or absence decides what `open_recording` gives. None may exist."""
    files = [Path(path).expanduser()]
    with suppress(ScdError, OSError, ValueError):
        files.append(main := locate(path))
        if annotator:
            files.append(main.with_suffix(f".{annotator.lstrip('.')}"))
        if main.suffix.lower() == ".hea":
            files += _of_header(main)
        else:
            table = main.with_name(main.name.removesuffix(".gz"))
            files += [main.with_suffix(".hea"), main.with_suffix(".info"), table.with_suffix(".json")]
            files += bids_sidecars(table)
    return list(dict.fromkeys(map(str, files)))
