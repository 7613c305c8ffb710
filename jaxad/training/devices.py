"""Everything that knows about devices and hosts, `jax.pmap` included.

Arrays here have a leading axis with one entry for each device of all hosts. Every host holds the
whole array in NumPy, puts its own entries on its devices, and gets the whole result back.
"""

import concurrent.futures
import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jaxad.errors import JaxadError
from jaxad.nn.xla import cpu_forms
from jaxad.runtime import core_count
from jaxad.training.compiler import compiler_options

AXIS = "device"

Built = TypeVar("Built")
Answer = TypeVar("Answer", bool, int)


class AbsentDevice(Protocol):
    """An accelerator that XLA can compile for, but that is not there."""

    device: Any
    memory_bytes: int

    def run(self, program: Any, *arguments: Any) -> Any:
        """Stand in for a call of the jitted `program`."""


_ABSENT: contextvars.ContextVar[AbsentDevice | None] = contextvars.ContextVar(
    "absent", default=None
)


@contextlib.contextmanager
def dry_run(absent: AbsentDevice) -> Iterator[None]:
    """Plan all work for `absent`, and hand it each program in place of running that."""
    token = _ABSENT.set(absent)
    try:
        yield
    finally:
        _ABSENT.reset(token)


def on_cpu() -> bool:
    """Whether work goes to a CPU, and not to an accelerator."""
    return _ABSENT.get() is None and jax.default_backend() == "cpu"


def memory_bytes() -> int | None:
    """The memory that JAX may use on one device, if that says."""
    if absent := _ABSENT.get():
        return absent.memory_bytes
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")


def cached(build: Callable[..., Built]) -> Callable[..., Built]:
    """Keep the latest programs that `build` has made, apart for each kind of device."""
    kept: Callable[..., Built] = functools.lru_cache(maxsize=32)(
        lambda _, *arguments: build(*arguments)
    )
    return functools.wraps(build)(lambda *arguments: kept((on_cpu(), _ABSENT.get()), *arguments))


def count(wanted: int) -> int:
    """How many devices to use, given a wish in which 0 stands for all."""
    available = 1 if _ABSENT.get() else jax.device_count()
    if wanted > available:
        raise JaxadError(f"{wanted} devices were asked for, but JAX sees only {available}")
    return wanted if wanted and not several_hosts() else available


def several_hosts() -> bool:
    """Whether other processes take part, in which case every program must span all devices."""
    return jax.process_count() > 1


def on_each(
    function: Callable[..., Any], *, heavy_products: bool, donate_first: bool = False
) -> Callable[..., Any]:
    """Compile `function` to run once on each device."""
    donated, cpu, absent = (0,) if donate_first else (), on_cpu(), _ABSENT.get()

    @functools.wraps(function)
    def on_device(*arguments: Any) -> Any:
        with cpu_forms(cpu):
            return function(*arguments)

    if several_hosts():  # only a bare pmap joins the hosts' arrays
        return jax.pmap(on_device, axis_name=AXIS, donate_argnums=donated)
    # pmap takes no compiler options, and jit is also quicker to call.
    mapped = jax.pmap(on_device, axis_name=AXIS, devices=[absent.device] if absent else None)

    # jit copies the attributes of what it wraps, and so would take pmap's `lower` for its own.
    @functools.wraps(function, updated=())
    def plain(*arguments: Any) -> Any:
        return mapped(*arguments)

    options = compiler_options(heavy_products) if cpu else {}
    program = jax.jit(plain, donate_argnums=donated, compiler_options=options)
    return functools.partial(absent.run, program) if absent else program


class Call(NamedTuple):
    """A program from `on_each`, and arguments like those that it will get."""

    program: Any
    arguments: tuple[Any, ...]


def compile_together(*calls: Call) -> None:
    """Compile each call's program on a core of its own. XLA keeps little more than one busy.

    Tracing stays in this thread, since it runs a method's own code.
    """
    if several_hosts() or _ABSENT.get():  # these compile when they are first called
        return
    with concurrent.futures.ThreadPoolExecutor(core_count()) as pool:
        started = [pool.submit(call.program.lower(*call.arguments).compile) for call in calls]
    for one in started:
        one.result()


def distribute(tree: PyTree[np.ndarray]) -> PyTree[Array]:
    """Put entry i of each array on device i, laid out as `on_each` leaves its results."""
    if several_hosts():
        mine = [device.process_index == jax.process_index() for device in jax.devices()]
        tree = jax.tree.map(lambda array: array[mine], tree)
    return jax.device_put(tree, _sharding(len(jax.tree.leaves(tree)[0])))


def replicate(tree: PyTree[np.ndarray], devices: int) -> PyTree[Array]:
    """Put a copy of each array on each device."""
    return distribute(jax.tree.map(lambda x: np.broadcast_to(x, (devices, *np.shape(x))), tree))


def collect(tree: PyTree[Array]) -> PyTree[np.ndarray]:
    """Fetch the entries of all devices, on every host."""
    if not several_hosts():
        return jax.device_get(tree)
    with _naming_a_lost_host():
        return multihost_utils.process_allgather(jax.device_get(tree), tiled=True)


def collect_each(array: Array) -> list[np.ndarray]:
    """As `collect`, but as one array for each device. A CPU's are then read-only and not copied."""
    if several_hosts():
        return list(collect(array))
    return [np.asarray(shard.data)[0] for shard in array.addressable_shards]


def first_host_says(answer: Answer) -> Answer:
    """The first host's answer, on every host, once all have got here."""
    with _naming_a_lost_host():
        return multihost_utils.broadcast_one_to_all(answer).item() if several_hosts() else answer


@contextlib.contextmanager
def _naming_a_lost_host() -> Iterator[None]:
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise JaxadError(
            f"the hosts could not finish a step ({str(error).splitlines()[0]:.120}):"
            " if one has stopped, run the same command again on all of them to resume"
        ) from error


@functools.cache
def _sharding(devices: int) -> NamedSharding:
    mesh = Mesh(np.array(jax.local_devices()[:devices]), (AXIS,))
    return NamedSharding(mesh, PartitionSpec(AXIS))


class WholeBatch:
    """How one device relates to a batch that it holds by itself."""

    shares = 1

    def index(self) -> Array | int:
        """Which share of the batch this device holds."""
        return 0

    def mean(self, tree: PyTree[Array]) -> PyTree[Array]:
        """The mean over all shares."""
        return tree

    def join(self, share: Array) -> Array:
        """All shares, end to end."""
        return share


class SplitBatch(WholeBatch):
    """How one device relates to a batch that is split between `shares` devices."""

    def __init__(self, shares: int) -> None:
        self.shares = shares

    def index(self) -> Array:
        return jax.lax.axis_index(AXIS)

    def mean(self, tree: PyTree[Array]) -> PyTree[Array]:
        return jax.lax.pmean(tree, AXIS)

    def join(self, share: Array) -> Array:
        return jax.lax.all_gather(share, AXIS, tiled=True)
