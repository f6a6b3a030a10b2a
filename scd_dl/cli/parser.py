"""The arguments of every command but Lightning's four."""

from argparse import ArgumentParser, BooleanOptionalAction
from pathlib import Path

from scd_dl import __version__

TRAINER_COMMANDS = {
    "fit": "train a model: fit --config sae [--data.cohort X] [--out DIR]",
    "validate": "score a checkpoint on its validation subjects",
    "test": "score a checkpoint on subjects whom it has never seen",
    "predict": "write a checkpoint's risk for every window of a cohort",
}
SELECTION_FLAGS = {
    "lead_s": "no window ends within so many seconds of the onset",
    "horizon_min": "windows that start within so many minutes of the onset are pre-onset",
    "minutes": "only the windows that start at these minutes are, such as [5,10]",
    "baseline_min": "a patient's own windows in this range of minutes are controls, such as [61,480]",
    "context_min": "also score patients' other windows up to so many minutes before the onset",
    "controls": "the groups that serve as controls, such as [healthy,chf]",
    "control_minutes": "minutes taken from each control recording; null for all",
    "stretch_seed": "seeds the choice of those minutes",
}
IMPORT_HELP = "first import a module with your own classes, such as one in this folder; may be repeated"
_COHORT = "a cohort CSV, a packaged cohort such as 'papers', 'simulated' or databases, alone or joined by +"
_BASE_URL = "a mirror of PhysioNet's files, or a folder with local copies of the databases"
_CONFIG = "a config file or the name of a packaged one; later ones add to the first"
_OVERRIDES = "Any setting of the config can follow as a flag, such as --data.cohort X."


def add_import(parser: ArgumentParser) -> ArgumentParser:
    parser.add_argument(
        "--import", dest="modules", action="append", default=[], metavar="MODULE", help=IMPORT_HELP
    )
    return parser


def _reading(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--fs", type=float, metavar="HZ", help="sampling rate, for a file that does not state one"
    )
    parser.add_argument("--lead", help="name or number (from 0) of the lead; by default the first ECG lead")
    parser.add_argument(
        "--annotator", help="use this WFDB beat annotation file, such as atr, and no waveform"
    )


def _model(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--model",
        help="a checkpoint, an export, or a shipped model: transfer-v2 (default), transfer, rhythm or fusion",
    )
    parser.add_argument("--device", default="cpu", help="where the network runs, such as cuda (default: cpu)")


def _evaluating(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="folder for the results")
    parser.add_argument(
        "--overwrite", action="store_true", help="discard what DIR holds, and compute it all again"
    )


def _codes(parser: ArgumentParser, outcomes: bool = True) -> None:
    if outcomes:
        text = "what a table's own outcomes mean"
        parser.add_argument("--outcomes", "--data.outcomes", metavar='"{alive: censored}"', help=text)
    text = "a table's codes for a missing label or covariate; [] if it has none"
    parser.add_argument("--missing", "--data.missing", metavar="[999,-1]", help=text)


def _replacing(parser: ArgumentParser) -> None:
    text = "replace files that were edited, or made from another recording"
    parser.add_argument("--overwrite", action="store_true", help=text)


