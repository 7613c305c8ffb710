import gc
import os
from pathlib import Path

import jax
import pytest
import threadpoolctl

from tests import shapes

shapes.install()

# Two devices whatever the machine has, so that both uses of pmap are exercised.
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")
# The tests spend their time compiling tiny programs, not running them.
jax.config.update("jax_disable_most_optimizations", True)
# Tracing makes millions of small objects, and each collection would walk through all that are kept.
gc.set_threshold(100_000, 20, 100)

REAL_DATA = os.environ.get("JAXAD_DATA")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="JAX's platform for -m golden, such as cuda")


def pytest_configure(config):
    if (platform := config.getoption("device")) != "cpu":
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        # With no other platform allowed, a pass cannot be the CPU's.
        jax.config.update("jax_platforms", platform)
        jax.config.update("jax_disable_most_optimizations", False)
        try:
            jax.devices()
        except (RuntimeError, AssertionError) as error:
            raise pytest.UsageError(f"JAX cannot open --device={platform}: {error}") from error


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    """Keep tests away from the user's cache and data folders."""
    # The workers of `pytest -n` fill the cores already, and idle BLAS threads spin.
    with pytest.MonkeyPatch.context() as patch, threadpoolctl.threadpool_limits(1, "blas"):
        patch.setenv("OPENBLAS_NUM_THREADS", "1")
        patch.setenv("JAXAD_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.delenv("JAXAD_DATA", raising=False)
        patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # for the processes that tests start
        # Nothing listens on this loopback port, so no test can download from a real address.
        patch.setenv("JAXAD_MIRROR", "http://127.0.0.1:9")
        yield


@pytest.fixture(scope="session")
def real_data():
    """Call with a folder's name, such as "nasa": gives the data folder, or skips the test."""

    def find(folder):
        if not REAL_DATA or not (Path(REAL_DATA) / folder).is_dir():
            pytest.skip(f"needs the real data: set JAXAD_DATA to a folder that holds {folder}/")
        return Path(REAL_DATA)

    return find


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    """The names of the programs that XLA compiles from now on."""
    names = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
