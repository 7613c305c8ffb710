"""Applying a schema: from a grid of cells, however small, to a table."""

import contextlib
import dataclasses
from collections.abc import Iterable
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxad.errors import JaxadError
from jaxad.io import infer
from jaxad.io.cells import GAPS, fold, quoted
from jaxad.io.clock import Ticks, ticks_of
from jaxad.io.column_names import listed
from jaxad.io.column_roles import read_labels
from jaxad.io.grid import Column, Grid, Plan, cell_text, is_blank
from jaxad.io.options import ReadOptions
from jaxad.io.parse_numbers import Converter, Part
from jaxad.io.parse_times import TimeReader, Times, join_date_and_clock, later_times
from jaxad.io.plan import find_plan, name_rows, series_parts
from jaxad.io.schema import Schema, Table
from jaxad.io.time_parts import whole_times
from jaxad.notes import Note

_MOST_PLANS = 64
_VALUES_AT_ONCE = 2**17  # Interleaving a block that fits in the cache is several times faster.


class Tabulator:
    """Turns one source's grids into tables, and gives each kind of note once.

    A schema without channels is inferred from the first grid.
    """

    def __init__(self, schema: Schema, options: ReadOptions) -> None:
        self.schema, self.options = schema, options
        self.convert = Converter(schema, options)
        self._dates = schema  # with the order of day and month that the latest rows showed
        self._read_time: TimeReader | None = None
        self._has_times = self._has_order = False
        self._plans: dict[Any, Plan] = {}
        self._times_read: dict[Any, Times | None] = {}  # in finding the latest plan
        self._told: set[str] = set()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_read_time": None}  # It holds functions, which cannot be pickled.

    def plan(self, grid: Grid) -> Plan:
        """The columns' roles. They are found once for each set of names."""

        def ticks_in(plan: Plan) -> Ticks | None:
            # In a pipe, one line's bad time must not end the stream.
            with contextlib.suppress(*([JaxadError] if grid.is_small else [])):
                times = self._times_read[(*plan.time,)] = self._times(grid, plan)
                return ticks_of(times.time)[0] if times and times.time is not None else None
            return None

        self._times_read = {}
        if (key := (*grid.names, grid.named, grid.indexes)) not in self._plans:
            if len(self._plans) == _MOST_PLANS:
                self._plans.clear()
            with np.errstate(all="ignore"):  # Any column may hold infinities.
                self._plans[key] = find_plan(grid, self.options, self.schema, ticks_in)
        return self._plans[key]

    def table(self, grid: Grid, whole: bool = False, widen: bool = False) -> Table:
        """Only a `whole` long table should have all its series. With `widen`, states are added."""
        plan, notes, is_first = self.plan(grid), list[Note](), not self.schema.channels
        times = self._times_read.pop((*plan.time,), None) or self._times(grid, plan)
        left_out = {plan.names[position]: why for position, why in plan.left_out.items()}
        columns = [grid.columns[position] for position in plan.channels]
        if columns and grid.is_small:
            values, channel, rows = self.convert.few_rows(grid, columns, notes), None, None
        else:
            if is_first:
                self.schema, parts, left_out = infer.infer_schema(grid, plan, times, self.options)
            elif not (parts := list(map(Part, self.schema.channels, columns))):
                parts = self._series(grid, plan, whole, notes)
            if widen:
                self.schema = infer.widened(self.schema, parts, self.convert.gaps)
            if is_first or widen:
                self.convert = Converter(self.schema, self.options, is_first)
            readings = self.convert(grid, parts, notes)
            if is_first:
                self.schema = infer.with_readings(self.schema, readings, self.convert.decimal)
            if plan.series:
                values, channel, rows = self._long(parts, readings)
            else:
                values, channel, rows = _side_by_side(readings, grid.rows), None, None

        label = plan.label[0] if plan.label else None
        if label is not None and grid.rows and is_blank(grid.columns[label]):
            left_out[plan.names[label]], label = "labels, all blank", None
        each_row = {
            "time": times and times.time,
            "time_text": times and times.text,
            "labels": None if label is None else self._labels(grid, label, notes),
            "groups": _groups(grid, plan),
            "lines": grid.lines,
        }
        if rows is not None and (len(rows) < grid.rows or plan.values[1:]):
            each_row = {name: None if one is None else one[rows] for name, one in each_row.items()}
        return self.made(
            values,
            [*grid.notes, *notes, *plan.notes],
            **each_row,
            channel=channel,
            time_column=",".join(plan.titles(plan.time)) or None,
            label_column=None if label is None else plan.names[label],
            group_column=",".join(plan.titles(plan.groups)) or None,
            left_out=left_out,
            first_row=grid.first_row,
        )

    def made(
        self, values: Float[np.ndarray, "time column"], notes: Iterable[Note] = (), **fields: Any
    ) -> Table:
        news = tuple(dict.fromkeys(note for note in notes if note.kind not in self._told))
        self._told.update(note.kind for note in news)
        return Table(values, self.schema.channels, self.schema, notes=news, **fields)

    def _series(self, grid: Grid, plan: Plan, whole: bool, notes: list[Note]) -> list[Part]:
        """The parts of a long table that are channels, under the channels' own names."""
        found, channels = series_parts(grid, plan, self.schema), self.schema.channels
        present, parts, extra = {part.name for part in found}, [], []
        for part in found:
            at = self.schema.positions.get(part.name, self.schema.positions.get(fold(part.name)))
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

    def _long(self, parts: list[Part], readings: list[np.ndarray]) -> tuple[np.ndarray, ...]:
        """The readings in the order given, each one's channel, and its row of the grid."""
        rows = np.concatenate([np.zeros(0, int), *(part.rows for part in parts)])
        positions = np.array([self.schema.positions[part.name] for part in parts], int)
        channel, order = positions.repeat(list(map(len, readings))), np.argsort(rows, kind="stable")
        return np.concatenate([[], *readings])[order, None], channel[order], rows[order]

    def _labels(self, grid: Grid, position: int, notes: list[Note]) -> np.ndarray:
        cells, given = grid.columns[position], self.options.anomaly_label
        if given is None and self.schema.anomaly_label:
            with contextlib.suppress(JaxadError):  # This file may spell its labels in a usual way.
                return read_labels(cells, self.schema.anomaly_label, notes, grid.place)
        try:
            return read_labels(cells, given, notes, grid.place)
        except JaxadError as error:
            name = grid.names[position]
            raise JaxadError(f"column {name!r}: {error}, or set --label_column=none") from None

    def _times(self, grid: Grid, plan: Plan) -> Times | None:
        if not (columns := [grid.columns[position] for position in plan.time]):
            return None
        if len(columns) > 1:
            columns = whole_times(plan.titles(plan.time), columns)
        if grid.is_small:
            return self._few_times(grid, columns)
        times = later_times(columns, self.options, self._dates, grid.place)
        if self.schema.channels and (times.day_first is not None or times.year_first):
            if grid.first_row and self._has_order and times.day_first != self._dates.day_first:
                raise JaxadError(
                    f"from {grid.place(0)} on, the dates show that the earlier ones were misread:"
                    f" set --day_first={str(bool(times.day_first)).lower()}"
                )
            order: Any = {"day_first": times.day_first, "year_first": times.year_first}
            self._dates, self._has_order = dataclasses.replace(self._dates, **order), True
        return times

    def _few_times(self, grid: Grid, columns: list[Column]) -> Times:
        read = self._read_time = self._read_time or TimeReader(self._dates, self.options)
        texts, times = list(map(cell_text, columns[0])), []
        if columns[1:]:
            texts = list(map(join_date_and_clock, texts, map(cell_text, columns[1])))
        for row, (cell, text) in enumerate(zip(columns[0], texts, strict=True)):
            is_time = isinstance(cell, datetime) and not columns[1:]
            times.append(None if not text else cell if is_time else read(text))
            if times[-1] is not None:
                self._has_times = True
            elif self._has_times and fold(text) not in GAPS:
                why = "cannot be read as a time like the others"
                raise JaxadError(f"{grid.place(row)}: {quoted(text)} {why}")
        kinds = {str(getattr(time, "tzinfo", "no date")) for time in times if time is not None}
        if len(kinds) > 1 or ("no date" in kinds and None in times):
            return later_times([pd.Series(texts)], self.options, self._dates, grid.place)
        # Left to find the type itself, pandas would take as long as all the rest.
        if kinds == {"None"}:
            index = pd.DatetimeIndex(np.array(times, "M8[us]"), copy=False)
        else:
            index = (pd.Index if "no date" in kinds else pd.DatetimeIndex)(times) if kinds else None
        return Times(index, np.array(texts, object))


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
