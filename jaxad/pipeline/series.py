"""One series being scored: a single system's, or that of one group in a fleet."""

import math
import statistics
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from jaxad.data.scaling import Values
from jaxad.io import Schema
from jaxad.models.base.method import Times
from jaxad.pipeline.alarms import AlarmOptions, Detections, System, Thresholder
from jaxad.pipeline.intervals import HoleFinder, Interval, IntervalMerger, Persistence, Rows
from jaxad.pipeline.notes import without_first_rates
from jaxad.pipeline.online import OnlineScorer, times_of

# Where training left no step, the series' own first steps give one. One missed row doubles it.
_FIRST_STEPS, _HOLE_STEPS = 50, 1.9


class Block(NamedTuple):
    """Rows that have just arrived."""

    values: Values
    ticks: Float[np.ndarray, " time"]  # seconds, or the time column's own unit; NaN if unknown
    wall_clock: Times | None  # if the times are dates
    texts: Shaped[np.ndarray, " time"] | None

    @classmethod
    def of(cls, values: Values, time: pd.Index | None, time_text: Any) -> "Block":
        """From a table's columns."""
        if time is None:
            ticks = np.full(len(values), np.nan)
        elif time.dtype.kind in "Mm":
            # Not the wall clock, which jumps when daylight saving begins.
            stamps = (time.tz_convert(None) if getattr(time, "tz", None) else time).to_numpy()
            ticks = (stamps - np.zeros((), stamps.dtype)) / np.timedelta64(1, "s")
        else:
            ticks = time.to_numpy(float, na_value=np.nan)
        texts = None
        if time_text is not None:
            texts = np.asarray(time_text, object)
            texts = np.where(pd.isna(texts), "", texts)
        return cls(
            values, ticks, times_of(time) if isinstance(time, pd.DatetimeIndex) else None, texts
        )

    def take(self, rows: slice | np.ndarray) -> "Block":
        """Some of them."""
        clock = None if self.wall_clock is None else self.wall_clock[rows]
        texts = None if self.texts is None else self.texts[rows]
        return Block(self.values[rows], self.ticks[rows], clock, texts)


