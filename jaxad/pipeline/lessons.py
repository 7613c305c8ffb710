"""Rows that are healthy however they look, and the alarms that they excuse.

A method that learnt a harmless burst would grow dull on every channel, as its scaling and its
threshold are shared. So it learns without the burst, and the model keeps the burst apart, with its
errors. What alarms in those rows is a *lesson*: the same channels may do as much again, for about
as long. A change that lasts to the end of training is a lesson with no limit on its length.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxad.data.scaling import Values
from jaxad.errors import JaxadError
from jaxad.io import ReadOptions, Table
from jaxad.io.clock import PER_SECOND, select_ranges, ticks_of
from jaxad.models.base.method import Params, SetAside, no_times
from jaxad.pipeline.intervals import LEAST_SHARE
from jaxad.pipeline.model import FittedModel
from jaxad.pipeline.online import series_errors

if TYPE_CHECKING:
    from jaxad.pipeline.fitted import TimedRun

# A change of this many rows at the end of training is the new normal.
LASTING_ROWS, _END_SLACK = 64, 8
_CONTEXT_ROWS, _KEPT_VALUES, _KEPT_ROWS, _KEPT_STRETCHES = 256, 2**20, 4096, 100
# Readings that fill more training rows than both of these are a way of running, and are learnt.
_RARE_SHARE, _RARE_ROWS = 0.05, 256
# The next burst may score, and last, this many times as much. Other channels get the second margin.
_MARGIN, _OTHERS_MARGIN, _SPARE_ROWS = 2.0, 1.5, 16


class Lesson(NamedTuple):
    """An alarm that these `channels` lead is excused while it keeps within these bounds."""

    channels: Bool[np.ndarray, " channel"]
    low: Float[np.ndarray, " channel"]
    high: Float[np.ndarray, " channel"]
    scores: Float[np.ndarray, " channel"]
    rows: float
    shift: Float[np.ndarray, " channel"]  # of a lasting change, from what the model expects

    def is_broken_by(self, values: Values, scores: Values) -> Bool[np.ndarray, " _time"]:
        """Whether any of its channels is out of bounds, in each row."""
        beyond = (
            (values < self.low[None]) | (values > self.high[None]) | (scores > self.scores[None])
        )
        return np.asarray(beyond[:, self.channels].any(axis=1))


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


def stretches(marked: Bool[np.ndarray, " time"]) -> list[list[int]]:
    """The start and the exclusive stop of each stretch of marked rows."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2).tolist()


def set_apart(
    runs: Sequence["TimedRun"], earlier: FittedModel | None
) -> tuple[list["TimedRun"], list[Params]]:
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
    for run, marked in zip(runs, marks, strict=True):
        low = np.fmin(low, np.fmin.reduce(run.values[~marked], initial=np.nan))
        high = np.fmax(high, np.fmax.reduce(run.values[~marked], initial=np.nan))
    mended, taught, rows = [], [], sum(map(len, marks))
    for run, marked in zip(runs, marks, strict=True):
        odd = marked[:, None] & ((run.values < low[None]) | (run.values > high[None]))
        odd &= odd.sum(axis=0, keepdims=True) <= max(_RARE_SHARE * rows, _RARE_ROWS)
        values = run.values.astype(np.float64)
        for channel in np.flatnonzero(odd.any(axis=0)):
            for start, stop in stretches(odd[:, channel]):
                # The readings before it, backwards, have the channel's level and its texture.
                before = values[max(0, 2 * start - stop - 1) : start, channel]
                mirrored = np.pad(before, (0, stop - start), "reflect") if start else [np.nan]
                values[start:stop, channel] = mirrored[start - stop :]
        mended.append(run._replace(values=values))
        for start, stop in stretches(marked):
            taught.append(_kept(run, start, stop, run is runs[-1] and stop == len(marked)))
    return mended, taught


