"""Draw the figure of each method's page into docs/images, from simulated ECG.

python scripts/figures.py [METHOD ...]
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image

from scd_dl.data import BeatInputs, FusionInputs, HRVInputs, ImageInputs, TrendInputs
from scd_dl.data.inputs.hrv import RR_FS
from scd_dl.data.labelling import read_with_encoder
from scd_dl.data.pretrained import load_encoder
from scd_dl.models.endtoend import EndToEndNetwork
from scd_dl.models.fusion import FUSION_LAYOUT
from scd_dl.nn import CSSCHT, ksvd, omp, teager_amplitude_frequency
from scd_dl.outcomes.figures import CONTROL_COLOUR, RISK_COLOUR, panels
from scd_dl.signal import FS, Window, beat_window, clean_window
from scd_dl.signal.rhythm import RHYTHM_FEATURES
from scd_dl.simulation.people import simulate_ecg

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "images"
PEOPLE = {"healthy": CONTROL_COLOUR, "ill": RISK_COLOUR}


def minute(person: str, seed: int = 3, seconds: int = 60) -> Window:
    """A window of a simulated person. The ill one is in the changed state that precedes an arrest."""
    ill = person == "ill"
    signal, _ = simulate_ecg(seconds + 300, FS, seed, ill=ill, change_from_s=0 if ill else np.inf)
    return clean_window(signal[300 * FS :, 0], FS, seconds)


def beats(inputs: BeatInputs, person: str, seed: int = 3) -> torch.Tensor:
    return torch.from_numpy(inputs.describe(minute(person, seed))).float()


def oddest(x: torch.Tensor) -> torch.Tensor:
    """The beat that is least like the mean of `x`."""
    return x[(x @ x.mean(0)).argmin()]


def transfer() -> Figure:
    [reading] = read_with_encoder([minute("ill").waveform[: 10 * FS]], FS, 10, load_encoder())
    window = reading.window()
    figure, axes = panels(2, 1, (7.5, 1.4), sharex=True)
    axes[0, 0].plot(np.arange(10 * FS) / FS, window.waveform, c="k", lw=0.6)
    for time_s, kind in zip(window.beats.times_s, window.beats.kinds, strict=True):
        colour = RISK_COLOUR if kind else CONTROL_COLOUR
        axes[0, 0].text(time_s, 1.15 * window.waveform.max(), "NSV"[kind], c=colour, ha="center")
    axes[0, 0].set(ylabel="simulated ECG", yticks=[], ylim=(None, 1.6 * window.waveform.max()))
    features = window.features / (window.features.std(0) + 1e-6)
    limits = dict(zip(("vmin", "vmax"), np.quantile(features, [0.02, 0.99]), strict=True))
    axes[1, 0].imshow(features.T, cmap="magma", aspect="auto", extent=(0, 10, 64, 0), **limits)
    axes[1, 0].set(xlabel="seconds", ylabel="encoder feature")
    return figure


def sae() -> Figure:
    signal = minute("healthy").waveform.copy()
    signal[20 * FS : 20 * FS + 2] += 4 * signal.max()
    window = Window(60, np.empty(0), signal)
    figure, [axes] = panels(1, 4, (2.1, 2.1), sharex=True)
    axes[0].plot(np.arange(len(signal)) / FS, signal, c="k", lw=0.4)
    axes[0].set(title="A minute with one spike", ylabel="mV", xlabel="seconds")
    images = {
        "The paper's image": ImageInputs(kind="turbo"),
        "Log energy": ImageInputs(),
        "Log energy, aligned": ImageInputs(align=True),
    }
    for axis, (title, inputs) in zip(axes[1:], images.items(), strict=True):
        axis.imshow(inputs.describe(window)[0], "gray", aspect="auto", origin="lower", extent=(0, 60, 0, 64))
        axis.set(title=title, xlabel="seconds", ylabel="Hz")
    return figure


def sparse() -> Figure:
    inputs = BeatInputs(length=32, before=16)
    figure, [axes] = panels(1, 3, (2.8, 2.1), sharey=True)
    beat, ms = oddest(beats(inputs, "ill", 9))[None], (np.arange(32) - 16) * 1000 / FS
    axes[2].plot(ms, beat[0], c="0.75", lw=4, label="beat")
    for axis, (person, colour) in zip(axes, PEOPLE.items(), strict=False):
        training = torch.cat([beats(inputs, person, seed) for seed in range(4)])
        atoms = ksvd(training, 6, 5, max_atoms=2, init="data").dictionary
        axis.plot(ms, atoms.T, c=colour, lw=0.9)
        axis.set(title=f"Atoms learned from {person} people", xlabel="ms from the detected beat")
        rebuilt = omp(beat, atoms, 2) @ atoms
        axes[2].plot(ms, rebuilt[0], c=colour, label=f"residual {(beat - rebuilt).norm():.2f}")
    axes[2].set(title="A new ectopic beat, coded by each", xlabel="ms from the detected beat")
    axes[2].legend(frameon=False)
    return figure


def csscht() -> Figure:
    figure, [axes] = panels(1, 3, (2.8, 2.1))
    transform, usual, mixed = CSSCHT(128), beats(BeatInputs(), "healthy"), beats(BeatInputs(), "ill")
    for name, beat, colour in (("normal", usual[5], CONTROL_COLOUR), ("ectopic", oddest(mixed), RISK_COLOUR)):
        axes[0].plot(beat, c=colour, label=name)
        axes[2].plot(transform.magnitudes(beat), c=colour)
    rows = transform.inverse(128 * torch.eye(128)[1:5])
    for k, row in enumerate(rows, 1):
        axes[1].step(range(128), k + 0.3 * row.real, c="k", lw=1)
        axes[1].step(range(128), k + 0.3 * row.imag, c="0.65", lw=1, zorder=0)
    axes[0].set(title="Two beats", xlabel="sample")
    axes[0].legend(frameon=False)
    axes[1].set(
        title="Basis rows: real, imaginary (grey)", xlabel="sample", ylabel="sequency", yticks=range(1, 5)
    )
    axes[2].set(title="The beats' magnitudes", xlabel="sequency")
    return figure


def endtoend() -> Figure:
    inputs, network = BeatInputs(length=256, before=128), EndToEndNetwork(256, 2)
    classes = [torch.cat([beats(inputs, person, seed) for seed in range(4)]) for person in PEOPLE]
    x, y = torch.cat(classes), torch.cat([torch.full((len(c),), i) for i, c in enumerate(classes)])
    optimizer = torch.optim.Adam(network.parameters(), 1e-2)
    for rows in torch.randint(len(x), (80, 64)):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(network(x[rows]), y[rows]).backward()
        optimizer.step()
    network.eval().requires_grad_(False)
    figure, [axes] = panels(1, 4, (2.1, 2.1))
    beat = oddest(beats(inputs, "ill", 9))[None]
    axes[0].plot(np.linspace(-1, 1, 256), beat[0], c="k", lw=0.8)
    axes[0].set(title="A beat in context", xlabel="seconds")
    channels = network.filtered(beat)[0]
    axes[1].plot(np.linspace(-1, 1, 64), (channels / channels.abs().max()).T + torch.arange(8), c="k", lw=0.8)
    axes[1].set(title="Learned channels", xlabel="seconds", ylabel="channel")
    axes[2].imshow(network.magnitudes(beat)[0].amax(1), "gray", aspect="auto", origin="lower")
    axes[2].set(title="Largest CS-SCHT magnitudes", xlabel="sequency", ylabel="channel", xticks=range(5))
    for person, colour in PEOPLE.items():
        residuals = (-network(beats(inputs, person, 9)) / 5).exp()
        axes[3].plot(*residuals.T, ".", c=colour, ms=4, label=person)
    axes[3].axline((0.5, 0.5), slope=1, c="0.6", lw=0.8)
    axes[3].set(title="Residuals of new people", xlabel="healthy dictionary", ylabel="ill dictionary")
    axes[3].legend(frameon=False, handletextpad=0, loc="center left")
    return figure


def hrv() -> Figure:
    series, components = HRVInputs().decompose(minute("healthy", seconds=300))
    figure, axes = panels(5, 1, (7, 0.68), sharex=True)
    seconds = np.arange(len(series)) / RR_FS
    axes[0, 0].plot(seconds, 1000 * series, c="k", lw=0.8)
    axes[0, 0].set(
        ylabel="RR", title="RR intervals in ms, their four components, and each one's amplitude (orange)"
    )
    amplitudes = teager_amplitude_frequency(components, RR_FS)[0]
    for number, ([axis], part, size) in enumerate(zip(axes[1:], components, amplitudes, strict=True), 1):
        axis.plot(seconds, 1000 * part, c=CONTROL_COLOUR, lw=0.8)
        axis.plot(seconds, 1000 * size, c=RISK_COLOUR, lw=0.6)
        top = 1500 * float(part.abs().max())
        axis.set(ylabel=f"ISC {number}", ylim=(-top, top))
    axes[-1, 0].set_xlabel("seconds")
    return figure


def fusion() -> Figure:
    figure, [axes] = panels(1, 3, (2.8, 2.1))
    for person, colour in PEOPLE.items():
        window = minute(person)
        row = FusionInputs().describe(window)[0]
        for axis, part in zip(axes, ("bands", "swing"), strict=False):
            values = row[slice(*FUSION_LAYOUT[part])]
            axis.plot(2 * np.arange(len(values)) + 1, values, ".-", c=colour, label=person)
        axes[2].plot(window.beats_s[1:], np.diff(window.beats_s), ".-", c=colour, lw=0.5, ms=3)
    axes[0].set(title="Bands: log energy", xlabel="Hz")
    axes[0].legend(frameon=False)
    axes[1].set(title="Swing of that energy over time", xlabel="Hz")
    axes[2].set(title="Rhythm: RR intervals (s)", xlabel="seconds")
    return figure


def trend() -> Figure:
    inputs, minutes = TrendInputs(), 120
    _, beats_s = simulate_ecg(60 * minutes, FS, 3, ill=True, change_from_s=60 * 90)
    described = [inputs.describe(beat_window(beats_s[beats_s // 60 == m] % 60, 60)) for m in range(minutes)]
    times = np.arange(inputs.least, minutes)
    rows = np.concatenate([inputs.relate(described[m], described[:m]) for m in times])
    figure, [axes] = panels(1, 3, (2.8, 2.1), sharex=True)
    axes[0].plot(beats_s[1:] / 60, np.diff(beats_s), ",", c="k")
    axes[0].set(title="RR intervals (s); a change at 90", xlabel="minutes")
    for axis, feature, title in ((axes[1], "log_rr", "Log RR"), (axes[2], "premature", "Premature beats")):
        for span, colour in ((0, "0.7"), (2, RISK_COLOUR)):
            column = span * len(RHYTHM_FEATURES) + RHYTHM_FEATURES.index(feature)
            axis.plot(times, rows[:, column], c=colour, label=f"last {inputs.spans[span]} minutes")
        axis.set(title=f"{title}, less the baseline", xlabel="minutes")
    axes[1].legend(frameon=False)
    return figure


FIGURES: dict[str, Callable[[], Figure]] = {
    draw.__name__: draw for draw in (transfer, sae, sparse, csscht, endtoend, hrv, fusion, trend)
}


def save(figure: Figure, path: Path) -> None:
    """Write a PNG with a small palette, which is a third of the size."""
    figure.savefig(path, dpi=110)
    with Image.open(path) as image:
        image.convert("RGB").quantize(64, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", help=f"any of {', '.join(FIGURES)}; by default all")
    args = parser.parse_args()
    if unknown := set(args.methods) - set(FIGURES):
        parser.error(f"unknown methods: {', '.join(unknown)}")
    FOLDER.mkdir(exist_ok=True)
    style: Any = {"font.size": 8, "axes.titlesize": 9}
    for name in args.methods or FIGURES:
        torch.manual_seed(0)
        with matplotlib.rc_context(style):
            save(FIGURES[name](), FOLDER / f"{name}.png")


if __name__ == "__main__":
    main()
