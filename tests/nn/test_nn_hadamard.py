import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from scd_dl.errors import ScdError
from scd_dl.nn import CSSCHT, HT, NCHT

TRANSFORMS = [CSSCHT, NCHT, HT]


def noise(*shape):
    return torch.from_numpy(np.random.default_rng(shape).standard_normal(shape))


def matrix(kind, n):
    if kind is HT:
        return torch.from_numpy(scipy.linalg.hadamard(n, np.complex64))
    h = g = np.array([[1, 1], [1, -1]], np.complex64)
    while len(h) < n:
        s, d = (np.repeat(np.complex64([1, last]), len(h) // 2) for last in (1j, -1))
        lower = (g if kind is CSSCHT else h) * s
        h, g = np.block([[h, h], [lower, -lower]]), np.block([[g, g], [g * d, -g * d]])
    rows = [int(f"{k:0{n.bit_length() - 1}b}"[::-1], 2) for k in range(n)]
    return torch.from_numpy(h[rows] if kind is CSSCHT else h)


@pytest.mark.parametrize("block", [1, 2, 8])
def test_the_published_matrix_of_order_eight(block):
    j = 1j
    published = [
        [1, 1, 1, 1, 1, 1, 1, 1],
        [1, 1, j, j, -1, -1, -j, -j],
        [1, j, -1, -j, 1, j, -1, -j],
        [1, -1, -j, j, -1, 1, j, -j],
        [1, -1, 1, -1, 1, -1, 1, -1],
        [1, -1, j, -j, -1, 1, -j, j],
        [1, -j, -1, j, 1, -j, -1, j],
        [1, 1, -j, -j, -1, -1, j, j],
    ]
    transform = CSSCHT(8, block)
    assert transform(torch.eye(8)).mH.resolve_conj().tolist() == published
    assert transform(torch.arange(1, 9)).tolist() == [36, -8 + 8j, -4 + 4j, 0, -4, 0, -4 - 4j, -8 - 8j]


@pytest.mark.parametrize("kind", TRANSFORMS)
@pytest.mark.parametrize("n", [2, 4, 16, 128, 512, 4096])
def test_every_path_equals_the_dense_definition(kind, n):
    # Small whole numbers make float32 exact.
    real = (3 * noise(2, 3, n)).round().float()
    dense = matrix(kind, n)
    for x in (real, torch.complex(real, real.flip(0))):
        expected = (x.cfloat().conj() @ dense.T).conj().resolve_conj()
        for block in (1, None, 256):
            transform = kind(n, block)
            assert torch.equal(transform(x).cfloat(), expected)
            assert torch.equal(transform.inverse(expected), x.cfloat())


@given(st.sampled_from(TRANSFORMS), st.integers(0, 12), st.integers(0, 7))
def test_orthogonal_and_invertible(kind, power, block_power):
    n = 2**power
    x, transform = noise(4, n), kind(n, 2**block_power)
    coefficients = transform(x)
    assert_close((coefficients @ coefficients.mH).cdouble(), (n * x @ x.T).cdouble())
    assert_close(transform.inverse(coefficients).cdouble(), x.cdouble())


@pytest.mark.parametrize("n", [2, 8, 128, 4096])
def test_conjugate_symmetry(n):
    x, transform = noise(3, n), CSSCHT(n)
    full = transform(x)
    assert_close(full[:, 1:], full[:, 1:].flip(1).conj())
    assert_close(transform.half(x), full[:, : n // 2 + 1])


@pytest.mark.parametrize(("kind", "count"), [(CSSCHT, 33), (NCHT, 63), (HT, 64)])
@pytest.mark.parametrize("block", [4, 64])
def test_half_has_every_distinct_magnitude_once(kind, count, block):
    x, transform = noise(64), kind(64, block)
    assert transform.n_features == count
    distinct = transform(x).abs().round(decimals=8).unique()
    assert_close(transform.magnitudes(x).sort().values, distinct)


@pytest.mark.parametrize("kind", TRANSFORMS)
@pytest.mark.parametrize(("n", "block"), [(8, 1), (8, 2), (8, 8), (4096, None)])
def test_gradcheck(kind, n, block):
    torch.manual_seed(0)
    transform, x = kind(n, block), noise(2, n).requires_grad_()
    for function in (transform, transform.half, transform.magnitudes, transform.inverse):
        assert torch.autograd.gradcheck(function, x, fast_mode=True)
    zero = torch.zeros(n, requires_grad=True)
    transform.magnitudes(zero).sum().backward()
    assert not zero.grad.any()


def test_half_without_an_argument_is_still_the_cast():
    transform = CSSCHT(8)
    assert transform.half() is transform


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: CSSCHT(100), "power of two, such as 128"),
        (lambda: HT(0), "at least 1"),
        (lambda: HT(8, 3), "block"),
        (lambda: NCHT(8)(torch.zeros(2, 16)), r"\(\.\.\., 8\)"),
        (lambda: CSSCHT(8).half(torch.zeros(8).cfloat()), "real input"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ScdError, match=message):
        call()
