"""From stored runs to cells, claims, files and pages."""

import csv
import io
import json
from pathlib import Path

import pytest

from experiments.runner import command_line
from experiments.runner.config import Experiment
from experiments.tables import __main__ as cli
from experiments.tables.papers import catalogue, claims
from experiments.tables.papers.table import Cell, Line, Row
from experiments.tables.render import formats, pages, ranks, readme
from experiments.tables.render.cells import _published, fill
from experiments.tables.runs import rerun, store
from experiments.tables.runs.identity import Run
from jaxad.errors import JaxadError
from tests.experiments.tables.made_up import results, stored

pytestmark = pytest.mark.xdist_group("tables")

DOCS = Path(__file__).parents[3] / "docs" / "papers"
MSL = "--flagfile=usad_msl_table7.flags"
TWO = "--entities=machine-3-2,machine-2-1"


def table(paper, name, uncut=False):
    (found,) = catalogue.select(catalogue.every_table(uncut), paper, [name])
    return found


def lines(folder, paper="usad", name="headline"):
    filled = fill(table(paper, name), store.load(folder))
    return {(line.row.group, line.row.label): line for line in filled}


def outcomes(folder, claim, paper="usad", name="headline"):
    found = list(lines(folder, paper, name).values())
    return claims.outcomes(table(paper, name).claims[claim], found)


def test_the_pages_agree_with_the_stored_runs():
    stale = pages.stale_docs(store.load(store.PACKAGED), DOCS)
    assert not stale, "run python -m experiments.tables --publish"


def test_the_readme_agrees_with_the_stored_runs():
    text = (DOCS.parents[1] / "README.md").read_text("utf-8")
    assert readme.refreshed(text, store.load(store.PACKAGED)) == text
    assert readme.refreshed(text, {}) != text


def test_a_page_counts_the_rows_that_wait_and_shows_no_outdated_run(tmp_path):
    def page():
        tables = pages.by_paper([table("usad", "headline")], store.load(tmp_path))["usad"]
        return pages.page("usad", tables, for_docs=True)

    stored(tmp_path, MSL, f1=0.812)
    stored(tmp_path, "--flagfile=usad_smap.flags", "--noscore_every_row", f1=0.612)
    assert all(text in page() for text in ("2 of the 3 rows", "Not run: SMD; SMAP.", "0.812"))
    assert "0.612" not in page()


def test_the_docs_name_the_hardware_once_and_a_printed_page_under_each_table(tmp_path):
    stored(tmp_path, MSL)
    both = [table("usad", "headline"), table("usad", "walk")]
    tables = pages.by_paper(both, store.load(tmp_path))["usad"]
    assert pages.page("usad", tables, for_docs=True).count("made-up") == 1
    assert pages.page("usad", tables).count("made-up") == 2


def test_methods_are_compared_on_the_same_entities_only(tmp_path):
    stored(tmp_path, "--model=pca", "--dataset=smd", names="ab", absent="cd")
    assert not lines(tmp_path, "leaderboard", "sets")["SMD", "pca"].state
    stored(tmp_path, "--model=knn", "--dataset=smd", names="abc", absent="d")
    found = lines(tmp_path, "leaderboard", "sets")
    assert (found["SMD", "pca"].state, found["SMD", "knn"].entities) == ("not run", "3 of 4")


def test_a_walk_goes_from_the_published_cell_to_auc_pr_with_both_controls(tmp_path):
    (run, *_) = store.read(stored(tmp_path, MSL))
    walk = [line for (name, _), line in lines(tmp_path, name="walk").items() if name == "MSL"]
    assert walk[0].cells["score"].value == 0.9109
    for title, own in (
        ("score", run),
        ("random score", run["random"]),
        ("mean score", run["mean"]),
    ):
        expected = [own["paper"]["f1"], own["adjusted_f1"], own["f1"], own["auc_pr"]]
        assert [line.cells[title].value for line in walk[1:]] == expected


def test_the_walk_of_tranad_ends_with_no_step_that_reads_test_rows():
    for dataset in ("NAB", "UCR", "MBA", "SMAP", "MSL"):
        first, *_, last = (row for row in table("tranad", "walk").rows if row.group == dataset)
        before, after = (
            command_line.build(Experiment, row.runs[0].settings) for row in (first, last)
        )
        assert before.reads_test_rows()
        assert (after.reads_test_rows(), after.entities, after.data_scaling) == ({}, "", "")


@pytest.mark.parametrize("paper", ["usad", "tranad", "anomaly_transformer"])
def test_a_page_opens_with_its_findings_and_then_the_walk(paper):
    opening, first, *_ = (DOCS / f"{paper}.md").read_text("utf-8").split("\n## ")
    assert opening.count("\n- ") >= 4 and "|" not in opening
    assert "--table=walk" in first


