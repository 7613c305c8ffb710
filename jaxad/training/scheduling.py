"""Deciding which model trains on which device, and in which wave."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxad.data.windows import Series, ceil_div
from jaxad.errors import JaxadError
from jaxad.models.base.method import Params
from jaxad.models.base.neural import NeuralMethod
from jaxad.training import chunks, devices, memory
from jaxad.training.checkpoints import Checkpoints
from jaxad.training.epoch import Loops
from jaxad.training.options import Placement
from jaxad.training.start import fresh_params, parameter_shapes, stacked_state
from jaxad.training.step import State
from jaxad.training.subclasses import check_overrides

# Below this many parameters, a model is too small for its batch to be worth splitting.
SMALL_MODEL = 1_000_000
# The states and series that one of a CPU's devices holds at once, unless one model needs more.
CORE_BYTES = 128 * 2**20
# A CPU's devices share one memory, and each holds a model of its own.
CPU_BYTES = 4 * 2**30

MAX_PARAMETERS = 200_000_000
MAX_BATCH_VALUES = 200_000_000

# Progress, checkpoints and Ctrl-C all wait for a call to end, so one should last about this long.
CALL_SECONDS = 5.0
_MOST_EPOCHS_IN_A_CALL = 64
# An accelerator's calls are fixed when it compiles, by guesses: the least time for a step, and the
# parameters times rows that it trains in a second.
_STEP_SECONDS, _TRAINING_RATE = 5e-4, 5e12


class Layout(NamedTuple):
    """The shape of the grid of models that train at the same time."""

    devices: int
    shares: int  # how many devices split each batch: 1, or all of them
    lanes: int  # models on each device
    vectorize: bool

    @property
    def shards(self) -> int:
        """How many sets of devices work on different models."""
        return self.devices // self.shares


def choose_layout(
    placement: Placement, models: int, parameters: int, model_bytes: int, batch_size: int
) -> Layout:
    """A layout for `models` models that each need `model_bytes` on the device."""
    available = devices.count(placement.devices)
    small = parameters < SMALL_MODEL
    split = placement.parallel == "batch" or (
        placement.parallel == "auto" and models < available and not small
    )
    used = available
    if not devices.several_hosts():
        used = min(used, batch_size if split else models)
        if devices.on_cpu():
            used = min(used, max(1, CPU_BYTES // model_bytes))
    shards = 1 if split else used
    room = CORE_BYTES if devices.on_cpu() else memory.budget()
    waves = ceil_div(models, shards * max(1, room // model_bytes))
    replicas = ceil_div(models, shards * waves)
    return Layout(used, used // shards, replicas, replicas > 1 and vmaps(placement))


def vmaps(placement: Placement) -> bool:
    """Whether a device should run its models together. On a CPU they would evict each other."""
    return not devices.on_cpu() if placement.lanes == "auto" else placement.lanes == "vmap"


def assign(work: Sequence[int], layout: Layout) -> Int[np.ndarray, "shard replica"]:
    """Share one wave's models out so that the shards finish together. Gives a grid of indices into
    `work`, with -1 for an empty replica."""
    grid = np.full((layout.shards, layout.lanes), -1)
    load = np.zeros(layout.shards)
    for model in np.argsort(-np.asarray(work), kind="stable"):
        taken = (grid >= 0).sum(axis=1)
        shard = np.where(taken < layout.lanes, load, np.inf).argmin()
        grid[shard, taken[shard]] = model
        load[shard] += work[model]
    return grid


class Job(NamedTuple):
    """One model to train. It starts afresh, or from the `params` that `epochs_done` epochs left."""

    name: str
    series: Series
    seed: int
    params: Params | None = None
    epochs_done: int = 0
    # Its own values of settings that `varied.can_be_data` allows, which the program takes as data.
    settings: Mapping[str, float] = {}
    may_diverge: bool = False  # whether it then just stops, where it would end the training of all


def first_state(method: NeuralMethod, jobs: Sequence[Job]) -> State:
    """The state of each job before its first step, on the host, along a first axis."""
    channels = jobs[0].series.rows.shape[1]
    params = [job.params or fresh_params(method, channels, job.seed) for job in jobs]
    return stacked_state(method, params, [job.seed for job in jobs])


def count_parameters(method: NeuralMethod, channels: int) -> int:
    """The size of the model, found without making it."""
    return sum(x.size for x in jax.tree.leaves(parameter_shapes(method, channels)))


class Wave(NamedTuple):
    """Models that train at the same time. `grid` holds their places in `jobs`."""

    jobs: list[int]
    saved_with: list[int]  # the jobs whose checkpoint holds these; `jobs` unless the plan changed
    pieces: list[list[chunks.Piece]]
    capacity: int
    layout: Layout
    grid: np.ndarray
    loops: Loops
    call_seconds: float
    settings: dict[str, Float[np.ndarray, " model"]]  # those that any job has its own value of

    def epochs_in_a_call(self, epoch_seconds: float) -> int:
        """How many epochs to take next, if the last one took this long."""
        if self.loops.steps is not None:  # fewer would take as long
            return self.loops.epochs
        fitting = max(1, min(self.loops.epochs, int(self.call_seconds / epoch_seconds)))
        return devices.first_host_says(fitting)

    def window_slots(self, batch_size: int) -> int:
        """How many windows an epoch's steps have room for, while all models train."""
        slots = 0
        for chunk in itertools.zip_longest(*self.pieces):
            counts = np.array([len(piece.training_ends) if piece else 0 for piece in chunk])
            steps = np.where(self.grid >= 0, ceil_div(counts, batch_size)[self.grid], 0)
            if self.loops.steps is not None:
                steps[:] = self.loops.steps
            elif self.layout.vectorize:
                steps[:] = steps.max(axis=1, keepdims=True)
            slots += batch_size * int(steps.sum())
        return slots


