"""The layout of lines of text: their cells and delimiter, the header, and the first row of data."""

import csv
import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence

from jaxad.errors import JaxadError
from jaxad.io.cells import Gaps, fold, is_quantity, kind_of, split_unit
from jaxad.io.column_names import absent, locate, numbered, suggests, tidy_names
from jaxad.io.options import ReadOptions
from jaxad.io.schema import Schema
from jaxad.notes import Note

HEAD_ROWS = 200
_MOST_UNIT_ROWS = 3
_COLUMNS_JUDGED = 300
_UNIT = re.compile(
    r"[(\[].*[)\]]|(vol|wt)?\.? ?[°%] ?\S{0,6}|[a-zμ]{1,3}[23]?/[a-z]{1,3}[23]?"
    r"|[kmμ](pa|w|wh|v|a|hz|g|m|s|b)|m?bar|psi|rpm|hz|pa|ppm|deg ?[cf]?|sec|units?"
)
_WHOLE = re.compile(r"\s*-?\d+\s*")
DELIMITERS = ("\t", ";", ",", "|", " ")  # in order of preference
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_ONE_DECIMAL_COMMA = re.compile(r"\s*[-+]?[\d.]+(,\d+)?\s*")
_CELLS_JUDGED = 60
_LINES_IN_A_CELL = 100

Block = tuple[int, str]  # the number of the first line, and lines that each end in a line feed
Record = tuple[int, list[str]]  # the number of a row's first line, and its cells


def records(
    lines: Sequence[str], delimiter: str, first_line: int = 1, width: float = math.inf
) -> Iterator[Record]:
    """Rows of cells, leaving out the empty ones. A quoted cell may span lines.

    A line whose quote is not closed has no cells, and swallows no later row of this `width`.
    """
    end = 0
    for start, text in enumerate(lines):
        if start < end:
            continue
        end = start + 1
        while (is_open := '"' in text and opens_quote(text, delimiter)) and not (
            end == min(len(lines), start + _LINES_IN_A_CELL)
            or _is_row(lines[end], delimiter, width)
        ):
            text, end = f"{text}\n{lines[end]}", end + 1
        if is_open:
            end = start + 1
            yield first_line + start, []
        elif any(map(str.strip, cells := split(text, delimiter))) or text == '""':
            yield first_line + start, cells


def opens_quote(text: str, delimiter: str) -> bool:
    """A quote in the middle of a cell, as in `5" pipe`, opens nothing."""
    return text.count('"') % 2 == 1 and split(f"{text}{delimiter}end", delimiter)[-1] != "end"


def waits_for_quote(lines: Sequence[str], delimiter: str, width: float) -> bool:
    """Whether a line that comes after these might still close the quote that the first opens."""
    has_row = any(_is_row(line, delimiter, width) for line in lines[1:_LINES_IN_A_CELL])
    return len(lines) < _LINES_IN_A_CELL and not has_row


def _is_row(line: str, delimiter: str, width: float) -> bool:
    cells = split(line, delimiter)
    whole = len(cells) >= width and line.count('"') % 2 == 0
    return whole and any(kind_of(cell) in ("number", "time") for cell in cells)


def split(line: str, delimiter: str, runs: bool = True) -> list[str]:
    """A line's cells. With `runs`, any run of blanks counts as one space."""
    blanks = delimiter == " " and runs
    if '"' not in line:
        return line.split(None if blanks else delimiter)
    line = line.replace("\t", " ").strip() if blanks else line
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=runs))
    except (csv.Error, ValueError):  # A cell is huge, or the delimiter cannot be one.
        return [line]


def is_sar_remark(cells: Sequence[str], delimiter: str) -> bool:
    """Whether a line is one of the averages or notices of a restart that `sar` adds to its rows."""
    if delimiter == " ":
        return cells[:1] == ["Average:"] or "LINUX RESTART" in " ".join(cells[:4])
    return delimiter == ";" and "".join(cells[3:4]).startswith("LINUX-RESTART")


def declared_delimiter(line: str) -> str | None:
    """The delimiter in a line such as `sep=;`, which Excel looks for."""
    match = _DECLARATION.fullmatch(line)
    return match[1] if match and match[1].isascii() and match[1] != '"' else None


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
    lines = [line for line in lines if line.strip()]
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
    one_value = all(map(_is_value, later[-20:]))
    if one_value or merits.get(" ", 0) < (1 if len(merits) > 1 else 0.1):
        merits.pop(" ", None)
    return max(merits, key=merits.__getitem__, default=",")


