"""Position encodings, multi-head attention, and the other layers of both TranADs."""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxad.nn.linear import Activation, Dense
from jaxad.nn.prng import PRNGKey, dropout, fold_in

Features = Float[Array, "*batch _time _feature"]
Weights = Float[Array, "*batch head row source"]
# Takes what `attention_weights` takes.
AttentionFn = Callable[..., Weights]

# Thousands of matrix products with heads this narrow are slower than multiply-adds.
_NARROW = 4


def sinusoids(length: int, width: int) -> Float[np.ndarray, "length width"]:
    """Vaswani et al. (2017): sin(t / 10000^(2k/width)) at feature 2k, and its cosine at 2k + 1."""
    features = np.arange(width)
    angles = np.arange(length)[:, None] * 1e4 ** (-(features - features % 2) / width)
    return np.where(features % 2 == 0, np.sin(angles), np.cos(angles))


def summed_sinusoids(length: int, width: int) -> Float[np.ndarray, "length width"]:
    """TranAD's official code: sine plus cosine of t / 10000^(j/width) at every feature j."""
    angles = np.arange(length)[:, None] * 1e4 ** (-np.arange(width) / width)
    return np.sin(angles) + np.cos(angles)


def add_positions(x: Features, positions: Float[Array | np.ndarray, "time feature"]) -> Features:
    """Add the same encoding to every window."""
    return x + jnp.broadcast_to(positions.astype(x.dtype), x.shape)


def attention_weights(
    query: Float[Array, "*batch row head feature"],
    key: Float[Array, "*batch source head feature"],
    mask: Bool[Array, "row source"] | None = None,
) -> Weights:
    """Scaled dot-product attention: softmax(query keyᵀ / sqrt(features)).

    A network's `attention_fn` may be any function with these arguments.

    Args:
        query: each head's features for the rows that attend.
        key: each head's features for the rows that they attend to.
        mask: false where a row may not attend to a source row. None allows all.

    Returns:
        The weights, which add up to 1 over the source rows.

    Examples:
        >>> attention_weights(jnp.ones((2, 1, 4)), jnp.ones((2, 1, 4)), jnp.tri(2, dtype=bool))
        Array([[[1. , 0. ],
                [0.5, 0.5]]], dtype=float32)
    """
    # Scaling the logits instead would fuse with the softmax's subtraction of their maximum, and
    # for a wild value the rounding left over is enough to overflow.
    query = query * query.shape[-1] ** -0.5
    if query.shape[-1] > _NARROW:
        logits = query.swapaxes(-2, -3) @ key.swapaxes(-2, -3).swapaxes(-1, -2)
    else:
        logits = jnp.moveaxis((query[..., None, :, :] * key[..., None, :, :, :]).sum(-1), -1, -3)
    if mask is not None:
        logits = jnp.where(jnp.broadcast_to(mask, logits.shape), logits, -jnp.inf)
    return nn.softmax(logits)


def weighted_values(
    weights: Weights, value: Float[Array, "*batch source head feature"]
) -> Features:
    """Each row's mean of the values under its attention weights, with the heads side by side."""
    heads, features = value.shape[-2:]
    if features > _NARROW:
        mixed = (weights @ value.swapaxes(-2, -3)).swapaxes(-2, -3)
    else:
        mixed = (jnp.moveaxis(weights, -3, -1)[..., None] * value[..., None, :, :, :]).sum(-3)
    return mixed.reshape(*mixed.shape[:-2], heads * features)


def split_heads(x: Features, heads: int) -> Float[Array, "*batch time head feature"]:
    """Give each head a block of adjacent features."""
    return x.reshape(*x.shape[:-1], heads, x.shape[-1] // heads)


def dropout_keys(
    module: nn.Module, key: PRNGKeyArray | PRNGKey | None, windows: Features
) -> PRNGKey | None:
    """A key for each window, from `key` or else the module's "dropout" stream, if it has one."""
    if key is None and module.has_rng("dropout"):
        key = module.make_rng("dropout")
    if key is None or isinstance(key, PRNGKey):
        return key
    return PRNGKey(jax.random.bits(key, windows.shape[:-2], jnp.uint32))


def feature_dropout(x: Features, prng: PRNGKey | None, rate: float) -> Features:
    """Dropout, with its mask drawn feature by feature, as resumed runs and `nn.fast` assume."""
    return dropout(x.swapaxes(-1, -2), prng, rate).swapaxes(-1, -2)


class FeedForward(nn.Module):
    """Two dense layers, with the activation and dropout between them."""

    hidden: int
    features: int
    activation: Activation
    dropout: float = 0.0

    @nn.compact
    def __call__(self, x: Features, prng: PRNGKey | None = None) -> Features:
        hidden = self.activation(Dense(self.hidden, name="0")(x))
        return Dense(self.features, name="1")(feature_dropout(hidden, prng, self.dropout))


class Attention(nn.Module):
    """Multi-head attention of `x` over `source`, with dropout on its weights and on its output.

    The weights are sown as "attention".
    """

    heads: int
    dropout: float
    attention_fn: AttentionFn = attention_weights
    causal: bool = False

    @nn.compact
    def __call__(self, x: Features, source: Features, prng: PRNGKey | None) -> Features:
        rows, width = x.shape[-2:]

        def project(name: str, inputs: Features) -> Array:
            # Xavier's bound for the three kernels side by side, as in PyTorch.
            layer = Dense(width, (1.5 / width) ** 0.5, zero_bias=True, name=name)
            return split_heads(layer(inputs), self.heads)

        if source.shape[-2] == 1:
            # A softmax over one row is 1, whatever the query and the key, so neither is kept.
            weights = jnp.ones((*x.shape[:-2], self.heads, rows, 1), x.dtype)
        else:
            mask = jnp.tri(rows, dtype=bool) if self.causal else None
            weights = self.attention_fn(project("query", x), project("key", source), mask)
            self.sow("intermediates", "attention", weights)
        weights = dropout(weights, fold_in(prng, "weights"), self.dropout)
        mixed = weighted_values(weights, project("value", source))
        output = Dense(width, zero_bias=True, name="out")(mixed)
        return feature_dropout(output, fold_in(prng, "output"), self.dropout)
