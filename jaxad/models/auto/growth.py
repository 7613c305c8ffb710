"""Steady growth, as of a filling disk or a meter: such a channel is scored by its distance from
where its recent rows and its usual slope would put it."""

import numpy as np
from jaxtyping import Float

from jaxad.data.scaling import Values
from jaxad.models.auto.recipe import Recipe

_SAMPLE_ROWS = 1000
_LAGS = 15


def slopes(run: Values, recipe: Recipe) -> Float[np.ndarray, " channel"]:
    """Each channel's change from row to row if it rises or falls throughout, and otherwise 0."""
    count = recipe.folds + 1  # parts, so that there are `folds` rises
    length = len(run) // count
    if length < 2 * recipe.brief:
        return np.zeros(run.shape[1], np.float32)
    step = 1 + length // _SAMPLE_ROWS
    parts = run[: count * length].reshape(count, length, -1)[:, ::step]
    rises = np.diff(np.median(parts, axis=1), axis=0)
    rise = np.median(rises, axis=0)
    row = length * np.arange(count)[:, None] + step * np.arange(parts.shape[1])[None]
    level = (parts - row[:, :, None] * (rise / length)[None, None]).reshape(-1, run.shape[1])
    deviation = np.subtract(*np.quantile(level, [0.84, 0.16], axis=0)) / 2
    steady = (rises * np.sign(rise)[None] > recipe.steady_share * np.abs(rise)[None]).all(axis=0)
    steady &= count * np.abs(rise) > recipe.least_rise * deviation
    return np.where(steady, rise / length, 0).astype(np.float32)


def baseline(
    values: Values, slope: Float[np.ndarray, " _"], position: int, lead: int, recipe: Recipe
) -> Values:
    """Where each row but the first `lead` should be: the middle of what earlier rows predict."""
    row = np.arange(lead, len(values))
    reach = np.minimum(row - lead + position, lead)
    lags = np.ceil(reach[:, None] * np.arange(1, _LAGS + 1)[None] / _LAGS).astype(int)
    predicted = (
        values[row[:, None] - lags] + lags[:, :, None].astype(np.float32) * slope[None, None]
    )
    # A median would be as robust as the mean of the middle half, but it jitters.
    outer = _LAGS // 2 if recipe.median_baseline else _LAGS // 4
    return np.sort(predicted, axis=1)[:, outer:-outer].mean(axis=1)
