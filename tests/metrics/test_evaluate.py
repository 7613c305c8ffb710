import subprocess
import sys
from math import isnan, nan

import numpy as np
import pytest

from jaxad import metrics
from jaxad.errors import JaxadError

LABELS = [0, 1, 1, 1, 0, 0, 0, 1, 0, 0]
SCORES = [0, 1, 2, 9, 8, 0, 0, 3, 0, 7]
RANKING = {"auc_pr", "auc_roc", "vus_pr", "vus_roc"}


def undefined(result):
    return {name for name, value in result.items() if isnan(value)}


def test_a_worked_case():
    got = metrics.evaluate(LABELS, SCORES, threshold=3)
    expected = {
        "precision": 1 / 3,
        "recall": 1 / 4,
        "f1": 2 / 7,
        "adjusted_f1": 2 / 3,
        "best_f1": 4 / 5,
        "events_found": 1 / 2,
        "detection_delay": 2,
        "false_intervals_per_1000": 1000 / 6,
    }
    assert {name: got[name] for name in expected} == pytest.approx(expected)
    assert {type(value) for value in got.values()} == {float}
    assert got == metrics.evaluate(LABELS, SCORES, alarms=np.array(SCORES) > 3)


def test_without_a_threshold_only_scores_are_judged():
    assert set(metrics.evaluate(LABELS, SCORES)) == RANKING | {"best_f1", "best_adjusted_f1"}


def test_no_anomalies_leaves_only_false_alarms_defined():
    got = metrics.evaluate([0] * 10, SCORES, threshold=3)
    assert set(got) - undefined(got) == {"false_intervals_per_1000"}
    assert got["false_intervals_per_1000"] == 200
    assert metrics.best_threshold([0] * 10, SCORES).threshold == 9


def test_no_normal_rows_leaves_rankings_undefined():
    got = metrics.evaluate([1] * 10, SCORES, threshold=3)
    assert undefined(got) == RANKING | {"false_intervals_per_1000"}


def test_silence_scores_zero():
    got = metrics.evaluate(LABELS, SCORES, threshold=np.inf)
    assert undefined(got) == {"detection_delay"}
    assert got["precision"] == got["f1"] == got["affiliation_f1"] == got["events_found"] == 0


@pytest.mark.parametrize("value", [0, -3, 1e-30, 1e30])
def test_the_best_threshold_can_flag_every_row(value):
    scores = np.full(10, value, np.float32)
    assert np.all(scores > metrics.best_threshold(LABELS, scores).threshold)


def test_f1_star_averages_before_combining():
    assert metrics.f1_star([1, 0.2, nan], [0.2, 1, nan]) == pytest.approx(0.6)
    assert metrics.f1_star([0], [0]) == 0
    assert isnan(metrics.f1_star([nan], [nan]))
    with pytest.raises(JaxadError, match="2 precisions and 1 recalls"):
        metrics.f1_star([1, 1], [1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"scores": SCORES[1:]}, r"\(10,\) but scores have shape \(9,\)"),
        ({"alarms": [0, 1]}, r"alarms have shape \(2,\)"),
        ({"labels": [*LABELS[:9], -1]}, "row 9 holds -1"),
        ({"labels": [*LABELS[:9], nan]}, "row 9 holds nan"),
        ({"labels": ["Normal"] * 10}, "row 0 holds 'Normal'"),
        ({"scores": [*SCORES[:9], nan]}, "finite, but row 9 holds nan"),
        ({"scores": ["high"] * 10}, "must be numbers"),
        ({"scores": np.ones((10, 2))}, r"shape \[time\]"),
        ({"labels": [], "scores": []}, "empty"),
        ({"threshold": nan}, "one number"),
        ({"threshold": [1, 2]}, "one number"),
        ({"threshold": "3"}, "one number"),
        ({"threshold": 1, "alarms": LABELS}, "only one"),
        ({"buffer": -1}, "buffer"),
        ({"buffer": 2.5}, "buffer"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(JaxadError, match=message):
        metrics.evaluate(**{"labels": LABELS, "scores": SCORES, **change})


def test_metrics_and_thresholds_import_no_heavy_library():
    code = "import sys, jaxad.metrics, jaxad.thresholds; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "numpy" in loaded
    assert not {"jax", "scipy", "sklearn", "pandas"} & set(loaded)


def test_vus_is_the_same_when_many_events_split_its_work(monkeypatch):
    random = np.random.default_rng(0)
    labels, scores = random.random(400) < 0.03, random.random(400)
    whole = metrics.vus(labels, scores, buffer=40)
    monkeypatch.setattr("jaxad.metrics.volume._EDGES_AT_ONCE", 40)
    assert metrics.vus(labels, scores, buffer=40) == whole
