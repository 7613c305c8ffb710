"""A detector's folder: `detector.json`, and the Orbax checkpoint of arrays that it names.

The JSON file is replaced in one step, after the new arrays have reached the disk and been read
back, and before the old ones go. So whenever a save is cut short, the folder holds either the old
detector or the new one. What the two hold is the business of `detectors`.
"""

import contextlib
import errno
import hashlib
import json
import os
import re
import shutil
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxad.errors import JaxadError
from jaxad.saving.arrays import load_arrays, save_arrays
from jaxad.saving.files import atomic_write, make_folder, sha256

FORMAT = "jaxad detector"
MANIFEST = "detector.json"
_ARRAYS = re.compile(r"arrays-[0-9a-f]{12}")
_UNFINISHED = re.compile(r"arrays-[0-9a-f]{12}\..*(partial|tmp.*)|\.detector\.json\..*\.partial")
# What an interrupted save, or a file browser, may leave in the folder.
_LITTER = re.compile(r"arrays-[0-9a-f]{12}\..*|\.detector\.json\..*|\.DS_Store|Thumbs\.db")
_WRITE_LOCK = threading.Lock()


def check_destination(folder: Path) -> None:
    """Refuse a place that holds anything but a detector."""
    if not folder.exists():
        parent = next(path for path in folder.absolute().parents if path.exists())
        if not parent.is_dir():
            raise JaxadError(f"cannot save in {folder}, since {parent} is a file")
        if not os.access(parent, os.W_OK):
            raise JaxadError(f"cannot save in {folder}: {parent} is read-only, so choose another")
        return
    cure = "a detector is saved as a folder of its own, so choose a new name"
    if not folder.is_dir():
        raise JaxadError(f"{folder} is a file: {cure}")
    if not os.access(folder, os.W_OK):
        raise JaxadError(f"cannot save in {folder}: it is read-only, so choose another")
    names = sorted(path.name for path in folder.iterdir() if not _LITTER.fullmatch(path.name))
    foreign = [name for name in names if not _ARRAYS.fullmatch(name)]
    if MANIFEST in names and (len(foreign) < len(names) or _peek(folder).get("format") == FORMAT):
        return
    if foreign:
        raise JaxadError(f"{folder} holds {foreign[0]} and is not a saved detector: {cure}")


def is_part(path: Path, folder: Path) -> bool:
    """Whether `path` is one of the files of the detector in `folder`."""
    path, folder = path.resolve(), folder.resolve()
    top = path.relative_to(folder).parts[:1] if path.is_relative_to(folder) else ()
    return any(name == MANIFEST or _ARRAYS.fullmatch(name) for name in top)


def saved_model(folder: Path) -> str:
    """The name of the saved method, unchecked, or else empty. Unlike `read`, it starts no JAX."""
    with contextlib.suppress(OSError):
        return str(_peek(folder).get("model", ""))
    return ""


def was_taught(folder: Path) -> bool:
    """Whether the folder holds a detector that has been taught some rows, unchecked."""
    with contextlib.suppress(OSError):
        return bool(_peek(folder).get("taught"))
    return False


def write(folder: Path, fields: dict[str, Any], tree: dict[str, Any]) -> None:
    """Save a detector in place of any that is in `folder`.

    Args:
        folder: a new or empty folder, or one that holds a detector.
        fields: JSON values for the manifest, `format_version` among them. The keys `format`,
            `layout`, `arrays`, `files` and `checksum` are taken.
        tree: nested dictionaries with text keys, whose leaves are numeric arrays or None.
    """
    check_destination(folder)
    arrays: dict[str, np.ndarray] = {}
    manifest = {"format": FORMAT, **fields, "layout": _outline(tree, arrays)}
    is_new = not folder.exists()
    target = folder / f"arrays-{uuid.uuid4().hex[:12]}"
    make_folder(folder)
    with _WRITE_LOCK, _locked(folder) as is_only_writer:
        replaced = _peek(folder).get("arrays")
        try:
            save_arrays(target, arrays)
            _write_manifest(folder, manifest, target)
        except BaseException:
            if _peek(folder).get("arrays") != target.name:
                shutil.rmtree(target, ignore_errors=True)
            if is_new:
                with contextlib.suppress(OSError):
                    folder.rmdir()
            raise
        # Killed saves leave files too, but without the lock those may be another save's.
        for path in list(folder.iterdir()):
            is_ours = _ARRAYS.fullmatch(path.name) or _UNFINISHED.fullmatch(path.name)
            if is_ours and path != target and (is_only_writer or path.name == replaced):
                _remove(path)


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[bool]:
    """Keep other processes from saving in `folder`. Gives False where that cannot be done.

    The lock is on the folder itself, so it leaves no file, and it ends with a killed process.
    """
    with contextlib.ExitStack() as stack:
        try:
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            stack.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)  # A fork may share it.
            is_locked = True
        except (ImportError, OSError):  # Windows, and some network file systems
            is_locked = False
        yield is_locked


