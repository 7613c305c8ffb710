"""Cells in named columns, whatever they came from, and the roles that those columns take."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Int

from jaxad.errors import JaxadError
from jaxad.io.cells import fold, kind_of
from jaxad.io.column_names import nameless, numbered, tidy_names
from jaxad.notes import Note

TEXT = pd.StringDtype("pyarrow")
INDEX = "an index"
_FLOATS = (float, np.floating)
_SAMPLE = 60
_TOTALS = {"total", "totals", "grand total", "sum", "average", "mean", "summe", "gesamt"}

# A Series. A stream's few cells stay a plain sequence, as making a Series takes longer than
# reading them, and a file's blocks are Arrow arrays until they are `joined`.
Column = Any
Codes = Int[np.ndarray, " time"]


class Declared(NamedTuple):
    """What a format says of its long table. Every other column is a tag."""

    time: str
    values: tuple[str, ...]
    on_grid: bool = False  # whether the series were all evaluated at the same moments


@dataclasses.dataclass
class Grid:
    names: list[str]
    columns: list[Column]
    named: bool
    notes: list[Note] = dataclasses.field(default_factory=list)
    indexes: int = 0  # how many of the last columns were a frame's index
    lines: Int[np.ndarray, " time"] | None = None  # where a file has each row
    faults: list[tuple[int, str]] = dataclasses.field(default_factory=list)  # lines left out
    optional: tuple[str, ...] = ()  # the last columns, if most rows stop before them
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    first_row: int = 0  # for a block, the rows before it
    declared: Declared | None = None

    @property
    def rows(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    @property
    def width(self) -> int:
        return len(self.names) - self.indexes

    @property
    def is_small(self) -> bool:
        """Whether these are a stream's cells, in plain sequences."""
        return bool(self.columns) and not isinstance(self.columns[0], pd.Series)

    def place(self, row: int) -> str:
        return place_of(row, self.first_row, self.lines)

    def at(self, positions: Sequence[int]) -> list[Column]:
        return list(map(self.columns.__getitem__, positions))

    def part(self, start: int, stop: int) -> "Grid":
        """Some of a pipe's rows."""
        return dataclasses.replace(
            self,
            columns=[cells[start:stop] for cells in self.columns],
            lines=None if self.lines is None else self.lines[start:stop],
            first_row=self.first_row + start,
        )


@dataclasses.dataclass
class Plan:
    """The roles of a grid's columns, by position. They hold for all grids with the same names."""

    names: list[str]  # the grid's own, or the first table's if it has none
    time: list[int]
    label: list[int]  # one at most
    groups: list[int]
    series: list[int]  # the columns that name a long table's series
    values: list[int]  # and those of its readings
    channels: list[int] = dataclasses.field(default_factory=list)  # those of a wide table
    left_out: dict[int, str] = dataclasses.field(default_factory=dict)
    notes: list[Note] = dataclasses.field(default_factory=list)

    @property
    def keys(self) -> list[int]:
        return [*self.groups, *self.series]

    @property
    def unused(self) -> list[int]:
        used = {*self.time, *self.label, *self.keys, *self.values, *self.channels}
        return [position for position in range(len(self.names)) if position not in used]

    @property
    def rest(self) -> list[int]:
        """The columns about which nothing has been decided."""
        return [position for position in self.unused if position not in self.left_out]

    @property
    def free(self) -> list[int]:
        """The columns that may yet be keys. A frame's index often is one."""
        return [i for i in self.unused if self.left_out.get(i, INDEX) == INDEX]

    def titles(self, positions: Sequence[int]) -> tuple[str, ...]:
        return tuple(self.names[position] for position in positions)

    @functools.cached_property
    def described(self) -> dict[str, Any]:
        """What each table says of its columns, once the plan is final."""
        return {
            "time_column": ",".join(self.titles(self.time)) or None,
            "label_column": ",".join(self.titles(self.label)) or None,
            "group_column": ",".join(self.titles(self.groups)) or None,
            "left_out": {self.names[position]: why for position, why in self.left_out.items()},
        }


