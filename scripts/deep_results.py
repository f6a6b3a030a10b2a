"""Measure the tables on the autoencoder, the dictionaries, the CS-SCHT and transfer entropy.

    python scripts/deep_results.py DATA [--out runs] [SECTION ...]

DATA is the folder of scripts/results.py. Each table is written between its markers in the docs.
Finished fits in --out are reused, so running again only redraws the tables.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import estimators as entropy
import pandas as pd
import results
from results import BEATS, HEALTHY, ICU, WIDE, Blocks, Runs

from scd_dl.cohorts.cohort import NO_LABEL
from scd_dl.cohorts.selection import UNLABELLED
from scd_dl.cohorts.splits import hold_out, subject_groups
from scd_dl.data import CohortData, Selection
from scd_dl.evaluation import Protocol, published
from scd_dl.evaluation.metrics import show, summarise
from scd_dl.evaluation.protocols import Fold, fit_fold, predict_fold, predict_windows
from scd_dl.files import write_file
from scd_dl.tables import to_csv, to_markdown
from scd_dl.training.experiment import Experiment

# Half precision is about twice as fast on a processor that has it.
FAST = "--trainer.precision bf16-mixed"
# The paper's network with each band read once, which can express the same functions at a quarter of the cost.
PAPER = f"sae_paper {FAST} --model.bands 32 --model.lr [1e-4,3e-2,5e-2,1e-4] --model.decoder_gain 500"
CSSCHT = "csscht --model.max_beats 5000"
HALVES = Protocol("55/45")
OUTSIDE = Selection(lead_s=60, control_minutes=3)


def _kept(runs: Runs, kind: str, spec: str, cohort: str, make: Callable[[Experiment], pd.DataFrame]) -> Any:
    """The predictions that `make` gives for a config, made only if --out does not hold them yet."""
    experiment, folder = runs._start(kind, spec, cohort)
    if not (path := folder / "predictions.csv").exists():
        write_file(path, to_csv(make(experiment)))
    return pd.read_csv(path)


def _few_labels(data: CohortData, fold: Fold, share: float) -> CohortData:
    """The data with labels for only a share of each group's training subjects."""
    groups = subject_groups(data.windows).drop(fold.test)
    hidden = data.windows.subject.isin(hold_out(groups, 1 - share, [fold.number]))
    windows = data.windows.copy()
    windows.loc[hidden, ["group", "target", "label"]] = NO_LABEL, UNLABELLED, UNLABELLED
    return data.with_windows(windows)


def inside(
    runs: Runs, spec: str, protocol: Protocol, cohort: str = HEALTHY, labels: float = 1
) -> pd.DataFrame:
    """Return out-of-fold predictions. A leaking protocol fits one fold, and adds its training windows."""

    def make(experiment: Experiment) -> pd.DataFrame:
        data, tables = protocol.units(experiment.make_data()), []
        for fold in protocol.plan(data)[: 1 if protocol.leaks else None]:
            known = data if labels == 1 else _few_labels(data, fold, labels)
            fitted = fit_fold(experiment, known, fold)
            tables.append(predict_fold(experiment, known, fold, fitted))
            if protocol.leaks:
                seen = data.windows[~data.windows.subject.isin(fold.test)]
                tables.append(predict_windows(fitted, data, seen, replace(fold, number=-1)))
        return pd.concat(tables)

    return _kept(runs, f"{protocol.name}{protocol.folds}x{protocol.repeats}-{labels}", spec, cohort, make)


def outside(runs: Runs, spec: str, cohort: str = HEALTHY) -> dict[str, Any]:
    """Return the metrics of one fit on all of `cohort`, on the other people of the wide cohort."""

    def make(experiment: Experiment) -> pd.DataFrame:
        data, fold = experiment.make_data(), Fold(0, 0, [])
        wide = experiment.with_data(cohort=str(runs.data / WIDE), selection=OUTSIDE, views=0).make_data()
        others = wide.windows[~wide.windows.source.isin(["sddb", "nsrdb"])]
        assert not others.subject.isin(data.windows.subject).any()
        return predict_windows(fit_fold(experiment, data, fold), wide, others, fold)

    return summarise(_kept(runs, "outside", spec, cohort, make))


