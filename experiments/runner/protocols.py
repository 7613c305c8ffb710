"""Each paper's own way of turning scores into its precision, recall and F1.

All of them use point adjustment, under which random scores do very well.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxad import metrics


class Scored(NamedTuple):
    """One entity's result, with an entry for each row that the model saw: after down-sampling."""

    labels: Bool[np.ndarray, " time"]
    scores: Float[np.ndarray, " time"]
    channel_scores: Float[np.ndarray, "time channel"] | None
    alarms: Bool[np.ndarray, " time"]  # at the label-free threshold
    threshold: float
    normal_scores: Float[np.ndarray, " normal_time"]  # from which that threshold came


class Context(NamedTuple):
    """What a protocol needs to know of the experiment."""

    dataset: str
    model: str
    window: int
    threshold_on_test: bool = False


class Counted(NamedTuple):
    """A paper's metrics, and each entity's F1 if the paper's is their mean."""

    summary: dict[str, float]
    f1s: Sequence[float] = ()


class Protocol(NamedTuple):
    """`measure` turns the entities' results into the paper's metrics."""

    paper: str
    description: str
    measure: Callable[[Sequence[Scored], Context], Counted]


class Level(NamedTuple):
    """A quantile of the training scores, and a factor on the threshold that follows from it."""

    quantile: float
    factor: float = 1.0


# What TranAD's official code sets for each data set: for TranAD, and for its baselines.
OFFICIAL_LEVELS = {
    "smap": (Level(0.98), Level(0.98)),
    "msl": (Level(0.999, 1.04), Level(0.97)),
    "smd": (Level(0.99995, 1.06), Level(0.99995, 1.04)),
    "ucr": (Level(0.99935), Level(0.993)),
    "nab": (Level(0.99), Level(0.991)),
    "mba": (Level(0.93, 1.04), Level(0.87)),
    "swat": (Level(0.993), Level(0.993)),
    "wadi": (Level(0.999), Level(0.99)),
    "msds": (Level(0.9, 1.04), Level(0.91)),
}
_OFFICIAL_RISK = 1e-5


def official_level(dataset: str, model: str) -> Level | None:
    """What the official code sets for this method, if it runs this data set."""
    if dataset not in OFFICIAL_LEVELS:
        return None
    for_tranad, for_baselines = OFFICIAL_LEVELS[dataset]
    return for_tranad if model in ("tranad", "tranad_released") else for_baselines


def official_threshold(
    train: Float[np.ndarray, " train_time"], test: Float[np.ndarray, " time"], level: Level
) -> float:
    """The threshold of TranAD's official code, which READS THE TEST SCORES.

    That code runs streaming POT over the test scores and averages its thresholds. These start at
    the tail's estimate, and drop to the tail's start at the first test score above that start. So
    the result is a mean of the two, weighted by where that score lies. An exponential tail stands
    in for the code's own fit.
    """
    ordered, quantile = np.sort(train).astype(np.float64), level.quantile
    start = ordered[int(quantile * len(ordered))]
    while start == ordered[-1] and start > ordered[0]:
        quantile *= 0.999
        start = ordered[int(quantile * len(ordered))]
    excesses = ordered[ordered > start] - start
    estimate = start
    if len(excesses):  # there are none if all the training scores are equal
        estimate += excesses.mean() * np.log(len(excesses) / (_OFFICIAL_RISK * len(ordered)))
    above = np.flatnonzero(test > start)
    share_before = above[0] / len(test) if len(above) else 1.0
    return float(level.factor * (start + share_before * (estimate - start)))


def mean_by_key(rows: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """The mean of each metric over the rows in which it is defined."""
    means = {}
    for key in dict.fromkeys(key for row in rows for key in row):
        defined = [row[key] for row in rows if not np.isnan(row.get(key, np.nan))]
        means[key] = float(np.mean(defined)) if defined else np.nan
    return means


def _usad(entities: Sequence[Scored], context: Context) -> Counted:
    rows, all_labels, all_alarms = [], [], []
    for entity in entities:
        # A window is anomalous if any of its rows is.
        labels = np.convolve(entity.labels, np.ones(context.window))[: len(entity.labels)] > 0
        best = metrics.best_threshold(labels, entity.scores, adjust=True)
        rows.append({"precision": best.precision, "recall": best.recall, "f1": best.f1})
        all_labels.append(labels)
        all_alarms.append(metrics.point_adjust(labels, entity.scores > best.threshold))
    means = mean_by_key(rows)
    summed = metrics.precision_recall_f1(np.concatenate(all_labels), np.concatenate(all_alarms))
    means |= {
        "f1_star": metrics.f1_star([means["precision"]], [means["recall"]]),
        "summed_f1": summed.f1,  # of the counts summed over entities, at the same thresholds
    }
    return Counted(means, [row["f1"] for row in rows])


def _adjusted(labels: np.ndarray, alarms: np.ndarray) -> dict[str, float]:
    return metrics.precision_recall_f1(labels, alarms, adjust=True)._asdict()


def _tranad(entities: Sequence[Scored], context: Context) -> Counted:
    rows = []
    for entity in entities:
        auc = metrics.auc_roc(entity.labels, metrics.point_adjust(entity.labels, entity.alarms))
        rows.append(_adjusted(entity.labels, entity.alarms) | {"adjusted_auc": auc})
    return Counted(mean_by_key(rows), [row["f1"] for row in rows])


def _tranad_released(entities: Sequence[Scored], context: Context) -> Counted:
    if (level := official_level(context.dataset, context.model)) is None:
        return _tranad(entities, context)
    thresholded = []
    for entity in entities:
        if context.threshold_on_test:
            threshold = official_threshold(entity.normal_scores, entity.scores, level)
        else:
            threshold = level.factor * np.quantile(entity.normal_scores, level.quantile)
        thresholded.append(entity._replace(alarms=entity.scores > np.float64(threshold)))
    return _tranad(thresholded, context)


def _anomaly_transformer(entities: Sequence[Scored], context: Context) -> Counted:
    labels = np.concatenate([entity.labels for entity in entities])
    return Counted(_adjusted(labels, np.concatenate([entity.alarms for entity in entities])))


PROTOCOLS = {
    "usad": Protocol(
        "usad", "point-adjusted; each entity's threshold is chosen with its test labels", _usad
    ),
    "tranad": Protocol("tranad", "point-adjusted; label-free thresholds", _tranad),
    "tranad_released": Protocol(
        "tranad",
        "point-adjusted; the threshold of TranAD's official code, tuned for each data set",
        _tranad_released,
    ),
    "anomaly_transformer": Protocol(
        "anomaly_transformer",
        "point-adjusted; entities end to end; label-free threshold",
        _anomaly_transformer,
    ),
}

_ONLY_IN_TRANAD = ("lstm_ndt", "mscred", "mad_gan", "mtad_gat", "cae_m", "gdn", "merlin")


def default_protocol(model: str) -> str:
    """The protocol of the model's own paper, or of the first paper that has it as a baseline."""
    if model in PROTOCOLS:
        return model
    if model in ("lof", "ocsvm"):
        return "anomaly_transformer"
    return "tranad" if model in _ONLY_IN_TRANAD else "usad"
