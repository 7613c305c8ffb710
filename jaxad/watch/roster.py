"""Which of a detector's groups and channels each of Prometheus' series is."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxad.io import ReadOptions, Schema, Table
from jaxad.io.cells import fold
from jaxad.io.grid import Declared, Grid
from jaxad.io.plan import name_rows
from jaxad.pipeline.fitted import FittedDetector
from jaxad.watch.prometheus import Labels, Readings, selector


class Series(NamedTuple):
    """A series and its place. One that is no `channel` of the detector is a group of its own."""

    labels: Labels
    group: str  # empty for a detector's only system
    channel: str | None


class Members(NamedTuple):
    """A group's series: their places in the roster, and among the channels of their detector."""

    columns: Int[np.ndarray, " member"]
    channels: Int[np.ndarray, " member"]
    is_new: bool  # whether it is a single series that the detector has no channel for


class Roster:
    """The series that are being followed, in the order in which they came.

    A channel belongs to the first series that has its name, so that no other can hide its absence.

    Args:
        schema: that of the detector.
        reading: of which `columns` and `ignore` leave series out.
        series: those that have their places already.
        blank: for each group with a model of its own, the channels that training had no values of.
    """

    def __init__(
        self,
        schema: Schema,
        reading: ReadOptions,
        series: Iterable[Series] = (),
        blank: Mapping[str, Bool[np.ndarray, " channel"]] | None = None,
    ) -> None:
        self.schema, self.reading, self._blank = schema, reading, blank or {}
        self.series = list(series)
        self.columns = {selector(one.labels): column for column, one in enumerate(self.series)}
        self._left_out = set[str]()

    @classmethod
    def of(
        cls, detector: FittedDetector, reading: ReadOptions, series: Iterable[Series] = ()
    ) -> "Roster":
        """The roster for a fitted detector."""
        blank = {group: detector.of(group).scaler.blank for group in detector.groups or [""]}
        return cls(detector.schema, reading, series, blank)

    @functools.cached_property
    def groups(self) -> dict[str, Members]:
        """The members of each group."""
        columns: dict[str, list[int]] = {}
        for column, one in enumerate(self.series):
            columns.setdefault(one.group, []).append(column)
        groups = {}
        for group, own in columns.items():
            names = [self.series[column].channel for column in own]
            channels = [0 if name is None else self.schema.positions[name] for name in names]
            groups[group] = Members(np.array(own), np.array(channels), names[0] is None)
        return groups

    @functools.cached_property
    def awaited(self) -> list[tuple[str, str]]:
        """The groups and channels that training had, and that no series has claimed."""
        taken = {(one.group, one.channel) for one in self.series}
        return [
            (group, name)
            for group, blank in self._blank.items()
            for name, is_blank in zip(self.schema.channels, blank, strict=True)
            if not is_blank and (group, name) not in taken
        ]

    def was_trained_on(self, series: Series) -> bool:
        """Whether the detector expects this series, however long it stays away."""
        return series.channel is not None and series.group in self._blank

    def with_only(self, series: Iterable[Series]) -> "Roster":
        """A roster of these series."""
        return Roster(self.schema, self.reading, series, self._blank)

    def joined_by(self, series: Mapping[str, Labels]) -> "Roster":
        """This roster, with any of these series that it lacks at its end."""
        self._left_out &= series.keys()
        added, taken = [], set[tuple[str, str | None]]()
        for key in [key for key in series if key not in self.columns and key not in self._left_out]:
            taken = taken or {(one.group, one.channel) for one in self.series}
            labels = series[key]
            name, group = self._name(labels), self._group(labels)
            at = self.schema.positions.get(name, self.schema.positions.get(fold(name)))
            channel = None if at is None else self.schema.channels[at]
            if channel is None and (self.reading.columns or name in self.reading.ignore):
                self._left_out.add(key)
                continue
            blank = None if group is None else self._blank.get(group)
            is_scored = at is not None and (blank is None or not blank[at])
            if group is not None and is_scored and (group, channel) not in taken:
                added.append(Series(labels, group, channel))
                taken.add((group, channel))
            else:
                added.append(Series(labels, key, None))
        return self.with_only([*self.series, *added]) if added else self

    def spread(self, readings: Readings) -> Float[np.ndarray, "time series"]:
        """The readings, with a column for each series of the roster."""
        columns = np.array([self.columns.get(key, -1) for key in readings.series], int)
        values = np.full((len(readings.times), len(self.series)), np.nan)
        values[:, columns[columns >= 0]] = readings.values[:, columns >= 0]
        return values

    def table(
        self,
        times: Int[np.ndarray, " time"],
        values: Float[np.ndarray, "time series"],
        rows: Mapping[str, Int[np.ndarray, " _row"]],
    ) -> Table:
        """The `rows` of each of these groups, as the reader would give a wide table of them."""
        parts = []
        for group, own in rows.items():
            members = self.groups[group]
            parts.append(np.full((len(own), len(self.schema.channels)), np.nan))
            parts[-1][:, members.channels] = values[np.ix_(own, members.columns)]
        every = np.concatenate(list(rows.values()))
        order, groups = np.argsort(every, kind="stable"), None
        if self.schema.group_columns:
            codes = np.repeat(np.arange(len(rows)), list(map(len, parts)))
            groups = pd.Categorical.from_codes(codes[order], list(rows))
        return timed_table(self.schema, times[every[order]], np.concatenate(parts)[order], groups)

    def _name(self, labels: Labels) -> str:
        if self.schema.name_columns:
            return self._joined(labels, self.schema.name_columns, long=True) or ""
        # A wide table's header has a series' whole name, or its metric's, or one label's value.
        names = [selector(labels), labels.get("__name__", ""), *labels.values()]
        return next((name for name in names if name in self.schema.positions), names[0])

    def _group(self, labels: Labels) -> str | None:
        titles = self.schema.group_columns
        return self._joined(labels, titles, long=False) if titles else ""

    def _joined(self, labels: Labels, titles: Sequence[str], long: bool) -> str | None:
        """The name that the reader makes of these labels, or None if they are all absent."""
        cells = [[labels.get(title, "").strip()] for title in titles]
        if titles[0] != "__name__" and not any(cell for [cell] in cells):
            return None
        grid = Grid(list(titles), cells, True)
        if "declarations" not in self.schema.turned_off:
            grid.declared = Declared("time", ("_value",))
        return name_rows(grid, range(len(titles)), titles, long)[1][0]


def timed_table(
    schema: Schema,
    times: Int[np.ndarray, " time"],
    values: Float[np.ndarray, "time channel"],
    groups: pd.Categorical | None = None,
) -> Table:
    """A table whose times are milliseconds since 1970, spelt as the reader spells a reply's."""
    moments = times.astype("datetime64[ms]")
    text = np.datetime_as_string(moments, "ms" if (times % 1000).any() else "s", "UTC")
    return Table(
        values,
        schema.channels,
        schema,
        time=pd.DatetimeIndex(moments, tz="UTC"),
        time_text=pd.Index(text, dtype=object),
        time_column="time",
        groups=groups,
        group_column=",".join(schema.group_columns) or None,
    )
