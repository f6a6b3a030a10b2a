"""Time each kernel beside its peer, with equal threads, and print a Markdown table.

    python scripts/benchmark.py [--device cuda] [--threads 1] [--only omp modwpt] [--clock cpu]

The peers come with `pip install "scd-dl[benchmark]"`. The exit status is 1 if any outputs disagree.
"""

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from scd_dl import nn
from scripts.gpu import kernels, plain
from scripts.gpu.timing import measure

CPU = torch.device("cpu")


@dataclass(frozen=True)
class Case:
    """One row of the table.

    Attributes:
        work: What is timed.
        ours, theirs: The two implementations. Without `theirs`, only ours is timed.
        peer: The name of theirs.
        agree: Given both outputs, whether they agree and the figure that shows it.
    """

    work: str
    ours: Callable[[], Any]
    peer: str = ""
    theirs: Callable[[], Any] | None = None
    agree: Callable[[Any, Any], tuple[bool, str]] | None = None


def close(limit: float) -> Callable[[Any, Any], tuple[bool, str]]:
    """Outputs agree when their largest difference is within `limit` of the largest value."""

    def agree(ours: torch.Tensor, theirs: Any) -> tuple[bool, str]:
        difference = np.abs(ours.cpu().numpy() - theirs).max() / np.abs(theirs).max()
        return difference <= limit, f"differ by {difference:.0e}"

    return agree


def modwpt(device: torch.device) -> Case:
    import pywt

    from scd_dl.nn.modwpt import daubechies

    x, ours = _kernel("modwpt", 16, device)
    wavelet = pywt.Wavelet(
        "db44", [taps / np.sqrt(2) for taps in pywt.orthogonal_filter_bank(daubechies(44))]
    )

    def tree() -> list[np.ndarray]:
        bands = [x]
        for depth in range(5):
            pairs = [pywt.swt(band, wavelet, 1, depth)[0] for band in bands]
            bands = [child for i, pair in enumerate(pairs) for child in (pair[::-1] if i % 2 else pair)]
        return bands

    def agree(ours: torch.Tensor, theirs: list[np.ndarray]) -> tuple[bool, str]:
        # PyWavelets uses the reversed filters at another delay, which changes only the phases.
        return close(1e-5)(torch.fft.rfft(ours).abs(), np.abs(np.fft.rfft(np.stack(theirs, 1))))

    return Case("MODWPT, db44, level 5, 16 x 7680", ours, "pywt.swt tree", tree, agree)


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
    return _csscht("csscht_128", 8000, device)


def csscht_4096(device: torch.device) -> Case:
    return _csscht("csscht_4096", 256, device)


def sample_entropy(device: torch.device) -> Case:
    import antropy

    x, ours = _kernel("sample_entropy", 1000, device, np.float64)

    def theirs() -> np.ndarray:
        return np.array([antropy.sample_entropy(row) for row in x])

    work = "Sample entropy, 1000 x 600"
    return Case(work, ours, "antropy", theirs, close(1e-12))


KERNELS = (modwpt, omp_spams, omp_sklearn, ksvd, csscht_128, csscht_4096, sample_entropy)


def _kernel(
    name: str, rows: int, device: torch.device, dtype: type = np.float32
) -> tuple[np.ndarray, Callable]:
    """Noise for one of the kernels of the GPU check, and a call of that kernel on it."""
    kernel = kernels.KERNELS[name]
    x = _noise(rows, kernel.samples).astype(dtype)
    return x, partial(torch.no_grad()(kernel.on(device)), torch.tensor(x, device=device))


def _csscht(name: str, rows: int, device: torch.device) -> Case:
    x, ours = _kernel(name, rows, device)
    dense = plain.csscht_matrix(x.shape[1], torch.complex64, CPU).numpy()
    return Case(
        f"CS-SCHT, {rows} x {x.shape[1]}", ours, "NumPy dense product", lambda: x @ dense, close(1e-5)
    )


def _coding_problem(device: torch.device) -> tuple[np.ndarray, np.ndarray, str, Callable[[], torch.Tensor]]:
    x, dictionary = _noise(8000, 128), kernels.random_atoms(torch.float64, device)
    ours = partial(nn.omp, torch.tensor(x, device=device), dictionary, kernels.CHOSEN)
    return x, _atoms(), "OMP, 8000 x 128, 256 atoms, 16 chosen, float64", ours


def _noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(shape).standard_normal(shape)


def _atoms() -> np.ndarray:
    return kernels.random_atoms(torch.float64, CPU).numpy()


def _misfit(x: np.ndarray, codes: np.ndarray, atoms: np.ndarray) -> float:
    return float(np.linalg.norm(x - codes @ atoms) / np.linalg.norm(x))


def _megabytes(peak_mb: float | None) -> str:
    return "unknown" if peak_mb is None else f"{peak_mb:.0f}"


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
            ours, seconds, peak_mb = measure(case.ours, args.device, clock)
            memory = _megabytes(peak_mb)
            cells = ["", "", memory, ""]
            if case.theirs:
                theirs, slower, peer_mb = measure(case.theirs, CPU, clock)
                ratio = slower / seconds
                agreed, detail = case.agree(ours, theirs) if case.agree else (True, "")
                status |= not agreed
                outputs = detail if agreed else f"DISAGREE: {detail}"
                cells = [f"{1e3 * slower:.1f}", f"{ratio:.2f}", f"{memory} / {_megabytes(peer_mb)}", outputs]
        print(f"| {case.work} | {1e3 * seconds:.1f} | {case.peer} | {' | '.join(cells)} |", flush=True)
    return status


if __name__ == "__main__":
    sys.exit(main())
