"""What training can be told, or shows, to be healthy."""

import copy

import numpy as np
import pandas as pd
import pytest

import jaxad
from jaxad import Detector, JaxadWarning
from jaxad.io import table_from_frame
from jaxad.pipeline.learn import learn_tables
from jaxad.pipeline.lessons import lessons_of
from jaxad.pipeline.monitor import detect
from tests.plant import command, fleet
from tests.server import TRAIN, later, planted, server

pytestmark = pytest.mark.filterwarnings("ignore::jaxad.JaxadWarning")


def backup(first, start=24, rows=20, size=15, channel="disk"):
    return planted(later(first=first, seed=first), "shift", channel, start, start + rows, size)


FIRST = planted(server(1, 7, seed=2), "shift", "disk", 24, 44)
NORMAL = (FIRST.index[24], FIRST.index[42])  # which misses its last row


@pytest.fixture(scope="module", params=["auto", "knn"])
def pair(request):
    """A detector that was taught a burst, and one whose day had none."""
    base = Detector(request.param, risk=1e-4).fit(TRAIN)
    taught = copy.deepcopy(base).partial_fit(FIRST, normal=NORMAL)
    return taught, base.partial_fit(server(1, 7, seed=2))


def test_a_taught_burst_is_quiet_at_any_hour_and_risk_and_a_worse_one_is_not(pair):
    taught, untaught = pair
    for start in (24, 150):
        assert len(untaught.intervals(backup(8, start))) == 1
        assert taught.intervals(backup(8, start)).empty
    assert taught.intervals(backup(8), risk=1e-6).empty
    for worse in ({"size": 40}, {"size": -9}, {"rows": 150}, {"channel": "heat"}):
        assert len(taught.intervals(backup(8, **worse))) == 1, worse
    assert not taught.labels_[24:43].any()


def test_other_channels_are_as_sharp_as_before_even_during_the_burst(pair):
    taught, untaught = pair
    assert taught.threshold_ == pytest.approx(untaught.threshold_, rel=0.1)
    test = planted(later(first=8), "shift", "delay", 100, 130, 12)
    wanted = untaught.predict(test)
    assert wanted.sum() > 20 and np.abs(taught.predict(test) - wanted).sum() <= 2
    [one] = taught.intervals(planted(backup(8), "shift", "heat", 30, 40, 6)).itertuples()
    assert one.channels == ("heat",)


@pytest.mark.parametrize(("taught", "faulty"), [("load", "cpu"), ("cpu", "load")])
def test_a_taught_burst_does_not_excuse_the_partner_that_it_put_out_of_step(taught, faulty):
    sizes = {"load": 40, "cpu": 16}
    first = planted(server(1, 7, seed=2), "shift", taught, 24, 44, sizes[taught])
    detector = Detector(risk=1e-4).fit(TRAIN).partial_fit(first, normal=NORMAL)
    assert detector.intervals(backup(8, size=sizes[taught], channel=taught)).empty
    assert len(detector.intervals(backup(8, 150, size=sizes[faulty] / 2, channel=faulty))) == 1


def test_taught_rows_survive_saving_and_later_refits(pair, tmp_path):
    pair[0].save(tmp_path / "model")
    again = jaxad.load(tmp_path / "model").partial_fit(server(2, 8, seed=3))
    assert again.intervals(backup(10)).empty
    # A rolling window has lost the taught day, and here a channel too.
    columns, old = ["heat", "disk", "delay"], again._learnt()
    table = table_from_frame(server(7, 10, seed=4)[columns])
    new = learn_tables(old.fitted.method, [table], taught_by=old)
    for size, count in ((15, 0), (40, 1)):
        assert len(detect(new, table_from_frame(backup(17, size=size)[columns])).intervals) == count


