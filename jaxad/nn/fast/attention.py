"""Attention for many narrow heads as multiply-adds along the batch axis.

As matrix products this would be thousands of 10 x 2 by 2 x 10 ones. Written as unrolled sums, XLA
fuses it into a few vectorised loops. The backward pass is by hand because differentiating the
slices of an unrolled sum pads each of them back to full size.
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

# Longer sums are left to XLA, since unrolling them would slow compiling more than it gains.
UNROLL_LIMIT = 16

Heads = Float[Array, "head feature _time batch"]
Weights = Float[Array, "head time source batch"]
ByRow = Float[Array, "head time batch"]


@functools.partial(jax.custom_vjp, nondiff_argnums=(4, 5))
def attend(
    query: Heads, key: Heads, value: Heads, prng: PRNGKey | None, rate: float, causal: bool
) -> Heads:
    """Scaled dot-product attention, with dropout at `rate` on the weights if there is a key."""
    return _forward(query, key, value, prng, rate, causal)[0]


def _softmax_parts(query: Heads, key: Heads, causal: bool) -> tuple[Weights, ByRow]:
    """The weights are the first times the second, which is cheaper to apply to the output."""
    query, key = query[:, :, :, None], key[:, :, None]
    scale, sources = query.shape[1] ** -0.5, key.shape[3]
    later = np.triu(np.full((query.shape[2], sources), -np.inf, query.dtype), 1)[None, :, :, None]
    logits = _contract(query, key, axis=1) * scale
    logits = materialize(logits + later if causal else logits)
    highest = materialize(jax.lax.stop_gradient(_fold_axis(jnp.maximum, jnp.max, logits)))
    powers = materialize(jnp.exp(logits - highest[:, :, None]))
    return powers, materialize(1 / _fold_axis(operator.add, jnp.sum, powers))


# jit lets layers of one shape share the trace of these unrolled sums.
@functools.partial(jax.jit, static_argnums=(4, 5))
def _forward(
    query: Heads, key: Heads, value: Heads, prng: PRNGKey | None, rate: float, causal: bool
) -> tuple[Heads, tuple[Array, ...]]:
    query, key, value = map(materialize, (query, key, value))
    powers, share = _softmax_parts(query, key, causal)
    kept, gain = powers, share
    if prng is not None and rate:
        mask = prng.keep(powers.shape[:-1], rate, batch_last=True)
        kept, gain = materialize(jnp.where(mask, powers, 0)), share * (1 / (1 - rate))
    output = materialize(_contract(kept[:, None], value[:, :, None], axis=3) * gain[:, None])
    return output, (query, key, value, powers, share, kept, gain, output)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _backward(
    rate: float, causal: bool, saved: tuple[Array, ...], d_output: Heads
) -> tuple[Heads, Heads, Heads, None]:
    query, key, value, powers, share, kept, gain, output = saved
    d_output = materialize(d_output)
    d_sum = materialize(d_output * gain[:, None])[:, :, :, None]
    d_kept = _contract(d_sum, value[:, :, None], axis=1)
    # The softmax's Jacobian needs sum(kept * d_kept) over the sources, which this gives cheaply.
    expected = materialize(_contract(d_output, output, axis=1) * share)[:, :, None]
    d_logits = materialize((kept * d_kept - powers * expected) * query.shape[1] ** -0.5)[:, None]
    return (
        materialize(_contract(d_logits, key[:, :, None], axis=3)),
        materialize(_contract(d_logits, query[:, :, :, None], axis=2)),
        materialize(_contract(kept[:, None], d_sum, axis=2)),
        None,
    )


attend.defvjp(_forward, _backward)


def _contract(left: Array, right: Array, axis: int) -> Array:
    if left.shape[axis] > UNROLL_LIMIT:
        pieces = zip(_pieces(left, axis), _pieces(right, axis), strict=True)
        return functools.reduce(operator.add, (jnp.sum(one * other, axis) for one, other in pieces))
    pairs = zip(_slices(left, axis), _slices(right, axis), strict=True)
    return functools.reduce(operator.add, (one * other for one, other in pairs))


def _fold_axis(pair: Callable[..., Array], whole: Callable[..., Array], x: Weights) -> Array:
    if x.shape[2] > UNROLL_LIMIT:
        return functools.reduce(pair, (whole(piece, 2) for piece in _pieces(x, 2)))
    return functools.reduce(pair, _slices(x, 2))


def _pieces(x: Array, axis: int) -> list[Array]:
    """XLA reduces a long axis several times faster in short pieces than whole."""
    return jnp.array_split(x, math.ceil(x.shape[axis] / UNROLL_LIMIT), axis)


def _slices(x: Array, axis: int) -> list[Array]:
    return [jax.lax.index_in_dim(x, i, axis, keepdims=False) for i in range(x.shape[axis])]
