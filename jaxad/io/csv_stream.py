"""Reading CSV from a pipe, each line as soon as it has arrived."""

import csv
import math
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxad.errors import JaxadError
from jaxad.io.cells import Gaps, fold, quoted
from jaxad.io.column_names import locate, tidy_names
from jaxad.io.column_roles import find_roles
from jaxad.io.csv_blocks import repeats_header, width_fault
from jaxad.io.csv_lines import HeaderSniffer, arriving_lines
from jaxad.io.formats.delimited import align_header
from jaxad.io.formats.header import MOST_UNIT_ROWS, is_units
from jaxad.io.formats.json_text import INFLUX_START
from jaxad.io.formats.text import FallbackDecoder, is_sar_remark, split
from jaxad.io.grid import TEXT, Grid, is_total, name_columns
from jaxad.io.options import ReadOptions
from jaxad.io.parse_numbers import Converter
from jaxad.io.parse_times import join_date_and_clock
from jaxad.io.plan import adopt_names, align, extra_notes, find_keys
from jaxad.io.schema import Schema
from jaxad.io.shaper import Rows, Shaper
from jaxad.io.shapes import Shape, group_name, series_name
from jaxad.io.timeline import TimeReader, tick_of

_LINES_IN_A_CELL = 20
_LONGEST_CELL = 100_000


class Row(NamedTuple):
    """A row that is ready to score. `time` is a datetime, a timedelta, a number or None."""

    line_number: int
    values: Float[np.ndarray, " channel"]
    time_text: str | None
    group: str | None = None
    time: Any = None

    @property
    def wall_clock(self) -> float:
        """Seconds since 1970 on the local clock, or NaN without a date."""
        if not isinstance(self.time, datetime):
            return math.nan
        return self.time.replace(tzinfo=UTC).timestamp()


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
    shape: Shape


