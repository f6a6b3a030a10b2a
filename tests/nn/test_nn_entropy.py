import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from scipy.spatial import KDTree
from scipy.special import digamma
from scipy.stats import entropy as shannon
from scipy.stats import norm, rankdata
from torch.testing import assert_close

from scd_dl.errors import ScdError
from scd_dl.nn import entropy, sample_entropy, surrogate_transfer_entropy, transfer_entropy

ESTIMATORS = ["gaussian", "binned"]


def noise(*shape):
    return torch.from_numpy(np.random.default_rng(shape).standard_normal(shape))


@pytest.mark.parametrize(("order", "tolerance"), [(2, 0.2), (3, 0.5)])
def test_sample_entropy_equals_antropy(order, tolerance):
    antropy = pytest.importorskip("antropy")

    x = torch.cat([noise(3, 600), noise(2, 600).cumsum(1), noise(1, 600).round()])
    expected = [antropy.sample_entropy(row, order, float(tolerance * row.std())) for row in x.numpy()]
    np.testing.assert_allclose(
        sample_entropy(x.view(2, 3, 600), order, tolerance).flatten(), expected, rtol=1e-12
    )


def test_sample_entropy_of_white_noise_has_its_closed_form():
    expected = -math.log(math.erf(0.1))
    assert float(sample_entropy(noise(8, 3000), order=1).mean()) == pytest.approx(expected, abs=0.02)


@given(st.integers(1, 4), st.integers(6, 80), st.sampled_from([1, 3, 100]))
def test_the_torch_path_counts_the_same(order, n, at_once):
    x = noise(5, n).round(decimals=1)
    compiled = sample_entropy(x, order, 0.6)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(entropy, "on_cpu", lambda x: False)
        patch.setattr(entropy, "rows_at_once", lambda *_: at_once)
        assert torch.equal(sample_entropy(x, order, 0.6), compiled)
    assert compiled.max() <= math.log(math.comb(n - order, 2)) + 1e-12


def test_sample_entropy_without_matches_of_a_constant_and_of_nan():
    x = torch.tensor([[0, 1, 2, 3, 4, 5], [0.1] * 6, [0, 1, torch.nan, 0, 1, 0]])
    assert_close(sample_entropy(x), torch.tensor([math.log(6), 0, torch.nan]), equal_nan=True)


def coupled(n, strength=0.8, delay=1):
    """target[t] = 0.5 target[t - 1] + strength * source[t - delay] + noise, all drives being white."""
    source, drive = noise(2, n)
    return source, torch.from_numpy(lfilter([1], [1, -0.5], strength * source.roll(delay) + drive))


@pytest.mark.parametrize("strength", [0.3, 0.8, 2])
def test_gaussian_estimate_approaches_its_closed_form(strength):
    source, target = coupled(100_000, strength)
    assert float(transfer_entropy(source, target)) == pytest.approx(math.log2(1 + strength**2) / 2, abs=0.01)
    assert transfer_entropy(target, source) < 1e-4


def test_binned_estimate_approaches_the_same_closed_form():
    bits = transfer_entropy(*coupled(400_000), "binned", bins=20)
    assert float(bits) == pytest.approx(math.log2(1 + 0.8**2) / 2, abs=0.02)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_direction_on_a_short_segment_and_longer_histories(estimator):
    source, target = coupled(600)
    assert transfer_entropy(source, target, estimator) > 3 * transfer_entropy(target, source, estimator)
    late = coupled(20_000, delay=2)
    assert transfer_entropy(*late, estimator) < 0.01 < 0.2 < transfer_entropy(*late, estimator, history=2)


@pytest.mark.parametrize(("estimator", "degrees_of_freedom"), [("gaussian", 1), ("binned", 36)])
def test_independent_series_read_only_the_chi_squared_bias(estimator, degrees_of_freedom):
    bits = transfer_entropy(*noise(2, 1000, 600), estimator).mean()
    assert float(bits) == pytest.approx(degrees_of_freedom / (2 * 600 * math.log(2)), rel=0.15)


