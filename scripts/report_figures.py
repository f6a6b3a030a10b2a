"""Make the picture and the figures of docs/report.md.

    python scripts/report_figures.py DATA [picture] [cost] [explanation]

DATA holds PhysioNet's databases in the folders cudb, mitdb and vfdb. The picture needs chromium on PATH.
"""

import io
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from scd_dl.inference import Model, load
from scd_dl.inference.report import write_report
from scd_dl.inference.report.explanation import Splicer, explain
from scd_dl.inference.report.rescoring import open_window
from scd_dl.inference.report.writing import examine, explained_page
from scd_dl.inference.signals import as_source
from scd_dl.records import open_recording
from scd_dl.signal.filters import runs
from scd_dl.simulation.people import write_wfdb

PICTURE = Path(__file__).parents[1] / "docs/images/report.png"


def picture(model: Model, data: Path, folder: Path) -> None:
    """The top of the page of cudb/cu05, and the first two rows of its first strip."""
    from PIL import Image
    from playwright.sync_api import sync_playwright

    write_report(model, open_recording(data / "cudb/cu05"), folder / "page.html")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1100, "height": 800}, device_scale_factor=1.5)
        page.goto((folder / "page.html").as_uri())
        page.add_style_tag(content="#events, #notes, footer, .paper svg:nth-child(n + 3) { display: none }")
        shot = Image.open(io.BytesIO(page.locator("main").screenshot())).convert("RGB")
    PICTURE.parent.mkdir(exist_ok=True)
    shot.quantize(256, Image.Quantize.MEDIANCUT, dither=Image.Dither.NONE).save(PICTURE, optimize=True)
    print(f"{PICTURE.name}: {PICTURE.stat().st_size / 1000:.0f} kB")


def cost(model: Model, data: Path, folder: Path) -> None:
    """Processor time and size for a day made of vfdb's records, which is full of episodes."""
    records = [open_recording(header).load().signal for header in sorted(data.glob("vfdb/*.hea"))]
    write_wfdb(folder / "day", np.resize(np.concatenate(records), 86_400 * 250)[:, None], 250)
    source, marks = open_recording(folder / "day"), [time.process_time()]
    model.score(source)
    marks.append(time.process_time())
    findings = examine(model, source)
    marks.append(time.process_time())
    page = explained_page(model, findings).encode()
    score_s, both_s, page_s = np.diff([*marks, time.process_time()])
    print(f"score {score_s:.1f} s; with beats and episodes {both_s:.1f} s; the page {page_s:.1f} s more")
    print(f"{len(page) / 1e6:.1f} MB, with {page.count(b'<tr id=')} strips")


def _risk_after_cutting(model: Model, splicer: Splicer, removed: np.ndarray) -> float:
    kept = [splicer.samples[start:stop] for start, stop in splicer.edges[runs(~removed)]]
    return model.score(np.concatenate(kept), splicer.fs).risk.iloc[0]


def explanation(model: Model, data: Path, folder: Path) -> None:
    """In one flagged minute a record, cut out the shaded seconds or others. The explanation never cuts."""
    rng, results, flagged, unexplained = np.random.default_rng(1), [], 0, 0
    for header in sorted(path for name in ("cudb", "mitdb", "vfdb") for path in data.glob(f"{name}/*.hea")):
        source = open_recording(header)
        findings = examine(model, as_source(source.samples(0, round(300 * source.fs)), source.fs))
        rows = findings.rows
        for row in rows[rows.risk >= model.threshold].nlargest(1, "risk").itertuples():
            splicer, score = open_window(model, findings, row.start_s, row.end_s)
            found = explain(splicer, score)
            flagged, unexplained = flagged + 1, unexplained + (found is None)
            if found and found.spans_s:
                middles_s = (splicer.edges[:-1] + splicer.edges[1:]) / 2 / splicer.fs
                named = np.searchsorted(np.ravel(found.spans_s), middles_s) % 2 == 1
                draws = [rng.permutation(np.flatnonzero(~named))[: named.sum()] for _ in range(5)]
                others = [_risk_after_cutting(model, splicer, np.isin(range(len(named)), d)) for d in draws]
                seconds = np.diff(found.spans_s).sum()
                results.append(
                    (seconds, row.risk, _risk_after_cutting(model, splicer, named), np.nanmean(others))
                )
    table = pd.DataFrame(results, columns=["shaded_s", "unaltered", "shaded cut", "others cut"])
    print(f"{flagged} flagged minutes: {len(table)} shaded, {unexplained} with too few ordinary beats")
    lower = (table["shaded cut"] < table["others cut"]).sum()
    print(f"cutting the shaded seconds gave the lower risk in {lower}")
    print(table.dropna().mean().round(2).to_string())


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (picture, cost, explanation)}
    if len(sys.argv) < 2 or not set(sys.argv[2:]) <= set(jobs):
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        for name in sys.argv[2:] or jobs:
            jobs[name](load(), Path(sys.argv[1]), Path(scratch))
