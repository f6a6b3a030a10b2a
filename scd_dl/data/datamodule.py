"""The LightningDataModule of every method."""

import copy
import json
import logging
from dataclasses import asdict
from functools import cached_property, partial
from typing import Any, Self

import pandas as pd
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader

from scd_dl.cohorts import splits
from scd_dl.cohorts.cohort import Cohort
from scd_dl.cohorts.entry import NO_LABEL, Entry
from scd_dl.cohorts.follow_up import Study
from scd_dl.cohorts.members import left_to_test, membership
from scd_dl.cohorts.opening import absolute_name, open_cohort, short_name, usual_covariates, usual_targets
from scd_dl.cohorts.selection import Selection
from scd_dl.cohorts.splits import Split, subject_blocks, subject_groups
from scd_dl.data.batches import PersonSampler, ResidentWindows, Windows, WindowSampler
from scd_dl.data.inputs.base import Inputs
from scd_dl.data.inputs.cox import NoInputs
from scd_dl.data.inputs.resnet import LeadInputs
from scd_dl.data.labels import Targets, TimeToEvent
from scd_dl.data.ledger import overheard
from scd_dl.data.loaders import device_to_hold, make_loader, ranks
from scd_dl.data.lots import prepare_lots
from scd_dl.data.prepare import Recipe, prepare, survey
from scd_dl.data.preprocessing import OK
from scd_dl.data.pretrained import open_card
from scd_dl.errors import counted, listed, require
from scd_dl.files import cache_root, digest
from scd_dl.signal import FS
from scd_dl.simulation.people import Simulation
from scd_dl.storage.checkpoint import read_checkpoint

log = logging.getLogger(__name__)

