"""Volume under the surface (Paparrizos et al. 2022), as the TSB-AD benchmark computes it.

For each width w up to the buffer, a normal row k <= w // 2 rows from an event earns the soft label
sqrt(1 - k / w). Labels from several events add up, capped at 1. Each is at least sqrt(1/2), so any
two reach the cap: a row matters only through its distances to its two nearest events. The rows are
therefore counted once into a table by distance and threshold, and each width reads that table.
"""

import functools
from math import nan
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxad.errors import JaxadError
from jaxad.metrics.alarms import Intervals
from jaxad.metrics.ranking import Ranking

THRESHOLDS = 250
_EDGES_AT_ONCE = 2**16  # bounds the memory that very many events take

Curves = Float[np.ndarray, "width _threshold"]
Thresholds = Float[np.ndarray, " threshold"]


class Volumes(NamedTuple):
    """What `vus` returns.

    Attributes:
        roc: VUS-ROC.
        pr: VUS-PR.

    Examples:
        >>> vus([0, 0, 1, 0], [0.1, 0.2, 0.9, 0.3], buffer=0)
        Volumes(roc=1.0, pr=1.0)
    """

    roc: float
    pr: float


def vus(labels: ArrayLike, scores: ArrayLike, *, buffer: int = 100) -> Volumes:
    """VUS-ROC and VUS-PR: areas under curves that give partial credit near an event.

    Paparrizos et al., "Volume Under the Surface: A New Accuracy Evaluation Measure for Time-Series
    Anomaly Detection", VLDB 2022. <https://doi.org/10.14778/3551793.3551830>

    Official code: <https://github.com/TheDatumOrg/VUS>

    The values are the TSB-AD benchmark's, which samples 250 thresholds.

    Args:
        labels: 1 for each anomalous row and 0 for each normal one.
        scores: one for each row; higher is more anomalous.
        buffer: the areas are averaged over tolerances of 0 to this many rows.

    Returns:
        Both volumes, which are NaN unless there are both normal and anomalous rows.

    Examples:
        >>> labels, one_row_late = [0, 0, 1, 0, 0, 0], [0.1, 0.2, 0.3, 0.9, 0.4, 0.1]
        >>> vus(labels, one_row_late, buffer=4).pr > vus(labels, one_row_late, buffer=0).pr
        True
    """
    return volumes(Ranking(labels, scores), buffer)


