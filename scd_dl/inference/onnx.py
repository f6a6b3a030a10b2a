"""Export to ONNX, checked against torch.

The file is written only if ONNX Runtime agrees with torch to 1e-4 on simulated ECG. Its output is `risk`
(batch,), or for targets `probabilities` (batch, outputs), which is called `predictions` if some are values.
The card's `classes` name those outputs. Its float32 input is one of these:

- `windows` (batch, 7680) for the autoencoders: one minute at 128 Hz in any unit, less its mean.
- `beats` (batch, length) for `sparse`, `csscht` and `endtoend`, as `BeatInputs` cuts them. A window's risk is
  the mean over its beats.
- `features` (batch, n) for `hrv`, `fusion`, `transfer`, `rhythm` and `trend`, as `HRV_FEATURES`,
  `FUSION_LAYOUT`, `TransferInputs`, `RhythmInputs.names` and `TrendInputs.names` list them.
- `leads` (batch, leads, samples) for `resnet`: millivolts at the model's rate, each lead less its median.
- `covariates` (batch, covariates), `leads` (batch, windows, leads, samples) or both for `cox` and `survival`.
  NaN is missing, and a category is its place in the metadata `scd_dl_levels`.

On named leads, the rows are those of the inputs: `images` (batch, leads, bands, 32) or `beats` (batch, leads,
length). Any model with covariates takes `covariates` first, and any model of follow-up takes its rows as
(batch, rows, ...), which it pools for each person.

An encoder maps `windows` (batch, 7680) to `labels` (batch, 13, 960). These are the probabilities of a beat;
of N, S and V; of another rhythm, VT and VF; of usable ECG; of atrial fibrillation; and that QRS and QT can be
seen; and then QRS and QT in milliseconds. The first encoder has the first eight.
"""

import json
import logging
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import TypeGuard

import numpy as np
import torch
from torch import Tensor, nn

from scd_dl.data import ImageInputs, Inputs
from scd_dl.data.preprocessing import Preprocessor
from scd_dl.data.pretrained import PretrainedEncoder
from scd_dl.errors import ScdError, require
from scd_dl.inference.model import Model
from scd_dl.models.encoder import probabilities
from scd_dl.outcomes.covariates import Covariates
from scd_dl.signal import FS
from scd_dl.simulation.people import simulate_ecg
from scd_dl.simulation.resting import FINDINGS, simulate_resting

log = logging.getLogger(__name__)

TOLERANCE = 1e-4


def _draws(inputs: Inputs) -> TypeGuard[ImageInputs]:
    """Whether the graph starts from the samples, and draws their image itself."""
    return isinstance(inputs, ImageInputs) and not inputs.lead_shape


class Graph(nn.Module):
    """What is exported: rows (B, ...) and the codes (B, covariates) of any covariates, to the predictions.

    An image model starts from windows at 128 Hz. A model of follow-up takes (B, rows, ...) for each person.
    """

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.front = model.inputs.transform() if _draws(model.inputs) else nn.Identity()
        self.network, self.outcome, self.reads = model.network, model.outcome, model.reads_recordings

    def forward(self, first: Tensor, second: Tensor | None = None) -> Tensor:
        if not self.reads:
            return self.outcome(first[:, :0], first)
        values = self.outcome.graph_values(
            lambda x: self.network(self.front(x)), first if second is None else second
        )
        return self.outcome(values, None if second is None else first)


def _codes(covariates: Covariates, count: int) -> Tensor:
    """The codes of some people, the first of whom has no known covariate."""
    codes = torch.zeros(count, len(covariates.names))
    codes[1:, covariates.column] = torch.where(covariates.level > 0, 1, covariates.mean)
    codes[0] = torch.nan
    return codes


def _examples(model: Model) -> Tensor:
    """Graph inputs from a simulated healthy person and a simulated patient."""
    inputs = model.inputs
    if inputs.lead_shape:
        leads, preprocessor = np.arange(inputs.lead_shape[0]) % 12, Preprocessor(inputs, 500, vetted=True)
        people = (simulate_resting(inputs.window_s, 500, seed, FINDINGS[:seed])[leads] for seed in range(4))
        return torch.from_numpy(np.concatenate([preprocessor.push(ecg).rows for ecg in people])).float()
    examples: list[np.ndarray] = []
    count = min(inputs.history, 30) + 2
    for ill in (False, True):
        windows = simulate_ecg(count * inputs.window_s, FS, ill=ill)[0][:, 0].reshape(count, -1)
        preprocessor = Preprocessor(inputs, FS)
        examples += [windows] if _draws(inputs) else [preprocessor.push(w).rows for w in windows]
    return torch.from_numpy(np.concatenate(examples)).float()


