import csv
import io
import json
import os
import re

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import average_precision_score, f1_score

import jaxad
from jaxad.cli.csv_cells import cell, cells
from tests.plant import FAULT, FIXTURES, NAMES, command, faulty, readings

USAD = FIXTURES / "usad_format1"


def test_score_gives_the_library_s_scores_with_the_file_s_own_times(here, monkeypatch):
    monkeypatch.setattr("jaxad.pipeline.online._VALUES_AT_ONCE", 400)
    result, detector = command("score", "model", "test.csv"), jaxad.load("model")
    table = result.table
    assert list(table.columns) == ["time", "score", "alarm", "channels"]
    assert list(table.time) == list(pd.read_csv("test.csv").time)
    np.testing.assert_allclose(table.score, detector.decision_function(faulty()), rtol=1e-4)
    np.testing.assert_array_equal(table.alarm, detector.predict(faulty()))
    np.testing.assert_array_equal(table.alarm, table.channels != "")
    assert command("score", "model", "test.csv", "--out=new/scores.csv") == (0, "", "")
    assert (here / "new/scores.csv").read_text() == result.out


def test_without_times_rows_count_from_zero():
    faulty()[NAMES].to_csv("plain.csv", index=False)
    assert list(command("score", "model", "plain.csv").table.row) == list(range(300))
    assert FAULT.start in list(command("detect", "model", "plain.csv").table.start)


def test_detect_gives_the_library_s_intervals():
    table = command("detect", "model", "test.csv", "--risk=0.05", "--gap=3").table
    expected = jaxad.load("model").set_params(risk=0.05).intervals(faulty(), gap=3)
    assert list(table.columns) == ["start", "stop", "peak", "channels"]
    assert len(table) > 2
    assert list(pd.to_datetime(table.start)) == list(expected.start)
    assert list(pd.to_datetime(table.stop)) == list(expected.stop)
    assert list(table.channels) == [";".join(names) for names in expected.channels]


def test_no_alarm_gives_a_header_and_says_so():
    result = command("detect", FIXTURES / "auto_format1", "train.csv", "--risk=1e-9")
    assert result == (0, "start,stop,peak,channels\n", "0 intervals, 0 alarms in 1,000 rows\n")


def test_several_levels_equal_one_at_a_time():
    levels = ["--risk", "0.05,1e-4", "--alpha", "0.2,1"]
    scores = command("score", *levels, USAD, "test.csv").table
    intervals = command("detect", USAD, "test.csv", *levels).table
    for risk, alpha in [(0.05, 1.0), (0.0001, 0.2)]:
        one = [USAD, "test.csv", f"--risk={risk}", f"--alpha={alpha}"]
        alone, tag = command("score", *one).table, f"[risk={risk} alpha={alpha}]"
        for name in ("score", "alarm", "channels"):
            assert list(scores[name + tag]) == list(alone[name])
        own = intervals[(intervals.risk == risk) & (intervals.alpha == alpha)]
        assert list(own.start) == list(command("detect", *one).table.start)


def test_evaluate_agrees_with_scikit_learn_and_shows_chance():
    scores, labels = command("score", "model", "test.csv").table, pd.read_csv("test.csv").label
    found = json.loads(command("evaluate", "model", "test.csv", "--json").out)
    ours, chance = found["results"][0]["detector"], found["results"][0]["random"]
    assert ours["auc_pr"] == pytest.approx(average_precision_score(labels, scores.score))
    assert ours["f1"] == pytest.approx(f1_score(labels, scores.alarm))
    assert chance["auc_pr"] < 0.2 < ours["auc_pr"]
    text = command("evaluate", "model", "test.csv", "--label_column=label").out
    assert all(name in text for name in ours)
    assert len(re.findall(r"^  random scores +[\d-]", text, re.MULTILINE)) == 4
    assert re.search(r"chosen with the labels.*\n +best_f1 +best_adjusted_f1\n", text)


def test_shuffling_the_labels_changes_no_alarm():
    frame = pd.read_csv("test.csv")
    frame.assign(label=np.random.default_rng(0).permutation(frame.label)).to_csv(
        "s.csv", index=False
    )
    assert command("score", "model", "s.csv").out == command("score", "model", "test.csv").out


def test_an_unknown_label_stops_only_evaluate():
    frame = pd.read_csv("test.csv").astype({"label": str})
    frame.loc[41, "label"] = "unsure"
    frame.to_csv("odd.csv", index=False)
    assert command("score", "model", "odd.csv") == command("score", "model", "test.csv")
    refused = command("evaluate", "model", "odd.csv")
    assert refused.status == 2 and "unsure" in refused.err and "43" in refused.err


def test_a_dash_is_standard_input_which_is_not_overwritten_either(here):
    data = (here / "test.csv").read_bytes()
    assert command("detect", "model", "-", stdin=data) == command("detect", "model", "test.csv")
    with (here / "test.csv").open("rb") as file:
        assert command("detect", "model", "-", "--out=test.csv", stdin=file).status == 2


def test_a_name_that_is_a_formula_stays_text(here):
    names = {"heat": '=HYPERLINK("x"),1'}
    readings(300).rename(columns=names).to_csv("a.csv", index=False)
    faulty().rename(columns=names).to_csv("b.csv", index=False)
    command("fit", "a.csv", "--out=a", "--model=pca")
    for result in (
        command("score", "a", "b.csv"),
        command("detect", "a", "b.csv"),
        command("stream", "a", stdin=(here / "b.csv").read_bytes()),
    ):
        assert any(text.startswith('\'=HYPERLINK("x"),1') for text in result.table.channels)
        assert not any(text.startswith("=") for text in result.table.channels)


def test_no_text_becomes_a_formula_whichever_sign_splits_the_cells():
    rng = np.random.default_rng(0)
    for _ in range(2000):
        text = "".join(rng.choice(list('a=+-@ ,;"\t\n\r'), rng.integers(1, 6)))
        assert cells(["plain", text]) == ["plain", cell(text)]
        line = f"{cell(text)},x"
        [[found, _]] = csv.reader(io.StringIO(line, newline=""))
        assert found.replace("'", "") == text
        for piece in re.split(r"[,;\t\r\n]", line):
            assert not piece.lstrip(' "').startswith(tuple("=+-@"))
    assert cells(["-1.5", "2024-01-13 10:00+01:00"]) == ["-1.5", "2024-01-13 10:00+01:00"]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_or_a_link_is_written_to_and_not_replaced(here):
    os.mkfifo("pipe")
    (here / "link").symlink_to("target.csv")
    reader = os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)
    for out in ("pipe", "link"):
        assert command("detect", "model", "test.csv", f"--out={out}").status == 0
    assert os.read(reader, 10_000) == (here / "target.csv").read_bytes()
    os.close(reader)
    assert (here / "pipe").is_fifo() and (here / "link").is_symlink()
