"""Learning what is normal: growth, faults to set aside, seasons, regressions and windows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxad.data.scaling import SCALED_LIMIT, Values
from jaxad.data.windows import pad_start
from jaxad.models.auto import dirt, evidence, growth, nearest, profile, seasons
from jaxad.models.auto.evidence import ByView
from jaxad.models.auto.seasons import Seconds
from jaxad.models.auto.views import Spans
from jaxad.models.base.method import Params

# Past this size, training uses a few long and evenly spread pieces.
SAMPLE_VALUES, SAMPLE_ROWS = 2**21, 2048
_PIECES = 5


class Piece(NamedTuple):
    """Consecutive training rows, and where they came from."""

    run: int
    start: int
    values: Values
    times: Seconds


class Learning(NamedTuple):
    """The parameters, and each view's evidence in training rows that it had not learnt from."""

    params: Params
    held_out: ByView
    normal: Bool[np.ndarray, " time"]  # the rows that were neither set aside nor too early in a run


def learn(
    runs: Sequence[Values], times: Sequence[Seconds], spans: Spans, windows: Sequence[nearest.View]
) -> Learning:
    """Learn from separate runs of scaled rows."""
    pieces = _sample(runs, times)
    slope = growth.slopes(max(runs, key=len))
    growing, clocks = slope != 0, [piece.times for piece in pieces]
    position = np.concatenate([np.arange(len(piece.values)) for piece in pieces])
    rows = np.concatenate([_without_growth(piece.values, slope, spans) for piece in pieces])

    def in_pieces(joined: Values) -> list[Values]:
        return np.split(joined, np.flatnonzero(position == 0)[1:])

    # A growing channel's baseline takes a while to settle, and until then it has no season.
    unsettled = (position < spans.lead)[:, None] & growing[None]
    rows, departed, (season, residuals) = _mended(in_pieces(rows), clocks, unsettled)
    units, flag = _units(rows, runs, growing)
    rows = profile.in_range_units(units, rows)
    if season:
        offset, extent = (units[key][None, season["channels"]] for key in ("offset", "range"))
        season["centre"] = (season["centre"] - offset) / extent
        season["deviation"] = season["deviation"] / extent
        residuals = np.where(unsettled, 0, residuals)[:, season["channels"]]

    stretches = profile.stretches(in_pieces(rows), spans.lead)
    params, others = profile.cross_validate(stretches, flag, spans, growing)
    parts = [
        evidence.linear(one, *stretch, spans)[0]
        for one, stretch in zip(others, stretches, strict=True)
    ]
    held_out = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    references, found = nearest.learn(in_pieces(rows[:, ~flag]), windows)
    held_out |= evidence.widened(found, ~flag)
    if season:
        held_out |= evidence.seasonal(season, residuals, len(flag))

    params |= units | {
        "low": np.zeros(len(flag), np.float32),
        "spread": rows.std(axis=0),
        "slope": slope,
        "season": season,
        "nearest": references,
        "set_aside": _set_aside(pieces, in_pieces(departed / units["range"][None])),
    }
    longest = max([0, *(view.length for view in windows if view.name in references)])
    params["settling"] = np.array(max(profile.settling_rows(params, spans), longest - 1))
    settled = position >= params["settling"]
    clean = np.asarray(~departed.any(axis=1))
    for start, stop in dirt.stretches(~clean):
        if stop - start > spans.short:  # A long straight bridge is itself an odd window.
            clean[stop : stop + longest] = False
    normal = settled & clean if (settled & clean).sum() >= len(rows) / 4 else np.ones_like(clean)
    return Learning(params, held_out, normal)


def _sample(runs: Sequence[Values], times: Sequence[Seconds]) -> list[Piece]:
    wanted = max(SAMPLE_ROWS, SAMPLE_VALUES // runs[0].shape[1])
    total = sum(map(len, runs))
    step = total if total <= wanted else math.ceil(wanted / _PIECES)
    pieces = [
        Piece(index, start, run[start : start + step], own[start : start + step])
        for index, (run, own) in enumerate(zip(runs, times, strict=True))
        for start in range(0, len(run), step)
    ]
    count = min(len(pieces), math.ceil(len(pieces) * wanted / total))
    return [pieces[index] for index in np.linspace(0, len(pieces) - 1, count).round().astype(int)]


def _without_growth(rows: Values, slope: Float[np.ndarray, " _"], spans: Spans) -> Values:
    growing, level = slope != 0, rows.copy()
    if growing.any():
        padded = pad_start(rows[:, growing], spans.lead)
        level[:, growing] -= growth.baseline(padded, slope[growing], 0, spans.lead)
    return level


def _mended(
    runs: list[Values], times: list[Seconds], unsettled: dirt.Cells
) -> tuple[Values, Values, tuple[Params, Values]]:
    """The rows without their faults, how far each cell had departed, and the season of what is
    left, with its held-out residuals."""
    rows, cuts = np.concatenate(runs), np.cumsum([len(run) for run in runs])[:-1]
    ranked = np.sort(rows.T, axis=1)
    low, median, high = (ranked[:, int(share * (len(rows) - 1))] for share in (0.07, 0.5, 0.93))
    varied = (np.diff(ranked, axis=1) != 0).sum(axis=1) >= 2
    # In these units no wild value can round the squares of the others to zero.
    unit = np.where(high > low, high - low, np.maximum(ranked[:, -1] - ranked[:, 0], 1e-30))
    with np.errstate(over="ignore"):
        plain = np.clip((rows - median[None]) / unit[None], -SCALED_LIMIT, SCALED_LIMIT)

    # Faults must not hide a season, but a nightly job must not be taken for a fault. So a first
    # season is learnt from values held to a sane range, and faults are sought beside it.
    limits = np.quantile(plain, [0.002, 0.998], axis=0).astype(np.float32)
    sane = np.clip(plain, limits[:1].clip(-1000), limits[1:].clip(None, 1000))
    season, residuals, expected = seasons.learn(np.split(sane, cuts), times, varied)
    departed = np.zeros_like(rows)
    if varied.any():
        seasonal = ~np.isnan(expected)
        expected = np.where(seasonal, np.where(unsettled, plain, expected), 0)
        plain[:, varied], departed[:, varied] = dirt.mend(plain[:, varied], expected[:, varied])
    if season or departed.any():
        season, residuals, _ = seasons.learn(np.split(plain, cuts), times, varied)
    if season:
        chosen = season["channels"]
        season["centre"] = season["centre"] * unit[None, chosen] + median[None, chosen]
        season["deviation"] = season["deviation"] * unit[None, chosen]
    mended = np.where(departed > 0, plain * unit[None] + median[None], rows)
    return mended, departed * unit[None], (season, residuals)


def _units(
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
        for start, stop in dirt.stretches(np.asarray(sizes.any(axis=1)))
    ]
    return np.array(found, np.int64).reshape(-1, 4)
