"""USAD: two autoencoders that share an encoder and are trained against each other."""

import dataclasses
from typing import Any, ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxad.models.base.method import Errors, Params, Scores
from jaxad.models.base.neural import Batch, Losses, NeuralMethod, Objective, Window, Windows
from jaxad.nn.linear import MLP
from jaxad.nn.optimizers import adam
from jaxad.nn.xla import materialize, mean_of_few, row_major, stored_transpose
from jaxad.settings import setting

Flat = Float[Array, "_values *batch"]

MIN_WIDTH = 4


def encoder(size: int, latent: int) -> MLP:
    """Halves a flattened window of `size` values twice, then narrows it to the latent."""
    return MLP((*_hidden_widths(size), latent), last=nn.relu, columns=True)


def decoder(size: int) -> MLP:
    """The encoder's mirror image."""
    return MLP((*reversed(_hidden_widths(size)), size), last=nn.sigmoid, columns=True)


def _hidden_widths(size: int) -> tuple[int, int]:
    return max(size // 2, MIN_WIDTH), max(size // 4, MIN_WIDTH)


class Autoencoders(nn.Module):
    """Gives AE1(W), AE2(W) and AE2(AE1(W)). XLA drops whichever the caller does not use."""

    size: int
    latent: int

    def setup(self) -> None:
        self.encoder = encoder(self.size, self.latent)
        self.decoder1 = decoder(self.size)
        self.decoder2 = decoder(self.size)

    def __call__(self, windows: Float[Array, "*batch time channel"]) -> tuple[Flat, Flat, Flat]:
        # Command flags are zero nearly always, and are most of some data sets' channels.
        latent = self.encoder(as_columns(windows), sparse=True)
        first = self.decoder1(latent)
        return first, self.decoder2(latent), self.decoder2(self.encoder(first))


def flatten(windows: Float[Array, "*batch time channel"]) -> Float[Array, "*batch values"]:
    """Each window as one vector, row after row."""
    return windows.reshape(*windows.shape[:-2], -1)


def as_columns(windows: Float[Array, "*batch time channel"]) -> Flat:
    """Those vectors side by side."""
    return row_major(stored_transpose(flatten(windows)))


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
        return Autoencoders(self.window * channels, self.latent)

    def objectives(self) -> tuple[Objective, ...]:
        optimizer = adam(self.learning_rate)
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
        by_row = (error.reshape(self.window, -1, len(windows)) for error in (first, chained))
        return materialize(jnp.stack([mean_of_few(error) for error in by_row])).transpose(2, 0, 1)

    def combine(self, calibration: Params, errors: Errors) -> Scores:
        blended = self.alpha * errors[:, 0]
        blended += (1 - self.alpha) * errors[:, 1]
        return super().combine(calibration, blended)

    def trade_offs(self) -> list[dict[str, Any]]:
        return [{"alpha": alpha} for alpha in (0.0, 0.1, 0.2, 0.5, 0.7, 0.9)]  # as in Table 4

    def _squared_errors(self, params: Params, windows: Array) -> list[Flat]:
        return [(output - as_columns(windows)) ** 2 for output in self.apply(params, windows)]

    def _blend(self, reconstruction: Flat, adversarial: Flat, epoch: Array) -> Losses:
        weight = 1 / epoch if self.terms == "both" else float(self.terms == "reconstruction")
        return (weight * reconstruction + (1 - weight) * adversarial).mean(axis=0)