class Clock:
    """Remembers a series' latest row, to find holes after it and to know what is not new."""

    def __init__(self, schema: Schema) -> None:
        self.tick = math.nan
        self.catching_up = False  # from a restore until the first new row
        self._schema = schema
        self._values = np.full(len(schema.channels), np.nan)
        self._has_repeats = False
        self._first_steps: list[float] = []

    def advance(self, block: Block) -> Float[np.ndarray, " time"]:
        """Take in rows, and give the number of rows that are absent just before each."""
        elapsed = np.diff(block.ticks, prepend=self.tick)
        self._has_repeats |= bool((elapsed == 0).any())
        self.tick, self._values = float(block.ticks[-1]), block.values[-1].astype(np.float64)
        if not self._schema.step and (room := _FIRST_STEPS - len(self._first_steps)):
            self._first_steps = self._first_steps + elapsed[elapsed > 0][:room].tolist()
        return self.absent_rows(elapsed)

    def absent_rows(self, elapsed: Float[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
        """How many rows are absent from each stretch of time, at the usual pace."""
        step = self._schema.step or statistics.median_low(self._first_steps or [math.inf])
        is_hole = elapsed > (self._schema.longest_step or _HOLE_STEPS * step)
        return np.where(is_hole, np.maximum(np.round(elapsed / step) - 1, 1), 0)

    def seen(self, block: Block) -> int:
        """How many of the block's first rows were taken in before the restore."""
        if not self.catching_up:
            return 0
        same_time = np.flatnonzero(block.ticks == self.tick)
        values = block.values[same_time]
        same = ((values == self._values) | np.isnan(values) & np.isnan(self._values)).all(axis=1)
        count = int(same_time[same][0]) + 1 if same.any() else 0
        # Dates never start again. Plain numbers may, so there only the very row proves a repeat.
        if block.wall_clock is not None and not math.isnan(self.tick):
            ticks = block.ticks[count:]
            is_new = ticks >= self.tick if self._has_repeats else ticks > self.tick
            is_old = ~is_new & ~np.isnan(ticks)
            leading = np.flatnonzero(is_old & ~np.logical_or.accumulate(is_new))
            count += int(leading[-1]) + 1 if len(leading) else 0
        self.catching_up = count == len(block.ticks)
        return count

    def state(self) -> dict[str, Any]:
        """All that the rows so far have changed."""
        return {
            "tick": self.tick,
            "values": self._values,
            "has_repeats": self._has_repeats,
            "first_steps": self._first_steps,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Carry on from a `state`."""
        self.tick, self._values = state["tick"], state["values"]
        self._has_repeats, self._first_steps = state["has_repeats"], state["first_steps"]


class SeriesScorer:
    """Scores one series at several sensitivities of one model, from a single pass.

    Scores are put on the scale of the `common` system at each sensitivity. A `live` one answers
    quickly for a few rows, and keeps no intervals.
    """

    def __init__(
        self,
        levels: Sequence[System],
        common: Sequence[System],
        options: AlarmOptions,
        schema: Schema,
        live: bool,
    ) -> None:
        model = levels[0].fitted
        gap = options.gap or 0
        self.clock = Clock(schema)
        self.holes = HoleFinder(options.min_rows, keep=not live)
        self.thresholders = [
            Thresholder(own, options, shared.fitted.threshold)
            for own, shared in zip(levels, common, strict=True)
        ]
        self._options = options
        self._schema, self._scaler = schema, model.scaler
        self._online = OnlineScorer(model, live=live)
        self._persistences = [Persistence(options.min_rows, gap) for _ in levels]
        self._mergers = [IntervalMerger(gap, keep=not live) for _ in levels]
        self._waiting: Rows | None = None  # held back by a method that looks ahead

    def update(
        self, block: Block, positions: Int[np.ndarray, " time"], last: bool
    ) -> Iterator[tuple[Rows, list[Detections]]]:
        """Take in rows, and give those now scored with each level's detections, part by part."""
        if len(positions):
            values = block.values
            if self._online.is_new:
                values = without_first_rates(values, self._schema, self._scaler)
            rows = Rows(positions, values, self.clock.advance(block), block.ticks, block.texts)
            self._waiting = rows if self._waiting is None else self._waiting.followed_by(rows)
        for errors in self._online.errors(block.values, last, block.wall_clock):
            assert self._waiting is not None
            rows = self._waiting.take(slice(len(errors)))
            rest = self._waiting.take(slice(len(errors), None))
            self._waiting = rest if len(rest.positions) else None
            yield rows, self._detect(errors, rows)
        if self._waiting is not None:  # The caller may reuse its array for the next rows.
            self._waiting = self._waiting._replace(values=self._waiting.values.copy())

    def intervals(self, level: int) -> list[Interval]:
        """The intervals so far, missing rows among them."""
        found = self._mergers[level].intervals
        return [one for one in found if one.alarms >= self._options.min_rows] + self.holes.intervals

    def state(self) -> dict[str, Any]:
        """All that later rows' detections depend on."""
        waiting = None
        if self._waiting is not None:
            texts = None if self._waiting.texts is None else self._waiting.texts.tolist()
            waiting = self._waiting._asdict() | {"texts": texts}
        return {
            "clock": self.clock.state(),
            "holes": self.holes.state(),
            "online": self._online.state(),
            "thresholders": {str(at): one.state() for at, one in enumerate(self.thresholders)},
            "persistences": [one.state() for one in self._persistences],
            "mergers": {str(at): one.state() for at, one in enumerate(self._mergers)},
            "waiting": waiting,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Carry on from a `state`."""
        self.clock.restore(state["clock"])
        self.holes.restore(state["holes"])
        self._online.restore(state["online"])
        for level, thresholder in enumerate(self.thresholders):
            thresholder.restore(state["thresholders"][str(level)])
            self._persistences[level].restore(state["persistences"][level])
            self._mergers[level].restore(state["mergers"][str(level)])
        if waiting := state["waiting"]:
            texts = None if waiting["texts"] is None else np.array(waiting["texts"], object)
            self._waiting = Rows(**waiting | {"texts": texts})

    def _detect(self, errors: np.ndarray, rows: Rows) -> list[Detections]:
        missing = None
        if self._options.missing:
            missing = self.holes(rows)
        else:
            self.holes.skip(rows)
        levels = []
        for level, thresholder in enumerate(self.thresholders):
            found = thresholder(errors, rows.values)
            self._mergers[level].add(found, rows)
            found = self._persistences[level](found)
            if missing is not None:
                found = found.with_alarms(found.alarms | missing)._replace(missing=missing)
            levels.append(found)
        return levels
