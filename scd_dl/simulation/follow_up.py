"""Seeded people who are followed until they die or are censored, with known hazards."""

from pathlib import Path

import numpy as np
import pandas as pd

from scd_dl.files import cache_root, digest, made_once
from scd_dl.records.tables import to_csv
from scd_dl.simulation.resting import simulate_resting, write_leads

COVARIATES = ("age", "lvef", "nyha")

_VERSION, _FS = 1, 128
_FOLLOWED_DAYS, _MISSING = (700, 2200), 0.02


def simulate_follow_up(people: int = 400, seed: int = 0, ecg_effect: float = 1.5) -> pd.DataFrame:
    """Return a table of people with `COVARIATES`, outcomes, and each cause's true hazard a day.

    Sudden death is likelier with a low `lvef`, which is missing for a few, and with a `wide_qrs`, which only
    the ECG shows. Death of pump failure is likelier with `age` and in a higher `nyha` class.

    Args:
        people: How many.
        seed: Seeds everything.
        ecg_effect: The logarithm of the hazard ratio of a wide QRS complex.

    Examples:
        >>> sorted(set(simulate_follow_up().outcome))
        ['censored', 'pump failure', 'scd']
    """
    rng = np.random.default_rng([seed, 2])
    age, lvef = rng.normal(65, 10, people).round(), rng.normal(36, 10, people).clip(10, 70).round()
    nyha, wide = rng.choice(3, people, p=[0.25, 0.5, 0.25]), rng.random(people) < 0.3
    sudden = 1.2e-4 * np.exp(-0.06 * (lvef - 36) + ecg_effect * wide)
    other = 3e-4 * np.exp(0.08 * (age - 65) + 0.6 * (nyha - 1))
    ends = np.array([*rng.exponential([1 / sudden, 1 / other]), rng.uniform(*_FOLLOWED_DAYS, people)])
    columns = {
        "subject": [f"simulated-{seed}-{number:05d}" for number in range(people)],
        "source": "simulated",
        "follow_up_days": np.ceil(ends.min(0)).astype(int),
        "outcome": np.array(["scd", "pump failure", "censored"])[ends.argmin(0)],
        "age": age,
        "lvef": np.where(rng.random(people) < _MISSING, np.nan, lvef),
        "nyha": np.array(["I", "II", "III"])[nyha],
    }
    return pd.DataFrame(columns | {"wide_qrs": wide.astype(int), "hazard_scd": sudden, "hazard_other": other})


def true_risk(people: pd.DataFrame, horizon_days: float) -> pd.Series:
    """Return the true chance of each of the people of `simulate_follow_up` to die suddenly by the horizon."""
    total = people.hazard_scd + people.hazard_other
    return people.hazard_scd / total * -np.expm1(-total * horizon_days)


def simulate_follow_up_cohort(
    people: int = 400, seed: int = 0, ecg_effect: float = 1.5, cache_dir: str | Path | None = None
) -> Path:
    """Write such people, with a twelve-lead ECG each, into the cache, and return the CSV."""

    def make(folder: Path) -> None:
        table = simulate_follow_up(people, seed, ecg_effect)
        for number, (name, wide) in enumerate(zip(table.subject, table.wide_qrs, strict=True)):
            write_leads(folder / name, simulate_resting(10, _FS, (seed, number, 3), ["wide_qrs"] * wide), _FS)
        table.insert(0, "record", table.subject + ".hea")
        (folder / "cohort.csv").write_text(to_csv(table))

    folder = cache_root(cache_dir) / "simulated" / digest(["follow-up", _VERSION, people, seed, ecg_effect])
    return made_once(folder, make) / "cohort.csv"
