"""Real tools' exports, each of which must read the same as a file, a frame and a stream."""

import bz2
import contextlib
import gzip
import io
import json
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from jaxad import JaxadError
from jaxad.compat.schema import upgraded
from jaxad.io import Reader, Schema, table_from_frame
from jaxad.io.formats import files
from tests.io.exports import BadLine, fleet, long, noted, readings, text, wide

ROWS = 40
TIMES = pd.date_range("2025-03-13 22:00", periods=ROWS, freq="5min")
WIDE = wide(times=TIMES)
VALUES = WIDE.drop(columns="time").to_numpy()
RANDOM = np.random.default_rng(0)


@pytest.fixture
def every_way(read, stream, same):
    """Reads a frame's text as a file and a pipe, and the frame whole and row by row."""

    def every_way(frame, expected, schema=None):
        table = read(text(frame), schema)
        same(table.values, expected)
        same(table_from_frame(frame, expect=schema).values, expected)
        rows = stream(text(frame), table.schema)
        same([row.values for row in rows], expected)
        assert table.time is None or [row.time for row in rows] == list(table.time)
        [whole] = Reader(table.schema).pipe(io.BytesIO(text(frame[:10]).encode()))
        reader = Reader(table.schema)
        same(
            np.vstack([reader.rows(row).values for row in frame[:10].to_dict("records")]),
            whole.values,
        )
        return table

    return every_way


def column(name, cells):
    return pd.DataFrame({"Time": TIMES[: len(cells)], name: cells})


@pytest.mark.parametrize(
    ("name", "training", "later", "expected"),
    [
        ("a", ["1.5 K", "1.6 K"], ["1.5 K", "300", "2 Mil"], [1.5, 0.3, 2000]),
        ("a", ["1.5 K", "1.6 K"], [300, 250], [0.3, 0.25]),
        ("a", ["1.5 Mil", "1.6 Mil"], ["250 K", "500"], [0.25, 0.0005]),
        ("a", [950, 900], ["940", "1.20 K", "2 Bil"], [940, 1200, 2e9]),
        ("a", ["1.3K req/s", "1.4K req/s"], ["500 req/s", "2M req/s"], [0.5, 2000]),
        ("a", ["950 ops/s", "1.20K ops/s", "9 ops/s"], ["1.5K ops/s", "3 ops/s"], [1500, 3]),
        ("a", ["900 p/s", "950 p/s"], ["1.5 kp/s", "3 p/s"], [1500, 3]),
        ("a", ["$1.5K", "$1.6K"], ["$250", "$2B"], [0.25, 2e6]),
        ("temp", ["295 K", "296 K"], ["295 K", "297"], [295, 297]),
    ],
)
def test_a_multiplier_may_come_or_go(name, training, later, expected, read, every_way):
    schema = read(text(column(name, training))).schema
    every_way(column(name, later), np.c_[expected], schema)


def test_true_is_a_reading_only_where_training_had_nothing_but_0_and_1(read, stream, every_way):
    schema = read("flow,on\n230,0\n231,1\n").schema
    every_way(pd.DataFrame({"flow": [5, 6], "on": [True, False]}), [[5, 1], [6, 0]], schema)
    frame, reader = pd.DataFrame({"flow": [True], "on": [1]}), Reader(schema)
    for attempt in (
        lambda: read(text(frame), schema),
        lambda: table_from_frame(frame, expect=schema),
        lambda: reader.rows({"flow": True, "on": 1}),
        lambda: reader.rows(frame),
    ):
        with pytest.raises(JaxadError, match="'True' is not a number"):
            attempt()
    [line] = stream(text(frame), schema)
    assert "'True' is not a number" in line.message


@pytest.mark.parametrize("code", [-7999, -888, 3276.7, 6553.5, -3276.8, 7777, -273.15, 4095, -500])
def test_a_code_is_known_by_how_it_behaves(code, every_way):
    coded = np.isin(np.arange(ROWS), [1, 4, 5, 12, 25, 28, 37])
    values = readings(20, ROWS)
    every_way(column("x", np.where(coded, code, values)), np.c_[np.where(coded, np.nan, values)])


@pytest.mark.parametrize(
    ("value", "rows"),
    [(4095, range(20, 26)), (4095, range(0, ROWS, 6)), (5000, [1, 4, 12, 25, 28, 37])],
    ids=["a fault", "a scheduled job", "a timeout"],
)
def test_a_far_value_that_behaves_otherwise_is_a_reading(value, rows, read, same):
    values = np.where(np.isin(np.arange(ROWS), rows), value, readings(20, ROWS))
    same(read(text(column("x", values))).values[:, 0], values)


