"""Anomaly Transformer: anomalous rows attend mostly to their neighbours."""

import dataclasses
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxad.errors import JaxadError
from jaxad.models.base.method import Errors, Params, Scores
from jaxad.models.base.neural import Batch, Losses, NeuralMethod, Rows, Window, Windows
from jaxad.models.base.overrides import outdated
from jaxad.nn.anomaly_transformer import AnomalyTransformerNetwork, Output, discrepancy
from jaxad.nn.fast import anomaly_transformer as fast
from jaxad.nn.linear import identity
from jaxad.settings import setting


@jax.custom_jvp
def reverse_gradient(x: Array) -> Array:
    """`x`, with the opposite gradient."""
    return x


reverse_gradient.defjvps(lambda tangent, *_: -tangent)


@jax.custom_jvp
def gradient_only(x: Array) -> Array:
    """Zero, with the gradient of `x`, whose value then need not be worked out."""
    return jnp.zeros_like(x)


gradient_only.defjvps(lambda tangent, *_: tangent)


@dataclasses.dataclass(frozen=True, kw_only=True)
class AnomalyTransformer(NeuralMethod):
    """Anomaly Transformer: reconstruction error, weighted by association discrepancy.

    Xu, Wu, Wang and Long, "Anomaly Transformer: Time Series Anomaly Detection with Association
    Discrepancy", ICLR 2022. <https://arxiv.org/abs/2110.02642>

    Official code: <https://github.com/thuml/Anomaly-Transformer>

    With D the symmetric KL divergence between the prior association P and the series association
    S, averaged over rows and layers, one Adam step follows the sum of

        loss1 = mse - λ D(stop_gradient(P), S)
        loss2 = mse + λ D(P, stop_gradient(S))

    A row's score is its squared error times the softmax, over its window, of -temperature times
    its discrepancy summed over layers. Windows do not overlap, so a score looks ahead to the end
    of its window. The temperature is the official code's; the paper has none.

    Departures from that code:

    - Validation and the threshold use held-out training rows, not test rows.
    - A last partial window is scored, not dropped.

    Examples:
        >>> jaxad.Detector("anomaly_transformer", width=64).get_params()["width"]
        64
    """

    window: int = 100
    scaling: str = "standard"
    batch_size: int = 32
    learning_rate: float = 1e-4
    validation: float = 0.2
    patience: int = 3
    threshold_rule: str = "quantile"
    risk: float = 0.01
    width: int = setting(512, "Features in each layer.", minimum=2, maximum=4096)
    heads: int = setting(8, "Attention heads.", minimum=1, maximum=64)
    layers: int = setting(3, "Encoder layers.", minimum=1, maximum=24)
    discrepancy_weight: float = setting(3.0, "λ. 0 trains a plain transformer.", minimum=0)
    learn_prior: bool = setting(True, "Learn the prior's sigma; if false, it is 1.")
    minimax: bool = setting(True, "Pull the prior towards the series; if false, only maximise.")
    criterion: str = setting(
        "association",
        "Score by both factors, or by one of them.",
        choices=("association", "reconstruction", "discrepancy"),
    )
    temperature: float = setting(50.0, "Multiplies the discrepancy in the softmax.", above=0)

    scoring_settings: ClassVar[tuple[str, ...]] = (*NeuralMethod.scoring_settings, "criterion")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.width % self.heads:
            raise JaxadError(f"width, {self.width}, must be a multiple of heads, {self.heads}")

    @property
    def block(self) -> int:
        return self.window

    @property
    def pass_size(self) -> int:
        return 4

    @property
    def heavy_products(self) -> bool:
        return self.width >= 256 or super().heavy_products

    def values_per_window(self, channels: int) -> int:
        return self.span * (channels + self.layers * (self.width + self.heads * self.span))

    def module(self, channels: int) -> nn.Module:
        return AnomalyTransformerNetwork(
            channels, self.width, self.heads, self.layers, self.learn_prior
        )

    def prepare(self, params: Params) -> Params:
        stock = not outdated(self, "_output", "module", "apply")
        # Merging layers would change where bfloat16 rounds.
        merged = fast.merge(params, self.window) if stock and self.precision != "bfloat16" else None
        return params | {"merged": merged} if merged else params

    def loss(self, params: Params, batch: Batch) -> Losses:
        """loss1 + loss2, in value and in gradient; without the minimax, mse - λ D."""
        output, layers = self._output(params, batch.windows)
        mse = ((output - batch.windows) ** 2).mean(axis=(1, 2))
        # The two losses differ only in which side they move and in which direction, so one pass
        # through the discrepancy serves both, with the gradient reversed on the series' side.
        side = reverse_gradient if self.minimax else identity
        by_layer = jnp.stack([discrepancy(layer.prior, side(layer.series)) for layer in layers])
        term = self.discrepancy_weight * by_layer.mean(axis=(0, 2))
        return 2 * mse + gradient_only(term) if self.minimax else mse - term

    def validation_loss(self, params: Params, windows: Windows) -> Losses:
        output, _ = self._output(params, windows)
        return ((output - windows) ** 2).mean(axis=(1, 2))

    def score(self, params: Params, window: Window) -> Float[Array, "time channel+1"]:
        """Each channel's squared error and, last, the logarithm of the row's softmax weight."""
        output, layers = self._output(params, window)
        summed = jnp.stack([discrepancy(layer.prior, layer.series) for layer in layers]).sum(axis=0)
        log_weight = nn.log_softmax(-self.temperature * summed)
        return jnp.concatenate([(output - window) ** 2, log_weight[:, None]], axis=1)

    def combine(self, calibration: Params, errors: Errors) -> Scores:
        # Most weights underflow in float32, which would leave most rows tied at zero.
        xp = errors.__array_namespace__()  # JAX's in an exported model, which has no float64
        squared, weight = errors[:, :-1], xp.exp(errors[:, -1:].astype(float))
        if self.criterion == "discrepancy":
            squared = xp.ones_like(squared)
        channels = squared if self.criterion == "reconstruction" else squared * weight
        return super().combine(calibration, channels)

    def trade_offs(self) -> list[dict[str, Any]]:
        return [{"criterion": name} for name in ("association", "reconstruction", "discrepancy")]

    def _output(self, params: Params, windows: Rows) -> Output:
        if "merged" not in params:
            return self.apply(params, windows)
        return fast.apply(self.module(windows.shape[-1]), params, params["merged"], windows)
