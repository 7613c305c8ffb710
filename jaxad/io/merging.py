"""Merging one series' readings into time steps: a long table's, or those of `--resample`."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import pandas as pd

from jaxad.errors import JaxadError
from jaxad.io import clock
from jaxad.io.clock import CONFIRMING_TIMES, HOUR, PER_SECOND, Axis, Rows, State, Ticks
from jaxad.io.schema import Schema, rows_by_code
from jaxad.notes import Note

# A long table may fill this many cells, or beyond the second number this many for each reading.
MAX_CELLS, _FREE_CELLS, _CELLS_A_READING = 2**28, 2**24, 100
# A step waits this long for a late series: in seconds, but no fewer steps than the second number.
# Where times are plain numbers, it waits for the third number of steps.
_PATIENCE, _FEWEST_STEPS, _UNTIMED_STEPS = 1800, 3, 30
# It waits only for a series that had a reading in most recent steps, which fade at this rate.
_FADING, _RECENT_STEPS = 0.9, 64
_ROUND_STEPS = np.array(
    [size * 10.0**power for power in range(-6, 0) for size in (1, 2, 5)]
    + [size * unit for unit in (1, 60) for size in (1, 2, 5, 10, 15, 20, 30)]
    + [hours * 3600 for hours in (1, 2, 3, 4, 6, 12, 24, 168)]
)


@dataclasses.dataclass(frozen=True)
class Merger:
    """Gives one row for each time step. Steps are as in `Schema`."""

    schema: Schema
    resample: float | None
    alignment: float | None

    @functools.cached_property
    def _is_state(self) -> np.ndarray:
        return np.array([name in self.schema.states for name in self.schema.channels])

    @property
    def _size(self) -> float | None:
        """The length of a step. Without one, each time is a step."""
        return self.resample or self.alignment

    @property
    def _usual(self) -> float:
        return (self._size or self.schema.step or 1) * PER_SECOND

    def steps(self, ticks: Ticks) -> Ticks:
        """The time of the step that each reading belongs to."""
        if not (step := self._size):
            return ticks
        size = round(step * PER_SECOND)
        # Series that are polled on the minute come a little early or late, so take the nearest.
        return np.floor(ticks / size + (0 if self.resample else 0.5)) * size

    def notes(self, rows: Rows) -> list[Note]:
        """What merging does to such rows."""
        if not (step := self._size):
            return []
        where = "from its time on" if self.resample else "around its time"
        how = f"each row is the mean of the {clock.step_text(step, self.schema.timed)} {where}"
        if rows.channel is None or not self.alignment:
            return [Note("rows were resampled", detail=how)]
        how += ", and a series without a reading there keeps its last value; see --resample="
        return [Note("series sampled at different moments were aligned", detail=how)]

    def step(
        self, state: State, rows: Rows, axis: Axis, last: bool
    ) -> tuple[State, Rows, list[Note]]:
        """The next state, the steps that are complete, and notes. `rows` are in order of time."""
        state, rows, notes = self._on_time(dict(state), rows, last)
        if not (rows.size or (last and state.get("open"))):
            return state, rows, notes
        newest = float(self.steps(rows.ticks[-1:])[0]) if rows.size else math.inf
        rows = rows.after(state.get("open")).in_order()
        steps = self.steps(rows.ticks)
        count = rows.size if last else self._complete(state, rows, steps, newest, axis)
        state["open"] = (rows.take(slice(count, None)) if count else rows).stored()
        if not count:
            return state, rows.take(slice(0)), notes
        rows = self._merged(state, rows.take(slice(count)), steps[:count], notes)
        if step := self._size:
            rows = rows._replace(text=axis.texts(rows.ticks, step))
        if not last:
            scored = clock.with_times(state.get("scored", clock.NO_SPANS), rows.ticks, self._usual)
            state |= {"closed": float(rows.ticks[-1]), "scored": scored}
        return state, rows, notes

    def check_size(self, steps: int, readings: int) -> None:
        """Refuse a long table that is nearly all gaps, before it fills the memory."""
        width = len(self._is_state)
        limit = min(MAX_CELLS, max(_FREE_CELLS, _CELLS_A_READING * readings))
        if steps * width > limit:
            raise JaxadError(
                f"{width:,} series at {steps:,} times is over the limit of {limit:,} cells"
                f" for {readings:,} readings: set --group_column= if the series are machines,"
                " choose some with --columns=, or take a longer step with --resample="
            )

    def newest(self, state: State, axis: Axis) -> tuple[float, Any] | None:
        """The tick and the text of the latest step that is open, if one is."""
        if not state.get("open"):
            return None
        rows, step = Rows(**state["open"]), self._size
        steps = self.steps(rows.ticks)
        at = int(np.searchsorted(steps, self._confirmed(steps)))
        text = axis.texts(steps[at : at + 1], step)[0] if step else rows.text[at]
        return float(steps[at]), text

    def _on_time(self, state: State, rows: Rows, last: bool) -> tuple[State, Rows, list[Note]]:
        """The rows whose steps are still open, and a note that counts the others.

        If only earlier steps come, none of which has been scored, then it was the later ones whose
        times were wrong. The series carries on from the earlier.
        """
        steps = self.steps(rows.ticks)
        is_late = steps <= state.get("closed", -math.inf)
        if not (is_late.any() or state.get("early")):
            return state, rows, []
        was_scored = is_late & clock.within(state["scored"], steps)
        late, early = rows.take(was_scored), rows.take(is_late & ~was_scored)
        rows, count = rows.take(~is_late), early.size
        early, state["early"], notes = early.after(state.get("early")).in_order(), None, []
        if rows.size or last:
            late = clock.joined([late, early])
        elif len(np.unique(self.steps(early.ticks))) >= CONFIRMING_TIMES:
            rows, state["closed"] = early, -math.inf
            notes.append(clock.first_note("time went back, and scoring goes on from there", early))
        else:
            state["early"] = early.stored()
            kind = "rows before the latest time step wait, and are left out unless more follow"
            notes += [Note(kind, count)] if count else []
        if late.channel is not None and "presence" in state:  # Next time, wait for their series.
            state["presence"] = state["presence"].copy()
            state["presence"][late.channel] = 1
        return state, rows, notes + ([clock.first_note(clock.LATE, late)] if late.size else [])

    def _confirmed(self, steps: Ticks) -> float:
        """The latest of these steps, but for the last few if they jump ahead of the rest."""
        if steps[-1] - steps[0] <= _FEWEST_STEPS * self._usual:
            return float(steps[-1])
        latest = np.unique(steps)[-CONFIRMING_TIMES:]
        jumps = np.flatnonzero(latest[1:] - latest[:-1] > _FEWEST_STEPS * self._usual)
        return float(latest[jumps[0] if len(jumps) else -1])

    def _complete(self, state: State, rows: Rows, steps: Ticks, newest: float, axis: Axis) -> int:
        """How many of the rows belong to steps for which no more readings are expected."""
        state["awaited"], patience = None, 0.0
        if steps[0] == steps[-1]:  # The only step stays open.
            return 0
        opened = newest = self._confirmed(steps[steps <= newest])
        if rows.channel is not None:
            presence = state.get("presence", np.ones(len(self._is_state)))
            reached = np.where(presence > 0.5, np.nextafter(steps[0], -np.inf), np.inf)
            np.maximum.at(reached, rows.channel[steps <= newest], steps[steps <= newest])
            patience = _UNTIMED_STEPS * self._usual
            if axis.timed:
                patience = max(_PATIENCE * PER_SECOND, _FEWEST_STEPS * self._usual)
            reached[reached < newest - patience - self._usual / 2] = np.inf
            # Only where a step takes the mean of many readings may a series have more for it.
            slowest = reached.min()
            opened = min(newest, slowest if self.resample else np.nextafter(slowest, np.inf))
            if waiting := len({*steps[(steps >= opened) & (steps < newest)].tolist()}):
                state["awaited"] = [waiting, int(reached.argmin())]
        # An hour that may come twice is merged whole, as it is in a file that is sorted by time.
        for tick in (newest, newest - patience) if axis.kind == "M" and axis.zone is None else ():
            if clock.may_repeat(tick):
                opened = min(opened, self.steps(np.array([tick // HOUR * HOUR]))[0])
        return int(np.searchsorted(steps, opened))

    def _merged(self, state: State, rows: Rows, steps: Ticks, notes: list[Note]) -> Rows:
        first, width = _firsts(steps), len(self._is_state)
        ticks = steps[first]
        if rows.channel is None:
            values = _averaged(rows.values, first, self._is_state)
        else:
            self.check_size(len(ticks), rows.size)
            cells = np.searchsorted(ticks, steps) * width + rows.channel
            order = np.argsort(cells, kind="stable")
            edges = _firsts(cells[order])
            filled = cells[order[edges]]
            if len(filled) < len(cells) and not self._size:
                kind = "readings of one series at one time were averaged"
                notes.append(Note(kind, detail="see --name_column="))
            values = np.full((len(ticks) + 1, width), np.nan)  # Row 0 is what came before.
            is_state = self._is_state[filled % width, None]
            values[1:].flat[filled] = _averaged(rows.values[order], edges, is_state)[:, 0]
            present = np.zeros((len(ticks), width), bool)
            present.flat[filled] = True
            weights = _FADING ** np.arange(len(ticks))[:_RECENT_STEPS] * (1 - _FADING)
            earlier = state.get("presence", 1.0) * _FADING ** len(ticks)
            state["presence"] = earlier + weights @ present[::-1][:_RECENT_STEPS]
            if self.alignment:  # A value stands until the next, as in a log of changes.
                values[0] = state.get("held", np.nan)
                source = np.maximum.accumulate(present * np.arange(1, len(ticks) + 1)[:, None])
                values[1:] = np.take_along_axis(values, source, axis=0)
                state["held"] = values[-1].copy()
            values = values[1:]
        labels = None if rows.labels is None else np.logical_or.reduceat(rows.labels, first)
        numbers = np.full(len(ticks), -1)
        rows = rows.without_values()._replace(channel=None).take(first)
        return rows._replace(values=values, ticks=ticks, numbers=numbers, labels=labels)


def _firsts(ordered: np.ndarray) -> np.ndarray:
    """Where each value first occurs."""
    return np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1]]))


def _averaged(values: np.ndarray, starts: np.ndarray, is_state: np.ndarray) -> np.ndarray:
    """The mean of the readings in each stretch of rows. States have no mean, so the last stands."""
    if len(starts) == len(values):
        return values.astype(float)
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        sums = np.add.reduceat(np.where(known, values, 0), starts, dtype=float)
        means = sums / np.add.reduceat(known, starts, dtype=int)
    # Rounding must not make a constant vary.
    means = np.clip(means, np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts))
    return np.where(is_state, values[np.append(starts[1:], len(values)) - 1], means)


def alignment(rows: Rows, axis: Axis, schema: Schema) -> float | None:
    """The step on which a long table's series can meet, or None if they share their times."""
    if rows.channel is None or schema.on_grid:
        return None
    shared: list[Any] = []
    steps = []
    for _, index in rows._replace(stretch=None).runs()[:20]:
        part = rows.take(index)
        series = rows_by_code(part.channel)
        densest = pd.Index(part.ticks[max(series, key=len, default=slice(0))])
        met = pd.Index(part.ticks).isin(densest)
        within = (part.ticks >= densest.min()) & (part.ticks <= densest.max())
        shared += [met[one][within[one]].mean() for one in series if within[one].any()]
        own = (np.diff(part.ticks[one]) for one in series)
        steps += [np.median(one[one > 0]) / PER_SECOND for one in own if (one > 0).any()]
    if not steps or np.mean(shared) > 0.9:
        return None
    step = float(np.quantile(steps, 0.5, method="lower"))
    size, known = round(step * PER_SECOND), rows.ticks[~np.isnan(rows.ticks)]
    # Series that all keep to one grid share their times, however many they miss.
    if schema.version > 2 and size and not ((known - known[0]) % size).any():
        return None
    if not axis.timed:
        return max(float(f"{step:.2g}"), 1 / PER_SECOND)
    return float(_ROUND_STEPS[np.searchsorted(_ROUND_STEPS[:-1], 0.9 * step)])
