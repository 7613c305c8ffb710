"""How much of an accelerator's memory some work needs, and how much it may take."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Var, jaxprs_in_params
from jaxtyping import Array

from jaxad.errors import JaxadError
from jaxad.models.base.method import Params
from jaxad.models.base.neural import Batch, NeuralMethod, rows_scorer
from jaxad.nn.prng import PRNGKey
from jaxad.training import devices
from jaxad.training.start import parameter_shapes
from jaxad.training.step import initial_state, meta_update, train_step

Result = TypeVar("Result")

# For a device that does not tell its size.
_ASSUMED_BYTES = 4 * 2**30
# The rest is for XLA's own order of work, its libraries' workspaces and gaps between arrays.
_USABLE_SHARE = 0.5
# After each failure to allocate, work is planned for this share of the last budget.
_RETRY_SHARES = [4.0**-failures for failures in range(7)]
# So many that any work on the weights alone adds little to each one's share.
_SAMPLE_WINDOWS = 256

# What was left of the budget when work last had to be split. Another program may hold the rest.
_share = 1.0


def budget() -> int:
    """The bytes that work on one accelerator may be planned to take."""
    return int(_share * _USABLE_SHARE * (devices.memory_bytes() or _ASSUMED_BYTES))


def split_until_it_fits(work: Callable[[], Result]) -> Result:
    """Run `work`, and again under a smaller `budget` whenever an accelerator runs out of memory."""
    global _share
    # Hosts cannot agree on a new plan when only one of them has failed.
    if devices.on_cpu() or devices.several_hosts():
        return work()
    before = _share
    for share in _RETRY_SHARES:
        _share = before * share
        try:
            return work()
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
    _share = before
    raise JaxadError(
        "the accelerator has too little free memory for one model: stop other programs on it,"
        " lower batch_size, window or chunk_megabytes, or use the CPU with JAX_PLATFORMS=cpu"
    )


@functools.lru_cache(maxsize=32)
def step_bytes(method: NeuralMethod, channels: int) -> int:
    """What one model's training step needs beside its state: activations and gradients."""
    size = method.batch_size

    def step(params: Params, windows: Array) -> Any:
        prng = PRNGKey(jnp.zeros(size, jnp.uint32))
        batch = Batch(windows, jnp.ones(size, bool), jnp.float32(1), prng)
        state, share = initial_state(method, params, jnp.uint32(0)), devices.WholeBatch()
        state, _ = train_step(method, share, state, batch, accumulate=False)
        meta = method.meta_step()
        return state, meta and meta_update(method, meta, share, params, batch)

    windows = jax.ShapeDtypeStruct((size, method.span, channels), jnp.float32)
    return _working_bytes(step, parameter_shapes(method, channels), windows)


@functools.lru_cache(maxsize=32)
def window_bytes(method: NeuralMethod, channels: int) -> int:
    """What each window of a scoring batch needs."""
    shape = (method.lead + _SAMPLE_WINDOWS * (method.block or 1), channels)
    rows, params = jax.ShapeDtypeStruct(shape, jnp.float32), parameter_shapes(method, channels)
    needed = _working_bytes(lambda params, rows: rows_scorer(method, params)(rows), params, rows)
    return (needed + tree_bytes(rows)) // _SAMPLE_WINDOWS


def tree_bytes(tree: Any) -> int:
    """The size of all the arrays, or shapes of arrays, in `tree`."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def _working_bytes(function: Callable[..., Any], *arguments: Any) -> int:
    """The most that `function`'s own arrays take at once, if none were fused away."""
    return _peak(jax.make_jaxpr(function)(*arguments).jaxpr)


def _peak(jaxpr: Jaxpr) -> int:
    # From the end backwards, an array lives from its last use to the equation that makes it.
    given = {*jaxpr.invars, *jaxpr.constvars}
    live: dict[Var, int] = {}

    def use(variables: Any) -> None:
        for variable in variables:
            if isinstance(variable, Var) and variable not in given and variable not in live:
                live[variable] = tree_bytes(variable.aval) if hasattr(variable.aval, "shape") else 0

    use(jaxpr.outvars)
    peak = 0
    for equation in reversed(jaxpr.eqns):
        if not any(variable in live for variable in equation.outvars):
            continue
        use(equation.invars)
        inner = max(map(_peak, jaxprs_in_params(equation.params)), default=0)
        peak = max(peak, sum(live.values()) + inner)
        for variable in equation.outvars:
            live.pop(variable, None)
    return peak
