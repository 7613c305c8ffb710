"""The generalised Pareto distribution: its quantiles and its maximum-likelihood fit."""

import math

import numpy as np
from jaxtyping import Float

from jaxad.thresholds.search import maximise

Channels = Float[np.ndarray, " channel"]

# Values of log(1 + largest excess * shape / scale), from a tail that ends at the largest excess,
# through the exponential at 0, to excesses spread over more digits than a float holds.
GRID = np.concatenate([np.arange(-16, -6, 2), np.arange(-6.1, 12, 0.5), np.arange(13, 62, 2)])
# A short tail is tried at many points in one call, and a long one stays in the processor's cache.
_VALUES_AT_ONCE = 2**14


def fit_pareto(excesses: Float[np.ndarray, "channel peak"]) -> tuple[Channels, Channels]:
    """The shape and scale of highest likelihood for each channel. Zeros are padding.

    Given the ratio shape / scale, the best shape is mean(log(1 + ratio * excess)) (Grimshaw's
    reduction), which leaves one variable to search. The shape is kept at -1 or more, because
    below that the likelihood grows without bound whatever the data.
    """
    peaks = np.count_nonzero(excesses, axis=1)
    largest = excesses.max(axis=1)
    unit = excesses / largest[:, None]

    def profile(position: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        ratio = np.expm1(position)
        shape = np.maximum(np.log1p(ratio[..., None] * unit).sum(axis=-1) / peaks, -1)
        scale = shape / ratio
        return shape, scale, -np.log(scale) - shape - 1

    at_once = max(1, _VALUES_AT_ONCE // unit.size)
    shape, scale, likelihood = profile(maximise(lambda at: profile(at)[2], GRID, at_once))
    # The search can only approach the uniform distribution, whose log-likelihood here is 0.
    uniform = likelihood < 0
    return np.where(uniform, -1.0, shape), np.where(uniform, 1.0, scale) * largest


def pareto_excess(shape: float, scale: float, chance: float) -> float:
    """The excess that is passed with probability `chance`."""
    rarity = -math.log(chance)
    if shape == 0:
        return scale * rarity
    # Any larger exponent overflows, and callers bound the result anyway.
    return scale * math.expm1(min(shape * rarity, 700)) / shape
