"""Which members of a sweep share their programs, and which train at the same time."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from experiments.sweeping.grid import Member
from jaxad.data.series import Dataset
from jaxad.errors import JaxadError
from jaxad.models.base.neural import NeuralMethod
from jaxad.training import devices, varied
from jaxad.training.scheduling import vmaps

# With this many models for each, a CPU's devices finish at about the same time.
_MODELS_FOR_A_CORE = 4
# The host holds a scaled copy of the training rows for each member that is in training.
_MOST_VALUES = 2**29


class Family(NamedTuple):
    """Members that run the programs of `method`, to which the settings in `data` are inputs."""

    method: NeuralMethod
    data: list[str]
    members: list[Member]


def families(members: Sequence[Member], channels: int) -> list[Family]:
    """As few families as the method allows."""
    first = members[0]
    continuous = [
        name
        for name, value in first.swept.items()
        if isinstance(value, float) and any(one.swept[name] != value for one in members)
    ]
    for name in continuous:
        if varied.defines_validation_loss(first.method, name, channels):
            raise JaxadError(
                f"{name} is part of the validation loss's own formula, which therefore cannot"
                " choose it: compare its values with experiments.compare"
            )
    return list(_split(members, continuous, channels))


def _split(members: Sequence[Member], hoped: list[str], channels: int) -> Iterator[Family]:
    # What reads one setting may depend on the others, so each family is asked for itself.
    alike: dict[NeuralMethod, list[Member]] = {}
    same = {name: members[0].swept[name] for name in hoped}
    for member in members:
        alike.setdefault(dataclasses.replace(member.method, **same), []).append(member)
    for method, own in alike.items():
        data = [name for name in hoped if varied.can_be_data(method, name, channels)]
        yield from [Family(method, data, own)] if data == hoped else _split(own, data, channels)


def batches(family: Family, dataset: Dataset) -> list[list[Member]]:
    """A family's members, in batches of one size, so that all run the same programs.

    An accelerator takes as many as it can, to vmap them. A CPU gains nothing by that, so it takes
    few: their results come sooner, and can be kept in place of their far larger checkpoints.
    """
    # The members of one seed start from the same weights, which are then drawn only once.
    members = sorted(family.members, key=lambda member: member.config.experiment.seed)
    config = members[0].config
    values = sum(entity.train.size for entity in dataset.entities)
    sizes = [size for size in range(1, len(members) + 1) if len(members) % size == 0]
    sizes = [size for size in sizes if size == 1 or size * values <= _MOST_VALUES]
    size = sizes[-1]
    if not vmaps(config.placement):
        models = 1 if config.experiment.pooled else len(dataset.entities)
        wanted = _MODELS_FOR_A_CORE * devices.count(config.placement.devices)
        size = next((one for one in sizes if one * models >= wanted), size)
    return [members[start : start + size] for start in range(0, len(members), size)]