@pytest.mark.parametrize(
    ("paper", "name", "ours", "rival", "title"),
    [
        ("tranad", "2", "TranAD", "GDN", "F1"),
        ("tranad", "2_official", "TranAD, official", "GDN", "F1"),
        ("leaderboard", "sets", "anomaly_transformer, pooled", "pca", "AUC-PR"),
    ],
)
def test_other_thresholds_and_pooling_are_noticed(tmp_path, paper, name, ours, rival, title):
    for row in table(paper, name).rows:
        if row.group == "MSL" and row.label in (ours, rival):
            stored(tmp_path, *row.runs[0].arguments)
    found = lines(tmp_path, paper, name)
    claim = claims.beats("", ours, [rival], title)
    assert claims.outcomes(claim, [found["MSL", ours], found["MSL", rival]]) == {
        "MSL": claims.UNLIKE
    }


def test_a_variant_has_the_entities_results_only_where_its_change_cannot_move_them(tmp_path):
    record = results([MSL, "--also=risk=0.1"])
    for variant in record["trade_offs"]:
        variant["summary"]["auc_pr"] = record["summary"]["auc_pr"]
    (tmp_path / "results.json").write_text(json.dumps(record))
    own, other_alpha, *_, other_risk = store.read(store.add(tmp_path, tmp_path / "store"))
    assert other_risk["by_entity"]["a"] == {"auc_pr": own["by_entity"]["a"]["auc_pr"]}
    assert other_alpha["by_entity"]["a"] == {}


def test_the_tables_of_the_docs_are_narrow():
    for path in DOCS.glob("*.md"):
        rows = [row for row in path.read_text("utf-8").splitlines() if row.startswith("|")]
        assert max(row.count("|") - 1 for row in rows) <= 10, path.name


def test_every_packaged_run_is_shown():
    every = catalogue.every_table()
    paths = store.PACKAGED.rglob("*.json")
    assert [path.name for path in paths if not catalogue.showing(every, store.read(path))] == []


def test_a_changed_run_makes_its_page_and_plot_stale(tmp_path):
    stored(tmp_path, MSL, f1=0.9)
    stored(tmp_path, MSL, "--terms=adversarial", f1=0.7)
    pages.write_docs(store.load(tmp_path), tmp_path / "docs")
    drawn = {path.name for path in tmp_path.glob("docs/*.png")}
    assert drawn == {"usad_ablation.png"}
    assert pages.stale_docs(store.load(tmp_path), tmp_path / "docs") == []
    stored(tmp_path, MSL, f1=0.8)
    assert pages.stale_docs(store.load(tmp_path), tmp_path / "docs") == [
        "usad.md",
        "usad_ablation.png",
    ]


def test_a_cell_is_the_mean_and_deviation_over_seeds_beside_the_papers_and_a_controls(tmp_path):
    for seed, f1 in enumerate([0.8, 0.9]):
        stored(tmp_path, MSL, f"--seed={seed}", f1=f1)
    stored(tmp_path, "--flagfile=usad_smd.flags", f1=0.95, absent=["machine-1-1"])
    found = lines(tmp_path)
    msl, smd = found["MSL", "USAD"], found["SMD", "USAD"]
    shown = [str(msl.cells[title]) for title in ("F1", "paper F1", "random F1")]
    assert (shown, msl.seeds) == (["0.850 ± 0.071", "0.911", "0.500"], "2 of 10")
    assert (str(smd.cells["F1"]), smd.entities) == ("0.950‡", "2 of 3")
    assert [found[name, "USAD"].state for name in ("SMAP", "SWaT")] == ["not run", "no data"]
    assert outcomes(tmp_path, 0) == {
        "SWaT": "no data",
        "WADI": "no data",
        "SMD": "one seed",
        "SMAP": "not run",
        "MSL": "unclear",
    }
    records = list(csv.DictReader(io.StringIO(formats.as_csv([smd, found["SWaT", "USAD"]]))))
    assert [
        (one["value"], one["partial"], one["state"]) for one in records if one["column"] == "F1"
    ] == [
        ("0.95", "1", ""),
        ("", "0", "no data"),
    ]
    assert r"0.850 $\pm$ 0.071" in formats.latex(table("usad", "headline"), [msl])


