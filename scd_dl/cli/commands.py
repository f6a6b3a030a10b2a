"""Each command: from parsed arguments to a call of the library, and from its result to text."""

import json
import logging
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from scd_dl.cli.parser import SELECTION_FLAGS
from scd_dl.cli.progress import Progress
from scd_dl.errors import ScdError, require
from scd_dl.files import cache_root

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from scd_dl.inference import Model
    from scd_dl.records import Source
    from scd_dl.training.experiment import Experiment

log = logging.getLogger(__name__)


def _experiment(config: str, flags: Sequence[str] = ()) -> "Experiment":
    from scd_dl.training.experiment import Experiment

    return Experiment.load(config, flags)


def _open(path: str | Path, args: Namespace, model: "Model | None" = None) -> "Source":
    from scd_dl.inference.signals import warn_of_wrong_rate
    from scd_dl.records import open_recording

    source = open_recording(path, args.fs, args.lead, args.annotator)
    source = model.at_usual_lead(source) if model and args.lead is None else source
    chosen = (not model or model.leads in ([], ["any"])) and args.lead is None and source.lead
    if chosen and (len(source.channels) > 1 or source.beats_s is not None):
        log.info("%s: using %s%s", source.name, "lead " if source.beats_s is None else "", source.lead)
    if args.fs is not None:
        warn_of_wrong_rate(source)
    return source


def _find(args: Namespace) -> tuple[list[str | Path], list[str]]:
    """The recordings among files and folders, and the folders that hold none."""
    from scd_dl.records import find_recordings

    inside = partial(find_recordings, fs=args.fs, lead=args.lead)
    found = [(given, inside(given) if Path(given).is_dir() else [given]) for given in args.recordings]
    empty = [given for given, paths in found if not paths]
    for folder in empty:
        log.error("%s: holds no recordings", folder)
    return [path for _, paths in found for path in paths], empty


def _tidy(scores: "pd.DataFrame") -> "pd.DataFrame":
    """Counts are printed as whole numbers, although the NaN of an unusable window makes them floats."""
    status = list(scores).index("status")
    counts = [name for name in scores.columns[status + 1 :] if (scores[name].dropna() % 1 == 0).all()]
    return scores.round(dict.fromkeys(scores.columns[3:status], 6) | {"end_s": 3}).astype(
        dict.fromkeys(counts, "Int64")
    )


def _lists_a_cohort(paths: Sequence[str | Path]) -> bool:
    from scd_dl.cli.inspection import is_cohort

    return any(is_cohort(str(path)) for path in paths)


def score(args: Namespace) -> int:
    import pandas as pd

    from scd_dl.inference import load
    from scd_dl.records.tables import to_csv

    paths, empty = _find(args)
    if args.plot:
        require(len(paths) == 1, "--plot draws one recording at a time")
        suffix = args.plot.suffix.lower()
        require(suffix in (".png", ".pdf", ".svg"), f"{args.plot}: must end in .png, .pdf or .svg")
    model, folder = load(args.model, args.device), None
    model.outcome.require_predictions(model.name)
    if args.lead and not model.inputs.reads_opened_lead:
        log.warning("--lead is not used, since the model reads its own leads: %s", model.leads)
    # Listing a folder has already set its cohort files aside.
    files = [given for given in args.recordings if not Path(given).is_dir()]
    if model.outcome.per_person or model.covariates or (not model.follows_risk and _lists_a_cohort(files)):
        from scd_dl.cli.people import score_people

        return int(score_people(model, paths, args, partial(_open, args=args, model=model)) + len(empty) > 0)
    require(not args.covariates, f"{model.name}: takes no --covariates")
    require(args.recordings, "name a recording to score")
    score_one: Callable[..., pd.DataFrame] = model.score
    if args.report:
        from scd_dl.inference.report import ReportFolder, check_page, write_report

        score_one = partial(write_report, model, path=check_page(args.report), overwrite=args.overwrite)
        if len(args.recordings) > 1 or Path(args.recordings[0]).is_dir():
            folder = ReportFolder(args.report, paths, args.overwrite)
            score_one = partial(folder.add, model)
    failed, progress = len(empty), Progress(len(paths))
    sys.stdout.write(to_csv(pd.DataFrame(columns=model.columns)))
    for number, path in enumerate(paths, 1):
        try:
            source = _open(path, args, model)
            with progress.through(source, number) as reached:
                scores = score_one(source, workers=args.workers, progress=reached)
        except ScdError as error:
            cohort = f"{path}: is a cohort; score its recordings, or give it to `scd-dl evaluate`"
            log.error("%s", cohort if _lists_a_cohort([path]) else error)
            if folder:
                folder.add_failure(path, error)
            failed += 1
            continue
        sys.stdout.write(to_csv(_tidy(scores.reindex(columns=model.columns)), header=False))
        if args.plot:
            from scd_dl.inference.plot import plot_scores

            plot_scores(model.for_source(source), source, scores, args.plot, args.overwrite)
    if folder and paths:
        folder.write_index()
    if failed and len(paths) > 1:
        log.error("%d of %d recordings could not be scored", failed, len(paths) + len(empty))
    return int(failed > 0)


