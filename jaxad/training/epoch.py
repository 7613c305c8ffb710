"""The epochs of one model as pure functions, and the programs that run many models at once."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from jaxad.data.windows import ceil_div
from jaxad.models.base.method import Params
from jaxad.models.base.neural import Batch, NeuralMethod
from jaxad.nn.prng import PRNGKey
from jaxad.nn.xla import gather
from jaxad.training import devices
from jaxad.training.step import State, meta_update, train_step

Carry = TypeVar("Carry")

# The name of the loop over training steps, in compiled programs and in profiles.
STEPS = "steps"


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
    epochs: Int[Array, ""]  # how many to take in a row; 0 for a model that has stopped
    ends_training: Bool[Array, ""]  # True for the epoch's last chunk with training windows
    settings: dict[str, Float[Array, ""]] | None = None  # this model's, in place of the method's


class Checks(NamedTuple):
    """How a model stands after a chunk."""

    validation_loss: Float[Array, ""]  # summed over the chunk's held-out windows
    finite: Bool[Array, ""]  # whether every weight still is


class Loops(NamedTuple):
    """The lengths of a program's loops.

    A CPU's have none: each ends with the last real turn, so one program serves every series. An
    accelerator would have to ask the host after each turn, so its loops are as long as the longest
    series needs, and a model that has finished ignores the turns that are left.
    """

    epochs: int  # the most in one call
    steps: int | None = None
    validation_steps: int | None = None
    accumulate: bool = True  # whether a gradient is added up over parts of `method.pass_size`


def train_epochs(
    method: NeuralMethod,
    share: devices.WholeBatch,
    loops: Loops,
    state: State,
    chunk: Chunk,
    chunk_step: ChunkStep,
) -> tuple[State, Float[Array, "epoch objective"], Checks]:
    """`train_on_chunk` and `finish_chunk`, for several epochs in a row."""

    def epoch(index: Array, carry: tuple[State, Any]) -> tuple[State, Any]:
        state, history = carry
        own = chunk_step._replace(epoch=chunk_step.epoch + index, epochs=chunk_step.epochs - index)
        state, losses = train_on_chunk(method, share, loops, state, chunk, own)
        adapted, checks = finish_chunk(method, share, loops, state, chunk, own)
        found = losses, checks.validation_loss
        history = jax.tree.map(lambda past, new: past.at[index].set(new), history, found)
        return state._replace(params=adapted or state.params), history

    history = jnp.zeros((loops.epochs, len(state.optimizers))), jnp.zeros(loops.epochs)
    turns = chunk_step.epochs if loops.steps is None else loops.epochs
    state, (losses, held_out) = jax.lax.fori_loop(0, turns, epoch, (state, history))
    # Before the last epoch, a weight that is not finite shows in the next loss.
    finite = (jnp.arange(loops.epochs) < chunk_step.epochs - 1) | _finite(state.params)
    return state, losses, Checks(held_out, finite)


def train_on_chunk(
    method: NeuralMethod,
    share: devices.WholeBatch,
    loops: Loops,
    state: State,
    chunk: Chunk,
    chunk_step: ChunkStep,
) -> tuple[State, Float[Array, " objective"]]:
    """Take a step on each batch of a chunk's training windows, and sum their losses."""
    size, batch_at = method.batch_size, _batches(method, share, chunk, chunk_step)
    count = jnp.where(chunk_step.epochs > 0, chunk.training_count, 0)
    order = chunk.training_ends[: loops.steps and loops.steps * size]
    if method.shuffle:
        order = _shuffle(order, count, _step_key(state).fold_in("order"))

    def train(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        state, sums = carry
        batch = batch_at(index, order, count, _step_key(state))
        state, losses = train_step(method, share, state, batch, loops.accumulate)
        return state, sums + losses * jnp.minimum(size, count - index * size)

    with jax.named_scope(STEPS):
        start = state, jnp.zeros(len(state.optimizers))
        return _repeat(ceil_div(count, size), loops.steps, train, start)


def finish_chunk(
    method: NeuralMethod,
    share: devices.WholeBatch,
    loops: Loops,
    state: State,
    chunk: Chunk,
    chunk_step: ChunkStep,
) -> tuple[Params | None, Checks]:
    """Take the epoch's MAML step if it is due, then measure the loss on the held-out windows.

    Gives the new parameters, or None for a method without that step. It needs no optimiser.
    """
    params, key, active = state.params, _step_key(state), chunk_step.epochs > 0
    batch_at = _batches(method, share, chunk, chunk_step)
    if meta := method.meta_step():
        count = jnp.where(active, chunk.training_count, 0)
        order = _shuffle(chunk.training_ends, count, key.fold_in("meta"))
        batch = batch_at(0, order, count, key.fold_in("meta"))
        due = (active & chunk_step.ends_training).astype(jnp.int32)
        params = _repeat(
            due,
            None if loops.steps is None else 1,
            lambda _, own: meta_update(method, meta, share, own, batch),
            params,
        )

    held_out = jnp.zeros(())
    if len(chunk.validation_ends):
        prepared = method.prepare(params)
        count = jnp.where(active, chunk.validation_count, 0)

        def validate(index: Array, total: Array) -> Array:
            batch = batch_at(index, chunk.validation_ends, count, key)
            return total + jnp.sum(batch.mask * method.validation_loss(prepared, batch.windows))

        batches = ceil_div(count, method.batch_size)
        held_out = _repeat(batches, loops.validation_steps, validate, held_out)
        held_out = share.mean(held_out) * share.shares

    return params if meta else None, Checks(held_out, _finite(params))


def _finite(params: Params) -> Bool[Array, ""]:
    # Joined, they take three kernels to check. Apart, they would take three each.
    return jnp.isfinite(jnp.concatenate(jax.tree.leaves(params), axis=None)).all()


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


def _repeat(
    times: Int[Array, ""], length: int | None, step: Callable[[Array, Carry], Carry], carry: Carry
) -> Carry:
    """Take `times` steps, in a loop of a fixed `length` if there is one."""
    if length is None:
        return jax.lax.fori_loop(jnp.zeros_like(times), times, step, carry)

    def step_if_due(index: Array, old: Carry) -> Carry:
        return optax.tree.where(index < times, step(index, old), old)

    return jax.lax.fori_loop(0, length, step_if_due, carry)


class Programs(NamedTuple):
    """An epoch's functions, for arrays that start with [device, replica]."""

    train: Callable[..., Any]  # `train_epochs` or, if there is a `finish`, `train_on_chunk`
    finish: Callable[..., Any] | None = None


@devices.cached
def epoch_programs(method: NeuralMethod, shares: int, vectorize: bool, loops: Loops) -> Programs:
    """The programs for replicas that are one model each, whose batch is split `shares` ways."""
    share = devices.SplitBatch(shares) if shares > 1 else devices.WholeBatch()

    def program(function: Callable[..., Any], donate: bool) -> Callable[..., Any]:
        def replica(inputs: tuple[State, Chunk, ChunkStep]) -> Any:
            settings: dict[str, Any] = inputs[2].settings or {}
            return function(dataclasses.replace(method, **settings), share, loops, *inputs)

        def replicas(*inputs: Any) -> Any:
            with jax.default_matmul_precision(method.matmul_precision):
                return jax.vmap(replica)(inputs) if vectorize else jax.lax.map(replica, inputs)

        replicas.__name__ = function.__name__  # for JAX's logs and profiles
        return devices.on_each(replicas, heavy_products=method.heavy_products, donate_first=donate)

    if loops.epochs == 1 and (method.patience or method.meta_step()):
        # Apart, the two compile at the same time.
        return Programs(program(train_on_chunk, donate=True), program(finish_chunk, donate=False))
    return Programs(program(train_epochs, donate=True))
