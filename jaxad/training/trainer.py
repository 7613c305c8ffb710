"""The epoch loop, for any number of models of any neural method."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxad.errors import DivergenceError, JaxadError
from jaxad.models.base.method import Params
from jaxad.models.base.neural import NeuralMethod
from jaxad.training import memory
from jaxad.training.checkpoints import Checkpoints
from jaxad.training.devices import Call
from jaxad.training.early_stopping import History, Progress
from jaxad.training.group import Group
from jaxad.training.options import Placement
from jaxad.training.scheduling import Job, Layout, Wave, first_state, plan
from jaxad.training.step import State


class TrainingResult(NamedTuple):
    """One model after training. With early stopping, `params` are those of its best epoch."""

    params: Params
    losses: Float[np.ndarray, "epoch objective"]
    validation_losses: Float[np.ndarray, " epoch"]  # NaN if no rows are held out
    windows: int
    diverged: bool = False  # only for a job that may; its last epoch's losses are then NaN


class Timing(NamedTuple):
    """Where the time went. Each entry of `epoch_s` covers all models that ran that epoch."""

    compile_s: float
    epoch_s: list[float]
    layouts: list[Layout]
    resumed: bool = False  # whether some epochs, and their times, came from a checkpoint


# Told the share of all the work that is done, after each call to the devices.
Reporter = Callable[[float], None]
# Told the histories of the models that train together, by name: as they start or resume, and after
# each call to the devices.
Recorder = Callable[[Mapping[str, History]], None]
# Given a model's number of channels, names a program that will be needed after training.
NextCall = Callable[[int], Call]


def train(
    method: NeuralMethod,
    jobs: Sequence[Job],
    placement: Placement,
    checkpoints: Checkpoints | None = None,
    report: Reporter = lambda share: None,
    next_call: NextCall | None = None,
    record: Recorder = lambda histories: None,
) -> tuple[list[TrainingResult], Timing]:
    """Train a model for each job. Jobs with the same number of channels share their programs.

    The program of `next_call` is compiled beside them.
    """
    if method.patience and not method.validation:
        raise JaxadError("patience needs held-out rows: set validation above 0, or patience to 0")
    return memory.split_until_it_fits(
        lambda: _train_waves(method, jobs, placement, checkpoints, report, next_call, record)
    )


def _train_waves(
    method: NeuralMethod,
    jobs: Sequence[Job],
    placement: Placement,
    checkpoints: Checkpoints | None,
    report: Reporter,
    next_call: NextCall | None,
    record: Recorder,
) -> tuple[list[TrainingResult], Timing]:
    waves, layouts = plan(method, jobs, placement, checkpoints)
    trained: dict[int, TrainingResult] = {}
    compile_s, epoch_s, resumed = 0.0, np.zeros(method.epochs), False
    all_rows, rows_done = sum(len(job.series.rows) for job in jobs), 0
    for wave in waves:
        rows = sum(len(jobs[index].series.rows) for index in wave.jobs)

        def report_part(share: float, before: int = rows_done, rows: int = rows) -> None:
            report((before + share * rows) / all_rows)

        results, timing = _train_wave(
            method, jobs, wave, checkpoints, report_part, next_call, record
        )
        trained.update(zip(wave.jobs, results, strict=True))
        compile_s += timing.compile_s
        epoch_s += timing.epoch_s
        resumed |= timing.resumed
        rows_done += rows
        report(rows_done / all_rows)
    timing = Timing(compile_s, epoch_s[epoch_s > 0].tolist(), layouts, resumed)
    return [trained[index] for index in range(len(jobs))], timing


def _starting_point(
    method: NeuralMethod, all_jobs: Sequence[Job], wave: Wave, checkpoints: Checkpoints | None
) -> tuple[State, Progress]:
    jobs = [all_jobs[index] for index in wave.saved_with]
    state = first_state(method, jobs)
    progress = Progress.start(method, state.params, len(jobs))
    if checkpoints:
        state, progress = checkpoints.restore(
            [job.name for job in jobs],
            (state, progress),
            lambda saved: (saved[0], saved[1].with_room_for(method.epochs)),
        )
    if wave.saved_with == wave.jobs:
        return state, progress
    own = np.searchsorted(wave.saved_with, wave.jobs)
    return jax.tree.map(lambda x: x[own], state), progress.of(own)


def _train_wave(
    method: NeuralMethod,
    all_jobs: Sequence[Job],
    wave: Wave,
    checkpoints: Checkpoints | None,
    report: Reporter,
    next_call: NextCall | None,
    record: Recorder,
) -> tuple[list[TrainingResult], Timing]:
    began = time.perf_counter()
    jobs = [all_jobs[index] for index in wave.jobs]
    names = [job.name for job in jobs]
    state, progress = _starting_point(method, all_jobs, wave, checkpoints)

    def histories() -> dict[str, History]:
        return {name: progress.history(model) for model, name in enumerate(names)}

    record(histories())
    windows = np.array([sum(len(p.training_ends) for p in own) for own in wave.pieces])
    group = Group(method, wave, state)
    del state
    if progress.active(method, windows).any():
        later = [next_call(jobs[0].series.rows.shape[1])] if next_call else []
        group.compile(*later)
    compile_s, resumed = time.perf_counter() - began, bool(progress.epochs.any())

    held_out = np.array([sum(len(p.validation_ends) for p in own) for own in wave.pieces])
    epochs_before = np.array([job.epochs_done for job in jobs])
    essential = np.array([not job.may_diverge for job in jobs])
    seconds = math.inf
    while (active := progress.active(method, windows)).any():
        epochs = epochs_before + progress.epochs + 1
        count = min(wave.epochs_in_a_call(seconds), method.epochs - int(progress.epochs.max()))
        began = time.perf_counter()
        totals = group.run_epochs(epochs, active, count)
        seconds = (time.perf_counter() - began) / count
        for index in range(count):
            losses = totals.losses[:, index] / windows[:, None]
            validation = totals.validation_loss[:, index] / np.maximum(held_out, 1)
            sound = totals.finite[:, index] & np.isfinite(losses.sum(axis=1) + validation)
            if (diverged := np.flatnonzero(active & essential & ~sound)).size:
                raise DivergenceError(
                    f"training diverged in epoch {epochs[diverged[0]] + index} of"
                    f" {names[diverged[0]]}: the loss or a weight is no longer finite;"
                    " try a lower learning_rate"
                )
            losses[~sound] = np.nan
            validation = np.where(sound & (held_out > 0), validation, np.nan)
            progress.record(active, losses, validation, seconds, group.params)
            if not (active := active & sound).any():
                break
        done = int(progress.epochs.max())
        if checkpoints and checkpoints.due(finished=not progress.active(method, windows).any()):
            checkpoints.save(names, done, (group.state(), progress))
        record(histories())
        report(done / method.epochs)

    params = progress.best_params or group.params()
    results = [
        TrainingResult(
            jax.tree.map(lambda x, model=model: x[model], params),
            *progress.history(model),
            int(windows[model]),
            bool(failed),
        )
        for model, failed in enumerate(progress.diverged())
    ]
    seconds_each = np.nan_to_num(progress.seconds).tolist()
    return results, Timing(compile_s, seconds_each, [wave.layout], resumed)