def test_binned_estimate_equals_a_sum_of_entropies_and_sees_nonlinear_coupling():
    source, drive = noise(2, 2000)
    target = source.roll(1) ** 2 + 0.3 * drive
    s, t = (series.argsort().argsort().numpy() // 500 for series in (source, target))

    def h(*columns):
        return shannon(np.unique(np.stack(columns), axis=1, return_counts=True)[1], base=2)

    expected = h(t[1:], t[:-1]) + h(t[:-1], s[:-1]) - h(t[1:], t[:-1], s[:-1]) - h(t[:-1])
    assert float(transfer_entropy(source, target, "binned")) == pytest.approx(expected)
    assert transfer_entropy(source, target) < 0.02 < 0.3 < expected


def test_nearest_neighbour_estimate_approaches_the_closed_form_without_bias():
    bits = transfer_entropy(*coupled(2000), "knn")
    assert float(bits) == pytest.approx(math.log2(1 + 0.8**2) / 2, abs=0.04)
    assert abs(transfer_entropy(*noise(2, 100, 200), "knn").mean()) < 0.01
    late = coupled(600, delay=2)
    assert transfer_entropy(*late, "knn") < 0.08 < 0.2 < transfer_entropy(*late, "knn", history=2)


def test_nearest_neighbour_estimate_equals_one_from_search_trees():
    source, drive = noise(2, 300)
    target = source.roll(1) ** 2 + 0.3 * drive
    s, t = (norm.ppf((rankdata(series) - 0.5) / 300) for series in (source, target))
    points = np.stack([t[1:], t[:-1], s[:-1]], 1)
    radii = KDTree(points).query(points, 5, p=np.inf)[0][:, -1] - 1e-9

    def psi(*columns):
        part = points[:, columns]
        return digamma(KDTree(part).query_ball_point(part, radii, p=np.inf, return_length=True)).mean()

    expected = (digamma(4) + psi(1) - psi(0, 1) - psi(1, 2)) / math.log(2)
    assert expected > 0.5
    assert float(transfer_entropy(source, target, "knn")) == pytest.approx(expected, abs=2e-3)


def test_nearest_neighbour_estimate_of_repeated_values():
    coin = (noise(400) > 0).double()
    x = torch.stack([coin, coin.roll(1), torch.ones(400)])
    expected = torch.zeros(3, 3).double()
    expected[0, 1] = 1
    assert_close(transfer_entropy(x[:, None], x, "knn"), expected, atol=0.02, rtol=0)
    assert transfer_entropy(coin * torch.nan, coin, "knn").isnan()


def test_surrogates_give_the_bias_and_a_test_of_the_right_size():
    source, target = torch.from_numpy(lfilter([1], [1, -0.9], noise(2, 300, 600)))
    bits = transfer_entropy(source, target, "binned")
    chance = surrogate_transfer_entropy(source, target, 19, estimator="binned")
    assert float(chance.mean()) == pytest.approx(float(bits.mean()), rel=0.05)
    assert 0.02 < (bits > chance.amax(0)).float().mean() < 0.1
    assert transfer_entropy(*coupled(600)) > 10 * surrogate_transfer_entropy(*coupled(600)).max()


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_all_pairs_at_once_with_constants_copies_and_gain(estimator):
    source, target = coupled(300)
    x = torch.stack([source, target, torch.full_like(source, 0.1), source.roll(1)])
    pairs = transfer_entropy(x[:, None], x, estimator)
    assert pairs.isfinite().all()
    assert_close(pairs[0, 1], transfer_entropy(1e-9 * source, 1e6 * target + 3, estimator))
    assert torch.cat([pairs[2], pairs[:, 2], pairs.diag()]).max() < 1e-9
    assert pairs[0, 3] > 1.9
    assert transfer_entropy(source * torch.nan, target, estimator).isnan()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: sample_entropy(x[:, :3]), "N >= 4"),
        (lambda x: sample_entropy(x, tolerance=0), "tolerance"),
        (lambda x: transfer_entropy(x, x[:, 1:]), "broadcast"),
        (lambda x: transfer_entropy(x, x[1:]), "broadcast"),
        (lambda x: transfer_entropy(x, x, "kraskov"), "estimator"),
        (lambda x: transfer_entropy(x, x, "knn", neighbours=49), "too short"),
        (lambda x: surrogate_transfer_entropy(x, x, 0), "count"),
        (lambda x: transfer_entropy(x, x, "binned", history=5), "too many states"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ScdError, match=message):
        call(noise(3, 50))
