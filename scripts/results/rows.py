"""Every experiment behind a published figure, in the order in which they are run."""

from scd_dl.cohorts.music import COVARIATES
from scd_dl.records.leads import STANDARD_LEADS
from scripts.results import baseline, encoder, protocols  # noqa: F401  A config can name only imported classes.
from scripts.results.protocols import (
    AS_CLASSES,
    BENCHMARK,
    BRUGADA,
    DIAGNOSES,
    ECG_ALONE,
    FOLLOW_UP,
    MIXED,
    OUTSIDE,
)
from scripts.results.rhythm import RHYTHM
from scripts.results.runner import Row
from scripts.results.shading import SHADING
from scripts.results.transfer import TRANSFER

_HALF = "--trainer.precision bf16-mixed"
# An image repeats each band in four rows, so a network that reads each once can express the same functions.
_SAE_PAPER = f"sae_paper {_HALF} --model.bands 32 --model.lr [1e-4,3e-2,5e-2,1e-4] --model.decoder_gain 500"
_ONE_LEAD = "resnet --data.inputs.leads [any] --data.inputs.window_s 60 --trainer.limit_train_batches 10"
_BANDS_ONCE, _TEN_BATCHES = "bfloat16, and each band read once", "ten batches an epoch"
_TEN = f"--data.covariates [{','.join(COVARIATES)}]"

# Each method's config, and how it is reduced.
_METHODS = {
    "rr": ("scripts/results/baseline.yaml", ""),
    "fusion": ("fusion", ""),
    "sparse": ("sparse", ""),
    "sparse_paper": ("sparse_paper", ""),
    "csscht": ("csscht", ""),
    "csscht_paper": ("csscht --model.head svm --data.views 0 --data.inputs.band_hz null", ""),
    "sae": ("sae", ""),
    "sae_paper": (_SAE_PAPER, _BANDS_ONCE),
    "endtoend": ("endtoend", ""),
    "resnet": (_ONE_LEAD, _TEN_BATCHES),
}
_COLUMNS = {
    "papers": ("papers", BENCHMARK),
    "outside": ("papers", OUTSIDE),
    "wide": ("wide", MIXED),
    "icu": ("icu", MIXED),
}

# Most strips last 30 s. There are then twice the windows, so half the epochs give as many steps.
_SAE_30_S = f"sae {_HALF} --data.inputs.window_s 30 --model.epochs"
_PRETRAINING = {
    "none": (f"{_SAE_30_S} [0,0,5,5]", "papers"),
    "own": (f"{_SAE_30_S} [25,12,5,5]", "papers"),
    "strips": (f"{_SAE_30_S} [25,12,5,5]", "papers+strips"),
}
_PAPERS, _TWELVE = ("sae", "sparse", "csscht"), f"--data.inputs.leads [{','.join(STANDARD_LEADS)}]"
_FRONT_ENDS = ("modwpt", "csscht", "omp")

ROWS = (
    *(
        Row(f"{method}-{column}", config, cohort, protocol, reduced)
        for column, (cohort, protocol) in _COLUMNS.items()
        for method, (config, reduced) in _METHODS.items()
    ),
    *(Row(f"{method}-papers", method, "papers", BENCHMARK) for method in ("hrv", "hrv_paper")),
    # The papers' own protocols.
    Row("sae_paper-leaking", _SAE_PAPER, "papers", protocols.LEAKING, _BANDS_ONCE),
    Row(
        "sae_symmetric-papers",
        f"{_SAE_PAPER} --data.inputs.limits symmetric",
        "papers",
        BENCHMARK,
        _BANDS_ONCE,
    ),
    *(
        Row(f"{paper}-reproduced", paper, "beats" if paper == "hrv" else "papers", protocol)
        for paper, protocol in protocols.PAPERS.items()
    ),
    # Attempts at a higher accuracy on the papers' benchmark.
    *(
        Row(f"pretraining_{name}-{column}", config, cohort, protocol, "bfloat16")
        for name, (config, cohort) in _PRETRAINING.items()
        for column, protocol in (("papers", BENCHMARK), ("outside", OUTSIDE))
    ),
    *(
        Row(
            f"resnet_{name}-papers",
            f"{_ONE_LEAD} --model.front_end {name}",
            "papers",
            BENCHMARK,
            _TEN_BATCHES,
        )
        for name in _FRONT_ENDS[1:]
    ),
    # Twelve leads, and time to event.
    Row("resnet-brugada", "resnet", "brugada", BRUGADA),
    Row("resnet-diagnoses", "resnet", "diagnoses", DIAGNOSES),
    *(
        Row(
            f"one_{name}-diagnoses",
            f"resnet --model.members 1 {flags}".strip(),
            "diagnoses",
            DIAGNOSES,
            "one member",
        )
        for name, flags in {
            "plain": "",
            **{name: f"--model.front_end {name}" for name in _FRONT_ENDS},
        }.items()
    ),
    *(Row(f"{method}-brugada", f"{method} {_TWELVE}", "brugada", BRUGADA) for method in _PAPERS),
    *(Row(f"{method}-diagnoses", f"{method} {_TWELVE}", "diagnoses", DIAGNOSES) for method in _PAPERS),
    *(
        Row(f"{method}-followed", f"{method} --data.inputs.leads [X,Y,Z]", "followed", protocol)
        for method, protocol in (
            dict.fromkeys((*_PAPERS, "resnet"), ECG_ALONE) | {"csscht": AS_CLASSES}
        ).items()
    ),
    Row("kinds-diagnoses", "resnet", "diagnoses", protocols.KINDS),
    Row("few_labels-diagnoses", f"sae {_TWELVE}", "diagnoses", protocols.FEW_LABELS),
    Row("lvef-music", "cox --data.covariates [lvef]", "music", FOLLOW_UP),
    Row("cox-music", f"cox {_TEN} --model.shrink false", "music", FOLLOW_UP),
    Row("shrunk-music", f"cox {_TEN}", "music", FOLLOW_UP),
    Row("lvef-followed", "cox --data.covariates [lvef]", "followed", FOLLOW_UP),
    Row("cox-followed", f"cox {_TEN}", "followed", FOLLOW_UP),
    Row("ecg-followed", "survival --data.covariates []", "followed", FOLLOW_UP),
    Row("both-followed", f"survival {_TEN}", "followed", FOLLOW_UP),
    # The shipped models.
    Row("trend-beats", "trend", "beats", protocols.TREND),
    Row("rhythm-beats", "rhythm", "beats+defibrillators", RHYTHM),
    Row("fusion-shipped", "fusion", "wide", protocols.UNSEEN),
    Row("fusion-audit", "fusion", "patients", protocols.AUDIT),
    Row("encoder-ds2", "encoder", "tapes", encoder.DS2),
    Row("encoder-strips", "encoder", "strips", encoder.STRIPS),
    Row("encoder-v2-ds2", "encoder-v2", "tapes", encoder.DS2),
    Row("encoder-v2-held-out", "encoder-v2", "tapes+strips", encoder.SET_ASIDE),
    Row("transfer-v2-shading", "transfer-v2", "tapes", SHADING),
    Row("transfer-v2-held-out", "transfer-v2", "wide+icu", TRANSFER),
)