SIMULATED_NOTE = "SIMULATED data: these figures exercise the software and say nothing about patients."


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
        targets: Columns of the cohort to learn, in place of its groups. With `LeadInputs`, `simulated` and
            the databases of resting ECGs have their own by default.
        follow_up: Learn from the columns `follow_up_days` and `outcome`, in place of the groups.
        covariates: Columns that a model of follow-up reads too. `simulated` and `music` have their own by
            default.
        outcomes: What the cohort's own outcomes mean, as in `{alive: censored, 1: scd, 2: pump-failure}`.
        missing: Its codes for a missing covariate, as in `[999, -1]`. An empty list says that it has none.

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
    ) -> None:
        super().__init__()
        require(batch_size > 0, "batch_size must be positive")
        require(min(views, seed, num_workers) >= 0, "views, seed and num_workers must not be negative")
        splits.check_fractions(val_fraction, test_fraction)
        self.inputs, self.cohort_name, self.selection, self.views = inputs, str(cohort), selection, views
        self.batch_size, self.val_fraction, self.test_fraction = batch_size, val_fraction, test_fraction
        self.seed, self.workers, self.cache_dir, self.base_url = seed, workers, cache_dir, base_url
        self.num_workers, self.min_subjects = num_workers, 0
        on_leads = isinstance(inputs, LeadInputs)
        if follow_up and covariates is None:
            covariates = usual_covariates(cohort)
        if on_leads and targets is None and not follow_up:
            targets = usual_targets(cohort)
        self.targets, self.covariates = list(targets or ()), list(covariates or ())
        self.outcomes, self.missing = {str(word): meant for word, meant in (outcomes or {}).items()}, missing
        codes = None if missing is None else tuple(missing)
        self.study = (
            Study(tuple(self.covariates), on_leads, True, self.outcomes, codes) if follow_up else None
        )
        self.warnings: list[str] = []
        self.labels = (
            TimeToEvent(self.study) if self.study else Targets(self.targets) if self.targets else None
        )
        fault = "covariates, outcomes, missing and NoInputs are for follow-up, with --config cox or survival"
        require(follow_up or not (covariates or outcomes or missing or isinstance(inputs, NoInputs)), fault)
        fault = "a model of follow-up takes LeadInputs or NoInputs, and no targets"
        require(not follow_up or (isinstance(inputs, LeadInputs | NoInputs) and not targets), fault)
        require(len(set(self.targets)) == len(self.targets), f"targets names a column twice: {self.targets}")
        require(on_leads or not self.targets, "this method learns groups; targets need --config resnet")
        require(
            not (on_leads and views), "LeadInputs has no views, as its batches are changed on their device"
        )
        require(self.labels or inputs.window_s % 1 == 0, "without targets, window_s must be a whole number")

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *_: Any, **changes: Any) -> Self:
        """Return the data that a checkpoint was trained on, with its split. Keywords replace its settings."""
        card = open_card(read_checkpoint(checkpoint_path))
        require("selection" in card["data"], f"{checkpoint_path}: was not trained on a {cls.__name__}")
        inputs, selection = Inputs.from_json(card["inputs"]), Selection(**card["data"]["selection"])
        lightnings = ("map_location", "hparams_file", "weights_only")
        changes = {name: value for name, value in changes.items() if name not in lightnings}
        data = cls(**card["data"] | {"inputs": inputs, "selection": selection} | changes)
        data.load_state_dict(card["split"])
        return data

    @property
    def input_shape(self) -> list[int]:
        return list(self.inputs.shape)

    @property
    def classes(self) -> list[str]:
        return ["scd", "other death"] if self.study else self.targets or self.selection.classes

    @property
    def multilabel(self) -> bool:
        """Whether `classes` are targets, of which any number may hold."""
        return bool(self.targets)

    @property
    def input_fs(self) -> float:
        return getattr(self.inputs, "fs", FS)

    @cached_property
    def cohort(self) -> Cohort:
        chosen = self.selection
        reach_min = max(chosen.horizon_min, chosen.context_min, *(chosen.baseline_min or ()))
        plan = Simulation() if reach_min <= 30 else Simulation(minutes=100, chf=5)
        beats = not self.inputs.needs_waveform
        check = partial(survey, recipe=self.recipe, workers=self.workers)
        source = self.cohort_name, self.base_url, self.cache_dir
        with overheard("scd_dl.cohorts", self.warnings):
            return open_cohort(
                *source, beats, self.min_subjects, plan, self.targets, check, self.study, self.input_fs
            )

    @cached_property
    def recipe(self) -> Recipe:
        """What turns a recording into cached rows."""
        return Recipe(self.inputs, self.selection, self.views, cache_root(self.cache_dir) / "windows")

    @cached_property
    def entries(self) -> list[Entry]:
        """The recordings that the selection keeps."""
        return self.selection.entries(self.cohort.entries, self.cohort_name)

    @cached_property
    def table(self) -> pd.DataFrame:
        """Every selected window, usable or not, prepared on first use."""
        if self.labels:
            return prepare_lots(self.entries, self.labels.of(self.entries), self.recipe, self.workers)
        table = prepare(self.entries, self.recipe, self.workers)
        wanted = f"a wanted window of {self.inputs.window_s} s"
        require(len(table), f"{self.cohort_name}: no recording holds {wanted}")
        return table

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
        labelled = {e.subject for e in self.entries if e.group != NO_LABEL}.union(table.subject.tolist())
        contents = zip(*(table[name].tolist() for name in ("subject", "group", "content")), strict=True)
        summary = {
            "name": short_name(self.cohort_name),
            "simulated": self.cohort.simulated,
            "fingerprint": digest(sorted(set(contents))),
            "subjects": subject_groups(used).value_counts().to_dict(),
            "windows": {"pre-onset": int(used.label.sum()), "control": int((used.label == 0).sum())},
            "excluded": table.status[table.status != OK].value_counts().to_dict(),
            "subjects_without_windows": sorted(labelled - set(used.subject.tolist())),
            "filled_samples": int(used.filled.sum()),
        }
        if not self.labels:
            return summary
        if self.study:  # People without recordings differ in nothing else.
            known = table[self.labels.truths].to_json(orient="values")
            summary["fingerprint"] = digest([summary["fingerprint"], known])
        return summary | {"windows": {"labelled": len(used)}} | self.labels.summary(used)

    def report(self) -> None:
        """Log the summary."""
        summary = self.summary()
        if summary["simulated"]:
            log.warning(SIMULATED_NOTE)
        for key in ("subjects", "windows", "excluded")[: 1 if isinstance(self.inputs, NoInputs) else 3]:
            log.info("%s: %s: %s", summary["name"], key, counted(summary[key]))
        if missing := summary.get("missing"):
            log.info("%s: missing, and imputed: %s", summary["name"], counted(missing))
        for name, counts in summary.get("targets", {}).items():
            log.info("%s: recordings by %s: %s", summary["name"], name, counted(counts))
        if unused := summary["subjects_without_windows"]:
            log.info("%s: left out, with no usable window: %s", summary["name"], listed(unused))

    def settings(self) -> dict[str, Any]:
        """The arguments that decide the windows and the split, as JSON. Paths are absolute."""
        return {
            "cohort": absolute_name(self.cohort_name),
            "selection": json.loads(json.dumps(asdict(self.selection))),
            **{k: getattr(self, k) for k in ("views", "batch_size", "val_fraction", "test_fraction", "seed")},
            **({"targets": self.targets} if isinstance(self.inputs, LeadInputs) else {}),
            **({"follow_up": True, "covariates": self.covariates} if self.study else {}),
            **({"outcomes": self.outcomes} if self.outcomes else {}),
            **({} if self.missing is None else {"missing": self.missing}),
        }

    def provenance(self) -> dict[str, Any]:
        """Return what the card of a model says about the data that it was trained on."""
        return self._provenance(self.windows[:0])

    def _provenance(self, windows: pd.DataFrame) -> dict[str, Any]:
        # Whichever windows a model is trained on, their subjects count as seen.
        split, encoder = CohortData.state_dict(self), self.inputs.pretrained
        split["train"] = sorted({*split["train"], *windows.subject.tolist()} - {*split["val"]})
        seen = self.windows.subject.astype(object).isin({*split["train"], *split["val"]})
        people = {*self.windows.person[seen].tolist(), *self.unlabelled().person.tolist()}
        cohort = self.summary() | membership(entry for entry in self.entries if entry.subject in people)
        cohort["held_out"] = []  # No test subject is among these members; see `named_cohort`.
        found = {"inputs": self.inputs.to_json(), "cohort": cohort, "data": self.settings(), "split": split}
        return found | ({"encoder": encoder.card} if encoder else {})

    def prepare_data(self) -> None:
        # Lightning calls this on one process a machine; the others then find the cache full.
        if "table" not in self.__dict__:
            self.report()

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
        windows = self.part(part)
        return Windows(windows, self.inputs.shape, self._provenance(windows), self.entries)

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
        dataset = Windows(windows, self.inputs.shape, self._provenance(windows), self.entries)
        device = device_to_hold(self, dataset.nbytes)
        # Only leads are likely to outgrow the memory, and a hint costs as much as reading a few features.
        expect = dataset.expect if isinstance(self.inputs, LeadInputs) and not device else None
        sampler = WindowSampler(count, size, epoch_seed, rank, lambda e: len(extra) * (e < epochs), expect)
        if shuffle and self.study:
            sampler = PersonSampler(windows.subject, size, epoch_seed, rank)
        if device:
            return make_loader(self, ResidentWindows(dataset, device), sampler, num_workers=0)
        return make_loader(self, dataset, sampler, self.num_workers if len(windows) else 0)

    def train_dataloader(self) -> DataLoader:
        windows = self.part("train")
        if self.labels:
            self.labels.check(windows, self.entries, self.cohort_name)
        for target, name in enumerate([] if self.labels else self.classes):
            require(
                (windows.target == target).any(),
                f"{self.cohort_name}: the training subjects have no usable window of class {name!r}; "
                "`scd-dl inspect` shows what the cohort holds",
            )
        return self.loader(windows, shuffle=True)

    def val_dataloader(self) -> DataLoader:
        windows = self.part("val")
        fitting = self.trainer is None or self.trainer.state.fn == "fit"
        require(fitting or len(windows), f"{self.cohort_name}: holds none of the model's validation subjects")
        return self.loader(windows)

    def test_dataloader(self) -> DataLoader:
        card = getattr(self.trainer and self.trainer.lightning_module, "provenance", {})
        subjects, summary = self._testable() if card.get("split") else self.split.test, self.summary()
        test = left_to_test(card, self.entries, subjects, summary["name"], summary["fingerprint"])
        self.split = splits.with_test(self.split, test)
        return self.loader(self.part("test"))

    def predict_dataloader(self) -> DataLoader:
        require(len(self.windows), f"{self.cohort_name}: has no usable window; `scd-dl inspect` says why")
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