def annotate(args: Namespace) -> int:
    from scd_dl.data.pretrained import load_encoder
    from scd_dl.inference import annotate
    from scd_dl.inference.annotation_files import output_names, write_annotations
    from scd_dl.inference.outputs import origin_of

    paths, empty = _find(args)
    encoder = load_encoder(args.encoder, args.device)
    annotate_one = partial(annotate, encoder=encoder, device=args.device, workers=args.workers)
    failed, progress = len(empty), Progress(len(paths))
    for number, (path, name) in enumerate(zip(paths, output_names(paths), strict=True), 1):
        try:
            source = _open(path, args)
            with progress.through(source, number) as reached:
                found = annotate_one(source, progress=reached)
            written = write_annotations(found, source.fs, args.out, name, origin_of(source), args.overwrite)
        except ScdError as error:
            log.error("%s", error)
            failed += 1
            continue
        summary = "; ".join(f"{what}: {text}" for what, text in found.summary().items())
        log.info("%s: %s", source.name, summary)
        print(*written, sep="\n")
    if failed < len(paths):
        log.info("These are a model's labels, for research only.")
    if failed and len(paths) > 1:
        log.error("%d of %d recordings could not be annotated", failed, len(paths) + len(empty))
    return int(failed > 0)


def _replay(source: "Source", speed: float) -> Iterator["np.ndarray"]:
    from scd_dl.data.preprocessing import first_sample

    step_s, began = 1 if speed else 60, time.monotonic()
    for start_s in range(0, int(source.duration_s) + 1, step_s):
        span_s = start_s, start_s + step_s
        if speed:
            time.sleep(max(0, began + span_s[1] / speed - time.monotonic()))
        if source.beats_s is not None:
            yield source.beats_s[slice(*source.beats_s.searchsorted(span_s))]
        else:
            yield source.samples(*(min(first_sample(t, source.fs), source.n_samples) for t in span_s))


def monitor(args: Namespace) -> None:
    from scd_dl.inference import Alarm, Monitor, load
    from scd_dl.records.text.stream import stream_samples

    require(args.speed >= 0, "--speed must not be negative")
    model = load(args.model, args.device)
    if args.recording == "-":
        require(args.fs, "standard input has no sampling rate; give it with --fs")
        fs, chunks = args.fs, stream_samples(sys.stdin.buffer, args.lead)
    else:
        source = _open(args.recording, args, model)
        model = model.for_source(source)
        model.check(source)
        fs, chunks = source.fs, _replay(model.inputs.open_leads(source), args.speed)
    threshold = model.threshold if args.threshold is None else args.threshold
    watcher = Monitor(model, fs, Alarm(threshold, args.raise_after, args.clear_after))
    for chunk in chain(chunks, [None]):
        for event in watcher.finish() if chunk is None else watcher.feed(chunk):
            print(json.dumps(event), flush=True)


def export(args: Namespace) -> None:
    from scd_dl import inference

    print(inference.export(args.checkpoint, args.out, args.format, args.with_samples))


