import numpy as np
import pandas as pd
import pytest

import jaxad
from jaxad import Detector, JaxadError, JaxadWarning
from jaxad.models import make_method
from jaxad.pipeline.notes import alarm_rate_warning

pytestmark = pytest.mark.filterwarnings("ignore:gaps in time", "ignore:blank cells")
RISE, FALL = slice(100, 106), slice(300, 320)


def requests(rows, seed=0, noise=1.0):
    values = np.random.default_rng(seed).normal([500, 50], [10 * noise, noise], (rows, 2))
    index = pd.date_range("2025-03-03", periods=rows, freq="5min", name="time")
    return pd.DataFrame(values, index, ["errors", "delay"])


# The later rows are calmer, so that no false alarm comes between the faults.
TRAIN, HEALTHY = requests(1000), requests(500, seed=1, noise=0.7)
TEST = HEALTHY.copy()
TEST.iloc[RISE, 0] += 150
TEST.iloc[FALL, 0] -= 300


@pytest.fixture(scope="module", params=["auto", "knn"])
def detector(request):
    return Detector(request.param, risk=1e-5).fit(TRAIN)


@pytest.fixture(scope="module")
def pointwise():
    return Detector("mean", window=1, risk=1e-6).fit(TRAIN)


def test_explains_which_way_and_how_far(detector):
    found = detector.intervals(TEST, explain=True)
    assert list(found.columns[4:]) == ["direction", "value", "expected_low", "expected_high"]
    rise, fall = found.itertuples()
    assert (rise.direction, fall.direction) == ("up", "down")
    assert rise.value in TEST.errors[RISE].tolist() and fall.value in TEST.errors[FALL].tolist()
    assert 400 < rise.expected_low < 500 < rise.expected_high < rise.value


@pytest.mark.parametrize(("direction", "fault"), [("up", RISE), ("down", FALL)])
def test_a_direction_drops_the_other_fault_and_its_tail(detector, direction, fault):
    [found] = detector.intervals(TEST, direction=direction).itertuples()
    assert found.start == TEST.index[fault.start]


def test_a_large_fall_in_one_channel_does_not_hide_a_rise_in_another(pointwise):
    test = TEST.copy()
    test.iloc[305:308, 1] += 9
    found = pointwise.intervals(test, direction="up")
    assert list(found.channels) == [("errors",), ("delay",)]
    assert (found.start[1], found.stop[1]) == (test.index[305], test.index[307])


def test_options_are_keywords_too_and_are_saved(tmp_path):
    detector = Detector("knn", direction="up", min_rows=np.int64(2), explain=np.True_).fit(TRAIN)
    detector.save(tmp_path)
    loaded = jaxad.load(tmp_path)
    assert list(loaded.intervals(TEST).direction) == ["up"]
    assert list(loaded.intervals(TEST, direction="both").direction) == ["up", "down"]
    assert loaded.decision_function(TEST)[FALL].max() <= loaded.threshold_
    assert np.flatnonzero(loaded.predict(TEST))[0] == RISE.start + 1


@pytest.mark.parametrize("seed", range(8))
def test_min_rows_equals_a_plain_count_in_a_batch_and_in_any_parts(pointwise, seed):
    rng = np.random.default_rng(seed)
    faulty = rng.random(120) < 0.5
    values = np.where(faulty[:, None], [900.0, 50], [500.0, 50])
    options = {"min_rows": int(rng.integers(2, 5)), "gap": int(rng.integers(3))}
    stretches = []
    for row in np.flatnonzero(faulty):
        if not stretches or row - stretches[-1][-1] - 1 > options["gap"]:
            stretches.append([])
        stretches[-1].append(row)
    stream, alarms = pointwise.stream(**options), []
    for part in np.split(values, np.sort(rng.integers(120, size=15))):
        stream.update(part)
        alarms += list(stream.alarms)
    late = [row for rows in stretches for row in rows[options["min_rows"] - 1 :]]
    assert np.flatnonzero(alarms).tolist() == late
    with pytest.warns(JaxadWarning) if len(late) > 6 else np.errstate():
        found = pointwise.intervals(values, **options)
    long = [[rows[0], rows[-1]] for rows in stretches if len(rows) >= options["min_rows"]]
    assert found[["start", "stop"]].to_numpy().tolist() == long


