"""Order, steps and ranges of time, and reading a file in blocks."""

import numpy as np
import pandas as pd
import pytest

from jaxad import JaxadError
from jaxad.io import Reader, ReadOptions, Shaper, table_from_frame
from jaxad.notes import summed
from tests.io.exports import ROWS, TIMES, noted, text, wide

WIDE = wide()
VALUES = WIDE.drop(columns="time").to_numpy()


def test_newest_first_gives_the_rows_in_time_order(read, same):
    for table in (read(text(WIDE[::-1])), table_from_frame(WIDE[::-1])):
        same(table.values, VALUES)
        same(table.as_given(table.values), VALUES[::-1])
        assert table.time_text[0] < table.time_text[-1] and noted(table, "newest first")


@pytest.mark.parametrize(
    ("step", "cure"),
    [("15min", "fit again with --resample=15min"), ("1min", "add --resample=5min")],
)
def test_another_sampling_step_names_both_and_the_cure(step, cure, read):
    schema = read(text(WIDE)).schema
    content = text(wide(times=pd.date_range("2025-04-01", periods=ROWS, freq=step)))
    note = noted(read(content, schema), "sampling step")
    assert f"{step} here and 5min there" in note and cure in note
    assert not read(text(WIDE), schema).notes


def test_resampling_agrees_with_pandas_and_is_remembered(read, stream):
    frame = WIDE.drop(index=range(40, 50))
    frame.loc[7, "flow"] = np.nan
    expected = frame.set_index("time").resample("20min").mean().dropna(how="all")
    table = read(text(frame), resample="20min")
    assert list(table.time) == list(expected.index)
    shaper, reader, pieces = Shaper(table.schema, ReadOptions()), Reader(table.schema), []
    state = shaper.init()
    for start in range(0, len(frame), 7):
        rows, last = reader.rows(frame[start : start + 7]), start + 7 >= len(frame)
        state, shaped = shaper.step(state, rows, last)
        pieces.append(shaped.rows.values)
    for values in (
        table.values,
        read(text(frame), table.schema).values,
        [row.values for row in stream(text(frame), table.schema)],
        np.concatenate(pieces),
    ):
        np.testing.assert_allclose(values, expected, rtol=1e-12)


def test_ranges_keep_their_ends_and_part_the_runs(read, same):
    table = read(
        text(WIDE),
        start="2025-03-13 01:00",
        stop="2025-03-13T08:00",
        exclude="2025-03-13 02:00..2025-03-13 03:00",
    )
    first, second = (table.values[run.rows] for run in table.runs())
    same(first, VALUES[12:24])
    same(second, VALUES[37:97])
    assert "48 of 120" in noted(table, "left out by")
    assert len(read(text(WIDE), table.schema).values) == ROWS


def test_a_date_is_its_whole_day_and_rows_stand_in_for_times(read, same):
    hourly = wide(times=pd.date_range("2025-03-13", periods=ROWS, freq="h"))
    same(read(text(hourly), start="2025-03-14", stop="2025-03-15").values, VALUES[24:72])
    same(table_from_frame(VALUES, ReadOptions(start=10, stop=19)).values, VALUES[10:20])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"start": "2026-01-01"}, "none of the rows from 2025-03-13"),
        ({"start": "2025-03-14", "stop": "2025-03-13"}, "runs backwards"),
        ({"stop": "soon"}, "--stop has 'soon'"),
        ({"resample": "often"}, "--resample=often must be a step"),
        ({"resample": "1h", "time_column": "none"}, "need times"),
    ],
)
def test_a_wrong_range_or_step_says_why(options, words, refusal):
    assert words in refusal(text(WIDE), **options)


def test_an_outage_is_longer_than_any_step_of_training(read):
    schema = read(text(WIDE)).schema
    assert schema.step == 300 and 300 < schema.longest_step < 600
    assert "1, first at row 41" in noted(read(text(WIDE.drop(index=range(40, 70))), schema), "gaps")


LONG = wide(times=pd.date_range("2025-03-13", periods=3000, freq="min")).drop(index=[900, 2500])
LONG = LONG.assign(sent_total=np.arange(len(LONG)) ** 2, mode=["a", "b"] * 1499)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("jaxad.io.formats.text.BLOCK_BYTES", 8000)


@pytest.mark.parametrize(
    "spelling", [{}, {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %X"}]
)
@pytest.mark.usefixtures("small_blocks")
def test_blocks_are_pieces_of_the_whole_table(spelling, read, save, same):
    content = text(LONG, **spelling)
    schema = read(content).schema
    whole, blocks = read(content, schema), list(Reader(schema).file(save(content)))
    shaper, values, notes = Shaper(schema, ReadOptions()), [], []
    state = shaper.init()
    for block in blocks:
        state, shaped = shaper.step(state, block, last=block is blocks[-1])
        values.append(shaped.rows.values)
        notes += [*block.notes, *shaped.notes]
    assert len(blocks) > 3
    same(np.concatenate(values), whole.values)
    assert summed(notes) == list(whole.notes)


@pytest.mark.usefixtures("small_blocks")
def test_a_file_that_is_newest_first_is_one_block(read, save, same):
    table = read(text(LONG[::-1]))
    [block] = Reader(table.schema).file(save(text(LONG[::-1])))
    same(block.values[::-1, 0], table.values[:, 0])


@pytest.mark.usefixtures("small_blocks")
def test_a_fault_in_a_late_block_names_its_row(read, save):
    schema, damaged = read(text(LONG)).schema, LONG.astype({"flow": object})
    damaged.iloc[2800, 1] = "oops"
    with pytest.raises(JaxadError, match=r"row 2801 \(line 2802\), column 'flow'"):
        list(Reader(schema).file(save(text(damaged))))


@pytest.mark.parametrize(
    ("date", "clock"), [("%d-%m-%y", "%H:%M:%S"), ("%y-%m-%d", "%H:%M"), ("%d/%m/%Y", "%H.%M.%S")]
)
def test_short_years_and_dotted_clocks(date, clock, read, stream):
    times = pd.date_range("2025-03-03", periods=2 * ROWS, freq="5h")
    frame = wide(times=times).drop(columns="time")
    frame = frame.assign(Date=times.strftime(date), Time=times.strftime(clock))
    table = read(text(frame[:ROWS]))
    assert list(table.time) == list(times[:ROWS])
    assert list(read(text(frame[ROWS:]), table.schema).time) == list(times[ROWS:])
    assert [row.time for row in stream(text(frame[ROWS:]), table.schema)] == list(times[ROWS:])


def test_a_reading_called_time_is_a_channel_beside_a_timestamp(read):
    table = read(text(WIDE.rename(columns={"time": "timestamp", "temp": "time"})))
    assert table.channels == ("flow", "pressure", "time") and list(table.time) == list(TIMES)
