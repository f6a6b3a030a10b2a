"""The figures of the encoders, on records that the measured weights never saw."""

from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import sleepecg

from scd_dl.data.labelling import read_with_encoder
from scd_dl.data.pretrained import PretrainedEncoder, load_encoder
from scd_dl.data.strips.corpus import label_file, wave_files
from scd_dl.inference.annotations import DURATIONS, annotate
from scd_dl.inference.annotator import Annotator
from scd_dl.outcomes.bootstrap import rate, show
from scd_dl.records import Source
from scd_dl.records.labels import Labels, read_labels, read_waves
from scd_dl.signal.beat_scores import count_beats, f1
from scripts.results.models import HELD_OUT
from scripts.results.people import encoder_people, entry, leads, listed, strips
from scripts.results.runner import Figures, Protocol, Run, build

IN_TIME_S = 15


def coverage(spans: list[tuple[float, float]], duration_s: float, piece_s: float = 5) -> np.ndarray:
    """The share of each whole piece of a recording that the spans cover, to a tenth of a second."""
    steps = round(10 * piece_s)
    covered = np.zeros(int(duration_s // piece_s) * steps, bool)
    for start_s, end_s in spans:
        covered[round(10 * start_s) : round(10 * end_s)] = True
    return covered.reshape(-1, steps).mean(1)


def _reference(record: str, source: Source) -> Labels:
    return read_labels(str(label_file(entry(record))), source.fs, source.duration_s)


def _called(episodes: pd.DataFrame, kinds: list[str], source: Source) -> np.ndarray:
    """Whether episodes of these kinds cover half of each piece of 5 s."""
    return coverage(episodes[episodes.kind.isin(kinds)].to_numpy()[:, :2], source.duration_s) >= 0.5


def _of(mask: pd.Series | np.ndarray) -> str:
    return f"{np.sum(mask):,} of {len(mask):,}"


def _ds2(run: Run) -> Figures:
    encoder, figures = load_encoder(run.row.config), {}
    for lead, suffix in enumerate(("", "_second")):
        own, peer, af = Counter[str](), Counter[str](), []
        for record in listed("tapes").query("ds2 == 1 and record != 'mitdb:201'").record:
            source = entry(record).open(lead)
            labels, found = _reference(record, source), annotate(source, encoder=encoder, workers=1)
            own += count_beats(found.beats, labels)
            times_s = sleepecg.detect_heartbeats(source.load().signal, source.fs) / source.fs
            peer += count_beats(pd.DataFrame({"time_s": times_s, "kind": "N"}), labels)
            true = coverage(list(labels.af_s), source.duration_s) >= 0.5
            af.append([true, _called(found.episodes, ["af"], source)])
        true, called = np.concatenate(af, axis=1)
        scores = {"beats": f"{f1(own):.4f}", "sleepecg": f"{f1(peer):.4f}"}
        scores |= {kind.lower(): f"{f1(own, kind):.3f}" for kind in "VS"}
        if called.any():
            scores |= {"af_sensitivity": f"{called[true].mean():.1%}"}
            scores |= {"af_specificity": f"{1 - called[~true].mean():.1%}"}
        figures |= {name + suffix: text for name, text in scores.items()}
    return figures


def _judged(table: pd.DataFrame, encoder: PretrainedEncoder) -> pd.DataFrame:
    """What `annotate` and the gate make of each lead of these strips, beside the marks of ludb."""
    rows = []
    for row in table.itertuples():
        marks = wave_files(entry(row.record))
        for lead, source in enumerate(leads(row.record)):
            found = annotate(source, encoder=encoder, workers=1)
            [reading] = read_with_encoder([source.load().signal], source.fs, source.duration_s, encoder)
            seconds = (found.episodes.end_s - found.episodes.start_s).groupby(found.episodes.kind).sum()
            own = {"called": seconds.get("af", 0) > source.duration_s / 2, "vf": "vf" in seconds}
            own |= {
                "refused": not reading.readable,
                **found.beats.reindex(columns=DURATIONS).median(),
            }
            if marks:
                [waves_s] = read_waves([marks[lead]], source.fs, source.duration_s).waves_s
                own["true_qrs_ms"], own["true_qt_ms"] = 1000 * np.nanmedian(
                    waves_s[:, 1:] - waves_s[:, :1], 0
                )
            rows.append({"subject": row.subject} | own)
    return pd.DataFrame(rows).merge(table.assign(group=table.source, af=table.af.fillna(0).astype(bool)))


def _strips(encoder: PretrainedEncoder) -> Figures:
    table = _judged(strips().query("role == 'set_aside'"), encoder)
    handheld = table.database == "challenge-2017"
    figures = {"noisy_refused": _of(table.refused[table.kind == "~"])}
    figures["normal_refused"] = _of(table.refused[table.kind == "N"])
    for name, part in (("handheld", table[handheld]), ("resting", table[~handheld])):
        figures[f"{name}_vf"] = _of(part.vf)
        if part.called.any():
            score = rate(part, 2 * (part.af & part.called), part.af.astype(int) + part.called)
            figures[f"{name}_af"] = show(score, ".2f")
    ludb = table[table.database == "ludb"]
    for wave in (name for name in DURATIONS if ludb[name].notna().any()):
        true = ludb[f"true_{wave}"]
        for name, error in ((wave, ludb[wave] - true), (f"{wave}_constant", true.median() - true)):
            figures[name] = show(rate(ludb, error.abs().fillna(0), error.notna()), ".1f")
    return figures


def _monitored(source: Source, encoder: PretrainedEncoder) -> list[tuple[float, bool]]:
    """When `Monitor` would report the start, a change or the end of an arrest, and whether one stands."""
    annotator = Annotator(encoder, source.fs)
    changes = [change for part in annotator.feed(source.load().signal) for change in part.changes]
    return [(0, False), *((annotator.known_at_s(c.second), c.is_arrest) for c in changes)]


def _delay_s(events: list[tuple[float, bool]], onset_s: float) -> float:
    """From the onset until an arrest stands reported; 0 if the tachycardia before it already had been."""
    if [stands for time_s, stands in events if time_s <= onset_s][-1]:
        return 0
    return min((time_s - onset_s for time_s, stands in events if time_s > onset_s and stands), default=np.inf)


def _arrests(encoder: PretrainedEncoder) -> Figures:
    pieces, delays_s = [], []
    for row in listed("tapes").query("database in ['cudb', 'vfdb'] and set_aside == 1").itertuples():
        source = entry(row.record).open()
        spans, episodes = _reference(row.record, source).spans, annotate(source, encoder=encoder).episodes
        vf, vt, unread = (
            coverage([span[:2] for span in spans if span.kind in kinds], source.duration_s)
            for kinds in (["vf"], ["vt"], ["unknown", "unreadable"])
        )
        true = np.select([unread > 0, vf == 1, vt == 1, vf + vt == 0], ["", "vf", "vt", "other"], "")
        called = np.where(
            true == "vt", _called(episodes, ["vf", "vt"], source), _called(episodes, ["vf"], source)
        )
        pieces.append(
            pd.DataFrame({"subject": row.subject, "group": row.database, "true": true, "called": called})
        )
        if row.onset_s < source.duration_s:
            delays_s.append(_delay_s(_monitored(source, encoder), row.onset_s))
    table = pd.concat(pieces, ignore_index=True)
    figures = {
        f"{kind}_called": show(rate(part, part.called), ".1%") for kind, part in table.groupby("true") if kind
    }
    figures |= {"patients": str(table.subject.nunique()), "delay_s": f"{np.median(delays_s):.1f}"}
    return figures | {"in_time": _of(np.array(delays_s) <= IN_TIME_S)}


def _false_arrests(encoder: PretrainedEncoder) -> Figures:
    table, false, hours = listed("wide").query("group != 'scd'"), Counter[int](), Counter[int]()
    for row in table[~table.subject.isin(encoder_people("held-out").subject)].itertuples():
        for lead, source in enumerate(leads(row.record)[:2]):
            source = source if np.isnan(row.end_s) else _head(source, row.end_s)
            false[lead] += sum(
                now > before for (_, before), (_, now) in pairwise(_monitored(source, encoder))
            )
            hours[lead] += source.duration_s / 3600
    return {
        f"false_{name}": f"{false[i]} in {hours[i]:.0f} hours" for i, name in enumerate(("first", "second"))
    }


def _head(source: Source, end_s: float) -> Source:
    return replace(source, n_samples=min(source.n_samples, round(end_s * source.fs)))


def _held_out(run: Run) -> Figures:
    encoder = load_encoder(build(HELD_OUT, run.out))
    return _strips(encoder) | _arrests(encoder) | _false_arrests(encoder)


DS2 = Protocol("the shipped weights on the records of DS2, which they were not trained on", _ds2)
STRIPS = Protocol(
    "the shipped weights on the strips that are set aside", lambda run: _strips(load_encoder(run.row.config))
)
SET_ASIDE = Protocol("the shipped recipe without the people who are set aside, tested on them", _held_out)
