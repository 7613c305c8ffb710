"""One table, saved in many ways, gives one result: from a file, and line by line."""

import bz2
import datetime
import gzip
import io
import lzma
import os
import random
import sys
import threading

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxad import JaxadError
from jaxad.io import Reader, ReadOptions, read_frame, read_table
from jaxad.io.formats import delimited, files

NAMES = ["time", "Température", "flow rate", "count", "pump", "label"]
TIMES = pd.date_range("2024-03-13 10:00", periods=12, freq="min")
_random = np.random.default_rng(0)
VALUES = np.c_[
    _random.normal(0, 20, 12).round(2),
    _random.uniform(500, 3000, 12).round(1),
    _random.integers(1, 30_000, 12),
    np.arange(12) % 2,
]
VALUES[3, 0] = np.nan
LABELS = np.arange(12) % 5 == 4


def rows(number=repr, gap="", truth=("FALSE", "TRUE")):
    return [
        [
            str(time),
            *(gap if value != value else number(value) for value in row[:2]),
            number(int(row[2])),
            truth[int(row[3])],
            str(int(label)),
        ]
        for time, row, label in zip(TIMES, VALUES.tolist(), LABELS, strict=True)
    ]


def csv(body=None, names=NAMES, delimiter=",", end="\n", quote=False):
    def cell(text):
        return f'"{text}"' if quote or delimiter in text else text

    return "".join(delimiter.join(map(cell, row)) + end for row in [names, *(body or rows())])


def grouped(thousands, decimal):
    return lambda number: f"{number:,}".translate({ord(","): thousands, ord("."): decimal})


def inserted(line, at):
    lines = csv().splitlines(True)
    return "".join([*lines[:at], line, *lines[at:]])


