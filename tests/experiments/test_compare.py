"""A user's own method and data, in a run and in a comparison."""

import importlib
import json
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import average_precision_score

from experiments import benchmark, compare, detection, learning, run
from experiments.published import tsb_ad_m
from experiments.runner.config import read_config
from experiments.runner.measure import vus_buffer
from experiments.tables import __main__ as tables
from experiments.tables.papers import catalogue, usad
from experiments.tables.runs import rerun, store
from jaxad.cli.console import exit_status
from jaxad.data.datasets import load_dataset
from jaxad.data.series import Entity

pytestmark = pytest.mark.xdist_group("compare")

METHOD = """
import dataclasses
import numpy as np
from jaxad.models import DirectMethod, setting

@dataclasses.dataclass(frozen=True, kw_only=True)
class Steps(DirectMethod):
    window: int = 2
    fails: bool = setting(False, "Whether to refuse.")

    def fit(self, runs, seed):
        if self.fails:
            raise OSError("it refuses")
        return {"unused": np.zeros(1)}

    def errors(self, params, rows, position):
        from my_parts import size
        return size(np.diff(rows, axis=0))
"""
PARTS = "def size(steps):\n    return abs(steps)\n"
NAMES = [f"e{at}" for at in range(8)]
BOTH = ("--models=my_method:Steps", "--datasets=./mine", "--seeds=0", "--buffer=2")


def edit(file, text):
    """Change a module as if between two commands."""
    Path(file).write_text(text)
    for name in ("my_method", "my_parts"):
        sys.modules.pop(name, None)
    importlib.invalidate_caches()


