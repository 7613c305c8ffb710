"""Checking a subclass of a method before it trains."""

import copy
from typing import Any

import jax
import jax.numpy as jnp

from jaxad.errors import JaxadError
from jaxad.models.base import networks
from jaxad.models.base.method import Method, Params
from jaxad.models.base.neural import Batch, NeuralMethod, score_windows
from jaxad.models.base.overrides import outdated, owner
from jaxad.nn.prng import PRNGKey
from jaxad.training.start import parameter_shapes


def check_overrides(method: NeuralMethod, channels: int) -> None:
    """Refuse to train a method with an override that can have no effect, or the wrong one."""
    shapes = parameter_shapes(method, channels)
    windows = jax.ShapeDtypeStruct((method.batch_size, method.span, channels), jnp.float32)
    if outdated(method, "objectives", "loss") and not _uses_loss(method, shapes, windows):
        names = " and ".join(method.loss_names())
        raise JaxadError(
            f"{owner(method, 'loss').__name__}.loss would never be used, since"
            f" {owner(method, 'objectives').__name__} trains on {names}: override those, or define"
            " objectives(self) to return (Objective(self.loss, optax.adam(self.learning_rate)),)"
        )
    reader = owner(method, "combine")
    is_ours = reader is not Method and reader.__module__.startswith("jaxad.")
    if is_ours and outdated(method, "combine", "score", "score_batch"):
        _check_errors(method, reader, shapes, windows)


def _uses_loss(method: NeuralMethod, shapes: Params, windows: jax.ShapeDtypeStruct) -> bool:
    if any(objective.loss == method.loss for objective in method.objectives()):
        return True
    spy = copy.copy(method)
    calls: list[None] = []

    def loss(*args: Any, **kwargs: Any) -> Any:
        calls.append(None)
        return method.loss(*args, **kwargs)

    def losses(params: Params, windows: jax.Array) -> None:
        prng = PRNGKey(jnp.zeros(len(windows), jnp.uint32))
        batch = Batch(windows, jnp.ones(len(windows), bool), jnp.float32(1), prng)
        with networks.training(batch):
            for step in filter(None, (*spy.objectives(), spy.meta_step())):
                step.loss(params, batch)

    object.__setattr__(spy, "loss", loss)
    jax.eval_shape(losses, shapes, windows)
    return bool(calls)


def _check_errors(
    method: NeuralMethod, reader: Any, shapes: Params, windows: jax.ShapeDtypeStruct
) -> None:
    """`reader.combine` knows what each place in its own class's errors means."""
    if outdated(method, "combine", "module", "apply", "init", "block"):
        return  # The parent's score may not run on this network.
    parent = copy.copy(method)
    object.__setattr__(parent, "__class__", reader)
    found, read = (
        jax.eval_shape(lambda *inputs, one=one: score_windows(one, *inputs), shapes, windows).shape
        for one in (method, parent)
    )
    if found != read:
        raise JaxadError(
            f"{type(method).__name__} scores a window as an array of shape {found[1:]}, but"
            f" {reader.__name__}.combine reads {read[1:]}: give that shape, or override combine."
            " With combine = NeuralMethod.combine, a score is the mean of the channels' errors"
        )
