import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from lightning.pytorch import Trainer
from support import QUICK, run_process

from scd_dl.data import CohortData, HRVInputs
from scd_dl.storage.checkpoint import read_checkpoint
from scd_dl.tasks import HRVClassifier
from scd_dl.training.runs import Run


def test_help_imports_nothing_heavy():
    probe = (
        "import sys, atexit; atexit.register(lambda: print({'torch', 'numpy', 'pandas'} & set(sys.modules)))"
    )
    result = run_process("--help", prelude=probe)
    assert result.returncode == 0 and "crossval" in result.stdout and result.stdout.endswith("set()\n")


def test_lightning_is_the_same_command():
    outputs = [
        subprocess.check_output([Path(sys.executable).with_name(name), "--help"])
        for name in ("scd-dl", "lightning")
    ]
    assert outputs[0] == outputs[1]


@pytest.mark.parametrize("config", ["sae", "hrv"])
def test_demo_writes_only_where_it_is_told_and_says_that_it_is_simulated(cli, cohort, config):
    printed = cli("demo", "--cohort", cohort, "--config", config, "--out", "here", *QUICK[config]).out
    assert all(
        word in printed for word in ("auroc", "SIMULATED", "tensorboard --logdir here/lightning_logs", " ok")
    )
    assert [path.name for path in Path().iterdir()] == ["here"]
    assert Path(f"here/checkpoints/{config}/version_0/export/model.safetensors").is_file()
    assert Path(f"here/lightning_logs/{config}/version_0/pictures/score.png").is_file()
    assert "SIMULATED" in Path(printed.split()[-1]).read_text()


def test_a_second_fit_gets_its_own_folder_and_the_same_seed_the_same_weights(cli, cohort):
    for flags in ([], [], ["--seed_everything=1"]):
        cli(
            "fit",
            "--config",
            "configs/sae.yaml",
            f"--data.cohort={cohort}",
            *QUICK["sae"],
            *flags,
            "--trainer.logger=false",
        )
    first, again, other = (
        read_checkpoint(f"checkpoints/sae/version_{i}/last.ckpt")["state_dict"]["network.first.weight"]
        for i in range(3)
    )
    assert first.equal(again) and not first.equal(other)
    assert sorted(p.name for p in Path("checkpoints/sae/version_0").iterdir()) == [
        "cohort.json",
        "config.yaml",
        "last.ckpt",
        "split.json",
    ]
    cli("fit", "--config", "checkpoints/sae/version_0/config.yaml")
    assert read_checkpoint("checkpoints/config/version_0/last.ckpt")["state_dict"][
        "network.first.weight"
    ].equal(first)


def test_a_checkpoint_is_tested_on_subjects_whom_it_never_saw(fit, cli):
    run = fit("sae").run
    split = json.loads((run.folder / "split.json").read_text())
    assert "val/auroc" in cli("validate", "--ckpt_path", run.checkpoint).out
    assert "test/auroc" in cli("test", "--config", "sae", "--ckpt_path", run.checkpoint, *QUICK["sae"]).out
    cli("predict", f"--ckpt_path={run.checkpoint}", "--data.seed=7")
    table = pd.read_csv("lightning_logs/sae-predict/version_0/predictions.csv")
    assert {part: sorted(set(rows.subject)) for part, rows in table.groupby("part")} == split


def test_flags_win_over_a_checkpoints_settings(fit, cli):
    checkpoint = fit("sae", "--trainer.max_epochs=1").run.checkpoint
    cli("fit", "--ckpt_path", checkpoint, "--model.lr=[0,0,0,0]", "--model.epochs=[2,0,0,1]")
    before, after = (read_checkpoint(path) for path in (checkpoint, "checkpoints/sae/version_0/last.ckpt"))
    assert after["scd_dl"]["training"]["epochs"] == 3
    assert before["state_dict"]["network.first.weight"].equal(after["state_dict"]["network.first.weight"])
    assert "training stopped after 1 of 15" in cli("export", checkpoint, "early").err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--data.inputs.kind=turbo"], "was trained on ImageInputs"),
        (["--model.hidden=[5,5]"], "do not fit these settings"),
        (["--config", "csscht"], "holds a StackedAutoencoder"),
    ],
)
def test_settings_that_contradict_a_checkpoint_are_refused(fit, cli, flags, message):
    assert message in cli("test", "--ckpt_path", fit("sae").run.checkpoint, *flags, status=1).err


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ("fit", "needs --config"),
        ("fit --config nothing", "nothing: no such config file"),
        ("fit --config sae --model.hiden 3", "hiden"),
        ("fit --config sae --data.cohort absent.csv", "absent.csv: no such cohort file"),
        ("fit --config sae --data.inputs.size 0", "size must be"),
        ("fit --config sae --data.inputs.wavelet nope", "nope"),
        ("fit --config sae --data.inputs BeatInputs", "needs images"),
        ("fit --config sae --trainer.accelerator abacus", "abacus"),
        ("fit --config sae --data.cohort physionet", "simulated"),
        ("fit --config csscht --data.inputs.length 100", "power of two"),
        ("fit --config broken.yaml", "broken.yaml"),
        ("test --config sae", "needs --ckpt_path"),
        ("test --ckpt_path absent.ckpt", "absent.ckpt: no such checkpoint"),
        ("crossval --config sae --out o --protocol best", "unknown protocol"),
        ("export absent.ckpt o", "absent.ckpt: no such model"),
        ("download sddb", "simulated"),
    ],
)
def test_bad_arguments_get_one_plain_error_and_leave_nothing(cli, args, message):
    Path("broken.yaml").write_text("model: [")
    assert message in cli(*args.split(), status=1).err
    assert [path.name for path in Path().iterdir()] == ["broken.yaml"]


