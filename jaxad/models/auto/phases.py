"""Placing new rows in a season's table: by their times, or else by matching the latest cycles."""

import math

import numpy as np
from jaxtyping import Float, Int
from scipy import fft

from jaxad.data.scaling import Values
from jaxad.models.auto.breaks import Counts
from jaxad.models.auto.recipe import Recipe
from jaxad.models.auto.seasons import DAY, WEEK, Seconds, month_phases, phase_steps
from jaxad.models.base.method import Params

_CLOCK_SHIFTS = np.array([0, -3600, 3600])
# Clocks change on a Sunday within these days of the year: in North America, Europe, Australia and
# New Zealand. A week is counted from Saturday noon, UTC, which is before all of them.
_CHANGE_DAYS = ((66, 73), (83, 98), (266, 280), (297, 312))
_SATURDAY_NOON = 2.5 * DAY


def advance(
    season: Params,
    state: Params,
    values: Values,
    position: int,
    times: Seconds,
    skipped: Counts,
    recipe: Recipe,
) -> tuple[Values, Values, Params]:
    """The centre and the deviation for each value of the seasonal channels, and the next state.

    `skipped` rows are missing before each. The deviation is infinite where a row cannot be placed.
    """
    timed = np.isfinite(times) & ("origin" in season)
    phase, state = np.full(values.shape, -1), dict(state)
    if timed.any():
        phase[timed], state["clock"] = _by_time(
            season, state.get("clock", {}), values[timed], times[timed], recipe
        )
    # A series that has shown a time is placed by its times alone.
    untimed = 0 if "timed" in state else int(timed.argmax()) if timed.any() else len(values)
    if untimed:
        found, state["rows"] = _by_rows(
            season, state.get("rows", {}), values[:untimed], position, skipped[:untimed], recipe
        )
        phase[:untimed] = found[:, None]
    if timed.any():
        state["timed"] = np.array(True)
    columns = np.arange(values.shape[1])[None]
    centre, deviation = season["centre"][phase, columns], season["deviation"][phase, columns]
    return centre, np.where(phase < 0, np.float32(np.inf), deviation), state


def in_month(monthly: Params, times: Seconds) -> tuple[Values, Values]:
    """What the time of month adds to each monthly channel's centre, and its deviation then."""
    timed = np.isfinite(times)[:, None]
    phase = month_phases(np.nan_to_num(times), float(monthly["origin"]), int(monthly["daily"]))[1]
    return monthly["centre"][phase] * timed, np.where(timed, monthly["deviation"][phase], np.inf)


