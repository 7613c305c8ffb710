"""From a detector and a table, or blocks of one, to detections and intervals.

`Detector`, its streams, the commands and the report all score this way, so they cannot disagree.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from jaxad.data.scaling import Values
from jaxad.errors import JaxadError
from jaxad.io import Table
from jaxad.io.column_names import listed
from jaxad.io.schema import rows_by_code
from jaxad.pipeline.alarms import AlarmOptions, Detections, System
from jaxad.pipeline.intervals import Interval, Place, Rows
from jaxad.pipeline.notes import common_model_note
from jaxad.pipeline.series import Block, Clock, SeriesScorer
from jaxad.pipeline.state import DetectorState

# Each group that is being followed holds some rows, so a stream of new names must end somewhere.
MAX_OPEN_GROUPS = 100_000
_DEFAULTS = AlarmOptions()
_Runs = Sequence[tuple[str | None, slice | np.ndarray]]


class Scored(NamedTuple):
    """Some rows, with each level's detections on them."""

    rows: Int[np.ndarray, " time"]  # positions among all the rows taken in, from 0
    groups: Shaped[np.ndarray, " time"] | None
    time_text: Shaped[np.ndarray, " time"] | None
    levels: list[Detections]
    seconds: Float[np.ndarray, " time"]  # or the time column's own unit; NaN if unknown


class Findings(NamedTuple):
    """The detections on a whole table."""

    scores: Float[np.ndarray, " time"]
    thresholds: Float[np.ndarray, " time"]
    alarms: Bool[np.ndarray, " time"]
    intervals: list[Interval]
    notes: list[str]
    # With `ranges`: every row's expected range, unless it is always the normal range.
    expected: Float[np.ndarray, "time 2 channel"] | None = None


