"""Exports hold no patient's samples, no file of the user's is replaced, and oversized input is refused."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from fsspec.implementations.memory import MemoryFileSystem
from make_fixtures import FIXTURES
from record_files import write

from scd_dl.simulation.people import simulate_ecg


def holds_any(tensors, rows):
    """Whether some tensor has one of these rows, whatever its scale."""
    rows = torch.nn.functional.normalize(rows.double(), dim=1)
    held = [
        t.reshape(-1, t.shape[-1]).double() for t in tensors if t.ndim > 1 and t.shape[-1] == rows.shape[1]
    ]
    return any((torch.nn.functional.normalize(t, dim=1) @ rows.T).abs().max() > 0.99999 for t in held)


@pytest.mark.parametrize("config", ["csscht", "hrv"])
def test_a_packaged_method_exports_no_samples_and_its_exact_svm_only_on_request(cli, fit, config):
    def exported(trained, *flags):
        cli("export", trained.run.checkpoint, out := Path(f"model{len(flags)}"), *flags)
        rows = torch.cat([trained.model.network.embed(b.x) for b in trained.datamodule.train_dataloader()])
        return holds_any(safetensors.torch.load_file(out / "model.safetensors").values(), rows)

    assert not exported(fit(config))
    exact = fit(config, "--model.head=svm")
    for flags in ([], ["--format=onnx"]):
        assert "--with-samples" in cli("export", exact.run.checkpoint, "refused", *flags, status=1).err
    assert not Path("refused").exists() and exported(exact, "--with-samples")


@pytest.mark.parametrize("name", ["format-1/knn", "format-2/csscht", "format-2/hrv"])
def test_a_stored_model_with_samples_needs_the_flag_too(cli, name):
    assert "--with-samples" in cli("export", FIXTURES / name / "last.ckpt", "model", status=1).err


def test_a_dictionary_is_refused_only_if_an_atom_is_a_training_beat(cli, fit):
    cli("export", fit("sparse", "--model.n_atoms=2", "--model.max_atoms=2").run.checkpoint, "model")
    flags = ["--model.n_atoms=512", "--model.ksvd_epochs=1", "--model.finetune_epochs=0"]
    assert "--with-samples" in cli("export", fit("sparse", *flags).run.checkpoint, "other", status=1).err


@pytest.mark.parametrize(
    ("command", "file", "other_model"),
    [
        (["annotate", "--out=."], "ecg.beats.csv", "--encoder=encoder"),
        (["score", "--report=a.html"], "a.html", "--model=transfer"),
        (["score", "--plot=a.svg"], "a.svg", "--model=transfer"),
    ],
)
def test_a_file_is_replaced_only_by_the_same_recording_and_only_if_unedited(cli, command, file, other_model):
    for seed, folder in enumerate("ab"):
        Path(folder).mkdir()
        np.save(f"{folder}/ecg.npy", simulate_ecg(12, 128, seed)[0][:, 0])
    command = [*command, "--fs=128"]
    cli(*command, "a/ecg.npy", other_model)
    cli(*command, "a/ecg.npy")
    first = Path(file).read_bytes()
    assert "--overwrite" in cli(*command, "b/ecg.npy", status=1).err and Path(file).read_bytes() == first
    Path(file).write_text("corrected")
    assert file in cli(*command, "a/ecg.npy", status=1).err and Path(file).read_text() == "corrected"
    cli(*command, "b/ecg.npy", "--overwrite")
    assert Path(file).read_bytes() not in (first, b"corrected")


@pytest.mark.parametrize("content", ["my notes", '{"config": "mine"}'])
def test_crossval_keeps_a_users_own_run_json(cli, content):
    Path("run.json").write_text(content)
    assert "run.json" in cli("crossval", "--config=cox", "--out=.", status=1).err
    assert Path("run.json").read_text() == content


class Buckets(MemoryFileSystem):
    """Stands in for S3, where making a folder makes its bucket."""

    protocol, root_marker, cachable = "s3", "", False

    @classmethod
    def _strip_protocol(cls, path):
        return str(path).removeprefix("s3://").strip("/")


def test_a_mistyped_bucket_is_not_made(cli, monkeypatch):
    monkeypatch.setitem(import_module("fsspec.registry")._registry, "s3", Buckets)
    monkeypatch.setattr(Buckets, "store", {}, raising=False)
    monkeypatch.setattr(Buckets, "pseudo_dirs", ["", "runs"], raising=False)
    command = ["fit", "--config=cox", "--trainer.logger=false"]
    assert "no bucket rnus" in cli(*command, "--out=s3://rnus/a", status=1).err and not Buckets().exists(
        "rnus"
    )
    cli(*command, "--out=s3://runs/a")
    assert Buckets().exists("runs/a/checkpoints/cox/version_0/last.ckpt")


@pytest.mark.parametrize("command", [["crossval", "--config=cox", "--out"], ["export", "rhythm"]])
def test_a_url_does_not_become_a_local_folder(cli, command):
    assert "local path" in cli(*command, "s3://runs/a", status=1).err and not list(Path().iterdir())


ALIASES = ["a0: &a0 [x, x]", *(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}]" for n in range(1, 18))]


@pytest.mark.parametrize(
    ("file", "lines", "fault"),
    [
        ("deep.yaml", ["data: " + "[" * 5000 + "]" * 5000], "limit of 30 levels"),
        ("wide.yaml", ALIASES, "100,000 values"),
        ("a.xml", ["<RestingECG>" + "<a/>" * 1_000_000 + "</RestingECG>"], "elements are past the limit"),
        ("a.json", ["[" + "[]," * 8_000_000 + "[]]"], "elements are past the limit"),
        ("a.hea", ["a/2 1 128 34001280", "part 1280", "~ 34000000"], "its gaps leave out"),
        (
            "a.csv",
            ["beat time [s]", *(str(0.8 * k + k % 2 / 50) for k in range(99)), "300000"],
            "its gaps leave out",
        ),
        ("b.csv", ["r_peaks", *(str(640 * k + k % 2 * 9) for k in range(99))], "--fs (1000 for ms)"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_input_past_a_limit_or_in_an_unknown_unit_is_refused(cli, file, lines, fault):
    Path("part.dat").write_bytes(np.arange(1280, dtype="<i2").tobytes())
    Path("part.hea").write_text("part 1 128 1280\npart.dat 16 200/mV 16 0 0 0 0 II")
    write(Path(file), lines)
    said = cli(*(["fit", "--config=cox", "--config"] if "yaml" in file else ["score"]), file, status=1).err
    assert f"{file}: " in said and fault in said
