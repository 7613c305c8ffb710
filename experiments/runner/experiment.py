"""One experiment, from loading its data to writing its results."""

import dataclasses
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from experiments.published import published
from experiments.runner import folder, inputs
from experiments.runner.command_line import introduce, note
from experiments.runner.config import Config, scoring_changes
from experiments.runner.controls import measure_mean, measure_random
from experiments.runner.drawing import ATTENDING, Curves, Drawing, Panel
from experiments.runner.environment import environment
from experiments.runner.history import VALIDATION, HistoryFile, loss_names
from experiments.runner.measure import Measured, for_every_row, measure
from experiments.runner.protocols import PROTOCOLS, Scored
from experiments.runner.scoring import System, fit_systems, make_systems, run_models, score_entities
from jaxad.data.datasets import load_dataset
from jaxad.data.scaling import repairs
from jaxad.data.series import Dataset, Entity
from jaxad.pipeline.fit import FitResult
from jaxad.pipeline.model import FittedModel
from jaxad.saving import run_folder
from jaxad.saving.files import atomic_write, write_json
from jaxad.training.checkpoints import Checkpoints
from jaxad.training.early_stopping import History

Systems = Mapping[str, System]


class _Clocks(NamedTuple):
    wall: float
    processor: float

    @classmethod
    def now(cls) -> "_Clocks":
        return cls(time.perf_counter(), time.process_time())

    def cores_since(self, earlier: "_Clocks") -> float:
        return (self.processor - earlier.processor) / max(self.wall - earlier.wall, 1e-9)


def run_experiment(
    config: Config, began: float, old_meaning: Config | None = None
) -> tuple[dict[str, Any], Path] | None:
    """Train, score and measure. Gives the results and their folder, on the first host only.

    `old_meaning` takes the place of `config` if an earlier jaxad began a folder with it.
    """
    first_host = jax.process_index() == 0
    dataset = load_dataset(
        config.experiment.dataset,
        config.files.data_dir or None,
        config.experiment.entity_names(),
        convention=config.experiment.convention,
    )
    if old_meaning and folder.began_with(old_meaning, dataset):
        config = folder.resuming(config, old_meaning)
    systems = make_systems(dataset, config.experiment, config.method)
    introduce(dataset)
    drawing = Drawing(len(dataset.entities) if config.pictures and first_host else 0)
    with folder.claim(config, dataset, first_host) as out_dir, drawing:
        training_began = _Clocks.now()
        fitted = _train(config, systems, out_dir, first_host)
        title = f"{config.experiment.model} on {dataset.name}"
        if config.pictures and fitted.trained and first_host:
            drawing.begin("history", title, _curves(config, fitted))
        notes = _repair_notes(fitted, systems)
        scoring_began = _Clocks.now()
        by_variant, models = _score(config, fitted, systems)
        scoring_ended = _Clocks.now()
        if not first_host:
            return None
        if config.pictures:
            drawing.begin("scores", title, _panels(config, dataset, by_variant[0]))
        results = _results(config, dataset, systems, fitted, by_variant, notes)
        _write_scores(config, dataset, by_variant[0], out_dir)
        _write_models(config, systems, models, out_dir)
        if config.pictures:
            if config.experiment.model in ATTENDING:
                _draw_attention(
                    config, title, dataset.entities[0], fitted, by_variant[0][0], out_dir
                )
            for name, png in drawing.pngs().items():
                with atomic_write(out_dir / f"{name}.png") as file:
                    file.write(png)
        results["timing"] |= {
            "scoring_s": scoring_ended.wall - scoring_began.wall,
            "cores_training": scoring_began.cores_since(training_began),
            "cores_scoring": scoring_ended.cores_since(scoring_began),
            "total_s": time.perf_counter() - began,
        }
        write_json(out_dir / "results.json", results)
    return results, out_dir


def progress_bar(show: bool = True) -> tqdm:
    """A bar for training, in thousandths."""
    layout = "{desc} {percentage:3.0f}%|{bar:30}| {elapsed}<{remaining}"
    pace = 0.1 if sys.stderr.isatty() else 10  # a log keeps every redrawing
    return tqdm(total=1000, desc="training", bar_format=layout, disable=not show, mininterval=pace)


