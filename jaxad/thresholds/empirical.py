"""The threshold that assumes nothing about the scores' distribution."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxad.thresholds.inputs import checked_scores, require_probability


def quantile(scores: ArrayLike, risk: float = 1e-4) -> Any:
    """The value that the share `risk` of these scores exceeds. It never passes the top score.

    Returns a float for `[time]` scores and an array for `[time, channel]` scores.
    """
    require_probability(risk, "risk")
    values = np.quantile(checked_scores(scores, channels=True), 1 - risk, axis=0)
    return values if values.ndim else float(values)
