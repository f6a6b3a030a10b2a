"""Orthogonal matching pursuit, differentiable given the atoms it chooses."""

from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding, pad

from scd_dl.errors import ScdError, require
from scd_dl.nn._runtime import (
    CACHED_VALUES,
    at_least_float32,
    check_count,
    check_series,
    chunks,
    exporting,
    full_precision,
    in_threads,
    on_cpu,
    or_one,
    tracing,
    widest_float,
)

ErrorKind = Literal["relative", "squared"]

# An atom whose squared distance from the span of the chosen ones is below this adds only rounding error.
_LEAST_PIVOT = 1e-10


def omp(
    x: Tensor,
    dictionary: Tensor,
    max_atoms: int | None = None,
    tolerance: float | None = None,
    *,
    error: ErrorKind = "relative",
) -> Tensor:
    """Code signals with a few atoms of a dictionary, by orthogonal matching pursuit.

    The method is that of Pati et al. (1993), https://doi.org/10.1109/ACSSC.1993.342465. Gradients reach the
    signals and the atoms, with the choice of atoms held fixed.

    Each signal stops on its own: at `max_atoms`, at `tolerance`, or when no atom can lower its error.

    Unlike in scikit-learn, a signal that is already within the tolerance gets no atom. `torch.compile` and
    an ONNX export unroll the loop, so set `max_atoms` for them.

    Args:
        x: Signals (..., n).
        dictionary: Atoms (m, n). They are compared at unit norm, whatever their own.
        max_atoms: The most atoms a signal may use.
        tolerance: The error at which a signal stops. Give this, `max_atoms` or both.
        error: "relative" is |residual| / |x|; "squared" is |residual|^2, as scikit-learn's `tol`.

    Returns:
        Sparse codes (..., m) such that `codes @ dictionary` approximates `x`.

    Examples:
        >>> omp(torch.tensor([[3.0, 0.5, 2]]), torch.eye(3), max_atoms=2)
        tensor([[3., 0., 2.]])
    """
    indices, coefficients = omp_sparse(x, dictionary, max_atoms, tolerance, error=error)
    return _dense(indices, coefficients, dictionary.shape[0])


def omp_sparse(
    x: Tensor,
    dictionary: Tensor,
    max_atoms: int | None = None,
    tolerance: float | None = None,
    *,
    error: ErrorKind = "relative",
) -> tuple[Tensor, Tensor]:
    """Code signals as `omp` does, keeping only the atoms that were chosen.

    k is min(max_atoms, m, n). A signal that stops early is padded with index 0 and coefficient 0.

    Returns:
        The indices (..., k) of the atoms and their coefficients (..., k), in the order chosen.

    Examples:
        >>> omp_sparse(torch.tensor([[2.0, 0.5, 3]]), torch.eye(3), max_atoms=2)
        (tensor([[2, 0]]), tensor([[3., 2.]]))
    """
    _check(x, dictionary, max_atoms, tolerance, error)
    most = min(*dictionary.shape, max_atoms or dictionary.shape[0])
    dtype = torch.promote_types(at_least_float32(dictionary).dtype, x.dtype)
    code = _code if exporting() else _Coding.apply
    signals = x.reshape(-1, x.shape[-1]).to(dtype)
    with full_precision(x):
        indices, coefficients = code(signals, dictionary.to(dtype), most, tolerance or 0.0, error)[:2]
    return indices.reshape(*x.shape[:-1], most), coefficients.reshape(*x.shape[:-1], most)