def _train(config: Config, systems: Systems, out_dir: Path, first_host: bool) -> FitResult:
    keys = [(name,) for name in systems]
    history = HistoryFile(out_dir, ["entity"], loss_names(config.method), keys)

    def record(histories: Mapping[str, History]) -> None:
        if first_host:
            history.update({(name,): one for name, one in histories.items()})

    with progress_bar(first_host) as bar, history:
        return fit_systems(
            systems,
            config.experiment,
            config.method,
            placement=config.placement,
            checkpoints=Checkpoints(out_dir / "checkpoints", config.files.checkpoint_seconds),
            report=lambda share: bar.update(round(1000 * share) - bar.n),
            record=record,
        )


def _repair_notes(fitted: FitResult, systems: Systems) -> list[str]:
    notes = [
        f"{entity.name}, {part} rows: {repair}"
        for name, system in systems.items()
        for entity in system.entities
        for part, values in (("training", entity.train), ("test", entity.test))
        if not np.isfinite(values).all()
        for repair in repairs(values, fitted.models[name].scaler)
    ]
    for text in notes:
        note(f"note: {text}")
    return notes


def _score(
    config: Config, fitted: FitResult, systems: Systems
) -> tuple[list[list[Scored]], list[FittedModel]]:
    """Each entity's result under the method's own settings, then under each of the variants; and
    each system's model, calibrated as it was for those."""
    models = []
    variants = [{}, *config.variants()]
    experiments = [config.varied(variant).experiment for variant in variants]
    on_train = any(experiment.threshold_on_test for experiment in experiments)
    by_variant: list[list[Scored]] = [[] for _ in variants]
    every_output = run_models(fitted, systems, config.experiment, on_train, config.placement)
    for system, outputs in zip(systems.values(), every_output, strict=True):
        models.append(outputs.model)
        for variant, experiment, results in zip(variants, experiments, by_variant, strict=True):
            scored = score_entities(outputs, system, experiment, **scoring_changes(variant))
            if variant and variant not in config.also:  # a method's own trade-off: no diagnosis
                scored = [one._replace(channel_scores=None) for one in scored]
            results += scored
    return by_variant, models


def _trade_off(
    config: Config,
    variant: dict[str, Any],
    entities: Sequence[Entity],
    systems: Systems,
    results: list[Scored],
) -> dict[str, Any]:
    varied = config.varied(variant)
    experiment, method = varied.experiment, varied.method
    ours = measure(experiment, method.window, entities, results)
    if variant not in config.also:
        return {"settings": variant, "summary": ours.summary}
    controls = {
        "random": measure_random(experiment, method, entities, results, whole=False),
        "mean": measure_mean(experiment, method, systems, whole=False),
    }
    return {"settings": variant} | _with_controls(ours, controls)


def _with_controls(ours: Measured, controls: Mapping[str, Measured]) -> dict[str, Any]:
    return {
        "entities": ours.entities,
        "controls": {name: control.entities for name, control in controls.items()},
        "summary": ours.summary | {name: control.summary for name, control in controls.items()},
    }


def _results(
    config: Config,
    dataset: Dataset,
    systems: Systems,
    fitted: FitResult,
    by_variant: list[list[Scored]],
    notes: list[str],
) -> dict[str, Any]:
    experiment, method, entities = config.experiment, config.method, dataset.entities
    ours = measure(experiment, method.window, entities, by_variant[0])
    controls = {
        "random": measure_random(experiment, method, entities, by_variant[0]),
        "mean": measure_mean(experiment, method, systems),
    }
    experiments = [config.varied(variant).experiment for variant in ({}, *config.variants())]
    protocol = PROTOCOLS[experiment.protocol]
    thresholds = {
        entity.name: result.threshold
        for entity, result in zip(entities, by_variant[0], strict=True)
    }
    return {
        "format_version": folder.FORMAT_VERSION,
        "config": config.deciding() | dataclasses.asdict(config.placement),
        "reads_test_rows": {
            flag: what for one in experiments for flag, what in one.reads_test_rows().items()
        },
        "environment": environment(config.placement.devices),
        "data": {
            "description": dataset.describe(),
            "entities": [entity.name for entity in entities],
            "total_entities": dataset.total_entities,
            "absent": dataset.absent,
            "fingerprint": folder.fingerprint(dataset),
            "notes": [*dataset.notes, *notes],
        },
        "timing": _timing(fitted),
        "loss_names": loss_names(method),
        "training": {
            name: {
                "threshold": thresholds[systems[name].entities[0].name],
                "epochs": model.epochs,
                "losses": fitted.trained[name].losses.tolist() if fitted.trained else [],
                "validation_losses": (
                    fitted.trained[name].validation_losses.tolist()
                    if fitted.trained and method.validation
                    else []
                ),
            }
            for name, model in fitted.models.items()
        },
        **_with_controls(ours, controls),
        "published": published(protocol.paper, experiment.model, experiment.dataset),
        "trade_offs": [
            _trade_off(config, variant, entities, systems, results)
            for variant, results in zip(config.variants(), by_variant[1:], strict=True)
        ],
    }


