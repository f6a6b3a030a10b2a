"""Time to event: a person's risk of sudden death by a horizon, where other causes of death compete."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from scd_dl.cohorts.entry import CENSORED, DAYS, EVENT, OUTCOME, Entry
from scd_dl.cohorts.follow_up import FollowUpSchema
from scd_dl.cohorts.schema import Schema
from scd_dl.errors import ScdError, counted, listed, require
from scd_dl.nn.devices import upload
from scd_dl.outcomes import incidence_figures as drawing
from scd_dl.outcomes.base import Figures, Labelled, Outcome, Section, table_of
from scd_dl.outcomes.bootstrap import Measure, show
from scd_dl.outcomes.covariates import Covariates, check_covariates, weigh
from scd_dl.outcomes.cox import Cox
from scd_dl.outcomes.incidence import MEASURES, Incidence
from scd_dl.outcomes.partial_likelihood import cox_loss
from scd_dl.outcomes.survival_metrics import TITLES, calibration, decision_curve, survival_metrics, verdict

HORIZON_DAYS = 1460
# A fit has a weight for each term and cause. Past the first limit, each term needs a sudden death.
_MANY_TERMS, _MOST_WEIGHTS = 100, 2000


class TimeToEvent(Outcome):
    """Proportional hazards for each cause of death, from covariates and the mean outputs of a person's rows.

    A network gives a score for sudden death and one for other deaths, and learns by their partial
    likelihoods. The validation subjects then decide how much each score counts.

    Args:
        covariates: Their names.
        horizon_days: The risk is that of dying suddenly within so many days; by default 1460.
        shrink: Predict with the covariates' weights shrunk by empirical Bayes. Hazard ratios never are.
    """

    per_person = uses_validation = True
    logged, unit, graph_output = MEASURES, "subjects", "risk"
    graph_axes = "batch", "windows"

    def __init__(
        self, covariates: Sequence[str] = (), horizon_days: float | None = None, shrink: bool = True
    ) -> None:
        super().__init__()
        self.covariates, self.asked_days = list(covariates), horizon_days
        self.columns, self.outputs, self.predicted = [DAYS, OUTCOME], [EVENT, "other death"], ["risk"]
        self.cox = Cox(covariates, HORIZON_DAYS if horizon_days is None else horizon_days, shrink)

    @property
    def horizon_days(self) -> float:
        return self.cox.horizon_days

    def settings(self) -> dict[str, Any]:
        return {"horizon_days": self.horizon_days, "shrink": self.cox.shrink}

    def agrees_with(self, other: Any) -> bool:
        return super().agrees_with(other) and other.asked_days in (None, self.horizon_days)

    def __str__(self) -> str:
        return f"follow-up to day {self.horizon_days:g}" + f" with {self.covariates}" * bool(self.covariates)

    def schema(self, meanings: Mapping[Any, str], **options: Any) -> Schema:
        return FollowUpSchema(covariates=tuple(self.covariates), meanings=meanings, **options)

    @property
    def truths(self) -> list[str]:
        return self.columns

    def labels(self, entries: Sequence[Entry]) -> pd.DataFrame:
        table = super().labels(entries)
        return table.assign(group=table[OUTCOME], label=(table[OUTCOME] == EVENT).astype(int))

    def check_windows(self, windows: pd.DataFrame) -> None:
        longest = windows[DAYS].max()
        fault = f"horizon_days {self.horizon_days:g} lies past all follow-up, which ends on day {longest:g}"
        require(not self.horizon_days > longest, fault)

    def check_training(self, training: pd.DataFrame, everybody: pd.DataFrame) -> None:
        people = everybody.drop_duplicates("subject")
        terms = check_covariates(people, self.covariates)
        deaths = people[OUTCOME][people[OUTCOME] != CENSORED]
        sudden, causes = int((deaths == EVENT).sum()), deaths.nunique()
        fault = f"{sudden} sudden deaths cannot settle {terms} terms of covariates"
        require(terms <= max(_MANY_TERMS, sudden), f"{fault}; the limit is {_MANY_TERMS}, or one a death")
        fault = f"{terms} terms times {causes} causes are past the limit of {_MOST_WEIGHTS} weights"
        require(terms * causes <= _MOST_WEIGHTS, fault)
        found = listed(sorted(set(training[OUTCOME]))) or "none"
        fault = f"no usable training subject has the outcome `{EVENT}`; their outcomes are {found}"
        require(training.label.any(), fault)

    def encode(self, windows: pd.DataFrame) -> np.ndarray:
        """Return (W, 2): the days of follow-up, and 0 if censored, 1 for sudden death or 2 for another."""
        cause = windows[OUTCOME].astype(object).map({CENSORED: 0, EVENT: 1}).fillna(2)
        return np.column_stack([windows[DAYS], cause]).astype(np.float32)

    def require_windows(self, what: str) -> None:
        raise ScdError(f"{what} needs a prediction for each window, and a model of follow-up pools them")

    def indicators(self, batch: Labelled) -> Tensor:
        return torch.stack([batch.target[:, 1] == cause for cause in (1, 2)], 1).float()

    def fit(self, batch: Labelled) -> None:
        self.cox.fit(table_of(batch).drop_duplicates("subject").sort_values("subject"))

    def output_loss(self, outputs: Tensor, batch: Labelled) -> Tensor:
        table, cox = table_of(batch), self.cox
        people, owner = table.drop_duplicates("subject"), pd.factorize(table.subject)[0]
        owns = upload(np.eye(len(people), dtype=np.float32)[owner], outputs.device)[batch.window]
        scores = weigh((owns / owns.sum(0).clamp(min=1)).T, outputs.float())
        known = weigh(cox.covariates(self.codes(people)), cox.reference.weights)[:, 0]
        days, outcome = people[DAYS].to_numpy(), people[OUTCOME].to_numpy()
        other = (outcome != EVENT) & (outcome != CENSORED)
        return cox_loss(known + scores[:, 0], days, outcome == EVENT) + cox_loss(scores[:, 1], days, other)

    def calibrate(self, outputs_of: Callable[[str], Any]) -> None:
        people, scores = outputs_of("train")
        self.cox.fit_scores(people, scores, outputs_of("val"))

    @property
    def coding(self) -> Covariates:
        return self.cox.covariates

    def activate(self, outputs: Tensor) -> Tensor:
        """Return what each row adds to the log hazard of each cause."""
        return self.cox.evidence(outputs.float())

    def forward(self, values: Tensor, codes: Tensor | None = None) -> Tensor:
        return self.cox(values[:, :0] if codes is None else codes, values)

    @property
    def of_windows(self) -> list[str]:
        return [f"ecg_{k}" for k in range(self.cox.projection.shape[1] * self.cox.reads_ecg)]

    def predict(
        self, values: Tensor, votes: Tensor, codes: Tensor | None, threshold: float
    ) -> dict[str, np.ndarray]:
        return dict(zip(self.of_windows, values.cpu().numpy().T, strict=False))

    def score_columns(self, measurements: Sequence[str]) -> list[str]:
        return ["subject", "record", "risk", "status", "windows", "imputed"]

    def graph_input(self, rows: Tensor) -> Tensor:
        return torch.stack([rows, rows.roll(1, 0)], 1)

    def graph_values(self, network: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        return self.activate(network(x.flatten(0, 1))).unflatten(0, x.shape[:2]).mean(1)

    @torch.no_grad()
    def aggregate(self, windows: pd.DataFrame, predicted: pd.DataFrame) -> pd.DataFrame:
        """Return a row for each person. One who has no usable window keeps the status of their first."""
        usable = windows.loc[windows.index.intersection(predicted.index)]
        people, grouped = usable.drop_duplicates("subject"), predicted.groupby(usable.subject)
        codes, means = self.codes(people), grouped.mean(skipna=False).reindex(people.subject)
        evidence = torch.tensor(means.to_numpy(np.float32), device=codes.device)
        people, faults = people.assign(risk=self.cox.risks(codes, evidence)), self.coding.faults(people)
        if self.cox.reads_ecg:
            people["windows"] = pd.array(grouped.size()[people.subject], "Int64")
        else:
            faults[codes.isnan().all(1).cpu().numpy() & (faults == "")] = "no covariate is known"
        if self.cox.reads_ecg and self.covariates:
            people["risk_covariates"] = np.where(faults == "", self.cox.risks(codes), np.nan)
        return pd.concat([self.refuse(people, faults), windows]).drop_duplicates("subject").sort_index()

    @property
    def caveat(self) -> str:
        text = "This model gives the ECG no weight, since it did not help in people who were held out."
        return text * (self.cox.reads_ecg and not self.cox.projection[:, 0].any())

    @property
    def fault(self) -> str:
        text = "the ECG got no weight and there are no covariates, so everybody would get the same risk"
        return text * (bool(self.caveat) and not self.cox.joint.weights.any())

    @property
    def reported(self) -> list[str]:
        return ["subject", "source", "block", DAYS, OUTCOME, "risk", "risk_covariates", "windows"]

    def measure(self, predictions: pd.DataFrame) -> Measure:
        return Incidence(predictions).measure(predictions.risk.to_numpy(), self.horizon_days)

    def results(self, predictions: pd.DataFrame, excluded: pd.DataFrame, protocol: str) -> dict[str, Any]:
        people, days = predictions[predictions.repeat == predictions.repeat.min()], self.horizon_days
        ratios = self.cox.hazard_ratios()
        results = {"horizon_days": days, **survival_metrics(predictions, days)}
        results |= {"calibration": calibration(people, days), "decision_curve": decision_curve(people, days)}
        results["hazard_ratios"] = ratios.astype(object).where(ratios.notna(), None).to_dict("records")
        if predictions.source.nunique() > 1:
            sources = predictions.groupby("source")
            results["by_source"] = {name: survival_metrics(part, days) for name, part in sources}
        return results

    def sections(self, results: dict[str, Any]) -> list[Section]:
        def rows(found: dict[str, Any]) -> list[dict[str, Any]]:
            columns = {"model": "model", "covariates": "covariates alone", "added": "difference"}
            return [
                {"": title}
                | {name: show(found[key][measure]) for key, name in columns.items() if key in found}
                for measure, title in TITLES.items()
            ]

        outcomes, day = results["outcomes"], f"day {self.horizon_days:g}"
        text = [
            f"{sum(outcomes.values())} people were tested: {counted(outcomes)}. By {day}, "
            f"{show(results['incidence'], '.2%')} had died suddenly, by the Aalen-Johansen estimate."
        ]
        note = (
            f"The risk is the probability of sudden death by {day}, allowing for other causes. A C or an "
            "AUROC of 0.5 is chance. Harrell's C covers all follow-up, and counts other deaths as censored. "
            "The other measures stop at the horizon, weigh people by their chance of being censored, and "
            "count another death as no sudden death. The scaled Brier score is 0 if everybody is given the "
            "same, true risk, and 1 at best. The table is the mean of any repeats; figures show the first."
        )
        sections = [Section("Results", text, rows(results), [note], verdict=verdict(results), printed=True)]
        if set(outcomes) <= {EVENT, CENSORED}:
            warning = (
                "Nobody here died of another cause. If such people were left out, that flatters any model."
            )
            sections.append(Section(text=[warning], style="banner"))
        for source, found in results.get("by_source", {}).items():
            sections.append(
                Section(f"Source: {source or 'none given'}", [counted(found["outcomes"])], rows(found))
            )
        return sections

    def figures(self, predictions: pd.DataFrame, results: dict[str, Any] | None = None) -> Figures:
        people = predictions.drop_duplicates("subject")
        caption = (
            "The incidence of sudden death in each third of predicted risk, and how many were still followed."
        )
        figures = {"incidence": (caption, drawing.incidence_figure(people, self.horizon_days))}
        if results:
            caption = "Calibration: the Aalen-Johansen estimate in groups of predicted risk."
            figures["calibration"] = caption, drawing.calibration_figure(results["calibration"])
            caption = (
                "Decision curve: sudden deaths among those treated, less the others weighed by the odds of "
                "the threshold. The highest line is the best policy."
            )
            figures["decision"] = caption, drawing.decision_figure(results["decision_curve"])
        return figures

    def details(self, predictions: pd.DataFrame | None = None) -> list[Section]:
        if not len(ratios := self.cox.hazard_ratios()):
            return []
        rows = [
            {"cause": row["cause"], "covariate": row["term"]}
            | {"hazard ratio (95 % interval)": "{hazard_ratio:.4g} ({low:.4g} to {high:.4g})".format(**row)}
            | {"p": "below 0.001" if row["p"] < 0.001 else f"{row['p']:.3f}"}
            for _, row in ratios.iterrows()
        ]
        note = (
            "From a Cox regression for each cause on the covariates alone, fitted to the model's training "
            "people, or in a cross-validation to those of all the folds."
        )
        caption = "Per standard deviation; the table is per unit."
        figures = {"hazard_ratios": (caption, drawing.ratios_figure(ratios))}
        return [Section("Hazard ratios", (), rows, [note], figures, files={"hazard_ratios.csv": ratios})]
