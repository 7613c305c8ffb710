"""Training with rows that are healthy however they look.

A method that learnt a harmless burst would grow dull on every channel, as its scaling and its
threshold are shared. So it learns without the burst, and the model keeps the burst apart, with its
errors, for `lessons` to read and for the next fit to take over.
"""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from jaxad.data.scaling import normal_range
from jaxad.data.windows import stretches
from jaxad.errors import JaxadError
from jaxad.io import ReadOptions, Table
from jaxad.io.clock import PER_SECOND, select_ranges, ticks_of
from jaxad.models.base.method import Params, SetAside, no_times
from jaxad.notes import Note
from jaxad.pipeline.fitted import TimedRun
from jaxad.pipeline.lessons import LASTING_ROWS, lessons_in
from jaxad.pipeline.model import FittedModel
from jaxad.pipeline.notes import lasting_notes
from jaxad.pipeline.online import series_errors

_SLACK_ROWS = 8
_CONTEXT_ROWS, _KEPT_VALUES, _KEPT_ROWS, _KEPT_STRETCHES = 256, 2**20, 4096, 100
# Readings that fill more training rows than both of these are a way of running, and are learnt.
_RARE_SHARE, _RARE_ROWS = 0.05, 256


def normal_ranges(given: Any) -> tuple[str, ...]:
    """Ranges in any form that `exclude` takes, each as `FROM..TO`."""
    with _named_normal():
        return tuple(ReadOptions(exclude=given).exclude)


def require_rows(tables: Sequence[Table], normal: Sequence[str]) -> None:
    """Refuse a range that would teach nothing."""
    for text in normal:
        if not any(marked_rows(table, [text]).any() for table in tables):
            raise JaxadError(f"--normal={text} has none of the training rows: check its times")


@contextlib.contextmanager
def _named_normal() -> Iterator[None]:
    try:
        yield
    except JaxadError as error:
        raise JaxadError(str(error).replace("--exclude", "--normal")) from None


def marked_rows(table: Table, normal: Sequence[str]) -> Bool[np.ndarray, " time"]:
    """Which rows lie in the `normal` ranges."""
    ticks, axis = np.arange(len(table.values)) * PER_SECOND, None
    if table.time is not None:
        ticks, axis = ticks_of(table.time)
    options = ReadOptions(exclude=list(normal), time_format=table.schema.time_format)
    with _named_normal():
        others, _ = select_ranges(ticks, axis, options, table.schema.day_first)
    return np.asarray(~others & ~np.isnan(ticks))


def set_apart(
    runs: Sequence[TimedRun], earlier: FittedModel | None
) -> tuple[list[TimedRun], list[Params]]:
    """One system's runs without the rare readings of their taught rows, and those rows."""
    marks = [
        np.zeros(len(run.values), bool)
        if run.origin is None or run.origin.taught is None
        else run.origin.taught
        for run in runs
    ]
    if not any(marked.any() for marked in marks):
        return list(runs), []
    low, high = earlier.normal_range if earlier else np.full((2, runs[0].values.shape[1]), np.nan)
    others = [run.values[~marked] for run, marked in zip(runs, marks, strict=True)]
    if any(map(len, others)):
        # Not their extremes, which a range that misses a burst's last row would stretch.
        least, most = normal_range([values for values in others if len(values)])
        low, high = np.fmin(low, least), np.fmax(high, most)
    mended, taught, rows = [], [], sum(map(len, marks))
    for run, marked in zip(runs, marks, strict=True):
        odd = (run.values < low[None]) | (run.values > high[None])
        counts = odd[marked].sum(axis=0)
        values = run.values.astype(np.float64)
        for channel in np.flatnonzero(
            (counts > 0) & (counts <= max(_RARE_SHARE * rows, _RARE_ROWS))
        ):
            for start, stop in stretches(odd[:, channel]):
                # A burst goes whole if the range misses a few of its rows.
                inside = np.flatnonzero(marked[start:stop]) + start
                if not len(inside):
                    continue
                start, stop = (
                    max(start, inside[0] - _SLACK_ROWS),
                    min(stop, inside[-1] + _SLACK_ROWS),
                )
                # The readings before it, backwards, have the channel's level and its texture.
                before = values[max(0, 2 * start - stop - 1) : start, channel]
                mirrored = np.pad(before, (0, stop - start), "reflect") if start else [np.nan]
                values[start:stop, channel] = mirrored[start - stop :]
        mended.append(run._replace(values=values))
        for start, stop in stretches(marked):
            taught.append(_kept(run, start, stop, run is runs[-1] and stop == len(marked)))
    return mended, taught