def _timing(fitted: FitResult) -> dict[str, Any]:
    """`epoch_s` is one pass over all entities' windows, or the fit of a method without epochs."""
    seconds, windows = sum(fitted.timing.epoch_s), None
    epoch_s = seconds
    if trained := fitted.trained.values():
        windows = sum(one.windows for one in trained)
        epoch_s *= windows / sum(one.windows * len(one.losses) for one in trained)
    first = next(iter(fitted.models.values()))
    return {
        "compile_s": fitted.timing.compile_s,
        "epoch_s": epoch_s,
        "training_s": seconds,
        "resumed": fitted.timing.resumed,
        "windows": windows,
        "parameters": sum(np.size(leaf) for leaf in jax.tree.leaves(first.params)),
        "layouts": [layout._asdict() for layout in fitted.timing.layouts],
    }


def _write_scores(
    config: Config, dataset: Dataset, results: Sequence[Scored], out_dir: Path
) -> None:
    for entity, result in zip(dataset.entities, results, strict=True):
        with atomic_write(out_dir / "scores" / f"{entity.name}.npy") as file:
            np.save(file, for_every_row(result.scores, entity, config.experiment.test_downsample))


def _write_models(
    config: Config, systems: Systems, models: Sequence[FittedModel], out_dir: Path
) -> None:
    experiment, rate = config.experiment, config.experiment.test_downsample
    joined = any(len(system.entities) > 1 for system in systems.values())
    prepared = {
        f"the median of each {rate} rows": rate > 1,
        "rows that lag by one, the first given twice": experiment.lag_scores,
        "its entities' rows end to end": joined,
    }
    notes = [
        f"the run scored {what}: give the detector the same to get the run's scores"
        for what, done in prepared.items()
        if done
    ]
    members = [
        run_folder.Member([entity.name for entity in system.entities], model, system.train)
        for system, model in zip(systems.values(), models, strict=True)
    ]
    run_folder.write(out_dir, members, experiment.seed, notes)


def _curves(config: Config, fitted: FitResult) -> Curves:
    trained = fitted.trained.items()
    curves = {
        loss: {name: one.losses[:, index] for name, one in trained}
        for index, loss in enumerate(loss_names(config.method))
    }
    if config.method.validation:
        curves[VALIDATION] = {name: one.validation_losses for name, one in trained}
    return curves


def _panels(config: Config, dataset: Dataset, results: Sequence[Scored]) -> list[Panel]:
    rate, panels = config.experiment.test_downsample, []
    for entity, result in zip(dataset.entities, results, strict=True):
        scores, alarms = (for_every_row(x, entity, rate) for x in (result.scores, result.alarms))
        threshold = None if config.method.per_channel else result.threshold
        panels.append(Panel(entity.name, scores, alarms, threshold, entity.labels))
    return panels


def _draw_attention(
    config: Config, title: str, entity: Entity, fitted: FitResult, result: Scored, out_dir: Path
) -> None:
    from experiments.runner import plots

    model, test = next(iter(fitted.models.values())), inputs.scored_rows(entity, config.experiment)
    figure = plots.figure(f"{title}, {entity.name}", model, test, result.labels)
    plots.save(figure, out_dir / "attention.png")
