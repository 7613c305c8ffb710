"""The default detector on generated data: its false alarms, planted faults, and its speed.

Run `python -m experiments.speed.auto [real] [normal] [faults] [speed]`; no word means all.
"""

import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.signal import lfilter

from experiments import detection
from jaxad import runtime
from jaxad.data.scaling import Values
from jaxad.models import make_method
from jaxad.models.base.method import Params, Scores, no_times
from jaxad.pipeline.fit import fit
from jaxad.pipeline.model import FittedModel
from jaxad.pipeline.online import advance, make_scorer, series_errors, series_scores

NOISES = ("white", "autocorrelated", "seasonal", "heavy_tailed", "with_flags")
FAULTS = ("spike", "level_shift", "stuck", "rhythm", "correlation", "constant_moves")
FAULT_START, FAULT_ROWS = 400, 80


def fit_auto(*runs: Values, **settings: Any) -> FittedModel:
    return fit(make_method("auto", **settings), {"system": runs}).models["system"]


def score(model: FittedModel, values: Values) -> Scores:
    return Scores(*map(np.concatenate, zip(*series_scores(model, values), strict=True)))


def streamed(model: FittedModel, parts: Iterable[Values]) -> Iterator[Scores]:
    """The scores of each part of a series in turn."""
    scorer, state, smoothing = make_scorer(model.method, model.params), Params(), Params()
    for part in parts:
        state, errors = advance(model, scorer, state, part, no_times(len(part)), last=False)
        if errors is not None:
            scores, smoothing = model.smooth(smoothing, errors)
            yield scores


def measure_real() -> dict[str, Any]:
    """The tables of `experiments.detection`."""
    found = detection.run(detection.Options())
    return {
        title: table.round(3).reset_index().to_dict("records") for title, table in found.items()
    }


def noise(kind: str, rows: int, channels: int, seed: int) -> Values:
    """A series without faults. "with_flags" has five more channels, of rare and common flags."""
    rng = np.random.default_rng([seed, rows, channels])
    white = rng.normal(size=(rows, channels))
    if kind == "autocorrelated":
        return _wandering(rng, rows, channels, 0.9)
    if kind == "seasonal":
        turns = np.arange(rows)[:, None] / rng.uniform(20, 100) + rng.random(channels)
        return np.sin(2 * np.pi * turns) + 0.2 * white
    if kind == "heavy_tailed":
        return rng.standard_t(3, white.shape)
    if kind == "with_flags":
        pulses = rng.random((rows, 4)) < np.array([0.3, 0.1, 0.01, 0.001])
        return np.column_stack([white, pulses, np.cumsum(rng.random(rows) < 0.02) % 2])
    return white


def _wandering(rng: np.random.Generator, rows: int, channels: int, memory: float) -> Values:
    shocks = rng.normal(size=(rows + 200, channels))
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=0)[200:]


def alarm_ratios(
    kind: str, train_rows: int, risks: tuple[float, ...], seeds: int, fresh_rows: int = 20_000
) -> Float[np.ndarray, "series risk"]:
    """Alarm rates on fresh rows over the risks, for series of 1, 4 and 16 channels in turn."""
    ratios = []
    for seed in range(seeds):
        values = noise(kind, train_rows + fresh_rows, 4 ** (seed % 3), seed)
        model = fit_auto(values[:train_rows])
        errors = series_errors(model, values[train_rows:])
        tuned = (model.retuned(risk=risk) for risk in risks)
        ratios.append([one.alarms(one.scores(errors)).mean() / one.method.risk for one in tuned])
    return np.array(ratios)


def measure_normal(seeds: int = 18) -> dict[str, Any]:
    """For each risk and training length: the mean ratio by kind, and the series above 3."""
    risks = (1e-2, 1e-3, 1e-4)
    results: dict[str, Any] = {f"risk {risk:g}": {} for risk in risks}
    for rows in (50, 300, 1000, 3000, 20_000):
        ratios = np.stack([alarm_ratios(kind, rows, risks, seeds) for kind in NOISES])
        for by_rows, found in zip(results.values(), np.moveaxis(ratios, 2, 0), strict=True):
            means = dict(zip(NOISES, found.mean(axis=1).round(1).tolist(), strict=True))
            by_rows[f"{rows} rows"] = means | {"series_over_3": f"{(found > 3).sum()}/{found.size}"}
    return results


