"""Calling a method's Flax module, of Linen or NNX, as a pure function of one tree of weights.

A loss gives nothing but its values, so what else a training call needs and leaves, its random
keys and its new statistics, passes through a `Training` that the trainer opens around the loss.
"""

import contextlib
import contextvars
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import flax.errors
import flax.linen as nn
import jax
import jax.numpy as jnp
from flax import traverse_util
from flax.core.scope import in_filter, union_filters
from flax.core.tracers import current_trace
from jaxtyping import Array, PRNGKeyArray

from jaxad.errors import JaxadError
from jaxad.models.base.method import Params

if TYPE_CHECKING:
    from jaxad.models.base.neural import Batch

# Where running statistics lie among the parameters. They are saved and moved with them, and no
# optimiser sees them.
STATISTICS = "batch_stats"

# A method's `module`. An NNX module's also takes `rngs`.
Build = Callable[..., Any]


@dataclasses.dataclass
class Training:
    """One evaluation of a loss."""

    batch: "Batch"
    share: Array | int  # which share of a split batch this is
    trace: Any = dataclasses.field(default_factory=current_trace)
    statistics: Params | None = None  # as the latest call left them
    calls: int = 0
    normalised: bool = False  # whether any BatchNorm has used the batch's own statistics
    frozen: bool = False  # whether any has used its running ones

    def next_key(self) -> PRNGKeyArray | None:
        """A key of this step's, this share's and this call's own."""
        if self.batch.prng is None:
            return None
        self.calls += 1
        seeds = self.batch.prng.seeds.ravel()
        words = jnp.stack([seeds[0], seeds[-1] + self.calls])
        return jax.random.wrap_key_data(words, impl="threefry2x32")

    def refuse_transformed(self, layer: str) -> None:
        """Under the loss's own `vmap` windows would share a mask, and statistics cannot get out."""
        if current_trace() != self.trace:
            raise JaxadError(
                f"a network with {layer} cannot train under jax.vmap or another transformation"
                " inside the loss: call self.apply(params, batch.windows) on the whole batch"
            )


_TRAINING: contextvars.ContextVar[Training | None] = contextvars.ContextVar("loss", default=None)
_SOWN: contextvars.ContextVar[tuple[Any, list[Params]] | None] = contextvars.ContextVar(
    "sown", default=None
)


@contextlib.contextmanager
def training(batch: "Batch", share: Array | int = 0) -> Iterator[Training]:
    """While this lasts, `apply` runs networks in training mode."""
    token = _TRAINING.set(opened := Training(batch, share))
    try:
        yield opened
    finally:
        _TRAINING.reset(token)


@contextlib.contextmanager
def watching() -> Iterator[list[Params]]:
    """Collect the "intermediates" that each call of `apply` sows, for its last window."""
    calls: list[Params] = []
    token = _SOWN.set((current_trace(), calls))
    try:
        yield calls
    finally:
        _SOWN.reset(token)


def init(build: Build, key: PRNGKeyArray, example: Array) -> Params:
    """Fresh parameters for inputs like `example`, with the statistics if there are any."""
    if _takes_rngs(build):
        return _nnx_weights(_nnx_module(build, example.shape[-1], key))
    module = _linen_module(build, example.shape[-1])
    rngs = {"params": key, "default": key}  # NNX layers in a Linen module draw from the second
    with nn.intercept_methods(_in_mode):
        return from_variables(module.init(rngs, example, **_mode_argument(module, (), {})))


def from_variables(variables: Params) -> Params:
    """Linen's variables as one tree of parameters."""
    kept = {STATISTICS: variables[STATISTICS]} if STATISTICS in variables else {}
    return {**variables["params"], **kept}


def as_variables(params: Params) -> Params:
    """Undo `from_variables`."""
    weights = dict(params)
    kept = {STATISTICS: weights.pop(STATISTICS)} if STATISTICS in weights else {}
    return {"params": weights, **kept}


def trained_module(build: Build, channels: int, params: Params) -> Any:
    """The module. One of NNX holds the weights, and is in evaluation mode."""
    if not _takes_rngs(build):
        return build(channels)
    module = _nnx_module(build, channels, jax.random.key(0))
    _nnx_load(module, params)
    module.eval()
    return module


def apply(
    build: Build, channels: int, params: Params, inputs: Array, *args: Any, **kwargs: Any
) -> Any:
    """Call the module: in training mode inside a loss, and in evaluation mode anywhere else."""
    opened, watcher = _TRAINING.get(), _SOWN.get()
    asked = mutable = kwargs.pop("mutable", False)
    if STATISTICS in params:
        latest = opened and opened.statistics
        params = params | {STATISTICS: jax.lax.stop_gradient(latest or params[STATISTICS])}
        if opened:
            opened.refuse_transformed("batch statistics")
            mutable = union_filters(mutable, STATISTICS)
    if watcher and watcher[0] == current_trace():
        mutable = union_filters(mutable, "intermediates")

    call = _call_nnx if _takes_rngs(build) else _call_linen
    output, changed = call(build, channels, params, mutable, (inputs, *args), kwargs)

    if opened and STATISTICS in params:
        opened.statistics = changed[STATISTICS]
    if watcher and watcher[0] == current_trace():
        watcher[1].append(_of_last_window(changed.get("intermediates", {}), inputs.ndim - 2))
    if asked is False:
        return output
    return output, {name: changed[name] for name in changed if in_filter(asked, name)}


