"""The files of particular tools, and what is remembered of reading the training table."""

import numpy as np
import pandas as pd
import pytest

from jaxad.compat.schema import upgraded
from jaxad.io import Schema
from tests.io.exports import ROWS, TIMES, fleet, text, wide

WIDE = wide()
VALUES = WIDE.drop(columns="time").to_numpy()


@pytest.mark.parametrize("timed", [False, True])
def test_labview(timed, read, stream, same):
    content = (
        "LabVIEW Measurement\t\nWriter_Version\t2\nDate\t2025/03/03\n***End_of_Header***\t\n\t\n"
        "Channels\t3\t\t\t\nSamples\t120\t120\t120\t\nY_Unit_Label\tl/s\tbar\tC\t\n"
        "X0\t0\t0\t0\t\nDelta_X\t0.5\t0.5\t0.5\t\n***End_of_Header***\t\t\t\t\n"
        "X_Value\tflow\tpressure\ttemp\tComment\n"
    )
    frame = WIDE.assign(time=np.arange(ROWS) / 2 if timed else "")
    content += text(frame, sep="\t", header=False)
    table = read(content)
    assert table.time_column == ("X_Value" if timed else None)
    same(table.values, VALUES)
    same(read(content, table.schema).values, VALUES)
    same([row.values for row in stream(content, table.schema)], VALUES)


@pytest.mark.parametrize("clock", ["%H:%M:%S", "%I:%M:%S %p"])
@pytest.mark.parametrize("processors", [["all"], ["all", "0", "1"]])
def test_sar(clock, processors, read, stream, same):
    times, names = TIMES + pd.Timedelta("8h"), "    CPU     %user     %system    %idle"
    lines = ["Linux 6.1.0 (web1) \t03/13/25 \t_x86_64_\t(2 CPU)", ""]
    lines += [f"{times[0]:{clock}}     LINUX RESTART\t(2 CPU)"]
    for row, (time, values) in enumerate(zip(times, VALUES, strict=True)):
        lines += ["", f"{time:{clock}}{names}"] if row % 50 == 0 else []
        cells = "     ".join(map(str, values))
        lines += [f"{time:{clock}}    {cpu}     {cells}" for cpu in processors]
    content = "\n".join([*lines, *(f"Average:   {cpu}   1.00   2.00   3.00" for cpu in processors)])
    table = read(content)
    assert table.channels == ("%user", "%system", "%idle") and table.schema.step == 300
    assert len(table.runs()) == len(processors)
    same(table.values, VALUES.repeat(len(processors), axis=0))
    same([row.values for row in stream(content, table.schema)], table.values)


def test_grafana_joins_series_with_undefined(read, same):
    content = '"Time","a","b"\n2025-03-13 00:00,5 ms,undefined\n2025-03-13 00:01,undefined,7\n'
    same(read(content).values, [[5, np.nan], [np.nan, 7]])


def test_row_names_of_r_may_start_anywhere(read, same):
    first, later = (
        WIDE.set_axis(range(start, start + ROWS)).to_csv(index_label=False) for start in (1, 401)
    )
    same(read(later).values, VALUES)
    same(read(later, read(first).schema).values, VALUES)


def test_a_failure_flag_is_a_label_and_a_count_of_failures_is_not(read, same):
    flags = np.arange(ROWS) % 40 == 3
    table = read(text(WIDE.assign(**{"Machine failure": flags * 1, "link_failure": flags * 3})))
    same(table.labels, flags)
    assert table.channels == ("flow", "pressure", "temp", "link_failure")


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("1,2,3\n5,6,7\n" + text(WIDE), {"header_row": 3}),
        (text(WIDE.assign(label="pump 4")), {"ignore": "label"}),
        (text(WIDE.assign(label="pump 4")), {"label_column": "none"}),
        (text(WIDE), {"time_column": "none"}),
        (text(WIDE, sep="~"), {"delimiter": "~"}),
        (text(WIDE, date_format="%j|%Y|%H%M"), {"time_format": "%j|%Y|%H%M"}),
    ],
    ids=["header_row", "ignore", "label_column", "time_column", "delimiter", "time_format"],
)
def test_reading_flags_are_remembered(content, options, read, stream, same):
    table = read(content, **options)
    later = read(content, Schema.from_json(table.schema.to_json()))
    same(later.values, VALUES)
    same([row.values for row in stream(content, table.schema)], VALUES)
    assert later.labels is None and later.time_column == table.time_column
    assert table.time is None or list(later.time) == list(TIMES)


OLD = fleet()[::-1].assign(temp=-999, n=np.arange(3 * ROWS) ** 2)
DOTTED = WIDE.assign(time=TIMES.strftime("%d/%m/%Y"), hora=TIMES.strftime("%H.%M.%S"))


SHORT = WIDE.assign(time=TIMES.strftime("%d-%m-%y %H:%M"))
INFLUX = pd.DataFrame({"": "", "result": 0, "table": 1}, index=WIDE.index).join(WIDE)


@pytest.mark.parametrize("frame", [OLD, DOTTED, SHORT, INFLUX], ids=range(4))
def test_a_schema_of_version_1_reads_rows_as_they_stand(frame, read, same):
    channels = [name for name in frame if name not in ("", "time", "hora", "pump")]
    saved = {"format": 1, "channels": channels, "columns": list(frame), "time_columns": ["time"]}
    table = read(text(frame), Schema.from_json(upgraded(saved)))
    same(table.values, frame[channels])
    assert table.groups is None and table.time_column == "time"
    assert (table.time is None) == (frame is SHORT)
    assert table.schema.to_json()["format"] == 1
