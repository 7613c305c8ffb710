"""The software and hardware that a result was measured on."""

import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

import jaxad
from jaxad.runtime import core_count
from jaxad.training import devices


def _cpu_info(key: str) -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(key)), "")


def processor() -> str:
    """The CPU's name, as far as the system tells it."""
    return _cpu_info("model name") or platform.processor()


def vector_bits() -> int | None:
    """The width of an x86 CPU's vectors, on which its speed against PyTorch depends."""
    flags = _cpu_info("flags").split()
    widths = {"avx512f": 512, "avx": 256, "sse2": 128}
    return next((bits for flag, bits in widths.items() if flag in flags), None)


def environment(wanted_devices: int = 0) -> dict[str, Any]:
    """Versions and devices."""
    libraries = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy")
    versions = {"python": platform.python_version(), "jaxad": jaxad.__version__}
    used = jax.devices()[: devices.count(wanted_devices)]
    return {
        "versions": versions | {name: metadata.version(name) for name in libraries},
        "platform": used[0].platform,
        "devices": [device.device_kind for device in used],
        "hosts": jax.process_count(),
        "processor": processor(),
        "vector_bits": vector_bits(),
        "cores": core_count(),
    }
