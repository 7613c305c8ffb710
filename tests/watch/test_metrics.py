"""What is served while series fail, vanish and appear."""

import json
import shutil
import subprocess
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from jaxad.watch.prometheus import selector
from tests.plant import command
from tests.watch.conftest import RULES, START, STEP

CPU, MEMORY, OTHER = "cpu host=a", "memory host=a", "cpu host=b"
FOUND = ("value", "expected_low", "expected_high", "channel_score", "channel_alarm")


def test_a_fault_is_served_as_explain_gives_it(shop):
    shop.cpu[10:] += 30
    shop.start()
    shop.advance(9)
    assert shop.metric("alarm") == {"": 0}
    shop.advance(3)
    last = command("score", "model", "-", "--explain", stdin=shop.export(0, 12)).table.iloc[-1]
    for _ in range(2):
        assert shop.metric("alarm") == {"": 1}
        assert shop.metric("channel_alarm") == {CPU: 1, MEMORY: 0, OTHER: 0}
        assert shop.metric("threshold")[""] < shop.metric("score")[""] == pytest.approx(last.score)
        for name in ("value", "expected_low", "expected_high"):
            assert shop.metric(name)[CPU] == pytest.approx(float(last[name]))
        assert shop.metric("data_age_seconds") == {"": 31}
        shop.start()  # which must not end the alert


