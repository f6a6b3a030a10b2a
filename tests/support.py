"""Settings that make every packaged config train in a second or two, and ways to run the command."""

import gc
import os
import re
import subprocess
import sys
from pathlib import Path

# Each full collection walks the million objects of torch and Lightning.
gc.set_threshold(50_000)

FEW = ["--data.selection.horizon_min=6", "--data.selection.control_minutes=6", "--data.workers=1"]
_SAE = [
    *FEW,
    "--model.lr=[0.01,0.01,0.05,0.01]",
    "--model.decoder_gain=5",
    "--model.hidden=[24,12]",
    "--model.epochs=[2,2,8,3]",
    "--data.batch_size=8",
]
_PAPER_ATOMS = ["--model.n_atoms=16", "--model.max_atoms=3", "--model.ksvd_epochs=3"]
QUICK = {
    "sae": [*_SAE, "--data.inputs.size=16"],
    "sae_paper": [*_SAE, "--data.inputs.size=16"],
    "sae_raw": [*_SAE, '--model.image={"size": 16, "level": 3, "align": true}', "--model.epochs=[1,1,1,1]"],
    "endtoend": [
        *FEW,
        "--model.epochs=3",
        "--model.beats=32",
        "--model.max_atoms=1",
        "--model.members=2",
        "--data.views=0",
        "--data.batch_size=8",
    ],
    "sparse": [*FEW, *_PAPER_ATOMS, "--model.finetune_epochs=2", "--data.views=0"],
    "sparse_paper": _PAPER_ATOMS,
    "sparse_multiclass": _PAPER_ATOMS,
    "csscht": [*FEW, "--model.max_beats=200", "--model.steps=4", "--model.hidden=3", "--data.views=0"],
    "hrv": [],
    "hrv_paper": [],
    "fusion": [*FEW, "--data.views=1", "--model.epochs=12", "--model.members=2", "--data.batch_size=32"],
    "rhythm": [*FEW, "--data.selection.baseline_min=null", "--data.selection.context_min=0"],
    "transfer": [*FEW, "--data.views=0", "--model.trees=10", "--model.folds=2"],
    "trend": ["--data.selection.baseline_min=[31,100]", "--data.selection.control_minutes=20"],
}
# One config of each method.
METHODS = ["sae", "sparse", "csscht", "endtoend", "hrv", "fusion", "trend", "rhythm", "transfer"]
ENCODER = [
    "--model.width=8",
    "--model.pretrain_epochs=1",
    "--model.epochs=2",
    "--data.strips=16",
    "--data.batch_size=4",
    "--data.strip_s=8",
    "--data.simulated=9",
]
# One epoch of every stage is enough to meet every operation.
_BRIEF = {
    "sae": ["--model.epochs=[1,1,1,1]"],
    "sparse": ["--model.ksvd_epochs=1"],
    "fusion": ["--model.epochs=1"],
}
# These take a cohort of resting ECGs, which is `resting` in conftest.py.
TARGETS = "--data.targets=[st_elevation,wide_qrs,inverted_t]"
RESNET = ["--model.width=8", "--model.members=1", "--data.batch_size=8", "--data.workers=1", TARGETS]
FRONT_ENDS = {
    "none": [],
    "modwpt": ["--model.front_end_args={level: 2, wavelet: db2}"],
    "image": ["--model.front_end_args={level: 2, wavelet: db2, size: 16}"],
    "signed_image": ["--model.front_end_args={level: 1, wavelet: db2, rows: 2}"],
    "csscht": [],
    "omp": ["--model.front_end_args={hop: 8, max_atoms: 2}"],
}
# These take `simulate_follow_up_cohort`.
FOLLOW_UP = {
    "cox": ["--config=cox"],
    "encoder": ["--config=survival"],
    "resnet": ["--config=survival", "--model.backbone=resnet", "--model.width=8", "--model.crop_s=5"],
}
FOLLOW_UP = {
    name: [*flags, "--data.covariates=[age,lvef,nyha]", "--data.workers=1", "--trainer.max_epochs=3"]
    for name, flags in FOLLOW_UP.items()
}
PERSON = {"age": 70, "lvef": 25, "nyha": "III"}
DEVICE_RUNS = [(name, *QUICK[name], *_BRIEF.get(name.split("_")[0], [])) for name in QUICK] + [
    ("encoder", *ENCODER),
    ("encoder-v2", *ENCODER, "--model.width=16", "--model.pretrain_epochs=0", "--model.epochs=1"),
    *((config.removeprefix("--config="), *flags) for config, *flags in FOLLOW_UP.values()),
    *(("csscht", *QUICK["csscht"], f"--model.head={head}") for head in ("knn", "lm")),
    ("fusion", *QUICK["fusion"], "--model.epochs=1", "--model.parts=[sparse,hadamard]", "--model.hidden=1"),
    *(
        (
            "resnet",
            f"--model.front_end={name}",
            *flags,
            *RESNET,
            "--trainer.max_epochs=2",
            "--model.freeze_epochs=1",
        )
        for name, flags in FRONT_ENDS.items()
    ),
]
QUIET = {"accelerator": "cpu"} | dict.fromkeys(
    ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
)
COMMAND = [sys.executable, "-m", "scd_dl"]
LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def blocks(page):
    """The language and the text of each block of code on a page of the manual."""
    return re.findall(
        r"```(\w[^\n]*)\n(.*?)```", (Path(__file__).parents[1] / "docs" / page).read_text(), re.DOTALL
    )


def example(page, language, number=0):
    return [code for kind, code in blocks(page) if kind == language][number]


def script_environment():
    """For a script of the tests that runs in a process of its own, and imports this module."""
    return os.environ | {"PYTHONPATH": os.pathsep.join(str(path) for path in Path(__file__).parents[:2])}


def run_process(*args, prelude=None, **options):
    """The command in a process of its own, after the Python statements in `prelude`."""
    command = COMMAND
    if prelude:
        command = [sys.executable, "-c", f"{prelude}\nfrom scd_dl.cli import main\nraise SystemExit(main())"]
    return subprocess.run([*command, *map(str, args)], capture_output=True, text=True, timeout=300, **options)
