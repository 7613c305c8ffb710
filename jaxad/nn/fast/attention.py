"""Attention for many narrow heads, as multiply-adds along the batch axis.

As matrix products this would be thousands of 10 x 2 by 2 x 10 ones. The weights are by far the
largest array, so the backward pass is by hand, and keeps just one array of their size.
"""

import functools
import math
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxad.nn.prng import PRNGKey
from jaxad.nn.xla import materialize

Heads = Float[Array, "head feature _time batch"]

# A sum this short is unrolled, which XLA vectorises best. A longer one is cut into such pieces.
_SHORT = 16


def _fold(pair: Callable[..., Array], whole: Callable[..., Array], x: Array, axis: int) -> Array:
    """Reduce an axis by `whole`, a piece at a time, and join the pieces by `pair`."""
    if x.shape[axis] <= _SHORT:
        return functools.reduce(pair, jnp.unstack(x, axis=axis))
    pieces = jnp.array_split(x, math.ceil(x.shape[axis] / _SHORT), axis)
    return functools.reduce(pair, (whole(piece, axis) for piece in pieces))


def _contract(left: Array, right: Array, axis: int) -> Array:
    if left.shape[axis] <= _SHORT:
        pairs = zip(jnp.unstack(left, axis=axis), jnp.unstack(right, axis=axis), strict=True)
        return functools.reduce(operator.add, (one * other for one, other in pairs))
    return _fold(operator.add, jnp.sum, left * right, axis)


@functools.partial(jax.custom_vjp, nondiff_argnums=(4, 5))
def attend(
    query: Heads, key: Heads, value: Heads, prng: PRNGKey | None, rate: float, causal: bool
) -> Heads:
    """Scaled dot-product attention, with dropout at `rate` on the weights if there is a key."""
    return _forward(query, key, value, prng, rate, causal)[0]


# jit lets layers of one shape share a trace.
@functools.partial(jax.jit, static_argnums=(4, 5))
def _forward(
    query: Heads, key: Heads, value: Heads, prng: PRNGKey | None, rate: float, causal: bool
) -> tuple[Heads, tuple[Array, ...]]:
    query, key, value = map(materialize, (query * query.shape[1] ** -0.5, key, value))
    logits = _contract(query[:, :, :, None], key[:, :, None], axis=1)
    if causal:
        logits += np.triu(np.full(logits.shape[1:3], -np.inf, logits.dtype), 1)[None, :, :, None]
    logits = materialize(logits)
    highest = materialize(_fold(jnp.maximum, jnp.max, logits, 2))
    powers = jnp.exp(logits - highest[:, :, None])
    if prng is not None and rate:
        # A dropped weight is stored with a minus sign.
        powers = jnp.where(prng.keep(powers.shape[:-1], rate, batch_last=True), powers, -powers)
    else:
        rate = 0
    signed = materialize(powers)
    share = materialize(1 / _fold(operator.add, jnp.sum, jnp.abs(signed), 2))
    gain = share * (1 / (1 - rate))
    kept = jnp.maximum(signed, 0)
    output = materialize(_contract(kept[:, None], value[:, :, None], axis=3) * gain[:, None])
    return output, (query, key, value, signed, share, gain, output)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _backward(
    rate: float, causal: bool, saved: tuple[Array, ...], d_output: Heads
) -> tuple[Heads, Heads, Heads, None]:
    query, key, value, signed, share, gain, output = saved
    kept, d_output = jnp.maximum(signed, 0), materialize(d_output)
    d_sum = materialize(d_output * gain[:, None])[:, :, :, None]
    d_kept = _contract(d_sum, value[:, :, None], axis=1)
    # The softmax's Jacobian needs sum(kept * d_kept) over the sources, which this gives cheaply.
    expected = materialize(_contract(d_output, output, axis=1) * share)[:, :, None]
    d_logits = materialize(kept * d_kept - jnp.abs(signed) * expected)[:, None]
    return (
        materialize(_contract(d_logits, key[:, :, None], axis=3) * query.shape[1] ** -0.5),
        materialize(_contract(d_logits, query[:, :, :, None], axis=2)),
        materialize(_contract(kept[:, None], d_sum, axis=2)),
        None,
    )


attend.defvjp(_forward, _backward)
