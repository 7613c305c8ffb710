"""Scoring rows as they arrive, in constant memory."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxad.data.scaling import Values, repairs
from jaxad.errors import JaxadError
from jaxad.io import ReadOptions
from jaxad.io.timeline import PER_SECOND
from jaxad.notes import warn
from jaxad.pipeline.alarms import attribute_by_row, explanation_columns
from jaxad.pipeline.monitor import Monitor, Scored, group_rows
from jaxad.pipeline.notes import without_first_rates
from jaxad.pipeline.state import DetectorState
from jaxad.saving.state_file import load_state, save_state
from jaxad.stream_rows import Batch, StreamReader

_PLAIN_SPREADS = 10


def delay(state: DetectorState) -> float:
    """The most rows that must follow a row before it can be scored."""
    block = state.fitted.method.block
    return math.inf if block is None else block - 1


def look_ahead(state: DetectorState) -> str | None:
    """What the user of a stream must be told about a method that is not causal."""
    if (rows := delay(state)) == math.inf:
        return (
            f"{state.model} looks ahead over the whole series:"
            " it keeps every row, and scores none until the stream ends"
        )
    if rows:
        return (
            f"{state.model} looks ahead: it scores {rows + 1} rows at a time,"
            f" so a row's score waits for up to {rows} more rows"
        )
    return None


class Repairs:
    """Finds the repairs in a stream's rows, and tells each kind only once."""

    def __init__(self, state: DetectorState) -> None:
        self._state = state
        self._told: set[str] = set()
        self._started: set[str | None] = set()  # the groups that have had a row, with counters

    def news(self, values: Values, notes: Iterable[str] = (), groups: Any = None) -> list[str]:
        """The `notes`, and the repairs of `values`, whose kind has not come up before."""
        found = list(notes)
        schema = self._state.schema
        for group, rows in group_rows(groups) if len(values) else ():
            scaler, own = self._state.of(group).fitted.scaler, values[rows]
            if schema.counters and group not in self._started:
                self._started.add(group)
                own = without_first_rates(own, schema, scaler)
            # Looking closely costs as much as scoring, and rows near the training range need none.
            reach = _PLAIN_SPREADS * scaler.scale[None]
            near = (own > scaler.offset[None] - reach) & (own < scaler.offset[None] + reach)
            if not near.all() or (scaler.blank.any() and not self._told):
                found += repairs(own, scaler, schema.channels)
        news = []
        for note in found:
            if (kind := note.partition(":")[0]) not in self._told:
                self._told.add(kind)
                news.append(note)
        return news


