"""How much arithmetic a model needs, and how fast these devices can do any."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jax.interpreters.partial_eval import dce_jaxpr

from jaxad import runtime
from jaxad.models.base.method import Params
from jaxad.models.base.neural import Batch, NeuralMethod
from jaxad.nn.prng import PRNGKey
from jaxad.nn.xla import cpu_forms
from jaxad.training import devices
from jaxad.training.start import parameter_shapes
from jaxad.training.step import State, initial_state, train_step


def product_flops(function: Callable[..., Any], *arguments: Any) -> float:
    """The multiplications and additions in those matrix products that the results depend on.

    XLA's own estimate counts a loop's body once, and misses what it hands to a library.
    """
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    return _count(dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0])


def flops_per_window(method: NeuralMethod, channels: int, on_cpu: bool) -> tuple[float, float]:
    """The operations in matrix products that one window takes to train on, and to score.

    They are those of the forms that run on that kind of device, so a product that has been saved
    is not counted. Nor is what a scorer works out once from the weights, or a MAML step.
    """
    params, size = parameter_shapes(method, channels), method.batch_size

    def step(params: Params, windows: jax.Array) -> State:
        prng = PRNGKey(jnp.zeros(size, jnp.uint32))
        batch = Batch(windows, jnp.ones(size, bool), jnp.float32(2), prng)
        state = initial_state(method, params, jnp.uint32(0))
        return train_step(method, devices.WholeBatch(), state, batch, accumulate=False)[0]

    def scoring(windows: int) -> float:
        shape = (method.lead + windows * (method.block or 1), channels)
        rows = jax.ShapeDtypeStruct(shape, jnp.float32)
        return product_flops(lambda params, rows: method.row_scorer(params)(rows), params, rows)

    with cpu_forms(on_cpu), jax.default_matmul_precision(method.matmul_precision):
        windows = jax.ShapeDtypeStruct((size, method.span, channels), jnp.float32)
        return product_flops(step, params, windows) / size, (scoring(256) - scoring(128)) / 128


class Peak:
    """Times a large float32 product on each device at once, and in NumPy."""

    def __init__(self, wanted_devices: int, size: int) -> None:
        runtime.configure(wanted_devices)
        self._matrix = np.random.default_rng(0).random((size, size), np.float32)
        self._on_devices = devices.replicate(self._matrix, devices.count(wanted_devices))
        self._program = devices.on_each(
            lambda x: jnp.matmul(x, x, precision="highest"), heavy_products=True
        )
        jax.block_until_ready(self._program(self._on_devices))

    def gflops(self) -> float:
        """The higher of the two rates, just now."""
        xla = _fastest(lambda: jax.block_until_ready(self._program(self._on_devices)))
        numpy = _fastest(lambda: self._matrix @ self._matrix)
        return 2e-9 * len(self._matrix) ** 3 * max(len(self._on_devices) / xla, 1 / numpy)


def _fastest(work: Callable[[], object]) -> float:
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def _count(jaxpr: Jaxpr) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        params, name = equation.params, equation.primitive.name
        shapes: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
        if name == "dot_general":
            depth = math.prod(shapes[0].shape[axis] for axis in params["dimension_numbers"][0][0])
            total += 2 * depth * shapes[-1].size
        elif name == "conv_general_dilated":
            filters = shapes[1].shape[params["dimension_numbers"].rhs_spec[0]]
            total += 2 * shapes[1].size / filters * shapes[-1].size
        elif name == "cond":  # the cheaper branch, so that no share of the peak is overstated
            total += min(_count(branch.jaxpr) for branch in params["branches"])
        for value in params.values():
            if isinstance(inner := getattr(value, "jaxpr", value), Jaxpr):
                total += _count(inner) * (params["length"] if name == "scan" else 1)
    return total
