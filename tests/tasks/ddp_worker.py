"""Run by torchrun: train every method on two CPU ranks, and save what each rank ends with."""

import sys
from functools import partial
from pathlib import Path

import torch
from support import ENCODER, FOLLOW_UP, METHODS, QUICK, RESNET

from scd_dl.cli.trainer import run_trainer
from scd_dl.simulation.follow_up import simulate_follow_up_cohort
from scd_dl.simulation.resting import simulate_resting_cohort

RUNS = {
    "encoder": [
        "--config=encoder-v2",
        *ENCODER,
        "--model.width=16",
        "--data.batch_size=2",
        "--data.strips=64",
    ]
}
RUNS |= {name: [f"--config={name}", *QUICK[name]] for name in METHODS}
RUNS |= {head: [*RUNS["csscht"], f"--model.head={head}"] for head in ("knn", "lm")}
RUNS["resnet"] = ["--config=resnet", *RESNET, "--trainer.max_epochs=3", "--model.freeze_epochs=1"]
RUNS |= {f"follow-up-{name}": flags for name, flags in FOLLOW_UP.items()}
# Drawing takes longer than these fits do, so only two of them log.
RUNS |= {n: [*f, "--trainer.logger=false"] for n, f in RUNS.items() if n not in ("encoder", "sparse")}
# Decay would move the second autoencoder and the softmax layer, which this stage leaves idle.
RUNS["sae-first"] = [*RUNS["sae"], "--model.epochs=[2,0,0,0]", "--model.weight_decay=0.1"]
RUNS["compiled"] = [*RUNS["endtoend"], "--model.compile=true"]
RUNS["lm-step"] = [*RUNS["lm"], "--model.steps=1"]

if __name__ == "__main__":
    cohort, out = sys.argv[1:]
    torch.compile = partial(torch.compile, backend="aot_eager", fullgraph=True)
    two = ["--trainer.accelerator=cpu", "--trainer.devices=2", "--trainer.strategy=ddp"]
    for name, flags in RUNS.items():
        data = [] if name == "encoder" else [f"--data.cohort={cohort}"]
        data = [f"--data.cohort={simulate_resting_cohort(48, 250)}"] if name == "resnet" else data
        data = [f"--data.cohort={simulate_follow_up_cohort(60)}"] if "follow-up" in name else data
        fitted = run_trainer(["fit", *flags, *data, f"--out={out}/{name}", *two])
        result = {"weights": fitted.model.state_dict(), "checkpoint": str(fitted.run.checkpoint)}
        tested = run_trainer(["test", "--ckpt_path", result["checkpoint"], "--trainer.logger=false", *two])
        result["metrics"] = {key: float(value) for key, value in tested.trainer.callback_metrics.items()}
        torch.save(result, Path(out, f"{name}-{fitted.trainer.global_rank}.pt"))
    run_trainer(["predict", "--ckpt_path", result["checkpoint"], f"--out={out}/predict", *two])
