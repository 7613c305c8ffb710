"""The registry of methods, and the names from which to build your own.

A method's file, and JAX with it, is imported only when it is asked for.
"""

import dataclasses
import importlib
import inspect
import warnings
from typing import TYPE_CHECKING, Any

from jaxad.errors import JaxadError, JaxadWarning
from jaxad.settings import setting, suggestion

if TYPE_CHECKING:
    from jaxad.models.base.method import DirectMethod, Method, Scores
    from jaxad.models.base.neural import Batch, Forecaster, NeuralMethod, Objective
    from jaxad.nn.prng import PRNGKey, dropout

__all__ = [
    "METHODS",
    "Batch",
    "DirectMethod",
    "Forecaster",
    "Method",
    "NeuralMethod",
    "Objective",
    "PRNGKey",
    "Scores",
    "dropout",
    "make_method",
    "setting",
]

_LAZY = {
    **dict.fromkeys(("DirectMethod", "Method", "Scores"), "jaxad.models.base.method"),
    **dict.fromkeys(
        ("Batch", "Forecaster", "NeuralMethod", "Objective"), "jaxad.models.base.neural"
    ),
    **dict.fromkeys(("PRNGKey", "dropout"), "jaxad.nn.prng"),
}

# Each name is also the method's file in this package.
METHODS = {
    "auto": "Auto",
    "auto_offline": "AutoOffline",
    "usad": "USAD",
    "tranad": "TranAD",
    "tranad_released": "TranADReleased",
    "anomaly_transformer": "AnomalyTransformer",
    "ae": "AE",
    "lstm_ae": "LSTMAE",
    "lstm_vae": "LSTMVAE",
    "dagmm": "DAGMM",
    "omni_anomaly": "OmniAnomaly",
    "lstm_ndt": "LSTMNDT",
    "mscred": "MSCRED",
    "mad_gan": "MADGAN",
    "mtad_gat": "MTADGAT",
    "cae_m": "CAEM",
    "gdn": "GDN",
    "merlin": "MERLIN",
    "gru_forecast": "GRUForecast",
    "transformer_forecast": "TransformerForecast",
    "iforest": "IForest",
    "lof": "LOF",
    "ocsvm": "OCSVM",
    "pca": "PCA",
    "knn": "KNN",
    "mean": "Mean",
    "random": "Random",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(importlib.import_module(_LAZY[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def method_class(name: str) -> "type[Method]":
    """The class of the method registered as `name`. It is safe for a name read from a file."""
    if not isinstance(name, str) or name not in METHODS:
        raise JaxadError(f"unknown model {name!r}: {suggestion(str(name), METHODS)}")
    return getattr(importlib.import_module(f"{__name__}.{name}"), METHODS[name])


def import_method(name: str) -> "type[Method]":
    """The class of a registered method, or of a user's own, named as `package.module:Class`.

    This runs the module's code, so it is for names that the user gave as flags, never saved ones.
    """
    if ":" not in name:
        return method_class(name)
    module, _, attribute = name.partition(":")
    if not all(part.isidentifier() for part in (*module.split("."), attribute)):
        raise JaxadError(f"{name!r} is no method's name: write it as my_package.my_module:MyMethod")
    try:
        found = vars(importlib.import_module(module))
    except ModuleNotFoundError as error:
        raise JaxadError(
            f"cannot import {module} ({error}): install it, or put its folder on PYTHONPATH"
        ) from None
    if attribute not in found:
        raise JaxadError(f"{module} has no class named {attribute}")
    return checked_class(found[attribute])


def checked_class(cls: Any) -> "type[Method]":
    """`cls`, if it is a complete method."""
    from jaxad.models.base.method import DirectMethod
    from jaxad.models.base.neural import NeuralMethod

    if not inspect.isclass(cls) or not issubclass(cls, NeuralMethod | DirectMethod):
        raise JaxadError(f"{cls!r} is not a subclass of jaxad.models.NeuralMethod or DirectMethod")
    if missing := sorted(cls.__abstractmethods__):
        raise JaxadError(f"{cls.__name__} must define {' and '.join(missing)}")
    return cls


def method_name(method: "Method") -> str:
    """The name under which the method is registered, or else its `module:Class`."""
    cls = type(method)
    for name, class_name in METHODS.items():
        if class_name == cls.__name__ and method_class(name) is cls:
            return name
    return f"{cls.__module__}:{cls.__name__}"


def make_method(name: "str | Method | type[Method]", **settings: Any) -> "Method":
    """A method with some settings changed.

    Args:
        name: a key of `METHODS`, or a method, or a method's class.
        **settings: values in place of its defaults, or of those that the given method has.

    Returns:
        The method, an immutable value that `jaxad.Detector` accepts as its model.

    Examples:
        >>> make_method("pca", window=20).window
        20
    """
    given: dict[str, Any] = {}
    if inspect.isclass(name):
        cls = checked_class(name)
    elif dataclasses.is_dataclass(name):
        cls, given = checked_class(type(name)), vars(name)
    else:
        cls = method_class(name)
    shown = name if isinstance(name, str) else cls.__name__
    known = [field.name for field in dataclasses.fields(cls)]
    # So that one call can be made for every method, these are let through with a warning.
    for key in sorted({"epochs", "batch_size"} & set(settings) - set(known)):
        warnings.warn(f"{shown} is fitted in one go and has no use for {key}", JaxadWarning, 2)
        del settings[key]
    for key in settings:
        if key not in known:
            raise JaxadError(f"{shown} has no setting {key!r}: {suggestion(key, known)}")
    from jaxad.models.base.method import with_postprocess_defaults

    return cls(**with_postprocess_defaults(cls, given, settings))
