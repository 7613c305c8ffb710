"""Headers, numbers and damage: each is read rightly, or refused with its cause and its flag."""

import io
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from jaxad import JaxadError
from jaxad.io import ReadOptions, read_table
from tests.io.exports import Row

NAN = np.nan


@pytest.mark.parametrize(
    ("content", "channels", "values"),
    [
        ("1.5,2\n3,4\n", "0 1", [[1.5, 2], [3, 4]]),
        ("7.5\n", "0", [[7.5]]),
        ("1,5;2\n3;4,5\n", "0 1", [[1.5, 2], [3, 4.5]]),
        ("  1.5e+00   2\n -3      4 \n", "0 1", [[1.5, 2], [-3, 4]]),
        ("# a b\n1.5 2\n3 4\n", "a b", [[1.5, 2], [3, 4]]),
        ("Report\n1.5,2,3\n3,4,5\n", "0 1 2", [[1.5, 2, 3], [3, 4, 5]]),
        ("0,1\n0.5,1.5\n2.5,3.5\n", "0 1", [[0.5, 1.5], [2.5, 3.5]]),
        (",0,1\n0,5,6\n1,7,8\n", "0 1", [[5, 6], [7, 8]]),
        ("2024-03-01 10:00,5\n2024-03-01 10:01,6\n", "1", [[5], [6]]),
        ("1700000000,5\n1700000060,6\n", "1", [[5], [6]]),
        ("time,101,102\n2024-03-01,5,6\n2024-03-02,7,8\n", "101 102", [[5, 6], [7, 8]]),
        ("a,a,A,a.1\n5,2,3,4\n", "a a.2 A a.1", [[5, 2, 3, 4]]),
        ("a,b\nNA,NA\n5,\n,\nNA,NA\n", "a b", [[NAN, NAN], [5, NAN], [NAN, NAN]]),
        ('a\n""\n5\n\n""\n6\n', "a", [[NAN], [5], [NAN], [6]]),
        ("a,b,c\n5,,inf\n6,,-Infinity\n", "a b c", [[5, NAN, np.inf], [6, NAN, -np.inf]]),
        ("a,b\n1.234,987\n2.345,6\n", "a b", [[1.234, 987], [2.345, 6]]),
        ("a\tb\n1.234\t987\n2.345\t6\n", "a b", [[1.234, 987], [2.345, 6]]),
        ("a;b\n1,234;987\n2,345;6\n", "a b", [[1.234, 987], [2.345, 6]]),
        ("a;b\n1.234;0,5\n987;6\n", "a b", [[1234, 0.5], [987, 6]]),
        ('a,b\n"1,23,456.5",5-\n"1,200",6\n', "a b", [[123456.5, -5], [1200, 6]]),
        ("a,b\n45%,12.5 °C\n7%,-3 °C\n", "a b", [[45, 12.5], [7, -3]]),
        ("a,b\n$1.50,2 €\n-$2.50,3 €\n", "a b", [[1.5, 2], [-2.5, 3]]),
        ("a,b\non,off\noff,on\non,on\n", "a b", [[1, 0], [0, 1], [1, 1]]),
        ("a,m\n,low\n5,high\n6,low\n", "a m", [[NAN, 1], [5, 0], [6, 1]]),
        ("a,b,note\n5,6\n7,8,seen\n9,1\n", "a b", [[5, 6], [7, 8], [9, 1]]),
        ("Year,Month,Day,a\n2024,1,1,5\n2024,1,2,6\n", "a", [[5], [6]]),
        ("x,y,z\n5,0,1\n3,1,2\n", "x y z", [[5, 0, 1], [3, 1, 2]]),
    ],
)
def test_small_files(content, channels, values, read, stream, same):
    table = read(content)
    assert table.channels == tuple(channels.split())
    same(table.values, values)
    same(read(content, table.schema).values, values)
    same([row.values for row in stream(content, table.schema) if isinstance(row, Row)], values)


@pytest.mark.parametrize(
    ("content", "cause", "options", "values"),
    [
        ('a,b\n"1,234",5\n"2,345",6\n', "1,234", {"decimal": "."}, [[1234, 5], [2345, 6]]),
        ('a,b\n"1,234",5\n"2,345",6\n', "1,234", {"decimal": ","}, [[1.234, 5], [2.345, 6]]),
        ("a;b\n1.234;5\n987;6\n", "1.234", {"decimal": ","}, [[1234, 5], [987, 6]]),
        ("a\tb\n1.234\t5\n987\t6\n", "1.234", {"decimal": ","}, [[1234, 5], [987, 6]]),
        ("a\n12,5\n13,75\n", "line 2", {"decimal": ","}, [[12.5], [13.75]]),
        ("0,1,2\n3,4,5\n", "line 1", {"header_row": 0}, [[0, 1, 2], [3, 4, 5]]),
        ("0\n0.5\n1.5\n", "line 1", {"header_row": 1}, [[0.5], [1.5]]),
        ("11,12\n" + "0.5,1.5\n" * 5, "line 1", {"header_row": 1}, [[0.5, 1.5]] * 5),
        ("1.5,ERR\n2.5,3\n4,5\n", "line 1", {"header_row": 1}, [[2.5, 3], [4, 5]]),
        ("a,b\n5,Bad\n6,7\n", "'Bad'", {"na_values": "bad"}, [[5, NAN], [6, 7]]),
        ("a,b\n5,7\n6,Bad\n8,Bad\n", "line 3", {"ignore": "B"}, [[5], [6], [8]]),
        ("a,b\n5,230\n6,FALSE\n", "'FALSE'", {"na_values": "false"}, [[5, 230], [6, NAN]]),
        ("a,b\n5,12 kB\n6,3 ms\n", "column 'b'", {"ignore": "b"}, [[5], [6]]),
        ("Давление,b\n5,6\n".encode("cp1251"), "UTF-8", {"encoding": "cp1251"}, [[5, 6]]),
        ("a:b\n5.5:6\n7:8.5\n", "no column holds", {"delimiter": ":"}, [[5.5, 6], [7, 8.5]]),
    ],
)
def test_doubt_names_the_flag_that_settles_it(content, cause, options, values, refusal, read, same):
    message = refusal(content)
    assert cause in message and f"--{next(iter(options))}=" in message
    same(read(content, **options).values, values)


