"""Whatever happens to the loop or the server, `watch` gives the rows that `score` gives, once."""

import gc
import json
import weakref
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

TOO_MUCH = 422, {"errorType": "execution", "error": "query would load too many samples"}


@pytest.mark.parametrize("flags", [("--model=auto",), ("--group_column=host",)])
def test_outages_restarts_gaps_and_counters_change_no_row(site, flags):
    rng = np.random.default_rng(0)
    for host in "ab":
        site.add("cpu", host=host)[100:110] += 30
        site.add("requests_total", host=host)[:] = np.roll(rng.poisson(99, 30_000).cumsum(), -400)
    for values in site.series.values():
        values[50:58] = values[rng.integers(200, size=6)] = np.nan
    site.fit(*flags)
    site.start()
    for event in rng.permutation(["restart", "error", "empty", "none", "none"] * 4):
        empty = 200, site.reply(1, 0)
        site.failure = {"error": (503, "starting"), "empty": empty}.get(event)
        site.advance(int(rng.integers(1, 30)))
        if event == "restart":
            site.row += 5
            site.start()
    site.failure = None
    site.advance(1)
    site.check_log()
    assert site.log().alarm.any()
    assert sum(site.metric("rows_total", "group").values()) == len(site.log())
    assert sum(site.metric("alarm_rows_total", "group").values()) == site.log().alarm.sum()
    assert site.metric("late_samples_total") == {"": 0}


def test_a_long_outage_is_filled_in_within_the_servers_limits(site):
    site.add("cpu")
    site.fit()
    site.start()
    site.advance(1, polls=7)
    site.advance(12_000)
    site.failure = lambda steps: TOO_MUCH if steps > 300 else None
    site.advance(1000)
    site.advance(0, polls=20)
    assert site.metric("rows_total") == {"": site.row + 1}
    assert site.log().time.is_unique


@pytest.mark.parametrize("moment", ["jaxad.saving.state_file.StateFile.save", "Log.write", "cut"])
def test_a_kill_between_the_state_and_the_log_loses_and_repeats_nothing(shop, moment):
    shop.start()
    if moment == "cut":
        shop.advance(3)
        Path("log.csv").write_bytes(Path("log.csv").read_bytes()[:-50])
    else:
        target = moment if "jaxad" in moment else f"jaxad.cli.watching.{moment}"
        with mock.patch(target, side_effect=KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
            shop.advance(3)
    shop.start()
    shop.advance(2)
    shop.check_log()


def test_rows_wait_a_little_for_a_late_series(shop):
    shop.start()
    shop.lags[next(iter(shop.series))] = 1
    shop.advance(1, polls=5)
    assert set(shop.metric("no_data").values()) == {0}
    shop.check_log(last=4)


def test_a_group_that_falls_behind_is_filled_in_and_holds_no_other_up(fleet):
    fleet.start()
    fleet.lags = {key: 10 for key in fleet.series if json.loads(key)["host"] == "b"}
    fleet.advance(1, polls=8)
    assert fleet.metric("rows_total", "host") == {"a": 9, "b": 1}
    fleet.lags = {}
    fleet.advance(1)
    fleet.check_log()


def test_a_sample_that_comes_after_its_row_is_counted_and_told(shop, capsys):
    shop.start()
    shop.cpu[0] += 1
    shop.advance(0, polls=2)
    assert shop.metric("late_samples_total") == {"": 1}
    assert "raise --delay=" in capsys.readouterr().err


def test_no_step_is_asked_for_before_its_delay_is_over(shop):
    shop.row = 10
    shop.start("--delay=5m")
    shop.check_log(last=5)


def test_an_old_state_is_freed_without_the_collector_of_cycles(shop):
    shop.start()
    gc.disable()
    try:
        shop.advance(1)
        readings = weakref.ref(shop.loop.state["watch"]["series"]["raw"])
        shop.advance(1)
        assert readings() is None
    finally:
        gc.enable()
