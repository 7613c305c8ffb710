"""The rows that an experiment trains on and scores, and how they are scaled."""

import math
from collections.abc import Sequence

import numpy as np

from experiments.runner.config import Experiment
from jaxad.data.scaling import Scaler, Values, fit_scaler
from jaxad.data.series import Entity
from jaxad.data.windows import downsample, pad_start
from jaxad.pipeline.fit import entity_seed

NOISE_DEVIATION = 0.3  # USAD's, in channels scaled from 0 to 1
RANGE_EPSILON = 1e-4  # what TranAD's official code adds to each channel's range


def training_rows(entity: Entity, experiment: Experiment, fewest: int) -> Values:
    """An entity's training rows: down-sampled, and for the studies fewer or noisier.

    A share of the rows is widened to `fewest`, if the entity has that many.
    """
    rows = downsample(entity.train, experiment.downsample)
    random = np.random.default_rng(entity_seed(experiment.seed, f"rows of {entity.name}"))
    if experiment.train_stretch == "middle":
        # Rounded as TranAD's official code rounds, to an even number of rows.
        half = max(round(experiment.train_share * len(rows) / 2), math.ceil(fewest / 2))
        middle = round(len(rows) / 2)
        rows = rows[max(0, middle - half) : middle + half]
    else:
        kept = max(math.ceil(experiment.train_share * len(rows)), fewest)
        if kept < len(rows):
            start = random.integers(len(rows) - kept + 1)
            rows = rows[start : start + kept]
    # Noise comes after down-sampling, whose medians would remove it.
    if count := round(experiment.train_noise * len(rows)):
        deviation = NOISE_DEVIATION * fit_scaler([rows], "minmax").scale
        rows = rows.copy()
        noisy = random.choice(len(rows), count, replace=False)
        rows[noisy] += random.normal(0, deviation, (count, rows.shape[1]))
    return _lagged(rows, experiment)


def are_drawn(experiment: Experiment) -> bool:
    """Whether `training_rows` may depend on the seed."""
    return experiment.train_share < 1 or experiment.train_noise > 0


def scored_rows(entity: Entity, experiment: Experiment) -> Values:
    """An entity's test rows, as the model sees them."""
    return _lagged(downsample(entity.test, experiment.test_downsample), experiment)


def joined(parts: Sequence[Values]) -> Values:
    """The parts end to end. A single one is not copied."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def protocol_scaler(
    entities: Sequence[Entity], experiment: Experiment, method_scaling: str
) -> Scaler | None:
    """The scaler that `data_scaling` and `scale_on_test` ask for, or None if neither is set.

    It is fitted on all the training rows, even if the model trains on a share of them.
    """
    if not (experiment.data_scaling or experiment.scale_on_test):
        return None
    runs = [entity.train for entity in entities]
    if experiment.scale_on_test:
        runs += [entity.test for entity in entities]
    scaler = fit_scaler(runs, "minmax" if experiment.data_scaling else method_scaling)
    if experiment.data_scaling == "none":
        return scaler._replace(
            offset=np.zeros_like(scaler.offset), scale=np.ones_like(scaler.scale)
        )
    if experiment.data_scaling == "minmax_epsilon":
        # `scaler.scale` cannot serve, as it is 1 for a constant channel.
        highest = np.fmax.reduce([np.where(np.isfinite(run), run, -np.inf).max(0) for run in runs])
        ranges = np.where(scaler.blank, 1.0, highest - scaler.offset)
        return scaler._replace(scale=ranges + RANGE_EPSILON)
    return scaler


def _lagged(rows: Values, experiment: Experiment) -> Values:
    return pad_start(rows, 1)[:-1] if experiment.lag_scores else rows
