"""The encoder runs no more than it must, and what it leaves out changes nothing."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

import scd_dl
from scd_dl.data.pretrained import PretrainedEncoder
from scd_dl.inference.signals import as_source
from scd_dl.simulation.people import simulate_ecg
from scd_dl.simulation.rhythms import simulate_rhythm


@pytest.fixture
def read(monkeypatch):
    """The seconds of signal in each run of an encoder."""
    found, run = [], PretrainedEncoder.run
    monkeypatch.setattr(
        PretrainedEncoder, "run", lambda e, x, *more: found.append(x.size / 128) or run(e, x, *more)
    )
    return found


@pytest.mark.parametrize("name", ["encoder", "encoder-v2"])
@pytest.mark.parametrize(("first_s", "known_s"), [(0, 0), (30, 0), (30, 32), (0, 1), (3, 5)])
def test_the_last_seconds_alone_are_described_as_in_the_whole(name, first_s, known_s):
    encoder, x = scd_dl.load_encoder(name), simulate_ecg(41, 128, ill=True)[0][None, :, 0]
    with torch.no_grad():
        shapes, features = (layer.numpy() for layer in encoder.network().layers(torch.tensor(x).float()))
    found = encoder.run(x, first_s, shapes[:, : 16 * known_s] if known_s else None)
    np.testing.assert_allclose(found.shapes, shapes[:, 16 * first_s :], atol=1e-4)
    np.testing.assert_allclose(found.features, features[:, 16 * first_s :], atol=1e-4)


def test_without_markers_the_other_labels_and_the_risks_stay(ecg):
    model, x = scd_dl.load(), simulate_ecg(20, 128)[0][None, :, 0]
    brief, whole = (
        each.run(x).probabilities[0] for each in (model.pretrained.without_markers(), model.pretrained)
    )
    np.testing.assert_array_equal(brief[:8], whole[:8])
    assert not brief[8:11].any() and whole[8:11].any(1).all()
    pd.testing.assert_frame_equal(model.score(ecg, 250), model.score_and_annotate(as_source(ecg, 250))[0])


@pytest.mark.parametrize("kind", ["vf", "asystole", "fast"])
@pytest.mark.parametrize("onset_s", [20, 22, 23])
def test_a_monitor_that_waits_reports_with_the_sample_that_decides(kind, onset_s):
    if kind == "fast":
        signal = np.concatenate(
            [simulate_rhythm(s, 250, 3, bpm=bpm)[0] for s, bpm in ((onset_s, 70), (20, 180))]
        )
    else:
        signal = simulate_rhythm(onset_s + 20, 250, 3, kind, onset_s, bpm=75)[0]
    monitor = scd_dl.Monitor(fs=250)
    found = [
        (i + 1, event) for i, chunk in enumerate(signal.reshape(-1, 50)) for event in monitor.feed(chunk)
    ]
    at_once = scd_dl.Monitor(fs=250).feed(signal)
    assert at_once and found == [(math.ceil(5 * event["time_s"]), event) for event in at_once]


def test_a_calm_stream_is_labelled_five_seconds_at_a_time(read):
    monitor = scd_dl.Monitor(fs=250)
    for second in simulate_ecg(59, 250)[0][:, 0].reshape(-1, 250):
        monitor.feed(second)
    assert len(read) == 10


@pytest.mark.parametrize("flags", [[], ["--report=a.html"], ["--report=a.html", "--model=fusion"]])
def test_inspect_and_a_report_read_each_second_once(cli, read, flags):
    signal = simulate_ecg(200, 128)[0][:, 0]
    signal[128 * 60 : 128 * 120] = 0
    np.save("loose.npy", signal)
    cli("score" if flags else "inspect", "loose.npy", "--fs=128", *flags)
    assert sum(read) == 200 + 32  # The last 20 s are read after their past.


def test_a_model_without_an_encoder_reports_the_beats_of_the_default_one_and_its_own_rows():
    source, fusion = (
        as_source(simulate_rhythm(200, 250, 3, "asystole", 70, bpm=75)[0], 250),
        scd_dl.load("fusion"),
    )
    rows, found = fusion.score_and_annotate(source)
    pd.testing.assert_frame_equal(rows, fusion.score(source))
    pd.testing.assert_frame_equal(found.beats, scd_dl.load().score_and_annotate(source)[1].beats)
    assert rows.status[2] == "unusable: asystole"
