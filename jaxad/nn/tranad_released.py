"""TranAD's network as its authors' code builds it."""

from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxad.nn.attention import (
    Attention,
    AttentionFn,
    Features,
    FeedForward,
    add_positions,
    attention_weights,
    dropout_keys,
    feature_dropout,
    summed_sinusoids,
)
from jaxad.nn.linear import Dense, identity
from jaxad.nn.prng import PRNGKey, fold_in

Windows = Float[Array, "*batch time channel"]
LastRow = Float[Array, "*batch 1 channel"]


class Layer(nn.Module):
    """An encoder layer or, given a memory, a decoder layer. Neither normalises nor activates."""

    heads: int
    hidden: int
    dropout: float
    attention_fn: AttentionFn

    @nn.compact
    def __call__(self, x: Features, memory: Features | None, prng: PRNGKey | None) -> Features:
        def attention(name: str) -> Attention:
            return Attention(self.heads, self.dropout, self.attention_fn, name=name)

        name = "attention" if memory is None else "self_attention"
        x += attention(name)(x, x, fold_in(prng, name))
        if memory is not None:
            x += attention("cross_attention")(x, memory, fold_in(prng, "cross"))
        ff = FeedForward(self.hidden, x.shape[-1], identity, self.dropout, name="ff")
        change = ff(x, fold_in(prng, "ff"))
        return x + feature_dropout(change, fold_in(prng, "output"), self.dropout)


class Reconstructions(NamedTuple):
    """Each phase's reconstruction of the window's last row."""

    first: LastRow
    second: LastRow


class TranADReleasedNetwork(nn.Module):
    """TranAD as in its official code. It rebuilds a window's last row, then again from its error.

    It sows the "focus", each layer's "attention", and each phase's encoding as "latent".

    Attributes:
        channels: the channels in a row, and the number of attention heads.
        hidden: the width of the feed-forward layers.
        dropout: the dropout rate.
        attention_fn: gives the attention weights, as `attention_weights` does.

    Examples:
        >>> import jax
        >>> network, windows = TranADReleasedNetwork(channels=2), np.ones((7, 5, 2))
        >>> variables = jax.jit(network.init)(jax.random.key(0), windows)
        >>> jax.jit(network.apply)(variables, windows).second.shape
        (7, 1, 2)
    """

    channels: int
    hidden: int = 16
    dropout: float = 0.1
    attention_fn: AttentionFn = attention_weights

    @nn.compact
    def __call__(
        self, windows: Windows, key: PRNGKeyArray | PRNGKey | None = None
    ) -> Reconstructions:
        """Reconstruct each window's last row.

        Args:
            windows: values between 0 and 1.
            key: switches dropout on, as `rngs={"dropout": key}` also does.

        Returns:
            `first` and `second`, the two phases' outputs, as `[batch, 1, channel]`.
        """

        def layer(name: str) -> Layer:
            return Layer(self.channels, self.hidden, self.dropout, self.attention_fn, name=name)

        encoder, head = layer("encoder"), Dense(self.channels, name="head")
        positions = summed_sinusoids(windows.shape[-2], 2 * self.channels)
        target = jnp.concatenate([windows[..., -1:, :]] * 2, axis=-1)
        prng = dropout_keys(self, key, windows)

        def phase(decoder: str, focus: Windows) -> LastRow:
            own = fold_in(prng, decoder)
            source = jnp.concatenate([windows, focus], axis=-1) * self.channels**0.5
            source = add_positions(source, positions)
            source = feature_dropout(source, fold_in(own, "source"), self.dropout)
            memory = encoder(source, None, fold_in(own, "encoder"))
            self.sow("intermediates", "latent", memory)
            return nn.sigmoid(head(layer(decoder)(target, memory, own)))

        first = phase("decoder1", jnp.zeros_like(windows))
        focus = (first - windows) ** 2
        self.sow("intermediates", "focus", focus)
        return Reconstructions(first, phase("decoder2", focus))
