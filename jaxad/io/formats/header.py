"""Finding the header and the first row of data among the first rows of a file or a pipe."""

import re
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from jaxad.errors import JaxadError
from jaxad.io.cells import Gaps, fold, kind_of
from jaxad.io.column_names import locate, names_index, names_label, names_time, numbered, tidy_names
from jaxad.io.formats import text
from jaxad.io.formats.text import Record, usual_width
from jaxad.io.options import ReadOptions
from jaxad.io.schema import Schema
from jaxad.io.units import is_quantity, split_unit
from jaxad.notes import Note

HEAD_ROWS = 200
_MOST_UNIT_ROWS = 3
_COLUMNS_JUDGED = 300
_UNIT = re.compile(
    r"[(\[].*[)\]]|(vol|wt)?\.? ?[°%] ?\S{0,6}|[a-zμ]{1,3}[23]?/[a-z]{1,3}[23]?"
    r"|[kmμ](pa|w|wh|v|a|hz|g|m|s|b)|m?bar|psi|rpm|hz|pa|ppm|deg ?[cf]?|sec|units?"
)
_WHOLE = re.compile(r"\s*-?\d+\s*")


class Layout(NamedTuple):
    header: list[str] | None
    body: list[Record]  # the given rows that are data
    notes: list[Note]


