import copy

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares
from torch.nn.functional import one_hot
from torch.nn.utils import parameters_to_vector
from torch.testing import assert_close

from scd_dl.errors import ScdError
from scd_dl.nn import LevenbergMarquardt, TanhNetwork


def problem(classes=2, features=2, hidden=1, count=300):
    torch.manual_seed(0)
    x = torch.randn(count, features, dtype=torch.float64)
    y = (x[:, :1] * torch.arange(classes) + torch.randn(count, classes)).argmax(1)
    return TanhNetwork(features, hidden, classes).double(), x, y, torch.rand(count).double() + 0.5


def flat(network):
    return parameters_to_vector(network.parameters()).detach()


def residuals(network, x, y, weights):
    def function(vector):
        parts = vector.split([p.numel() for p in network.parameters()])
        w1, b1, w2, b2 = (part.view_as(p) for part, p in zip(parts, network.parameters(), strict=True))
        targets = y[:, None] if network.n_classes == 2 else one_hot(y)
        return (((x @ w1.T + b1).tanh() @ w2.T + b2 - targets) * weights.sqrt()[:, None]).flatten()

    return function


@pytest.mark.parametrize(("classes", "features", "hidden"), [(2, 3, 4), (3, 3, 4), (4, 30, 9)])
def test_a_step_solves_the_damped_equations_of_autograds_jacobian(classes, features, hidden):
    network, x, y, weights = problem(classes, features, hidden, count=50)
    function, start = residuals(network, x, y, weights), flat(network)
    jacobian = torch.func.jacrev(function)(start)
    optimiser = LevenbergMarquardt(network, chunk=16)
    error = optimiser.step(x, y, weights)

    def after(mu):
        damped = jacobian.T @ jacobian + mu * torch.eye(len(start)).double()
        return start - torch.linalg.solve(damped, jacobian.T @ function(start))

    mu = 1e-3
    while function(after(mu)).norm() >= function(start).norm():
        mu *= 10
    assert optimiser.mu == pytest.approx(mu / 10)
    assert_close(flat(network), after(mu))
    outputs = network.output.out_features
    assert error == pytest.approx(float(function(after(mu)).square().sum() / weights.sum() / outputs))


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_reaches_scipys_optimum_and_stops(classes, dtype):
    network, x, y, weights = problem(classes)
    function = residuals(network, x, y, weights)
    best = least_squares(
        lambda v: function(torch.tensor(v)).numpy(), flat(network).numpy(), ftol=1e-14, xtol=1e-14
    )
    optimiser, errors = LevenbergMarquardt(network.to(dtype)), []
    while not optimiser.converged and len(errors) < 500:
        errors.append(optimiser.step(x, y, weights))
    assert optimiser.converged
    assert np.all(np.diff(errors) <= 0)
    reached = flat(network).double()
    assert float(function(reached).square().sum()) / 2 == pytest.approx(best.cost, rel=1e-6)
    np.testing.assert_allclose(function(reached), best.fun, atol=1e-3)
    assert optimiser.step(x, y, weights) == errors[-1]
    assert torch.equal(flat(network).double(), reached)


def test_learns_xor_and_gives_probabilities():
    torch.manual_seed(0)
    x = torch.tensor([[-1.0, -1], [-1, 1], [1, -1], [1, 1]])
    y, network = torch.tensor([0, 1, 1, 0]), TanhNetwork(2, 6, 2)
    optimiser = LevenbergMarquardt(network)
    for _ in range(30):
        optimiser.step(x, y)
    assert_close(network(x).softmax(1), one_hot(y).float(), atol=1e-3, rtol=0)
    assert network(1e6 * x).isfinite().all()


def test_mu_and_the_weights_resume_a_run():
    network, x, y, _ = problem(hidden=3)
    first = LevenbergMarquardt(network)
    for _ in range(3):
        first.step(x, y)
    second = LevenbergMarquardt(copy.deepcopy(network))
    second.mu = first.mu
    assert first.step(x, y) == second.step(x, y)


def test_singular_equations_raise_the_damping():
    network, x, y, _ = problem(features=4, hidden=5)
    x[:, 1:] = x[:, :1]
    optimiser = LevenbergMarquardt(network.float(), mu=1e-300)
    before = optimiser.error(x, y)
    assert optimiser.step(x, y) < before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, y: (x[:0], y[:0]), "at least one sample"),
        (lambda x, y: (x * torch.nan, y), "NaN"),
        (lambda x, y: (x, y + 1), "labels"),
        (lambda x, y: (x[:, :1], y), r"\(B, 2\)"),
        (lambda x, y: (x, y, -torch.ones(len(x))), "sample weights"),
    ],
)
def test_bad_arguments(change, message):
    network, x, y, _ = problem()
    with pytest.raises(ScdError, match=message):
        LevenbergMarquardt(network).step(*change(x, y))