def test_too_few_subjects_are_reported_before_training(cli, cohort):
    assert (
        "too few subjects for the folds"
        in cli("crossval", "--config=sae", f"--data.cohort={cohort}", "--folds=13", "--out=o", status=1).err
    )


def test_print_config_gives_yaml(cli, capsys):
    with pytest.raises(SystemExit, match="0"):
        cli("fit", "--config", "sae", "--print_config")
    assert yaml.safe_load(capsys.readouterr().out)["model"]["init_args"]["hidden"] == [300, 175]


def test_export_overwrites_nothing(fit, cli):
    cli("export", fit("hrv").run.checkpoint, "model")
    before = Path("model/model.json").read_text()
    assert "already exists" in cli("export", fit("sae").run.checkpoint, "model", status=1).err
    assert Path("model/model.json").read_text() == before


def test_inspect_a_cohort_and_a_recording(cli, cohort, recording):
    printed = cli("inspect", cohort).out
    assert all(text in printed for text in ("6 scd", "6 healthy", "flat", "SIMULATED"))
    assert "6 pre-onset, 6 control" in cli("inspect", cohort, "--config", "hrv_paper").out
    printed = cli("inspect", recording).out
    assert all(text in printed for text in ("250 Hz", "ECG1", "onset:", "usable windows:", "heart rate:"))


def test_score_goes_through_a_folder_past_a_bad_file(cli, recording, ecg):
    Path("ward").mkdir()
    Path("ward/a.edf").write_bytes(b"not an EDF file")
    np.save("ward/b.npy", ecg)
    shutil.copy("ward/b.npy", "=cmd.npy")
    output = cli("score", "ward", "=cmd.npy", "--fs", 250, status=1)
    assert "a.edf" in output.err and "1 of 3" in output.err
    assert [line.split(",")[0] for line in output.out.splitlines()] == [
        "record",
        *["ward/b.npy"] * 3,
        *["'=cmd.npy"] * 3,
    ]


def test_a_rate_that_implies_an_impossible_heart_is_warned_of(cli, ecg):
    np.save("ecg.npy", np.tile(ecg, 3))
    assert "impossible" not in cli("score", "ecg.npy", "--fs", 250).err
    assert "impossible" in cli("score", "ecg.npy", "--fs", 1500).err
    assert "--fs" in cli("score", "ecg.npy", status=1).err


def test_beat_annotations_are_scored_and_drawn_by_the_models_that_can(fit, cli, recording):
    beats = recording.with_suffix(".atr")
    assert (
        cli("score", beats, "--model", fit("hrv").run.checkpoint, "--plot", "beats.png").out.count(",ok") >= 8
    )
    assert "needs a waveform" in cli("score", beats, "--model=fusion", status=1).err
    cli("score", recording, "--plot", "ecg.png")
    assert all(Path(name).read_bytes().startswith(b"\x89PNG") for name in ("beats.png", "ecg.png"))


def test_a_finished_checkpoint_is_not_passed_off_as_another_model(fit, cli):
    checkpoint = fit("csscht").run.checkpoint
    assert "{'power': 1.0}" in cli("test", "--ckpt_path", checkpoint, "--model.power=0.3", status=1).err
    assert "is finished" in cli("fit", "--ckpt_path", checkpoint, "--data.cohort=simulated", status=1).err


def test_callbacks_that_watch_a_metric_wait_for_the_last_stage(cli, cohort):
    watch = [
        f"--trainer.callbacks+={name}|--trainer.callbacks.monitor=val/auroc|--trainer.callbacks.mode=max"
        for name in ("EarlyStopping", "ModelCheckpoint")
    ]
    flags = [*QUICK["sae"], "--model.epochs=[2,2,8,9]", *"|".join(watch).split("|")]
    notes = cli("fit", "--config=sae", f"--data.cohort={cohort}", *flags).err
    assert 12 < read_checkpoint("checkpoints/sae/version_0/last.ckpt")["scd_dl"]["training"]["epochs"] < 21
    assert "training stopped after" in notes and len(list(Path("lightning_logs").rglob("*.ckpt"))) == 1


def test_plain_lightning_keeps_a_checkpoints_split(fit, cohort):
    trained = fit("hrv")
    task, data = (
        HRVClassifier.load_from_checkpoint(trained.run.checkpoint),
        CohortData(HRVInputs(), str(cohort), seed=1),
    )
    assert data.split != trained.datamodule.split
    Trainer(logger=False, accelerator="cpu").test(task, data, verbose=False)
    assert data.split == trained.datamodule.split


def test_crossval_takes_several_configs_and_reports_refused_trainer_settings(cli, cohort):
    Path("more.yaml").write_text("model: {init_args: {c: 3}}")
    args = ["crossval", "--config=hrv", "--config=more.yaml", f"--data.cohort={cohort}", "--folds=2"]
    cli(*args, "--out=a")
    assert json.loads(Path("a/metrics.json").read_text())["config"]["model"]["c"] == 3
    assert "another run" in cli(*args, "--out=a", "--trainer.fast_dev_run=true", status=1).err
    assert (
        "gradient_clip_val cannot apply"
        in cli(*args, "--out=b", "--trainer.gradient_clip_val=1", status=1).err
    )


def test_runs_that_differ_never_share_a_folder(tmp_path):
    assert [Run.claim(tmp_path, "sae", fingerprint).version for fingerprint in "abab"] == [0, 1, 0, 1]
