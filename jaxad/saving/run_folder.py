"""The fitted models in an experiment's folder, from which an entity reopens as a detector.

`fitted/index.json` gives the method and its settings, and each entity's file with its hash. A file
is one packed tree, so that writing hundreds takes no time and reading one reads no other.
"""

import dataclasses
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxad import __version__
from jaxad.data.scaling import Values, normal_range
from jaxad.errors import JaxadError
from jaxad.models import method_name
from jaxad.pipeline.model import FittedModel
from jaxad.saving.files import atomic_write, sha256, write_json
from jaxad.saving.packing import pack, unpack
from jaxad.settings import suggestion

FORMAT_VERSION = 1

_FOLDER, _INDEX, _MARKER = "fitted", "index.json", "settings.json"
# The thresholds are kept as they are. Only a later change of sensitivity reads the errors of normal
# rows, which are as large as the data, so a model keeps about this many, from its last rows.
_NORMAL_VALUES, _FEWEST_NORMAL_ROWS = 2**19, 2048
_RANGE_VALUES = 2**17
_CURE = "run the experiment's command again, which trains only what its checkpoints lack"


class Member(NamedTuple):
    """One model of an experiment."""

    entities: Sequence[str]
    model: FittedModel
    train: Values


def write(folder: Path, members: Sequence[Member], seed: int, notes: Sequence[str]) -> None:
    """Save an experiment's models. Whoever loads one is told the `notes`."""
    files: list[str] = []
    entities: dict[str, int] = {}
    for number, (names, model, train) in enumerate(members):
        rows = max(_FEWEST_NORMAL_ROWS, _NORMAL_VALUES // math.prod(model.normal_errors.shape[1:]))
        # An experiment scores padded windows as they are.
        kept = dataclasses.replace(
            model, normal_errors=model.normal_errors[-rows:], quiet_start=False
        )
        tree = kept.to_tree() | {"normal_range": normal_range([train], _RANGE_VALUES)}
        with atomic_write(path := folder / _FOLDER / f"{number}.npy") as file:
            np.save(file, pack(tree))
        files.append(sha256(path))
        entities |= dict.fromkeys(names, number)
    method = members[0].model.method
    index = {
        "format_version": FORMAT_VERSION,
        "jaxad_version": __version__,
        "model": method_name(method),
        "seed": seed,
        "settings": dataclasses.asdict(method),
        "notes": list(notes),
        "entities": entities,
        "sha256": files,
    }
    write_json(folder / _FOLDER / _INDEX, index)


def is_one(folder: Path) -> bool:
    """Whether an experiment has made this folder."""
    return (folder / _MARKER).is_file() and not (folder / "detector.json").exists()


def read(folder: Path, entity: str | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """The index, and the tree of the entity's model. None will do if there is only one model."""
    index = _read_index(folder)
    entities = index["entities"]
    if entity is None and len(index["sha256"]) > 1:
        raise JaxadError(
            f"{folder} is an experiment with {len(entities):,} entities:"
            f" name one, as in jaxad.load(path, entity={next(iter(entities))!r})"
        )
    if entity is not None and str(entity) not in entities:
        raise JaxadError(f"{folder} has no entity {entity!r}: {suggestion(str(entity), entities)}")
    number = 0 if entity is None else entities[str(entity)]
    path = folder / _FOLDER / f"{number}.npy"
    if not path.is_file() or sha256(path) != index["sha256"][number]:
        raise JaxadError(f"{path} is not as it was saved: {_CURE}")
    return index, unpack(np.load(path))


def _read_index(folder: Path) -> dict[str, Any]:
    path = folder / _FOLDER / _INDEX
    if not path.is_file():
        if is_one(folder):
            raise JaxadError(
                f"{folder} holds no fitted models, as its run is unfinished or was made by an"
                f" earlier jaxad: {_CURE}"
            )
        raise JaxadError(f"{folder} is not the --out_dir of an experiment, so it has no entities")
    kinds = {"jaxad_version": str, "model": str, "seed": int, "settings": dict, "notes": list}
    try:
        index = json.loads(path.read_bytes())
        is_newer = index["format_version"] > FORMAT_VERSION
        is_whole = is_newer or (
            all(isinstance(index[key], kind) for key, kind in kinds.items())
            and set(index["entities"].values()) == set(range(len(index["sha256"]) or 1))
            and isinstance(index["sha256"][0], str)
        )
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        is_newer = is_whole = False
    if is_newer:
        raise JaxadError(f"{folder} was made by a newer jaxad: upgrade jaxad")
    if not is_whole:
        raise JaxadError(f"{path} is damaged: {_CURE}")
    return index
