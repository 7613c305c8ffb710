"""Scoring rows as they arrive, in constant memory."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxad.errors import JaxadError
from jaxad.io import Reader
from jaxad.io.clock import Axis
from jaxad.notes import Note, warn
from jaxad.pipeline.alarms import AlarmOptions, explanation_columns
from jaxad.pipeline.incidents import incident_columns
from jaxad.pipeline.intervals import Interval, latest_of
from jaxad.pipeline.monitor import Monitor, Step
from jaxad.pipeline.notes import look_ahead_note, news, silence_notes
from jaxad.saving.state_file import StateFile


def interval_frame(
    intervals: Sequence[Interval],
    times: pd.Index,
    names: Sequence[str],
    grouped: bool,
    options: AlarmOptions,
) -> pd.DataFrame:
    """The columns of `jaxad detect`. `times` has each interval's start and then its stop."""
    columns = dict[str, Any]()
    if grouped:
        columns["group"] = pd.Series([one.group for one in intervals], dtype=object)
    columns |= {"start": times[::2], "stop": times[1::2]}
    columns["peak"] = np.array([one.peak for one in intervals], float)
    columns["channels"] = pd.Series([one.named(names) for one in intervals], dtype=object)
    if options.explain:
        columns |= explanation_columns([one.explanation for one in intervals])
    if options.incidents:
        texts = incident_columns(intervals, names)
        columns |= {name: pd.Series(column, dtype=object) for name, column in texts.items()}
    return pd.DataFrame(columns)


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

    def __init__(self, monitor: Monitor, path: Path | None) -> None:
        detector = monitor.detector
        self._monitor, self._reader = monitor, Reader(detector.schema, monitor.shaper.options)
        self._file = None if path is None else StateFile(path, monitor)
        self._state, self._told, self._ended = monitor.init(), set[str](), False
        self._group = ""  # of the latest score
        block = detector.fitted.method.block
        self.delay = math.inf if block is None else block - 1
        self._publish(monitor.flush(self._state)[1])
        if self._file:
            with self._file.held() as (self._state, notes):
                warn(notes)
        warn([look_ahead_note(detector.model, detector.fitted.method)])

    @property
    def threshold(self) -> float:
        """What the next score will be compared with; in a fleet, the latest group's next score."""
        return self._monitor.threshold(self._state, self._group)

    @property
    def times(self) -> pd.Index | None:
        """The time of each score that the latest `update` or `flush` gave, if the rows have times.

        The scores are not those of the rows just given if the table is long or resampled, if the
        method looks ahead, or if a state file has seen some of the rows.
        """
        return None if self._axis is None else self._axis.to_index(self._ticks)

    @property
    def incidents(self) -> pd.DataFrame:
        """The incidents that have not recovered, and those that the latest rows have changed.

        It has the columns of `Detector.intervals`, and needs a stream with `incidents=True`.
        """
        monitor, stored = self._monitor, self._state["rows"]["axis"]
        if not monitor.options.incidents:
            raise JaxadError("this stream follows no incidents: start it with incidents=True")
        found = latest_of([*self._changed, *monitor.incidents(self._state)])
        times = pd.Index([row for one in found for row in (one.start, one.stop)], dtype=int)
        if stored:
            ticks = [tick for one in found for tick in (one.start_tick, one.stop_tick)]
            times = Axis.restored(stored).to_index(np.array(ticks, float))
        names, grouped = monitor.detector.schema.channels, monitor.detector.is_fleet
        return interval_frame(found, times, names, grouped, monitor.options)

    def update(self, rows: Any) -> Float[np.ndarray, " time"]:
        """Take in the next rows.

        Args:
            rows: one row or several: numbers in the order of the channels, or a mapping, a Series
                or a frame, which is matched by name and may hold times and groups too.

        Returns:
            The scores of all rows that can now be scored. In a long or resampled table, a time
            step is scored once a later one has begun and no series lags behind it.

        Examples:
            >>> rows = np.random.default_rng(0).normal(size=(500, 2))
            >>> detector = jaxad.Detector("pca").fit(pd.DataFrame(rows, columns=["heat", "flow"]))
            >>> detector.stream().update({"flow": 0.1, "heat": 0.3}).shape
            (1,)
        """
        if self._ended:
            raise JaxadError("this stream has been flushed: start another with Detector.stream")
        table, monitor = self._reader.rows(rows), self._monitor
        held = self._file.held() if self._file else nullcontext((self._state, list[Note]()))
        with held as (state, notes):
            state, step = monitor.step(state, table)
            state, silences = monitor.new_silences(state, step)
            if self._file:
                self._file.save(state)
        self._state, scores = state, self._publish(step)
        # Warnings may be errors, so they come last.
        warn([*notes, *news(step.notes, self._told), *silence_notes(silences)])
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
        self._state, step = self._monitor.flush(self._state)
        scores = self._publish(step)
        warn(news(step.notes, self._told))
        return scores

    def _publish(self, step: Step) -> Float[np.ndarray, " time"]:
        """Set the attributes that describe these rows, and give their scores."""
        [found], rows, order = (
            step.levels,
            step.rows,
            slice(None, None, -1 if step.newest_first else 1),
        )
        self.alarms = found.alarms[order].astype(int)
        self.channels = found.channels(self._monitor.detector.schema.channels)[order]
        groups = [] if rows.groups is None else list(rows.groups)
        self.groups, self._group = groups[order], groups[-1] if groups else self._group
        self._ticks, self._axis = rows.ticks[order], step.axis
        self.explanation, self._changed = {}, found.intervals
        if self._monitor.options.explain and found.explanation is not None:
            self.explanation = explanation_columns(found.explanation[order])
        return found.scores[order]
