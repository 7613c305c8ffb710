"""LSTM-NDT's non-parametric dynamic threshold and its pruning (Hundman et al. 2018)."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxad.errors import JaxadError
from jaxad.metrics.alarms import events
from jaxad.thresholds.inputs import checked_scores, require_probability

DEVIATIONS = tuple(halves / 2 for halves in range(4, 21))


def ndt(errors: ArrayLike, *, deviations: Sequence[float] = DEVIATIONS) -> float:
    """LSTM-NDT's non-parametric threshold, which has no risk to set.

    Hundman et al., "Detecting Spacecraft Anomalies Using LSTMs and Nonparametric Dynamic
    Thresholding", KDD 2018. <https://arxiv.org/abs/1802.04431>

    Official code: <https://github.com/khundman/telemanom>

    Each candidate is the mean plus a number of standard deviations. With the falls that come from
    removing the rows above it, the chosen one maximises

        (fall in mean / mean + fall in std / std) / (rows above + (runs of rows above)^2)

    It expects anomalies among the errors. On normal ones, a small change can move it a long way.
    Applied to test errors, as in the paper, it makes an alarm depend on the rows around it.

    Args:
        errors: smoothed errors, `[time]`. If any is negative, all are measured from the lowest.
        deviations: the candidates, in standard deviations; by default 2, 2.5, ..., 10.

    Returns:
        The threshold. It is the highest candidate if no error is above any.

    Examples:
        >>> 1.1 < ndt([1.0, 1.1] * 50 + [5.0]) < 5
        True
    """
    values = checked_scores(errors)
    if not len(deviations) or not all(0 < deviation < np.inf for deviation in deviations):
        raise JaxadError(f"deviations must be one or more numbers above 0, not {deviations!r}")
    if values.min() == values.max():
        return float(values[0])
    candidates = values.mean() + values.std() * np.sort(deviations)
    exceeded = candidates[candidates < values.max()]
    if not len(exceeded):
        return float(candidates[-1])
    sizes = _from_zero(values)
    return float(max(exceeded, key=lambda candidate: _merit(sizes, values > candidate)))


def prune(
    errors: ArrayLike, threshold: float, *, min_drop: float = 0.13
) -> Bool[np.ndarray, " time"]:
    """LSTM-NDT's pruning: drop the alarms whose peaks blend into the normal errors.

    The peaks of the runs above `threshold` are listed from the highest down, followed by the
    highest unflagged error. The runs that stay are those before the last large drop.

    Args:
        errors: smoothed errors, `[time]`.
        threshold: what an error must exceed, usually from `ndt`.
        min_drop: the share of a peak by which the next must fall short for a drop to be large.

    Returns:
        One boolean for each row.

    Examples:
        >>> prune([1.0, 5.0, 1.0, 1.1, 1.0], threshold=1.05).tolist()
        [False, True, False, False, False]
    """
    values = checked_scores(errors)
    require_probability(min_drop, "min_drop")
    if not np.isfinite(threshold):
        raise JaxadError(f"threshold must be a finite number, not {threshold}")
    alarms = values > threshold
    if alarms.all() or not alarms.any():
        return alarms
    runs, sizes = events(alarms), _from_zero(values)
    peaks = np.maximum.reduceat(sizes, runs[:, 0])
    descending = np.append(np.sort(peaks)[::-1], sizes[~alarms].max())
    higher, lower = descending[:-1], descending[1:]
    lowest_kept = higher[lower < higher * (1 - min_drop)].min(initial=np.inf)
    alarms[alarms] = np.repeat(peaks >= lowest_kept, runs[:, 1] - runs[:, 0])
    return alarms


def _merit(errors: Float[np.ndarray, " time"], above: Bool[np.ndarray, " time"]) -> float:
    rest = errors[~above]
    relative_fall = (1 - rest.mean() / errors.mean()) + (1 - rest.std() / errors.std())
    return relative_fall / (np.count_nonzero(above) + len(events(above)) ** 2)


def _from_zero(errors: Float[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
    """Both rules compare relative falls, which mean nothing for negative values."""
    return errors - min(errors.min(), 0)
