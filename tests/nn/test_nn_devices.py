"""What a CPU can show about other devices and precisions, and the comparison itself where there is a GPU."""

import os
import subprocess
import sys

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

from scd_dl import nn

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")


def fitted(head):
    return head.fit(signals(), torch.arange(24) % 2)


def signals():
    return torch.randn(24, 64, generator=torch.Generator().manual_seed(0))


def train(x):
    torch.manual_seed(0)
    network = nn.TanhNetwork(64, 2, 2).to(x.device)
    nn.LevenbergMarquardt(network, mu=10).step(x, torch.arange(24, device=x.device) % 2)
    return network.hidden.weight.detach()


TRANSFORMS = {
    "modwpt": lambda: nn.MODWPT("db44", 3),
    "turbo": lambda: nn.BandImage("turbo", 24),
    "log_energy": lambda: nn.BandImage("log_energy", 16),
    "csscht": lambda: nn.CSSCHT(64),
    "ncht": lambda: nn.NCHT(64, 4),
    "ht": lambda: nn.HT(64, 4),
}
MODULES = TRANSFORMS | {"knn": lambda: fitted(nn.KNN(2)), "svm": lambda: fitted(nn.SVM())}
MODULES["fourier"] = lambda: fitted(nn.FourierSVM(frequencies=64))
FUNCTIONS = {
    "omp": lambda x: nn.omp(x[:8], x[8:], 5, 0.85),
    "teager": lambda x: nn.teager_amplitude_frequency(x, 2)[0],
    "sample_entropy": nn.sample_entropy,
    "gaussian": lambda x: nn.transfer_entropy(x[:, None], x),
    "binned": lambda x: nn.transfer_entropy(x[:, None], x, "binned"),
}
# These read values on the host by design.
SYNCHRONISING = {
    "lcd": lambda x: nn.lcd(x)[0],
    "ksvd": lambda x: nn.ksvd(x, 40, 2, 2, generator=torch.Generator().manual_seed(0)).dictionary,
    "marquardt": train,
}
EVERYTHING = [*MODULES, *FUNCTIONS, *SYNCHRONISING]


def kernel(name, device="cpu"):
    return MODULES[name]().to(device) if name in MODULES else (FUNCTIONS | SYNCHRONISING)[name]


@pytest.mark.parametrize("name", [*MODULES, *FUNCTIONS])
def test_meta_tensors_need_no_values(name):
    expected = kernel(name)(signals())
    x = signals().to("meta").requires_grad_()
    result = kernel(name, "meta")(x)
    assert (result.device.type, result.shape, result.dtype) == ("meta", expected.shape, expected.dtype)
    if name not in ("knn", "sample_entropy", "binned"):
        result.abs().sum().backward()
        assert x.grad.is_meta


@pytest.mark.parametrize("name", [*MODULES, *FUNCTIONS])
def test_fake_tensors_never_mix_devices(name):
    # Unlike plain meta tensors, fake ones refuse any operand left on the CPU.
    function = kernel(name, "meta")
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert function(torch.empty(24, 64, device="meta")).device.type == "meta"
    assert type(kernel(name)(signals())) is torch.Tensor


@pytest.mark.parametrize("name", EVERYTHING)
def test_autocast_changes_nothing(name):
    function = kernel(name)
    with torch.autocast("cpu", torch.bfloat16):
        mixed, from_half = function(signals()), function(signals().bfloat16())
    assert torch.equal(mixed, function(signals()))
    assert torch.equal(from_half, function(signals().bfloat16().float()))


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_casting_a_transform_does_not_round_its_constants(name, dtype):
    assert torch.equal(kernel(name).to(dtype)(signals()), kernel(name)(signals()))
    assert not kernel(name).state_dict()


@pytest.mark.parametrize("name", ["knn", "svm"])
def test_cast_heads_keep_their_decisions(name):
    assert torch.equal(kernel(name).bfloat16()(signals()).argmax(1), kernel(name)(signals()).argmax(1))


@needs_cuda
@pytest.mark.parametrize("name", EVERYTHING)
def test_cuda_equals_cpu(name):
    x = signals().double()
    assert_close(kernel(name, "cuda")(x.cuda()), kernel(name)(x).cuda(), atol=1e-4, rtol=1e-4)


@needs_cuda
@pytest.mark.parametrize("name", [*TRANSFORMS, "omp"])
def test_cuda_gradients_equal_the_cpus(name):
    x = signals().double().requires_grad_()
    cpu, cuda = (torch.autograd.grad(kernel(name, d)(x.to(d)).abs().sum(), x) for d in ("cpu", "cuda"))
    assert_close(cuda, cpu)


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
