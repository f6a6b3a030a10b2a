"""Export to ONNX, checked against torch.

The file is written only if ONNX Runtime agrees with torch to 1e-4 on simulated ECG. Its output is `risk`
(batch,) or `probabilities` (batch, targets), and its float32 input is one of these:

- `windows` (batch, 7680) for the autoencoders: one minute at 128 Hz in any unit, less its mean.
- `beats` (batch, length) for `sparse`, `csscht` and `endtoend`, as `BeatInputs` cuts them. A window's risk is
  the mean over its beats.
- `features` (batch, n) for `hrv`, `fusion`, `transfer`, `rhythm` and `trend`, as `HRV_FEATURES`,
  `FUSION_LAYOUT`, `TransferInputs`, `RhythmInputs.names` and `TrendInputs.names` list them.
- `leads` (batch, leads, samples) for `resnet`: millivolts at the model's rate, each lead less its median.
- `covariates` (batch, covariates), `leads` (batch, windows, leads, samples) or both for `cox` and `survival`.
  NaN is missing, and a category is its place in the metadata `scd_dl_levels`.

An encoder maps `windows` (batch, 7680) to `labels` (batch, 13, 960). These are the probabilities of a beat;
of N, S and V; of another rhythm, VT and VF; of usable ECG; of atrial fibrillation; and that QRS and QT can be
seen; and then QRS and QT in milliseconds. The first encoder has the first eight.
"""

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
from scd_dl.inference.batched import TargetModel
from scd_dl.inference.model import Model
from scd_dl.inference.survival import SurvivalModel
from scd_dl.models.encoder import probabilities
from scd_dl.signal import FS
from scd_dl.simulation.people import simulate_ecg
from scd_dl.simulation.resting import FINDINGS, simulate_resting
from scd_dl.storage.card import public_card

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


class SurvivalGraph(nn.Module):
    """People's codes (B, covariates) and windows (B, W, leads, n) to their risk (B,). One may be absent."""

    def __init__(self, model: SurvivalModel) -> None:
        super().__init__()
        self.network = model.network

    def forward(self, first: Tensor, second: Tensor | None = None) -> Tensor:
        if (leads := first if second is None else second).ndim == 2:
            return self.network(first)
        evidence = self.network.evidence(leads.flatten(0, 1)).unflatten(0, leads.shape[:2]).mean(1)
        return self.network(evidence[:, :0] if second is None else first, evidence)


def _people(model: SurvivalModel) -> dict[str, Tensor]:
    """Graph inputs of four people, the first of whom has no known covariate."""
    covariates, examples = model.network.covariates, {}
    if model.covariates:
        codes = torch.zeros(4, len(model.covariates))
        codes[1:, covariates.column] = torch.where(covariates.level > 0, 1, covariates.mean)
        codes[0] = torch.nan
        examples["covariates"] = codes
    if model.leads:
        examples["leads"] = torch.stack([(windows := _examples(model)), windows.roll(1, 0)], 1)
    return examples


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
    if isinstance(model, SurvivalModel):
        return SurvivalGraph(model).eval(), _people(model), "risk"
    name = "windows" if isinstance(model.inputs, ImageInputs) else model.task.row_name
    output = "probabilities" if isinstance(model, TargetModel) else "risk"
    return Graph(model).eval(), {name: _examples(model)}, output


def write_onnx(model: Model | PretrainedEncoder, path: Path) -> None:
    require(
        all(map(find_spec, ("onnx", "onnxruntime", "onnxscript"))),
        "ONNX export needs the `onnx` extra: pip install onnx onnxruntime onnxscript",
    )
    import onnxruntime

    graph, examples, output = _plan(model)
    batch, windows = torch.export.Dim("batch"), torch.export.Dim("windows")
    axes = tuple({0: batch, 1: windows} if x.ndim == 4 else {0: batch} for x in examples.values())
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
    proto.metadata_props.add(key="scd_dl", value=json.dumps(public_card(model.card)))
    if isinstance(model, SurvivalModel):
        proto.metadata_props.add(key="scd_dl_levels", value=json.dumps(model.network.covariates.levels))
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
