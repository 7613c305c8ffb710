"""Scoring the whole series of many entities, each with a model of its own."""

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from jaxad.data.scaling import Values
from jaxad.data.windows import ceil_div, lay_out
from jaxad.models.base.method import Errors
from jaxad.models.base.neural import NeuralMethod
from jaxad.pipeline.model import FittedModel
from jaxad.pipeline.online import Slab, series_errors, stretches_of_last
from jaxad.pipeline.score import DeviceScorer, Pending, bulk_batching
from jaxad.training import devices, memory
from jaxad.training.options import Placement
from jaxad.training.scheduling import vmaps

# Entities are taken together until their series hold this many values. A longer series is scored
# by itself, part by part.
_VALUES_AT_ONCE = 2**24
_MOST_VMAPPED_ON_A_CPU = 32

Entity = tuple[FittedModel, Values]


def errors_of_each(
    models: Sequence[FittedModel], series: Sequence[Values], placement: Placement | None = None
) -> Iterator[Errors]:
    """The errors of each series under its own model, as `series_errors` gives them.

    Neighbours with the same neural method and number of channels are scored together. An
    accelerator vmaps them; a CPU scores the next while the caller handles the last.

    Args:
        models: A fitted model for each entity.
        series: Each entity's rows, one or more, in their own units.
        placement: Its `devices` and `lanes` apply.

    Yields:
        Each entity's errors, in order.
    """
    placement = placement or Placement()
    for group in _groups(list(zip(models, series, strict=True))):
        method = group[0][0].method
        if len(group) > 1 and isinstance(method, NeuralMethod):
            used = devices.count(placement.devices)
            if len(group) > used and vmaps(placement):
                work = functools.partial(_vmapped, method, group, used)
                yield from memory.split_until_it_fits(work)
                continue
            if devices.on_cpu():
                yield from _in_turn(method, group, used)
                continue
        yield from (series_errors(model, values, placement.devices) for model, values in group)


def _groups(entities: Sequence[Entity]) -> Iterator[list[Entity]]:
    def program_of(entity: Entity) -> object:
        return entity[0].method, entity[1].shape[1]

    for _, alike in itertools.groupby(entities, program_of):
        group: list[Entity] = []
        size = 0
        for model, values in alike:
            if group and size + values.size > _VALUES_AT_ONCE:
                yield group
                group, size = [], 0
            group.append((model, values))
            size += values.size
        yield group


def _stretches(model: FittedModel, values: Values) -> list[Slab]:
    rows = lay_out([values], model.scaler, model.method.span, validation=0.0).rows
    return stretches_of_last(len(values), rows, model.method)


def _in_turn(method: NeuralMethod, group: Sequence[Entity], used: int) -> Iterator[Errors]:
    def queue(model: FittedModel, values: Values) -> list[tuple[Pending, int]]:
        scorer = DeviceScorer(method, [model.params], used, bulk_batching(method, values.shape[1]))
        return [(scorer.queue_shared(one.rows), one.repeated) for one in _stretches(model, values)]

    def finish(queued: list[tuple[Pending, int]]) -> Errors:
        parts = []
        for wait, repeated in queued:
            first, *rest = wait()
            parts += [first[repeated:], *rest]
        return np.concatenate(parts)

    current = queue(*group[0])
    for entity in group[1:]:
        following = queue(*entity)
        yield finish(current)
        current = following
    yield finish(current)


def _vmapped(method: NeuralMethod, group: Sequence[Entity], used: int) -> Iterator[Errors]:
    tasks = [(index, one) for index, entity in enumerate(group) for one in _stretches(*entity)]
    # Like lengths share a call, which runs for as long as its longest needs.
    tasks.sort(key=lambda task: -len(task[1].rows))
    longest, channels = tasks[0][1].rows.shape
    batching, room = bulk_batching(method, channels, longest - method.lead), _MOST_VMAPPED_ON_A_CPU
    if not devices.on_cpu():
        needed = batching.windows * memory.window_bytes(method.as_compiled(), channels)
        # The weights are there twice: as one vector, and as the arrays cut from it.
        room = max(1, memory.budget() // (needed + 2 * memory.tree_bytes(group[0][0].params)))
    calls = ceil_div(len(tasks), used * room)
    at_once = used * ceil_div(len(tasks), used * calls)
    found: list[Errors] = []
    for first in range(0, len(tasks), at_once):
        own = tasks[first : first + at_once]
        # Copies fill the last call, so that it runs the same program.
        filled = own + own[-1:] * (at_once - len(own))
        params = [group[index][0].params for index, _ in filled]
        scorer = DeviceScorer(method, params, used, batching)
        found += scorer.queue_each([stretch.rows for _, stretch in filled])()
    parts: list[list[Errors]] = [[] for _ in group]
    # The sort is stable, so an entity's whole blocks come before what is left over.
    for (index, stretch), errors in zip(tasks, found, strict=False):
        parts[index].append(errors[stretch.repeated :])
    return map(np.concatenate, parts)
