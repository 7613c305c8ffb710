"""A network's errors for scaled rows, from the devices, in bounded memory."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxad.data.scaling import Values
from jaxad.data.windows import ceil_div
from jaxad.models.base.method import Errors, Method, Params, Scorer
from jaxad.models.base.neural import NeuralMethod, rows_scorer, score_windows
from jaxad.training import devices, memory
from jaxad.training.start import parameter_shapes

# Waits for work that is queued on the devices, and gives its errors in parts.
Pending = Callable[[], list[Errors]]

# About how many rows one device scores in one call. A window that scores a block of rows does
# less work for each, so it takes more to repay the call's work on the weights.
_BULK_ROWS, _BULK_BLOCK_ROWS = 2048, 12_000
_LIVE_ROWS = 32
# An accelerator scores up to this many rows of a model as one batch, in steps of the second.
_ACCELERATOR_ROWS, _ACCELERATOR_STEP = 16_384, 1024


class Batching(NamedTuple):
    """How one call takes a model's windows: up to `batches` in turn, of `windows` each."""

    windows: int
    batches: int


def bulk_batching(method: NeuralMethod, channels: int, rows: int = _ACCELERATOR_ROWS) -> Batching:
    """Batches that fit a CPU's cache, or one of up to `rows` rows that fits an accelerator."""
    block = method.block or 1
    if devices.on_cpu():
        rows = _BULK_ROWS if block == 1 else _BULK_BLOCK_ROWS
        return Batching(method.scoring_batch, max(1, rows // (method.scoring_batch * block)))
    rows = min(_ACCELERATOR_ROWS, ceil_div(rows, _ACCELERATOR_STEP) * _ACCELERATOR_STEP)
    room = memory.budget() // memory.window_bytes(method.as_compiled(), channels)
    return Batching(max(1, min(ceil_div(rows, block), room)), 1)


def live_batching(method: NeuralMethod) -> Batching:
    """For a quick answer on a few rows. An accelerator takes them all as soon as it takes one."""
    windows = max(1, _LIVE_ROWS // (method.block or 1))
    return Batching(1, windows) if devices.on_cpu() else Batching(windows, 1)


class Packing(NamedTuple):
    """How parameters lie in one vector. Sending each to a device costs as much as 100 scores."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    def unpack(self, packed: Float[Array, " parameter"]) -> Params:
        """The parameters as the method knows them."""
        sizes = [math.prod(shape) for shape in self.shapes]
        parts = jnp.split(packed, np.cumsum(sizes[:-1], dtype=int))
        return jax.tree.unflatten(self.structure, map(jnp.reshape, parts, self.shapes))


def pack(params: Params) -> tuple[Packing, Float[np.ndarray, " parameter"]]:
    """All parameters as one vector, and the way back."""
    leaves, structure = jax.tree.flatten(params)
    return Packing(structure, tuple(map(np.shape, leaves))), np.concatenate(leaves, axis=None)


class DeviceScorer:
    """Holds weights on the devices, and queues rows to be scored with them.

    `params` has one model for all `used` devices, or else the same number of models for each
    device, which vmaps them.
    """

    def __init__(
        self, method: NeuralMethod, params: Sequence[Params], used: int, batching: Batching
    ) -> None:
        self._lead, self._block = method.lead, method.block or 1
        self._grid = (used, ceil_div(len(params), used))
        self._batch_rows = batching.windows * self._block
        self._capacity = batching.batches * self._batch_rows
        packings, vectors = zip(*map(pack, params), strict=True)
        self._program = scoring_program(method.as_compiled(), packings[0], *batching)
        if len(params) == 1:
            self._weights = devices.replicate(vectors[0][None], used)
        else:
            self._weights = devices.distribute(np.stack(vectors).reshape(*self._grid, -1))

    def queue_shared(self, rows: Values) -> Pending:
        """Start on one model's rows, which the devices share out."""
        count, used = len(rows) - self._lead, self._grid[0]
        calls = []
        for first in range(0, count, used * self._capacity):
            left = min(count - first, used * self._capacity)
            share = ceil_div(left, used * self._batch_rows) * self._batch_rows
            starts = range(first, first + used * share, share)
            calls.append(self._queue([rows[at : at + self._lead + share] for at in starts]))
        return lambda: [part for call in calls for part in call()]

    def queue_each(self, series: Sequence[Values]) -> Pending:
        """Start on one series for each model. The errors come as one part for each."""
        size = self._lead + self._capacity
        starts = range(0, max(map(len, series)) - self._lead, self._capacity)
        calls = [self._queue([rows[at : at + size] for rows in series]) for at in starts]

        def wait() -> list[Errors]:
            by_call = [call() for call in calls]
            return [np.concatenate(parts) for parts in zip(*by_call, strict=True)]

        return wait

    def call(self, channels: int) -> devices.Call:
        """Its program with arguments for this many channels, to compile ahead of time."""
        no_rows = [np.zeros((0, channels), np.float32)] * math.prod(self._grid)
        return devices.Call(self._program, self._arguments(no_rows)[0])

    def _arguments(
        self, parts: Sequence[Values]
    ) -> tuple[tuple[Array, ...], Int[np.ndarray, " part"]]:
        """What the program takes, and how many rows of each part it will score."""
        shape = (self._lead + self._capacity, parts[0].shape[1])
        slabs = np.zeros((len(parts), *shape), np.float32)
        for slab, rows in zip(slabs, parts, strict=True):
            slab[: len(rows)] = rows
        counts = np.array([max(0, len(rows) - self._lead) for rows in parts], np.int32)
        longest = counts.reshape(self._grid).max(axis=1)
        inputs = devices.distribute((slabs.reshape(*self._grid, *shape), longest))
        return (self._weights, *inputs), counts

    def _queue(self, parts: Sequence[Values]) -> Pending:
        arguments, counts = self._arguments(parts)
        result = self._program(*arguments)

        def wait() -> list[Errors]:
            found = [errors for device in devices.collect_each(result) for errors in device]
            return [errors[:count] for errors, count in zip(found, counts, strict=True)]

        return wait


def scoring_call(method: NeuralMethod, device_count: int, channels: int) -> devices.Call:
    """What `network_scorer` will run for a model of this many channels."""
    params = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), parameter_shapes(method, channels))
    batching = bulk_batching(method, channels)
    return DeviceScorer(method, [params], devices.count(device_count), batching).call(channels)


def network_scorer(method: Method, params: Params, device_count: int, live: bool) -> Scorer:
    """A scorer for many rows on `device_count` devices (0 is all), or for a few `live` ones."""
    assert isinstance(method, NeuralMethod)
    used = 1 if live else devices.count(device_count)
    scorer = functools.lru_cache(maxsize=1)(functools.partial(DeviceScorer, method, [params], used))

    def errors(rows: Values) -> Errors:
        batching = live_batching(method) if live else bulk_batching(method, rows.shape[1])
        return np.concatenate(scorer(batching).queue_shared(rows)())

    return lambda rows, position: memory.split_until_it_fits(lambda: errors(rows))


@devices.cached
def scoring_program(
    method: NeuralMethod, packing: Packing, batch: int, batches: int
) -> Callable[..., Any]:
    """Scores the first `count` rows of each of a device's models, `batch` windows at a time."""
    block = method.block or 1
    step = batch * block

    def of_model(
        packed: Float[Array, " parameter"], rows: Float[Array, "time channel"], count: Array
    ) -> Float[Array, "scored *error"]:
        params = packing.unpack(packed)
        score_rows = rows_scorer(method, params) if batch > 1 else one_by_one(params)

        @jax.jit  # so that asking for its shape does not trace the model a second time
        def of_batch(index: Array) -> Array:
            found = score_rows(jax.lax.dynamic_slice_in_dim(rows, index * step, method.lead + step))
            return found if block == 1 else found.reshape(step, *found.shape[2:])

        def add_batch(index: Array, found: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(found, of_batch(index), index * step, axis=0)

        if batches == 1:  # an accelerator would ask the host before each turn of the loop below
            return of_batch(jnp.int32(0))
        one = jax.eval_shape(of_batch, jnp.int32(0))
        blank = jnp.zeros((batches * step, *one.shape[1:]), one.dtype)
        return jax.lax.fori_loop(jnp.int32(0), ceil_div(count, step), add_batch, blank)

    def one_by_one(params: Params) -> Callable[[Array], Array]:
        # A few live rows would not repay the work that `row_scorer` does on the weights.
        return lambda window: score_windows(method, params, window[None])

    def errors(
        packed: Float[Array, "model parameter"],
        rows: Float[Array, "model time channel"],
        count: Int[Array, ""],
    ) -> Float[Array, "model scored *error"]:
        with jax.default_matmul_precision(method.matmul_precision):
            if len(packed) == 1:
                return of_model(packed[0], rows[0], count)[None]
            return jax.vmap(of_model, (0, 0, None))(packed, rows, count)

    return devices.on_each(errors, heavy_products=method.heavy_products)
