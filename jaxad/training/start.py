"""A model's state before its first step, made with as little compiling as possible."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from flax import traverse_util
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr

from jaxad.errors import JaxadError
from jaxad.models.base.method import Params
from jaxad.models.base.networks import from_variables
from jaxad.models.base.neural import NeuralMethod
from jaxad.training.step import State, initial_state

# For a program that runs once.
_QUICK_COMPILE = {"xla_backend_optimization_level": 0}


def parameter_shapes(method: NeuralMethod, channels: int) -> Params:
    """The shape and type of each parameter."""
    return _traced_init(method.as_compiled(), channels)[1]


def fresh_params(method: NeuralMethod, channels: int, seed: int) -> Params:
    """What `method.init` gives for this seed, on the host."""
    draw, shapes = _traced_init(method.as_compiled(), channels)
    leaves = draw(jax.random.key(np.uint32(seed)))
    return jax.tree.unflatten(jax.tree.structure(shapes), jax.device_get(leaves))


def checked_params(method: NeuralMethod, channels: int, given: Any) -> Params:
    """A copy of weights from elsewhere, if they fit the network. Linen's variables will do."""
    wanted = traverse_util.flatten_dict(parameter_shapes(method, channels))
    if not isinstance(given, Mapping):
        raise JaxadError(
            f"params must be nested dictionaries of arrays, not {type(given).__name__}:"
            " detector.model_.params shows the form"
        )
    if isinstance(given.get("params"), Mapping) and all(path[0] != "params" for path in wanted):
        given = from_variables(dict(given))
    found = dict(_leaves(given))
    missing, extra = (
        ["/".join(path) for path in one if path not in other]
        for one, other in ((wanted, found), (found, wanted))
    )
    faults = [
        f"{what} {names[0]}" + (f" and {len(names) - 1:,} more" if names[1:] else "")
        for what, names in (("lack", missing), ("have the unknown", extra))
        if names
    ]
    if faults:
        raise JaxadError(f"params do not fit the network: they {', and '.join(faults)}")
    arrays = {path: _checked_array("/".join(path), found[path], wanted[path]) for path in wanted}
    return traverse_util.unflatten_dict(arrays)


def _leaves(tree: Mapping[Any, Any]) -> Iterator[tuple[tuple[str, ...], Any]]:
    for key, branch in tree.items():
        below = _leaves(branch) if isinstance(branch, Mapping) else [((), branch)]
        yield from (((str(key), *path), leaf) for path, leaf in below)


def _checked_array(name: str, given: Any, wanted: jax.ShapeDtypeStruct) -> np.ndarray:
    try:
        with np.errstate(over="ignore"):
            array = np.asarray(given).astype(wanted.dtype, casting="same_kind")
    except (TypeError, ValueError, RuntimeError) as error:
        raise JaxadError(f"{name} in params is no array of real numbers ({error})") from None
    if array.shape != wanted.shape:
        transposed = array.shape[::-1] == wanted.shape
        cure = "transpose it" if transposed else "match the window, the channels and the widths"
        raise JaxadError(
            f"{name} in params has shape {array.shape}, but the network's is {wanted.shape}: {cure}"
        )
    if not np.isfinite(array).all():
        raise JaxadError(f"{name} in params has a value that is not finite")
    return array


def stacked_state(method: NeuralMethod, params: Sequence[Params], seeds: Sequence[int]) -> State:
    """The states of models that start from these parameters, on the host, along a first axis."""
    start = _optimizer_program(method.as_compiled())
    states = [
        State._make((own, start(own), np.uint32(seed), np.int32(0)))
        for own, seed in zip(params, seeds, strict=True)
    ]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *states)


@functools.lru_cache(maxsize=32)
def _traced_init(method: NeuralMethod, channels: int) -> tuple[Callable[..., list], Params]:
    """`method.init` without the forward pass by which Flax finds the shapes, and those shapes.

    It runs operation by operation, so that `nn.initializers` can draw in NumPy.
    """
    trace = jax.make_jaxpr(lambda key: method.init(key, channels), return_shape=True)
    traced, shapes = trace(jax.eval_shape(jax.random.key, np.uint32(0)))
    needed, _ = dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), instantiate=True)
    return jaxpr_as_fun(ClosedJaxpr(needed, traced.consts)), shapes


@functools.lru_cache(maxsize=32)
def _optimizer_program(method: NeuralMethod) -> Callable[[Params], tuple]:
    def start(params: Params) -> tuple:
        return initial_state(method, params, jax.numpy.uint32(0)).optimizers

    return jax.jit(start, compiler_options=_QUICK_COMPILE)
