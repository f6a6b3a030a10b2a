"""The protocols that are one or two commands of scd-dl, and the figures that are kept of each."""

import json
from typing import Any

import pandas as pd
from scipy import stats

from scd_dl.evaluation.alarms import alarm_figures
from scd_dl.evaluation.survival import survival_metrics
from scd_dl.files import write_file
from scd_dl.models.hrv import HRV_FEATURES
from scd_dl.outcomes import Targets
from scd_dl.outcomes.bootstrap import rate, show
from scd_dl.outcomes.onset_metrics import flagged, within_patient
from scd_dl.records.tables import to_csv
from scripts.results.people import listed, set_aside
from scripts.results.runner import Figures, Model, Protocol, Run, build, scd_dl


def _windows(control_minutes: int, lead_s: int) -> str:
    """The flags that give every config the same windows, whatever its paper took."""
    chosen = {"minutes": "null", "baseline_min": "null", "controls": "null", "horizon_min": 30}
    chosen |= {"control_minutes": control_minutes, "lead_s": lead_s}
    return " ".join(f"--data.selection.{name} {value}" for name, value in chosen.items())


def _of_groups(found: dict[str, Any]) -> Figures:
    people = found["cohort"]["subjects"]
    figures = {
        name: show(found["window"][name], ".1%") for name in ("accuracy", "sensitivity", "specificity")
    }
    figures |= {"auroc": show(found["subject"]["auroc"], ".2f"), "unusable": f"{found['unusable']:.1%}"}
    return figures | {"events": str(people["scd"]), "controls": str(sum(people.values()) - people["scd"])}


def _outside(run: Run) -> Figures:
    row = run.row
    model = build(Model(row.name, f"{row.config} {_windows(30, 0)} --data.workers 1", row.cohort), run.out)
    return _unseen(run, str(model))


def _unseen(run: Run, model: str = "") -> Figures:
    flags = "--unseen --lead-s 60 --control-minutes 5 --workers 1"
    return _of_groups(run.command(f"evaluate --model '{model or run.row.config}' --cohort wide {flags}"))


BENCHMARK = Protocol(
    "three repeats of five folds by subject; the last 30 minutes against 30 minutes of each control",
    lambda run: _of_groups(run.crossval(f"{_windows(30, 0)} --repeats 3")),
)
LEAKING = Protocol(
    "LEAKING: three repeats of five folds with windows dealt at random; the windows of the benchmark",
    lambda run: _of_groups(run.crossval(f"{_windows(30, 0)} --repeats 3 --protocol random")),
)
MIXED = Protocol(
    "five folds by subject or block; windows end 60 s before the onset, and a control gives 5 minutes",
    lambda run: _of_groups(run.crossval(_windows(5, 60))),
)
UNSEEN = Protocol(
    "the people of `wide` whom the model has not seen; windows end 60 s before the onset, and a control "
    "gives 5 minutes",
    _unseen,
)
OUTSIDE = Protocol(f"one fit on the whole cohort, tested on {UNSEEN.text}", _outside)


def _audit(run: Run) -> Figures:
    line = f"audit --config {run.row.config} {run.flags}"
    findings = {finding["name"]: finding for finding in run.command(line, "audit.json")["findings"]}
    disease = {(r["group"], r["trained against"]): r["flagged"] for r in findings["disease"]["details"]}
    figures = {name: show(findings[name]["figure"], ".2f") for name in ("timing", "chance", "sources")}
    return figures | {
        "auroc": show(findings["shortcuts"]["details"][0]["auroc"], ".2f"),
        "leakage": show(findings["leakage"]["figure"], "+.1%"),
        "recorder": show(findings["recorder"]["figure"], ".0%"),
        "heart_failure": show(disease["chf", "all controls"], ".0%"),
    }


AUDIT = Protocol("`scd-dl audit`, in five folds by subject; figures are per window", _audit)


def _reproduced(run: Run) -> list[pd.DataFrame]:
    found = run.command(f"reproduce {run.row.config} --cohort {run.row.cohort}", "reproduction.json")
    return [pd.DataFrame(rows) for rows in found["tables"].values()]


