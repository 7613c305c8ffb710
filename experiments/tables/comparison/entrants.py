"""The methods of a comparison, as rows of runs that all share one pooling and threshold rule."""

import collections
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from experiments.runner import command_line
from experiments.runner.config import THRESHOLD_SETTINGS, Training
from experiments.runner.folder import fingerprint
from experiments.tables.papers.table import Row, dataset_name
from experiments.tables.runs.identity import Run
from experiments.tables.runs.store import Stored
from jaxad.data.datasets.registry import DATASETS, short_name
from jaxad.data.series import Dataset
from jaxad.errors import JaxadError
from jaxad.models import import_method
from jaxad.settings import rules

_CONTROLS = ("mean", "random")
# The controls have no use for a method's other settings, and would only run again if they changed.
_FOR_CONTROLS = (*THRESHOLD_SETTINGS, "scaling")


class Entrant(NamedTuple):
    """A method as --models names it, such as `usad+latent=8`."""

    name: str
    label: str  # in the tables
    model: str
    flags: tuple[str, ...]


class Data(NamedTuple):
    """A loaded data set of the comparison."""

    name: str  # its canonical one
    label: str
    dataset: Dataset
    fingerprint: str
    flags: tuple[str, ...]  # that choose it and its entities

    def gave(self, stored: Stored) -> bool:
        """Whether a stored run had these very entities and values."""
        data = stored["data"]
        if data["entities"] != [entity.name for entity in self.dataset.entities]:
            return False
        if "fingerprint" in data:
            return data["fingerprint"] == self.fingerprint
        return self.name in DATASETS and not self.dataset.edited  # an older run has no hash


def entrants(names: Sequence[str], flags: Sequence[str], *others: type) -> list[Entrant]:
    """The named methods and both controls, each with those of the `flags` that it has.

    A flag that none has is refused, with a hint from their settings and those of `others`.
    """
    parts = {name: name.split("+") for name in (*names, *_CONTROLS)}
    classes = {name: import_method(model) for name, (model, *_) in parts.items()}
    rest = command_line.parse(flags, *classes.values(), Training)[1]
    command_line.refuse(rest, *others, *classes.values())
    usual = {name: getattr(classes["mean"], name) for name in THRESHOLD_SETTINGS}
    labels = _distinct({name: name.partition(":")[2] or name for name in parts})
    found = []
    for name, (model, *changes) in parts.items():
        shared = command_line.parse(flags, classes[name])[0]
        if name in _CONTROLS:
            shared = {key: value for key, value in shared.items() if key in _FOR_CONTROLS}
        own = [f"--{change.strip()}" for change in changes]
        for flag in own:
            key = command_line.flag_name(flag) or ""
            if not {key, key.removeprefix("no")} & {*rules(classes[name]), "pooled"}:
                command_line.refuse([flag], classes[name], context=f" for {model}")
        found.append(Entrant(name, labels[name], model, (*as_flags(usual | shared), *own)))
    return found


def described(datasets: Mapping[str, Dataset], some_entities: bool) -> list[Data]:
    """The data sets, given by canonical name. `some_entities` says that theirs were chosen."""
    labels = _distinct(
        {name: dataset_name(name) if name in DATASETS else short_name(name) for name in datasets}
    )
    found = []
    for name, dataset in datasets.items():
        if not any(entity.labels.any() for entity in dataset.entities):
            raise JaxadError(f"{name} has no anomalous test row, so there is nothing to measure")
        flags: tuple[str, ...] = (f"--dataset={name}",)
        if some_entities:
            flags += (f"--entities={','.join(entity.name for entity in dataset.entities)}",)
        found.append(Data(name, labels[name], dataset, fingerprint(dataset), flags))
    return found


def row(entrant: Entrant, data: Data, shared: Sequence[str], seeds: Sequence[int]) -> Row:
    """A method's runs on a data set. `shared` are the experiment's flags."""
    flags = (f"--model={entrant.model}", *data.flags, "--nopooled", *shared, *entrant.flags)
    return Row(data.label, entrant.label, tuple(Run((*flags, f"--seed={one}")) for one in seeds))


def as_flags(settings: Mapping[str, Any]) -> list[str]:
    """Flags that give these values."""
    return [f"--{name}={value}" for name, value in settings.items()]


def _distinct(short: Mapping[str, str]) -> dict[str, str]:
    """Each name's short form, or the whole name where two would share one."""
    counts = collections.Counter(short.values())
    return {name: label if counts[label] == 1 else name for name, label in short.items()}
