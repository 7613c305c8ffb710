"""The state of one model in training, and one step of it."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, UInt32

from jaxad.data.windows import ceil_div
from jaxad.errors import JaxadWarning
from jaxad.models.base.method import Params
from jaxad.models.base.networks import STATISTICS, training
from jaxad.models.base.neural import Batch, Loss, MetaStep, NeuralMethod, Objective
from jaxad.models.base.overrides import outdated
from jaxad.nn.xla import cpu_forms, in_cpu_forms, materialize
from jaxad.training.devices import WholeBatch
from jaxad.training.maml import ScalarLoss, descend, maml


class State(NamedTuple):
    """All that decides the rest of a model's training."""

    params: Params
    optimizers: tuple[optax.OptState, ...]  # one for each objective
    seed: UInt32[Array, ""]
    step: Int[Array, ""]


def initial_state(method: NeuralMethod, params: Params, seed: UInt32[Array, ""]) -> State:
    """The state before the first step."""
    optimizers = tuple(
        objective.optimizer.init(owned(objective, params)) for objective in method.objectives()
    )
    return State(params, optimizers, seed, jnp.int32(0))


def train_step(
    method: NeuralMethod, share: WholeBatch, state: State, batch: Batch, accumulate: bool = True
) -> tuple[State, Float[Array, " objective"]]:
    """Lower each objective in turn. Gives the losses, each as it was before its own update.

    With `accumulate`, a gradient is added up over passes of the method's `pass_size`.
    """
    # A subclass's own loss may take statistics across windows, which passes would cut up.
    changed = outdated(method, "pass_size", "objectives", *method.loss_names())
    pass_size = method.pass_size if accumulate and not changed else None
    params, optimizers, losses = state.params, [], []
    for index, objective in enumerate(method.objectives()):
        prng = None if batch.prng is None else batch.prng.fold_in(index)
        own, own_batch = owned(objective, params), batch._replace(prng=prng)
        if STATISTICS in params:
            found, statistics = _with_statistics(method, objective, share, params, own_batch)
            params = params | {STATISTICS: share.mean(statistics)}
        else:
            found = _value_and_grad(method, objective, params, own_batch, pass_size)
        value, gradient = materialize(share.mean(found))
        updates, optimizer = objective.optimizer.update(gradient, state.optimizers[index], own)
        updates = optax.tree.scale(method.rate_factor(batch.epoch), updates)
        params = params | optax.apply_updates(own, updates)
        optimizers.append(optimizer)
        losses.append(value)
    return State(params, tuple(optimizers), state.seed, state.step + 1), jnp.stack(losses)


def meta_update(
    method: NeuralMethod, meta: MetaStep, share: WholeBatch, params: Params, batch: Batch
) -> Params:
    """Take one second-order MAML step."""
    inner_rate = meta.inner_rate * method.rate_factor(batch.epoch)
    # It runs once an epoch, so a CPU's faster forms would not repay their compiling.
    with cpu_forms(False):
        loss = batch_mean(meta.loss, batch, share)
        gradient = jax.grad(maml(loss, inner_rate, share.mean))(params)
    return descend(params, share.mean(gradient), meta.outer_rate)


def batch_mean(loss: Loss, batch: Batch, share: WholeBatch | None = None) -> ScalarLoss:
    """`loss` as one number, whose mean over the devices is the mean over the real windows."""

    def mean(params: Params) -> Float[Array, ""]:
        with training(batch, share.index() if share and STATISTICS in params else 0):
            return jnp.sum(_weights(batch) * loss(params, batch))

    return mean


def _weights(batch: Batch) -> Float[Array, " batch"]:
    return batch.mask / jnp.maximum(batch.whole(batch.mask).mean() * len(batch.mask), 1e-9)


def owned(objective: Objective, params: Params) -> Params:
    """The subtrees that `objective` may change."""
    return {name: params[name] for name in objective.subtrees or params if name != STATISTICS}


def _with_statistics(
    method: NeuralMethod, objective: Objective, share: WholeBatch, params: Params, batch: Batch
) -> tuple[tuple[Float[Array, ""], Params], Params]:
    """As `_value_and_grad` in one pass, and the running statistics that the loss leaves."""

    def mean(own: Params) -> tuple[Float[Array, ""], Params]:
        with training(batch, share.index()) as opened:
            losses = objective.loss(method.prepare(params | own), batch)
        if opened.frozen and not opened.normalised:
            warnings.warn(
                f"a loss of {type(method).__name__} runs every BatchNorm on its running averages,"
                " which it then never updates: call the network in training mode, as in"
                " self.apply(params, batch.windows, train=True)",
                JaxadWarning,
                stacklevel=1,
            )
        return jnp.sum(_weights(batch) * losses), opened.statistics or params[STATISTICS]

    (value, statistics), gradient = jax.value_and_grad(mean, has_aux=True)(owned(objective, params))
    return (value, gradient), statistics


def _value_and_grad(
    method: NeuralMethod, objective: Objective, params: Params, batch: Batch, pass_size: int | None
) -> tuple[Float[Array, ""], Params]:
    """Of `batch_mean`, for the owned subtrees."""
    size, own = len(batch.mask), owned(objective, params)
    if not pass_size or size <= pass_size or size % pass_size:
        mean = batch_mean(objective.loss, batch)
        return jax.value_and_grad(lambda own: mean(method.prepare(params | own)))(own)

    def prepare(own: Params) -> Params:
        prepared = method.prepare(params | own)
        return {name: prepared[name] for name in prepared if name in own or name not in params}

    prepared, to_own = jax.vjp(prepare, own)
    by_window = (_weights(batch), batch.windows, batch.mask, batch.prng)
    passes = jax.tree.map(lambda x: x.reshape(-1, pass_size, *x.shape[1:]), by_window)

    def add_pass(index: Array, total: Any) -> Any:
        weights, windows, mask, prng = jax.tree.map(lambda x: jnp.asarray(x)[index], passes)
        part = batch._replace(windows=windows, mask=mask, prng=prng)

        def loss(prepared: Params) -> Float[Array, ""]:
            with training(part):
                return jnp.sum(weights * objective.loss(params | prepared, part))

        return optax.tree.add(total, jax.value_and_grad(loss)(prepared))

    # Padding comes last in a batch, and a CPU leaves out the passes that hold nothing else.
    needed = ceil_div(batch.mask.sum(dtype=jnp.int32) if in_cpu_forms() else size, pass_size)
    zeros = jnp.zeros((), batch.windows.dtype), optax.tree.zeros_like(prepared)
    value, gradient = jax.lax.fori_loop(0, needed, add_pass, zeros)
    return value, to_own(gradient)[0]
