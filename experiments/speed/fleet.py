"""How the time to fit, save, load and score a fleet grows with the number of its groups.

  python -m experiments.speed.fleet [--groups=100,1000] [--model=auto]

The fleet is a generated DataFrame of interleaved groups, and as many later rows are scored as were
trained on. One group in ten has a fault. A small fleet goes first, so that imports and compiling
are not counted. CPU seconds add up all cores and worker processes.
"""

import dataclasses
import json
import os
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from joblib.externals.loky import get_reusable_executor

import jaxad
from experiments.runner import command_line
from jaxad import runtime
from jaxad.errors import JaxadError
from jaxad.settings import Settings, setting

_NOISE, _FAULT_SIZE, _FAULT_ROWS, _FAULTY_EVERY = 0.1, 3.0, 10, 10


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sizes(Settings):
    """What to measure."""

    model: str = setting("auto", "The method, at its defaults.")
    groups: str = setting("100,1000", "The fleets' numbers of groups, separated by commas.")
    rows: int = setting(1000, "Training rows of each group, and scored ones.", minimum=100)
    channels: int = setting(10, "Channels.", minimum=1)


def generate(groups: int, rows: int, channels: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Training rows and later ones. Each group has its own levels, period and phases."""
    rng = np.random.default_rng(0)
    cycles = np.arange(2 * rows)[:, None, None] / rng.uniform(20, 60, (1, groups, 1))
    values = np.sin(2 * np.pi * (cycles + rng.random((1, groups, channels))))
    values += rng.normal(rng.uniform(10, 100, (1, groups, channels)), _NOISE, values.shape)
    fault = rows + rows // 2
    values[fault : fault + _FAULT_ROWS, ::_FAULTY_EVERY, 0] += _FAULT_SIZE
    frame = pd.DataFrame(values.reshape(-1, channels)).add_prefix("sensor_")
    frame.insert(0, "machine", [f"m{index}" for index in range(groups)] * (2 * rows))
    frame.insert(
        0, "time", pd.date_range("2025-01-01", periods=2 * rows, freq="min").repeat(groups)
    )
    return frame[: rows * groups], frame[rows * groups :]


def measure(sizes: Sizes, groups: int) -> dict[str, Any]:
    """The seconds that each step takes, and what was found."""
    train, test = generate(groups, sizes.rows, sizes.channels)
    seconds, cpu_seconds = {}, {}

    def timed(step: str, function: Callable[..., Any], argument: Any) -> Any:
        began, cpu_began = time.perf_counter(), _cpu_seconds()
        result = function(argument)
        seconds[step] = time.perf_counter() - began
        cpu_seconds[step] = _cpu_seconds() - cpu_began
        return result

    with tempfile.TemporaryDirectory() as folder:
        detector = timed("fit", jaxad.Detector(sizes.model, group_column="machine").fit, train)
        timed("save", detector.save, folder)
        detector = timed("load", jaxad.load, folder)
    found = timed("score", detector.intervals, test)
    faulty = {f"m{index}" for index in range(0, groups, _FAULTY_EVERY)}
    first, last = test.time.iloc[np.array([0, _FAULT_ROWS - 1]) * groups + sizes.rows // 2 * groups]
    true = found[found.group.isin(faulty) & (found.start <= last) & (found.stop >= first)]
    return {
        "seconds": _with_total(seconds),
        "cpu_seconds": _with_total(cpu_seconds),
        "faults": len(faulty),
        "faults_found": true.group.nunique(),
        "false_intervals": len(found) - len(true),
    }


def _cpu_seconds() -> float:
    """Those of this process and its workers, which count only once they have ended."""
    get_reusable_executor(reuse=True).shutdown(wait=True)
    return sum(os.times()[:4])


def _with_total(seconds: dict[str, float]) -> dict[str, float]:
    whole = seconds | {"total": sum(seconds.values())}
    return {step: round(value, 2) for step, value in whole.items()}


def main(arguments: list[str]) -> None:
    """Print the measurements as JSON."""
    if (given := command_line.read(arguments, __doc__, Sizes)) is None:
        return
    sizes = Sizes(**given)
    counts = sizes.groups.split(",")
    if not all(count.isdecimal() and int(count) > 0 for count in counts):
        raise JaxadError(f"--groups={sizes.groups} must be whole numbers, such as 100,1000")
    runtime.configure()
    runtime.use_only_the_cpu()
    measure(sizes, groups=2)
    fleets = {count: measure(sizes, int(count)) for count in counts}
    print(json.dumps({**vars(sizes), "cores": runtime.core_count(), "groups": fleets}, indent=2))


if __name__ == "__main__":
    command_line.run_command(main)
