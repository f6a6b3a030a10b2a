"""Sample entropy and transfer entropy of batches of series."""

import math
from functools import reduce
from typing import Any, Literal

import torch
from torch import Tensor

from scd_dl.errors import ScdError, require
from scd_dl.nn._runtime import (
    at_least_float32,
    check_count,
    check_series,
    full_precision,
    in_threads,
    on_cpu,
    or_one,
    rows_at_once,
    widest_float,
)

Estimator = Literal["gaussian", "binned", "knn"]

_MOST_CELLS = 1 << 16
# A share of a variance that is only rounding error.
_ROUNDING = 1e-12


def sample_entropy(x: Tensor, order: int = 2, tolerance: float = 0.2) -> Tensor:
    """Measure how irregular series are.

    Sample entropy is ln(B / A), where B pairs of templates match over `order` samples and A of them over one
    more (Richman and Moorman 2000, https://doi.org/10.1152/ajpheart.2000.278.6.H2039). With no match it is
    ln((N - order) (N - order - 1) / 2), the largest value that N samples can give. A constant series gives 0.

    Args:
        x: The series (..., N).
        order: The template length.
        tolerance: Samples match when closer than this many standard deviations of their series.

    Returns:
        The entropy of each series (...), in nats.

    Examples:
        >>> float(sample_entropy(torch.tensor([0.0, 1.0]).repeat(50)))
        0.0
    """
    check_count(order, "order")
    check_series(x, "sample_entropy", order + 2)
    require(0 < tolerance < math.inf, f"tolerance must be positive, not {tolerance!r}")
    n = x.shape[-1]
    series = x.detach().reshape(-1, n).to(widest_float(x)).contiguous()
    spread = _centred(series).square().mean(1).sqrt()
    short, long = _count_matches(series, order, tolerance * or_one(spread)).to(series.dtype).unbind(1)
    entropy = torch.where(long > 0, (short / long).log(), math.log(math.comb(n - order, 2)))
    # Adding the spread times zero lets NaN through.
    return (entropy + 0 * spread).to(at_least_float32(x).dtype).reshape(x.shape[:-1])


def transfer_entropy(
    source: Tensor,
    target: Tensor,
    estimator: Estimator = "gaussian",
    history: int = 1,
    bins: int = 4,
    neighbours: int = 4,
) -> Tensor:
    """Measure what the source's past tells about the target's next sample, beyond the target's own past.

    The measure is Schreiber's (2000), https://doi.org/10.1103/PhysRevLett.85.461. The series broadcast: for
    `x` (k, N), `transfer_entropy(x[:, None], x)` holds every ordered pair, from row to column. A constant
    source or target gives 0.

    Args:
        source: The series (..., N) that may drive the target.
        target: The series (..., N) that is predicted.
        estimator: "gaussian" is half the log ratio of two regressions' residual variances, and sees only
            linear coupling. "binned" counts states in bins of equal occupancy; it sees any coupling, but
            independent series read about bins^h (bins^h - 1) (bins - 1) / (2 N ln 2), with h = `history`.
            "knn" is the nearest-neighbour estimator of Kraskov, Stoegbauer and Grassberger (2004),
            https://doi.org/10.1103/PhysRevE.69.066138, on the normal scores of the ranks. It sees any
            coupling and has little bias, so chance can make it negative. Its time grows with N squared.
        history: Past samples of each series.
        bins: The number of bins of the binned estimator.
        neighbours: The number of neighbours of the nearest-neighbour estimator.

    Returns:
        The transfer entropy of each pair (...), in bits.

    Examples:
        >>> source = torch.tensor([0.0, 0, 0, 1, 0, 1, 1, 1]).repeat(100)
        >>> round(float(transfer_entropy(source, source.roll(1), "binned", bins=2)), 2)
        1.0
    """
    check_count(neighbours, "neighbours")
    check_count(history, "history")
    check_count(bins, "bins", 2)
    for series in (source, target):
        check_series(series, "transfer_entropy", 3 * history + 2)
    sizes = zip(source.shape[::-1], target.shape[::-1], strict=False)
    if source.shape[-1] != target.shape[-1] or any(a != b and 1 not in (a, b) for a, b in sizes):
        raise ScdError(f"source {tuple(source.shape)} and target {tuple(target.shape)} do not broadcast")
    dtype = torch.promote_types(at_least_float32(source).dtype, target.dtype)
    source, target = source.to(widest_float(source)), target.to(widest_float(target))
    with full_precision(source):
        if estimator == "gaussian":
            return _gaussian(source, target, history).clamp(min=0).to(dtype)
        if estimator == "binned":
            bits = _binned(source, target, history, bins).clamp(min=0)
        elif estimator == "knn":
            bits = _nearest_neighbours(source.detach(), target.detach(), history, neighbours)
        else:
            raise ScdError(f"estimator must be 'gaussian', 'binned' or 'knn', not {estimator!r}")
    # Counting would hide NaN, so it is let through here.
    return (bits + 0 * (source.sum(-1) + target.sum(-1)).detach()).to(dtype)


