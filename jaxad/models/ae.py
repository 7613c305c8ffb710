"""A plain autoencoder: USAD without its second decoder and its adversarial training."""

import dataclasses

import flax.linen as nn
from jaxtyping import Array, Float

from jaxad.models.base.method import Params
from jaxad.models.base.neural import Batch, Losses, NeuralMethod, Rows, Window
from jaxad.nn.usad import decoder, encoder, flatten
from jaxad.settings import setting


class Autoencoder(nn.Module):
    """Rebuilds a window of `size` values through a latent vector."""

    size: int
    latent: int

    @nn.compact
    def __call__(self, windows: Rows) -> Rows:
        latent = encoder(self.size, self.latent, "encoder")(flatten(windows))
        self.sow("intermediates", "latent", latent)
        return decoder(self.size, "decoder")(latent).reshape(windows.shape)


@dataclasses.dataclass(frozen=True, kw_only=True)
class AE(NeuralMethod):
    """A plain autoencoder, the AE baseline of USAD's paper.

    Audibert, Michiardi, Guyard, Marti and Zuluaga, "USAD: UnSupervised Anomaly Detection on
    Multivariate Time Series", KDD 2020. <https://doi.org/10.1145/3394486.3403392>

        loss = score = mean((W - decoder(encoder(W)))^2)    over the window W

    The layers and every default are those of `usad`, so the two differ in training alone.

    Examples:
        >>> detector = jaxad.Detector("ae", window=10, latent=8)
        >>> detector.get_params()["window"]
        10
    """

    window: int = 5
    epochs: int = 50
    latent: int = setting(33, "Size of the latent vector.", minimum=1, maximum=10_000)

    @property
    def scoring_batch(self) -> int:
        return max(128, super().scoring_batch)  # a window of any length is one row of a product

    def module(self, channels: int) -> nn.Module:
        return Autoencoder(self.window * channels, self.latent)

    def loss(self, params: Params, batch: Batch) -> Losses:
        return flatten((self.apply(params, batch.windows) - batch.windows) ** 2).mean(axis=-1)

    def score(self, params: Params, window: Window) -> Float[Array, " channel"]:
        return ((self.apply(params, window) - window) ** 2).mean(axis=0)
