"""From training data in its own units to fitted models: scale, learn, calibrate."""

import dataclasses
import functools
import hashlib
import itertools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxad.data.scaling import Scaler, Values, fit_scaler
from jaxad.data.windows import Run, Series, lay_out
from jaxad.errors import JaxadError
from jaxad.models import method_name
from jaxad.models.base.method import DirectMethod, Errors, Method, Params, Times, no_times
from jaxad.models.base.neural import NeuralMethod
from jaxad.pipeline import workers
from jaxad.pipeline.model import FittedModel
from jaxad.pipeline.online import errors_of_last, make_scorer
from jaxad.pipeline.score import scoring_call
from jaxad.training.checkpoints import Checkpoints
from jaxad.training.options import Placement
from jaxad.training.scheduling import Job
from jaxad.training.start import checked_params
from jaxad.training.trainer import Recorder, Reporter, Timing, TrainingResult, train

MAX_CHANNELS = 10_000
# A model keeps the errors of normal rows, so it keeps a sample once they pass about this many.
_NORMAL_VALUES = 2**22
_STRETCH_ROWS = 2048


class FitResult(NamedTuple):
    """The fitted models by name and, for a neural method, how their training went."""

    models: dict[str, FittedModel]
    trained: dict[str, TrainingResult]
    timing: Timing  # a method without epochs counts its fit as one


def entity_seed(seed: int, name: str) -> int:
    """A 32-bit seed that depends on nothing but the run's seed and the entity's name."""
    return int.from_bytes(hashlib.sha256(f"{seed}/{name}".encode()).digest()[:4], "little")


def fit(
    method: Method,
    systems: Mapping[str, Sequence[Values]],
    seed: int = 0,
    *,
    placement: Placement | None = None,
    checkpoints: Checkpoints | None = None,
    report: Reporter = lambda share: None,
    record: Recorder = lambda histories: None,
    continuing: Mapping[str, FittedModel] | None = None,
    scalers: Mapping[str, Scaler] | None = None,
    times: Mapping[str, Sequence[Times | None]] | None = None,
    use_workers: bool = False,
    amend: Callable[[Job], Job] = lambda job: job,
    params: Any = None,
) -> FitResult:
    """Fit one model for each system, from one or more separate runs of it.

    A system that has a model in `continuing` keeps that model's scaling and trains on from its
    weights, with fresh optimisers. One that has an entry in `scalers` is scaled by that. `times`
    gives the times of each run of a system, for a method that learns seasons. With
    `use_workers`, many systems of a method without gradients may be fitted in other processes.
    `amend` may change each job; one that it lets diverge, and that does, gets no model.
    With `params`, a neural method starts every system from those weights.
    """
    if params is not None and not isinstance(method, NeuralMethod):
        raise JaxadError(
            f"{method_name(method)} is fitted in one go and has no weights: leave out params"
        )
    placement, continuing = placement or Placement(), continuing or {}
    scalers, jobs = dict(scalers or {}), []
    for name, runs in systems.items():
        _check_size(method, name, runs)
        earlier = continuing.get(name)
        if name not in scalers:
            scalers[name] = earlier.scaler if earlier else fit_scaler(runs, method.scaling)
        if scalers[name].blank.all():
            raise JaxadError(f"{name} has no values: every cell is blank")
        series = lay_out(runs, scalers[name], method.span, method.validation, method.reads_blanks)
        so_far = (earlier.params, earlier.epochs) if earlier else ()
        if params is not None and isinstance(method, NeuralMethod):
            so_far = (checked_params(method, series.rows.shape[1], params), 0)
        jobs.append(amend(Job(name, series, entity_seed(seed, name), *so_far)))

    models: dict[str, FittedModel] = {}
    if isinstance(method, NeuralMethod):
        scoring = functools.partial(scoring_call, method, placement.devices)
        if method.epochs:
            results, timing = train(method, jobs, placement, checkpoints, report, scoring, record)
        else:
            results, timing = [_untrained(method, job) for job in jobs], Timing(0.0, [], [])
        for job, result in zip(jobs, results, strict=True):
            if result.diverged:
                continue
            normal = _normal_errors(method, result.params, job.series, placement.devices)
            epochs = job.epochs_done + len(result.losses)
            model = FittedModel.calibrated(method, scalers[job.name], result.params, epochs, normal)
            history = _history(method, result, continuing.get(job.name))
            models[job.name] = dataclasses.replace(model, history=history)
        return FitResult(models, dict(zip(systems, results, strict=True)), timing)

    tasks = [(method, job, scalers[job.name], (times or {}).get(job.name)) for job in jobs]
    starmap = workers.starmap if use_workers else itertools.starmap
    total_seconds = 0.0
    for (model, seconds), job in zip(starmap(_fit_directly, tasks), jobs, strict=True):
        models[job.name] = model
        total_seconds += seconds
        report(len(models) / len(jobs))
    return FitResult(models, {}, Timing(0.0, [total_seconds], []))


