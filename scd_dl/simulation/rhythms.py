"""Simulated ECG of sick hearts: broad, paced, slow, fast and ectopic rhythms, and the arrest itself."""

import numpy as np

from scd_dl.errors import require
from scd_dl.records.labels import Labels, Span
from scd_dl.simulation.shapes import band_noise, between, oscillation, place

EVENTS = ("vf", "vt", "asystole")
ATRIA = ("sinus", "fibrillation", "flutter")


def _complex(rng: np.random.Generator, broad: bool, rr_s: float) -> np.ndarray:
    """The Gaussian waves of one QRS complex and its T wave."""
    width = between(rng, 0.02, 0.06) if broad else rng.uniform(0.008, 0.016)
    sign = rng.choice([-1, 1])
    # A broad complex nearly always has its T wave the other way up.
    t_height = -rng.uniform(0.15, 0.7) if broad else rng.normal(0.15, 0.3)
    t_s = rng.uniform(0.22, 0.36) * np.clip(rr_s, 0.25, 1.4) ** 0.5 + broad * width
    t_width = t_s * rng.uniform(0.13, 0.22)
    waves = [
        [-2.2 * width, width * rng.uniform(0.6, 1), -0.5 * rng.random() ** 3],
        [0, width, 1],
        [width * rng.uniform(1, 2.2), width * rng.uniform(0.5, 1), broad * rng.uniform(-0.2, 0.6)],
        [2.3 * width, width * rng.uniform(0.7, 1.4), -(rng.random() ** 2)],
        [0.6 * t_s, 0.22 * t_s, t_height * rng.uniform(0, 0.5) + rng.normal(0, 0.08)],
        [t_s, t_width, t_height],
        # A notch. No pulse wave has anything as sharp.
        [width * rng.uniform(-1.8, 1.8), rng.uniform(0.006, 0.014), broad * rng.normal(0, 0.2)],
    ]
    return np.array(waves) * [1, 1, sign]


def _marks(waves: np.ndarray) -> np.ndarray:
    """The start and the end of a `_complex`'s QRS and the end of its T wave, as `Labels.waves_s` has them."""
    t = np.arange(-0.3, 0.4, 0.002)
    at, width, height = waves[[0, 1, 2, 3, 6]].T[..., None]
    qrs = np.abs((height * np.exp(-0.5 * ((t - at) / width) ** 2)).sum(0))
    start, end = t[qrs > 0.06 * qrs.max()][[0, -1]]
    plain, flat = abs(waves[5, 2]) > 0.06 * qrs.max(), np.abs(waves[4:6, 2]).max() < 0.025 * qrs.max()
    return np.array([start, end, waves[5, 0] + 2.2 * waves[5, 1] if plain else np.inf if flat else np.nan])


def _flutter(rng: np.random.Generator, n: int, fs: float) -> tuple[np.ndarray, np.ndarray]:
    """Saw teeth that can dwarf the beats, and the times of the beats, which follow every few of them."""
    cycle_s = 60 / rng.uniform(220, 330)
    teeth_s = np.cumsum(rng.normal(cycle_s, 0.002, int(n / fs / cycle_s) + 12)) - 6 * cycle_s
    ratios = [[2], [2], [3], [4], [2, 2, 3], [2, 3, 4], [2, 4]][rng.integers(7)]
    conducted = np.cumsum(rng.choice(ratios, len(teeth_s)))
    tooth = cycle_s * np.array(
        [[0, rng.uniform(0.1, 0.22)], [rng.uniform(-0.4, 0.4), rng.uniform(0.1, 0.25)]]
    )
    heights = between(rng, 0.15, 3) * rng.choice([-1, 1]) * np.array([1, rng.uniform(-0.7, 0.5)])
    waves = place(np.column_stack([tooth, heights]), teeth_s, n, fs)
    return waves - waves.mean(), teeth_s[conducted[conducted < len(teeth_s)]] + rng.uniform(0, cycle_s)


