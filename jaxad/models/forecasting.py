"""What the methods that predict a row from the rows before it have in common."""

import abc
import dataclasses

import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxad.models.base import Params
from jaxad.models.neural import Batch, Losses, NeuralMethod, Objective, Rows, Window, Windows
from jaxad.models.noise import Noise

Row = Float[Array, "*batch channel"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Forecaster(NeuralMethod, abc.ABC):
    """Predicts a row from the `window` rows before it, and scores each channel's squared error.

    A subclass gives `module`: a network called as `network(history, noise=None)`, which maps
    [*batch, window, channel] to [*batch, channel]. Without noise it must switch dropout off.
    """

    @property
    def span(self) -> int:
        return self.window + 1

    def init(self, key: PRNGKeyArray, channels: int) -> Params:
        return self.module(channels).init(key, jnp.zeros((1, self.window, channels)))["params"]

    def objectives(self) -> tuple[Objective, ...]:
        return (Objective(self.loss, optax.adam(self.learning_rate)),)

    def loss(self, params: Params, batch: Batch) -> Losses:
        return (self.residuals(params, batch.windows, batch.noise) ** 2).mean(axis=-1)

    def validation_loss(self, params: Params, windows: Windows) -> Losses:
        return (self.residuals(params, windows) ** 2).mean(axis=-1)

    def score(self, params: Params, window: Window) -> Float[Array, " channel"]:
        return self.residuals(params, window) ** 2

    def residuals(self, params: Params, windows: Rows, noise: Noise | None = None) -> Row:
        """The last row less its forecast."""
        return windows[..., -1, :] - self.apply(params, windows[..., :-1, :], noise)
