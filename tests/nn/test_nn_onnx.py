import pytest
import torch
from torch.testing import assert_close

from scd_dl import nn
from scd_dl.nn import classifiers

onnxruntime = pytest.importorskip("onnxruntime")


class Together(torch.nn.Module):
    """Several kernels in one graph, since each export has a fixed cost of seconds."""

    def __init__(self, function, *modules):
        super().__init__()
        self.function, self.parts = function, torch.nn.ModuleList(modules)

    def forward(self, x):
        return self.function(x, *self.parts)


def check_export(x, function, *modules, atol):
    model = Together(function, *modules).eval()
    program = torch.onnx.export(
        model, (x[:2],), dynamo=True, dynamic_shapes=({0: torch.export.Dim("batch")},), verbose=False
    )
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString(), options)
    for batch in (x, x[-1:]):
        outputs = [torch.from_numpy(output) for output in session.run(None, {"x": batch.numpy()})]
        assert_close(outputs, model(batch), atol=atol, rtol=0)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def test_images():
    # Strong slow waves over faint noise put most bands near the floor, where rounding shows most.
    x = torch.randn(5, 7680).cumsum(1) / 30 + 10 * torch.sin(torch.arange(7680) / 9) + 100
    x[2], x[3] = 0.3, 0
    images = nn.BandImage("log_energy", 512), nn.BandImage("turbo", 100, align=True)
    check_export(x, lambda x, *images: [image(x) for image in images], *images, atol=1e-4)


def test_omp():
    atoms, x = torch.randn(36, 18), torch.randn(9, 18)
    atoms[1], x[3], x[4] = atoms[0], 0, atoms[7]

    def code(x):
        return [nn.omp(x, atoms, 12, 0.05) @ atoms, *nn.omp_sparse(x, atoms[1:], 4, 11.0, error="squared")]

    check_export(x, code, atol=1e-5)


def test_magnitudes_and_heads(monkeypatch):
    monkeypatch.setattr(classifiers, "_STORED_TILE", 64)
    x = torch.randn(100, 32)
    y = (x[:, 0] > 0).long()
    transforms = nn.CSSCHT(32), nn.NCHT(32, 4), nn.HT(32), nn.HT(32, 4)
    heads = nn.KNN(2).fit(x, y), nn.SVM().fit(x, y), nn.SVM("poly").fit(x, y), nn.TanhNetwork(32, 4, 2)
    heads += (nn.FourierSVM(frequencies=64).fit(x, y),)

    def run(x, *parts):
        return [part.magnitudes(x) for part in parts[:4]] + [part(x).softmax(1) for part in parts[4:]]

    check_export(torch.randn(70, 32), run, *transforms, *heads, atol=1e-4)
