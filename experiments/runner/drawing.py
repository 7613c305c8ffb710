"""Drawing a run's losses and scores on a spare core, while the run goes on.

Matplotlib holds the interpreter's lock, so that takes a process. Importing this does not load it.
"""

import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

import jaxad_experiments
from jaxad.runtime import core_count

# The methods whose attention `plots.figure` draws.
ATTENDING = ("tranad", "tranad_released", "anomaly_transformer")
# Fewer panels than this are drawn too quickly to repay a process.
_MANY_PANELS = 8

# For each loss, each entity's value in each epoch.
Curves = dict[str, dict[str, Float[np.ndarray, " _epoch"]]]


class Panel(NamedTuple):
    """One entity. `threshold` is None if each channel has its own."""

    name: str
    scores: Float[np.ndarray, " time"]
    alarms: Bool[np.ndarray, " time"]
    threshold: float | None
    labels: Bool[np.ndarray, " time"]


class Drawing:
    """The plots of this many entities. Enter it early, so that Matplotlib has loaded by `begin`."""

    def __init__(self, panels: int) -> None:
        self._worthwhile = panels >= _MANY_PANELS and core_count() > 1
        self._process: subprocess.Popen[bytes] | None = None
        self._contents: dict[str, tuple[Any, ...]] = {}

    def __enter__(self) -> Self:
        if self._worthwhile:
            with contextlib.suppress(OSError):
                self._process = subprocess.Popen(
                    jaxad_experiments.command("runner.drawing"),
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                )
        return self

    def __exit__(self, *error: object) -> None:
        if self._process:
            with contextlib.suppress(OSError), self._process:  # closes its pipes, and waits
                self._process.kill()

    def begin(self, name: str, *content: Any) -> None:
        """Start on the picture "history" or "scores", given the arguments of its figure."""
        self._contents[name] = content
        if self._process and self._process.stdin:
            with contextlib.suppress(OSError):
                pickle.dump((name, content), self._process.stdin)
                self._process.stdin.flush()

    def pngs(self) -> dict[str, bytes]:
        """The pictures. If the process has failed, they are drawn here, where errors are seen."""
        if self._process:
            drawn, _ = self._process.communicate()
            if self._process.returncode == 0:
                return pickle.loads(drawn)
        return {name: _painter()(name, content) for name, content in self._contents.items()}


def _painter() -> Callable[[str, tuple[Any, ...]], bytes]:
    """Loads Matplotlib, and gives a function from a picture's name and content to its PNG."""
    from experiments.runner import history_plot, score_plot

    figures: dict[str, Callable[..., Any]] = {
        "history": history_plot.history_figure,
        "scores": score_plot.scores_figure,
    }
    return lambda name, content: score_plot.as_png(figures[name](*content))


def _serve() -> None:
    """Draw each picture as it is asked for, and hand all over when the input ends."""
    paint, drawn = _painter(), {}
    while True:
        try:
            name, content = pickle.load(sys.stdin.buffer)
        except EOFError:
            break
        drawn[name] = paint(name, content)
    pickle.dump(drawn, sys.stdout.buffer)
    sys.stdout.flush()
    os._exit(0)  # The parent is waiting, and taking the figures apart would be slow.


if __name__ == "__main__":
    _serve()
