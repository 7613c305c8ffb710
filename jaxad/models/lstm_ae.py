"""EncDec-AD: an LSTM encoder and decoder that rebuild a window backwards."""

import dataclasses

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxad.models.base.method import Errors, Params, Scores
from jaxad.models.base.neural import Batch, Losses, RecurrentMethod, Rows, Window
from jaxad.nn.linear import uniform
from jaxad.nn.recurrent import LSTM, Gates, LSTMState, affine, run_lstm

# Constant channels make the errors' covariance singular, so this much of its mean variance, and
# never less than the floor, is added to its diagonal.
_RIDGE = 1e-2
_VARIANCE_FLOOR = 1e-8


class Decoder(nn.Module):
    """Emits the last row from `state`, and each earlier one after reading the row that follows it.

    That row is the true one if `guided`, and else the decoder's own.
    """

    @nn.compact
    def __call__(self, state: LSTMState, windows: Rows, guided: bool) -> Rows:
        hidden, channels = state.output.shape[-1], windows.shape[-1]
        gates = Gates.of(self, channels, hidden, 4)
        head = self.param("head", uniform(hidden**-0.5), (hidden, channels))
        offset = self.param("head_bias", uniform(hidden**-0.5), (channels,))
        if guided:
            projected, recurrent = gates.project(jnp.flip(windows, -2)), gates.recurrent
        else:
            # Its own row is linear in its output, so feeding that back only changes the weights.
            shape = (windows.shape[-2], *windows.shape[:-2], 4 * hidden)
            projected = jnp.broadcast_to(offset @ gates.kernel + gates.bias, shape)
            recurrent = gates.recurrent + head @ gates.kernel
        outputs, _ = run_lstm(projected, lambda output: output @ recurrent, state)
        backwards = affine(jnp.concatenate([state.output[None], outputs[:-1]]), head, offset)
        return jnp.moveaxis(backwards[::-1], 0, -2)


class Network(nn.Module):
    """The encoder's last state is the decoder's first."""

    hidden: int

    @nn.compact
    def __call__(self, windows: Rows, guided: bool = False) -> Rows:
        _, state = LSTM(self.hidden, name="encoder")(windows)
        self.sow("intermediates", "latent", state.output)
        return Decoder(name="decoder")(state, windows, guided)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LSTMAE(RecurrentMethod):
    """EncDec-AD: an LSTM encoder and decoder, with a Mahalanobis score.

    Malhotra, Ramakrishnan, Anand, Vig, Agarwal and Shroff, "LSTM-based Encoder-Decoder for
    Multi-sensor Anomaly Detection", ICML Anomaly Detection Workshop 2016.
    <https://arxiv.org/abs/1607.00148>

    With e the absolute reconstruction errors, and mu and S their held-out mean and covariance:

        loss = mean(e^2)
        score = (e - mu)' S^-1 (e - mu)

    The decoder is fed the true rows in training and its own when scoring. A channel's score is its
    own squared standardised error. The paper chooses its sizes for each data set; the window is its
    shortest.

    Departures:

    - The paper scores every row of windows that do not overlap. Here a row's errors are the mean
      over the window that ends at it, so that no score looks ahead.
    - Channels are not reduced to their first principal component, the covariance has a small
      ridge, and the threshold uses no labels.

    Examples:
        >>> detector = jaxad.Detector("lstm_ae", window=50, hidden=32)
        >>> detector.get_params()["window"]
        50
    """

    window: int = 30
    epochs: int = 20
    batch_size: int = 64
    validation: float = 0.2

    def module(self, channels: int) -> nn.Module:
        return Network(self.hidden)

    def loss(self, params: Params, batch: Batch) -> Losses:
        rebuilt = self.apply(params, batch.windows, guided=True)
        return ((rebuilt - batch.windows) ** 2).mean(axis=(1, 2))

    def score(self, params: Params, window: Window) -> Float[Array, " channel"]:
        return jnp.abs(self.apply(params, window) - window).mean(axis=0)

    def calibrate(self, normal: Errors) -> Params:
        mean = normal.mean(axis=0, dtype=np.float64)
        covariance = (normal - mean).T @ (normal - mean) / len(normal)
        ridge = max(_RIDGE * covariance.diagonal().mean(), _VARIANCE_FLOOR)
        covariance += ridge * np.eye(len(mean))
        return {
            "mean": mean,
            "variance": covariance.diagonal().copy(),
            "precision": np.linalg.inv(covariance),
        }

    def combine(self, calibration: Params, errors: Errors) -> Scores:
        centred = errors - calibration["mean"]
        distances = ((centred @ calibration["precision"]) * centred).sum(axis=1)
        by_channel = centred**2 / calibration["variance"]
        return Scores(distances.astype(errors.dtype), by_channel.astype(errors.dtype))
