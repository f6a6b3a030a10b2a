"""Parquet tables, of which only the columns that are needed are read."""

import json
from contextlib import suppress
from functools import cache, partial
from pathlib import Path

import numpy as np

from scd_dl.errors import require
from scd_dl.records import limits
from scd_dl.records.channels import Lead
from scd_dl.records.faults import decoding, optional
from scd_dl.records.formats.arrays import Rows
from scd_dl.records.formats.variables import Variables, open_variables
from scd_dl.records.source import Source
from scd_dl.records.text.headings import names_rate


def open_parquet(name: str, path: Path, fs: float | None, lead: Lead) -> Source:
    """Open a Parquet file with one sample or one beat a row, and return its `Source`."""
    parquet, types = optional(name, "pyarrow.parquet", "parquet"), optional(name, "pyarrow.types", "parquet")
    found = Variables()

    @cache
    def column(key: str) -> np.ndarray:
        with decoding(name, "a Parquet file"), parquet.ParquetFile(path) as file:
            values = file.read([key]).column(0).to_numpy()
        require(len(values) == length, f"{name}: holds another number of rows than it says")
        return (values - values[0]) / np.timedelta64(1, "s") if values.dtype.kind in "mM" else values

    def read(key: str, row: int, start: int, stop: int) -> np.ndarray:
        return column(key)[start:stop]

    with decoding(name, "a Parquet file"), parquet.ParquetFile(path) as file:
        length, schema = file.metadata.num_rows, file.schema_arrow
        stored = sum(file.metadata.row_group(i).total_byte_size for i in range(file.num_row_groups))
        limits.check_packing(name, max(8 * length, stored), path.stat().st_size)
        limits.LOADED_BYTES.check(name, 8 * length)
        require(length > 1, f"{name}: has under two rows; save it with one sample a row")
        for each in schema:
            rows = Rows((1, length), partial(read, each.name))
            if types.is_timestamp(each.type) or types.is_duration(each.type):
                found.add("time [s]", rows)
            elif types.is_integer(each.type) or types.is_floating(each.type):
                if names_rate(each.name):
                    found.add(each.name, rows[0, :1])
                else:
                    found.add(each.name.replace(".", " "), rows)
        for key, value in (schema.metadata or {}).items():
            found.add(key.decode(errors="replace"), value)
            with suppress(ValueError, AttributeError):  # pandas keeps a frame's `attrs` as JSON.
                for inner, setting in json.loads(value).items() if key == b"PANDAS_ATTRS" else ():
                    found.add(inner, setting)
    return open_variables(name, "Parquet", found, fs, lead)
