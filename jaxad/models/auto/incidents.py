"""From each channel's evidence to a row's score, which passes the threshold once for an incident.

Evidence has two parts. The *present* part ends within a few rows of its cause. The *lingering*
part comes from long windows, which see subtle faults but also remember past ones. Whether a row
alarms is decided without what is only remembered, and without changes that have been accepted.
How it ranks, among the alarms or among the other rows, is decided by all the evidence.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxad.data.scaling import Values
from jaxad.models.auto import views
from jaxad.models.auto.recipe import Recipe
from jaxad.models.base import drift
from jaxad.models.base.method import Params

Evidence = Float[np.ndarray, "_time 2 channel"]
Alarms = Bool[np.ndarray, " _time"]
Series = Float[np.ndarray, " _time"]


def pooled(evidence: Values, recipe: Recipe) -> Series:
    """The sum of each row's worst channels."""
    if evidence.shape[1] > (counted := recipe.counted_channels):
        evidence = np.partition(evidence, -counted, axis=1)[:, -counted:]
    return evidence.sum(axis=1)


def excess(usual: Params, evidence: Values) -> Values:
    """What decides alarms: each channel's evidence beyond its usual."""
    typical = usual["mean"].reshape(2, -1).sum(axis=0, keepdims=True, dtype=np.float32)
    return np.maximum(evidence - typical, 0)


def usual_evidence(normal: Evidence) -> Params:
    """The mean and a high peak of both parts of each channel's evidence, side by side."""
    return drift.usual_scores(normal.reshape(len(normal), -1))


def followed(
    usual: Params, state: Params, evidence: Evidence, recipe: Recipe
) -> tuple[Evidence, Params]:
    """The evidence that is left once lasting changes are accepted, and the next state."""
    parts = evidence.reshape(len(evidence), -1)
    left, following = drift.follow(usual, state.get("follow", {}), parts, recipe.least_gain)
    # A constant has no spread that could grow, so its new value is accepted sooner than a drift.
    constant = usual["peak"] == 0
    if not constant.any():
        return left.reshape(evidence.shape), {"follow": following}
    recent = _after(state.get("constants"), parts[:, constant], recipe.medium)
    lasting = views.moving(recent, recipe.medium + 1, len(parts), np.minimum)
    left[:, constant] = np.minimum(left[:, constant], parts[:, constant] - lasting)
    return left.reshape(evidence.shape), {"follow": following, "constants": recent[len(parts) :]}


def _after(earlier: Values | None, rows: Values, count: int) -> Values:
    """`rows` after the `count` earlier ones, which are zeros at the start of a series."""
    if earlier is None:
        earlier = np.zeros((count, rows.shape[1]), rows.dtype)
    return np.concatenate([earlier, rows])


def recent_peaks(
    state: Params, values: Values, span: int, join: np.ufunc = np.maximum
) -> tuple[Values, Params]:
    """The highest, or another join, of the last `span` values, and the next state."""
    recent = _after(state.get("recent"), values, span - 1)
    return views.moving(recent, span, len(values), join), {"recent": recent[len(values) :]}


def without_echoes(usual: Params, evidence: Evidence, peaks: Values, echo: float) -> Values:
    """Each channel's evidence, less as much of the lingering part as a past burst explains.

    `peaks` is the highest present evidence within reach of the long windows. A burst leaves up to
    `echo` times that in them.
    """
    present, lingering = evidence[:, 0], evidence[:, 1]
    channels = present.shape[1]
    ordinary = usual["peak"][None, :channels].astype(np.float32)
    typical = usual["mean"][None, channels:].astype(np.float32)
    burst = np.maximum(peaks - np.maximum(2 * present, ordinary), 0)
    return present + np.maximum(lingering - echo * burst, np.minimum(lingering, typical))


def unaccepted(usual: Params, evidence: Evidence, left: Evidence) -> Values:
    """The share of each channel's present evidence that `followed` has left, from 0 to 1."""
    typical = usual["mean"][None, : evidence.shape[2]].astype(np.float32)
    whole, rest = (np.maximum(one[:, 0] - typical, 0) for one in (evidence, left))
    return np.divide(rest, whole, out=np.ones_like(whole), where=rest < whole)


def tiered(rank: Series, alarms: Alarms, threshold: float) -> Series:
    """Scores in the order of `rank`, above the threshold for the alarms and below it otherwise."""
    rank, half = rank.astype(np.float64), threshold / 2
    excess = np.maximum(rank - half, 0)
    quiet = np.minimum(rank, half) + half * excess / (excess + half)
    shortfall = np.maximum(3 * half - rank, 0)
    loud = np.maximum(rank, 3 * half) - half * shortfall / (shortfall + half)
    return np.where(alarms, loud, quiet)
