"""Finding the faults in one unlabelled table that has no clean period to train on."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import pandas as pd

from jaxad.errors import JaxadError
from jaxad.io import Table
from jaxad.notes import warn
from jaxad.parameters import Parameters, is_runs, read_tables
from jaxad.pipeline.intervals import interval_frame
from jaxad.pipeline.monitor import detect
from jaxad.pipeline.notes import SET_ASIDE, repair_notes
from jaxad.pipeline.state import DetectorState, learn_tables
from jaxad.report import render
from jaxad.saving.files import write_text

MODEL = "auto_offline"


def scan(
    frame: Any, *, report: str | os.PathLike[str] | None = None, **settings: Any
) -> pd.DataFrame:
    """Find the stretches of a table that are unlike the rest of it. This looks ahead.

    Args:
        frame: a `[time, channel]` array, or a pandas, polars or Arrow frame. In a fleet, each
            group is compared with itself.
        report: where to write an HTML report, if anywhere.
        **settings: any keyword of `Detector`, such as `risk`, `explain` or `group_column`.

    Returns:
        The intervals, as `Detector.intervals` gives them.

    Examples:
        >>> rows = np.random.default_rng(0).normal(size=(1000, 3))
        >>> rows[600:606, 1] += 12
        >>> [interval] = scan(rows).itertuples()
        >>> interval.start <= 600 and 605 <= interval.stop
        True
    """
    if is_runs(frame):
        raise JaxadError("scan takes one table: scan each, or join them with a group column")
    if "model" in settings:
        raise JaxadError(f"scan always uses {MODEL}: for another model, use Detector")
    seed = settings.pop("seed", 0)
    method, reading, options, state_file = Parameters.of(MODEL, seed, **settings)
    if state_file:
        raise JaxadError("scan reads the whole table at once, so it keeps no state: drop state")
    [table] = read_tables(frame, reading, None)
    state = scan_state(table, seed=seed, scored=settings.get("scored"), **vars(method))
    found = detect(state, table, options, ranges=report is not None)
    warn([*table.notes, *repair_notes(state, table), *state.notes, *found.notes])
    if report is not None:
        write_text(Path(report).expanduser(), render(state, table, found))
    return interval_frame(found.intervals, table, options)


def scan_state(table: Table, seed: int = 0, scored: Any = None, **settings: Any) -> DetectorState:
    """The detector with which to score `table`: `auto_offline`, fitted on that very table."""
    method = Parameters.of(MODEL, seed, **settings).method
    state = learn_tables(method, [table], int(seed), scored, score_training=False)
    # The stretches that were set aside are about to be reported as intervals.
    notes = tuple(note for note in state.notes if not note.startswith(SET_ASIDE))
    return dataclasses.replace(state, notes=notes)
