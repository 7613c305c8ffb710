"""The cells of Python objects: frames, arrays, and a stream's single rows."""

from collections.abc import Mapping
from datetime import date, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import is_integer, is_list_like

from jaxad.errors import JaxadError
from jaxad.io.column_names import absent, listed
from jaxad.io.formats.json_text import flattened
from jaxad.io.grid import Grid, as_series, named_grid
from jaxad.io.schema import Schema
from jaxad.notes import Note

_NESTED = (list, tuple, dict, set, np.ndarray)


def is_foreign_frame(data: Any) -> bool:
    """Whether this is a frame of polars, Arrow or the like."""
    kind = type(data)  # The class is asked, since a lazy frame works to answer for its columns.
    if isinstance(data, pd.DataFrame) or not any(hasattr(kind, x) for x in ("columns", "schema")):
        return False
    return any(hasattr(kind, name) for name in ("to_pandas", "collect", "__arrow_c_stream__"))


def table_cells(data: Any) -> Grid | np.ndarray:
    """The cells of a whole table. An array stays one."""
    if isinstance(data, str) or hasattr(type(data), "__fspath__"):
        raise JaxadError("expected an array or a DataFrame, not a path: read the file first")
    data = _as_pandas(data)
    if isinstance(data, list | tuple) and data and all(isinstance(row, Mapping) for row in data):
        data = pd.DataFrame(list(map(flattened, data)))
    is_frame = isinstance(data, pd.DataFrame | pd.Series | dict)
    return grid_of_frame(data) if is_frame else as_array(data)


def row_cells(rows: Any, schema: Schema) -> Grid | np.ndarray:
    """The cells of a stream's next rows. Unlike a table's, one dimension is one row."""
    if isinstance(rows, np.ndarray):
        return as_array(rows, len(schema.channels))
    rows, keys = _as_pandas(rows), [schema.channels, [schema.value_column]]
    if isinstance(rows, pd.DataFrame):
        names, index = rows.columns, rows.index
        flat = names.is_unique and names.nlevels == index.nlevels == 1 and names.dtype.kind == "O"
        if len(rows) != 1 or not flat:
            return grid_of_frame(rows)
        cells = dict(zip(names.tolist(), rows.to_numpy(object)[0].tolist(), strict=True))
        return _grid_of_row(cells, schema, index[0], index.name)
    if isinstance(rows, pd.Series):
        if len(schema.channels) == 1 and not any(key in rows for [key] in keys):
            return grid_of_frame(rows)  # the readings of the only channel
        if schema.named:
            return _grid_of_row(rows.to_dict(), schema, rows.name)
    elif isinstance(rows, tuple) and any({*k} <= {*getattr(rows, "_fields", ())} for k in keys):
        cells = rows._asdict()  # type: ignore[attr-defined]
        label = None if "Index" in schema.channels else cells.pop("Index", None)
        return _grid_of_row(cells, schema, label)
    elif isinstance(rows, Mapping):
        if all(is_list_like(cells) and not isinstance(cells, Mapping) for cells in rows.values()):
            return grid_of_frame(dict(rows))
        return _grid_of_row(flattened(rows), schema)
    elif isinstance(rows, list | tuple) and rows and isinstance(rows[0], Mapping):
        return _grid_of_row(flattened(rows[0]), schema) if len(rows) == 1 else table_cells(rows)
    return as_array(rows.tolist() if isinstance(rows, pd.Series) else rows, len(schema.channels))


def _grid_of_row(
    cells: Mapping[Any, Any], schema: Schema, label: Any = None, title: Any = None
) -> Grid:
    names, levels = list(cells), {}
    if isinstance(label, tuple):  # A row has no names for its index's levels, so training's serve.
        dated = [one for one in label if isinstance(one, date | timedelta)]
        keys = [one for one in label if not isinstance(one, date | timedelta)]
        titles = absent([*schema.group_columns, *schema.name_columns], list(map(str, names)))
        levels = dict(zip(schema.time_columns or ["time"], dated, strict=False))
        levels |= dict(zip(titles, keys, strict=True)) if len(titles) == len(keys) else {}
    elif title is not None or not (label is None or is_integer(label)):
        levels = {"index" if title is None else title: label}
    columns = [(cell,) for cell in (*cells.values(), *levels.values())]
    named = names != list(range(len(names)))
    return named_grid([*names, *levels], columns, named, indexes=len(levels))


def _as_pandas(data: Any) -> Any:
    if is_foreign_frame(data):
        data = data.collect() if hasattr(type(data), "collect") else data
        data = data if hasattr(data, "to_pandas") else pa.table(data)
    return data.to_pandas() if hasattr(type(data), "to_pandas") else data


def as_array(data: Any, row_width: int | None = None) -> np.ndarray:
    """A `[time, channel]` array. One dimension is a channel, or a row of `row_width` over 1."""
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(np.result_type(data.dtype, np.float32)), np.nan)
    try:
        array = np.asarray(data)
    except (ValueError, TypeError):
        raise JaxadError("the rows differ in length: give as many values in each") from None
    if array.dtype.names:
        return np.atleast_1d(array)
    if row_width and array.ndim < 2:
        array = array.reshape(-1, array.size if array.size and row_width > 1 else row_width)
    if array.ndim not in (1, 2):
        found = f"shape {array.shape}" if array.ndim else type(data).__name__
        raise JaxadError(f"expected a [time, channel] array or a DataFrame, not {found}")
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    return array[:, None] if array.ndim == 1 else array


def grid_of_frame(data: Any) -> Grid:
    """Every row is kept, since the caller expects a result for each."""
    try:
        frame = pd.DataFrame(data, copy=False)
    except (ValueError, TypeError, NotImplementedError) as error:
        raise JaxadError(f"the data is not a table of columns: {error}") from None
    named = list(frame.columns) != list(range(frame.shape[1]))
    labels, columns, nested = [], [], []
    for label, cells in frame.items():
        first = cells.dropna().head(1).tolist() if cells.dtype.kind in "OV" else []
        if first and isinstance(first[0], _NESTED):
            nested.append(str(label))
            continue
        labels.append(" ".join(map(str, label)) if isinstance(label, tuple) else label)
        if first and isinstance(first[0], Decimal):
            cells = cells.map(lambda cell: float(cell) if isinstance(cell, Decimal) else cell)
        columns.append(cells)
    if nested and not labels:
        raise JaxadError(f"every column is nested ({listed(nested)}): give each reading a column")
    width = len(labels)
    for level in range(frame.index.nlevels):
        index = frame.index.get_level_values(level)
        if index.name is not None or index.dtype.kind not in "iu":
            unnamed = f"level_{level}" if frame.index.nlevels > 1 else "index"
            labels.append(unnamed if index.name is None else index.name)
            columns.append(pd.Series(index))
    grid = named_grid(labels, list(map(as_series, columns)), named, indexes=len(labels) - width)
    grid.notes += [Note("nested columns were left out", detail=listed(nested))] if nested else []
    return grid
