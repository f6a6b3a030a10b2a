"""Export to ONNX, checked against torch."""

import json
import logging
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from scd_dl.data import ImageInputs, LeadInputs
from scd_dl.data.preprocessing import Preprocessor
from scd_dl.data.pretrained import PretrainedEncoder
from scd_dl.errors import ScdError, require
from scd_dl.inference.model import Model
from scd_dl.inference.targets import TargetModel
from scd_dl.models.encoder import probabilities
from scd_dl.signal import FS
from scd_dl.simulation.people import simulate_ecg
from scd_dl.simulation.resting import FINDINGS, simulate_resting
from scd_dl.storage import public_card

log = logging.getLogger(__name__)

TOLERANCE = 1e-4


class Graph(nn.Module):
    """What is exported: inputs (B, n) to risk (B,), or to probabilities (B, targets).

    An image model starts from windows at 128 Hz, and a model with `leads` from (B, leads, n).
    """

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.front = model.inputs.transform() if isinstance(model.inputs, ImageInputs) else nn.Identity()
        self.network, self.multilabel = model.network, isinstance(model, TargetModel)

    def forward(self, x: Tensor) -> Tensor:
        logits = self.network(self.front(x))
        return logits.sigmoid() if self.multilabel else 1 - logits.softmax(-1)[:, 0]


def _examples(model: Model) -> Tensor:
    """Graph inputs from a simulated healthy person and a simulated patient."""
    inputs = model.inputs
    if isinstance(inputs, LeadInputs):
        people = [simulate_resting(inputs.window_s, inputs.fs, seed, FINDINGS[:seed]) for seed in range(4)]
        return torch.from_numpy(np.stack(people)[:, np.arange(len(inputs.leads)) % 12]).float()
    examples: list[np.ndarray] = []
    count = min(inputs.history, 30) + 2
    for ill in (False, True):
        windows = simulate_ecg(count * inputs.window_s, FS, ill=ill)[0][:, 0].reshape(count, -1)
        preprocessor = Preprocessor(inputs, FS)
        examples += (
            [windows] if isinstance(inputs, ImageInputs) else [preprocessor.push(w).rows for w in windows]
        )
    return torch.from_numpy(np.concatenate(examples)).float()


class EncoderGraph(nn.Module):
    """An encoder as it is exported: windows (B, 7680) at 128 Hz to probabilities (B, 8, 960)."""

    def __init__(self, encoder: PretrainedEncoder) -> None:
        super().__init__()
        self.network = encoder.network().frozen()

    def forward(self, x: Tensor) -> Tensor:
        return probabilities(self.network(x))


def _plan(model: Model | PretrainedEncoder) -> tuple[nn.Module, Tensor, str, str]:
    """The graph, examples of its input, and the names of its input and output."""
    if isinstance(model, PretrainedEncoder):
        windows = simulate_ecg(240, FS, ill=True)[0][:, 0].reshape(4, -1)
        return EncoderGraph(model).eval(), torch.from_numpy(windows).float(), "windows", "labels"
    name = "windows" if isinstance(model.inputs, ImageInputs) else model.task.row_name
    output = "probabilities" if isinstance(model, TargetModel) else "risk"
    return Graph(model).eval(), _examples(model), name, output


def write_onnx(model: Model | PretrainedEncoder, path: Path) -> None:
    require(
        all(map(find_spec, ("onnx", "onnxruntime", "onnxscript"))),
        "ONNX export needs the `onnx` extra: pip install onnx onnxruntime onnxscript",
    )
    import onnxruntime

    graph, examples, name, output = _plan(model)
    for noisy in ("torch.onnx", "onnxscript", "onnx_ir"):
        logging.getLogger(noisy).setLevel(logging.ERROR)
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = graph(examples).numpy()
        try:
            program = torch.onnx.export(
                graph,
                (examples[:3],),
                input_names=[name],
                output_names=[output],
                dynamic_shapes=({0: torch.export.Dim("batch")},),
                verbose=False,
            )
        except torch.onnx.OnnxExporterError as failure:  # A user's own network may not be a fixed graph.
            cause = str(failure.__cause__ or failure).strip().splitlines()[0]
            raise ScdError(f"this network cannot be exported to ONNX: {cause}") from failure
    proto = program.model_proto  # type: ignore[union-attr]
    for node in proto.graph.node:  # The exporter notes the source file of each operation, with its path.
        del node.metadata_props[:]
    proto.metadata_props.add(key="scd_dl", value=json.dumps(public_card(model.card)))
    content = proto.SerializeToString()
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    error = max(
        np.abs(session.run(None, {name: examples[:size].numpy()})[0] - expected[:size]).max()
        for size in (1, len(examples))
    )
    require(error <= TOLERANCE, f"ONNX Runtime and torch differ by {error:.1e}, so nothing was written")
    sizes = ",".join(f" {size}" for size in expected.shape[1:])
    message = "input %r: float32 (batch, %s); output %r: (batch,%s); within %.0e of torch"
    log.info(message, name, ", ".join(map(str, examples.shape[1:])), output, sizes, error)
    path.write_bytes(content)
