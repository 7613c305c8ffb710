"""Reading a pipe a line at a time."""

import csv
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxad.data.tables.aligning import align, extra_notes
from jaxad.data.tables.blocks import width_fault
from jaxad.data.tables.cells import Gaps, kind_of
from jaxad.data.tables.converter import Converter
from jaxad.data.tables.decoding import Mender
from jaxad.data.tables.delimiters import split
from jaxad.data.tables.grid import TEXT, Grid, is_total, name_columns
from jaxad.data.tables.layout import MOST_UNIT_ROWS, is_units
from jaxad.data.tables.lines import arriving_lines
from jaxad.data.tables.names import locate, tidy_names
from jaxad.data.tables.opening import Opening
from jaxad.data.tables.options import ReadOptions
from jaxad.data.tables.schema import Schema
from jaxad.data.tables.text import align_header
from jaxad.data.tables.times import join_date_and_clock
from jaxad.errors import JaxadError

_LINES_IN_A_CELL = 20
_LONGEST_CELL = 100_000


class Row(NamedTuple):
    line_number: int
    values: Float[np.ndarray, " channel"]
    time_text: str | None


class BadLine(NamedTuple):
    """A line that could not be read. The message does not repeat its number."""

    line_number: int
    message: str


class _NoLineFits(JaxadError):
    """The flags do not fit the header, so no later line can do better."""


class _Plan(NamedTuple):
    """Where a row has what, which its first row of data settles."""

    least: int
    width: int
    channels: list[int]
    time: list[int]
    convert: Converter


