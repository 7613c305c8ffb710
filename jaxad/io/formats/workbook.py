"""Reading one sheet of an xlsx workbook."""

import itertools
import warnings
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from jaxad.errors import JaxadError
from jaxad.io.cells import kind_of, quoted
from jaxad.io.column_names import listed, numbered, present
from jaxad.io.formats.layout import HEAD_ROWS, find_layout, header_line
from jaxad.io.grid import Grid, as_series, joined, named_grid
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
            # A later workbook may lack the sheet that training was told to read.
            wanted = _sheet_called(book.worksheets, options.sheet or (expect and expect.sheet))
            if options.sheet and wanted is None:
                titles = listed([sheet.title for sheet in book.worksheets])
                raise JaxadError(f"--sheet={options.sheet} is not among the sheets: {titles}")
            sheet = wanted or _only_table(book.worksheets)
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


def _sheet_called(sheets: list[Any], wanted: Any) -> Any:
    """The sheet with this title or, failing that, with this number, if there is one."""
    for names in ([sheet.title for sheet in sheets], numbered(len(sheets) + 1)[1:]):
        for position in present([str(wanted)] if wanted else [], names):
            return sheets[position]
    return None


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


def _only_table(sheets: list[Any]) -> Any:
    titles = [sheet.title for sheet in sheets]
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
    header, data, notes = find_layout([(n, _text(c, width)) for n, c in head], options, expect)
    rows = itertools.chain(head[len(head) - len(data) :], rows)
    parts = [Grid(numbered(width), [()] * width, False, lines=np.zeros(0, int))]
    while part := list(itertools.islice(rows, _ROWS_AT_ONCE)):
        lines, cells = zip(*part, strict=True)
        columns = list(map(as_series, itertools.zip_longest(*cells)))
        parts.append(Grid(numbered(len(columns)), columns, False, lines=np.array(lines)))
    body = joined(parts)
    labels = numbered(body.width) if header is None else header + [""] * (body.width - width)
    grid = named_grid(labels, body.columns, lines=body.lines, header=header is not None)
    grid.notes = notes + grid.notes
    return grid