def make_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="scd-dl",
        description="Train, audit and run models that predict sudden cardiac death from ECG.",
        epilog="Research software, not a medical device.",
    )
    parser.add_argument("--version", action="version", version=f"scd-dl {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, overrides: bool = False) -> ArgumentParser:
        epilog = _OVERRIDES if overrides else None
        sub = commands.add_parser(name, help=text, description=text, epilog=epilog, allow_abbrev=False)
        sub.set_defaults(takes_overrides=overrides)
        return add_import(sub)

    sub = command("demo", "train, test, export and score, in one go", overrides=True)
    sub.add_argument("--cohort", default="simulated", help=f"{_COHORT} (default: simulated)")
    sub.add_argument("--config", action="append", help=f"{_CONFIG} (default: sae)")
    sub.add_argument(
        "--out", type=Path, default=Path(), metavar="DIR", help="folder for checkpoints and logs"
    )

    sub = command("score", "print the risk of each window of recordings, as CSV")
    text = "files or folders; for a model of targets or follow-up, or with covariates, also cohort files"
    sub.add_argument("recordings", nargs="*", metavar="RECORDING", help=text)
    _model(sub)
    text = "those of the one person who is to be scored"
    sub.add_argument("--covariates", action="append", default=[], metavar="age=70,lvef=30", help=text)
    _reading(sub)
    _codes(sub, outcomes=False)
    _replacing(sub)
    sub.add_argument("--plot", type=Path, metavar="PNG", help="also draw the one recording given")
    text = "also write a page with ECG strips; for many recordings, an index"
    sub.add_argument("--report", type=Path, metavar="HTML", help=text)
    sub.add_argument("--workers", type=int, metavar="N", help="cores to use (default: all)")

    sub = command("annotate", "write the beats and episodes of recordings, as CSV and as WFDB annotations")
    sub.add_argument("recordings", nargs="+", metavar="RECORDING", help="files or folders")
    sub.add_argument("--out", type=Path, required=True, metavar="DIR", help="folder for the annotations")
    _replacing(sub)
    sub.add_argument(
        "--encoder", help="an encoder's checkpoint or export, or `encoder` (default: encoder-v2)"
    )
    sub.add_argument("--device", default="cpu", help="where the encoder runs, such as cuda (default: cpu)")
    sub.add_argument("--workers", type=int, metavar="N", help="cores to use (default: all)")
    _reading(sub)

    sub = command("monitor", "score a stream as it arrives, as JSON lines with alarms")
    sub.add_argument("recording", nargs="?", default="-", help="a file to replay, or - for standard input")
    _model(sub)
    _reading(sub)
    sub.add_argument("--threshold", type=float, help="alarm threshold; by default the model's")
    sub.add_argument(
        "--raise-after", type=int, default=2, metavar="N", help="high windows that raise an alarm (2)"
    )
    sub.add_argument("--clear-after", type=int, default=3, metavar="N", help="low windows that clear it (3)")
    sub.add_argument(
        "--speed", type=float, default=0, help="replay at this multiple of real time (default: no pauses)"
    )

    sub = command("inspect", "print what a recording or a cohort holds, and what would be excluded")
    sub.add_argument("path", help=f"a recording, {_COHORT}")
    sub.add_argument("--config", help="judge the windows as this config would")
    sub.add_argument("--targets", "--data.targets", metavar="[A,B]", help="the cohort's columns of labels")
    sub.add_argument("--covariates", "--data.covariates", metavar="[A,B]", help="its columns of covariates")
    _codes(sub)
    sub.add_argument("--base-url", help=_BASE_URL)
    _reading(sub)

    for name, text in TRAINER_COMMANDS.items():
        command(name, text)

    sub = command("evaluate", "test a finished model on a cohort, at the model's own threshold")
    _model(sub)
    sub.add_argument("--cohort", "--data.cohort", required=True, help=_COHORT)
    _evaluating(sub)
    text = "leave out the people whom it has met (default); --no-unseen scores them too, which leaks"
    sub.add_argument("--unseen", action=BooleanOptionalAction, default=True, help=text)
    _codes(sub)
    sub.add_argument("--recorder", action="store_true", help="also test it with the recorder changed")
    sub.add_argument("--base-url", "--data.base_url", help=_BASE_URL)
    sub.add_argument("--workers", type=int, metavar="N", help="processes (default: one a core)")
    windows = sub.add_argument_group("which windows", "By default, as in the model's training.")
    for name, text in SELECTION_FLAGS.items():
        flags = f"--{name.replace('_', '-')}", f"--data.selection.{name}"
        windows.add_argument(*flags, metavar="X", help=text)

    sub = command("crossval", "cross-validate a config and write a report", overrides=True)
    sub.add_argument("--config", action="append", required=True, help=_CONFIG)
    _evaluating(sub)
    protocols = "kfold (default), loso, source, split, 55/45; or, leaking: random, random-beats"
    sub.add_argument("--protocol", default="kfold", help=protocols)
    sub.add_argument("--folds", type=int, default=5, help="default: 5")
    sub.add_argument(
        "--with-test", action="store_true", help="deal the cohort's own test part into folds too"
    )
    sub.add_argument("--repeats", type=int, help="default: 10 for 55/45, else 1")
    sub.add_argument(
        "--job", type=int, metavar="N", help="fit only fold N, counted from 0 through all repeats"
    )
    sub.add_argument("--parallel", type=int, metavar="N", help="folds at a time (default: by GPUs and cores)")

    sub = command("audit", "ask what a config has really learned", overrides=True)
    sub.add_argument("--config", action="append", required=True, help=_CONFIG)
    _evaluating(sub)
    sub.add_argument("--folds", type=int, default=5, help="default: 5")
    sub.add_argument("--permutations", type=int, default=10, help="fits with shuffled labels (default: 10)")
    sub.add_argument("--questions", metavar="A,B", help="ask only these, such as sources,recorder")

    sub = command("reproduce", "run a paper's own protocol, and print published beside measured")
    sub.add_argument("paper", choices=["sae", "sparse", "csscht", "hrv"])
    sub.add_argument("--cohort", default="physionet", help=f"{_COHORT} (default: physionet)")
    _evaluating(sub)
    sub.add_argument("--sweeps", action="store_true", help="also run the autoencoder's long size sweeps")
    sub.add_argument("--repeats", type=int, default=10, help="of the dictionary paper's split (default: 10)")

    sub = command("export", "write a checkpoint as safetensors and JSON, or as ONNX")
    sub.add_argument("checkpoint", help="a checkpoint, an export, or the name of a shipped model")
    sub.add_argument("out", help="the folder to make; for ONNX, the file")
    sub.add_argument("--format", choices=["safetensors", "onnx"], default="safetensors")
    text = "export even a model that holds training samples, such as a kNN or an exact SVM"
    sub.add_argument("--with-samples", action="store_true", help=text)

    sub = command("download", "fetch PhysioNet data ahead of time")
    sub.add_argument("databases", nargs="*", metavar="DATABASE", help="such as sddb nsrdb, or sddb+nsrdb")
    sub.add_argument("--list", action="store_true", help="show the databases, their licences and citations")
    sub.add_argument("--config", default="sae", help="fetch the spans that this config needs (default: sae)")
    sub.add_argument("--full", action="store_true", help="fetch whole files, at every rate that they have")
    sub.add_argument("--base-url", help="a mirror of PhysioNet's files")
    return parser
