"""The one step from rows to findings, for a system or a fleet.

    state = monitor.init()
    state, result = monitor.step(state, table)

`Detector`, its streams, the commands and the report all score this way. A step changes nothing but
gives a new state, so a failed one leaves no trace. The state is a tree of dictionaries, whose
leaves are arrays and plain values:

    position    how many rows have been numbered
    rows        the shaper's state, with each group's clock, counters and open time steps
    series      for each group, the model's recent rows, and each level's alarm and incidents
    silent      the groups whose silence has been told, and `watched`, when that was last checked
"""

import dataclasses
import math
from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxad.errors import JaxadError
from jaxad.io import ReadOptions, Table, clock
from jaxad.io.clock import PER_SECOND, Axis, Rows, State
from jaxad.io.column_names import listed
from jaxad.io.shaper import Shaped, Shaper, rows_of
from jaxad.notes import Note, summed
from jaxad.pipeline import incidents
from jaxad.pipeline.alarms import AlarmOptions, Findings
from jaxad.pipeline.fitted import FittedDetector
from jaxad.pipeline.habits import Timetable
from jaxad.pipeline.intervals import Interval, latest_of
from jaxad.pipeline.notes import common_model_note
from jaxad.pipeline.series import Part, SeriesScorer

# Each group that is being followed holds some rows, so a stream of new names must end somewhere.
MAX_OPEN_GROUPS = 100_000
_ALARMS, _READING = AlarmOptions(), ReadOptions()


class Step(NamedTuple):
    """What one step has scored."""

    rows: Rows  # their `numbers` count from the start of the series
    axis: Axis | None
    levels: list[Findings]
    notes: list[Note]
    newest_first: bool = False  # whether the rows came so, and were reversed

    @property
    def left_out(self) -> int:
        """How many of the rows given will never be scored."""
        return sum(note.count or 0 for note in self.notes if note.kind in clock.NEVER_SCORED)


