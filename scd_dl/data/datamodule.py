"""The LightningDataModule of every method."""

import copy
import json
import logging
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any, Self

import pandas as pd
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader

from scd_dl.cohorts import splits
from scd_dl.cohorts.cohort import Cohort
from scd_dl.cohorts.entry import NO_LABEL, Entry
from scd_dl.cohorts.loading import absolute_name, load_cohort, short_name, split_name
from scd_dl.cohorts.members import left_to_test, membership
from scd_dl.cohorts.provenance import Provenance
from scd_dl.cohorts.schema import Schema
from scd_dl.cohorts.selection import Selection
from scd_dl.cohorts.splits import Split, subject_blocks, subject_groups
from scd_dl.data.batches import Batch, PersonSampler, ResidentWindows, Windows, WindowSampler
from scd_dl.data.cache_index import overheard
from scd_dl.data.inputs.base import Inputs
from scd_dl.data.inputs.cox import NoInputs
from scd_dl.data.inputs.resnet import LeadInputs
from scd_dl.data.loaders import device_to_hold, make_loader, ranks
from scd_dl.data.prepare import TOO_SHORT, PrepareConfig, prepare, probe
from scd_dl.data.preprocessing import OK
from scd_dl.data.pretrained import open_card
from scd_dl.errors import ScdError, blaming, counted, listed, require
from scd_dl.files import cache_root, digest
from scd_dl.outcomes import Outcome
from scd_dl.outcomes.choice import choose_outcome
from scd_dl.outcomes.covariates import COVARIATE_PREFIX
from scd_dl.records import Source
from scd_dl.records.lead_sets import at_lead
from scd_dl.records.leads import standard_lead
from scd_dl.records.text.cohort_file import MissingGroups
from scd_dl.signal import FS
from scd_dl.simulation.people import Simulation
from scd_dl.storage.checkpoint import read_checkpoint

log = logging.getLogger(__name__)

SIMULATED_NOTE = "SIMULATED data: these figures exercise the software and say nothing about patients."
_SHORTER_WINDOWS = "; to train on ECGs of 10 s, name their leads, as in --data.inputs.leads [II]"


def _spelled(lead: str | None) -> str | None:
    return standard_lead(lead or "") or lead


def _held(source: Source, lead: str) -> str | None:
    return None if at_lead(source, lead) is source else lead