def _range(percentages: pd.Series) -> str:
    return f"{percentages.min():.1f}% to {percentages.max():.1f}%"


def _sparse_paper(run: Run) -> Figures:
    minutes, classes, _ = _reproduced(run)
    gain = classes["one against the rest"] - classes['always "no"']
    return {"accuracy": _range(minutes.measured), "best_gain": f"{gain.max():.1f}"}


def _csscht_paper(run: Run) -> Figures:
    [table] = _reproduced(run)
    return {
        f"{name}{suffix}": _range(part[column])
        for name, part in table.groupby("transform")
        for suffix, column in (("", "by subject"), ("_leaking", "beats at random (leaking)"))
    }


def _hrv_paper(run: Run) -> Figures:
    machines = _reproduced(run)[3]
    figures = {"accuracy": _range(machines["one patient out"])}
    figures["leaking"] = _range(machines["one sample out (leaking)"])
    for estimator in ("binned", "knn", "gaussian"):
        data = run.experiment("hrv_paper", f"--data.inputs.estimator={estimator}").make_data()
        bits = [row[HRV_FEATURES.index("te_4_1")] for b in data.loader(data.windows) for row in b.x.tolist()]
        pairs = data.windows.assign(bits=bits).pivot(index="subject", columns="label", values="bits").dropna()
        test = stats.ttest_rel(pairs[1], pairs[0])
        rise = dict(zip(("low", "high"), test.confidence_interval(), strict=True))
        figures[f"rise_{estimator}"] = show(rise | {"value": (pairs[1] - pairs[0]).mean()}, "+.3f")
    return figures | {"patients": str(len(pairs))}


_OWN = "the paper's own protocol, as `scd-dl reproduce` runs it"
PAPERS = {
    "sparse": Protocol(_OWN, _sparse_paper),
    "csscht": Protocol(_OWN, _csscht_paper),
    "hrv": Protocol(f"{_OWN}, and a paired t-test of segments 4 and 5 with each estimator", _hrv_paper),
}


_FIVE_CLASSES = "--data.targets [NORM,MI,STTC,CD,HYP] --protocol split"


def _brugada(run: Run) -> Figures:
    found, table = run.crossval("--data.targets [brugada]"), run.table()
    aside = table[table.subject.isin(set_aside(run.row.cohort))].fillna({"block": ""})
    unseen = Targets(["brugada"]).results(aside, aside[:0], "kfold")
    return {"auroc": show(found["mean"]["auroc"], ".2f"), "set_aside": show(unseen["mean"]["auroc"], ".2f")}


def _kinds(run: Run) -> Figures:
    found = run.crossval("--data.targets [NORM,age,bundle] --protocol split")["targets"]
    figures = {name: show(found[name]["auroc"], ".2f") for name in ("NORM", "bundle")}
    return figures | {"age": show(found["age"]["mean_absolute_error"], ".1f")}


def _few_labels(run: Run) -> Figures:
    people, scores = listed(run.row.cohort), dict[str, list[float]](none=[], own=[], archive=[])
    for seed in range(5):
        flags, folder = (
            f"--config {run.row.config} {run.flags} --seed_everything {seed}",
            run.folder / str(seed),
        )
        pretrained = folder / "checkpoints/sae/version_0/last.ckpt"
        if not pretrained.exists() or pretrained.with_name("unfinished").exists():
            scd_dl(
                f"fit {flags} --data.cohort unlabelled:{run.row.cohort} --trainer.logger false --out", folder
            )
        tenth = people[people.split == "train"].sample(frac=0.1, random_state=seed)
        write_file(
            cohort := folder / "tenth.csv", to_csv(pd.concat([tenth, people[people.split != "train"]]))
        )
        variants = {
            "none": "--model.epochs [0,0,10,10]",
            "own": "",
            "archive": f"--model.init '{pretrained}'",
        }
        for name, variant in variants.items():
            scd_dl(
                f"crossval {flags} {_FIVE_CLASSES} {variant} --data.cohort", cohort, "--out", folder / name
            )
            scores[name].append(
                json.loads((folder / name / "metrics.json").read_text())["mean"]["auroc"]["value"]
            )
    found = pd.DataFrame(scores)
    found = found.assign(gain=found.archive - found.none, gain_over_own=found.archive - found.own)
    ends = {name: stats.ttest_1samp(own, 0).confidence_interval() for name, own in found.items()}
    return {
        str(name): show(
            {"value": found[name].mean(), "low": low, "high": high}, "+.3f" if "gain" in name else ".3f"
        )
        for name, (low, high) in ends.items()
    }