def _of_last_window(sown: Params, batch_axes: int) -> Params:
    """Each sown array by its path. `jax.tree.map` would lose the order in which they were sown."""
    return {
        name: [jnp.asarray(x)[(-1,) * min(batch_axes, jnp.ndim(x))] for x in jax.tree.leaves(calls)]
        for name, calls in traverse_util.flatten_dict(sown, sep="/").items()
    }


def _call_linen(
    build: Build, channels: int, params: Params, mutable: Any, args: tuple, kwargs: dict[str, Any]
) -> tuple[Any, Params]:
    module, opened = _linen_module(build, channels), _TRAINING.get()
    vmapped = opened and args[0].ndim == 2 and current_trace() != opened.trace
    if opened and not vmapped and (key := opened.next_key()) is not None:
        # Flax draws any other stream that a module asks for from "params".
        kwargs = {"rngs": {"params": key, "dropout": key}} | kwargs
    try:
        with nn.intercept_methods(_in_mode):
            mode = _mode_argument(module, args[1:], kwargs)
            found = module.apply(as_variables(params), *args, mutable=mutable, **kwargs, **mode)
    except flax.errors.InvalidRngError as error:
        if opened:
            opened.refuse_transformed("dropout")
        raise JaxadError(
            f"the network draws random numbers outside a loss ({_cause(error)}):"
            " switch that off when it scores, as with nn.Dropout(rate, deterministic=not train)"
        ) from error
    except flax.errors.ModifyScopeVariableError as error:
        raise JaxadError(
            f"the network changes a variable ({_cause(error)}): only a loss"
            f' may, and only in "{STATISTICS}", as with nn.BatchNorm(use_running_average=not train)'
        ) from error
    return (found, {}) if mutable is False else found


def _cause(error: Exception) -> str:
    return str(error).partition(" (http")[0].rstrip(".")


def _linen_module(build: Build, channels: int) -> Any:
    module = build(channels)
    if not isinstance(module, nn.Module) and _is_from_nnx(module):
        raise JaxadError(
            "an NNX module draws its weights when it is built, so it needs the run's seed:"
            " write module(self, channels, rngs), and build it with those rngs"
        )
    return module


def _mode_argument(module: Any, args: tuple, kwargs: dict[str, Any]) -> dict[str, bool]:
    """`train`, `training` or `deterministic`, if the module needs one that it was not given."""
    if "method" in kwargs:
        return {}
    trains = _TRAINING.get() is not None
    modes = {"train": trains, "training": trains, "deterministic": not trains}
    parameters = list(inspect.signature(module.__call__).parameters.values())[1 + len(args) :]
    needed = {one.name for one in parameters if one.default is one.empty}
    return {name: modes[name] for name in (needed & modes.keys()) - kwargs.keys()}


def _in_mode(call: Callable[..., Any], args: tuple, kwargs: dict[str, Any], context: Any) -> Any:
    """Set the mode of a Linen layer that was given none, and show BatchNorm the real windows."""
    layer, opened = context.module, _TRAINING.get()
    if context.method_name != "__call__":
        return call(*args, **kwargs)
    if _is_from_nnx(layer):  # Flax's bridge, `nnx.bridge.to_linen`
        method = kwargs.get("nnx_method")
        return call(*args, **kwargs | {"nnx_method": functools.partial(_run_nnx, method)})
    # A subclass's own call may take other arguments. Its call of the stock one comes here too.
    stock = context.orig_method.func.__qualname__.removesuffix(".__call__")
    if isinstance(layer, nn.BatchNorm) and stock == "BatchNorm":
        kwargs = dict(zip(("x", "use_running_average"), args, strict=False)) | kwargs
        given = kwargs.pop("use_running_average", None)
        if layer.use_running_average is None and given is None:
            given = opened is None
        running = layer.use_running_average if given is None else given
        return _normalise(lambda x, mask: call(x, given, mask=mask), bool(running), **kwargs)
    if isinstance(layer, nn.Dropout) and stock == "Dropout":
        named = dict(zip(("inputs", "deterministic", "rng"), args, strict=False))
        args, kwargs = (), named | kwargs
    elif not (isinstance(layer, nn.MultiHeadDotProductAttention) and stock.startswith("MultiHead")):
        return call(*args, **kwargs)
    if layer.deterministic is None and kwargs.get("deterministic") is None:
        kwargs = kwargs | {"deterministic": opened is None}
    return call(*args, **kwargs)


