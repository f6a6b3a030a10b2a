"""A seeded simulated cohort, written as WFDB files. It says nothing about patients."""

from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import wfdb

from scd_dl.files import cache_root, digest, made_once
from scd_dl.simulation.shapes import place

_VERSION = 2
_GAIN = 200
_INVALID = -2048

# Each wave is a Gaussian: (seconds from R, width in seconds, millivolts).
_NORMAL = np.array(
    [[-0.17, 0.022, 0.12], [-0.03, 0.009, -0.12], [0, 0.011, 1.2], [0.03, 0.01, -0.25], [0.27, 0.05, 0.3]]
)
_VENTRICULAR = np.array([[0, 0.028, -1.4], [0.07, 0.03, 0.35], [0.27, 0.06, 0.45]])
_BEAT_REACH_S = (-0.3, 0.55)


@dataclass(frozen=True)
class Simulation:
    """What to simulate. The switches plant effects that an evaluation should, or should not, find.

    Attributes:
        scd: Patients with an arrest, recorded at 250 Hz with a `#vfon` comment.
        healthy: Healthy people, recorded at 128 Hz.
        chf: Heart patients with no arrest, recorded at 250 Hz.
        minutes: Length of each recording, up to onset where there is one.
        seed: Seeds everything.
        disease: Patients have wide QRS complexes, flat or inverted T waves, ectopy and a rigid rhythm.
        pre_onset_change: In the last 30 minutes the rate and the ectopy rise and the T wave shrinks.
        recorder_artefact: The recordings of patients with an arrest carry a hiss at 40 to 55 Hz.
        individuality: How much subjects of one group differ; 0 makes them all alike.
        same_rate: Record everybody at 128 Hz.
    """

    scd: int = 10
    healthy: int = 10
    chf: int = 0
    minutes: int = 32
    seed: int = 0
    disease: bool = True
    pre_onset_change: bool = True
    recorder_artefact: bool = False
    individuality: float = 1.0
    same_rate: bool = False


def simulate_ecg(
    duration_s: float,
    fs: float,
    seed: int | tuple[int, ...] = 0,
    *,
    ill: bool = False,
    change_from_s: float = np.inf,
    individuality: float = 1.0,
) -> tuple[np.ndarray, np.ndarray]:
    """One subject's two leads (N, 2) in millivolts, and the true beat times (B,) in seconds."""
    rng = np.random.default_rng(seed)

    def vary(spread: float, size: int | None = None) -> np.ndarray:
        return np.exp(individuality * spread * rng.standard_normal(size))

    mean_rr = (0.74 if ill else 0.85) * vary(0.12)
    swing = (0.012 if ill else 0.04) * vary(0.3)
    ectopy = (0.04 if ill else 0.002) * vary(0.6)
    breath_hz = 0.25 * vary(0.15)
    beats, ventricular, time, drift = [], [], 0.4, 0.0
    while time < duration_s:
        changed = time >= change_from_s
        drift = 0.95 * drift + 0.3 * rng.standard_normal()
        rr = mean_rr * (0.85 if changed else 1) * (1 + swing * (np.sin(2 * np.pi * breath_hz * time) + drift))
        early = rng.random() < ectopy + (0.12 if changed else 0)
        beats.append(time - 0.35 * rr * early)
        ventricular.append(early)
        time += rr
    beats_s, is_ventricular = np.array(beats), np.array(ventricular)

    t = np.arange(round(duration_s * fs)) / fs
    before, after = beats_s < change_from_s, beats_s >= change_from_s
    leads = []
    for size in (1.0, 0.6):
        waves = _NORMAL * np.stack([vary(0.08, 5), vary(0.12, 5), vary(0.25, 5)], axis=1)
        if ill:
            waves[1:4, :2] *= 1.7
            waves[4, 2] *= rng.uniform(-0.8, 0.3) if individuality else -0.3
        late = waves * np.array([[1, 1, 1]] * 4 + [[1, 1, 0.3]])
        lead = place(waves, beats_s[~is_ventricular & before], len(t), fs, reach_s=_BEAT_REACH_S)
        lead += place(late, beats_s[~is_ventricular & after], len(t), fs, reach_s=_BEAT_REACH_S)
        lead += place(_VENTRICULAR, beats_s[is_ventricular], len(t), fs, reach_s=_BEAT_REACH_S)
        lead *= size * vary(0.25) * (1 + 0.05 * np.sin(2 * np.pi * breath_hz * t))
        lead += 0.08 * np.sin(2 * np.pi * 0.17 * vary(0.3) * t + rng.uniform(0, 7))
        # Scaled with the rate so that the noise in each hertz does not give the rate away.
        leads.append(lead + 0.012 * vary(0.4) * np.sqrt(fs / 128) * rng.standard_normal(len(t)))
    return np.stack(leads, axis=1), beats_s


