"""Sample entropy and transfer entropy of batches of series."""

import math
from typing import Literal

import torch
from torch import Tensor

from scd_dl.errors import ScdError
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

_MOST_CELLS = 1 << 16
# A share of a variance that is only rounding error.
_ROUNDING = 1e-12


def sample_entropy(x: Tensor, order: int = 2, tolerance: float = 0.2) -> Tensor:
    """Sample entropy in nats, (..., N) to (...).

    It is ln(B / A), where B pairs of templates match over `order` samples and A of them over one more. With
    no match it is ln((N - order) (N - order - 1) / 2), the largest value that N samples can give. A constant
    series gives 0.

    Args:
        x: The series.
        order: The template length.
        tolerance: Samples match when closer than this many standard deviations of their series.
    """
    check_count(order, "order")
    check_series(x, "sample_entropy", order + 2)
    if not 0 < tolerance < math.inf:
        raise ScdError(f"tolerance must be positive, not {tolerance!r}")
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
    estimator: Literal["gaussian", "binned"] = "gaussian",
    history: int = 1,
    bins: int = 4,
) -> Tensor:
    """Bits that the source's past tells about the target's next sample, beyond the target's own past.

    The series (..., N) broadcast to give (...): for `x` (k, N), `transfer_entropy(x[:, None], x)` holds every
    ordered pair, from row to column. A constant source or target gives 0.

    Args:
        source, target: The series.
        estimator: "gaussian" is half the log ratio of two regressions' residual variances, and sees only
            linear coupling. "binned" counts states in bins of equal occupancy; it sees any coupling, but
            independent series read about bins^h (bins^h - 1) (bins - 1) / (2 N ln 2), with h = `history`.
        history: Past samples of each series.
        bins: For the binned estimator.
    """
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
            bits = _gaussian(source, target, history)
        elif estimator == "binned":
            bits = _binned(source, target, history, bins) + 0 * (source.sum(-1) + target.sum(-1)).detach()
        else:
            raise ScdError(f"estimator must be 'gaussian' or 'binned', not {estimator!r}")
    return bits.clamp(min=0).to(dtype)


def _count_matches(series: Tensor, order: int, radii: Tensor) -> Tensor:
    """(B, 2): the pairs of templates that match over `order` samples, and over one more."""
    counts = series.new_zeros(len(series), 2, dtype=torch.int64)
    if on_cpu(series):
        from scd_dl.nn._compiled import count_matches

        values, limits, out = series.numpy(), radii.numpy(), counts.numpy()
        in_threads(
            lambda a, b: count_matches(values[a:b], order, limits[a:b], out[a:b]), len(series), grain=16
        )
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