class Monitor:
    """Scores the rows of one system or of a fleet, as a whole table or as they arrive.

    Args:
        detector: what was learnt.
        options: which threshold crossings are alarms.
        levels: for each sensitivity, the scoring settings that differ from the detector's.
        reading: the options that choose and resample rows.
        live: whether to answer quickly for a few rows.
        details: which of `channel_scores` and `expected` the findings should have.
    """

    def __init__(
        self,
        detector: FittedDetector,
        options: AlarmOptions = _ALARMS,
        levels: Sequence[Mapping[str, Any]] = ({},),
        reading: ReadOptions = _READING,
        live: bool = False,
        details: Sequence[str] = (),
    ) -> None:
        self.detector, self.options, self.levels = detector, options, list(levels)
        self.common = [detector.at_level(detector.fitted, settings) for settings in levels]
        self.shaper, self._live, self._details = Shaper(detector.schema, reading), live, details
        self._nothing = [Findings.of_no_rows()] * len(levels)
        # Making this one now refuses options that do not suit the model, before any row is read.
        self._scorers = {"": self._new_scorer(self.common)}
        if live and detector.fitted.method.block is not None:
            self._scorers[""].warm_up()

    def __reduce__(self) -> tuple[Any, ...]:
        # Compiled programs cannot be pickled, and are all that it has gained since it was made.
        rest = (self.shaper.options, self._live, self._details)
        return Monitor, (self.detector, self.options, self.levels, *rest)

    def init(self) -> State:
        """The state before any row."""
        return {
            "position": 0,
            "rows": self.shaper.init(),
            "series": {},
            "silent": {},
            "watched": None,
        }

    def next_call(self, state: State) -> State:
        """The state for another delivery of rows, in which those given before are skipped."""
        return state | {"rows": state["rows"] | {"call": state["rows"]["call"] + 1}}

    def without(self, state: State, groups: Container[str]) -> State:
        """The state with nothing left of these groups."""

        def rest(by_group: State) -> State:
            return {group: own for group, own in by_group.items() if group not in groups}

        rows = state["rows"] | {"groups": rest(state["rows"]["groups"])}
        return state | {"rows": rows, "series": rest(state["series"])}

    def step(
        self, state: State, table: Table, last: bool = False, may_turn: bool = True
    ) -> tuple[State, Step]:
        """Take in a table as it was read, and give the next state and the rows that are scored.

        Rows may wait for later ones, until `last` says that no more will come. With `may_turn`,
        rows that come newest first are reversed.
        """
        rows, shaped = self.shaper.step(state["rows"], table, last, may_turn)
        # The numbers of a stream's rows count the lines that could not be read.
        state = state | {"rows": rows, "position": state["position"] + len(table.skipped)}
        return self._score(state, shaped._replace(notes=[*table.notes, *shaped.notes]), last)

    def flush(self, state: State) -> tuple[State, Step]:
        """End every series, and give the rows that were waiting for later ones."""
        none = Rows(
            np.zeros((0, len(self.detector.schema.channels))), np.zeros(0), np.zeros(0, int)
        )
        rows, shaped = self.shaper.shape(state["rows"], Shaped(none, None, []), str, last=True)
        return self._score(state | {"rows": rows}, shaped, last=True)

    def whole(self, table: Table) -> Step:
        """All of a table that `read_table` or `table_from_frame` has shaped already."""
        state, step = self._score(self.init(), rows_of(table), last=True)
        endings, _, notes = self.ending(state, step.axis)
        notes = summed([*table.notes, *step.notes, *notes])
        levels = [
            found._replace(intervals=latest_of([*found.intervals, *ending]), notes=notes)
            for found, ending in zip(step.levels, endings, strict=True)
        ]
        return step._replace(levels=levels, notes=notes)

    def threshold(self, state: State, group: str = "") -> float:
        """What the group's next score will be compared with, at the first level."""
        return self._scorer(group).threshold(state["series"].get(group, {}))

    def ending(
        self, state: State, axis: Axis | None, now: float | None = None
    ) -> tuple[list[list[Interval]], list[Interval], list[Note]]:
        """At the end of a call: what each level has yet to list, the silences, and notes."""
        silences = self._silences(state, axis, now) if self.options.missing else []
        given = state["series"].keys() | state["rows"]["groups"].keys()
        absent = [name for name in self.detector.groups if name not in given]
        is_told = self.options.missing and absent and given
        notes = [Note("groups without any row", detail=listed(absent))] if is_told else []
        if not self.options.incidents:
            return [silences] * len(self.levels), silences, notes
        levels = range(len(self.levels))
        return [self.incidents(state, now, level, axis) for level in levels], silences, notes

    def incidents(
        self, state: State, now: float | None = None, level: int = 0, axis: Axis | None = None
    ) -> list[Interval]:
        """The incidents that have not recovered. Those of a silent series have no data.

        Args:
            state: what the latest step gave.
            now: the tick by which rows are due. By default that of the fleet's latest row.
            level: which sensitivity.
            axis: what the ticks stand for, if the state has not seen it.
        """
        if axis is None and state["rows"]["axis"]:
            axis = Axis.restored(state["rows"]["axis"])
        found, silent = [], {one.group or "": one for one in self._silences(state, axis, now)}
        for group, own in state["series"].items():
            live = incidents.outstanding(own.get("incidents", {}).get(str(level), {}))
            if group in silent or now == math.inf:
                live = [one._replace(status=incidents.NO_DATA) for one in live]
            is_told = any(one.missing and not one.channels for one in live)
            if group in silent and self.options.missing and not is_told:
                live.append(incidents.of_missing_rows(silent[group], group or None, True))
            found += live
        return latest_of(found)

    def _silences(self, state: State, axis: Axis | None, now: float | None) -> list[Interval]:
        """An interval for each series whose rows end well before `now`, or before the fleet's."""
        if not (axis and axis.kind == "M") or now == math.inf:
            return []
        ends = {}
        for group, own in state["series"].items():
            if "holes" in own and not math.isnan(own["pace"]["tick"]):
                tick, (row, text, *_) = own["pace"]["tick"], own["holes"]["latest"]
                tick, text = self.shaper.newest(state["rows"], group) or (tick, text)
                ends[group] = [row, text, tick]
        if not ends:
            return []
        final = max(ends.values(), key=lambda end: end[2])
        if now is not None and now > final[2]:
            final = [final[0], axis.texts(np.array([now]), 0)[0], now]
        found, ticks = [], np.array([final[2]])
        for group, place in ends.items():
            if (seconds := (ticks - place[2]) / PER_SECOND) > 0:
                timetable = Timetable(self.detector.of(group).habits, self.detector.schema)
                pace = state["series"][group]["pace"]
                absent = timetable.absent(pace, ticks, seconds, axis, goes_on=True)
                if absent[0] >= self.options.min_rows:
                    found.append(
                        Interval.of_missing_rows(place, final)._replace(group=group or None)
                    )
        return found

    def new_silences(self, state: State, step: Step) -> tuple[State, list[Interval]]:
        """For a stream, the silences that have begun. The fleet is checked once a time step."""
        if not (self.options.missing and step.rows.size and step.rows.groups is not None):
            return state, []
        now, usual = float(np.fmax.reduce(step.rows.ticks)), self.detector.schema.step or 0
        if state["watched"] is not None and abs(now - state["watched"]) < usual * PER_SECOND / 2:
            return state, []
        found = self._silences(state, step.axis, None)
        news = [one for one in found if state["silent"].get(one.group) != one.start]
        return state | {"silent": {one.group: one.start for one in found}, "watched": now}, news

    def _score(self, state: State, shaped: Shaped, last: bool) -> tuple[State, Step]:
        rows, axis, notes = shaped.rows, shaped.axis, list(shaped.notes)
        if not (rows.size or last):  # as for most of a long table's lines
            return state, Step(rows, axis, self._nothing, summed(notes))
        position, series, text = state["position"], dict(state["series"]), rows.text
        if isinstance(text, pd.Index):
            text = text.to_numpy(object, na_value="")
        rows = rows._replace(numbers=position + np.arange(rows.size), text=text, labels=None)
        runs, parts, unseen = rows.runs(), [], []
        if last:
            present = {group for group, _ in runs}
            runs += [(group, slice(0)) for group in series if group not in present]
        for group, index in runs:
            if group not in series and len(series) >= MAX_OPEN_GROUPS:
                raise JaxadError(
                    f"there are over {MAX_OPEN_GROUPS:,} groups: check --group_column="
                )
            if group and group not in series and group not in self.detector.groups:
                unseen.append(group)
            own = series.get(group, {})
            own, scored, repairs = self._scorer(group).step(
                {} if "ended" in own else own, rows.take(index), axis, last
            )
            if last:  # Let go of its rows and its programs, as a fleet has many.
                tracked = own.get("incidents", {}).items()
                own = {key: own[key] for key in ("pace", "holes") if key in own} | {"ended": True}
                own["incidents"] = {level: {"live": one["live"]} for level, one in tracked}
                self._scorers = {"": self._scorers[""]}
            series[group] = own
            parts += scored
            notes += repairs
        if unseen and self.detector.is_fleet:
            notes.append(common_model_note("that training never saw", unseen))
        state = state | {"position": position + rows.size, "series": series}
        return state, Step(*self._joined(rows, parts, axis), summed(notes), shaped.newest_first)

    def _joined(
        self, given: Rows, parts: list[Part], axis: Axis | None
    ) -> tuple[Rows, Axis | None, list[Findings]]:
        """The parts as one, in the order in which their rows came."""
        if not parts:
            return given.take(slice(0)), axis, self._nothing
        if len(parts) == 1:
            return parts[0][0], axis, parts[0][1]
        numbers = np.concatenate([rows.numbers for rows, _ in parts])
        order = np.argsort(numbers) if given.groups is not None else slice(None)
        # Unless some rows have waited, these are the rows that were given, and need no copy.
        is_given = np.array_equal(numbers[order], given.numbers)
        rows = given if is_given else clock.joined([rows for rows, _ in parts]).take(order)
        by_level = zip(*(levels for _, levels in parts), strict=True)
        return rows, axis, [Findings.joined(level, order) for level in by_level]

    def _scorer(self, group: str) -> SeriesScorer:
        model = self.detector.of(group)
        if model is self.detector.fitted:
            return self._scorers[""]
        if group not in self._scorers:
            levels = [self.detector.at_level(model, settings) for settings in self.levels]
            self._scorers[group] = self._new_scorer(levels)
        return self._scorers[group]

    def _new_scorer(self, levels: Sequence[Any]) -> SeriesScorer:
        thresholds, schema = [model.threshold for model in self.common], self.detector.schema
        return SeriesScorer(levels, thresholds, self.options, schema, self._live, self._details)


def detect(
    detector: FittedDetector, table: Table, options: AlarmOptions = _ALARMS, ranges: bool = False
) -> Findings:
    """Score a whole table at one sensitivity. `ranges` explains every row, as a report does."""
    options = dataclasses.replace(options, explain=options.explain or ranges)
    return Monitor(detector, options, details=["expected"] * ranges).whole(table).levels[0]
