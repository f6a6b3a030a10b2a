"""Time each kernel beside its peer, with equal threads, and print a Markdown table.

    python scripts/benchmark.py [--device cuda] [--threads 1] [--only omp modwpt] [--clock cpu]

The peers come with `pip install "scd-dl[benchmark]"`. The exit status is 1 if any outputs disagree.
"""

import argparse
import ctypes
import gc
import re
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from scd_dl import nn


@dataclass(frozen=True)
class Case:
    """One row of the table.

    Attributes:
        work: What is timed.
        ours, theirs: The two implementations. Without `theirs`, only ours is timed.
        peer: The name of theirs.
        agree: Given both outputs, whether they agree and the figure that shows it.
        warm_up: Whether to make an untimed call first, which pays for compilation and caches.
    """

    work: str
    ours: Callable[[], Any]
    peer: str = ""
    theirs: Callable[[], Any] | None = None
    agree: Callable[[Any, Any], tuple[bool, str]] | None = None
    warm_up: bool = True


def close(limit: float) -> Callable[[Any, Any], tuple[bool, str]]:
    """Outputs agree when their largest difference is within `limit` of the largest value."""

    def agree(ours: torch.Tensor, theirs: Any) -> tuple[bool, str]:
        difference = np.abs(ours.cpu().numpy() - theirs).max() / np.abs(theirs).max()
        return difference <= limit, f"differ by {difference:.0e}"

    return agree


def modwpt(device: torch.device) -> Case:
    import pywt

    from scd_dl.nn._db44 import DB44

    x = _noise(16, 7680).astype(np.float32)
    wavelet = pywt.Wavelet("db44", [taps / np.sqrt(2) for taps in pywt.orthogonal_filter_bank(DB44)])

    def tree() -> list[np.ndarray]:
        bands = [x]
        for depth in range(5):
            pairs = [pywt.swt(band, wavelet, 1, depth)[0] for band in bands]
            bands = [child for i, pair in enumerate(pairs) for child in (pair[::-1] if i % 2 else pair)]
        return bands

    def agree(ours: torch.Tensor, theirs: list[np.ndarray]) -> tuple[bool, str]:
        # PyWavelets uses the reversed filters at another delay, which changes only the phases.
        return close(1e-5)(torch.fft.rfft(ours).abs(), np.abs(np.fft.rfft(np.stack(theirs, 1))))

    transform, windows = nn.MODWPT().to(device), torch.tensor(x, device=device)
    return Case("MODWPT, db44, level 5, 16 x 7680", lambda: transform(windows), "pywt.swt tree", tree, agree)


def omp_spams(device: torch.device) -> Case:
    import spams

    x, atoms, work, ours = _coding_problem(device)

    def agree(codes: torch.Tensor, theirs: Any) -> tuple[bool, str]:
        # SPAMS picks the atom that most lowers the residual, so its codes differ.
        a, b = _misfit(x, codes.cpu().numpy(), atoms), _misfit(x, theirs.T.toarray(), atoms)
        return a <= 1.02 * b, f"residual {a:.4f} against {b:.4f}"

    threads = torch.get_num_threads()
    return Case(work, ours, "SPAMS", lambda: spams.omp(x.T, atoms.T, L=16, numThreads=threads), agree)


def omp_sklearn(device: torch.device) -> Case:
    from sklearn.linear_model import orthogonal_mp_gram

    x, atoms, work, ours = _coding_problem(device)

    def theirs() -> np.ndarray:
        return orthogonal_mp_gram(atoms @ atoms.T, atoms @ x.T, n_nonzero_coefs=16).T

    return Case(work, ours, "orthogonal_mp_gram", theirs, close(1e-10))


def ksvd(device: torch.device) -> Case:
    from ksvd import ApproximateKSVD

    random = np.random.default_rng(2)
    x = (_noise(4000, 256) * (random.random((4000, 256)) < 0.04)) @ _atoms() + 0.02 * _noise(4000, 128)
    start = nn.initial_dictionary(torch.tensor(x), 256, "random", torch.Generator().manual_seed(0))
    signals = torch.tensor(x, device=device)

    def ours() -> torch.Tensor:
        atoms = start.to(device)
        for _ in range(20):
            atoms = nn.ksvd_step(signals, atoms, 16).dictionary
        return atoms

    class SameStart(ApproximateKSVD):
        def _initialize(self, _: np.ndarray) -> np.ndarray:
            return start.numpy().copy()

    def theirs() -> np.ndarray:
        return SameStart(256, max_iter=20, transform_n_nonzero_coefs=16).fit(x).components_

    def agree(*dictionaries: Any) -> tuple[bool, str]:
        both = [torch.as_tensor(atoms).cpu() for atoms in dictionaries]
        a, b = (_misfit(x, nn.omp(signals.cpu(), atoms, 16).numpy(), atoms.numpy()) for atoms in both)
        return a <= 1.01 * b, f"residual {a:.4f} against {b:.4f}"

    return Case("k-SVD, 20 iterations, 4000 x 128, 256 atoms, 16 chosen", ours, "ksvd", theirs, agree)


def csscht_128(device: torch.device) -> Case:
    return _csscht(device, 8000, 128)


def csscht_4096(device: torch.device) -> Case:
    return _csscht(device, 256, 4096)


def sample_entropy(device: torch.device) -> Case:
    import antropy

    x = _noise(1000, 600)
    series = torch.tensor(x, device=device)

    def theirs() -> np.ndarray:
        return np.array([antropy.sample_entropy(row) for row in x])

    work = "Sample entropy, 1000 x 600"
    return Case(work, lambda: nn.sample_entropy(series), "antropy", theirs, close(1e-12))


