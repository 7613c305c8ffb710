import csv
import dataclasses
import json
import shlex

import numpy as np
import pytest

from experiments import sweep
from jaxad.data.datasets import load_dataset
from jaxad.training.group import Group

pytestmark = pytest.mark.xdist_group("sweep")

RUN = shlex.split(
    "--model=usad --dataset=synthetic --entities=S-1,S-2 --epochs=2 --buffer=10 --window=2"
    " --latent=3 --batch_size=64 --downsample=8"
)
GRID = ["--seeds=0,1", "--sweep=learning_rate=1e-4,1e-2"]


@pytest.fixture
def swept(command, tmp_path):
    """Gives the rows of results.csv and of history.csv, and sweep.json."""

    def run(*flags, out_dir="sweep"):
        status, _, err = command(*RUN, f"--out_dir={out_dir}", *flags, main=sweep.main)
        assert status == 0, err
        facts = json.loads((tmp_path / out_dir / "sweep.json").read_text())
        return (
            rows(tmp_path / out_dir / "results.csv"),
            rows(tmp_path / out_dir / "history.csv"),
            facts,
        )

    return run


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_seeds_and_learning_rates_compile_once_and_each_latent_size_once_more(swept, compilations):
    # No other test has this batch size, and so its programs.
    flags = "--batch_size=61", "--seeds=0,1,2", "--sweep=learning_rate=1e-4,3e-4,1e-3,3e-3"
    results, _, facts = swept(*flags, "--latent=7")
    assert len({row["validation_loss"] for row in results}) == 12
    assert compilations.count("jit(train_epochs)") == compilations.count("jit(errors)") == 1
    assert facts["timing"]["compilations"] == 1
    compilations.clear()
    _, _, facts = swept(*flags, "--sweep=latent=7,9", "--seeds=0")
    assert compilations.count("jit(train_epochs)") == compilations.count("jit(errors)") == 1
    assert facts["timing"]["trained"] == 4


@pytest.mark.parametrize(
    "flags",
    [
        [],
        pytest.param(["--lanes=vmap"], marks=pytest.mark.slow),
        pytest.param(
            ["--train_share=0.5", "--patience=1", "--validation=0.3"], marks=pytest.mark.slow
        ),
    ],
    ids=str,
)
def test_each_member_equals_the_same_run_made_alone(swept, command, tmp_path, flags):
    results, history, _ = swept(*GRID, *flags)
    assert len(results) == 4
    for row in results:
        own = f"--seed={row['seed']}", f"--learning_rate={row['learning_rate']}"
        out = tmp_path / "".join(own).replace("-", "")
        alone = "--validation=0.2", *flags, *own, "--lanes=in_turn", "--nopictures"
        assert command(*RUN, *alone, f"--out_dir={out}")[0] == 0
        summary = json.loads((out / "results.json").read_text())["summary"]
        for prefix, expected in (
            ("", summary),
            *((f"{c}_", summary[c]) for c in ("random", "mean")),
        ):
            for metric in ("auc_pr", "vus_pr", "auc_roc", "f1"):
                assert float(row[prefix + metric]) == pytest.approx(expected[metric], abs=1e-4)
        mine = [one for one in history if all(one[k] == row[k] for k in ("seed", "learning_rate"))]
        for found, expected in zip(mine, rows(out / "history.csv"), strict=True):
            assert (found["entity"], found["epoch"]) == (expected["entity"], expected["epoch"])
            for loss in ("loss1", "loss2", "validation_loss"):
                assert float(found[loss]) == pytest.approx(float(expected[loss]), 1e-5, 1e-7)


def test_the_choice_follows_the_held_out_rows_and_not_the_labels(swept, monkeypatch):
    results, history, facts = swept(*GRID)
    last = [one for one in history if one["epoch"] == "2"]
    losses = {
        rate: np.mean(
            [float(one["validation_loss"]) for one in last if one["learning_rate"] == rate]
        )
        for rate in ("0.0001", "0.01")
    }
    best = min(losses, key=losses.get)
    assert facts["chosen"] == {"learning_rate": float(best)}
    assert [row["chosen"] == "True" for row in results] == [
        row["learning_rate"] == best for row in results
    ]

    dataset = load_dataset("synthetic", None, ["S-1", "S-2"])
    flipped = [dataclasses.replace(one, labels=~one.labels) for one in dataset.entities]
    monkeypatch.setattr(
        "jaxad.data.datasets.registry.load_dataset",
        lambda *_, **__: dataclasses.replace(dataset, entities=tuple(flipped)),
    )
    other, _, other_facts = swept(*GRID)
    assert other_facts["timing"]["trained"] == 4  # the members are of other data
    assert other_facts["chosen"] == facts["chosen"]
    for one, two in zip(results, other, strict=True):
        assert one["validation_loss"] == two["validation_loss"]
        assert float(one["auc_roc"]) == pytest.approx(1 - float(two["auc_roc"]))


