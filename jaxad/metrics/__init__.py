"""How well scores and alarms match labels. NumPy only."""

from jaxad.metrics.affiliation import affiliation_f1
from jaxad.metrics.alarms import (
    PrecisionRecall,
    events,
    f1_star,
    point_adjust,
    precision_recall_f1,
)
from jaxad.metrics.diagnosis import diagnose, rank_channels
from jaxad.metrics.ranking import BestThreshold, auc_pr, auc_roc, best_threshold
from jaxad.metrics.summary import evaluate
from jaxad.metrics.volume import Volumes, vus

__all__ = [
    "BestThreshold",
    "PrecisionRecall",
    "Volumes",
    "affiliation_f1",
    "auc_pr",
    "auc_roc",
    "best_threshold",
    "diagnose",
    "evaluate",
    "events",
    "f1_star",
    "point_adjust",
    "precision_recall_f1",
    "rank_channels",
    "vus",
]