def _accuracy(table: pd.DataFrame) -> float:
    return float(((table.risk >= table.threshold) == table.label).mean())


def _outside_columns(found: dict[str, Any]) -> dict[str, str]:
    return {
        "Outside AUROC": show(found["subject"]["auroc"], ".2f"),
        "Outside sensitivity": f"{found['window']['sensitivity']['value']:.0%}",
        "Outside specificity": f"{found['window']['specificity']['value']:.0%}",
    }


def stages(runs: Runs) -> Blocks:
    kora = "csscht --data.views 0 --data.inputs.band_hz null --data.selection.horizon_min 4"
    three = Protocol(folds=3)
    forms = [
        ("Autoencoder", "the paper's: `sae_paper`", PAPER, three),
        ("", "ours: `sae`", "sae", Protocol()),
        ("Dictionaries", "the paper's: `sparse_paper`", "sparse_paper", three),
        ("", "ours: `sparse`", "sparse", three),
        ("CS-SCHT", "the paper's, with an SVM", f"{kora} --data.selection.control_minutes 4", three),
        ("", "ours: `csscht`", CSSCHT, three),
        ("Both of those", "ours: `endtoend`", "endtoend", Protocol(repeats=3)),
    ]
    rows = []
    for method, form, spec, protocol in forms:
        found = summarise(inside(runs, spec, protocol))
        row = {
            "Stage": method,
            "Form": form,
            "Folds": str(protocol).replace(" by subject", ""),
            "In-source accuracy": show(found["window"]["accuracy"]),
        }
        rows.append(row | _outside_columns(outside(runs, spec)))
    yield "deep-stages", to_markdown(rows)


def ablations(runs: Runs) -> Blocks:
    variants = {
        "One whole network": "",
        "without the front end": "--model.front_end false",
        "without the CS-SCHT": "--model.transform none",
        "a linear layer for the dictionaries": "--model.head linear",
    }
    rows = []
    for name, flags in variants.items():
        table = inside(runs, f"endtoend --model.members 1 {flags}", Protocol(repeats=1 if flags else 3))
        found = summarise(table[table.repeat == 0])["window"]
        rows.append(
            {
                "Variant": name,
                "Accuracy": show(found["accuracy"]),
                "AUROC": f"{found['auroc']['value']:.3f}",
                "Each repeat": ", ".join(f"{_accuracy(part):.3f}" for _, part in table.groupby("repeat")),
            }
        )
    yield "endtoend-ablations", to_markdown(rows)


def pretraining(runs: Runs) -> Blocks:
    epochs, protocol = Experiment.load("sae").model["epochs"], HALVES
    variants = {
        "None": ([0, 0, *epochs[2:]], HEALTHY),
        "On the training people": (epochs, HEALTHY),
        "On them and `cohort-icu.csv`": (epochs, f"{HEALTHY}+unlabelled:{runs.data / ICU}"),
    }
    rows = []
    for name, (lengths, cohort) in variants.items():
        # An epoch is as long as the labelled windows, so a quarter of them get three times the epochs.
        whole, quarter = (f"sae {FAST} --model.epochs '{[n * k for n in lengths]}'" for k in (1, 3))
        row = {"Pretraining": name}
        for title, spec, share in (("All labels", whole, 1), ("A quarter of the labels", quarter, 0.25)):
            row[title] = show(summarise(inside(runs, spec, protocol, cohort, share))["window"]["accuracy"])
        rows.append(row | {"Outside AUROC": show(outside(runs, whole, cohort)["subject"]["auroc"], ".2f")})
    yield "sae-pretraining", to_markdown(rows)


def alignment(runs: Runs) -> Blocks:
    aligned, plain = (
        _accuracy(inside(runs, f"sae {FAST} --data.inputs.align {flag}", HALVES))
        for flag in ("true", "false")
    )
    scores = f"{aligned:.3f} with aligned bands and {plain:.3f} without"
    yield "sae-alignment", f"With 45 % of the people held out, `sae` has an accuracy of {scores}."