def find_layout(rows: Sequence[Record], options: ReadOptions, expect: Schema | None) -> Layout:
    """Tell titles, header and units from data. `rows` has no empty row."""
    if not rows:
        raise JaxadError("the file is empty")
    gaps = Gaps(options.na_values).among_numbers
    if options.header_row == 0:
        return Layout(None, list(rows), [])
    notes = []
    if options.header_row is None:
        header, start = _remembered_header(rows, expect) or _find_header(rows, gaps, expect)
        if titles := rows[: start if header is None else header]:
            where = f"{_span(titles)}; see --header_row="
            notes.append(Note("lines above the table were skipped", detail=where))
        if header is None:
            return Layout(None, list(rows[start:]), notes)
    else:
        header = next((i for i, row in enumerate(rows) if row[0] == options.header_row), None)
        if header is None:
            raise JaxadError(f"--header_row={options.header_row} names a line with nothing on it")
    body = list(rows[header + 1 :])
    later = [[kind_of(c, gaps) for c in cells[:_COLUMNS_JUDGED]] for _, cells in body[-20:]]
    usual = _usual_kinds(later[len(later) // 2 :]) if later else []
    numeric = [position for position, kind in enumerate(usual) if kind in ("number", "time")]
    units = next((i for i, row in enumerate(body) if not is_units(row[1], gaps, numeric)), 0)
    if 0 < units <= _MOST_UNIT_ROWS:
        kind = "words under the header were skipped as units"
        notes.append(Note(kind, detail=_span(body[:units])))
        body = body[units:]
    return Layout(rows[header][1], body, notes)


def first_readings(
    lines: list[str], options: ReadOptions, expect: Schema
) -> tuple[Record, str] | None:
    """The first row of a pipe that is plainly no title, header or units, and its delimiter."""
    gaps = Gaps(options.na_values).among_numbers
    given = options.delimiter or text.declared_delimiter("".join(lines[:1]))
    wanted = expect.needed if expect.name_columns else expect.channels
    numeric = [expect.value_column or ""] if expect.name_columns else expect.channels
    numeric = [name for name in numeric if name not in (*expect.states, *expect.units)]
    has_header = expect.named and options.header_row != 0 and len(expect.columns) > 1
    for delimiter in ([given] if given else text.candidates(expect)) if has_header else ():
        names: list[str] = []
        for line, cells in text.records(lines, delimiter):
            if not names and cells and options.header_row in (None, line):
                tidy = tidy_names([cells[0].removeprefix("# "), *cells[1:]])[0]
                found = len(wanted) - locate(wanted, tidy).count(None)
                most = found >= min(len(wanted), max(2, len(wanted) / 2))
                names = tidy if most and len(tidy) > 1 else []
            elif names and 2 * len(cells) > len(names):
                repeated = tidy_names(cells)[0] == names
                if not (repeated or is_units(cells, gaps, locate(numeric, names))):
                    return (line, cells), delimiter
        if names:
            return None
    misfits = 0
    for line, row in enumerate(lines, 1):
        if line <= int(options.header_row or 0) or not row.strip():
            continue
        delimiter = given or text.find_delimiter([row], options, expect)
        if text.is_sar_remark(cells := text.split(row, delimiter), delimiter):
            continue
        fits = _fits(cells, gaps, expect)
        misfits = 0 if fits is False or line < (expect.header_row or 0) else misfits + 1
        if misfits and (fits or misfits == _MOST_UNIT_ROWS):
            return (line, cells), delimiter
    return None


def _fits(cells: list[str], gaps: Collection[str], expect: Schema) -> bool | None:
    """Whether a row with no header is one like training's; None if it has other readings."""
    kinds = [kind_of(split_unit(cell)[0] if expect.units else cell, gaps) for cell in cells]
    if not any(map(str.strip, cells)) or (counts_columns(cells) and expect.header is not False):
        return False
    spelt_out = all(map(str.strip, cells)) and "word" not in kinds and len(cells) > 1
    if not ("number" in kinds or spelt_out or ("time" in kinds and expect.states)):
        return False  # A date alone is a title.
    if kinds[0] == "word" and "gap" in kinds[-2:]:  # as in `Interval,60,,`
        return False
    worded = {*expect.states, *expect.group_columns, *expect.name_columns}
    for own in (kinds, kinds[:-1] * (not cells[-1].strip()), [k for k in kinds if k != "time"]):
        names = expect.names_by_position(len(own), in_file=True) or []
        words = {name for name, kind in zip(names, own, strict=False) if kind == "word"}
        if names and words.intersection(expect.needed) <= worded:
            return True
    return False if "word" in kinds else None


def header_line(options: ReadOptions, expect: Schema | None) -> int:
    """The line on which the header is said to be, now or in training; else 0."""
    return int(options.header_row or (expect and expect.header_row) or 0)


def is_units(cells: Sequence[str], gaps: Collection[str], numeric: Iterable[int | None]) -> bool:
    """Whether a row under the header describes the `numeric` columns, and holds no readings."""
    kinds = [kind_of(cell, gaps) for cell in cells]
    numbers = [fold(cell) for cell, kind in zip(cells, kinds, strict=True) if kind == "number"]
    if len(cells) > 1 and {cell.strip() for cell in cells} - {""} == {"-"}:
        return True
    words = {i for i, kind in enumerate(kinds) if kind == "word" and not is_quantity(cells[i])}
    if words.isdisjoint(numeric) or "time" in kinds:
        return False
    # A quantity without a dimension has the unit 1.
    return not numbers or (set(numbers) == {"1"} and any(_UNIT.fullmatch(fold(c)) for c in cells))


def counts_columns(cells: Sequence[str]) -> bool:
    """Whether a row is 0, 1, 2, ..., which pandas writes for columns without names."""
    given = [cell.strip() for cell in cells]
    return given in (numbered(len(given)), ["", *numbered(len(given) - 1)])


def _span(rows: Sequence[Record]) -> str:
    first, last = rows[0][0], rows[-1][0]
    return f"line {first}" if first == last else f"lines {first} to {last}"


def _remembered_header(rows: Sequence[Record], expect: Schema | None) -> tuple[int, int] | None:
    """If training was told its header's line: the row with the same names, wherever it now is."""
    if expect is None or not (expect.header_row and expect.named):
        return None
    wanted = set(map(fold, expect.name_columns or expect.channels))
    ranked = sorted(range(len(rows)), key=lambda i: rows[i][0] != expect.header_row)
    for i in ranked:
        if wanted <= set(map(fold, tidy_names(rows[i][1])[0])):
            return i, i + 1
    return None


def _find_header(
    rows: Sequence[Record], gaps: Collection[str], expect: Schema | None
) -> tuple[int | None, int]:
    """The positions of the header, if there is one, and of the first row that is plainly data."""
    table = [cells for _, cells in rows]
    kinds = [[kind_of(cell, gaps) for cell in cells[:_COLUMNS_JUDGED]] for cells in table]
    usual = _usual_kinds(kinds[len(kinds) // 2 :])
    data = (
        i for i, row in enumerate(kinds) if _is_data(row, usual) or _is_outage(table[i], row, usual)
    )
    start = next(data, len(rows))
    if start + 1 < len(rows) and _is_stamped_header(table[start], kinds[start], usual):
        adjoins = start > 0 and rows[start - 1][0] + 1 == rows[start][0]
        if not (adjoins and len(table[start - 1]) == len(usual)):
            return start, start + 1
    if start + 1 < len(rows) and counts_columns(table[start]) and "word" in kinds[start + 1]:
        later = (i for i in range(start + 1, len(rows)) if _is_data(kinds[i], usual))
        start = following if (following := next(later, start)) > start + 1 else start

    if start == len(rows):  # With words alone, nothing sets a later row apart as the header.
        full = (i for i, row in enumerate(kinds) if row.count("word") * 2 > len(usual))
        return next(full, 0), start

    known = {fold(name) for name in expect.channels} if expect and expect.named else set()
    used = [i for i, kind in enumerate(usual) if kind != "gap"]
    merits = {}
    for i in range(start):
        filled = sum(bool(cell.strip()) for cell in table[i][:_COLUMNS_JUDGED])
        if len(used) <= 2 * filled and (len(table[i]) > 1 or usual_width(table) == 1):
            # Of two equal rows, one that is set apart from the data is the title.
            adjoins = rows[start - 1][0] - rows[i][0] == start - 1 - i
            merits[i] = (_merit(table[i], known), adjoins, -i if len(usual) > 1 else i)
    if not merits:
        return (start if _is_numeric_header(rows[start:], expect) else None), start
    best = max(merits, key=merits.__getitem__)
    mostly_numbers = kinds[best].count("number") >= max(1, kinds[best].count("word"))
    if mostly_numbers and "time" not in usual and merits[best][0] <= kinds[best].count("word"):
        return (best, start) if _hint_or_ask(rows[best][0], expect) else (None, best)
    return best, start


def _usual_kinds(rows: Sequence[Sequence[str]]) -> list[str]:
    usual = []
    for position in range(max(map(len, rows))):
        kinds = [row[position] for row in rows if position < len(row) and row[position] != "gap"]
        usual.append(max(("time", "number", "word"), key=kinds.count) if kinds else "gap")
    return usual


def _is_data(row: Sequence[str], usual: Sequence[str]) -> bool:
    pairs = [pair for pair in zip(row, usual, strict=False) if pair[1] in ("number", "time")]
    if not pairs or 2 * len(row) <= len(usual):
        return False
    if row[0] == "word" and usual[0] == "gap":  # a setting's name, as in LabVIEW's `Samples 400`
        return False
    if ("time", "time") in pairs:  # A date alone may be a title.
        return len(row) - row.count("gap") > 1 or len(usual) == 1
    fitting = [kind == wanted for kind, wanted in pairs if kind != "gap"]
    return all(fitting) and (bool(fitting) or set(row) == {"gap"})


def _is_stamped_header(cells: Sequence[str], row: Sequence[str], usual: Sequence[str]) -> bool:
    """Whether a row is a time and then names, as `sar` writes its header."""
    names = [cell for cell, kind in zip(cells, usual, strict=False) if kind == "number"]
    worded = row[0] == "time" and set(row[1:]) == {"word"} and len(row) == len(usual)
    return worded and len(set(names)) == len(names) > 1


def _is_outage(cells: Sequence[str], row: Sequence[str], usual: Sequence[str]) -> bool:
    """Whether a row is a time and spelt-out gaps. A date with blanks after it may be a title."""
    return len(row) == len(usual) and set(row) == {"time", "gap"} and all(map(str.strip, cells))


def _merit(cells: Sequence[str], known: Collection[str]) -> float:
    """How much a row looks like names: distinct words, above all the expected and usual ones."""
    words = {fold(cell) for cell in cells[:_COLUMNS_JUDGED]}
    merit = 2.0 * sum(word in known for word in words)
    for word in words:
        if names_time(word) or names_label(word) or names_index(word):
            merit += 1.5
        elif kind_of(word) == "word":
            merit += 0.25 if _UNIT.fullmatch(word) or word.endswith(":") else 1
    return merit


def _is_numeric_header(rows: Sequence[Record], expect: Schema | None) -> bool:
    """Whether a first row of whole numbers names the columns."""
    (line, first), later = (
        rows[0],
        [cells for _, cells in rows[1:] if len(cells) == len(rows[0][1])],
    )
    whole = [
        [bool(_WHOLE.fullmatch(cell)) for cell in column] for column in zip(*later, strict=True)
    ]
    fractional = [not all(column) for column in whole]
    if counts_columns(first):
        fits = expect and expect.header is None and len(first) > 2  # an array's own names
        if not first[0].strip() or sum(fractional) >= 2 or fits:
            return True
        return (len(first) > 2 or any(fractional)) and _hint_or_ask(line, expect)
    tags = len(set(first)) == len(first) > 1 and all(map(_WHOLE.fullmatch, first))
    return tags and len(later) > 4 and not any(map(any, whole)) and _hint_or_ask(line, expect)


def _hint_or_ask(line: int, expect: Schema | None) -> bool:
    if expect is None or expect.header is None:
        raise JaxadError(
            f"line {line} could be column names or readings:"
            f" say which with --header_row={line} or --header_row=none"
        )
    return expect.header
