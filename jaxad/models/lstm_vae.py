"""LSTM-VAE: a variational autoencoder with a latent for each row."""

import dataclasses

import flax.linen as nn
from jaxtyping import Array, Float

from jaxad.models.base.method import Params
from jaxad.models.base.neural import Batch, Losses, RecurrentMethod, Window
from jaxad.nn.distributions import MIN_LATENT_STD, Normal, standard_normal
from jaxad.nn.linear import Dense
from jaxad.nn.prng import PRNGKey, fold_in
from jaxad.nn.recurrent import LSTM
from jaxad.settings import setting


class Network(nn.Module):
    """Gives each row's posterior over latents, and the distribution of the row given a draw."""

    hidden: int
    latent: int
    min_std: float

    @nn.compact
    def __call__(
        self, windows: Float[Array, "*batch time channel"], prng: PRNGKey | None = None
    ) -> tuple[Normal, Normal]:
        encoded, _ = LSTM(self.hidden, name="encoder")(windows)
        latents = Dense(2 * self.latent, name="posterior")(encoded)
        posterior = Normal.from_outputs(latents, MIN_LATENT_STD)
        self.sow("intermediates", "latent", posterior.mean)
        decoded, _ = LSTM(self.hidden, name="decoder")(posterior.sample(prng))
        rows = Dense(2 * windows.shape[-1], name="likelihood")(decoded)
        return posterior, Normal.from_outputs(rows, self.min_std)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LSTMVAE(RecurrentMethod):
    """LSTM-VAE: a denoising variational autoencoder with a latent for each row.

    Park, Hoshi and Kemp, "A Multimodal Anomaly Detector for Robot-Assisted Feeding Using an
    LSTM-based Variational Autoencoder", IEEE Robotics and Automation Letters 2018.
    <https://arxiv.org/abs/1711.00614>

        loss = KL(q(z | x + noise), N(0, 1)) - log p(x | z)    for each row
        score = -log p(x | z)    at the last row, for each channel, shifted to be at least 0

    The paper runs over whole executions of a task, so the window and other defaults are ours.

    Departures:

    - A series has no start or end, so the prior is a standard normal and does not move with the
      task's progress.
    - The threshold is a constant, not a regression on the latent state.
    - Scoring decodes the posterior's mean, and the predicted standard deviation has a floor.

    Examples:
        >>> detector = jaxad.Detector("lstm_vae", latent=8, noise_std=0.05)
        >>> detector.get_params()["latent"]
        8
    """

    window: int = 30
    latent: int = setting(3, "Size of each row's latent vector.", minimum=1, maximum=4096)
    noise_std: float = setting(0.1, "Standard deviation of the training noise.", minimum=0)
    min_std: float = setting(0.01, "Minimum predicted standard deviation.", minimum=1e-6)
    epochs: int = 20
    batch_size: int = 64

    def module(self, channels: int) -> nn.Module:
        return Network(self.hidden, self.latent, self.min_std)

    def loss(self, params: Params, batch: Batch) -> Losses:
        """The negative evidence lower bound, for each row."""
        clean = batch.windows
        corrupted = clean + self.noise_std * standard_normal(fold_in(batch.prng, "x"), clean.shape)
        posterior, rows = self.apply(params, corrupted, fold_in(batch.prng, "z"))
        return (posterior.divergence().sum(-1) - rows.log_density(clean).sum(-1)).mean(-1)

    def score(self, params: Params, window: Window) -> Float[Array, " channel"]:
        _, rows = self.apply(params, window)
        return rows.negative_log_likelihood(window, self.min_std)[-1]
