"""Placing new rows in a season's table: by their times, or else by matching the latest cycles."""

import math

import numpy as np
from jaxtyping import Int
from scipy import fft

from jaxad.data.scaling import Values
from jaxad.models.auto.seasons import DAY, WEEK, Seconds, phase_steps
from jaxad.models.base.method import Params

_CLOCK_SHIFTS = np.array([0, -3600, 3600])
# Residuals between these sizes, in deviations, count against a setting of the clock.
_MISFIT = (3.0, 6.0)
# Clocks change on a Sunday within these days of the year: in North America, Europe, Australia and
# New Zealand. A week is counted from Saturday noon, UTC, which is before all of them.
_CHANGE_DAYS = ((66, 73), (83, 98), (266, 280), (297, 312))
_SATURDAY_NOON = 2.5 * DAY
_PLACING_ROWS, _PLACING_CYCLES = 64, 3


def advance(
    season: Params, state: Params, values: Values, position: int, times: Seconds
) -> tuple[Values, Values, Params]:
    """The centre and the deviation for each value of the seasonal channels, and the next state.

    The deviation is infinite where a row cannot be placed.
    """
    timed = np.isfinite(times) & ("origin" in season)
    phase, state = np.full(values.shape, -1), dict(state)
    if timed.any():
        phase[timed], state["clock"] = _by_time(
            season, state.get("clock", {}), values[timed], times[timed]
        )
    # A series that has shown a time is placed by its times alone.
    untimed = 0 if "timed" in state else int(timed.argmax()) if timed.any() else len(values)
    if untimed:
        found, state["rows"] = _by_rows(season, state.get("rows", {}), values[:untimed], position)
        phase[:untimed] = found[:, None]
    if timed.any():
        state["timed"] = np.array(True)
    centre, deviation = (
        np.take_along_axis(season[key], phase, 0) for key in ("centre", "deviation")
    )
    return centre, np.where(phase < 0, np.float32(np.inf), deviation), state


def _by_time(
    season: Params, state: Params, values: Values, times: Seconds
) -> tuple[Int[np.ndarray, "time channel"], Params]:
    """Times in UTC see a local routine move by an hour twice a year. So from each weekend on which
    clocks may have changed, a channel follows the setting of the clock that has fitted it best."""
    count = len(season["centre"])
    shifted = times[None] + _CLOCK_SHIFTS[:, None] - season["origin"]
    phases = (shifted // (WEEK / count)).astype(int) % count
    sizes = np.abs(values[None] - season["centre"][phases]) / season["deviation"][phases]
    misfits = np.clip(sizes, *_MISFIT, dtype=np.float64) - _MISFIT[0]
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
    season: Params, state: Params, values: Values, position: int
) -> tuple[Int[np.ndarray, " time"], Params]:
    """The phase is found anew after each cycle, and so is unknown during the first."""
    count, period = len(season["centre"]), float(season["period"])
    every = max(math.ceil(period), _PLACING_ROWS)
    state = state or {"recent": values[:0], "phase": np.array(-1)}
    rows, anchor = np.concatenate([state["recent"], values]), int(state["phase"])
    phases, start = np.full(len(values), -1), 0
    while start < len(values):
        since = (position + start) % every
        stop, seen = min(start + every - since, len(values)), len(state["recent"]) + start
        if since == 0 and seen:
            anchor = _matched(season, rows[max(0, seen - _PLACING_CYCLES * every) : seen])
        if anchor >= 0:
            steps = phase_steps(since + np.arange(stop - start), count, period)
            phases[start:stop] = (anchor + steps) % count
        start = stop
    return phases, {"recent": rows[-_PLACING_CYCLES * every :], "phase": np.array(anchor)}


def _matched(season: Params, recent: Values) -> int:
    """The phase of the row after `recent`, by least squares over all phases at once."""
    centre, count = season["centre"].astype(np.float64), len(season["centre"])
    weights = np.median(season["deviation"], axis=0, keepdims=True) ** -2
    phase = phase_steps(np.arange(-len(recent), 0), count, float(season["period"])) % count
    # Held to the training range, a wild value cannot outweigh the rest.
    sums = np.zeros_like(centre)
    np.add.at(sums, phase, np.clip(recent, 0, 1, dtype=np.float64))
    cross = (fft.rfft(sums, axis=0).conj() * fft.rfft(centre * weights, axis=0)).sum(axis=1)
    counts = np.bincount(phase, minlength=count)
    energy = fft.rfft(counts).conj() * fft.rfft((centre**2 * weights).sum(axis=1))
    return int(fft.irfft(energy - 2 * cross, count).argmin())
