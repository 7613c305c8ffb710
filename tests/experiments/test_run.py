import csv
import dataclasses
import json
import shlex

import numpy as np
import pytest
from sklearn.metrics import average_precision_score

from jaxad.data.datasets import load_dataset
from jaxad.training.group import Group

pytestmark = pytest.mark.xdist_group("run")

QUICK = shlex.split("--model=usad --dataset=synthetic --entities=S-1,S-2 --epochs=2 --buffer=10")
DATASET = load_dataset("synthetic", None, ["S-1", "S-2"])


@pytest.fixture
def results_of(command, tmp_path, monkeypatch):
    def run(out_dir, *flags, change=None):
        if change:
            entities = tuple(dataclasses.replace(one, **change(one)) for one in DATASET.entities)
            changed = dataclasses.replace(DATASET, entities=entities)
            monkeypatch.setattr(
                "experiments.runner.experiment.load_dataset", lambda *_, **__: changed
            )
        status, out, err = command(*QUICK, f"--out_dir={out_dir}", *flags)
        assert status == 0, err
        results = json.loads((tmp_path / out_dir / "results.json").read_text())
        return results | {"table": out, "scores": np.load(tmp_path / out_dir / "scores/S-2.npy")}

    return run


@pytest.mark.parametrize("flags", [[], ["--downsample=3"], ["--pooled"]], ids=str)
def test_each_test_row_is_scored_and_evaluated_once(results_of, tmp_path, flags):
    results = results_of("out", *flags)
    expected = average_precision_score(DATASET.entities[1].labels, results["scores"])
    by_entity, summary = results["entities"], results["summary"]
    assert by_entity["S-2"]["auc_pr"] == pytest.approx(expected)
    assert summary["auc_pr"] == pytest.approx((by_entity["S-1"]["auc_pr"] + expected) / 2)
    share = np.mean([entity.labels.mean() for entity in DATASET.entities])
    assert summary["random"]["auc_pr"] == pytest.approx(share, abs=0.02)
    for row in (summary, summary["random"], summary["mean"]):
        assert {"vus_pr", "adjusted_f1", "best_f1", "best_adjusted_f1", "hit_rate_100"} <= set(row)
        assert f"{row['paper']['f1']:.3f}" in results["table"]
    assert {"compile_s", "epoch_s", "total_s"} <= set(results["timing"])
    assert (results["config"]["buffer"], results["data"]["entities"]) == (10, ["S-1", "S-2"])
    assert "2 of 4 entities" in results["table"]
    for picture in ("scores.png", "history.png"):
        assert (tmp_path / "out" / picture).read_bytes().startswith(b"\x89PNG")