def place_of(row: int, first_row: int = 0, lines: np.ndarray | None = None) -> str:
    """Where a row stood when it was read."""
    return f"row {first_row + row + 1}" + ("" if lines is None else f" (line {lines[row]})")


def as_series(cells: Column) -> pd.Series:
    """A column with the plainest type that holds it."""
    if isinstance(cells, pa.ChunkedArray):
        if cells.type == pa.string():
            return pd.Series(cells, dtype=TEXT)
        floats = [chunk.to_numpy(zero_copy_only=False) for chunk in cells.chunks]
        return pd.Series(np.concatenate([[], *floats]), copy=False)
    if not isinstance(cells, pd.Series):
        cells = pd.Series(list(cells), dtype=object)
    if cells.dtype.kind == "c":
        raise JaxadError("complex numbers cannot be scored: take their size or their two parts")
    if isinstance(cells.dtype, pd.ArrowDtype) and cells.dtype.kind in "Mm":
        return pa.array(cells).to_pandas(date_as_object=False)
    if isinstance(cells.dtype, pd.PeriodDtype):
        return cells.dt.to_timestamp()
    if isinstance(cells.dtype, pd.CategoricalDtype):
        cells = cells.astype(object)
    return cells.infer_objects() if cells.dtype == object else cells


def is_numeric(cells: Column) -> bool:
    return isinstance(cells, pd.Series) and cells.dtype.kind in "fiub"


def as_text(cells: pd.Series) -> pd.Series:
    """Trimmed text, with a gap as the empty string and a whole number without its `.0`."""
    if cells.dtype.kind == "f":
        return cells.astype(TEXT).str.removesuffix(".0").fillna("")
    if cells.dtype == object:
        cells = pd.Series(list(map(cell_text, cells)), cells.index, object)
    return cells.astype(TEXT).fillna("").str.strip()


def cell_text(cell: object) -> str:
    """As `as_text`, for one cell."""
    if isinstance(cell, str):
        return cell.strip()
    if pd.isna(cell) is True:
        return ""
    return str(cell).removesuffix(".0") if isinstance(cell, _FLOATS) else str(cell)


def distinct(cells: Column) -> tuple[Codes, list[Any]]:
    """Which distinct cell each row has, and those cells as text.

    A real fraction among text stays a float, since its decimal sign is in no doubt.
    """
    if isinstance(cells, pd.Series) and cells.dtype != object:
        codes, found = pd.factorize(cells, use_na_sentinel=False)
        merged, text = pd.factorize(as_text(pd.Series(found)))
        return merged[codes], text.tolist()
    seen: dict[Any, int] = {}
    forms = (c if isinstance(c, _FLOATS) and float(c) % 1 > 0 else cell_text(c) for c in cells)
    return np.array([seen.setdefault(form, len(seen)) for form in forms], int), list(seen)


def combined(columns: Sequence[Codes], rows: int = 0) -> Codes:
    """One code for each combination of codes, in order of first appearance."""
    codes = columns[0] if columns else np.zeros(rows, int)
    for more in columns[1:]:
        codes = pd.factorize(codes * (more.max(initial=0) + 1) + more)[0]
    return codes


def sample(cells: pd.Series) -> list[str]:
    """Some cells as text, drawn at random: even steps could meet one series of several."""
    if len(cells) > _SAMPLE:
        cells = cells.iloc[np.sort(np.random.default_rng(0).integers(len(cells), size=_SAMPLE))]
    return as_text(cells).tolist()


def words_in(cells: pd.Series) -> list[str]:
    """A sample without its gaps."""
    return [cell for cell in sample(cells) if kind_of(cell) != "gap"]


