"""What was read from a table, and what must be kept to read later ones in the same way."""

import functools
from dataclasses import asdict, dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxad.errors import JaxadError
from jaxad.io.cells import fold
from jaxad.io.column_names import listed
from jaxad.io.grid import place_of
from jaxad.notes import Note

MAX_CHANNELS = 10_000
MAX_GROUPS = 10_000
_FORMAT = 3


@dataclass(frozen=True)
class Schema:
    """The channels that a later table must have, and hints for reading it.

    Attributes:
        channels: in the order of the values.
        named: whether the names came with the data. If not, they are positions from 0.
        columns: every column, in the table's order, to place those of a file with no header.
        optional_columns: the last columns, if most rows stopped before them.
        states: for each channel of words, the words that 0, 1, ... stand for.
        units: for each channel with a unit in its cells, that unit.
        multiples: the channels whose unit is one such as K, so that a bare 300 is 0.3.
        truths: the channels that were only 0 or 1, in which true and false are readings.
        blank: the channels that had no reading, in which a word is no error.
        header: whether the file had a header. This and the rest settle only what is in doubt.
        version: 1 for a schema from before tables were reshaped, so that they still are not.
        zone: that of the times, as `parse_times.zone_name` gives it.
        group_columns: for a fleet, the columns that say which group a row belongs to.
        name_columns: for a long table, the columns that name the series of `value_column`.
        further_values: a long table's other columns of readings.
        counters: the channels that become rates.
        sentinels: for each channel that has any, the codes that mean no reading.
        ignored: the columns that were left out on request, and so take no role later.
        turned_off: the reading options that were given as `none`.
        resample: the step to which rows are averaged. Steps are in seconds if `timed`, and
            otherwise in the time column's own unit.
        alignment: the step on which a long table's series meet, if they share no times.
        on_grid: whether the format says that they share their times, so that a gap is a gap.
        step: the usual step between rows.
        longest_step: a longer step than this means that rows are missing.
    """

    channels: tuple[str, ...]
    named: bool = True
    columns: tuple[str, ...] = ()
    optional_columns: tuple[str, ...] = ()
    time_columns: tuple[str, ...] = ()
    label_column: str | None = None
    states: dict[str, tuple[str, ...]] = field(default_factory=dict, hash=False)
    units: dict[str, str] = field(default_factory=dict, hash=False)
    blank: tuple[str, ...] = ()
    na_values: tuple[str, ...] = ()
    header: bool | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    time_format: str | None = None
    anomaly_label: str | None = None
    version: int = _FORMAT
    header_row: int | None = None
    sheet: int | str | None = None
    year_first: bool = False
    zone: str | None = None
    group_columns: tuple[str, ...] = ()
    name_columns: tuple[str, ...] = ()
    value_column: str | None = None
    counters: tuple[str, ...] = ()
    sentinels: dict[str, tuple[float, ...]] = field(default_factory=dict, hash=False)
    ignored: tuple[str, ...] = ()
    turned_off: tuple[str, ...] = ()
    resample: float | None = None
    alignment: float | None = None
    on_grid: bool = False
    timed: bool = False
    step: float | None = None
    longest_step: float | None = None
    multiples: tuple[str, ...] = ()
    truths: tuple[str, ...] | None = None
    further_values: tuple[str, ...] = ()

    @property
    def legacy(self) -> bool:
        """Whether later tables must be read by the rules of version 1."""
        return self.version == 1

    @property
    def reshapes(self) -> bool:
        """Whether even rows of plain numbers need more than to be put in order of channel."""
        return bool(self.group_columns or self.counters or self.sentinels or self.resample)

    @property
    def needed(self) -> tuple[str, ...]:
        """The columns that give a row's time, its series and its readings."""
        readings = (*self.name_columns, self.value_column) if self.value_column else self.channels
        return (*self.time_columns, *self.group_columns, *readings)

    @functools.cached_property
    def positions(self) -> dict[str, int]:
        """Each channel's position, by its name and by its folded name."""
        return {form(name): i for form in (fold, str) for i, name in enumerate(self.channels)}

    def names_by_position(self, width: int, in_file: bool) -> list[str] | None:
        """The names of `width` columns that have none: the first table's, or its channels alone."""
        layouts = [list(self.columns), [name for name in self.columns if name != self.label_column]]
        # An array for a detector with named channels comes in the order of those channels.
        layouts.insert(2 if in_file or not self.named else 0, list(self.channels))
        return next((names for names in layouts if len(names) == width), None)

    def to_json(self) -> dict[str, Any]:
        data = asdict(self)
        return {"format": data.pop("version"), **data}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Schema":
        try:
            if data.get("format", 1) > _FORMAT:
                raise JaxadError("the columns were saved by a newer jaxad: upgrade it")
            given = {one.name: data[one.name] for one in fields(cls) if one.name in data}
            lists = {one.name for one in fields(cls) if str(one.type).startswith("tuple")}
            for name in given.keys() & lists:
                if name != "truths" or given[name] is not None:
                    given[name] = _words(given[name])
            given["states"] = {k: _words(v) for k, v in given.get("states", {}).items()}
            codes = given.get("sentinels", {})
            given["sentinels"] = {name: tuple(map(float, codes[name])) for name in codes}
            for name in ("resample", "alignment", "step", "longest_step"):
                if given.get(name) is not None and not given[name] > 0:
                    raise ValueError(name)
            return cls(**given | {"version": data.get("format", 1)})
        except (AttributeError, TypeError, ValueError):
            raise JaxadError("the saved description of the columns is damaged") from None


