"""Which column is what, in a first table and in later ones."""

import json

import numpy as np
import pandas as pd
import pytest

from jaxad import JaxadError
from jaxad.io import ReadOptions, Schema, parse_labels, table_from_frame

TRAIN = "time,a,b,mode,host,label\n" + "".join(
    f"2024-03-0{day},{day}.5,{9 - day},{mode},web1,0\n"
    for day, mode in enumerate(["auto", "Manual", "AUTO", "none"], 1)
)


def test_describe_says_what_became_of_every_column(read):
    assert read(TRAIN).describe() == [
        "time: time",
        "channels (3): a, b, mode",
        "states of mode: auto=0, manual=1, none=2",
        "labels: label",
        "left out: host (text that never changes)",
    ]


@pytest.mark.parametrize(
    ("name", "cells", "role"),
    [
        *[(name, [0, 1, 0, 0], "label") for name in ("Label", "is_anomaly", "class", "attack_P1")],
        ("state", ["Normal", "Attack", "Normal", "Normal"], "label"),
        *[(name, [3, 4, 6, 7], "left out") for name in ("Unnamed: 0", "index", "Row", "ID", "#")],
        ("note", ["a", "b", "c", "d"], "left out"),
        *[(name, [0, 0.1, 0.2, 0.3], "time") for name in ("Time (s)", "t", "timestamp_(min)")],
        ("created_at", [1.7e9, 1.7e9 + 5, 1.7e9 + 6, 1.7e9 + 9], "time"),
        ("when", ["2024-03-01", "2024-03-02", "", "2024-03-04"], "time"),
        *[
            (name, [20.5, 20.6, 21.9, 22.0], "channel")
            for name in ("T", "response_time", "angle_of_attack", "target", "Id")
        ],
        ("bytes", [1.7e9, 1.8e9, 1.9e9, 2e9], "channel"),
    ],
)
def test_roles(name, cells, role, read):
    frame = pd.DataFrame({name: cells, "a": [1.5, 0.5, 2.5, 1.0]})
    for table in (table_from_frame(frame), read(frame.to_csv(index=False))):
        found = {
            "label": table.label_column == name,
            "time": table.time_column == name,
            "left out": name in table.left_out,
            "channel": name in table.channels,
        }
        assert [key for key in found if found[key]] == [role]


def test_a_second_label_or_time_is_no_channel_either(read):
    content = "datetime,epoch,a,changepoint,anomaly\n2024-03-01,1709251200,5,0,1\n"
    table = read(content)
    assert (table.time_column, table.channels, table.label_column) == (
        "datetime",
        ("a",),
        "anomaly",
    )
    table = read(content, time_column="none", label_column="none", ignore="changepoint")
    assert (table.time, table.channels, table.labels) == (None, ("a",), None)


def test_a_row_counter_under_any_name(read):
    assert read("Zeile,a\n" + "".join(f"{n},2.5\n" for n in range(1, 12))).channels == ("a",)


def test_flags_choose_columns_and_name_the_choices(read, refusal):
    table = read(TRAIN, columns="B, a")
    assert table.channels == ("b", "a") and table.values[0].tolist() == [8, 1.5]
    assert read(TRAIN, columns="host").schema.states == {"host": ("web1",)}
    for flag in ("columns", "ignore", "time_column", "label_column"):
        assert f"--{flag} names 'c', but the columns are time, a" in refusal(TRAIN, **{flag: "c"})
    assert "two roles" in refusal(TRAIN, columns="a", label_column="a")


def test_later_tables_are_realigned(read, refusal, same):
    schema = read(TRAIN).schema
    table = read("MODE, B ,new,A\nmanual,2,0,1\nfault,4,0,3\n,6,0,5\n", schema)
    same(table.values, [[1, 2, 1], [3, 4, 3], [5, 6, np.nan]])
    assert table.channels == ("a", "b", "mode") and table.schema == schema
    assert table.notes == (
        "states that mode never had in training: 'fault'",
        "extra columns were left out: new",
    )
    assert "missing: 'a', 'mode'" in refusal("b,c,d\n1,2,3\n", schema)
    assert "column 'a': 'high'" in refusal("a,b,mode\nhigh,2,auto\n", schema)


def test_later_tables_without_names_go_by_position(read, refusal, same):
    schema = read(TRAIN).schema
    for line in ("2024-04-01,1,2,none,web1,0", "2024-04-01,1,2,none,web1", "1,2,none"):
        same(read(line, schema).values, [[1, 2, 2]])
    assert "expected 3 channels" in refusal("5,2\n", schema)
    unnamed = table_from_frame(np.ones((3, 2))).schema
    table = read("time,p,q\n2024-04-01,5,6\n", unnamed)
    assert table.values.tolist() == [[5, 6]] and "by position" in table.notes[0]


def test_the_flags_of_training_suit_a_table_without_those_columns(read, refusal):
    options = {"label_column": "label", "time_column": "time", "ignore": "host"}
    schema = read(TRAIN, **options).schema
    assert read("a,b,mode\n1,2,auto\n", schema, **options).labels is None
    assert "names 'truth'" in refusal(TRAIN, schema, label_column="truth")


def test_a_schema_survives_json(read):
    schema = read(TRAIN.replace(".5,", ".5 bar,"), na_values="x").schema
    saved = json.loads(json.dumps(schema.to_json()))
    assert Schema.from_json(saved) == schema and schema.units == {"a": "bar"}
    for damaged in ({}, saved | {"channels": 3}, saved | {"states": []}, saved | {"format": 4}):
        with pytest.raises(JaxadError):
            Schema.from_json(damaged)