def inspect(args: Namespace) -> None:
    from scd_dl.cli.inspection import describe_cohort, describe_recording, is_cohort

    require(args.config or not args.targets, "--data.targets needs a --config, such as resnet")
    require(args.config or not args.covariates, "--data.covariates needs a --config, such as cox")
    flags = [
        f"--data.{name}={value}"
        for name in ("targets", "covariates", "outcomes", "missing")
        if (value := getattr(args, name))
    ]
    flags += [f"--data.cohort={args.path}"] * is_cohort(args.path)
    experiment = _experiment(args.config, flags) if args.config else None
    if is_cohort(args.path):
        print(describe_cohort(args.path, experiment, args.base_url))
    else:
        print(describe_recording(_open(args.path, args), experiment))


def crossval(args: Namespace) -> None:
    from scd_dl import evaluation

    repeats = (10 if args.protocol == "55/45" else 1) if args.repeats is None else args.repeats
    protocol = evaluation.Protocol(args.protocol, args.folds, repeats, args.with_test)
    experiment = _experiment(args.config, args.overrides)
    results = evaluation.crossval(
        experiment, args.out, protocol, args.job, args.overwrite, parallel=args.parallel
    )
    if results:
        _print_metrics(results, args.out)


def evaluate(args: Namespace) -> None:
    from scd_dl import evaluation
    from scd_dl.cli.settings import typed_flags
    from scd_dl.data import Selection
    from scd_dl.evaluation.outside import model_selection, model_title
    from scd_dl.inference import load

    model = load(args.model, args.device)
    results = evaluation.evaluate(
        model,
        args.cohort,
        args.out,
        replace(model_selection(model), **typed_flags(args, Selection, SELECTION_FLAGS)),
        args.overwrite,
        unseen=args.unseen,
        recorder=args.recorder,
        base_url=args.base_url,
        workers=args.workers,
        title=model_title(args.model),
        **typed_flags(args, evaluation.evaluate, ["outcomes", "missing"]),
    )
    _print_metrics(results, args.out)


def _print_metrics(results: dict, out: Path) -> None:
    from scd_dl.evaluation.report import describe_results

    print(f"{_heading(results)}\n\n{describe_results(results)}")
    if found := results.get("recorder"):
        print(f"\nrecorder [{found['verdict']}]: {found['sentence']}")
    print(f"report: {out / 'report.html'}")


def _heading(results: dict) -> str:
    cohort, protocol = results["cohort"], results["protocol"]
    simulated = " (SIMULATED data)" if cohort["simulated"] else ""
    return f"{results['name']} on {cohort['name']}{simulated}, {protocol['description']}"


def audit(args: Namespace) -> None:
    from scd_dl import evaluation

    experiment = _experiment(args.config, args.overrides)
    questions = args.questions.split(",") if args.questions else None
    results = evaluation.audit(experiment, args.out, args.folds, args.permutations, args.overwrite, questions)
    print(_heading(results))
    for number, finding in enumerate(results["findings"], 1):
        print(f"\n{number}. {finding['question']} [{finding['verdict']}]\n   {finding['sentence']}")
    print(f"\nreport: {args.out / 'report.html'}")


def reproduce(args: Namespace) -> None:
    from scd_dl import evaluation

    print(evaluation.reproduce(args.paper, args.cohort, args.out, args.sweeps, args.repeats, args.overwrite))


def download(args: Namespace) -> None:
    from scd_dl.cohorts.catalogue import NOISE, describe_catalogue, find_database
    from scd_dl.cohorts.physionet import download_database

    names = [name for given in args.databases for name in given.replace("physionet", "sddb+nsrdb").split("+")]
    databases = [find_database(name) for name in dict.fromkeys(names)]
    if args.list:
        print(describe_catalogue(databases))
        return
    require(databases, "name a database to download; `scd-dl download --list` shows them")
    # Every part of beat times, noise and resting ECGs is needed.
    whole = [d.name for d in databases if args.full or not d.waveforms or d.targets or d.name == NOISE]
    for name in whole:
        print(download_database(name, args.base_url, full=args.full))
    if spans := [database.name for database in databases if database.name not in whole]:
        experiment = _experiment(args.config, ["--data.cohort", "+".join(spans)])
        if experiment.data["selection"].controls:  # It may name a group that these databases lack.
            experiment = experiment.vary(selection={"controls": None})
        data = experiment.with_data(base_url=args.base_url).make_data()
        data.report()
        print(cache_root(data.cache_dir))


def demo(args: Namespace) -> None:
    from scd_dl.cli.demo import run_demo

    run_demo(args.config, args.cohort, args.out, args.overrides)
