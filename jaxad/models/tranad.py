"""TranAD as its paper describes it."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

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
from jaxad.nn.attention import sinusoids
from jaxad.nn.columns import Attention, ColumnNorm, Columns, FeedForward, column_dropout, to_columns
from jaxad.nn.prng import PRNGKey, fold_in
from jaxad.settings import setting

# LayerNorm over two features leaves only a sign, so a few channels get wider heads.
MIN_WIDTH = 8
# Keeps the gradient of a square root finite when a window is rebuilt exactly.
_TINY = 1e-12


class ContextEncoder(nn.Module):
    """Equation 4: self-attention, then a feed-forward net."""

    heads: int
    hidden: int
    dropout: float

    @nn.compact
    def __call__(self, x: Columns, prng: PRNGKey | None) -> Columns:
        attended = Attention(self.heads, self.dropout, name="attention")(x, x, prng)
        x = ColumnNorm(name="norm1")(x + attended)
        change = FeedForward(self.hidden, len(x), nn.relu, self.dropout, name="ff")(x, prng)
        return ColumnNorm(name="norm2")(
            x + column_dropout(change, fold_in(prng, "ff"), self.dropout)
        )


class WindowEncoder(nn.Module):
    """Equation 5: masked self-attention, then attention to the encoded context."""

    heads: int
    dropout: float

    def setup(self) -> None:
        self.self_attention = Attention(self.heads, self.dropout, causal=True)
        self.cross_attention = Attention(self.heads, self.dropout)
        self.norm1, self.norm2 = ColumnNorm(), ColumnNorm()

    def attend_to_itself(self, x: Columns, prng: PRNGKey | None) -> Columns:
        """The first half, which does not depend on the focus and so serves both phases."""
        return self.norm1(x + self.self_attention(x, x, prng))

    def attend_to_context(self, x: Columns, context: Columns, prng: PRNGKey | None) -> Columns:
        """The second half, which treats each row of `x` by itself."""
        return self.norm2(x + self.cross_attention(x, context, fold_in(prng, "cross")))


class Encoders(nn.Module):
    """Both encoders or, for the ablation, a feed-forward net over each row and its focus."""

    method: "TranAD"
    channels: int

    @property
    def width(self) -> int:
        """Features for each row."""
        return self.channels * max(2, math.ceil(MIN_WIDTH / self.channels))

    def setup(self) -> None:
        method = self.method
        self.context = ContextEncoder(self.channels, method.hidden, method.dropout)
        self.window = WindowEncoder(self.channels, method.dropout)
        self.ff = FeedForward(method.hidden, self.width, nn.relu, method.dropout)

    def queries(self, window: Columns, prng: PRNGKey | None) -> Columns:
        """The window, encoded as far as it can be without the focus."""
        if not self.method.transformer:
            return window
        return self.window.attend_to_itself(self._embed(window), prng)

    def __call__(
        self, queries: Columns, context: Columns, focus: Columns, prng: PRNGKey | None
    ) -> Columns:
        """Encode the window's last rows, as many as there are `queries`."""
        if not self.method.transformer:
            return self.ff(jnp.concatenate([queries, focus[:, -queries.shape[1] :]]), prng)
        focus = jnp.pad(focus, ((0, 0), (context.shape[1] - focus.shape[1], 0), (0, 0)))
        joined = self._embed(jnp.concatenate([context, focus]))
        memory = self.context(joined, fold_in(prng, "context"))
        return self.window.attend_to_context(queries, memory, prng)

    def _embed(self, x: Columns) -> Columns:
        positions = sinusoids(x.shape[1], self.width).T[:, :, None].astype(x.dtype)
        padding = ((0, self.width - len(x)), (0, 0), (0, 0))
        return jnp.pad(self.method.input_scale * x, padding) + positions


class SquaredErrors(NamedTuple):
    """The squared difference between the window and each output."""

    first: Columns  # O1
    second: Columns  # O2
    focused: Columns  # decoder 2's output given `first` as the focus


class TwoPhases(nn.Module):
    """Rebuilds the window from a zero focus, then again with O1's error as the focus.

    With `only_last`, the second phase rebuilds just the last row, which is all that is scored.
    """

    method: "TranAD"

    @nn.compact
    def __call__(
        self,
        contexts: Windows,
        prng: PRNGKey | None = None,
        *,
        phases: int = 2,
        only_last: bool = False,
    ) -> SquaredErrors:
        method, context = self.method, to_columns(contexts)
        window = context[:, -method.window :]
        encoders = Encoders(method, len(window), name="encoders")
        decoder1, decoder2 = (
            FeedForward(method.hidden, len(window), nn.relu, dropout=0, name=name)
            for name in ("decoder1", "decoder2")
        )

        def error(decoder: FeedForward, encoded: Columns) -> Columns:
            return (nn.sigmoid(decoder(encoded, None)) - window[:, -encoded.shape[1] :]) ** 2

        # Both phases draw the same dropout masks, so the focus is all that tells them apart.
        queries = encoders.queries(window, prng)
        encoded = encoders(queries, context, jnp.zeros_like(window), prng)
        first, second = error(decoder1, encoded), error(decoder2, encoded)
        if phases == 1 or not (method.self_conditioning and method.adversarial):
            return SquaredErrors(first, second, second)
        self.sow("intermediates", "focus", first)
        encoded = encoders(queries[:, -1:] if only_last else queries, context, first, prng)
        return SquaredErrors(first, second, error(decoder2, encoded))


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
        return TwoPhases(self)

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
        weight, first, second, _ = self._terms(params, batch, phases=1)
        return weight * (first + second)

    def score(self, params: Params, window: Window) -> Float[Array, " channel"]:
        return self.score_batch(params, window[None])[0]

    def score_batch(self, params: Params, windows: Windows) -> Float[Array, "batch channel"]:
        # vmap would put the batch first, and the layers are fast because they keep it last.
        first, _, focused = self.apply(params, windows, only_last=True)
        return (first[:, -1] + focused[:, -1]).T / 2

    def _terms(
        self, params: Params, batch: Batch, phases: int = 2
    ) -> tuple[Array | float, Losses, Losses, Losses]:
        errors = self.apply(params, batch.windows, batch.prng, phases=phases)
        means = [error.mean(axis=(0, 1)) for error in errors]
        first, second, focused = (x if self.squared_loss else jnp.sqrt(x + _TINY) for x in means)
        return self.epsilon**-batch.epoch if self.adversarial else 1.0, first, second, focused
