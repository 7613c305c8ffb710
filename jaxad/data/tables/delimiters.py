"""Splitting lines into cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from jaxad.data.tables.cells import kind_of
from jaxad.data.tables.options import ReadOptions
from jaxad.data.tables.schema import Schema
from jaxad.errors import JaxadError

DELIMITERS = ("\t", ";", ",", "|", " ")  # in order of preference
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_ONE_DECIMAL_COMMA = re.compile(r"\s*[-+]?[\d.]+(,\d+)?\s*")
_CELLS_JUDGED = 60

Record = tuple[int, list[str]]  # the number of a row's first line, and its cells


def records(lines: Iterable[str], delimiter: str, first_line: int = 1) -> Iterator[Record]:
    """Rows of cells, leaving out the empty ones. A quoted cell may span lines."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = first_line
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield number, cells
            number = first_line + reader.line_num
    except csv.Error:
        raise JaxadError(
            f"line {number} has a quote that is never closed, or a huge cell"
        ) from None


def split(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        return next(records([line], delimiter), (0, [""]))[1]
    return line.split(None if delimiter == " " else delimiter)


def declared_delimiter(line: str) -> str | None:
    """The delimiter in a line such as `sep=;`, which Excel looks for."""
    match = _DECLARATION.fullmatch(line.rstrip("\n"))
    return match[1] if match and match[1].isascii() else None


def usual_width(rows: Sequence[Sequence[object]]) -> int:
    """The commonest length among the later rows, which titles have not reached."""
    counts = Counter(map(len, rows[len(rows) // 2 :]))
    return max(counts, key=lambda width: (counts[width], sum(len(r) == width for r in rows), width))


def candidates(expect: Schema | None) -> tuple[str, ...]:
    """The usual delimiters, then the first table's if it was another."""
    own = expect.delimiter if expect else None
    return DELIMITERS if own is None or own in DELIMITERS else (*DELIMITERS, own)


def find_delimiter(lines: Sequence[str], options: ReadOptions, expect: Schema | None) -> str:
    """The delimiter that leaves the most of the text in cells that are numbers or times."""
    if given := options.delimiter or declared_delimiter("".join(lines[:1])):
        return given
    lines = [line.rstrip("\n") for line in lines if line.strip()]
    later = lines[len(lines) // 2 :]
    decimal = options.decimal or (expect.decimal if expect and len(expect.columns) == 1 else None)
    if not lines or (decimal == "," and all(map(_ONE_DECIMAL_COMMA.fullmatch, later))):
        return ";"
    merits = {}
    for delimiter in candidates(expect):
        rows = [split(line, delimiter) for line in lines[-20:] if delimiter in line.strip(" ")]
        if len(rows) >= len(later[-20:]) / 2 and usual_width(rows) > 1:
            merits[delimiter] = _share_of_values(rows[len(rows) // 2 :])
    # Blanks also occur inside cells, as in times, so they separate only where nothing else can.
    one_value = all(kind_of(line) != "word" for line in later[-20:])
    if one_value or merits.get(" ", 0) < (1 if len(merits) > 1 else 0.1):
        merits.pop(" ", None)
    return max(merits, key=merits.__getitem__, default=",")


def _share_of_values(rows: Sequence[Sequence[str]]) -> float:
    cells = [cell.strip() for row in rows for cell in row[:_CELLS_JUDGED]]
    return sum(len(c) for c in cells if kind_of(c) != "word") / max(1, sum(map(len, cells)))
