"""Learning the regressions behind the linear views, and how far unseen rows depart from them."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxad.data.scaling import Values
from jaxad.data.windows import pad_start, sliding
from jaxad.models.auto import views
from jaxad.models.auto.recipe import Recipe, Spans, Views
from jaxad.models.base.method import Params

GROUP_CHANNELS = 256


class Stretch(NamedTuple):
    """Consecutive training rows after their history, and where in their run they start."""

    values: Values
    position: int


def rows_at_once(channels: int) -> int:
    """Few enough rows for the work on them to stay in the processor's cache."""
    return max(128, 2**16 // channels)


def stretches(runs: Sequence[Values], lead: int, folds: int) -> list[Stretch]:
    """All rows of `runs`, in stretches that fit the processor's cache and fill the folds evenly."""
    total, channels = sum(map(len, runs)), runs[0].shape[1]
    step = math.ceil(total / (folds * math.ceil(total / (folds * rows_at_once(channels)))))
    return [
        Stretch(pad_start(run[max(0, start - lead) : start + step], max(0, lead - start)), start)
        for run in runs
        for start in range(0, len(run), step)
    ]


def cross_validate(
    stretches: list[Stretch],
    flag: Bool[np.ndarray, " channel"],
    loners: Bool[np.ndarray, " channel"],
    spans: Spans,
    linear: Views,
    recipe: Recipe,
) -> tuple[Params, list[tuple[Params, views.Departures]]]:
    """A profile of all the stretches. Also, for each of them, a profile learnt without its fold
    and its departures from that. `loners` are channels that neither have peers nor serve as any."""
    shares = np.array_split(np.arange(len(stretches)), min(recipe.folds, len(stretches)))
    fold_of = np.repeat(np.arange(len(shares)), [len(share) for share in shares])
    moments = [_pooled(_moments(stretches[index], spans) for index in share) for share in shares]
    profiles = [
        _profile(_pooled(moments[:k] + moments[k + 1 :]), flag, loners, recipe)
        for k in range(len(shares))
    ]
    pairs = [(profiles[k], stretch) for k, stretch in zip(fold_of, stretches, strict=True)]
    found = [views.departures(one, *stretch, spans, linear, recipe) for one, stretch in pairs]
    stillest = np.array([views.stillness(one, *own, spans).max(axis=0) for one, own in pairs])

    age = np.concatenate([at + np.arange(len(values) - spans.lead) for values, at in stretches])
    variance = np.concatenate([values[spans.lead :] for values, _ in stretches]).var(axis=0)
    sharpness = np.zeros((len(linear), len(flag)), np.float32)
    for index, view in enumerate(linear):
        filled = age >= view.needs(spans) - 1
        if filled.sum() >= recipe.repeats * view.needs(spans):
            squares = np.concatenate([one[index] for one in found])[filled]
            sharpness[index] = (recipe.usual(squares) + recipe.floor) ** -2
            if recipe.regresses_all:
                continue
            # Peers must tell more than the mean, and a flag's past tells only that it switched.
            if view.kind == "peers":
                sharpness[index] *= squares.mean(axis=0) < recipe.gain**2 * variance
            elif view.kind == "past":
                sharpness[index] *= ~flag
    held_out = [
        (profiles[k] | {"sharpness": sharpness, "stillest": stillest[fold_of != k].max(0)}, own)
        for k, own in zip(fold_of, found, strict=True)
    ]
    whole = _profile(_pooled(moments), flag, loners, recipe)
    return whole | {"sharpness": sharpness, "stillest": stillest.max(axis=0)}, held_out


def _pooled(summaries: Iterable[Params]) -> Params:
    """One summary of the rows behind several. All but the extremes add up."""
    joins = {"low": np.minimum, "high": np.maximum}
    return functools.reduce(
        lambda one, other: {key: joins.get(key, np.add)(one[key], other[key]) for key in one},
        summaries,
    )


def _moments(stretch: Stretch, spans: Spans) -> Params:
    values, rows = stretch.values, stretch.values[spans.lead :]
    grouped = views.in_groups(rows, math.ceil(rows.shape[1] / GROUP_CHANNELS)).astype(np.float64)
    windows = sliding(values[spans.lead - spans.medium :], spans.medium + 1)
    lagged = windows.transpose(2, 1, 0).astype(np.float64, order="C")
    return {
        "rows": len(rows),
        "low": rows.min(axis=0),
        "high": rows.max(axis=0),
        "steps": np.abs(rows - values[spans.lead - 1 : -1]).sum(axis=0, dtype=np.float64),
        "peer_sums": grouped.sum(axis=1),
        "peer_products": grouped.swapaxes(1, 2) @ grouped,
        "lag_sums": lagged.sum(axis=2),
        "lag_products": lagged @ lagged.swapaxes(1, 2),
    }


def _profile(
    moments: Params,
    flag: Bool[np.ndarray, " channel"],
    loners: Bool[np.ndarray, " channel"],
    recipe: Recipe,
) -> Params:
    """Means, and ridge regressions of each channel on its peers and on its own past."""
    rows = moments["rows"]

    def covariance(kind: str) -> Float[np.ndarray, "set member member"]:
        mean = moments[f"{kind}_sums"] / rows
        return moments[f"{kind}_products"] / rows - mean[:, :, None] * mean[:, None]

    among_peers = covariance("peer")
    variance = np.diagonal(among_peers, axis1=1, axis2=2)
    # The ridge grows when there are few rows for each channel that could be a regressor.
    ridge = recipe.ridge + ((variance > 1e-9).sum(axis=1, keepdims=True) / rows) ** 2
    identity = np.eye(variance.shape[1])[None]
    if loners.any():
        sociable = views.in_groups((~loners)[None].astype(np.float64), len(variance))
        among_peers = among_peers * np.maximum(sociable * sociable.swapaxes(1, 2), identity)
    precision = np.linalg.inv(among_peers + identity * (ridge * variance + 1e-8)[:, None])
    # A column of the precision matrix, over its diagonal entry, gives a regression's residual.
    peers = precision / np.diagonal(precision, axis1=1, axis2=2)[:, None]

    among_lags = covariance("lag")
    damping = np.eye(among_lags.shape[1] - 1)[None] * (
        recipe.ridge * among_lags[:, -1:, -1:] + 1e-9
    )
    past = np.linalg.solve(among_lags[:, :-1, :-1] + damping, among_lags[:, :-1, -1:])
    state = {
        "mean": moments["lag_sums"][:, -1] / rows,
        "activity": np.sqrt(moments["steps"] / rows),
        "peers": peers,
        "past": past[:, :, 0].T,
        "low": moments["low"],
        "high": moments["high"],
    }
    return {key: np.ascontiguousarray(x, np.float32) for key, x in state.items()} | {"flag": flag}
