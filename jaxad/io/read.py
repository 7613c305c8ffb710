"""The one reader: files, pipes, frames and single rows all become grids, and then tables."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Float

from jaxad.errors import JaxadError
from jaxad.io import infer
from jaxad.io.cells import Undecided
from jaxad.io.clock import Ticks, is_newest_first, ticks_of
from jaxad.io.column_names import numbered
from jaxad.io.column_roles import read_labels
from jaxad.io.formats import files, frames
from jaxad.io.formats.delimited import UNCLOSED
from jaxad.io.grid import Grid, Plan, as_text, drop_margins, is_blank, is_total, joined
from jaxad.io.options import ReadOptions
from jaxad.io.parse_numbers import Converter, Part, numbers_if_any, plain_numbers
from jaxad.io.parse_times import TimeReader, Times
from jaxad.io.plan import channel_parts, find_plan, known_series, name_rows
from jaxad.io.reshape import reshape
from jaxad.io.schema import Schema, Table, check_channels
from jaxad.io.time_parts import whole_times
from jaxad.notes import Note

Source = str | os.PathLike[str]
Cells = Grid | np.ndarray

_DEFAULTS = ReadOptions()
_FAULTY_SHARE = 0.01
_BLOCKS_AT_ONCE = 4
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
        return _whole_table(_whole_file(path, options, expect), options, expect, widen)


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


def read_frame(path: Source, options: ReadOptions = _DEFAULTS) -> pd.DataFrame:
    """Every column of a file, with no roles: as floats if it is all numbers, else as it stands.

    A frame has no notes, so a ragged row, which `read_table` would skip and note, is refused.
    """
    with _naming(path):
        grid, convert = _as_grid(_whole_file(path, options, None)), Converter(Schema(()), options)
        _settle_faults(grid.faults, 0)
        columns, parts = dict(zip(grid.names, grid.columns, strict=True)), []
        for name, cells in columns.items():
            if cells.dtype.kind in "Mm":
                columns[name] = cells.array
            elif numbers_if_any(cells, convert.gaps) is None:
                columns[name] = as_text(cells).replace("", None).array
            else:
                parts.append(Part(name, cells))
        columns |= zip((part.name for part in parts), convert(grid, parts, []), strict=True)
        return pd.DataFrame(columns, copy=False)


def _whole_file(path: Source, options: ReadOptions, expect: Schema | None) -> Cells:
    [cells] = _pieces(files.file_grids(path, options, expect), expect, None)
    if not (cells.rows if isinstance(cells, Grid) else len(cells)):
        raise JaxadError("there are no rows of data, and at least 1 is needed")
    return cells


def _whole_table(cells: Cells, options: ReadOptions, expect: Schema | None, widen: bool) -> Table:
    options.check_width(cells.width if isinstance(cells, Grid) else cells[:1].size, expect)
    reshaped = options.ranged or options.counters or options.resample or options.group_column
    if isinstance(cells, np.ndarray) and not reshaped:  # An array is reshaped only on request.
        chosen = options.columns or options.ignore or options.time_column or options.label_column
        schema = expect or (None if chosen or cells.ndim != 2 else _array_schema(cells, options))
        if schema and not schema.reshapes and (table := Reader(schema, options).plain(cells)):
            return table
    with np.errstate(all="ignore"):  # Any column may hold infinities.
        table = Reader(expect or Schema(()), options).table(grid := _as_grid(cells), True, widen)
        grid.columns.clear()  # They are as large as the table, of which reshaping makes copies.
        return reshape(table, options, training=expect is None)


def _array_schema(array: np.ndarray, options: ReadOptions) -> Schema:
    if not array.shape[1]:
        raise JaxadError("the array has no channels: give it the shape [time, channel]")
    check_channels(len(names := tuple(numbered(array.shape[1]))))
    return Schema(names, named=False, columns=names, na_values=tuple(options.na_values))


class Reader:
    """Reads later rows as the training table was read, however few come at a time.

    Its tables have the rows as they were given, and each kind of note comes once.

    Args:
        schema: that of the training table. One without channels is inferred from the first rows.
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
        self._read_times = TimeReader(schema, self._options)
        self._plans: dict[Any, Plan] = {}
        self._times_read: dict[Any, Times | None] = {}  # in finding the latest plan
        self._told: set[str] = set()
        width = len(schema.channels)
        in_order = schema.names_by_position(width, in_file=False) == list(schema.channels)
        keyed = schema.group_columns or options.group_column or options.name_column
        self._takes_arrays = in_order and not (keyed or schema.multiples)

    def rows(self, rows: Any) -> Table:
        """One row or several: numbers in the channels' order, a mapping, a Series or a frame."""
        cells = frames.row_cells(rows, self.schema)
        return self.plain(cells) or self.table(_as_grid(cells))

    def file(self, path: Source, whole_lines: bool = False) -> Iterator[Table]:
        """A file's rows: in blocks if it is wide text with the oldest row first, else at once.

        With `whole_lines`, a last line without its line end is left for a later call.
        """
        with _naming(path):
            blocks = files.file_grids(path, self._options, self.schema, whole_lines)
            for cells in _pieces(blocks, self.schema, self._stands_alone):
                if isinstance(cells, Grid) and not cells.names:
                    yield self._no_rows(cells.notes)
                else:
                    yield self.plain(cells) or self.table(_as_grid(cells), whole=True)

    def pipe(self, file: IO[bytes], whole_lines: bool = False) -> Iterator[Table]:
        """The rows of a pipe, as soon as they have arrived. `whole_lines` is as for a file.

        A line that cannot be read is `skipped`, in a table without rows. Only what no later line
        can mend, such as a header that lacks a channel, raises an error.
        """
        names = None
        for grid in files.pipe_grids(file, self._options, self.schema, whole_lines):
            if grid.delimiter and grid.names != names:  # Every line will have these columns.
                names = grid.names
                self._plan(grid)
            start = 0
            for fault in grid.faults:
                stop = int(np.searchsorted(() if grid.lines is None else grid.lines, fault[0]))
                yield from self._readable(grid.part(start, stop))
                yield self._no_rows(skipped=(fault,))
                start = stop
            yield from self._readable(grid.part(start, grid.rows) if start else grid)
            if grid.notes and (table := self._no_rows(grid.notes)).notes:
                yield table

    def plain(self, cells: Cells) -> Table | None:
        """The table of an array of numbers, if its columns are simply the channels."""
        if isinstance(cells, Grid) or cells.dtype.kind not in "fiub" or not self._takes_arrays:
            return None
        if cells.shape[1] == len(self.schema.channels):
            return self._made(plain_numbers(cells, self._convert.gaps))
        return None

    def table(self, grid: Grid, whole: bool = False, widen: bool = False) -> Table:
        """Only a `whole` long table should have all its series. With `widen`, states are added."""
        notes: list[Note] = []
        plan, is_first = self._plan(grid), not self.schema.channels
        times = self._times_read.pop((*plan.time,), None) or self._times(grid, plan)
        described, rows = plan.described, None
        values, channel = self._few_rows(grid, plan, notes) if grid.is_small else (None, None)
        if values is None:
            if is_first:
                self.schema, parts, left_out = infer.infer_schema(grid, plan, times, self._options)
                described = described | {"left_out": left_out}
            elif not (parts := list(map(Part, self.schema.channels, grid.at(plan.channels)))):
                parts = channel_parts(grid, plan, self.schema, whole, notes)
            if widen:
                self.schema = infer.widened(self.schema, parts, self._convert.gaps)
            if is_first or widen:
                self._convert = Converter(self.schema, self._options, is_first)
            readings = self._convert(grid, parts, notes)
            if is_first:
                self.schema = infer.with_readings(self.schema, readings, self._convert.decimal)
            if plan.series:
                values, channel, rows = _in_given_order(parts, readings, self.schema)
            else:
                values = _side_by_side(readings, grid.rows)

        labels = None
        if plan.label and grid.rows and is_blank(grid.columns[plan.label[0]]):
            left_out = described["left_out"] | {described["label_column"]: "labels, all blank"}
            described = described | {"label_column": None, "left_out": left_out}
        elif plan.label:
            labels = self._labels(grid, plan.label[0], notes)
        each_row = {
            "time": times and times.time,
            "time_text": times and times.text,
            "labels": labels,
            "groups": _groups(grid, plan),
            "lines": grid.lines,
        }
        if rows is not None and (len(rows) < grid.rows or plan.values[1:]):
            each_row = {name: None if one is None else one[rows] for name, one in each_row.items()}
        notes = [*grid.notes, *notes, *plan.notes]
        return self._made(
            values, notes, channel=channel, first_row=grid.first_row, **each_row, **described
        )

    def _plan(self, grid: Grid) -> Plan:
        """The columns' roles. They are found once for each set of names."""

        def ticks_in(plan: Plan) -> Ticks | None:
            # In a pipe, one line's bad time must not end the stream.
            with contextlib.suppress(*([JaxadError] if grid.is_small else [])):
                times = self._times_read[(*plan.time,)] = self._times(grid, plan)
                return ticks_of(times.time)[0] if times and times.time is not None else None
            return None

        self._times_read = {}
        if (plan := self._plans.get(key := (*grid.names, grid.named, grid.indexes))) is None:
            if len(self._plans) == _MOST_PLANS:
                self._plans.clear()
            with np.errstate(all="ignore"):  # Any column may hold infinities.
                plan = self._plans[key] = find_plan(grid, self._options, self.schema, ticks_in)
        return plan

    def _few_rows(self, grid: Grid, plan: Plan, notes: list[Note]) -> tuple[Any, Any]:
        """A stream's readings at once and, if it is long, their channels; or else no readings."""
        if plan.channels:
            return self._convert.few_rows(grid, grid.at(plan.channels), notes), None
        channel = known_series(grid, plan, self.schema)
        if channel is None or not self._convert.worded.isdisjoint(channel):
            return None, None
        return self._convert.plain(grid, grid.at(plan.values)), np.array(channel)

    def _times(self, grid: Grid, plan: Plan) -> Times | None:
        if len(columns := grid.at(plan.time)) > 1:
            columns = whole_times(plan.titles(plan.time), columns)
        return self._read_times(grid, columns) if columns else None

    def _labels(self, grid: Grid, position: int, notes: list[Note]) -> np.ndarray:
        cells, given = grid.columns[position], self._options.anomaly_label
        if given is None and self.schema.anomaly_label:
            with contextlib.suppress(JaxadError):  # This file may spell its labels in a usual way.
                return read_labels(cells, self.schema.anomaly_label, notes, grid.place)
        try:
            return read_labels(cells, given, notes, grid.place)
        except JaxadError as error:
            name = grid.names[position]
            raise JaxadError(f"column {name!r}: {error}, or set --label_column=none") from None

    def _readable(self, grid: Grid) -> Iterator[Table]:
        """Rows that fail together are tried in halves, down to the lines that are at fault."""
        if not grid.rows:
            return
        try:
            if grid.delimiter and any(c[:1].isalpha() and is_total(c) for c in grid.columns[0]):
                plan = self._plan(grid)
                if 0 not in (*plan.channels, *plan.keys, *plan.values):
                    raise JaxadError("this is a row of totals")
            table = self.table(grid)
        except JaxadError as error:
            if grid.lines is None:
                raise
            if grid.rows > 1:
                yield from self._readable(grid.part(0, grid.rows // 2))
                yield from self._readable(grid.part(grid.rows // 2, grid.rows))
                return
            message = str(error).removeprefix(grid.place(0)).lstrip(",: ")
            table = self._no_rows(skipped=((int(grid.lines[0]), message),))
        yield table

    def _stands_alone(self, first: Grid) -> bool:
        """Whether a file's first piece shows that each can be read without the later ones."""
        settled = first.header is not None and (first.decimal or first.delimiter == ",")
        if self._options.ranged or not (settled and first.rows):
            return False
        try:
            table = Reader(self.schema, self._options).table(first)
        except Undecided:
            return False
        if table.channel is not None or table.time is None:
            return table.channel is None
        return not is_newest_first(ticks_of(table.time)[0], [run.rows for run in table.runs()])

    def _no_rows(self, notes: Sequence[Note] = (), **fields: Any) -> Table:
        return self._made(np.zeros((0, len(self.schema.channels))), notes, **fields)

    def _made(
        self, values: Float[np.ndarray, "time column"], notes: Sequence[Note] = (), **fields: Any
    ) -> Table:
        if notes:
            fields["notes"] = tuple(dict.fromkeys(n for n in notes if n.kind not in self._told))
            self._told.update(note.kind for note in notes)
        return Table(values, self.schema.channels, self.schema, **fields)


def _groups(grid: Grid, plan: Plan) -> pd.Categorical | np.ndarray | None:
    if not plan.groups:
        return None
    codes, names = name_rows(grid, plan.groups, plan.titles(plan.groups), long=False)
    if grid.is_small:
        return np.array(names, object)[codes]
    return pd.Categorical.from_codes(codes, names)


def _side_by_side(columns: list[np.ndarray], rows: int) -> Float[np.ndarray, "time channel"]:
    single = all(column.dtype == np.float32 for column in columns)
    values = np.empty((rows, len(columns)), np.float32 if single else np.float64)
    step = max(256, _VALUES_AT_ONCE // len(columns))
    for start in range(0, rows, step):
        values[start : start + step] = np.array([c[start : start + step] for c in columns]).T
    return values


def _in_given_order(
    parts: list[Part], readings: list[np.ndarray], schema: Schema
) -> tuple[np.ndarray, ...]:
    """The readings in the order given, each one's channel, and its row of the grid."""
    rows = np.concatenate([np.zeros(0, int), *(part.rows for part in parts)])
    positions = np.array([schema.positions[part.name] for part in parts], int)
    channel, order = positions.repeat(list(map(len, readings))), np.argsort(rows, kind="stable")
    return np.concatenate([[], *readings])[order, None], channel[order], rows[order]


def _pieces(
    blocks: Iterable[Cells], expect: Schema | None, stands_alone: Callable[[Grid], bool] | None
) -> Iterator[Cells]:
    """A file's blocks, joined a few at a time if the first few stand alone, and else all."""
    held, faults = list[Grid](), list[tuple[int, str]]()
    width, in_pieces = len(expect.columns) if expect else None, None
    for block in blocks:
        if isinstance(block, np.ndarray):
            yield block
            return
        # One block stays behind, so that a row of totals has rows above it.
        if len(held) > _BLOCKS_AT_ONCE and stands_alone and in_pieces is not False:
            held = [joined(held[:-1]), held[-1]]
            drop_margins(piece := dataclasses.replace(held[0]), width, last=False)
            if in_pieces := in_pieces or stands_alone(piece):
                faults += held.pop(0).faults
                if len(faults) > piece.first_row + piece.rows:
                    _settle_faults(faults, 0)
                yield piece
        held.append(block)
    drop_margins(piece := joined(held), width)
    pa.default_memory_pool().release_unused()  # Until here, each next block could reuse it.
    piece.notes += _settle_faults(faults + piece.faults, piece.first_row + piece.rows)
    yield piece


def _as_grid(cells: Cells) -> Grid:
    return cells if isinstance(cells, Grid) else frames.grid_of_frame(cells)


def _settle_faults(faults: list[tuple[int, str]], rows: int) -> list[Note]:
    """Among many `rows`, a few lines that are none are damage. More are a misreading."""
    if not faults:
        return []
    (line, fault), count = faults[0], len(faults)
    if unclosed := [number for number, why in faults if why == UNCLOSED and number <= rows]:
        raise JaxadError(f"line {unclosed[0]} has {UNCLOSED}: mend that line")
    if count > max(min(1, rows), _FAULTY_SHARE * rows):
        others = f", and {count - 1:,} more lines are wrong too" if count > 1 else ""
        cure = "make it one table, with a row for each line" if count > rows else "mend the file"
        raise JaxadError(f"line {line} has {fault}{others}: {cure}")
    return [Note("ragged lines were skipped", count, f"first line {line}, with {fault}")]


@contextlib.contextmanager
def _naming(path: Source) -> Iterator[None]:
    try:
        yield
    except (JaxadError, MemoryError) as error:
        why = error if isinstance(error, JaxadError) else "it does not fit in memory: split it up"
        raise JaxadError(f"{'standard input' if str(path) == '-' else path}: {why}") from None
