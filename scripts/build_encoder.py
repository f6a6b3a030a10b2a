"""Rebuild the shipped encoder, and the encoders that its figures are measured with.

    python scripts/build_encoder.py DATA [--runs runs/encoder] [--ship]

DATA is a folder with `cohort-wide.csv`, its databases and `nstdb` (see docs/results.md). One long fit,
`base`, sees nobody who is ever tested on. Short continuations then add people: `fold0` to `fold2` each add
cudb but for one third of it, and `shipped` adds everybody outside DS2. An interrupted build resumes.
"""

import argparse
import shutil
from pathlib import Path

import people
import torch

from scd_dl.cli.trainer import run_trainer
from scd_dl.files import bundled
from scd_dl.inference import export

NAMES = ("base", "fold2", "shipped", "fold0", "fold1")
_LONG = ["--model.pretrain_epochs=1", "--model.epochs=17", "--data.simulated=2700"]
_SHORT = [
    "--model.pretrain_epochs=0",
    "--model.epochs=2",
    "--model.lr=0.003",
    "--data.simulated=1500",
    "--data.seed=1",
]


def build(data: Path, runs: Path, name: str) -> Path:
    """Train one of `NAMES` unless that has been done, and return its export."""
    if not (out := runs / name).exists():
        cohort = people.write(people.encoder_people(data, name), runs / f"{name}.csv")
        flags = _LONG if name == "base" else [*_SHORT, f"--model.init={build(data, runs, 'base')}"]
        # Half precision is twice as fast where the processor has it, and far slower where it does not.
        fast = torch.cuda.is_available() or torch.ops.mkldnn._is_mkldnn_bf16_supported()
        fitted = run_trainer(
            [
                *("fit", "--config=encoder", f"--data.cohort={cohort}", f"--data.noise={data / 'nstdb'}"),
                *("--data.val_fraction=0", "--data.test_fraction=0", "--data.strips=16000", *flags),
                *(
                    f"--trainer.precision={'bf16-mixed' if fast else '32-true'}",
                    f"--out={runs / 'fits' / name}",
                ),
            ]
        )
        export(fitted.run.checkpoint, out)
    return out


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("--runs", type=Path, default=Path("runs/encoder"))
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--ship", action="store_true", help="replace the package's encoder")
    args = parser.parse_args()
    for name in args.only:
        print(build(args.data, args.runs, name))
    if args.ship:
        shutil.copytree(
            build(args.data, args.runs, "shipped"), bundled("checkpoints/encoder"), dirs_exist_ok=True
        )