def history_of(folder):
    with (folder / "history.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("validation", [0, 0.2])
def test_the_history_names_each_loss_of_each_epoch(results_of, tmp_path, validation):
    training = results_of("out", f"--validation={validation}", "--nopictures")["training"]["S-2"]
    rows = history_of(tmp_path / "out")
    assert list(rows[0]) == ["entity", "epoch", "loss1", "loss2", "validation_loss"]
    assert [row["entity"] + row["epoch"] for row in rows] == ["S-11", "S-12", "S-21", "S-22"]
    losses = [[float(row["loss1"]), float(row["loss2"])] for row in rows[2:]]
    np.testing.assert_allclose(losses, training["losses"], rtol=1e-6)
    held_out = [float(row["validation_loss"]) for row in rows[2:] if row["validation_loss"]]
    assert len(held_out) == (2 if validation else 0)
    np.testing.assert_allclose(held_out, training["validation_losses"], rtol=1e-6)
    assert not list((tmp_path / "out").glob("*.png"))


def test_the_history_grows_during_training_and_is_right_after_a_resume(
    results_of, command, tmp_path, monkeypatch
):
    flags = "--epochs=4", "--checkpoint_seconds=0", "--nopictures"
    run_epochs, seen = Group.run_epochs, []

    def stop_in_the_third(*arguments):
        seen.append(len(history_of(tmp_path / "out")))
        if len(seen) == 3:
            raise KeyboardInterrupt
        return run_epochs(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Group, "run_epochs", stop_in_the_third)
        assert command(*QUICK, *flags, "--out_dir=out")[0] == 130
    assert [*seen[:2], len(history_of(tmp_path / "out"))] == [0, 2, 4]
    results_of("out", *flags), results_of("unbroken", *flags)
    assert history_of(tmp_path / "out") == history_of(tmp_path / "unbroken")


@pytest.mark.parametrize("flags", [[], ["--validation=0.2", "--patience=1"]], ids=str)
def test_an_extended_run_ends_as_an_unbroken_one(results_of, command, tmp_path, flags):
    flags = [*flags, "--nopictures"]
    results_of("out", *flags)
    extended, unbroken = (results_of(name, *flags, "--epochs=5") for name in ("out", "unbroken"))
    assert extended["timing"]["resumed"]
    assert extended["training"] == unbroken["training"]
    assert max(one["epochs"] for one in extended["training"].values()) > 2
    np.testing.assert_array_equal(extended["scores"], unbroken["scores"])
    assert history_of(tmp_path / "out") == history_of(tmp_path / "unbroken")
    assert "epochs=5, not 2" in command(*QUICK, *flags, "--out_dir=out")[2]


def test_the_trade_off_over_alpha_is_what_a_run_at_that_alpha_gives(results_of):
    by_alpha = {one["settings"]["alpha"]: one["summary"] for one in results_of("a")["trade_offs"]}
    assert by_alpha[0.9]["auc_pr"] == results_of("b", "--alpha=0.9")["summary"]["auc_pr"]
    assert by_alpha[0.9]["auc_pr"] != by_alpha[0.1]["auc_pr"]


def test_test_data_changes_no_loss_epoch_or_threshold(results_of):
    stopping = ("--validation=0.2", "--patience=1", "--epochs=30")
    usual = results_of("a", *stopping)
    scaled = results_of("b", *stopping, change=lambda one: {"test": 100 * one.test})
    assert scaled["training"] == usual["training"]
    assert scaled["scores"].min() > usual["scores"].max()


def test_shuffled_labels_change_no_score_and_no_threshold(results_of):
    usual, rng = results_of("a"), np.random.default_rng(0)
    shuffled = results_of("b", change=lambda one: {"labels": rng.permutation(one.labels)})
    assert shuffled["training"] == usual["training"]
    np.testing.assert_array_equal(shuffled["scores"], usual["scores"])
    assert shuffled["summary"]["auc_pr"] != usual["summary"]["auc_pr"]


def test_divergence_is_named_and_exits_non_zero(command, tmp_path):
    status, _, err = command(*QUICK, "--learning_rate=1e30", "--out_dir=out")
    assert status == 1
    assert "diverged in epoch 1 of S-1" in err.splitlines()[-1]
    assert not (tmp_path / "out/results.json").exists()


def test_a_folder_made_otherwise_is_left_alone(results_of, command, tmp_path, monkeypatch):
    results_of("out")
    before = (tmp_path / "out/results.json").read_bytes()

    def refusal(*flags):
        status, _, err = command(*QUICK, "--out_dir=out", *flags)
        assert (status, (tmp_path / "out/results.json").read_bytes()) == (2, before)
        return err

    assert "epochs=2, not 1" in refusal("--epochs=1")
    assert "entities=S-1,S-2, not S-1" in refusal("--entities=S-1")
    results_of("other", change=lambda one: {"train": one.train + 1})
    assert "other data" in refusal()
    marker = tmp_path / "out/settings.json"
    marker.write_text('{"format_version": 2, "settings": {}}')
    assert "newer jaxad" in refusal()
    marker.write_text("{")
    assert "damaged" in refusal()
    marker.unlink()
    assert "unknown settings" in refusal()


@pytest.mark.parametrize(
    "flags",
    [
        "--model=tranad --window=2 --nomaml",
        "--model=tranad_released --window=2",
        "--model=anomaly_transformer --window=20 --width=8 --heads=2 --layers=1",
    ],
)
@pytest.mark.slow
def test_the_transformers_draw_what_they_attend_to(results_of, tmp_path, flags):
    assert results_of("out", *flags.split())["scores"].shape == (2000,)
    assert (tmp_path / "out/attention.png").read_bytes().startswith(b"\x89PNG")


def test_usad_beats_random_scores_on_real_msl_entities(command, real_data, tmp_path):
    data = f"--data_dir={real_data('nasa')}"
    short = "--entities=C-1,T-13,D-16", "--epochs=3", "--downsample=1"
    command("--flagfile=usad_msl.flags", *short, data)
    [results] = [json.loads(path.read_text()) for path in tmp_path.glob("runs/*/results.json")]
    assert results["summary"]["auc_pr"] > 1.3 * results["summary"]["random"]["auc_pr"]
    assert results["published"]["f1"] == pytest.approx(0.911, abs=1e-3)


def test_a_rerun_says_that_its_times_are_not_its_own(results_of):
    first, again = results_of("out"), results_of("out")
    assert (first["timing"]["resumed"], again["timing"]["resumed"]) == (False, True)
    assert "s an epoch" in first["table"]
    assert "s an epoch" not in again["table"]


def test_random_scores_get_as_many_chances_to_alarm_as_the_method(results_of):
    once, by_channel = (
        results_of(flag[2:], flag, "--risk=0.01")["summary"]["random"]["recall"]
        for flag in ("--noper_channel", "--per_channel")
    )
    assert once == pytest.approx(0.01, abs=0.008)
    assert by_channel == pytest.approx(1 - 0.99**8, abs=0.025)


@pytest.mark.parametrize("rule", ["pot", "quantile", "ndt"])
def test_no_threshold_rule_keeps_random_scores_from_alarming(results_of, tmp_path, rule):
    model = ("--model=lstm_ndt", "--window=5", "--hidden=4") if rule == "ndt" else ()
    flags = (*model, f"--threshold_rule={rule}", "--risk=0.01", "--nopictures")
    assert results_of("out", *flags)["summary"]["random"]["recall"] > 0
    assert not list(tmp_path.glob("out/*.png"))
