"""Run by torchrun: train every method on two CPU ranks, and save what each rank ends with."""

import sys
from pathlib import Path

import torch
from support import METHODS, QUICK

from scd_dl.cli.trainer import run_trainer

RUNS = {name: [f"--config={name}", *QUICK[name]] for name in METHODS}
RUNS |= {head: [*RUNS["csscht"], f"--model.head={head}", "--trainer.logger=false"] for head in ("knn", "lm")}
RUNS["lm-step"] = [*RUNS["lm"], "--model.steps=1"]

if __name__ == "__main__":
    cohort, out = sys.argv[1:]
    two = ["--trainer.accelerator=cpu", "--trainer.devices=2", "--trainer.strategy=ddp"]
    for name, flags in RUNS.items():
        fitted = run_trainer(["fit", *flags, f"--data.cohort={cohort}", f"--out={out}/{name}", *two])
        result = {"weights": fitted.model.state_dict(), "checkpoint": str(fitted.run.checkpoint)}
        tested = run_trainer(["test", "--ckpt_path", result["checkpoint"], f"--out={out}/{name}", *two])
        result["metrics"] = {key: float(value) for key, value in tested.trainer.callback_metrics.items()}
        torch.save(result, Path(out, f"{name}-{fitted.trainer.global_rank}.pt"))
    run_trainer(["predict", "--ckpt_path", result["checkpoint"], f"--out={out}/predict", *two])
