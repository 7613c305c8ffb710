"""Reading a table from a file, a pipe, a frame or an array."""

import contextlib
import dataclasses
import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxad.errors import JaxadError
from jaxad.io import parse_numbers
from jaxad.io.cells import Gaps, Undecided
from jaxad.io.column_names import numbered
from jaxad.io.formats.delimited import read_text
from jaxad.io.formats.files import NOT_TEXT, explaining, first_bytes, opened, read_file, read_source
from jaxad.io.grid import Grid, as_text, drop_margins, grid_of_frame, is_numeric
from jaxad.io.infer import assemble
from jaxad.io.options import ReadOptions
from jaxad.io.parse_times import Pace
from jaxad.io.plan import names_by_position, width_message
from jaxad.io.reshape import Carry
from jaxad.io.schema import MAX_CHANNELS, Schema, Table, check_channels
from jaxad.io.shaper import Shaper

_DEFAULTS = ReadOptions()
_OTHER_COLUMNS = 10  # room for times, labels and indexes, before it is known which they are
_RAGGED_SHARE = 0.01
_BLOCKS_AT_ONCE = 3
_NO_ROWS = "there are no rows of data, and at least 1 is needed"


def read_table(
    path: str | os.PathLike[str],
    options: ReadOptions = _DEFAULTS,
    *,
    expect: Schema | None = None,
    widen: bool = False,
) -> Table:
    """Read a file.

    Args:
        path: the file, or `-` for standard input.
        options: what the file itself leaves in doubt.
        expect: the training table's schema, to give its channels and treat them as it did.
        widen: whether new states get numbers of their own, in the returned table's schema.

    Returns:
        The readings, with each column's role and notes on what was done to them.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("pump.csv").write_text("time;flow\\n2025-03-01;1,5\\n2025-03-02;2,5\\n")
        >>> read_table("pump.csv").values.tolist()
        [[1.5], [2.5]]
    """
    options = options.knowing(expect)
    with _naming(path):
        source = read_source(path, options, expect, lambda n: _check_width(n, options, expect))
        return _whole_table(source, options, expect, widen, Carry())


def read_blocks(
    path: str | os.PathLike[str],
    options: ReadOptions = _DEFAULTS,
    *,
    expect: Schema,
    shaper: Shaper | None = None,
    flush: bool = True,
) -> Iterator[Table]:
    """Read a wide CSV file in bounded memory, as consecutive pieces of what `read_table` gives.

    A file that must be seen whole comes as one table: another format, a fleet, a long table, one
    that is resampled or newest first, and one whose first rows leave a spelling in doubt.

    Args:
        path: the file, or `-` for standard input.
        options: what the file itself leaves in doubt.
        expect: the training table's schema.
        shaper: what is remembered of earlier files of the same series.
        flush: whether this file ends the series. If not, its last step may wait in `shaper`.

    Returns:
        The pieces, each with its `first_row`. Each kind of note comes once.

    Examples:
        >>> pd.DataFrame({"flow": [1.5, 2.5]}).to_csv("pump.csv", index=False)
        >>> schema = read_table("pump.csv").schema
        >>> [len(block.values) for block in read_blocks("pump.csv", expect=schema)]
        [2]
    """
    options = options.knowing(expect)

    def check_width(width: int) -> None:
        _check_width(width, options, expect)

    with _naming(path), explaining(), opened(path) as file:
        if not first_bytes(file).startswith(NOT_TEXT):
            with contextlib.closing(
                read_text(file, options, expect, check_width, _BLOCKS_AT_ONCE)
            ) as pieces:
                grid, last = next(pieces)
                if last:
                    drop_margins(grid, len(expect.columns))
                    yield _whole_table(grid, options, expect, False, Carry(shaper, flush))
                    return
                if _stands_alone(grid, options, expect):
                    carry = Carry(shaper or Shaper(expect, options), False, Pace())
                    pieces_again = itertools.chain([(grid, last)], pieces)
                    yield from _block_tables(pieces_again, options, expect, carry)
                    return
            file.seek(0)
        source = read_file(file, options, expect, check_width)
        yield _whole_table(source, options, expect, False, Carry(shaper, flush))


def _stands_alone(first: Grid, options: ReadOptions, expect: Schema) -> bool:
    """Whether a file's first block shows that each block can be read without the later ones."""
    ranged = options.start or options.stop or options.exclude
    if ranged or Shaper(expect, options).resample or (not first.decimal and first.delimiter != ","):
        return False
    grid = dataclasses.replace(first, names=[*first.names], notes=[])
    drop_margins(grid, len(expect.columns), last=False)
    try:
        table = assemble(grid, options, expect, False, Carry())
    except Undecided:
        return False
    return (
        len(table.values) == grid.rows > 0
        and table.groups is None
        and not (table.newest_first or expect.name_columns)
    )


