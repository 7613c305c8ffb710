"""Kinds of fault that a plain eye sees, and kinds of routine that it knows for such."""

import numpy as np
import pandas as pd
import pytest

import jaxad
from experiments.speed.auto import noise
from jaxad import Detector
from jaxad.metrics import events
from jaxad.models.auto import training
from jaxad.pipeline.online import series_errors

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxad.JaxadWarning"),
    pytest.mark.parametrize("seed", range(3)),
]


def timed(step, start="2025-01-06", **columns):
    frame = pd.DataFrame(columns)
    frame.insert(0, "time", pd.date_range(start, periods=len(frame), freq=step))
    return frame


def assert_only(alarms, faults, trail=8, delay=0):
    """Each fault alarms to its end. Elsewhere there is no more than the risk allows: one blip."""
    alarms, elsewhere = np.array(alarms, bool), np.array(alarms, bool)
    for start, stop in faults:
        assert alarms[start + delay : stop].all(), events(alarms).tolist()
        elsewhere[start : stop + trail] = False
    assert len(events(elsewhere)) <= 1 and elsewhere.sum() <= 8, events(alarms).tolist()


def check(rows, cut, faults, channel=None, **allowed):
    detector = Detector().fit(rows[:cut])
    assert_only(detector.predict(rows[cut:]), [(a - cut, b - cut) for a, b in faults], **allowed)
    if channel is not None:
        assert detector.intervals(rows[cut:]).sort_values("peak").iloc[-1].channels[0] == channel


def check_scan(rows, faults, **allowed):
    alarms = Detector("auto_offline").fit(rows).predict(rows)
    assert_only(alarms, faults, **allowed)


