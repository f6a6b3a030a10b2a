"""CPU kernels compiled by numba. Import this module only where one is called: loading numba is slow.

Every kernel releases the GIL and starts no threads of its own, so a process can fork after using it.
"""

from collections.abc import Callable

import numba
import numpy as np


def kernel(function: Callable) -> Callable:
    # Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
    options: dict = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # Neither the package's folder nor the user's cache is writable.
        return numba.njit(**options)(function)


@kernel
def pursue(
    correlations: np.ndarray,
    gram: np.ndarray,
    excess: np.ndarray,
    negligible: np.ndarray,
    least_pivot: float,
    indices: np.ndarray,
    coefficients: np.ndarray,
    counts: np.ndarray,
) -> None:
    """`pursuit._pursue`, a signal at a time. Fills the last three arguments, which start as zeros."""
    atoms, most = len(gram), indices.shape[1]
    # Rows whose length is a power of two would compete for the same places in the cache.
    basis = np.zeros((most, atoms + 8))
    zeros = most - 1  # The last atom needs no row.
    weights, scales = np.empty(most), np.empty(most)
    left = np.empty(atoms)
    low = 1
    while low < atoms:
        low = 2 * low + 1
    high = np.iinfo(np.int64).max - low
    for signal in range(len(correlations)):
        for atom in range(atoms):
            left[atom] = correlations[signal, atom]
        remaining, used, weight, latest = excess[signal], 0, 0.0, zeros
        while remaining > 0:
            # With the atom's number in the lowest bits, one integer maximum is a vectorised arg max.
            key = 0
            for atom in range(atoms):
                left[atom] = value = left[atom] - weight * basis[latest, atom]
                key = max(key, (int(np.float64(value).view(np.int64)) & high) | (low - atom))
            best = low - (key & low)
            pivot = gram[best, best]
            for i in range(used):
                pivot -= basis[i, best] ** 2
            if not (left[best] ** 2 > negligible[signal] and pivot > least_pivot):
                break
            scale = 1 / np.sqrt(pivot)
            weight = left[best] * scale
            indices[signal, used], weights[used], scales[used] = best, weight, scale
            remaining -= weight**2
            latest, used = used, used + 1
            if used == most:
                break
            # Four rows a pass, because storing the sum is what costs. The first takes those left over.
            row, start, odd = basis[latest], gram[best], latest % 4
            a = basis[0 if odd > 0 else zeros]
            b = basis[1 if odd > 1 else zeros]
            c = basis[2 if odd > 2 else zeros]
            wa, wb, wc = scale * a[best], scale * b[best], scale * c[best]
            for atom in range(atoms):
                row[atom] = scale * start[atom] - wa * a[atom] - wb * b[atom] - wc * c[atom]
            for i in range(odd, latest, 4):
                a, b, c, d = basis[i], basis[i + 1], basis[i + 2], basis[i + 3]
                wa, wb, wc, wd = scale * a[best], scale * b[best], scale * c[best], scale * d[best]
                for atom in range(atoms):
                    row[atom] -= wa * a[atom] + wb * b[atom] + wc * c[atom] + wd * d[atom]
        for i in range(used - 1, -1, -1):
            total = weights[i]
            for j in range(i + 1, used):
                total -= basis[i, indices[signal, j]] * weights[j]
            weights[i] = total * scales[i]
            coefficients[signal, i] = weights[i]
        counts[signal] = used


@kernel
def solve_on_supports(gram: np.ndarray, indices: np.ndarray, counts: np.ndarray, values: np.ndarray) -> None:
    """Overwrite each row of `values` with its solution under the Gram matrix of that row's atoms."""
    lower = np.empty((indices.shape[1], indices.shape[1]))
    for signal in range(len(indices)):
        used, support, value = counts[signal], indices[signal], values[signal]
        for i in range(used):
            for j in range(i + 1):
                total = gram[support[i], support[j]]
                for p in range(j):
                    total -= lower[i, p] * lower[j, p]
                # The diagonal is kept as its reciprocal.
                lower[i, j] = total * lower[j, j] if j < i else 1 / np.sqrt(total)
            total = value[i]
            for p in range(i):
                total -= lower[i, p] * value[p]
            value[i] = total * lower[i, i]
        for i in range(used - 1, -1, -1):
            value[i] *= lower[i, i]
            for p in range(i):
                value[p] -= lower[i, p] * value[i]
        value[used:] = 0


@kernel
def update_atoms(
    atoms: np.ndarray, residual: np.ndarray, users: np.ndarray, weights: np.ndarray, edges: np.ndarray
) -> None:
    """`dictionary._update_atoms` for one process."""
    n = atoms.shape[1]
    new = np.empty(n, atoms.dtype)
    for atom in range(len(atoms)):
        old = atoms[atom]
        new[:] = 0
        for use in range(edges[atom], edges[atom + 1]):
            row, weight = residual[users[use]], weights[use]
            for t in range(n):
                row[t] += weight * old[t]
                new[t] += weight * row[t]
        norm = np.sqrt(np.sum(new.astype(np.float64) ** 2))
        if norm > 0:
            new /= norm
        for use in range(edges[atom], edges[atom + 1]):
            row = residual[users[use]]
            weight = row[0] * new[0]
            for t in range(1, n):
                weight += row[t] * new[t]
            for t in range(n):
                row[t] -= weight * new[t]
        atoms[atom] = new


@kernel
def count_matches(series: np.ndarray, order: int, radii: np.ndarray, counts: np.ndarray) -> None:
    """`entropy._count_matches`, into `counts`."""
    n = series.shape[1]
    near = np.empty(n, np.uint8)
    run = np.empty(n, np.uint8)
    for row in range(len(series)):
        x, radius = series[row], radii[row]
        short = long = np.int64(0)
        for lag in range(1, n - order):
            later = x[lag:]
            for t in range(n - lag):
                near[t] = abs(x[t] - later[t]) < radius
            pairs = n - order - lag
            for t in range(pairs):
                run[t] = near[t]
            for step in range(1, order):
                shifted = near[step:]
                for t in range(pairs):
                    run[t] &= shifted[t]
            shifted = near[order:]
            for t in range(pairs):
                short += np.int64(run[t])
                long += np.int64(run[t] & shifted[t])
        counts[row, 0], counts[row, 1] = short, long