@pytest.mark.parametrize(
    ("reductions", "expected"),
    [
        ({"a msl": "--epochs=3", "b smd": "--epochs=3"}, "usad by `--epochs=3`"),
        (
            {"a msl": "--window=3 --epochs=3", "a nab": "--window=3 --epochs=9"},
            "usad by `--window=3`, `--epochs=3` (MSL) and `--epochs=9` (NAB)",
        ),
        (
            {"20 smd": "--stride=2 --entities=2-1", "50 smd": "--stride=9 --entities=2-1"},
            "SMD to a sample of entities; usad by `--stride=2` (row 20) and `--stride=9` (row 50)",
        ),
    ],
)
def test_a_footnote_says_where_each_reduction_applies(reductions, expected):
    shown = []
    for place, flags in reductions.items():
        label, dataset = place.split()
        run = Run(("--model=usad", f"--dataset={dataset}"), tuple(flags.split()))
        shown.append(Line(Row("", label, (run,)), {"F1": Cell(0.5, marks="†")}, "", "", "", ()))
    assert formats.footnotes(shown) == [f"† Reduced: {expected}."]


def test_a_user_with_the_files_fills_a_cell_that_had_no_data(tmp_path):
    stored(tmp_path, "--flagfile=usad_swat.flags", f1=0.7)
    assert str(lines(tmp_path)["SWaT", "USAD"].cells["F1"]) == "0.700"


def test_a_mean_and_a_comparison_wait_for_all_their_runs(tmp_path):
    for dataset, f1 in (("msl_table7", 0.9), ("smap", 0.6)):
        stored(tmp_path, f"--flagfile=usad_{dataset}.flags", f1=f1)
    assert lines(tmp_path, name="3")["average", "USAD"].state == "not run"
    stored(tmp_path, "--flagfile=usad_smd.flags", f1=0.3)
    assert str(lines(tmp_path, name="3")["average", "USAD"].cells["F1"]) == "0.600 ± 0.300‡"
    stored(tmp_path, MSL, "--terms=reconstruction", f1=0.8)
    assert outcomes(tmp_path, 0, name="ablation")["MSL"] == "not run"
    stored(tmp_path, MSL, "--seed=1", f1=0.9)
    for f1, outcome in ((0.85, "yes, by seeds"), (0.95, "no, by seeds")):
        stored(tmp_path, MSL, "--terms=adversarial", f1=f1)
        assert outcomes(tmp_path, 0, name="ablation")["MSL"] == outcome


@pytest.mark.parametrize(
    ("flags", "name", "label", "marks"),
    [
        (f"tranad_smd.flags {TWO} --epochs=2 --nomaml", "6", ("SMD", "w/o MAML"), "†"),
        ("tranad_mba.flags --noadversarial", "6", ("MBA", "w/o adversarial training"), ""),
        ("tranad_released_smap.flags --seed=2", "2_official", ("SMAP", "TranAD, official"), ""),
        ("official/nab.flags --model=usad --train_share=0.2", "3_official", ("NAB", "USAD"), ""),
        (
            "tranad_released_msl.flags --nolag_scores",
            "gap_released",
            ("MSL", "without its lag"),
            "",
        ),
    ],
)
def test_a_run_made_by_hand_lands_in_its_cell(tmp_path, flags, name, label, marks):
    stored(tmp_path, *f"--flagfile={flags}".split())
    found = {key: line for key, line in lines(tmp_path, "tranad", name).items() if not line.state}
    assert list(found) == [label]
    assert next(iter(found[label].cells.values())).marks == marks


def test_a_run_is_found_though_it_is_older_than_a_setting(tmp_path):
    path = stored(tmp_path, MSL)
    record = json.loads(path.read_text())
    assert "/home" not in path.read_text()
    del record["settings"]["train_share"], record["settings"]["terms"]
    path.write_text(json.dumps(record))
    assert Run((MSL,)).key in store.load(tmp_path)
    assert Run((MSL, "--train_share=0.2")).key not in store.load(tmp_path)


@pytest.mark.parametrize("text", ["", "[]", '{"format_version": 1}', '{"format_version": 99}'])
def test_a_file_of_another_kind_is_named(tmp_path, text):
    (tmp_path / "results.json").write_text(text)
    for action in (store.load, lambda folder: store.add(folder, folder / "store")):
        with pytest.raises(JaxadError, match=r"results\.json"):
            action(tmp_path)


def test_every_published_number_of_the_declared_tables_has_a_cell():
    left_out = {"usad": ("6", "7"), "tranad": (), "anomaly_transformer": ("8", "9", "13")}
    for paper, others in left_out.items():
        shown = {
            (name, *row.printed, column.metric)
            for one in catalogue.select(catalogue.every_table(), paper, [])
            for row in one.rows
            if row.printed
            for column in one.columns
            for name in column.tables
        }
        missed = {key for key in set(_published(paper)) - shown if key[0] not in others}
        assert not {
            key
            for key in missed
            if not (key[1] == "Orange" or key[3].endswith(("_std", "_factor")))
            and not (key[0] == "2-top-without-PA" and key[3] in "PR")
        }


