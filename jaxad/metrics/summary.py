"""Every detection metric in one call."""

import numpy as np
from numpy.typing import ArrayLike

from jaxad.errors import JaxadError
from jaxad.metrics.affiliation import affiliation_f1
from jaxad.metrics.alarms import event_metrics, precision_recall_f1
from jaxad.metrics.inputs import labels_and_alarms
from jaxad.metrics.ranking import Ranking
from jaxad.metrics.volume import volumes


def evaluate(
    labels: ArrayLike,
    scores: ArrayLike,
    *,
    threshold: float | None = None,
    alarms: ArrayLike | None = None,
    buffer: int = 100,
) -> dict[str, float]:
    """Detection metrics by name, for one series. An undefined metric is NaN.

    With no anomalous row, that is all but `false_intervals_per_1000`. With no normal row, it is
    that one and the four areas. With no event found, it is `detection_delay`. With no alarm,
    precision, recall and the F1s of the alarms are 0.

    Args:
        labels: 1 for each anomalous row and 0 for each normal one.
        scores: one for each row; higher is more anomalous.
        threshold: also evaluate the alarms `scores > threshold`.
        alarms: also evaluate these ready-made alarms, in place of a threshold.
        buffer: the widest tolerance of VUS, in rows.

    Returns:
        `auc_pr`, `auc_roc`, `vus_pr` and `vus_roc`, and `best_f1` and `best_adjusted_f1`, whose
        thresholds are chosen with the labels. Given a threshold or alarms, also `precision`,
        `recall`, `f1`, `adjusted_f1`, `affiliation_f1`, `events_found`, `detection_delay` and
        `false_intervals_per_1000`.

    Examples:
        >>> found = evaluate([0, 0, 1, 1], [0.1, 0.4, 0.35, 0.8], threshold=0.5)
        >>> found["auc_roc"], found["precision"], found["recall"]
        (0.75, 1.0, 0.5)
    """
    ranking = Ranking(labels, scores)
    if threshold is not None:
        if alarms is not None:
            raise JaxadError("got both a threshold and alarms: give only one of them")
        value = np.asarray(threshold)
        if value.ndim or value.dtype.kind not in "iuf" or np.isnan(value):
            raise JaxadError(
                "threshold must be one number, not NaN; for one per channel, give alarms"
            )
        alarms = ranking.scores > value
    volume = volumes(ranking, buffer)
    metrics = {
        "auc_pr": ranking.auc_pr(),
        "auc_roc": ranking.auc_roc(),
        "vus_pr": volume.pr,
        "vus_roc": volume.roc,
        "best_f1": ranking.best_threshold(adjust=False).f1,
        "best_adjusted_f1": ranking.best_threshold(adjust=True).f1,
    }
    if alarms is None:
        return metrics
    truth, flagged = labels_and_alarms(ranking.labels, alarms)
    return {
        **metrics,
        **precision_recall_f1(truth, flagged)._asdict(),
        "adjusted_f1": precision_recall_f1(truth, flagged, adjust=True).f1,
        "affiliation_f1": affiliation_f1(truth, flagged),
        **event_metrics(truth, flagged),
    }
