import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import orthogonal_mp
from torch.nn.functional import normalize
from torch.testing import assert_close

from scd_dl.errors import ScdError
from scd_dl.nn import _runtime, omp, omp_sparse, pursuit


@pytest.fixture(autouse=True, params=["compiled", "torch"], scope="module")
def _path(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "torch":
            patch.setattr(pursuit, "on_cpu", lambda x: False)
        yield


def problem(count=40, n=32, m=70, seed=0):
    random = np.random.default_rng(seed)
    return torch.tensor(random.normal(size=(count, n))), normalize(torch.tensor(random.normal(size=(m, n))))


def sklearn_codes(x, atoms, **stop):
    return torch.from_numpy(orthogonal_mp(atoms.numpy().T, x.numpy().T, **stop).T)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [({"max_atoms": 11}, {"n_nonzero_coefs": 11}), ({"tolerance": 1.5, "error": "squared"}, {"tol": 1.5})],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_equals_scikit_learn(ours, theirs, dtype):
    x, atoms = problem()
    codes, expected = omp(x.to(dtype), atoms.to(dtype), **ours), sklearn_codes(x, atoms, **theirs)
    assert torch.equal(codes != 0, expected != 0)
    assert_close(codes, expected.to(dtype))


def test_relative_error_is_the_default():
    x, atoms = problem()
    expected = sklearn_codes(normalize(x), atoms, tol=0.2**2) * x.norm(dim=1, keepdim=True)
    assert_close(omp(x, atoms, tolerance=0.2), expected)


def test_each_signal_stops_at_whichever_limit_comes_first():
    x, atoms = problem()
    free = omp(x, atoms, tolerance=0.3).count_nonzero(1)
    cap = int(free.median())
    assert free.min() < cap < free.max()
    assert torch.equal(omp(x, atoms, cap, 0.3).count_nonzero(1), free.clamp(max=cap))


def test_atoms_as_alike_as_beats_in_float32():
    x, atoms = problem()
    x, atoms = (1 + 0.02 * x).float(), normalize(1 + 0.1 * atoms).float()
    expected = sklearn_codes(x.double(), normalize(atoms.double()), n_nonzero_coefs=12)
    assert_close(omp(x, atoms, 12), expected.float())


@given(st.integers(1, 12), st.integers(1, 20), st.integers(1, 25), st.integers(0, 999), st.floats(-8, 8))
def test_codes_are_least_squares_fits_at_any_scale(n, m, k, seed, exponent):
    x, atoms = problem(5, n, m, seed)
    codes = omp(x, atoms, k)
    assert codes.count_nonzero(1).tolist() == [min(n, m, k)] * 5
    assert ((x - codes @ atoms) @ atoms.T)[codes != 0].abs().max() < 1e-8
    norms = torch.linspace(0.1, 10, m).double()
    rescaled = omp(x * 10**exponent, atoms * norms[:, None], k) * norms / 10**exponent
    assert_close(rescaled @ atoms, codes @ atoms)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_exactly_sparse_signals_take_no_more_atoms(dtype):
    atoms = problem()[1].to(dtype)
    indices, coefficients = omp_sparse((2 * atoms[5] - atoms[9])[None], atoms, 4)
    assert indices.tolist() == [[5, 9, 0, 0]]
    assert_close(coefficients, torch.tensor([[2, -1, 0, 0]], dtype=dtype))


def test_zero_signals_and_duplicate_or_zero_atoms():
    x, distinct = problem(6, 8, 3)
    x[0] = 0
    atoms = torch.cat([0 * distinct[:1], distinct, distinct, -distinct]).requires_grad_()
    codes = omp(x.requires_grad_(), atoms, 8)
    assert codes.count_nonzero(1).tolist() == [0, 3, 3, 3, 3, 3]
    assert_close(codes @ atoms, x @ distinct.pinverse() @ distinct)
    codes.square().sum().backward()
    assert x.grad.isfinite().all() and atoms.grad.isfinite().all()


def test_nan_stays_in_its_own_row():
    x, atoms = problem(3)
    x[1, 4] = torch.nan
    assert omp(x, atoms, 4).isnan().any(1).tolist() == [False, True, False]


@pytest.mark.parametrize("stop", [{"max_atoms": 3}, {"tolerance": 0.3}])
def test_gradcheck(stop):
    x, atoms = problem(4, 6, 9)
    inputs = x.requires_grad_(), (atoms * torch.linspace(0.5, 2, 9)[:, None]).requires_grad_()
    assert torch.autograd.gradcheck(lambda *both: omp(*both, **stop), inputs)
    assert torch.autograd.gradcheck(lambda atoms: omp_sparse(x.detach(), atoms, **stop)[1], inputs[1])


def test_chunks_and_threads_change_nothing(monkeypatch):
    x, atoms = (tensor.requires_grad_() for tensor in problem(700))

    def run():
        codes = omp(x, atoms, 9, 0.5)
        return codes, *torch.autograd.grad(codes.square().sum(), (x, atoms))

    whole = run()
    monkeypatch.setattr(_runtime, "rows_at_once", lambda *_: 400)
    monkeypatch.setattr(pursuit, "CACHED_VALUES", 20_000)
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        assert_close(run(), whole)
        with torch.inference_mode():
            assert_close(omp(x, atoms, 9, 0.5), whole[0])
        assert torch.get_num_threads() == 3
    finally:
        torch.set_num_threads(before)


def test_empty_batch():
    x, atoms = problem()
    assert omp(x[:0], atoms, 3).shape == (0, 70)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"max_atoms": None}, "stopping"),
        ({"max_atoms": 0}, "max_atoms"),
        ({"tolerance": float("nan")}, "tolerance"),
        ({"error": "absolute"}, "relative"),
        ({"x": torch.ones(2, 3)}, r"\(\.\.\., n\)"),
        ({"dictionary": torch.ones(4, 5)}, r"\(m, n\)"),
        ({"dictionary": torch.ones(4, 4, device="meta")}, "meta"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ScdError, match=message):
        omp(**{"x": torch.ones(2, 4), "dictionary": torch.eye(4), "max_atoms": 2} | change)
