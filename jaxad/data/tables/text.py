"""Reading delimited text: its first lines show the layout, and the rest follows in blocks."""

import io
from collections.abc import Callable, Iterable
from typing import IO

from jaxad.data.tables.blocks import BlockParser
from jaxad.data.tables.cells import Gaps, Number, fold, read_number
from jaxad.data.tables.decimals import customary_sign, proven_signs, sole
from jaxad.data.tables.decoding import Mender, find_encoding
from jaxad.data.tables.delimiters import Record, find_delimiter, records, usual_width
from jaxad.data.tables.grid import Grid, name_columns
from jaxad.data.tables.layout import HEAD_ROWS, find_layout
from jaxad.data.tables.names import listed, locate, may_name_epoch, names_time
from jaxad.data.tables.options import ReadOptions
from jaxad.data.tables.schema import Schema
from jaxad.errors import JaxadError

BLOCK_CHARACTERS = 2**22
LONGEST_LINE = 2**24
_HEAD_CHARACTERS = 2**20
_LINES_IN_A_CELL = 100
_SMALLEST_EPOCH = 1e8


def read_text(
    file: IO[bytes], options: ReadOptions, expect: Schema | None, check_width: Callable[[int], None]
) -> Grid:
    encoding = find_encoding(file.read(4096), options.encoding)
    file.seek(0)
    notes: list[str] = []
    mend = Mender(options.encoding, expect.encoding if expect else None, notes)
    text = io.TextIOWrapper(file, encoding, "surrogateescape")
    try:
        grid = _read(text, mend, options, expect, check_width)
    except UnicodeError:
        raise JaxadError(f"the text is cut short, or is not {encoding}: set --encoding=") from None
    finally:
        text.detach()
    grid.notes += notes
    grid.encoding = options.encoding
    return grid


def _read(
    text: IO[str],
    mend: Mender,
    options: ReadOptions,
    expect: Schema | None,
    check_width: Callable[[int], None],
) -> Grid:
    lines = list(io.StringIO(mend(_head(text, int(options.header_row or 0)))))
    if lines and lines[0].lstrip().lower().startswith(("{", "[{", "[[", "<?xml", "<!doc", "<html")):
        raise JaxadError("this is JSON, XML or HTML: save it as CSV, xlsx or Parquet")
    delimiter = find_delimiter(lines, options, expect)
    rows = list(records(lines, delimiter))
    if rows:
        check_width(usual_width([cells for _, cells in rows]))
    header, body, notes = find_layout(rows, options, expect)
    if not body:
        raise JaxadError("there are no rows of data, and at least 1 is needed")
    width = usual_width([cells for _, cells in body])
    if header is not None:
        header = align_header(header, delimiter, body)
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
    while block := mend(_whole_rows(text, text.read(BLOCK_CHARACTERS))):
        start += parser.add(block, start)
    parser.finish()
    return grid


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


def align_header(header: list[str], delimiter: str, body: list[Record]) -> list[str]:
    """Undo NumPy's `# ` before the names, and R's lack of a name over the row numbers."""
    width = usual_width([cells for _, cells in body])
    if delimiter == " " and header[0] == "#" and len(header) > width:
        return header[1:]
    header = [header[0].removeprefix("# "), *header[1:]]
    counted = all(cells[0].strip() == str(row) for row, (_, cells) in enumerate(body, 1))
    if width == len(header) + 1 and counted and any(cells[-1].strip() for _, cells in body):
        return ["", *header]
    return header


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
    wanted += [*expect.time_columns, *expect.states] if expect else []
    keep_text = set(locate(wanted, grid.names))
    sample = [cells for _, cells in body[: max(8, 5_000 // grid.width)]]
    columns = {}
    for position, name in enumerate(grid.names):
        words = {fold(cells[position]) for cells in sample if position < len(cells)} - gaps
        numbers = [number for word in words if (number := read_number(word))]
        if position in keep_text or not numbers or len(numbers) < len(words) or names_time(name):
            continue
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
