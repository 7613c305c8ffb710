"""Reading a CSV file: its first lines show the layout, and the rest is parsed in blocks."""

import io
import itertools
import re
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import IO

from jaxad.errors import JaxadError
from jaxad.io.cells import Gaps, Number, fold, kind_of, read_number
from jaxad.io.column_names import (
    listed,
    locate,
    may_name_epoch,
    nameless,
    names_index,
    names_time,
    suggests,
)
from jaxad.io.csv_blocks import BlockParser
from jaxad.io.formats.header import HEAD_ROWS, find_layout, header_line
from jaxad.io.formats.json_text import INFLUX_START, JSON_START, read_influx, read_prometheus
from jaxad.io.formats.text import (
    FallbackDecoder,
    Record,
    find_delimiter,
    find_encoding,
    is_sar_remark,
    records,
    usual_width,
)
from jaxad.io.grid import Grid, name_columns
from jaxad.io.options import ReadOptions
from jaxad.io.parse_numbers import customary_sign, proven_signs, sole
from jaxad.io.schema import Schema

BLOCK_CHARACTERS = 2**22
LONGEST_LINE = 2**24
_HEAD_CHARACTERS = 2**20
_LINES_IN_A_CELL = 100
_SMALLEST_EPOCH = 1e8


def read_text(
    file: IO[bytes],
    options: ReadOptions,
    expect: Schema | None,
    check_width: Callable[[int], None],
    blocks_at_once: int | None = None,
) -> Generator[tuple[Grid, bool], None, None]:
    """A file's cells, whole or in pieces of so many blocks, each with whether it is the last."""
    encoding = find_encoding(file.read(4096), options.encoding)
    file.seek(0)
    notes: list[str] = []
    mend = FallbackDecoder(options.encoding, expect.encoding if expect else None, notes)
    text = io.TextIOWrapper(file, encoding, "surrogateescape")
    try:
        export = None if expect and expect.legacy else _read_export(text, mend)
        pieces = _read(text, mend, options, expect, check_width, blocks_at_once)
        for grid, last in pieces if export is None else [(export, True)]:
            grid.notes += notes
            grid.encoding = options.encoding
            notes.clear()
            yield grid, last
    except UnicodeError:
        raise JaxadError(f"the text is cut short, or is not {encoding}: set --encoding=") from None
    finally:
        if not file.closed:
            text.detach()


def _read_export(text: IO[str], mend: FallbackDecoder) -> Grid | None:
    start = text.read(4096).lstrip("\ufeff")
    text.seek(0)
    if JSON_START.match(start):
        return read_prometheus(mend(text.read()))
    grid = read_influx(mend(text.read())) if INFLUX_START.match(start) else None
    text.seek(0)
    return grid


def _read(
    text: IO[str],
    mend: FallbackDecoder,
    options: ReadOptions,
    expect: Schema | None,
    check_width: Callable[[int], None],
    blocks_at_once: int | None,
) -> Iterator[tuple[Grid, bool]]:
    lines = list(io.StringIO(mend(_head(text, header_line(options, expect)))))
    if lines and lines[0].lstrip().lower().startswith(("{", "[{", "[[", "<?xml", "<!doc", "<html")):
        raise JaxadError("this is JSON, XML or HTML: save it as CSV, xlsx or Parquet")
    delimiter = find_delimiter(lines, options, expect)
    rows = [row for row in records(lines, delimiter) if not is_sar_remark(row[1], delimiter)]
    if rows:
        check_width(usual_width([cells for _, cells in rows]))
    header, body, notes = find_layout(rows, options, expect)
    if not body:
        raise JaxadError("there are no rows of data, and at least 1 is needed")
    width = usual_width([cells for _, cells in body])
    if header is not None:
        header = align_header(header, delimiter, body, expect)
    elif width == 2 and delimiter == "," and options.delimiter is None:
        _refuse_split_column(rows, body)
    full = len(header or ()) or width
    names, renamed, named = name_columns(header, full)
    grid = Grid(names, [], named, notes + renamed, header=header is not None, delimiter=delimiter)
    if header and any(map(str.strip, header[width:])):
        grid.optional = tuple(names[width:])
        grid.notes.append(
            f"rows are shorter than the header, and blank in: {listed(grid.optional)}"
        )
    numeric, grid.decimal = _numeric_columns(grid, body, options, expect)
    parser = BlockParser(grid, header, min(width, full), numeric, options.na_values)
    # Rows of gaps alone have no record, so the data is taken to start after the line above it.
    above = [number for number, _ in rows if number < body[0][0]]
    start = body[0][0] if full > 1 or not above else above[-1] + 1
    parser.add("".join(lines[start - 1 :]), start)
    start = len(lines) + 1
    for count in itertools.count():
        if not (block := mend(_whole_rows(text, text.read(BLOCK_CHARACTERS)))):
            break
        # A short last block joins the piece before it, so that totals have rows above them.
        if (
            blocks_at_once
            and count
            and count % blocks_at_once == 0
            and len(block) >= BLOCK_CHARACTERS
        ):
            yield parser.take(last=False), False
        start += parser.add(block, start)
    yield parser.take(last=True), True


