import hashlib

import mpmath as mp
import numpy as np
import pytest
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from scd_dl.errors import ScdError
from scd_dl.nn import MODWPT, BandImage
from scd_dl.nn.image import turbo_grey
from scd_dl.nn.modwpt import daubechies

KINDS = ["turbo", "log_energy"]


def noise(*shape):
    return torch.from_numpy(np.random.default_rng(shape).standard_normal(shape))


def by_definition(x, name, level):
    wavelet = pywt.Wavelet(name, pywt.orthogonal_filter_bank(daubechies(44)) if name == "db44" else None)
    bands = [x]
    for depth in range(level):
        filters = [wavelet.rec_lo if n % 4 in (0, 3) else wavelet.rec_hi for n in range(2 * len(bands))]
        bands = [
            sum(tap * np.roll(bands[n // 2], 2**depth * lag) for lag, tap in enumerate(taps)) / np.sqrt(2)
            for n, taps in enumerate(filters)
        ]
    return np.array(bands)


def test_haar_example():
    expected = [[15, 15, 15, 15], [3, -9, -3, 9], [-9, -3, 9, 3], [-5, 5, -5, 5]]
    assert_close(MODWPT("haar", 2)(torch.tensor([1, 2, 4, 8])), torch.tensor(expected) / 4)


@pytest.mark.parametrize(
    ("name", "level", "n"), [("db44", 5, 7680), ("db44", 3, 31), ("sym5", 4, 101), ("coif2", 1, 1)]
)
def test_both_paths_match_the_time_domain_definition(name, level, n):
    x, transform = noise(n), MODWPT(name, level)
    expected = torch.from_numpy(by_definition(x.numpy(), name, level))
    assert_close(transform(x), expected, atol=1e-12, rtol=0)
    assert_close(transform._filter_in_time(x), expected, atol=1e-12, rtol=0)


@given(
    st.sampled_from(["haar", "db7", "coif3", "db44"]),
    st.integers(1, 5),
    st.integers(1, 300),
    st.integers(0, 99),
    st.booleans(),
)
def test_conserves_energy_inverts_and_shifts(name, level, n, shift, align):
    x, transform = noise(2, 3, n), MODWPT(name, level, align)
    bands = transform(x)
    assert bands.shape == (2, 3, 2**level, n)
    assert_close(bands.square().sum((-2, -1)), x.square().sum(-1))
    assert_close(transform.inverse(bands), x)
    assert_close(transform(x.roll(shift, -1)), bands.roll(shift, -1))


@pytest.mark.parametrize(("name", "level"), [("db44", 5), ("db44", 6), ("sym8", 4), ("db2", 5), ("haar", 3)])
def test_aligning_centres_an_impulse_in_every_band(name, level):
    impulse = torch.zeros(15360).double()
    impulse[6000] = 1
    energy = MODWPT(name, level, align=True)(impulse).square()
    centres = energy @ torch.arange(15360).double() / energy.sum(1)
    assert (centres - 6000).abs().max() < 0.501  # Half a sample is 0.004 s at 128 Hz.


@pytest.mark.parametrize("n", [7680, 101])
def test_aligned_bands_are_the_plain_ones_moved_back_on_both_paths(n):
    x, aligned = noise(n), MODWPT(align=True)
    assert min(aligned.delays) > 2 * 128 and max(aligned.delays) > 17 * 128
    expected = torch.stack(
        [band.roll(-delay) for band, delay in zip(MODWPT()(x), aligned.delays, strict=True)]
    )
    assert_close(aligned(x), expected)
    assert_close(aligned._filter_in_time(x), expected)


def test_the_grey_levels_are_those_that_stored_models_were_trained_on():
    assert hashlib.sha256(repr(turbo_grey()).encode()).hexdigest().startswith("8d1f7bbba26c78d3")


@pytest.mark.parametrize("limits", ["symmetric", "band"])
def test_colour_limits(limits):
    from matplotlib import colormaps

    x = noise(64).cumsum(0)
    bands = MODWPT()(x).numpy()
    grey = np.array(colormaps["turbo"].colors) @ [0.2989, 0.5870, 0.1140]
    top = np.abs(bands).max()
    ends = [(band.min(), band.max()) if limits == "band" else (-top, top) for band in bands]
    rows = [np.interp(band, np.linspace(*end, 256), grey) for band, end in zip(bands, ends, strict=True)]
    np.testing.assert_allclose(BandImage("turbo", 64, limits=limits)(x)[::2], rows, atol=1e-6)


def test_bands_are_in_order_of_frequency():
    centres_hz = 2 * torch.arange(32.0) + 1
    tones = torch.sin(2 * torch.pi * centres_hz[:, None] * torch.arange(1280) / 128)
    assert MODWPT()(tones).square().sum(-1).argmax(1).tolist() == list(range(32))


def test_chunked_batches_equal_the_differentiable_path():
    x = noise(3, 7, 7680).float()
    assert_close(MODWPT()(x), MODWPT()(x.clone().requires_grad_()))


def test_gradients_even_after_use_in_inference_mode():
    transform = MODWPT("db3", 2)
    with torch.inference_mode():
        transform(noise(307)[:13])
    assert torch.autograd.gradcheck(transform, noise(2, 13).requires_grad_())
    assert torch.autograd.gradcheck(transform.inverse, noise(4, 13).requires_grad_())


def daubechies_by_roots(moments):
    """The textbook construction, in 60 digits."""
    with mp.workdps(60):
        half_band = [mp.binomial(moments - 1 + k, k) for k in reversed(range(moments))]
        zeros = [mp.mpf(-1)] * moments
        for y in mp.polyroots(half_band, maxsteps=1000, extraprec=240):
            # y = (2 - z - 1 / z) / 4 has two reciprocal solutions; minimum phase takes the inner one.
            middle = 1 - 2 * y
            offset = mp.sqrt(middle**2 - 1)
            zeros.append(min(middle + offset, middle - offset, key=abs))
        taps = [mp.mpc(1)]
        for zero in zeros:
            taps = [a - zero * b for a, b in zip([*taps, 0], [0, *taps], strict=True)]
        scale = mp.sqrt(2) / mp.fsum(taps)
        return [float(mp.re(tap * scale)) for tap in taps]


def test_daubechies_filters_are_those_of_pywavelets_and_of_exact_roots():
    np.testing.assert_allclose(daubechies(38), pywt.Wavelet("db38").rec_lo, rtol=0, atol=1e-14)
    np.testing.assert_allclose(daubechies(44), daubechies_by_roots(44), rtol=0, atol=1e-14)


def area_resize(image, size):
    rows, columns = image.shape
    image = image.repeat(size, 1).reshape(rows, size, columns).mean(2)
    return image.repeat(size, 0).reshape(size, rows, size).mean(1)


@pytest.mark.parametrize(("size", "n"), [(64, 640), (128, 640), (512, 512), (20, 333), (100, 50)])
def test_images_match_their_definitions(size, n):
    from matplotlib import colormaps

    x = noise(n).cumsum(0) + 3
    bands = MODWPT()(x).numpy()
    grey = np.array(colormaps["turbo"].colors) @ [0.2989, 0.5870, 0.1140]
    turbo = np.interp(bands, np.linspace(bands.min(), bands.max(), 256), grey)
    np.testing.assert_allclose(BandImage("turbo", size)(x), area_resize(turbo, size), atol=1e-6)
    energy = MODWPT()(x - x.mean()).numpy() ** 2 / x.numpy().var()
    expected = np.log(area_resize(energy, size) + 1e-6)
    np.testing.assert_allclose(BandImage("log_energy", size)(x), expected, atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
@given(exponent=st.floats(-20, 20))
def test_images_ignore_gain(kind, exponent):
    x, image = noise(2, 512).float(), BandImage(kind, 64)
    assert_close(image(x * 10**exponent), image(x), atol=1e-4, rtol=0)


@pytest.mark.parametrize("value", [0, 0.1, -7e3])
def test_constant_windows(value):
    x = torch.full((1, 7680), value)
    assert_close(BandImage("log_energy")(x), torch.full((1, 128, 128), 1e-6).log())
    turbo = BandImage("turbo")(x)
    assert turbo.min() >= 0 and turbo.max() <= 1


@pytest.mark.parametrize("kind", KINDS)
def test_images_hold_the_bands_of_few_windows_at_a_time(kind, monkeypatch):
    image, x, held = BandImage(kind), noise(20, 7680).float(), []
    alone = image(x[19])
    bands = image.transform.bands
    monkeypatch.setattr(image.transform, "bands", lambda x, dtype: held.append(len(x)) or bands(x, dtype))
    assert_close(image(x)[19], alone)
    assert sum(held) == 20 > max(held)


def test_empty_batches():
    assert MODWPT().inverse(MODWPT()(torch.zeros(0, 64))).shape == (0, 64)
    assert BandImage("turbo")(torch.zeros(0, 64)).shape == (0, 128, 128)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MODWPT("db99"), "unknown wavelet"),
        (lambda: MODWPT("bior2.2"), "not orthogonal"),
        (lambda: MODWPT("dmey"), "not orthogonal"),
        (lambda: MODWPT(level=0), "level"),
        (lambda: MODWPT()(np.zeros(8)), "torch tensor"),
        (lambda: MODWPT()(torch.zeros(3, 0)), "N >= 1"),
        (lambda: MODWPT().inverse(torch.zeros(16, 8)), "32"),
        (lambda: BandImage("jet"), "kind"),
        (lambda: BandImage("turbo", 0), "size"),
        (lambda: BandImage("turbo", limits="row"), "colour limits"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ScdError, match=message):
        call()
