"""What scores without a model get under an experiment's rules: random ones, and `mean`."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from experiments.runner.config import Experiment
from experiments.runner.measure import Measured, measure
from experiments.runner.protocols import Scored, mean_by_key
from experiments.runner.scoring import System, fit_systems, run_models, score_entities
from jaxad.data.series import Entity
from jaxad.models.base.method import Method
from jaxad.models.mean import Mean
from jaxad.pipeline.fit import entity_seed
from jaxad.settings import rules

# One draw of random scores can be lucky by 0.02 in adjusted F1, so several are averaged.
RANDOM_DRAWS = 5


def mean_like(method: Method) -> Mean:
    """The `mean` method with the scaling, held-out rows and threshold that `method` has."""
    shared = ("scaling", "validation", "risk", "tail_level", "per_channel")
    settings = {name: getattr(method, name) for name in shared}
    if not method.calibrates_on_held_out:
        settings["validation"] = 0.0
    return Mean(threshold_rule=_general_rule(method), **settings)


def scored_by(
    control: Method, experiment: Experiment, systems: Mapping[str, System]
) -> tuple[list[Entity], list[Scored]]:
    """The entities, and the result of fitting a control to each and scoring it."""
    fitted = fit_systems(systems, experiment, control)
    every_output = run_models(fitted, systems, experiment, experiment.threshold_on_test)
    entities: list[Entity] = []
    results: list[Scored] = []
    for system, outputs in zip(systems.values(), every_output, strict=True):
        entities += system.entities
        results += score_entities(outputs, system, experiment)
    return entities, results


def measure_mean(
    experiment: Experiment, method: Method, systems: Mapping[str, System], whole: bool = True
) -> Measured:
    """What the distance from the training mean gets in the place of `method`.

    Without `whole`, only the metrics of the paper's protocol.
    """
    entities, results = scored_by(mean_like(method), experiment, systems)
    return measure(experiment, method.window, entities, results, whole)


def measure_random(
    experiment: Experiment,
    method: Method,
    entities: Sequence[Entity],
    results: Sequence[Scored],
    whole: bool = True,
) -> Measured:
    """What random scores get in the place of `results`, averaged over several draws.

    Without `whole`, only the metrics of the paper's protocol.
    """
    draws = []
    for draw in range(RANDOM_DRAWS):
        drawn = [
            _random_like(experiment, method, entity, result, draw)
            for entity, result in zip(entities, results, strict=True)
        ]
        draws.append(measure(experiment, method.window, entities, drawn, whole))
    papers = [one.summary.pop("paper") for one in draws]
    return Measured(
        {name: mean_by_key([one.entities[name] for one in draws]) for name in draws[0].entities},
        mean_by_key([one.summary for one in draws]) | {"paper": mean_by_key(papers)},
    )


def _random_like(
    experiment: Experiment, method: Method, entity: Entity, result: Scored, draw: int
) -> Scored:
    random = np.random.default_rng([entity_seed(experiment.seed, entity.name), draw])
    scores, normal = random.random(len(result.scores)), random.random(len(result.normal_scores))
    if experiment.protocol == "tranad_released":
        # Its factor on a quantile would lift the threshold above every uniform score.
        scores, normal = -np.log1p(-scores), -np.log1p(-normal)
    channels = None
    if entity.channel_labels is not None:
        channels = random.random((len(scores), entity.test.shape[1]), np.float32)
    # With a threshold for each channel, a row has that many chances to alarm.
    chances = entity.test.shape[1] if method.per_channel else 1
    risk = min(1 - (1 - method.risk) ** chances, 0.999) if chances > 1 else method.risk
    threshold = dataclasses.replace(mean_like(method), risk=risk).alarm_level(normal)
    return Scored(result.labels, scores, channels, scores > threshold, threshold, normal)


def _general_rule(method: Method) -> str:
    """POT stands in for a rule that only one method has, such as LSTM-NDT's."""
    general = rules(Mean)["threshold_rule"].choices or ()
    return method.threshold_rule if method.threshold_rule in general else "pot"
