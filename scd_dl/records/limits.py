"""How much a file may claim. Each limit is checked before anything of that size is allocated.

- The rate is 20 Hz to 100 kHz, with at most 1,024 channels and 400 days. One read gives at most 2^30 samples.
- A WFDB header has at most 4 MiB, and a line of a table 65,536 characters.
- JSON, XML and text with its samples along the line have at most 128 MiB, and any other format that is read
  whole has at most 4 GiB.
- XML has at most a million tags and attributes, and JSON 8 million lists and objects.
- Anything compressed unpacks to at most 100 times its size, or 256 MiB if that is more.
- Gaps add up to at most 100 times the samples held, or 2^25 samples if that is more. A list of
  beat times lasts at most 100 s a beat, or three days if that is more.
"""

from typing import NamedTuple

from scd_dl.errors import require


class Limit(NamedTuple):
    """The `most` that a file may hold of something, and the `fault` of one that holds more."""

    most: int
    fault: str

    def check(self, name: str, amount: float) -> None:
        """Refuse the file `name` if `amount` is too much."""
        require(amount <= self.most, f"{name}: {self.fault}")


_CONVERT = "convert it to CSV with one sample a row, or to EDF"
SECONDS = Limit(400 * 86400, "its duration is past the limit of 400 days")
CHANNELS = Limit(1024, "its channels are past the limit of 1024")
SAMPLES_A_READ = Limit(1 << 30, "its samples are too many to hold at once; read spans with open_recording")
HEADER_BYTES = Limit(4 << 20, "the header is past the limit of 4 MiB")
LOADED_BYTES = Limit(4 << 30, "is past the limit of 4 GiB for a format that is read whole; use WFDB or EDF")
# JSON, XML and rows of samples become Python objects, which take many times the size of their text.
DOCUMENT_BYTES = Limit(128 << 20, f"is past the limit of 128 MiB for this layout; {_CONVERT}")
XML_NODES = Limit(1_000_000, f"its elements are past the limit of a million; {_CONVERT}")
JSON_NODES = Limit(8_000_000, f"its elements are past the limit of 8 million; {_CONVERT}")
MIN_FS = 20
MAX_FS = 100_000
MAX_LINE_CHARS = 1 << 16
# Recordings compress by ten or so. Past this size, a hundredfold is taken for a file made to fill the disk.
MAX_FREELY_UNPACKED_BYTES = 256 << 20
MAX_PACKING_RATIO = 100
# Gaps may add up to this however little a file holds; more is taken for a mistyped time.
MAX_SPARSE_GAP_SAMPLES = 1 << 25


def check_rate(name: str, fs: float) -> None:
    """Refuse a sampling rate that is outside the limits."""
    require(
        MIN_FS <= fs <= MAX_FS,
        f"{name}: a sampling rate of {fs:g} Hz is outside the limits of {MIN_FS} to {MAX_FS} Hz",
    )


def check_packing(name: str, unpacked: int, packed: int) -> None:
    """Refuse `packed` bytes that stand for far more `unpacked` ones than a recording's would."""
    require(
        unpacked <= max(MAX_FREELY_UNPACKED_BYTES, MAX_PACKING_RATIO * packed),
        f"{name}: unpacks past the size limit, which is {MAX_PACKING_RATIO} times its packed size "
        f"or {MAX_FREELY_UNPACKED_BYTES >> 20} MiB; if it is a recording, save it without compression",
    )


def check_gaps(name: str, missing: float, held: int, fs: float | None) -> None:
    """Refuse a recording that is nearly all gaps, which would take long to score and show nothing."""
    amount = f"{missing / fs:.4g} s" if fs else f"{missing:.0f} samples"
    require(
        missing <= max(100 * held, MAX_SPARSE_GAP_SAMPLES),
        f"{name}: its gaps leave out {amount}, past the limit of 100 times what it holds; mend or split it",
    )
