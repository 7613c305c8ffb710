"""Sharing many small fits among the cores. Such a fit is mostly Python, so threads do not help."""

import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import joblib

from jaxad import runtime

# A worker takes seconds to import JAX, and some hundreds of megabytes.
WORTHWHILE_SECONDS, _MOST_WORKERS = 20.0, 8
# The first task or two also pay for compiling.
_TRIAL_TASKS = 5

Result = TypeVar("Result")


def starmap(function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]]) -> Iterator[Result]:
    """`function(*task)` for each task, in order. If the first few show that the rest will take
    long, those go to worker processes, so the function and its arguments must pickle."""
    seconds = []
    for task in tasks[:_TRIAL_TASKS]:
        began = time.thread_time()
        result = function(*task)
        seconds.append(time.thread_time() - began)
        yield result
    rest = tasks[_TRIAL_TASKS:]
    workers = min(runtime.core_count(), _MOST_WORKERS, len(rest))
    is_long = workers > 1 and statistics.median(seconds) * len(rest) > WORTHWHILE_SECONDS
    if not is_long:
        yield from (function(*task) for task in rest)
        return
    in_workers = joblib.Parallel(workers, return_as="generator", max_nbytes=None)
    yield from in_workers(joblib.delayed(_call)(_OnlyTheCpu(), function, task) for task in rest)


class _OnlyTheCpu:
    """Keeps the process that unpickles it off the accelerators, which the parent may be using.

    It goes before a task, since unpickling that imports modules, which may start JAX. And if joblib
    has been told to use threads, nothing is pickled, so the caller's settings stay as they are.
    """

    def __reduce__(self) -> tuple[Callable[[], None], tuple[()]]:
        return runtime.use_only_the_cpu, ()


def _call(_: object, function: Callable[..., Result], task: tuple[Any, ...]) -> Result:
    return function(*task)
