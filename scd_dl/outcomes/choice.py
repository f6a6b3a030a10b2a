"""From the arguments of a data module to an outcome."""

from scd_dl.cohorts.loading import usual_covariates, usual_targets
from scd_dl.errors import require
from scd_dl.outcomes import Onset, Outcome, Targets, TimeToEvent


def choose_outcome(
    cohort: str,
    classes: list[str],
    leads: bool,
    given: Outcome | None,
    targets: list[str] | None,
    follow_up: bool | None,
    covariates: list[str] | None,
    horizon_days: float | None,
) -> Outcome:
    """Return the outcome that the arguments of `CohortData` ask for. A `given` one must agree."""
    require(not (follow_up and targets), "a model learns follow-up or targets, and not both")
    named: Outcome
    if follow_up:
        named = TimeToEvent(usual_covariates(cohort) if covariates is None else covariates, horizon_days)
    elif columns := usual_targets(cohort, leads) if targets is None else targets:
        named = Targets(columns, covariates or ())
    else:
        named = Onset(classes, covariates or ())
    outcome = given or named
    if covariates and not outcome.covariates:
        outcome = type(outcome)(**outcome.settings() | {"covariates": covariates})
    fault = "horizon_days must be the model's own, and is for --data.follow_up true"
    require(horizon_days in (None, outcome.settings().get("horizon_days")), fault)
    same = covariates in (None, outcome.covariates) and (
        named.columns == outcome.columns or not (targets or follow_up)
    )
    require(same, f"the model predicts {outcome}, but the settings ask for {named}")
    return outcome
