"""The LightningDataModule of the encoder."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader

from scd_dl.cohorts.cohort import Cohort
from scd_dl.cohorts.entry import Entry
from scd_dl.cohorts.loading import absolute_name, load_cohort, short_name
from scd_dl.cohorts.members import left_to_test, membership
from scd_dl.cohorts.provenance import Provenance
from scd_dl.cohorts.schema import GROUPED
from scd_dl.cohorts.splits import Split, check_fractions, cohort_split, given_parts, keep_split, with_test
from scd_dl.data.loaders import make_loader, ranks
from scd_dl.data.recorder import find_noise
from scd_dl.data.strips import corpus
from scd_dl.data.strips.dataset import FreshStrips, Strips
from scd_dl.errors import require
from scd_dl.files import digest
from scd_dl.outcomes import Targets

log = logging.getLogger(__name__)

_PARTS = ("train", "val", "test")


class StripData(LightningDataModule):
    """Labelled strips of a cohort's recordings, mixed with simulated ones, and split by subject.

    Each recording teaches only what its labels say:

    - An `.atr` file teaches beats, their kind, ventricular rhythms and noise, and atrial fibrillation if it
      names the rhythm from its start.
    - A file for each lead with waves marked `(N)(t)`, as in ludb, teaches beats, QRS and QT.
    - `af` says whether the whole recording is atrial fibrillation or flutter, `noisy` whether about a third
      or more cannot be read, and `ectopic` with 0 that every beat is N. A recording with only these must last
      6 s, and is taken to hold no ventricular fibrillation. If it has eight leads or more, the beats that are
      plain in most of them teach each lead.

    Recordings are read whole, whatever their `start_s` and `end_s`. Each strip gets a random mix of leads and
    a random speed, and at times pauses, a racing rate, pacing spikes, changed QRS complexes or T waves, real
    noise, tremor and jolts.

    Args:
        cohort: A cohort CSV, databases such as `mitdb+svdb+cudb`, or `simulated`. A recording is used if it
            has a WFDB `.atr` file, a file of marked waves for each lead, or a value in one of the `targets`.
        noise: A folder that holds the records `bw`, `em` and `ma` of the Noise Stress Test Database. By
            default it is looked for beside the recordings and among the downloads, and otherwise simulated.
        strip_s: The length of a strip in seconds.
        strips: Training strips in an epoch. Each epoch draws new ones.
        simulated: Simulated recordings to mix in, of rhythms and signals that the databases lack.
        batch_size: Strips in a batch, on each device.
        val_fraction: Share of each source's remaining subjects that is held out for validation.
        test_fraction: Share of each source's subjects that is held out for testing.
        seed: Seeds the split, the simulation and the strips.
        num_workers: Processes that cut strips while the network trains.
        base_url: A mirror of PhysioNet's files, or a folder with local copies of the databases.
        targets: The columns that label a whole recording: any of `af`, `noisy` and `ectopic`.
    """

    def __init__(
        self,
        cohort: str = "simulated",
        noise: str | None = None,
        strip_s: int = 32,
        strips: int = 16000,
        simulated: int = 2700,
        batch_size: int = 16,
        val_fraction: float = 0.1,
        test_fraction: float = 0.1,
        seed: int = 0,
        num_workers: int = 0,
        base_url: str | None = None,
        targets: Sequence[str] = (),
    ) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False)
        longest_s = corpus.SIMULATED_S
        require(4 <= strip_s <= longest_s, f"strip_s must be 4 to {longest_s}, not {strip_s}")
        require(0 < batch_size <= strips, "batch_size must be positive, and at most strips")
        counts = (simulated, seed, num_workers)
        require(min(counts) >= 0, "simulated, seed and num_workers must not be negative")
        require(simulated >= 6 or cohort != "simulated", "the simulated cohort needs at least 6 recordings")
        known = corpus.STRIP_LABELS
        require(set(targets) <= set(known), f"targets must be among {', '.join(known)}, not {list(targets)}")
        self.hparams["targets"] = list(targets)
        check_fractions(val_fraction, test_fraction)
        self.cohort_name = str(cohort)

    @cached_property
    def cohort(self) -> Cohort:
        """The recordings that have a waveform and labels."""
        if self.cohort_name == "simulated":
            return Cohort("simulated", (), True)
        kinds = dict.fromkeys(self.hparams["targets"], "binary")
        schema = Targets(kinds).schema({}, recordings=True) if kinds else GROUPED
        whole = load_cohort(self.cohort_name, self.hparams["base_url"], schema=schema)
        entries = tuple(filter(corpus.is_labelled, whole.entries))
        needed = "both a waveform and a WFDB .atr file of labels, marked waves or targets"
        require(entries, f"{self.cohort_name}: no recording has {needed}")
        if left_out := len(whole.entries) - len(entries):
            log.warning("%s: %d recordings lack a waveform or labels", self.cohort_name, left_out)
        return replace(whole, entries=entries)

    @property
    def entries(self) -> tuple[Entry, ...]:
        return self.cohort.entries

    @property
    def blocks(self) -> dict[str, str]:
        """The block of each subject who is in one."""
        return {entry.subject: entry.block for entry in self.entries if entry.block}

    @cached_property
    def split(self) -> Split:
        sources = pd.Series({entry.subject: entry.source for entry in self.entries}, dtype=str).sort_index()
        h, given = self.hparams, given_parts(self.entries)
        return cohort_split(sources, given, h["val_fraction"], h["test_fraction"], h["seed"], self.blocks)

    def _noise(self) -> np.ndarray | None:
        folder = self.hparams["noise"] or None
        if folder is None and self.entries:
            folder = find_noise(self.hparams["base_url"], None, (entry.path for entry in self.entries))
        if folder is None and self.entries:
            log.warning("the added noise is simulated; for real noise, run `scd-dl download nstdb`")
        return None if folder is None else corpus.load_noise(folder)

    def dataset(self, part: str) -> Strips:
        """Return the strips of `train`, `val` or `test`. Only training mixes real and simulated ones."""
        h, training = self.hparams, part == "train"
        subjects = set(getattr(self.split, part))
        real = [corpus.load_labelled(e, h["targets"]) for e in self.entries if e.subject in subjects]
        count = h["simulated"] if training else 0 if self.entries else max(6, h["simulated"] // 20)
        seed = (h["seed"], _PARTS.index(part))
        rhythms = corpus.simulated_rhythms(count - count // 3, (*seed, 0))
        others = corpus.simulated_not_ecg(count // 3, (*seed, 1))
        noise = self._noise() if training else None
        length = h["strips"] if training else max(h["batch_size"], h["strips"] // 16)
        strips = Strips(real, rhythms, others, noise, h["strip_s"], length, h["seed"], vary=training)
        strips.provenance, strips.subjects = self.provenance(), getattr(self.split, part)
        strips.entries = self.entries
        return strips

    def _loader(self, part: str) -> Any:
        simulated = part == "train" or self.hparams[f"{part}_fraction"]
        if not (getattr(self.split, part) if self.entries else simulated):
            fitting = self.trainer is None or self.trainer.state.fn == "fit"
            require(part == "val" and fitting, f"{self.cohort_name}: no subject is in the {part} part")
            return []
        strips = self.dataset(part)
        sampler = FreshStrips(strips, *ranks(self))
        return make_loader(self, strips, sampler, self.hparams["num_workers"], self.hparams["batch_size"])

    def train_dataloader(self) -> DataLoader:
        return self._loader("train")

    def val_dataloader(self) -> DataLoader:
        return self._loader("val")

    def test_dataloader(self) -> DataLoader:
        card = getattr(self.trainer and self.trainer.lightning_module, "provenance", Provenance())
        if self.split.test:
            test = left_to_test(card, self.entries, self.split.test, short_name(self.cohort_name))
            self.split = with_test(self.split, test)
        return self._loader("test")

    def summary(self) -> dict[str, Any]:
        """Return whom the encoder learns from. It holds no path of this machine."""
        tested = set(self.split.test)
        used = [entry for entry in self.entries if entry.subject not in tested]
        return {
            "name": short_name(self.cohort_name),
            "simulated": self.cohort.simulated,
            "fingerprint": digest(sorted((entry.subject, Path(entry.record).name) for entry in self.entries)),
            **membership(used),
        }

    def settings(self) -> dict[str, Any]:
        """Return the arguments that decide the strips and the split, as JSON."""
        settings = {key: self.hparams[key] for key in self.hparams if key not in ("num_workers", "base_url")}
        return settings | {"cohort": absolute_name(self.cohort_name)}

    def provenance(self) -> Provenance:
        """Return what the encoder's card says about the data that it was trained on."""
        name, split = type(self).__name__, asdict(self.split)
        return Provenance(cohort=self.summary(), data=self.settings(), data_module=name, split=split)

    def state_dict(self) -> dict[str, Any]:
        return asdict(self.split)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.split = keep_split(state_dict, (entry.subject for entry in self.entries), self.blocks)