def choices(runs: Runs) -> Blocks:
    short = "--model.epochs [5,10,10,30] --model.lr [1e-4,3e-3,1e-2,1e-4] --model.decoder_gain 1"
    variants = {
        "As `sae_paper`": "",
        "Autoencoders stopped early": f"{short} --model.start_sparse false --model.anneal false "
        "--model.weight_decay 1e-3",
        "Pixels scaled to 0..1, sigmoid decoder": "--model.scaling range",
        "Bands aligned": "--data.inputs.align true",
        "Colour limits symmetric about zero": "--data.inputs.limits symmetric",
        "Colour limits for each band": "--data.inputs.limits band",
        "Random time shifts": "--model.roll true",
        "No bands above 48 Hz, so no trace of resampling": "--model.top_hz 48",
    }
    rows = []
    for name, flags in variants.items():
        honest, leaky = (inside(runs, f"{PAPER} {flags}", p) for p in (HALVES, Protocol("random", 2)))
        parts = honest, leaky[leaky.fold >= 0], leaky[leaky.fold < 0]
        titles = "By subject", "Windows at random (leaking)", "Training windows"
        rows.append(
            {"Choice": name} | {t: f"{100 * _accuracy(p):.1f}" for t, p in zip(titles, parts, strict=True)}
        )
    yield "sae-choices", to_markdown(rows)


def sweeps(runs: Runs) -> Blocks:
    tables = {
        "Image size": (published.SAE_IMAGE_SIZE, "--model.hidden [200,50] --data.inputs.size {}"),
        "First layer": (published.SAE_FIRST_LAYER, "--model.hidden [{},50]"),
        "Second layer": (published.SAE_SECOND_LAYER, "--model.hidden [300,{}]"),
    }
    parts = []
    for title, (values, flags) in tables.items():
        found = {n: inside(runs, f"{PAPER} {flags.format(n)}", HALVES) for n in values}
        rows = [
            {title: "Published"} | {str(n): f"{value:.1f}" for n, value in values.items()},
            {title: "By subject"} | {str(n): f"{100 * _accuracy(table):.1f}" for n, table in found.items()},
        ]
        parts.append(to_markdown(rows))
    yield "sae-sweeps", "\n\n".join(parts)


def recorders(runs: Runs) -> Blocks:
    plain, encoder = "--data.views 0", "--data.views 0 --data.inputs.encoder encoder"
    # With one view there are twice the windows, so half the epochs give as many steps.
    augmented = {"sae": "--data.views 1 --model.epochs [25,12,5,5]", "sparse": "", CSSCHT: ""}
    rows = []
    for config, views in augmented.items():
        variants = {"Neither": plain, "Recorder augmentation": views, "The encoder's beats and gate": encoder}
        found = {name: outside(runs, f"{config} {flags}") for name, flags in variants.items()}
        aurocs = {name: show(metrics["subject"]["auroc"], ".2f") for name, metrics in found.items()}
        rows.append({"Config": f"`{config.split()[0]}`"} | aurocs)
    yield "deep-recorders", to_markdown(rows)


def estimators(runs: Runs) -> Blocks:
    x = entropy.amplitudes(runs.data / BEATS)
    settings: dict[str, dict[str, Any]] = {
        "binned, 4 bins": {"estimator": "binned"},
        "binned, 6 bins": {"estimator": "binned", "bins": 6},
        "binned, 8 bins": {"estimator": "binned", "bins": 8},
        "4 nearest neighbours": {"estimator": "knn"},
        "Gaussian": {"estimator": "gaussian"},
    }
    rows = [entropy.estimator_row(name, x, **arguments) for name, arguments in settings.items()]
    yield "hrv-estimators", to_markdown([entropy.published_row(), *rows])


SECTIONS = {
    f.__name__: f for f in (stages, ablations, pretraining, alignment, choices, sweeps, recorders, estimators)
}

if __name__ == "__main__":
    results.main(SECTIONS, __doc__)
