"""Measure the accuracy figures of the docs, and write each table between its markers there.

    python scripts/results.py DATA [--out runs] [SECTION ...]
    python scripts/results.py DATA wide sources icu --method fusion --method "csscht --model.head knn"

DATA holds the cohort files that docs/results.md describes, and a folder mvtdb. Finished folds in --out are
reused, so sections can run side by side, and running again only redraws the tables. With --method, the
sections wide, sources, icu and mvtdb measure only those configs, and keep the other rows of their tables.
"""

import argparse
import json
import logging
import re
import shlex
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from filelock import FileLock

from scd_dl.data import Selection
from scd_dl.data.source_hash import code_digest
from scd_dl.evaluation import Protocol, audit, crossval, evaluate, reproduce
from scd_dl.evaluation.alarms import alarm_figures
from scd_dl.evaluation.metrics import show, summarise, within_patient
from scd_dl.evaluation.shortcuts import baseline_predictions, simple_features
from scd_dl.evaluation.sources import by_source
from scd_dl.files import bundled, digest, write_file
from scd_dl.signal.rhythm import RHYTHM_FEATURES
from scd_dl.tables import to_markdown
from scd_dl.tasks.trend import feature_aurocs, weigh
from scd_dl.training.experiment import Experiment

ROOT = Path(__file__).resolve().parents[1]
HEALTHY, PATIENTS, BEATS = "cohort.csv", "cohort-with-patients.csv", "cohort-beats.csv"
PUBLISHED = {
    "sae": "0.9894",
    "sae_paper": "0.9894",
    "sparse": "0.93 to 0.95",
    "csscht": "0.967",
    "hrv": "-",
    "fusion": "-",
}
WIDE, ICU = "cohort-wide.csv", "cohort-icu.csv"
# Controls give five minutes each, which roughly balances the windows of the two classes.
WIDE_WINDOWS = "--data.selection.lead_s 60 --data.selection.control_minutes 5"
WAVEFORM_METHODS = (
    "fusion",
    "csscht --model.max_beats 5000",
    "sparse",
    "sae --data.inputs.size 32 --model.epochs [20,10,10,10]",
)

Blocks = Iterator[tuple[str, str]]


@dataclass(frozen=True)
class Runs:
    data: Path
    out: Path
    methods: tuple[str, ...] = ()
    workers: int | None = None

    def _start(self, kind: str, spec: str, cohort: str) -> tuple[Experiment, Path]:
        config, *flags = shlex.split(spec)
        experiment = Experiment.load(config, ["--data.cohort", str(self.data / cohort), *flags])
        experiment = experiment.with_data(workers=self.workers)
        name = f"{kind}-{Path(config).stem}-{Path(cohort).stem}-{digest(experiment.to_json())[:6]}"
        folder, code = self.out / name, code_digest(experiment.method, type(experiment.data["inputs"]))
        if kind:
            if (stamp := folder / "code.txt").exists() and stamp.read_text() != code:
                for result in ("metrics.json", "audit.json"):  # The method has been edited since.
                    (folder / result).unlink(missing_ok=True)
            write_file(stamp, code)
        return experiment, folder

    def crossval(self, spec: str, cohort: str, repeats: int = 3, protocol: str = "kfold") -> dict[str, Any]:
        experiment, folder = self._start(f"{protocol}{repeats}", spec, cohort)
        if not (folder / "metrics.json").exists():
            crossval(experiment, folder, Protocol(protocol, repeats=repeats))
        return json.loads((folder / "metrics.json").read_text()) | {"folder": folder}

    def audit(self, config: str) -> dict[str, dict[str, Any]]:
        experiment, folder = self._start("audit", config, BEATS if config in ("hrv", "trend") else PATIENTS)
        if not (folder / "audit.json").exists():
            audit(experiment, folder)
        return {
            finding["name"]: finding
            for finding in json.loads((folder / "audit.json").read_text())["findings"]
        }

    def reproduce(self, paper: str, cohort: str) -> str:
        """The tables, with their headings one level down."""
        report = self.out / f"reproduce-{paper}" / "reproduction.md"
        if not report.exists():
            reproduce(paper, str(self.data / cohort), report.parent)
        text = report.read_text()
        return text[text.index("\n## ") :].replace("\n## ", "\n### ").strip()


