"""Whether time and memory grow linearly with the rows and with the entities.

Run `python -m experiments.speed.scale`. Each case runs on generated data in a process of its
own.
"""

import sys
import time
from typing import Any, NamedTuple

import numpy as np

from experiments.speed.processes import Workers, peak_megabytes
from jaxad import runtime


class Case(NamedTuple):
    """One epoch of a method over `entities` series, and then the scores of every row."""

    model: str
    settings: dict[str, Any]
    entities: int
    rows: int
    channels: int


_USAD = {"window": 5, "epochs": 1}
# Dense layers over 5,000 inputs would measure the model. This one's size is free of the window.
_LONG = {"window": 100, "epochs": 1, "hidden": 8, "layers": 1}
CASES = (
    Case("usad", _USAD, 1, 100_000, 55),
    Case("usad", _USAD, 1, 1_000_000, 55),
    Case("usad", _USAD, 27, 2160, 55),
    Case("usad", _USAD, 270, 2160, 55),
    Case("gru_forecast", _LONG, 1, 2000, 50),
    Case("gru_forecast", _LONG, 1, 1_000_000, 50),
)


class Runner:
    """Holds one case's data."""

    def __init__(self, case: Case) -> None:
        runtime.configure()
        rng = np.random.default_rng(0)
        shape = (case.rows, case.channels)
        self._case = case
        self._series = {str(i): rng.random(shape, np.float32) for i in range(case.entities)}

    def run(self) -> dict[str, Any]:
        """Train and score. Compiling is left out of the seconds."""
        from jaxad.models import make_method
        from jaxad.pipeline.fit import fit
        from jaxad.pipeline.online import series_scores

        method = make_method(self._case.model, **self._case.settings)
        result = fit(method, {name: [values] for name, values in self._series.items()})
        began = time.perf_counter()
        scored = sum(
            len(part.rows)
            for name, values in self._series.items()
            for part in series_scores(result.models[name], values)
        )
        return {
            "epoch_s": result.timing.epoch_s[0],
            "scoring_s": time.perf_counter() - began,
            "scored": scored,
            "series_megabytes": sum(values.nbytes for values in self._series.values()) / 2**20,
            "peak_megabytes": peak_megabytes(),
        }


def measure(case: Case) -> dict[str, Any]:
    """One case's seconds and memory."""
    with Workers("experiments.speed.scale:Runner", [(case,)]) as workers:
        return workers.call("run")[0]


def main() -> None:
    """Print a line for each case as it ends."""
    print("model         window  entities       rows  epoch s  scoring s  series MB  peak MB")
    for case in CASES:
        found = measure(case)
        print(
            f"{case.model:13} {case.settings['window']:6} {case.entities:9} {case.rows:10,}"
            f" {found['epoch_s']:8.2f} {found['scoring_s']:10.2f}"
            f" {found['series_megabytes']:10.0f} {found['peak_megabytes'] or np.nan:8.0f}",
            flush=True,
        )


if __name__ == "__main__":
    if sys.argv[1:]:
        print(__doc__)
    else:
        main()
