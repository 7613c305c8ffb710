"""TranAD as its paper describes it."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import flax.linen as nn
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jaxad.errors import JaxadError
from jaxad.models.base.method import MAX_WINDOW, Params
from jaxad.models.base.neural import (
    Batch,
    Losses,
    MetaStep,
    NeuralMethod,
    Objective,
    Window,
    Windows,
)
from jaxad.models.base.overrides import outdated
from jaxad.nn.fast import tranad as fast
from jaxad.nn.prng import PRNGKey
from jaxad.nn.tranad import TranADNetwork
from jaxad.settings import setting

# Keeps the gradient of a square root finite when a window is rebuilt exactly.
_TINY = 1e-12


@dataclasses.dataclass(frozen=True, kw_only=True)
class TranAD(NeuralMethod):
    """TranAD as its paper describes it: a transformer with two phases, two losses and MAML.

    Tuli, Casale and Jennings, "TranAD: Deep Transformer Networks for Anomaly Detection in
    Multivariate Time Series Data", VLDB 2022, sections 3.2 to 3.5.
    <https://arxiv.org/abs/2201.07284>

    The official code is the simpler `tranad_released`: <https://github.com/imperial-qore/TranAD>

    In epoch n, with w = epsilon^-n, |y| the root mean square of y, W the window and F the second
    phase's output:

        loss1 = w |O1 - W| + (1 - w) |F - W|    updates the encoders and decoder 1
        loss2 = w |O2 - W| - (1 - w) |F - W|    updates the encoders and decoder 2
        score = ((O1 - W)^2 + (F - W)^2) / 2    at the last row, for each channel

    The paper leaves open the input's scale, the batch size, epsilon, the epochs and the rate's
    schedule. They were chosen by the error on held-out training rows, never by a test score. MAML's
    loss is loss1 + loss2, and the weight decay is the official code's.

    Departures:

    - The learning rate is 0.001. At the paper's, `learning_rate=0.01`, the held-out error on MSL is
      ten times as high, and on some entities no lower than the training mean's.
    - Early stopping waits for `min_steps` updates, since a short series gives few in an epoch.
    - The score squares the errors, where the paper takes norms. Its mean over channels then ranks
      rows as one norm over the channels would.
    - The context is the last `context` rows, not the whole past. The window is padded with zero
      features to the context's width.

    Examples:
        >>> detector = jaxad.Detector("tranad", context=50)
        >>> detector.get_params()["context"]
        50
    """

    epochs: int = 30
    batch_size: int = 32
    learning_rate: float = 1e-3
    validation: float = 0.2
    patience: int = 1
    per_channel: bool = True
    min_steps: int = setting(500, "Updates to take before early stopping may act.", minimum=0)
    context: int = setting(
        0, "Rows that the context encoder sees. 0 is the window.", minimum=0, maximum=MAX_WINDOW
    )
    input_scale: float = setting(
        16.0, "What the input is multiplied by before positions are added.", above=0, maximum=10_000
    )
    hidden: int = setting(64, "Width of the feed-forward layers.", minimum=1, maximum=4096)
    dropout: float = setting(0.1, "Dropout rate in the encoders.", minimum=0, below=1)
    epsilon: float = setting(1.01, "How fast the adversarial term takes over.", above=1)
    halving_epochs: int = setting(10, "Epochs between halvings of the learning rate.", minimum=1)
    meta_rate: float = setting(0.02, "MAML's outer step size.", above=0)
    squared_loss: bool = setting(False, "Train on mean squared errors, not on their roots.")
    held_out_threshold: bool = setting(
        False, "Take thresholds from the held-out rows alone, not from all training rows."
    )
    transformer: bool = setting(True, "Encode by attention; if false, by a feed-forward net.")
    self_conditioning: bool = setting(True, "Feed the first phase's error to the second.")
    adversarial: bool = setting(True, "Train adversarially; if false, one phase reconstructs.")
    maml: bool = setting(True, "Take a second-order MAML step after each epoch.")

    format1_settings: ClassVar[dict[str, Any]] = {
        **NeuralMethod.format1_settings,
        "min_steps": 0,
        "input_scale": 1.0,
        "squared_loss": True,
        "held_out_threshold": True,
    }
    format1_defaults: ClassVar[dict[str, Any]] = {
        "epochs": 10,
        "batch_size": 128,
        "learning_rate": 0.01,
        "epsilon": 1.05,
        "halving_epochs": 5,
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if 0 < self.context < self.window:
            raise JaxadError(f"context must be 0 or at least the window, {self.window}")

    @property
    def span(self) -> int:
        return self.context or self.window

    @property
    def calibrates_on_held_out(self) -> bool:
        return self.held_out_threshold and self.validation > 0

    @property
    def steps_before_stopping(self) -> int:
        return self.min_steps

    @property
    def pass_size(self) -> int:
        return 32  # the attention weights of a few dozen channels then fit a core's cache

    def values_per_window(self, channels: int) -> int:
        return 2 * channels * self.span**2

    def module(self, channels: int) -> nn.Module:
        return TranADNetwork(
            self.window,
            channels,
            self.hidden,
            self.dropout,
            self.input_scale,
            self.transformer,
            self.self_conditioning and self.adversarial,
        )

    def objectives(self) -> tuple[Objective, ...]:
        adamw = optax.adamw(self.learning_rate, weight_decay=1e-5)
        return (
            Objective(self.loss1, adamw, ("encoders", "decoder1")),
            Objective(self.loss2, adamw, ("encoders", "decoder2")),
        )

    def rate_factor(self, epoch: Float[Array, ""]) -> Float[Array, ""]:
        return 0.5 ** ((epoch - 1) // self.halving_epochs)

    def meta_step(self) -> MetaStep | None:
        return MetaStep(self.meta_loss, self.learning_rate, self.meta_rate) if self.maml else None

    def loss1(self, params: Params, batch: Batch) -> Losses:
        weight, first, _, focused = self._terms(params, batch)
        return weight * first + (1 - weight) * focused

    def loss2(self, params: Params, batch: Batch) -> Losses:
        weight, _, second, focused = self._terms(params, batch)
        return weight * second - (1 - weight) * focused

    def meta_loss(self, params: Params, batch: Batch) -> Losses:
        """loss1 + loss2, in which the adversarial terms cancel."""
        if outdated(self, "meta_loss", "objectives", "loss1", "loss2"):
            return jnp.stack([one.loss(params, batch) for one in self.objectives()]).sum(axis=0)
        one_phase = dataclasses.replace(self, self_conditioning=False)
        weight, first, second, _ = one_phase._terms(params, batch)
        return weight * (first + second)

    def score(self, params: Params, window: Window) -> Float[Array, " channel"]:
        return self.score_batch(params, window[None])[0]

    def score_batch(self, params: Params, windows: Windows) -> Float[Array, "batch channel"]:
        first, _, focused = self._squared_errors(params, windows, only_last=True)
        return (first[:, -1] + focused[:, -1]) / 2

    def row_scorer(self, params: Params) -> Callable[[Window], Array]:
        plain = super().row_scorer(params)

        def score_rows(rows: Window) -> Float[Array, "batch channel"]:
            network = self.module(rows.shape[-1])
            if not fast.covers(network) or outdated(self, "row_scorer", "_squared_errors"):
                return plain(rows)
            first, _, focused = fast.squared_errors_of_rows(network, params, rows, self.span)
            return (first[:, -1] + focused[:, -1]).T / 2

        return score_rows

    def _squared_errors(
        self, params: Params, contexts: Windows, prng: PRNGKey | None = None, **options: bool
    ) -> list[Float[Array, "batch _time channel"]]:
        network = self.module(contexts.shape[-1])
        if fast.covers(network) and not outdated(self, "_squared_errors", "apply"):
            return [x.T for x in fast.squared_errors(network, params, contexts, prng, **options)]
        outputs = self.apply(params, contexts, prng, **options)
        return [(output - contexts[:, -output.shape[1] :]) ** 2 for output in outputs]

    def _terms(self, params: Params, batch: Batch) -> tuple[Array | float, Losses, Losses, Losses]:
        errors = self._squared_errors(params, batch.windows, batch.prng)
        means = [error.mean(axis=(1, 2)) for error in errors]
        first, second, focused = (x if self.squared_loss else jnp.sqrt(x + _TINY) for x in means)
        return self.epsilon**-batch.epoch if self.adversarial else 1.0, first, second, focused
