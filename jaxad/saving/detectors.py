"""What a saved detector holds. `storage` writes and reads its folder.

The only system, or a fleet's common one, is a tree of arrays. A fleet's groups are packed into one
more array, and the manifest names them in order.
"""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from jaxad import __version__
from jaxad.errors import JaxadError
from jaxad.io import Schema, table_from_frame
from jaxad.models import METHODS, checked_class, make_method, method_class, method_name
from jaxad.models.base.method import Method
from jaxad.pipeline.alarms import Outcome, System
from jaxad.pipeline.fleet import Group, TimedRun
from jaxad.pipeline.model import FittedModel
from jaxad.pipeline.state import DetectorState
from jaxad.saving import run_folder, storage
from jaxad.saving.packing import pack, unpack

FORMAT_VERSION = 3


def save(folder: Path, state: DetectorState, params: dict[str, Any]) -> None:
    """Save `state`, and the `params` that its user chose, in place of any detector there."""
    tree = _system_tree(state.common) | _kept_tree(state.kept_runs)
    fields = {
        "format_version": FORMAT_VERSION,
        "jaxad_version": __version__,
        "model": state.model,
        "seed": state.seed,
        "settings": dataclasses.asdict(state.fitted.method),
        "chosen": params,
        "schema": state.schema.to_json(),
        "epochs": tree.pop("epochs"),
        "threshold": tree.pop("threshold"),
        "groups": list(state.groups),
        "fingerprints": state.fingerprints,
    }
    groups = {
        str(index): _kept_tree(kept_runs) | {"system": system and _system_tree(system)}
        for index, (system, kept_runs) in enumerate(state.groups.values())
    }
    tree["groups"] = pack(groups) if groups else None
    tree["training"] = state.training._asdict() if state.training and not groups else None
    storage.write(folder, fields, tree)


def restore(
    folder: Path, method_type: type[Method] | None = None
) -> tuple[DetectorState, dict[str, Any]]:
    """What `save` was given. A user's own method needs its class, as a file never picks code."""
    manifest, tree = storage.read(folder, FORMAT_VERSION)
    model = _saved_method(folder, manifest["model"], method_type)
    tree["groups"] = unpack(tree["groups"]) if manifest.get("groups") else {}
    if manifest["format_version"] < FORMAT_VERSION:
        from jaxad.compat.detectors import upgraded

        manifest, tree = upgraded(
            manifest, tree, method_class(model) if isinstance(model, str) else model
        )
    method = _with_settings(folder, model, manifest)
    common = _system(tree | {name: manifest[name] for name in ("epochs", "threshold")}, method)
    trees = tree["groups"].values()
    groups = [Group(one["system"] and _system(one["system"], method), _kept(one)) for one in trees]
    state = DetectorState(
        method_name(method),
        manifest["seed"],
        common.fitted,
        Schema.from_json(manifest["schema"]),
        common.normal_range,
        Outcome(**tree["training"]) if tree["training"] else None,
        _kept(tree),
        dict(zip(manifest["groups"], groups, strict=True)),
        manifest["fingerprints"],
    )
    return state, _unusual(method) | manifest["chosen"]


def restore_entity(
    folder: Path, entity: str | None, method_type: type[Method] | None = None
) -> tuple[DetectorState, dict[str, Any]]:
    """As `restore`, for an entity in an experiment's folder. Its channels go by position."""
    index, tree = run_folder.read(folder, entity)
    method = _with_settings(folder, _saved_method(folder, index["model"], method_type), index)
    system = _system(tree, method)
    schema = table_from_frame(np.eye(2, len(system.fitted.scaler.scale))).schema
    state = DetectorState(
        method_name(method),
        index["seed"],
        system.fitted,
        schema,
        system.normal_range,
        training=None,
        kept_runs=(),
        notes=tuple(index["notes"]),
    )
    return state, _unusual(method)


def _with_settings(folder: Path, model: str | type[Method], manifest: dict[str, Any]) -> Method:
    try:
        return make_method(model, **manifest["settings"])
    except JaxadError as error:
        if not isinstance(model, str):
            raise JaxadError(f"the class has changed since {folder} was saved: {error}") from error
        raise JaxadError(
            f"{folder} was saved by jaxad {manifest['jaxad_version']}, and this one cannot use it"
            f" ({error}): upgrade jaxad, or fit again"
        ) from error


def _unusual(method: Method) -> dict[str, Any]:
    # A default may have changed since, and further training must not take up the new one.
    settings = dataclasses.asdict(method).items()
    return {name: value for name, value in settings if value != getattr(type(method), name)}


def _system_tree(system: System) -> dict[str, Any]:
    return system.fitted.to_tree() | {"normal_range": system.normal_range}


def _system(tree: dict[str, Any], method: Method) -> System:
    return System(FittedModel.from_tree(tree, method), tree["normal_range"])


def _kept_tree(runs: tuple[TimedRun, ...]) -> dict[str, Any]:
    return {
        "kept_runs": {str(index): run.values for index, run in enumerate(runs)},
        "kept_times": {str(index): run.times for index, run in enumerate(runs)},
    }


def _kept(tree: dict[str, Any]) -> tuple[TimedRun, ...]:
    keys = sorted(tree["kept_runs"], key=int)
    return tuple(TimedRun(tree["kept_runs"][key], tree["kept_times"][key]) for key in keys)


def _saved_method(folder: Path, saved: str, given: type[Method] | None) -> str | type[Method]:
    """The registered name of the saved method, or the caller's class for it."""
    # The module may differ: a class that was saved from a script is later imported from its file.
    _, is_custom, class_name = saved.rpartition(":")
    if given is not None and checked_class(given).__name__ != METHODS.get(saved, class_name):
        raise JaxadError(f"{folder} was saved with {class_name}, not with {given.__name__}")
    if not is_custom:
        return saved
    if given is None:
        raise JaxadError(
            f"{folder} was saved with a method of your own, {saved}:"
            f" import it and call jaxad.load(path, method={class_name})"
        )
    return given
