"""Order, steps and ranges of time, and reading a file in blocks."""

import json

import numpy as np
import pandas as pd
import pytest

from jaxad import JaxadError
from jaxad.io import Reader, ReadOptions, Schema, Shaper, clock, table_from_frame
from jaxad.notes import summed
from jaxad.pipeline.online import times_of
from tests.io.exports import ROWS, TIMES, long, noted, text, wide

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
    monkeypatch.setattr("jaxad.io.formats.files.BLOCK_BYTES", 8000)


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


SPELLINGS = {
    "local": lambda times: times.astype(str),
    "utc": lambda times: times.tz_convert("UTC").strftime("%Y-%m-%dT%H:%M:%SZ"),
    "elsewhere": lambda times: times.tz_convert("Asia/Kolkata").astype(str),
    "seconds": lambda times: times.as_unit("s").asi8,
    "milliseconds": lambda times: times.as_unit("ms").asi8,
}


@pytest.mark.parametrize("zone", ["America/Chicago", "Europe/London", "Australia/Adelaide"])
def test_an_instant_has_one_local_time_however_it_is_spelt(zone, read):
    spring, autumn = (
        pd.date_range(start, periods=ROWS, freq="11h", tz=zone)
        for start in ("2025-03-01", "2025-09-25")
    )
    wall = autumn.tz_localize(None)
    expected = np.stack([autumn.as_unit("s").asi8, wall.as_unit("s").asi8], axis=1)
    for schema in (
        read(text(wide(times=spring))).schema,
        table_from_frame(wide(times=spring)).schema,
    ):
        schema = Schema.from_json(json.loads(json.dumps(schema.to_json())))
        frames = [wide(times=spell(autumn)) for spell in SPELLINGS.values()]
        for frame in [*frames, wide(times=autumn.tz_convert("Asia/Tokyo"))]:
            reader = Reader(schema)
            tables = [read(text(frame), schema), table_from_frame(frame, expect=schema)]
            found = [times_of(table.time, schema.zone) for table in tables]
            rows = [reader.rows(row) for row in frame[::20].to_dict("records")]
            singly = np.concatenate([times_of(row.time, schema.zone) for row in rows])
            np.testing.assert_array_equal(found, [expected, expected])
            np.testing.assert_array_equal(singly, expected[::20])


def delivered(schema, *calls):
    """The rows and the notes of calls with one state, each of which is a list of frames."""
    shaper, reader, times, notes = Shaper(schema, ReadOptions()), Reader(schema), [], []
    state = shaper.init()
    for call, frames in enumerate(calls, start=1):
        for frame in frames:
            state, shaped = shaper.step(state | {"call": call}, reader.rows(frame))
            times += list(shaped.axis.to_index(shaped.rows.ticks))
            notes += shaped.notes
    return times, {note.kind: note.count for note in summed(notes)}


@pytest.mark.parametrize("wrong", ["20min", "1D", "40D", "400D", "-400D", "27000D"])
@pytest.mark.parametrize("count", [1, 2, 6])
@pytest.mark.parametrize("rows", [WIDE, long(WIDE)], ids=["wide", "long"])
def test_no_wrong_time_hides_the_rows_after_it(rows, count, wrong):
    schema, frame, each = table_from_frame(rows).schema, rows.copy(), len(rows) // ROWS
    shift = pd.Timedelta(wrong) + pd.Timedelta(minutes=5 * count)
    frame.loc[40 * each : (40 + count) * each - 1, "time"] += shift
    spans = [(0, 40), *((at, at + 1) for at in range(40, 70)), (60, ROWS)]
    times, _ = delivered(schema, *([frame[start * each : stop * each]] for start, stop in spans))
    assert set(TIMES[40 + 2 * count + 5 : -1]) <= set(times)
    if count == 1:
        assert set(TIMES[:-1]) - {TIMES[40]} <= set(times)


