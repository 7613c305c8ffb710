"""TranAD's network as its paper describes it, in section 3.3."""

import math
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
    sinusoids,
)
from jaxad.nn.linear import layer_norm
from jaxad.nn.prng import PRNGKey, fold_in

Rows = Float[Array, "*batch _time channel"]

# LayerNorm over two features leaves only a sign, so a few channels get wider heads.
MIN_WIDTH = 8


def model_width(channels: int) -> int:
    """Features for each row: two for each channel, or more if the channels are few."""
    return channels * max(2, math.ceil(MIN_WIDTH / channels))


class ContextEncoder(nn.Module):
    """Equation 4: self-attention, then a feed-forward net."""

    heads: int
    hidden: int
    dropout: float
    attention_fn: AttentionFn = attention_weights

    @nn.compact
    def __call__(self, x: Features, prng: PRNGKey | None) -> Features:
        attention = Attention(self.heads, self.dropout, self.attention_fn, name="attention")
        x = layer_norm("norm1")(x + attention(x, x, prng))
        change = FeedForward(self.hidden, x.shape[-1], nn.relu, self.dropout, name="ff")(x, prng)
        change = feature_dropout(change, fold_in(prng, "ff"), self.dropout)
        return layer_norm("norm2")(x + change)


class WindowEncoder(nn.Module):
    """Equation 5: masked self-attention, then attention to the encoded context."""

    heads: int
    dropout: float
    attention_fn: AttentionFn = attention_weights

    def setup(self) -> None:
        self.self_attention = Attention(self.heads, self.dropout, self.attention_fn, causal=True)
        self.cross_attention = Attention(self.heads, self.dropout, self.attention_fn)
        self.norm1, self.norm2 = layer_norm(), layer_norm()

    def attend_to_itself(self, x: Features, prng: PRNGKey | None) -> Features:
        """The first half, which does not depend on the focus and so serves both phases."""
        return self.norm1(x + self.self_attention(x, x, prng))

    def attend_to_context(self, x: Features, context: Features, prng: PRNGKey | None) -> Features:
        """The second half, which treats each row of `x` by itself."""
        return self.norm2(x + self.cross_attention(x, context, fold_in(prng, "cross")))


class Encoders(nn.Module):
    """Both encoders or, for the ablation, a feed-forward net over each row and its focus."""

    channels: int
    hidden: int
    dropout: float
    input_scale: float
    transformer: bool
    attention_fn: AttentionFn

    def setup(self) -> None:
        self.context = ContextEncoder(self.channels, self.hidden, self.dropout, self.attention_fn)
        self.window = WindowEncoder(self.channels, self.dropout, self.attention_fn)
        self.ff = FeedForward(self.hidden, model_width(self.channels), nn.relu, self.dropout)

    def queries(self, window: Rows, prng: PRNGKey | None) -> Features:
        """The window, encoded as far as it can be without the focus."""
        if not self.transformer:
            return window
        return self.window.attend_to_itself(self._embed(window), prng)

    def __call__(
        self, queries: Features, context: Rows, focus: Rows, prng: PRNGKey | None
    ) -> Features:
        """Encode the window's last rows, as many as there are `queries`."""
        if not self.transformer:
            own_focus = focus[..., -queries.shape[-2] :, :]
            return self.ff(jnp.concatenate([queries, own_focus], axis=-1), prng)
        # The rows before the window have no focus.
        earlier = jnp.zeros_like(context[..., : -focus.shape[-2], :])
        joined = jnp.concatenate([context, jnp.concatenate([earlier, focus], axis=-2)], axis=-1)
        memory = self.context(self._embed(joined), fold_in(prng, "context"))
        return self.window.attend_to_context(queries, memory, prng)

    def _embed(self, x: Features) -> Features:
        width = model_width(self.channels)
        padded = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, width - x.shape[-1])])
        return add_positions(self.input_scale * padded, sinusoids(x.shape[-2], width))


class Reconstructions(NamedTuple):
    """Three reconstructions of the window W."""

    first: Rows  # O1
    second: Rows  # O2
    focused: Rows  # Ô2: decoder 2's, given the focus (O1 - W)²


class TranADNetwork(nn.Module):
    """TranAD as in its paper. It rebuilds a window from a zero focus, then from O1's error.

    It sows the "focus", each layer's "attention", and the first phase's encoding as "latent".

    Attributes:
        window: the rows to rebuild. They are the last of the input, which is the context.
        channels: the channels in a row, and the number of attention heads.
        hidden: the width of the feed-forward layers.
        dropout: the rate in the encoders.
        input_scale: what the input is multiplied by before positions are added.
        transformer: false encodes by a feed-forward net, for the ablation.
        self_conditioning: false leaves out the second phase, so that `focused` is `second`.
        attention_fn: gives the attention weights, as `attention_weights` does.

    Examples:
        >>> import jax
        >>> network, contexts = TranADNetwork(window=3, channels=2), np.ones((7, 5, 2))
        >>> variables = jax.jit(network.init)(jax.random.key(0), contexts)
        >>> jax.jit(network.apply)(variables, contexts, jax.random.key(1)).focused.shape
        (7, 3, 2)
    """

    window: int
    channels: int
    hidden: int = 64
    dropout: float = 0.1
    input_scale: float = 16.0
    transformer: bool = True
    self_conditioning: bool = True
    attention_fn: AttentionFn = attention_weights

    @nn.compact
    def __call__(
        self, contexts: Rows, key: PRNGKeyArray | PRNGKey | None = None, *, only_last: bool = False
    ) -> Reconstructions:
        """Reconstruct each context's last `window` rows.

        Args:
            contexts: values between 0 and 1.
            key: switches dropout on, as `rngs={"dropout": key}` also does.
            only_last: let the second phase rebuild just the last row, which is all that is scored.

        Returns:
            `first` and `second`, the decoders' outputs in phase 1, and phase 2's `focused`.
        """
        encoders = Encoders(
            self.channels,
            self.hidden,
            self.dropout,
            self.input_scale,
            self.transformer,
            self.attention_fn,
            name="encoders",
        )
        decoder1 = FeedForward(self.hidden, self.channels, nn.relu, name="decoder1")
        decoder2 = FeedForward(self.hidden, self.channels, nn.relu, name="decoder2")
        window = contexts[..., -self.window :, :]
        # Both phases draw the same dropout masks, so the focus is all that tells them apart.
        prng = dropout_keys(self, key, contexts)

        queries = encoders.queries(window, prng)
        encoded = encoders(queries, contexts, jnp.zeros_like(window), prng)
        self.sow("intermediates", "latent", encoded)
        first, second = nn.sigmoid(decoder1(encoded)), nn.sigmoid(decoder2(encoded))
        if not self.self_conditioning:
            return Reconstructions(first, second, second)

        focus = (first - window) ** 2
        self.sow("intermediates", "focus", focus)
        encoded = encoders(queries[..., -1:, :] if only_last else queries, contexts, focus, prng)
        return Reconstructions(first, second, nn.sigmoid(decoder2(encoded)))