def _flagged(rows: list[dict[str, Any]], group: str, **match: Any) -> dict[str, Any]:
    return next(r["flagged"] for r in rows if r["group"] == group and match.items() <= r.items())


def _value(estimate: dict[str, Any], style: str = ".3f") -> str:
    return format(estimate["value"], style)


def results(runs: Runs) -> Blocks:
    columns: dict[str, dict[str, str]] = {}
    for config in ("sae", "sae_paper", "sparse", "csscht", "hrv", "fusion"):
        window = runs.crossval(config, HEALTHY)["window"]
        columns[config] = {
            "**Patients against healthy people**": "",
            "Published accuracy": PUBLISHED[config],
            **{
                name.replace("auroc", "AUROC"): show(window[name])
                for name in ("accuracy", "sensitivity", "specificity", "auroc")
            },
        }
        if config == "sae_paper":
            continue
        found = runs.audit(config)
        disease = found["disease"]["details"]
        scores = {row["model"]: row for row in found["shortcuts"]["details"]}
        limited = [row["auroc"] for name, row in scores.items() if "0.5-30" in name]
        columns[config] |= {
            "**Audit, with heart patients**": "",
            "Heart failure flagged, trained against healthy": show(
                _flagged(disease, "chf", **{"trained against": "healthy only"}), ".0%"
            ),
            "Heart failure flagged, trained against all": show(
                _flagged(disease, "chf", **{"trained against": "all controls"}), ".0%"
            ),
            "Pre-onset flagged, trained against all": show(
                _flagged(disease, "scd", **{"trained against": "all controls"}), ".0%"
            ),
            "AUROC, trained against all": show(scores["this model"]["auroc"]),
            "AUROC within 0.5-30 Hz": show(limited[0]) if limited else "-",
            "AUROC of the best trivial baseline": show(found["shortcuts"]["figure"]),
            "AUROC with permuted labels": show(found["chance"]["figure"]),
            "Accuracy gained by a leaking split": show(found["leakage"]["figure"], "+.3f"),
            "AUROC within a patient, last 30 min against over 1 h earlier": show(found["timing"]["figure"]),
        }
    rows = [
        {"": name, **{f"`{config}`": column.get(name) for config, column in columns.items()}}
        for name in columns["sae"]
    ]
    yield "results", to_markdown(rows)


def _table(block: str, rows: list[dict[str, str]]) -> tuple[str, str]:
    """The block with these rows, each in place of the row of the same config if the docs have one."""
    text = _marked(block).search((ROOT / "docs/results.md").read_text())
    lines = [line.strip("| ").split("|") for line in (text[0] if text else "").splitlines() if "|" in line]
    known = [dict(zip(map(str.strip, lines[0]), map(str.strip, line), strict=True)) for line in lines[2:]]
    kept = [row for row in known if list(row) == list(rows[0])]
    merged = {row["Method"].strip("`").split()[0]: row for row in [*kept, *rows]}
    return block, to_markdown(list(merged.values()))


def _scores(method: str, found: dict[str, Any]) -> dict[str, str]:
    auroc = found.get("aligned_auroc") or {unit: found[unit]["auroc"] for unit in ("subject", "window")}
    return {
        "Method": method,
        "AUROC per person": show(auroc["subject"], ".2f"),
        "AUROC per window": show(auroc["window"], ".2f"),
        "Sensitivity": _value(found["window"]["sensitivity"], ".0%"),
        "Specificity": _value(found["window"]["specificity"], ".0%"),
    }


def _flagged_by_source(found: dict[str, Any]) -> dict[str, str]:
    rows = sorted(found["by_source"], key=lambda row: -row["label"])
    return {row["source"]: _value(row["flagged"], ".0%") for row in rows}


