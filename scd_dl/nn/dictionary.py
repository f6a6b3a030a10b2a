"""k-SVD dictionary learning, on one process or on shards of the signals."""

from functools import partial
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from scd_dl.errors import ScdError, require
from scd_dl.nn._runtime import (
    Reduce,
    at_least_float32,
    check_count,
    check_series,
    full_precision,
    on_cpu,
    one_process,
    or_one,
    widest_float,
)
from scd_dl.nn.pursuit import ErrorKind, omp_sparse

DICTIONARY_INITS = ("random", "data")


class KSVDStep(NamedTuple):
    """The outcome of an iteration."""

    dictionary: Tensor
    """Unit atoms (m, n)."""
    error: float
    """Mean of |residual| / |x| after the atoms were updated."""
    atoms_used: float
    """Mean number of atoms a signal."""


@torch.no_grad()
def initial_dictionary(
    x: Tensor,
    n_atoms: int,
    init: Literal["random", "data"] = "random",
    generator: torch.Generator | None = None,
    *,
    reduce: Reduce | None = None,
) -> Tensor:
    """Start a dictionary for signals (B, n) from Gaussian noise, or from signals drawn without replacement.

    Noise makes up for a shortage of non-zero signals. With `reduce`, every process gets the same atoms.

    Returns:
        Unit atoms (n_atoms, n).

    Examples:
        >>> initial_dictionary(torch.randn(100, 16), 8, init="data").shape
        torch.Size([8, 16])
    """
    check_series(x, "initial_dictionary")
    require(x.ndim == 2, f"initial_dictionary takes signals (B, n), not {tuple(x.shape)}")
    check_count(n_atoms, "n_atoms")
    require(init in DICTIONARY_INITS, f"init must be 'random' or 'data', not {init!r}")
    x = at_least_float32(x)
    # Noise alone is what a draw from no signals gives.
    pool = x if init == "data" else x[:0]
    lots = _noise((len(pool),), x, generator).abs() * pool.any(1)
    return _draw_atoms(pool, lots, n_atoms, reduce, generator)


@torch.no_grad()
def ksvd_step(
    x: Tensor,
    dictionary: Tensor,
    max_atoms: int | None = None,
    tolerance: float | None = None,
    *,
    error: ErrorKind = "relative",
    max_coherence: float | None = 0.99,
    reduce: Reduce | None = None,
    generator: torch.Generator | None = None,
) -> KSVDStep:
    """Code the signals (B, n) with `omp`, then refit the atoms (m, n) in turn. Neither input is changed.

    Each rank-one fit is one power iteration from the current atom (approximate k-SVD). Unused and
    repeated atoms are replaced by the worst-fitted signals.

    Args:
        x: The signals.
        dictionary: The atoms.
        max_atoms: The most atoms that a signal may use.
        tolerance: The error at which the coding of a signal stops.
        error: How that error is measured, as in `omp`.
        max_coherence: An atom repeats an earlier one if their correlation is above this. None keeps them.
        reduce: Sums a tensor over processes, each of which holds its own `x`, possibly empty, and the same
            dictionary. The result is that of one process holding all the signals.
        generator: The source of the noise that replaces atoms when the signals run out.

    Returns:
        The new dictionary, the mean relative error after the update, and the mean number of atoms used.

    Examples:
        >>> x = torch.randn(100, 16)
        >>> ksvd_step(x, initial_dictionary(x, 8), max_atoms=2).atoms_used
        2.0
    """
    if max_coherence is not None and not 0 < max_coherence < 1:
        raise ScdError(f"max_coherence must be between 0 and 1, or None, not {max_coherence!r}")
    indices, coefficients = omp_sparse(x, dictionary, max_atoms, tolerance, error=error)
    require(x.ndim == 2, f"k-SVD takes signals (B, n), not {tuple(x.shape)}")
    x = x.to(coefficients.dtype)
    atoms = dictionary.to(x.dtype, copy=True, memory_format=torch.contiguous_format)
    with full_precision(x):
        residual = embedding_bag(indices, atoms, per_sample_weights=-coefficients, mode="sum").add_(x)
        signal, slot = coefficients.nonzero(as_tuple=True)
        owners, order = indices[signal, slot].int().sort(stable=True)
        edges = torch.searchsorted(owners, torch.arange(len(atoms) + 1, device=x.device, dtype=torch.int32))
        _update_atoms(atoms, residual, signal[order], coefficients[signal, slot][order], edges, reduce)

        misfit = residual.norm(dim=1)
        relative = (misfit / or_one(x.norm(dim=1))).sum(dtype=widest_float(x))
        totals = torch.cat([relative[None], relative.new_tensor([len(signal), len(x)])])
        total_error, uses, signals = (reduce or one_process)(totals).tolist()
        require(signals, "k-SVD needs at least one signal")
        require(total_error < float("inf"), "k-SVD was given signals or atoms that are not finite")
        wasted = ~atoms.any(1)
        if max_coherence is not None:
            # Two atoms that share a direction are both used, and trap the iteration in a local minimum.
            wasted |= ((atoms @ atoms.T).abs().tril(-1) > max_coherence).any(1)
        if count := int(wasted.sum()):
            atoms[wasted] = _draw_atoms(x, misfit, count, reduce, generator)
    return KSVDStep(atoms, total_error / signals, uses / signals)