def test_a_machine_that_runs_at_an_exact_speed_has_no_code(read, same):
    running = np.repeat(np.arange(12) % 2, [9, 5, 20, 8, 4, 6, 30, 5, 11, 7, 8, 7])
    values = np.where(running, 1455, readings(0))
    same(read(text(pd.DataFrame({"speed": values}))).values[:, 0], values)


def test_two_codes_do_not_hide_each_other(read):
    values = readings(20, ROWS)
    values[[3, 9, 30]], values[[5, 6, 20]] = -9999, -7999
    assert read(text(column("x", values))).schema.sentinels == {"x": (-9999, -7999)}


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("entry_id", 1001 + np.arange(ROWS)),
        ("Record No", 5 + RANDOM.integers(1, 9, ROWS).cumsum()),
        ("fcnt", np.delete(np.arange(70, 72 + ROWS), [7, 20])),
        ("seq", (240 + np.arange(ROWS)) % 256),
    ],
)
def test_a_column_that_numbers_the_rows_is_an_index_anywhere(name, cells, every_way, read):
    frame = WIDE.assign(**{name: cells})
    assert every_way(frame, VALUES).left_out == {name: "an index"}
    assert read(text(frame[::-1])).channels == ("flow", "pressure", "temp")
    assert name in read(text(frame), columns=["flow", name]).channels


def test_each_machine_may_number_its_own_rows(read):
    frame = fleet(times=TIMES)
    frame["entry_id"] = frame.groupby("pump").cumcount() + 1000 * frame.pump.str[1].astype(int)
    assert read(text(frame)).left_out == {"entry_id": "an index"}


@pytest.mark.parametrize("counts", [[0] * ROWS, [17] * ROWS, [0] * 30 + [1] * 10])
def test_a_total_that_has_hardly_counted_is_a_rate(counts, read, every_way):
    schema = read(text(column("errors_total", counts))).schema
    every_way(column("errors_total", [20, 20, 320, 320]), np.c_[[np.nan, 0, 1, 0]], schema)
    assert not read(text(column("memory_total", [4096] * ROWS))).schema.counters


SPLIT = {
    "calendar": {"Year": "%Y", "Month": "%-m", "Day": "%-d", "Hour": "%-H", "Minute": "%-M"},
    "buoy": {"#YY": "%y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"},
    "logger": {"Year": "%Y", "DOY": "%-j", "HHMM": "%-H%M"},
    "named months": {"Day": "%d", "Month": "%b", "Year": "%Y", "Time": "%H:%M"},
    "date and hour": {"date": "%Y-%m-%d", "hr": "%-H", "min": "%-M"},
    "date and number": {"Date": "%d/%m/%Y", "Time": "%-H%M"},
    "unpadded": {"Date": "%-d.%-m.%Y", "Time": "%-H:%-M:%-S.000"},
}


@pytest.mark.parametrize("form", SPLIT)
def test_a_time_in_parts_is_joined(form, every_way):
    def spelt(spelling):
        for part in "dmHMSj":  # Not every platform's strftime can leave out the zeros.
            spelling = spelling.replace(f"%-{part}", f"~%{part}")
        return TIMES.strftime(spelling).str.replace(r"~0*(\d)", r"\1", regex=True)

    parts = {name: spelt(spelling) for name, spelling in SPLIT[form].items()}
    frame = pd.read_csv(io.StringIO(text(pd.DataFrame(parts).join(WIDE.drop(columns="time")))))
    assert list(every_way(frame, VALUES).time) == list(TIMES)


def test_an_hour_beside_a_whole_time_is_a_channel(read):
    assert "hour" in read(text(WIDE.assign(hour=TIMES.hour))).channels