def volumes(ranking: Ranking, buffer: int) -> Volumes:
    if not isinstance(buffer, int | np.integer) or buffer < 0:
        raise JaxadError(f"buffer must be a whole number of rows, 0 or more, not {buffer!r}")
    if not ranking.has_both_classes:
        return Volumes(nan, nan)
    rows = len(ranking.scores)
    thresholds = ranking.ascending[::-1][np.linspace(0, rows - 1, THRESHOLDS).astype(int)]
    hits, flagged = ranking.counts(thresholds)
    soft = _soft_hits(ranking, thresholds, buffer)
    zones = _zones_found(ranking, thresholds, buffer // 2)[np.arange(buffer + 1) // 2]

    true = hits + soft
    positives = len(ranking.anomalous) + soft / 2
    tpr = _from_0_to_1(np.minimum(true / positives, 1) * zones)
    fpr = _from_0_to_1((flagged - true) / (rows - positives))
    pr = np.sum(np.diff(tpr[:, :-1]) * true / flagged, axis=1)
    return Volumes(float(np.trapezoid(tpr, fpr).mean()), float(pr.mean()))


def _soft_hits(ranking: Ranking, thresholds: Thresholds, buffer: int) -> Curves:
    """For each width, the soft labels summed over the normal rows that each threshold flags."""
    rows = np.flatnonzero(~ranking.labels)
    nearest, second = _distances_to_two_events(rows, ranking.events)
    near = np.flatnonzero(nearest <= buffer // 2)
    near = near[np.argsort(second[near])]
    nearest, second = nearest[near], second[near]
    first_flagging = _first_flagging(thresholds, ranking.scores[rows[near]])

    # Line k counts the rows k away from their only event in reach. Line 0, whose label is 1,
    # receives them once a second event comes within reach.
    table = _counts(nearest, first_flagging, buffer // 2 + 1).astype(float)
    within_reach = np.searchsorted(second, np.arange(buffer // 2 + 1), "right").tolist()
    newly_flagged, moved = np.empty((buffer + 1, THRESHOLDS)), 0
    for width in range(buffer + 1):
        reach = width // 2
        if within_reach[reach] > moved:
            capped, moved = slice(moved, within_reach[reach]), within_reach[reach]
            np.subtract.at(table, (nearest[capped], first_flagging[capped]), 1.0)
            table[0] += np.bincount(first_flagging[capped], minlength=THRESHOLDS)
        np.matmul(_soft_labels(width), table[: reach + 1], out=newly_flagged[width])
    return newly_flagged.cumsum(axis=1)


@functools.lru_cache(maxsize=1024)
def _soft_labels(width: int) -> Float[np.ndarray, " distance"]:
    return np.sqrt(1 - np.arange(width // 2 + 1) / max(width, 1))


def _distances_to_two_events(
    rows: Int[np.ndarray, " normal"], events: Intervals
) -> tuple[Int[np.ndarray, " normal"], Int[np.ndarray, " normal"]]:
    """From each normal row to its nearest event, and to its second nearest on either side."""
    far = np.iinfo(np.int64).max // 2
    lasts = np.concatenate([[-far, -far], events[:, 1] - 1])
    firsts = np.concatenate([events[:, 0], [far, far]])
    passed = np.searchsorted(events[:, 0], rows)
    left, right = rows - lasts[passed + 1], firsts[passed] - rows
    beyond = np.minimum(rows - lasts[passed], firsts[passed + 1] - rows)
    return np.minimum(left, right), np.minimum(np.maximum(left, right), beyond)


def _zones_found(
    ranking: Ranking, thresholds: Thresholds, max_reach: int
) -> Float[np.ndarray, "reach threshold"]:
    """For each reach, the share of zones (widened events, merged) that each threshold finds."""
    firsts, lasts = ranking.events[None, :, 0], ranking.events[None, :, 1] - 1
    gaps = np.concatenate([[[np.inf]], firsts[:, 1:] - lasts[:, :-1]], axis=1)
    tops, shares = ranking.event_maxima()[None], []
    at_once = max(1, _EDGES_AT_ONCE // len(ranking.events))
    for first in range(0, max_reach + 1, at_once):
        reaches = np.arange(first, min(first + at_once, max_reach + 1))[:, None]
        edges = ranking.scores.take([firsts - reaches, lasts + reaches], mode="clip").max(axis=0)
        tops = np.maximum.accumulate(np.maximum(tops[-1:], edges))
        opens_zone = gaps > 2 * reaches
        zone_tops = np.maximum.reduceat(tops.ravel(), np.flatnonzero(opens_zone))
        lines = np.nonzero(opens_zone)[0]
        found = _counts(lines, _first_flagging(thresholds, zone_tops), len(reaches)).cumsum(axis=1)
        shares.append(found / found[:, -1:])  # the last threshold flags every row
    return np.concatenate(shares)


def _counts(
    lines: Int[np.ndarray, " n"], columns: Int[np.ndarray, " n"], height: int
) -> Int[np.ndarray, "line threshold"]:
    """A table of how often each pair of a line and a threshold's number occurs."""
    cells = np.bincount(lines * THRESHOLDS + columns, minlength=height * THRESHOLDS)
    return cells.reshape(height, THRESHOLDS)


def _first_flagging(
    thresholds: Thresholds, scores: Float[np.ndarray, " n"]
) -> Int[np.ndarray, " n"]:
    """The first of the descending thresholds that flags each score."""
    return np.searchsorted(-thresholds, -scores)


def _from_0_to_1(rates: Curves) -> Curves:
    return np.hstack([np.zeros((len(rates), 1)), rates, np.ones((len(rates), 1))])
