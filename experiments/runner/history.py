"""history.csv: each model's losses in each epoch, kept up to date while it trains."""

import contextlib
import math
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

import numpy as np

from jaxad.cli.csv_cells import cell
from jaxad.errors import JaxadError
from jaxad.models.base.method import Method
from jaxad.models.base.neural import NeuralMethod
from jaxad.saving.files import write_text
from jaxad.training.early_stopping import History

VALIDATION = "validation_loss"
# The file is always written whole, so writes are spaced out to take this share of the time.
_SHARE_OF_TIME = 0.01

# The cells that tell one model from the others.
Key = tuple[str, ...]


def loss_names(method: Method) -> list[str]:
    """The name of each training loss. A method without gradients has none."""
    if not isinstance(method, NeuralMethod):
        return []
    names, count = list(method.loss_names()), len(method.objectives())
    if len(set(names)) != count or len(names) != count:
        raise JaxadError(f"loss_names must give a name of its own to each of {count} objectives")
    return names


class HistoryFile:
    """The file of the models that `keys` name under `columns`. Leaving a `with` block flushes it.

    A model keeps the lines that an earlier run left until it is first updated, since a resumed run
    reads each checkpoint only when its turn comes.
    """

    def __init__(
        self, folder: Path, columns: Sequence[str], losses: Sequence[str], keys: Sequence[Key]
    ) -> None:
        self._path = folder / "history.csv"
        self._header = _joined([*columns, "epoch", *losses, VALIDATION]) + "\n"
        self._lines: dict[str, list[str]] = {_joined(key): [] for key in keys}
        self._waiting: dict[Key, History] = {}
        self._next_write = 0.0
        with (
            contextlib.suppress(FileNotFoundError),
            self._path.open(encoding="utf-8", errors="replace") as file,
        ):
            if file.readline() == self._header:
                for line in file:
                    self._lines.get(line.rsplit(",", len(losses) + 2)[0], []).append(line)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._write()

    def update(self, histories: Mapping[Key, History]) -> None:
        """Take the whole history so far of some of the models."""
        self._waiting |= histories
        if time.monotonic() >= self._next_write:
            self._write()

    def _write(self) -> None:
        if not self._waiting:
            return
        began = time.monotonic()
        for key, history in self._waiting.items():
            start = _joined(key)
            self._lines[start] = [
                f"{start},{epoch},{','.join(map(_number, values))}\n"
                for epoch, values in enumerate(np.column_stack(history).tolist(), start=1)
            ]
        self._waiting = {}
        lines = [line for own in self._lines.values() for line in own]
        write_text(self._path, self._header + "".join(lines))
        if lines:  # the first epoch shows at once
            self._next_write = began + (time.monotonic() - began) / _SHARE_OF_TIME


def _joined(cells: Sequence[str]) -> str:
    return ",".join(map(cell, cells))


def _number(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.7g}"