def surrogate_transfer_entropy(source: Tensor, target: Tensor, count: int = 19, **settings: Any) -> Tensor:
    """Measure what `transfer_entropy` reads by chance, with the source shifted circularly in time.

    A shift keeps each series' values and memory, and breaks the coupling between them. The shifts are spread
    evenly from a tenth to nine tenths of the length. The mean of the surrogates is the estimator's bias. With
    no coupling, the true value is above all of them about once in `count` + 1 times.

    Args:
        source: The series (..., N) that may drive the target.
        target: The series (..., N) that is predicted.
        count: The number of surrogates.
        **settings: Further arguments of `transfer_entropy`.

    Returns:
        The transfer entropies (count, ...), in bits.

    Examples:
        >>> source = torch.randn(600)
        >>> target = source.roll(1) + torch.randn(600)
        >>> bool(transfer_entropy(source, target) > surrogate_transfer_entropy(source, target).max())
        True
    """
    check_count(count, "count")
    check_series(source, "surrogate_transfer_entropy", 10)
    shifts = (round(source.shape[-1] * (0.1 + 0.8 * (i + 0.5) / count)) for i in range(count))
    return torch.stack([transfer_entropy(source.roll(shift, -1), target, **settings) for shift in shifts])


def _count_matches(series: Tensor, order: int, radii: Tensor) -> Tensor:
    """(B, 2): the pairs of templates that match over `order` samples, and over one more."""
    counts = series.new_zeros(len(series), 2, dtype=torch.int64)
    if on_cpu(series):
        from scd_dl.nn._compiled import count_matches

        in_threads(lambda x, radius, out: count_matches(x, order, radius, out), (series, radii, counts), 16)
        return counts
    n = series.shape[1]
    templates = n - order
    height = min(templates, rows_at_once(series, 2 * n))
    step = rows_at_once(series, 2 * n * height)
    for start in range(0, len(series), step):
        rows = slice(start, start + step)
        for top in range(0, templates, height):
            x = series[rows, top:]
            near = (x[:, : height + order, None] - x[:, None]).abs() < radii[rows, None, None]
            tall, wide = near.shape[1] - order, near.shape[2] - order
            run = near[:, :tall, :wide].triu(1)
            for shift in range(1, order):
                run &= near[:, shift : shift + tall, shift : shift + wide]
            counts[rows, 0] += run.sum((1, 2))
            counts[rows, 1] += (run & near[:, order:, order:]).sum((1, 2))
    return counts


def _gaussian(source: Tensor, target: Tensor, history: int) -> Tensor:
    future = _centred(target[..., history:])
    floor = or_one(_ROUNDING * _dot(future, future))
    basis: list[Tensor] = []
    variances = []
    for series in (target, source):
        # Gram-Schmidt, because it can drop a regressor that is constant or repeats an earlier one.
        for past in _pasts(series, history):
            regressor = _centred(past)
            least = _ROUNDING * _dot(regressor, regressor)
            for earlier in basis:
                regressor = regressor - _dot(regressor, earlier) * earlier
            energy = _dot(regressor, regressor)
            basis.append(regressor * (energy > least) / or_one(energy).sqrt())
            future = future - _dot(future, basis[-1]) * basis[-1]
        variances.append(_dot(future, future) + floor)
    return (variances[0] / variances[1]).log2().squeeze(-1) / 2


