"""Setting JAX up for a command. Only entry points and worker processes change its settings."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from jaxad.saving.files import cache_dir

_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")
_GPU_MEMORY_VARIABLES = (
    "XLA_PYTHON_CLIENT_PREALLOCATE",
    "XLA_PYTHON_CLIENT_ALLOCATOR",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
    "XLA_CLIENT_MEM_FRACTION",
)


def core_count() -> int:
    """The cores that this process may use, within any CPU quota of its container or service."""
    return min([_visible_cores(), *_cpu_quotas()])


def configure(cpu_devices: int = 0) -> None:
    """Make each core a device (or make `cpu_devices` of them), and keep compiled programs on disk.

    A GPU's memory is taken as it is needed, where JAX would reserve three quarters of it. Choices
    made through JAX's own environment variables are left as they are.
    """
    import jax

    if not any(map(os.environ.get, _GPU_MEMORY_VARIABLES)):
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    cores = core_count()
    if cores < _visible_cores() and "NPROC" not in os.environ:
        # XLA sizes its thread pools by this, or else by the cores that it sees.
        os.environ.setdefault("PJRT_NPROC", str(cores))
    forced = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if cpu_devices or not (forced or "JAX_NUM_CPU_DEVICES" in os.environ):
        # JAX refuses once it has started, as it has if a program calls a command's `main`.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", cpu_devices or cores)
    defaults: dict[str, Any] = {"jax_persistent_cache_min_compile_time_secs": 0}
    # The entries are code, so they belong where only their user can write.
    folder = cache_dir() / "compiled"
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            defaults["jax_compilation_cache_dir"] = str(folder)
    try:
        str(folder).encode()
    except UnicodeEncodeError:  # XLA would refuse the name for its own cache of GPU timings.
        defaults["jax_persistent_cache_enable_xla_caches"] = "none"
    for name, value in defaults.items():
        if name.upper() not in os.environ:
            jax.config.update(name, value)


def choose_platform(model: str) -> None:
    """Leave the accelerators unopened, if `model` names a built-in method without gradients.

    Those work on the CPU alone. A user's own method may want an accelerator, gradients or not.
    """
    from jaxad.models import METHODS, method_class
    from jaxad.models.base.method import DirectMethod

    if model in METHODS and issubclass(method_class(model), DirectMethod):
        use_only_the_cpu()


def use_only_the_cpu() -> None:
    """Keep JAX from opening an accelerator, whatever its variables say. Too late once it has."""
    import jax

    jax.config.update("jax_platforms", "cpu")
    if jax.config.values.get("jax_platform_name"):  # the older way to choose one
        jax.config.update("jax_platform_name", "cpu")


def _visible_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _cpu_quotas() -> Iterator[int]:
    """Each quota that applies to this process, in cores, rounded up."""
    for folder in _cpu_cgroups():
        # Version 2 has one file, and version 1 two. "max" and -1 mean no quota.
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):
                text = " ".join((folder / name).read_text() for name in names)
                quota, period = map(int, text.split())
                if quota > 0 and period > 0:
                    yield math.ceil(quota / period)


def _cpu_cgroups() -> Iterator[Path]:
    """The folders of this process's control group and those above it, on Linux.

    In a container the group's own folder may be mounted as the root, and the others absent.
    """
    try:
        lines = os.fsdecode(_OWN_CGROUPS.read_bytes()).splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, name = line.partition(":")[2].partition(":")
        if controllers == "" or "cpu" in controllers.split(","):
            mount = _CGROUP_ROOT / "cpu" if controllers else _CGROUP_ROOT
            group = PurePosixPath(name.lstrip("/"))
            yield from (mount / path for path in (group, *group.parents))