def test_missing_rows_are_an_interval_on_request(pointwise):
    test = HEALTHY.drop(HEALTHY.index[[*range(100, 292), 400]])
    test.loc[HEALTHY.index[450:455]] = np.nan
    assert pointwise.intervals(test).empty
    found = pointwise.intervals(test, missing=True)
    assert list(found.start) == list(HEALTHY.index[[99, 399, 450]])
    assert list(found.stop) == list(HEALTHY.index[[292, 401, 454]])
    assert set(found.channels) == {("(missing rows)",)} and found.peak.isna().all()
    assert list(pointwise.intervals(test, missing=True, min_rows=6).start) == [HEALTHY.index[99]]
    stream = pointwise.stream(missing=True)
    stream.update(test[:100])
    stream.update(test[100:102])
    assert (list(stream.alarms), stream.channels) == ([1, 0], [("(missing rows)",), ()])


def test_the_hour_that_daylight_saving_skips_is_not_missing(pointwise):
    index = pd.date_range("2025-03-29 12:00", periods=500, freq="5min", tz="Europe/Paris")
    assert pointwise.intervals(HEALTHY.set_axis(index), missing=True).empty


def test_a_stream_explains_as_a_batch_does(detector):
    whole, parts = detector.stream(explain=True), detector.stream(explain=True)
    whole.update(TEST)
    directions = []
    for start in range(0, len(TEST), 51):
        parts.update(TEST[start : start + 51])
        directions += list(parts.explanation["direction"])
    assert directions == list(whole.explanation["direction"])
    told = whole.explanation
    assert np.array_equal(told["direction"] == "up", told["value"] > told["expected_high"])
    assert np.array_equal(told["direction"] == "down", told["value"] < told["expected_low"])
    assert np.isfinite(told["value"]).tolist() == list(whole.alarms)
    assert (set(directions[RISE]), set(directions[FALL])) == ({"up"}, {"down"})


def test_scattered_alarms_get_advice_and_one_fault_does_not():
    usad = make_method("usad")
    assert "--follow_drift" in alarm_rate_warning(120, 1000, 30, usad)
    assert "most rows alarm" in alarm_rate_warning(600, 1000, 1, usad)
    assert alarm_rate_warning(120, 1000, 1, usad) is None
    assert alarm_rate_warning(6, 6, 1, usad) is None
    assert alarm_rate_warning(120, 1000, 30, make_method("usad", risk=0.1)) is None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda one: Detector(direction="sideways"), "up, down or both"),
        (lambda one: Detector(min_rows=0), "1 or more"),
        (lambda one: Detector(missing="no"), "true or false"),
        (lambda one: Detector(min_change="errors=-1"), "must be a size"),
        (lambda one: Detector(min_change={"errors": None}), "must be a size"),
        (lambda one: one.intervals(TEST, min_change="eror=5"), "not a channel.*errors"),
        (lambda one: Detector().fit(TRAIN, normal="2031-01-01.."), "none of the training rows"),
        (lambda one: Detector().fit(TRAIN, normal="soon.."), "--normal has"),
        (lambda one: one.stream().incidents, "incidents=True"),
        (lambda one: Detector(state=True), "name of a file"),
        (lambda one: one.intervals(TEST, explian=True), "no option 'explian'"),
        (
            lambda one: Detector("iforest", trees=2, direction="up").fit(TRAIN).predict(TEST),
            "no direction",
        ),
    ],
)
def test_a_mistaken_option_is_named(pointwise, call, message):
    with pytest.raises(JaxadError, match=message):
        call(pointwise)
