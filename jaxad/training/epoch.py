"""One epoch of one model as two pure functions, and the programs that run many of them at once.

The training steps are one program, and what follows them is another, so that both compile at once.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxad.data.windows import ceil_div
from jaxad.models.base.method import Params
from jaxad.models.base.neural import Batch, NeuralMethod
from jaxad.nn.prng import PRNGKey
from jaxad.nn.xla import gather
from jaxad.training import devices
from jaxad.training.step import State, meta_update, train_step

Carry = TypeVar("Carry")


class Chunk(NamedTuple):
    """Rows and the windows in them, padded to one size so that all entities share a program."""

    rows: Float[Array, "capacity channel"]
    training_ends: Int[Array, " training_capacity"]
    training_count: Int[Array, ""]
    validation_ends: Int[Array, " validation_capacity"]
    validation_count: Int[Array, ""]


class ChunkStep(NamedTuple):
    """What to do with a chunk. Most series are a single chunk."""

    epoch: Int[Array, ""]
    active: Bool[Array, ""]  # False for a model that has stopped
    ends_training: Bool[Array, ""]  # True for the epoch's last chunk with training windows


class Checks(NamedTuple):
    """How a model stands after a chunk."""

    validation_loss: Float[Array, ""]  # summed over the chunk's held-out windows
    finite: Bool[Array, ""]  # whether every weight still is


def train_on_chunk(
    method: NeuralMethod,
    share: devices.WholeBatch,
    state: State,
    chunk: Chunk,
    chunk_step: ChunkStep,
) -> tuple[State, Float[Array, " objective"]]:
    """Take a step on each batch of a chunk's training windows, and sum their losses."""
    size, batch_at = method.batch_size, _batches(method, share, chunk, chunk_step)
    count = jnp.where(chunk_step.active, chunk.training_count, 0)
    order = chunk.training_ends
    if method.shuffle:
        order = _shuffle(order, count, _step_key(state).fold_in("order"))

    def train(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        state, sums = carry
        batch = batch_at(index, order, count, _step_key(state))
        state, losses = train_step(method, share, state, batch)
        return state, sums + losses * jnp.minimum(size, count - index * size)

    return _repeat(ceil_div(count, size), train, (state, jnp.zeros(len(state.optimizers))))


def finish_chunk(
    method: NeuralMethod,
    share: devices.WholeBatch,
    state: State,
    chunk: Chunk,
    chunk_step: ChunkStep,
) -> tuple[Params | None, Checks]:
    """Take the epoch's MAML step if it is due, then measure the loss on the held-out windows.

    Gives the new parameters, or None for a method without that step. It needs no optimiser.
    """
    params, key = state.params, _step_key(state)
    batch_at = _batches(method, share, chunk, chunk_step)
    if meta := method.meta_step():
        count = jnp.where(chunk_step.active, chunk.training_count, 0)
        order = _shuffle(chunk.training_ends, count, key.fold_in("meta"))
        batch = batch_at(0, order, count, key.fold_in("meta"))
        due = (chunk_step.active & chunk_step.ends_training).astype(jnp.int32)
        params = _repeat(due, lambda _, own: meta_update(method, meta, share, own, batch), params)

    held_out = jnp.zeros(())
    if len(chunk.validation_ends):
        prepared = method.prepare(params)
        count = jnp.where(chunk_step.active, chunk.validation_count, 0)

        def validate(index: Array, total: Array) -> Array:
            batch = batch_at(index, chunk.validation_ends, count, key)
            return total + jnp.sum(batch.mask * method.validation_loss(prepared, batch.windows))

        held_out = _repeat(ceil_div(count, method.batch_size), validate, held_out)
        held_out = share.mean(held_out) * share.shares

    # Joined, they take three kernels to check. Apart, they would take three each.
    finite = jnp.isfinite(jnp.concatenate(jax.tree.leaves(params), axis=None)).all()
    return params if meta else None, Checks(held_out, finite)


def _batches(
    method: NeuralMethod, share: devices.WholeBatch, chunk: Chunk, chunk_step: ChunkStep
) -> Callable[[Array | int, Array, Array, PRNGKey], Batch]:
    """A function that gives this device's share of batch `index` of the first `count` windows."""
    size = method.batch_size

    def batch_at(index: Array | int, ends: Array, count: Array, prng: PRNGKey) -> Batch:
        share_size = ceil_div(size, share.shares)
        places = share.index() * share_size + jnp.arange(share_size)
        mask = (places < size) & (index * size + places < count)
        # Padding repeats a real window, so that it cannot make a loss infinite.
        windows = gather(chunk.rows, ends[index * size + places * mask], method.span)
        return Batch(
            windows, mask, chunk_step.epoch.astype(jnp.float32), prng.fold_in(places), share.join
        )

    return batch_at


def _step_key(state: State) -> PRNGKey:
    return PRNGKey(state.seed).fold_in(state.step)


def _shuffle(ends: Int[Array, " capacity"], count: Array, prng: PRNGKey) -> Int[Array, " capacity"]:
    """Permute the first `count` entries, in a way that does not depend on the padding."""
    places = jnp.arange(len(ends))
    keys = jnp.where(places < count, prng.fold_in(places).seeds >> 1, jnp.uint32(2**31))
    return jax.lax.sort_key_val(keys, ends)[1]


def _repeat(times: Int[Array, ""], step: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    """Take `times` steps. Under vmap, the loop ends with the model that needs the most.

    A scan would have to be as long as the padding allows, and under vmap a `cond` skips nothing.
    """
    return jax.lax.fori_loop(jnp.zeros_like(times), times, step, carry)


class Programs(NamedTuple):
    """`train_on_chunk` and `finish_chunk` for arrays that start with [device, replica]."""

    train: Callable[..., Any]
    finish: Callable[..., Any]


@functools.lru_cache(maxsize=32)
def epoch_programs(method: NeuralMethod, shares: int, width: int) -> Programs:
    """The programs for replicas that are one model each.

    A batch is split `shares` ways. A device vmaps `width` of its replicas at a time, which must
    divide their number.
    """
    share = devices.SplitBatch(shares) if shares > 1 else devices.WholeBatch()

    def program(function: Callable[..., Any], donate: bool) -> Callable[..., Any]:
        def replica(inputs: tuple[State, Chunk, ChunkStep]) -> Any:
            return function(method, share, *inputs)

        def replicas(states: State, chunks: Chunk, chunk_steps: ChunkStep) -> Any:
            inputs = (states, chunks, chunk_steps)
            with jax.default_matmul_precision(method.matmul_precision):
                if width == 1:
                    return jax.lax.map(replica, inputs)
                if width == len(chunk_steps.active):
                    return jax.vmap(replica)(inputs)
                # Models of like length go together. Those that have stopped come last, and a group
                # of them takes no step.
                order = jnp.argsort(-chunks.training_count * chunk_steps.active)
                results = jax.lax.map(replica, _take(inputs, order), batch_size=width)
                return _take(results, jnp.argsort(order))

        replicas.__name__ = function.__name__  # for JAX's logs and profiles
        return devices.on_each(replicas, heavy_products=method.heavy_products, donate_first=donate)

    return Programs(program(train_on_chunk, donate=True), program(finish_chunk, donate=False))


def _take(tree: Carry, order: Int[Array, " replica"]) -> Carry:
    return jax.tree.map(lambda x: x[order], tree)