def _write_manifest(folder: Path, manifest: dict[str, Any], arrays: Path) -> None:
    """Replace the manifest, which is the one step that turns the old detector into the new."""
    files = [path for path in sorted(arrays.rglob("*")) if path.is_file()]
    hashes = {path.relative_to(arrays).as_posix(): sha256(path) for path in files}
    manifest = json.loads(json.dumps(manifest | {"arrays": arrays.name, "files": hashes}))
    manifest["checksum"] = _checksum(manifest)
    text = json.dumps(manifest, indent=1, ensure_ascii=False) + "\n"
    content = text.encode(errors="backslashreplace")  # which JSON reads back as it was
    with atomic_write(folder / MANIFEST) as file:
        file.write(content)
        file.flush()
        if Path(file.name).read_bytes() != content:
            raise OSError(errno.EIO, f"{MANIFEST} could not be read back", str(folder))


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()


def read(folder: Path, newest_version: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The manifest and the tree that `write` saved, both checked against their checksums.

    A `format_version` above `newest_version` is refused.
    """
    manifest = _read_manifest(folder, newest_version)
    try:
        arrays = _read_arrays(folder, manifest)
    except (JaxadError, FileNotFoundError):
        if _read_manifest(folder, newest_version) == manifest:
            raise
        return read(folder, newest_version)  # Another process has just saved over it.
    return manifest, _filled(manifest["layout"], arrays)


def _outline(tree: Any, arrays: dict[str, np.ndarray], name: str = "") -> Any:
    """The tree as JSON, with its arrays moved to `arrays`. Orbax cannot hold None, an empty
    dictionary or an array without elements, so those stay in the outline."""
    if tree is None:
        return None
    if isinstance(tree, dict):
        return {key: _outline(branch, arrays, key) for key, branch in tree.items()}
    array = np.asarray(tree)
    if not array.size:
        return [array.dtype.name, *array.shape]
    key = f"{len(arrays)}-{re.sub(r'[^A-Za-z0-9]', '_', name)}"
    arrays[key] = array
    return key


def _filled(outline: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(outline, dict):
        return {key: _filled(branch, arrays) for key, branch in outline.items()}
    if isinstance(outline, list):
        return np.zeros(outline[1:], outline[0])
    return None if outline is None else arrays[outline]


def _peek(folder: Path) -> dict[str, Any]:
    """The folder's manifest, unchecked; empty if there is none that can be read."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
    except (FileNotFoundError, IsADirectoryError, ValueError, RecursionError):
        return {}
    return manifest if isinstance(manifest, dict) else {}


def _read_manifest(folder: Path, newest_version: int) -> dict[str, Any]:
    if not (folder / MANIFEST).is_file():
        found = "is a file, not a folder" if folder.exists() else "does not exist"
        found = f"has no {MANIFEST}" if folder.is_dir() else found
        raise JaxadError(
            f"{folder} is not a saved detector, as it {found}:"
            " give the folder that `jaxad fit --out=` or `Detector.save` wrote"
        )
    manifest = _peek(folder)
    version = manifest.get("format_version")
    if isinstance(version, int) and version > newest_version:
        raise JaxadError(
            f"{folder} was saved by a newer jaxad, in format {version}, and this one reads format"
            f" {newest_version}: upgrade jaxad"
        )
    named = _ARRAYS.fullmatch(str(manifest.get("arrays")))
    if not named or manifest.get("checksum") != _checksum(manifest):
        raise _damaged(folder, MANIFEST)
    return manifest


def _read_arrays(folder: Path, manifest: dict[str, Any]) -> dict[str, np.ndarray]:
    for name, expected in manifest["files"].items():
        path = folder / manifest["arrays"] / name
        if not path.is_file() or sha256(path) != expected:
            raise _damaged(folder, f"{manifest['arrays']}/{name}")
    return load_arrays(folder / manifest["arrays"])


def _damaged(folder: Path, name: str) -> JaxadError:
    return JaxadError(
        f"{folder} is damaged: {name} is not as it was saved; restore a copy, or fit again"
    )


def _checksum(manifest: dict[str, Any]) -> str:
    content = {key: value for key, value in manifest.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
