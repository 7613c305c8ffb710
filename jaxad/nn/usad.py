"""USAD's network: two autoencoders that share an encoder."""

from typing import NamedTuple

import flax.linen as nn
from jaxtyping import Array, Float

from jaxad.nn.linear import MLP

Windows = Float[Array, "*batch time channel"]

MIN_WIDTH = 4


def encoder(size: int, latent: int, name: str) -> MLP:
    """Halves a flattened window of `size` values twice, then narrows it to the latent."""
    return MLP((*_hidden_widths(size), latent), last=nn.relu, name=name)


def decoder(size: int, name: str) -> MLP:
    """The encoder's mirror image."""
    return MLP((*reversed(_hidden_widths(size)), size), last=nn.sigmoid, name=name)


def _hidden_widths(size: int) -> tuple[int, int]:
    return max(size // 2, MIN_WIDTH), max(size // 4, MIN_WIDTH)


def flatten(windows: Windows) -> Float[Array, "*batch values"]:
    """Each window as one vector, row after row."""
    *batch, time, channels = windows.shape
    return windows.reshape(*batch, time * channels)


class Reconstructions(NamedTuple):
    """Three reconstructions of the windows W."""

    first: Windows  # AE1(W)
    second: Windows  # AE2(W)
    chained: Windows  # AE2(AE1(W))


class USADNetwork(nn.Module):
    """USAD's autoencoders, AE1 = D1 ∘ E and AE2 = D2 ∘ E. It sows E(W) as "latent".

    Attributes:
        window: the rows in a window.
        channels: the channels in a row.
        latent: the size of the latent vector.

    Examples:
        >>> import jax
        >>> network, windows = USADNetwork(window=5, channels=3), np.ones((7, 5, 3))
        >>> variables = network.init(jax.random.key(0), windows)
        >>> network.apply(variables, windows).chained.shape
        (7, 5, 3)
    """

    window: int
    channels: int
    latent: int = 33

    @nn.compact
    def __call__(self, windows: Windows) -> Reconstructions:
        """Reconstruct the windows.

        Args:
            windows: values between 0 and 1.

        Returns:
            `first`, `second` and `chained`: AE1(W), AE2(W) and AE2(AE1(W)).
        """
        size = self.window * self.channels
        encode = encoder(size, self.latent, "encoder")
        decode1, decode2 = decoder(size, "decoder1"), decoder(size, "decoder2")
        latent = encode(flatten(windows))
        self.sow("intermediates", "latent", latent)
        first, second = decode1(latent), decode2(latent)
        chained = decode2(encode(first))
        return Reconstructions(*(flat.reshape(windows.shape) for flat in (first, second, chained)))
