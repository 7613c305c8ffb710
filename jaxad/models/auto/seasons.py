"""Seasons: what each channel usually reads at this time of day, week or month, or at this point of
a cycle.

A season is a table with a median and a deviation for each phase. `phases.py` places new rows in it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import fft

from jaxad.data.scaling import Values
from jaxad.models.auto import breaks
from jaxad.models.auto.recipe import Recipe
from jaxad.models.base.method import LOCAL, Params, Times

Seconds = Float[np.ndarray, " _time"]  # since 1970 on the wall clock, or NaN
Phases = Int[np.ndarray, " _time"]

DAY, WEEK = 86_400, 604_800
_MONDAY = 4 * DAY  # 5 January 1970
_MONTH_LENGTHS = np.arange(28, 32)
_MOST_PHASES_A_DAY = 1440
_MOST_TABLE_VALUES = 2**22


class Layout(NamedTuple):
    """Where training rows fall in a candidate table."""

    cycle: Phases
    phase: Phases
    spread: Int[np.ndarray, " _phase"]  # for each phase of the stored table, its phase in this one


class Candidates(NamedTuple):
    """A clock, the tables that could hang on it, and the training rows that it can place."""

    clock: Params
    layouts: list[Layout]
    covered: Bool[np.ndarray, " time"]


class Fit(NamedTuple):
    """A table, and what the other cycles expect of each training row that it covers."""

    centre: Values
    deviation: Values
    expected: Values
    spread: Values


class Learnt(NamedTuple):
    """The seasons, and what the other cycles expect of each training row.

    Where a cell has no season, 0 is expected with an infinite spread.
    """

    season: Params  # of the week or of a cycle; `{}` if no channel has one
    monthly: Params  # of what that leaves
    expected: Values
    spread: Values


def learn(
    rows: Values,
    times: Sequence[Times],
    pace: Params,
    eligible: Bool[np.ndarray, " channel"],
    recipe: Recipe,
) -> Learnt:
    """The seasons of those eligible channels that have any. `times` are those of each run."""
    local = np.concatenate(times)[:, LOCAL]
    weeks, months = _calendar(local, rows.shape[1], recipe) if eligible.any() else (None, None)
    season, expected, spread = _season(rows, weeks, eligible, recipe)
    monthly, added, its_spread = _season(rows - expected, months, eligible, recipe)
    if monthly:
        # What happens once a month may have hidden the week.
        season, expected, spread = _season(rows - added, weeks, eligible, recipe)
        monthly, added, its_spread = _season(rows - expected, months, eligible, recipe)
        expected, spread = expected + added, np.where(np.isinf(its_spread), spread, its_spread)
    if not (season or monthly) and eligible.any():
        cycles = _cycle(rows[:, eligible], times, pace, recipe)
        season, expected, spread = _season(rows, cycles, eligible, recipe)
    return Learnt(season, monthly, expected, spread)


def _season(
    rows: Values, found: Candidates | None, eligible: Bool[np.ndarray, " channel"], recipe: Recipe
) -> tuple[Params, Values, Values]:
    expected, spread = np.zeros_like(rows), np.full_like(rows, np.inf)
    if found is None:
        return {}, expected, spread
    best, chosen = _best_tables(rows[np.ix_(found.covered, eligible)], found.layouts, recipe)
    if not chosen.any():
        return {}, expected, spread
    channels = np.flatnonzero(eligible)[chosen]
    cells = np.ix_(found.covered, channels)
    centre, deviation, expected[cells], spread[cells] = (part[:, chosen] for part in best)
    table = {"channels": channels, "centre": centre, "deviation": deviation}
    return found.clock | table, expected, spread


def _calendar(
    local: Seconds, channels: int, recipe: Recipe
) -> tuple[Candidates | None, Candidates | None]:
    """Tables of one week, from Monday, and of a month of each length."""
    covered = np.isfinite(local)
    when = local[covered]
    steps = np.diff(when)
    if not (steps > 0).any() or (step := np.median(steps[steps > 0])) > recipe.gap * DAY:
        return None, None

    def grid(days: int) -> tuple[int, float]:
        """The phases in a day, and a time at which a day's first begins."""
        most = min(_MOST_PHASES_A_DAY, _MOST_TABLE_VALUES // (days * channels))
        daily = max(1, min(round(DAY / step), most))
        width = DAY / daily
        # Rows on a regular clock fall in the middle of their phase, where jitter cannot move them.
        turn = np.angle(np.exp(2j * np.pi * (when % width) / width).sum()) / (2 * np.pi)
        return daily, ((turn + 1e-6) % 1 - 0.5) * width

    daily, origin = grid(7)
    day, phase = np.divmod(((when - _MONDAY - origin) // (DAY / daily)).astype(int), daily)
    weekdays, phases = np.divmod(np.arange(7 * daily), daily)
    layouts = []
    # Every day alike; working days and weekends; each day of the week by itself.
    for kinds in np.array([[0] * 7, [0] * 5 + [1] * 2, range(7)]):
        cycle = day // 7 if kinds[-1] == 6 else day
        spread = kinds[weekdays] * daily + phases
        layouts.append(Layout(cycle, kinds[day % 7] * daily + phase, spread))
    clock = {"period": WEEK / step, "origin": np.float64(_MONDAY + origin), "last": when.max()}
    weeks = Candidates(clock, layouts, covered)
    if len(when) * step < recipe.repeats * _MONTH_LENGTHS[0] * DAY:
        return weeks, None

    daily, origin = grid(len(_MONTH_LENGTHS) * 31)
    month, stored = month_phases(when, origin, daily)
    kind, days, phases = np.indices((len(_MONTH_LENGTHS), 31, daily)).reshape(3, -1)
    layouts = []
    # Days are counted from the month's start, from its end, or from whichever is nearer.
    for turn in (31, 0, 15):
        counted = np.where(days < turn, days, np.minimum(days + 31 - _MONTH_LENGTHS[kind], 30))
        spread = counted * daily + phases
        layouts.append(Layout(month, spread[stored], spread))
    return weeks, Candidates(
        {"origin": np.float64(origin), "daily": np.array(daily)}, layouts, covered
    )


def month_phases(times: Seconds, origin: float, daily: int) -> tuple[Phases, Phases]:
    """Each time's month, and its phase in a table of 31 days for each length of month."""
    days, phase = np.divmod(((times - origin) // (DAY / daily)).astype(int), daily)
    month = days.astype("datetime64[D]").astype("datetime64[M]")
    first, following = (one.astype("datetime64[D]").astype(int) for one in (month, month + 1))
    kind = following - first - _MONTH_LENGTHS[0]
    return month.astype(int), (31 * kind + days - first) * daily + phase


def _cycle(rows: Values, times: Sequence[Times], pace: Params, recipe: Recipe) -> Candidates | None:
    """A table of the period in the longest run. The other runs start at unknown phases, and so do
    the rows after a hole that is longer than any period that could be found."""
    skips = [breaks.skipped(pace, breaks.elapsed({}, own)) for own in times]
    starts = [(own * recipe.repeats > len(own)) | (np.arange(len(own)) == 0) for own in skips]
    run = np.cumsum(np.concatenate(starts))
    covered = run == np.bincount(run).argmax()
    ticks = np.cumsum(np.append(0, 1 + np.concatenate(skips)[covered][1:]))
    if ticks[-1] > recipe.repeats * len(ticks):
        return None  # Most of the time has no rows.
    latest = np.searchsorted(ticks, np.arange(ticks[-1] + 1), side="right") - 1
    if (period := find_period(rows[covered][latest], recipe)) is None:
        return None
    phases = round(period)
    cycle, phase = np.divmod(phase_steps(ticks, phases, period), phases)
    layout = Layout(cycle, phase, np.arange(phases))
    return Candidates({"period": np.float64(period)}, [layout], covered)


def phase_steps(rows: Int[np.ndarray, " n"], phases: int, period: float) -> Int[np.ndarray, " n"]:
    """How many of a table's phases pass in each number of rows."""
    return np.floor(rows * (phases / period) + 0.5).astype(int)


def find_period(rows: Values, recipe: Recipe) -> float | None:
    """The number of rows, not always whole, after which the channels repeat best, if they do."""
    shortest, longest = recipe.shortest_period, len(rows) // (recipe.repeats + 1)
    if longest <= shortest:
        return None
    low, high = np.quantile(rows, [recipe.dirt, 1 - recipe.dirt], axis=0).astype(np.float32)
    bulk, whole = _autocorrelation(np.clip(rows, low[None], high[None])), _autocorrelation(rows)
    # A wandering channel is like itself at every short lag, so only a rise after a dip counts.
    rises = [np.minimum(one, one - np.minimum.accumulate(one)) for one in (bulk, whole)]
    # A few bursts are evenly spaced by chance, so a period of theirs must repeat twice as often.
    rises[1][longest // 2 + 1 :] = 0
    rise = np.maximum(*rises)
    repeating = rise[shortest : longest + 1].max(axis=0) > recipe.least_correlation
    if not repeating.any():
        return None
    strength = (np.maximum(rise[:, repeating], 0) ** 2).sum(axis=1)
    strength[:shortest] = 0
    first = int(np.argmax(strength >= recipe.gain * strength[: longest + 1].max()))
    # Each doubling of the lag halves the error of the period.
    likeness = (bulk + whole)[:, repeating].sum(axis=1)
    period, cycles, reach = float(first), 1, first // 4 + 1
    while (lag := round(cycles * period)) + reach < len(likeness) - 1:
        peak = lag - reach + int(likeness[lag - reach : lag + reach + 1].argmax())
        period, cycles = peak / cycles, 2 * cycles
    return period if period >= shortest - 1 else None


def _autocorrelation(rows: Values) -> Values:
    size, lags = fft.next_fast_len(len(rows) * 7 // 4, real=True), len(rows) * 3 // 4
    power = np.abs(fft.rfft(rows - rows.mean(axis=0, keepdims=True), size, axis=0)) ** 2
    pairs = len(rows) - np.arange(lags, dtype=np.float32)
    products = fft.irfft(power, size, axis=0)[:lags] / pairs[:, None]
    return products / np.maximum(products[:1], 1e-20)


def _best_tables(
    rows: Values, layouts: list[Layout], recipe: Recipe
) -> tuple[Fit, Bool[np.ndarray, " channel"]]:
    """For each channel, the simplest table that no later one clearly beats, and whether any is.

    A table's error is the deviation of the one Gaussian that is as likely as its many are.
    """
    median = np.median(rows, axis=0, keepdims=True)
    error = _rms(rows - median)
    chosen = np.zeros(rows.shape[1], bool)
    stored = np.zeros((2, len(layouts[0].spread), rows.shape[1]), np.float32)
    best = Fit(stored[0], stored[1], np.zeros_like(rows), np.zeros_like(rows))
    for layout in layouts:
        for fit in _tables(rows, layout, recipe):
            known = np.isfinite(fit.spread[:, 0])
            spread = fit.spread[known]
            own = _rms((rows - fit.expected)[known] / spread) * np.exp(np.log(spread).mean(axis=0))
            better = own < recipe.gain * error
            # A job of a few rows a day adds little to the error, but shows plainly in the table.
            plainest = (np.abs(fit.centre - median) / fit.deviation).max(axis=0)
            is_flat = spread.min(axis=0) == spread.max(axis=0)
            better |= ~chosen & is_flat & (plainest > 2 * recipe.deviations)
            tables = fit.centre[layout.spread], fit.deviation[layout.spread]
            for kept, part in zip(best, (*tables, fit.expected, fit.spread), strict=True):
                kept[:, better] = part[:, better]
            error, chosen = np.where(better, own, error), chosen | better
    return best, chosen


def _rms(residuals: Values) -> Float[np.ndarray, " channel"]:
    return np.sqrt((residuals**2).mean(axis=0))


def _tables(rows: Values, layout: Layout, recipe: Recipe) -> list[Fit]:
    """A layout's medians with one deviation for all phases, and with one for each; nothing if too
    few cycles fill it."""
    phases, phase = layout.spread.max() + 1, layout.phase
    cycle = np.unique(layout.cycle, return_inverse=True)[1]
    seen = np.zeros((cycle.max() + 1, phases, 1), np.float32)
    seen[cycle, phase] = 1
    counts = seen.sum(axis=(0, 2)).astype(int)
    known = (counts >= recipe.repeats)[:, None]
    if known[phase].mean() < recipe.coverage:
        return []
    cube = np.full((len(seen), phases, rows.shape[1]), np.inf, np.float32)
    cube[cycle, phase] = rows
    own, every = cube[cycle, phase], np.arange(phases)
    cube.sort(axis=0)
    centre = np.where(known, (cube[(counts - 1) // 2, every] + cube[counts // 2, every]) / 2, 0)

    def among_others(rank: Int[np.ndarray, " phase"]) -> Values:
        """The value of this rank at each row's phase, once the row's own cycle is left out."""
        lower, upper = (cube[np.clip(rank + up, 0, len(cube) - 1), every] for up in (0, 1))
        return np.where(lower[phase] < own, lower[phase], upper[phase])

    others = (among_others((counts - 2) // 2) + among_others((counts - 1) // 2)) / 2
    expected = np.where(known[phase], others, 0)
    residuals = (rows - expected) * known[phase]
    flat = _rms(residuals)[None] + np.float32(recipe.floor)

    # The spread may differ too: by day and by night, or around a job whose start varies.
    squares = np.zeros(cube.shape)
    squares[cycle, phase] = residuals**2
    whole, held_out = np.zeros(centre.shape), np.zeros(rows.shape)
    for reach in (0, recipe.jitter):
        sums, weights = (_around(one, reach) for one in (squares, seen * known[None]))
        total, weight = sums.sum(axis=0), weights.sum(axis=0)
        whole = np.maximum(whole, total / np.maximum(weight, 1))
        left = (total[None] - sums) / np.maximum(weight[None] - weights, 1)
        held_out = np.maximum(held_out, left[cycle, phase])

    def deviation(variance: Values) -> Values:
        # A phase that never varied says nothing of how little it may.
        floor = np.where(variance > 1e-12, recipe.season_floor, recipe.floor)
        return (np.sqrt(variance) + floor).astype(np.float32)

    return [
        Fit(centre, np.where(known, table, np.inf), expected, np.where(known[phase], row, np.inf))
        for table, row in ((flat, flat), (deviation(whole), deviation(held_out)))
    ]


def _around(
    cube: Float[np.ndarray, "cycle phase n"], reach: int
) -> Float[np.ndarray, "cycle phase n"]:
    """The sum over each phase and those within `reach` of it."""
    total = cube.copy()
    for shift in range(1, reach + 1):
        total += np.roll(cube, shift, axis=1) + np.roll(cube, -shift, axis=1)
    return total
