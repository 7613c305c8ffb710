"""The names that programs and saved detectors rely on, as this version has them."""

import functools
import inspect

import jax
from flax import traverse_util

import jaxad
import jaxad.nn
import jaxad.testing
from experiments import compare, sweep
from experiments.runner import command_line, config
from experiments.speed import options as benchmark
from experiments.tables import __main__ as tables
from jaxad.cli import options
from jaxad.data import datasets
from jaxad.inspection import Model
from jaxad.models import METHODS, make_method, method_class
from jaxad.models.base.neural import NeuralMethod
from jaxad.pipeline.fit import fit
from jaxad.settings import Settings, rules
from jaxad.stream import Stream
from tests.helpers import tiny, waves
from tests.plant import FIXTURES

PROMISED = FIXTURES / "promises.json"
PUBLIC_MODULES = (
    jaxad,
    jaxad.metrics,
    jaxad.thresholds,
    jaxad.models,
    jaxad.nn,
    jaxad.testing,
    datasets,
)


def offered():
    """A function that lists the names, for each group of them."""
    listers = {
        **{module.__name__: (exports, module) for module in PUBLIC_MODULES},
        "Stream.update": (members, "update", Stream.update),
        "Stream.flush": (members, "flush", Stream.flush),
        "Model": (handed_out, "Model", Model),
        "flags of jaxad": (flags, *vars(options).values()),
        "flags of experiments.run": (flags, *config.GENERAL),
        "flags of experiments.benchmark": (flags, *vars(benchmark).values()),
        "flags of experiments.tables": (flags, tables.Options),
        "flags of experiments.compare": (flags, compare.Options),
        "flags of experiments.sweep": (flags, sweep.Options),
        "flagfiles": (flagfiles,),
        **{f"settings of {name}": (flags, method_class(name)) for name in METHODS},
        **{f"parameters of {name}": (parameters, name) for name in METHODS},
    }
    return {key: functools.partial(*call) for key, call in listers.items()}


def exports(module):
    return [one for name in module.__all__ for one in members(name, getattr(module, name))]


def members(name, value):
    """A name, with those of its arguments or of its methods."""
    if inspect.isclass(value):
        own = [key for key in vars(value) if key == "__init__" or not key.startswith("_")]
        return [name, *(one for key in own for one in members(f"{name}.{key}", vars(value)[key]))]
    if not inspect.isfunction(value):
        return [name]
    arguments = enumerate(inspect.signature(value).parameters.values())
    return [name] + [
        f"{name}({one.name})" if one.kind == one.KEYWORD_ONLY else f"{name}({at}:{one.name})"
        for at, one in arguments
        if one.name != "self"
    ]


def handed_out(name, cls):
    """The members of a class that users never construct."""
    return [one for one in members(name, cls) if "__init__" not in one]


def flags(*values):
    classes = [one for one in values if inspect.isclass(one) and issubclass(one, Settings)]
    return list(dict.fromkeys(name for one in classes for name in rules(one)))


def flagfiles():
    folder = command_line.PACKAGED
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*.flags"))


def parameters(name):
    """What a saved detector holds: a network's weights with their shapes, or the fitted arrays."""
    method = tiny(name)
    if not isinstance(method, NeuralMethod):
        earlier = [make_method(method, algorithm=2)] if hasattr(method, "algorithm") else []
        models = [fit(one, {"plant": [waves(200)]}).models["plant"] for one in (method, *earlier)]
        trees = (model.params | model.calibration for model in models)
        return [key for tree in trees for key in traverse_util.flatten_dict(tree, sep="/")]
    weights = jax.eval_shape(lambda: method.init(jax.random.key(0), 4))
    flat = traverse_util.flatten_dict(weights, sep="/")
    return [f"{key}:{'x'.join(map(str, one.shape))}" for key, one in flat.items()]
