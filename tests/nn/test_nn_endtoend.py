import pytest
import torch
from torch.nn.functional import cross_entropy, normalize

from scd_dl.errors import ScdError
from scd_dl.models.endtoend import EndToEndNetwork

ABLATIONS = [{}, {"front_end": False}, {"transform": "none"}, {"transform": "ht"}, {"head": "linear"}]


def beats(count):
    """Narrow and wide pulses in noise, and which is which."""
    y = torch.arange(count) % 2
    t = torch.arange(64) - 32 + torch.randint(-6, 7, (count, 1))
    x = (-((t / (2 + 3 * y[:, None])) ** 2)).exp() + 0.05 * torch.randn(count, 64)
    return normalize(x - x.mean(1, keepdim=True), dim=1), y


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.mark.parametrize("settings", ABLATIONS, ids=str)
def test_gradients_reach_every_part(settings):
    network, (x, y) = EndToEndNetwork(64, 2, **settings), beats(32)
    cross_entropy(network(x), y).backward()
    for name, parameter in network.named_parameters():
        assert parameter.grad.isfinite().all() and parameter.grad.abs().max() > 1e-5, name


def test_the_gradient_through_omp_and_the_transform_equals_finite_differences():
    network, (x, y) = EndToEndNetwork(64, 2).double(), beats(8)
    for name in ("front_end.0.weight", "head.atoms"):
        weights = network.get_parameter(name).detach().clone().requires_grad_()

        def loss(weights, name=name):
            return cross_entropy(torch.func.functional_call(network, {name: weights}, x.double()), y)

        assert torch.autograd.gradcheck(loss, weights, eps=1e-8, atol=1e-5, fast_mode=True)


def test_the_filters_alone_can_learn_through_the_fixed_later_parts():
    network = EndToEndNetwork(64, 2)
    optimizer = torch.optim.Adam(network.front_end.parameters(), 1e-2)
    for _ in range(40):
        x, y = beats(32)
        optimizer.zero_grad()
        cross_entropy(network(x), y).backward()
        optimizer.step()
    x, y = beats(200)
    assert (network(x).argmax(1) == y).float().mean() > 0.95


@pytest.mark.parametrize(
    ("settings", "message"), [({"length": 100}, "multiple of 32"), ({"width": 4}, "width")]
)
def test_bad_arguments(settings, message):
    with pytest.raises(ScdError, match=message):
        EndToEndNetwork(**{"length": 64, "n_classes": 2} | settings)