def test_best_flags_repeats_the_chosen_member(swept, command, tmp_path):
    chosen = next(row for row in swept(*GRID)[0] if row["chosen"] == "True")
    assert command("--flagfile=sweep/best.flags", "--nopictures", "--out_dir=best")[0] == 0
    results = json.loads((tmp_path / "best/results.json").read_text())
    assert results["config"]["learning_rate"] == float(chosen["learning_rate"])
    assert results["summary"]["auc_pr"] == pytest.approx(float(chosen["auc_pr"]), abs=1e-4)


def test_an_interrupted_sweep_repeats_no_epoch(swept, command, tmp_path, monkeypatch):
    flags = "--seeds=0,1,2,3", GRID[1], "--checkpoint_seconds=0"
    run_epochs, calls = Group.run_epochs, []

    def stop_at_the_fourth(*arguments):
        calls.append(1)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return run_epochs(*arguments)

    monkeypatch.setattr(Group, "run_epochs", stop_at_the_fourth)
    assert command(*RUN, *flags, "--out_dir=sweep", main=sweep.main)[0] == 130
    assert len(rows(tmp_path / "sweep/history.csv")) == 4 * 2 * 2 + 4 * 2
    *resumed, facts = swept(*flags)
    assert (len(calls), facts["timing"]["trained"]) == (5, 4)  # two batches of two epochs
    assert not list(tmp_path.glob("sweep/checkpoints/*"))
    assert resumed == list(swept(*flags, out_dir="unbroken")[:2])
    (tmp_path / "sweep/history.csv").unlink()
    *again, facts = swept(*flags)
    assert (again, facts["timing"]["trained"]) == (resumed, 0)


def test_a_member_that_diverges_is_marked_and_leaves_the_others_alone(swept, command, tmp_path):
    results, _, facts = swept("--seeds=0,1", "--sweep=learning_rate=1e30,1e-2")
    assert [row["diverged"] for row in results] == ["True", "True", "False", "False"]
    assert results[0]["validation_loss"] == results[0]["auc_pr"] == ""
    assert facts["chosen"] == {"learning_rate": 0.01}
    assert results[2:] == swept(*GRID, out_dir="sound")[0][2:]
    flags = *RUN, "--sweep=learning_rate=1e30", "--out_dir=sweep"
    status, _, err = command(*flags, main=sweep.main)
    assert (status, (tmp_path / "sweep/best.flags").exists()) == (1, False)
    assert "diverged under every setting" in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--sweep=latent", "write --sweep=learning_rate"),
        ("--sweep=latnt=1,2", "did you mean latent?"),
        ("--sweep=latent=1,x", "latent"),
        ("--sweep=learning_rate=0,1", "must be above 0"),
        ("--sweep=seed=0,1", "--seeds=0,1"),
        ("--sweep=alpha=0.1,0.9", "--also=alpha=0.1"),
        ("--sweep=scaling=minmax,standard", "changes the units"),
        ("--sweep=validation=0.1,0.2", "changes the rows"),
        ("--sweep=downsample=1,2", "settings of usad"),
        ("--model=cae_m --window=8 --sweep=lstm_weight=0,1", "loss's own formula"),
        ("--validation=0", "set --validation above 0"),
        ("--model=pca", "experiments.compare"),
        ("--seeds=a", "whole numbers"),
        ("--detect_cluster", "one process"),
    ],
)
def test_a_sweep_that_could_not_choose_is_refused(command, flags, message):
    status, _, err = command(*RUN, *flags.split(), main=sweep.main)
    assert status == 2
    assert message in err.splitlines()[-1]


def test_a_runs_folder_and_a_sweeps_are_kept_apart(swept, command, tmp_path):
    swept(*GRID)
    assert "unknown settings" in command(*RUN, "--out_dir=sweep")[2]
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/results.csv").write_text("mine")
    assert "but no sweep" in command(*RUN, "--out_dir=mine", main=sweep.main)[2]
    next(tmp_path.glob("sweep/members/*")).write_text("{")
    assert "is damaged" in command(*RUN, *GRID, "--out_dir=sweep", main=sweep.main)[2]


@pytest.mark.slow
def test_a_users_method_is_swept_on_pooled_entities(command, tmp_path):
    flags = "--model=tests.training.test_varied:Mine --dataset=synthetic --downsample=8 --pooled"
    grid = "--sweep=penalty=0,5 --sweep clip=0,0.01 --buffer=10 --out_dir=sweep"
    status, _, err = command(*flags.split(), *grid.split(), main=sweep.main)
    assert status == 0, err
    assert len({row["validation_loss"] for row in rows(tmp_path / "sweep/results.csv")}) == 4
    assert json.loads((tmp_path / "sweep/sweep.json").read_text())["timing"]["compilations"] == 2
    assert list(rows(tmp_path / "sweep/history.csv")[0].items())[:5] == [
        ("penalty", "0.0"),
        ("clip", "0.0"),
        ("seed", "0"),
        ("entity", "synthetic"),
        ("epoch", "1"),
    ]
