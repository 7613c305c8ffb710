"""Block maxima, which TranAD's paper calls the annual maximum method."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxad.thresholds.inputs import checked_scores, require_count, require_probability
from jaxad.thresholds.limits import within_limits
from jaxad.thresholds.pareto import pareto_excess

WANTED_BLOCKS = 20
FEWEST_DISTINCT_MAXIMA = 3


def block_maxima(scores: ArrayLike, risk: float = 1e-4, *, block: int = 100) -> Any:
    """A threshold from a generalised extreme value (GEV) fit to the top score of each block.

    The fit is by probability-weighted moments. The threshold is the level that a block stays under
    with probability `(1 - risk)^block`. That assumes independent rows, so high scores that come in
    runs raise more alarms than asked. `pot`'s limits apply, with the lowest maximum as `start`.

    Args:
        scores: scores of normal data, `[time]` or `[time, channel]`.
        risk: the wanted chance of a false alarm for each row, not for each block.
        block: rows in a block. It is shortened if there would be fewer than 20 blocks.

    Returns:
        A float, or an array with one threshold for each channel. It is the plain quantile if
        the risk is one row in a block or more, or if the maxima take fewer than three values.

    Examples:
        >>> import numpy as np
        >>> normal = np.random.default_rng(0).exponential(size=20_000)
        >>> round(block_maxima(normal, risk=1e-3))  # the true value is 6.9
        7
    """
    require_probability(risk, "risk")
    require_count(block, "block", least=1)
    checked = checked_scores(scores, channels=True)
    block = max(min(block, len(checked) // WANTED_BLOCKS), 1)
    thresholds = np.apply_along_axis(_threshold, 0, checked, risk, block)
    return thresholds if thresholds.ndim else float(thresholds)


def _threshold(scores: Float[np.ndarray, " time"], risk: float, block: int) -> float:
    def quantile(share: float) -> float:
        return float(np.quantile(scores, 1 - share))

    maxima = np.sort(scores[len(scores) % block :].reshape(-1, block).max(axis=1))
    if risk * block >= 1 or len(np.unique(maxima)) < FEWEST_DISTINCT_MAXIMA:
        return quantile(risk)
    location, shape, scale = fit_gev(maxima)
    # A block stays quiet with probability (1 - risk) ** block. In minus the logarithm of that,
    # the GEV's quantile has the same form as the Pareto's.
    fitted = location + pareto_excess(shape, scale, -block * math.log1p(-risk))
    return within_limits(
        fitted, risk, quantile=quantile, start=maxima[0], largest=scores.max(), count=len(scores)
    )


def fit_gev(ascending: Float[np.ndarray, " block"]) -> tuple[float, float, float]:
    """Location, shape and scale by probability-weighted moments (Hosking, Wallis and Wood 1985).

    Unlike maximum likelihood this needs no search, and it is steady with few blocks.
    """
    count = len(ascending)
    rank = np.arange(count)
    above_lowest = ascending - ascending[0]
    mean = above_lowest.mean()
    spread = 2 * np.mean(above_lowest * rank / (count - 1)) - mean
    third = 3 * np.mean(above_lowest * rank * (rank - 1) / ((count - 1) * (count - 2))) - mean
    skew = spread / third - math.log(2) / math.log(3)
    # The polynomial inverts the equation for the shape. At 0 the lines below would be 0 / 0.
    shape = (-7.8590 * skew - 2.9554 * skew**2) or 1e-9
    gamma = math.gamma(1 - shape)
    scale = spread * shape / (gamma * math.expm1(shape * math.log(2)))
    return ascending[0] + mean - scale * (gamma - 1) / shape, shape, scale
