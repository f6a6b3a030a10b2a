"""Export to ONNX, checked against torch."""

import json
import logging
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from scd_dl.data import ImageInputs
from scd_dl.data.encoding import Encoder
from scd_dl.errors import require
from scd_dl.inference.model import Model
from scd_dl.inference.storage import public_card
from scd_dl.records.simulate import simulate_ecg
from scd_dl.signal import FS

log = logging.getLogger(__name__)

TOLERANCE = 1e-4


class Graph(nn.Module):
    """What is exported: inputs (B, n) to risk (B,). An image model starts from windows at 128 Hz."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.front = model.inputs.transform() if isinstance(model.inputs, ImageInputs) else nn.Identity()
        self.network = model.task.network

    def forward(self, x: Tensor) -> Tensor:
        return 1 - self.network(self.front(x)).softmax(-1)[:, 0]


def _examples(model: Model) -> Tensor:
    """Graph inputs from a simulated healthy person and a simulated patient."""
    inputs = model.inputs
    examples: list[np.ndarray] = []
    count = min(inputs.history, 30) + 2
    for ill in (False, True):
        windows = simulate_ecg(count * inputs.window_s, FS, ill=ill)[0][:, 0].reshape(count, -1)
        encoder = Encoder(inputs, FS)
        examples += [windows] if isinstance(inputs, ImageInputs) else [encoder.push(w).rows for w in windows]
    return torch.from_numpy(np.concatenate(examples)).float()


def write_onnx(model: Model, path: Path) -> None:
    require(
        all(map(find_spec, ("onnx", "onnxruntime", "onnxscript"))),
        "ONNX export needs the `onnx` extra: pip install onnx onnxruntime onnxscript",
    )
    import onnxruntime

    graph, examples = Graph(model).eval(), _examples(model)
    name = "windows" if isinstance(model.inputs, ImageInputs) else model.task.row_name
    for noisy in ("torch.onnx", "onnxscript", "onnx_ir"):
        logging.getLogger(noisy).setLevel(logging.ERROR)
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = graph(examples).numpy()
        program = torch.onnx.export(
            graph,
            (examples[:3],),
            input_names=[name],
            output_names=["risk"],
            dynamic_shapes=({0: torch.export.Dim("batch")},),
            verbose=False,
        )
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
    log.info(
        "input %r: float32 (batch, %d); output 'risk': (batch,); within %.0e of torch",
        name,
        examples.shape[1],
        error,
    )
    path.write_bytes(content)
