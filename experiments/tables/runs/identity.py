"""A run is a list of flags for experiments.run, and is known by the settings that they give."""

import dataclasses
import functools
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from experiments.runner import command_line, format1
from experiments.runner.config import MEASURING, Experiment, read_config
from jaxad.models import import_method, method_class
from jaxad.settings import Settings


class Run(NamedTuple):
    """`reductions` follow the flags, and only make the run shorter."""

    flags: tuple[str, ...]
    reductions: tuple[str, ...] = ()
    may_stand: bool = False  # a stored run is kept, though more of its entities are now at hand

    @property
    def arguments(self) -> tuple[str, ...]:
        """What experiments.run is given."""
        return (*self.flags, *self.reductions)

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting that the result depends on."""
        return _resolved(self.arguments, self._own_method)

    @property
    def key(self) -> str:
        """The same for every spelling of the run."""
        return _key(self.arguments, self._own_method)

    @property
    def _own_method(self) -> Any:
        """A user's class, which keys the caches too: its name may come to mean other code."""
        model = self.arguments[0].removeprefix("--model=")
        return import_method(model) if model != self.arguments[0] and ":" in model else None


def identity(settings: Mapping[str, Any]) -> str:
    """Equal for equal runs, whichever version of jaxad stored them. It imports no user's code."""
    return json.dumps(_canonical(settings), sort_keys=True)


def scoring_names(model: str) -> tuple[str, ...]:
    """The settings that can change without training again, for a model that flags named."""
    return (*MEASURING, *import_method(model).scoring_settings)


def training_identity(settings: Mapping[str, Any]) -> str:
    """Equal for runs that have the same weights."""
    scoring = scoring_names(settings["model"])
    kept = {name: value for name, value in _canonical(settings).items() if name not in scoring}
    return json.dumps(kept, sort_keys=True)


def _canonical(settings: Mapping[str, Any]) -> dict[str, Any]:
    # A user's own method is known by the settings that it had, and by its `code_hash`.
    method = Settings if ":" in settings["model"] else method_class(settings["model"])
    full = format1.completed(settings, method)
    full |= dataclasses.asdict(command_line.build(Experiment, full))
    full["entities"] = sorted(set(command_line.names(full["entities"])) - {"all"})
    return format1.without_added(full, method)


@functools.cache
def _resolved(arguments: tuple[str, ...], own_method: Any) -> dict[str, Any]:
    if arguments[-1].startswith("--seed="):  # most runs have several seeds, and parsing is slow
        seed = int(arguments[-1].removeprefix("--seed="))
        return _resolved(arguments[:-1], own_method) | {"seed": seed}
    return read_config(command_line.expand(arguments)).deciding()


@functools.cache
def _key(arguments: tuple[str, ...], own_method: Any) -> str:
    return identity(_resolved(arguments, own_method))
