"""MAD-GAN: a recurrent GAN that scores a window by how well it can be generated and passed off."""

import dataclasses
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxad.models.base.method import Errors, Params, Scores
from jaxad.models.base.networks import apply as apply_network
from jaxad.models.base.neural import (
    Batch,
    Losses,
    Objective,
    RecurrentMethod,
    Rows,
    Window,
    add_forget_bias,
)
from jaxad.nn.distributions import standard_normal
from jaxad.nn.linear import Dense
from jaxad.nn.recurrent import LSTM
from jaxad.settings import setting

Latents = Float[Array, "*batch time latent"]
Logits = Float[Array, "*batch time"]


class Stack(nn.Module):
    """LSTMs, and a linear head at every step."""

    hidden: int
    layers: int
    features: int

    @nn.compact
    def __call__(self, x: Float[Array, "*batch time inputs"]) -> Float[Array, "*batch time out"]:
        for layer in range(self.layers):
            x, _ = LSTM(self.hidden, name=f"lstm{layer}")(x)
        return Dense(self.features, name="head")(x)


class Networks(nn.Module):
    """Both work between -1 and 1, as in the official code; scaled rows lie in [0, 1]."""

    channels: int
    hidden: int
    layers: int
    latent: int

    def setup(self) -> None:
        self.generator = Stack(self.hidden, self.layers, self.channels)
        self.discriminator = Stack(self.hidden, 1, 1)

    def __call__(self, windows: Rows) -> tuple[Rows, Logits]:
        return self.generate(jnp.zeros((*windows.shape[:-1], self.latent))), self.discriminate(
            windows
        )

    def generate(self, z: Latents) -> Rows:
        """A row for each latent."""
        return (jnp.tanh(self.generator(z)) + 1) / 2

    def discriminate(self, windows: Rows) -> Logits:
        """The log-odds that each row is real."""
        return self.discriminator(2 * windows - 1)[..., 0]


