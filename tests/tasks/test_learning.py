"""Training must teach each method something that holds for people whom it has never seen."""

from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback, Trainer
from support import METHODS, QUICK, QUIET

from scd_dl.data import CohortData
from scd_dl.simulation.people import Simulation, simulate_cohort, simulate_ecg
from scd_dl.training.experiment import Experiment

RUNS = [(name,) for name in METHODS] + [
    ("csscht", f"--model.transform={t}", f"--model.head={h}") for t, h in (("ncht", "knn"), ("ht", "lm"))
]
# Decay would move weights that no gradient reaches.
NO_DECAY = "--model.weight_decay=0"
DESCENTS = {
    "sae": (["autoencoder1", "autoencoder2", "softmax", "finetune"], NO_DECAY, "--model.epochs=[2,6,4,3]"),
    "sparse": (["finetune"],),
    "fusion": (["train"], NO_DECAY),
    "endtoend": (["train"], NO_DECAY),
}


@pytest.fixture(scope="module")
def waveforms(tmp_path_factory):
    """Two minutes of ECG from each of 40 new people."""
    source = simulate_cohort(Simulation(scd=20, healthy=20, minutes=2, seed=1))
    table, path = pd.read_csv(source), tmp_path_factory.mktemp("waveforms") / "cohort.csv"
    records = [source.with_name(record) for record in table.record]
    table.assign(record=records, subject="new-" + table.subject).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def beat_times(tmp_path_factory):
    """Fifty minutes of beats from each of 24 new people, for the methods that look back."""
    folder, rows = tmp_path_factory.mktemp("beat_times"), ["record,subject,group,onset_s"]
    for i, ill in enumerate([True, False] * 12):
        beats_s = simulate_ecg(3001, 4, (2, i), ill=ill, change_from_s=1200 if ill else np.inf)[1]
        np.savetxt(folder / f"{i}.txt", 1000 * np.diff(beats_s), "%.0f", header="rr_ms", comments="")
        rows.append(f"{i}.txt,new-{i}," + ("scd,3000" if ill else "healthy,"))
    (folder / "cohort.csv").write_text("\n".join(rows))
    return folder / "cohort.csv"


@pytest.mark.parametrize("run", RUNS, ids=" ".join)
def test_the_method_learns_what_tells_unseen_simulated_people_apart(fit, request, run):
    trained = fit(*run)
    people = request.getfixturevalue("beat_times" if run[0] in ("hrv", "rhythm", "trend") else "waveforms")
    data = CohortData.load_from_checkpoint(trained.run.checkpoint, cohort=people, views=0, workers=1)
    [scores] = Trainer(**QUIET).test(trained.model, data, verbose=False)
    assert len(data.split.test) >= 24
    # Random weights often rank these people well, but their loss is that of a coin, 0.69.
    # Fine-tuning alone, with no k-SVD, takes that of `sparse` down to 0.4.
    assert scores["test/auroc"] > 0.9 and scores["test/loss"] < (0.15 if run[0] == "sparse" else 0.5)


class Steps(Callback):
    """Notes, for each stage, the weights that its steps moved and the loss of each epoch."""

    def __init__(self, staged):
        self.staged, self.moved, self.losses = staged, defaultdict(set), defaultdict(list)

    def on_train_batch_start(self, trainer, task, *_):
        self.stage = task.stage if self.staged else "train"
        self.before = {name: weights.detach().clone() for name, weights in task.named_parameters()}

    def on_train_batch_end(self, trainer, task, *_):
        self.moved[self.stage] |= {
            name for name, weights in task.named_parameters() if not torch.equal(weights, self.before[name])
        }

    def on_train_epoch_end(self, trainer, task):
        self.losses[self.stage].append(float(trainer.callback_metrics["train/loss"]))


@pytest.mark.parametrize("config", DESCENTS)
def test_every_stage_of_gradient_descent_moves_the_weights_and_lowers_its_loss(cohort, config):
    stages, *flags = DESCENTS[config]
    experiment = Experiment.load(config, [f"--data.cohort={cohort}", *QUICK[config], *flags])
    data, steps = experiment.make_data(), Steps(staged=config in ("sae", "sparse"))
    task = experiment.make_task(data)
    Trainer(max_epochs=-1, limit_val_batches=0, callbacks=steps, **QUIET).fit(task, data)
    for stage in stages:
        assert steps.moved[stage], stage
        assert steps.losses[stage][-1] < steps.losses[stage][0], stage
    trainable = {name for name, weights in task.named_parameters() if weights.requires_grad}
    assert set().union(*(steps.moved[stage] for stage in stages)) == trainable
