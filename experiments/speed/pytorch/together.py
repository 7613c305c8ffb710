"""Many entities' references under one `vmap`, so that a step of all is one round of kernels."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn
from torch.func import functional_call, vmap
from torch.nn.utils.rnn import pad_sequence

from experiments.speed.pytorch.reference import Reference, Scalar, Windows

Weights = dict[str, Tensor]


class Trainer:
    """Trains references of one shape, each on its own windows, as if each were alone.

    Their weights move into buffers with a row for each entity. Each row is a tensor of its own to
    the fused Adam, which therefore counts steps by entity, and can leave some entities out.
    """

    def __init__(
        self, references: Sequence[Reference], windows: Sequence[Windows], compiled: bool
    ) -> None:
        # With the longest first, the entities that still have batches are always the first few.
        longest_first = sorted(range(len(windows)), key=lambda index: -len(windows[index]))
        references = [references[index] for index in longest_first]
        self.counts = [len(windows[index]) for index in longest_first]
        self._windows = torch.cat([windows[index] for index in longest_first])
        self._model, self._compiled = _Methods(references[0]), compiled
        self._losses = _compile(self._summed_losses) if compiled else self._summed_losses

        own_optimizers = references[0].make_optimizers()
        groups = _by_objectives(references[0], own_optimizers)
        self._shapes = list(groups.values())
        self._buffers = [_gather(references, shapes) for shapes in self._shapes]
        self._gradients = [torch.zeros_like(buffer) for buffer in self._buffers]
        self._objectives = []
        for objective, own in enumerate(own_optimizers):
            changed = [index for index, which in enumerate(groups) if objective in which]
            rows = [
                _with_gradient(self._buffers[index][entity], self._gradients[index][entity])
                for entity in range(len(references))
                for index in changed
            ]
            optimizer = references[0].adam(rows, own.defaults["weight_decay"])
            self._objectives.append((changed, rows, optimizer))

    def train(self, orders: Sequence[Int[Tensor, " _window"]], size: int, epoch: Scalar) -> None:
        """Take each entity through its windows in this order. They are ordered as `counts` is."""
        self._model.train()
        device, size = self._windows.device, min(size, self.counts[0])
        starts = itertools.accumulate(self.counts, initial=0)
        chosen = _padded([start + one for start, one in zip(starts, orders, strict=False)], size)
        real = _padded([torch.ones(len(one)) for one in orders], size).unflatten(1, (-1, size))
        shares = real.to(self._windows.dtype)
        shares /= shares.sum(2, keepdim=True).clamp(min=1)
        active_by_step = real[:, :, 0].count_nonzero(0).tolist()
        chosen = chosen.unflatten(1, (-1, size)).transpose(0, 1).contiguous().to(device)
        shares, epoch = shares.transpose(0, 1).contiguous().to(device), epoch.to(device)
        for step, active in enumerate(active_by_step):
            # A compiled program has one shape, so it also works on the entities that have finished.
            width = len(orders) if self._compiled else active
            windows = self._windows[chosen[step, :width]]
            self._step(windows, shares[step, :width], epoch, active)

    def _step(self, windows: Tensor, shares: Tensor, epoch: Scalar, active: int) -> None:
        width = len(windows)
        for objective, (changed, rows, optimizer) in enumerate(self._objectives):
            buffers = [
                buffer[:width].requires_grad_(index in changed)
                for index, buffer in enumerate(self._buffers)
            ]
            loss = self._losses(objective, buffers, windows, shares, epoch)
            found = torch.autograd.grad(loss, [buffers[index] for index in changed])
            for index, gradient in zip(changed, found, strict=True):
                self._gradients[index][:width] = gradient
            optimizer.param_groups[0]["params"] = rows[: active * len(changed)]
            optimizer.step()

    def _summed_losses(
        self,
        objective: int,
        buffers: list[Tensor],
        windows: Float[Tensor, "entity batch time channel"],
        shares: Float[Tensor, "entity batch"],
        epoch: Scalar,
    ) -> Scalar:
        def of_window(weights: Weights, window: Tensor) -> Tensor:
            return self._model.call(weights, "loss", objective, window[None], epoch)

        weights: Weights = {}
        for buffer, shapes in zip(buffers, self._shapes, strict=True):
            weights |= _split(buffer, shapes)
        # Each loss is a mean over windows, so one for each window lets the padding weigh nothing.
        of_batch = vmap(of_window, (None, 0), randomness="different")
        return (shares * vmap(of_batch, randomness="different")(weights, windows)).sum()


class Scorer:
    """Scores with references of one shape, each on its own rows."""

    def __init__(self, references: Sequence[Reference], compiled: bool) -> None:
        self._references, self._model = references, _Methods(references[0])
        self._compiled = compiled
        self._scores = _compile(self._of_each) if compiled else self._of_each

    def score(
        self, series: Sequence[Float[Tensor, "_time channel"]], stride: int, size: int
    ) -> list[Tensor]:
        """On the CPU, the scores of each series' windows, `size` of each at a time."""
        self._model.eval()
        span = self._model.reference.span
        counts = [(len(rows) - span) // stride + 1 for rows in series]
        order = sorted(range(len(series)), key=lambda index: -counts[index])
        each = [dict(self._references[index].named_parameters()) for index in order]
        weights = {name: torch.stack([one[name] for one in each]) for name in each[0]}
        whole = size * math.ceil(max(counts) / size) if self._compiled else max(counts)
        rows = pad_sequence([series[index] for index in order], batch_first=True)
        rows = nn.functional.pad(rows, (0, 0, 0, (whole - 1) * stride + span - rows.shape[1]))
        windows = rows.unfold(1, span, stride).transpose(2, 3)
        scores = rows.new_empty(len(series), whole, stride)
        for first in range(0, whole, size):
            width = len(series) if self._compiled else sum(count > first for count in counts)
            own = {name: value[:width] for name, value in weights.items()}
            found = self._scores(own, windows[:width, first : first + size].contiguous())
            scores[:width, first : first + size] = found.reshape(width, -1, stride)
        by_entity = dict(zip(order, scores.cpu(), strict=True))
        return [by_entity[index][:count].flatten() for index, count in enumerate(counts)]

    def _of_each(self, weights: Weights, windows: Tensor) -> Tensor:
        return vmap(lambda own, batch: self._model.call(own, "score", batch))(weights, windows)


class _Methods(nn.Module):
    """Runs any method of a reference with other weights. `functional_call` runs only `forward`."""

    def __init__(self, reference: Reference) -> None:
        super().__init__()
        reference.prepare_for_vmap()
        self.reference = reference

    def forward(self, method: str, *arguments: Any) -> Tensor:
        return getattr(self.reference, method)(*arguments)

    def call(self, weights: Weights, method: str, *arguments: Any) -> Tensor:
        named = {f"reference.{name}": value for name, value in weights.items()}
        return functional_call(self, named, (method, *arguments), tie_weights=False)


def _compile(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """On a GPU this mode records CUDA graphs, whose outputs last only until the next call."""
    compiled = torch.compile(function, dynamic=False, fullgraph=True, mode="reduce-overhead")

    def call(*arguments: Any) -> Tensor:
        torch.compiler.cudagraph_mark_step_begin()
        return compiled(*arguments)

    return call


def _by_objectives(
    reference: Reference, optimizers: Sequence[torch.optim.Optimizer]
) -> dict[tuple[int, ...], dict[str, torch.Size]]:
    """The parameters' shapes, grouped by the objectives that change them."""
    changed = [set(optimizer.param_groups[0]["params"]) for optimizer in optimizers]
    groups: dict[tuple[int, ...], dict[str, torch.Size]] = {}
    for name, value in reference.named_parameters():
        objectives = tuple(index for index, own in enumerate(changed) if value in own)
        groups.setdefault(objectives, {})[name] = value.shape
    return groups


def _gather(
    references: Sequence[Reference], shapes: dict[str, torch.Size]
) -> Float[Tensor, "entity parameter"]:
    """One buffer of these parameters, of which the references' own become views."""
    each = [[reference.get_parameter(name) for name in shapes] for reference in references]
    buffer = torch.stack([nn.utils.parameters_to_vector(own).detach() for own in each])
    for row, own in zip(buffer, each, strict=True):
        nn.utils.vector_to_parameters(row, own)
    return buffer


def _split(buffer: Float[Tensor, "entity parameter"], shapes: dict[str, torch.Size]) -> Weights:
    parts = buffer.split([math.prod(shape) for shape in shapes.values()], dim=1)
    return {name: parts[index].unflatten(1, shapes[name]) for index, name in enumerate(shapes)}


def _with_gradient(row: Tensor, gradient: Tensor) -> nn.Parameter:
    parameter = nn.Parameter(row)
    parameter.grad = gradient
    return parameter


def _padded(sequences: list[Tensor], size: int) -> Tensor:
    """The sequences side by side, filled with zeros up to a multiple of `size`."""
    table = pad_sequence(sequences, batch_first=True)
    return nn.functional.pad(table, (0, -table.shape[1] % size))
