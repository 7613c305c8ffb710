"""Maximise many functions of one variable side by side."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Points = Float[np.ndarray, " problem"]

GOLDEN = (np.sqrt(5) - 1) / 2
# Enough to shrink a bracket by 1e-7, beyond which rounding hides the slope near a maximum.
REFINEMENTS = 34


def maximise(
    objective: Callable[[np.ndarray], np.ndarray], grid: Float[np.ndarray, " point"], at_once: int
) -> Points:
    """Pick each problem's best grid point, then refine it by golden-section search.

    `objective` takes a point for each problem, or a column of up to `at_once` points for all.

    A likelihood can have several local maxima, which a search from one guess would not compare.
    The number of steps is fixed, so no input can make this loop for ever.
    """
    columns = [grid[first : first + at_once, None] for first in range(0, len(grid), at_once)]
    best = np.concatenate([objective(column) for column in columns]).argmax(axis=0)
    near, far = grid.take(best - 1, mode="clip"), grid.take(best + 1, mode="clip")
    # The best point so far always lies at the golden section nearer to `near`.
    point = far + GOLDEN * (near - far)
    value = objective(point)
    for _ in range(REFINEMENTS):
        trial = near + GOLDEN * (far - near)
        trial_value = objective(trial)
        better = trial_value > value
        near, far = np.where(better, point, trial), np.where(better, far, near)
        point, value = np.where(better, trial, point), np.where(better, trial_value, value)
    return point