def test_uncut_tables_have_other_runs_and_no_marks():
    cut, uncut = (table("leaderboard", "samples", flag).rows[0].runs[0] for flag in (False, True))
    assert cut.reductions
    assert (uncut.reductions, uncut.settings["entities"]) == ((), "")


@pytest.mark.slow
def test_after_all_planned_runs_no_cell_is_left_and_every_plot_is_drawn(tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)
    every = catalogue.every_table()
    names = {
        name
        for one in every
        for row in one.rows
        for run in row.runs
        for name in run.settings["entities"].split(",")
    }
    here = names - {"machine-1-1"}
    absent = ("swat", "wadi", "psm", "msds")
    monkeypatch.setattr(
        rerun, "entities_here", lambda name, *_, **__: set() if name in absent else here
    )
    for job in rerun.plan(every, every, {}).jobs:
        stored(tmp_path, *job.arguments)
    full = store.load(tmp_path)
    assert rerun.plan(every, every, full).jobs == []
    kinds = {}
    for paper, tables in pages.by_paper(every, full).items():
        page = pages.page(paper, tables)
        assert "not run" not in page.lower() and claims.UNLIKE not in page
        assert all(
            claims.outcomes(claim, one.lines) for one in tables for claim in one.table.claims
        )
        kinds |= {
            getattr(one.table.plot, "func", one.table.plot): one for one in tables if one.drawn
        }
    assert len(kinds) == 4
    for one in kinds.values():
        assert all(axes.has_data() for axes in one.table.plot(one.lines).axes)


@pytest.mark.parametrize(
    ("first", "outcome"),
    [
        ([9] * 6, "yes"),
        ([9] * 4 + [1.5] * 2, "no"),
        ([0] * 6, "no"),
        ([9] * 5, "not run"),
    ],
)
def test_a_method_is_first_alone_only_if_the_tests_say_so(first, outcome):
    given = [
        Line(Row(f"set {at}", label, ()), {"F1": Cell(value)}, "", "", "", ())
        for at, own in enumerate(first)
        for label, value in (("a", own), ("b", 2.0), ("c", 1.0))
    ]
    found = claims.outcomes(ranks.first_alone("", "a"), ranks.ranked({"F1": "abc"}, given))
    assert set(found.values()) == {outcome}


def test_the_command_prints_and_writes_a_table_without_data(command, tmp_path):
    stored(tmp_path / "runs/tables/results", MSL, f1=0.123)
    status, out, _ = command("--paper=usad", "--table=2", main=cli.main)
    assert status == 0
    assert all(text in out for text in ("0.123", "0.911", "no data", "random F1", "plain F1"))
    written = {path.name for path in tmp_path.glob("runs/tables/*.*")}
    assert written == {"usad_2.md", "usad_2.csv", "usad_2.tex"}


@pytest.mark.parametrize(
    "flag", ["--paper=usda", "--table=9", "--add=nowhere", "--rerum", "--publish"]
)
def test_a_mistake_gets_one_line(command, monkeypatch, tmp_path, flag):
    monkeypatch.setattr(cli, "CHECKOUT", tmp_path)  # as in an installed copy
    status, out, err = command(flag, main=cli.main)
    assert (status, out, err.count("\n")) == (2, "", 1)


def test_only_publishing_writes_to_the_package(command, monkeypatch, tmp_path):
    (tmp_path / "docs").mkdir()
    (tmp_path / "docs/reproducing.md").touch()
    (tmp_path / "README.md").write_text(
        "Before\n<!-- generated: reproduction -->\nold\n<!-- end -->\nAfter\n"
    )
    monkeypatch.setattr(cli, "CHECKOUT", tmp_path)
    monkeypatch.setattr(store, "PACKAGED", tmp_path / "packaged")
    name = stored(tmp_path / "hand", MSL, "--seed=1", f1=0.812).name
    _, _, err = command("--add=hand/source.txt", "--paper=usad", "--table=1", main=cli.main)
    assert "goes into usad headline, usad walk, usad gap, usad 1" in err
    assert not store.PACKAGED.exists()
    assert command("--publish", main=cli.main)[0] == 0
    assert (store.PACKAGED / "usad" / name).exists()
    assert "0.812" in (tmp_path / "docs/papers/usad.md").read_text("utf-8")
    before, *between, after = (tmp_path / "README.md").read_text("utf-8").splitlines()
    assert (before, after, "old" in between) == ("Before", "After", False)
    assert "| USAD | MSL (2) | 0.911 | 0.812 | 0.500 | 0.400 |" in between
