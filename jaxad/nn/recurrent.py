"""LSTM and GRU layers, with PyTorch's gate order and first weights.

An accelerator projects the inputs of all steps in one product. A CPU does it inside the loop, where
the result stays in its cache, unless the layer is narrow. The backward pass stores only what goes
into the gates.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from jaxad.nn.linear import identity, uniform
from jaxad.nn.xla import in_cpu_forms, materialize

Inputs = Float[Array, "*batch time inputs"]
Outputs = Float[Array, "*batch time hidden"]
InputProjection = Float[Array, "time *batch gates"]
Carry = TypeVar("Carry")

_STORED = "gate inputs"
# Below this width a step's products take less time than starting them does.
_NARROW = 24


class LSTMState(NamedTuple):
    """What an LSTM carries from step to step."""

    output: Float[Array, "*batch hidden"]
    cell: Float[Array, "*batch hidden"]


class Gates(NamedTuple):
    """The weights of all of a layer's gates, side by side."""

    kernel: Float[Array, "inputs gates"]
    recurrent: Float[Array, "hidden gates"]
    bias: Float[Array, " gates"]

    @classmethod
    def of(cls, module: nn.Module, inputs: int, hidden: int, gates: int) -> "Gates":
        """Declare the weights as parameters of `module`."""
        draw, size = uniform(hidden**-0.5), gates * hidden
        return cls(
            module.param("kernel", draw, (inputs, size)),
            module.param("recurrent", draw, (hidden, size)),
            module.param("bias", draw, (size,)),
        )

    def project(self, x: Inputs) -> InputProjection:
        """What the inputs add to the gates, with time first as the loop wants it."""
        return affine(jnp.moveaxis(x, -2, 0), self.kernel, self.bias)


def affine(x: Array, kernel: Array, bias: Array) -> Array:
    """`x @ kernel + bias` over the last axis."""
    return (x.reshape(-1, len(kernel)) @ kernel + bias[None]).reshape(*x.shape[:-1], len(bias))


def _layer(kernel: Array, bias: Array, batch: tuple[int, ...]) -> Callable[[Array], Array]:
    """`affine` for use in a loop. The bias's gradient is summed over the batch once, after it."""
    biases = materialize(jnp.broadcast_to(bias, (*batch, len(bias))))
    return lambda x: x @ kernel + biases


def _inputs_in_turn(gates: Gates, x: Inputs) -> tuple[Array, Callable[[Array], Array]]:
    """What to loop over, and the function that makes each step's input projection from it."""
    if not in_cpu_forms() or len(gates.recurrent) < _NARROW:
        return gates.project(x), identity
    return jnp.moveaxis(x, -2, 0), _layer(gates.kernel, gates.bias, x.shape[:-2])


def _scan(
    step: Callable[[Carry, Array], tuple[Carry, Array]], state: Carry, inputs: Array
) -> tuple[Carry, Array]:
    # Working the gates out again costs less than storing a dozen arrays for each step.
    policy = jax.checkpoint_policies.save_only_these_names(_STORED)
    return jax.lax.scan(jax.checkpoint(step, policy=policy, prevent_cse=False), state, inputs)


def run_lstm(
    inputs: Float[Array, "time *batch _inputs"],
    recur: Callable[[Array], Array],
    state: LSTMState | None = None,
    project: Callable[[Array], Array] = identity,
) -> tuple[Float[Array, "time *batch hidden"], LSTMState]:
    """Every output and the last state.

    `project` gives what a step's input adds to the gates, and `recur` what the last output adds.
    """

    def step(state: LSTMState, row: Array) -> tuple[LSTMState, Array]:
        gates = checkpoint_name(project(row) + recur(state.output), _STORED)
        write, forget, candidate, read = jnp.split(gates, 4, axis=-1)
        cell = nn.sigmoid(forget) * state.cell + nn.sigmoid(write) * jnp.tanh(candidate)
        output = nn.sigmoid(read) * jnp.tanh(cell)
        return LSTMState(output, cell), output

    if state is None:
        gates = jax.eval_shape(project, inputs[0])
        zeros = jnp.zeros((*gates.shape[:-1], gates.shape[-1] // 4), gates.dtype)
        state = LSTMState(zeros, zeros)
    state, outputs = _scan(step, state, inputs)
    return outputs, state


class LSTM(nn.Module):
    """Gives every step's output and the last state. One bias stands for PyTorch's two."""

    hidden: int

    @nn.compact
    def __call__(self, x: Inputs) -> tuple[Outputs, LSTMState]:
        gates = Gates.of(self, x.shape[-1], self.hidden, 4)
        inputs, project = _inputs_in_turn(gates, x)
        outputs, state = run_lstm(inputs, lambda last: last @ gates.recurrent, project=project)
        return jnp.moveaxis(outputs, 0, -2), state


class GRU(nn.Module):
    """Gives every step's output and the last one. The reset gate acts after the product."""

    hidden: int

    @nn.compact
    def __call__(self, x: Inputs) -> tuple[Outputs, Float[Array, "*batch hidden"]]:
        hidden, batch = self.hidden, x.shape[:-2]
        gates = Gates.of(self, x.shape[-1], hidden, 3)
        bias = self.param("recurrent_bias", uniform(hidden**-0.5), gates.bias.shape)
        inputs, project = _inputs_in_turn(gates, x)
        recur = _layer(gates.recurrent, bias, batch)

        def step(state: Array, row: Array) -> tuple[Array, Array]:
            new, old = (jnp.split(part, 3, axis=-1) for part in (project(row), recur(state)))
            reset = nn.sigmoid(checkpoint_name(new[0] + old[0], _STORED))
            keep = nn.sigmoid(checkpoint_name(new[1] + old[1], _STORED))
            recalled = reset * checkpoint_name(old[2], _STORED)
            candidate = jnp.tanh(checkpoint_name(new[2] + recalled, _STORED))
            state = candidate + keep * (state - candidate)
            return state, state

        at_rest = jnp.zeros((*batch, hidden), jnp.result_type(x, gates.kernel))
        last, outputs = _scan(step, at_rest, inputs)
        return jnp.moveaxis(outputs, 0, -2), last