def plant(fault: str, seed: int, channels: int = 8) -> tuple[Values, Values, int, slice]:
    """Training and test rows, and the channel and the test rows that have the fault.

    Channels 1 to 3 follow one hidden quantity, 4 is constant, and the rest are noisy waves.
    """
    rng = np.random.default_rng(seed)
    phase = 2 * np.pi * (np.arange(3800)[:, None] / 50 + rng.random(channels))
    values = np.sin(phase)
    values[:, 1:4] = _wandering(rng, len(values), 1, 0.9)
    values += 0.1 * rng.normal(size=values.shape)
    values[:, 4] = 7
    train, test = values[:3000], values[3000:]
    channel = {"correlation": 1, "constant_moves": 4}.get(fault, 0)
    rows = slice(FAULT_START, FAULT_START + (1 if fault == "spike" else FAULT_ROWS))
    before, angle = test[rows, channel], phase[len(train) :][rows, 0]
    test[rows, channel] = {
        "spike": before + 4,
        "level_shift": before + 1.5,
        "stuck": before[0],
        "rhythm": before - np.sin(angle) + np.sin(2 * angle - angle[0]),
        "correlation": -before,
        "constant_moves": 7.5,
    }[fault]
    return train, test, channel, rows


def respond(fault: str, seed: int, channels: int = 8) -> dict[str, float]:
    """Rows to the first alarm, rows of alarm after the fault, and whether the channel is right."""
    train, test, channel, rows = plant(fault, seed, channels)
    model = fit_auto(train)
    scores = score(model, test)
    alarms = model.alarms(scores)
    if not alarms[rows].any():
        return {"found": 0, "delay": np.nan, "trail": np.nan, "right_channel": 0}
    assert scores.channels is not None
    return {
        "found": 1,
        "delay": int(alarms[rows].argmax()),
        "trail": int(np.append(alarms[rows.stop :], False).argmin()),
        "right_channel": int(scores.channels[rows][alarms[rows]].sum(axis=0).argmax() == channel),
    }


def measure_faults(seeds: int = 20) -> dict[str, Any]:
    results = {}
    for fault in FAULTS:
        found = [respond(fault, seed) for seed in range(seeds)]
        column = {name: np.array([one[name] for one in found]) for name in found[0]}
        results[fault] = {
            name: f"{column[name].sum()}/{seeds}" for name in ("found", "right_channel")
        } | {
            name: f"median {np.nanmedian(column[name]):g}, most {np.nanmax(column[name]):g}"
            for name in ("delay", "trail")
        }
    return results


def measure_speed() -> dict[str, Any]:
    """Wall-clock and CPU seconds on generated rows. The first fit has an SMD machine's size."""
    rng = np.random.default_rng(0)
    long, wide = (rng.standard_normal(size, np.float32) for size in ((10**6, 50), (3000, 5000)))
    model = fit_auto(long[:25_000])

    def stream() -> None:
        for _ in streamed(model, long[:1000, None]):
            pass

    return {
        "fit 25,000 x 38": _seconds(lambda: fit_auto(long[:25_000, :38])),
        "score 25,000 x 50": _seconds(lambda: score(model, long[25_000:50_000])),
        "fit 1,000,000 x 50": _seconds(lambda: fit_auto(long)),
        "fit 3,000 x 5,000": _seconds(lambda: fit_auto(wide)),
        "score 1,000,000 x 50": _seconds(
            lambda: [part.rows for part in series_scores(model, long)]
        ),
        "stream 1,000 x 50, a row at a time": _seconds(stream),
    }


def _seconds(job: Callable[[], object]) -> dict[str, float]:
    wall, cpu = time.perf_counter(), time.process_time()
    job()
    return {
        "wall_s": round(time.perf_counter() - wall, 3),
        "cpu_s": round(time.process_time() - cpu, 3),
    }


PARTS: dict[str, Callable[[], dict[str, Any]]] = {
    "real": measure_real,
    "normal": measure_normal,
    "faults": measure_faults,
    "speed": measure_speed,
}

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(PARTS):
        sys.exit(__doc__)
    runtime.use_only_the_cpu()
    print(json.dumps({name: PARTS[name]() for name in sys.argv[1:] or PARTS}, indent=2))
