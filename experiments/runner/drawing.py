"""Drawing a run's scores on a spare core, while the metrics are worked out.

Matplotlib holds the interpreter's lock, so that takes a process. This module does not import it.
"""

import contextlib
import pickle
import subprocess
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

import jaxad_experiments
from jaxad.runtime import core_count

# The methods whose attention `plots.figure` draws.
ATTENDING = ("tranad", "tranad_released", "anomaly_transformer")
# Fewer panels than this are drawn too quickly to repay a process.
_MANY_PANELS = 8


class Panel(NamedTuple):
    """One entity. `threshold` is None if each channel has its own."""

    name: str
    scores: Float[np.ndarray, " time"]
    alarms: Bool[np.ndarray, " time"]
    threshold: float | None
    labels: Bool[np.ndarray, " time"]


class Drawing:
    """The plot of this many panels. Enter it early, so that Matplotlib has loaded by `begin`."""

    def __init__(self, panels: int) -> None:
        self._worthwhile = panels >= _MANY_PANELS and core_count() > 1
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        if self._worthwhile:
            with contextlib.suppress(OSError):
                self._process = subprocess.Popen(
                    jaxad_experiments.command("runner.score_plot"),
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                )
        return self

    def __exit__(self, *error: object) -> None:
        if self._process:
            with contextlib.suppress(OSError), self._process:  # closes its pipes, and waits
                self._process.kill()

    def begin(self, title: str, panels: Sequence[Panel]) -> None:
        """Say what to draw."""
        self._content = (title, panels)
        if self._process and self._process.stdin:
            with contextlib.suppress(OSError):
                pickle.dump(self._content, self._process.stdin)
                self._process.stdin.flush()

    def png(self) -> bytes:
        """The picture. If the process has failed, it is drawn here, where an error can be seen."""
        if self._process and self._process.stdout:
            drawn = self._process.stdout.read()
            if self._process.wait() == 0:
                return drawn
        from experiments.runner.score_plot import as_png, scores_figure

        return as_png(scores_figure(*self._content))
