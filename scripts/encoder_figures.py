"""Measure encoder-v2 on people whom the measured weights never saw, and write the tables of its card.

    python scripts/encoder_figures.py DATA [TABLE ...] [--runs runs/encoder-v2]

It needs the encoders of build_encoder.py, and `pip install ".[benchmark]"`.
"""

import argparse
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import people
import strip_figures
from results import write_block
from strip_figures import Encoders, Rows

from scd_dl.data.labelling import label_windows
from scd_dl.data.preprocessing import read_windows
from scd_dl.data.pretrained import PretrainedEncoder, load_encoder
from scd_dl.evaluation.metrics import rate, show
from scd_dl.inference.annotations import annotate
from scd_dl.inference.annotator import Annotator
from scd_dl.records import Source, open_recording
from scd_dl.records.labels import Labels, read_labels
from scd_dl.signal import Unusable
from scd_dl.signal.beat_scores import count_beats, coverage, f1
from scd_dl.tables import to_markdown

IN_TIME_S = 15


def leads(record: str) -> list[Source]:
    return [open_recording(record, lead=lead) for lead in open_recording(record).ecg_leads[:2]]


def reference(record: str, source: Source) -> Labels:
    return read_labels(f"{record}.atr", source.fs, source.duration_s)


def _peers() -> dict[str, Callable[[np.ndarray, float], np.ndarray]]:
    import neurokit2
    import sleepecg

    def neurokit(x: np.ndarray, fs: float) -> np.ndarray:
        return neurokit2.ecg_peaks(neurokit2.ecg_clean(x, fs), fs)[1]["ECG_R_Peaks"]

    return {"sleepecg": sleepecg.detect_heartbeats, "NeuroKit2": neurokit}


def beat_table(data: Path, encoders: Encoders) -> Rows:
    table = people.labelled(data)
    tests = {
        "mitdb DS2, shipped weights": ("shipped", [str(data / "mitdb" / str(r)) for r in people.DS2]),
        "svdb, the third set aside": ("fold2", table.record[(table.folder == "svdb") & (table.third == 2)]),
    }
    rows = []
    for title, (name, records) in tests.items():
        for lead in (0, 1):
            counts = {method: Counter[str]() for method in ("encoder", *_peers())}
            for record in records:
                source = open_recording(record, lead=lead)
                labels, signal = reference(record, source), source.load().signal
                counts["encoder"] += count_beats(annotate(source, encoder=encoders[name]).beats, labels)
                for peer, detect in _peers().items():
                    found = pd.DataFrame({"time_s": detect(signal, source.fs) / source.fs, "kind": "N"})
                    counts[peer] += count_beats(found, labels)
            own = counts["encoder"]
            rows.append(
                {
                    "Test people": title,
                    "Lead": lead + 1,
                    "Beat F1": f"{f1(own):.4f}",
                    **{peer: f"{f1(counts[peer]):.4f}" for peer in _peers()},
                    "V F1": f"{f1(own, 'V'):.3f}",
                    "V sensitivity": f"{own['V match'] / own['V true']:.3f}",
                    "V precision": f"{own['V match'] / own['V found']:.3f}",
                    "S F1": f"{f1(own, 'S'):.3f}",
                }
            )
    return rows


def af_table(data: Path, encoders: Encoders) -> Rows:
    """Pieces of atrial fibrillation or flutter in Holter recordings, by their rhythm labels."""
    rows = []
    for lead in (0, 1):
        counts = Counter[tuple[bool, bool]]()
        for record in (str(data / "mitdb" / str(number)) for number in people.DS2):
            source = open_recording(record, lead=lead)
            episodes = annotate(source, encoder=encoders["shipped"]).episodes.query("kind == 'af'")
            spans = (reference(record, source).af_s, episodes[["start_s", "end_s"]].to_numpy())
            true, called = (coverage(list(each), source.duration_s) >= 0.5 for each in spans)
            counts.update(zip(true, called, strict=True))
        hits, missed, false = counts[True, True], counts[True, False], counts[False, True]
        rows.append(
            {
                "Lead": lead + 1,
                "AF pieces": hits + missed,
                "Sensitivity": f"{hits / (hits + missed):.3f}",
                "Other pieces": counts.total() - hits - missed,
                "Specificity": f"{1 - false / (counts.total() - hits - missed):.3f}",
            }
        )
    return rows


