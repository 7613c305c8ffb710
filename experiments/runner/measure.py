"""From scores and labels to metrics."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Shaped

from experiments.published import tsb_ad_m
from experiments.runner.config import Experiment
from experiments.runner.protocols import PROTOCOLS, Context, Scored, mean_by_key
from jaxad import metrics
from jaxad.data.series import Entity


class Measured(NamedTuple):
    """The metrics of each entity, and their means with the protocol's under "paper"."""

    entities: dict[str, dict[str, float]]
    summary: dict[str, Any]


def block_labels(labels: Bool[np.ndarray, " time"], rate: int) -> Bool[np.ndarray, " block"]:
    """A block is anomalous if any of its rows is."""
    return np.logical_or.reduceat(labels, np.arange(0, len(labels), rate))


def for_every_row(
    blocks: Shaped[np.ndarray, "block *rest"], entity: Entity, rate: int
) -> np.ndarray:
    """Give each original test row the value of its block."""
    return blocks if rate == 1 else np.repeat(blocks, rate, axis=0)[: len(entity.test)]


def vus_buffer(experiment: Experiment, entity: Entity) -> int:
    """The largest buffer of VUS on this entity."""
    listed = experiment.listed_buffers
    return int(tsb_ad_m()[entity.name]["vus_buffer"]) if listed else experiment.buffer


def measure(
    experiment: Experiment,
    window: int,
    entities: Sequence[Entity],
    results: Sequence[Scored],
    whole: bool = True,
) -> Measured:
    """The plain metrics, on every original test row, and those of the paper's protocol.

    Without `whole`, only the protocol's, which take far less time.
    """
    by_name = {
        entity.name: _plain_metrics(experiment, entity, result) if whole else {}
        for entity, result in zip(entities, results, strict=True)
    }
    context = Context(experiment.dataset, experiment.model, window, experiment.threshold_on_test)
    paper = PROTOCOLS[experiment.protocol].measure(results, context)
    summary = mean_by_key(list(by_name.values())) | {"paper": paper.summary}
    for found, f1 in zip(by_name.values(), paper.f1s, strict=False):
        found["paper_f1"] = f1
    return Measured(by_name, summary)


def _plain_metrics(experiment: Experiment, entity: Entity, result: Scored) -> dict[str, float]:
    rate, buffer = experiment.test_downsample, vus_buffer(experiment, entity)
    scores = for_every_row(result.scores, entity, rate)
    alarms = for_every_row(result.alarms, entity, rate)
    found = metrics.evaluate(entity.labels, scores, alarms=alarms, buffer=buffer)
    if entity.channel_labels is not None and result.channel_scores is not None:
        channels = for_every_row(result.channel_scores, entity, rate)
        found |= metrics.diagnose(entity.channel_labels, channels)
    return found
