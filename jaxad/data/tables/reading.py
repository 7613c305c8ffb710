"""The ways in: a file, a frame or an array."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxad.data.tables import readings
from jaxad.data.tables.aligning import names_by_position, width_message
from jaxad.data.tables.assembly import assemble
from jaxad.data.tables.cells import Gaps
from jaxad.data.tables.grid import Grid, as_text, grid_of_frame, is_numeric
from jaxad.data.tables.names import numbered
from jaxad.data.tables.options import ReadOptions
from jaxad.data.tables.schema import MAX_CHANNELS, Schema, Table, check_channels
from jaxad.data.tables.sources import read_source
from jaxad.errors import JaxadError

_DEFAULTS = ReadOptions()
_OTHER_COLUMNS = 10  # room for times, labels and indexes, before it is known which they are
_RAGGED_SHARE = 0.01


def read_table(
    path: str | os.PathLike[str],
    options: ReadOptions = _DEFAULTS,
    *,
    expect: Schema | None = None,
    widen: bool = False,
) -> Table:
    """Read a file, or standard input for `-`. With `expect`, give that schema's channels.

    To `widen` it is to give new states numbers of their own, in the table's schema.
    """
    options = options.knowing(expect)
    with _naming(path):
        source = read_source(path, options, expect, lambda n: _check_width(n, options, expect))
        if isinstance(source, np.ndarray):
            table = table_from_frame(source, options, expect=expect, widen=widen)
        else:
            _settle_ragged(source, max(1, int(_RAGGED_SHARE * source.rows)))
            table = assemble(source, options, expect, widen)
        if not len(table.values):
            raise JaxadError("there are no rows of data, and at least 1 is needed")
        return table


def table_from_frame(
    frame: Any,
    options: ReadOptions = _DEFAULTS,
    *,
    expect: Schema | None = None,
    widen: bool = False,
) -> Table:
    """Read a DataFrame, or a `[time, channel]` array. An array of floats is not copied."""
    options = options.knowing(expect)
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
    return assemble(grid_of_frame(frame), options, expect, widen)


def read_runs(
    read: Callable[..., Table], runs: Iterable[Any], options: ReadOptions, expect: Schema | None
) -> list[Table]:
    """Runs of one system. Without `expect`, the last one's schema has the states of them all."""
    tables: list[Table] = []
    for run in runs:
        earlier = tables[-1].schema if tables else expect
        tables.append(read(run, options, expect=earlier, widen=bool(tables) and not expect))
    return tables


def read_frame(path: str | os.PathLike[str], options: ReadOptions = _DEFAULTS) -> pd.DataFrame:
    """Every column of a file, with no roles: as floats if it is all numbers, else as it stands.

    A frame has no notes, so a ragged row, which `read_table` would skip and note, is refused.
    """
    with _naming(path):
        source = read_source(path, options, None, lambda width: None)
        grid = grid_of_frame(_frame(_array(source))) if isinstance(source, np.ndarray) else source
        _settle_ragged(grid, 0)
        gaps = Gaps(options.na_values)
        numbers = readings.Numbers(grid, options, None, gaps)
        columns: dict[int, Any] = {}
        for position, cells in enumerate(grid.columns):
            if is_numeric(cells):
                columns[position] = readings.plain_numbers(cells, gaps)
            elif cells.dtype.kind in "Mm":
                columns[position] = cells.array
            elif readings.read_words(cells.iloc[:100], gaps).strays or (
                (words := readings.read_words(cells, gaps)).strays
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
    values = readings.plain_numbers(array, gaps)
    return Table(values, expect.channels, None, None, None, None, None, {}, (), expect)