def make_data(folder, seed=0, names=NAMES):
    """Ramps with a stretch of noise that stays inside their range."""
    rng = np.random.default_rng(seed)
    for part in ("train", "test"):
        Path(folder, part).mkdir(parents=True, exist_ok=True)
        for name in names:
            values = np.sin(np.arange(80) / 9) + rng.normal(0, 0.03, 80)
            labels = (np.arange(80) // 10 == 5) & (part == "test")
            values[labels] += rng.normal(0, 0.3, labels.sum())
            table = pd.DataFrame({"x": values, "label": labels})
            table.to_csv(f"{folder}/{part}/{name}.csv", index=False)


@pytest.fixture
def made(command, tmp_path, monkeypatch):
    """In a folder with a method and a data set: the runs that get made, here and not in a child."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("os.fsync", lambda _: None)
    monkeypatch.setattr("experiments.runner.controls.RANDOM_DRAWS", 1)
    edit("my_method.py", METHOD)
    edit("my_parts.py", PARTS)
    make_data("mine")
    runs = []

    def in_this_process(worker, arguments, log):
        runs.append(read_config(arguments).deciding() | {"worker": worker})
        log.touch()
        return exit_status(run.main, arguments)

    monkeypatch.setattr(rerun.Worker, "run", in_this_process)
    return runs


@pytest.fixture
def compared(command, made):
    def call(*flags, status=0):
        made.clear()
        found, _, err = command(*flags, main=compare.main)
        assert found == status, err
        return pd.read_csv("runs/compare/results.csv")

    return call


def text(name):
    return Path("runs/compare", name).read_text("utf-8")


def cells(name):
    return pd.read_csv(f"runs/compare/{name}.csv").set_index(["column", "row"]).sort_index()


def test_the_tables_hold_the_means_intervals_and_tests_of_the_runs_scores(compared, made):
    results = compared(*BOTH, "--seeds=0,1", "--metrics=auc_pr", "--workers=2")
    assert list(results.columns[:5]) == ["model", "dataset", "entity", "seed", "auc_pr"]
    assert len(results) == 3 * 8 * 2
    assert len({(one["model"], one["worker"]) for one in made}) == 3
    folder = next(Path("runs/compare/work").glob("my_method*"))
    expected = [
        average_precision_score(one.labels, np.load(folder / f"scores/{one.name}.npy"))
        for one in load_dataset("mine").entities
    ]
    by_entity = results.pivot_table("auc_pr", "entity", "model")
    ours = by_entity["my_method:Steps"]
    np.testing.assert_allclose(ours, expected, rtol=1e-3)
    mean = cells("table").loc["AUC-PR", "Steps"]
    interval = stats.ttest_1samp(ours, 0).confidence_interval()
    assert (mean.value - mean.spread, mean.value + mean.spread) == pytest.approx(interval, abs=1e-3)
    smallest = min(stats.wilcoxon(ours, by_entity[name]).pvalue for name in ("mean", "random"))
    assert cells("tests").loc["p"].value.min() == pytest.approx(2 * smallest)
    assert rf"Steps & \textbf{{{mean.value:.3f} $\pm$ {mean.spread:.3f}}}" in text("table.tex")
    assert re.search(r"\| random +\|.*↓", text("table.md"))
    assert Path("runs/compare/ranks.png").read_bytes().startswith(b"\x89PNG")


def test_only_what_changed_runs_again(compared, made):
    def models():
        return [one["model"] for one in made]

    first = compared(*BOTH)
    edit("my_method.py", f"# A comment changes nothing.\n{METHOD}")
    pd.testing.assert_frame_equal(compared(*BOTH, "--datasets=mine/"), first)
    assert models() == []
    edit("my_parts.py", PARTS.replace("abs", "-abs"))
    edited = compared(*BOTH)
    assert models() == ["my_method:Steps"]
    assert edited.auc_pr[:8].max() < first.auc_pr[:8].min()
    make_data("mine", seed=1, names=["e3"])
    changed = compared(*BOTH)
    assert len(models()) == 3
    assert set(changed.entity[changed.auc_roc != edited.auc_roc]) == {"e3"}


def test_a_run_never_gives_the_results_of_other_code_or_data(command, made):
    def refusal():
        status, _, err = command(*flags, "--out_dir=out")
        return status == 2 and err

    flags = ("--model=my_method:Steps", "--dataset=mine", "--entities=e0", "--nopictures")
    assert command(*flags)[0] == 0 and not refusal()
    make_data("mine", seed=1)
    assert "other data" in refusal()
    make_data("mine")
    edit("my_method.py", METHOD.replace("np.diff(rows, axis=0)", "rows[1:]"))
    assert "other code for my_method:Steps" in refusal()
    assert command(*flags)[0] == 0
    assert len(list(Path("runs").glob("Steps_mine_*"))) == 2


def test_a_folder_from_before_code_was_recorded_resumes_only_if_unfinished(command, made):
    flags = ("--model=my_method:Steps", "--dataset=mine", "--entities=e0", "--out_dir=out")
    command(*flags, "--nopictures")
    marker = json.loads(Path("out/settings.json").read_text())
    del marker["settings"]["code_hash"]
    Path("out/settings.json").write_text(json.dumps(marker))
    assert "without recording the code" in command(*flags)[2]
    Path("out/results.json").unlink()
    assert command(*flags, "--nopictures")[0] == 0


def test_tables_adds_an_own_method_without_importing_it_and_compare_reuses_it(
    command, compared, made, monkeypatch
):
    monkeypatch.setattr(
        catalogue, "every_table", lambda _: catalogue.select(usad.tables(), "", "1")
    )
    command(
        "--model=my_method:Steps", "--dataset=mine", "--buffer=2", "--out_dir=a", "--nopictures"
    )
    edit("my_method.py", METHOD)
    status, _, err = command(
        "--add=a", "--nopackaged", "--paper=usad", "--table=1", main=tables.main
    )
    assert (status, "my_method" in sys.modules) == (0, False), err
    compared(*BOTH)
    assert [one["model"] for one in made] == ["mean", "random"]


def test_a_packaged_run_serves_only_for_the_entities_that_it_had(compared, made, monkeypatch):
    flags = ("--models=mean", "--datasets=synthetic", "--entities=S-1", "--seeds=0", "--buffer=2")
    compared(*flags)
    for path in list(Path("runs/compare/results").iterdir()):
        record = json.loads(path.read_text())
        del record["data"]["fingerprint"]
        if record["settings"]["model"] == "random":
            record["data"]["entities"] = ["S-2"]
        store.write(record, Path("packaged", record["settings"]["model"]))
        path.unlink()
    monkeypatch.setattr(store, "PACKAGED", Path("packaged"))
    compared(*flags)
    assert [one["model"] for one in made] == ["random"]


def test_rivals_share_their_rules_or_are_not_tested(compared, made):
    make_data("few", names=NAMES[:2])
    models = "--models=my_method:Steps,auto,mean+risk=0.2"
    compared(*BOTH, models, "--datasets=few", "--metrics=f1", "--tail_level=0.9")
    auto = next(one for one in made if one["model"] == "auto")
    assert (auto["risk"], {one["tail_level"] for one in made}) == (1e-4, {0.9})
    verdicts = cells("tests").loc["Steps is"].state
    assert verdicts["mean+risk=0.2"] == "rules differ" != verdicts["auto"]


def test_another_tools_scores_are_measured_and_its_name_stays_text(compared, command):
    make_data("second", seed=2, names=NAMES[:2])
    expected = {}
    for name in ("mine", "second"):
        Path("theirs", name).mkdir(parents=True)
        for one in load_dataset(name).entities:
            pd.Series(one.test[:, 0] ** 2, name="score").to_csv(f"theirs/{name}/{one.name}.csv")
            expected[f"./{name}", one.name] = average_precision_score(one.labels, one.test**2)
    flags = (
        *BOTH,
        "--datasets=mine,second",
        r"--scores==A&B|\input{x}:theirs",
        "--metrics=auc_pr,f1",
    )
    results = compared(*flags).set_index(["model", "dataset", "entity"]).sort_index()
    theirs = results.loc[r"'=A&B|\input{x}"]
    assert theirs.auc_pr.to_dict() == pytest.approx(expected, rel=1e-3)
    assert theirs.f1.isna().all()
    assert r"=A\&B\textbar{}\textbackslash{}input\{x\}" in text("table.tex")
    assert r"=A&B\|\\input{x}" in text("table.md")
    assert "By AUC-PR over 10 entities" in text("table.md")
    for content, cause in (("1\n" * 79, "79 rows"), ("nan\n" + "1\n" * 79, "no score in row 1")):
        Path("theirs/second/e1.csv").write_text(f"score\n{content}")
        assert cause in command(*flags, main=compare.main)[2]
    Path("theirs/second/e1.csv").unlink()
    assert "no scores for e1" in command(*flags, main=compare.main)[2]


def test_a_failed_run_leaves_the_others_in_the_table(compared):
    results = compared(*BOTH, "--models=pca,my_method:Steps+fails", status=1)
    assert set(results.model) == {"pca", "mean", "random"}
    assert cells("table").loc["AUC-PR", "Steps+fails"].state == "not run"


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--models=", "give --models"),
        ("--models=usda", "did you mean usad?"),
        ("--models=pca+windw=3", "did you mean --window?"),
        ("--models=pca+window=0", "at least 1"),
        ("--datasets=./nowhere", "no folder"),
        ("--seeds=0-2", "whole numbers"),
        ("--metrics=aucpr", "did you mean auc_pr?"),
        ("--scores=theirs", "NAME:FOLDER"),
        ("--scores=mean:mine", "choose another name"),
        ("--reuse=nowhere", "not a folder"),
        ("--out_dri=x", "did you mean --out_dir?"),
    ],
)
def test_a_mistake_is_named_before_anything_runs(command, made, flag, cause):
    status, _, err = command(*BOTH, flag, main=compare.main)
    assert (status, made) == (2, [])
    assert cause in err.splitlines()[-1]


def test_a_folder_with_a_benchmarks_name_gets_no_published_result(command, made):
    make_data("msl", names=["C-1"])
    status, out, _ = command("--model=iforest", "--dataset=./msl", "--nopictures")
    assert (status, "published" in out) == (0, False)


def test_tsb_ad_53_takes_each_series_buffer_unless_one_is_given():
    series = Entity(
        "002_MSL_id_1_Sensor_tr_500_1st_900", *[np.zeros((2, 1))] * 2, np.zeros(2, bool)
    )
    listed = int(tsb_ad_m()[series.name]["vus_buffer"])
    for flags, buffer in (((), listed), (("--buffer=100",), 100)):
        experiment = read_config(["--model=mean", "--dataset=tsb_ad_53", *flags]).experiment
        assert vus_buffer(experiment, series) == buffer
    assert listed != 100


def test_one_entity_is_tested_over_seeds_and_one_without_an_anomaly_is_left_out(compared):
    make_data("one", names=["a"])
    make_data("two", names=["a", "b", "quiet"])
    Path("two/test/quiet.csv").write_text(Path("two/train/quiet.csv").read_text())
    results = compared(*BOTH, "--datasets=one,two", "--seeds=0,1", "--metrics=auc_pr")
    assert set(results.entity[results.auc_pr.isna()]) == {"quiet"}
    verdicts = pd.read_csv("runs/compare/tests.csv").query("column == 'Steps is' and row == 'mean'")
    assert list(verdicts.state) == ["better, by seeds", "few entities", "few entities"]
    assert "By AUC-PR over 3 entities" in text("table.md")


def test_the_other_commands_take_a_folder(command, made, monkeypatch):
    make_data("few", names=["a", "b"])
    (work,) = benchmark._workloads(benchmark.Options(models="pca", dataset="few"), [])
    assert list(work[2]) == ["a", "b"]
    monkeypatch.setattr(detection, "measure_all", lambda _, sets: made.append(sets))
    monkeypatch.setattr(detection, "tables", lambda _: {})
    Path("few/stray.csv").touch()
    assert "stray.csv" in command("--datasets=few", main=detection.main)[2]
    assert [entity.name for entity in made[0]["few"]] == ["a", "b"]
    monkeypatch.setattr(
        learning, "compare", lambda _, found, seed: pd.DataFrame([len(found) + 0.5])
    )
    assert "2.5" in command("--dataset=few", main=learning.main)[1]