@dataclasses.dataclass(frozen=True, kw_only=True)
class MADGAN(RecurrentMethod):
    """MAD-GAN: a recurrent GAN that scores a window by its generator and its discriminator.

    Li, Chen, Jin, Shi, Goh and Ng, "MAD-GAN: Multivariate Anomaly Detection for Time Series Data
    with Generative Adversarial Networks", ICANN 2019. <https://arxiv.org/abs/1901.04997>

    Official code: <https://github.com/LiDan456/MAD-GANs>

    Scoring searches for the latents z that best generate the window. With x scaled between -1 and
    1, and D the discriminator's probability that a row is real:

        score = residual_weight mean(|x - G(z)|) + (1 - residual_weight) (1 - D(x))

    The score, the forget bias of 1 and the defaults are the official code's.

    Departures from that code:

    - It moves windows by 10 rows and averages over those that hold a row. Here a window scores its
      last `scoring_stride` rows. The default of 1 never looks ahead; 10 costs a tenth as much.
    - The search takes a fixed number of Adam steps from zero, on the squared distance. Its own runs
      RMSProp from a random start until a Gaussian kernel of that distance nears 1.
    - The two terms weigh the same. Its script sets what is `residual_weight` here to 0.2.
    - A batch has 32 windows, not 500, and gives the generator one update, not three.
    - Channels are not reduced to principal components, so each keeps a score.

    Examples:
        >>> detector = jaxad.Detector("mad_gan", scoring_stride=10, residual_weight=0.2)
        >>> detector.get_params()["scoring_stride"]
        10
    """

    window: int = 30
    hidden: int = 100
    layers: int = setting(1, "LSTM layers in the generator.", minimum=1, maximum=16)
    latent: int = setting(15, "Size of each row's latent vector.", minimum=1, maximum=4096)
    epochs: int = 100
    batch_size: int = 32
    stride: int = 10
    discriminator_rate: float = setting(0.1, "The discriminator's plain gradient step.", above=0)
    search_steps: int = setting(20, "Steps of the latent search.", minimum=1, maximum=10_000)
    search_rate: float = setting(0.2, "The search's first step size, which falls to 0.", above=0)
    scoring_stride: int = setting(
        1, "Rows that one window scores. Above 1, scores look ahead.", minimum=1
    )
    residual_weight: float = setting(
        0.5, "Weight of the generator's residual in the score.", minimum=0, maximum=1
    )
    summed_score: bool = setting(
        False, "Score the residuals' sum and -log D(x), not their mean and 1 - D(x)."
    )
    forget_bias: float = setting(1.0, "Added to the forget gates' initial biases.")

    scoring_settings: ClassVar[tuple[str, ...]] = (
        *RecurrentMethod.scoring_settings,
        "residual_weight",
        "summed_score",
    )
    format1_settings: ClassVar[dict[str, Any]] = {
        **RecurrentMethod.format1_settings,
        "summed_score": True,
        "forget_bias": 0.0,
    }

    @property
    def block(self) -> int:
        return min(self.scoring_stride, self.window)

    def module(self, channels: int) -> nn.Module:
        return Networks(channels, self.hidden, self.layers, self.latent)

    def init(self, key: PRNGKeyArray, channels: int) -> Params:
        networks = super().init(key, channels)
        return {name: add_forget_bias(own, self.forget_bias) for name, own in networks.items()}

    def objectives(self) -> tuple[Objective, ...]:
        descent, adam = optax.sgd(self.discriminator_rate), optax.adam(self.learning_rate)
        return (
            Objective(self.discriminator_loss, descent, ("discriminator",)),
            Objective(self.generator_loss, adam, ("generator",)),
        )

    def discriminator_loss(self, params: Params, batch: Batch) -> Losses:
        both = jnp.stack([batch.windows, self._fakes(params, batch)])
        real, fake = self.apply(params, both, method="discriminate")
        return (nn.softplus(-real) + nn.softplus(fake)).mean(axis=-1)

    def generator_loss(self, params: Params, batch: Batch) -> Losses:
        fake = self.apply(params, self._fakes(params, batch), method="discriminate")
        return nn.softplus(-fake).mean(axis=-1)

    def closest(self, params: Params, window: Window) -> Window:
        """The generated window that the latent search ends on."""
        adam = optax.adam(optax.linear_schedule(self.search_rate, 0, self.search_steps))

        def distance(z: Latents) -> Array:
            return ((self._generate(params, z, window.shape[-1]) - window) ** 2).sum()

        def step(_: Array, carry: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
            z, state = carry
            update, state = adam.update(jax.grad(distance)(z), state)
            return z + update, state

        start = jnp.zeros((self.window, self.latent), window.dtype)
        z, _ = jax.lax.fori_loop(0, self.search_steps, step, (start, adam.init(start)))
        return self._generate(params, z, window.shape[-1])

    def score(self, params: Params, window: Window) -> Float[Array, "*block 2 channel"]:
        """Both terms of the score, kept apart so that any weight comes from one pass."""
        residuals = jnp.abs(window - self.closest(params, window))
        discriminator_loss = nn.softplus(-self.apply(params, window, method="discriminate"))
        terms = jnp.stack(
            [residuals, jnp.broadcast_to(discriminator_loss[:, None], window.shape)], axis=1
        )
        return terms[-1] if self.block == 1 else terms[-self.block :]

    def combine(self, calibration: Params, errors: Errors) -> Scores:
        residuals, discriminator_loss = errors[:, 0], errors[:, 1]
        xp = errors.__array_namespace__()  # JAX's in an exported model
        if self.summed_score:
            # Scaled so that the mean over channels holds the residuals' sum.
            residuals, suspicion = errors.shape[-1] * residuals, discriminator_loss
        else:
            # The official code measures residuals between -1 and 1, twice our range.
            residuals, suspicion = 2 * residuals, -xp.expm1(-discriminator_loss)
        weight = self.residual_weight
        return super().combine(calibration, weight * residuals + (1 - weight) * suspicion)

    def _generate(self, params: Params, z: Latents, channels: int) -> Array:
        return apply_network(self.module, channels, params, z, method="generate")

    def _fakes(self, params: Params, batch: Batch) -> Rows:
        *leading, channels = batch.windows.shape
        z = standard_normal(batch.prng, (*leading, self.latent))
        return self._generate(params, z, channels)
