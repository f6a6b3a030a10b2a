"""Whether the heart-rate-variability result depends on the estimator of transfer entropy."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import stats

from scd_dl.data import CohortData, HRVInputs, Selection
from scd_dl.data.inputs.hrv import RR_FS
from scd_dl.evaluation.published import HRV_TRANSFER
from scd_dl.nn import surrogate_transfer_entropy, teager_amplitude_frequency, transfer_entropy
from scd_dl.signal import Window

SURROGATES = 19


@dataclass(frozen=True, kw_only=True)
class AmplitudeInputs(HRVInputs):
    """The amplitudes of a segment's four components, which the transfer entropies are taken between."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (4, round(self.window_s * RR_FS))

    @property
    def history(self) -> int:
        return 0

    def describe(self, window: Window) -> np.ndarray:
        return teager_amplitude_frequency(self.decompose(window)[1], RR_FS)[0].numpy()

    def relate(self, current: np.ndarray, past: object) -> np.ndarray:
        return current[None]


def amplitudes(cohort: Path) -> torch.Tensor:
    """Return (patients, 3, 4, N): segments 3, 4 and 5 of the patients in whom all three are usable."""
    data = CohortData(AmplitudeInputs(), str(cohort), Selection(minutes=[15, 20, 25], controls=[]))
    windows = data.windows.groupby("subject").filter(lambda part: len(part) == 3)
    windows = windows.sort_values(["subject", "minutes_to_onset"])
    return torch.cat([batch.x for batch in data.loader(windows)]).unflatten(0, (-1, 3))


def published_row() -> dict[str, Any]:
    *means, _, p_value = HRV_TRANSFER["te_4_1"]
    return {
        "estimator": "published",
        "bits in segments 3, 4, 5": ", ".join(f"{mean:.3f}" for mean in means),
        "bias": None,
        "segments above all surrogates": None,
        "segment 4 minus segment 5": f"{means[1] - means[2]:+.3f}",
        "p": f"{p_value:.3f}",
        "tests of 24 with p < 0.05": sum(p < 0.05 for row in HRV_TRANSFER.values() for p in row[3:]),
    }


def estimator_row(name: str, x: torch.Tensor, **settings: Any) -> dict[str, Any]:
    """Return the same figures of transfer entropy 4 to 1 by one estimator, for the result of `amplitudes`."""
    pairs = transfer_entropy(x[:, :, :, None], x[:, :, None], **settings)
    bits = pairs[:, :, 3, 0]
    chance = surrogate_transfer_entropy(x[:, :, 3], x[:, :, 0], SURROGATES, **settings)
    corrected = bits - chance.mean(0)
    test = stats.ttest_rel(corrected[:, 1], corrected[:, 2])
    low, high = test.confidence_interval()
    every = pairs[:, :, ~torch.eye(4, dtype=torch.bool)]
    values = (
        name,
        ", ".join(f"{mean:.3f}" for mean in bits.mean(0)),
        f"{chance.mean():.3f}",
        f"{int((bits > chance.amax(0)).sum())} of {bits.numel()}",
        f"{(low + high) / 2:+.3f} ({low:+.3f} to {high:+.3f})",
        f"{test.pvalue:.2f}",
        int((stats.ttest_rel(every[:, 1:], every[:, :-1]).pvalue < 0.05).sum()),
    )
    return dict(zip(published_row(), values, strict=True))
