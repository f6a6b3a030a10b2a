"""Samples arriving as lines of text."""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from scd_dl.errors import ScdError, require
from scd_dl.records import limits
from scd_dl.records.leads import fold
from scd_dl.records.text.numbers import to_number

_NAME = "standard input"
_SEPARATOR = re.compile(r"\s*[,;\t]\s*|\s+")
_MISSING = ("", "-", "nan", "na")


def _lines(stream: Any) -> Iterator[list[str]]:
    """The whole lines of each read, which returns as soon as anything has arrived."""
    rest = b""
    while block := stream.read1(1 << 16):
        *lines, rest = (rest + block).split(b"\n")
        require(len(rest) <= limits.MAX_LINE_CHARS, f"{_NAME}: a line is too long; send one sample a line")
        yield [line.decode("utf-8-sig", "replace").strip() for line in lines]
    yield [rest.decode("utf-8-sig", "replace").strip()]


def _value(cell: str) -> float | None:
    return math.nan if cell.lower() in _MISSING else to_number(cell, ".")


def _column(cells: list[str], lead: str | None) -> int:
    names = [fold(cell.strip("'\"")) for cell in cells]
    if lead is None:
        if len(cells) != 1:
            raise ScdError(f"{_NAME}: has {len(cells)} columns; choose one with --lead, counting from 0")
        return 0
    if lead.isdecimal() and int(lead) < len(cells):
        return int(lead)
    require(fold(lead) in names, f"{_NAME}: has no column {lead!r}")
    return names.index(fold(lead))


def stream_samples(stream: Any, lead: str | None = None) -> Iterator[np.ndarray]:
    """Yield chunks of one column of a binary stream with a sample a line, and perhaps a header line.

    `nan` or an empty cell is an invalid sample. Blank lines are skipped.
    """
    column, width, number = None, 0, 0
    for lines in _lines(stream):
        values = []
        for line in lines:
            number += 1
            if not line:
                continue
            cells = _SEPARATOR.split(line)
            first = column is None
            if column is None:
                column, width = _column(cells, lead), len(cells)
            value = _value(cells[column]) if len(cells) == width else None
            if value is not None:
                values.append(value)
            elif not first:
                yield np.array(values)
                raise ScdError(f"{_NAME}: line {number} is not a row of {width} number{'s' * (width > 1)}")
        yield np.array(values)