def _by_time(
    season: Params, state: Params, values: Values, times: Seconds, recipe: Recipe
) -> tuple[Int[np.ndarray, "time channel"], Params]:
    """Times in UTC see a local routine move by an hour twice a year. So from each weekend on which
    clocks may have changed, a channel follows the setting of the clock that has fitted it best."""
    count = len(season["centre"])
    shifted = times[None] + _CLOCK_SHIFTS[:, None] - season["origin"]
    phases = (shifted // (WEEK / count)).astype(int) % count
    sizes = np.abs(values[None] - season["centre"][phases]) / season["deviation"][phases]
    misfits = np.clip(sizes - np.float64(recipe.deviations), 0, recipe.deviations)
    if not state:
        costs = np.zeros((len(_CLOCK_SHIFTS), values.shape[1]))
        costs[1:] = np.inf
        state = {"era": _eras(np.reshape(season["last"], 1))[0], "costs": costs}
    eras, era, costs = _eras(times), state["era"], state["costs"]
    best = np.empty(values.shape, int)
    for rows in np.split(np.arange(len(times)), np.flatnonzero(np.diff(eras)) + 1):
        if eras[rows[0]] != era:
            era, costs = eras[rows[0]], np.zeros_like(costs)
        totals = np.cumsum(np.concatenate([costs[:, None], misfits[:, rows]], axis=1), axis=1)
        best[rows], costs = totals[:, 1:].argmin(axis=0), totals[:, -1]
    return phases[best, np.arange(len(times))[:, None]], {"era": np.array(era), "costs": costs}


def _eras(times: Seconds) -> Int[np.ndarray, " _time"]:
    """For each time, the number of the latest week that began with a possible change of clocks."""
    weeks, inverse = np.unique((times - _SATURDAY_NOON) // WEEK, return_inverse=True)
    earlier = weeks.astype(int)[:, None] - np.arange(27)[None]
    sundays = (7 * earlier + 3).astype("datetime64[D]")
    day = (sundays - sundays.astype("datetime64[Y]")).astype(int)
    changes = np.any([(first <= day) & (day < stop) for first, stop in _CHANGE_DAYS], axis=0)
    return (weeks.astype(int) - changes.argmax(axis=1))[inverse]


def _by_rows(
    season: Params, state: Params, values: Values, position: int, skipped: Counts, recipe: Recipe
) -> tuple[Int[np.ndarray, " time"], Params]:
    """The phase is found anew after each cycle, and so is unknown during the first. In between it
    moves on with the ticks: the rows, and those that are missing."""
    count, period = len(season["centre"]), float(season["period"])
    every = max(math.ceil(period), recipe.brief * recipe.medium)
    memory = recipe.repeats * every
    state = state or {"recent": values[:0], "phase": np.array(-1)}
    rows, anchor = np.concatenate([state["recent"], values]), int(state["phase"])
    before = state.get("ticks", np.arange(-len(state["recent"]), 0))
    ticks = np.concatenate([before, np.cumsum(1 + skipped) - 1])
    phases, start = np.full(len(values), -1), 0
    while start < len(values):
        since = (position + start) % every
        stop, seen = min(start + every - since, len(values)), len(before) + start
        if since == 0:
            lately = slice(np.searchsorted(ticks, ticks[seen] - memory), seen)
            enough = len(ticks[lately]) >= every
            ago = ticks[lately] - ticks[seen]
            anchor = _anchor(season, rows[lately], ago, recipe) if enough else -1
        if anchor >= 0:
            passed = ticks[seen : seen + stop - start] - ticks[seen - since]
            placed = (anchor + phase_steps(passed, count, period)) % count
            phases[start:stop] = np.where(passed < memory, placed, -1)
        start = stop
    following = {"recent": rows[-memory:], "ticks": ticks[-memory:] - ticks[-1] - 1}
    if (early := recipe.brief * recipe.medium - position) > 0 and not recipe.places_plainly:
        passed = ticks[len(before) :][:early] - ticks[0]
        phases[:early], following["early"] = _by_elimination(
            season, state.get("early", {}), values[:early], passed, recipe
        )
    return phases, following | {"phase": np.array(anchor)}


def _by_elimination(
    season: Params, state: Params, values: Values, passed: Counts, recipe: Recipe
) -> tuple[Int[np.ndarray, " time"], Params]:
    """In a series' first rows: the best fit among the phases that the rows before have left open.

    A row that fits none of them is a fault, and rules none out. After many such rows, the first
    were the fault, and nothing is placed.
    """
    count, limit = len(season["centre"]), recipe.deviations**2
    costs, misses = state.get("costs", np.zeros(count)), int(state.get("misses", 0))
    phases = np.full(len(values), -1)
    for row, step in enumerate(phase_steps(passed, count, float(season["period"]))):
        if misses > recipe.medium:
            break
        misfits = np.roll(_misfits(season, values[row : row + 1], np.arange(count)), -step)
        best = np.where(costs <= costs.min() + limit, misfits, np.inf).argmin()
        phases[row] = (best + step) % count
        if misfits[best] > recipe.fence * limit:
            misses += 1
        else:
            costs = costs + misfits
    return phases, {"costs": costs, "misses": np.array(misses)}


def _misfits(season: Params, values: Values, phases: Counts) -> Float[np.ndarray, " _time"]:
    """The mean square over channels of the residuals at those phases, in deviations."""
    residuals = (values - season["centre"][phases]) / season["deviation"][phases]
    return np.square(residuals, dtype=np.float64).mean(axis=1)


def _anchor(season: Params, recent: Values, ticks: Counts, recipe: Recipe) -> int:
    """The phase at tick 0. A fault among the recent rows pulls a first match aside, so a second
    is made without the rows that fitted it badly."""
    anchor, count = _matched(season, recent, ticks), len(season["centre"])
    if recipe.places_plainly:
        return anchor
    phases = (anchor + phase_steps(ticks, count, float(season["period"]))) % count
    misfits = _misfits(season, recent, phases)
    kept = misfits <= recipe.fence**2 * max(recipe.deviations, np.median(misfits))
    return anchor if kept.all() else _matched(season, recent[kept], ticks[kept])


def _matched(season: Params, recent: Values, ticks: Counts) -> int:
    """The phase at tick 0, by least squares over all phases at once."""
    centre, count = season["centre"].astype(np.float64), len(season["centre"])
    weights = np.median(season["deviation"], axis=0, keepdims=True) ** -2
    phase = phase_steps(ticks, count, float(season["period"])) % count
    # Held to the training range, a wild value cannot outweigh the rest.
    cells = phase[:, None] * centre.shape[1] + np.arange(centre.shape[1])[None]
    sums = np.bincount(cells.ravel(), np.clip(recent, 0, 1).ravel(), centre.size)
    sums = sums.reshape(centre.shape)
    cross = (fft.rfft(sums, axis=0).conj() * fft.rfft(centre * weights, axis=0)).sum(axis=1)
    counts = np.bincount(phase, minlength=count)
    energy = fft.rfft(counts).conj() * fft.rfft((centre**2 * weights).sum(axis=1))
    return int(fft.irfft(energy - 2 * cross, count).argmin())
