"""TranAD as its authors' code builds it, which is much simpler than their paper."""

import dataclasses
from collections.abc import Callable

import flax.linen as nn
import optax
from jaxtyping import Array, Float

from jaxad.models.base.method import Params
from jaxad.models.base.neural import Batch, Losses, NeuralMethod, Objective, Window, Windows
from jaxad.models.base.overrides import outdated
from jaxad.nn.fast import tranad_released as fast
from jaxad.nn.prng import PRNGKey
from jaxad.nn.tranad_released import TranADReleasedNetwork
from jaxad.settings import setting

Errors = Float[Array, "batch channel"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class TranADReleased(NeuralMethod):
    """TranAD as its official code has it, which is simpler than its paper.

    Tuli, Casale and Jennings, "TranAD: Deep Transformer Networks for Anomaly Detection in
    Multivariate Time Series Data", VLDB 2022. <https://arxiv.org/abs/2201.07284>

    Official code: <https://github.com/imperial-qore/TranAD>

    In epoch n, with e(y) the mean squared difference between y and the window's last row:

        loss = e(output1) / n + (1 - 1/n) e(output2)
        score = e(output2)

    There is no adversarial term and no MAML. The defaults are that code's, whose learning rate
    differs by data set.

    Departures from that code:

    - float32 in place of float64.
    - A window ends at the row that it scores, not a row earlier. An experiment's `--lag_scores`
      restores the lag.

    Examples:
        >>> jaxad.Detector("tranad_released", epochs=10).get_params()["epochs"]
        10
    """

    epochs: int = 5
    shuffle: bool = False
    hidden: int = setting(16, "Width of the feed-forward layers.", minimum=1, maximum=4096)
    dropout: float = setting(0.1, "Dropout rate.", minimum=0, below=1)

    def values_per_window(self, channels: int) -> int:
        return 2 * channels * self.span**2

    @property
    def pass_size(self) -> int:
        return 32  # the attention weights of a few dozen channels then fit a core's cache

    @property
    def scoring_batch(self) -> int:
        return min(32, super().scoring_batch)

    def module(self, channels: int) -> nn.Module:
        return TranADReleasedNetwork(channels, self.hidden, self.dropout)

    def objectives(self) -> tuple[Objective, ...]:
        return (Objective(self.loss, optax.adamw(self.learning_rate, weight_decay=1e-5)),)

    def loss(self, params: Params, batch: Batch) -> Losses:
        first, second = self._squared_errors(params, batch.windows, batch.prng)
        return (first / batch.epoch + (1 - 1 / batch.epoch) * second).mean(axis=1)

    def score(self, params: Params, window: Window) -> Float[Array, " channel"]:
        return self.score_batch(params, window[None])[0]

    def score_batch(self, params: Params, windows: Windows) -> Errors:
        return self._squared_errors(params, windows)[1]

    def row_scorer(self, params: Params) -> Callable[[Window], Array]:
        network = self.module(len(params["head"]["bias"]))
        # Merging layers would change where bfloat16 rounds.
        merges = self.precision != "bfloat16" and not outdated(
            self, "row_scorer", "_squared_errors"
        )
        if merges and fast.covers(network, self.window):
            return fast.merged_scorer(params, self.window)
        return super().row_scorer(params)

    def _squared_errors(
        self, params: Params, windows: Windows, prng: PRNGKey | None = None
    ) -> list[Errors]:
        network = self.module(windows.shape[-1])
        if fast.covers(network, self.window) and not outdated(self, "_squared_errors", "apply"):
            outputs = fast.apply(network, params, windows, prng)
        else:
            outputs = self.apply(params, windows, prng)
        return [(output[:, 0] - windows[:, -1]) ** 2 for output in outputs]
