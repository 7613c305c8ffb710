"""Objects that live in processes of their own, and work only while they are being timed."""

import concurrent.futures
import multiprocessing
import pkgutil
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

# OpenMP's threads spin for a while after their work, and would slow what is timed next.
_SETTLE_SECONDS = 0.25

_worker: Any = None  # in a worker's process, the object that it hosts


class Workers:
    """One process for each tuple of arguments, each holding an instance of "module:Class"."""

    def __init__(self, cls: str, arguments: Sequence[tuple[Any, ...]]) -> None:
        context = multiprocessing.get_context("spawn")
        self._pools = [concurrent.futures.ProcessPoolExecutor(1, context) for _ in arguments]
        self._cls, self._arguments = cls, arguments

    def __enter__(self) -> Self:
        pairs = zip(self._pools, self._arguments, strict=True)
        try:
            _results([pool.submit(_host, self._cls, own) for pool, own in pairs])
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        """End the processes."""
        for pool in self._pools:
            pool.shutdown(cancel_futures=True)

    def call(self, method: str, *arguments: Any) -> list[Any]:
        """Call a method in every process at once."""
        return _results([pool.submit(_call, method, arguments) for pool in self._pools])

    def call_when_settled(self, method: str) -> list[Any]:
        """As `call`, for a method that times itself."""
        return self._timed(method, ())[1]

    def time(self, method: str, *arguments: Any) -> float:
        """The seconds until the last process has finished the call."""
        return self._timed(method, arguments)[0]

    def mean_time(self, method: str, at_least: float) -> float:
        """As `time`, but the mean of as many calls in a row as fill `at_least` seconds.

        A single short call varies with the machine's load, and starts with cold caches.
        """
        seconds, calls = self.time(method), 1
        while seconds < at_least:
            began = time.perf_counter()
            self.call(method)
            seconds, calls = seconds + time.perf_counter() - began, calls + 1
        return seconds / calls

    def rate(self, method: str, *arguments: Any) -> float:
        """The sum of the counts that the call returns, for each of those seconds."""
        seconds, counts = self._timed(method, arguments)
        return sum(counts) / seconds

    def peak_megabytes(self) -> float | None:
        """The processes' highest resident memory so far, added up."""
        peaks = _results([pool.submit(peak_megabytes) for pool in self._pools])
        return None if None in peaks else sum(peaks)

    def _timed(self, method: str, arguments: tuple[Any, ...]) -> tuple[float, list[Any]]:
        time.sleep(_SETTLE_SECONDS)
        began = time.perf_counter()
        results = self.call(method, *arguments)
        return time.perf_counter() - began, results


def peak_megabytes() -> float | None:
    """This process's highest resident memory, if the system tells it."""
    # Linux's `getrusage` would count what the parent held when it started this process.
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**10
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return None


def device_megabytes() -> float | None:
    """The most memory that JAX has used on this process's accelerators. None on a CPU."""
    import jax

    peaks = [(one.memory_stats() or {}).get("peak_bytes_in_use") for one in jax.local_devices()]
    return sum(filter(None, peaks)) / 2**20 or None


def _results(futures: list[concurrent.futures.Future[Any]]) -> list[Any]:
    return [future.result() for future in futures]


def _host(cls: str, arguments: tuple[Any, ...]) -> None:
    global _worker
    _worker = pkgutil.resolve_name(cls)(*arguments)


def _call(method: str, arguments: tuple[Any, ...]) -> Any:
    return getattr(_worker, method)(*arguments)
