"""Train on many simulated ten-second, twelve-lead ECGs at 500 Hz, and on a tenth of them. For Linux.

    python scripts/benchmark_scale.py FOLDER [RECORDS] [FLAG ...]

RECORDS is 100,000 by default, which takes 26 GB in FOLDER. Flags go to `fit`, after `--data.inputs.fs 500`.
Recordings that are there already are used again. It needs `pip install "scd-dl[benchmark]"`.
"""

import json
import shutil
import statistics
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

from benchmark_pipeline import measure

from scd_dl.simulation.resting import FINDINGS, write_cohort, write_people

A_FOLDER = 1000
STEPS, TURNS = 25, 8


def _write_folder(root: Path, first: int) -> list[str]:
    folder = root / str(first)
    if not (folder / "lines.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "lines.json").write_text(json.dumps(write_people(folder, range(first, first + A_FOLDER))))
    return [f"{first}/{line}" for line in json.loads((folder / "lines.json").read_text())]


def _experiment(flags: list[str]) -> Any:
    from scd_dl.training.experiment import Experiment

    return Experiment.load("resnet", flags)


def prepare(flags: list[str]) -> float:
    return len(_experiment(flags).make_data().windows)


def load(flags: list[str]) -> float:
    """Records a second over one shuffled pass of the training loader."""
    loader = _experiment(flags).make_data().train_dataloader()
    began = time.perf_counter()
    return sum(len(batch.x) for batch in loader) / (time.perf_counter() - began)


def steps(flags: list[str]) -> float:
    """The time of Lightning's steps, with their loader and logger, over that of a bare loop's."""
    import torch
    from lightning.pytorch import Callback, Trainer
    from lightning.pytorch.loggers import TensorBoardLogger

    from scd_dl.data.batches import as_batch
    from scd_dl.evaluation.protocols import quiet_lightning

    experiment = _experiment(flags)
    data = experiment.make_data()
    windows, bare = data.dataset("train"), experiment.make_task(data)
    held = windows[[k % len(windows) for k in range(STEPS * data.batch_size)]]
    optimizer, marks = torch.optim.AdamW(bare.parameters(), fused=True), []

    class TakeTurns(Callback):
        """Some bare steps between each few of Lightning's, so that both meet the same machine."""

        def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
            if trainer.global_step % STEPS == 0:
                marks.append(time.perf_counter())
                for rows in torch.randperm(len(held.x)).split(data.batch_size):
                    bare.compute_loss(as_batch((held.x[rows], held.target[rows]))).backward()
                    optimizer.step()
                    optimizer.zero_grad()
                marks.append(time.perf_counter())

    own = {"callbacks": TakeTurns(), "enable_checkpointing": False, "max_steps": STEPS * TURNS + 1}
    logger = TensorBoardLogger(data.prepare_config.folder.parent)
    with quiet_lightning():
        Trainer(**experiment.trainer | own | {"logger": logger, "limit_val_batches": 0}).fit(
            experiment.make_task(data), data
        )
    turns = zip(marks[2::2], marks[3::2], marks[4::2], strict=False)
    return statistics.median((end - middle) / (middle - start) for start, middle, end in turns)


def _run(job: str, flags: list[str], cache: Path) -> tuple[float, float, float]:
    """The result, the seconds and the megabytes of one of the functions above, in a process of its own."""
    result = cache / "result"
    code = f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r}); import benchmark_scale as b"
    spent = measure("-c", f"{code}; print(b.{job}({flags!r}), file=open({str(result)!r}, 'w'))", cache=cache)
    return float(result.read_text()), *spent


def column(cohort: Path, cache: Path, flags: list[str]) -> dict[str, str]:
    flags = [
        f"--data.cohort={cohort}",
        f"--data.targets=[{','.join(FINDINGS)}]",
        "--data.inputs.fs=500",
        *flags,
    ]
    shutil.rmtree(cache, ignore_errors=True)
    cache.mkdir()
    count, seconds, megabytes = _run("prepare", flags, cache)
    found = {
        "Checking and preparing": f"{seconds:.0f} s, {1e3 * seconds / count:.1f} ms each; {megabytes:.0f} MB"
    }
    once = ["--trainer.max_steps=1", "--trainer.limit_val_batches=1", f"--out={cache}"]
    seconds, megabytes = measure("fit", "--config=resnet", *flags, *once, cache=cache)
    found["A warm `fit` of one step, from launch to exit"] = f"{seconds:.1f} s; {megabytes:.0f} MB"
    for workers in (0, 2):
        rate, _, megabytes = _run("load", [*flags, f"--data.num_workers={workers}"], cache)
        found[f"The loader alone, with {workers} workers"] = (
            f"{rate:,.0f} records a second; {megabytes:.0f} MB"
        )
    for workers in (0, 2):
        ratio, _, megabytes = _run("steps", [*flags, f"--data.num_workers={workers}"], cache)
        found[f"Steps against a bare loop's, with {workers} workers"] = (
            f"{ratio:.2f} times; {megabytes:.0f} MB"
        )
    return found


def main(folder: str, records: str = "100000", *flags: str) -> None:
    from scd_dl.data.parallel import core_count, in_processes
    from scd_dl.records.tables import to_markdown

    root, count, columns = Path(folder).absolute(), int(records), {}
    folders = in_processes(partial(_write_folder, root), range(0, count, A_FOLDER), core_count())
    lines = [line for lines in folders for line in lines]
    for size in (count // 10, count):
        write_cohort(root / f"{size}.csv", lines[:size])
        columns[f"{size:,} records"] = column(root / f"{size}.csv", root / "cache", list(flags))
    works = next(iter(columns.values()))
    print(
        to_markdown([{"Work": work} | {size: each[work] for size, each in columns.items()} for work in works])
    )


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
