"""What the benchmark needs of a PyTorch model."""

import abc
import importlib
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

from experiments.speed.pytorch import REFERENCES

Windows = Float[Tensor, "batch time channel"]
Scalar = Float[Tensor, ""]


class Reference(nn.Module, abc.ABC):
    """One model, made from the settings of the method that it copies."""

    # Windows that the tuned style scores at once. The benchmark tries sizes around this.
    scoring_batch: int

    def __init__(self, channels: int, settings: Mapping[str, Any], tuned: bool) -> None:
        super().__init__()
        self.settings, self.tuned = dict(settings), tuned
        self.span: int = settings["window"]  # rows of input

    def make_optimizers(self) -> list[torch.optim.Optimizer]:
        """One for each objective."""
        return [self.adam(list(self.parameters()))]

    def adam(self, parameters: list[nn.Parameter], decay: float = 0.0) -> torch.optim.Optimizer:
        """Stock Adam for the plain style, and the fused one for the tuned."""
        kind = torch.optim.AdamW if decay else torch.optim.Adam
        rate = self.settings["learning_rate"]
        return kind(parameters, rate, weight_decay=decay, fused=self.tuned or None)

    def prepare_for_vmap(self) -> None:
        """Avoid from now on what `torch.func.vmap` cannot batch."""

    def plain_step(
        self, windows: Windows, epoch: Scalar, optimizers: Sequence[torch.optim.Optimizer]
    ) -> Scalar:
        """One update as the public code makes it. Gives the last loss."""
        loss = self.loss(0, windows, epoch)
        optimizers[0].zero_grad()
        loss.backward()
        optimizers[0].step()
        return loss

    @abc.abstractmethod
    def loss(self, objective: int, windows: Windows, epoch: Scalar) -> Scalar:
        """An objective's loss, whose backward pass does no work that its update does not need."""

    @abc.abstractmethod
    def score(self, windows: Windows) -> Float[Tensor, "batch *block"]:
        """The score of each window's last row, or of all its rows."""


def make_reference(name: str, channels: int, settings: Mapping[str, Any], tuned: bool) -> Reference:
    """A freshly initialised reference of the method registered as `name`."""
    module = importlib.import_module(f"{__package__}.{name}")
    return getattr(module, REFERENCES[name])(channels, settings, tuned)