def _untrained(method: NeuralMethod, job: Job) -> TrainingResult:
    if job.params is None:
        raise JaxadError("epochs must be at least 1, unless weights are given: fit(train, params=)")
    return TrainingResult(job.params, np.zeros((0, len(method.objectives()))), np.zeros(0), 0)


def _history(method: NeuralMethod, result: TrainingResult, earlier: FittedModel | None) -> Params:
    """The named losses of these epochs, after any that an earlier fit recorded."""
    first, before = (earlier.epochs + 1, earlier.history) if earlier else (1, {})
    columns = {"epoch": first + np.arange(len(result.losses))}
    columns |= zip(method.loss_names(), result.losses.T, strict=True)
    if method.validation:
        columns["validation_loss"] = result.validation_losses
    unknown = np.full(len(before.get("epoch", ())), np.nan)  # for a loss that has been renamed
    return {
        name: np.concatenate([before.get(name, unknown), values]).astype(values.dtype)
        for name, values in columns.items()
    }


def _fit_directly(
    method: DirectMethod, job: Job, scaler: Scaler, times: Sequence[Times | None] | None
) -> tuple[FittedModel, float]:
    """The model, and the seconds that the method took to learn its parameters."""
    began = time.perf_counter()
    params, normal = _learn_directly(method, job, times)
    seconds = time.perf_counter() - began
    if normal is None:
        normal = _normal_errors(method, params, job.series, device_count=0)
    return FittedModel.calibrated(method, scaler, params, 0, normal), seconds


def _learn_directly(
    method: DirectMethod, job: Job, times: Sequence[Times | None] | None
) -> tuple[Params, Errors | None]:
    """The method's parameters, and the errors of normal rows if they come with them."""
    rows, runs = job.series
    timed = [
        (run, no_times(run.stop - run.start) if own is None else own)
        for run, own in zip(runs, times or [None] * len(runs), strict=True)
    ]
    params = method.fit_timed(
        [rows[run.start : run.cut] for run in runs],
        [own[: run.cut - run.start] for run, own in timed],
        job.seed,
    )
    normal = method.normal_errors(params)
    if normal is not None or not method.keeps_state:
        return params, normal
    # The state at the held-out rows depends on all the rows before them.
    held_out, scorer = [], make_scorer(method, params)
    for run, own in timed:
        inputs = rows[run.start - method.lead : run.stop]
        held_out.append(
            method.advance(params, {}, inputs, 0, own, scorer)[0][run.cut - run.start :]
        )
    return params, np.concatenate(held_out)


def _check_size(method: Method, name: str, runs: Sequence[Values]) -> None:
    if (channels := runs[0].shape[1]) > MAX_CHANNELS:
        raise JaxadError(
            f"{name} has {channels:,} channels, over the limit of {MAX_CHANNELS:,};"
            " rows must be times and columns channels"
        )
    needed = method.fewest_rows
    if (shortest := min(map(len, runs))) < needed:
        if needed < method.span:
            raise JaxadError(f"{name} has {shortest:,} training rows: give at least {needed:,}")
        raise JaxadError(
            f"{name} has {shortest:,} training rows, but a window of {method.window:,}"
            f" needs at least {needed:,}: give more rows or a shorter window"
        )


def _normal_errors(method: Method, params: Params, series: Series, device_count: int) -> Errors:
    """Errors of the held-out rows, or else of the training rows; of evenly spread stretches if
    there are very many."""

    def first_row(run: Run) -> int:
        # A run's first windows are filled with copies of a row, which no normal window is like.
        unpadded = min(run.start + method.lead, (run.start + run.stop) // 2)
        return run.cut if method.calibrates_on_held_out else unpadded

    ranges = [(first_row(run), run) for run in series.runs]
    wanted = max(_STRETCH_ROWS, _NORMAL_VALUES // series.rows.shape[1])
    share = wanted / sum(run.stop - first for first, run in ranges)
    step = _STRETCH_ROWS if share < 1 else wanted
    stretches = [
        (start, stop, run)
        for first, run in ranges
        for start, stop in itertools.pairwise([*range(first, run.stop, step), run.stop])
    ]
    if share < 1:
        kept = np.linspace(0, len(stretches) - 1, math.ceil(share * len(stretches)))
        stretches = [stretches[index] for index in kept.round().astype(int)]
    scorer = make_scorer(method, params, device_count)
    return np.concatenate(
        [
            errors_of_last(stop - start, series.rows[:stop], method, scorer, start - run.start)
            for start, stop, run in stretches
        ]
    )
