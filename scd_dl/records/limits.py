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

from scd_dl.errors import require

MIN_FS = 20
MAX_FS = 100_000
MAX_DAYS = 400
MAX_CHANNELS = 1024
MAX_HEADER_BYTES = 4 << 20
MAX_LINE_CHARS = 1 << 16
# Text, MATLAB and annotation files cannot be read a span at a time.
MAX_LOADED_BYTES = 4 << 30
# Recordings compress by ten or so. Past this size, a hundredfold is taken for a file made to fill the disk.
MAX_FREELY_UNPACKED_BYTES = 256 << 20
MAX_PACKING_RATIO = 100
# JSON, XML and rows of samples become Python objects, which take many times the size of their text.
MAX_DOCUMENT_BYTES = 128 << 20
MAX_XML_NODES, MAX_JSON_NODES = 1_000_000, 8_000_000
MAX_SAMPLES_A_READ = 1 << 30
# Gaps may add up to this however little a file holds; more is taken for a mistyped time.
MAX_SPARSE_GAP_SAMPLES = 1 << 25


def check_rate(name: str, fs: float) -> None:
    """Refuse a sampling rate that is outside the limits."""
    require(
        MIN_FS <= fs <= MAX_FS,
        f"{name}: a sampling rate of {fs:g} Hz is outside the limits of {MIN_FS} to {MAX_FS} Hz",
    )


def check_duration(name: str, duration_s: float) -> None:
    """Refuse a recording that claims to be longer than the limit."""
    require(
        duration_s <= MAX_DAYS * 86400,
        f"{name}: a duration of {duration_s / 86400:.4g} days is past the limit of {MAX_DAYS} days",
    )


def check_channels(name: str, count: int) -> None:
    """Refuse a file that claims more channels than the limit."""
    require(count <= MAX_CHANNELS, f"{name}: {count} channels are past the limit of {MAX_CHANNELS}")


def check_packing(name: str, unpacked: int, packed: int) -> None:
    """Refuse `packed` bytes that stand for far more `unpacked` ones than a recording's would."""
    require(
        unpacked <= max(MAX_FREELY_UNPACKED_BYTES, MAX_PACKING_RATIO * packed),
        f"{name}: unpacks past the size limit, which is {MAX_PACKING_RATIO} times its packed size "
        f"or {MAX_FREELY_UNPACKED_BYTES >> 20} MiB; if it is a recording, save it without compression",
    )


def check_document_size(name: str, size: int) -> None:
    """Refuse a file that is too large to parse into Python objects."""
    require(
        size <= MAX_DOCUMENT_BYTES,
        f"{name}: {size >> 20} MiB is past the limit of {MAX_DOCUMENT_BYTES >> 20} MiB for this layout; "
        "convert it to CSV with one sample a row, or to EDF",
    )


def check_nodes(name: str, count: int, most: int) -> None:
    """Refuse a document whose `count` of elements would fill the memory."""
    require(
        count <= most,
        f"{name}: {count:,} elements are past the limit of {most:,}; convert it to CSV or to EDF",
    )


def check_gaps(name: str, missing: float, held: int, fs: float | None) -> None:
    """Refuse a recording that is nearly all gaps, which would take long to score and show nothing."""
    amount = f"{missing / fs:.4g} s" if fs else f"{missing:.0f} samples"
    require(
        missing <= max(100 * held, MAX_SPARSE_GAP_SAMPLES),
        f"{name}: its gaps leave out {amount}, past the limit of 100 times what it holds; mend or split it",
    )


def check_loaded_size(name: str, size: int) -> None:
    """Refuse a file that has to be read whole, and is larger than the limit."""
    require(
        size <= MAX_LOADED_BYTES,
        f"{name}: {size / 2**30:.1f} GiB is past the limit of {MAX_LOADED_BYTES >> 30} GiB for a format "
        "that is read whole; convert it to WFDB or EDF",
    )