def ksvd(
    x: Tensor,
    n_atoms: int,
    iterations: int = 20,
    max_atoms: int | None = None,
    tolerance: float | None = None,
    *,
    error: ErrorKind = "relative",
    max_coherence: float | None = 0.99,
    init: Literal["random", "data"] = "random",
    reduce: Reduce | None = None,
    generator: torch.Generator | None = None,
) -> KSVDStep:
    """Learn a dictionary for signals (B, n), by repeating `ksvd_step` from `initial_dictionary`.

    The method is that of Aharon, Elad and Bruckstein (2006), https://doi.org/10.1109/TSP.2006.881199.

    Returns:
        The outcome of the last iteration.

    Examples:
        >>> ksvd(torch.randn(100, 16), n_atoms=8, iterations=3, max_atoms=2).dictionary.shape
        torch.Size([8, 16])
    """
    check_count(iterations, "iterations")
    atoms = initial_dictionary(x, n_atoms, init, generator, reduce=reduce)
    refit = partial(ksvd_step, error=error, max_coherence=max_coherence, reduce=reduce, generator=generator)
    for _ in range(iterations):
        step = refit(x, atoms, max_atoms, tolerance)
        atoms = step.dictionary
    return step


def _update_atoms(
    atoms: Tensor, residual: Tensor, users: Tensor, weights: Tensor, edges: Tensor, reduce: Reduce | None
) -> None:
    """Update `atoms` and `residual` in place; unused atoms become zero.

    Entries edges[a] to edges[a + 1] of `users` and `weights` are the signals that use atom a, and how much.
    """
    if reduce is None and on_cpu(residual):
        from scd_dl.nn._compiled import update_atoms

        update_atoms(*(tensor.numpy() for tensor in (atoms, residual, users, weights, edges)))
        return
    counts = edges.diff().tolist()
    for atom, rows, weight in zip(atoms, users.split(counts), weights.split(counts), strict=True):
        without = residual.index_select(0, rows).addr_(weight, atom)
        _unit((reduce or one_process)(weight @ without), out=atom)
        residual.index_copy_(0, rows, without.addr_(without @ atom, atom, alpha=-1))


def _draw_atoms(
    x: Tensor, scores: Tensor, count: int, reduce: Reduce | None, generator: torch.Generator | None
) -> Tensor:
    """As unit atoms, the `count` signals of all processes with the highest positive scores, then noise."""
    total = reduce or one_process
    # Non-negative floats sort as their bits do. Bisecting those finds each place's score with sums alone.
    keys, order = scores.float().view(torch.int32).sort()
    places = torch.arange(1, count + 1, device=x.device)
    found = torch.zeros_like(places, dtype=torch.int32)
    for bit in reversed(range(31)):
        trial = found | 1 << bit
        reached = total((len(keys) - torch.searchsorted(keys, trial)).to(widest_float(x)))
        found = torch.where(reached >= places, trial, found)
    atoms = x.new_zeros(count, x.shape[1])
    if len(x):
        # Places that tie take successive signals.
        tie = (found[:, None] == found).tril(-1).sum(1)
        position = torch.searchsorted(keys, found) + tie
        inside = position.clamp(max=len(x) - 1)
        here = (position == inside) & (keys[inside] == found) & (found > 0)
        atoms = x[order[inside]] * here[:, None]
    atoms, noise = total(torch.stack([atoms, _noise(atoms.shape, x, generator)]))
    return _unit(torch.where(atoms.any(1, keepdim=True), atoms, noise), out=atoms)


def _noise(shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None) -> Tensor:
    device = like.device if generator is None else generator.device
    return torch.randn(shape, generator=generator, device=device, dtype=like.dtype).to(like.device)


def _unit(atoms: Tensor, out: Tensor) -> Tensor:
    # In float32 the squares of an atom's update would underflow for signals in small units.
    norms = torch.linalg.vector_norm(atoms, dim=-1, keepdim=True, dtype=widest_float(atoms))
    return torch.div(atoms, norms.clamp_(min=torch.finfo(norms.dtype).tiny), out=out)
