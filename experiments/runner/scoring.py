"""Fitting a method to an experiment's entities, and scoring their test rows."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from experiments.runner import inputs
from experiments.runner.config import Experiment
from experiments.runner.measure import block_labels
from experiments.runner.protocols import Scored
from jaxad.data.scaling import Values
from jaxad.data.series import Dataset, Entity
from jaxad.errors import JaxadError
from jaxad.models.base.method import Errors, Method
from jaxad.pipeline.batched import errors_of_each
from jaxad.pipeline.fit import FitResult, fit
from jaxad.pipeline.model import FittedModel
from jaxad.training.options import Placement


class System(NamedTuple):
    """The entities that one model covers, and their training rows end to end."""

    entities: Sequence[Entity]
    train: Values


class Outputs(NamedTuple):
    """A model's errors on one system, from which any scoring settings give scores."""

    model: FittedModel
    test: Errors
    train: Errors | None  # of every training row, if the official threshold will need them


def make_systems(dataset: Dataset, experiment: Experiment, method: Method) -> dict[str, System]:
    """A system for each entity or, if they are pooled, one for all."""
    groups: dict[str, Sequence[Entity]] = {entity.name: [entity] for entity in dataset.entities}
    if experiment.pooled:
        if len({entity.train.shape[1] for entity in dataset.entities}) > 1:
            raise JaxadError("entities with different channels cannot be pooled: add --nopooled")
        groups = {dataset.name: dataset.entities}
    return {
        name: System(entities, _training_rows(entities, experiment, method))
        for name, entities in groups.items()
    }


def fit_systems(
    systems: Mapping[str, System], experiment: Experiment, method: Method, **options: Any
) -> FitResult:
    """A model for each system. The `options` go to `jaxad.pipeline.fit.fit`."""
    scalers = {}
    for name, system in systems.items():
        if scaler := inputs.protocol_scaler(system.entities, experiment, method.scaling):
            scalers[name] = scaler
    runs = {name: [system.train] for name, system in systems.items()}
    return fit(method, runs, experiment.seed, scalers=scalers, **options)


def run_models(
    fitted: FitResult,
    systems: Mapping[str, System],
    experiment: Experiment,
    on_train: bool,
    placement: Placement | None = None,
) -> Iterator[Outputs]:
    """For each system, the errors of its test rows and, with `on_train`, of its training rows."""
    models = [fitted.models[name] for name in systems]
    if experiment.score_every_row:
        models = _calibrated_on_every_row(models, list(systems.values()), experiment, placement)
    tests = [
        inputs.joined([inputs.scored_rows(entity, experiment) for entity in system.entities])
        for system in systems.values()
    ]
    on_training_rows = errors_of_each(models, [one.train for one in systems.values()], placement)
    for model, test in zip(models, errors_of_each(models, tests, placement), strict=True):
        yield Outputs(model, test, next(on_training_rows) if on_train else None)


def score_entities(
    outputs: Outputs, system: System, experiment: Experiment, **settings: Any
) -> list[Scored]:
    """Each entity's scores and alarms, with some of the method's scoring `settings` changed."""
    model = outputs.model.retuned(**settings) if settings else outputs.model
    normal_errors = outputs.train if experiment.threshold_on_test else model.normal_errors
    assert normal_errors is not None
    scores, normal = model.scores(outputs.test), model.scores(normal_errors).rows
    alarms = model.alarms(scores)
    results, start = [], 0
    for entity in system.entities:
        labels = block_labels(entity.labels, experiment.test_downsample)
        own = slice(start, start + len(labels))
        start = own.stop
        # Channel scores are as large as the data, so only those that can be measured are kept.
        channels = None
        if scores.channels is not None and entity.channel_labels is not None:
            channels = scores.channels[own]
        results.append(
            Scored(labels, scores.rows[own], channels, alarms[own], model.threshold, normal)
        )
    return results


def _calibrated_on_every_row(
    models: Sequence[FittedModel],
    systems: Sequence[System],
    experiment: Experiment,
    placement: Placement | None,
) -> list[FittedModel]:
    """Medians are smoother than rows, so a threshold set on them would not fit the test rows."""
    method, original = (
        models[0].method,
        dataclasses.replace(experiment, downsample=1, train_noise=0),
    )
    rows = [_training_rows(system.entities, original, method) for system in systems]
    calibrated = []
    for model, errors in zip(models, errors_of_each(models, rows, placement), strict=True):
        # As in a fit: the held-out rows, or else all whose windows are not padded.
        first = min(method.lead, len(errors) // 2)
        if method.calibrates_on_held_out:
            first = len(errors) - max(1, round(method.validation * len(errors)))
        new = FittedModel.calibrated(
            method, model.scaler, model.params, model.epochs, errors[first:]
        )
        calibrated.append(dataclasses.replace(new, history=model.history))
    return calibrated


def _training_rows(entities: Sequence[Entity], experiment: Experiment, method: Method) -> Values:
    parts = [inputs.training_rows(entity, experiment, 2 * method.span) for entity in entities]
    return inputs.joined(parts)
