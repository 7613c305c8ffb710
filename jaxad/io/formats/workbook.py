"""Reading one sheet of an xlsx workbook."""

import itertools
import warnings
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from jaxad.errors import JaxadError
from jaxad.io.cells import kind_of, quoted
from jaxad.io.column_names import listed, locate, numbered
from jaxad.io.formats.header import HEAD_ROWS, find_layout, header_line
from jaxad.io.grid import Grid, as_series, joined, name_columns
from jaxad.io.options import ReadOptions
from jaxad.io.schema import Schema
from jaxad.notes import Note

_ROWS_AT_ONCE = 10_000
_ROWS_OF_A_TABLE = 5  # A sheet with fewer rows of numbers is taken for a cover or for notes.


def read_workbook(file: IO[bytes], options: ReadOptions, expect: Schema | None) -> Grid:
    import openpyxl  # It is slow to import, and most tables are not workbooks.

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not needed
        try:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            wanted = options.sheet or _remembered(book.worksheets, expect)
            sheet = _choose_sheet(book.worksheets, wanted)
            grid = _read_sheet(sheet, options, expect)
        except (JaxadError, MemoryError):
            raise
        except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise.
            raise JaxadError(
                f"this is a damaged workbook, or another kind of document ({quoted(error)}):"
                " save it again as xlsx or CSV"
            ) from None
    if len(book.worksheets) > 1 and wanted is None:
        which = f"{quoted(sheet.title)}; see --sheet="
        grid.notes.append(Note("one of several sheets was read", detail=which))
    return grid


def _remembered(sheets: list[Any], expect: Schema | None) -> int | str | None:
    """The sheet that training was told to read, if this workbook has it."""
    if expect is None or expect.sheet is None:
        return None
    wanted, titles = str(expect.sheet), [sheet.title for sheet in sheets]
    numbered = wanted.isdecimal() and 0 < int(wanted) <= len(sheets)
    return wanted if numbered or locate([wanted], titles) != [None] else None


def _rows(sheet: Any) -> Iterator[tuple[int, list[Any]]]:
    """The rows that are not empty, without the blank cells at their ends."""
    sheet.reset_dimensions()  # Many writers state a wrong size, which would cut the table.
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = list(row)
        while cells and (cells[-1] is None or not str(cells[-1]).strip()):
            cells.pop()
        if cells:
            yield number, cells


def _text(cells: list[Any], width: int = 0) -> list[str]:
    return ["" if cell is None else str(cell) for cell in cells] + [""] * (width - len(cells))


def _choose_sheet(sheets: list[Any], wanted: int | str | None) -> Any:
    titles = [sheet.title for sheet in sheets]
    if wanted is not None:
        [found] = locate([str(wanted)], titles)
        if found is None and str(wanted).isdecimal() and 0 < int(wanted) <= len(sheets):
            found = int(wanted) - 1
        if found is None:
            raise JaxadError(f"--sheet={wanted} is not among the sheets: {listed(titles)}")
        return sheets[found]
    if len(sheets) == 1:
        return sheets[0]
    sizes = []
    for sheet in sheets:
        head = itertools.islice(_rows(sheet), HEAD_ROWS)
        numeric = sum("number" in map(kind_of, _text(cells)) for _, cells in head)
        sizes.append(min(numeric, _ROWS_OF_A_TABLE))
    tables = [title for title, size in zip(titles, sizes, strict=True) if size == max(sizes)]
    if len(tables) > 1 and max(sizes):
        raise JaxadError(f"several sheets hold tables ({listed(tables)}): pick one with --sheet=")
    return sheets[titles.index(tables[0])]


def _read_sheet(sheet: Any, options: ReadOptions, expect: Schema | None) -> Grid:
    rows = _rows(sheet)
    head = list(itertools.islice(rows, HEAD_ROWS + header_line(options, expect)))
    width = max((len(cells) for _, cells in head), default=0)
    options.check_width(width, expect)
    header, body, notes = find_layout([(n, _text(c, width)) for n, c in head], options, expect)
    rows = itertools.chain(head[len(head) - len(body) :], rows)
    parts = [Grid(numbered(width), [()] * width, False, lines=np.zeros(0, int))]
    while part := list(itertools.islice(rows, _ROWS_AT_ONCE)):
        lines, cells = zip(*part, strict=True)
        columns = list(map(as_series, itertools.zip_longest(*cells)))
        parts.append(Grid(numbered(len(columns)), columns, False, lines=np.array(lines)))
    grid = joined(parts)
    grid.names, renamed, grid.named = name_columns(header, grid.width)
    grid.notes, grid.header = notes + renamed, header is not None
    return grid
