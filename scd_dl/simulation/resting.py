"""Seeded twelve-lead resting ECGs, from one electrical dipole. They say nothing about patients."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from scd_dl.files import cache_root, digest, made_once
from scd_dl.records.leads import STANDARD_LEADS
from scd_dl.simulation.shapes import place

FINDINGS = ("st_elevation", "wide_qrs", "inverted_t")
"""What can be planted. The first shows in V1 to V3 alone."""

_VERSION = 1
_GAIN, _INVALID = 1000, -32768
_PREVALENCE = 0.3
# P, Q, R, S and T: seconds from R, width in seconds, and millivolts towards the left, the feet and the back.
_WAVES = np.array(
    [
        [-0.17, 0.022, 0.07, 0.09, -0.02],
        [-0.028, 0.009, -0.12, -0.03, -0.2],
        [0, 0.012, 1.1, 0.6, 0.3],
        [0.026, 0.011, -0.2, -0.12, 0.55],
        [0.27, 0.05, 0.25, 0.14, -0.14],
    ]
)
_ST = np.array([[0.09, 0.04, 0.45]])
_ST_SHARE = np.array([0, 0, 0.9, 1, 0.5, 0, 0, 0])
# The directions in which I, II and V1 to V6 look.
_VIEWS = np.array(
    [
        [0.8, -0.1, 0.05],
        [0.45, 0.95, 0],
        [-0.45, 0.1, -0.95],
        [0.1, 0.1, -1.4],
        [0.7, 0.15, -1.1],
        [1.15, 0.2, -0.6],
        [1.1, 0.15, -0.1],
        [0.85, 0.1, 0.2],
    ]
)


def simulate_resting(
    duration_s: float = 10, fs: float = 500, seed: int | tuple[int, ...] = 0, findings: Collection[str] = ()
) -> np.ndarray:
    """Return the twelve standard leads (12, N) of one person in millivolts, with any of `FINDINGS`.

    Examples:
        >>> leads = simulate_resting(10, 250, findings=["wide_qrs"])
        >>> leads.shape, bool(np.allclose(leads[0] + leads[2], leads[1]))
        ((12, 2500), True)
    """
    rng, n = np.random.default_rng(seed), round(duration_s * fs)
    waves = _WAVES * np.exp(np.array([0.08, 0.1, 0.25, 0.25, 0.25]) * rng.standard_normal(_WAVES.shape))
    if "wide_qrs" in findings:
        waves[1:4, :2] *= rng.uniform(1.5, 2)
    if "inverted_t" in findings:
        waves[4, 2:] *= rng.uniform(-1, -0.3)
    rr_s = rng.uniform(0.6, 1.1) * (1 + 0.03 * rng.standard_normal(int(duration_s / 0.5) + 2))
    beats_s = np.cumsum(rr_s) - rng.uniform(0, 0.6)
    dipole = np.stack([place(waves[:, [0, 1, axis]], beats_s, n, fs) for axis in (2, 3, 4)])
    leads = (_VIEWS + 0.08 * rng.standard_normal(_VIEWS.shape)) @ dipole
    if "st_elevation" in findings:
        leads += rng.uniform(0.7, 1.5) * _ST_SHARE[:, None] * place(_ST, beats_s, n, fs)
    breath = 2 * np.pi * rng.uniform(0.15, 0.35) * np.arange(n) / fs
    leads += 0.04 * rng.standard_normal((len(leads), 2)) @ np.stack([np.sin(breath), np.cos(breath)])
    leads += 0.008 * np.sqrt(fs / 128) * rng.standard_normal(leads.shape, np.float32)
    one, two = leads[:2]
    return np.vstack([one, two, two - one, -(one + two) / 2, one - two / 2, two - one / 2, leads[2:]])


def write_leads(path: Path, leads: np.ndarray, fs: float, names: Sequence[str] = STANDARD_LEADS) -> None:
    """Write (leads, N) millivolts, NaN where invalid, as the format-16 WFDB record `path` (no extension)."""
    # wfdb.wrsamp takes ten times as long as simulating does.
    digital = np.nan_to_num(np.clip(np.rint(leads * _GAIN), -32767, 32767), nan=_INVALID).astype("<i2")
    Path(f"{path}.dat").write_bytes(digital.T.tobytes())
    lines = [f"{path.name} {len(leads)} {fs:g} {leads.shape[1]}"]
    for name, row in zip(names, digital, strict=True):
        lines.append(f"{path.name}.dat 16 {_GAIN}/mV 16 0 {row[0]} {row.sum(dtype=np.int16)} 0 {name}")
    Path(f"{path}.hea").write_text("\n".join([*lines, "# simulated by scd_dl: not a real person", ""]))


def write_people(folder: Path, numbers: range, fs: float = 500, seed: int = 0) -> list[str]:
    """Write an ECG of each of these people into `folder`, and return their lines of a cohort file."""
    lines = []
    for number in numbers:
        name = f"simulated-{number:06d}"
        has = np.random.default_rng((seed, number, 1)).random(len(FINDINGS)) < _PREVALENCE
        findings = [finding for finding, present in zip(FINDINGS, has, strict=True) if present]
        write_leads(folder / name, simulate_resting(10, fs, (seed, number), findings), fs)
        lines.append(",".join([f"{name}.hea", name, "simulated", *map(str, has.astype(int))]))
    return lines


def write_cohort(path: Path, lines: Sequence[str]) -> None:
    """Write the lines of `write_people` as a cohort file."""
    path.write_text("\n".join([",".join(["record", "subject", "source", *FINDINGS]), *lines, ""]))


def simulate_resting_cohort(
    people: int = 160, fs: float = 500, seed: int = 0, cache_dir: str | Path | None = None
) -> Path:
    """Write a cohort whose targets are `FINDINGS` into the cache, if it is absent, and return its CSV."""

    def make(folder: Path) -> None:
        write_cohort(folder / "cohort.csv", write_people(folder, range(people), fs, seed))

    folder = cache_root(cache_dir) / "simulated" / digest(["resting", _VERSION, people, fs, seed])
    return made_once(folder, make) / "cohort.csv"