class Monitor:
    """Scores the rows of one system or of a fleet, as a whole table or as they arrive.

    Args:
        state: the detector.
        options: which threshold crossings are alarms.
        levels: for each sensitivity, the scoring settings that differ from the detector's.
        live: whether to answer quickly for a few rows, and keep no intervals.
    """

    def __init__(
        self,
        state: DetectorState,
        options: AlarmOptions = _DEFAULTS,
        levels: Sequence[Mapping[str, Any]] = ({},),
        live: bool = False,
    ) -> None:
        self.detector, self.options, self.levels, self._live = state, options, list(levels), live
        self.common = [state.at_level(state.common, settings) for settings in levels]
        self.row_count = 0  # taken in by this object, so not counting those before a restore
        self._position = 0
        self._series: dict[str | None, SeriesScorer] = {}
        # The states of restored groups that have had no row since. A large fleet has many.
        self._dormant: dict[str | None, dict[str, Any]] = {}
        self._skips_seen = False
        self._alarms = [0] * len(levels)
        self._finished: list[list[Interval]] = [[] for _ in levels]
        self._ends: dict[str | None, tuple[Clock, Place]] = {}  # each group's latest dated row
        self._unseen: list[str] = []
        self._skipped = 0
        self._notes: list[str] = []
        # This refuses options that do not suit the model, before any row is read.
        trial = SeriesScorer(self.common, self.common, options, state.schema, live)
        if live and state.fitted.method.block is not None:
            # Compile now, so that the first real row is as quick as the rest.
            block = Block.of(state.fitted.scaler.typical[None], None, None)
            list(trial.update(block, np.zeros(1, int), last=True))
            for system in self.common:
                _ = system.normal_channel_scores

    def update(self, table: Table, last: bool = True) -> Iterator[Scored]:
        """Take in a table, and give the rows that can now be scored, part by part.

        A method that looks ahead holds rows back, until `last` says that no more will come.
        """
        return self._update(Block.of(table.values, table.time, table.time_text), table.runs(), last)

    def update_rows(
        self,
        values: Values,
        time: pd.Index | None = None,
        time_text: Any = None,
        groups: Any = None,
        last: bool = False,
    ) -> Iterator[Scored]:
        """As `update`, from a table's columns."""
        return self._update(Block.of(values, time, time_text), group_rows(groups), last)

    def flush(self) -> Iterator[Scored]:
        """End every series, and give the rows that were waiting for later ones."""
        return self.update_rows(np.zeros((0, len(self.detector.schema.channels))), last=True)

    def threshold(self, group: str | None = None) -> float:
        """What the group's next score will be compared with, at the first level."""
        if group in self._series or group in self._dormant:
            return self._scorer(group).thresholders[0].threshold
        return self.common[0].fitted.threshold

    def alarm_count(self, level: int = 0) -> int:
        """The rows that have alarmed."""
        return self._alarms[level]

    def intervals(self, level: int = 0) -> list[Interval]:
        """The intervals so far, in the order of their first rows."""
        found = [*self._finished[level], *self._silences()]
        for group, series in self._series.items():
            found += [one._replace(group=group) for one in series.intervals(level)]
        return sorted(found, key=lambda one: (one.start, one.missing))

    def take_notes(self) -> list[str]:
        """What the user should be told, of all that has happened since the last call."""
        notes, self._notes = self._notes, []
        if self._unseen:
            notes.append(common_model_note("that training never saw", self._unseen))
        if self._skipped:
            notes.append(f"rows skipped, as the state file has seen their times: {self._skipped:,}")
        self._unseen, self._skipped = [], 0
        return notes

    def state(self) -> dict[str, Any]:
        """All that later rows' detections depend on, as a tree for `packing.pack`."""
        states = self._dormant | {group: one.state() for group, one in self._series.items()}
        return {
            "position": self._position,
            "groups": list(states),
            "series": {str(index): one for index, one in enumerate(states.values())},
        }

    def restore(self, state: dict[str, Any], skip_seen: bool = True) -> None:
        """Carry on from a `state`. With `skip_seen`, drop the rows that it has taken in already."""
        self._position, self._skips_seen, self._series = state["position"], skip_seen, {}
        self._dormant = {
            group: state["series"][str(at)] for at, group in enumerate(state["groups"])
        }

    def __reduce__(self) -> tuple[Any, ...]:
        # Compiled programs cannot be pickled, so make a new monitor and restore it.
        catching_up = {group: one.clock.catching_up for group, one in self._series.items()}
        made_from = (self.detector, self.options, self.levels, self._live)
        return Monitor, made_from, (self.state(), self._skips_seen, catching_up)

    def __setstate__(self, pickled: tuple[dict[str, Any], bool, dict[str | None, bool]]) -> None:
        state, skip_seen, catching_up = pickled
        self.restore(state, skip_seen)
        for group, is_catching_up in catching_up.items():
            self._scorer(group).clock.catching_up = is_catching_up

    def _update(self, block: Block, runs: _Runs, last: bool) -> Iterator[Scored]:
        runs = [run for run in runs if len(block.ticks[run[1]])]
        is_new = np.ones(len(block.ticks), bool)
        if self._skips_seen:
            runs = [(group, self._new_rows(group, rows, block, is_new)) for group, rows in runs]
        positions = self._position + np.cumsum(is_new) - 1
        self._position += int(is_new.sum())
        self.row_count += int(is_new.sum())
        if last:
            present = {group for group, _ in runs}
            waiting = [group for group in (*self._series, *self._dormant) if group not in present]
            runs += [(group, slice(0)) for group in waiting]
        parts = (
            part
            for group, rows in runs
            for part in self._score(group, block.take(rows), positions[rows], last)
        )
        if any(group is not None for group, _ in runs) and len(runs) > 1:
            yield from _in_order(list(parts))
        else:
            yield from parts
        if last and self._ends and None not in self._ends:
            absent = [name for name in self.detector.groups if name not in self._ends]
            self._notes += [f"groups without any row: {listed(absent)}"] if absent else []

    def _new_rows(
        self, group: str | None, rows: slice | np.ndarray, block: Block, is_new: np.ndarray
    ) -> np.ndarray:
        """The group's rows but those that were seen before a restore, which leave `is_new`."""
        own = np.arange(len(is_new))[rows]
        seen = self._scorer(group).clock.seen(block.take(rows))
        is_new[own[:seen]] = False
        self._skipped += seen
        return own[seen:]

    def _score(
        self, group: str | None, block: Block, positions: np.ndarray, last: bool
    ) -> Iterator[Scored]:
        series = self._scorer(group)
        for rows, levels in series.update(block, positions, last):
            for level, found in enumerate(levels):
                self._alarms[level] += int(np.count_nonzero(found.alarms))
            yield _scored(group, rows, levels)
        if self.options.missing and block.wall_clock is not None and len(positions):
            text = None if block.texts is None else block.texts[-1]
            self._ends[group] = (series.clock, Place(int(positions[-1]), text))
        if last:  # Let go of its rows and its programs, as a fleet has many.
            for level, finished in enumerate(self._finished):
                finished += [one._replace(group=group) for one in series.intervals(level)]
            del self._series[group]

    def _scorer(self, group: str | None) -> SeriesScorer:
        if group in self._series:
            return self._series[group]
        if len(self._series) + len(self._dormant) >= MAX_OPEN_GROUPS and group not in self._dormant:
            raise JaxadError(f"there are over {MAX_OPEN_GROUPS:,} groups: check --group_column=")
        series = SeriesScorer(
            self._systems(group), self.common, self.options, self.detector.schema, self._live
        )
        if group in self._dormant:
            series.restore(self._dormant.pop(group))
            series.clock.catching_up = self._skips_seen
        elif group is not None and self.detector.is_fleet and group not in self.detector.groups:
            self._unseen.append(group)
        self._series[group] = series
        return series

    def _systems(self, group: str | None) -> list[System]:
        system = self.detector.of(group)
        if system is self.detector.common:
            return self.common
        return [self.detector.at_level(system, settings) for settings in self.levels]

    def _silences(self) -> list[Interval]:
        """With `missing`, the groups whose rows end well before the fleet's do."""
        ends = {group: end for group, end in self._ends.items() if not np.isnan(end[0].tick)}
        if len(ends) < 2:
            return []
        latest, final = max(ends.values(), key=lambda end: end[0].tick)
        return [
            Interval.of_missing_rows(place, final)._replace(group=group)
            for group, (clock, place) in ends.items()
            if clock.absent_rows(np.array([latest.tick - clock.tick]))[0] >= self.options.min_rows
        ]


