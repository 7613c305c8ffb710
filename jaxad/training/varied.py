"""What reads a continuous setting, found by tracing the method with that setting unknown.

Nothing is compiled, and a user's method need declare nothing.
"""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxad.models.base.method import Params
from jaxad.models.base.neural import Batch, NeuralMethod, rows_scorer
from jaxad.nn.prng import PRNGKey
from jaxad.nn.xla import cpu_forms
from jaxad.training import devices
from jaxad.training.start import parameter_shapes
from jaxad.training.step import initial_state, meta_update, train_step

Work = Callable[[NeuralMethod, Params, Array], Any]


class _Use(enum.Enum):
    NONE = enum.auto()
    ARITHMETIC = enum.auto()
    PYTHON = enum.auto()  # such as an `if`, which needs the value itself


def can_be_data(method: NeuralMethod, name: str, channels: int) -> bool:
    """Whether models that differ in this setting can share their programs.

    They can if training only computes with it, and the first weights and the errors ignore it.
    """
    return (
        _use(method, name, channels, _starting_and_scoring) is _Use.NONE
        and _use(method, name, channels, _training) is not _Use.PYTHON
    )


def defines_validation_loss(method: NeuralMethod, name: str, channels: int) -> bool:
    """Whether the very same network would get another validation loss under another value."""

    def same_network(own: NeuralMethod, params: Params, windows: Array) -> Array:
        object.__setattr__(own, "module", method.module)
        return own.validation_loss(params, windows)

    can_tell = _use(method, name, channels, lambda *_: None) is _Use.NONE
    return can_tell and _use(method, name, channels, same_network) is not _Use.NONE


def _starting_and_scoring(method: NeuralMethod, params: Params, windows: Array) -> Any:
    channels = windows.shape[-1]
    start = initial_state(method, method.init(jax.random.key(0), channels), jnp.uint32(0))
    on_the_host = method.span, method.block, method.steps_before_stopping
    return start, on_the_host, rows_scorer(method, params)(windows.reshape(-1, channels))


def _training(method: NeuralMethod, params: Params, windows: Array) -> Any:
    size, share, meta = len(windows), devices.WholeBatch(), method.meta_step()
    batch = Batch(
        windows, jnp.ones(size, bool), jnp.float32(1), PRNGKey(jnp.zeros(size, jnp.uint32))
    )
    return (
        train_step(method, share, initial_state(method, params, jnp.uint32(0)), batch),
        meta and meta_update(method, meta, share, params, batch),
        method.validation_loss(method.prepare(params), windows),
    )


def _use(method: NeuralMethod, name: str, channels: int, work: Work) -> _Use:
    def traced(value: Array, params: Params, windows: Array) -> Any:
        return work(dataclasses.replace(method, **{name: value}), params, windows)  # type: ignore[arg-type]

    params = parameter_shapes(method, channels)
    windows = jax.ShapeDtypeStruct((method.batch_size, method.span, channels), jnp.float32)
    try:
        with cpu_forms(devices.on_cpu()):
            jaxpr = jax.make_jaxpr(traced)(np.float32(0), params, windows).jaxpr
    except Exception:  # A method's own code may fail in any way when it is given no number.
        return _Use.PYTHON
    needed = set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
    return _Use.ARITHMETIC if id(jaxpr.invars[0]) in needed else _Use.NONE
