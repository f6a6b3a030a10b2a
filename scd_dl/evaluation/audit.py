"""Eight questions about what a model has really learned."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from scd_dl.cohorts.entry import EVENT
from scd_dl.cohorts.selection import UNLABELLED
from scd_dl.data import CohortData
from scd_dl.data.prepare import cache_windows
from scd_dl.data.preprocessing import OK
from scd_dl.data.recorder import find_noise, recorder_changes
from scd_dl.errors import require
from scd_dl.evaluation import recorders
from scd_dl.evaluation.alarms import FAR_MIN, alarm_figures, describe_alarms
from scd_dl.evaluation.crossval import describe_run, prepared
from scd_dl.evaluation.findings import Finding, verdict
from scd_dl.evaluation.protocols import Protocol, source_folds
from scd_dl.evaluation.report import write_results
from scd_dl.evaluation.shortcuts import baseline_predictions, simple_features
from scd_dl.evaluation.workspace import Workspace
from scd_dl.files import write_json
from scd_dl.outcomes import onset_metrics as m
from scd_dl.outcomes.bootstrap import Estimate, bootstrap, estimate, rate, show
from scd_dl.outcomes.metrics import auroc
from scd_dl.outcomes.onset_metrics import aligned, by_source
from scd_dl.training.experiment import Experiment

BAND_HZ = (0.5, 30.0)
_CONTEXT_MIN = 480
_FEWEST_PATIENTS = 3
_SOURCE_LOSS = 0.05
_LOG_ODDS_STEPS = (-2, -1, -0.3, 0.3, 1, 2)
_CONTROLS = {"all controls": "all controls, patients included", "healthy only": "healthy people only"}
_GROUP_NAMES = {"chf": "heart-failure", "cad": "coronary"}


def _scores(name: str, table: pd.DataFrame) -> dict[str, Any]:
    scores = m.metrics(table[table.label >= 0])
    return {"model": name, "auroc": scores["auroc"], "accuracy": scores["accuracy"]}


def _by_group_and_source(table: pd.DataFrame) -> list[dict[str, Any]]:
    """The share flagged in each group, and then in each source of those groups that have several."""
    sources = table.groupby("group").source.transform(lambda names: ", ".join(sorted(set(names))))
    keys = ["source", "group", "label"]
    pooled, separate = table.assign(source=sources), table[table.source != sources]
    return m.flagged_by(pooled, keys) + m.flagged_by(separate, keys)


@dataclass
class _Audit:
    experiment: Experiment
    data: CohortData
    protocol: Protocol
    workspace: Workspace
    permutations: int

    @cached_property
    def predictions(self) -> pd.DataFrame:
        return self.workspace.crossval(self.experiment, self.data, self.protocol, "by subject")

    @cached_property
    def labelled(self) -> pd.DataFrame:
        return self.predictions[self.predictions.label >= 0]

    @cached_property
    def own(self) -> dict[str, Any]:
        return _scores("this model", self.labelled)

    def _gain(self, other: pd.DataFrame, metric: str, own: pd.DataFrame | None = None) -> Estimate:
        """`other` less this model, with the same subjects drawn for both."""
        other, own = other[other.label >= 0], self.labelled if own is None else own
        people = pd.concat([own, other])
        return estimate((bootstrap(other, m.measure, people) - bootstrap(own, m.measure, people))[metric])

    def leakage(self) -> Finding:
        at_random = replace(self.protocol, name="random")
        leaky = self.workspace.crossval(self.experiment, self.data, at_random, "leakage")
        gain, scores = self._gain(leaky, "accuracy"), _scores("windows split at random (leaking)", leaky)
        leaks = (gain["low"] or 0) > 0
        meaning = (
            "The model recognises people, so such a split flatters it." if leaks else "That is within chance."
        )
        sentence = (
            f"Splitting windows at random changes accuracy by {show(gain, '+.3f')}, from "
            f"{self.own['accuracy']['value']:.3f} to {scores['accuracy']['value']:.3f}. {meaning}"
        )
        return Finding(verdict(leaks), sentence, gain, [self.own, scores])

    def shortcuts(self) -> Finding:
        features = simple_features(self.data, self.labelled)
        baselines = baseline_predictions(self.labelled, features)
        rows = [_scores(name, table) for name, table in baselines.items()]
        if not rows:
            return Finding("unanswered", "The trivial features cannot be had from most of these windows.")
        best = max(rows, key=lambda row: row["auroc"]["value"])
        margin = self._gain(baselines[best["model"]], "auroc")
        matched = best["auroc"]["low"] > 0.5 and (margin["high"] or 0) >= 0
        sentence = (
            f"The best trivial baseline, {best['model']}, has AUROC {show(best['auroc'])} "
            f"against the model's {self.own['auroc']['value']:.3f}"
            + (", so the model is not shown to do better." if matched else ".")
        )
        lost = False
        if self.data.inputs.needs_waveform:
            table = self.labelled
            if self.data.inputs.band_hz != BAND_HZ:
                limited = self.experiment.vary(inputs={"band_hz": BAND_HZ}, selection={"context_min": 0})
                data = limited.make_data()
                data.cohort, data.entries = self.data.cohort, self.data.entries
                table = self.workspace.crossval(limited, data, self.protocol, "0.5-30 Hz")
            rows.append(_scores("this model, trained and tested on 0.5-30 Hz", table))
            lost = (self._gain(table, "auroc")["high"] or 0) < -0.01
            sentence += f" Limited to 0.5-30 Hz it has {show(rows[-1]['auroc'])}"
            sentence += ": it leans on what lies outside the ECG's band." if lost else "."
            narrowed = [r for r in self._recorder.details if "low-pass" in r["change"] and recorders.moved(r)]
            if narrowed:
                worst = max(narrowed, key=lambda row: row["decisions changed"]["low"])
                sentence += f" It leans on the recorder's bandwidth. {recorders.describe_effect(worst)}"
            lost = lost or bool(narrowed)
        else:
            sentence += " The model takes beat times alone, so limiting the band does not apply."
        return Finding(verdict(matched or lost), sentence, best["auroc"], [self.own, *rows])

    def disease(self) -> Finding:
        patients = set(self.labelled.group) - {EVENT, "healthy", "control"}
        if not patients:
            why = "The cohort has no named group of patients without an arrest, such as chf or cad."
            return Finding("unanswered", why)
        present = sorted(patients, key=lambda group: (group != "chf", group))
        tables = {"all controls": self.labelled}
        if (self.labelled.group == "healthy").any():
            windows = self.data.windows
            ill = windows.group.isin(present)
            windows = windows.assign(label=windows.label.mask(ill, UNLABELLED))[ill | (windows.label >= 0)]
            data = self.data.with_windows(windows)
            table = self.workspace.crossval(self.experiment, data, self.protocol, "healthy only")
            tables["healthy only"] = table.assign(label=table.label.clip(lower=0))
        rows, sentences = [], list[str]()
        shares = {n: {g: rate(t[t.group == g], m.flagged(t)) for g in present} for n, t in tables.items()}
        for name, table in tables.items():
            rows += [{"trained against": name, **row} for row in _by_group_and_source(table)]
            found = [f"{show(shares[name][g], '.0%')} of {_GROUP_NAMES.get(g, g)} windows" for g in present]
            sentences.insert(0, f"Trained against {_CONTROLS[name]}, it flags {' and '.join(found)}.")
        worst = max(shares["all controls"].values(), key=lambda share: share["value"] or 0)
        concern = (worst["value"] or 0) > 0.2
        sentence = " ".join(sentences) + " Much of what it sees is heart disease." * concern
        return Finding(verdict(concern), sentence, worst, rows)

    def timing(self) -> Finding:
        minutes, horizon = self.predictions.minutes_to_onset, self.data.selection.horizon_min
        near = minutes <= horizon
        table = self.predictions.assign(label=near.astype(int))[near | (minutes > FAR_MIN)]
        found = m.within_patient(table)
        if found is None or found["patients"] < _FEWEST_PATIENTS:
            return Finding(
                "unanswered",
                f"Fewer than {_FEWEST_PATIENTS} patients have windows both in the last {horizon} minutes "
                "and over an hour before onset.",
            )
        rises = found["auroc"]["low"] > 0.5
        meaning = "Risk rises" if rises else "There is no evidence that risk rises"
        sentence = (
            f"In {found['patients']} patients, risk tells the last {horizon} minutes from over an hour "
            f"earlier with mean AUROC {show(found['auroc'])}, "
            f"and changes by {show(found['risk_rise'], '+.3f')}. {meaning} as the arrest nears."
        )
        sources = table[table.subject.isin(found["each"])].groupby("subject").source.nunique()
        if mixed := int((sources > 1).sum()):
            sentence += f" For {mixed} of them the windows come from different sources, "
            sentence += "which can mimic or hide a change."
        rows = [{"patient": subject, "auroc": value} for subject, value in found["each"].items()]
        return Finding(verdict(not rises), sentence, found["auroc"], rows)

    def alarms(self) -> Finding:
        others = special.expit(special.logit(self.predictions.threshold.mean()) + np.array(_LOG_ODDS_STEPS))
        horizon, windows = self.data.selection.horizon_min, self.data.table.query("view == 0")
        rows = [alarm_figures(self.predictions, windows, horizon, t) for t in (None, *others.tolist())]
        own = rows[0]
        if not own["hours_watched"] or not own["patients"]:
            return Finding("unanswered", "Alarms need both windows near an onset and windows far from any.")
        noisy = (own["false_alarms_per_day"]["value"] or 0) > 1 or own["time_in_false_alarm"]["value"] > 0.05
        figure = own["false_alarms_per_day" if own["hours_for_rate"] else "time_in_false_alarm"]
        rows[0] = own | {"threshold": "its own"}
        return Finding(verdict(noisy or own["warned"]["value"] < 0.5), describe_alarms(own), figure, rows)

    def sources(self) -> Finding:
        windows = self.data.windows
        sources = [fold.source for fold in source_folds(self.data)]
        testable = windows.source.isin(sources) & (windows.label >= 0)
        if windows.label[testable].nunique() < 2:
            why = "Each class needs two sources with different people, so that one can be left out."
            return Finding("unanswered", why)
        table = self.workspace.crossval(self.experiment, self.data, Protocol("source"), "source left out")
        table = aligned(table[table.label >= 0])
        inside = aligned(self.labelled[self.labelled.source.isin(table.source)])
        left_out, gain = m.metrics(table)["auroc"], self._gain(table, "auroc", inside)
        falls = (gain["value"] or 0) < -_SOURCE_LOSS and (gain["high"] or 0) < 0
        fails = (left_out["low"] or 0) <= 0.5 or falls
        sentence = (
            f"With each of {table.source.nunique()} sources left out in turn, the pooled AUROC is "
            f"{show(left_out)}, a change of {show(gain, '+.3f')} from folds that mix the sources. "
            f"The result {'does not carry over to' if fails else 'holds on'} a new source."
        )
        excluded = self.data.table.query("view == 0 and label >= 0")
        rows = by_source(table, excluded[excluded.source.isin(table.source)])
        return Finding(verdict(fails), sentence, left_out, rows)

    def recorder(self) -> Finding:
        return self._recorder

    @cached_property
    def _recorder(self) -> Finding:
        data, entries = self.data, self.data.cohort.entries
        changes = recorder_changes(find_noise(data.base_url, data.cache_dir, (e.path for e in entries)))
        measure = partial(cache_windows, config=data.prepare_config)
        table = recorders.changed_windows(data.windows[data.windows.view == 0], entries, changes, measure)
        if (table.change == "").all():
            why = "The cohort holds beat times alone, so there is no waveform to change."
            return Finding("unanswered", why)
        table[["risk", "threshold"]], units = np.nan, self.protocol.units(data)
        title = "by subject, and other recorders"
        for fold in self.protocol.plan(units, self.experiment):
            part = table[table.subject.isin(fold.test) & (table.status == OK)]
            scored = self.workspace.probe(self.experiment, units, fold, part, title)
            table.loc[part.index, ["risk", "threshold"]] = scored[["risk", "threshold"]].to_numpy()
        return recorders.recorder_finding(table)

    def chance(self) -> Finding:
        if len(self.data.classes) > 2:
            return Finding("unanswered", "Labels can be permuted by subject only between two classes.")
        aurocs = []
        for number in range(self.permutations):
            units = self.protocol.units(self.data.with_windows(permute_labels(self.data.windows, number)))
            folds = self.protocol.plan(units, self.experiment)
            fold = folds[number % len(folds)]
            table = self.workspace.fold(self.experiment, units, fold, f"permutation {number}")
            aurocs.append(auroc(table.risk.to_numpy(float), table.label.to_numpy()))
        scores = np.array(aurocs)[np.isfinite(aurocs)]
        if len(scores) < 2:
            return Finding("unanswered", "Too few permuted folds held both classes.")
        reach = stats.t.ppf(0.975, len(scores) - 1) * stats.sem(scores)
        mean = float(scores.mean())
        figure: Estimate = {"value": mean, "low": max(0.0, mean - reach), "high": min(1.0, mean + reach)}
        broken, beats_chance = mean - reach > 0.5, self.own["auroc"]["low"] > max(0.5, mean)
        meaning = "The model is above chance." if beats_chance else "The model cannot be told from chance."
        sentence = (
            f"With labels permuted among subjects, AUROC is {show(figure)} over {len(scores)} fits; "
            f"with the true labels, {show(self.own['auroc'])}. "
            + ("Permuted labels should not be predictable: look for a leak." if broken else meaning)
        )
        return Finding(verdict(broken or not beats_chance), sentence, figure)


def permute_labels(windows: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Return the windows with their labels shuffled among subjects.

    A patient who has both labels has them swapped, or not, at random.
    """
    windows = windows[windows.label >= 0]
    rng, labels = np.random.default_rng([seed, 1]), windows.groupby("subject").label
    single = labels.first()[labels.nunique() == 1]
    swap = pd.Series(rng.integers(2, size=labels.ngroups), labels.first().index)
    swap[single.index] = single.to_numpy() ^ rng.permutation(single.to_numpy(copy=True))
    label = windows.label ^ windows.subject.map(swap)
    # Folds are dealt by group, so the groups must follow the new labels.
    group = label.groupby(windows.subject).transform("max").map({0: "control", 1: "scd"})
    return windows.assign(label=label, target=label, group=group)