def group_rows(groups: Any) -> _Runs:
    """Each group's rows, given each row's group. Without groups, all rows are under None."""
    if groups is None or len(groups) == 1:
        return [(None if groups is None else groups[0], slice(None))]
    codes, names = pd.factorize(np.asarray(groups, object))
    return list(zip(names.tolist(), rows_by_code(codes), strict=True))


def detect(
    state: DetectorState,
    table: Table,
    options: AlarmOptions = _DEFAULTS,
    level: Mapping[str, Any] | None = None,
    ranges: bool = False,
) -> Findings:
    """Score a whole table at one sensitivity. `ranges` explains every row, as a report does."""
    options = dataclasses.replace(options, explain=options.explain or ranges)
    monitor = Monitor(state, options, [level or {}])
    scores, thresholds = np.empty((2, len(table.values)))
    alarms = np.empty(len(table.values), bool)
    expected = None
    for part in monitor.update(table):
        rows, [found] = part.rows, part.levels
        scores[rows], thresholds[rows], alarms[rows] = found.scores, found.thresholds, found.alarms
        if ranges and found.expected is not None:
            if expected is None:
                expected = np.empty((len(alarms), *found.expected.shape[1:]), found.expected.dtype)
            expected[rows] = found.expected
    return Findings(scores, thresholds, alarms, monitor.intervals(), monitor.take_notes(), expected)


def _scored(group: str | None, rows: Rows, levels: list[Detections]) -> Scored:
    groups = None if group is None else np.full(len(rows.positions), group, object)
    return Scored(rows.positions, groups, rows.texts, levels, rows.seconds)


def _in_order(parts: list[Scored]) -> Iterator[Scored]:
    """The parts of several groups as one, in the order in which their rows came."""
    if not parts:
        return
    rows = np.concatenate([part.rows for part in parts])
    order = np.argsort(rows)

    def joined(arrays: Sequence[np.ndarray | None], order: np.ndarray) -> Any:
        known = [array for array in arrays if array is not None]
        return np.concatenate(known)[order] if len(known) == len(arrays) else None

    levels = []
    for level in zip(*(part.levels for part in parts), strict=True):
        alarm_order = np.argsort(rows[np.concatenate([found.alarms for found in level])])
        fields = {
            name: joined(arrays, alarm_order if name in ("evidence", "readings") else order)
            for name, arrays in zip(Detections._fields, zip(*level, strict=True), strict=True)
        }
        levels.append(Detections(**fields))
    groups = joined([part.groups for part in parts], order)
    texts = joined([part.time_text for part in parts], order)
    seconds = joined([part.seconds for part in parts], order)
    yield Scored(rows[order], groups, texts, levels, seconds)