def _kept(run: "TimedRun", start: int, stop: int, at_end: bool) -> Params:
    """Taught rows, after some context."""
    start = max(start, stop - max(_KEPT_ROWS, _KEPT_VALUES // run.values.shape[1]))
    rows = slice(max(0, start - _CONTEXT_ROWS), stop)
    return {
        "values": run.values[rows].astype(np.float64),
        "times": no_times(stop - rows.start) if run.times is None else run.times[rows].copy(),
        "context": np.array(start - rows.start),
        "at_end": np.array(at_end),
    }


def lasting_change(model: FittedModel, runs: Sequence["TimedRun"]) -> list[SetAside]:
    """The stretches set aside in training that make up a change which lasts to its end."""
    # A detector that looks ahead is to report the faults of the very rows that it has learnt.
    set_aside = [] if model.method.block is None else model.method.set_aside(model.params)
    found: list[SetAside] = []
    ends = np.cumsum([0, *(len(run.values) for run in runs)])
    reached = ends[-1]
    for one in sorted(set_aside, reverse=True):
        if ends[one.run] + one.stop < reached - _END_SLACK:
            break
        found, reached = [one, *found], ends[one.run] + one.start
    return found if ends[-1] - reached >= LASTING_ROWS else []


def taught(
    model: FittedModel, runs: Sequence["TimedRun"], healthy: Sequence[Params]
) -> FittedModel:
    """The model that was fitted on `runs`, with the rows that it is to take as healthy."""
    healthy = list(healthy)
    if change := lasting_change(model, runs):
        start = next((one.start for one in change if one.run == len(runs) - 1), 0)
        # The next fit will judge this change by itself, so it is not handed on.
        healthy.append(_kept(runs[-1], start, len(runs[-1].values), True) | {"found": np.array(1)})
    kept = []
    for rows in healthy:
        scored = rows | {"errors": series_errors(model, rows["values"], times=rows["times"])}
        # New rows that look normal teach nothing. Earlier ones may look odd again after a refit.
        if "errors" in rows or _lessons(model, scored):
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


def lessons_of(model: FittedModel) -> list[Lesson]:
    """What the model's taught rows excuse, at its present sensitivity."""
    return [lesson for rows in model.taught.values() for lesson in _lessons(model, rows)]


def _lessons(model: FittedModel, rows: Params) -> list[Lesson]:
    """A lesson for each channel that leads an alarm in some taught rows."""
    wanted, found = slice(int(rows["context"]), None), model.smooth({}, rows["errors"])[0]
    if found.channels is None:
        return []
    values, scores = rows["values"][wanted], found.channels[wanted]
    values = np.where(np.isfinite(values), values, np.nan)
    usual, highest = model.normal_channel_scores
    expected = model.expected(rows["errors"][wanted])
    centre = (model.normal_range[None] if expected is None else expected).mean(axis=1)
    centre = np.broadcast_to(centre, values.shape)
    by_leader: dict[int, list[range]] = {}
    for start, stop in stretches(model.alarms(found)[wanted]):
        leader = int((scores[start:stop].max(axis=0) - usual).argmax())
        by_leader.setdefault(leader, []).append(range(start, stop))
    lessons = []
    for alarms in by_leader.values():
        at, longest = np.concatenate(alarms), max(map(len, alarms))
        peaks = scores[at].max(axis=0)
        channels = peaks - usual >= LEAST_SHARE * (peaks - usual).max()
        channels |= (scores[at] > highest[None]).mean(axis=0) > LEAST_SHARE
        shift = np.nan_to_num(np.ma.median(np.ma.masked_invalid(values - centre)[at], 0).filled(0))
        # An alarm may end because its change was accepted, so the readings have the last word.
        stays = np.abs(values - centre - shift[None]) < np.abs(values - centre)
        goes_on = alarms[-1].stop == len(values) or stays[alarms[-1].stop :, channels].mean() > 0.9
        lasts = bool(rows["at_end"]) and goes_on and len(values) - at[0] >= LASTING_ROWS
        lasts |= "found" in rows
        low, high = model.normal_range
        least = np.fmin(np.fmin.reduce(values), low + np.minimum(shift, 0) * lasts)
        most = np.fmax(np.fmax.reduce(values), high + np.maximum(shift, 0) * lasts)
        spare, share = (high - low) / 2, 0 if lasts else 1 / 4
        limit = _MARGIN * longest + _SPARE_ROWS + model.method.padded_rows
        lessons.append(
            Lesson(
                channels,
                least - spare - share * (low - least),
                most + spare + share * (most - high),
                np.where(channels, _MARGIN, _OTHERS_MARGIN) * np.maximum(peaks, highest),
                math.inf if lasts else limit,
                shift * channels * lasts,
            )
        )
    return lessons


def shifted(
    ranges: Float[np.ndarray, "time 2 channel"], values: Values, lessons: Sequence[Lesson]
) -> Float[np.ndarray, "time 2 channel"]:
    """Expected ranges, moved to the level of a lasting change where a reading is nearer to that."""
    off = values - ranges.mean(axis=1)
    moves = np.zeros(values.shape)
    for lesson in lessons:
        nearer = np.abs(off - lesson.shift[None]) < np.abs(off - moves)
        moves = np.where(nearer, lesson.shift[None], moves)
    return ranges + moves[:, None]
