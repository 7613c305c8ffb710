"""The level that normal rows pass at a given risk, from rows among which a few are not normal."""

import math

import numpy as np
from jaxtyping import Float

from jaxad.models.auto.recipe import Recipe
from jaxad.thresholds.peaks import WANTED_PEAKS


def level(
    normal: Float[np.ndarray, " time"], risk: float, tail_level: float, recipe: Recipe
) -> float:
    """The median of POT thresholds over blocks of time, with a margin for a short record."""
    count = np.clip(len(normal) // recipe.block_rows, 1, recipe.most_blocks)
    blocks = np.array_split(normal, count)
    median = np.median([_block_level(block, risk, tail_level, recipe) for block in blocks])
    margin = min(recipe.margin_rows / len(normal), recipe.widest_margin)
    return float(median + margin * max(median - np.median(normal), 0))


def _block_level(
    scores: Float[np.ndarray, " time"], risk: float, tail_level: float, recipe: Recipe
) -> float:
    """POT with an exponential tail, which is what the logarithm makes of a heavy one.

    A block's peaks come from a few bumps, so a shape fitted to them would be wild.
    """
    falling, expected = np.sort(scores.astype(np.float64))[::-1], risk * len(scores)
    asked = min(round(len(scores) * (1 - tail_level)), len(scores) - 1)
    peaks = max(asked, min(WANTED_PEAKS, len(scores) // 4))
    if peaks <= expected:
        return float(falling[int(expected)])
    excess = falling[:peaks].mean() - falling[peaks]
    fitted = falling[peaks] + excess * math.log(peaks / expected)
    seen = np.interp(expected - 1, np.arange(peaks), falling[:peaks])
    return float(max(fitted, seen + recipe.unseen_tail * excess * max(-math.log(expected), 0)))
