"""MTAD-GAT: graph attention over channels and over time, for forecasting and reconstruction."""

import dataclasses
from typing import Any, ClassVar

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxad.models.base import networks
from jaxad.models.base.method import Errors, Params, Scores
from jaxad.models.base.neural import Batch, Losses, RecurrentMethod, Row, Rows, Window
from jaxad.nn.convolution import Conv
from jaxad.nn.distributions import MIN_LATENT_STD, Normal
from jaxad.nn.linear import MLP, Dense, uniform
from jaxad.nn.prng import PRNGKey
from jaxad.nn.recurrent import GRU
from jaxad.settings import setting

Nodes = Float[Array, "*batch node features"]

_KERNEL_ROWS = 7
_LEAK = 0.2
# Keeps the gradient of a square root finite when a forecast is exact.
_TINY = 1e-12


class GraphAttention(nn.Module):
    """`sigmoid(sum_j a_ij v_j)` on a complete graph, `a_i = softmax(LeakyReLU(w . [v_i, v_j]))`."""

    @nn.compact
    def __call__(self, nodes: Nodes) -> Nodes:
        features = nodes.shape[-1]
        # Each half of w meets one node, so no pair of nodes is ever joined.
        halves = nodes @ self.param("kernel", uniform((2 * features) ** -0.5), (features, 2))
        logits = nn.leaky_relu(halves[..., :, None, 0] + halves[..., None, :, 1], _LEAK)
        return nn.sigmoid(nn.softmax(logits) @ nodes)


class Network(nn.Module):
    """Gives the next row's forecast, the VAE's posterior, and the last row's distribution."""

    hidden: int
    latent: int
    min_std: float

    @nn.compact
    def __call__(self, windows: Rows, prng: PRNGKey | None = None) -> tuple[Row, Normal, Normal]:
        channels = windows.shape[-1]
        conv = Conv(channels, (_KERNEL_ROWS, 1), name="conv")
        x = nn.relu(conv(windows[..., None, :])[..., 0, :])
        by_channel = GraphAttention(name="channel_graph")(x.mT).mT
        by_time = GraphAttention(name="time_graph")(x)
        _, state = GRU(self.hidden, name="gru")(jnp.concatenate([x, by_channel, by_time], axis=-1))
        forecast = MLP((self.hidden, self.hidden, channels), name="forecaster")(state)
        latents = Dense(2 * self.latent, name="posterior")(state)
        posterior = Normal.from_outputs(latents, MIN_LATENT_STD)
        decoded = MLP((self.hidden, 2 * channels), name="decoder")(posterior.sample(prng))
        return forecast, posterior, Normal.from_outputs(decoded, self.min_std)


@dataclasses.dataclass(frozen=True, kw_only=True)
class MTADGAT(RecurrentMethod):
    """MTAD-GAT: graph attention over channels and over time, for forecasting and reconstruction.

    Zhao, Wang, Duan, Huang, Cao, Tong, Xu, Bai, Tong and Zhang, "Multivariate Time-series Anomaly
    Detection via Graph Attention Network", ICDM 2020. <https://arxiv.org/abs/2009.02040>

    A convolution, two graph attention layers and a GRU feed a forecaster and a VAE. With e the
    forecast error, p the probability of a value's reconstruction and gamma `reconstruction_weight`:

        loss = |e| + the negative evidence lower bound
        score = (c e^2 + gamma (1 - p)) / (1 + gamma)    for each channel

    The window, widths, gamma, rate and epochs are the paper's; the batch size is ours.

    Departures:

    - Training data is not cleaned by spectral residuals first.
    - The VAE rebuilds only the window's last row, which is the one scored, and scoring decodes the
      posterior's mean.
    - A density can exceed 1, so p is the density relative to its peak. The standard deviation has a
      floor, or ordinary noise would fill the range of 1 - p.
    - That p would leave the forecaster a few percent of a usual score. So c gives both terms the
      same mean on normal rows, and gamma alone weighs them. `balance_terms=False` is the paper's 1.

    Examples:
        >>> detector = jaxad.Detector("mtad_gat", window=30, hidden=100)
        >>> detector.get_params()["window"]
        30
    """

    window: int = 100
    hidden: int = 300
    latent: int = setting(300, "Size of the VAE's latent vector.", minimum=1, maximum=4096)
    reconstruction_weight: float = setting(
        0.8, "Weight of the reconstruction in the score, the paper's gamma.", minimum=0
    )
    min_std: float = setting(0.1, "Minimum predicted standard deviation.", minimum=1e-6)
    balance_terms: bool = setting(
        True, "Scale the forecast error so that both terms have the same mean on normal rows."
    )
    epochs: int = 100
    batch_size: int = 64

    scoring_settings: ClassVar[tuple[str, ...]] = (
        *RecurrentMethod.scoring_settings,
        "reconstruction_weight",
        "balance_terms",
    )
    format1_settings: ClassVar[dict[str, Any]] = {
        **RecurrentMethod.format1_settings,
        "balance_terms": False,
    }

    @property
    def span(self) -> int:
        return self.window + 1

    @property
    def scoring_batch(self) -> int:
        return super().scoring_batch // 2  # each score reads two windows

    def values_per_window(self, channels: int) -> int:
        return (self.span + channels) ** 2 + self.span * self.hidden

    def module(self, channels: int) -> nn.Module:
        return Network(self.hidden, self.latent, self.min_std)

    def init(self, key: PRNGKeyArray, channels: int) -> Params:
        return networks.init(self.module, key, jnp.zeros((1, self.window, channels)))

    def loss(self, params: Params, batch: Batch) -> Losses:
        history, following = batch.windows[:, :-1], batch.windows[:, -1]
        forecast, posterior, last = self.apply(params, history, batch.prng)
        error = jnp.sqrt(((forecast - following) ** 2).sum(axis=-1) + _TINY)
        return error + posterior.divergence().sum(-1) - last.log_density(history[:, -1]).sum(-1)

    def score(self, params: Params, window: Window) -> Float[Array, "2 channel"]:
        """Both terms of the score: from the window before the row, and the one that ends at it."""
        forecast, _, last = self.apply(params, jnp.stack([window[:-1], window[1:]]))
        deviations = (window[-1] - last.mean[1]) / last.std[1]
        return jnp.stack([(window[-1] - forecast[0]) ** 2, -jnp.expm1(-0.5 * deviations**2)])

    def calibrate(self, normal: Errors) -> Params:
        if not self.balance_terms:
            return {}
        forecast, reconstruction = normal.mean(axis=(0, 2), dtype=np.float64) + _TINY
        return {"forecast_scale": np.array([reconstruction / forecast], normal.dtype)}

    def combine(self, calibration: Params, errors: Errors) -> Scores:
        forecast, reconstruction, gamma = errors[:, 0], errors[:, 1], self.reconstruction_weight
        if self.balance_terms:
            forecast = forecast * calibration["forecast_scale"][0]
        return super().combine(calibration, (forecast + gamma * reconstruction) / (1 + gamma))
