"""DAGMM: an autoencoder trained together with a Gaussian mixture over what it makes of a window.

`xp` is `jax.numpy` for a batch in training, and `numpy` for scores in float64.
"""

import dataclasses
import math
from types import ModuleType
from typing import ClassVar, Generic, NamedTuple, TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxad.models.base.method import Errors, Params, Scores
from jaxad.models.base.neural import Batch, Losses, NeuralMethod, Objective, Window, Windows
from jaxad.nn.linear import MLP, Dense
from jaxad.nn.prng import PRNGKey, dropout
from jaxad.nn.usad import MIN_WIDTH, flatten
from jaxad.settings import setting

Numbers = TypeVar("Numbers", np.ndarray, jax.Array)

# Added to each variance, so that a feature that never varies has a finite density.
LEAST_VARIANCE = 1e-6
_LEAST_MASS = 1e-12


class Mixture(NamedTuple, Generic[Numbers]):
    """The components of a mixture."""

    weights: Numbers  # [component]
    means: Numbers  # [component, feature]
    covariances: Numbers  # [component, feature, feature]


def estimate(xp: ModuleType, points: Numbers, memberships: Numbers) -> Mixture[Numbers]:
    """Fit to [point, feature] from [point, component]. Memberships of zero leave a point out."""
    masses = memberships.sum(axis=0) + _LEAST_MASS
    shares = memberships / masses[None]
    means = shares.T @ points
    offsets = points[:, None] - means[None]
    covariances = xp.einsum("pci,pcj->cij", shares[:, :, None] * offsets, offsets)
    floor = LEAST_VARIANCE * xp.eye(points.shape[1], dtype=points.dtype)
    return Mixture(masses / masses.sum(), means, covariances + floor[None])


def energy(xp: ModuleType, mixture: Mixture[Numbers], points: Numbers) -> Numbers:
    """Minus the log density at each of [point, feature]."""
    offsets, covariances = points[:, None] - mixture.means[None], mixture.covariances
    logs = xp.log(mixture.weights)[None]
    # Each feature given those before it. This is Cholesky's factorisation, but a pivot that
    # rounding has made negative can be raised here, where a library's would give NaN.
    for _ in range(points.shape[1]):
        variances = xp.maximum(covariances[:, 0, 0], LEAST_VARIANCE)[None]
        logs = logs - (offsets[:, :, 0] ** 2 / variances + xp.log(2 * math.pi * variances)) / 2
        slopes = covariances[:, 0, 1:] / variances.T
        offsets = offsets[:, :, 1:] - offsets[:, :, :1] * slopes[None]
        covariances = covariances[:, 1:, 1:] - covariances[:, 1:, :1] * slopes[:, None]
    highest = logs.max(axis=1)
    return -highest - xp.log(xp.exp(logs - highest[:, None]).sum(axis=1))


ESTIMATION_WIDTH = 10
# Scaled rows can be all zeros, and both error features divide by their length.
LEAST_NORM = 0.1
MAX_GRADIENT_NORM = 1.0


class Compressed(NamedTuple):
    """What the two networks make of a window."""

    squared_error: Float[Array, "*batch"]
    features: Float[Array, "*batch feature"]  # the latent, the relative distance and the cosine
    memberships: Float[Array, "*batch component"]