def _words(items: Any) -> tuple[str, ...]:
    if not isinstance(items, list | tuple) or not all(isinstance(item, str) for item in items):
        raise TypeError(items)
    return tuple(items)


class Run(NamedTuple):
    """The rows of a table that follow one another in one series."""

    group: str | None
    rows: slice | Int[np.ndarray, " row"]


def rows_by_code(*keys: np.ndarray | None) -> list[Int[np.ndarray, " _row"]]:
    """The rows that share all the keys that are given, in rising order of the keys and the rows."""
    codes, *further = (key.astype(int) for key in keys if key is not None)
    for key in further:
        codes = codes * (key.max(initial=0) + 1) + key
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(codes) else []


@dataclass
class Table:
    """Readings, with what was taken as what. A stream's few rows have arrays for pandas' types.

    Attributes:
        values: gaps are NaN. May be the caller's own array, so it is never written to.
        time: dates, durations or plain numbers; None if there are none or they were not understood.
        time_text: each time as the file spells it.
        time_column: its name, or `DATE,TIME` for a pair.
        left_out: the reason for each column that has no role.
        notes: what the user should be told.
        groups: for a fleet, each row's group.
        stretch: for each row, how many excluded ranges lie before it; None if none were excluded.
        newest_first: whether the rows came newest first, and were reversed.
        first_row: for a block of a file, the number of rows in the blocks before it.
        channel: for a long table that is not yet pivoted, each reading's channel. `values`
            then has one column.
        lines: where a file has each row, as it was read.
        skipped: the lines of a pipe before these rows that could not be read, and why.
        dropped: for each row that the clock left out, how many of these rows came before it.
    """

    values: Float[np.ndarray, "time channel"]
    channels: tuple[str, ...]
    schema: Schema
    time: pd.Index | None = None
    time_text: pd.Index | None = None
    labels: Bool[np.ndarray, " time"] | None = None
    time_column: str | None = None
    label_column: str | None = None
    left_out: dict[str, str] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()
    groups: pd.Categorical | None = None
    group_column: str | None = None
    stretch: Int[np.ndarray, " time"] | None = None
    newest_first: bool = False
    first_row: int = 0
    channel: Int[np.ndarray, " time"] | None = None
    lines: Int[np.ndarray, " time"] | None = None
    skipped: tuple[tuple[int, str], ...] = ()
    dropped: Int[np.ndarray, " _row"] | None = None

    def place(self, row: int) -> str:
        return place_of(row, self.first_row, self.lines)

    def runs(self) -> list[Run]:
        """One run for each group, and for each stretch of it between excluded ranges."""
        if self.groups is None and self.stretch is None:
            return [Run(None, slice(0, len(self.values)))]
        runs = rows_by_code(getattr(self.groups, "codes", None), self.stretch)
        return [Run(None if self.groups is None else self.groups[rows[0]], rows) for rows in runs]

    def as_given(self, results: np.ndarray) -> np.ndarray:
        """Results for each row that was given, in that order. A `dropped` row gets the lowest."""
        if self.dropped is not None:
            lowest = results.min(axis=0) if len(results) else 0
            results = np.insert(results, self.dropped, lowest, axis=0)
        return results[::-1] if self.newest_first else results

    def describe(self) -> list[str]:
        """Lines that say which columns were taken as time, channels and labels, and which not."""
        lines = [
            f"time: {self.time_column or 'none, so rows are numbered'}",
            f"channels ({len(self.channels):,}): {listed(self.channels, 60)}",
        ]
        if self.groups is not None:
            names = self.groups.categories.tolist()
            lines.insert(1, f"groups by {self.group_column} ({len(names):,}): {listed(names)}")
        if self.schema.name_columns:
            columns = ",".join(self.schema.name_columns)
            value = ",".join([self.schema.value_column or "", *self.schema.further_values])
            where = "" if value == "_value" else f", in {value}"
            lines.insert(1, f"long table: series named by {columns}{where}")
        for name, states in self.schema.states.items():
            codes = ", ".join(f"{state}={code}" for code, state in enumerate(states))
            lines.append(f"states of {name}: {codes}")
        if units := [f"{name} ({unit})" for name, unit in self.schema.units.items() if unit]:
            lines.append(f"units taken off: {listed(units, 60)}")
        lines.append(f"labels: {self.label_column or 'none'}")
        if self.left_out:
            reasons = [f"{name} ({reason})" for name, reason in self.left_out.items()]
            lines.append(f"left out: {listed(reasons, 60)}")
        return lines


def check_channels(count: int) -> None:
    if count > MAX_CHANNELS:
        raise JaxadError(
            f"about {count:,} channels is over the limit of {MAX_CHANNELS:,}: choose some with"
            " --columns=, or transpose the table if its rows are the channels"
        )


def check_series(count: int, column: str, long: bool) -> None:
    what, flag = ("channels", "name") if long else ("groups", "group")
    if count > (limit := MAX_CHANNELS if long else MAX_GROUPS):
        raise JaxadError(
            f"column {column!r} has {count:,} different values, which is over the limit of"
            f" {limit:,} {what}: export fewer, or set --{flag}_column= to another column or none"
        )
