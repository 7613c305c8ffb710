"""Steering XLA: where a fused loop ends, how an array is stored, how windows are copied."""

import functools
import operator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

# Longer sums are left to XLA, since unrolling them would slow compiling more than it gains.
UNROLL_LIMIT = 16


def on_cpu() -> bool:
    """Whether programs are being traced for a CPU."""
    return jax.default_backend() == "cpu"


def materialize(x: Array) -> Array:
    """`x`, computed once and stored, as its gradient is too.

    On a CPU, XLA otherwise computes it afresh inside each loop that reads it. A loop that reads
    several slices of it, or reads it through a reshape, is then no longer vectorised.
    """
    return jax.lax.optimization_barrier(x) if on_cpu() else x


def row_major(x: Array) -> Array:
    """`x`, stored in row order. XLA would otherwise fold a transpose into the product after it."""
    return materialize(x.ravel()).reshape(x.shape)


def stored_transpose(x: Array) -> Array:
    """`x.T` in row order, as a plain copy. Fused with what makes `x`, it is far slower."""
    return materialize(materialize(x).T)


# The value of `jax.default_matmul_precision` that asks for it.
BFLOAT16 = "bfloat16"


def gather(
    rows: Float[Array, "time channel"], ends: Int[Array, " batch"], span: int
) -> Float[Array, "batch span channel"]:
    """The windows that end at `ends`."""
    # A window is one stretch of the flattened series, and so one copy.
    channels = rows.shape[1]
    starts = (ends - (span - 1)) * channels
    flat = jax.vmap(lambda at: jax.lax.dynamic_slice(rows.ravel(), (at,), (span * channels,)))
    return flat(starts).reshape(len(ends), span, channels)


def window_columns(
    series: Float[Array, "feature time"], span: int
) -> Float[Array, "feature span window"]:
    """Every window of a series whose rows are columns."""
    count = series.shape[1] - span + 1
    return materialize(jnp.stack([series[:, at : at + count] for at in range(span)], axis=1))


def mean_of_few(x: Float[Array, "few *rest"]) -> Float[Array, "*rest"]:
    """The mean over the first axis. A short one is unrolled, which XLA then vectorises."""
    if len(x) > UNROLL_LIMIT:
        return x.mean(axis=0)
    return functools.reduce(operator.add, jnp.unstack(materialize(x))) / len(x)
