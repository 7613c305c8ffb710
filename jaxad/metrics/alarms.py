"""Metrics of yes-or-no alarms, by row and by event."""

from math import nan
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from jaxad.data.windows import stretches
from jaxad.errors import JaxadError
from jaxad.metrics.inputs import Flags, as_flags, labels_and_alarms

Intervals = Int[np.ndarray, "event 2"]


class PrecisionRecall(NamedTuple):
    """What `precision_recall_f1` returns.

    Attributes:
        precision: the share of flagged rows that are anomalous.
        recall: the share of anomalous rows that are flagged.
        f1: their harmonic mean.

    Examples:
        >>> precision_recall_f1([0, 1, 1], [0, 1, 0]).recall
        0.5
    """

    precision: float
    recall: float
    f1: float


def events(labels: ArrayLike) -> Intervals:
    """The runs of anomalous rows, in order.

    Args:
        labels: 1 for each anomalous row and 0 for each normal one. Alarms work too.

    Returns:
        An `[event, 2]` array of each run's first row and the row after its last.

    Examples:
        >>> events([0, 1, 1, 0, 1]).tolist()
        [[1, 3], [4, 5]]
    """
    return stretches(as_flags(labels, "labels"))


def point_adjust(labels: ArrayLike, alarms: ArrayLike) -> Flags:
    """The alarms, extended over the whole of every event that one of them falls in.

    This reads the labels, and flatters even random alarms when events are long.

    Args:
        labels: 1 for each anomalous row and 0 for each normal one.
        alarms: 1 for each flagged row and 0 for the others.

    Returns:
        One boolean for each row.

    Examples:
        >>> point_adjust([0, 1, 1, 1, 0], [1, 0, 1, 0, 0]).tolist()
        [True, True, True, True, False]
    """
    truth, flagged = labels_and_alarms(labels, alarms)
    spans = events(truth)
    lengths = spans[:, 1] - spans[:, 0]
    adjusted = flagged.copy()
    adjusted[truth] = np.repeat(_rows_until(flagged, spans) < lengths, lengths)
    return adjusted


def precision_recall_f1(
    labels: ArrayLike, alarms: ArrayLike, *, adjust: bool = False
) -> PrecisionRecall:
    """Precision, recall and F1 over rows.

    Args:
        labels: 1 for each anomalous row and 0 for each normal one.
        alarms: 1 for each flagged row and 0 for the others.
        adjust: apply `point_adjust` to the alarms first.

    Returns:
        The three values. All are 0 when there is no alarm, and NaN when no row is anomalous.

    Examples:
        >>> precision_recall_f1([0, 1, 1, 0], [1, 1, 0, 0])
        PrecisionRecall(precision=0.5, recall=0.5, f1=0.5)
        >>> precision_recall_f1([0, 1, 1, 0], [1, 1, 0, 0], adjust=True).f1
        0.8
    """
    truth, flagged = labels_and_alarms(labels, alarms)
    if adjust:
        flagged = point_adjust(truth, flagged)
    return from_counts(*np.count_nonzero([truth & flagged, flagged, truth], axis=1))


def from_counts(hits: float, flagged: float, anomalous: float) -> PrecisionRecall:
    if not anomalous:
        return PrecisionRecall(nan, nan, nan)
    return PrecisionRecall(
        precision=float(hits / max(flagged, 1)),
        recall=float(hits / anomalous),
        f1=float(2 * hits / (flagged + anomalous)),
    )


def f1_star(precisions: ArrayLike, recalls: ArrayLike) -> float:
    """USAD's F1*: the F1 of the mean precision and the mean recall over entities.

    Args:
        precisions: one for each entity.
        recalls: one for each entity, in the same order.

    Returns:
        The F1, leaving out entities with a NaN. It is NaN if that leaves none.

    Examples:
        >>> f1_star([1.0, 0.5], [0.5, 1.0])
        0.75
    """
    precision, recall = np.asarray(precisions, float), np.asarray(recalls, float)
    if precision.shape != recall.shape:
        raise JaxadError(
            f"got {precision.size} precisions and {recall.size} recalls: "
            "give one of each for every entity"
        )
    defined = ~np.isnan(precision + recall)
    if not defined.any():
        return nan
    return harmonic_mean(precision[defined].mean(), recall[defined].mean())


def harmonic_mean(precision: float, recall: float) -> float:
    return float(2 * precision * recall / (precision + recall)) if precision + recall else 0.0


def event_metrics(truth: Flags, flagged: Flags) -> dict[str, float]:
    """What an operator sees: events found, how late, and how often an alarm was for nothing."""
    spans, raised = events(truth), events(flagged)
    delays = _rows_until(flagged, spans)
    found = delays < spans[:, 1] - spans[:, 0]
    false = np.count_nonzero(_rows_until(truth, raised) >= raised[:, 1] - raised[:, 0])
    normal = np.count_nonzero(~truth)
    return {
        "events_found": float(found.mean()) if len(spans) else nan,
        "detection_delay": float(delays[found].mean()) if found.any() else nan,
        "false_intervals_per_1000": float(1000 * false / normal) if normal else nan,
    }


def _rows_until(flags: Flags, spans: Intervals) -> Int[np.ndarray, " event"]:
    """Rows from each span's start to the next flag, or to the series' end if there is none."""
    rows = np.append(np.flatnonzero(flags), len(flags))
    return rows[np.searchsorted(rows, spans[:, 0])] - spans[:, 0]