QUESTIONS = {
    "leakage": "How much higher is the score with a random split?",
    "shortcuts": "How do trivial baselines do, and what is left within 0.5-30 Hz?",
    "disease": "Does it see a coming arrest, or heart disease?",
    "timing": "In the same patient, does risk rise before onset?",
    "alarms": "Who is warned, how early, and at what cost in false alarms?",
    "chance": "What do permuted labels score?",
    "sources": "Does it hold on a source left out?",
    "recorder": recorders.QUESTION,
}


def audit(
    experiment: Experiment,
    out: str | Path,
    folds: int = 5,
    permutations: int = 10,
    overwrite: bool = False,
    questions: Sequence[str] | None = None,
    store: str | Path | None = None,
) -> dict[str, Any]:
    """Answer `QUESTIONS` into `out`: audit.json, and the files of `crossval` with a longer report.

    A question that the cohort cannot answer is marked `unanswered`. It is a `concern` in these cases:

    - `leakage`: the interval of the accuracy that a random split of windows gains is above 0.
    - `shortcuts`: a trivial baseline beats chance and the model is not shown to beat it, limiting the band to
      0.5-30 Hz surely costs over 0.01 AUROC, or a low-pass fails the recorder test.
    - `disease`: over 20 % of a named group of patients is flagged.
    - `timing`: the interval of the mean AUROC within a patient reaches down to 0.5. It needs 3 patients.
    - `alarms`: under half of the patients are warned, or false alarms exceed one a day or 5 % of the time.
    - `chance`: the model is not above chance, or shuffled labels are.
    - `sources`: the interval of the AUROC reaches down to 0.5, or it surely falls by over 0.05 from that of
      mixed folds. It needs two sources for each class.
    - `recorder`: in a group of 3 subjects or more, a change surely moves the share flagged by over 10 points,
      or surely changes over 20 % of the decisions. Four windows of each subject and class are changed.

    Args:
        experiment: The method and its cohort.
        out: The folder for the results. Finished folds there are reused.
        folds: Folds of each cross-validation.
        permutations: Fits with shuffled labels.
        overwrite: Discard what `out` holds, and fit every fold again.
        questions: The names of the questions to ask; by default all.
        store: A folder of folds that several runs may share.

    Returns:
        The content of audit.json.
    """
    asked = set(questions or QUESTIONS)
    unknown = sorted(asked - set(QUESTIONS))
    require(not unknown, f"unknown questions {', '.join(unknown)}; choose from {', '.join(QUESTIONS)}")
    require(permutations >= 2, "give at least 2 permutations")
    recorders.check_one_lead(experiment.make_data(), "the audit")
    context_min = experiment.data["selection"].context_min or _CONTEXT_MIN
    experiment = experiment.vary(selection={"context_min": context_min})
    protocol = Protocol("kfold", folds)
    data = prepared(experiment, protocol)
    run = describe_run(experiment, data, protocol)
    asking = _Audit(experiment, data, protocol, Workspace(out, run, overwrite, store), permutations)
    if "recorder" in asked or ("shortcuts" in asked and data.inputs.needs_waveform):
        asking.recorder()  # It needs the folds' models, so it goes first and the others reuse its fits.
    found = {name: getattr(asking, name)() for name in QUESTIONS if name in asked}
    sections = [finding.section(QUESTIONS[name]) for name, finding in found.items()]
    write_results(Path(out), run, data, data.outcome, asking.predictions, sections)
    findings = [{"name": name, "question": QUESTIONS[name], **asdict(own)} for name, own in found.items()]
    result = run | {"findings": findings}
    write_json(Path(out) / "audit.json", result)
    return result
