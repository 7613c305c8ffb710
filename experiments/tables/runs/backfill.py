"""Adding what a stored run lacks of its controls: `mean`, and both on each entity.

They need no trained weights.
"""

import dataclasses
import functools
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from experiments.runner import command_line, format1
from experiments.runner.config import Experiment
from experiments.runner.controls import mean_like, measure_mean, measure_random, scored_by
from experiments.runner.measure import Measured
from experiments.runner.scoring import make_systems
from experiments.tables.runs import store
from jaxad.data.datasets import load_dataset
from jaxad.data.series import Dataset
from jaxad.models import Method, method_class


def add_controls(path: Path, folder: Path, data_dir: str = "") -> Path:
    """Write the stored run at `path` to `folder`, with both controls wherever it has `random`."""
    record = json.loads(path.read_bytes())
    names = tuple(record["data"]["entities"])
    _complete(record, record["settings"], names, data_dir, whole=True)
    for variant in record["trade_offs"]:
        if "random" in variant["summary"]:
            settings = record["settings"] | variant["settings"]
            _complete(variant, settings, names, data_dir, whole=False)
    return store.write(record, folder)


def _complete(
    part: dict[str, Any], saved: dict[str, Any], names: tuple[str, ...], data_dir: str, whole: bool
) -> None:
    method_type = method_class(saved["model"])
    settings = format1.completed(saved, method_type)
    experiment = command_line.build(Experiment, settings)
    method = command_line.build(method_type, settings)
    summary = part["summary"]
    if quick := "mean" in summary:  # VUS and the diagnosis take long, and are not wanted again
        experiment = dataclasses.replace(experiment, buffer=0)
    dataset = _dataset(experiment.dataset, experiment.convention, names, data_dir, quick)
    systems = make_systems(dataset, experiment, method)
    # Random scores are drawn for as many rows as the method had, which this stand-in has too.
    stand_in = dataclasses.replace(mean_like(method), window=method.lead + 1, per_channel=False)
    entities, results = scored_by(stand_in, experiment, systems)
    random = measure_random(experiment, method, entities, results, whole)
    if experiment.train_share == 1 and not experiment.train_noise:
        experiment = dataclasses.replace(experiment, seed=0)  # so that the seeds share one result
    mean = _mean(experiment, method, names, data_dir, whole, quick)
    summary.setdefault("mean", store.kept_metrics(mean.summary))
    for control, measured in (("random", random), ("mean", mean)):
        for key, column in store.entity_columns(measured.entities, names, control).items():
            # Other data, or an older rule, would give numbers that are not this run's.
            stored = store.follow(summary, key.split("."))
            if stored is not None and math.isclose(np.nanmean(column), stored, rel_tol=1e-3):
                part.setdefault("by_entity", {})[key] = column


@functools.lru_cache(maxsize=16)
def _mean(
    experiment: Experiment,
    method: Method,
    names: tuple[str, ...],
    data_dir: str,
    whole: bool,
    quick: bool,
) -> Measured:
    dataset = _dataset(experiment.dataset, experiment.convention, names, data_dir, quick)
    return measure_mean(experiment, method, make_systems(dataset, experiment, method), whole)


@functools.lru_cache(maxsize=4)
def _dataset(
    name: str, convention: str, names: tuple[str, ...], data_dir: str, quick: bool
) -> Dataset:
    dataset = load_dataset(name, data_dir or None, list(names), convention=convention)
    if not quick:
        return dataset
    entities = (dataclasses.replace(one, channel_labels=None) for one in dataset.entities)
    return dataclasses.replace(dataset, entities=tuple(entities))