def _kept(run: TimedRun, start: int, stop: int, at_end: bool) -> Params:
    """Taught rows, after some context."""
    start = max(start, stop - max(_KEPT_ROWS, _KEPT_VALUES // run.values.shape[1]))
    rows = slice(max(0, start - _CONTEXT_ROWS), stop)
    return {
        "values": run.values[rows].astype(np.float64),
        "times": no_times(stop - rows.start) if run.times is None else run.times[rows].copy(),
        "context": np.array(start - rows.start),
        "at_end": np.array(at_end),
    }


def lasting_change(model: FittedModel, runs: Sequence[TimedRun]) -> list[SetAside]:
    """The stretches set aside in training that make up a change which lasts to its end."""
    # A detector that looks ahead is to report the faults of the very rows that it has learnt.
    set_aside = [] if model.method.block is None else model.method.set_aside(model.params)
    found: list[SetAside] = []
    ends = np.cumsum([0, *(len(run.values) for run in runs)])
    reached = ends[-1]
    for one in sorted(set_aside, reverse=True):
        if ends[one.run] + one.stop < reached - _SLACK_ROWS:
            break
        found, reached = [one, *found], ends[one.run] + one.start
    return found if ends[-1] - reached >= LASTING_ROWS else []


def without_last_step(
    runs: Sequence[TimedRun], earlier: FittedModel | None, fewest: int
) -> tuple[list[TimedRun], list[Params], list[Note]]:
    """The runs without their last rows, if a channel has left its whole range for good in those.

    A method could take so short a stretch for part of a season. It is kept apart, as a lesson.
    """
    *others, run = runs
    count = len(run.values)
    first = max(2 * fewest, count - int(min(max(_RARE_SHARE * count, _RARE_ROWS), count / 4)))
    if count - first < LASTING_ROWS:
        return list(runs), [], []
    seen, last = [one.values for one in others] + [run.values[:first]], run.values[first:]
    seen += [earlier.normal_range] if earlier else []
    # For each of the last rows: the extremes before it, and those from it on.
    ends = np.fmin, np.fmax
    before = np.vstack([*(end.reduce(rows) for end in ends for rows in seen if len(rows)), last])
    low, high = (end.accumulate(before)[-len(last) - 1 : -1] for end in ends)
    least, most = (end.accumulate(last[::-1])[::-1] for end in ends)
    with np.errstate(over="ignore", invalid="ignore"):
        apart = (np.maximum(least - high, low - most) > (high - low) / 10) & (high > low)
    # A few readings among blanks are no lasting change.
    apart &= np.isfinite(last)[::-1].cumsum(axis=0)[::-1] >= LASTING_ROWS
    if not apart.any():
        return list(runs), [], []
    row, channel = np.argwhere(apart)[0].tolist()
    start = first + row
    shorter = run._replace(
        values=run.values[:start], times=None if run.times is None else run.times[:start]
    )
    change = [(run.origin, SetAside(len(others), start, count, channel))] if run.origin else []
    return [*others, shorter], [_changed_from(start, run)], lasting_notes(change)


def _changed_from(start: int, run: TimedRun) -> Params:
    # The next fit will judge this change by itself, so it is not handed on.
    return _kept(run, start, len(run.values), True) | {"found": np.array(1)}


def taught(model: FittedModel, runs: Sequence[TimedRun], healthy: Sequence[Params]) -> FittedModel:
    """The model that was fitted on `runs`, with the rows that it is to take as healthy."""
    healthy = list(healthy)
    if change := lasting_change(model, runs):
        start = next((one.start for one in change if one.run == len(runs) - 1), 0)
        healthy.append(_changed_from(start, runs[-1]))
    kept = []
    for rows in healthy:
        scored = rows | {"errors": series_errors(model, rows["values"], times=rows["times"])}
        # New rows that look normal teach nothing. Earlier ones may look odd again after a refit.
        if "errors" in rows or lessons_in(model, scored):
            kept.append(scored)
    by_place = {str(place): rows for place, rows in enumerate(kept[-_KEPT_STRETCHES:])}
    return dataclasses.replace(model, taught=by_place)


def handed_on(model: FittedModel, positions: Int[np.ndarray, " channel"]) -> list[Params]:
    """The rows that a model was taught, for a new one whose channels were at these positions."""
    kept = [model.taught[place] for place in sorted(model.taught, key=int)]
    return [
        rows | {"values": np.where(positions[None] < 0, np.nan, rows["values"][:, positions])}
        for rows in kept
        if "found" not in rows
    ]