class Stream:
    """Gives rows, a few at a time, the scores that `Detector.decision_function` gives them at once.

    `Detector.stream` makes one. It can be pickled, and the copy carries on exactly.

    Attributes:
        delay: the most rows that must follow a row before it is scored; 0 for a causal method.
        alarms: 0 or 1 for each score that the latest `update` or `flush` gave.
        channels: for each of those scores, a tuple of the channels that its alarm is attributed to.
        groups: for each of those scores, its group, if the rows have groups.
        explanation: with `explain`, an array for each of `direction`, `value`, `expected_low` and
            `expected_high`, with an entry for each of those scores.

    Examples:
        >>> rows = np.random.default_rng(0).normal(size=(1000, 3))
        >>> stream = jaxad.Detector("mean", window=1).fit(rows).stream()
        >>> scores = stream.update([[0, 0, 0], [0, 30, 0]])
        >>> stream.alarms.tolist()
        [0, 1]
    """

    def __init__(self, monitor: Monitor, reading: ReadOptions, path: Path | None) -> None:
        state = monitor.detector
        self._monitor, self._path = monitor, path
        self._reader = StreamReader(state.schema, state.reading_to_score(reading))
        self._repairs = Repairs(state)
        self._ended = False
        self._group: str | None = None  # of the latest score
        # The commands keep more of their own in a state file, which must stay there.
        self._extra = {} if path is None else load_state(path, monitor)
        if "reader" in self._extra:
            self._reader.shaper.restore(self._extra["reader"])
        self.delay = delay(state)
        self._publish([])
        warn([look_ahead(state)])

    @property
    def threshold(self) -> float:
        """What the next score will be compared with; in a fleet, the latest group's next score."""
        return self._monitor.threshold(self._group)

    @property
    def times(self) -> pd.Index | None:
        """The time of each score that the latest `update` or `flush` gave, if the rows have times.

        The scores are not those of the rows just given if the table is long or resampled, if the
        method looks ahead, or if a state file has seen some of the rows.
        """
        clock = self._reader.shaper.clock
        return None if clock is None else clock.to_index(self._seconds * PER_SECOND)

    def update(self, rows: Any) -> Float[np.ndarray, " time"]:
        """Take in the next rows.

        Args:
            rows: one row or several: numbers in the order of the channels, or a mapping, a Series
                or a frame, which is matched by name and may hold times and groups too.

        Returns:
            The scores of all rows that can now be scored. In a long or resampled table, a time
            step is scored once a later one has begun.

        Examples:
            >>> rows = np.random.default_rng(0).normal(size=(500, 2))
            >>> detector = jaxad.Detector("pca").fit(pd.DataFrame(rows, columns=["heat", "flow"]))
            >>> detector.stream().update({"flow": 0.1, "heat": 0.3}).shape
            (1,)
        """
        if self._ended:
            raise JaxadError("this stream has been flushed: start another with Detector.stream")
        scores = self._score(self._reader.read(rows))
        if self._path is not None:
            extra = self._extra | {"reader": self._reader.shaper.state()}
            save_state(self._path, self._monitor, extra)
        return scores

    def flush(self) -> Float[np.ndarray, " time"]:
        """End the stream. Its state file, if it has one, stays as the latest `update` left it.

        Returns:
            The scores of the rows that were waiting for later ones.

        Examples:
            >>> rows = np.random.default_rng(0).normal(size=(500, 2))
            >>> len(jaxad.Detector("pca").fit(rows).stream().flush())  # it held none back
            0
        """
        self._ended = True
        return self._score(Batch.of(self._reader.shaper.flush()))

    def _score(self, batch: Batch) -> Float[np.ndarray, " time"]:
        values, time, groups, notes, newest_first = batch
        parts = self._monitor.update_rows(values, time, None, groups, last=self._ended)
        scores = self._publish(parts, slice(None, None, -1 if newest_first else 1))
        # Warnings may be errors, so they wait until the monitor is level with the reader.
        warn(self._repairs.news(values, [*notes, *self._monitor.take_notes()], groups))
        return scores

    def _publish(
        self, parts: Iterable[Scored], order: slice = slice(None)
    ) -> Float[np.ndarray, " time"]:
        """Set the attributes that describe these rows, and give their scores."""
        scores, seconds, alarms = [np.zeros(0)], [np.zeros(0)], [np.zeros(0, int)]
        explanations, explain = [np.zeros((0, 4))], self._monitor.options.explain
        channels: list[tuple[str, ...]] = []
        groups: list[str] = []
        for part in parts:
            [found] = part.levels
            scores.append(found.scores)
            seconds.append(part.seconds)
            alarms.append(found.alarms)
            channels += attribute_by_row(found, self._monitor.detector.schema.channels)
            if explain:
                explanations.append(found.explanation)
            if part.groups is not None:
                groups += part.groups.tolist()
                self._group = groups[-1]
        self.channels, self.groups = channels[order], groups[order]
        self.alarms, self._seconds = np.concatenate(alarms)[order], np.concatenate(seconds)[order]
        self.explanation = {}
        if explain:
            self.explanation = explanation_columns(np.concatenate(explanations)[order])
        return np.concatenate(scores)[order]
