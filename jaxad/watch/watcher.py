"""From Prometheus' replies to scores: which steps to ask for, and which rows are ready.

    state = watcher.adopt(watcher.monitor.init())
    first = watcher.first_wanted(state, source.steps_at_once)
    state, scored, notes = watcher.step(state, source.range(first, horizon), horizon)

The state is a monitor's, with one more branch, `watch`, so that one write saves them together:

    asked, horizon  the last step that was asked for, and the time up to which data was due then
    roster          the series, and in `series` an array for each of `FIELDS`, in that order
    groups          each group's latest score, threshold and alarm, and its counts of rows
    newcomers       for each series that is no channel, its first samples and its monitor's state

Times are milliseconds since 1970.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxad.io import ReadOptions
from jaxad.io.clock import State
from jaxad.io.column_names import listed
from jaxad.notes import Note
from jaxad.pipeline import handover, sifting
from jaxad.pipeline.alarms import AlarmOptions
from jaxad.pipeline.fitted import FittedDetector
from jaxad.pipeline.intervals import Interval
from jaxad.pipeline.monitor import Monitor, Step
from jaxad.watch.prometheus import Readings, selector
from jaxad.watch.roster import Roster, Series, timed_table
from jaxad.watch.training import learn_alone

# Whether the last reply had a reading of the series, and when it last had one; the time and the
# reading of its last row that was taken in; and what was found in its last row that was scored.
FIELDS = ("replied", "seen", "taken", "raw", "value", "low", "high", "score", "alarm")
LATE = "samples arrived after their rows had been scored"
# A new series gets a detector once it has the first number of rows, and a better one at each other.
LEARNING_ROWS = (64, 256, 1024, 4096, 16_384)
_CHUNK_ROWS = 64  # Its samples are kept in chunks, as a state file writes only what has changed.
_FORGOTTEN_AFTER = 86_400_000
_WAITING_STEPS, _LONGEST_WAIT = 3, 60_000
_STEPS_ASKED_AGAIN = 20  # for a group that has fallen behind the others


class Scored(NamedTuple):
    """Rows that were scored, and the names of their channels."""

    step: Step
    channels: Sequence[str]


class Watcher:
    """Scores the replies to one query, in which series come and go.

    Args:
        detector: what was learnt.
        options: which threshold crossings are alarms.
        settings: the scoring settings that differ from the detector's.
        reading: the options that leave series out, and resample rows.
        step: between rows, in milliseconds.
    """

    def __init__(
        self,
        detector: FittedDetector,
        options: AlarmOptions,
        settings: Mapping[str, Any],
        reading: ReadOptions,
        step: int,
    ) -> None:
        self._options = dataclasses.replace(options, explain=True, incidents=True)
        self.reading, self.step_size = reading, step
        self.monitor = self._monitor(detector, settings, reading)
        self.roster = Roster.of(detector, reading)
        self.wait = min(_WAITING_STEPS * step, _LONGEST_WAIT)  # for a series that lags
        self._alone: dict[str, Monitor] = {}

    def adopt(self, state: State) -> State:
        """Take over a state, which may be new, or of the detector before it was fitted again."""
        detector, own = self.monitor.detector, state.get("watch") or _first_state()
        series, before = [Series(*one) for one in own["roster"]], own["groups"]
        if own["detector"] == detector.identity:
            self.roster = self.roster.with_only(series)
        else:
            labels = {selector(one.labels): one.labels for one in series}
            self.roster = self.roster.with_only(()).joined_by(labels)
        own = _following(own, [selector(one.labels) for one in series], self.roster)
        own["detector"], self._alone = detector.identity, {}
        for name, newcomer in own["newcomers"].items():
            if newcomer["learnt"]:
                own["newcomers"][name] = self._learn(name, newcomer, newcomer["learnt"])
        gone = before.keys() - own["groups"].keys()
        return self.monitor.without(state, gone) | {"watch": own}

    def first_wanted(self, state: State, steps_at_once: int) -> int | None:
        """The step from which to ask, or None if nothing has been asked yet.

        Steps that gave a group no row are asked for again, in case their samples are late. So is
        the last row that was taken, to see whether it has changed.
        """
        own, step = state["watch"], self.step_size
        if own["asked"] is None:
            return None
        taken = own["series"]["taken"]
        taken = taken[np.isfinite(taken)]
        first = own["asked"] - steps_at_once // 2 * step
        if len(taken):
            first = max(first, taken[taken >= taken.max() - _STEPS_ASKED_AGAIN * step].min())
        return int(first) // step * step

    def step(
        self, state: State, readings: Readings, horizon: int
    ) -> tuple[State, list[Scored], list[Note]]:
        """Take in a reply, and give the next state, the rows that are now scored, and notes."""
        times, notes = readings.times, list(readings.notes)
        own = self._with_series(state["watch"], readings, notes)
        roster, values = self.roster, self.roster.spread(readings)
        if gone := state["watch"]["groups"].keys() - own["groups"].keys():
            state = self.monitor.without(state, gone)
        series = own["series"] = {name: array.copy() for name, array in own["series"].items()}
        own["groups"], own["newcomers"] = dict(own["groups"]), dict(own["newcomers"])
        if late := _changed(series, times, values):
            own["late"] += late
            notes.append(Note(LATE, detail="raise --delay=, and check the machines' clocks"))
        latest = _latest(times, values)
        series["seen"] = np.fmax(series["seen"], latest)
        series["replied"] = np.isfinite(latest).astype(float)

        known, rows, scored = np.isfinite(values), {}, []
        is_awaited = self.is_current(series["seen"], horizon)
        for group, (columns, _, is_new) in roster.groups.items():
            after = np.fmax.reduce(series["taken"][columns], initial=-np.inf)
            until = series["seen"][columns].min(where=is_awaited[columns], initial=np.inf)
            ready = np.flatnonzero((times > after) & (times <= until) & known[:, columns].any(1))
            if not len(ready):
                continue
            series["taken"][columns] = times[ready[-1]]
            series["raw"][columns] = values[ready[-1], columns]
            if is_new:
                samples = np.stack([times[ready], values[ready, columns[0]]], axis=1)
                scored += self._step_alone(own, group, samples)
            else:
                rows[group] = ready
        if rows:
            state, step = self.monitor.step(
                state, roster.table(times, values, rows), may_turn=False
            )
            self._record(own, step, self.monitor)
            scored.insert(0, Scored(step, roster.schema.channels))
            notes += step.notes
        own |= {"asked": int(times[-1]), "horizon": horizon}
        return state | {"watch": own}, scored, notes

    def is_current(
        self, seen: Float[np.ndarray, " series"], horizon: float
    ) -> Bool[np.ndarray, " series"]:
        """Whether each series' next reading is not yet overdue."""
        return seen + self.step_size + self.wait > horizon

    def is_waiting(self, state: State) -> bool:
        """Whether a reading is late, and rows may be waiting for it."""
        own, seen = state["watch"], state["watch"]["series"]["seen"]
        return bool((self.is_current(seen, own["horizon"]) & (seen < own["asked"])).any())

    def incidents(self, state: State) -> list[Interval]:
        """Those that have not recovered, in the groups that are being followed."""
        found = [one._replace(group=one.group or "") for one in self.monitor.incidents(state)]
        for name, monitor in self._alone.items():
            own = state["watch"]["newcomers"][name]["monitor"]
            found += [one._replace(group=name) for one in monitor.incidents(own)]
        return [one for one in found if one.group in self.roster.groups]

    def _with_series(self, own: State, readings: Readings, notes: list[Note]) -> State:
        """A copy that follows the reply's series too, and no stranger that has long been gone."""
        before = roster = self.roster
        gone = np.flatnonzero(~(own["series"]["seen"] > readings.times[0] - _FORGOTTEN_AFTER))
        keys = list(before.columns) if len(gone) else []
        if forgotten := {
            column
            for column in gone.tolist()
            if keys[column] not in readings.series
            and not before.was_trained_on(before.series[column])
        }:
            kept = (one for column, one in enumerate(before.series) if column not in forgotten)
            roster = before.with_only(kept)
        roster = roster.joined_by(_longest_lived_first(readings, roster))
        if roster is before:
            return dict(own)
        if new := [g for g, one in roster.groups.items() if one.is_new and g not in before.groups]:
            notes.append(Note("series that are no channels are learnt singly", detail=listed(new)))
        self.roster = roster
        self._alone = {name: one for name, one in self._alone.items() if name in roster.groups}
        return _following(own, list(before.columns), roster)

    def _step_alone(
        self, own: State, name: str, samples: Float[np.ndarray, "time 2"]
    ) -> list[Scored]:
        """Score a newcomer's samples, and learn from them when it is time to."""
        newcomer = own["newcomers"].get(name, {"samples": {}, "count": 0, "learnt": 0})
        before = newcomer["count"]
        newcomer = _with_samples(newcomer, samples[: LEARNING_ROWS[-1] - before])
        # The detector learns from rows before the ones that it scores, and not during an alarm.
        learnt = before if newcomer["learnt"] else min(newcomer["count"] - 1, LEARNING_ROWS[1])
        is_due = any(newcomer["learnt"] < rows <= learnt for rows in LEARNING_ROWS)
        if is_due and not own["groups"].get(name, {}).get("alarm"):
            newcomer = self._learn(name, newcomer, learnt)
            samples = samples[max(0, learnt - before) :]
        own["newcomers"][name] = newcomer
        if not newcomer["learnt"]:
            own["series"]["value"][self.roster.columns[name]] = samples[-1, 1]
            return []
        monitor = self._alone[name]
        table = timed_table(monitor.detector.schema, samples[:, 0].astype(np.int64), samples[:, 1:])
        newcomer["monitor"], step = monitor.step(newcomer["monitor"], table, may_turn=False)
        step = step._replace(rows=step.rows._replace(groups=np.full(step.rows.size, name, object)))
        self._record(own, step, monitor)
        return [Scored(step, [name])]

    def _learn(self, name: str, newcomer: State, rows: int) -> State:
        """Fitting is quick and repeatable, so a state keeps the samples and not the detector."""
        samples = np.concatenate(list(newcomer["samples"].values()))[:rows]
        detector = learn_alone(name, samples, self.monitor.common[0].method.risk)
        monitor = self._alone[name] = self._monitor(detector, {}, ReadOptions())
        state = monitor.init()
        if newcomer["learnt"]:
            state = handover.handed_over(newcomer["monitor"], newcomer["about"], monitor)
        return newcomer | {"learnt": rows, "about": handover.about(monitor), "monitor": state}

    def _monitor(
        self, detector: FittedDetector, settings: Mapping[str, Any], reading: ReadOptions
    ) -> Monitor:
        details = ("channel_scores", "expected")
        sizes = sifting.min_change_among(self._options.min_change, detector.schema.channels)
        options = dataclasses.replace(self._options, min_change=sizes)
        return Monitor(detector, options, [settings], reading, live=True, details=details)

    def _record(self, own: State, step: Step, monitor: Monitor) -> None:
        """Keep what was found in each group's last row. `own` is the caller's copy."""
        [found], series = step.levels, own["series"]
        for group, index in step.rows.runs():
            rows, before = np.arange(step.rows.size)[index], own["groups"].get(group, {})
            last, (columns, channels, _) = rows[-1], self.roster.groups[group]
            own["groups"][group] = {
                "score": float(found.scores[last]),
                "threshold": float(found.thresholds[last]),
                "alarm": bool(found.alarms[last]),
                "rows": before.get("rows", 0) + len(rows),
                "alarm_rows": before.get("alarm_rows", 0) + int(found.alarms[rows].sum()),
            }
            series["value"][columns] = step.rows.values[last, channels]
            usual = monitor.detector.of(group).normal_range
            low, high = (usual if found.expected is None else found.expected[last])[:, channels]
            series["low"][columns], series["high"][columns] = low, high
            if found.channel_scores is not None:
                series["score"][columns] = found.channel_scores[last, channels]
            assert found.worst is not None
            series["alarm"][columns] = (channels[:, None] == found.worst[last]).any(axis=1)