class CohortData(LightningDataModule):
    """The windows of a cohort as one method's inputs, split by subject.

    Args:
        inputs: What the method takes from each window.
        cohort: Cohort files, packaged cohorts, databases, `physionet` or `simulated`, joined by `+`.
        selection: Which windows to take, and their labels.
        views: Copies of each training window as other recorders and leads might have caught it.
        batch_size: Windows a batch.
        val_fraction: Share of each group's remaining subjects that is held out for validation.
        test_fraction: Share of each group's subjects that is held out for testing.
        seed: Seeds the split and the order of the windows.
        workers: Processes that prepare recordings; by default one a core.
        cache_dir: Where downloads and prepared windows are kept; by default $SCD_DL_CACHE or ~/.cache/scd_dl.
        base_url: A mirror of PhysioNet's files, or a folder with local copies of the databases.
        num_workers: Processes that read batches from the cache, unless the windows stay on a GPU.
        targets: Columns of the cohort to learn in place of its groups, as `Targets` takes them. The databases
            of resting ECGs have their own by default, as has `simulated` for a method on named leads.
        follow_up: Learn from the columns `follow_up_days` and `outcome`, in place of the groups.
        covariates: Columns that the model reads beside the ECG. The follow-up of `simulated` and of `music`
            has its own by default.
        outcomes: What the cohort's own outcomes mean, as in `{alive: censored, 1: scd, 2: pump-failure}`.
        missing: Its codes for a missing value, as in `[999, -1]`. An empty list says that it has none.
        horizon_days: The horizon of follow-up, for a method that has no such argument; by default 1460.
        outcome: What to predict as an object, such as one of your own, in place of the arguments above.
        lead: The lead to read, from any recording that holds it and for which the cohort names none.

    Examples:
        >>> from scd_dl.data import BeatInputs
        >>> data = CohortData(BeatInputs(length=64), cohort="simulated")
        >>> data.input_shape, data.classes
        ([64], ['control', 'pre-onset'])
    """

    def __init__(
        self,
        inputs: Inputs,
        cohort: str = "simulated",
        selection: Selection = Selection(),  # noqa: B008 (frozen; the parser reads its defaults from it)
        views: int = 0,
        batch_size: int = 64,
        val_fraction: float = 0.15,
        test_fraction: float = 0.2,
        seed: int = 0,
        workers: int | None = None,
        cache_dir: str | None = None,
        base_url: str | None = None,
        num_workers: int = 0,
        targets: list[str] | None = None,
        follow_up: bool = False,
        covariates: list[str] | None = None,
        outcomes: dict[Any, str] | None = None,
        missing: list[float | str] | None = None,
        horizon_days: float | None = None,
        outcome: Outcome | None = None,
        lead: str | None = None,
    ) -> None:
        super().__init__()
        require(batch_size > 0, "batch_size must be positive")
        require(min(views, seed, num_workers) >= 0, "views, seed and num_workers must not be negative")
        splits.check_fractions(val_fraction, test_fraction)
        self.inputs, self.cohort_name, self.selection, self.views = inputs, str(cohort), selection, views
        self.batch_size, self.val_fraction, self.test_fraction = batch_size, val_fraction, test_fraction
        self.seed, self.workers, self.cache_dir, self.base_url = seed, workers, cache_dir, base_url
        self.num_workers, self.min_subjects, self.pretrains = num_workers, 0, False
        self.outcomes, self.missing = {str(word): meant for word, meant in (outcomes or {}).items()}, missing
        self.lead, self.warnings = lead, list[str]()
        require(
            not (views and isinstance(inputs, LeadInputs)),
            "LeadInputs has no views, as its batches are changed on their device",
        )
        self.asked: dict[str, Any] = {"targets": targets, "follow_up": follow_up or None}
        self.asked |= {"covariates": covariates, "horizon_days": horizon_days}
        self.declared = choose_outcome(
            self.cohort_name, selection.classes, bool(inputs.leads), outcome, **self.asked
        )
        codes, recordings = None if missing is None else tuple(missing), not isinstance(inputs, NoInputs)
        self.schema = self.declared.schema(self.outcomes, missing=codes, recordings=recordings)

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *_: Any, **changes: Any) -> Self:
        """Return the data that a checkpoint was trained on, with its split. Keywords replace its settings."""
        card = open_card(read_checkpoint(checkpoint_path))
        require("selection" in card.data, f"{checkpoint_path}: was not trained on a {cls.__name__}")
        objects: dict[str, Any] = {
            "inputs": Inputs.from_json(card.inputs),
            "outcome": Outcome.from_json(card.outcome),
        }
        objects["selection"] = Selection(**card.data["selection"])
        lightnings = ("map_location", "hparams_file", "weights_only")
        changes = {name: value for name, value in changes.items() if name not in lightnings}
        data = cls(**card.data | objects | changes)
        data.load_state_dict(card.split or {})
        return data

    @property
    def input_shape(self) -> list[int]:
        return list(self.inputs.shape)

    @property
    def classes(self) -> list[str]:
        """The names of the outputs that a network needs."""
        return (self.declared if self.declared.is_settled else self.outcome).outputs

    @property
    def declared_classes(self) -> list[str]:
        """The same, as far as they are known before the cohort is read."""
        return self.declared.outputs

    @property
    def multilabel(self) -> bool:
        """Whether `classes` are separate outputs, and not those of one softmax."""
        return self.declared.multilabel

    @property
    def covariates(self) -> list[str]:
        return self.declared.covariates

    @property
    def input_fs(self) -> float:
        return getattr(self.inputs, "fs", FS)

    @cached_property
    def cohort(self) -> Cohort:
        chosen = self.selection
        reach_min = max(chosen.horizon_min, chosen.context_min, *(chosen.baseline_min or ()))
        plan = Simulation() if reach_min <= 30 else Simulation(minutes=100, chf=5)
        beats = not self.inputs.needs_waveform
        source = self.cohort_name, self.base_url, self.cache_dir, beats, self.min_subjects, plan
        check = partial(probe, config=self.prepare_config, workers=self.workers)
        with overheard("scd_dl.cohorts", self.warnings):
            try:
                return load_cohort(*source, self.schema, check, self.input_fs)
            except MissingGroups:
                task = self.trainer and self.trainer.lightning_module
                if len(split_name(self.cohort_name)) > 1 or not getattr(task, "pretrains", self.pretrains):
                    raise
                return load_cohort(*source, Schema(), check, self.input_fs)

    @cached_property
    def outcome(self) -> Outcome:
        """What is predicted, with whatever the cohort's cells decide, such as the classes of a target."""
        entries = self.cohort.entries
        with blaming(self.cohort_name):
            return self.declared.settled(entries)

    @cached_property
    def prepare_config(self) -> PrepareConfig:
        return PrepareConfig(self.inputs, self.selection, self.views, cache_root(self.cache_dir) / "windows")

    @cached_property
    def entries(self) -> list[Entry]:
        """The recordings that the selection keeps."""
        entries = self.selection.entries(self.cohort.entries, self.cohort_name)
        if not self.lead:
            return entries
        entries = [
            e if e.lead or e.fault or not e.path else replace(e, lead=_held(e.open(), self.lead))
            for e in entries
        ]
        if others := [e.record for e in entries if e.path and _spelled(e.lead) != _spelled(self.lead)]:
            self.warnings.append(f"Not read at the model's lead {self.lead}: {listed(others, most=3)}.")
            log.warning("%s", self.warnings[-1])
        return entries

    @cached_property
    def table(self) -> pd.DataFrame:
        """Every selected window, usable or not, prepared on first use."""
        table = prepare(self.entries, self.prepare_config, self.workers)
        fault = f"no recording holds a wanted window of {self.inputs.window_s} s"
        require(len(table), f"{self.cohort_name}: {fault}{_SHORTER_WINDOWS * (not self.inputs.leads)}")
        table = self.outcome.label_windows(table, self.entries)
        if names := [COVARIATE_PREFIX + name for name in self.outcome.covariates]:
            cells = pd.DataFrame([e.covariates for e in self.entries], [e.row for e in self.entries], names)
            table = table.join(cells, on="entry")
        # A view is used only if its window is.
        used = (
            table.status.eq(OK).groupby([table.entry, table.start_s]).transform("first")
            if self.views
            else True
        )
        return table[(table.view == 0) | used]

    @cached_property
    def windows(self) -> pd.DataFrame:
        """The usable windows."""
        return self.table[self.table.status == OK]

    @cached_property
    def split(self) -> Split:
        groups, blocks = subject_groups(self.windows), subject_blocks(self.windows)
        fractions = self.val_fraction, self.test_fraction
        return splits.cohort_split(groups, self.given_parts, *fractions, self.seed, blocks)

    @cached_property
    def given_parts(self) -> dict[str, str]:
        """The part of each subject whom the cohort's column `split` places."""
        return splits.given_parts(self.cohort.entries)

    def with_windows(self, windows: pd.DataFrame) -> "CohortData":
        """A copy that serves other windows, such as these ones relabelled, and has yet to be split."""
        other = copy.copy(self)
        other.windows = windows
        vars(other).pop("split", None)
        return other

    def summary(self) -> dict[str, Any]:
        """What the cohort gave, what was left out and why. It holds no path of this machine."""
        return dict(self._counts)

    @cached_property
    def _counts(self) -> dict[str, Any]:
        table = self.table[(self.table.view == 0) & (self.table.label >= 0)]
        used = table[table.status == OK]
        labelled = {e.subject for e in self.entries if e.is_labelled}.union(table.subject.tolist())
        contents = zip(*(table[name].tolist() for name in ("subject", "group", "content")), strict=True)
        summary = {
            "name": short_name(self.cohort_name),
            "simulated": self.cohort.simulated,
            "fingerprint": digest(sorted(set(contents))),
            **self.outcome.summary(used),
            "excluded": table.status[table.status != OK].value_counts().to_dict(),
            "subjects_without_windows": sorted(labelled - set(used.subject.tolist())),
            "filled_samples": int(used.filled.sum()),
        }
        if self.schema.columns:
            covariates = (COVARIATE_PREFIX + name for name in self.outcome.covariates)
            known = table[[*self.outcome.truths, *covariates]]
            summary["fingerprint"] = digest([summary["fingerprint"], known.to_json(orient="values")])
        lead, *others = {_spelled(entry.lead) for entry in self.entries}
        usual = lead and not (others or lead.isdecimal()) and self.inputs.reads_opened_lead
        return summary | ({"lead": lead} if usual else {})

    def report(self) -> None:
        """Log the summary."""
        summary = self.summary()
        if summary["simulated"]:
            log.warning(SIMULATED_NOTE)
        for key in ("subjects", "windows", "excluded")[: 3 if self.schema.recordings else 1]:
            log.info("%s: %s: %s", summary["name"], key, counted(summary[key]))
        if missing := summary.get("missing"):
            log.info("%s: missing, and imputed: %s", summary["name"], counted(missing))
        for name, counts in summary.get("targets", {}).items():
            log.info("%s: recordings by %s: %s", summary["name"], name, counted(counts))
        if self.schema.labels and (blank := sum(not entry.is_labelled for entry in self.entries)):
            log.info("%s: %d recordings have no label", summary["name"], blank)
        if unused := summary["subjects_without_windows"]:
            log.info("%s: left out, with no usable window: %s", summary["name"], listed(unused))

    def settings(self) -> dict[str, Any]:
        """The arguments that decide the windows and the split, as JSON. Paths are absolute."""
        return {
            "cohort": absolute_name(self.cohort_name),
            "selection": json.loads(json.dumps(asdict(self.selection))),
            **{k: getattr(self, k) for k in ("views", "batch_size", "val_fraction", "test_fraction", "seed")},
            **{name: value for name, value in self.asked.items() if value is not None},
            **({"lead": self.lead} if self.lead else {}),
            **({"outcomes": self.outcomes} if self.outcomes else {}),
            **({} if self.missing is None else {"missing": self.missing}),
        }

    def provenance(self) -> Provenance:
        """Return what the card of a model says about the data that it was trained on."""
        return self._provenance(self.windows[:0])

    def _provenance(self, windows: pd.DataFrame) -> Provenance:
        # Whichever windows a model is trained on, their subjects count as seen.
        split, encoder = CohortData.state_dict(self), self.inputs.pretrained
        split["train"] = sorted({*split["train"], *windows.subject.tolist()} - {*split["val"]})
        seen = self.windows.subject.astype(object).isin({*split["train"], *split["val"]})
        people = {*self.windows.person[seen].tolist(), *self.unlabelled().person.tolist()}
        cohort = self.summary() | membership(entry for entry in self.entries if entry.subject in people)
        declared: dict[str, Any] = {
            "inputs": self.inputs.to_json(),
            "outcome": self.outcome.to_json(),
            "data": self.settings() | ({"lead": cohort["lead"]} if "lead" in cohort else {}),
        }
        return Provenance(**declared, cohort=cohort, split=split, encoder=encoder and encoder.card)

    def prepare_data(self) -> None:
        # Lightning calls this on one process a machine; the others then find the cache full.
        if "table" not in self.__dict__:
            self.report()

    def setup(self, stage: str) -> None:
        """Fit `outcome` to the training people for a plain LightningModule. A task fits a copy of its own."""
        module = self.trainer and self.trainer.lightning_module
        if stage == "fit" and not hasattr(module, "take_outcome") and (state := self.outcome.state_dict()):
            self.outcome.fit(self.dataset("train").labels().to(next(iter(state.values())).device))

    def part(self, name: str) -> pd.DataFrame:
        """The labelled windows of `train`, `val` or `test`. Only training has the augmented views."""
        labelled = self.windows[self.windows.label >= 0]
        # Arrow's strings would convert a hospital's list of subjects one name at a time.
        windows = labelled[labelled.subject.astype(object).isin(getattr(self.split, name))]
        return windows if name == "train" else windows[windows.view == 0]

    def unlabelled(self) -> pd.DataFrame:
        """Return the windows of unlabelled recordings that pretraining may use: none of a held-out person."""
        held_out = splits.with_block_mates([*self.split.val, *self.split.test], subject_blocks(self.windows))
        people = {*held_out, *self.windows.person[self.windows.subject.isin(held_out)]}
        return self.windows[(self.windows.group == NO_LABEL) & ~self.windows.person.isin(people)]

    def dataset(self, part: str) -> Windows:
        """Return the windows of `train`, `val` or `test` as a Dataset, whose `collate_fn` is `Batch.join`."""
        return self._dataset(self.part(part))

    def labels(self) -> Batch:
        """Return the labels of all the usable windows, without their rows."""
        windows = self.windows[(self.windows.view == 0) & (self.windows.label >= 0)]
        return Windows(windows, self.inputs.shape, self.outcome).labels()

    def _dataset(self, windows: pd.DataFrame) -> Windows:
        return Windows(windows, self.inputs.shape, self.outcome, self._provenance(windows), self.entries)

    def loader(
        self, windows: pd.DataFrame, shuffle: bool = False, batch_size: int | None = None
    ) -> DataLoader:
        """Return a DataLoader of `windows`, in which each window goes to exactly one rank."""
        epoch_seed = (lambda epoch: [self.seed, epoch]) if shuffle else None
        # A task that pretrains says for how many epochs it can use unlabelled windows too.
        epochs = getattr(self.trainer and self.trainer.lightning_module, "unlabelled_epochs", 0)
        extra = self.unlabelled() if shuffle and epochs else windows[:0]
        size, rank = batch_size or self.batch_size, partial(ranks, self)
        count, windows = len(windows), pd.concat([windows, extra])
        dataset = self._dataset(windows)
        device = device_to_hold(self, dataset.nbytes)
        # Only leads are likely to outgrow the memory, and a hint costs as much as reading a few features.
        expect = dataset.expect if isinstance(self.inputs, LeadInputs) and not device else None
        sampler = WindowSampler(count, size, epoch_seed, rank, lambda e: len(extra) * (e < epochs), expect)
        if shuffle and self.outcome.per_person:
            sampler = PersonSampler(windows.subject, size, epoch_seed, rank)
        if device:
            return make_loader(self, ResidentWindows(dataset, device), sampler, num_workers=0)
        return make_loader(self, dataset, sampler, self.num_workers if len(windows) else 0)

    def require_usable(self) -> None:
        """Raise `ScdError` with the reasons if no window is usable."""
        if not len(self.windows):
            reasons = self.table.status.value_counts().to_dict()
            remedy = _SHORTER_WINDOWS * (TOO_SHORT in reasons and not self.inputs.leads)
            raise ScdError(f"{self.cohort_name}: has no usable window: {counted(reasons)}{remedy}")

    def train_dataloader(self) -> DataLoader:
        self.require_usable()
        windows = self.part("train")
        with blaming(self.cohort_name):
            self.outcome.check_training(windows, self.windows)
        return self.loader(windows, shuffle=True)

    def val_dataloader(self) -> DataLoader:
        windows = self.part("val")
        fitting = self.trainer is None or self.trainer.state.fn == "fit"
        require(fitting or len(windows), f"{self.cohort_name}: holds none of the model's validation subjects")
        return self.loader(windows)

    def test_dataloader(self) -> DataLoader:
        card = getattr(self.trainer and self.trainer.lightning_module, "provenance", Provenance())
        subjects, summary = self._testable() if card.split else self.split.test, self.summary()
        test = left_to_test(card, self.entries, subjects, summary["name"], summary["fingerprint"])
        self.split = splits.with_test(self.split, test)
        return self.loader(self.part("test"))

    def predict_dataloader(self) -> DataLoader:
        self.require_usable()
        return self.loader(self.windows[self.windows.view == 0])

    def teardown(self, stage: str) -> None:
        # A trainer keeps its loaders, and the next fold needs the GPU's memory.
        for loader in (self.trainer.train_dataloader, self.trainer.val_dataloaders) if self.trainer else ():
            if isinstance(dataset := getattr(loader, "dataset", None), ResidentWindows):
                vars(dataset).pop("rows", None)

    def state_dict(self) -> dict[str, Any]:
        return {part: list(subjects) for part, subjects in vars(self.split).items()}  # asdict takes seconds.

    def _testable(self) -> list[str]:
        return [s for s in subject_groups(self.windows).index if self.given_parts.get(s, "test") == "test"]

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.split = splits.keep_split(state_dict, self._testable(), subject_blocks(self.windows))
