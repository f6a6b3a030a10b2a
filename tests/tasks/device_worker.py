"""Fit, test and score every packaged config on the pretend device, and write what happened as JSON."""

import json
import sys
import traceback
import warnings
from pathlib import Path
from unittest.mock import patch

import pretend_device as pretend
import torch

from scd_dl.data import loaders
from scd_dl.tasks import FusionClassifier
from scripts.gpu.agreement import same_scores
from scripts.gpu.checks import run_check
from scripts.gpu.runs import BRIEF, RUNS, VARIANTS
from scripts.gpu.training import Fit, Waits, cohort_flags

SETTING = pretend.PretendSetting(pretend.DEVICE)
FAULTS = {
    "cpu tensor": lambda batch: torch.ones(len(batch.id)) * batch.target,
    "numpy": lambda batch: torch.tensor(batch.target.numpy()),
    "read": lambda batch: torch.tensor(batch.x.sum().item()),
    "upload": lambda batch: torch.tensor([1.0], device=batch.x.device),
    "indices": lambda batch: batch.x[[0]],
    "triton": lambda batch: torch.bmm(batch.x[:, :1, None], batch.x[:, None]),
}


def attempt(name, out, *flags, free_bytes=1 << 30):
    flags = [*(RUNS | VARIANTS)[name], *BRIEF.get(name, ()), *cohort_flags(name, SETTING), *flags]
    if name.startswith("resnet"):
        flags += ["--trainer.max_epochs=2", "--model.freeze_epochs=1"]
        flags += ["--model.backbone=timm/test_resnet"] * (name == "resnet_imagenet")
    waits, pretend.triton[:], pretend.uploads[:] = Waits(), [], []
    try:
        with pretend.Pretending(), patch.object(loaders, "free_bytes", lambda _: free_bytes):
            done = Fit(flags, SETTING, "32-true", out, [waits])
            uploaded = sum(pretend.uploads)
            assert "rows" not in vars(done.trainer.train_dataloader.dataset), "the cohort is still there"
            assert "encoder" in name or next(iter(done.datamodule.train_dataloader())).x.is_cpu
            done.trainer.test(done.model, done.datamodule, verbose=False)
            same_scores(done.run.checkpoint, SETTING, "encoder" in name)
    except Exception:
        return {"error": traceback.format_exc()}
    found = {"steps": waits.steps, "waits": waits.places, "triton": pretend.triton[:], "uploaded": uploaded}
    return found | {"loss": float(done.trainer.callback_metrics.get("test/loss", 0))}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    out, *checks = Path(sys.argv[1]), *sys.argv[2:]
    results = {name: attempt(name, out) for name in RUNS | VARIANTS}
    for name, free_bytes in (("resident", 1 << 30), ("streamed", 1000)):
        results[name] = attempt("endtoend", out, "--model.epochs=3", free_bytes=free_bytes)
    sound = FusionClassifier.compute_loss
    for name, fault in FAULTS.items():
        with patch.object(
            FusionClassifier, "compute_loss", lambda t, b, f=fault: sound(t, b) + 0 * f(b).sum()
        ):
            results[name] = attempt("fusion", out)
    with pretend.Pretending():
        results |= {name: run_check(name, SETTING) for name in checks}
    (out / "results.json").write_text(json.dumps(results))