def _block_tables(
    pieces: Iterable[tuple[Grid, bool]], options: ReadOptions, expect: Schema, carry: Carry
) -> Iterator[Table]:
    told = set()
    for grid, last in pieces:
        drop_margins(grid, len(expect.columns), last)
        rows = grid.first_row + grid.rows
        if last or len(grid.ragged) > rows:
            _settle_ragged(grid, max(1, int(_RAGGED_SHARE * rows)))
        table = assemble(grid, options, expect, False, carry)
        notes = [note for note in table.notes if note.partition(":")[0] not in told]
        told |= {note.partition(":")[0] for note in notes}
        notes += carry.pace.notes() if last and carry.pace else []
        yield dataclasses.replace(table, notes=tuple(notes), first_row=grid.first_row)


def _whole_table(
    source: Grid | np.ndarray,
    options: ReadOptions,
    expect: Schema | None,
    widen: bool,
    carry: Carry,
) -> Table:
    if isinstance(source, np.ndarray):
        if source.ndim and not len(source):
            raise JaxadError(_NO_ROWS)
        return _frame_table(source, options, expect, widen, carry)
    _settle_ragged(source, max(1, int(_RAGGED_SHARE * source.rows)))
    if not source.rows:
        raise JaxadError(_NO_ROWS)
    return assemble(source, options, expect, widen, carry)


def table_from_frame(
    frame: Any,
    options: ReadOptions = _DEFAULTS,
    *,
    expect: Schema | None = None,
    widen: bool = False,
    shaper: Shaper | None = None,
) -> Table:
    """Read a frame or an array. An array of floats is not copied, unless it must change.

    Args:
        frame: a pandas or polars DataFrame, an Arrow table, or a `[time, channel]` array.
        options: what the frame itself leaves in doubt.
        expect: the training table's schema, to give its channels and treat them as it did.
        widen: whether new states get numbers of their own, in the returned table's schema.
        shaper: for rows of a stream, what is remembered of the earlier ones. Rows of a step that
            is still open wait in it.

    Returns:
        The table, as `read_table` gives it. An array is reshaped only if the options ask for it.

    Examples:
        >>> times = pd.date_range("2025-03-01", periods=3).repeat(2)
        >>> long = pd.DataFrame({"time": times, "tag": ["flow", "temp"] * 3, "value": range(6)})
        >>> table_from_frame(long).channels
        ('flow', 'temp')
    """
    carry = Carry(shaper, last=shaper is None)
    return _frame_table(frame, options.knowing(expect), expect, widen, carry)


def _frame_table(
    frame: Any, options: ReadOptions, expect: Schema | None, widen: bool, carry: Carry
) -> Table:
    if isinstance(frame, str | os.PathLike):
        raise JaxadError("expected an array or a DataFrame, not a path: read the file first")
    if hasattr(frame, "to_pandas"):
        frame = frame.to_pandas()
    if not isinstance(frame, pd.DataFrame | pd.Series | dict):
        frame = _array(frame)
        _check_width(frame.shape[1] if frame.ndim == 2 else 0, options, expect)
        if (table := _plain_table(frame, options, expect)) is not None:
            return table
    frame = _frame(frame)
    _check_width(frame.shape[1], options, expect)
    return assemble(grid_of_frame(frame), options, expect, widen, carry)


def read_runs(
    read: Callable[..., Table], runs: Iterable[Any], options: ReadOptions, expect: Schema | None
) -> list[Table]:
    """Read several runs of one system. The first decides the columns.

    Args:
        read: `read_table` or `table_from_frame`.
        runs: the paths or the frames.
        options: what they leave in doubt.
        expect: the training table's schema, if these are later tables.

    Returns:
        A table for each. Without `expect`, the last one's schema has the states of them all.

    Examples:
        >>> runs = [{"mode": ["a", "b", "a"]}, {"mode": ["c", "a"]}]
        >>> read_runs(table_from_frame, runs, ReadOptions(), None)[-1].schema.states
        {'mode': ('a', 'b', 'c')}
    """
    tables: list[Table] = []
    for run in runs:
        earlier = tables[-1].schema if tables else expect
        tables.append(read(run, options, expect=earlier, widen=bool(tables) and not expect))
    return tables