def test_further_numbers_of_a_long_table_are_channels(every_way, read, same):
    heat = ["heat", "off"] * (ROWS // 2)
    climate = pd.DataFrame({"entity_id": "climate.x", "state": heat, "last_changed": TIMES})
    sensor = climate.assign(entity_id="sensor.y", state=VALUES[:, 0].astype(str))
    frame = pd.concat([climate.assign(now=VALUES[:, 1], action="idle"), sensor])
    expected = np.c_[np.arange(ROWS) % 2, VALUES[:, 1], VALUES[:, 0]]
    table = every_way(frame.sort_values("last_changed", kind="stable"), expected)
    assert table.channels == ("climate.x", "climate.x now", "sensor.y")
    both = long(WIDE).assign(low=lambda frame: -frame.value)
    same(read(text(both), name_column="tag", value_column="value,low").values[:, 1::2], -VALUES)


def test_a_duration_is_a_channel_in_seconds(every_way, read, same):
    seconds = RANDOM.integers(1, 900_000, ROWS) / 8
    frame = WIDE.assign(latency=pd.to_timedelta(seconds, "s"))
    every_way(frame, np.c_[VALUES, seconds])
    same(read(frame.to_parquet()).values[:, -1], seconds)
    elapsed = WIDE.assign(time=TIMES - TIMES[0])
    assert read(elapsed.to_parquet()).time_column == "time"


def test_parquet_s_types_are_taken_at_their_word(read, same):
    nested = {"list": [[1.0, 2.0]] * ROWS, "struct": [{"a": 1}] * ROWS}
    frame = WIDE.assign(price=[Decimal("1.250"), Decimal("7.000")] * (ROWS // 2), **nested)
    for table in (read(frame.to_parquet()), table_from_frame(frame)):
        same(table.values, np.c_[VALUES, [1.25, 7] * (ROWS // 2)])
        assert noted(table, "nested columns").endswith("list, struct")


@pytest.mark.parametrize(
    "states",
    [
        ["3D", "NoSoln"],
        ["2D", "3D"],
        ["4G", "5G", "LTE"],
        ["1", "2", "N", "R"],
        ["0", "E01"],
        ["200 OK", "404 Not Found"],
    ],
)
def test_states_may_have_digits(states, every_way):
    codes = RANDOM.integers(len(states), size=ROWS)
    every_way(WIDE.assign(fix=np.array(states)[codes]), np.c_[VALUES, codes])


def test_few_readings_with_a_unit_are_still_readings(every_way):
    every_way(column("supply", ["3V", "5V"] * 10), np.c_[[3, 5] * 10])


def prometheus(label, samples):
    results = [
        {
            "metric": {"__name__": "rows", "job": "db", label: name},
            "values": [[1_700_000_040 + 60 * i, str(v)] for i, v in enumerate(values) if v == v],
        }
        for name, values in zip(("1", "2", "3"), samples.T, strict=False)
    ]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": results}})


@pytest.mark.parametrize("label", ["table", "time", "day", "class", "label", "index", "value"])
def test_every_label_of_prometheus_is_a_tag(label, read, stream, same):
    table = read(content := prometheus(label, VALUES))
    assert table.channels == tuple(f"rows {label}={name}" for name in "123")
    same(table.values, VALUES)
    same([row.values for row in stream(content, table.schema)], VALUES)


@pytest.mark.parametrize("names", ["__name__", "__name__,job,host", "host,job,__name__"])
def test_the_name_columns_may_be_any_or_all_of_a_reply_s_labels(names, read, same):
    content = prometheus("host", VALUES)
    table = read(content, name_column=names)
    same(table.values, VALUES)
    same(read(content, table.schema).values, VALUES)


def test_a_label_that_splits_a_series_only_later_is_refused(read, refusal):
    schema = read(prometheus("table", VALUES[:, :1])).schema
    assert "differ in 'table'" in refusal(prometheus("table", VALUES), schema)


def test_a_series_that_goes_stale_has_gaps(read, every_way, same):
    values = VALUES[:, :2].copy()
    values[5:15, 0] = values[22:30, 1] = np.nan
    same(read(prometheus("pod", values)).values, values)
    every_way(
        long(pd.DataFrame(values, TIMES.rename("time")).add_prefix("s").reset_index()).dropna(),
        values,
    )


@pytest.mark.parametrize("tag", ["table", "day"])
def test_any_column_of_words_that_tells_series_apart_is_a_tag(tag, every_way):
    frame = long(WIDE, name=tag, value="_value").assign(_field="rows")
    assert every_way(frame, VALUES).channels[0] == f"rows {tag}=flow"


def test_series_that_nothing_tells_apart_are_not_averaged(read, refusal):
    frame = long(WIDE).replace({"tag": {"temp": "flow"}})
    assert "--resample=5min" in refusal(text(frame))
    assert read(text(frame), resample="5min").channels == ("flow", "pressure")
    doubled = long(WIDE).iloc[np.arange(3 * ROWS).repeat(2)]
    assert read(text(doubled)).channels == ("flow", "pressure", "temp")


@pytest.mark.parametrize("by_series", [False, True])
@pytest.mark.parametrize("lost", [lambda f: f.assign(tag=""), lambda f: f.drop(columns="tag")])
def test_a_long_table_that_has_lost_its_names_is_not_one_series(lost, by_series, read, refusal):
    frame = lost(long(WIDE).sort_values("tag", kind="stable") if by_series else long(WIDE))
    assert "may be several" in (why := refusal(text(frame))) and "--name_column=none" in why
    assert len(read(text(frame), name_column="none").values) == 3 * ROWS
    with pytest.raises(JaxadError, match="may be several"):
        table_from_frame(frame)


@pytest.mark.parametrize("noise", [0.3, 300], ids=["flickering", "fine"])
@pytest.mark.parametrize("each", [2, 60, 600])
def test_times_that_have_lost_their_seconds_are_still_one_series(each, noise):
    values = np.random.default_rng(each).normal(20.5, noise, ROWS * each).round()
    frame = pd.DataFrame({"time": TIMES.repeat(each), "value": values})
    assert noted(table_from_frame(frame), "repeated times")


def influx(times, values, default="", time="_time"):
    lines = [
        "#group,false,false,true,false,false,true,true",
        "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,double,string,string",
        f"#default,_result,,,,,load,{default}",
        f",result,table,_start,{time},_value,_field,host",
        *(f",,0,2025-03-13T00:00:00Z,{t:%FT%TZ},{v},," for t, v in zip(times, values, strict=True)),
    ]
    return "\n".join(lines) + "\n\n"


@pytest.mark.parametrize("time", ["_time", "_stop"])
def test_influxdb_s_defaults_and_windows(time, read, stream, same):
    def hosts(rows):
        return "".join(influx(TIMES[rows], VALUES[rows, i], "ab"[i], time) for i in range(2))

    table = read(hosts(slice(None)))
    assert table.channels == ("load host=a", "load host=b")
    assert list(table.time) == list(TIMES.tz_localize("UTC"))
    same(table.values, VALUES[:, :2])
    rows = stream(hosts([0]) + hosts([1]) + hosts([2]), table.schema)
    same([row.values for row in rows], VALUES[:3, :2])


def test_influxdb_tables_that_no_tag_tells_apart_are_not_averaged(refusal):
    assert "export the tag" in refusal(
        influx(TIMES, VALUES[:, 0]) + influx(TIMES, VALUES[:, 0] + 0.1)
    )


def test_a_released_schema_reads_these_as_it_did(read, same):
    def released(content, channel, **saved):
        saved = {"format": 2, "channels": [channel], "timed": True, **saved}
        return read(content, Schema.from_json(upgraded(saved)))

    tags = {"value_column": "_value", "name_columns": ["__name__"]}
    table = released(prometheus("table", VALUES), "rows", columns=["table"], **tags)
    np.testing.assert_allclose(table.values[:, 0], VALUES.mean(axis=1))
    same(released("a,b\n1.5 K,1\n300,2\n", "a", units={"a": "K"}).values, [[1.5], [300]])
    dated = "Year,Month,Day,a\n2025,1,6,5\n"
    assert released(dated, "a", columns=["Year", "Month", "Day", "a"]).time is None


def json_lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


FLAT = WIDE.astype({"time": str}).to_dict("records")
NESTED = [
    {"at": r["time"], "a": {"b": {"c": r["flow"]}}, "d": [r["pressure"], r["temp"]]} for r in FLAT
]


@pytest.mark.parametrize("rows", [FLAT, NESTED], ids=["flat", "nested"])
def test_json_lines(rows, read, stream, same):
    table = read(json_lines(rows))
    assert table.channels == (
        ("flow", "pressure", "temp") if rows is FLAT else ("a.b.c", "d.0", "d.1")
    )
    pretty = "\n".join(json.dumps(row, indent=2) for row in rows)
    for one in (
        table,
        read(json.dumps(rows)),
        read(pretty),
        read(json.dumps({"n": 1, "feeds": rows})),
        table_from_frame(rows),
    ):
        same(one.values, VALUES)
        assert list(one.time) == list(TIMES)
    same([row.values for row in stream(json_lines(rows), table.schema)], VALUES)
    same(Reader(table.schema).rows(rows[3]).values, VALUES[3:4])


def test_in_json_lines_an_absent_key_is_a_gap_and_a_broken_line_is_skipped(read, stream, same):
    rows, expected = [dict(row) for row in FLAT], VALUES.copy()
    del rows[0]["temp"]
    rows[5]["flow"], expected[[0, 5], [2, 0]] = None, np.nan
    content = json_lines(rows[:9]) + '{"time": "2025\n' + json_lines(rows[9:])
    schema = read(json_lines(FLAT)).schema
    table, piped = read(content, schema), stream(content, schema)
    assert "line 10" in noted(table, "skipped") and piped.pop(9) == BadLine(
        10, "no whole JSON object"
    )
    same(table.values, expected)
    same([row.values for row in piped], expected)


def test_a_key_called_result_does_not_make_json_lines_a_reply(read):
    assert "flow" in read(json_lines(row | {"result": [{"v": 1}]} for row in FLAT)).channels


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


CSV = text(WIDE).encode()
PACKED = {
    "zip": zipped(**{"export/a.csv": CSV, "__MACOSX/._a.csv": "x", "README.txt": "Hello"}),
    "zipped Parquet": zipped(a=WIDE.to_parquet()),
    "zipped gzip": zipped(a=gzip.compress(CSV)),
    "bzip2 -1": bz2.compress(CSV, 1),
}


@pytest.mark.parametrize("form", PACKED)
def test_a_packed_table(form, read, same):
    same(read(PACKED[form]).values, VALUES)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lambda data: zipped(a=data)])
def test_what_unpacks_beyond_the_limit_is_refused(pack, refusal, monkeypatch):
    monkeypatch.setattr(files, "FREE_BYTES", 10_000)
    assert "200 times its size" in refusal(pack(b"a,b\n" + b"0,0\n" * 100_000))


VMSTAT = [
    "procs ---memory--- -cpu- -----timestamp-----",
    " r    free      id                 UTC",
]
IDLE = RANDOM.normal(50, 2, ROWS).round()
COUNTS = np.c_[RANDOM.integers(3, size=ROWS), RANDOM.integers(8000, 9000, ROWS), IDLE].astype(int)


def vmstat():
    lines = [f" {r}  {free}  {idle} {t}" for (r, free, idle), t in zip(COUNTS, TIMES, strict=True)]
    return "\n".join([*VMSTAT, *lines[:21], *VMSTAT, *lines[21:]])


def test_a_reading_called_id_is_no_machine(read):
    assert (
        read(text(pd.DataFrame(COUNTS % [9, 9999, 4], columns=["r", "free", "id"]))).groups is None
    )


def wrapped(content):
    return "".join('"' + line.replace('"', '""') + '"\n' for line in content.splitlines())


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (vmstat(), COUNTS),
        ("[Summary]\nCell: 7\n[Data]\n" + wrapped(text(WIDE)), VALUES),
        (wrapped(text(WIDE, sep=";", decimal=",", quoting=1)), VALUES),
        (text(WIDE.rename(columns={"flow": "flow\n(l/s)", "temp": "temp\n(C)"})), VALUES),
    ],
    ids=["vmstat", "lines in quotes", "quotes within quotes", "names over two lines"],
)
def test_text_as_tools_write_it(content, expected, read, stream, same):
    table = read(content)
    rows = stream(content, table.schema)
    same(table.values, expected)
    same([row.values for row in rows], expected)
    assert list(table.time) == [row.time for row in rows] == list(TIMES)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (
            "Linux 6.1\n\navg-cpu:  %user   %nice\n   1.0   2.0\n\nDevice  tps  kB\nsda 1 2\n",
            "iostat",
        ),
        ("top - 10:00:00 up 1 day\nTasks: 5 total\n", "top's report"),
        ("# HELP up Up.\n# TYPE up gauge\nup 1\n", "Prometheus' text format"),
        ("cpu,host=a load=1.5 1700000000000\n" * 3, "line protocol"),
        ('{"series": [{"pointlist": [[1.7e12, 5]]}]}', "Datadog's JSON"),
        ('["2025-03-13", 1]\n["2025-03-14", 2]\n', "JSON with no names"),
        ("cpu=5 mem=7 at=noon\n" * 20, "key=value"),
        (
            "".join(f"10:00:{i:02} pump {i}" + " ran" * (i % 7) + "\n" for i in range(40)),
            "one table",
        ),
        ("[[1, 2], [3, 4]]", "JSON with no names"),
        ("<html><table></table></html>", "HTML"),
        ('{"a": 1}\n' + '{"a":' * 17 + "1" + "}" * 17, "over 16 levels"),
        ("[" * 100_000, "over 16 levels"),
        (json_lines({f"k{i}": 1} for i in range(3000)), "share hardly any columns"),
        (zipped(a=CSV, b=CSV), "a zip of 2 files"),
        (zipped(a=zipped(a=zipped(a=CSV))), "packed more than 2 times"),
        (bytes(257) + b"ustar\0" + bytes(300), "tar archive"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 26 else "",
)
def test_a_refusal_names_the_format_and_no_useless_flag(content, words, refusal):
    assert words in (message := refusal(content)) and "--" not in message


@pytest.mark.parametrize("form", [text(WIDE), json_lines(FLAT)], ids=["csv", "json"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_growing_file_s_last_line_can_wait_for_its_end(form, encoding, read, save, same):
    schema = read(form).schema
    [table] = Reader(schema).file(save(form.encode(encoding)[:-5]), whole_lines=True)
    same(table.values, VALUES[:-1])
    assert noted(table, "left for the next call")
    tables = list(Reader(schema).pipe(io.BytesIO(form.encode(encoding)[:-5]), whole_lines=True))
    same(np.vstack([table.values for table in tables]), VALUES[:-1])
    assert noted(tables[-1], "left for the next call")
    [table] = Reader(schema).file(save(form.encode(encoding)), whole_lines=True)
    assert len(table.values) == ROWS and not table.notes


@pytest.mark.parametrize(
    "content",
    [prometheus("host", VALUES), WIDE.to_json(orient="records", date_format="iso")],
    ids=["reply", "rows"],
)
def test_a_json_document_needs_no_last_line_end(content, read, save, same):
    content = json.dumps(json.loads(content), indent=1)
    reader = Reader(read(content).schema)
    for [table] in (
        reader.file(save(content), True),
        reader.pipe(io.BytesIO(content.encode()), True),
    ):
        same(np.sort(table.values, axis=None), np.sort(VALUES, axis=None))


@pytest.mark.parametrize("frame", [WIDE, long(WIDE), fleet(times=TIMES)])
def test_an_export_with_only_a_header_has_no_rows(frame, read, save):
    schema = read(text(frame)).schema
    for content in (text(frame[:0]), frame[:0].to_parquet(), text(frame[:1])[:-3]):
        [table] = Reader(schema).file(save(content), whole_lines=True)
        assert not len(table.values)
    with pytest.raises(JaxadError):
        list(Reader(schema).file(save("some,other,names\n")))


def test_many_short_lived_series_are_refused_before_they_fill_the_memory(monkeypatch):
    monkeypatch.setattr("jaxad.io.merging._FREE_CELLS", 1000)
    times = pd.date_range("2025-01-01", periods=600, freq="min")
    frame = pd.DataFrame({"time": times, "tag": [f"job{i // 4}" for i in range(600)], "value": 1.5})
    with pytest.raises(JaxadError, match="150 series at 600 times is over the limit"):
        table_from_frame(frame)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "name", ["id", "t", "Year", "cycle", "value", "x_total", "host", "created_at"]
)
def test_extreme_numbers_under_any_name_give_no_warning(name, read):
    cells = np.resize([np.inf, np.inf, 1e308, -1e308], ROWS)
    for frame in (WIDE.assign(**{name: cells}), long(WIDE).assign(**{name: cells.repeat(3)})):
        with contextlib.suppress(JaxadError):
            assert read(text(frame)).channels[0].startswith("flow")


@pytest.mark.parametrize("zone", ["UTC", "Europe/Berlin"])
@pytest.mark.parametrize("edge", ["0001-01-01T00:00:00+23:59", "9999-12-31T23:59:00-23:59"])
def test_an_offset_may_push_a_time_off_the_calendar(edge, zone, read, stream, same):
    times = [*TIMES.strftime("%Y-%m-%dT%H:%M:%S+01:00")]
    times[10] = edge
    content = text(WIDE.assign(time=times))
    assert len(read(content).values) >= ROWS - 1
    schema = table_from_frame(WIDE.assign(time=TIMES.tz_localize(zone))).schema
    rows = [row.values for row in stream(content, schema) if not isinstance(row, BadLine)]
    same(rows, np.delete(VALUES, 10, axis=0))


@pytest.mark.parametrize("name", ["cycle", "step", "t", "value"])
def test_a_lone_column_is_a_channel_whatever_its_name(name, read):
    assert read(f"{name}\n" + "1\n2\n3\n" * 9).channels == (name,)
