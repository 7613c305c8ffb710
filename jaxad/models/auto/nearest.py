"""Nearest-window views: how far a channel's latest window is from any window of its training.

The idea is DualRefKNN's. A window is described by a few numbers, none of which depends on its
level, so these views stay sharp on a channel that has drifted. The search is a batch of matrix
products of one fixed shape, whatever the rows, channels and lengths, so it compiles once.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.linalg import helmert

from jaxad.data.scaling import Values
from jaxad.data.windows import pad_start
from jaxad.models.base.method import Params

Features = Float[np.ndarray, "channel 7 _window"]
Positions = Int[np.ndarray, " _window"]

REFERENCES = 256
# A length is used only if training holds this many windows of it, end to end.
_FILLS = 4
# As in the linear views: evidence is log(2) at this many usual distances, plus a floor.
_NOTABLE, _FLOOR = 2.5, 0.05
# The least spread of a feature or of a window, as a share of the channel's range.
_RESOLUTION = 0.003
_SEGMENTS = 8
_SHAPE_BASIS = (helmert(_SEGMENTS) / _SEGMENTS**0.5).astype(np.float32)
# Tiles in a call, and windows in a tile: for many rows, and for a stream's few.
_BULK, _LIVE = (16, 128), (64, 1)
_FAR = np.float32(1e30)


class View(NamedTuple):
    """Windows of `length` rows, a power of two, described by their "texture" or their "shape"."""

    kind: str
    length: int

    @property
    def name(self) -> str:
        return f"{self.kind}_{self.length}"

    @property
    def stride(self) -> int:
        """Windows are compared this many rows apart."""
        return max(2, self.length // 4)

    def ends(self, position: int, rows: int) -> Positions:
        """Which of `rows` rows end a window that is compared, if the first is row `position`."""
        first = max(self.length - 1 - position, (-1 - position) % self.stride)
        return np.arange(first, rows, self.stride)


def describe(values: Values, ends: dict[View, Positions]) -> Iterator[tuple[View, Features]]:
    """The features of each view's windows that end at those rows of `values`.

    Texture is the deviation; the mean, root mean square and largest absolute step; the reach above
    and below the mean; and the tilt. Shape is the means of eight segments, z-normalised. Each
    length's statistics come from two of the half length's, so all cost little more than one.
    """
    values = np.ascontiguousarray(values.T)
    starts = {view: ends[view] - (view.length - 1) for view in ends}
    grids = _grids(starts)
    steps = np.abs(np.diff(values, axis=1, prepend=values[:, :1]))
    averages = np.stack([values, np.zeros_like(values), steps, steps * steps])
    maxima = np.stack([values, -values, steps])
    means = {1: values}
    for half, length in itertools.pairwise(grids):
        left, right = grids[half].halves(grids[length], half, averages.shape[2])
        tilt = (averages[0, :, right] - averages[0, :, left]) / 2
        averages = averages[:, :, right] + averages[:, :, left]
        averages /= 2
        averages[1] += tilt * tilt
        maxima = np.maximum(maxima[:, :, right], maxima[:, :, left])
        means[length] = averages[0]
        for view in (view for view in ends if view.length == length):
            chosen = grids[length].locate(starts[view])
            mean, variance, step, squared_step = averages.take(chosen, axis=2)
            if view.kind == "texture":
                high, low, leap = maxima.take(chosen, axis=2)
                roots = np.sqrt(variance), np.sqrt(squared_step)
                reaches = high - mean, low + mean
                yield view, np.stack([*roots, step, leap, *reaches, tilt.take(chosen, axis=1)], 1)
            else:
                segment = length // _SEGMENTS
                segments = starts[view][None] + segment * np.arange(_SEGMENTS)[:, None]
                pooled = means[segment].take(grids[segment].locate(segments), axis=1)
                pooled -= mean[:, None]
                pooled /= (np.sqrt(variance) + _RESOLUTION)[:, None]
                yield view, _SHAPE_BASIS @ pooled


class _Grid(NamedTuple):
    """The windows of one length that are worked out: those that start at `first + i * spacing`."""

    first: int
    spacing: int

    def locate(self, starts: Any) -> Any:
        return (starts - self.first) // self.spacing

    def halves(self, longer: "_Grid", length: int, count: int) -> tuple[slice, slice]:
        """Which of its `count` windows of `length` rows begin, and end, those of twice that."""
        first, shift = self.locate(longer.first), length // self.spacing
        step = longer.spacing // self.spacing
        return slice(first, count - shift, step), slice(first + shift, count, step)


def _grids(starts: dict[View, Positions]) -> dict[int, _Grid]:
    """For the lengths 1, 2, 4 and so on, the sparsest grid that serves the views' windows."""
    longest = max(starts, key=lambda view: view.length)
    origin, length = int(starts[longest][0]), longest.length
    grids, spacing = {}, 0
    while length:
        own = [np.gcd.reduce(starts[view] - origin) for view in starts if view.length == length]
        spacing = math.gcd(spacing, length, *own)
        grids[length] = _Grid(origin % spacing, spacing)
        length //= 2
    return dict(reversed(grids.items()))


