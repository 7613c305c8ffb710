"""Learning what is normal: growth, faults to set aside, seasons, regressions and windows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import median_filter

from jaxad.data.scaling import SCALED_LIMIT, Values
from jaxad.data.windows import pad_start, stretches
from jaxad.models.auto import breaks, dirt, evidence, growth, nearest, profile, seasons
from jaxad.models.auto.evidence import ByView, Plan
from jaxad.models.auto.recipe import LINEAR, NEAREST, Recipe, record
from jaxad.models.auto.views import in_range_units
from jaxad.models.base import drift
from jaxad.models.base.method import Params, Times

# Past this size, training uses a few long and evenly spread pieces.
SAMPLE_VALUES, SAMPLE_ROWS = 2**21, 2048


class Piece(NamedTuple):
    """Consecutive training rows, and where they came from."""

    run: int
    start: int
    values: Values
    times: Times


class Learning(NamedTuple):
    """The parameters, and each view's evidence in training rows that it had not learnt from."""

    params: Params
    held_out: ByView
    normal: Bool[np.ndarray, " time"]  # the rows that were neither set aside nor too early in a run


def learn(runs: Sequence[Values], times: Sequence[Times], plan: Plan, goes_on: bool) -> Learning:
    """Learn from separate runs of scaled rows. `goes_on` says that later rows will be scored."""
    recipe, spans, views = plan
    runs = [breaks.mirrored(run) for run in runs]
    pieces = sample(runs, times, recipe)
    slope = growth.slopes(max(runs, key=len), recipe)
    growing, clocks = slope != 0, [piece.times for piece in pieces]
    pace = breaks.learn(clocks, recipe)
    position = np.concatenate([np.arange(len(piece.values)) for piece in pieces])
    given = np.concatenate([_without_growth(piece.values, slope, plan) for piece in pieces])

    def in_pieces(joined: Values) -> list[Values]:
        return np.split(joined, np.flatnonzero(position == 0)[1:])

    # A growing channel's baseline takes a while to settle, and until then it has no season.
    unsettled = (position < spans.lead)[:, None] & growing[None]
    rows, faulty, lasting, seasonal = _mended(given, clocks, pace, unsettled, goes_on, recipe)
    units, flag = range_units(rows, runs, growing)
    # A lasting change is named with the faults, so that the pipeline can excuse what is left of it.
    departed = np.abs(given - rows) / units["range"][None] * faulty + 1e-9 * (faulty | lasting)
    tables, from_seasons = _in_range_units(seasonal, rows, units, unsettled, recipe)
    rows = in_range_units(units, rows)

    params, held_out = cross_validated(in_pieces(rows), flag, growing, plan)
    run_starts = np.cumsum([0, *map(len, runs)])
    starts = [run_starts[piece.run] + piece.start for piece in pieces]
    references, found = nearest.learn(
        in_pieces(rows[:, ~flag]), starts, plan.of_kind(*NEAREST), recipe
    )
    held_out |= evidence.widened(found, ~flag)
    if any(tables.values()):
        held_out |= dict.fromkeys(plan.of_kind("season"), from_seasons)

    settling = plan.settling(params | {"nearest": references})
    clean = np.asarray(~faulty.any(axis=1))
    for start, stop in stretches(~clean):
        if stop - start > 2 * spans.brief:  # A long straight bridge is itself an odd window.
            clean[stop : stop + settling + 1] = False
    normal = clean & (position >= settling)
    if normal.sum() < len(rows) / recipe.folds:
        normal[:] = True
    params |= units | tables
    params |= {
        "views": record(views),
        "low": np.zeros(len(flag), np.float32),
        "spread": rows.std(axis=0),
        "slope": slope,
        "pace": pace,
        "nearest": references,
        "set_aside": _set_aside(pieces, in_pieces(departed)),
        "settling": np.array(settling),
    }
    return Learning(params, held_out, normal)