def write_wfdb(path: Path, signal: np.ndarray, fs: float, comments: tuple[str, ...] = ()) -> None:
    """Write (N, leads) millivolts, NaN where invalid, as the format-212 record `path` (no extension)."""
    digital = np.where(np.isnan(signal), _INVALID, np.clip(np.round(signal * _GAIN), -2047, 2047))
    n = signal.shape[1]
    wfdb.wrsamp(
        path.name,
        fs,
        units=["mV"] * n,
        sig_name=[f"ECG{i + 1}" for i in range(n)],
        d_signal=digital.astype(np.int16),
        fmt=["212"] * n,
        adc_gain=[_GAIN] * n,
        baseline=[0] * n,
        comments=list(comments),
        write_dir=str(path.parent),
    )


def _write_subject(path: Path, group: str, number: int, plan: Simulation) -> None:
    seed = (plan.seed, ("scd", "healthy", "chf").index(group), number)
    rng = np.random.default_rng((*seed, 1))
    fs = 128 if group == "healthy" or plan.same_rate else 250
    arrest = group == "scd"
    end_s = 60 * plan.minutes + int(rng.integers(1, 50))
    signal, beats_s = simulate_ecg(
        end_s + 20 * arrest,
        fs,
        seed,
        ill=plan.disease and group != "healthy",
        change_from_s=end_s - 1800 if arrest and plan.pre_onset_change else np.inf,
        individuality=plan.individuality,
    )
    comments = ["simulated by scd_dl: not a real person"]
    if arrest:
        t = np.arange(len(signal) - end_s * fs) / fs
        signal[end_s * fs :] = (0.4 * np.sin(2 * np.pi * 5 * t + 2 * np.sin(2 * np.pi * 0.7 * t)))[:, None]
        comments.append(f"vfon: {end_s // 3600:02d}:{end_s // 60 % 60:02d}:{end_s % 60:02d}")
    if arrest and plan.recorder_artefact:
        hz = np.fft.rfftfreq(len(signal), 1 / fs)
        hiss = np.fft.rfft(rng.standard_normal(len(signal))) * ((hz > 40) & (hz < 55))
        signal += 0.15 * np.fft.irfft(hiss, len(signal))[:, None]
    for start in rng.integers(0, len(signal), 2):
        signal[start : start + int(rng.uniform(0.2, 1.5) * fs)] = np.nan
    if number % 4 == 3:  # A lead comes off for half a minute.
        start = int(rng.integers(0, (end_s - 30) * fs))
        signal[start : start + 30 * fs] = 0
    write_wfdb(path, signal, fs, tuple(comments))
    samples = np.round(beats_s[beats_s < end_s] * fs).astype(int)
    wfdb.wrann(path.name, "atr", samples, ["N"] * len(samples), write_dir=str(path.parent))


def simulate_cohort(plan: Simulation | None = None, cache_dir: str | Path | None = None) -> Path:
    """Write the cohort into the cache, unless it is there, and return the path of its CSV."""
    plan = plan or Simulation()

    def make(folder: Path) -> None:
        # Another seed gives other people under the same names.
        source = f"simulated {plan.seed}" if plan.seed else "simulated"
        rows = ["record,subject,group,onset_s,annotator,source"]
        for group, count in (("scd", plan.scd), ("healthy", plan.healthy), ("chf", plan.chf)):
            for number in range(count):
                name = f"simulated-{group}-{number:02d}"
                _write_subject(folder / name, group, number, plan)
                rows.append(f"{name},{name},{group},,,{source}")
        (folder / "cohort.csv").write_text("\n".join(rows) + "\n")

    folder = cache_root(cache_dir) / "simulated" / digest([_VERSION, asdict(plan)])
    return made_once(folder, make) / "cohort.csv"
