"""Downloads, from a loopback server that each test starts."""

import hashlib
import multiprocessing
import os
import pickle
import re
import resource
import signal
import socket
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from record_files import same, write, write_beats
from urllib3.util import connection, retry

from scd_dl.cohorts.loading import load_cohort
from scd_dl.cohorts.physionet import download_database
from scd_dl.errors import ScdError
from scd_dl.records import read
from scd_dl.records.remote import mirror
from scd_dl.records.remote.mirror import PIECE_BYTES

FRAMES = 200_000
DAT = "/sddb/1.0.0/30.dat"

# The children only download, and never touch what the server's thread holds.
pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    root = tmp_path_factory.mktemp("site")
    for seed, record in enumerate(["sddb/1.0.0/30", "sddb/1.0.0/40", "nsrdb/1.0.0/16265"]):
        path = root / record
        path.parent.mkdir(parents=True, exist_ok=True)
        signals = [f"{path.name}.dat 212 800 12 0 0 0 0 ECG"] * 2
        write(
            path.with_suffix(".hea"),
            [f"{path.name} 2 250 {FRAMES}", *signals, "#vfon: 00:10:00" * (seed == 0)],
        )
        path.with_suffix(".dat").write_bytes(np.random.default_rng(seed).bytes(3 * FRAMES))
        write_beats(path.with_suffix(".atr" if "nsrdb" in record else ".ari"), [250, 500 + 250 * seed])
    for folder in root.glob("*/1.0.0"):
        sums = [f"{hashlib.sha256(file.read_bytes()).hexdigest()} {file.name}" for file in folder.iterdir()]
        write(folder / "SHA256SUMS.txt", sums)
    return root