def cross_validated(
    runs: Sequence[Values],
    flag: Bool[np.ndarray, " channel"],
    loners: Bool[np.ndarray, " channel"],
    plan: Plan,
) -> tuple[Params, ByView]:
    """A profile of runs in range units, and the evidence that each fold gets from the others'."""
    recipe, spans, _ = plan
    folds = profile.stretches(runs, spans.lead, recipe.folds)
    linear = plan.of_kind(*LINEAR)
    params, others = profile.cross_validate(folds, flag, loners, spans, linear, recipe)
    parts = [
        evidence.profiled(*other, *stretch, plan)
        for other, stretch in zip(others, folds, strict=True)
    ]
    return params, {view: np.concatenate([part[view] for part in parts]) for view in parts[0]}


def sample(runs: Sequence[Values], times: Sequence[Times], recipe: Recipe) -> list[Piece]:
    """All the rows or, if they are very many, a few long pieces."""
    wanted = max(SAMPLE_ROWS, SAMPLE_VALUES // runs[0].shape[1])
    total = sum(map(len, runs))
    step = total if total <= wanted else math.ceil(wanted / recipe.folds)
    pieces = [
        Piece(index, start, run[start : start + step], own[start : start + step])
        for index, (run, own) in enumerate(zip(runs, times, strict=True))
        for start in range(0, len(run), step)
    ]
    count = min(len(pieces), math.ceil(len(pieces) * wanted / total))
    return [pieces[index] for index in np.linspace(0, len(pieces) - 1, count).round().astype(int)]


def _without_growth(rows: Values, slope: Float[np.ndarray, " _"], plan: Plan) -> Values:
    growing, level = slope != 0, rows.copy()
    if growing.any():
        padded = pad_start(rows[:, growing], plan.spans.lead)
        level[:, growing] -= growth.baseline(
            padded, slope[growing], 0, plan.spans.lead, plan.recipe
        )
    return level


class Seasonal(NamedTuple):
    """Seasons that were learnt from `(rows - median) / unit`."""

    learnt: seasons.Learnt
    median: Float[np.ndarray, " channel"]
    unit: Float[np.ndarray, " channel"]


def _mended(
    rows: Values,
    times: list[Times],
    pace: Params,
    unsettled: dirt.Cells,
    goes_on: bool,
    recipe: Recipe,
) -> tuple[Values, dirt.Cells, dirt.Cells, Seasonal]:
    """The rows without their faults, the cells that had those, the cells of a change that has
    lasted to the last row, which stays, and the seasons of what is left."""
    ranked = np.sort(rows.T, axis=1)
    shares = recipe.dirt, 0.5, 1 - recipe.dirt
    low, median, high = (ranked[:, int(share * (len(rows) - 1))] for share in shares)
    varied = (np.diff(ranked, axis=1) != 0).sum(axis=1) >= 2
    # In these units no wild value can round the squares of the others to zero.
    unit = np.where(high > low, high - low, np.maximum(ranked[:, -1] - ranked[:, 0], 1e-30))
    with np.errstate(over="ignore"):
        plain = np.clip((rows - median[None]) / unit[None], -SCALED_LIMIT, SCALED_LIMIT)

    # Faults must not hide a season, but a nightly job must not be taken for a fault. So a first
    # season is learnt without the rarest values, and faults are sought in what it leaves.
    learnt = seasons.learn(
        np.clip(plain, *dirt.common_range(plain, recipe)), times, pace, varied, recipe
    )
    faulty, lasting = np.zeros((2, *rows.shape), bool)
    if varied.any():
        placed = np.isfinite(learnt.spread)
        expected = learnt.expected.copy()
        for channel in np.flatnonzero((placed & unsettled).any(axis=0)):
            around = median_filter(plain[:, channel], recipe.brief + 1, mode="mirror")
            np.copyto(expected[:, channel], around, where=unsettled[:, channel])
        expected = expected[:, varied]
        # Residuals count for less at the phases that vary most, as around a job's start.
        spread = np.where(placed.mean(axis=0, keepdims=True) > 0.5, learnt.spread, 1)[:, varied]
        spread = np.maximum(spread / np.median(spread, axis=0, keepdims=True) / recipe.fence, 1)
        stuck = dirt.stuck(rows[:, varied], recipe)
        residuals = dirt.bridged((plain[:, varied] - expected) / spread, stuck)
        residuals, found = dirt.mend(plain[:, varied], residuals, recipe)
        faulty[:, varied] = (found | stuck) & np.isfinite(spread)
        if goes_on:
            lasting = np.logical_and.accumulate(faulty[::-1], axis=0)[::-1]
            lasting &= lasting.sum(axis=0, keepdims=True) >= drift.BLOCK_ROWS
            faulty &= ~lasting
        plain[faulty] = (residuals * np.nan_to_num(spread, posinf=0) + expected)[faulty[:, varied]]
    if learnt.season or learnt.monthly or faulty.any():
        learnt = seasons.learn(plain, times, pace, varied, recipe)
    mended = np.where(faulty, plain * unit[None] + median[None], rows)
    return mended, faulty, lasting, Seasonal(learnt, median, unit)


def _in_range_units(
    seasonal: Seasonal, rows: Values, units: Params, unsettled: dirt.Cells, recipe: Recipe
) -> tuple[Params, Values]:
    """The seasons' tables for rows in range units, and their evidence in the training rows."""
    (season, monthly, expected, spread), median, unit = seasonal
    if not (season or monthly):
        return {"season": {}, "monthly": {}}, expected
    with np.errstate(over="ignore"):
        plain = np.clip((rows - median[None]) / unit[None], -SCALED_LIMIT, SCALED_LIMIT)
    residuals = np.where(unsettled, 0, (plain - expected) / spread)
    # As in the other views, the usual departure is that of unseen rows.
    widening = np.maximum(recipe.usual(residuals**2) / evidence.USUAL_DEVIATIONS, 1)
    factor, shift = unit / units["range"], (median - units["offset"]) / units["range"]
    tables = {"season": dict(season), "monthly": dict(monthly)}
    for table in filter(None, tables.values()):
        own = table["channels"]
        table["centre"] = table["centre"] * factor[None, own] + shift[None, own]
        table["deviation"] = table["deviation"] * (factor * widening)[None, own]
        shift[own] = 0  # A second table only adds to the first.
    return tables, evidence.seasonal(residuals / widening[None])


def range_units(
    sample: Values, runs: Sequence[Values], growing: Bool[np.ndarray, " channel"]
) -> tuple[Params, Bool[np.ndarray, " channel"]]:
    """The scale on which each channel runs from 0 to 1, and which have at most two values."""
    low, high = sample.min(axis=0), sample.max(axis=0)
    flag = ((sample == low[None]) | (sample == high[None])).all(axis=0)
    if len(sample) < sum(map(len, runs)):
        # A rare value may have missed the sample.
        for channel in np.flatnonzero(flag & ~growing):
            seen = np.unique(np.concatenate([run[:, channel] for run in runs]))
            low[channel], high[channel], flag[channel] = seen[0], seen[-1], len(seen) <= 2
    extent = np.where(high > low, high - low, 1)
    return {"offset": low, "range": extent, "high": (high > low).astype(np.float32)}, flag


def _set_aside(pieces: list[Piece], departed: list[Values]) -> Int[np.ndarray, "stretch 4"]:
    """The run, start, stop and worst channel of each mended stretch."""
    found = [
        (piece.run, piece.start + start, piece.start + stop, sizes[start:stop].max(axis=0).argmax())
        for piece, sizes in zip(pieces, departed, strict=True)
        for start, stop in stretches(np.asarray(sizes.any(axis=1)))
    ]
    return np.array(found, np.int64).reshape(-1, 4)