class EncoderGraph(nn.Module):
    """An encoder as it is exported: windows (B, 7680) at 128 Hz to probabilities (B, C, 960)."""

    def __init__(self, encoder: PretrainedEncoder) -> None:
        super().__init__()
        self.network = encoder.network().frozen()

    def forward(self, x: Tensor) -> Tensor:
        return probabilities(self.network(x))


def _plan(model: Model | PretrainedEncoder) -> tuple[nn.Module, dict[str, Tensor], str]:
    """The graph, examples of its inputs by name, and the name of its output."""
    if isinstance(model, PretrainedEncoder):
        windows = simulate_ecg(240, FS, ill=True)[0][:, 0].reshape(4, -1)
        return EncoderGraph(model).eval(), {"windows": torch.from_numpy(windows).float()}, "labels"
    model.outcome.require_predictions(model.name)
    rows, examples = _examples(model) if model.reads_recordings else torch.empty(4), {}
    if model.covariates and model.outcome.coding:
        examples["covariates"] = _codes(model.outcome.coding, len(rows))
    if model.reads_recordings:
        name = "windows" if _draws(model.inputs) else model.task.row_name
        examples[name] = model.outcome.graph_input(rows)
    return Graph(model).eval(), examples, model.outcome.graph_output


def write_onnx(model: Model | PretrainedEncoder, path: Path) -> None:
    require(
        all(map(find_spec, ("onnx", "onnxruntime", "onnxscript"))),
        "ONNX export needs the `onnx` extra: pip install onnx onnxruntime onnxscript",
    )
    import onnxruntime

    graph, examples, output = _plan(model)
    free = list(map(torch.export.Dim, model.outcome.graph_axes if isinstance(model, Model) else ["batch"]))
    axes = tuple(dict(enumerate(free[:1] if name == "covariates" else free)) for name in examples)
    for noisy in ("torch.onnx", "onnxscript", "onnx_ir"):
        logging.getLogger(noisy).setLevel(logging.ERROR)
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = graph(*examples.values()).numpy()
        try:
            program = torch.onnx.export(
                graph,
                tuple(x[:3] for x in examples.values()),
                input_names=list(examples),
                output_names=[output],
                dynamic_shapes=axes,
                verbose=False,
            )
        except torch.onnx.OnnxExporterError as failure:  # A user's own network may not be a fixed graph.
            cause = str(failure.__cause__ or failure).strip().splitlines()[0]
            raise ScdError(f"this network cannot be exported to ONNX: {cause}") from failure
    proto = program.model_proto  # type: ignore[union-attr]
    for node in proto.graph.node:  # The exporter notes the source file of each operation, with its path.
        del node.metadata_props[:]
    proto.metadata_props.add(key="scd_dl", value=json.dumps(model.card.public().to_json()))
    if isinstance(model, Model) and model.outcome.coding:
        proto.metadata_props.add(key="scd_dl_levels", value=json.dumps(model.outcome.coding.levels))
    content = proto.SerializeToString()
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    runs = (
        session.run(None, {name: x[:size].numpy() for name, x in examples.items()})[0]
        for size in (1, len(expected))
    )
    scale = np.abs(expected).clip(1)  # Durations are in milliseconds, so their error is relative.
    error = max((np.abs(run - expected[: len(run)]) / scale[: len(run)]).max() for run in runs)
    require(error <= TOLERANCE, f"ONNX Runtime and torch differ by {error:.1e}, so nothing was written")
    sizes = ",".join(f" {size}" for size in expected.shape[1:])
    shapes = {each.name: ", ".join(map(str, each.shape)) for each in session.get_inputs()}
    inputs = "".join(f"input {name!r}: float32 ({shape}); " for name, shape in shapes.items())
    log.info("%soutput %r: (batch,%s); within %.0e of torch", inputs, output, sizes, error)
    path.write_bytes(content)
