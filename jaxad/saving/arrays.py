"""Arrays on disk. Every call to Orbax is here, with what makes such a call safe."""

import concurrent.futures
import contextlib
import errno
import logging
import os
import re
import shutil
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from absl.logging import get_absl_logger
from jaxtyping import PyTree

from jaxad.errors import JaxadError
from jaxad.saving.files import cache_dir, make_folder, sync

# Orbax numbers its operations with one counter for the process, so two at once get mixed up.
_ORBAX_LOCK = threading.Lock()
_LATE_SECONDS = 0.5  # for the other writes to end, after one has failed
# Orbax reads a path as a glob pattern, TensorStore splits it at backslashes and needs UTF-8, both
# give meaning to some names, and a few top folders stand for cloud buckets.
_MISREAD = re.compile(r"[^\w /.:~-]|orbax-checkpoint|__lock|^/(gs|gcs|s3|az|hf)/", re.ASCII)


def save_arrays(path: Path, tree: PyTree[np.ndarray], compressed: bool = True) -> None:
    """Write nested dictionaries of arrays to a new folder.

    The folder appears only once it is whole, has reached the disk and has been read back.
    Of several hosts, each saves and loads by itself. Compressing takes most of the time.
    """
    workspace = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}.partial")
    written = workspace / "arrays"
    try:
        make_folder(workspace)
        with _path_for_orbax(written) as alias:
            _call_orbax(_orbax_save, alias, tree, compressed)
            for marker in alias.rglob("commit_success.txt"):
                marker.write_bytes(b"")  # It holds a path on this machine, and need only exist.
            if alias != written.resolve():
                _copy_folder(alias, written)
        for entry in [*written.rglob("*"), written]:
            sync(entry)
        if _contents(load_arrays(written)) != _contents(tree):
            raise ValueError("other arrays were read back")
        written.rename(path)
        sync(path.parent)
    except (OSError, ValueError) as error:  # TensorStore reports a full disk as a ValueError.
        raise _write_error(path.parent, error) from error
    finally:
        shutil.rmtree(workspace, ignore_errors=True)


def load_arrays(path: Path) -> PyTree[np.ndarray]:
    """Read what `save_arrays` wrote."""
    with _path_for_orbax(path) as alias:
        if alias != path.resolve():
            _copy_folder(path, alias)
        try:
            return jax.tree.map(np.array, _call_orbax(_orbax_load, alias))
        except ImportError:
            raise
        except Exception as error:  # Orbax and TensorStore raise many kinds for a damaged folder.
            raise JaxadError(f"{path} is damaged: its arrays cannot be read") from error


class _PythonThreadsOnly:
    """Standard error, less what is written by threads that Python did not start."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        is_foreign = threading.current_thread().name.startswith("Dummy-")
        return len(text) if is_foreign else self._stream.write(text)


@contextlib.contextmanager
def _without_late_tracebacks() -> Iterator[None]:
    """Once a write has failed, TensorStore's threads print a traceback for each that ends later."""
    with contextlib.redirect_stderr(sys.stderr and _PythonThreadsOnly(sys.stderr)):  # type: ignore[type-var]
        try:
            yield
        except Exception:
            time.sleep(_LATE_SECONDS)
            raise


@_without_late_tracebacks()
def _orbax_save(path: Path, tree: PyTree[np.ndarray], compressed: bool) -> None:
    import orbax.checkpoint as ocp  # slow to import, and most commands never need it

    if jax.process_count() == 1:
        context = ocp.v1.Context()
        context.array.saving.use_compression = compressed
        with context:
            ocp.v1.save(path, tree)
        return
    # `v1.save` waits for every host, whatever its options say. `v1.load` reads this layout too.
    host = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(host, {host}, f"jaxad-{host}")
    handler = ocp.PyTreeCheckpointHandler(
        use_zarr3=True, use_compression=compressed, multiprocessing_options=alone
    )
    with contextlib.closing(ocp.Checkpointer(handler, multiprocessing_options=alone)) as writer:
        writer.save(path, tree)


def _orbax_load(path: Path) -> PyTree[np.ndarray]:
    from orbax.checkpoint import v1 as ocp

    context = ocp.Context()
    context.multiprocessing.primary_host = jax.process_index()
    context.multiprocessing.active_processes = {jax.process_index()}
    with context:
        return ocp.load(path)


def _call_orbax(function: Callable[..., Any], *arguments: Any) -> Any:
    """Make one call at a time, without changing the caller's event loop or logging."""
    # Orbax unsets the event loop of the thread that calls it, so it gets a thread of its own.
    with _ORBAX_LOCK, _logging_left_alone(), concurrent.futures.ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


@contextlib.contextmanager
def _logging_left_alone() -> Iterator[None]:
    """Keep Orbax from configuring the caller's logging, and from filling the caller's log."""

    def is_not_from_orbax(record: logging.LogRecord) -> bool:
        # It logs each step, and a traceback from each thread for an error that it then raises.
        return "orbax" not in Path(record.pathname).parts

    # Orbax logs through absl, which calls `basicConfig` if the root logger has no handler.
    stand_in = logging.StreamHandler()
    stand_in.setLevel(logging.WARNING)  # as Python logs when there is no handler
    if not logging.root.handlers:
        logging.root.addHandler(stand_in)
    get_absl_logger().addFilter(is_not_from_orbax)
    try:
        yield
    finally:
        get_absl_logger().removeFilter(is_not_from_orbax)
        logging.root.removeHandler(stand_in)


@contextlib.contextmanager
def _path_for_orbax(path: Path) -> Iterator[Path]:
    """`path` made absolute or, if Orbax would misread that, a temporary path to use for it."""
    path = path.resolve()
    parent = _plain_temporary_folder() if _MISREAD.search(path.as_posix()) else None
    if parent is None:
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="jaxad-", dir=parent) as folder:
        yield Path(folder) / "arrays"


def _plain_temporary_folder() -> Path | None:
    candidates = [Path("/tmp"), cache_dir()]
    with contextlib.suppress(OSError):
        candidates.insert(0, Path(tempfile.gettempdir()))
    for folder in map(Path.resolve, candidates):
        if os.access(folder, os.W_OK) and not _MISREAD.search(folder.as_posix()):
            return folder
    return None


def _copy_folder(source: Path, target: Path) -> None:
    # `copytree` would also copy permissions, which some file systems refuse.
    target.mkdir()
    for entry in source.iterdir():
        copy = _copy_folder if entry.is_dir() else shutil.copyfile
        copy(entry, target / entry.name)


def _contents(tree: PyTree[np.ndarray]) -> list[tuple[Any, ...]]:
    leaves = [(path, np.asarray(leaf)) for path, leaf in jax.tree.leaves_with_path(tree)]
    return [(path, leaf.dtype, leaf.shape, leaf.tobytes()) for path, leaf in leaves]


def _write_error(folder: Path, error: Exception) -> OSError:
    """One line that names the folder and the cause, which TensorStore buries in a long report."""
    if isinstance(error, OSError) and error.errno:
        return OSError(error.errno, error.strerror, str(folder))
    if code := re.search(r"OS error (\d+)|os_error_code='(\d+)'", str(error)):
        number = int(code[1] or code[2])
        return OSError(number, os.strerror(number), str(folder))
    return OSError(errno.EIO, "The arrays could not be written and read back", str(folder))
