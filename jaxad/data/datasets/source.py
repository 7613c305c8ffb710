"""What each data set's module tells the registry, and what it is given to read from."""

import dataclasses
import operator
import posixpath
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import numpy as np

from jaxad.data.series import Entity
from jaxad.errors import JaxadError
from jaxad.saving.files import sha256

GITHUB = "https://raw.githubusercontent.com"
TRANAD_DATA = f"{GITHUB}/imperial-qore/TranAD/7ffb98d0c18189cc3d9ab732b4cb0278200a0af0/data"
ASK_ITRUST = "Ask iTrust at https://www.sutd.edu.sg/itrust/request-for-datasets/"
TRAINS_ON_TEST = "As in TranAD's official code, the training data is the test data."


@dataclasses.dataclass
class Folder:
    """One load's view of a data set's folder. Files are named relative to `path`."""

    path: Path
    cure: str  # what to do about a damaged file
    convention: str = "standard"
    notes: list[str] = dataclasses.field(default_factory=list)
    _digests: dict[str, str] = dataclasses.field(default_factory=dict)

    def has(self, file: str) -> bool:
        return (self.path / file).is_file()

    def glob(self, pattern: str) -> list[Path]:
        """Matching files, without the hidden ones that macOS leaves beside copies."""
        return sorted(path for path in self.path.glob(pattern) if not path.name.startswith("."))

    def sha256(self, file: str) -> str:
        """Computed once, as both the parse cache and the published hashes ask for it."""
        if file not in self._digests:
            self._digests[file] = sha256(self.path / file)
        return self._digests[file]

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def damaged(self, file: str, problem: str) -> JaxadError:
        """The error to raise for a file that is here but cannot be used."""
        return JaxadError(f"{self.path / file} is damaged ({problem}): {self.cure}.")

    def check_channels(
        self, train_file: str, train: np.ndarray, test_file: str, test: np.ndarray
    ) -> None:
        self._check_sizes("channels", (train.shape[1], train_file), (test.shape[1], test_file))

    def check_rows(
        self, test_file: str, test: np.ndarray, label_file: str, labels: np.ndarray
    ) -> None:
        self._check_sizes("rows", (len(test), test_file), (len(labels), label_file))

    def _check_sizes(self, unit: str, one: tuple[int, str], other: tuple[int, str]) -> None:
        # The error names the smaller file, since damage loses more often than it adds.
        (few, small), (many, large) = sorted([one, other])
        if few != many:
            raise self.damaged(small, f"it has {few:,} {unit}, but {large} has {many:,}")

    def split(
        self, file: str, entity: str, values: np.ndarray, labels: np.ndarray, train_rows: int
    ) -> Entity:
        """An entity from one series, whose first rows train and whose other rows test."""
        if not 0 < train_rows < len(values):
            raise self.damaged(file, f"its {len(values):,} rows are too few to train and test on")
        if labels[:train_rows].any():
            self.note("Some training rows are anomalous; they are kept, and their labels unused.")
        return Entity(entity, values[:train_rows], values[train_rows:], labels[train_rows:])


def _no_files(folder: Folder, entity: str) -> list[str]:
    return []


@dataclasses.dataclass(frozen=True)
class Source:
    """A data set: where it lives, which entities it has, and how to read one."""

    folder: str  # under the data folder
    entities: Callable[[Folder], Iterable[str]]  # the published ones, and any others found here
    read: Callable[[Folder, str], Entity]
    files: Callable[[Folder, str], list[str]] = _no_files  # that one entity needs
    optional_files: Callable[[Folder, str], list[str]] = _no_files
    # Where the files can be downloaded from: one address, or one for each subfolder.
    address: str | Mapping[str, str] | None = None
    how_to_get: str = ""  # for a data set with no address
    answers_to: Callable[[str, str], bool] = operator.eq  # (entity, short name), in lower case
    published_entities: int = 0  # for a data set whose entities are known only by their files
    other_entities: tuple[str, ...] = ()  # that load only when they are named

    def key(self, file: str) -> str:
        """A file's path under the data folder, by which mirrors and hashes know it."""
        return posixpath.join(self.folder, file)