def test_the_command_teaches_and_a_fleet_learns_group_by_group(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    train, test = fleet(600), fleet(40, seed=1, start="2024-03-01")
    train.loc[
        (train.pump == "P01") & train.time.between("2024-01-20", "2024-01-20 05:00"), "heat"
    ] += 9
    test.loc[30:44, "heat"] += 9
    train.to_csv("train.csv", index=False)
    test.to_csv("test.csv", index=False)
    fit = command("fit", "train.csv", "--out=m", "--normal=2024-01-20", "--group_column=pump")
    assert fit.status == 0 and "set aside" not in fit.err
    assert sorted(command("detect", "m", "test.csv", "--risk=1e-5").table.group) == ["P00", "P02"]
    again = command("fit", "train.csv", "--out=m", "--model=mean", "--group_column=pump")
    assert "was taught are forgotten" in again.err


@pytest.mark.parametrize(("channel", "size", "rows"), [("delay", 30, 80), ("load", -60, 90)])
def test_a_change_at_the_end_of_training_is_no_new_incident(channel, size, rows):
    with pytest.warns(JaxadWarning, match=f"lasts to the end of training.*{channel}"):
        detector = Detector(risk=1e-4).fit(planted(TRAIN, "shift", channel, -rows, None, size))
    changed = planted(later(2), "shift", channel, 0, None, size)
    assert detector.intervals(changed).empty and detector.intervals(later()).empty
    spiked = planted(
        planted(changed, "spike", channel, 60, 62, 3 * size), "spike", "heat", 150, 152
    )
    found = detector.intervals(spiked, incidents=True, explain=True)
    assert list(found.first_channel) == [channel, "heat"] and set(found.status) == {"recovered"}
    assert found.expected_low[0] < changed[channel].iloc[60] < found.expected_high[0]


@pytest.mark.parametrize(("channel", "rows"), [("heat", 45), ("cpu", 70), ("disk", 100)])
def test_a_last_step_is_not_taken_for_part_of_the_week(channel, rows):
    train, test = server(10, first=3)[::2], later(4, first=13)[::2]  # The step is on a Saturday.
    with pytest.warns(JaxadWarning, match=f"lasts to the end of training.* {rows}, .*{channel}"):
        detector = Detector(risk=1e-4).fit(planted(train, "shift", channel, -rows, None, 40))
    assert detector.intervals(planted(test, "shift", channel, 0, None, 40)).empty
    assert detector.intervals(test).empty


def test_excused_rows_do_not_outrank_the_other_quiet_ones():
    with pytest.warns(JaxadWarning, match="lasts to the end of training"):
        detector = Detector().fit(planted(TRAIN, "shift", "disk", -80, None, 40))
    scores = detector.decision_function(planted(later(2), "shift", "disk", 0, None, 40))
    assert np.median(scores[:200]) <= np.median(scores[400:])


def test_further_rows_that_end_at_a_level_which_training_had_are_no_change():
    def shifts(frame):
        return frame.assign(disk=frame.disk + 20 * (frame.index.hour >= 20))

    detector = Detector(risk=1e-4).fit(shifts(TRAIN)).partial_fit(shifts(later()))
    assert not detector._learnt().fitted.taught


def test_a_last_change_that_was_learnt_dulls_no_other_channel():
    detector = Detector(risk=1e-4).fit(planted(server(14), "shift", "disk", -270, None, 30))
    [lesson] = lessons_of(detector._learnt().fitted)
    assert lesson.channels.tolist() == [name == "disk" for name in TRAIN]


def test_a_short_fault_at_the_end_of_training_is_still_a_fault():
    detector = Detector(risk=1e-4).fit(planted(TRAIN, "shift", "delay", -15, None, 30))
    assert len(detector.intervals(planted(later(), "shift", "delay", 0, 50, 30))) == 1


@pytest.mark.parametrize(
    ("step", "is_open", "zone", "blank"),
    [
        ("30min", lambda at: (at.day_of_week < 5) & (at.hour >= 9) & (at.hour < 17), None, False),
        ("1h", lambda at: at.day_of_week < 5, "Europe/Paris", False),
        ("1h", lambda at: at.day_of_week != 2, None, True),
        ("10min", lambda at: at.hour != 3, None, False),
    ],
    ids=["office hours", "weekdays across a clock change", "blank Wednesdays", "a nightly pause"],
)
def test_routine_gaps_are_not_missing_and_other_gaps_are(step, is_open, zone, blank):
    times = pd.date_range("2025-09-15", "2025-11-04", freq=step, tz=zone, name="time")
    frame = pd.DataFrame({"orders": np.random.default_rng(0).normal(size=len(times))}, times)
    frame[~is_open(times)] = np.nan
    frame = frame if blank else frame.dropna()
    detector = Detector("mean", window=1, risk=1e-9, missing=True).fit(frame[:"2025-10-12"])
    test = frame["2025-10-13":]
    assert detector.intervals(test).empty and detector.intervals(test, incidents=True).empty
    lost = test["2025-10-21 11:00":][:3].index.union(test.loc["2025-10-31"].index)
    found = detector.intervals(test.drop(lost))
    assert [f"{at:%d}" for at in found.start] == ["21", "30"]


@pytest.mark.parametrize("start", ["2025-03-03", "2025-09-29"], ids=["spring", "autumn"])
def test_opening_hours_that_are_logged_in_utc_stay_routine_when_the_clocks_change(start):
    local = pd.date_range(start, periods=35 * 48, freq="30min", tz="Europe/Berlin")
    local = local[(local.hour >= 8) & (local.hour < 18)]
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(700, 2)), local.tz_convert("UTC"))
    detector = Detector("mean", window=1, risk=1e-6).fit(rows[:420])
    # The long night in autumn cannot be told from opening an hour late, so these rows follow it.
    assert detector.intervals(rows[560:], missing=True).empty
    opened_late = rows[560:].drop(rows.index[660:666])
    assert list(detector.intervals(opened_late, missing=True).stop) == [rows.index[666]]


@pytest.mark.parametrize("dated", [True, False])
def test_pauses_of_one_length_are_routine_whenever_they_come(dated):
    def batches(pauses):
        steps = np.concatenate([[*[1] * (170 + 11 * at), one] for at, one in enumerate(pauses)])
        minutes = np.cumsum([*steps, 1])
        times = pd.Timestamp("2025-01-01") + pd.to_timedelta(minutes, "min") if dated else minutes
        return pd.DataFrame({"time": times, "heat": np.sin(minutes)})

    detector = Detector("mean", window=1, risk=1e-9).fit(batches([40, 44, 38, 41, 43, 40]))
    found = detector.intervals(batches([42, 10, 39, 90]), missing=True)
    found = found[found.peak.isna()]
    lengths = (found.stop - found.start) / (pd.Timedelta("1min") if dated else 1)
    assert list(lengths) == [10, 90]