@pytest.mark.parametrize(
    "labels",
    [
        ["Normal", "A ttack", " attack"],
        [False, True, True],
        ["false", "TRUE", "True"],
        [0, 1, 1],
        [0.0, 1.0, 1.0],
        ["0", "1.0", "anomaly"],
    ],
)
def test_label_spellings(labels):
    assert parse_labels(labels).tolist() == [False, True, True]


def test_plus_and_minus_one_is_never_guessed(read, refusal):
    content = "a,label\n5,+1\n6,-1\n"
    assert "--anomaly_label=-1" in refusal(content)
    table = read(content, anomaly_label=-1)
    assert table.labels.tolist() == read(content, table.schema).labels.tolist() == [False, True]
    assert read(content, anomaly_label="1").labels.tolist() == [True, False]
    assert read("a,label\n5,0\n6,1\n", table.schema).labels.tolist() == [False, True]


def test_unknown_labels_are_reported_with_their_row(read, refusal):
    content = "a,label\n5,normal\n6,broken\n7,worn\n"
    assert "row 2 (line 3) has the unknown label 'broken'" in refusal(content)
    assert "row 2 (line 3) has no label" in refusal("a,label\n5,0\n6,\n")
    assert "not among the labels" in refusal(content, anomaly_label="borken")
    assert read(content, anomaly_label="broken,worn").labels.tolist() == [False, True, True]
    assert "normal, worn" in read(content, anomaly_label="broken").notes[0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_array_is_not_copied(dtype, read):
    array = np.arange(12, dtype=dtype).reshape(4, 3)
    first = table_from_frame(array)
    assert first.values is array and first.channels == ("0", "1", "2") and not first.schema.named
    for schema in (first.schema, read(TRAIN).schema):
        assert table_from_frame(array, expect=schema).values is array
    assert np.shares_memory(table_from_frame(array[:, 1]).values, array)


def test_arrays_of_other_kinds(same):
    same(table_from_frame([[1, None], ["2.5", True]]).values, [[1, np.nan], [2.5, 1]])
    same(table_from_frame(np.ma.masked_equal([1, 9], 9)).values, [[1], [np.nan]])
    array = np.arange(6).reshape(2, 3)
    table = table_from_frame(array, ReadOptions(ignore=[1]))
    same(table_from_frame(array, expect=table.schema).values, [[0, 2], [3, 5]])
    assert table_from_frame(np.zeros((0, 2)), expect=table.schema).values.shape == (0, 2)


@pytest.mark.parametrize(
    "data",
    [None, 3.0, "data.csv", [[1, 2], [3]], np.zeros((2, 0)), np.zeros((2, 1)), np.zeros((2, 5))],
)
def test_what_is_not_the_expected_array(data):
    with pytest.raises(JaxadError):
        table_from_frame(data, expect=Schema(("a", "b")))


def test_a_frame_keeps_every_row_and_is_left_as_it_was(same):
    frame = pd.DataFrame(
        {
            "a": pd.array([1, None, 3], "Int64"),
            "on": pd.array([True, None, False], "boolean"),
            "mode": pd.Categorical(["x", None, "x"], ["y", "x"]),
            "text": ["1,5", None, "2"],
        },
        pd.date_range("2024-03-01", periods=3, tz="Europe/Oslo"),
    )
    before = frame.copy()
    table = table_from_frame(frame, ReadOptions(columns=list(frame)))
    same(table.values, [[1, 1, 0, 1.5], [np.nan] * 4, [3, 0, 0, 2]])
    assert table.time.equals(frame.index) and frame.equals(before)
    assert table_from_frame(frame[:0], expect=table.schema).values.shape == (0, 4)


@pytest.mark.parametrize("backend", ["pyarrow", "numpy_nullable"])
def test_a_frame_of_extension_types(backend, same):
    times = pd.date_range("2024-03-01", periods=3, tz="UTC")
    frame = pd.DataFrame({"at": times, "a": [1.5, None, 2], "mode": ["x", "y", "x"]})
    table = table_from_frame(frame.convert_dtypes(dtype_backend=backend))
    same(table.values, [[1.5, 0], [np.nan, 1], [2, 0]])
    assert isinstance(table.time, pd.DatetimeIndex) and list(table.time) == list(times)


@pytest.mark.parametrize(
    ("text", "channels"),
    [
        ("level_1,Level 2\n57,3\n55,1\n58,2\n", ("level_1", "Level 2")),
        (
            "Station,North,\ntime,Temp °C,RH %\n2024-03-01 10:00,20.5,40\n",
            ("Temp °C", "RH %"),
        ),
    ],
)
def test_a_sensor_s_name_is_taken_for_neither_an_index_nor_a_unit(read, text, channels):
    assert read(text).channels == channels


def test_a_multiplier_is_not_taken_for_a_unit(read, refusal):
    assert "'1.2bn' is not a number" in refusal("requests,b\n950,1\n1.2bn,2\n1.3bn,4\n")
    assert "units taken off: a (kPa)" in read("a,b\n0,1\n12 kPa,2\n13 kPa,4\n").describe()


def test_a_quoted_item_of_a_list_may_hold_a_comma(read, same):
    table = read('a;"Flow, m3/h"\n0;1\n-9999,0;2\n', ignore='"Flow, m3/h"', na_values='"-9999,0"')
    same(table.values, [[0], [np.nan]])
