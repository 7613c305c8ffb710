"""What the host remembers from epoch to epoch: losses, times and early stopping."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxad.models.base.method import Params
from jaxad.models.base.neural import NeuralMethod


class History(NamedTuple):
    """One model's mean losses in each epoch."""

    losses: Float[np.ndarray, "epoch objective"]
    validation_losses: Float[np.ndarray, " epoch"]  # NaN if no rows are held out


class Progress(NamedTuple):
    """The record of a group of models. Epochs that were not run hold NaN."""

    epochs: Int[np.ndarray, " model"]  # how many each has finished
    losses: Float[np.ndarray, "model epoch objective"]
    validation_losses: Float[np.ndarray, "model epoch"]
    seconds: Float[np.ndarray, " epoch"]
    best_params: Params | None  # kept only for early stopping

    @classmethod
    def start(cls, method: NeuralMethod, params: Params, models: int) -> "Progress":
        """The record before the first epoch."""
        return cls(
            np.zeros(models, np.int32),
            np.full((models, method.epochs, len(method.objectives())), np.nan),
            np.full((models, method.epochs), np.nan),
            np.full(method.epochs, np.nan),
            jax.tree.map(np.copy, params) if method.patience else None,
        )

    def of(self, models: Int[np.ndarray, " kept"]) -> "Progress":
        """The record of some of the models, with their share of the time."""
        kept = jax.tree.map(lambda x: x[models], self._replace(seconds=None))  # type: ignore[arg-type]
        return kept._replace(seconds=self.seconds * len(models) / len(self.epochs))

    def with_room_for(self, epochs: int) -> "Progress":
        """The same record, for a run that has been extended to this many epochs."""
        added = (0, max(0, epochs - len(self.seconds)))
        return self._replace(
            losses=np.pad(self.losses, ((0, 0), added, (0, 0)), constant_values=np.nan),
            validation_losses=np.pad(
                self.validation_losses, ((0, 0), added), constant_values=np.nan
            ),
            seconds=np.pad(self.seconds, added, constant_values=np.nan),
        )

    def history(self, model: int) -> History:
        """One model's losses so far."""
        ran = self.epochs[model]
        return History(self.losses[model, :ran], self.validation_losses[model, :ran])

    def best_epochs(self) -> Int[np.ndarray, " model"]:
        """The epoch, from 1, with the lowest validation loss so far."""
        return np.nan_to_num(self.validation_losses, nan=np.inf).argmin(axis=1) + 1

    def active(
        self, method: NeuralMethod, windows: Int[np.ndarray, " model"]
    ) -> Bool[np.ndarray, " model"]:
        """Which models should train for another epoch, given each one's training windows."""
        stale = self.epochs - self.best_epochs() >= (method.patience or np.inf)
        steps = self.epochs * np.ceil(windows / method.batch_size)
        stopped = stale & (steps >= method.steps_before_stopping)
        return (self.epochs < method.epochs) & ~stopped & ~self.diverged()

    def diverged(self) -> Bool[np.ndarray, " model"]:
        """Which models' last epoch was recorded without a loss."""
        last = self.losses[np.arange(len(self.epochs)), self.epochs - 1, 0]
        return (self.epochs > 0) & np.isnan(last)

    def record(
        self,
        active: Bool[np.ndarray, " model"],
        losses: Float[np.ndarray, "model objective"],
        validation_losses: Float[np.ndarray, " model"],
        seconds: float,
        fetch_params: Callable[[], Params],
    ) -> None:
        """Add an epoch of the active models, and keep the parameters of those at their best."""
        index = self.epochs.max()
        self.epochs[active] += 1
        self.losses[active, index] = losses[active]
        self.seconds[index] = seconds
        self.validation_losses[active, index] = validation_losses[active]
        if self.best_params is None:
            return
        improved = self.best_epochs() == index + 1
        if improved.any():
            leaves = map(jax.tree.leaves, (self.best_params, fetch_params()))
            for best, current in zip(*leaves, strict=True):
                best[improved] = current[improved]
