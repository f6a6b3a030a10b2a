import pytest
import torch

from scd_dl.models.sparse import ClassDictionaries


@pytest.mark.parametrize("rule", ["residual", "coefficient_sum"])
def test_the_gradient_of_each_rule_is_that_of_finite_differences(rule):
    torch.manual_seed(0)
    network = ClassDictionaries(2, 6, 8, rule, 3, None, "relative", sharpness=10).double()
    x = torch.randn(4, 8, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda beats, _: network(beats), (x, network.atoms))
