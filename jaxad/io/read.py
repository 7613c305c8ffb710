"""The one reader: files, pipes, frames and single rows all become grids, and then tables."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from typing import IO, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxad.errors import JaxadError
from jaxad.io import infer, shapes
from jaxad.io.cells import GAPS, Gaps, Undecided, fold, quoted
from jaxad.io.column_names import listed, numbered
from jaxad.io.column_roles import read_labels
from jaxad.io.formats import files, frames
from jaxad.io.formats.delimited import UNCLOSED
from jaxad.io.grid import Grid, as_text, cell_text, drop_margins, is_blank, is_total, joined
from jaxad.io.options import ReadOptions
from jaxad.io.parse_numbers import Converter, Part, numbers_if_any, plain_numbers
from jaxad.io.parse_times import Times, join_date_and_clock
from jaxad.io.plan import Plan, find_plan, series_parts
from jaxad.io.reshape import reshape
from jaxad.io.schema import Schema, Table, check_channels, rows_by_code
from jaxad.io.time_parts import whole_times
from jaxad.io.timeline import Ticks, TimeReader, is_newest_first, later_times, ticks_of
from jaxad.notes import Note

Source = str | os.PathLike[str]

_DEFAULTS = ReadOptions()
_FAULTY_SHARE = 0.01
_BLOCKS_AT_ONCE = 3
_MOST_PLANS = 64
_VALUES_AT_ONCE = 2**17  # Interleaving a block that fits in the cache is several times faster.


def read_table(
    path: Source,
    options: ReadOptions = _DEFAULTS,
    *,
    expect: Schema | None = None,
    widen: bool = False,
) -> Table:
    """Read a whole file, and reshape it into the rows that are scored.

    Args:
        path: the file, or `-` for standard input.
        options: what the file itself leaves in doubt.
        expect: the training table's schema, to give its channels and treat them as it did.
        widen: whether new states get numbers of their own, in the returned table's schema.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("pump.csv").write_text("time;flow\\n2025-03-01;1,5\\n2025-03-02;2,5\\n")
        >>> read_table("pump.csv").values.tolist()
        [[1.5], [2.5]]
    """
    options = options.knowing(expect)
    with _naming(path):
        return _whole_table(
            _whole_file(path, options, expect, _FAULTY_SHARE), options, expect, widen
        )


def table_from_frame(
    frame: Any,
    options: ReadOptions = _DEFAULTS,
    *,
    expect: Schema | None = None,
    widen: bool = False,
) -> Table:
    """As `read_table`, for a frame or an array. Floats are not copied, unless they must change.

    Examples:
        >>> times = pd.date_range("2025-03-01", periods=3).repeat(2)
        >>> long = pd.DataFrame({"time": times, "tag": ["flow", "temp"] * 3, "value": range(6)})
        >>> table_from_frame(long).channels
        ('flow', 'temp')
    """
    return _whole_table(frames.table_cells(frame), options.knowing(expect), expect, widen)


def read_runs(
    read: Callable[..., Table], runs: Iterable[Any], options: ReadOptions, expect: Schema | None
) -> list[Table]:
    """`read` runs of one system. The first decides the columns, and each adds its states."""
    tables: list[Table] = []
    for run in runs:
        earlier = tables[-1].schema if tables else expect
        tables.append(read(run, options, expect=earlier, widen=bool(tables) and not expect))
    return tables


def is_runs(data: Any) -> bool:
    """Whether a list holds runs, rather than the rows of one."""
    if not isinstance(data, list | tuple) or not data:
        return False
    first = data[0]
    if isinstance(first, list | tuple):
        return bool(first) and isinstance(first[0], list | tuple | np.ndarray)
    return isinstance(first, pd.Series) or frames.is_foreign_frame(first) or np.ndim(first) == 2


def read_tables(data: Any, options: ReadOptions, expect: Schema | None) -> list[Table]:
    """A table for a frame or an array, or for each run in a list of them."""
    return read_runs(table_from_frame, data if is_runs(data) else [data], options, expect)


def read_frame(path: Source, options: ReadOptions = _DEFAULTS) -> pd.DataFrame:
    """Every column of a file, with no roles: as floats if it is all numbers, else as it stands.

    A frame has no notes, so a ragged row, which `read_table` would skip and note, is refused.
    """
    with _naming(path):
        grid, gaps = _as_grid(_whole_file(path, options, None, 0)), Gaps(options.na_values)
        columns, parts = dict(zip(grid.names, grid.columns, strict=True)), []
        for name, cells in columns.items():
            if cells.dtype.kind in "Mm":
                columns[name] = cells.array
            elif numbers_if_any(cells, gaps) is None:
                columns[name] = as_text(cells).replace("", None).array
            else:
                parts.append(Part(name, cells))
        values = Converter(Schema(()), options)(grid, parts, [])
        columns |= {part.name: column for part, column in zip(parts, values, strict=True)}
        return pd.DataFrame(columns, copy=False)


def _whole_file(
    path: Source, options: ReadOptions, expect: Schema | None, faulty_share: float
) -> Grid | np.ndarray:
    first, *others = files.file_grids(path, options, expect, whole_lines=False)
    cells = joined([first, *others]) if isinstance(first, Grid) else first  # type: ignore[list-item]
    if isinstance(cells, Grid):
        drop_margins(cells, len(expect.columns) if expect else None)
        cells.notes += _settle_faults(cells.faults, cells.rows, faulty_share)
    if not (cells.rows if isinstance(cells, Grid) else len(cells)):
        raise JaxadError("there are no rows of data, and at least 1 is needed")
    return cells


def _whole_table(
    cells: Grid | np.ndarray, options: ReadOptions, expect: Schema | None, widen: bool
) -> Table:
    options.check_width(cells.width if isinstance(cells, Grid) else cells[:1].size, expect)
    reader = Reader(expect or Schema(()), options)
    reshaped = options.ranged or options.counters or options.resample or options.group_column
    if isinstance(cells, np.ndarray) and not reshaped:  # An array is reshaped only on request.
        chosen = options.columns or options.ignore or options.time_column or options.label_column
        if expect is None and not chosen and cells.ndim == 2:
            if not cells.shape[1]:
                raise JaxadError("the array has no channels: give it the shape [time, channel]")
            check_channels(cells.shape[1])
            names = tuple(numbered(cells.shape[1]))
            schema = Schema(names, named=False, columns=names, na_values=tuple(options.na_values))
            reader = Reader(schema, options)
        if not reader.schema.reshapes and (table := reader._plain(cells)):
            return table
    if expect is None:
        return reshape(Reader(Schema(()), options)._first_table(_as_grid(cells)), options, True)
    return reshape(reader._table(_as_grid(cells), whole=True, widen=widen), options, False)


class Reader:
    """Reads later rows as the training table was read, however few come at a time.

    Its tables have the rows as they were given, and each kind of note comes once.

    Args:
        schema: that of the training table.
        options: what the rows themselves leave in doubt.

    Examples:
        >>> from io import BytesIO
        >>> reader = Reader(Schema(("flow", "temp")))
        >>> next(reader.pipe(BytesIO(b"temp,flow\\n60,1.5\\n"))).values.tolist()
        [[1.5, 60.0]]
        >>> reader.rows({"temp": 61, "flow": 2}).values.tolist()
        [[2.0, 61.0]]
    """

    def __init__(self, schema: Schema, options: ReadOptions = _DEFAULTS) -> None:
        self.schema, self._options = schema, options.knowing(schema)
        self._convert = Converter(schema, self._options)
        self._dates = schema  # with the order of day and month that the latest rows showed
        self._read_time: TimeReader | None = None
        self._has_times = self._has_order = False
        self._plans: dict[Any, Plan] = {}
        self._told: set[str] = set()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_read_time": None}  # It holds functions, which cannot be pickled.

    def rows(self, rows: Any) -> Table:
        """One row or several: numbers in the channels' order, a mapping, a Series or a frame."""
        cells = frames.row_cells(rows, self.schema)
        return (isinstance(cells, np.ndarray) and self._plain(cells)) or self._table(
            _as_grid(cells)
        )

    def file(self, path: Source, whole_lines: bool = False) -> Iterator[Table]:
        """A file's rows: in blocks if it is wide text with the oldest row first, else at once.

        With `whole_lines`, a last line without its line end is left for a later call.
        """
        source = files.file_grids(path, self._options, self.schema, whole_lines)
        held: list[Grid] = []
        faults: list[tuple[int, str]] = []
        in_blocks = None
        with _naming(path), contextlib.closing(source):  # type: ignore[type-var]
            for grid in source:
                if isinstance(grid, np.ndarray):
                    yield self._plain(grid) or self._table(_as_grid(grid), whole=True)
                    return
                # Some blocks stay behind, so that a row of totals has rows above it.
                if len(held) > _BLOCKS_AT_ONCE and in_blocks is not False:
                    held = [joined(held[:-1]), held[-1]]
                    piece = dataclasses.replace(held[0])
                    drop_margins(piece, len(self.schema.columns), last=False)
                    if in_blocks := in_blocks or self._stands_alone(piece):
                        faults += held.pop(0).faults
                        if len(faults) > (rows := piece.first_row + piece.rows):
                            _settle_faults(faults, rows, _FAULTY_SHARE)
                        yield self._table(piece)
                held.append(grid)
            grid = joined(held)
            drop_margins(grid, len(self.schema.columns))
            rows = grid.first_row + grid.rows
            grid.notes += _settle_faults(faults + grid.faults, rows, _FAULTY_SHARE)
            yield self._table(grid, whole=True) if grid.names else self._no_rows(grid.notes)

    def pipe(self, file: IO[bytes]) -> Iterator[Table]:
        """The rows of a pipe, as soon as they have arrived.

        A line that cannot be read is `skipped`, in a table without rows. Only what no later line
        can mend, such as a header that lacks a channel, raises an error.
        """
        for grid in files.pipe_grids(file, self._options, self.schema):
            if grid.names and (grid.delimiter or grid.declared):
                self._plan(grid)
            lines, start = np.zeros(0) if grid.lines is None else grid.lines, 0
            for fault in grid.faults:
                stop = int(np.searchsorted(lines, fault[0]))
                yield from self._readable(grid.part(start, stop))
                yield self._no_rows(skipped=(fault,))
                start = stop
            yield from self._readable(grid.part(start, grid.rows) if start else grid)
            if not grid.rows and grid.notes:
                yield self._no_rows(grid.notes)

    def _readable(self, grid: Grid) -> Iterator[Table]:
        """Rows that fail together are tried in halves, down to the lines that are at fault."""
        if not grid.rows:
            return
        try:
            plan = self._plan(grid)
            first = grid.columns[0] if 0 not in (*plan.channels, *plan.shape.columns) else ()
            if grid.delimiter and any(cell[:1].isalpha() and is_total(cell) for cell in first):
                raise JaxadError("this is a row of totals")
            table = self._table(grid)
        except JaxadError as error:
            if grid.lines is None:
                raise
            if grid.rows > 1:
                yield from self._readable(grid.part(0, grid.rows // 2))
                yield from self._readable(grid.part(grid.rows // 2, grid.rows))
                return
            message = str(error).removeprefix(grid.place(0)).lstrip(",: ")
            table = self._no_rows(grid.notes, ((int(grid.lines[0]), message),))
        yield table

    def _stands_alone(self, first: Grid) -> bool:
        """Whether a file's first block shows that each block can be read without the later ones."""
        settled = first.header is not None and (first.decimal or first.delimiter == ",")
        if self._options.ranged or not settled:
            return False
        try:
            table = Reader(self.schema, self._options)._table(first)
        except Undecided:
            return False
        if table.channel is not None or not first.rows or table.time is None:
            return table.channel is None and first.rows > 0
        series = [slice(None)] if table.groups is None else rows_by_code(table.groups.codes)
        return not is_newest_first(ticks_of(table.time)[0], series)

    def _plain(self, array: np.ndarray) -> Table | None:
        """The table of an array of numbers whose columns are the channels, in their order."""
        if array.dtype.kind in "fiub" and array.shape[1] == self._plain_width:
            return self._made(plain_numbers(array, self._convert.gaps))
        return None

    @functools.cached_property
    def _plain_width(self) -> int | None:
        schema, width = self.schema, len(self.schema.channels)
        keyed = schema.group_columns or self._options.group_column or self._options.name_column
        in_order = schema.names_by_position(width, in_file=False) == list(schema.channels)
        return width if width and in_order and not (keyed or schema.multiples) else None

    def _no_rows(self, notes: Iterable[Note] = (), skipped: tuple[Any, ...] = ()) -> Table:
        values = np.zeros((0, len(self.schema.channels)))
        return self._made(values, notes=self._news(notes), skipped=skipped)

    def _made(self, values: Float[np.ndarray, "time column"], **parts: Any) -> Table:
        return Table(values, self.schema.channels, self.schema, **parts)

    def _news(self, notes: Iterable[Note]) -> tuple[Note, ...]:
        news = tuple(dict.fromkeys(note for note in notes if note.kind not in self._told))
        self._told.update(note.kind for note in news)
        return news

    def _plan(self, grid: Grid, times: Callable[..., Times | None] | None = None) -> Plan:
        key = (*grid.names, grid.named, grid.indexes)
        if key not in self._plans:

            def ticks_in(columns: tuple[int, ...]) -> Ticks | None:
                found = None
                # In a pipe, one line's bad time must not end the stream.
                with contextlib.suppress(*() if times else [JaxadError]):
                    found = times(columns) if times else self._times(grid, grid.names, columns)
                return None if found is None or found.time is None else ticks_of(found.time)[0]

            if len(self._plans) == _MOST_PLANS:
                self._plans.clear()
            expect = self.schema if self.schema.channels else None
            self._plans[key] = find_plan(grid, self._options, expect, ticks_in)
        return self._plans[key]

    def _planned(self, grid: Grid) -> tuple[Plan, Times | None]:
        """The plan and the times, which finding the plan may have read already."""
        read: dict[tuple[int, ...], Times | None] = {}

        def times(columns: tuple[int, ...], names: list[str] = grid.names) -> Times | None:
            if columns not in read or (len(columns) > 1 and names != grid.names):
                read[columns] = self._times(grid, names, columns)
            return read[columns]

        plan = self._plan(grid, times)
        return plan, times(plan.time, plan.names)

    def _first_table(self, grid: Grid) -> Table:
        """Infer the schema, and apply it."""
        plan, times = self._planned(grid)
        schema, plan, parts = infer.infer_schema(grid, plan, times, self._options)
        convert, notes = Converter(schema, self._options, ", or --ignore= the column"), []
        readings = convert(grid, parts, notes)
        self.schema = infer.with_readings(schema, readings, convert.decimal)
        return self._assembled(grid, plan, times, *self._placed(grid, parts, readings), notes)

    def _table(self, grid: Grid, whole: bool = False, widen: bool = False) -> Table:
        """Apply the schema. Only a `whole` long table should have all its series."""
        (plan, times), schema, notes = self._planned(grid), self.schema, list[Note]()
        columns = [grid.columns[position] for position in plan.channels]
        if columns and not isinstance(columns[0], pd.Series):
            values = self._few_rows(grid, columns, notes)
            return self._assembled(grid, plan, times, values, None, None, notes)
        parts = list(map(Part, schema.channels, columns)) or self._series(grid, plan, whole, notes)
        if widen:
            self.schema = infer.widened(schema, parts, self._convert.gaps)
            self._convert = Converter(self.schema, self._options)
        readings = self._convert(grid, parts, notes)
        return self._assembled(grid, plan, times, *self._placed(grid, parts, readings), notes)

    def _few_rows(self, grid: Grid, columns: list[Any], notes: list[Note]) -> np.ndarray:
        """A call for each channel would cost a stream more than scoring does."""
        names, special = self.schema.channels, self._convert.special
        if not special and (plain := self._convert.plain(grid, columns)) is not None:
            return plain.T
        values, others = np.empty((grid.rows, len(names))), range(len(names))
        usual = [i for i in others if names[i] not in self._worded]
        if usual and (plain := self._convert.plain(grid, [columns[i] for i in usual])) is not None:
            values[:, usual] = plain.T
            others = [i for i in others if names[i] in self._worded]  # type: ignore[assignment]
        parts = [Part(names[i], columns[i]) for i in others]
        for channel, column in zip(others, self._convert(grid, parts, notes), strict=True):
            values[:, channel] = column
        return values

    @functools.cached_property
    def _worded(self) -> set[str]:
        return {*self.schema.states, *self.schema.units, *(self.schema.truths or ())}

    @functools.cached_property
    def _channels(self) -> dict[str, int]:
        names = self.schema.channels
        return {form(name): i for form in (fold, str) for i, name in enumerate(names)}

    def _series(self, grid: Grid, plan: Plan, whole: bool, notes: list[Note]) -> list[Part]:
        """The parts of a long table that are channels, under the channels' own names."""
        found, channels = series_parts(grid, plan, self.schema), self.schema.channels
        present, parts, extra = {part.name for part in found}, [], []
        for part in found:
            at = self._channels.get(part.name, self._channels.get(fold(part.name)))
            if at is None or (channels[at] != part.name and channels[at] in present):
                extra.append(part.name)
            else:
                parts.append(part._replace(name=channels[at]))
                present.add(channels[at])
        if whole and found and (absent := [name for name in channels if name not in present]):
            if not parts:
                raise JaxadError(
                    f"none of training's series is here ({listed(absent, 4)}), but"
                    f" {listed(extra, 4)}: export the same ones, or fit again"
                )
            kind = "series of training are absent, and were left blank"
            notes.append(Note(kind, detail=listed(absent)))
        if extra:
            notes.append(Note("series that are no channels were left out", detail=listed(extra)))
        return parts

    def _placed(self, grid: Grid, parts: list[Part], readings: list[np.ndarray]) -> tuple[Any, ...]:
        """The values. For a long table also each one's channel, and its row if they share rows."""
        if parts and parts[0].rows is None:
            return _side_by_side(readings, grid.rows), None, None
        values, channel = np.full(grid.rows, np.nan), np.full(grid.rows, -1)
        further = []
        for part, column in zip(parts, readings, strict=True):
            if part.further and part.rows is not None:
                known = ~np.isnan(column)
                own = np.full(known.sum(), self._channels[part.name])
                further.append((column[known], own, part.rows[known]))
            else:
                values[part.rows], channel[part.rows] = column, self._channels[part.name]
        if not further:
            return values[:, None], channel, None
        first = values, channel, np.arange(grid.rows)
        values, channel, rows = map(np.concatenate, zip(first, *further, strict=True))
        order = np.argsort(rows, kind="stable")
        return values[order, None], channel[order], rows[order]

    def _assembled(
        self,
        grid: Grid,
        plan: Plan,
        times: Times | None,
        values: np.ndarray,
        channel: np.ndarray | None,
        origins: np.ndarray | None,
        notes: list[Note],
    ) -> Table:
        groups, labels, left_out, keys = None, None, plan.left_out, plan.shape.groups
        if keys:
            codes, names = shapes.name_rows(grid, keys, plan.titles(keys), long=False)
            few = not isinstance(grid.columns[0], pd.Series)
            groups = (
                np.array(names, object)[codes] if few else pd.Categorical.from_codes(codes, names)
            )
        label = None if plan.label is None else plan.names[plan.label]
        if label and grid.rows and is_blank(grid.columns[plan.label or 0]):
            left_out, label = left_out | {label: "labels, all blank"}, None
        elif label:
            labels = self._labels(grid, plan.label or 0, label, notes)
        rows = {"time": times and times.time, "time_text": times and times.text}
        rows |= {"labels": labels, "groups": groups, "lines": grid.lines}
        if origins is not None:
            rows = {name: None if one is None else one[origins] for name, one in rows.items()}
        return self._made(
            values,
            **rows,
            channel=channel,
            time_column=",".join(plan.titles(plan.time)) or None,
            label_column=label,
            group_column=",".join(plan.titles(keys)) or None,
            left_out=left_out,
            notes=self._news([*grid.notes, *notes, *plan.notes]),
            first_row=grid.first_row,
        )

    def _labels(self, grid: Grid, position: int, name: str, notes: list[Note]) -> np.ndarray:
        cells, given = grid.columns[position], self._options.anomaly_label
        if given is None and self.schema.anomaly_label:
            with contextlib.suppress(JaxadError):  # This file may spell its labels in a usual way.
                return read_labels(cells, self.schema.anomaly_label, notes, grid.place)
        try:
            return read_labels(cells, given, notes, grid.place)
        except JaxadError as error:
            raise JaxadError(f"column {name!r}: {error}, or set --label_column=none") from None

    def _times(self, grid: Grid, names: list[str], positions: tuple[int, ...]) -> Times | None:
        if not positions:
            return None
        titles = tuple(names[position] for position in positions)
        columns = whole_times(titles, [grid.columns[position] for position in positions])
        if not isinstance(columns[0], pd.Series):
            return self._few_times(grid, columns)
        times = later_times(columns, self._options, self._dates, grid.place)
        if self.schema.channels and (times.day_first is not None or times.year_first):
            if grid.first_row and self._has_order and times.day_first != self._dates.day_first:
                raise JaxadError(
                    f"from {grid.place(0)} on, the dates show that the earlier ones were misread:"
                    f" set --day_first={str(bool(times.day_first)).lower()}"
                )
            order = {"day_first": times.day_first, "year_first": times.year_first}
            self._dates, self._has_order = dataclasses.replace(self._dates, **order), True  # type: ignore[arg-type]
        return times

    def _few_times(self, grid: Grid, columns: list[Any]) -> Times:
        self._read_time = self._read_time or TimeReader(self._dates, self._options)
        texts, times = list(map(cell_text, columns[0])), []
        if columns[1:]:
            texts = list(map(join_date_and_clock, texts, map(cell_text, columns[1])))
        for row, (cell, text) in enumerate(zip(columns[0], texts, strict=True)):
            is_time = text and isinstance(cell, datetime) and not columns[1:]
            times.append(cell if is_time else self._read_time(text) if text else None)
            if times[-1] is None and self._has_times and fold(text) not in GAPS:
                why = "cannot be read as a time like the others"
                raise JaxadError(f"{grid.place(row)}: {quoted(text)} {why}")
        if all(time is None for time in times):
            return Times(None, np.array(texts, object))
        self._has_times, index = True, pd.Index(times)
        if index.dtype == object:  # Gaps stand among numbers, or offsets differ.
            return later_times([pd.Series(texts)], self._options, self._dates, grid.place)
        return Times(index, np.array(texts, object))


def _as_grid(cells: Grid | np.ndarray) -> Grid:
    return cells if isinstance(cells, Grid) else frames.grid_of_frame(cells)


def _side_by_side(columns: list[np.ndarray], rows: int) -> Float[np.ndarray, "time channel"]:
    single = all(column.dtype == np.float32 for column in columns)
    values = np.empty((rows, len(columns)), np.float32 if single else np.float64)
    step = max(256, _VALUES_AT_ONCE // len(columns))
    for start in range(0, rows, step):
        values[start : start + step] = np.array([c[start : start + step] for c in columns]).T
    return values


def _settle_faults(faults: list[tuple[int, str]], rows: int, share: float) -> list[Note]:
    """A few lines that are no rows are damage, and are skipped. Many are a misreading."""
    if not faults:
        return []
    (line, fault), count = faults[0], len(faults)
    unclosed = [number for number, why in faults if why == UNCLOSED and number <= rows]
    if unclosed:
        raise JaxadError(f"line {unclosed[0]} has {UNCLOSED}: mend that line")
    if count > (max(1, int(share * rows)) if share and rows else 0):
        others = f", and {count - 1:,} more lines are wrong too" if count > 1 else ""
        misled = count > rows and "cell" in fault
        cure = ", or name the header's line with --header_row=" if misled else ""
        raise JaxadError(f"line {line} has {fault}{others}: mend the file{cure}")
    return [Note("ragged lines were skipped", count, f"first line {line}, with {fault}")]


@contextlib.contextmanager
def _naming(path: Source) -> Iterator[None]:
    try:
        yield
    except (JaxadError, MemoryError) as error:
        why = error if isinstance(error, JaxadError) else "it does not fit in memory: split it up"
        raise JaxadError(f"{'standard input' if str(path) == '-' else path}: {why}") from None
