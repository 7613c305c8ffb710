"""Options for XLA's CPU compiler. They go with each program, so nothing global changes."""

import functools
import os
from typing import Any

import jax
import numpy as np

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # At level 3 LLVM unrolls a short inner loop before it vectorises, and then leaves exp scalar,
    # which is six times slower. Level 1 also compiles sooner.
    "xla_backend_optimization_level": 1,
    # The other order keeps many arrays alive for idle cores to work on, and so overflows the cache.
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    # JAX 0.10 would drop the barriers of `nn.xla.materialize` before it fuses.
    "xla_disable_hlo_passes": "cse_barrier_expander",
}
# Eigen is faster than YNNPACK, XLA's default, on float32 matrices of up to a few hundred columns.
_LIGHT_PRODUCTS = {"xla_cpu_experimental_ynn_fusion_type": ""}


@functools.cache
def compiler_options(heavy_products: bool) -> dict[str, Any]:
    """Those that this JAX knows, and that the user has not set in XLA_FLAGS. All are for speed."""
    flags = os.environ.get("XLA_FLAGS", "")
    options = _CPU_OPTIONS if heavy_products else _CPU_OPTIONS | _LIGHT_PRODUCTS
    wanted = {name: value for name, value in options.items() if name not in flags}
    if jax.config.read("jax_disable_most_optimizations"):
        wanted.pop("xla_backend_optimization_level", None)
    if _accepted(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if _accepted({name: value})}


def _accepted(options: dict[str, Any]) -> bool:
    try:
        jax.jit(jax.lax.optimization_barrier).lower(np.float32(0)).compile(options)
    except jax.errors.JaxRuntimeError:
        return False
    return True
