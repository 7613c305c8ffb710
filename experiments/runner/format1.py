"""Reading experiment folders and stored runs that jaxad 0.1.0 wrote, in format version 1.

They lack the settings that were added since. Each of those has a value under which jaxad behaves
as it did then, and a file that lacks the setting is read as having that value.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from experiments.runner import command_line
from experiments.runner.config import Config, Experiment, read_config
from jaxad.errors import JaxadError
from jaxad.models import import_method

# The default of each is the old behaviour.
_ADDED = (
    "score_every_row",
    "train_stretch",
    "data_scaling",
    "scale_on_test",
    "lag_scores",
    "threshold_on_test",
    "listed_buffers",
)
# What a packaged flagfile said then, where it now gives an old setting another value.
_OLD_FLAGS = {"usad_msl.flags": ("--epochs=50", "--downsample=1")}


def added_settings(method: type) -> dict[str, Any]:
    """The settings that an experiment with this method lacked, with their old values."""
    added = {name: getattr(Experiment, name) for name in _ADDED}
    for base in reversed(method.__mro__):
        added |= vars(base).get("format1_settings", {})
    return added


def completed(saved: Mapping[str, Any], method: type) -> dict[str, Any]:
    """Saved settings, with a value for each one that is newer than they are."""
    defaults = dataclasses.asdict(Experiment()) | dataclasses.asdict(method())
    return defaults | added_settings(method) | dict(saved)


def without_added(settings: Mapping[str, Any], method: type) -> dict[str, Any]:
    """Leave out each added setting that has its old value, so that a hash stays as it was."""
    added = added_settings(method).items()
    return {name: value for name, value in settings.items() if (name, value) not in added}


def is_old(saved: Mapping[str, Any]) -> bool:
    """Whether these saved settings are from before any was added."""
    return not any(name in saved for name in _ADDED)


def old_meaning(arguments: Sequence[str]) -> Config | None:
    """What a command meant in format version 1, or None if it could not have been given then."""
    flags = command_line.expand(arguments, rewrite=_as_it_was)
    model = command_line.parse(flags, Experiment)[0]["model"]
    method = import_method(model)
    given, _ = command_line.parse(flags, Experiment, method)
    added = added_settings(method)
    if not added.keys().isdisjoint(given):
        return None
    old = added | getattr(method, "format1_defaults", {})
    try:
        return read_config([*(f"--{name}={value}" for name, value in old.items()), *flags])
    except JaxadError:  # the flags fit today's defaults alone
        return None


def _as_it_was(path: Path, flags: list[str]) -> list[str]:
    if command_line.PACKAGED.resolve() not in path.parents:
        return flags
    # No packaged flagfile named a protocol then.
    newer = {"protocol", *_ADDED, *(f"no{name}" for name in _ADDED)}
    kept = [flag for flag in flags if command_line.flag_name(flag) not in newer]
    return [*kept, *_OLD_FLAGS.get(path.name, ())]
