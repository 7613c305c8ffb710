"""Seasons: what each channel usually reads at this time of day or week, or this point of a cycle.

A season is a table with a median and a deviation for each phase. `phases.py` places new rows in it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import fft

from jaxad.data.scaling import Values
from jaxad.models.base.method import Params

Seconds = Float[np.ndarray, " _time"]  # since 1970 on the wall clock, or NaN

DAY, WEEK = 86_400, 604_800
_MONDAY = 4 * DAY  # 5 January 1970
_MOST_PHASES_A_DAY = 1440
_MOST_TABLE_VALUES = 2**22
# A median over fewer cycles would not outvote a fault in one of them.
_FEWEST_CYCLES = 3
# A period found in the rows must repeat more often, and one made of rare bursts more often still.
_ROW_CYCLES, _BURST_CYCLES = 4, 8
_SHORTEST_PERIOD, _LEAST_CORRELATION = 6, 0.3
# A table is used if it leaves less than this share of the error that a simpler one leaves.
_GAIN = 0.8
_RESOLUTION = 0.005


class Layout(NamedTuple):
    """Where training rows fall in a candidate table."""

    cycle: Int[np.ndarray, " time"]
    phase: Int[np.ndarray, " time"]
    spread: Int[np.ndarray, " phase"]  # for each phase of the stored table, its phase in this one


class Table(NamedTuple):
    """A candidate's medians, and the training rows' residuals from the other cycles' medians."""

    centre: Values
    deviation: Values
    residuals: Values  # in deviations
    error: Float[np.ndarray, " channel"]


class Candidates(NamedTuple):
    """A clock, the tables that could hang on it, and the training rows that it can place."""

    clock: Params
    layouts: list[Layout]
    covered: Bool[np.ndarray, " time"]


def learn(
    runs: Sequence[Values], times: Sequence[Seconds], eligible: Bool[np.ndarray, " channel"]
) -> tuple[Params, Values, Values]:
    """The season of those eligible channels that have one; `{}` if none has.

    Also gives, for all training rows, the residuals from the other cycles in deviations, and the
    expected values. Where there is no season, these are 0 and NaN.
    """
    rows, channels = np.concatenate(runs)[:, eligible], np.flatnonzero(eligible)
    residuals = np.zeros((len(rows), len(eligible)), np.float32)
    expected = np.full_like(residuals, np.nan)
    for find in (_calendar, _cycle) if channels.size else ():
        if (found := find(times, rows)) is None:
            continue
        table, chosen = _best_tables(rows[found.covered], found.layouts)
        if chosen.any():
            centre, deviation = table.centre[:, chosen], table.deviation[:, chosen]
            cells, phase = np.ix_(found.covered, channels[chosen]), found.layouts[-1].phase
            residuals[cells] = table.residuals[:, chosen]
            expected[cells] = np.where(np.isfinite(deviation), centre, np.nan)[phase]
            season = {"channels": channels[chosen], "centre": centre, "deviation": deviation}
            return found.clock | season, residuals, expected
    return {}, residuals, expected


