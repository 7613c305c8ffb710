"""What an operator may expect of the default detector's alarms, through `Detector` and `scan`."""

import numpy as np
import pandas as pd
import pytest

import jaxad
from experiments.speed.auto import noise
from jaxad import Detector, JaxadWarning
from jaxad.models.auto.recipe import Recipe
from jaxad.models.base import drift

pytestmark = pytest.mark.filterwarnings("ignore::jaxad.JaxadWarning")
SEEDS = pytest.mark.parametrize("seed", range(3))


def plant(rows, seed, channels=3):
    """Channels that wander a little, with a standard deviation of 1."""
    return 0.8 * noise("autocorrelated", rows, channels, seed) + 0.6 * noise(
        "white", rows, channels, seed + 100
    )


def found(train, test, **settings):
    return list(Detector(**settings).fit(train).intervals(test).itertuples())


@SEEDS
@pytest.mark.parametrize(("blips", "length"), [(3, 6), (1, 70), (12, 6)])
def test_faults_in_training_are_named_and_neither_blind_it_nor_become_normal(seed, blips, length):
    train, test = np.split(plant(2100, seed), [1500])
    clean = Detector().fit(train)
    starts = np.sort(np.random.default_rng(seed).choice(np.arange(200, 1400, 17), blips, False))
    for start in starts:
        train[start : start + length, 0] += 25
    test[250:256, 1] += 18
    test[450:456, 0] += 25
    with pytest.warns(JaxadWarning, match=rf"set aside: \d+, at rows? {starts[0]}"):
        detector = Detector().fit(train)
    assert detector.threshold_ < 1.25 * clean.threshold_
    other, same = detector.intervals(test).itertuples()
    assert (other.start, same.start) == (250, 450)


@SEEDS
def test_scan_finds_the_fault_of_a_file_that_has_no_clean_period(seed):
    rows = plant(1000, seed)
    rows[600:606, 2] += 12
    worst = jaxad.scan(rows).sort_values("peak").iloc[-1]
    assert 596 <= worst.start <= 600 and 605 <= worst.stop <= 612
    assert worst.channels[0] == "2"


@SEEDS
@pytest.mark.parametrize("channels", [1, 3, 30])
def test_a_value_far_out_of_range_alarms_from_a_files_first_row(seed, channels):
    train, test = np.split(plant(1006, seed, channels), [1000])
    test[:, 0] += 14
    assert Detector().fit(train).predict(test).all()


@SEEDS
@pytest.mark.parametrize("size", [8, 15, 1000])
def test_a_lasting_shift_is_one_interval_and_hides_no_later_fault(seed, size):
    train, test = np.split(plant(2600, seed), [1500])
    test[100:, 0] += size
    test[450:470, 1] += 15
    test[900:920, 0] += 2 * size + 10
    shift, other, same, *after = found(train, test)
    assert 100 <= shift.start <= 103 and 340 <= shift.stop <= 420
    assert (other.start, other.channels[0], same.channels[0]) == (450, "1", "0")
    assert 900 <= same.start <= 903 and all(one.stop < 960 for one in after)
    assert Detector(follow_drift=False).fit(train).predict(test)[104:].mean() > 0.98


@SEEDS
def test_a_constants_tiny_change_is_a_short_interval_that_hides_nothing(seed):
    train, test = np.split(np.column_stack([plant(1600, seed), np.full(1600, 812.4)]), [1000])
    test[100:, 3] = 812.39
    test[400:420, 0] += 15
    *constant, fault = found(train, test)
    assert fault.start == 400 and fault.stop < 430
    assert len(constant) <= 1 and all(one.stop < 140 for one in constant)


@SEEDS
def test_steady_growth_is_normal_but_a_leap_is_not(seed):
    rows = plant(4000, seed)
    rows[:, 0] += 0.05 * np.arange(4000)
    rows[3500:3520, 0] += 15
    alarms = Detector().fit(rows[:1500]).predict(rows[1500:])
    assert alarms[2000:2020].all() and np.delete(alarms, range(2000, 2035)).mean() < 0.01