def is_blank(cells: Column) -> bool:
    if not isinstance(cells, pd.Series):
        return not any(map(cell_text, cells))
    return bool((cells.isna() if is_numeric(cells) else as_text(cells) == "").all())


def named_grid(
    labels: Iterable[Any], columns: list[Column], named: bool | None = None, **fields: Any
) -> Grid:
    """A grid with tidy names. Unless it is said, they count as `named` if they are no positions."""
    names, notes = tidy_names(*map(str, labels))
    named = list(names) != numbered(len(names)) if named is None else named
    return Grid(list(names), columns, named, list(notes), **fields)


def joined(grids: list[Grid]) -> Grid:
    """Consecutive grids as one, blank where some lack a column. They are emptied to save memory."""
    names = list(dict.fromkeys(name for grid in grids for name in grid.names))
    sizes = [grid.rows for grid in grids]
    check_filled(sum(sizes) * len(names), sum(grid.rows * len(grid.names) for grid in grids))
    parts = [dict(zip(grid.names, grid.columns, strict=True)) for grid in grids]
    for grid in grids:
        grid.columns = []
    columns = []
    for name in names:
        pieces = [part.pop(name, size) for part, size in zip(parts, sizes, strict=True) if size]
        columns.append(_joined_column(pieces))
    lines = [grid.lines for grid in grids if grid.lines is not None]
    return dataclasses.replace(
        grids[0],
        names=names,
        columns=columns,
        notes=[note for grid in grids for note in grid.notes],
        faults=[fault for grid in grids for fault in grid.faults],
        lines=np.concatenate(lines) if lines else None,
    )


def _joined_column(pieces: list[Any]) -> pd.Series:
    """A number stands for so many blank cells."""
    series = []
    for kind, alike in itertools.groupby(pieces or [0], lambda piece: getattr(piece, "type", None)):
        if kind is None:
            series += [as_series([np.nan] * one if isinstance(one, int) else one) for one in alike]
        else:
            series.append(as_series(pa.chunked_array([c for one in alike for c in one.chunks])))
    if len({one.dtype for one in series}) > 1:
        series = [one.astype(object) for one in series]
    return series[0] if len(series) == 1 else as_series(pd.concat(series, ignore_index=True))


def check_filled(cells: int, filled: int) -> None:
    """A small file must not become a huge table of blanks."""
    if cells > max(2**22, 50 * filled):
        raise JaxadError(
            "the rows share hardly any columns: write a series' name as a value, not as a key"
        )


def drop_margins(grid: Grid, keep_width: int | None, last: bool = True) -> None:
    """Remove what a spreadsheet leaves around a table: blank columns and a row of totals."""
    if grid.lines is None or grid.declared or not grid.rows:
        return
    if grid.named:
        spare = [i for i, name in enumerate(grid.names) if name == nameless(i)]
        blank = {i for i in spare if is_blank(grid.columns[i])}
    else:
        blank = set()
        for side in (range(grid.width - 1, -1, -1), range(grid.width)):
            for i in side:
                if grid.width - len(blank) == keep_width or not is_blank(grid.columns[i]):
                    break
                blank.add(i)
    grid.columns = [cells for i, cells in enumerate(grid.columns) if i not in blank]
    names = [name for i, name in enumerate(grid.names) if i not in blank]
    grid.names = names if grid.named else numbered(len(names))
    if last and grid.rows > 1 and any(map(_ends_in_total, grid.columns[:3])):
        grid.notes.append(Note("a row of totals was skipped", detail=f"line {grid.lines[-1]}"))
        grid.columns = [as_series(cells.iloc[:-1]) for cells in grid.columns]
        grid.lines = grid.lines[:-1]


def is_total(cell: object) -> bool:
    return fold(str(cell)).rstrip(":") in _TOTALS


def _ends_in_total(cells: pd.Series) -> bool:
    return is_total(cells.iloc[-1]) and (cells == cells.iloc[-1]).sum() == 1