class RowReader:
    """Yields a `Row` or a `BadLine` for each data line, as soon as the line has arrived.

    Iterating raises `JaxadError` if no line can ever be read, as when the header lacks a channel.

    Attributes:
        time_column: the name of the column of times, if any; known once the first row has come.
        notes: what the user should be told; it grows as lines are read.
    """

    def __init__(self, file: IO[bytes], schema: Schema, options: ReadOptions | None = None) -> None:
        self._file, self._schema = file, schema
        self._options = (options or ReadOptions()).knowing(schema)
        self.time_column: str | None = None
        self.notes: list[str] = []
        self._gaps = Gaps(self._options.na_values).among_numbers
        self._opening = Opening(schema, self._options, self._gaps, self.notes)
        self._plan: _Plan | None = None
        self._unit_rows = 0

    def __iter__(self) -> Iterator[Row | BadLine]:
        started = False
        for number, line in self._lines():
            if isinstance(line, BadLine):
                yield line
                continue
            if not self._delimiter:
                if not self._opening.starts_data(number, line):
                    continue
                for stray in self._opening.stray_lines():
                    yield BadLine(stray, "this is neither a header nor readings")
            try:
                if row := self._row(number, line):
                    started = True
                    yield row
            except _NoLineFits:
                raise
            except JaxadError as error:
                if not started and not self._header:  # The next line may show the layout better.
                    self._opening.delimiter, self._plan = "", None
                yield BadLine(number, str(error))
        self._opening.end()

    @property
    def _delimiter(self) -> str:
        return self._opening.delimiter

    @property
    def _header(self) -> list[str] | None:
        return self._opening.header

    def _lines(self) -> Iterator[tuple[int, str | BadLine]]:
        """The lines that are not empty, joined where a quoted cell spans several."""
        mend = Mender(self._options.encoding, self._schema.encoding, self.notes)
        held, start = list[str](), 0
        unclosed = "a quote is never closed"
        for number, raw in enumerate(arriving_lines(self._file, self._options.encoding), 1):
            if raw is None:
                yield number, BadLine(number, "the line is too long")
                continue
            try:
                line = mend(raw)
            except JaxadError as error:
                if not self._delimiter:
                    raise
                yield number, BadLine(number, str(error))
                continue
            if held and (len(held) == _LINES_IN_A_CELL or self._is_whole_row(line)):
                yield start, BadLine(start, unclosed)
                held = []
            if held or (self._delimiter and self._opens_quote(line)):
                start, held = start if held else number, [*held, line]
                if not self._opens_quote(line := "\n".join(held)):
                    held = []
                    yield start, line
            elif line.strip():
                yield number, line
        if held:
            yield start, BadLine(start, unclosed)

    def _opens_quote(self, text: str) -> bool:
        """A quote in the middle of a cell, as in `5" pipe`, opens nothing."""
        if text.count('"') % 2 == 0 or len(text) > _LONGEST_CELL:
            return False
        return split(f"{text}{self._delimiter}end", self._delimiter)[-1].strip() != "end"

    def _is_whole_row(self, line: str) -> bool:
        width = self._plan.least if self._plan else len(self._header or ())
        return line.count('"') % 2 == 0 and len(split(line, self._delimiter)) >= width

    def _row(self, number: int, line: str) -> Row | None:
        cells = split(line, self._delimiter)
        if (line != '""' and not any(map(str.strip, cells))) or self._is_header(cells):
            return None
        if self._plan is None:
            if self._header and self._unit_rows < MOST_UNIT_ROWS and self._is_units(cells):
                self._unit_rows += 1
                self.notes.append(f"words under the header were skipped as units: line {number}")
                return None
            self._plan = self._make_plan(cells)
        least, width, channels, time, convert = self._plan
        if self._delimiter == " " and len(cells) < least:  # Two spaces may enclose a blank cell.
            cells = next(csv.reader([line[:_LONGEST_CELL]], delimiter=" "))
        if fault := width_fault(cells, least, width):
            raise JaxadError(fault)
        cells += [""] * (width - len(cells))
        if cells[0][:1].isalpha() and 0 not in channels and is_total(cells[0]):
            raise JaxadError("this is a row of totals")
        when = [cells[position].strip() for position in time]
        text = join_date_and_clock(*when) if len(when) == 2 else when[0] if when else None
        return Row(number, convert([cells[position] for position in channels]), text)

    def _is_header(self, cells: list[str]) -> bool:
        """Files joined end to end repeat their header."""
        return cells == self._header and "word" in map(kind_of, cells)

    def _is_units(self, cells: list[str]) -> bool:
        names, schema = tidy_names(self._header or ())[0], self._schema
        numeric = [n for n in schema.channels if n not in schema.states and n not in schema.units]
        positions = locate(numeric, names) if schema.named else range(len(names))
        return len(cells) == len(names) and is_units(cells, self._gaps, positions)

    def _is_optional(self, title: str) -> bool:
        schema, [name] = self._schema, tidy_names([title])[0]
        extra = schema.named and locate([name], [*schema.columns, *schema.channels]) == [None]
        return extra or title.strip() in ("", *schema.optional_columns)

    def _make_plan(self, cells: list[str]) -> _Plan:
        header = self._header and align_header(self._header, self._delimiter, [(0, cells)])
        least = width = len(header or cells)
        while header and least > 1 and self._is_optional(header[least - 1]):
            least -= 1
        if fault := width_fault(cells, least, width):
            raise JaxadError(fault)
        names, notes, named = name_columns(header, width)
        columns = [pd.Series([cell], dtype=TEXT) for cell in [*cells, *[""] * width][:width]]
        grid = Grid(names, columns, named, notes, lines=np.zeros(1, int))
        if not header and width > len(self._schema.columns) and not cells[-1].strip():
            least -= 1
            del grid.names[-1], grid.columns[-1]
        try:
            channels, roles = align(grid, self._options, self._schema)
        except JaxadError as error:
            raise _NoLineFits(error) if header and self._schema.named else error from None
        self.time_column = ",".join(grid.names[position] for position in roles.time) or None
        self.notes += grid.notes + extra_notes(grid, roles, self._schema)
        convert = Converter(self._schema, self._options, self._delimiter, self.notes)
        return _Plan(least, width, channels, roles.time, convert)