def plan(
    method: NeuralMethod,
    jobs: Sequence[Job],
    placement: Placement,
    checkpoints: Checkpoints | None = None,
) -> tuple[list[Wave], list[Layout]]:
    """The waves that train every job, and the layout for each number of channels."""

    def channels_of(index: int) -> int:
        return jobs[index].series.rows.shape[1]

    waves, layouts = [], []
    for _, alike in itertools.groupby(sorted(range(len(jobs)), key=channels_of), channels_of):
        own, layout = _plan_alike(method, {i: jobs[i] for i in alike}, placement, checkpoints)
        waves += own
        layouts.append(layout)
    return waves, layouts


def _plan_alike(
    method: NeuralMethod,
    jobs: Mapping[int, Job],
    placement: Placement,
    checkpoints: Checkpoints | None,
) -> tuple[list[Wave], Layout]:
    channels = next(iter(jobs.values())).series.rows.shape[1]
    parameters = _checked_size(method, channels)
    check_overrides(method, channels)
    limit = chunks.row_limit(method, channels, placement.chunk_megabytes)
    pieces = {index: chunks.cut(job.series, method, limit) for index, job in jobs.items()}
    capacity = chunks.row_capacity([piece for own in pieces.values() for piece in own], limit)
    # Adam keeps two numbers for each parameter, in up to two objectives.
    model_bytes = 4 * (5 * parameters + capacity * channels)
    if not devices.on_cpu():
        model_bytes += memory.step_bytes(method.as_compiled(), channels)
    layout = choose_layout(placement, len(jobs), parameters, model_bytes, method.batch_size)
    steps = {
        index: sum(ceil_div(len(piece.training_ends), method.batch_size) for piece in own)
        for index, own in pieces.items()
    }
    ranking = sorted(jobs, key=lambda index: -steps[index])

    def is_saved(members: Sequence[int]) -> bool:
        return bool(checkpoints and checkpoints.has([jobs[index].name for index in members]))

    waves, varied = [], {name for job in jobs.values() for name in job.settings}
    seconds = min(CALL_SECONDS, checkpoints.every_seconds if checkpoints else math.inf)
    saved = _saved_stretches(ranking, is_saved) if checkpoints else []
    for members, saved_with in _members(ranking, layout.shards * layout.lanes, saved):
        own = layout
        if layout.vectorize or not devices.on_cpu():  # an empty replica would take every step
            lanes = ceil_div(len(members), layout.shards)
            own = layout._replace(lanes=lanes, vectorize=layout.vectorize and lanes > 1)
        work = [steps[index] for index in members]
        own_pieces = [pieces[index] for index in members]
        epochs = _epochs_in_a_call(method, own_pieces, own, parameters, seconds)
        loops = _loops(method, own_pieces, epochs, model_bytes)
        grid = assign(work, own)
        settings = {name: _values(method, name, [jobs[i] for i in members]) for name in varied}
        waves.append(
            Wave(members, saved_with, own_pieces, capacity, own, grid, loops, seconds, settings)
        )
    return waves, layout


