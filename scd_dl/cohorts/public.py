"""Public records that a cohort file names by database, and the packaged cohorts, which are made of them."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from scd_dl.cohorts.catalogue import CATALOGUE
from scd_dl.cohorts.physionet import Holding, open_database
from scd_dl.files import bundled, cache_root


def packaged_cohorts() -> dict[str, Path]:
    """Return the cohort files behind the published results, by name."""
    return {path.stem: path for path in sorted(bundled("configs/cohorts").glob("*.csv"))}


def is_public(cell: str) -> bool:
    """Return whether a cohort file's `record` names a database of the catalogue.

    Examples:
        >>> is_public("vfdb:426"), is_public("vfdb/426"), is_public("C:/holters/426")
        (True, False, False)
    """
    database, colon, _ = cell.partition(":")
    return bool(colon) and database in CATALOGUE


def place_of(database: str, holding: Holding, record: str, cache_dir: str | Path | None) -> dict[str, Any]:
    """Return the `record`, `path` and `cache_dir` of the `Entry` for one of `holding.records`."""
    return {
        "record": f"{database}/{Path(record).name}",
        "path": holding.address(record),
        "cache_dir": str(cache_root(cache_dir).absolute()) if holding.mirror else None,
    }


@dataclass
class PublicRecords:
    """Finds records on a server, or in a local folder that holds the databases."""

    base_url: str | None = None
    cache_dir: str | Path | None = None
    _held: dict[str, tuple[Holding, dict[str, str]]] = field(default_factory=dict, init=False)

    def find(self, cell: str) -> dict[str, Any] | None:
        """Return the `place_of` a cell such as `vfdb:426`, or None if the database lacks the record."""
        database, _, name = cell.partition(":")
        if database not in self._held:
            holding = open_database(database, self.base_url, self.cache_dir)
            self._held[database] = holding, {Path(record).name: record for record in holding.records}
        holding, records = self._held[database]
        return place_of(database, holding, records[name], self.cache_dir) if name in records else None
