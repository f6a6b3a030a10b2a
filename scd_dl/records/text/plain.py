"""Parsers written in C, for blocks of lines that are all alike and hold plain numbers.

Each takes the text and its `Shape`, returns the wanted columns, and raises `ValueError` on anything else.
"""

import io
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np

from scd_dl.records.text.table import SPACE

# NumPy is the slowest parser, but on a smaller file than this, importing another costs more than it saves.
_BYTES_WORTH = {"pyarrow": 1 << 20, "pandas": 16 << 20}
_MISSING = ["", "nan", "NaN", "NA"]


@dataclass(frozen=True)
class Shape:
    """What to expect of a block of lines.

    Attributes:
        separator: What lies between cells.
        width: How many cells a row may have.
        wanted: The columns to return.
        stamps: Those of them that hold dates or clock times, and are returned as text.
    """

    separator: str
    width: int
    wanted: list[int]
    stamps: list[int]


Parser = Callable[[str, Shape], list[np.ndarray]]


def with_numpy(text: str, shape: Shape) -> list[np.ndarray]:
    """Return the wanted columns. An empty cell is a fault."""
    lines, spaced = text.split("\n")[:-1], shape.separator == SPACE
    kinds = [(str(i), object if i in shape.stamps else np.float64) for i in shape.wanted]
    if spaced and max(map(len, map(str.split, lines))) > shape.width:
        raise ValueError
    rows = np.loadtxt(lines, kinds, None, None if spaced else shape.separator, usecols=shape.wanted, ndmin=1)
    return [rows[str(i)] for i in shape.wanted]


def with_pandas(text: str, shape: Shape) -> list[np.ndarray]:
    """Return the wanted columns, with NaN for an empty cell."""
    import pandas as pd

    spaced = shape.separator == SPACE
    frame = pd.read_csv(
        io.BytesIO(text.encode(errors="replace")),
        sep=r"\s+" if spaced else shape.separator,
        header=None,
        usecols=None if spaced else shape.wanted,  # Given all columns, pandas checks the length of each row.
        dtype={i: object if i in shape.stamps else np.float64 for i in shape.wanted},
        keep_default_na=False,
        na_values=_MISSING,
        low_memory=False,
    )
    if spaced and not max(shape.wanted) < frame.shape[1] <= shape.width:
        raise ValueError
    return [frame[i].to_numpy() for i in shape.wanted]


def with_pyarrow(text: str, shape: Shape) -> list[np.ndarray]:
    """Return the wanted columns, with NaN for an empty cell. A run of blanks is not one separator to it."""
    from pyarrow import csv

    content, kinds = text.encode(errors="replace"), dict.fromkeys(shape.stamps, "string")
    names = [f"f{i}" for i in shape.wanted]
    table = csv.read_csv(
        io.BytesIO(content),
        csv.ReadOptions(use_threads=False, block_size=len(content) + 1, autogenerate_column_names=True),
        csv.ParseOptions(delimiter=shape.separator),
        csv.ConvertOptions(
            column_types={f"f{i}": kinds.get(i, "float64") for i in shape.wanted},
            include_columns=names,
            null_values=_MISSING,
        ),
    )
    columns = []
    for i, name in zip(shape.wanted, names, strict=True):
        (array,) = table[name].chunks
        if i in shape.stamps:
            columns.append(np.array(array.to_pylist(), object))
            continue
        # The buffers are read directly, since `to_numpy` would import pandas.
        present, values = array.buffers()
        columns.append(np.frombuffer(values, np.float64, len(array)))
        if array.null_count:
            bits = np.unpackbits(np.frombuffer(present, np.uint8), count=len(array), bitorder="little")
            columns[-1] = np.where(bits, columns[-1], np.nan)
    return columns


def fastest_parser(size: int, separator: str) -> Parser:
    """Return the parser that is done soonest with a file of `size` bytes, its import included."""
    if size > _BYTES_WORTH["pyarrow"] and separator != SPACE and find_spec("pyarrow"):
        return with_pyarrow
    return with_pandas if size > _BYTES_WORTH["pandas"] else with_numpy