def _values(method: NeuralMethod, name: str, jobs: Sequence[Job]) -> Float[np.ndarray, " model"]:
    return np.array([job.settings.get(name, getattr(method, name)) for job in jobs], np.float32)


def _saved_stretches(ranking: list[int], is_saved: Callable[[list[int]], bool]) -> list[range]:
    """The waves that earlier runs have saved. Each is a stretch of the ranking, which starts at its
    top or where another ends."""
    saved: list[range] = []
    for start in range(len(ranking)):
        if start == 0 or any(stretch.stop == start for stretch in saved):
            stretches = (range(start, stop + 1) for stop in range(start, len(ranking)))
            saved += [one for one in stretches if is_saved(sorted(ranking[one.start : one.stop]))]
    return saved


def _members(
    ranking: list[int], at_once: int, saved: list[range]
) -> Iterator[tuple[list[int], list[int]]]:
    """Each wave's jobs, and those that they were last saved with.

    A wave stays inside any that was saved, so that a run resumes on devices of any size.
    """
    borders = sorted({0, len(ranking), *(stretch.stop for stretch in saved)})
    for first, last in itertools.pairwise(borders):
        for start in range(first, last, at_once):
            own = range(start, min(start + at_once, last))
            around = min((one for one in saved if start in one), key=len, default=own)
            yield sorted(ranking[own.start : own.stop]), sorted(ranking[around.start : around.stop])


def _epochs_in_a_call(
    method: NeuralMethod,
    pieces: Sequence[Sequence[chunks.Piece]],
    layout: Layout,
    parameters: int,
    seconds: float,
) -> int:
    """The most that a call has room for."""
    # Early stopping and a change of chunk need the host.
    if method.patience or max(map(len, pieces)) > 1:
        return 1
    if devices.on_cpu():  # where MAML is better compiled apart, on another core
        return 1 if method.meta_step() else _MOST_EPOCHS_IN_A_CALL
    windows = max(len(piece.training_ends) for [piece] in pieces)
    work = layout.lanes * method.batch_size * method.span * parameters
    epoch_seconds = ceil_div(windows, method.batch_size) * (_STEP_SECONDS + work / _TRAINING_RATE)
    most = max(1, min(_MOST_EPOCHS_IN_A_CALL, int(seconds / epoch_seconds)))
    most = min(most, method.epochs)
    # An accelerator's last call takes as long as the others, so it should be as full as can be.
    return min(range(most, most // 2, -1), key=lambda epochs: -method.epochs % epochs)


def _loops(
    method: NeuralMethod, pieces: Sequence[Sequence[chunks.Piece]], epochs: int, model_bytes: int
) -> Loops:
    if devices.on_cpu():
        return Loops(epochs)
    every = [piece for own in pieces for piece in own]
    return Loops(
        epochs,
        ceil_div(max(len(piece.training_ends) for piece in every), method.batch_size),
        ceil_div(max(len(piece.validation_ends) for piece in every), method.batch_size),
        accumulate=model_bytes > memory.budget(),
    )


def _checked_size(method: NeuralMethod, channels: int) -> int:
    if (values := method.batch_size * method.values_per_window(channels)) > MAX_BATCH_VALUES:
        raise JaxadError(
            f"a batch would take {values:,} values, over the limit of {MAX_BATCH_VALUES:,}:"
            " lower batch_size or window, or use fewer channels"
        )
    if (parameters := count_parameters(method, channels)) > MAX_PARAMETERS:
        raise JaxadError(
            f"the model would have {parameters:,} parameters, over the limit of"
            f" {MAX_PARAMETERS:,}: use a shorter window, fewer channels or a smaller model"
        )
    return parameters
