"""Nearest-window views: how far a channel's latest window is from any that it has shown before.

The idea is DualRefKNN's. The references are windows from training and, as a series is scored, a
bounded number of its own earlier ones. The search is a matrix product for each channel.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxad.data.scaling import Values
from jaxad.models.auto.recipe import Recipe, View, Views
from jaxad.models.base import drift
from jaxad.models.base.method import Params

# Each window's rows, after the row before them.
Windows = Float[np.ndarray, "row _window channel"]
Features = Float[np.ndarray, "_feature _channel _window"]
# For a reference r, (-2r, |r|²). Its product with (q, 1) is |q - r|² - |q|².
Table = Float[np.ndarray, "channel _reference term"]
# For a window q, (q, 1, |q|²).
Queries = Float[np.ndarray, "_term _channel _window"]
Positions = Int[np.ndarray, " _window"]

_CACHED_VALUES = 2**17
# A larger product makes OpenBLAS start threads, which cost more than they save here.
_SMALL_PRODUCT, _FEWEST_WINDOWS = 2**18, 64
_FAR = np.float32(1e30)
# Steps of the golden ratio keep in step with no cycle.
_GOLDEN = (5**0.5 - 1) / 2


def features_of(
    windows: Windows, view: View, recipe: Recipe
) -> Float[np.ndarray, "feature _window channel"]:
    """Texture is the mean, the deviation, both extremes, and the mean and the largest step. Shape
    is the means of equal segments, z-normalised."""
    rows = windows[1:]
    if view.kind == "shape":
        means = rows.reshape(recipe.segments, -1, *rows.shape[1:]).mean(axis=1)
        means -= means.mean(axis=0, keepdims=True)
        return means / (np.sqrt((means * means).mean(axis=0, keepdims=True)) + recipe.floor)
    mean, steps = rows.sum(axis=0) / len(rows), np.abs(rows - windows[:-1])
    deviation = np.sqrt(np.square(rows - mean[None]).sum(axis=0) / len(rows))
    extremes = rows.max(axis=0), rows.min(axis=0)
    return np.array([mean, deviation, *extremes, steps.sum(axis=0) / len(rows), steps.max(axis=0)])


def describe(values: Values, ends: Positions, view: View, recipe: Recipe) -> Features:
    """The features of the windows that end at those rows of `values`."""
    back, described = np.arange(-view.length, 1)[:, None], recipe.features_of or features_of
    step = max(1, _CACHED_VALUES // (view.length * values.shape[1]))
    parts = [
        described(values[np.maximum(ends[None, at : at + step] + back, 0)], view, recipe)
        for at in range(0, len(ends), step)
    ]
    features = np.empty((len(parts[0]), values.shape[1], len(ends)), np.float32)
    return np.concatenate([part.swapaxes(1, 2) for part in parts], axis=2, out=features)


def compared(view: View, position: int, rows: int) -> Positions:
    """Which of `rows` rows end a window that is compared, if the first is row `position`."""
    filled = max(view.length - 1 - position, 0)
    return np.arange(filled + (-1 - position - filled) % view.stride, rows, view.stride)


def learn(
    runs: Sequence[Values], starts: Sequence[int], views: Views, recipe: Recipe
) -> tuple[Params, dict[View, Values]]:
    """Each view's references, and its evidence in every training row. There a window is compared
    only with references that are far from it in time. `starts` are the runs' places in the series
    that they were cut from."""
    lengths = np.array([len(run) for run in runs])
    rows, offsets = np.concatenate(runs), np.cumsum(lengths) - lengths
    place = np.concatenate([at + np.arange(n) for at, n in zip(starts, lengths, strict=True)])
    age = np.concatenate([np.arange(n) for n in lengths])
    learnt, evidence = {}, {}
    for view in views:
        if (lengths // view.length).sum() < recipe.repeats or not rows.shape[1]:
            continue
        ends = np.concatenate(
            [at + compared(view, 0, n) for at, n in zip(offsets, lengths, strict=True)]
        )
        kept = _spread(np.flatnonzero(age >= view.length - 1), rows.shape[1], recipe)
        features = describe(rows, ends, view, recipe)
        own = _units(features, view, recipe)
        own["table"] = _table(_standard(own, describe(rows, kept, view, recipe), view, recipe))
        own["ends"] = place[kept]
        own["apart"] = np.array(max(view.length, int(recipe.apart * len(rows))))
        squares = _search(own, _queries(_standard(own, features, view, recipe)), place[ends])
        usual = recipe.usual(squares) + recipe.window_floor
        own["sharpness"] = (usual**-2).astype(np.float32)
        found = np.log(1 + squares * own["sharpness"][None])
        learnt[view.name] = own
        evidence[view] = _held(found, ends, len(rows), found[0]) * (age >= view.length - 1)[:, None]
    return learnt, evidence


def _spread(ends: Positions, channels: int, recipe: Recipe) -> Positions:
    """The ends of the reference windows. They may be any row, to cover every phase of a cycle."""
    index = np.arange(min(recipe.references_for(channels), len(ends)))
    return ends[((index + index * _GOLDEN % 1) * (len(ends) / len(index))).astype(int)]


def _units(features: Features, view: View, recipe: Recipe) -> Params:
    centre = features.mean(axis=2).T
    if view.kind == "shape":
        return {"centre": centre, "scale": np.ones_like(centre)}
    return {"centre": centre, "scale": features.std(axis=2).T + recipe.floor / 2}


def _standard(own: Params, features: Features, view: View, recipe: Recipe) -> Features:
    """The features in deviations from their mean. Works in place."""
    features -= own["centre"].T[:, :, None]
    if view.kind == "shape":
        return features
    if math.isinf(knee := recipe.feature_knee):
        return features / own["scale"].T[:, :, None]
    features /= knee * own["scale"].T[:, :, None]
    # This is arcsinh, which NumPy has only in a slow form.
    for feature in features if features.size > _CACHED_VALUES else [features]:
        sizes = np.log(np.abs(feature) + np.sqrt(feature * feature + 1))
        np.copysign(knee * sizes, feature, out=feature)
    return features


def _table(features: Features) -> Table:
    terms = np.concatenate([-2 * features, (features * features).sum(axis=0, keepdims=True)])
    return np.ascontiguousarray(terms.transpose(1, 2, 0))


def _queries(features: Features) -> Queries:
    queries = np.empty((len(features) + 2, *features.shape[1:]), np.float32)
    queries[:-2], queries[-2] = features, 1
    np.einsum("fcw,fcw->cw", features, features, out=queries[-1])
    return queries


def _search(own: Params, queries: Queries, places: Positions | None = None) -> Values:
    """The squared distance from each window to the nearest reference, `[window, channel]`. Given
    their `places` in the training series, references near them in time are passed over."""
    table, terms = own["table"], queries[:-1].swapaxes(0, 1)
    (channels, size, count), references = terms.shape, table.shape[1]
    width = min(count, max(_FEWEST_WINDOWS, _SMALL_PRODUCT // (references * size)))
    group = max(1, _CACHED_VALUES // (references * width))
    lowest = np.empty((channels, count), np.float32)
    for start in range(0, count, width):
        part = slice(start, start + width)
        if places is not None:
            reach = places[part][[0, -1]] + [-own["apart"], own["apart"]]
            nearby = slice(*np.searchsorted(own["ends"], reach))
            kin = np.abs(places[None, part] - own["ends"][nearby, None]) < own["apart"]
            penalty = (kin * _FAR)[:, None]
        for first in range(0, channels, group):
            some = slice(first, first + group)
            # With the references outermost, their minimum is taken over long contiguous rows.
            products = np.empty((references, *lowest[some, part].shape), np.float32)
            np.matmul(table[some], terms[some, :, part], out=products.swapaxes(0, 1))
            if places is not None:
                products[nearby] += penalty
            lowest[some, part] = products.min(axis=0)
    squares = np.maximum(lowest + queries[-1], 0)
    # A training window with no reference far enough away is given the benefit of the doubt.
    return (squares if places is None else squares * (lowest < _FAR / 2)).T


def advance(
    learnt: Params,
    state: Params,
    values: Values,
    position: int,
    rows: int,
    views: Views,
    recipe: Recipe,
    *,
    remember: bool = False,
    own_start: int | None = None,
) -> tuple[dict[View, Values], Params]:
    """Each view's evidence in the last `rows` rows of `values`, and the next state.

    A window's evidence stands until the next is compared. With `remember`, the references grow.
    With `own_start`, the series is the training rows from that one on.
    """
    state, evidence = dict(state), {}
    for view in (view for view in views if view.name in learnt):
        own, ends = learnt[view.name], compared(view, position, rows)
        before = state.get(view.name, np.zeros(values.shape[1], np.float32))
        if not len(ends):
            evidence[view] = np.repeat(before[None], rows, axis=0)
            continue
        features = describe(values, ends + len(values) - rows, view, recipe)
        queries = _queries(_standard(own, features, view, recipe))
        squares = _search(own, queries, None if own_start is None else own_start + position + ends)
        if remember:
            key = f"memory_of_{view.name}"
            squares, state[key] = _recall(
                state.get(key, {}), queries, squares, position + ends, own, view, recipe
            )
        found = np.log(1 + squares * own["sharpness"][None])
        evidence[view], state[view.name] = _held(found, ends, rows, before), found[-1].copy()
    return evidence, state


def _recall(
    memory: Params,
    queries: Queries,
    squares: Values,
    ends: Positions,
    own: Params,
    view: View,
    recipe: Recipe,
) -> tuple[Values, Params]:
    """`squares`, lowered where a remembered window is nearer, and the memory after these windows.

    A few windows are noted in each block of rows, which is as long as a change takes to be
    accepted. When the next block is over too, they are judged.
    """
    spacing = max(drift.BLOCK_ROWS, view.stride)
    blocks = ends // (drift.LASTING_BLOCKS * spacing)
    slot, turn = np.divmod(ends // view.stride, spacing // view.stride)
    noted = np.flatnonzero(turn == (slot * _GOLDEN % 1 * (spacing // view.stride)).astype(int))
    nearest, notes = squares.copy(), {}
    if len(noted):
        notes = {"table": _table(queries[:-2, :, noted]), "squares": squares[noted].T}
    cuts = [0, *(np.flatnonzero(blocks[1:] != blocks[:-1]) + 1).tolist(), len(ends)]
    for start, stop in itertools.pairwise(cuts):
        if memory.get("block") != blocks[start]:
            memory = _next_block(memory, own, recipe) | {"block": np.array(blocks[start])}
        if "table" in memory:
            recalled = _search(memory, queries[:, :, start:stop])
            nearest[start:stop] = np.minimum(squares[start:stop], recalled)
        first, last = np.searchsorted(noted, (start, stop))
        if first < last:
            new = {key: array[:, first:last] for key, array in notes.items()}
            if earlier := memory.get("newer"):
                new = {key: np.concatenate([earlier[key], new[key]], axis=1) for key in new}
            memory = memory | {"newer": new}
    return nearest, memory


def _next_block(memory: Params, own: Params, recipe: Recipe) -> Params:
    """Remember the older block's windows, but for any that was both unlike training and unlike
    most windows around it. That was a passing fault, and must be as strange when it comes again."""
    following = {"older": memory["newer"]} if "newer" in memory else {}
    table = memory.get("table")
    if "older" in memory:
        older = memory["older"]
        both = np.concatenate([one["squares"] for one in (older, *following.values())], axis=1)
        around = np.sort(both, axis=1)[:, (both.shape[1] - 1) // 2]
        limit = np.maximum(1 / own["sharpness"], recipe.gap**2 * around)
        added = older["table"].copy()
        added[:, :, -1][older["squares"] > limit[:, None]] = _FAR
        kept = added.shape[1] - min(recipe.remembered, recipe.references_for(len(added)))
        table = added if table is None else np.concatenate([table[:, kept:], added], axis=1)
    return following if table is None else following | {"table": table}


def _held(found: Values, ends: Positions, rows: int, before: Float[np.ndarray, " _"]) -> Values:
    if len(ends) == rows:
        return found
    latest = np.searchsorted(ends, np.arange(rows), side="right")
    return np.concatenate([before[None], found])[latest]