KERNELS = (modwpt, omp_spams, omp_sklearn, ksvd, csscht_128, csscht_4096, sample_entropy)


def _csscht(device: torch.device, count: int, n: int) -> Case:
    x = _noise(count, n).astype(np.float32)
    h = g = np.array([[1, 1], [1, -1]], np.complex64)
    while len(h) < n:
        s, d = (g * np.repeat(np.array([1, twiddle], np.complex64), len(g) // 2) for twiddle in (1j, -1))
        h, g = np.block([[h, h], [s, -s]]), np.block([[g, g], [d, -d]])
    dense = h[[int(f"{k:0{n.bit_length() - 1}b}"[::-1], 2) for k in range(n)]].conj().T.copy()
    transform, signals = nn.CSSCHT(n).to(device), torch.tensor(x, device=device)
    work = f"CS-SCHT, {count} x {n}"
    return Case(work, lambda: transform(signals), "NumPy dense product", lambda: x @ dense, close(1e-5))


def _coding_problem(device: torch.device) -> tuple[np.ndarray, np.ndarray, str, Callable[[], torch.Tensor]]:
    x, atoms = _noise(8000, 128), _atoms()
    signals, dictionary = torch.tensor(x, device=device), torch.tensor(atoms, device=device)
    return x, atoms, "OMP, 8000 x 128, 256 atoms, 16 chosen, float64", lambda: nn.omp(signals, dictionary, 16)


def _noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(shape).standard_normal(shape)


def _atoms() -> np.ndarray:
    atoms = _noise(256, 128)
    return atoms / np.linalg.norm(atoms, axis=1, keepdims=True)


def _misfit(x: np.ndarray, codes: np.ndarray, atoms: np.ndarray) -> float:
    return float(np.linalg.norm(x - codes @ atoms) / np.linalg.norm(x))


def _status_mb(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def _watch_memory(device: torch.device) -> Callable[[], str]:
    """A reader of the peak growth in MB from now on: of GPU memory, or on Linux of the process."""
    gc.collect()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        held = torch.cuda.memory_allocated(device)
        return lambda: f"{(torch.cuda.max_memory_allocated(device) - held) / 2**20:.0f}"
    try:
        # Freed pages would otherwise be reused without showing as growth.
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return lambda: "unknown"
    resident = _status_mb("VmRSS")
    return lambda: f"{_status_mb('VmHWM') - resident:.0f}"


def measure(
    run: Callable[[], Any], device: torch.device, clock: Callable[[], float], warm_up: bool
) -> tuple[Any, float, str]:
    """The output, the best time of as many calls as fit in 2 s (at most 20), and the peak memory of one."""

    def timed() -> tuple[Any, float]:
        start = clock()
        output = run()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        return output, clock() - start

    if warm_up:
        timed()
    peak = _watch_memory(device)
    output, seconds = timed()
    memory, times = peak(), [seconds]
    while sum(times) < 2 and len(times) < 20:
        times.append(timed()[1])
    return output, min(times), memory


def main(cases: Sequence[Callable[[torch.device], Case]] = KERNELS) -> int:
    """Run the cases chosen on the command line, and return the exit status."""
    parser = argparse.ArgumentParser(description="Time scd_dl beside its peers.")
    parser.add_argument("--device", type=torch.device, default="cpu", help="for our side; peers use the CPU")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads(), help="for both sides")
    parser.add_argument("--only", nargs="+", default=[""], metavar="NAME", help="run cases that start so")
    parser.add_argument("--clock", choices=["wall", "cpu"], default="wall", help="cpu suits a busy machine")
    args = parser.parse_args()
    names = [case.__name__ for case in cases]
    if not all(any(name.startswith(prefix) for name in names) for prefix in args.only):
        parser.error(f"--only takes the start of one of: {', '.join(names)}")
    if args.threads < 1:
        parser.error("--threads must be at least 1")
    if args.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("there is no CUDA device")
    clock = time.perf_counter if args.clock == "wall" else time.process_time
    torch.set_num_threads(args.threads)

    print(f"torch {torch.__version__}, {args.device}, threads: {args.threads}, {args.clock} time\n")
    print("| Work | Ours (ms) | Peer | Peer (ms) | Times faster | Peak MB, ours / peer | Outputs |")
    print("|---|--:|---|--:|--:|--:|---|")
    status = 0
    for build in (case for case in cases if case.__name__.startswith(tuple(args.only))):
        try:
            case = build(args.device)
        except ModuleNotFoundError as error:
            print(f"| {build.__name__} | | {error.name} is not installed | | | | |")
            continue
        # Only libraries that are already loaded can be limited, so this comes after the case's imports.
        with threadpool_limits(args.threads):
            ours, seconds, memory = measure(case.ours, args.device, clock, case.warm_up)
            cells = ["", "", memory, ""]
            if case.theirs:
                theirs, slower, peer_memory = measure(case.theirs, torch.device("cpu"), clock, case.warm_up)
                ratio = slower / seconds
                agreed, detail = case.agree(ours, theirs) if case.agree else (True, "")
                status |= not agreed
                outputs = detail if agreed else f"DISAGREE: {detail}"
                cells = [f"{1e3 * slower:.1f}", f"{ratio:.2f}", f"{memory} / {peer_memory}", outputs]
        print(f"| {case.work} | {1e3 * seconds:.1f} | {case.peer} | {' | '.join(cells)} |", flush=True)
    return status


if __name__ == "__main__":
    sys.exit(main())
