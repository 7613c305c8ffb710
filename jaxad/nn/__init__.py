"""The three papers' networks as ordinary Flax modules, and the layers that methods share.

Each network takes windows as `[batch, time, channel]`, or one window, and gives reconstructions.
Every JAX transformation works on it. `method.module(channels)` gives the one that a method trains.
"""

from jaxad.nn.anomaly_transformer import AnomalyTransformerNetwork
from jaxad.nn.attention import attention_weights
from jaxad.nn.tranad import TranADNetwork
from jaxad.nn.tranad_released import TranADReleasedNetwork
from jaxad.nn.usad import USADNetwork

__all__ = [
    "AnomalyTransformerNetwork",
    "TranADNetwork",
    "TranADReleasedNetwork",
    "USADNetwork",
    "attention_weights",
]