def _diagnoses(run: Run) -> Figures:
    found = run.crossval(_FIVE_CLASSES)
    return {"auroc": show(found["mean"]["auroc"], ".2f")}


BRUGADA = Protocol("five folds by subject, scored for everybody and for those set aside", _brugada)
DIAGNOSES = Protocol("the cohort's own split; the mean over five targets", _diagnoses)
KINDS = Protocol("the cohort's own split; a binary target, a value and classes in one fit", _kinds)
FEW_LABELS = Protocol(
    "the cohort's own split, with the labels of a random tenth of its training records; the mean over five "
    "targets and five seeds, with the t interval of the seeds",
    _few_labels,
)


def _follow_up(run: Run) -> Figures:
    found = run.crossval("--repeats 5")
    parts = {"": found}
    if run.row.cohort == "followed":
        table = run.table()
        aside = table[table.subject.isin(set_aside(run.row.cohort))]
        parts["_set_aside"] = survival_metrics(aside, found["horizon_days"])
    return {
        name + suffix: show(part[key]["harrell_c"], style)
        for suffix, part in parts.items()
        for name, key, style in (("c", "model", ".2f"), ("added", "added", "+.2f"))
        if key in part
    }


FOLLOW_UP = Protocol("five repeats of five folds by subject; Harrell's C for sudden death", _follow_up)


def _ecg_alone(run: Run) -> Figures:
    return {"c": show(run.crossval("--data.follow_up true")["model"]["harrell_c"], ".2f")}


def _as_classes(run: Run) -> Figures:
    run.crossval("--data.targets [outcome]")
    table = run.table().merge(listed(run.row.cohort)[["subject", "follow_up_days", "outcome"]])
    return {
        "c": show(survival_metrics(table.assign(risk=table.p_outcome_scd), 1460)["model"]["harrell_c"], ".2f")
    }


ECG_ALONE = Protocol("five folds by subject, without covariates; Harrell's C for sudden death", _ecg_alone)
AS_CLASSES = Protocol(f"{ECG_ALONE.text}, from a model of who died and not of when", _as_classes)


def alarm_texts(table: pd.DataFrame, excluded: pd.DataFrame) -> Figures:
    found = alarm_figures(table, excluded, 30)
    return {
        "warned": show(found["warned"], ".0%"),
        "false_alarms": show(found["false_alarms_per_day"], ".1f"),
        "time_in_alarm": show(found["time_in_false_alarm"], ".1%"),
    }


def _trend(run: Run) -> Figures:
    found = run.crossval("--protocol loso")
    table = pd.concat([run.table(), run.table("context")], ignore_index=True)
    # The same comparison, with each onset moved three hours earlier.
    minutes = table.minutes_to_onset - 180
    placebo = table.assign(label=(minutes <= 30).astype(int))[
        minutes.between(0, 30, "right") | (minutes > 60)
    ]
    return {
        "auroc": show(found["within_patient"]["auroc"], ".2f"),
        "placebo": show(within_patient(placebo)["auroc"], ".2f"),
        **alarm_texts(table, run.table("excluded")),
    }


TREND = Protocol("one subject left out at a time; the mean AUROC within a patient", _trend)


def share_flagged(table: pd.DataFrame) -> str:
    return show(rate(table, flagged(table)), ".0%")
