"""Breaks in a series: rows that are missing in time, and a channel's blanks before it begins.

A window across a break shows a leap that never happened, so it gives no evidence.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxad.data.scaling import Values
from jaxad.models.auto.recipe import Recipe
from jaxad.models.base.method import INSTANT, Params, Times

Counts = Int[np.ndarray, " _time"]
_MOST_SKIPPED = 2**31


def learn(times: Sequence[Times], recipe: Recipe) -> Params:
    """The usual time from row to row, and the longest that is routine; `{}` without times."""
    steps = np.concatenate([np.diff(own[:, INSTANT]) for own in times])
    if not len(steps := steps[steps > 0]):
        return {}
    longest = recipe.gap * np.quantile(steps, recipe.usual_quantile)
    return {"step": np.median(steps), "longest": longest}


def elapsed(state: Params, times: Times) -> Float[np.ndarray, " _time"]:
    """The time since the row before, or 0 if that is unknown."""
    instants = np.concatenate([[state.get("instant", np.nan)], times[:, INSTANT]])
    return np.fmax(instants[1:] - instants[:-1], 0)


def skipped(pace: Params, steps: Float[np.ndarray, " time"]) -> Counts:
    """How many rows are missing before each row."""
    if not pace:
        return np.zeros(len(steps), int)
    return np.minimum(np.maximum(np.rint(steps / pace["step"]) - 1, 0), _MOST_SKIPPED).astype(int)


def advance(
    pace: Params, state: Params, rows: Values, times: Times, growing: Bool[np.ndarray, " channel"]
) -> tuple[Counts, Float[np.ndarray, "_time _channel"] | None, Params]:
    """For all rows but the history: the rows missing before each, how many rows each channel has
    had since its last break, and the next state. With no break in the history, that age is None."""
    count, lead = len(times), len(rows) - len(times)
    steps, row = elapsed(state, times), np.arange(count)
    holes = steps > pace.get("longest", np.inf)
    since = np.maximum.accumulate(np.where(holes, row, -state.get("unbroken", np.inf)))
    following = {"instant": np.array(times[-1, INSTANT]), "unbroken": np.array(count - since[-1])}
    age = None
    # Blanks come only before a channel's first reading, so the oldest row shows if there are any.
    if np.isnan(rows[0]).any() or (row - since).min() < lead:
        blanks = np.isnan(rows).sum(axis=0)
        # A growing channel's baseline needs the whole history.
        began = np.where(blanks > 0, blanks - lead * ~growing, -np.inf)
        age = row[:, None] + 1 - np.maximum(since[:, None], began[None])
    return skipped(pace, steps), age, following


def mirrored(run: Values) -> Values:
    """A training run in which each channel's first readings, backwards, fill the blanks before."""
    late = np.flatnonzero(np.isnan(run[0]))
    filled = run.copy() if late.size else run
    for channel in late:
        readings = run[~np.isnan(run[:, channel]), channel]
        blanks = len(run) - len(readings)
        filled[:, channel] = np.pad(readings, (blanks, 0), "reflect") if len(readings) else 0
    return filled