class _Coding(torch.autograd.Function):
    """With chosen atoms A, c = (A A')^-1 A x. Its gradient costs one more solve, and no graph is kept."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, dictionary: Tensor, *settings: Any) -> tuple[Tensor, Tensor]:
        indices, coefficients, counts = _code(x, dictionary, *settings)
        ctx.save_for_backward(x, dictionary, indices, coefficients, counts)
        ctx.mark_non_differentiable(indices)
        return indices, coefficients

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, _: Tensor, upstream: Tensor) -> tuple[Tensor | None, ...]:
        x, dictionary, indices, coefficients, counts = ctx.saved_tensors
        m, most = len(dictionary), indices.shape[1]
        for_x = torch.empty_like(x) if ctx.needs_input_grad[0] else None
        for_atoms = torch.zeros_like(dictionary) if ctx.needs_input_grad[1] else None
        with full_precision(x):
            wide = dictionary.to(widest_float(x))
            gram = wide @ wide.T
            for rows in chunks(x, 2 * m + (0 if on_cpu(x) else most**2)):
                solved = _solve(gram, indices[rows], counts[rows], upstream[rows])
                dual = _dense(indices[rows], solved.to(x.dtype), m)
                pulled = dual @ dictionary
                if for_x is not None:
                    for_x[rows] = pulled
                if for_atoms is not None:
                    codes = _dense(indices[rows], coefficients[rows], m)
                    for_atoms.addmm_(dual.T, torch.addmm(x[rows], codes, dictionary, alpha=-1))
                    for_atoms.addmm_(codes.T, pulled, alpha=-1)
        return for_x, for_atoms, None, None, None


def _code(
    x: Tensor, dictionary: Tensor, most: int, tolerance: float, error: ErrorKind
) -> tuple[Tensor, Tensor, Tensor]:
    """Indices (B, k), coefficients (B, k) and the number of atoms used (B,)."""
    # A Gram matrix squares the condition number, which float32 cannot afford with atoms as alike as beats.
    atoms = dictionary.detach().to(widest_float(x))
    norms = or_one((atoms * atoms).sum(1).sqrt())
    atoms = atoms / norms[:, None]
    gram = atoms @ atoms.T
    rounding = max(4 * torch.finfo(x.dtype).eps, 1e-13)
    pursue = _pursue_compiled if on_cpu(x) else _pursue

    def code_chunk(chunk: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        signals = chunk.detach().to(atoms.dtype)
        energy = (signals * signals).sum(1)
        excess = energy - (tolerance**2 * energy if error == "relative" else tolerance)
        if tolerance == 0:
            # The running error is a difference of energies, and may round to zero before the residual does.
            excess = 2 * energy
        indices, coefficients, counts = pursue(signals @ atoms.T, gram, excess, rounding**2 * energy, most)
        # NaN in must be NaN out, not the empty code of a silent signal.
        poison = energy + norms.sum()
        coefficients = coefficients / norms[indices] + (poison - poison)[:, None]
        return indices, coefficients.to(x.dtype), counts

    if tracing():
        return code_chunk(x)
    indices = x.new_empty(len(x), most, dtype=torch.int64)
    coefficients = x.new_empty(len(x), most)
    counts = x.new_empty(len(x), dtype=torch.int64)
    if on_cpu(x):

        def work(chunk: np.ndarray, *results: np.ndarray) -> None:
            for result, found in zip(results, code_chunk(torch.from_numpy(chunk)), strict=True):
                result[...] = found.numpy()

        step = max(1, CACHED_VALUES // (x.shape[1] + 2 * len(atoms)))
        in_threads(work, (x, indices, coefficients, counts), step)
        return indices, coefficients, counts
    # Unlike the compiled kernel, torch keeps a basis for every signal.
    for rows in chunks(x, x.shape[1] + len(atoms) * most):
        indices[rows], coefficients[rows], counts[rows] = code_chunk(x[rows])
    return indices, coefficients, counts


def _pursue(
    correlations: Tensor, gram: Tensor, excess: Tensor, negligible: Tensor, most: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Incremental QR in a fixed number of steps.

    On a GPU each operation costs a launch. So every signal takes all the steps, and those past its end, which
    may hold anything, are discarded afterwards in one go.

    Args:
        correlations: (B, m), of each signal with each unit atom.
        gram: (m, m), of the unit atoms.
        excess: (B,), the energy that each signal has yet to lose.
        negligible: (B,), the squared correlation that is only rounding error.
        most: The number of steps.
    """
    # Everything stays (B, 1, m) or (B, 1, 1): reshapes inside the loop would make the export much slower.
    left = correlations[:, None]
    # Row i of `basis` holds the correlation of the i-th orthonormalised choice with every atom.
    basis = left
    room = None if exporting() else left.new_empty(left.shape[0], most, left.shape[2])
    chosen, weights, lengths = [], [], []
    for step in range(most):
        best = left.abs().argmax(2, keepdim=True)
        row = embedding(best.squeeze(2), gram)
        if step == 1:  # On a GPU, torch sends a `bmm` of inner size 1 to Triton, which needs a C compiler.
            row = row - basis.gather(2, best) * basis
        elif step:
            row = row - basis.gather(2, best.expand(-1, step, -1)).mT.bmm(basis)
        length = row.gather(2, best).sqrt()
        row, weight = row / length, left.gather(2, best) / length
        if room is None:  # ONNX cannot write in place.
            basis = torch.cat([basis, row], 1) if step else row
        else:
            basis = room[:, : step + 1]
            basis[:, step:] = row
        left = left.addcmul(weight, row, value=-1)
        chosen.append(best)
        weights.append(weight)
        lengths.append(length)

    indices, weight, length = (torch.cat(each, 2)[:, 0] for each in (chosen, weights, lengths))
    gain, pivot = weight * weight, length * length
    lost_before = pad(gain[:, :-1], (1, 0)).cumsum(1)
    helps = (excess[:, None] > lost_before) & (gain * pivot > negligible[:, None]) & (pivot > _LEAST_PIVOT)
    used = (~helps).long().cumsum(1) == 0

    # Back substitution, in a triangle whose diagonal is scaled to one and left out.
    triangle = basis.gather(2, indices[:, None].expand(-1, most, -1)) / length[..., None]
    triangle = torch.where(used[:, None] & used[..., None], triangle, 0).triu(1)
    coefficients = torch.where(used, weight / length, 0)
    for step in reversed(range(1, most)):
        coefficients = coefficients.addcmul(triangle[..., step], coefficients[:, step : step + 1], value=-1)
    return indices * used, coefficients, used.sum(1)