def learn(runs: Sequence[Values], wanted: Sequence[View]) -> tuple[Params, dict[str, Values]]:
    """Each view's reference windows, and its evidence in every training row. There a window is
    compared only with references that are far from it in time."""
    lengths = np.array([len(run) for run in runs])
    rows, starts = np.concatenate(runs), np.cumsum(lengths) - lengths
    ends = {
        view: np.concatenate([at + view.ends(0, n) for at, n in zip(starts, lengths, strict=True)])
        for view in wanted
        if (lengths // view.length).sum() >= _FILLS and rows.shape[1]
    }
    if not ends:
        return {}, {}
    # References end at any row, so that they cover every phase of a cycle.
    chosen = {view: _spread(view, starts, lengths) for view in ends}
    both = {view: np.concatenate([chosen[view], ends[view]]) for view in ends}
    learnt, evidence = {}, {}
    for view, features in _describe_all(rows, both).items():
        own = _references(view, features, chosen[view])
        apart = max(view.length, len(rows) // 10)
        found = _distances(own, features[:, :, len(chosen[view]) :], ends[view], apart)
        own["apart"] = np.array(apart)
        own["sharpness"] = (_NOTABLE * np.sqrt(found.mean(axis=0)) + _FLOOR) ** -2
        held = _held(np.log(1 + found * own["sharpness"][None]), ends[view], len(rows))
        for start in starts:
            held[start : start + view.length - 1] = 0
        learnt[view.name], evidence[view.name] = own, held
    return learnt, evidence


def _spread(view: View, starts: Positions, lengths: Positions) -> Positions:
    """The ends of the reference windows. Steps of the golden ratio keep in step with no cycle."""
    whole = [at + np.arange(view.length - 1, n) for at, n in zip(starts, lengths, strict=True)]
    every = np.concatenate(whole)
    count = min(REFERENCES, math.ceil(2 * len(every) / view.stride))
    shares = (np.arange(count) + np.arange(count) * 0.6180339887 % 1) / count
    return every[(shares * len(every)).astype(int)]


def _describe_all(rows: Values, ends: dict[View, Positions]) -> dict[View, Features]:
    """As `describe`, a few channels at a time to keep the work in the processor's cache."""
    step = max(1, 2**15 // len(rows))
    parts = [
        dict(describe(rows[:, first : first + step], ends))
        for first in range(0, rows.shape[1], step)
    ]
    return {view: np.concatenate([part[view] for part in parts]) for view in ends}


def _references(view: View, features: Features, ends: Positions) -> Params:
    """The first windows, standardised by all, in the form that `_nearest` multiplies."""
    centre, scale = features.mean(axis=2), np.ones(features.shape[:2], np.float32)
    if view.kind == "texture":
        scale = (features.std(axis=2) + _RESOLUTION) * np.float32(features.shape[1] ** 0.5)
    windows = (features[:, :, : len(ends)] - centre[:, :, None]) / scale[:, :, None]
    terms = np.concatenate([-2 * windows, (windows * windows).sum(axis=1, keepdims=True)], axis=1)
    table = np.ascontiguousarray(terms.swapaxes(1, 2))
    return {"centre": centre, "scale": scale, "table": table, "ends": ends.astype(np.int32)}


def advance(
    learnt: Params, state: Params, values: Values, position: int, rows: int, own: bool = False
) -> tuple[dict[str, Values], Params]:
    """Each view's evidence in the last `rows` rows of `values`, and the next state.

    A window's evidence stands until the next is compared. With `own`, the series is the training
    series itself, so references that overlap a window or lie near it are passed over.
    """
    used = [View(kind, int(length)) for kind, length in (name.split("_") for name in learnt)]
    due = {view: ends for view in used if len(ends := view.ends(position, rows))}
    fresh = {}
    if due:
        lead = max(view.length for view in due)
        recent = pad_start(values, 1)[-(lead + rows) :]
        in_recent = {view: ends + len(recent) - rows for view, ends in due.items()}
        for view, features in _describe_all(recent, in_recent).items():
            apart = int(learnt[view.name]["apart"]) if own else 0
            found = _distances(learnt[view.name], features, due[view] + position, apart)
            fresh[view] = np.log(1 + found * learnt[view.name]["sharpness"][None])
    evidence = {}
    for view in used:
        before = state.get(view.name, np.zeros(values.shape[1], np.float32))
        if view in fresh:
            evidence[view.name] = _held(fresh[view], due[view], rows, before)
        else:
            evidence[view.name] = np.repeat(before[None], rows, axis=0)
    return evidence, {name: held[-1].copy() for name, held in evidence.items()}


def _held(
    found: Values, ends: Positions, rows: int, before: Float[np.ndarray, " _"] | None = None
) -> Values:
    first = np.zeros_like(found[:1]) if before is None else before[None]
    return np.concatenate([first, found])[np.searchsorted(ends, np.arange(rows), side="right")]


def _distances(learnt: Params, features: Features, ends: Positions, apart: int) -> Values:
    """The squared distance from each window to the nearest reference, `[window, channel]`, among
    those that end at least `apart` rows from it."""
    channels, _, count = features.shape
    tiles, width = _LIVE if count <= 2 and not apart else _BULK
    per_channel = math.ceil(count / width)
    windows = (features - learnt["centre"][:, :, None]) / learnt["scale"][:, :, None]
    # |q - r|² = |q|² + (-2r, |r|²) · (q, 1), and only the product depends on the reference.
    queries = np.ones((channels, 8, per_channel * width), np.float32)
    queries[:, :7, :count] = windows
    queries = queries.reshape(channels, 8, per_channel, width)
    query_ends = np.resize(ends.astype(np.int32), (per_channel, width))
    # Repeating references to fill the fixed shape changes no minimum.
    table, table_ends = learnt["table"], learnt["ends"]
    if len(table_ends) < REFERENCES:
        filled = np.arange(REFERENCES) % len(table_ends)
        table, table_ends = table[:, filled], table_ends[filled]

    devices, calls = _devices(), []
    for call, first in enumerate(range(0, channels * per_channel, tiles)):
        order = np.arange(first, first + tiles) % (channels * per_channel)
        channel, part = np.divmod(order, per_channel)
        arguments = table[channel], queries[channel, :, part]
        with jax.default_device(devices[call % len(devices) if width > 1 else 0]):
            if apart:
                calls.append(_nearest_apart(*arguments, table_ends, query_ends[part], apart))
            else:
                calls.append(_nearest(*arguments))
    lowest = np.concatenate(calls)[: channels * per_channel].reshape(channels, -1)[:, :count]
    # A window with no reference far enough away is given the benefit of the doubt.
    squares = np.where(lowest < _FAR, lowest + (windows * windows).sum(axis=1), 0)
    return np.maximum(squares, 0).T


def _devices() -> Sequence[Any]:
    """The CPU's, even beside an accelerator: a fit makes hundreds of tiny calls between NumPy's."""
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError:  # The user has left it out, as JAX_PLATFORMS=cuda does.
        return jax.local_devices()


def _products(
    table: Float[Array, "reference 8"], queries: Float[Array, "8 window"]
) -> Float[Array, "reference window"]:
    return jnp.matmul(table, queries, precision="highest")


@jax.jit
@jax.vmap
def _nearest(
    table: Float[Array, "reference 8"], queries: Float[Array, "8 window"]
) -> Float[Array, " window"]:
    return _products(table, queries).min(axis=0)


@jax.jit
def _nearest_apart(
    tables: Float[Array, "tile reference 8"],
    queries: Float[Array, "tile 8 window"],
    table_ends: Int[Array, " reference"],
    query_ends: Int[Array, "tile window"],
    apart: Int[Array, ""],
) -> Float[Array, "tile window"]:
    near = jnp.abs(table_ends[None, :, None] - query_ends[:, None]) < apart
    return jnp.where(near, _FAR, jax.vmap(_products)(tables, queries)).min(axis=1)