def _normalise(
    call: Callable[[Array, Array | None], Array], running: bool, x: Array, mask: Array | None = None
) -> Array:
    """BatchNorm over the real windows of the whole batch, however that is padded and split."""
    if (opened := _TRAINING.get()) is None:
        return call(x, mask)
    if running:
        opened.frozen = True
        return call(x, mask)
    opened.normalised, batch = True, opened.batch
    if len(x) % len(batch.mask):
        raise JaxadError(
            f"BatchNorm got an array of shape {x.shape}, and cannot tell which of its values are"
            f" padding: its first axis must be over the batch's {len(batch.mask)} windows"
        )
    real = jnp.repeat(batch.mask, len(x) // len(batch.mask)).reshape(-1, *[1] * (x.ndim - 1))
    counted = jnp.broadcast_to(real, x.shape)
    if mask is not None:
        counted &= jnp.broadcast_to(jnp.asarray(mask, bool), x.shape)
    whole = call(batch.whole(x), batch.whole(counted))
    own = jax.lax.dynamic_slice_in_dim(whole, opened.share * len(x), len(x))
    # Beside a few real windows with hardly any variance, padding could grow until it overflows.
    return jnp.where(real, own, whole[:1])


# NNX is slow to import, so it is imported only for a method that has imported it already.


def _is_from_nnx(module: Any) -> bool:
    return any(cls.__module__.startswith("flax.nnx") for cls in type(module).__mro__)


def _takes_rngs(build: Build) -> bool:
    return "rngs" in inspect.signature(build).parameters


def _nnx_module(build: Build, channels: int, key: PRNGKeyArray) -> Any:
    from flax import nnx

    module = build(channels, rngs=nnx.Rngs(key))
    if not isinstance(module, nnx.Module):
        raise JaxadError("module takes rngs, so it must give an NNX module: drop that argument")
    return module


def _nnx_arrays(module: Any) -> dict[tuple, tuple[tuple[str, ...], Array]]:
    """For each floating-point array's path in the module, its path in the parameters and itself."""
    from flax import nnx

    found = {}
    for path, leaf in nnx.to_flat_state(nnx.state(module, nnx.Not(nnx.Intermediate))):
        value = leaf.get_value() if isinstance(leaf, nnx.Variable) else leaf
        if hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.floating):
            top = () if isinstance(leaf, nnx.Param) else (STATISTICS,)
            found[path] = (*top, *map(str, path)), value  # a saved tree's keys are text
    return found


def _nnx_weights(module: Any) -> Params:
    return traverse_util.unflatten_dict(dict(_nnx_arrays(module).values()))


def _nnx_load(module: Any, params: Params) -> None:
    from flax import nnx

    flat = traverse_util.flatten_dict(params)
    values = {path: jnp.asarray(flat[name]) for path, (name, _) in _nnx_arrays(module).items()}
    nnx.update(module, traverse_util.unflatten_dict(values))


def _call_nnx(
    build: Build, channels: int, params: Params, mutable: Any, args: tuple, kwargs: dict[str, Any]
) -> tuple[Any, Params]:
    from flax import nnx

    # The compiler drops the weights that are drawn here, since none is used.
    module, opened = _nnx_module(build, channels, jax.random.key(0)), _TRAINING.get()
    _nnx_load(module, params)
    streams = [node for _, node in nnx.iter_graph(module) if isinstance(node, nnx.RngStream)]
    if streams and opened and (key := opened.next_key()) is not None:
        if args[0].ndim == 2:
            opened.refuse_transformed("dropout")
        for index, stream in enumerate(streams):
            stream.key.set_value(jax.random.fold_in(key, index))
    kwargs = kwargs | _mode_argument(module, args[1:], kwargs)
    run = nnx.capture(functools.partial(_run_nnx, kwargs.pop("method", None)), nnx.Intermediate)
    output, captured = run(module, *args, **kwargs)
    sown = {tuple(map(str, path)): leaf.get_value() for path, leaf in nnx.to_flat_state(captured)}
    changed = {"intermediates": traverse_util.unflatten_dict(sown)}
    return output, changed | as_variables(_nnx_weights(module))


def _run_nnx(
    method: str | Callable[..., Any] | None, module: Any, *args: Any, **kwargs: Any
) -> Any:
    from flax import nnx

    if _TRAINING.get() is None:
        module.eval()  # A module is built in training mode, but for layers that it means to freeze.
    for _, layer in nnx.iter_graph(module):
        if isinstance(layer, nnx.BatchNorm):
            object.__setattr__(layer, "__class__", _over_real_windows(type(layer)))
    if callable(method):
        return method(module, *args, **kwargs)
    return getattr(module, method or "__call__")(*args, **kwargs)


@functools.cache
def _over_real_windows(cls: type) -> type:
    """NNX cannot intercept a call as Linen can, so its BatchNorm gets a subclass."""
    from flax import nnx

    class OverRealWindows(nnx.BatchNorm):
        def __call__(
            self, x: Array, use_running_average: bool | None = None, *, mask: Array | None = None
        ) -> Array:
            running = use_running_average
            running = self.use_running_average if running is None else running
            call = super().__call__
            return _normalise(lambda x, mask: call(x, running, mask=mask), bool(running), x, mask)

    bases = (OverRealWindows,) if cls is nnx.BatchNorm else (cls, OverRealWindows)
    return type(cls)(cls.__name__, bases, {})
