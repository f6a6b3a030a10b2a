"""What a CPU can show about other devices and precisions."""

import os
import subprocess
import sys

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from scripts.gpu.agreement import compare, results
from scripts.gpu.kernels import KERNELS
from scripts.gpu.setting import Setting

ON_DEVICE = [name for name, kernel in KERNELS.items() if not kernel.on_host]
TRANSFORMS = [name for name, kernel in KERNELS.items() if kernel.compiles and "omp" not in name]


def signals(name):
    return Setting(torch.device("cpu")).signals(KERNELS[name].few, KERNELS[name].samples)


@pytest.mark.parametrize("name", ON_DEVICE)
def test_meta_tensors_need_no_values(name):
    expected = KERNELS[name].build()(signals(name))
    x = signals(name).to("meta").requires_grad_()
    result = KERNELS[name].on("meta")(x)
    assert (result.device.type, result.shape, result.dtype) == ("meta", expected.shape, expected.dtype)
    if KERNELS[name].gradient:
        result.abs().sum().backward()
        assert x.grad.is_meta


@pytest.mark.parametrize("name", ON_DEVICE)
def test_fake_tensors_never_mix_devices(name):
    # Unlike plain meta tensors, fake ones refuse any operand left on the CPU.
    function, x = KERNELS[name].on("meta"), signals(name)
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert function(torch.empty(x.shape, device="meta")).device.type == "meta"
    assert type(KERNELS[name].build()(x)) is torch.Tensor


@pytest.mark.parametrize("name", KERNELS)
def test_autocast_changes_nothing(name):
    function, x = KERNELS[name].build(), signals(name)
    with torch.autocast("cpu", torch.bfloat16):
        mixed, from_half = function(x), function(x.bfloat16())
    assert torch.equal(mixed, function(x))
    assert torch.equal(from_half, function(x.bfloat16().float()))


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_casting_a_transform_does_not_round_its_constants(name, dtype):
    build, x = KERNELS[name].build, signals(name)
    assert torch.equal(build().to(dtype)(x), build()(x))
    assert not build().state_dict()


@pytest.mark.parametrize("name", ["knn", "svm"])
def test_cast_heads_keep_their_decisions(name):
    build, x = KERNELS[name].build, signals(name)
    assert torch.equal(build().bfloat16()(x).argmax(1), build()(x).argmax(1))


@pytest.mark.parametrize("name", [name for name, kernel in KERNELS.items() if kernel.compiles])
def test_a_layer_takes_any_leading_dimensions(name):
    layer, x = KERNELS[name].build(), signals(name)
    expected = layer(x)
    torch.testing.assert_close(layer(x.unflatten(0, (2, 1, -1))), expected.unflatten(0, (2, 1, -1)))
    torch.testing.assert_close(layer(x[1]), expected[1], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "shapes"),
    [("resized_image", [(3, 96), (5, 100), (2, 3, 90), (96,)]), ("omp_4", [(3, 128), (5, 128), (128,)])],
)
def test_a_compiled_layer_follows_a_change_of_shape(name, shapes):
    torch.compiler.reset()
    layer = KERNELS[name].build()
    whole = torch.compile(layer, fullgraph=True, backend="eager")
    for x in map(torch.randn, shapes):
        torch.testing.assert_close(whole(x), layer(x))


@pytest.mark.parametrize("name", ["resized_image", "omp_4", "csscht_128", "csscht_magnitudes"])
def test_a_compiled_layer_keeps_its_values_under_autocast_and_passes_gradients(name):
    torch.compiler.reset()
    layer, x = KERNELS[name].build(), signals(name)
    expected = results(layer, x)
    layer.forward = torch.autocast("cpu", torch.bfloat16)(torch.compile(layer.forward, backend="aot_eager"))
    assert compare(results(layer, x), expected, "eager")["values against eager"] < 1e-6


def test_imports_are_lazy_and_kernels_run_with_nowhere_to_cache(tmp_path):
    script = """
import sys, torch, scd_dl.nn
assert not {"numba", "sklearn", "matplotlib"} & set(sys.modules)
assert scd_dl.nn.sample_entropy(torch.ones(9)) == 0
from scd_dl.nn._compiled import count_matches
assert count_matches.stats.cache_path is None
"""
    # Permissions do not bind root, so numba is left one place to cache, which lies under a file.
    (tmp_path / "file").touch()
    nowhere = {
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
        "NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache"),
    }
    subprocess.run([sys.executable, "-c", script], env=os.environ | nowhere, check=True)
