"""Planning runs, and making them."""

import dataclasses
import itertools
import json
from pathlib import Path

import pytest

from experiments.tables.papers import catalogue, columns
from experiments.tables.papers.table import Priority, Row, Table
from experiments.tables.render.cells import fill
from experiments.tables.runs import rerun, store
from experiments.tables.runs.identity import Run
from tests.experiments.tables.made_up import results, stored

pytestmark = pytest.mark.xdist_group("tables")

SMD = "--flagfile=usad_smd.flags"


def table_of(*runs):
    rows = [Row("set", f"{at}", (Run(flags),)) for at, flags in enumerate(runs)]
    return Table("usad", "own", "", "", rows, columns.accuracy("F1"))


def add_machine(data_dir, name):
    for part in ("train", "test", "test_label"):
        (data_dir / "smd" / part).mkdir(parents=True, exist_ok=True)
        (data_dir / "smd" / part / f"machine-{name}.txt").touch()


def test_with_no_data_nothing_is_run_or_fetched(tmp_path):
    every = catalogue.every_table()
    plan = rerun.plan(every, every, {}, str(tmp_path))
    assert (plan.jobs, list(tmp_path.iterdir())) == ([], [])
    assert {"msl", "swat", "psm", "neurips_ts"} <= set(plan.lacking)


def test_headlines_come_first_and_absent_machines_are_never_asked_for(tmp_path):
    for name in ("2-1", "3-2"):
        add_machine(tmp_path, name)
    every = catalogue.every_table()
    runs = [Run(job.arguments) for job in rerun.plan(every, every, {}, str(tmp_path)).jobs]
    first = runs[0].settings
    assert (first["model"], first["downsample"], first["score_every_row"]) == ("usad", 5, True)
    assert not any("machine-1-1" in run.settings["entities"] for run in runs)
    (tmp_path / "smd/smd.downloading").touch()
    assert rerun.plan(every, every, {}, str(tmp_path)).jobs == []


def test_a_slow_run_lets_quicker_tables_pass_unless_it_is_a_headline(monkeypatch):
    monkeypatch.setattr(rerun, "entities_here", lambda *_: {f"{at}" for at in range(20)})
    slow, quick = (SMD, "--epochs=900"), ("--model=pca", "--dataset=nab")
    runs = {
        Priority.HEADLINE: [(*slow, "--seed=1"), slow],
        Priority.WALK: [(*slow, "--latent=3")],
        Priority.CHEAP: [quick],
    }
    tables = [dataclasses.replace(table_of(*own), priority=key) for key, own in runs.items()]
    order = [job.arguments for job in rerun.plan(tables, tables, {}).jobs]
    assert order == [slow, quick, (*slow, "--latent=3"), (*slow, "--seed=1")]


def test_a_run_stored_without_its_controls_gains_what_a_new_run_has(command, tmp_path):
    flags = ("--model=pca", "--dataset=synthetic", "--entities=S-1", "--buffer=4")
    assert command(*flags, "--also=protocol=tranad", "--out_dir=run", "--nopictures")[0] == 0
    path = store.add(tmp_path / "run", tmp_path / "old")
    new, old = json.loads(path.read_text()), json.loads(path.read_text())
    del old["summary"]["mean"], old["trade_offs"][0]["summary"]["mean"]
    for kept in (old["by_entity"], old["trade_offs"][0]["by_entity"]):
        del kept["mean.paper.f1"], kept["random.paper.f1"]
    del old["by_entity"]["mean.auc_pr"], old["by_entity"]["random.auc_pr"]
    path.write_text(json.dumps(old))
    tables, before = [table_of(flags)], store.load(path.parent)
    assert fill(tables[0], before)[0].cells["mean F1"].state == "not run"
    plan = rerun.plan(tables, tables, before)
    assert (plan.jobs, plan.without_controls) == ([], [path])
    rerun.add_controls(plan.without_controls, tmp_path)
    assert json.loads((tmp_path / "results" / path.name).read_text()) == new


def test_on_a_busy_machine_only_the_runs_own_seconds_are_stored(tmp_path):
    record = results([SMD])
    for cores, used, seconds in ((1, 0.25, 2), (2, 0.25, 2), (2, 1.8, 8)):
        record["timing"] |= {"training_s": 8, "scoring_s": 8, "cores_training": used}
        record["environment"]["cores"] = cores
        (tmp_path / "results.json").write_text(json.dumps(record))
        timing = store.read(store.add(tmp_path, tmp_path / "store"))[0]["timing"]
        assert (timing["training_s"], timing["scoring_s"]) == (seconds, 8)


def test_a_stored_run_is_made_again_only_with_more_entities(tmp_path):
    tables = [table_of((SMD,))]
    record = results([SMD], absent=["machine-1-1"])
    record["data"]["entities"] = ["machine-2-1"]
    record["entities"] = {"machine-2-1": record["entities"]["a"]}
    (tmp_path / "results.json").write_text(json.dumps(record))
    done = store.load(store.add(tmp_path, tmp_path / "store").parent)
    for name, jobs in (("2-1", 0), ("1-1", 1)):
        add_machine(tmp_path, name)
        assert len(rerun.plan(tables, tables, done, str(tmp_path)).jobs) == jobs


def test_own_runs_are_read_on_top_of_the_packaged_ones(tmp_path):
    stored(tmp_path / "packaged", SMD, f1=0.1)
    stored(tmp_path / "own", SMD, f1=0.2)
    both = store.load(tmp_path / "packaged", tmp_path / "own")
    assert both[Run((SMD,)).key]["paper"]["f1"] == 0.2


def test_a_rerun_trains_once_for_two_protocols_and_goes_on_after_a_failure(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[3]))
    pca = ("--model=pca", "--dataset=synthetic", "--entities=S-1", "--buffer=4")
    tables = [table_of(pca, (*pca, "--protocol=tranad", "--risk=0.01"))]
    (job,) = rerun.plan(tables, tables, {}).jobs
    broken = rerun.Job(("--model=nothing", "--dataset=synthetic"), "broken")
    assert rerun.execute([broken, job], tmp_path) == [broken]
    assert "unknown model" in capsys.readouterr().err
    (path,) = tmp_path.glob("results/*.json")
    assert path.stat().st_size < 4000
    assert str(tmp_path) not in path.read_text()
    real = json.loads((tmp_path / "work" / job.name / "results.json").read_text())
    done = store.load(path.parent)
    summaries = (real["summary"], real["trade_offs"][0]["summary"])
    for line, summary in zip(fill(tables[0], done), summaries, strict=True):
        shown = [line.cells[title].value for title in ("F1", "random F1", "plain F1")]
        expected = [summary["paper"]["f1"], summary["random"]["paper"]["f1"], summary["f1"]]
        assert shown == pytest.approx(expected, abs=1e-4)
    assert rerun.plan(tables, tables, done) == ([], 1, [], [])


def test_no_run_starts_once_the_minutes_are_over(tmp_path, monkeypatch):
    monkeypatch.setattr(
        rerun, "time", type("Clock", (), {"monotonic": itertools.count(0, 50).__next__})
    )
    monkeypatch.setattr(rerun.Worker, "run", lambda self, flags, log: log.write_text("x"))
    jobs = [rerun.Job((), name) for name in "abc"]
    assert rerun.execute(jobs, tmp_path, minutes=2) == jobs[:2]