def _first_state() -> State:
    return {
        "detector": None,
        "asked": None,
        "horizon": -math.inf,
        "late": 0,
        "roster": [],
        "series": {name: np.zeros(0) for name in FIELDS},
        "groups": {},
        "newcomers": {},
    }


def _following(own: State, keys: Sequence[str], roster: Roster) -> State:
    """A state whose series had these `keys`, rearranged for another roster."""
    before = {key: column for column, key in enumerate(keys)}
    columns = np.array([before.get(key, -1) for key in roster.columns], int)
    return own | {
        "roster": [list(one) for one in roster.series],
        "series": {name: np.append(own["series"][name], np.nan)[columns] for name in FIELDS},
        "groups": {name: one for name, one in own["groups"].items() if name in roster.groups},
        "newcomers": {name: one for name, one in own["newcomers"].items() if name in roster.groups},
    }


def _latest(
    times: Int[np.ndarray, " time"], values: Float[np.ndarray, "time series"]
) -> Float[np.ndarray, " series"]:
    """The time of each series' last reading, or NaN."""
    return np.fmax.reduce(np.where(np.isfinite(values), times[:, None], np.nan), axis=0)


def _longest_lived_first(readings: Readings, roster: Roster) -> dict[str, Any]:
    """The reply's series. Of two with one name, the older that still reports gets the channel."""
    if readings.series.keys() <= roster.columns.keys():
        return readings.series
    known, items = np.isfinite(readings.values), list(readings.series.items())
    order = np.lexsort((-known.sum(axis=0), ~known[-_WAITING_STEPS - 1 :].any(axis=0)))
    return dict(items[column] for column in order)


def _changed(
    series: State, times: Int[np.ndarray, " time"], values: Float[np.ndarray, "time series"]
) -> int:
    """How many series now have another reading in their last row that was taken. It notes those."""
    rows, columns = np.nonzero(times[:, None] == series["taken"][None])
    now = values[rows, columns]
    differs = np.isfinite(now) & ~np.isclose(now, series["raw"][columns], rtol=1e-9, atol=0)
    series["raw"][columns[differs]] = now[differs]
    return int(differs.sum())


def _with_samples(newcomer: State, samples: Float[np.ndarray, "time 2"]) -> State:
    chunks = dict(newcomer["samples"])
    if len(samples):
        key = str(newcomer["count"] // _CHUNK_ROWS)
        chunks[key] = np.concatenate([chunks.get(key, samples[:0]), samples])
    return newcomer | {"samples": chunks, "count": newcomer["count"] + len(samples)}
