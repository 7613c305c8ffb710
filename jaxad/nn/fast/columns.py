"""TranAD's layers for arrays laid out [feature, time, batch], so that each window is a column.

TranAD has ten rows and heads two features wide. With either on the last axis a CPU's vector units
stand idle; with the batch there, every operation runs along one long, contiguous axis.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxad.nn.attention import attention_weights
from jaxad.nn.fast.attention import attend
from jaxad.nn.fast.products import columns_product
from jaxad.nn.linear import Activation
from jaxad.nn.prng import PRNGKey, fold_in
from jaxad.nn.xla import in_cpu_forms, materialize

Columns = Float[Array, "_feature _time batch"]
# The parameters of the plain form's layer.
Params = dict[str, Any]

# An attention's input layers.
INPUTS = ("query", "key", "value")


def stands_in_for(network: nn.Module, stock: type[nn.Module]) -> bool:
    """Whether a CPU's form is wanted, and `network` is the one that it equals."""
    return in_cpu_forms() and type(network) is stock and network.attention_fn is attention_weights


def to_columns(windows: Float[Array, "batch time feature"]) -> Columns:
    """Reverse the axes."""
    return materialize(windows.T)


def window_columns(
    series: Float[Array, "feature time"], span: int
) -> Float[Array, "feature span window"]:
    """Every window of a series whose rows are columns."""
    count = series.shape[1] - span + 1
    return materialize(jnp.stack([series[:, at : at + count] for at in range(span)], axis=1))


def dropout(x: Float[Array, "*shape batch"], prng: PRNGKey | None, rate: float) -> Array:
    """Inverted dropout, or `x` itself without a key."""
    if prng is None or rate == 0:
        return x
    return jnp.where(prng.keep(x.shape[:-1], rate, batch_last=True), x * (1 / (1 - rate)), 0)


def _along_batch(weights: Float[Array, " feature"], x: Columns) -> Float[Array, "feature 1 batch"]:
    # Its gradient is then summed over time first. XLA does not vectorise a sum along the batch.
    return materialize(jnp.broadcast_to(weights[:, None, None], (len(weights), 1, x.shape[2])))


def side_by_side(*layers: Params) -> Params:
    """Dense layers as one. One wide product is faster than several narrow ones."""
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), *layers)


def product(kernel: Float[Array, "inputs features"], x: Columns) -> Columns:
    """A dense layer without a bias."""
    flat = columns_product(kernel, materialize(x).reshape(len(x), -1))
    return materialize(flat.reshape(-1, *x.shape[1:]))


def dense(layer: Params, x: Columns) -> Columns:
    """A dense layer."""
    return product(layer["kernel"], x) + _along_batch(layer["bias"], x)


def layer_norm(layer: Params, x: Columns) -> Columns:
    """LayerNorm, with PyTorch's epsilon."""
    return _normalize(x) * _along_batch(layer["scale"], x) + _along_batch(layer["bias"], x)


def _feature_mean(x: Columns) -> Float[Array, "1 time batch"]:
    # XLA does not vectorise a long reduction, and compiles each product with one row afresh. One
    # with two goes to its library.
    weights = materialize(jnp.full((2, len(x)), 1 / len(x), x.dtype))
    return (weights @ materialize(x).reshape(len(x), -1))[0].reshape(1, *x.shape[1:])


@jax.custom_vjp
def _normalize(x: Columns) -> Columns:
    return _normalize_forward(x)[0]


@jax.jit
def _normalize_forward(x: Columns) -> tuple[Columns, tuple[Array, Array]]:
    x = materialize(x)
    centred = x - _feature_mean(x)
    gain = materialize(jax.lax.rsqrt(_feature_mean(centred**2) + 1e-5))
    normal = materialize(centred * gain)
    return normal, (normal, gain)


@jax.jit
def _normalize_backward(saved: tuple[Array, Array], gradient: Columns) -> tuple[Columns]:
    (normal, gain), gradient = saved, materialize(gradient)
    along = _feature_mean(gradient * normal)
    return (materialize(gain * (gradient - _feature_mean(gradient) - normal * along)),)


_normalize.defvjp(_normalize_forward, _normalize_backward)


def feed_forward(
    layers: Params, x: Columns, activation: Activation, prng: PRNGKey | None = None, rate: float = 0
) -> Columns:
    """Two dense layers, with the activation and dropout between them."""
    return dense(layers["1"], dropout(activation(dense(layers["0"], x)), prng, rate))


def projections(layers: Params, *names: str) -> Params:
    """Some of an attention's input layers, side by side."""
    return side_by_side(*(layers[name] for name in names))


def attention(
    layers: Params,
    heads: int,
    projected: list[Columns],
    prng: PRNGKey | None,
    rate: float,
    causal: bool = False,
) -> Columns:
    """Multi-head attention from its query, key and value on, or from the value of a lone row."""
    *others, value = (x.reshape(heads, -1, *x.shape[1:]) for x in projected)
    on_weights = fold_in(prng, "weights")
    if others:
        mixed = attend(*others, value, on_weights, rate, causal)
    else:
        mixed = value * dropout(jnp.ones_like(value[:, :1]), on_weights, rate)
    output = dense(layers["out"], mixed.reshape(-1, *mixed.shape[2:]))
    return dropout(output, fold_in(prng, "output"), rate)
