"""What `Detector` gives for whole tables: arrays and frames, in the order of the given rows."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxad.errors import JaxadError
from jaxad.io import Table
from jaxad.notes import warn
from jaxad.pipeline.alarms import AlarmOptions, attribute_by_row, explanation_columns
from jaxad.pipeline.monitor import Findings, Monitor, detect
from jaxad.pipeline.notes import alarm_rate_warning
from jaxad.pipeline.state import DetectorState


@dataclasses.dataclass(frozen=True)
class Level:
    """The result at one sensitivity.

    Attributes:
        settings: the scoring settings that were asked for.
        threshold: the score above which a row alarms.
        scores: one for each row.
        alarms: 0 or 1 for each row.
    """

    settings: dict[str, Any]
    threshold: float
    scores: Float[np.ndarray, " time"]
    alarms: Int[np.ndarray, " time"]


def levels(
    state: DetectorState,
    tables: Sequence[Table],
    options: AlarmOptions,
    settings: Sequence[Mapping[str, Any]] = ({},),
) -> list[Level]:
    """The scores and alarms of the tables, end to end, under each of the scoring `settings`."""
    scores, alarms = [], []
    for table in tables:
        monitor = Monitor(state, options, settings)
        shape = (len(table.values), len(settings))
        own_scores, own_alarms = np.empty(shape), np.empty(shape, bool)
        for part in monitor.update(table):
            own_scores[part.rows] = np.column_stack([found.scores for found in part.levels])
            own_alarms[part.rows] = np.column_stack([found.alarms for found in part.levels])
        scores.append(table.as_given(own_scores))
        alarms.append(table.as_given(own_alarms))
        warn(monitor.take_notes())
    return [
        Level(
            dict(level),
            monitor.common[index].fitted.threshold,
            np.concatenate([run[:, index] for run in scores]),
            np.concatenate([run[:, index] for run in alarms], dtype=int),
        )
        for index, level in enumerate(settings)
    ]


def channel_scores(state: DetectorState, table: Table) -> Float[np.ndarray, "time channel"]:
    """A score for each row and channel."""
    if not state.fitted.method.diagnoses:
        raise JaxadError(f"{state.model} cannot tell channels apart: use another model")
    monitor = Monitor(state)
    parts: list[Any] = [part.levels[0].channel_scores for part in monitor.update(table)]
    warn(monitor.take_notes())
    no_rows = np.empty((0, len(table.channels)), np.float32)
    return table.as_given(np.concatenate([no_rows, *parts]))


def score_table(state: DetectorState, table: Table, options: AlarmOptions) -> pd.DataFrame:
    """A line for each row, with the columns of `jaxad score`."""
    monitor, count = Monitor(state, options), len(table.values)
    scores, alarms, explanation = np.empty(count), np.empty(count, int), np.empty((count, 4))
    channels: list[tuple[str, ...]] = []
    for part in monitor.update(table):
        [found] = part.levels
        scores[part.rows], alarms[part.rows] = found.scores, found.alarms
        explanation[part.rows] = found.explanation
        channels += attribute_by_row(found, table.channels)
    warn(monitor.take_notes())
    columns: dict[str, Any] = {}
    if table.groups is not None:
        columns["group"] = pd.Series(np.asarray(table.groups), dtype=object)
    columns |= {"row": np.arange(count)} if table.time is None else {"time": table.time}
    columns |= {"score": scores, "alarm": alarms, "channels": pd.Series(channels, dtype=object)}
    if options.explain:
        columns |= explanation_columns(explanation)
    return pd.DataFrame(columns).take(table.as_given(np.arange(count))).reset_index(drop=True)


def findings(
    state: DetectorState, table: Table, options: AlarmOptions, ranges: bool = False
) -> Findings:
    """The detections and intervals, with a warning if they should not be taken at face value."""
    found = detect(state, table, options, ranges=ranges)
    if state.model != "auto_offline" and state.is_training_data(table):
        warn(["this is the training data, whose faults may pass as normal: try jaxad.scan"])
    counts = (int(found.alarms.sum()), len(found.alarms), len(found.intervals))
    warn([*found.notes, alarm_rate_warning(*counts, state.fitted.method)])
    return found