def _compared(runs: Runs, cohort: str, protocol: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """The name and metrics of each method, and then of RR statistics in the folds of the first."""
    specs = runs.methods or WAVEFORM_METHODS
    found = [runs.crossval(f"{spec} {WIDE_WINDOWS}", cohort, 1, protocol) for spec in specs]
    yield from zip((f"`{spec}`" for spec in specs), found, strict=True)
    if specs[0] == WAVEFORM_METHODS[0]:
        table = pd.read_csv(found[0]["folder"] / "predictions.csv")
        features = simple_features(runs._start("", specs[0], cohort)[0].make_data(), table)
        table = baseline_predictions(table, features)["RR statistics"]
        excluded = pd.read_csv(found[0]["folder"] / "excluded.csv")
        yield "RR statistics", summarise(table) | {"by_source": by_source(table, excluded)}


def wide(runs: Runs) -> Blocks:
    yield _table("wide", [_scores(*pair) for pair in _compared(runs, WIDE, "kfold")])


def sources(runs: Runs) -> Blocks:
    found = list(_compared(runs, WIDE, "source"))
    yield _table("sources", [_scores(*pair) for pair in found])
    yield _table("sources-flagged", [{"Method": name} | _flagged_by_source(each) for name, each in found])


def icu(runs: Runs) -> Blocks:
    yield _table("icu", [_scores(*pair) for pair in _compared(runs, ICU, "kfold")])


def mvtdb(runs: Runs) -> Blocks:
    rows = []
    for spec in runs.methods or ("hrv --data.inputs.window_s 120",):
        found = runs.crossval(spec, "mvtdb")
        within = found["within_patient"]
        extra = {"AUROC within a patient": show(within["auroc"], ".2f"), "Patients": str(within["patients"])}
        rows.append(_scores(f"`{spec}`", found) | extra)
    yield _table("mvtdb", rows)


def outside(runs: Runs) -> Blocks:
    found = evaluate(
        bundled("checkpoints/fusion"),
        runs.data / WIDE,
        runs.out / "outside-fusion",
        Selection(lead_s=60),
        overwrite=True,
        unseen=True,
        workers=runs.workers,
    )
    rows = [
        {
            "Source": row["source"],
            "Class": ("control", "pre-onset")[row["label"]],
            "People": str(row["subjects"]),
            "Unusable": f"{row['unusable']:.0%}",
            "Flagged": show(row["flagged"], ".0%"),
            "AUROC against the other class": show(row["auroc_against_rest"], ".2f"),
        }
        for row in found["by_source"]
    ]
    overall = f"The AUROC per person is {show(found['subject']['auroc'], '.2f')}."
    yield "outside-fusion", f"{overall} The table counts windows.\n\n{to_markdown(rows)}"


def _variants(runs: Runs, config: str, variants: dict[str, str]) -> str:
    rows = []
    for name, flags in variants.items():
        found = runs.crossval(f"{config} {flags}", HEALTHY)
        recall = {f"{label} beats right": _value(value) for label, value in found["row"]["recall"].items()}
        rows.append(
            {
                "variant": name,
                "per beat": show(found["row"]["accuracy"]),
                **recall,
                "per minute": _value(found["window"]["accuracy"]),
            }
        )
    return to_markdown(rows)


def sparse(runs: Runs) -> Blocks:
    yield (
        "sparse-finetuning",
        _variants(runs, "sparse", {"k-SVD alone": "--model.finetune_epochs 0", "fine-tuned through OMP": ""}),
    )
    squared = "--model.error squared"
    readings = {
        "`sparse_paper`: relative error, 256 random atoms": "",
        "squared error": squared,
        "atoms start as training beats": "--model.init data",
        "squared error, and atoms start as beats": f"{squared} --model.init data",
        "32 atoms": "--model.n_atoms 32",
        "512 atoms": "--model.n_atoms 512",
        "no cap on atoms a beat": "--model.max_atoms 128",
        "at most 5 atoms a beat": "--model.max_atoms 5",
        "unit norm, mean kept": "--data.inputs.normalise norm",
        "scaled to 0..1": "--data.inputs.normalise range",
        "scaled to 0..1, squared error": f"{squared} --data.inputs.normalise range",
        "smallest residual at 5 atoms": "--model.rule residual --model.max_atoms 5",
    }
    yield "sparse-readings", _variants(runs, "sparse_paper", readings)
    yield "sparse-paper", runs.reproduce("sparse", HEALTHY)


def csscht(runs: Runs) -> Blocks:
    yield "csscht-paper", runs.reproduce("csscht", HEALTHY)


def hrv(runs: Runs) -> Blocks:
    yield "hrv-paper", runs.reproduce("hrv", BEATS)


def fusion(runs: Runs) -> Blocks:
    found = runs.crossval("fusion", PATIENTS)
    table = pd.read_csv(found["folder"] / "predictions.csv")
    cut = table.repeat.map(table[table.label == 1].groupby("repeat").risk.quantile(0.15))
    above = (table.risk >= cut).groupby(table.group).mean()
    groups = {"scd": "pre-onset", "chf": "heart failure", "cad": "coronary", "healthy": "healthy"}
    rows = [
        {
            "minutes flagged": name,
            "at the threshold from inner folds": show(_flagged(found["by_group"], group), ".0%"),
            "at sensitivity 0.85, read off the ROC": f"{above[group]:.0%}",
        }
        for group, name in groups.items()
    ]
    scores = "; ".join(
        f"{name} {show(found['window'][key])}"
        for name, key in (("AUROC", "auroc"), ("calibration error", "calibration_error"))
    )
    yield "fusion-patients", f"{scores}.\n\n{to_markdown(rows)}"
    used, unused = ("bands", "swing", "rhythm"), ("ectopy", "hadamard", "sparse")
    variants = {"`fusion`: bands, swing and rhythm": ""}
    variants |= {
        f"without {part}": f"--model.parts [{','.join(p for p in used if p != part)}]" for part in used
    }
    variants |= {f"with {part}": f"--model.parts [{','.join(used)},{part}]" for part in unused}
    variants |= {"no augmentation": "--data.views 0 --model.epochs 60"}
    rows = []
    for name, flags in variants.items():
        easy, hard = (runs.crossval(f"fusion {flags}", cohort)["window"] for cohort in (HEALTHY, PATIENTS))
        rows.append(
            {
                "variant": name,
                "accuracy against healthy": _value(easy["accuracy"]),
                "AUROC with patients": _value(hard["auroc"]),
            }
        )
    yield "fusion-ablations", to_markdown(rows)


def fusion_audit(runs: Runs) -> Blocks:
    yield "fusion-audit", _sentences(runs.audit("fusion"))


def _sentences(findings: dict[str, dict[str, Any]]) -> str:
    return "\n".join(
        f"- **{name.capitalize()}.** {finding['sentence']}" for name, finding in findings.items()
    )


def _trend_p_value(runs: Runs, permutations: int = 199) -> float:
    """How often the whole procedure does as well when each patient's two labels are swapped at random."""
    experiment = Experiment.load(
        "trend", ["--data.cohort", str(runs.data / BEATS), "--data.selection.controls=[]"]
    )
    data, patients = experiment.make_data(), []
    for _, windows in data.windows.query("label >= 0").groupby("subject"):
        patients.append(
            (np.concatenate([batch.x for batch in data.loader(windows)]), windows.label.to_numpy())
        )
    spread = np.concatenate([x for x, _ in patients]).std(0)

    def mean_auroc(swaps: np.ndarray) -> float:
        swapped = [((x / spread).clip(-4, 4), y ^ swap) for (x, y), swap in zip(patients, swaps, strict=True)]
        fits = (
            weigh(swapped[:i] + swapped[i + 1 :], experiment.model["least_t"], len(RHYTHM_FEATURES))[0]
            for i in range(len(swapped))
        )
        return np.mean(
            [feature_aurocs(x @ weights, y) for (x, y), weights in zip(swapped, fits, strict=True)]
        )

    chance = np.array(
        [mean_auroc(s) for s in np.random.default_rng(0).integers(2, size=(permutations, len(patients)))]
    )
    return (1 + (chance >= mean_auroc(np.zeros(len(patients), int))).sum()) / (1 + permutations)


def trend(runs: Runs) -> Blocks:
    found = runs.crossval("trend", BEATS, 1, "loso")
    table = pd.concat(
        [pd.read_csv(found["folder"] / name) for name in ("predictions.csv", "context.csv")],
        ignore_index=True,
    )
    excluded = pd.read_csv(found["folder"] / "excluded.csv")
    alarms, each = (
        alarm_figures(table, excluded, 30),
        np.array(list(found["within_patient"]["each"].values())),
    )
    facts = {
        "Mean AUROC within a patient": show(found["within_patient"]["auroc"]),
        "p, from 199 refits with labels swapped within patients": f"{_trend_p_value(runs):.3f}",
        "Patients with AUROC above 0.5": f"{(each > 0.5).sum()} of {len(each)}",
        "Patients warned": show(alarms["warned"], ".0%"),
        "Median lead time of those, minutes (29 is the most possible)": show(
            alarms["median_lead_min"], ".0f"
        ),
        f"False alarms a day, in {alarms['hours_for_rate']:.0f} hours of all subjects": show(
            alarms["false_alarms_per_day"], ".2f"
        ),
        "Time in false alarm": show(alarms["time_in_false_alarm"], ".1%"),
    }
    earlier = table[table.minutes_to_onset > 180]
    earlier = earlier.assign(label=(earlier.minutes_to_onset <= 210).astype(int)).query(
        "label == 1 or minutes_to_onset > 240"
    )
    facts["Placebo: that AUROC with each onset moved 3 hours earlier"] = show(
        within_patient(earlier)["auroc"]
    )
    for group, name in (("scd", "patients"), ("chf", "heart failure"), ("healthy", "healthy")):
        facts[f"False alarms a day, {name} only"] = show(
            alarm_figures(table[table.group == group], excluded[excluded.group == group], 30)[
                "false_alarms_per_day"
            ],
            ".2f",
        )
    yield "trend", to_markdown([{"": name, "value": value} for name, value in facts.items()])
    variants = {"all spans at once": "--model.choose_span false", "no feature left out": "--model.least_t 0"}
    rows = [
        {
            "variant": name,
            "mean AUROC within a patient": show(
                runs.crossval(f"trend --data.selection.controls [] {flags}", BEATS, 1, "loso")[
                    "within_patient"
                ]["auroc"]
            ),
        }
        for name, flags in variants.items()
    ]
    yield "trend-ablations", to_markdown(rows)


SECTIONS: dict[str, Callable[[Runs], Blocks]] = {
    f.__name__: f
    for f in (
        *(outside, wide, sources, icu, mvtdb),
        *(results, sparse, csscht, hrv, fusion, fusion_audit, trend),
    )
}


def _marked(name: str) -> re.Pattern[str]:
    return re.compile(rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)


def write_block(name: str, text: str) -> None:
    marked = _marked(name)
    for page in [*ROOT.glob("docs/**/*.md"), *ROOT.glob("checkpoints/*/README.md")]:
        if marked.search(before := page.read_text()):
            write_file(page, marked.sub(lambda found: f"{found[1]}{text}\n{found[2]}", before))


def main(sections: dict[str, Callable[[Runs], Blocks]] = SECTIONS, about: str | None = __doc__) -> None:
    parser = argparse.ArgumentParser(description=about, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; by default all")
    parser.add_argument("--out", type=Path, default=Path("runs"))
    parser.add_argument("--method", action="append", default=[], help="a config, with any flags")
    parser.add_argument("--workers", type=int, help="processes that prepare recordings")
    args = parser.parse_intermixed_args()
    if unknown := set(args.sections) - set(sections):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    logging.basicConfig(format="%(asctime)s %(message)s", level=logging.INFO)
    for section in args.sections or sections:
        for name, text in sections[section](Runs(args.data, args.out, tuple(args.method), args.workers)):
            print(f"\n{name}\n{text}", flush=True)
            with FileLock(args.out / "docs.lock"):
                write_block(name, text)


if __name__ == "__main__":
    main()
