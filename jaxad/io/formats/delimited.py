"""Delimited text: its first lines show the layout, and then it is parsed block by block."""

import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from jaxad.errors import JaxadError
from jaxad.io import column_names
from jaxad.io.cells import GAP_WORDS, Gaps, fold, kind_of, read_number, split_unit
from jaxad.io.column_names import listed, locate, nameless, numbered, suggests
from jaxad.io.formats import layout
from jaxad.io.formats.layout import HEAD_ROWS, Block, Record, header_line, usual_width
from jaxad.io.grid import Grid, named_grid
from jaxad.io.options import ReadOptions
from jaxad.io.parse_numbers import customary_sign, proven_signs, sole
from jaxad.io.schema import Schema
from jaxad.notes import Note

UNCLOSED = "a quote that is never closed"
_HEAD_CHARACTERS = 2**20
_SMALLEST_EPOCH = 1e8
_WRAPPED = re.compile(r'^"((?:[^"\n]|"")*+)"[,;]*$', re.MULTILINE)


def shows_layout(head: str, options: ReadOptions, expect: Schema | None, live: bool) -> bool:
    """Whether enough has come. A pipe must make do with one row of readings."""
    if head.count("\n") >= HEAD_ROWS + header_line(options, expect):
        return True
    if not (live and expect):
        return len(head) > _HEAD_CHARACTERS and head.count("\n") > 8 + header_line(options, expect)
    return layout.first_readings(_head(head, options, expect)[0], options, expect) is not None


def grids(
    blocks: Iterator[Block], options: ReadOptions, expect: Schema | None, live: bool
) -> Iterator[Grid]:
    """A grid for each block."""
    _, head = next(blocks)
    lines, wrapped = _head(head, options, expect)
    parser, start = _parser(lines, options, expect, live)
    body = "".join(head.split("\n", start - 1)[start - 1 :])
    for line, block in itertools.chain([(start, body)], blocks):
        yield parser.parse(line, _unwrapped(block) if wrapped else block, last=False)
    yield parser.finish()


def _head(head: str, options: ReadOptions, expect: Schema | None) -> tuple[list[str], bool]:
    """The first lines, and whether each was wrapped whole in quotes."""
    lines, filled, size, above = [], 0, 0, header_line(options, expect)
    for found in re.finditer(".*\n", head):
        if filled >= HEAD_ROWS or (size >= _HEAD_CHARACTERS and filled >= 8):
            break
        lines.append(line := found[0][:-1])
        if len(lines) > above and line.strip(" \t,;"):
            filled, size = filled + 1, size + len(line)
    last = [line for line in lines if line.strip()][-3:]
    wrapped = any(map(_is_wrapped_row, last)) and all(map(_WRAPPED.match, last[1:]))
    return list(map(_unwrapped, lines)) if wrapped else lines, wrapped


def _is_wrapped_row(line: str) -> bool:
    """A spreadsheet that opened a file with the wrong delimiter saves each row as one cell."""
    inner = _unwrapped(line)
    cells = re.split("[,;\t|]", inner.replace('"', ""))
    is_word = kind_of(split_unit(inner)[0]) == "word"
    return inner != line and is_word and "number" in map(kind_of, cells[:100])


def _unwrapped(block: str) -> str:
    return _WRAPPED.sub(lambda line: line[1].replace('""', '"'), block)


def _parser(
    lines: list[str], options: ReadOptions, expect: Schema | None, live: bool
) -> tuple["Parser", int]:
    """The parser for the layout that the first lines show, and the line at which rows start."""
    first = layout.first_readings(lines, options, expect) if live and expect else None
    delimiter = first[1] if first else layout.find_delimiter(lines, options, expect)
    found = layout.records(lines, delimiter)
    rows = [row for row in found if row[1] and not layout.is_sar_remark(row[1], delimiter)]
    if first:  # The layout is judged by the later half of the rows, which must be readings.
        rows = [row for row in rows if row[0] <= first[0][0]]
    repeats = [first[0]] * 2 * len(rows) if first else []
    if rows:
        options.check_width(usual_width([cells for _, cells in rows]), expect)
    header, padded, notes = layout.find_layout(rows + repeats, options, expect)
    body = padded[: len(padded) - len(repeats)]
    above = [cells for _, cells in rows[: len(rows) - len(body)]]
    start = rows[len(above) - 1][0] + "".join(above[-1]).count("\n") + 1 if above else body[0][0]
    width = usual_width([cells for _, cells in padded] or [header or []])
    if header is not None and body:
        header = _aligned(header, delimiter, width, body, expect)
    elif body and above and width == 2 and delimiter == "," and options.delimiter is None:
        _refuse_split_column(body)
    full = len(header or ()) or width
    if live and expect and not header and full > len(expect.columns):
        width = full = full - (not padded[-1][1][-1].strip())  # Lines end in a delimiter.
    grid = named_grid(header or numbered(full), [], header=header is not None, delimiter=delimiter)
    names, grid.notes = grid.names, notes + grid.notes
    if live and expect and header and expect.named:  # One row does not show which are optional.
        needed = [name for name in expect.columns if name not in expect.optional_columns]
        width = 1 + max(at or 0 for at in locate([*needed, *expect.channels], names))
    elif header and any(map(str.strip, header[width:])):
        grid.optional = tuple(names[width:])
        kind = "rows are shorter than the header, and blank in"
        grid.notes.append(Note(kind, detail=listed(grid.optional)))
    numeric, grid.decimal = _numeric_columns(grid, body, options, expect)
    return Parser(grid, min(width, full), None if live else numeric, options, above), start


