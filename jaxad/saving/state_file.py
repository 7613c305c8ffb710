"""The file from which a scheduled job, or a restarted stream, carries on where it stopped.

It is a NumPy archive of one array of bytes, which `packing` describes. The archive's checksum
finds damage, and it is replaced in one step, so a kill leaves the old state or the new.
"""

import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxad.errors import JaxadError
from jaxad.pipeline.monitor import Monitor
from jaxad.saving.files import atomic_write
from jaxad.saving.packing import pack, unpack

FORMAT = "jaxad state"
FORMAT_VERSION = 1
_AFRESH = "or delete it to start afresh"


def save_state(path: Path, monitor: Monitor, extra: dict[str, Any] | None = None) -> None:
    """Write the monitor's state, with an `extra` tree of arrays and JSON values."""
    tree = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "detector": monitor.detector.identity,
        "settings": _settings(monitor),
        "monitor": monitor.state(),
        "extra": extra or {},
    }
    with atomic_write(path.resolve()) as file:
        np.savez(file, jaxad_state=pack(tree))


def load_state(path: Path, monitor: Monitor) -> dict[str, Any]:
    """Restore a new monitor from the file, and give its `extra`. With no file, do nothing."""
    if not path.exists() or (path.is_file() and not path.stat().st_size):
        parent = next(one for one in path.absolute().parents if one.exists())
        if not parent.is_dir():
            raise JaxadError(f"cannot keep a state in {path}, since {parent} is a file")
        return {}
    tree = _read(path)
    if tree["format_version"] > FORMAT_VERSION:
        raise JaxadError(
            f"{path} was written by a newer jaxad, in format {tree['format_version']}, and this one"
            f" reads format {FORMAT_VERSION}: upgrade jaxad"
        )
    if tree["detector"] != monitor.detector.identity:
        raise JaxadError(
            f"{path} is the state of another detector, or of this one before it was fitted again:"
            f" name another file, {_AFRESH}"
        )
    for name, value in _settings(monitor).items():
        if (saved := tree["settings"].get(name)) != value:
            raise JaxadError(
                f"{path} was written with {name} {saved}, not {value}: keep to that, {_AFRESH}"
            )
    monitor.restore(tree["monitor"])
    return tree["extra"]


def _read(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise JaxadError(f"{path} is not a file: a state is kept in one, so choose another name")
    try:
        with zipfile.ZipFile(path) as archive:
            data = archive.read("jaxad_state.npy")
        tree = unpack(np.load(io.BytesIO(data), allow_pickle=False))
        if tree["format"] == FORMAT and isinstance(tree["format_version"], int):
            return tree
    except OSError as error:
        if error.strerror:
            raise JaxadError(f"{path} cannot be read: {error.strerror}") from None
    except Exception:  # zipfile, NumPy and JSON raise many kinds for bytes that are not theirs
        pass
    raise JaxadError(f"{path} is damaged, or is not a state file: name another file, {_AFRESH}")


def _settings(monitor: Monitor) -> dict[str, str]:
    """What a state depends on besides the detector. The other options only shape the output."""
    models = [system.fitted for system in monitor.common]
    values: dict[str, list[Any]] = {
        name: [getattr(model.method, name) for model in models]
        for name in models[0].method.scoring_settings
    }
    values["scored"] = [
        "all" if model.scored is None else np.flatnonzero(model.scored).tolist() for model in models
    ]
    values["adaptive"] = [monitor.options.adaptive]
    return {name: ",".join(map(str, each)) for name, each in values.items()}
