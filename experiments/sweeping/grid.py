"""The members of a sweep, as its flags give them: one run for each setting and seed."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

from experiments.runner import command_line
from experiments.runner.config import Config, read_config
from experiments.runner.hosts import Hosts
from jaxad.errors import JaxadError
from jaxad.models.base.neural import NeuralMethod
from jaxad.settings import rules, suggestion

# The share of the training rows that is held out, for a method that would hold out none.
USUAL_VALIDATION = 0.2
_INCOMPARABLE = {"scaling": "units", "validation": "rows"}


class Member(NamedTuple):
    """One run, and its values of the settings that are swept."""

    swept: dict[str, Any]
    config: Config

    @property
    def method(self) -> NeuralMethod:
        """Its method."""
        assert isinstance(self.config.method, NeuralMethod)
        return self.config.method

    @property
    def cells(self) -> tuple[str, ...]:
        """What tells it from the others: the swept values, then the seed."""
        return tuple(map(str, [*self.swept.values(), self.config.experiment.seed]))


def members(flags: Sequence[str], sweeps: Sequence[str], seeds: Sequence[int]) -> list[Member]:
    """Every combination of the values in `sweeps`, with each seed. `flags` are those of a run."""
    base = _base(flags)
    axes: dict[str, list[Any]] = {}
    for text in sweeps:
        name, values = _axis(text, base)
        axes[name] = values  # as with any flag, the later one wins
    found = []
    for combination in itertools.product(*axes.values()):
        swept = dict(zip(axes, combination, strict=True))
        # Read as a run's flags, the values meet the same checks.
        own = {"validation": base.method.validation} | swept
        method = read_config([*flags, *(f"--{name}={own[name]}" for name in own)]).method
        for seed in seeds or [base.experiment.seed]:
            experiment = dataclasses.replace(base.experiment, seed=seed)
            found.append(Member(swept, base._replace(experiment=experiment, method=method)))
    return found


def _base(flags: Sequence[str]) -> Config:
    config = read_config(flags)
    method, model = config.method, config.experiment.model
    if not isinstance(method, NeuralMethod):
        raise JaxadError(
            f"{model} has no validation loss to choose by: compare its settings with"
            f" experiments.compare --models={model},{model}+NAME=VALUE"
        )
    if config.hosts != Hosts():
        raise JaxadError("a sweep runs in one process: leave out the flags for several hosts")
    notes = [*config.notes, *(["a sweep has no use for --also"] if config.also else [])]
    if not method.validation:
        if "validation" in command_line.parse(flags, type(method))[0]:
            raise JaxadError("a sweep chooses by held-out rows: set --validation above 0")
        method = dataclasses.replace(method, validation=USUAL_VALIDATION)
        notes.append(f"holding out rows to choose by, with --validation={USUAL_VALIDATION}")
    return config._replace(method=method, notes=tuple(notes))


def _axis(text: str, base: Config) -> tuple[str, list[Any]]:
    name, _, listed = (part.strip() for part in text.partition("="))
    cls, values = type(base.method), command_line.names(listed)
    if not values:
        raise JaxadError(f"--sweep cannot take {text!r}: write --sweep=learning_rate=1e-3,1e-2")
    if name == "seed":
        raise JaxadError(f"a seed is not chosen but averaged over: write --seeds={listed}")
    if name in cls.scoring_settings:
        raise JaxadError(
            f"{name} changes only the scoring, so the validation loss cannot choose it:"
            f" see its effect with experiments.run --also={name}={values[0]}"
        )
    if name in _INCOMPARABLE:
        raise JaxadError(
            f"{name} changes the {_INCOMPARABLE[name]} of the validation loss, which therefore"
            " cannot choose it: make a sweep for each value"
        )
    if name not in rules(cls):
        allowed = set(rules(cls)) - {*cls.scoring_settings, *_INCOMPARABLE}
        raise JaxadError(
            f"--sweep takes settings of {base.experiment.model}, and {name!r} is none:"
            f" {suggestion(name, allowed)}"
        )
    parsed = [command_line.parse([f"--{name}={value}"], cls)[0][name] for value in values]
    return name, list(dict.fromkeys(parsed))