def _line(text: IO[str]) -> str:
    if len(line := text.readline(LONGEST_LINE)) == LONGEST_LINE:
        raise JaxadError(f"a line is over {LONGEST_LINE:,} characters long: this is not a table")
    return line


def _head(text: IO[str], header_row: int) -> str:
    lines, filled, size = [], 0, 0
    while (filled < HEAD_ROWS and (size < _HEAD_CHARACTERS or filled < 8)) and (
        line := _line(text)
    ):
        lines.append(line)
        if len(lines) > header_row and line.strip(" \t\n,;"):
            filled, size = filled + 1, size + len(line)
    return _whole_rows(text, "".join(lines))


def _whole_rows(text: IO[str], block: str) -> str:
    """Extend a block to the end of its last line, and of any quoted cell that is open there."""
    block += "" if block.endswith("\n") else _line(text)
    more, quotes = list[str](), block.count('"') if '"' in block else 0
    while quotes % 2 and len(more) < _LINES_IN_A_CELL:
        more.append(_line(text))
        quotes += more[-1].count('"')
    return block + "".join(more)


def align_header(
    header: list[str], delimiter: str, body: list[Record], expect: Schema | None
) -> list[str]:
    """Undo NumPy's `# ` before the names, and R's lack of a name over the row numbers."""
    width = usual_width([cells for _, cells in body])
    if delimiter == " " and header[0] == "#" and len(header) > width:
        return header[1:]
    header = [header[0].removeprefix("# "), *header[1:]]
    if width == len(header) + 1 and any(cells[-1].strip() for _, cells in body):
        return ["", *header] if _has_row_names(header, body, expect) else header
    return header


def _has_row_names(header: list[str], body: list[Record], expect: Schema | None) -> bool:
    """Whether rows start with numbers of their own, which a subset keeps from the whole."""
    firsts = [cells[0].strip() for _, cells in body]
    if not all(map(str.isdecimal, firsts)) or len(set(firsts)) < len(firsts):
        return False
    if firsts == [str(row) for row in range(1, len(body) + 1)]:
        return True
    if expect and expect.columns[:1] == (nameless(0),):
        return True
    numbers = list(map(int, firsts))
    if names_time(header[0]):  # The numbers are the times, unless those come next.
        return len(body) > 2 and kind_of(body[0][1][1]) == "time"
    return len(body) > 2 and numbers == sorted(numbers) and not names_index(header[0])


def _refuse_split_column(rows: list[Record], body: list[Record]) -> None:
    titled = len(rows) > len(body)
    if titled and all(read_number(",".join(cells)) for _, cells in body):
        raise JaxadError(
            f"line {body[0][0]} has one number with a decimal comma, or two numbers:"
            " say which with --decimal=, or --delimiter=,"
        )


def _numeric_columns(
    grid: Grid, body: list[Record], options: ReadOptions, expect: Schema | None
) -> tuple[set[int], str | None]:
    """The columns to convert while reading, which saves keeping their text, and their sign."""
    gaps = Gaps(options.na_values).among_numbers
    wanted = [options.time_column or "", *(options.time_column or "").split(",")]
    wanted += f"{options.group_column or ''},{options.name_column or ''}".split(",")
    if expect:
        wanted += [
            *expect.time_columns,
            *expect.states,
            *expect.group_columns,
            *expect.name_columns,
        ]
    keep_text = set(locate(wanted, grid.names))
    sample = [cells for _, cells in body[: max(8, 5_000 // grid.width)]]
    columns = {}
    for position, name in enumerate(grid.names):
        words = {fold(cells[position]) for cells in sample if position < len(cells)} - gaps
        numbers = [number for word in words if (number := read_number(word))]
        if position in keep_text or not numbers or len(numbers) < len(words) or names_time(name):
            continue
        spoilt = any(re.fullmatch(r"0\d+|\d{15,}", word) for word in words)
        spoilt |= 3 * len(words) <= len(sample) and any(re.search(r"\.\d+0$", w) for w in words)
        if spoilt and suggests(name, "machine", "series", "id"):
            continue  # As a float, the names 007 and 1.10 would lose their zeros.
        may_be_time = may_name_epoch(name) or (position == 0 and not grid.named)
        if not may_be_time or numbers[0].value < _SMALLEST_EPOCH:
            columns[position] = numbers
    proven = proven_signs(number for numbers in columns.values() for number in numbers)
    if sign := options.decimal or sole(proven):
        return set(columns), sign
    # Otherwise the text is kept, as later rows may prove the sign, unless custom leaves no doubt.
    return set(columns) if not proven and _has_points(
        columns.values(), grid, expect
    ) else set(), None


def _has_points(columns: Iterable[list[Number]], grid: Grid, expect: Schema | None) -> bool:
    doubtful = [numbers for numbers in columns if any(number.doubtful for number in numbers)]
    if not doubtful:
        return grid.delimiter == ","
    signs = {number.sign for numbers in doubtful for number in numbers}
    return "," not in signs and customary_sign(".", grid.delimiter, expect, "" in signs) == "."