def _aligned(
    header: list[str], delimiter: str, width: int, body: list[Record], expect: Schema | None
) -> list[str]:
    """Undo NumPy's `# `, R's nameless row numbers, and one name over a date and a clock."""
    if delimiter == " " and header[0] == "#" and len(header) > width:
        return header[1:]
    header = [header[0].removeprefix("# "), *header[1:]]
    if width != len(header) + 1 or not any(cells[-1].strip() for _, cells in body):
        return header
    kinds = [kind_of(cell) for cell in body[0][1][:width]]
    for at in range(len(kinds) - 1) if delimiter == " " else ():
        if kinds[at] == kinds[at + 1] == "time":
            return [*header[: at + 1], f"{header[at]} clock", *header[at + 1 :]]
    return ["", *header] if _has_row_names(header, body, expect) else header


def _has_row_names(header: list[str], body: list[Record], expect: Schema | None) -> bool:
    """Whether rows start with numbers of their own, which a subset keeps from the whole."""
    firsts = [cells[0].strip() for _, cells in body]
    if len({first for first in firsts if first.isdecimal() and len(first) < 30}) < len(firsts):
        return False
    if firsts == [str(row) for row in range(1, len(body) + 1)]:
        return True
    if expect and expect.columns[:1] == (nameless(0),):
        return True
    numbers = list(map(int, firsts))
    if suggests(header[0], "time"):  # The numbers are the times, unless those come next.
        return len(body) > 2 and "time" in map(kind_of, body[0][1][1:2])
    return len(body) > 2 and numbers == sorted(numbers) and not suggests(header[0], "index")