@pytest.mark.parametrize("row", [1, 150, 2999])
def test_a_stray_word_anywhere_is_reported_with_its_line(row, refusal, read, same):
    values = np.random.default_rng(0).normal(size=(3000, 2))
    lines = [f"{a!r},{b!r}" for a, b in values.tolist()]
    lines[row] = lines[row].partition(",")[0] + ",I/O Timeout"
    content = "a,b\n\n" + "\n".join(lines)
    assert f"(line {row + 3}), column 'b': 'I/O Timeout'" in refusal(content)
    values[row, 1] = NAN
    same(read(content, na_values=["i/o timeout"]).values, values)


def test_a_late_row_can_prove_the_decimal_sign(read):
    table = read("a;b\n" + "1.234;987\n" * 300 + "5;0,5\n")
    assert table.values[0].tolist() == [1234, 987]


def test_a_given_decimal_sign_is_held_to(refusal):
    assert "'12.5' is not a number with --decimal=," in refusal("a;b\n12.5;1\n", decimal=",")


def test_a_number_can_mean_no_reading(read, same):
    table = read("a,b\n-9999,1\n-9999.0,2\n3,4\n", na_values="-9999")
    same(table.values, [[NAN, 1], [NAN, 2], [3, 4]])
    same(read("a,b\n-9999,1\n", table.schema).values, [[NAN, 1]])


@pytest.mark.parametrize("damaged", ["5,6", "5,6,7,8", "restarted"])
def test_a_rare_ragged_line_is_skipped_and_many_are_refused(damaged, read, refusal):
    good = "1.5,2,3\n" * 10
    for content, line in (
        (f"a,b,c\n{good}{damaged}\n{good}", 12),
        (f"a,b,c\n{good * 2}{damaged}", 22),
    ):
        table = read(content)
        assert len(table.values) == 20 and f"first line {line}," in table.notes[0]
    assert "line 12 has" in refusal(f"a,b,c\n{good}{damaged}\n{good}{damaged}\n{good}")


def test_unquoted_decimal_commas_between_commas_are_refused(refusal):
    assert "line 2 has 4 cells where 2" in refusal("a,b\n1,5,2,5\n3,5,4,5\n")


def test_an_open_quote_cannot_swallow_rows(refusal):
    assert "line 3 has a quote" in refusal('a,b,c\n1,2,x\n3,4,"y\n5,6,x\n7,8,y\n')


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def test_npy(read, same):
    values = np.arange(6.0).reshape(3, 2)
    same(read(npy(values)).values, values)
    same(read(npy(values.astype(">i2")[:, 0])).values, values[:, :1])
    assert read(npy(np.array([(1.5, 2)], [("a", float), ("b", int)]))).channels == ("a", "b")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("\ufeff\n \n,,\n", "empty"),
        ("a,b\n", "no rows"),
        ("name,city\nAnn,Oslo\nBo,Rome\n", "no column holds readings"),
        (np.random.default_rng(0).bytes(3000), "binary"),
        (bytes(3000), "binary"),
        ('{"a": [1, 2]}', "JSON"),
        (pickle.dumps([1.5]), "pickle"),
        (npy(np.array([{}], object)), "Python objects"),
        (npy(np.zeros((9, 2)))[:-5], "cut short"),
        (npy(np.zeros((2, 2, 2))), "(2, 2, 2)"),
        (npy(np.zeros((2, 2), complex)), "complex"),
        (pd.DataFrame({"a": [1.0]}).to_parquet()[:-9], "Parquet"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "Excel"),
        ("a,b\n1,2\n".encode("utf-16")[:-1], "utf-16"),
        (",".join(["1.5"] * 20_000), "limit of 10,000"),
        (npy(np.zeros((1, 10_001))), "limit of 10,000"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_what_is_no_table_is_named(content, cause, refusal):
    assert cause in refusal(content)


def test_a_folder_and_a_missing_file(tmp_path):
    with pytest.raises(JaxadError, match="folder"):
        read_table(tmp_path)
    with pytest.raises(JaxadError, match=r"absent\.csv: there is no such file"):
        read_table(tmp_path / "absent.csv")


def test_a_code_page_is_noted_or_remembered(read, refusal):
    assert "--encoding=" in read("Température\n5\n".encode("cp1252")).notes[0]
    russian = "Давление\n5\n".encode("cp1251")
    assert read(russian, read(russian, encoding="cp1251").schema).channels == ("Давление",)
    assert "is not utf-8" in refusal(russian, encoding="utf8")


@pytest.mark.parametrize(
    "option",
    [
        {"delimiter": "ab"},
        {"decimal": "x"},
        {"header_row": -1},
        {"encoding": "zlib"},
        {"day_first": 7},
    ],
)
def test_bad_options(option):
    with pytest.raises(JaxadError, match=f"--{next(iter(option))}="):
        ReadOptions(**option)


def test_jax_is_not_imported():
    code = "import sys, jaxad.io; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
