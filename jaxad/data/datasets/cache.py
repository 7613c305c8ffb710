"""Keeping parsed files as arrays, so that a second load is quick."""

import contextlib
import hashlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

import jaxad
from jaxad.data.datasets.source import Folder
from jaxad.saving.files import atomic_write, cache_dir

Arrays = dict[str, np.ndarray]


def cached(folder: Folder, file: str, parse: Callable[[Folder, str], Arrays]) -> Arrays:
    """`parse(folder, file)`, from the cache if these very bytes have been parsed before."""
    # An entry is named by place and stamped by contents, so edits replace it and never pile up.
    place = f"{(folder.path / file).resolve()!r} {parse.__module__}.{parse.__qualname__}"
    entry = cache_dir() / "parsed" / f"{hashlib.sha256(place.encode()).hexdigest()[:32]}.npz"
    stamp = f"{jaxad.__version__} {folder.sha256(file)}"
    arrays = _read_entry(entry, stamp)
    if arrays is None:
        arrays = parse(folder, file)
        with contextlib.suppress(OSError), atomic_write(entry) as output:
            np.savez(output, stamp=_stamp_for(stamp, arrays), **arrays)  # type: ignore[arg-type]
    return arrays


def _stamp_for(stamp: str, arrays: Arrays) -> str:
    # Zip checksums cover each array, but not the list of them.
    return " ".join([stamp, *sorted(arrays)])


def _read_entry(entry: Path, stamp: str) -> Arrays | None:
    # Damage can surface as almost any error, from zipfile or NumPy, and each means "parse again".
    with contextlib.suppress(Exception), entry.open("rb") as file:
        arrays = dict(np.load(file, allow_pickle=False))
        if str(arrays.pop("stamp")) == _stamp_for(stamp, arrays):
            return arrays
    return None
