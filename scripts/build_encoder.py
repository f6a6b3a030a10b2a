"""Rebuild the shipped `encoder-v2`, and the encoders that its figures are measured with.

    python scripts/build_encoder.py DATA [--runs runs/encoder-v2] [--ship]

DATA is a folder with `cohort-wide.csv`, its databases, `nstdb`, `challenge-2017`, `ptb-xl` and `ludb` (see
docs/results.md). One long fit, `base`, sees nobody who is ever tested on. Short continuations then add
people: `fold0` to `fold2` each add the noisy training strips, and cudb but for one third of it; `shipped`
adds everybody outside DS2 and the hard cases. Finished fits are kept if a build is stopped.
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
_DATA = {
    "targets": "[af,noisy,ectopic]",
    "val_fraction": 0,
    "test_fraction": 0,
    "strips": 16000,
    "simulated": 3600,
}
_LONG = ["--model.epochs=24", "--data.num_workers=1"]
_SHORT = ["--model.epochs=3", "--model.lr=0.003", "--data.seed=1"]


def build(data: Path, runs: Path, name: str) -> Path:
    """Train one of `NAMES` unless that has been done, and return its export."""
    if not (out := runs / name).exists():
        cohort = people.write(people.encoder_people(data, name), runs / f"{name}.csv")
        flags = _LONG if name == "base" else [*_SHORT, f"--model.init={build(data, runs, 'base')}"]
        # Half precision is twice as fast where the processor has it, and far slower where it does not.
        fast = torch.cuda.is_available() or torch.ops.mkldnn._is_mkldnn_bf16_supported()
        fitted = run_trainer(
            [
                *("fit", "--config=encoder-v2", f"--data.cohort={cohort}", f"--data.noise={data / 'nstdb'}"),
                *(f"--data.{setting}={value}" for setting, value in _DATA.items()),
                *flags,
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
    parser.add_argument("--runs", type=Path, default=Path("runs/encoder-v2"))
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--ship", action="store_true", help="replace the package's encoder-v2")
    args = parser.parse_args()
    for name in args.only:
        print(build(args.data, args.runs, name))
    if args.ship:
        shutil.copytree(
            build(args.data, args.runs, "shipped"), bundled("checkpoints/encoder-v2"), dirs_exist_ok=True
        )
