"""USAD: two autoencoders that share an encoder and are trained against each other."""

import dataclasses
from typing import Any, ClassVar

import flax.linen as nn
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jaxad.models.base.method import Errors, Params, Scores
from jaxad.models.base.neural import Batch, Losses, NeuralMethod, Objective, Rows, Window, Windows
from jaxad.nn.usad import USADNetwork, flatten
from jaxad.settings import setting


@dataclasses.dataclass(frozen=True, kw_only=True)
class USAD(NeuralMethod):
    """USAD: two autoencoders that share an encoder and are trained against each other.

    Audibert, Michiardi, Guyard, Marti and Zuluaga, "USAD: UnSupervised Anomaly Detection on
    Multivariate Time Series", KDD 2020. <https://doi.org/10.1145/3394486.3403392>

    Public code: <https://github.com/manigalati/usad>

    In epoch n, with e(y) the mean squared difference between y and the window:

        loss1 = e(AE1) / n + (1 - 1/n) e(AE2(AE1))    updates the encoder and decoder 1
        loss2 = e(AE2) / n - (1 - 1/n) e(AE2(AE1))    updates the encoder and decoder 2
        score = alpha e(AE1) + (1 - alpha) e(AE2(AE1))

    The window and latent size are the paper's for MSL. It gives no batch size.

    Departures:

    - The paper prints an L2 norm for e, where the public code takes the mean square.
    - Unlike that code, each update sees only its own loss's gradient.

    Examples:
        >>> jaxad.Detector("usad", alpha=0.9).get_params()["alpha"]
        0.9
    """

    window: int = 5
    epochs: int = 50
    latent: int = setting(33, "Size of the latent vector.", minimum=1, maximum=10_000)
    alpha: float = setting(
        0.5, "Weight of the first autoencoder's error in the score.", minimum=0, maximum=1
    )
    terms: str = setting(
        "both",
        "The terms that the losses keep, for the paper's ablation.",
        choices=("both", "reconstruction", "adversarial"),
    )

    scoring_settings: ClassVar[tuple[str, ...]] = (*NeuralMethod.scoring_settings, "alpha")

    @property
    def scoring_batch(self) -> int:
        return max(128, super().scoring_batch)  # a window of any length is one row of a product

    def module(self, channels: int) -> nn.Module:
        return USADNetwork(self.window, channels, self.latent)

    def objectives(self) -> tuple[Objective, ...]:
        optimizer = optax.adam(self.learning_rate)
        return (
            Objective(self.loss1, optimizer, ("encoder", "decoder1")),
            Objective(self.loss2, optimizer, ("encoder", "decoder2")),
        )

    def loss1(self, params: Params, batch: Batch) -> Losses:
        first, _, chained = self._squared_errors(params, batch.windows)
        return self._blend(first, chained, batch.epoch)

    def loss2(self, params: Params, batch: Batch) -> Losses:
        _, second, chained = self._squared_errors(params, batch.windows)
        return self._blend(second, -chained, batch.epoch)

    def score(self, params: Params, window: Window) -> Float[Array, "2 channel"]:
        """Both terms of the score, kept apart so that any alpha comes from one pass."""
        return self.score_batch(params, window[None])[0]

    def score_batch(self, params: Params, windows: Windows) -> Float[Array, "batch 2 channel"]:
        first, _, chained = self._squared_errors(params, windows)
        return jnp.stack([first.mean(axis=1), chained.mean(axis=1)], axis=1)

    def combine(self, calibration: Params, errors: Errors) -> Scores:
        blended = self.alpha * errors[:, 0]
        blended += (1 - self.alpha) * errors[:, 1]
        return super().combine(calibration, blended)

    def trade_offs(self) -> list[dict[str, Any]]:
        return [{"alpha": alpha} for alpha in (0.0, 0.1, 0.2, 0.5, 0.7, 0.9)]  # as in Table 4

    def _squared_errors(self, params: Params, windows: Windows) -> list[Rows]:
        return [(output - windows) ** 2 for output in self.apply(params, windows)]

    def _blend(self, reconstruction: Rows, adversarial: Rows, epoch: Array) -> Losses:
        weight = 1 / epoch if self.terms == "both" else float(self.terms == "reconstruction")
        return flatten(weight * reconstruction + (1 - weight) * adversarial).mean(axis=1)