def _schedule(
    rng: np.random.Generator, duration_s: float, rr_s: float, fibrillating: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Beat times and kinds. An early ventricular beat is followed by a pause; an atrial one resets."""
    ventricular = rng.choice([0, 0, 0.05, 0.2, 0.9]) * (rr_s > 0.45)
    atrial = rng.choice([0, 0, 0.05, 0.2]) * (rr_s > 0.45 and not fibrillating)
    repeat, coupling = rng.choice([0, 0, 0.4]), np.clip(rr_s * rng.uniform(0.5, 0.85), 0.3, 0.8)
    spread = rng.uniform(0.12, 0.25) if fibrillating else between(rng, 0.005, 0.06)
    times_s, kinds = [-rng.uniform(0, rr_s)], ["N"]
    while times_s[-1] < duration_s:
        step, last = max(min(0.27, 0.9 * rr_s), rr_s * np.exp(spread * rng.standard_normal())), kinds[-1]
        if rng.random() < (repeat if last == "V" else ventricular):
            kind, step = "V", coupling * rng.uniform(0.92, 1.08)
        elif last == "V":
            kind, step = "N", max(step, 2 * step - coupling)
        elif last == "N" and rng.random() < atrial:
            kind, step = "S", max(0.3, step * rng.uniform(0.55, 0.78))
        else:
            kind = "N"
        times_s.append(times_s[-1] + step)
        kinds.append(kind)
    return np.array(times_s), np.array(kinds)


def _fibrillation(rng: np.random.Generator, n: int, fs: float) -> np.ndarray:
    hz = rng.uniform(2.5, 7.5)
    if rng.random() < 0.2:  # Early fibrillation can be sharp, and is told by its rate and its disorder.
        step_s = 1 / rng.uniform(4.2, 6.5)
        times_s = np.cumsum(step_s * np.exp(between(rng, 0.04, 0.2) * rng.standard_normal(int(8 * n / fs))))
        waves = _complex(rng, True, step_s)[[0, 1, 2, 3, 6]] * [between(rng, 0.5, 0.9), 0.6, 1]
        heights = np.exp(rng.uniform(0.1, 0.35) * rng.standard_normal(len(times_s)))
        return place(waves, times_s, n, fs, heights) + rng.uniform(0.05, 0.3) * band_noise(rng, n, fs, 2, 9)
    if rng.random() < 0.25:  # Flutter is one steady wave.
        return oscillation(rng, n, fs, rng.uniform(3.4, 5.5), between(rng, 0.01, 0.06), 0.35)
    wave = oscillation(rng, n, fs, hz, rng.uniform(0.06, 0.22), 0.45)
    wave += rng.uniform(0, 0.7) * oscillation(rng, n, fs, hz * rng.uniform(0.75, 1.3), 0.15, 0.3)
    return (wave + rng.uniform(0, 0.35) * band_noise(rng, n, fs, 1.5, 9)) / 1.5


def simulate_rhythm(
    duration_s: float,
    fs: float,
    seed: int | tuple[int, ...] = 0,
    event: str | None = None,
    onset_s: float = 0.0,
    bpm: float | None = None,
    atria: str | None = None,
) -> tuple[np.ndarray, Labels]:
    """Simulate one lead of a random heart, which may go into an arrest.

    Args:
        duration_s: The length of the strip.
        fs: Its sampling rate.
        seed: Chooses the heart: its rate, the shape of its beats, and its ectopy.
        event: One of `EVENTS`, which lasts from `onset_s` to the end.
        onset_s: When the event begins.
        bpm: The underlying rate; by default anything from 22 to 190 a minute.
        atria: One of `ATRIA`. By default they fibrillate in a quarter of the hearts. Flutter sets the rate.

    Returns:
        The samples (N,) in millivolts, and their labels.

    Examples:
        >>> signal, labels = simulate_rhythm(30, 128, event="vf", onset_s=20)
        >>> signal.shape, labels.spans[0].kind
        ((3840,), 'vf')
    """
    require(event in (None, *EVENTS), f"unknown event {event!r}; choose from {', '.join(EVENTS)}")
    require(atria in (None, *ATRIA), f"unknown atrial rhythm {atria!r}; choose from {', '.join(ATRIA)}")
    rng, n = np.random.default_rng(seed), round(duration_s * fs)
    broad, fibrillating = rng.random() < 0.35, rng.random() < 0.25
    fibrillating = atria == "fibrillation" if atria else fibrillating
    bpm = bpm or (between(rng, 22, 60) if rng.random() < 0.2 else rng.uniform(50, 135 if broad else 190))
    rr_s = 60 / bpm
    beats_s, kinds = _schedule(rng, duration_s, rr_s, fibrillating)
    x = np.zeros(n)
    if atria == "flutter":
        x, beats_s = _flutter(rng, n, fs)
        broad, rr_s, kinds = False, np.diff(beats_s).mean(), np.full(len(beats_s), "N")
    before = beats_s < (onset_s if event else duration_s)
    usual, ectopic = _complex(rng, broad, rr_s), _complex(rng, True, rr_s) * [1, 1, between(rng, 0.6, 2.2)]
    if broad:  # Otherwise the two could not be told apart.
        ectopic[:, 2] *= -np.sign(ectopic[1, 2] * usual[1, 2])
    elif rng.random() < 0.4:  # A somewhat wide complex with a flat T wave, as in much heart disease.
        usual[:4, :2] *= rng.uniform(1, 1.7)
        usual[3:6, 2] *= rng.uniform(0, 0.4)
    if rr_s < 0.3:  # A complex that filled the whole cycle would be ventricular flutter.
        usual[:, :2] *= min(1, 0.14 * rr_s / usual[1, 1], rr_s / 0.27)
    if broad and rng.random() < 0.3:  # A pacing spike.
        usual = np.vstack([usual, [-2.6 * usual[1, 1], 0.004, rng.uniform(-2, 2)]])
    heights = np.exp(between(rng, 0.02, 0.15) * np.sin(beats_s * rng.uniform(1, 2.5)))
    for waves, chosen in ((usual, before & (kinds != "V")), (ectopic, before & (kinds == "V"))):
        x += place(waves, beats_s[chosen], n, fs, heights[chosen])
    pr_s = min(rng.uniform(0.13, 0.24), 0.45 * rr_s)
    p_wave = np.array([[-pr_s, rng.uniform(0.018, 0.03), rng.normal(0, 0.12)]])
    if fibrillating:  # Atrial waves are as fast as ventricular fibrillation, but have beats among them.
        height = between(rng, 0.01, 0.15)
        x += height * oscillation(rng, n, fs, rng.uniform(4, 7), between(rng, 0.01, 0.2), 0.6)
    elif event == "asystole" or (rr_s > 1.1 and rng.random() < 0.5):  # The atria go on alone.
        x += place(p_wave, np.arange(0, duration_s, rng.uniform(0.55, 1.1)), n, fs)
    elif atria != "flutter":
        x += place(p_wave, beats_s[before & (kinds != "V")], n, fs)
    beats_s, kinds = beats_s[before], kinds[before]
    waves_s = beats_s[:, None] + np.where((kinds == "V")[:, None], _marks(ectopic), _marks(usual))
    if atria == "flutter":
        waves_s[:, 2] = np.nan
    if event == "vf":
        rise = np.clip((np.arange(n) / fs - onset_s) / 0.2, 0, 1)
        x += rise * between(rng, 0.15, 1.3) * _fibrillation(rng, n, fs)
    elif event == "vt":
        cycle_s = 60 / rng.uniform(140, 205)
        run_s = onset_s + 0.3 + np.cumsum(rng.normal(cycle_s, 0.006, int(duration_s / cycle_s) + 2)) - cycle_s
        waves = _complex(rng, True, cycle_s) * [1, 1.25, between(rng, 0.7, 2)]
        x += place(waves, run_s, n, fs, np.exp(0.06 * rng.standard_normal(len(run_s))))
        beats_s, kinds = np.append(beats_s, run_s), np.append(kinds, ["V"] * len(run_s))
        waves_s = np.vstack([waves_s, run_s[:, None] + _marks(waves)])
    x += between(rng, 0.004, 0.02) * rng.standard_normal(n) + 0.03 * band_noise(rng, n, fs, 0, 0.3)
    inside = (beats_s >= 0) & (beats_s < duration_s)
    spans = (Span(onset_s, duration_s, event),) if event else ()
    af_s = np.array([[0, onset_s if event else duration_s]])[: int(fibrillating or atria == "flutter")]
    return x, Labels(beats_s[inside], kinds[inside], spans, af_s, waves_s[None, inside])