def traffic(start, days, seed, zone=None):
    """Hourly requests: high in working hours on weekdays, with a job each night at three."""
    local = pd.date_range(start, periods=24 * days, freq="h", tz=zone)
    working = (local.hour >= 8) & (local.hour < 18) & (local.day_of_week < 5)
    noises = np.random.default_rng(seed).normal(size=(2, len(local)))
    return pd.DataFrame(
        {
            "time": local if zone is None else local.tz_convert("UTC").tz_localize(None),
            "requests": 100 + 900 * working + 20 * noises[0],
            "backup": 5 + 60 * (local.hour == 3) + noises[1],
        }
    )


@SEEDS
def test_a_usual_value_at_the_wrong_time_is_a_fault(seed):
    train, test = traffic("2025-01-06", 42, seed), traffic("2025-02-17", 14, seed + 10)
    hours = test.time.dt.hour.between(8, 17)
    test.loc[hours & (test.time.dt.day == 19), "requests"] -= 900  # a silent Wednesday
    test.loc[hours & (test.time.dt.day == 23), "requests"] += 900  # a busy Sunday
    test.loc[test.time == "2025-02-27 03:00", "backup"] -= 60  # a job that did not run
    intervals = Detector().fit(train).intervals(test)
    assert [(str(one.start)[5:13], one.channels[0]) for one in intervals.itertuples()] == [
        ("02-19 08", "requests"),
        ("02-23 08", "requests"),
        ("02-27 03", "backup"),
    ]


@SEEDS
def test_a_change_of_clocks_is_no_fault_even_in_utc(seed):
    table = traffic("2025-02-03", 77, seed, zone="Europe/Berlin")
    assert Detector().fit(table[: 24 * 42]).predict(table[24 * 42 :]).mean() < 0.005


@SEEDS
def test_a_period_is_found_in_rows_that_have_no_times(seed):
    rows = np.random.default_rng(seed).normal(size=(3000, 1))
    rows[20::50] += 30
    rows[2520] -= 30
    alarms = Detector().fit(rows[:2000]).predict(rows[2000:])
    assert alarms[520] and alarms.sum() < 20


@SEEDS
@pytest.mark.parametrize("size", [15, 60, 1e6])
@pytest.mark.parametrize(("length", "trail"), [(1, 7), (40, 14)])
def test_one_incident_is_one_interval_that_ends_with_it(seed, size, length, trail):
    train, test = np.split(plant(1600, seed), [1000])
    test[300 : 300 + length, 2] += size
    [fault] = found(train, test)
    assert fault.start == 300 and 0 <= fault.stop - (299 + length) <= trail


def test_a_clear_fault_alarms_however_often_it_recurs():
    train, test = np.split(plant(3000, seed=0), [1500])
    starts = list(range(100, 1500, 200))
    test[starts, 0] += 30
    assert [one.start for one in found(train, test)] == starts


@pytest.mark.parametrize("seed", range(10))
def test_alarms_are_held_alike_in_any_parts(seed):
    rng = np.random.default_rng(seed)
    strength = np.abs(noise("autocorrelated", 3000, 1, seed)[:, 0]) * rng.uniform(0.4, 1)
    state, parts = {}, []
    for part in np.split(strength, np.unique(rng.integers(1, 3000, 400))):
        alarms, state = drift.hold(state, part, 1.0, 0.5, Recipe().lulls)
        parts.append(alarms)
    whole = drift.hold({}, strength, 1.0, 0.5, Recipe().lulls)[0]
    np.testing.assert_array_equal(np.concatenate(parts), whole)
    assert whole.any()


@pytest.mark.parametrize("follow_drift", [True, False])
def test_an_alarm_is_a_score_above_the_threshold(follow_drift):
    train, test = np.split(plant(2000, seed=0), [1000])
    test[100:, 0] += 5
    test[600:620, 1] += 15
    for model in ("auto", "auto_offline"):
        detector = Detector(model, follow_drift=follow_drift).fit(train)
        above, alarms = (
            detector.decision_function(test) > detector.threshold_,
            detector.predict(test),
        )
        assert above[alarms == 1].all() and alarms[600:620].all()
        # Looking ahead, the rows beside a fault rank high too, but are kept out of its interval.
        assert np.array_equal(above, alarms) == (model == "auto")
