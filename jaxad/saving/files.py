"""Writing files so that a reader, or a crash, never meets half of one."""

import contextlib
import errno
import glob
import hashlib
import json
import math
import os
import sys
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import platformdirs

from jaxad.errors import JaxadError

_YOUNG_SECONDS = 1.0  # A partial file is locked well within this time of being made.


def cache_dir() -> Path:
    """The user's own cache folder, which `JAXAD_CACHE` overrides."""
    return Path(os.environ.get("JAXAD_CACHE") or platformdirs.user_cache_dir("jaxad"))


def sha256(path: Path) -> str:
    """The hash of a file's contents."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def sync(path: Path) -> None:
    """Wait until a file's contents, or a folder's list of names, would survive a power cut."""
    is_folder = path.is_dir()
    try:
        descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        # Windows and some network file systems cannot sync a folder.
        if not is_folder or error.errno in (errno.EIO, errno.ENOSPC):
            raise


def make_folder(path: Path) -> None:
    """Create a folder and its parents, so that they survive a power cut."""
    new = [folder for folder in (path, *path.parents) if not folder.exists()]
    path.mkdir(parents=True, exist_ok=True)
    for folder in new:
        sync(folder.parent)


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` only if the block ends without an error."""
    make_folder(path.parent)
    # The name is shortened, since the whole of it may be as long as the file system allows.
    stem = f".{path.name[:40]}."
    _sweep(path.parent, f"{glob.escape(stem)}{'[0-9a-f]' * 8}.partial")
    partial = path.with_name(f"{stem}{uuid.uuid4().hex[:8]}.partial")
    try:
        with _naming(path), partial.open("wb") as file:
            if sys.platform != "win32":  # There, being open protects it.
                _try_to_lock(file.fileno())
            yield file
            file.flush()
            os.fsync(file.fileno())
            os.utime(partial)  # It is about to be unlocked, and must not be swept.
        partial.replace(path)
        sync(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def append(path: Path, content: bytes) -> None:
    """Add to the end of a file, and wait until that would survive a power cut."""
    with _naming(path), path.open("ab") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


@contextlib.contextmanager
def locked(path: Path, seconds: float, busy: str) -> Iterator[None]:
    """Hold a lock file, which is gone afterwards. If another holds it too long, raise `busy`."""
    make_folder(path.parent)
    deadline = time.monotonic() + seconds
    while True:
        with path.open("ab") as file:
            is_ours = _try_to_lock(file.fileno()) is not False
            # The last holder may have deleted the file that was opened here.
            if is_ours and path.exists() and os.path.samestat(path.stat(), os.fstat(file.fileno())):
                try:
                    yield
                finally:
                    with contextlib.suppress(OSError):  # Windows deletes no open file.
                        path.unlink()
                return
        if time.monotonic() > deadline:
            raise JaxadError(busy)
        time.sleep(0.02)


def _try_to_lock(descriptor: int) -> bool | None:
    """Lock a file until it is closed, or its process is killed. None if that cannot be done."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:  # Some network file systems have no locks.
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


def _sweep(folder: Path, pattern: str) -> None:
    """Delete the partial files of writers that were killed."""
    for partial in folder.glob(pattern):
        with contextlib.suppress(OSError):
            with partial.open("rb") as file:
                is_free = _try_to_lock(file.fileno())
            if is_free and time.time() - partial.stat().st_mtime > _YOUNG_SECONDS:
                partial.unlink()


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    """A full disk's error names no file by itself."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) and not error.filename:
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically. Bytes of a file's name that are not UTF-8 are escaped."""
    with atomic_write(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def write_json(path: Path, value: Any) -> None:
    """Write JSON atomically."""
    write_text(path, as_json(value) + "\n")


def as_json(value: Any) -> str:
    """JSON has no NaN or infinity, so those become null."""
    return json.dumps(_without_nan(value), indent=2, allow_nan=False)


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