def _is_value(cell: str) -> bool:
    return kind_of(cell) != "word" or (not cell[-1].isdecimal() and is_quantity(cell))


def _share_of_values(rows: Sequence[Sequence[str]]) -> float:
    cells = [cell.strip() for row in rows for cell in row[:_CELLS_JUDGED]]
    return sum(len(c) for c in cells if _is_value(c)) / max(1, sum(map(len, cells)))


def find_layout(
    rows: Sequence[Record], options: ReadOptions, expect: Schema | None
) -> tuple[list[str] | None, list[Record], list[Note]]:
    """The header, the rows that are data, and notes on titles and units. No row may be empty."""
    if not rows:
        raise JaxadError("the file is empty")
    gaps = Gaps(options.na_values).among_numbers
    if options.header_row == 0:
        return None, list(rows), []
    notes = []
    if options.header_row is None:
        header, start = _remembered_header(rows, expect) or _find_header(rows, gaps, expect)
        if titles := rows[: start if header is None else header]:
            where = f"{_span(titles)}; see --header_row="
            notes.append(Note("lines above the table were skipped", detail=where))
        if header is None:
            return None, list(rows[start:]), notes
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
    return rows[header][1], body, notes


def first_readings(
    lines: list[str], options: ReadOptions, expect: Schema
) -> tuple[Record, str] | None:
    """The first row of a pipe that is plainly no title, header or units, and its delimiter."""
    gaps = Gaps(options.na_values).among_numbers
    given = options.delimiter or declared_delimiter("".join(lines[:1]))
    wanted = expect.needed if expect.name_columns else expect.channels
    numeric = [expect.value_column or ""] if expect.name_columns else expect.channels
    numeric = [name for name in numeric if name not in (*expect.states, *expect.units)]
    has_header = expect.named and options.header_row != 0 and len(expect.columns) > 1
    for delimiter in ([given] if given else candidates(expect)) if has_header else ():
        names: Sequence[str] = ()
        for line, cells in records(lines, delimiter):
            if not names and cells and options.header_row in (None, line):
                tidy = tidy_names(cells[0].removeprefix("# "), *cells[1:])[0]
                found = len(wanted) - len(absent(wanted, tidy))
                most = found >= min(len(wanted), max(2, len(wanted) / 2))
                names = tidy if most and len(tidy) > 1 else []
            elif names and 2 * len(cells) > len(names):
                repeated = tidy_names(*cells)[0] == names
                if not (repeated or is_units(cells, gaps, locate(numeric, names))):
                    return (line, cells), delimiter
        if names:
            return None
    misfits = 0
    for line, row in enumerate(lines, 1):
        if line <= int(options.header_row or 0) or not row.strip():
            continue
        delimiter = given or find_delimiter([row], options, expect)
        if is_sar_remark(cells := split(row, delimiter), delimiter):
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
        if wanted <= set(map(fold, tidy_names(*rows[i][1])[0])):
            return i, i + 1
    return None


def _find_header(
    rows: Sequence[Record], gaps: Collection[str], expect: Schema | None
) -> tuple[int | None, int]:
    """The positions of the header, if there is one, and of the first row that is plainly data."""
    table = [cells for _, cells in rows]
    kinds = [[kind_of(cell, gaps) for cell in cells[:_COLUMNS_JUDGED]] for cells in table]
    usual = _usual_kinds(kinds[len(kinds) // 2 :])
    is_data = [_is_data(row, usual) for row in kinds]
    data = (i for i in range(len(rows)) if is_data[i] or _is_outage(table[i], kinds[i], usual))
    start = next(data, len(rows))
    if start + 1 < len(rows) and _is_stamped_header(table[start], kinds[start], usual):
        adjoins = start > 0 and rows[start - 1][0] + 1 == rows[start][0]
        if not (adjoins and len(table[start - 1]) == len(usual)):
            return start, start + 1
    if start + 1 < len(rows) and counts_columns(table[start]) and "word" in kinds[start + 1]:
        later = (i for i in range(start + 1, len(rows)) if is_data[i])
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
        if suggests(word, "time") or suggests(word, "label") or suggests(word, "index"):
            merit += 1.5
        elif kind_of(word) == "word":
            merit += 0.25 if _UNIT.fullmatch(word) or word.endswith(":") else 1
    return merit


def _is_numeric_header(rows: Sequence[Record], expect: Schema | None) -> bool:
    """Whether a first row of whole numbers names the columns."""
    line, first = rows[0]
    later = [cells for _, cells in rows[1:] if len(cells) == len(first)]
    whole = [list(map(_WHOLE.fullmatch, column)) for column in zip(*later, strict=True)]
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