def unseen_arrests(data: Path, encoders: Encoders) -> Iterator[tuple[tuple, int, Source, PretrainedEncoder]]:
    """Each lead of cudb and of vfdb's third set aside, with an encoder that never saw its patient."""
    table = people.labelled(data)
    for row in table[(table.folder == "cudb") | ((table.folder == "vfdb") & (table.third == 2))].itertuples():
        for lead, source in enumerate(leads(row.record)):
            if f"fold{row.third}" in encoders:
                yield row, lead, source, encoders[f"fold{row.third}"]


def vf_table(data: Path, encoders: Encoders) -> Rows:
    counts = []
    for row, lead, source, encoder in unseen_arrests(data, encoders):
        spans, episodes = reference(row.record, source).spans, annotate(source, encoder=encoder).episodes
        vf, vt, unread = (
            coverage([s[:2] for s in spans if s.kind in kinds], source.duration_s)
            for kinds in (["vf"], ["vt"], ["unknown", "unreadable"])
        )
        called, either = (
            coverage(episodes[episodes.kind.isin(kinds)].to_numpy()[:, :2], source.duration_s) >= 0.5
            for kinds in (["vf"], ["vf", "vt"])
        )
        pieces = {
            "vf": (vf == 1) & (unread == 0),
            "vt": (vt == 1) & (unread == 0),
            "other": vf + vt + unread == 0,
        }
        counts.append(
            {"subject": row.subject, "group": row.folder, "lead": lead}
            | {name: mask.sum() for name, mask in pieces.items()}
            | {
                f"{name}_called": (mask & (either if name == "vt" else called)).sum()
                for name, mask in pieces.items()
            }
        )
    table = pd.DataFrame(counts)
    parts = {"Both, first lead": table[table.lead == 0]}
    parts |= {f"{folder}, lead {lead + 1}": part for (folder, lead), part in table.groupby(["group", "lead"])}
    return [
        {
            "Test people": f"{title} ({part.subject.nunique()} patients)",
            "VF pieces": part.vf.sum(),
            "Sensitivity": show(rate(part, part.vf_called, part.vf), ".3f"),
            "Other pieces": part.other.sum(),
            "Specificity": show(rate(part, part.other - part.other_called, part.other), ".3f"),
            "VT pieces called VT or VF": f"{part.vt_called.sum()} of {part.vt.sum()}"
            if part.vt.sum()
            else None,
        }
        for title, part in parts.items()
    ]


def monitored(source: Source, encoder: PretrainedEncoder) -> list[tuple[float, str]]:
    """When `Monitor` would report the start, a change or the end of an arrest."""
    annotator = Annotator(encoder, source.fs)
    changes = [change for part in annotator.feed(source.load().signal) for change in part.changes]
    return [(annotator.known_at_s(c.second), c.kind if c.is_arrest else "end") for c in changes]


def delay_s(events: list[tuple[float, str]], onset_s: float) -> float:
    """From the onset until an arrest stands reported; 0 if the tachycardia before it already had been."""
    earlier = [kind for time_s, kind in events if time_s <= onset_s]
    if earlier and earlier[-1] != "end":
        return 0
    return min(
        (time_s - onset_s for time_s, kind in events if time_s > onset_s and kind != "end"), default=np.inf
    )