class Networks(nn.Module):
    """The compression network, and the estimation network that reads its features."""

    hidden: int
    latent: int
    components: int
    dropout: float

    @nn.compact
    def __call__(
        self, windows: Float[Array, "*batch time channel"], prng: PRNGKey | None = None
    ) -> Compressed:
        x = flatten(windows)
        widths = [max(self.hidden // divisor, MIN_WIDTH) for divisor in (1, 2, 6)]
        latent = MLP((*widths, self.latent), jnp.tanh, name="encoder")(x)
        self.sow("intermediates", "latent", latent)
        rebuilt = MLP((*reversed(widths), x.shape[-1]), jnp.tanh, name="decoder")(latent)
        distance = _norm(x - rebuilt, 1e-6) / _norm(x, LEAST_NORM)
        cosine = (x * rebuilt).sum(axis=-1) / (_norm(x, LEAST_NORM) * _norm(rebuilt, LEAST_NORM))
        features = jnp.concatenate([latent, distance[..., None], cosine[..., None]], axis=-1)
        hidden = jnp.tanh(Dense(ESTIMATION_WIDTH, name="estimation")(features))
        logits = Dense(self.components, name="membership")(dropout(hidden, prng, self.dropout))
        return Compressed(((x - rebuilt) ** 2).sum(axis=-1), features, nn.softmax(logits))


def _norm(x: Float[Array, "*batch values"], least: float) -> Float[Array, "*batch"]:
    return jnp.sqrt(jnp.maximum((x**2).sum(axis=-1), least**2))


@dataclasses.dataclass(frozen=True, kw_only=True)
class DAGMM(NeuralMethod):
    """DAGMM: an autoencoder trained together with a Gaussian mixture over its code and errors.

    Zong, Song, Min, Cheng, Lumezanu, Cho and Chen, "Deep Autoencoding Gaussian Mixture Model for
    Unsupervised Anomaly Detection", ICLR 2018. <https://openreview.net/forum?id=BJJLHbb0->

    With z the code, the relative distance and the cosine between x and its reconstruction:

        score = energy = -log sum over k of weight_k N(z; mean_k, covariance_k)
        loss = |x - rebuilt|^2 + energy_weight energy + penalty_weight sum(1 / variances)

    In training the mixture is estimated from each batch. Scoring uses one mixture estimated
    afterwards from the training rows: the held-out ones, if `validation` keeps any. The layers, the
    components and the two weights are the paper's for KDDCUP. Like the paper, it sees single rows.

    Departures:

    - The paper takes tens of thousands of steps at a rate of 1e-4, with up to 1,024 rows in each.
      The defaults here suit a few thousand rows.
    - Gradients are clipped to a norm of 1. The penalty's are huge at first and in a small last
      batch, and would stall Adam for thousands of steps.
    - Lengths under 0.1 count as 0.1 in the two error features, and variances gain 1e-6.

    Examples:
        >>> detector = jaxad.Detector("dagmm", window=5, components=2)
        >>> detector.get_params()["window"]
        5
    """

    window: int = 1
    epochs: int = 50
    hidden: int = setting(
        60,
        "Width of the outer layers. The next have a half and a sixth.",
        minimum=1,
        maximum=10_000,
    )
    latent: int = setting(1, "Size of the latent vector.", minimum=1, maximum=32)
    components: int = setting(4, "Gaussians in the mixture.", minimum=1, maximum=100)
    dropout: float = setting(0.5, "Dropout rate in the estimation network.", minimum=0, below=1)
    energy_weight: float = setting(0.1, "Weight of the energy in the loss.", minimum=0)
    penalty_weight: float = setting(0.005, "Weight of the penalty on small variances.", minimum=0)

    diagnoses: ClassVar[bool] = False

    def module(self, channels: int) -> nn.Module:
        return Networks(self.hidden, self.latent, self.components, self.dropout)

    def objectives(self) -> tuple[Objective, ...]:
        clip = optax.clip_by_global_norm(MAX_GRADIENT_NORM)
        return (Objective(self.loss, optax.chain(clip, optax.adam(self.learning_rate))),)

    def loss(self, params: Params, batch: Batch) -> Losses:
        error, features, memberships = self.apply(params, batch.windows, batch.prng)
        real = memberships * batch.mask[:, None]
        mixture = estimate(jnp, batch.whole(features), batch.whole(real))
        penalty = (1 / jnp.diagonal(mixture.covariances, axis1=1, axis2=2)).sum()
        energies = energy(jnp, mixture, features)
        return error + self.energy_weight * energies + self.penalty_weight * penalty

    def validation_loss(self, params: Params, windows: Windows) -> Losses:
        """The reconstruction error, since the other terms depend on the rest of the batch."""
        return self.apply(params, windows).squared_error

    def score(self, params: Params, window: Window) -> Float[Array, " feature_and_component"]:
        """The features, then the memberships: all that `calibrate` and `combine` need."""
        _, features, memberships = self.apply(params, window)
        return jnp.concatenate([features, memberships])

    def calibrate(self, normal: Errors) -> Params:
        features, memberships = np.split(normal.astype(np.float64), [-self.components], axis=1)
        return estimate(np, features, memberships)._asdict()

    def combine(self, calibration: Params, errors: Errors) -> Scores:
        features = errors[:, : -self.components].astype(np.float64)
        mixture = Mixture._make(calibration[name] for name in Mixture._fields)
        return Scores(energy(np, mixture, features), None)
