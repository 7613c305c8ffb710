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
from jaxad.notes import Note
from jaxad.pipeline.fitted import FittedDetector, FleetGroup, TimedRun
from jaxad.pipeline.model import FittedModel
from jaxad.saving import run_folder, storage
from jaxad.saving.packing import pack, unpack

FORMAT_VERSION = 3


def save(folder: Path, detector: FittedDetector, params: dict[str, Any]) -> None:
    """Save `detector`, and the `params` that its user chose, in place of any detector there."""
    tree = detector.fitted.to_tree() | _kept_tree(detector.kept_runs)
    fields = {
        "format_version": FORMAT_VERSION,
        "jaxad_version": __version__,
        "model": detector.model,
        "seed": detector.seed,
        "settings": dataclasses.asdict(detector.fitted.method),
        "chosen": params,
        "schema": detector.schema.to_json(),
        "epochs": tree.pop("epochs"),
        "threshold": tree.pop("threshold"),
        "groups": list(detector.groups),
        "fingerprints": detector.fingerprints,
        "taught": detector.was_taught,
    }
    groups = {
        str(index): _kept_tree(kept_runs) | {"system": fitted and fitted.to_tree()}
        for index, (fitted, kept_runs) in enumerate(detector.groups.values())
    }
    tree["groups"] = pack(groups) if groups else None
    tree["training"] = None if groups else detector.training
    storage.write(folder, fields, tree)


def restore(
    folder: Path, method_type: type[Method] | None = None
) -> tuple[FittedDetector, dict[str, Any]]:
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
    common = FittedModel.from_tree(
        tree | {name: manifest[name] for name in ("epochs", "threshold")}, method
    )
    trees = tree["groups"].values()
    groups = [
        FleetGroup(one["system"] and FittedModel.from_tree(one["system"], method), _kept(one))
        for one in trees
    ]
    detector = FittedDetector(
        method_name(method),
        manifest["seed"],
        common,
        Schema.from_json(manifest["schema"]),
        tree["training"],
        _kept(tree),
        dict(zip(manifest["groups"], groups, strict=True)),
        manifest["fingerprints"],
    )
    return detector, _unusual(method) | manifest["chosen"]


def restore_entity(
    folder: Path, entity: str | None, method_type: type[Method] | None = None
) -> tuple[FittedDetector, dict[str, Any]]:
    """As `restore`, for an entity in an experiment's folder. Its channels go by position."""
    index, tree = run_folder.read(folder, entity)
    method = _with_settings(folder, _saved_method(folder, index["model"], method_type), index)
    fitted = FittedModel.from_tree(tree, method)
    schema = table_from_frame(np.eye(2, len(fitted.scaler.scale))).schema
    notes = tuple(map(Note, index["notes"]))
    detector = FittedDetector(method_name(method), index["seed"], fitted, schema, notes=notes)
    return detector, _unusual(method)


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
