"""Steering XLA: where a fused loop ends, how an array is stored, how windows are copied."""

from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
from jaxtyping import Array, Float, Int

Tree = TypeVar("Tree")

_CPU_FORMS = jax.make_user_context(default_value=False)


def cpu_forms(wanted: bool = True) -> AbstractContextManager[Any]:
    """While this lasts, functions are traced in the forms that a CPU runs fastest.

    Only the trainer's and the scorer's own programs ask for them. Everywhere else a model is
    plain, so that every JAX transformation works on it.
    """
    return _CPU_FORMS(wanted)


def in_cpu_forms() -> bool:
    """Whether `cpu_forms` is in force."""
    return _CPU_FORMS.value


def materialize(x: Tree) -> Tree:
    """`x`, computed once and stored, as its gradient is too.

    On a CPU, XLA otherwise computes it afresh inside each loop that reads it. A loop that reads
    several slices of it, or reads it through a reshape, is then no longer vectorised.
    """
    return jax.lax.optimization_barrier(x) if in_cpu_forms() else x


def row_major(x: Array) -> Array:
    """`x`, stored in row order. XLA would otherwise fold a transpose into the product after it."""
    return materialize(x.ravel()).reshape(x.shape)


def stored_transpose(x: Array) -> Array:
    """`x.T` in row order, as a plain copy. Fused with what makes `x`, it is far slower."""
    return materialize(materialize(x).T)


# The value of `jax.default_matmul_precision` that asks for it.
BFLOAT16 = "bfloat16"


def in_bfloat16() -> bool:
    """Whether the factors of dense layers' products are to be rounded."""
    return jax.default_matmul_precision.value == BFLOAT16


def gather(
    rows: Float[Array, "time channel"], ends: Int[Array, " batch"], span: int
) -> Float[Array, "batch span channel"]:
    """The windows that end at `ends`."""
    # A window is one stretch of the flattened series, and so one copy.
    channels = rows.shape[1]
    starts = (ends - (span - 1)) * channels
    flat = jax.vmap(lambda at: jax.lax.dynamic_slice(rows.ravel(), (at,), (span * channels,)))
    return flat(starts).reshape(len(ends), span, channels)
