"""Thresholds chosen from scores alone, without labels. NumPy only.

A score raises an alarm when it is strictly above its threshold.
"""

from jaxad.thresholds.empirical import quantile
from jaxad.thresholds.maxima import block_maxima
from jaxad.thresholds.nonparametric import ndt, prune
from jaxad.thresholds.peaks import Tail, fit_tail, pot
from jaxad.thresholds.streaming import Spot

__all__ = [
    "Spot",
    "Tail",
    "block_maxima",
    "fit_tail",
    "ndt",
    "pot",
    "prune",
    "quantile",
]