def _refuse_split_column(body: list[Record]) -> None:
    if all(read_number(",".join(cells)) for _, cells in body):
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
        wanted += [*expect.time_columns, *expect.states, *expect.group_columns]
        wanted += expect.name_columns
    keep_text = set(locate(wanted, grid.names))
    sample = [cells for _, cells in body[: max(8, 5_000 // grid.width)]]
    columns = {}
    for position, name in enumerate(grid.names):
        words = {fold(cells[position]) for cells in sample if position < len(cells)} - gaps
        numbers = [number for word in words if (number := read_number(word))]
        if (
            position in keep_text
            or not numbers
            or len(numbers) < len(words)
            or suggests(name, "time")
        ):
            continue
        spoilt = any(re.fullmatch(r"0\d+|\d{15,}", word) for word in words)
        spoilt |= 3 * len(words) <= len(sample) and any(re.search(r"\.\d+0$", w) for w in words)
        if spoilt and column_names.suggests(name, "machine", "series", "id"):
            continue  # As a float, the names 007 and 1.10 would lose their zeros.
        may_be_time = suggests(name, "maybe epoch", "maybe time") or (
            position == 0 and not grid.named
        )
        if not may_be_time or numbers[0].value < _SMALLEST_EPOCH:
            columns[position] = numbers
    proven = proven_signs(number for numbers in columns.values() for number in numbers)
    if sign := options.decimal or sole(proven):
        return set(columns), sign
    # Otherwise the text is kept, as later rows may prove the sign, unless custom leaves no doubt.
    doubtful = [numbers for numbers in columns.values() if any(one.doubtful for one in numbers)]
    signs = {number.sign for numbers in doubtful for number in numbers}
    has_points = grid.delimiter == ","
    if doubtful:
        usual = customary_sign(".", grid.delimiter, expect, beside_whole="" in signs)
        has_points = "," not in signs and usual == "."
    return set(columns) if has_points and not proven else set(), None


class Parser:
    """Parses blocks of lines: with Arrow where they are regular, and else row by row.

    Args:
        grid: what all the blocks have in common.
        least: the fewest cells that a row may have.
        numeric: the columns to hold as floats, for as long as their cells are plain. None leaves
            all cells in plain sequences, which is quicker for a pipe's few rows.
        options: for the words that mean no reading.
        above: the titles, header and units, which come again where files are joined.
    """

    def __init__(
        self,
        grid: Grid,
        least: int,
        numeric: set[int] | None,
        options: ReadOptions,
        above: Sequence[list[str]] = (),
    ) -> None:
        self._grid, self._least, self._numeric = grid, least, numeric
        self._delimiter, self._decimal = grid.delimiter or ",", grid.decimal or "."
        words = (*GAP_WORDS, *options.na_values)
        self._gaps = sorted({form for w in words for form in (w, w.lower(), w.upper(), f" {w}")})
        # A header of numbers could as well be a row of readings.
        self._headings = [cells for cells in above if "word" in map(kind_of, cells[-100:])]
        self._ends = {cells[-1].strip() for cells in self._headings}
        self._skipped: dict[str, list[int]] = {}
        self._open: Block = (0, "")  # lines that wait for the end of a quoted cell

    def parse(self, line: int, block: str, last: bool = True) -> Grid:
        if self._open[1]:
            (line, block), self._open = (self._open[0], self._open[1] + block), (0, "")
        grid = Grid(**vars(self._grid))
        grid.faults, self._grid.notes = [], []
        if self._numeric is None or not self._regular(grid, line, block, self._numeric):
            self._irregular(grid, line, block, last)
        return grid

    def finish(self) -> Grid:
        """What was still open, and notes on the lines that were no rows."""
        grid = self.parse(0, "")
        for what, lines in self._skipped.items() if self._numeric is not None else ():
            grid.notes.append(Note(f"{what} were skipped", lines[0], f"first on line {lines[1]}"))
        return grid

    def _regular(self, grid: Grid, line: int, block: str, numeric: set[int]) -> bool:
        """Take Arrow's reading, if every line is one row of the right width with usual cells."""
        headings = () if numeric else map(self._delimiter.join, self._headings)
        final = block[block.rfind("\n", 0, -1) + 1 : -1]
        if (
            any(heading in block for heading in headings)
            or ('"' in block and f'{self._delimiter} "' in block)
            or layout.opens_quote(final, self._delimiter)
        ):
            return False
        names, data = numbered(len(grid.names)), block.encode()
        types = {n: pa.float64() if i in numeric else pa.string() for i, n in enumerate(names)}
        try:
            table = csv.read_csv(
                pa.BufferReader(data),
                csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
                csv.ParseOptions(delimiter=self._delimiter, ignore_empty_lines=False),
                csv.ConvertOptions(
                    column_types=types, null_values=self._gaps, decimal_point=self._decimal
                ),
            )
        except pa.ArrowInvalid:
            return False
        if '"' in block and table.num_rows != block.count("\n"):
            return False
        lines, first = np.arange(line, line + table.num_rows), table.column(0)
        blank = first.is_null() if 0 in numeric else pc.equal(pc.utf8_trim_whitespace(first), "")
        if pc.any(blank).as_py():
            filler = " \t" + (f'{self._delimiter}"' if len(names) > 1 else "")
            kept = np.array([bool(one.strip(filler)) for one in block.split("\n")[:-1]])
            table, lines = table.filter(kept), lines[kept]
        grid.columns, grid.lines = table.columns, lines
        return True

    def _irregular(self, grid: Grid, first: int, block: str, last: bool) -> None:
        width, delimiter, rows, kept = len(grid.names), self._delimiter, [], []
        lines = block.split("\n")[:-1]
        for line, cells in layout.records(lines, delimiter, first, self._least):
            if delimiter == " " and 0 < len(cells) < self._least:  # Two spaces may enclose a gap.
                spaced = layout.split(lines[line - first], delimiter, runs=False)
                cells = spaced if len(spaced) == width else cells
            if not cells:
                rest = lines[line - first :]
                if not last and layout.waits_for_quote(rest, delimiter, self._least):
                    self._open = line, "\n".join([*rest, ""])
                    break
                grid.faults.append((line, UNCLOSED))
            elif what := self._no_row(cells):
                self._skipped.setdefault(what, [0, line])[0] += 1
            elif len(cells) >= self._least and not any(map(str.strip, cells[width:])):
                rows.append(cells if len(cells) == width else [*cells, *[""] * width][:width])
                kept.append(line)
            elif cells != [""]:
                count = f"{len(cells)} cell{'s' * (len(cells) != 1)}"
                grid.faults.append((line, f"{count} where {width} are expected"))
        grid.columns = list(zip(*rows, strict=True)) if rows else [()] * width
        grid.lines = np.array(kept, int)
        if self._numeric is not None and rows:
            grid.columns = [self._packed(*pair, self._numeric) for pair in enumerate(grid.columns)]

    def _no_row(self, cells: list[str]) -> str | None:
        if layout.is_sar_remark(cells, self._delimiter):
            return "averages and restarts"
        for heading in self._headings if cells[-1].strip() in self._ends else ():
            stamped = len(heading) > 2 and kind_of(heading[0]) == "time"  # as `sar` does
            start = 0 if not stamped else 2 if heading[1] in ("AM", "PM") else 1
            if list(map(str.strip, cells[start:])) == list(map(str.strip, heading[start:])):
                return "repeats of the header"
        return None

    def _packed(self, position: int, cells: Sequence[str], numeric: set[int]) -> pa.ChunkedArray:
        """The cells as Arrow's own parser would have given them."""
        column = pa.chunked_array([cells], pa.string())
        if position not in numeric:
            return column
        plain = pc.utf8_trim_whitespace(column)
        plain = pc.if_else(pc.is_in(plain, pa.array(self._gaps)), None, plain)
        if self._decimal == ",":  # A point may group thousands, so it must fail the cast.
            plain = pc.replace_substring(pc.replace_substring(plain, ".", "?"), ",", ".")
        try:
            return plain.cast(pa.float64())
        except pa.ArrowInvalid:
            numeric.remove(position)
            return column