@pytest.mark.parametrize("pause", ["28D", "92D", "334D"])
def test_the_first_row_after_a_pause_of_months_does_not_wait(pause):
    frame = WIDE.assign(time=WIDE.time.mask(WIDE.index < 50, WIDE.time - pd.Timedelta(pause)))
    times, _ = delivered(table_from_frame(WIDE).schema, [frame[:50]], [frame[50:51]])
    assert times == list(frame.time[:51])


@pytest.mark.parametrize("pause", ["40D", "900D"])
def test_a_long_pause_is_no_wrong_date(pause):
    frame = WIDE.assign(time=WIDE.time.mask(WIDE.index < 50, WIDE.time - pd.Timedelta(pause)))
    calls = [[frame[:50]], *([frame[at : at + 1]] for at in range(50, 60))]
    assert delivered(table_from_frame(WIDE).schema, *calls)[0] == list(frame.time[:60])


def test_lone_rows_between_pauses_of_months_are_kept():
    days = np.r_[0, 40, 80, [120] * (ROWS - 6), 160, 200, 240]
    frame = WIDE.assign(time=WIDE.time + pd.to_timedelta(days - 365, "D"))
    assert list(table_from_frame(frame).time) == list(frame.time)


def test_an_old_row_is_scored_if_no_call_has_given_it(monkeypatch):
    monkeypatch.setattr(clock, "_LATEST_ROWS", 10)
    late = [15, 16, 50, 115]
    times, notes = delivered(table_from_frame(WIDE).schema, [WIDE.drop(index=late)], [WIDE], [WIDE])
    assert times[-4:] == list(TIMES[late]) and len(times) == ROWS
    assert notes[clock.SEEN] == 2 * ROWS - 4


def test_readings_too_late_for_their_step_are_counted_once():
    rows = long(WIDE)
    is_late = (rows.tag == "temp") & (rows.time >= TIMES[60])
    times, notes = delivered(table_from_frame(rows).schema, [rows[~is_late]], [rows], [rows])
    assert times == list(TIMES[:-1])
    assert notes[clock.LATE] == 59  # Only the last step was still open.


def test_an_overlap_is_not_averaged_into_the_open_step_again():
    rows = long(WIDE)
    schema = table_from_frame(rows, ReadOptions(resample="20min")).schema
    shaper, reader, values = Shaper(schema, ReadOptions()), Reader(schema), []
    state = shaper.init()
    for call, stop in enumerate([*range(31, len(rows), 17), len(rows)], start=1):
        table = reader.rows(rows[max(0, stop - 40) : stop])
        state, shaped = shaper.step(state | {"call": call}, table, last=stop == len(rows))
        values.append(shaped.rows.values)
    expected = WIDE.set_index("time").resample("20min").mean()
    np.testing.assert_allclose(np.concatenate(values), expected, rtol=1e-12)


def test_a_frame_s_impossible_row_keeps_its_place_among_the_results():
    frame = WIDE.assign(time=WIDE.time.mask(WIDE.index.isin([0, 7]), pd.Timestamp("2099-01-01")))
    for rows, dropped in ((frame, [0, 7]), (frame[::-1], [ROWS - 8, ROWS - 1])):
        table = table_from_frame(rows)
        found = table.as_given(table.values[:, 0])
        assert noted(table, "impossible") and (found[dropped] == table.values[:, 0].min()).all()
        np.testing.assert_array_equal(np.delete(found, dropped), np.delete(rows.flow, dropped))


def test_many_short_lived_series_are_refused_before_they_fill_memory(monkeypatch):
    monkeypatch.setattr("jaxad.io.merging._FREE_CELLS", 1000)
    times = pd.date_range("2025-01-01", periods=600, freq="s")
    frame = pd.DataFrame({"time": times, "tag": np.arange(600) // 4, "value": 1.5})
    with pytest.raises(JaxadError, match=r"150 series at 600 times.*--group_column="):
        table_from_frame(frame, ReadOptions(name_column="tag"))