def read_frame(path: str | os.PathLike[str], options: ReadOptions = _DEFAULTS) -> pd.DataFrame:
    """Every column of a file, with no roles: as floats if it is all numbers, else as it stands.

    A frame has no notes, so a ragged row, which `read_table` would skip and note, is refused.

    Args:
        path: the file, or `-` for standard input.
        options: what the file itself leaves in doubt.

    Returns:
        The columns under their tidied names.

    Examples:
        >>> pd.DataFrame({"site": ["N"], "flow": [1]}).to_csv("pump.csv", index=False)
        >>> read_frame("pump.csv").to_dict("records")
        [{'site': 'N', 'flow': 1.0}]
    """
    with _naming(path):
        source = read_source(path, options, None, lambda width: None)
        grid = grid_of_frame(_frame(_array(source))) if isinstance(source, np.ndarray) else source
        _settle_ragged(grid, 0)
        gaps = Gaps(options.na_values)
        numbers = parse_numbers.Numbers(grid, options, None, gaps)
        columns: dict[int, Any] = {}
        for position, cells in enumerate(grid.columns):
            if is_numeric(cells):
                columns[position] = parse_numbers.plain_numbers(cells, gaps)
            elif cells.dtype.kind in "Mm":
                columns[position] = cells.array
            elif parse_numbers.read_words(cells.iloc[:100], gaps).non_numeric or (
                (words := parse_numbers.read_words(cells, gaps)).non_numeric
            ):
                text = as_text(cells)
                columns[position] = text.mask(text == "").array
            else:
                numbers.add(position, words)
        columns |= numbers.converted()
        return pd.DataFrame({name: columns[i] for i, name in enumerate(grid.names)}, copy=False)


@contextlib.contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except JaxadError as error:
        raise JaxadError(f"{'standard input' if str(path) == '-' else path}: {error}") from None


def _check_width(width: int, options: ReadOptions, expect: Schema | None) -> None:
    if not (options.columns or expect) and width > MAX_CHANNELS + _OTHER_COLUMNS:
        check_channels(width - len(options.ignore))


def _settle_ragged(grid: Grid, allowed: int) -> None:
    """A few rows of the wrong length are damage, and are skipped. Many are a misreading."""
    if not grid.ragged:
        return
    (line, fault), count = grid.ragged[0], len(grid.ragged)
    if count > allowed or not grid.rows:
        others = f", and {count - 1:,} more lines are wrong too" if count > 1 else ""
        raise JaxadError(
            f"line {line} has {fault}{others}: mend the file, or set --delimiter= or --header_row="
        )
    grid.notes.append(f"ragged lines were skipped: {count:,}, first line {line}, with {fault}")


def _array(data: Any) -> np.ndarray:
    if isinstance(data, list) and data and isinstance(data[0], dict):
        return pd.DataFrame(data).to_records(index=False)
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(np.result_type(data.dtype, np.float32)), np.nan)
    try:
        array = np.asarray(data)
    except (ValueError, TypeError):
        raise JaxadError("expected a [time, channel] array: make every row as long") from None
    if array.ndim not in (1, 2):
        found = f"shape {array.shape}" if array.ndim else type(data).__name__
        raise JaxadError(f"expected a [time, channel] array or a DataFrame, not {found}")
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    return array[:, None] if array.ndim == 1 and not array.dtype.names else array


def _frame(data: Any) -> pd.DataFrame:
    try:
        return pd.DataFrame(data, copy=False)
    except (ValueError, TypeError) as error:
        raise JaxadError(f"the data is not a table of columns: {error}") from None


def _plain_table(array: np.ndarray, options: ReadOptions, expect: Schema | None) -> Table | None:
    """The table of an array whose every column is a channel, made without pandas."""
    if array.dtype.kind not in "fiub":
        return None
    asked = (options.group_column, options.name_column, options.counters, options.resample)
    if any((*asked, options.start, options.stop, options.exclude)) or (expect and expect.reshapes):
        return None
    width, gaps = array.shape[1], Gaps(options.na_values)
    if expect is None:
        if options.columns or options.ignore or options.time_column or options.label_column:
            return None
        if not width:
            raise JaxadError("the array has no channels: give it the shape [time, channel]")
        check_channels(width)
        names = tuple(numbered(width))
        expect = Schema(names, named=False, columns=names, na_values=tuple(options.na_values))
    elif width < len(expect.channels):
        raise JaxadError(width_message(width, expect))
    elif names_by_position(width, expect, in_file=False) != list(expect.channels):
        return None
    values = parse_numbers.plain_numbers(array, gaps)
    return Table(values, expect.channels, None, None, None, None, None, {}, (), expect)