def _binned(source: Tensor, target: Tensor, history: int, bins: int) -> Tensor:
    states = bins**history
    if states * states * bins > _MOST_CELLS:
        raise ScdError(f"{bins} bins with a history of {history} make too many states to count")
    source, target = _quantise(source, bins), _quantise(target, bins)
    cell = target[..., history:]
    for past in (*_pasts(target, history), *_pasts(source, history)):
        cell = cell * bins + past
    ones = cell.new_ones((), dtype=widest_float(cell)).expand(cell.shape)
    joint = ones.new_zeros(*cell.shape[:-1], bins * states * states).scatter_add_(-1, cell, ones)
    # The axes are the target's next sample, the target's past and the source's past.
    joint = joint.unflatten(-1, (bins, states, states))
    own = joint.sum(-1, keepdim=True)
    ratio = joint * own.sum(-3, keepdim=True) / (own * joint.sum(-3, keepdim=True)).clamp(min=1)
    return torch.xlogy(joint, ratio).sum((-3, -2, -1)) / (cell.shape[-1] * math.log(2))


def _nearest_neighbours(source: Tensor, target: Tensor, history: int, neighbours: int) -> Tensor:
    """The conditional mutual information of Frenzel and Pompe (2007), by the maximum norm."""
    n = source.shape[-1]
    require(neighbours < n - history, f"series of {n} samples are too short for {neighbours} neighbours")
    sources, targets = torch.broadcast_tensors(_normal_scores(source), _normal_scores(target))
    step = rows_at_once(source, 4 * n * n)
    estimates = [source.new_empty(0)]
    for x, y in zip(sources.reshape(-1, n).split(step), targets.reshape(-1, n).split(step), strict=True):
        x_gaps, y_gaps = ((series[:, None] - series[:, :, None]).abs_() for series in (x, y))
        other, own = (
            reduce(torch.maximum, (gaps[:, i : i - history, i : i - history] for i in range(history)))
            for gaps in (x_gaps, y_gaps)
        )
        with_future, with_other = own.maximum(y_gaps[:, history:, history:]), own.maximum(other)
        joint = with_future.maximum(with_other)
        # Where points coincide the radius would be zero, and those points are counted instead.
        radius = joint.topk(neighbours + 1, largest=False).values[..., -1:].clamp(min=1e-12)
        a, b, c, d = (
            (gaps < radius).sum(-1, dtype=torch.int32).to(source.dtype).digamma()
            for gaps in (joint, own, with_future, with_other)
        )
        estimates.append((a + b - c - d).mean(-1))
    return torch.cat(estimates).reshape(sources.shape[:-1]) / math.log(2)


def _normal_scores(x: Tensor) -> Tensor:
    """Replace values by the normal quantiles of their ranks, so that outliers and gain do not matter."""
    x, ordered = x.contiguous(), x.sort().values.contiguous()
    twice_rank = torch.searchsorted(ordered, x) + torch.searchsorted(ordered, x, right=True)
    return torch.special.ndtri(twice_rank.to(x.dtype) / (2 * x.shape[-1])).float()


def _quantise(x: Tensor, bins: int) -> Tensor:
    """Bin numbers by quantile, so that outliers cannot empty the bins. Equal values share one."""
    n = x.shape[-1]
    ranks = (torch.arange(1, bins, device=x.device) * n - 1) // bins
    edges = x.detach().sort().values.index_select(-1, ranks)
    return torch.searchsorted(edges, x.detach().contiguous())


def _pasts(x: Tensor, history: int) -> list[Tensor]:
    return [x[..., history - lag : -lag] for lag in range(1, history + 1)]


def _centred(x: Tensor) -> Tensor:
    # Taking away a sample first leaves a constant series exactly zero.
    x = x - x[..., :1]
    return x - x.mean(-1, keepdim=True)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)
