"""The folder of one experiment, which belongs to its settings and its data."""

import contextlib
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from experiments.runner import format1
from experiments.runner.command_line import note
from experiments.runner.config import Config
from jaxad.data.datasets.registry import short_name
from jaxad.data.series import Dataset
from jaxad.errors import JaxadError
from jaxad.models import import_method
from jaxad.saving.files import write_json

FORMAT_VERSION = 1

_MARKER = "settings.json"
_PICTURES = ("scores.png", "history.png", "attention.png")
_OURS = ("results.json", "scores", "checkpoints", "fitted", "history.csv", *_PICTURES)
_CURE = "choose another --out_dir, or delete that one"


@contextlib.contextmanager
def claim(config: Config, dataset: Dataset, writer: bool) -> Iterator[Path]:
    """The experiment's folder, if it is new or was made by the same experiment, with as many epochs
    or fewer.

    Of several hosts, all check it and one is the `writer`, which holds it against other runs.
    """
    settings = _settings(config, dataset)
    folder = _folder(config, settings)
    if folder.exists() and not folder.is_dir():
        raise JaxadError(f"{folder} is a file: choose another --out_dir")
    _check(folder, settings)
    if not writer:
        yield folder
        return
    with lock(folder):
        _check(folder, settings)
        if _lacks_code_hash(folder, settings):
            note("note: an earlier jaxad began this run, and did not record your method's code.")
        if not (folder / _MARKER).exists() or _lacks_code_hash(folder, settings):
            write_json(folder / _MARKER, {"format_version": FORMAT_VERSION, "settings": settings})
        _extend(folder, settings)
        yield folder


def lock(folder: Path) -> filelock.AcquireReturnProxy:
    """Make the folder, and hold it against other runs until the `with` block ends."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        return filelock.FileLock(folder / ".lock").acquire(blocking=False)
    except filelock.Timeout:
        raise JaxadError(f"another run is writing to {folder}: wait, or choose another") from None


def began_with(old_meaning: Config, dataset: Dataset) -> bool:
    """Whether an earlier jaxad left a folder to this command, which then meant `old_meaning`.

    A finished run counts only if --out_dir names it: it would otherwise hide today's for ever.
    """
    settings = _settings(old_meaning, dataset)
    folder = _folder(old_meaning, settings)
    finished = (folder / "results.json").exists()
    if not (folder / _MARKER).exists() or (finished and not old_meaning.files.out_dir):
        return False
    saved = _saved_settings(folder)
    return format1.is_old(saved) and not _differences(saved, settings)


def resuming(config: Config, old_meaning: Config) -> Config:
    """Gives `old_meaning`, having said how it differs from what the command means today."""
    today = config.deciding()
    kept = [f"{name}={old!r}" for name, old in old_meaning.deciding().items() if old != today[name]]
    if kept:
        note(
            f"note: an earlier jaxad began this run, so it keeps {', '.join(kept)}."
            " For today's settings, choose another --out_dir."
        )
    return old_meaning


def fingerprint(dataset: Dataset) -> str:
    """A hash of the entities' values and labels."""
    digest = hashlib.sha256()
    for entity in dataset.entities:
        for array in (entity.train, entity.test, entity.labels):
            digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:16]


def _settings(config: Config, dataset: Dataset) -> dict[str, Any]:
    # Two spellings of the same entities are one experiment.
    names = ",".join(entity.name for entity in dataset.entities)
    return config.deciding() | {"entities": names, "data": fingerprint(dataset)}


def _folder(config: Config, settings: dict[str, Any]) -> Path:
    if config.files.out_dir:
        return Path(config.files.out_dir).expanduser()
    hashed = format1.without_added(settings, type(config.method))
    digest = hashlib.sha256(json.dumps(hashed, sort_keys=True).encode()).hexdigest()[:8]
    model = settings["model"].rpartition(":")[2]  # Windows allows no colon in a name
    return Path(f"runs/{model}_{short_name(settings['dataset'])}_{digest}")


def _check(folder: Path, settings: dict[str, Any]) -> None:
    if not (folder / _MARKER).exists():
        if taken := [name for name in _OURS if (folder / name).exists()]:
            raise JaxadError(f"{folder} already holds {taken[0]}, of unknown settings: {_CURE}")
    elif differences := _differences(_saved_settings(folder), settings):
        raise JaxadError(f"{folder} was made with {differences[0]}: {_CURE}")
    elif _lacks_code_hash(folder, settings) and (folder / "results.json").exists():
        raise JaxadError(
            f"an earlier jaxad finished {folder} without recording the code of"
            f" {settings['model']}, which may have changed: {_CURE}"
        )


def _extend(folder: Path, settings: dict[str, Any]) -> None:
    """If more epochs are asked for than before, make the folder that of an unfinished run."""
    saved = _saved_settings(folder)
    if _has_fewer_epochs(saved, settings):
        note(f"note: extending the run from {saved['epochs']} to {settings['epochs']} epochs.")
        for name in ("results.json", "fitted/index.json", *_PICTURES):
            (folder / name).unlink(missing_ok=True)
        longer = saved | {"epochs": settings["epochs"]}
        write_json(folder / _MARKER, {"format_version": FORMAT_VERSION, "settings": longer})


def _has_fewer_epochs(saved: dict[str, Any], settings: dict[str, Any]) -> bool:
    return isinstance(saved.get("epochs"), int) and saved["epochs"] < settings.get("epochs", 0)


def _lacks_code_hash(folder: Path, settings: dict[str, Any]) -> bool:
    wanted = "code_hash" in settings and (folder / _MARKER).exists()
    return wanted and "code_hash" not in _saved_settings(folder)


def _saved_settings(folder: Path) -> dict[str, Any]:
    marker = folder / _MARKER
    try:
        content = json.loads(marker.read_bytes())
        newer, saved = content["format_version"] > FORMAT_VERSION, dict(content["settings"])
    except (ValueError, KeyError, TypeError):
        raise JaxadError(f"{marker} is damaged, or not an experiment's: {_CURE}") from None
    if newer:
        raise JaxadError(f"{folder} was made by a newer jaxad: upgrade, {_CURE}")
    return saved


def _differences(saved: dict[str, Any], settings: dict[str, Any]) -> list[str]:
    earlier = format1.completed(saved, import_method(settings["model"]))
    earlier.setdefault("code_hash", settings.get("code_hash"))
    if _has_fewer_epochs(saved, settings):
        earlier["epochs"] = settings["epochs"]
    hashes = {"data": "other data", "code_hash": f"other code for {settings['model']}"}
    return [
        hashes.get(name, f"{name}={earlier.get(name)!s:.40}, not {value!s:.40}")
        for name, value in settings.items()
        if earlier.get(name) != value
    ]
