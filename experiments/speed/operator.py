"""Time and memory of `jaxad score` and `detect` on a large file, and the delay of `jaxad stream`.

  python -m experiments.speed.operator [--models=usad,auto] [--rows=1000000]

All are real processes on generated data, measured from outside. Scoring includes starting Python,
reading the CSV and writing the result. CPU seconds add up all cores, and unlike the wall clock they
change little on a busy machine. A delay runs from writing a line into the pipe until its answer has
been read.
"""

import dataclasses
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from experiments.runner import command_line
from jaxad.data.datasets.synthetic import generate
from jaxad.data.scaling import Values
from jaxad.errors import JaxadError
from jaxad.runtime import core_count
from jaxad.settings import Settings, setting

JAXAD = (sys.executable, "-m", "jaxad")
# Longer files repeat this many generated rows under new times. Linux counts this process's peak
# memory towards that of each child, so it must stay below theirs.
_DISTINCT_ROWS = 100_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sizes(Settings):
    """What to measure."""

    models: str = setting("usad,auto", "Causal methods, separated by commas, at their defaults.")
    rows: int = setting(1_000_000, "Rows in the scored file.", minimum=100)
    channels: int = setting(50, "Channels.", minimum=1)
    train_rows: int = setting(10_000, "Training rows.", minimum=100)
    streamed: int = setting(2000, "Rows to stream, one at a time.", minimum=2)


class Cost(NamedTuple):
    """What one process took."""

    seconds: float
    cpu_seconds: float
    peak_megabytes: float

    def named(self, command: str) -> dict[str, float]:
        """The fields under their keys in the results."""
        return dict(zip((f"{command}_{key}" for key in ("s", "cpu_s", "mb")), self, strict=True))


def measure(sizes: Sizes) -> dict[str, Any]:
    """Each model's scoring speed and streaming delay."""
    models = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        train, test, few = (folder / f"{stem}.csv" for stem in ("train", "test", "few"))
        distinct = min(sizes.rows, _DISTINCT_ROWS)
        entity = generate("plant", sizes.train_rows, distinct, sizes.channels, seed=0)
        _write(train, entity.train, sizes.train_rows, first=0)
        _write(test, entity.test, sizes.rows, first=sizes.train_rows)
        _write(few, entity.test, sizes.streamed, first=sizes.train_rows)
        for model in sizes.models.split(","):
            saved, out = folder / model, f"--out={folder / 'scores.csv'}"
            fit = _run("fit", train, f"--model={model}", f"--out={saved}")
            _run("score", saved, few, out)  # fills the compilation cache
            short, score = _run("score", saved, few, out), _run("score", saved, test, out)
            detect = _run("detect", saved, test, out)
            first, *delays = _delays(saved, few)
            models[model] = {
                **fit.named("fit"),
                **score.named("score"),
                **detect.named("detect"),
                "rows_per_s": sizes.rows / score.seconds,
                "score_streamed_rows_s": short.seconds,
                "stream_start_s": first,
                "delay_ms": {
                    f"p{share}": float(1000 * np.percentile(delays, share)) for share in (50, 99)
                },
            }
        megabytes = test.stat().st_size / 1e6
    return {
        **dataclasses.asdict(sizes),
        "file_mb": megabytes,
        "cores": core_count(),
        "models": models,
    }


def _write(path: Path, values: Values, rows: int, first: int) -> None:
    """A CSV of `rows` rows, a second apart from second `first`, that go round `values`."""
    columns = {f"sensor_{i}": column.astype(float).round(3) for i, column in enumerate(values.T)}
    with path.open("wb") as file:
        for start in range(0, rows, len(values)):
            times = np.datetime64("2025-01-01T00:00:00") + first + start + np.arange(len(values))
            part = pa.table({"time": times, **columns})[: rows - start]
            pyarrow.csv.write_csv(part, file, pyarrow.csv.WriteOptions(include_header=start == 0))


def _run(*arguments: object) -> Cost:
    began = time.perf_counter()
    line = [*JAXAD, *map(str, arguments)]
    with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        assert process.stderr
        message = process.stderr.read().decode(errors="replace")
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise JaxadError(f"jaxad {arguments[0]} failed: {message}")
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return Cost(
        time.perf_counter() - began,
        usage.ru_utime + usage.ru_stime,
        usage.ru_maxrss * bytes_per_unit / 1e6,
    )


def _delays(model: Path, rows: Path) -> list[float]:
    """Seconds until each row's answer. The first includes starting the process."""
    header, *lines = rows.read_bytes().splitlines(keepends=True)
    delays: list[float] = []
    pipe = subprocess.PIPE
    with subprocess.Popen([*JAXAD, "stream", str(model)], stdin=pipe, stdout=pipe) as process:
        assert process.stdin and process.stdout
        process.stdin.write(header)
        for line in lines:
            began = time.perf_counter()
            process.stdin.write(line)
            process.stdin.flush()
            if not delays:
                process.stdout.readline()  # the header
            if not process.stdout.readline():
                raise JaxadError("jaxad stream ended before its input did")
            delays.append(time.perf_counter() - began)
    return delays


def main(arguments: list[str]) -> None:
    """Print the measurements as JSON."""
    if (given := command_line.read(arguments, __doc__, Sizes)) is None:
        return
    print(json.dumps(measure(Sizes(**given)), indent=2))


if __name__ == "__main__":
    command_line.run_command(main)