def test_values_and_ranges_are_the_readings_and_those_of_explain_under_auto(site):
    """In a fleet, with a counter, and with readings that float32 would round."""
    rng, readings = np.random.default_rng(0), {}
    for host in "ab":
        readings[host, "bytes"] = site.add("bytes", 1e10, host=host)
        readings[host, "sent_total"] = rates = rng.poisson(6000, 30_000) / 60
        rates[22:26] *= 1 + (host == "a")
        site.add("sent_total", host=host)[:] = np.roll(np.roll(60 * rates, 400).cumsum(), -400)
    readings["b", "bytes"][10:14] -= 50
    site.fit("--model=auto", "--group_column=host")
    site.row = 30
    explained = command("score", "model", "-", "--explain", stdin=site.export(0, 30)).table
    site.row = 0
    site.start()
    directions = set()
    for _, line in explained[explained.alarm == 1].iterrows():
        site.advance((pd.Timestamp(line.time).value // 10**9 - START) // STEP - site.row)
        place = {"group": line.group, "channel": line.channels.split(";")[0]}
        value, low, high, _, alarm = (
            next(one.value for one in site.samples(name) if place.items() <= one.labels.items())
            for name in FOUND
        )
        assert alarm == 1 and value == pytest.approx(readings[*place.values()][site.row], abs=1e-6)
        assert [value, low, high] == pytest.approx(
            [float(line[name]) for name in FOUND[:3]], abs=(high - low) / 100
        )
        directions.add(direction := "up" if value > high else "down" if value < low else "")
        assert direction == line.direction
    assert {"up", "down"} <= directions


def test_a_vanished_series_has_no_data_and_the_others_are_still_scored(shop):
    shop.memory[5:20] = np.nan
    shop.start()
    shop.advance(1, polls=7)
    assert shop.metric("no_data") == {CPU: 0, MEMORY: 1, OTHER: 0}
    assert all(shop.metric(name).keys() == {CPU, OTHER} for name in FOUND)
    assert shop.metric("rows_total") == {"": 8}
    shop.advance(13)
    assert shop.metric("no_data")[MEMORY] == 0


@pytest.mark.parametrize("trouble", ["empty", "NaN", "down", "hung"])
def test_no_score_is_served_without_current_data(shop, trouble):
    shop.start()
    reply = shop.reply(1, 0)
    if trouble == "NaN":
        shop.row += 5
        reply = shop.reply(1, 5)
        for one in reply["data"]["result"]:
            one["values"] = [[time, "NaN"] for time, _ in one["values"]]
    shop.failure = (502, "Bad Gateway") if trouble == "down" else (200, reply)
    if trouble == "hung":
        shop.row += 5
    else:
        shop.advance(5 if trouble == "down" else 0)
    assert shop.metric("no_data") == {CPU: 1, MEMORY: 1, OTHER: 1}
    assert not any(map(shop.samples, ("score", "alarm", *FOUND)))
    assert shop.metric("data_age_seconds") == {"": 60 * shop.row + 31}
    assert shop.metric("prometheus_up") == {"": trouble != "down"}


def test_a_trained_series_is_missed_from_the_start_and_for_good_but_a_stranger_is_not(fleet):
    for values in fleet.hosts["b"]:
        values[0:] = np.nan
    fleet.add("cpu", host="c")[2:] = np.nan
    fleet.start()
    fleet.advance(10)
    assert fleet.metric("no_data", "group") == {"a": 0, "b": 1, "c": 1}
    fleet.advance(1500)
    fleet.advance(1)
    assert fleet.metric("no_data", "group") == {"a": 0, "b": 1}
    assert fleet.metric("score", "group").keys() == {"a"}
    assert "c" not in fleet.loop.state["series"]


def test_a_new_host_of_a_fleet_is_scored_at_once(fleet):
    fleet.add("cpu", first=3, host="c")[12:] += 30
    fleet.add("memory", first=3, host="c")
    fleet.start()
    fleet.advance(3)
    assert fleet.metric("alarm", "host") == {"a": 0, "b": 0, "c": 0}
    fleet.advance(10)
    assert fleet.metric("alarm", "host") == {"a": 0, "b": 0, "c": 1}
    fleet.check_log()


@pytest.mark.parametrize(
    ("layout", "labels", "name"),
    [
        ("shop", {"name": "cpu", "host": "c"}, 'cpu{host="c"}'),
        ("shop", {"name": "cpu", "host": "a", "core": "1"}, 'cpu{core="1",host="a"}'),
        ("fleet", {"name": "disk", "host": "a"}, 'disk{host="a"}'),
        ("fleet", {"name": "cpu"}, "cpu"),
    ],
)
def test_a_series_that_is_no_channel_is_learnt_and_watched(request, layout, labels, name):
    site = request.getfixturevalue(layout)
    site.add(level=500, first=2, **labels)[100:] += 40
    site.start()
    site.advance(30)
    assert site.metric("learning") == {name: 1}
    assert name not in site.metric("score", "group")
    site.advance(20, polls=2)
    assert site.metric("learning") == {name: 0}
    site.start()
    site.advance(29)
    assert site.metric("alarm", "group")[name] == 0
    site.advance(2)
    assert site.metric("alarm", "group")[name] == 1
    assert site.metric("expected_high")[name] < 520 < site.metric("value")[name]
    log = site.log()
    assert (log.group == name).sum() == 101 - 70 + 1 and log[log.group != name].score.max() < 5


def test_series_that_training_left_out_and_our_own_stay_out(site):
    site.add("cpu"), site.add("memory"), site.add("noisy")
    site.fit("--ignore=noisy")
    site.add("jaxad_score")
    site.start()
    assert site.metric("no_data") == {"cpu": 0, "memory": 0}


def test_labels_are_kept_and_those_that_clash_are_renamed(site):
    awkward = {"channel": "x", "exported_channel": "y", "metric": 'a "b"\n\\', "k8s.pod": "é"}
    site.add("cpu", group="g", job="node", **awkward)
    site.fit()
    site.start()
    assert site.samples("value")[0].labels == {
        "channel": "cpu",
        "metric": "cpu",
        "job": "node",
        "exported_group": "g",
        "exported_channel": "y",
        "exported_exported_channel": "x",
        "exported_metric": 'a "b"\n\\',
        "k8s_pod": "é",
    }


@pytest.mark.parametrize("name", ["bucket", ""])
def test_series_get_the_names_that_the_reader_gave_them(site, name):
    for value in ("1.0", "+Inf", " two  words", "É", "é", "a/b"):
        site.add(name, le=value, job="j")
    site.add(name, time="noon", job="j")
    site.fit()
    site.start()
    assert list(site.metric("no_data").values()) == [0] * 7 and not site.samples("learning")
    site.check_log()


def test_a_detector_of_a_wide_table_finds_its_columns(site):
    columns = {"cpu": site.add("cpu", job="j"), 'up{job="j"}': site.add("up", 9, job="j")}
    times = pd.date_range("2023-01-01", periods=300, freq="min", name="time")
    pd.DataFrame({name: x[-300:] for name, x in columns.items()}, times).to_csv("train.csv")
    assert command("fit", "train.csv", "--out=model", "--model=mean").status == 0
    site.start()
    assert site.metric("value") == {name: x[0] for name, x in columns.items()}


@pytest.mark.parametrize("flags", [(), ("--group_column=host",)])
def test_a_detector_from_history_is_the_one_that_fit_makes_of_the_reply(site, flags):
    for host in "ab":
        site.add("cpu", host=host, job="j")
        site.add("sent_total", host=host)[:] = np.roll(np.arange(30_000) ** 1.1, -400).round()
    site.start("--fit=400m", *flags)
    site.advance(20)
    site.check_log()
    site.fit("--model=auto", *flags)
    site.check_log()


def refit(site, rows):
    site.advance(rows)
    site.await_refit()
    site.advance(1)


@pytest.mark.parametrize("layout", ["shop", "fleet"])
def test_a_refit_follows_the_window_takes_new_series_in_and_outlasts_a_restart(request, layout):
    site = request.getfixturevalue(layout)
    next(iter(site.series.values()))[:1000] += 3
    site.add("disk", first=10, host="a")
    saved = Path("model/detector.json").read_bytes()
    site.start("--refit=200m", "--refit_every=250m")
    before = site.samples("expected_high")[0]
    site.advance(249)
    assert site.metric("refits_total") == {"": 0} and site.samples("learning")
    refit(site, 1)
    assert site.metric("refits_total") == {"": 1}
    for _ in range(2):
        site.advance(1)
        after = site.samples("expected_high")[0]
        assert after.labels == before.labels and 2 < after.value - before.value < 4
        assert not site.samples("learning") and "disk" in site.metric("channel_score", "metric")
        site.start("--refit=200m", "--refit_every=250m")
    assert Path("model/detector.json").read_bytes() == saved
    rows = site.log()[lambda log: log.group.isin(["", "a"])]
    assert rows.time.is_unique and len(rows) == site.row + 1


@pytest.mark.parametrize("flags", [("--model=auto",), ("--group_column=host",)])
def test_taught_rows_outlast_refits_whose_window_has_left_them(site, flags):
    cpu, memory, _ = (site.add(n, host=h) for n, h in [("cpu", "a"), ("mem", "a"), ("cpu", "b")])
    site.add("aardvark", first=0, host="a")  # The refit puts it before the other channels.
    cpu[-200:-190] += 30
    cpu[520:530] += 30
    memory[620:630] += 30
    taught = pd.to_datetime([START - 200 * STEP, START - 191 * STEP], unit="s", utc=True)
    site.fit(*flags, f"--normal={taught[0].isoformat()}..{taught[1].isoformat()}")
    site.start("--refit=250m", "--refit_every=250m")
    refit(site, 250)
    site.start("--refit=250m", "--refit_every=250m")
    refit(site, 251)
    assert site.metric("refits_total") == {"": 1} and site.row == 503
    site.advance(130)
    alarms = site.log()[lambda log: log.group.isin(["", "a"])].alarm.to_numpy()
    assert not alarms[515:540].any() and alarms[620:630].all()


@pytest.mark.slow
def test_a_neural_detector_is_watched_and_trained_again(site):
    site.add("cpu")[20:25] += 30
    site.add("memory")[:1000] += 1
    site.fit("--model=usad", "--epochs=2")
    site.start("--refit=400m", "--refit_every=400m")
    site.advance(11, polls=2)
    assert site.metric("channel_alarm")["cpu"] == 1
    site.check_log()
    before = site.metric("expected_high")["memory"]
    refit(site, 400)
    site.advance(5)
    assert site.metric("refits_total") == {"": 1}
    assert site.metric("expected_high")["memory"] == pytest.approx(before + 1, abs=0.7)
    assert site.metric("alarm") == {"": 0}


def test_no_failure_of_a_refit_ends_the_watch(shop, monkeypatch):
    monkeypatch.setattr("jaxad.watch.training.refit", mock.Mock(side_effect=RuntimeError("XLA")))
    shop.start("--refit=200m")
    refit(shop, 30)
    assert shop.metric("refit_failures_total") == {"": 1}
    shop.check_log()


def test_a_failed_refit_keeps_the_detector(shop, capsys):
    for values in shop.series.values():
        values[1:290] = np.nan
    shop.start("--refit=200m")
    refit(shop, 300)
    assert shop.metric("refit_failures_total") == {"": 1}
    assert "only 11 of the window's 200 steps" in capsys.readouterr().err
    shop.check_log()


def incidents(site):
    return {one.labels["id"]: one.labels for one in site.samples("incident")}


@pytest.mark.parametrize("layout", ["shop", "fleet"])
def test_an_incident_keeps_its_id_through_silence_a_restart_and_a_refit(request, layout):
    site, flags = request.getfixturevalue(layout), ("--refit=300m", "--refit_every=80m")
    list(site.series.values())[1][60:100] += 30
    site.add("aardvark", host="a")  # The refit puts it before the other channels.
    site.start(*flags)
    site.advance(65)
    [(key, labels)] = incidents(site).items()
    stdin = site.export(0, 65)
    assert key == command("detect", "model", "-", "--incidents", stdin=stdin).table.id.iloc[-1]
    assert (labels["status"], labels["metric"], labels["host"]) == ("open", "memory", "a")
    site.row += 5
    assert incidents(site)[key]["status"] == "no_data"
    site.start(*flags)
    refit(site, 10)
    assert site.metric("refits_total") == {"": 1} and not site.samples("learning")
    for _ in range(3):
        assert incidents(site).keys() == {key} and incidents(site)[key]["metric"] == "memory"
        site.advance(5)
    site.advance(30)
    assert not incidents(site)


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool on the PATH")
def test_the_manuals_rules_page_on_a_lasting_change_and_then_keep_it_visible(site):
    site.add("cpu", host="a")[10:1000] += 30
    site.add("memory", host="a")
    site.fit("--model=auto")
    site.start()
    served = []
    for rows in (5, 10, 600):
        site.advance(rows)
        served += incidents(site).values()
    first, later = served
    Path("rules.yml").write_text(RULES)
    paged = {name: first[name] for name in first.keys() - {"kind", "status"}} | {"severity": "page"}
    expected = {
        "0m": {},
        "1m": {"JaxadIncident": paged},
        "2m": {"JaxadLastingChange": later | {"status": "accepted", "id": first["id"]}},
    }
    test = {
        "interval": "1m",
        "input_series": [
            {"series": selector(labels | {"__name__": "jaxad_incident"}), "values": values}
            for labels, values in [(first, "_ 1 stale"), (later, "_ _ 1")]
        ],
        "alert_rule_test": [
            {
                "eval_time": moment,
                "alertname": name,
                "exp_alerts": [{"exp_labels": firing[name]}] if name in firing else [],
            }
            for moment, firing in expected.items()
            for name in ("JaxadIncident", "JaxadLastingChange")
        ],
    }
    Path("test.yml").write_text(json.dumps({"rule_files": ["rules.yml"], "tests": [test]}))
    subprocess.run(["promtool", "test", "rules", "test.yml"], check=True)


def test_min_change_names_channels_of_the_detector_and_spares_a_newcomer(shop):
    shop.memory[70:] += 30
    shop.add("disk")[70:] += 30
    shop.start(f"--min_change={MEMORY}=50")
    shop.advance(65)
    shop.advance(10)
    assert shop.metric("alarm", "group") == {"": 0, "disk": 1}
    assert [labels["channel"] for labels in incidents(shop).values()] == ["disk"]
