"""Anomaly detection in multivariate time series with JAX and Flax."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxad.errors import DivergenceError, JaxadError, JaxadWarning

if TYPE_CHECKING:
    from jaxad import metrics, models, thresholds
    from jaxad.detector import Detector, load, scan
    from jaxad.errors import NotFittedError

__version__ = "0.2.0"
__all__ = [
    "Detector",
    "DivergenceError",
    "JaxadError",
    "JaxadWarning",
    "NotFittedError",
    "load",
    "metrics",
    "models",
    "scan",
    "thresholds",
]


def __getattr__(name: str) -> Any:
    # JAX and pandas take seconds to import, which `jaxad --help` and the metrics should not pay.
    if name in ("Detector", "load", "scan"):
        return getattr(importlib.import_module("jaxad.detector"), name)
    if name == "NotFittedError":  # It derives from scikit-learn's, which is as slow to import.
        return importlib.import_module("jaxad.errors").NotFittedError
    if name in ("metrics", "models", "thresholds"):
        return importlib.import_module(f"jaxad.{name}")
    raise AttributeError(f"module 'jaxad' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