def arrest_table(data: Path, encoders: Encoders) -> Rows:
    delays: dict[int, list[float]] = {0: [], 1: []}
    for row, lead, source, encoder in unseen_arrests(data, encoders):
        if row.onset_s < source.duration_s:
            delays[lead].append(delay_s(monitored(source, encoder), row.onset_s))
    table = people.read(data, "cohort-wide.csv")
    table = table[table.group != "scd"]
    table = table[~table.subject.isin(people.encoder_people(data, "fold2").subject)]
    false, hours = Counter[int](), Counter[int]()
    seen = table.subject.isin(people.encoder_people(data, "shipped").subject)
    for record, name in zip(table.record, np.where(seen, "fold2", "shipped"), strict=True):
        for lead, source in enumerate(leads(record)):
            kinds = ["end", *(kind for _, kind in monitored(source, encoders[name]))]
            false[lead] += sum(before == "end" and kind != "end" for before, kind in pairwise(kinds))
            hours[lead] += source.duration_s / 3600
    return [
        {
            "Lead": lead + 1,
            f"Reported within {IN_TIME_S} s": f"{np.sum(np.array(d) <= IN_TIME_S)} of {len(d)}",
            "Reported at all": f"{np.isfinite(d).sum()} of {len(d)}",
            "Median delay": f"{np.median(d):.1f} s",
            "False arrests": f"{false[lead]} in {hours[lead]:.0f} h, "
            f"or {24 * false[lead] / hours[lead]:.1f} a day",
        }
        for lead, d in delays.items()
        if d
    ]


def icu_table(data: Path, encoders: Encoders) -> Rows:
    counts = Counter[tuple[str, bool, bool]]()
    for header in sorted((data / "challenge-2015").glob("*.hea")):
        kind, truth = (line.strip("# ") for line in header.read_text().splitlines() if line.startswith("#"))
        source = open_recording(header)
        # The monitor needs a few seconds more than the records that end at the alarm have.
        arrests = annotate(source, encoder=encoders["shipped"]).arrests
        counts[kind, truth.startswith("True"), arrests.start_s.between(270, 300).any()] += 1
    return [
        {
            "Bedside alarm": kind.replace("_", " ")
            .replace("Flutter Fib", "flutter or fibrillation")
            .capitalize()
        }
        | {
            title: f"{counts[kind, true, True]} of {counts[kind, true, True] + counts[kind, true, False]}"
            for title, true in (("True alarms with an arrest", True), ("False alarms with an arrest", False))
        }
        for kind in sorted({kind for kind, _, _ in counts})
    ]


def gate_table(data: Path, encoders: Encoders) -> Rows:
    statuses = Counter[str]()
    for row, _, source, encoder in unseen_arrests(data, encoders):
        if row.folder == "cudb":
            starts_s = np.arange(row.onset_s % 60, row.onset_s - 59, 60)
            for window in label_windows(list(read_windows(source, starts_s, 60)), source.fs, 60, encoder):
                statuses[f"unusable: {window}" if isinstance(window, Unusable) else "ok"] += 1
    return [
        {"Status": f"`{s}`", "Minutes": n, "Share": f"{n / statuses.total():.1%}"}
        for s, n in statuses.most_common()
    ]


TABLES = {
    "handheld": strip_figures.handheld_table,
    "resting": strip_figures.resting_table,
    "waves": strip_figures.wave_table,
    "af": af_table,
    "beats": beat_table,
    "vf": vf_table,
    "arrest": arrest_table,
    "icu": icu_table,
    "gate": gate_table,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; by default all")
    parser.add_argument("--runs", type=Path, default=Path("runs/encoder-v2"))
    args = parser.parse_intermixed_args()
    loaded = {name: load_encoder(args.runs / name) for name in ("fold0", "fold1", "fold2")} | {
        "shipped": load_encoder(),
        "first": load_encoder("encoder"),
    }
    for name in args.tables or TABLES:
        text = to_markdown(TABLES[name](args.data, loaded))
        print(f"\n{name}\n{text}", flush=True)
        write_block(f"encoder-v2-{name}", text)
