"""Drawing helpers shared by TensorBoard, reports and plots. They need no display."""

import io
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

# Scoring imports every outcome, and should not wait for matplotlib.
if TYPE_CHECKING:
    from matplotlib.figure import Figure as Figure
else:
    Figure = Any

CONTROL_COLOUR, RISK_COLOUR = "#0072b2", "#d55e00"
CURVES = "The ROC, precision-recall and calibration curves, over all folds and repeats."


def panels(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (3.2, 2.6), **options: Any
) -> tuple[Figure, Any]:
    """A figure and its (rows, columns) axes, each of `size` inches."""
    from matplotlib.figure import Figure

    figure = Figure((size[0] * columns, size[1] * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plain(text: str) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return text.replace("$", r"\$")


def risk_scale(threshold: float, highest: float) -> float:
    """The top of a risk axis: 1, unless the model is calibrated to a rare event."""
    return 1.0 if threshold > 0.1 else float(np.clip(np.fmax(2 * threshold, highest), 1e-3, 1))


def to_png(figure: Figure, dpi: int = 110) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=dpi)
    return content.getvalue()


def confusion_figure(counts: np.ndarray, classes: Sequence[str]) -> Figure:
    """`counts` (true, predicted), shaded by the share of each true class."""
    side = 2.6 + 0.4 * len(classes)
    figure, [[axis]] = panels(size=(side + 0.6, side))
    share = counts / np.maximum(counts.sum(1, keepdims=True), 1)
    axis.imshow(share, cmap="Blues", vmin=0, vmax=1)
    for (row, column), count in np.ndenumerate(counts):
        colour = "w" if share[row, column] > 0.6 else "k"
        axis.text(column, row, str(count), ha="center", va="center", c=colour)
    axis.set_xticks(range(len(classes)), map(plain, classes), rotation=45 if len(classes) > 2 else 0)
    axis.set_yticks(range(len(classes)), map(plain, classes))
    axis.set(xlabel="predicted", ylabel="true")
    return figure


def target_curves(targets: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> Figure:
    """The ROC, precision-recall and calibration curve of each target's labels and probabilities."""
    from sklearn.calibration import calibration_curve
    from sklearn.metrics import precision_recall_curve, roc_curve

    figure, [[roc, precision, calibration]] = panels(1, 3, (3.8, 3.6))
    for name, (label, chance) in targets.items():
        if 0 < label.sum() < len(label):
            roc.plot(*roc_curve(label, chance)[:2], label=plain(name))
            precision.step(*precision_recall_curve(label, chance)[1::-1], where="post")
            bins = int(np.clip(len(label) // 30, 2, 10))
            calibration.plot(*calibration_curve(label, chance, n_bins=bins, strategy="quantile")[::-1], ".-")
    for axis in (roc, calibration):
        axis.plot([0, 1], [0, 1], c="grey", ls=":")
    roc.set(xlabel="1 - specificity", ylabel="sensitivity")
    precision.set(xlabel="sensitivity", ylabel="precision", ylim=(0, 1.05))
    calibration.set(xlabel="probability", ylabel="share that is positive")
    if len(roc.lines) > 1:
        roc.legend(frameon=False, loc="lower right")
    return figure


def bland_altman_figure(name: str, true: np.ndarray, predicted: np.ndarray) -> Figure:
    """Each error against the mean of its pair, with the bias and the 95 % limits of agreement."""
    (figure, [[axis]]), error = panels(size=(5.0, 3.6)), predicted - true
    axis.scatter(
        (true + predicted) / 2, error, 8, CONTROL_COLOUR, alpha=min(0.6, 200 / len(true) + 0.05), lw=0
    )
    for z, style in ((-1.96, "--"), (0, "-"), (1.96, "--")):
        axis.axhline(level := error.mean() + z * error.std(), c=RISK_COLOUR, ls=style, lw=1)
        axis.text(
            1.01, level, f"{level:+.3g}", va="center", c=RISK_COLOUR, transform=axis.get_yaxis_transform()
        )
    axis.set(xlabel=f"mean of predicted and true {plain(name)}", ylabel="predicted less true")
    return figure


def weights_figure(names: Sequence[str], weights: np.ndarray) -> Figure:
    """A bar for each of the named weights (d,) that is not zero."""
    used = np.flatnonzero(weights).tolist()
    figure, [[axis]] = panels(size=(6, 1.2 + 0.22 * len(used)))
    axis.barh([names[i] for i in used], weights[used], color=RISK_COLOUR)
    axis.set_xlabel("weight")
    return figure


def inputs_figure(examples: dict[str, np.ndarray]) -> Figure:
    """The rows of a few windows, by title: an image, overlaid beats, or a vector of features.

    The images of several leads lie one above another, and their beats side by side.
    """
    figure, [axes] = panels(1, len(examples), (4, 2.8), sharey=True)
    for axis, (title, rows) in zip(axes, examples.items(), strict=True):
        if rows.ndim == 4:
            axis.imshow(np.concatenate(rows[0]), cmap="gray", aspect="auto")
            axis.set(xlabel="time in pixels", ylabel="bands of each lead")
        elif rows.ndim == 3 and len(rows) == 1:
            axis.imshow(rows[0], cmap="gray", aspect="auto", origin="lower", extent=(0, 1, 0, 64))
            axis.set(xlabel="share of the window", ylabel="Hz")
        else:
            axis.plot(
                rows[:60].reshape(len(rows[:60]), -1).T,
                c=CONTROL_COLOUR,
                lw=0.7,
                alpha=0.3 if len(rows) > 1 else 1,
            )
            axis.set(xlabel="sample of the beat" if len(rows) > 1 else "feature")
        axis.set_title(plain(title), fontsize=10)
    return figure
