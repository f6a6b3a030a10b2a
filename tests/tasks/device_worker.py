"""Fit, test and score every packaged config on the pretend device, and write what happened as JSON."""

import json
import sys
import traceback
from pathlib import Path

import pretend_device as pretend
import torch
from lightning.pytorch import Trainer
from support import DEVICE_RUNS, PERSON, QUICK

import scd_dl
from scd_dl.simulation.follow_up import simulate_follow_up_cohort
from scd_dl.simulation.people import simulate_ecg
from scd_dl.simulation.resting import simulate_resting, simulate_resting_cohort
from scd_dl.tasks import FusionClassifier
from scd_dl.training.config import ConfigCLI, resolve_configs


class Settings(ConfigCLI):
    def instantiate_trainer(self, **kwargs):
        return None


def run(config, flags, cohort, out):
    cohort = simulate_resting_cohort(16, 100) if config == "resnet" else cohort
    cohort = simulate_follow_up_cohort(60) if config in ("cox", "survival") else cohort
    data = [] if config == "encoder" else [f"--data.cohort={cohort}"]
    cli = Settings(resolve_configs([f"--config={config}", *data, *flags]), run=False)
    task, data = cli.model, cli.datamodule
    data.train_dataloader()  # Windows are prepared on the CPU.
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    with pretend.Pretending():
        trainer = Trainer(
            max_epochs=cli.config.trainer.max_epochs,
            num_sanity_val_steps=0,
            **quiet,
            **pretend.trainer_options(),
        )
        trainer.fit(task, data)
        trainer.test(task, data, verbose=False)
        trainer.save_checkpoint(out)


def outputs(path, device, risk_model):
    if not risk_model:
        signal = simulate_ecg(20, 128, ill=True)[0][:, 0]
        return scd_dl.load_encoder(path, device).run(signal[None]).probabilities.ravel()[::50].tolist()
    model = scd_dl.load(path, device)
    if "subject" in model.columns:
        return list(model.score(simulate_resting()[0] if model.leads else None, 500, covariates=PERSON).risk)
    if model.leads:
        return model.score(simulate_resting(), 500).filter(like="p_").iloc[0].tolist()
    signal = simulate_ecg(model.inputs.window_s * min(model.inputs.history + 1, 14), 128, ill=True)[0][:, 0]
    return model.score(signal, 128).risk.dropna().tolist()


def attempt(config, flags, cohort, out):
    pretend.notes.clear()
    try:
        run(config, flags, cohort, out)
        with pretend.Pretending():
            there = outputs(out, "pretend:0", "encoder" not in config)
        return {
            "device": there,
            "cpu": outputs(out, "cpu", "encoder" not in config),
            "notes": list(pretend.notes),
        }
    except Exception:
        return {"error": traceback.format_exc()}


FAULTS = {
    "cpu tensor": lambda loss, batch: loss + (torch.ones(len(batch.id)) * batch.target).sum() * 0,
    "numpy": lambda loss, batch: loss + batch.target.numpy().sum() * 0,
    "wait": lambda loss, batch: loss + 0 * loss.item(),
    "triton": lambda loss, batch: loss + 0 * torch.bmm(batch.x[:, :1, None], batch.x[:, None]).sum(),
}

if __name__ == "__main__":
    cohort, folder = sys.argv[1], Path(sys.argv[2])
    results = {" ".join(r): attempt(r[0], r[1:], cohort, folder / "model.ckpt") for r in DEVICE_RUNS}
    sound = FusionClassifier.compute_loss
    for name, fault in FAULTS.items():
        FusionClassifier.compute_loss = lambda task, batch, fault=fault: fault(sound(task, batch), batch)
        results[name] = attempt(
            "fusion", [*QUICK["fusion"], "--model.epochs=1"], cohort, folder / "model.ckpt"
        )
    (folder / "results.json").write_text(json.dumps(results))