FORMS = {
    "clean": csv(),
    **{
        encoding: csv().encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "unicode text": csv(delimiter="\t", end="\r\n").encode("utf-16"),
    "separate accent": csv().replace("é", "e\u0301"),
    **{f"end {end!r}": csv(end=end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n")},
    "no last end": csv()[:-1],
    **{f"delimiter {d!r}": csv(delimiter=d) for d in (";", "\t", "|", ", ", " ; ", " ")},
    "quoted": csv(quote=True),
    "quoted after a space": csv(quote=True, delimiter=", "),
    "declared": "sep=;\n" + csv(delimiter=";"),
    "decimal comma": csv(rows(grouped("", ",")), delimiter=";"),
    "quoted decimal comma": csv(rows(grouped("", ","))),
    "thousands commas": csv(rows(grouped(",", "."))),
    "thousands points": csv(rows(grouped(".", ",")), delimiter=";"),
    "thousands spaces": csv(rows(grouped("\u202f", ",")), delimiter="\t"),
    "thousands apostrophes": csv(rows(grouped("'", ".")), delimiter=";"),
    "exponents": csv(rows("{:.8E}".format)),
    "minus signs": csv(rows(lambda number: repr(number).replace("-", "\u2212"))),
    "brackets": csv(rows(lambda number: f"({-number})" if number < 0 else repr(number))),
    **{f"gap {gap!r}": csv(rows(gap=gap)) for gap in ("NA", "nan", "Null", "#DIV/0!", "-", " ")},
    "truths": csv(rows(truth=("false", "True"))),
    "switches": csv(rows(truth=("Off", "ON"))),
    "title": "Plant report\n\n" + csv(),
    "dated title": "2024-03-14,,,,,\n" + csv(),
    "details": "Site:,North,,,,\nExported,2024-03-14,,,,\nInterval,60,,,,\n,,,,,\n" + csv(),
    "groups": "Clock,Boiler,Boiler,Boiler,Pumps,Review\n" + csv(),
    "column numbers": "0,1,2,3,4,5\n" + csv(),
    "comment sign": "# " + csv(),
    "units": inserted("UTC,°C,l/min,1,,\n", 1),
    "dashes": inserted("-,-,-,-,-,-\n", 1),
    "empty rows": inserted("\n,,,,,\n  \n", 5) + ",,,,,\n",
    "joined files": inserted("\ufeff" + ",".join(NAMES) + "\n", 7),
    "zeros after a power cut": inserted("\0" * 500, 7),
    "spaced names": csv(names=[f" {name} " for name in NAMES]),
    "index": csv([[str(i + 7), *row] for i, row in enumerate(rows())], ["", *NAMES]),
    "index saved twice": csv(
        [[str(i), str(9 - i), *row] for i, row in enumerate(rows())], ["", "Unnamed: 0", *NAMES]
    ),
    "R's row names": csv([[str(i), *row] for i, row in enumerate(rows(), 1)]),
    "date and time": csv([[*r[0].split(), *r[1:]] for r in rows()], ["Date", "Time", *NAMES[1:]]),
    "comments": csv(
        [[*row, f"seen, by {i}\nand left" if i % 4 == 1 else ""] for i, row in enumerate(rows())],
        [*NAMES, "comment"],
    ),
}


@pytest.fixture
def check(same):
    def check(table):
        assert table.channels == tuple(NAMES[1:5])
        same(table.values, VALUES)
        assert list(table.time) == list(TIMES) and list(table.time_text) == list(map(str, TIMES))
        assert table.labels.tolist() == LABELS.tolist()

    return check


@pytest.mark.parametrize("form", FORMS)
def test_a_text_file_gives_the_clean_result(form, read, check, stream, same, monkeypatch):
    check(table := read(FORMS[form]))
    clean = read(FORMS["clean"])
    assert clean.notes == ()
    for schema in [table.schema] if form == "switches" else [table.schema, clean.schema]:
        check(read(FORMS[form], schema))
        lines = stream(FORMS[form], schema)
        same([line.values for line in lines], VALUES)
        assert [line.time_text for line in lines] == list(map(str, TIMES))
    monkeypatch.setattr(delimited, "HEAD_ROWS", 9)
    monkeypatch.setattr(files, "BLOCK_BYTES", 70)
    check(read(FORMS[form]))


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compression_is_seen_from_the_bytes(module, read, check, refusal):
    data = module.compress(FORMS["utf-16"])
    check(read(data))
    assert "cut short" in refusal(data[:-20])


def test_a_frame_saved_by_pandas_in_any_format(tmp_path, check):
    frame = pd.DataFrame(VALUES, TIMES.rename("time"), NAMES[1:5]).assign(label=LABELS)
    for save in (frame.to_csv, frame.to_parquet, frame.reset_index().to_parquet):
        save(tmp_path / "misnamed.txt")
        check(read_table(tmp_path / "misnamed.txt"))
    frame.reset_index().to_excel(tmp_path / "book.xlsx")
    check(read_table(tmp_path / "book.xlsx"))


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, content in sheets.items():
        sheet = book.create_sheet(title)
        for row in content:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def test_a_workbook_as_people_lay_it_out(read, check, refusal):
    cells = [
        [None, time.to_pydatetime(), "#N/A" if a != a else a, str(b).replace(".", ","), c, d > 0, e]
        for time, (a, b, c, d), e in zip(TIMES, VALUES.tolist(), LABELS.tolist(), strict=True)
    ]
    data = [["Plant report"], [], [None, *NAMES], [None, None, "°C", "l/min"], *cells[:5], []]
    data += [*cells[5:], [None, "Total", 1, 2, 3]]
    check(read(workbook(Notes=[["Made by", "Ann"], ["Version", 2]], Data=data)))
    twice = workbook(March=data, April=data)
    assert "(March, April): pick one with --sheet=" in refusal(twice)
    check(read(twice, sheet="april"))
    check(read(twice, sheet=2))
    assert "March, April" in refusal(twice, sheet="May")
    assert "damaged workbook" in refusal(twice[:1500])


def test_a_workbooks_real_numbers_are_never_taken_for_thousands(read, same):
    cells = [["day", "clock", "a"]]
    for hour, value in enumerate([1.234, "2,5", "1.500,5"]):
        cells.append([datetime.date(2024, 3, 1), datetime.time(hour + 1), value])
    table = read(workbook(Data=cells))
    same(table.values, [[1.234], [2.5], [1500.5]])
    assert table.time[2] == pd.Timestamp("2024-03-01 03:00")


def test_standard_input_and_a_fifo(tmp_path, monkeypatch, check):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(csv().encode()))))
    check(read_table("-"))
    os.mkfifo(fifo := tmp_path / "fifo")
    threading.Thread(target=fifo.write_bytes, args=[FORMS["utf-16"]], daemon=True).start()
    check(read_table(fifo))


def test_read_frame_keeps_every_column_and_refuses_a_cut_row(save, same):
    frame = read_frame(save(FORMS["thousands points"]))
    assert list(frame) == NAMES and list(frame["time"]) == list(map(str, TIMES))
    same(frame[NAMES[1:5]], VALUES)
    with pytest.raises(JaxadError, match="line 13 has 4 cells"):
        read_frame(save(csv()[:-9]), ReadOptions())


@pytest.mark.parametrize("seed", range(4))
def test_random_damage_gives_a_table_or_one_line(seed, read):
    generator, schema = random.Random(seed), read(csv()).schema
    for _ in range(40):
        form = generator.choice(list(FORMS.values()))
        data = bytearray(form.encode() if isinstance(form, str) else form)
        for _ in range(generator.randint(1, 6)):
            at = generator.randrange(len(data) + 1)
            new = bytes(generator.choices(b'",;\n\r\t -:./09e\xe9\0', k=generator.randint(0, 3)))
            data[at : at + generator.choice([0, 1, 3, 40, 900])] = new
        for attempt in (
            read,
            lambda d: read(d, schema),
            lambda d: list(Reader(schema).pipe(io.BytesIO(d))),
        ):
            try:
                attempt(bytes(data))
            except JaxadError as error:
                assert "\n" not in str(error)