def test_busy_channels_do_not_mask_a_pinned_one(seed):
    rng, row = np.random.default_rng(seed), np.arange(2304)
    shift = rng.integers(-6, 7, 9)[row // 288]
    by_day = (row + shift) % 288 < 120
    cpu = 4 + 9 * by_day + rng.normal(size=len(row)) + np.minimum(rng.pareto(3, len(row)), 20)
    cpu[rng.choice(1728, 2)] = 91
    cpu[1728:1768] = 90 + rng.normal(size=40)
    disk, free = (np.where(by_day, 20, 90) + rng.normal(size=(2, len(row)))).round(2)
    rows = timed("5min", cpu=cpu, disk=disk, free=100 * free, queue=rng.exponential(size=len(row)))
    alarms = Detector().fit(rows[:1728]).predict(rows[1728:])
    assert alarms[:40].all() and alarms[56:].mean() < 0.05


@pytest.mark.parametrize(("step", "daily"), [("15min", 96), ("min", 1440)])
def test_a_nightly_job_of_one_row_that_did_not_run(seed, step, daily):
    rng, days = np.random.default_rng(seed), 14 if daily < 100 else 7
    writes = 100 + 5 * rng.normal(size=(days + 2) * daily)
    writes[daily // 12 :: daily] += rng.normal(150, 8, days + 2)
    skipped = (days + 1) * daily + daily // 12
    writes[skipped] = 100
    check(timed(step, writes=writes), days * daily, [(skipped, skipped + 1)])


def test_a_channel_that_leaves_its_peers(seed):
    rng = np.random.default_rng(seed)
    rows = 40 * noise("autocorrelated", 1200, 3, seed) @ rng.normal(size=(3, 12))
    rows += rng.normal(size=rows.shape) * rows.std(axis=0, keepdims=True) / 30
    rows[1000:1020, 3] += 20 * rows[:, 3].std() / 30
    check(rows, 800, [(1000, 1020)], channel="3", trail=16)


def test_a_drop_at_night_where_noise_grows_with_the_level(seed):
    rng, hours = np.random.default_rng(seed), np.arange(1344) / 2 % 24
    level = 40 + 900 * np.maximum(np.sin((hours - 6) * np.pi / 16), 0) * (hours > 6)
    requests = (level * (1 + 0.08 * rng.normal(size=len(level)))).round()
    requests[1154:1162] = rng.integers(0, 3, 8)
    check(timed("30min", requests=requests), 1008, [(1154, 1162)])


def on_and_off(rows, seed):
    rng = np.random.default_rng(seed)
    state = np.repeat(np.arange(rows) % 2, rng.integers(40, 120, rows))[:rows].astype(float)
    return state, rng.normal(size=(rows, 2)) * [[1, 0.1]]


def test_a_machine_that_stays_half_way(seed):
    state, noises = on_and_off(4000, seed)
    state[3500:3560] = 0.5
    check(state[:, None] * [[80, 8]] + noises, 3000, [(3500, 3560)], trail=32)


def test_a_fault_within_the_usual_range_alarms_each_time_that_it_comes(seed):
    state, noises = on_and_off(6000, seed)
    faults = [(start, start + 100) for start in range(3200, 6000, 600)]
    for start, stop in faults:
        state[start:stop] = 0.5
    alarms = (
        Detector().fit((rows := state[:, None] * [[80, 8]] + noises)[:3000]).predict(rows[3000:])
    )
    assert all(alarms[start - 2996 : stop - 3000].all() for start, stop in faults)


def test_a_fault_in_the_first_rows_of_a_cycle(seed):
    rng = np.random.default_rng(seed)
    period = rng.integers(55, 80)
    rows = np.sin(2 * np.pi * (np.arange(2000) - 1500) / period) + 0.04 * rng.normal(size=2000)
    rows[1505:1518] *= -1
    check(rows[:, None], 1500, [(1505, 1518)], trail=20)


def test_a_job_whose_start_varies_is_routine_but_not_at_another_time(seed):
    rng = np.random.default_rng(seed)
    cpu = 28 + 3 * rng.normal(size=21 * 144)
    for day in range(21):
        start = 144 * day + 12 + rng.integers(-2, 3)
        cpu[start : start + rng.integers(2, 4)] += rng.normal(62, 5)
    cpu[2532:2535] += 62
    check(timed("10min", cpu=cpu), 2016, [(2532, 2535)])


@pytest.mark.parametrize(("day", "weekend"), [("last", 0), ("last", 400), (1, 0), (25, 0)])
def test_a_monthly_job_is_routine_but_not_if_it_is_missed_or_strays(seed, day, weekend):
    dates = pd.date_range("2022-01-01", "2025-12-31")
    due = dates.is_month_end if day == "last" else dates.day == day
    rows = 1000 + 4000 * due - weekend * (dates.day_of_week > 4)
    rows = rows + 40 * np.random.default_rng(seed).normal(size=len(dates))
    missed, stray = np.flatnonzero(due)[41], 1350
    rows[missed] -= 4000
    rows[stray] += 4000
    check(
        timed("D", dates[0], rows=rows), 1096, [(missed, missed + 1), (stray, stray + 1)], trail=4
    )


@pytest.mark.parametrize("numeric", [False, True])
def test_missing_rows_do_not_put_a_cycle_out_of_step(seed, numeric):
    rng, row = np.random.default_rng(seed), np.arange(1800)
    flow = np.sin(row * np.pi / 30) + 0.05 * rng.normal(size=len(row))
    flow[1650] *= -1
    flow[1665] *= -1
    rows = timed("min", flow=flow).drop([*range(500, 517), *range(1400, 1405)])
    rows = rows.assign(time=rows.index * 0.5) if numeric else rows
    check(rows, 1183, [(1643, 1644)])


def test_a_channel_that_starts_blank_raises_nothing_when_it_begins(seed):
    rng, row = np.random.default_rng(seed), np.arange(1800)
    rows = np.column_stack([rng.normal(size=len(row)), np.sin(row / 300 + 0.3)])
    rows[:, 1] += 0.01 * rng.normal(size=len(row))
    detector = Detector().fit(rows)
    rows[:170, 1] = np.nan
    assert jaxad.scan(rows).empty
    assert not detector.predict(rows)[160:300].any()


def test_a_change_at_the_end_of_training_is_no_news(seed):
    rows = np.random.default_rng(seed).normal(size=(2000, 3))
    rows[1440:, 0] += 20
    assert Detector().fit(rows[:1500]).predict(rows[1500:]).mean() < 0.05


def test_scan_finds_spikes_on_a_trend(seed):
    rng, row = np.random.default_rng(seed), np.arange(1530)
    rows = 0.03 * row + 10 * np.sin(row * np.pi / 55) + 0.5 * rng.normal(size=len(row))
    spikes = rng.integers(100, 700), rng.integers(900, 1500)
    rows[list(spikes)] += -8, 8
    check_scan(rows[:, None], [(at, at + 1) for at in spikes])


def test_scan_finds_an_absent_pulse(seed):
    rows = 10 + 0.3 * np.random.default_rng(seed).normal(size=4200)
    for start in {*range(50, 4200, 350)} - {3550}:
        rows[start : start + 30] += 8
    check_scan(rows[:, None], [(3550, 3580)])


def test_a_scan_that_samples_its_rows_matches_no_window_with_itself(seed, monkeypatch):
    monkeypatch.setattr(training, "SAMPLE_VALUES", 0)
    rows = np.random.default_rng(seed).normal(size=(6000, 1))
    model = Detector("auto_offline").fit(rows).model_._fitted
    ends = model.params["nearest"]["texture_4"]["ends"]
    assert ends.max() > 5900
    # In noise, the present evidence is almost all this view's.
    present = series_errors(model, rows)[:, 0, 0]
    assert present[ends].mean() > 0.8 * present.mean()
