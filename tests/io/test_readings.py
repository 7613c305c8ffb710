"""Counters, codes for no reading, and scaled units."""

import numpy as np
import pandas as pd
import pytest

from jaxad.io import table_from_frame
from tests.io.exports import ROWS, TIMES, fleet, long, noted, readings, text, wide

RANDOM = np.random.default_rng(0)
RISES = RANDOM.poisson(100, ROWS)
RATES = np.array([np.nan, *RISES[1:] / 300])
RAMP = np.linspace(20, 200, ROWS)


def one(name, values):
    return pd.DataFrame({"time": TIMES[: len(values)], name: values})


def test_a_counter_becomes_a_rate_across_a_reset(read, stream, same):
    counts = np.concatenate([RISES[:70].cumsum(), RISES[70:].cumsum()])
    frame, expected = one("requests_total", counts), RATES.copy()
    expected[70] = np.nan
    table = read(text(frame))
    assert "--counters=none" in noted(table, "became rates") and noted(table, "were reset")
    same(table.values[:, 0], expected)
    same(table_from_frame(frame).values[:, 0], expected)
    same([row.values[0] for row in stream(text(frame), table.schema)], expected)
    same(read(text(frame), counters="none").values[:, 0], counts)


def test_a_rate_spans_missing_rows_and_a_meter_that_briefly_reads_zero(read, same):
    schema = read(text(one("kWh", RISES.cumsum()))).schema
    later = one("kWh", [9000, 9300, 0, 0, 10_200, np.nan, 10_800, 0, 300])
    same(
        read(text(later), schema).values[:, 0], [np.nan, 1, np.nan, 0, *[np.nan] * 2, 1, np.nan, 1]
    )


def test_each_group_and_each_series_has_its_own_count(read, same):
    frame = fleet(("A1", "B1")).assign(n=np.outer(RISES.cumsum(), [1, 2]).ravel())
    same(read(text(frame)).values[:, -1].reshape(-1, 2), np.outer(RATES, [1, 2]))
    same(read(text(long(wide().assign(z=RISES.cumsum())))).values[:, -1], RATES)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("x", RISES.cumsum()),
        ("x", np.round(5000 + RANDOM.random(ROWS).cumsum(), 3)),
        ("gas", np.arange(ROWS) // 25 * 0.1 + 900),
        ("DAILY_YIELD", RISES.reshape(10, 12).cumsum(axis=1).ravel()),
        ("memory_faults_total", RISES.cumsum()),
    ],
)
def test_counters_are_recognised(name, values, read):
    assert read(text(one(name, values))).schema.counters == (name,)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("temperature", np.round(RAMP)),
        ("x", np.round(RAMP + 0.1 * RANDOM.standard_normal(ROWS), 2)),
        ("x", np.round(200 - 180 * np.exp(-np.arange(ROWS) / 50), 2)),
        ("disk_used_bytes", RISES.cumsum()),
    ],
)
def test_a_ramp_is_kept_with_a_note_that_names_the_flag(name, values, read, same):
    table = read(text(one(name, values)))
    same(table.values[:, 0], values)
    assert "--counters=" in noted(table, "only rise")
    assert read(text(one(name, values)), counters=name).schema.counters == (name,)


def test_a_count_for_each_row_is_no_counter(read, same):
    table = read(text(one("request_count", RISES)))
    same(table.values[:, 0], RISES)
    assert not table.notes


@pytest.mark.parametrize("code", [-999, -9999, -999.9, -200, -1, 9999, 65535])
def test_a_frequent_code_is_no_reading(code, read, stream, same):
    coded = np.arange(ROWS) % 30 == 7
    frame, expected = (one("temp", np.where(coded, gap, readings())) for gap in (code, np.nan))
    table = read(text(frame))
    assert f"{code} in temp; --sentinels=none" in noted(table, "no reading")
    same(table.values[:, 0], expected.temp)
    same([row.values[0] for row in stream(text(frame), table.schema)], expected.temp)
    same(np.isnan(table_from_frame(frame.astype({"temp": "float32"})).values[:, 0]), coded)
    same(read(text(frame), sentinels="none").values[:, 0], frame.temp)


def test_a_code_holds_for_the_channels_that_could_not_read_so(read):
    frame = wide().assign(dead=-200, force=np.linspace(-300, 300, ROWS)[::-1])
    frame.loc[:9, "flow"] = -200
    assert set(read(text(frame)).schema.sentinels) == {"flow", "pressure", "temp", "dead"}


@pytest.mark.parametrize(
    "values",
    [
        RANDOM.integers(-1, 20, ROWS),
        RANDOM.integers(-1, 2, ROWS),
        np.where(RANDOM.random(ROWS) < 0.3, 0, readings()),
        np.minimum(999, RANDOM.normal(950, 60, ROWS).round()),
        np.maximum(-100, RANDOM.normal(-85, 12, ROWS).round()),
        np.where(np.arange(ROWS) == 5, -999, readings()),
    ],
    ids=["frost", "direction", "zero", "saturated", "floor", "once"],
)
def test_true_readings_are_not_taken_for_codes(values, read, same):
    same(read(text(one("x", values))).values[:, 0], values)


@pytest.mark.parametrize(
    ("cells", "expected", "bare"),
    [
        (["990 MiB", "1.5 GiB", "980 MiB"], [990, 1536, 980], [990, 1.5, 980]),
        (["950 ms", "1.2 s", "500 µs", "3 ms"], [950, 1200, 0.5, 3], [950, 1.2, 500, 3]),
        (["950", "1.2 K", "2 Mil"], [950, 1200, 2e6], [950, 1.2, 2]),
    ],
)
def test_scaled_units_are_converted(cells, expected, bare, read, stream, same):
    content = text(one("x", cells))
    table = read(content)
    same(table.values[:, 0], expected)
    assert "--units=none" in noted(table, "converted")
    same([row.values[0] for row in stream(content, table.schema)], expected)
    same(read(content, read(content, units="none").schema).values[:, 0], bare)


def test_a_later_unit_is_converted_or_named(read, refusal, same):
    schema = read(text(one("link", ["300 Mb/s", "310 Mb/s"]))).schema
    same(read(text(one("link", ["300 MB/s", "1 Gb/s"])), schema).values[:, 0], [2400, 1000])
    message = refusal(text(one("link", ["300 ms", "310 ms"])), schema)
    assert "in ms" in message and "Mb/s" in message