class Handler(BaseHTTPRequestHandler):
    """Serves `site`. Each request for `DAT` first takes one entry of `faults`."""

    def do_GET(self):
        server = self.server
        fault = server.faults.pop(0) if self.path == DAT and server.faults else None
        if not (server.site / self.path[1:]).is_file():
            fault = 404
        if isinstance(fault, int):
            self.send_response(fault)
            self.send_header("Retry-After", str(server.wait_s))
            return self.end_headers()
        content = (server.site / self.path[1:]).read_bytes()
        wanted = server.ranges and re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        start = int(wanted[1]) if wanted else 0
        body = content[start : int(wanted[2]) + 1 if wanted and wanted[2] else None]
        body = body[:1000] if fault == "short" else body
        if self.path == DAT:
            server.asked.append((start, len(body)))
        if fault == "hang up":
            return None
        self.send_response(416 if not body else 206 if wanted else 200)
        if wanted:
            self.send_header("Content-Range", f"bytes {start}-{start + len(body) - 1}/{len(content)}")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(
            body[:150_000] if fault in ("drop", "stall") else body[::-1] if fault == "garble" else body
        )
        return server.released.wait(30) if fault == "stall" else None

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(site, tmp_path, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        vars(server).update(site=site, ranges=True, faults=[], asked=[], pauses=[], wait_s=7)
        server.released, server.handle_error = threading.Event(), lambda *_: None
        monkeypatch.setenv("SCD_DL_PHYSIONET_URL", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setenv("SCD_DL_CACHE", str(tmp_path))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(retry, "time", SimpleNamespace(sleep=server.pauses.append))
        monkeypatch.setattr(mirror, "_PIECES_A_REQUEST", 4)
        threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
        yield server
        server.released.set()
        server.shutdown()


@pytest.fixture
def offline():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{closed.getsockname()[1]}"


@pytest.fixture(scope="module")
def truth(site):
    return read(site / "sddb/1.0.0/30").signal


def physionet_cohort(base_url=None, beats=False):
    return load_cohort("physionet", base_url, beats=beats)


def span(start=0, stop=FRAMES, base_url=None):
    return physionet_cohort(base_url).entries[0].open().samples(start, stop)


def whole():
    return read(download_database("sddb") / "30").signal


def child(target, *arguments):
    process = multiprocessing.get_context("fork").Process(target=target, args=arguments, daemon=True)
    process.start()
    return process


def test_cohort_has_the_patients_with_an_onset(server):
    entries = pickle.loads(pickle.dumps(physionet_cohort().entries))
    assert [(e.record, e.subject, e.group, e.onset_s) for e in entries] == [
        ("sddb/30", "sddb-30", "scd", 600),
        ("nsrdb/16265", "nsrdb-16265", "healthy", None),
    ]
    assert entries[0].open().n_samples == FRAMES
    beats = [entry.open() for entry in physionet_cohort(beats=True).entries]
    assert [(source.lead, source.beats_s.tolist()) for source in beats] == [("ari", [1, 2]), ("atr", [1, 4])]
    assert not server.asked


def test_only_the_needed_pieces_are_fetched_and_only_once(server, truth, offline):
    same(span(50_001, 80_000), truth[50_001:80_000])
    assert server.asked == [(2 * PIECE_BYTES, 2 * PIECE_BYTES)]
    same(span(60_000, 70_000, offline), truth[60_000:70_000])
    same(span(), truth)
    assert sum(size for _, size in server.asked) == 3 * FRAMES


def test_whole_files_replace_ranges(server, truth):
    same(whole(), truth)
    same(span(7, 90_000), truth[7:90_000])
    assert sum(size for _, size in server.asked) == 3 * FRAMES


@pytest.mark.parametrize("get", [span, whole])
@pytest.mark.parametrize("ranges", [True, False])
def test_dropped_connections_resume(server, truth, get, ranges):
    server.ranges, server.faults = ranges, ["drop", "hang up", "drop", "drop"]
    same(get(), truth)
    assert not server.faults and (server.asked[-1][0] > 400_000) == ranges


def test_busy_server_is_waited_for(server, truth):
    server.faults = [429, "hang up", "hang up", 503]
    same(span(), truth)
    assert server.pauses == [7, 2, 4, 7]


def test_a_wait_of_hours_is_cut_short(server, truth):
    server.faults, server.wait_s = [429], 10_000
    same(span(), truth)
    assert server.pauses == [60]


@pytest.mark.parametrize(
    ("faults", "cause", "pauses"),
    [
        ([404], "404", 0),
        ([429] * 9, "429", 5),
        (["drop"] * 9, "to resume", 0),
        (["short"], "another part", 0),
    ],
)
def test_refusals(server, faults, cause, pauses):
    server.faults = list(faults)
    with pytest.raises(ScdError, match=rf"30\.dat.*{cause}"):
        span()
    assert len(server.pauses) == pauses


def test_offline_fails_without_waiting(server, offline):
    with pytest.raises(ScdError, match=r"cannot be downloaded.*`simulated`"):
        physionet_cohort(offline)
    assert not server.pauses
    with pytest.raises(ScdError, match="use sddb, nsrdb, "):
        download_database("nosuchdb")


def test_bad_checksum_keeps_nothing(server, truth, tmp_path):
    server.faults = ["garble"]
    with pytest.raises(ScdError, match=r"30\.dat.*checksum"):
        whole()
    assert not (tmp_path / "physionet" / DAT[1:]).exists()
    same(whole(), truth)


@pytest.mark.parametrize(
    ("get", "file"), [(span, "30.dat/3"), (span, "30.hea"), (span, ".sums"), (whole, "30.dat")]
)
def test_damage_in_the_cache_is_fetched_again(server, truth, tmp_path, get, file):
    get()
    (path,) = (found for found in tmp_path.glob(f"physionet/sddb/**/{file}") if found.is_file())
    path.write_bytes(path.read_bytes()[::-1])
    same(span(), truth)


@pytest.mark.parametrize("get", [span, whole])
def test_a_killed_download_resumes(server, truth, tmp_path, get):
    server.faults = [None, "stall"]
    process = child(get)
    deadline = time.monotonic() + 30
    while len(server.asked) < 2:
        assert time.monotonic() < deadline
        time.sleep(0.005)
    os.kill(process.pid, signal.SIGKILL)
    process.join()
    same(get(), truth)
    assert process.exitcode == -signal.SIGKILL and server.asked[2][0] == 4 * PIECE_BYTES


def test_processes_share_the_cache(server, truth):
    processes = [child(lambda: same(span(), truth)) for _ in range(3)]
    for process in processes:
        process.join()
    assert [process.exitcode for process in processes] == [0, 0, 0]
    assert sum(size for _, size in server.asked) == 3 * FRAMES


@pytest.mark.parametrize("get", [span, whole])
def test_a_full_disk_is_named_and_survived(server, truth, get):
    def cramped():
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))
        with pytest.raises(ScdError, match=r"30\.dat.*cannot be written"):
            get()

    (process := child(cramped)).join()
    assert process.exitcode == 0
    same(get(), truth)


def test_the_download_command_fetches_what_a_config_reads_only_once(cli, server):
    Path("few.yaml").write_text(
        "model: StackedAutoencoder\ndata: {inputs: ImageInputs, selection: {horizon_min: 2}}"
    )
    cli("download", "sddb", "--config", "few.yaml")
    assert 2 * 60 * 250 * 3 <= sum(size for _, size in server.asked) <= 2 * 60 * 250 * 3 + 2 * PIECE_BYTES
    server.asked.clear()
    assert "sddb/30" in cli("inspect", "physionet", "--config", "few.yaml").out and not server.asked
    folder = Path(cli("download", "sddb", "--full").out.strip())
    assert (folder / "30.dat").read_bytes() == (server.site / DAT[1:]).read_bytes()


def test_one_timeout_between_files_is_retried(server, truth, monkeypatch):
    entry, real = physionet_cohort().entries[0], connection.create_connection

    def time_out_once(*_, **__):
        monkeypatch.setattr(connection, "create_connection", real)
        raise TimeoutError

    monkeypatch.setattr(connection, "create_connection", time_out_once)
    same(entry.open().samples(0, 100), truth[:100])
    assert connection.create_connection is real
