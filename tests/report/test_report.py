import json
import re

import numpy as np
import pandas as pd
import pytest

import jaxad
from jaxad.io import table_from_frame
from jaxad.models import make_method
from jaxad.pipeline.alarms import Findings
from jaxad.pipeline.intervals import Interval
from jaxad.pipeline.learn import learn_tables
from jaxad.report import traces
from jaxad.report.content import MAX_INTERVALS, content, figures
from tests.plant import FAULT, NAMES, command, faulty, fleet, readings
from tests.report.pages import MARKUP, Page, unpacked


def test_needs_no_other_file_and_names_stay_text(page):
    assert not page.attributes & {"src", "href"}
    assert not re.search(r"https?:|url\(|@import", page.text)
    assert page.tags.count("script") == 2
    assert not {"img", "b"} & set(page.tags)
    assert MARKUP in page.data["names"]


def test_holds_every_true_reading_and_score_and_the_intervals(page, detector, data):
    for name, readings_shown in zip(page.data["names"], page.first["readings"], strict=True):
        assert readings_shown.tolist() == data[name].tolist()
    np.testing.assert_allclose(page.first["score"], detector.decision_function(data), rtol=1e-6)
    np.testing.assert_allclose(page.first["threshold"], detector.threshold_, rtol=1e-6)
    starts = page.first["times"][[one["start"] for one in page.first["intervals"]]]
    assert list(starts) == list(detector.intervals(data).start.astype(str))
    assert max(page.first["intervals"], key=lambda one: one["peak"])["channels"][0] == 2
    band = [*page.first["low"][2], *page.first["high"][2]]
    np.testing.assert_allclose(band, readings(1000).heat.quantile([0.005, 0.995]), rtol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_thinning_keeps_each_stretch_s_extremes_and_holds_every_range(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=rng.integers(1, 200)) * 10.0 ** rng.integers(-12, 12)
    values[rng.random(len(values)) < 0.4] = np.nan
    size, exact = int(rng.integers(3, 9)), rng.random(len(values)) < 0.1
    kept = pd.Series(values)[traces.extreme_rows(values, size)]
    every, shown = (one.groupby(one.index // size) for one in (pd.Series(values), kept))
    pd.testing.assert_frame_equal(shown.agg(["min", "max"]), every.agg(["min", "max"]))

    ranges = np.sort(rng.normal(size=(len(values), 2)) * 10.0 ** rng.integers(-12, 12), axis=1)
    steps = [pd.Series(side.values, side.rows) for side in traces.envelope(ranges, size, exact)]
    band = pd.concat(steps, axis=1).reindex(range(len(values))).ffill().to_numpy()
    np.testing.assert_allclose(band[exact], ranges[exact], rtol=1e-6)
    assert (band[~exact, 0] <= ranges[~exact, 0]).all()
    assert (band[~exact, 1] >= ranges[~exact, 1]).all()

    for most in (3, 100):
        spans = traces.spans(exact, most)
        covered = np.array([any(a <= row < b for a, b in spans) for row in range(len(exact))])
        assert len(spans) <= most and covered[exact].all()
    assert (covered == exact).all()


def test_a_million_rows_with_thousands_of_intervals_stay_small_and_lose_no_spike():
    rng = np.random.default_rng(0)
    scores, values = rng.random(10**6), rng.random((10**6, 3), np.float32)
    scores[654_321] = values[654_321, 0] = values[17, 2] = 50
    alarms = scores > 0.994
    intervals = [Interval(row, row, scores[row], row, (0, 1, 2)) for row in np.flatnonzero(alarms)]
    found = Findings(scores, np.full(10**6, 0.994), alarms, intervals, [])
    state = learn_tables(make_method("mean"), [table_from_frame(values[:100])])
    [series] = content(state, table_from_frame(values), found)["series"]
    assert len(json.dumps(series)) < 9e6
    shown = unpacked(series)
    assert len(intervals) - shown["unlisted"] == len(shown["intervals"]) == MAX_INTERVALS
    assert shown["score"][654_321] == shown["readings"][0][654_321] == 50
    # A spike that raised no alarm can be inspected too.
    kept = shown["readings"][2]
    assert kept[17] == 50
    np.testing.assert_array_equal(kept.astype(np.float32), values[kept.index, 2])


def test_a_fleet_has_a_series_for_each_group_with_the_worst_first(fleet_page):
    series = {one["group"]: unpacked(one) for one in fleet_page.data["series"]}
    peaks = [one["score"].max() for one in series.values()]
    assert next(iter(series)) == MARKUP and peaks == sorted(peaks, reverse=True)
    assert [one["start"] for one in series[MARKUP]["intervals"]] == [FAULT.start]
    for index, name in enumerate(("P1", MARKUP, "P3")):
        middle = (series[name]["low"][0][0] + series[name]["high"][0][0]) / 2
        assert middle == pytest.approx(50 + 100 * index, abs=1)
    assert not {"img", "b"} & set(fleet_page.tags)


def test_a_group_that_fell_silent_comes_before_healthy_ones(tmp_path):
    detector = jaxad.Detector("pca", window=1, group_column="pump", risk=1e-6).fit(fleet(200))
    data = fleet(60)
    detector.report(data[(data.pump != "P01") | (data.index < 6)], tmp_path / "r", missing=True)
    first = Page(tmp_path / "r").first
    assert (first["group"], first["intervals"][0]["missing"]) == ("P01", True)


@pytest.mark.parametrize(
    ("named", "headline"),
    [
        ([], "none"),
        ([(1,), (1, 0)], "b (2)"),
        ([(4, 2, 0), (1, 3)], "a, b, c, d, e (1 each)"),
        ([(channel,) for channel in range(8)], "a, b, c, d, e, f and 2 more (1 each)"),
    ],
)
def test_the_headline_names_every_channel_of_a_tie(named, headline):
    intervals = [Interval(0, 0, 1.0, 0, channels) for channels in named]
    assert headline in figures(intervals, np.ones(1), np.ones(1, bool), "abcdefgh").values()


def test_warns_when_far_more_rows_alarm_than_the_risk_allows(page, tmp_path):
    detector = jaxad.Detector("pca", window=1).fit(readings(300))
    with pytest.warns(jaxad.JaxadWarning, match="most rows alarm"):
        detector.report(faulty().assign(heat=90.0), tmp_path / "report.html")
    assert 'role="alert">Most rows alarm: 100%' in Page(tmp_path / "report.html").text
    assert 'role="alert"></p>' in page.text


@pytest.mark.parametrize(
    ("model", "rows", "flags"),
    [
        ("auto", 1, []),
        ("pca", 300, ["--per_channel"]),
        ("pca", 300, ["--adaptive"]),
        ("lof", 300, []),
    ],
)
def test_the_command_copes_with_gaps_and_every_kind_of_threshold(tmp_path, model, rows, flags):
    jaxad.Detector(model).fit(readings(300)).save(tmp_path / "model")
    frame = faulty()[NAMES][:rows]
    frame.loc[FAULT.start + 2 : FAULT.start + 4, "heat"] = np.nan
    frame.to_csv(tmp_path / "a&b.csv", index=False)
    out = tmp_path / "report.html"
    result = command("report", tmp_path / "model", tmp_path / "a&b.csv", "--out", out, *flags)
    assert (result.status, result.out) == (0, "")
    page = Page(out)
    assert "<h1>a&amp;b.csv</h1>" in page.text
    assert bool(page.first["intervals"]) == (rows > 1)
    assert (page.first["threshold"] is None) == ("--per_channel" in flags)
    assert any(one["named"] for one in page.first["intervals"]) == (rows > 1 and model == "pca")