class RowReader:
    """Yields a `Row` or a `BadLine` for each data line, as soon as the line has arrived.

    Iterating raises `JaxadError` if no line can ever be read, as when the header lacks a channel.
    The row of a long table or of a resampled step comes once a later time of its group has.

    Args:
        file: the pipe.
        schema: that of the training table.
        options: what the lines themselves leave in doubt.
        shaper: what is remembered of earlier rows of the same series.
        flush: whether the end of the pipe ends the series, and so gives the steps still open.

    Attributes:
        time_column: the name of the column of times, if any; known once the first row has come.
        notes: what the user should be told; it grows as lines are read.

    Examples:
        >>> from io import BytesIO
        >>> rows = RowReader(BytesIO(b"temp,flow\\n60,1.5\\n"), Schema(("flow", "temp")))
        >>> [row.values.tolist() for row in rows]
        [[1.5, 60.0]]
    """

    def __init__(
        self,
        file: IO[bytes],
        schema: Schema,
        options: ReadOptions | None = None,
        *,
        shaper: Shaper | None = None,
        flush: bool = True,
    ) -> None:
        self._file, self._schema, self._flush = file, schema, flush
        self._options = (options or ReadOptions()).knowing(schema)
        self.time_column: str | None = None
        self.notes: list[str] = []
        self._gaps = Gaps(self._options.na_values, long=bool(schema.name_columns)).among_numbers
        self._sniffer = HeaderSniffer(schema, self._options, self._gaps, self.notes)
        self._plan: _Plan | None = None
        self._unit_rows = 0
        self._shaper = shaper or Shaper(schema, self._options)
        self._read_time = TimeReader(schema, self._options)
        self._channels = {fold(name): i for i, name in enumerate(schema.channels)}
        self._channels |= {name: i for i, name in enumerate(schema.channels)}
        self._latest: dict[str | None, float] = {}

    def __iter__(self) -> Iterator[Row | BadLine]:
        started, number = False, 0
        for number, line in self._lines():
            if isinstance(line, BadLine):
                yield line
                continue
            if self._schema.value_column == "_value" and INFLUX_START.match(line):
                self._sniffer.delimiter, self._plan = "", None  # Each table has its own header.
                if line.startswith("#"):
                    continue
            if not self._delimiter:
                if not self._sniffer.starts_data(number, line):
                    continue
                for stray in self._sniffer.stray_lines():
                    yield BadLine(stray, "this is neither a header nor readings")
            try:
                if (cells := self._cells(number, line)) and self._plan:
                    rows = self._rows(number, cells, self._plan)
                    started = True
                    yield from rows
            except _NoLineFits:
                raise
            except JaxadError as error:
                if not started and not self._header:  # The next line may show the layout better.
                    self._sniffer.delimiter, self._plan = "", None
                yield BadLine(number, str(error))
        self._sniffer.end()
        if self._flush:
            yield from self._merged(number, self._shaper.remaining())

    @property
    def _delimiter(self) -> str:
        return self._sniffer.delimiter

    @property
    def _header(self) -> list[str] | None:
        return self._sniffer.header

    def _lines(self) -> Iterator[tuple[int, str | BadLine]]:
        """The lines that are not empty, joined where a quoted cell spans several."""
        mend = FallbackDecoder(self._options.encoding, self._schema.encoding, self.notes)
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

    def _cells(self, number: int, line: str) -> list[str] | None:
        """The cells of a line of data, or None for another line."""
        cells = split(line, self._delimiter)
        if (line != '""' and not any(map(str.strip, cells))) or self._is_header(cells):
            return None
        if is_sar_remark(cells, self._delimiter):
            return None
        if self._plan is None:
            if self._header and self._unit_rows < MOST_UNIT_ROWS and self._is_units(cells):
                self._unit_rows += 1
                self.notes.append(f"words under the header were skipped as units: line {number}")
                return None
            self._plan = self._make_plan(cells)
        least, width, channels, *_ = self._plan
        if self._delimiter == " " and len(cells) < least:  # Two spaces may enclose a blank cell.
            cells = next(csv.reader([line[:_LONGEST_CELL]], delimiter=" "))
        if fault := width_fault(cells, least, width):
            raise JaxadError(fault)
        cells += [""] * (width - len(cells))
        if (
            cells[0][:1].isalpha()
            and 0 not in (*channels, *self._plan.shape.columns)
            and is_total(cells[0])
        ):
            raise JaxadError("this is a row of totals")
        return cells

    def _rows(self, number: int, cells: list[str], plan: _Plan) -> list[Row]:
        """The rows that a line makes ready."""
        shaper, shape = self._shaper, plan.shape
        when, keys, names = (
            [cells[position].strip() for position in positions]
            for positions in (plan.time, shape.groups, shape.names)
        )
        text = join_date_and_clock(*when) if len(when) == 2 else when[0] if when else None
        if keys and not any(keys):
            raise JaxadError("the group's name is blank")
        group, channel = group_name(keys) if keys else None, None
        if names:
            name = series_name(self._schema.name_columns, names)
            if (channel := self._channels.get(name, self._channels.get(fold(name)))) is None:
                shaper.note("series that are no channels were left out", f"first {name}")
                self.notes += shaper.take_notes()
                return []
        values = plan.convert(
            [cells[position] for position in plan.channels], None if channel is None else [channel]
        )
        time = self._read_time(text) if text else None
        tick, clock = tick_of(time)
        rows = Rows(
            values[None],
            np.array([tick], float),
            np.array([text], object),
            groups=np.array([group], object) if keys else None,
            channel=None if channel is None else np.array([channel]),
        )
        if shaper.merges(rows):
            if text is not None and clock is None:
                raise JaxadError(f"{quoted(text)} is no time: see --time_format= and --day_first=")
            return self._merged(number, shaper.push(rows, clock, last=False))
        if tick < self._latest.get(group, tick):
            shaper.note("rows out of order in time, used in the order given", f"first at {text}")
        self._latest[group] = tick
        values = shaper.push(rows, clock, last=False).values[0]
        self.notes += shaper.take_notes()
        return [Row(number, values, text, group, time)]

    def _merged(self, number: int, rows: Rows) -> list[Row]:
        self.notes += self._shaper.take_notes()
        if not (len(rows.ticks) and self._shaper.clock):
            return []
        groups = [None] * len(rows.ticks) if rows.groups is None else rows.groups
        parts = zip(
            rows.values, rows.text, groups, self._shaper.clock.to_index(rows.ticks), strict=True
        )
        return [Row(number, *part) for part in parts]

    def _is_header(self, cells: list[str]) -> bool:
        """Files joined end to end repeat their header."""
        header = self._header
        if not header or cells[-1] != header[-1]:
            return False
        return repeats_header(cells, [name.strip() for name in header])

    def _is_units(self, cells: list[str]) -> bool:
        names, schema = tidy_names(self._header or ())[0], self._schema
        numeric = [n for n in schema.channels if n not in schema.states and n not in schema.units]
        if schema.name_columns:
            return len(cells) == len(names) and is_units(cells, self._gaps, range(len(names)))
        positions = locate(numeric, names) if schema.named else range(len(names))
        return len(cells) == len(names) and is_units(cells, self._gaps, positions)

    def _is_optional(self, title: str) -> bool:
        schema, [name] = self._schema, tidy_names([title])[0]
        extra = schema.named and locate([name], [*schema.columns, *schema.channels]) == [None]
        return extra or title.strip() in ("", *schema.optional_columns)

    def _make_plan(self, cells: list[str]) -> _Plan:
        header = self._header and align_header(
            self._header, self._delimiter, [(0, cells)], self._schema
        )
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
            adopt_names(grid, self._schema)
            shape = find_keys(grid, self._options, self._schema)
            if shape.names and shape.value is not None:
                channels, roles = (
                    [shape.value],
                    find_roles(grid, self._options, self._schema, shape.columns),
                )
            else:
                channels, roles = align(grid, self._options, self._schema, shape.columns)
            if not roles.time and (shape.names or self._shaper.resample):
                raise JaxadError("long tables and --resample= need times: set --time_column=")
        except JaxadError as error:
            raise _NoLineFits(error) if header and self._schema.named else error from None
        self.time_column = ",".join(grid.names[position] for position in roles.time) or None
        self.notes += grid.notes + extra_notes(grid, roles, self._schema)
        convert = Converter(self._schema, self._options, self._delimiter, self.notes)
        return _Plan(least, width, channels, roles.time, convert, shape)
