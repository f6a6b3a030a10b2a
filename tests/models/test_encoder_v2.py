"""The second encoder's fixed parts, its losses and its optimiser, against closed forms."""

import numpy as np
import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from scd_dl.models.encoder import AHEAD_S, PAST_S, ECGEncoder
from scd_dl.models.encoder_v2 import ECGEncoderV2, marker_losses, recent_intervals, strip_logits
from scd_dl.nn.muon import MuonAdam, orthogonalise


@pytest.mark.parametrize(("hz", "gain"), [(1, 1), (20, 1), (40, 1), (49.5, 0), (50, 0), (60, 0)])
def test_the_filter_keeps_the_ecg_in_place_and_removes_hum(hz, gain):
    x = torch.sin(2 * torch.pi * hz * torch.arange(512.0) / 128 + 1)[None]
    torch.testing.assert_close(ECGEncoderV2(8).clean(x)[:, 32:-32], gain * x[:, 32:-32], atol=2e-3, rtol=0)


def test_it_takes_no_more_arithmetic_than_the_first():
    counts = []
    for network in (ECGEncoder(), ECGEncoderV2()):
        with FlopCounterMode(display=False) as counter, torch.no_grad():
            network.eval()(torch.zeros(1, 60 * 128))
        counts.append(counter.get_total_flops())
    assert 0.9 * counts[0] < counts[1] <= counts[0]


def test_the_intervals_of_a_second_need_nothing_outside_the_stated_reach():
    torch.manual_seed(0)
    network, x = ECGEncoderV2(8).double().eval(), torch.randn(1, 60 * 128, dtype=torch.float64)
    network.head.bias.data[0] = 3  # Beats everywhere, which a gradient would not follow.
    near = x[:, (45 - PAST_S) * 128 : (46 + AHEAD_S) * 128]
    whole, part = network(x)[..., 45 * 16 : 46 * 16], network(near)[..., PAST_S * 16 : (PAST_S + 1) * 16]
    torch.testing.assert_close(whole, part, atol=1e-12, rtol=0)


def test_intervals_are_timed_more_finely_than_frames():
    beats_s = np.cumsum([0.5, 0.9, 0.61, 0.77, 0.2, 1.13, 0.52, 0.85])
    chance = np.exp(-0.5 * ((np.arange(96)[:, None] / 16 - beats_s) / 0.045) ** 2).max(1)
    known, rr = recent_intervals(torch.from_numpy(chance)[None])[0, 5, :16].reshape(2, 8)
    assert known.tolist() == [1] * 6 + [0] * 2  # The first beat is over 5 s old.
    np.testing.assert_allclose(0.7 * (rr[:6] / 2).exp().numpy(), np.diff(beats_s)[:0:-1], atol=3e-3)


def test_a_strip_is_noisy_for_a_bad_half_and_not_for_a_bad_fifth():
    logits = torch.full((2, 13, 160), 9.0)
    logits[0, 7, 32:64], logits[1, 7, 40:136] = -9, -9
    assert (strip_logits(logits)[1] > 0).tolist() == [False, True]


def test_a_strips_label_costs_only_its_mean_and_unknown_labels_cost_nothing():
    logits = torch.zeros(1, 13, 160)
    logits[0, 8, :80], logits[0, 8, 80:], logits[0, 11:] = 5, -5, 100
    shapes = {"af": (1, 160), "seen": (1, 2, 160), "durations_ms": (1, 2, 160), "strip_noisy": (1,)}
    targets = {name: torch.full(shape, -1.0) for name, shape in shapes.items()} | {"strip_af": torch.ones(1)}
    targets["durations_ms"][0, 0, 7] = 200
    found = {name: float(loss) for name, loss in marker_losses(logits, targets).items()}
    expected = {"af": 0.25 * np.log(2), "noisy": 0, "no vf": 0, "seen": 0, "durations": 10 * np.log(2) / 160}
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("shape", [(16, 48), (48, 16)])
def test_orthogonalising_keeps_singular_vectors_and_evens_out_the_values(shape):
    torch.manual_seed(0)
    matrix = torch.randn(shape, dtype=torch.float64)
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    values = left.T @ orthogonalise(matrix) @ right.T
    torch.testing.assert_close(values, values.diag().diag())
    assert 0.6 < values.diag().min() <= values.diag().max() < 1.25


def test_kernels_step_as_torchs_muon_does_and_the_rest_as_its_adamw():
    torch.manual_seed(0)
    ours = [torch.zeros(16, 8, 1, 3, requires_grad=True), torch.zeros(5, requires_grad=True)]
    theirs = [torch.zeros(16, 24, requires_grad=True), torch.zeros(5, requires_grad=True)]
    both = {"lr": 0.1, "weight_decay": 0.5}
    optimizers = [
        MuonAdam(ours, decoupled_weight_decay=True, **both),
        torch.optim.Muon(theirs[:1], momentum=0.9, adjust_lr_fn="match_rms_adamw", **both),
        torch.optim.AdamW(theirs[1:], **both),
    ]
    for _ in range(3):
        for own, other in zip(ours, theirs, strict=True):
            other.grad = torch.randn_like(other)
            own.grad = other.grad.view(own.shape).clone()
        for optimizer in optimizers:
            optimizer.step()
    torch.testing.assert_close(ours[0].flatten(1), theirs[0], atol=3e-3, rtol=0)  # Theirs is in bfloat16.
    torch.testing.assert_close(ours[1], theirs[1])
