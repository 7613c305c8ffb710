"""Orbax checkpoints of a training run, from which it resumes to the same result."""

import hashlib
import shutil
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from jaxad.errors import JaxadError
from jaxad.saving.arrays import load_arrays, save_arrays
from jaxad.training import devices

FORMAT_VERSION = 1

Tree = TypeVar("Tree")


class Checkpoints:
    """Keeps the latest state of each group of entities, in `folder/<group>/<epoch>`.

    A group that finishes is always saved, unless the weights are `disposable` and the work so far
    has taken less than `every_seconds`.
    """

    def __init__(self, folder: Path, every_seconds: float, disposable: bool = False) -> None:
        self._folder, self.every_seconds, self._disposable = folder, every_seconds, disposable
        self._began = self._saved_at = time.monotonic()

    def due(self, finished: bool = False) -> bool:
        """Whether it is time to save. All hosts take part, so the first one's clock decides."""
        if finished and not self._disposable:
            return True
        since = self._began if finished else self._saved_at
        return devices.first_host_says(time.monotonic() - since >= self.every_seconds)

    def save(self, names: Sequence[str], epoch: int, tree: PyTree[np.ndarray]) -> None:
        """Save a group's state, then remove its earlier ones."""
        path = self._group(names) / str(epoch)
        if jax.process_index() == 0:  # Every host holds the same state.
            content = {"format_version": np.array(FORMAT_VERSION), "arrays": _by_path(tree)}
            save_arrays(path, content, compressed=False)
            for other in set(path.parent.iterdir()) - {path}:
                shutil.rmtree(other, ignore_errors=True)
        self._saved_at = time.monotonic()

    def has(self, names: Sequence[str]) -> bool:
        """Whether these entities have been saved as a group."""
        return bool(self._saved(names))

    def restore(
        self, names: Sequence[str], fresh: Tree, adapt: Callable[[Tree], Tree] = lambda tree: tree
    ) -> Tree:
        """A group's latest state, which `adapt` gives the shapes of `fresh`, or else `fresh`."""
        if not (saved := self._saved(names)):
            return fresh
        path = max(saved, key=lambda path: int(path.name))
        cure = f"delete {path.parent} to train those entities again"
        try:
            content = load_arrays(path)
        except JaxadError as error:
            raise JaxadError(f"{error}; {cure}") from error
        if content.get("format_version", 0) > FORMAT_VERSION:
            raise JaxadError(f"{path} was written by a newer jaxad: upgrade, or {cure}")
        found, expected = content.get("arrays", {}), _by_path(fresh)
        if found.keys() == expected.keys():
            tree = adapt(jax.tree.unflatten(jax.tree.structure(fresh), map(found.get, expected)))
            # Orbax does not check the shapes of NumPy arrays.
            if jax.tree.map(np.shape, _by_path(tree)) == jax.tree.map(np.shape, expected):
                return tree
        raise JaxadError(f"{path} holds another model than this one; {cure}")

    def _saved(self, names: Sequence[str]) -> list[Path]:
        # A folder gets its plain number only once it is complete.
        return [path for path in self._group(names).glob("*") if path.name.isdigit()]

    def _group(self, names: Sequence[str]) -> Path:
        return self._folder / hashlib.sha256("\n".join(names).encode()).hexdigest()[:12]


def _by_path(tree: PyTree[np.ndarray]) -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="-"): leaf for path, leaf in leaves}