def _calendar(times: Sequence[Seconds], rows: Values) -> Candidates | None:
    """Tables of one week, from Monday."""
    when = np.concatenate(times)
    covered = np.isfinite(when)
    when = when[covered]
    steps = np.diff(when)
    if not (steps > 0).any():
        return None
    step = np.median(steps[steps > 0])
    most = min(_MOST_PHASES_A_DAY, _MOST_TABLE_VALUES // (7 * rows.shape[1]))
    daily = int(np.clip(round(DAY / step), 1, most))
    if len(when) * step < _FEWEST_CYCLES * DAY * 0.95 or step > 1.5 * DAY:
        return None
    width = DAY / daily
    # Rows on a regular clock fall in the middle of their phase, where jitter cannot move them.
    turn = np.angle(np.exp(2j * np.pi * (when % width) / width).sum()) / (2 * np.pi)
    origin = _MONDAY + (turn - 0.5) * width
    day, phase = np.divmod(((when - origin) // width).astype(int), daily)
    weekdays, phases = np.divmod(np.arange(7 * daily), daily)
    layouts = []
    # Every day alike; working days and weekends; each day of the week by itself.
    for kinds in np.array([[0] * 7, [0] * 5 + [1] * 2, range(7)]):
        cycle = day // 7 if kinds[-1] == 6 else day
        spread = kinds[weekdays] * daily + phases
        layouts.append(Layout(cycle, kinds[day % 7] * daily + phase, spread))
    clock = {"period": np.float64(WEEK / step), "origin": np.float64(origin), "last": when.max()}
    return Candidates(clock, layouts, covered)


def _cycle(times: Sequence[Seconds], rows: Values) -> Candidates | None:
    """A table of the period in the longest run. The other runs start at unknown phases."""
    lengths = np.array([len(own) for own in times])
    covered = np.repeat(np.arange(len(times)) == lengths.argmax(), lengths)
    period = find_period(rows[covered])
    if period is None:
        return None
    phases = round(period)
    cycle, phase = np.divmod(phase_steps(np.arange(lengths.max()), phases, period), phases)
    layout = Layout(cycle, phase, np.arange(phases))
    return Candidates({"period": np.float64(period)}, [layout], covered)


def phase_steps(rows: Int[np.ndarray, " n"], phases: int, period: float) -> Int[np.ndarray, " n"]:
    """How many of a table's phases pass in each number of rows."""
    return np.floor(rows * (phases / period) + 0.5).astype(int)


def find_period(rows: Values) -> float | None:
    """The number of rows, not always whole, after which the channels repeat best, if they do."""
    longest = len(rows) // _ROW_CYCLES
    if longest <= _SHORTEST_PERIOD:
        return None
    low, high = np.quantile(rows, [0.05, 0.95], axis=0).astype(np.float32)
    bulk, whole = _autocorrelation(np.clip(rows, low[None], high[None])), _autocorrelation(rows)
    # A wandering channel is like itself at every short lag, so only a rise after a dip counts.
    rises = [np.minimum(one, one - np.minimum.accumulate(one)) for one in (bulk, whole)]
    rises[1][len(rows) // _BURST_CYCLES + 1 :] = 0
    rise = np.maximum(*rises)
    least = max(_LEAST_CORRELATION, 5 / len(rows) ** 0.5)
    repeating = rise[_SHORTEST_PERIOD : longest + 1].max(axis=0) > least
    if not repeating.any():
        return None
    strength = (np.maximum(rise[:, repeating], 0) ** 2).sum(axis=1)
    strength[:_SHORTEST_PERIOD] = 0
    first = int(np.argmax(strength >= 0.85 * strength[: longest + 1].max()))
    # Each doubling of the lag halves the error of the period.
    likeness = (bulk + whole)[:, repeating].sum(axis=1)
    period, cycles, reach = float(first), 1, first // 4 + 1
    while (lag := round(cycles * period)) + reach < len(likeness) - 1:
        peak = lag - reach + int(likeness[lag - reach : lag + reach + 1].argmax())
        period, cycles = peak / cycles, 2 * cycles
    return period if period >= _SHORTEST_PERIOD - 1 else None


def _autocorrelation(rows: Values) -> Values:
    size, lags = fft.next_fast_len(len(rows) * 7 // 4, real=True), len(rows) * 3 // 4
    power = np.abs(fft.rfft(rows - rows.mean(axis=0, keepdims=True), size, axis=0)) ** 2
    pairs = len(rows) - np.arange(lags, dtype=np.float32)
    products = fft.irfft(power, size, axis=0)[:lags] / pairs[:, None]
    return products / np.maximum(products[:1], 1e-20)


def _best_tables(rows: Values, layouts: list[Layout]) -> tuple[Table, Bool[np.ndarray, " channel"]]:
    """For each channel, the simplest table that no later one clearly beats, and whether any is."""
    error = _error(rows - np.median(rows, axis=0, keepdims=True))
    chosen = np.zeros(rows.shape[1], bool)
    centre, deviation = np.zeros((2, len(layouts[0].spread), rows.shape[1]), np.float32)
    residuals = np.zeros_like(rows)
    for layout in layouts:
        if (table := _table(rows, layout)) is None:
            continue
        better = table.error < _GAIN * error
        centre[:, better] = table.centre[layout.spread][:, better]
        deviation[:, better] = table.deviation[layout.spread][:, better]
        residuals[:, better] = table.residuals[:, better]
        error, chosen = np.where(better, table.error, error), chosen | better
    return Table(centre, deviation, residuals, error), chosen


def _error(residuals: Values) -> Float[np.ndarray, " channel"]:
    return np.sqrt((residuals**2).mean(axis=0))


def _table(rows: Values, layout: Layout) -> Table | None:
    """The table for a layout, unless too few cycles fill it."""
    phases = layout.spread.max() + 1
    cycle = np.unique(layout.cycle, return_inverse=True)[1]
    cube = np.full((cycle.max() + 1, phases, rows.shape[1]), np.inf, np.float32)
    cube[cycle, layout.phase] = rows
    own = cube[cycle, layout.phase]
    counts = np.isfinite(cube[:, :, 0]).sum(axis=0)
    known = counts >= _FEWEST_CYCLES
    if known.mean() < 0.5 or known[layout.phase].mean() < 0.9:
        return None
    cube.sort(axis=0)
    every = np.arange(phases)
    centre = (cube[(counts - 1) // 2, every] + cube[counts // 2, every]) / 2

    def among_others(rank: Int[np.ndarray, " phase"]) -> Values:
        """The value of this rank at each row's phase, once the row's own cycle is left out."""
        lower, upper = (cube[np.clip(rank + up, 0, len(cube) - 1), every] for up in (0, 1))
        return np.where(lower[layout.phase] < own, lower[layout.phase], upper[layout.phase])

    others = (among_others((counts - 2) // 2) + among_others((counts - 1) // 2)) / 2
    residuals = np.where(known[layout.phase, None], rows - others, 0)
    error = _error(residuals)

    # The spread differs too: by day and by night, or at the edge of a job whose start varies.
    squares = np.zeros((phases, rows.shape[1]), np.float32)
    np.add.at(squares, layout.phase, residuals**2)
    seen = np.bincount(layout.phase, minlength=phases).astype(np.float32)[:, None]
    squares, seen = (x + np.roll(x, 1, axis=0) + np.roll(x, -1, axis=0) for x in (squares, seen))

    def deviation(squares: Values, seen: Float[np.ndarray, "_rows 1"]) -> Values:
        local = np.maximum(squares, 0) / np.maximum(seen, 1)
        return np.sqrt((local + error[None] ** 2) / 2) + _RESOLUTION

    residuals /= deviation(squares[layout.phase] - residuals**2, seen[layout.phase] - 1)
    spread = np.where(known[:, None], deviation(squares, seen), np.inf)
    return Table(np.where(known[:, None], centre, 0), spread, residuals, error)