def _pursue_compiled(
    correlations: Tensor, gram: Tensor, excess: Tensor, negligible: Tensor, most: int
) -> tuple[Tensor, Tensor, Tensor]:
    from scd_dl.nn._compiled import pursue

    indices = excess.new_zeros(len(excess), most, dtype=torch.int64)
    coefficients = excess.new_zeros(len(excess), most)
    counts = excess.new_zeros(len(excess), dtype=torch.int64)
    given = (tensor.numpy() for tensor in (correlations, gram, excess, negligible))
    pursue(*given, _LEAST_PIVOT, indices.numpy(), coefficients.numpy(), counts.numpy())
    return indices, coefficients, counts


def _solve(gram: Tensor, indices: Tensor, counts: Tensor, values: Tensor) -> Tensor:
    """(A A')^-1 values (B, k), for the first `counts` atoms A of each row; zero in the padding."""
    values = values.to(gram.dtype, copy=True, memory_format=torch.contiguous_format)
    if on_cpu(values):
        from scd_dl.nn._compiled import solve_on_supports

        solve_on_supports(gram.numpy(), indices.numpy(), counts.numpy(), values.numpy())
        return values
    most = indices.shape[1]
    used = torch.arange(most, device=gram.device) < counts[:, None]
    identity = torch.eye(most, dtype=gram.dtype, device=gram.device)
    blocks = gram[indices[:, None], indices[..., None]]
    blocks = torch.where(used[:, None] & used[..., None], blocks, identity)
    lower = torch.linalg.cholesky_ex(blocks).L
    halfway = torch.linalg.solve_triangular(lower, (values * used)[..., None], upper=False)
    return torch.linalg.solve_triangular(lower.mT, halfway, upper=True)[..., 0]


def _dense(indices: Tensor, coefficients: Tensor, m: int) -> Tensor:
    return coefficients.new_zeros(*indices.shape[:-1], m).scatter_add_(-1, indices, coefficients)


def _check(x: Tensor, dictionary: Tensor, max_atoms: int | None, tolerance: float | None, error: str) -> None:
    check_series(x, "omp")
    check_series(dictionary, "omp")
    if dictionary.ndim != 2 or x.shape[-1] != dictionary.shape[1] or not dictionary.shape[0]:
        shapes = f"{tuple(x.shape)} and {tuple(dictionary.shape)}"
        raise ScdError(f"omp takes signals (..., n) and atoms (m, n), not {shapes}")
    if x.device != dictionary.device:
        raise ScdError(f"the signals are on {x.device} but the dictionary is on {dictionary.device}")
    if max_atoms is None and tolerance is None:
        raise ScdError("omp needs a rule for stopping: give max_atoms, tolerance or both")
    if max_atoms is not None:
        check_count(max_atoms, "max_atoms")
    if not (tolerance is None or tolerance >= 0):
        raise ScdError(f"tolerance must be zero or more, not {tolerance!r}")
    require(error in ("relative", "squared"), f"error must be 'relative' or 'squared', not {error!r}")
