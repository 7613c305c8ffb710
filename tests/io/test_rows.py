"""What only a stream must do. That it equals a file in every form is in test_forms."""

import io

import numpy as np
import pytest

from jaxad import JaxadError
from jaxad.io import Reader, Schema, table_from_frame
from jaxad.io.formats import files
from tests.io.exports import BadLine

SCHEMA = Schema(("a", "b"), columns=("time", "a", "b"), time_columns=("time",))


class Pipe(io.RawIOBase):
    """Fails where a real pipe would block."""

    def __init__(self, at_once):
        self.waiting, self.at_once = b"", at_once

    def readable(self):
        return True

    def readinto(self, buffer):
        assert self.waiting, "the reader waited for more than the line"
        data, self.waiting = self.waiting[: self.at_once], self.waiting[self.at_once :]
        buffer[: len(data)] = data
        return len(data)


@pytest.mark.parametrize("at_once", [1, 999])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_each_row_comes_without_waiting_for_the_next(encoding, end, at_once):
    pipe = Pipe(at_once)
    tables = (t for t in Reader(SCHEMA).pipe(io.BufferedReader(pipe)) if len(t.values))
    pipe.waiting = f"\ufeffb;a;é{end}".encode(encoding)
    for number in range(2, 5):
        pipe.waiting += f"{number},5;7;x{end}".encode(encoding)
        table = next(tables)
        assert (table.lines.tolist(), table.values.tolist()) == ([number], [[7, number + 0.5]])


@pytest.mark.parametrize("header", ["", "time,a,b\n"])
@pytest.mark.parametrize(
    ("bad", "why"),
    [
        (b"oops", "1 cell where 3 are expected"),
        (b"10:01,5,ERR", "column 'b': 'ERR' is not a number"),
        (b"10:01,5,6,7", "4 cells where 3 are expected"),
        (b'10:01,"5,6', "a quote that is never closed"),
        (b"10:01,1_0,6", "column 'a': '1_0' is not a number"),
        (b"Total,1,2", "a row of totals"),
        (b"soon,5,6", "'soon' cannot be read as a time"),
        ("10:01,сбой,6".encode("cp1251"), "--encoding="),
    ],
)
def test_a_bad_line_is_reported_and_the_stream_goes_on(bad, why, header, stream):
    rows = stream(b"%b10:00,1,2\n%b\n10:02,3,4" % (header.encode(), bad), SCHEMA)
    assert isinstance(rows[1], BadLine) and why in rows[1].message
    assert rows.pop(1).line_number == 2 + bool(header)
    assert [(r.time_text, *r.values) for r in rows] == [("10:00", 1, 2), ("10:02", 3, 4)]


@pytest.mark.parametrize("bad", ["10:01,5,ERR", "10:01,5,6,7", '10:01,"5,6', "10:01,5"])
def test_a_bad_first_row_does_not_set_the_layout(bad, stream):
    first, *rows = stream(f"time,a,b\n{bad}\n10:02,1,2\n10:03,3,4\n", SCHEMA)
    assert first.line_number == 2 and [list(row.values) for row in rows] == [[1, 2], [3, 4]]


def test_an_endless_line_is_skipped_without_being_kept(monkeypatch):
    monkeypatch.setattr(files, "LONGEST_LINE", 1000)
    pipe = io.BytesIO(b"time,a,b\n10:00,1,2\n" + b"x" * 200_000 + b"\n10:02,3,4\n")
    tables = list(Reader(SCHEMA).pipe(pipe))
    assert [line for table in tables for line, _ in table.skipped] == [3]
    assert [row for table in tables for row in table.values.tolist()] == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("time,a,c\n10:00,1,2\n", "missing: 'b'"),
        ("p,q\n1,2\n", "missing: 'a', 'b'"),
        ("some\nwords\n", "missing: 'a', 'b'"),
        ("5\n", "expected 2 channels"),
        (b"\x1f\x8b\x08\0\0", "decompress"),
    ],
)
def test_a_stream_that_can_never_be_read_is_refused(content, cause, stream):
    with pytest.raises(JaxadError, match=cause):
        stream(content, SCHEMA)


@pytest.mark.parametrize("header", ["", "p,q,r\n", "0,1,2\n"])
def test_channels_without_names_go_by_position(header, stream, same):
    schema = table_from_frame(np.ones((2, 3))).schema
    rows = stream(header + "1.5,2,3\n4,,6\n", schema)
    same([row.values for row in rows], [[1.5, 2, 3], [4, np.nan, 6]])
    assert rows[0].time_text is None


def test_a_stream_may_have_no_rows(stream):
    assert stream("", SCHEMA) == stream("a,b\n", SCHEMA) == []


def test_training_settles_a_sign_that_one_line_leaves_in_doubt(read, stream):
    schema = read("a;b\n1.234;0,5\n").schema
    assert stream("1.234;5\n", schema)[0].values.tolist() == [1234, 5]
    assert read("1.234;5\n", schema).values.tolist() == [[1234, 5]]
    assert stream("1.234,5\n", schema)[0].values.tolist() == [1.234, 5]
    assert "--decimal=" in stream("1.234;5\n", SCHEMA)[0].message


def test_states_units_and_gap_numbers_follow_the_schema(read, same):
    schema = read("m,p,k\nlow,5 bar,1\nhigh,6 bar,2\nlow,7 bar,3\n", na_values="-99").schema
    content = "k,new,p,m\n-99,0,8 bar,LOW\n4,0,9,off\n"
    [piped] = Reader(schema).pipe(io.BytesIO(content.encode()))
    same(piped.values, [[1, 8, np.nan], [2, 9, 4]])
    table = read(content, schema)
    same(table.values, [[1, 8, np.nan], [2, 9, 4]])
    assert sorted(piped.notes) == sorted(table.notes) and len(table.notes) == 2
