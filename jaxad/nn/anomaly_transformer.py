"""Anomaly Transformer's network, with its two views of how the rows of a window relate."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxad.nn.attention import (
    AttentionFn,
    add_positions,
    attention_weights,
    sinusoids,
    split_heads,
    weighted_values,
)
from jaxad.nn.initializers import uniform
from jaxad.nn.linear import MLP, Dense, layer_norm, product

Windows = Float[Array, "*batch time channel"]
Hidden = Float[Array, "*batch time width"]
Association = Float[Array, "*batch head row other"]

# The official code adds this to a probability before it takes the logarithm.
_LOG_FLOOR = 1e-4


class Associations(NamedTuple):
    """What one layer attends to."""

    prior: Association
    series: Association
    sigma: Float[Array, "*batch head row"]


def prior_association(sigma: Float[Array, "*batch head row"]) -> Association:
    """A Gaussian of the distance to each other row, normalised over those rows."""
    rows = np.arange(sigma.shape[-1])
    distances = np.expand_dims((rows[:, None] - rows) ** 2, tuple(range(sigma.ndim - 1)))
    return nn.softmax(distances.astype(sigma.dtype) * (-0.5 / sigma**2)[..., None])


def discrepancy(prior: Association, series: Association) -> Float[Array, "*batch row"]:
    """Equation 3 for one layer: KL(prior, series) + KL(series, prior), averaged over the heads."""
    # The terms of the two divergences add up to one with a single logarithm.
    terms = (prior - series) * jnp.log((prior + _LOG_FLOOR) / (series + _LOG_FLOOR))
    return terms.sum(axis=-1).mean(axis=-2)


def gelu(x: Hidden) -> Hidden:
    """The exact GELU. Flax's goes through erfc, which costs more."""
    return x * (0.5 + 0.5 * jax.lax.erf(x * 0.5**0.5))


def neighbours(windows: Windows) -> Float[Array, "*batch time three_rows"]:
    """Each row between the one before it and the one after, round the window's ends."""
    return jnp.concatenate([jnp.roll(windows, 1, -2), windows, jnp.roll(windows, -1, -2)], axis=-1)


class Embedding(nn.Module):
    """A circular convolution over three rows, plus positions."""

    width: int

    @nn.compact
    def __call__(self, windows: Windows) -> Hidden:
        time, channels = windows.shape[-2:]
        kernel = self.param("kernel", nn.initializers.he_normal(), (3, channels, self.width))
        # One matrix product, since XLA's own convolution has slow gradients on a CPU.
        convolved = neighbours(windows) @ kernel.reshape(3 * channels, self.width)
        return add_positions(convolved, sinusoids(time, self.width))


class Sigma(nn.Module):
    """The prior's scale for each head and row: 3^sigmoid(5 z) - 1, where z is a dense layer's."""

    heads: int

    @nn.compact
    def __call__(self, x: Hidden) -> Float[Array, "*batch head time"]:
        *batch, _, width = x.shape
        kernel = self.param("kernel", uniform(width**-0.5), (width, self.heads))
        bias = self.param("bias", uniform(width**-0.5), (self.heads,))
        # A product for each window. JAX 0.10 cannot compile the gradient of a single one for a GPU.
        each = jnp.vectorize(product, signature="(t,w),(w,h)->(t,h)")
        z = each(x, jnp.broadcast_to(kernel, (*batch, width, self.heads)))
        z = (z + jnp.broadcast_to(bias, z.shape)).swapaxes(-1, -2)
        return jnp.expm1((nn.sigmoid(5 * z) + 1e-5) * np.log(3).item())


class Layer(nn.Module):
    """Equations 1 and 2: anomaly attention and a feed-forward net, each added on and normalised."""

    heads: int
    learn_prior: bool
    attention_fn: AttentionFn

    @nn.compact
    def __call__(self, x: Hidden) -> tuple[Hidden, Associations]:
        width = x.shape[-1]
        query, key, value = (
            split_heads(Dense(width, name=name)(x), self.heads)
            for name in ("query", "key", "value")
        )
        if self.learn_prior:
            sigma = Sigma(self.heads, name="sigma")(x)
        else:
            sigma = jnp.ones((*x.shape[:-2], self.heads, x.shape[-2]), x.dtype)
        series = self.attention_fn(query, key, None)
        self.sow("intermediates", "attention", series)
        x = layer_norm("norm1")(x + Dense(width, name="out")(weighted_values(series, value)))
        x = layer_norm("norm2")(x + MLP((width, width), gelu, name="ff")(x))
        return x, Associations(prior_association(sigma), series, sigma)


class Output(NamedTuple):
    """The reconstructed windows, and what each layer attended to."""

    reconstruction: Windows
    associations: list[Associations]


class AnomalyTransformerNetwork(nn.Module):
    """Anomaly Transformer. It sows each layer's "attention", and the last encoding as "latent".

    Attributes:
        channels: the channels in a row.
        width: the features in each layer.
        heads: the attention heads.
        layers: the encoder layers.
        learn_prior: false fixes the prior's sigma at 1.
        attention_fn: gives the series association, as `attention_weights` does.

    Examples:
        >>> import jax
        >>> network = AnomalyTransformerNetwork(channels=3, width=8, heads=2, layers=1)
        >>> windows = np.ones((7, 10, 3))
        >>> variables = jax.jit(network.init)(jax.random.key(0), windows)
        >>> reconstruction, [layer] = jax.jit(network.apply)(variables, windows)
        >>> reconstruction.shape, layer.series.shape
        ((7, 10, 3), (7, 2, 10, 10))
    """

    channels: int
    width: int = 512
    heads: int = 8
    layers: int = 3
    learn_prior: bool = True
    attention_fn: AttentionFn = attention_weights

    @nn.compact
    def __call__(self, windows: Windows) -> Output:
        """Reconstruct the windows.

        Args:
            windows: standardised values.

        Returns:
            The `reconstruction`, and `associations`: each layer's `prior`, `series` and `sigma`.
        """
        x, associations = Embedding(self.width, name="embedding")(windows), []
        for index in range(self.layers):
            layer = Layer(self.heads, self.learn_prior, self.attention_fn, name=f"layer{index}")
            x, found = layer(x)
            associations.append(found)
        x = layer_norm("norm")(x)
        self.sow("intermediates", "latent", x)
        return Output(Dense(self.channels, name="head")(x), associations)
