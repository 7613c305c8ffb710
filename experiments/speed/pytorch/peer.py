"""A PyTorch reference as an entry in the benchmark."""

import math
import os
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed
from torch.utils.data import DataLoader, TensorDataset

from experiments.speed.options import Style, Workload
from experiments.speed.pytorch import together
from experiments.speed.pytorch.reference import Windows, make_reference
from jaxad.data.scaling import Values, fit_scaler
from jaxad.data.windows import pad_start


class Peer:
    """One of `style.processes` processes. They share out the models, or a lone model's batches."""

    def __init__(
        self, work: Workload, block: int, style: Style, rank: int, meeting: Path, device: str
    ) -> None:
        torch.set_num_threads(style.threads)
        torch.manual_seed(0)
        # Tiny values in the optimiser's state would slow a CPU down. XLA flushes them too.
        torch.set_flush_denormal(style.tuned)
        torch.backends.cudnn.allow_tf32 = False
        self._settings, self._block, self._style, self._rank = work.settings, block, style, rank
        self._device, self._epoch = torch.device(device), 0
        self._shares = style.processes if len(work.systems) == 1 else 1
        on_gpu = self._device.type == "cuda"
        if on_gpu:
            torch.cuda.set_device(self._device)
        if self._shares > 1:
            loopback = "lo0" if sys.platform == "darwin" else "lo"
            os.environ["GLOO_SOCKET_IFNAME"] = os.environ["NCCL_SOCKET_IFNAME"] = loopback
            distributed.init_process_group(
                "nccl" if on_gpu else "gloo", meeting.as_uri(), world_size=self._shares, rank=rank
            )
        systems = list(work.systems.values())
        trains, tests = ([system[part] for system in systems] for part in (0, 1))
        own = {0, *self._own(trains), *self._own(tests)}
        self._scalers = {i: fit_scaler([trains[i]], work.settings["scaling"]) for i in own}
        self._references = {
            i: make_reference(work.model, trains[i].shape[1], work.settings, style.tuned).to(device)
            for i in own
        }
        self._optimizers = {
            index: self._references[index].make_optimizers() for index in self._own(trains)
        }
        if self._shares > 1:
            for optimizer in self._optimizers[0]:
                optimizer.register_step_pre_hook(self._average_gradients)
        own_batch = self._references[0].scoring_batch
        self._scoring_batch: int = own_batch if style.tuned else work.settings["batch_size"]
        stride = work.settings["stride"] or block
        self._windows = {
            index: self._windows_of(index, trains[index], stride).contiguous()
            for index in self._optimizers
        }
        self._tests = {index: tests[index] for index in self._own(tests)}
        reference = type(self._references[0])
        self._loss, self._score = (
            self._compiled(function) for function in (reference.loss, reference.score)
        )
        self._trainers: list[together.Trainer] = []
        self._scorers: list[tuple[list[int], together.Scorer]] = []
        if style.together:
            self._stack()

    def train(self, part: float = 1.0) -> int:
        """One epoch of every model, or this `part` of it. Gives the windows trained on."""
        self._epoch += 1
        epoch, seen = torch.tensor(float(self._epoch)), 0
        size = self._settings["batch_size"]
        for trainer in self._trainers:
            orders = [self._order(self._part_of(count, part, size)) for count in trainer.counts]
            trainer.train(orders, size, epoch)
            seen += sum(map(len, orders))
        for index, optimizers in self._optimizers.items():
            reference, every = self._references[index].train(), self._windows[index]
            for batch in self._batches(every[: self._part_of(len(every), part, size)]):
                windows, own = self._share_of(batch)
                seen += own
                if not self._style.tuned:
                    reference.plain_step(windows, epoch, optimizers)
                    continue
                for objective, optimizer in enumerate(optimizers):
                    self._loss[len(batch) == size](reference, objective, windows, epoch).backward()
                    optimizer.step()
                    optimizer.zero_grad()
        if self._device.type == "cuda":
            torch.cuda.synchronize()
        return seen

    def score(self, part: float = 1.0) -> int:
        """Take every test row, or about this `part`, to a score. Gives the number of scores."""
        if self._style.together:
            return sum(self._score_together(*group, part) for group in self._scorers)
        size, scored = self._scoring_batch, 0
        # A part is made of whole series where it can be, so that their overheads count in full.
        wanted = math.ceil(part * sum(map(len, self._tests.values())))
        wanted = max(wanted, size * self._block * self._shares)
        for index, test in self._tests.items():
            if wanted <= 0:
                break
            test, wanted = test[:wanted], wanted - len(test)
            reference = self._references[index].eval()
            windows = self._windows_of(index, self._in_whole_blocks(test), self._block)
            windows = windows.tensor_split(self._shares)[self._rank % self._shares]
            with torch.inference_mode():
                if self._style.tuned:
                    batches = (x.contiguous() for x in windows.split(size))
                    scores = [self._score[len(x) == size](reference, x) for x in batches]
                else:
                    scores = [
                        reference.score(x) for [x] in DataLoader(TensorDataset(windows), size)
                    ]
            scored += torch.cat(scores).cpu().numpy().size
        return scored

    def set_scoring_batch(self, size: int) -> None:
        """Score this many windows at once from now on."""
        self._scoring_batch = size

    def facts(self) -> dict[str, Any]:
        """What a reader needs to know to interpret the times."""
        return {
            "parameters": sum(value.numel() for value in self._references[0].parameters()),
            "torch": str(torch.__version__),
            "scoring_batch": self._scoring_batch,
        }

    def device_megabytes(self) -> float | None:
        """The most memory used on this process's GPU."""
        on_gpu = self._device.type == "cuda"
        return torch.cuda.max_memory_allocated(self._device) / 2**20 if on_gpu else None

    def _own(self, series: list[Values]) -> list[int]:
        """The models that fall to this process, when each goes to the least busy one."""
        if self._shares > 1:
            return [0]
        loads, own = np.zeros(self._style.processes), []
        for index in np.argsort([-len(rows) for rows in series], kind="stable").tolist():
            own += [index] * int(loads.argmin() == self._rank)
            loads[loads.argmin()] += len(series[index])
        return own

    def _stack(self) -> None:
        """Hand the models over to a trainer and a scorer for each number of channels."""
        references, compiled = self._references, self._style.compiled
        for group in _by_channels(self._windows):
            windows = [self._windows.pop(index) for index in group]
            self._trainers += [together.Trainer([references[i] for i in group], windows, compiled)]
        for group in _by_channels(self._tests):
            self._scorers += [(group, together.Scorer([references[i] for i in group], compiled))]
        self._optimizers = {}

    def _score_together(self, group: list[int], scorer: together.Scorer, part: float) -> int:
        series, rows_at_once = [], self._scoring_batch * self._block
        for index in group:
            test = self._tests[index]
            test = test[: self._part_of(len(test), part, rows_at_once)]
            series.append(self._rows_of(index, self._in_whole_blocks(test)))
        with torch.inference_mode():
            return sum(map(len, scorer.score(series, self._block, self._scoring_batch)))

    def _compiled(self, function: Callable[..., Tensor]) -> tuple[Callable[..., Tensor], ...]:
        """What runs a partial batch, and a full one: compiling for every size would cost more."""
        full = torch.compile(function, dynamic=False) if self._style.compiled else function
        return function, full

    def _in_whole_blocks(self, test: Values) -> Values:
        """A last, partial block is filled up, so that its rows are scored too."""
        return np.pad(test, ((0, -len(test) % self._block), (0, 0)), mode="edge")

    def _rows_of(self, index: int, values: Values) -> Tensor:
        padding = self._references[index].span - self._block
        rows = pad_start(self._scalers[index].transform(values), padding)
        return torch.from_numpy(rows).to(self._device)

    def _windows_of(self, index: int, values: Values, stride: int) -> Windows:
        window = self._references[index].span
        return self._rows_of(index, values).unfold(0, window, stride).transpose(1, 2)

    @staticmethod
    def _part_of(count: int, part: float, size: int) -> int:
        """This part of `count` things, rounded up to whole batches."""
        return min(count, size * math.ceil(part * count / size))

    def _order(self, count: int) -> Tensor:
        if not self._settings["shuffle"]:
            return torch.arange(count)
        return torch.randperm(count, generator=torch.Generator().manual_seed(self._epoch))

    def _batches(self, windows: Windows) -> Iterable[Windows]:
        size, shuffle = self._settings["batch_size"], self._settings["shuffle"]
        if not self._style.tuned:
            return (batch for [batch] in DataLoader(TensorDataset(windows), size, shuffle))
        if not shuffle:
            return windows.split(size)
        order = self._order(len(windows)).to(self._device)
        return (windows.index_select(0, own) for own in order.split(size))

    def _share_of(self, batch: Windows) -> tuple[Windows, int]:
        """This process's windows of a batch, and how many of them count."""
        if self._shares == 1:
            return batch, len(batch)
        share = batch.tensor_split(self._shares)[self._rank]
        # A process that is left without a window must still take part in the sums.
        return (share if len(share) else batch[:1]).clone(), len(share)

    def _average_gradients(self, optimizer: torch.optim.Optimizer, *_: Any) -> None:
        gradients = [value.grad for value in optimizer.param_groups[0]["params"]]
        for sum_ in [distributed.all_reduce(one, async_op=True) for one in gradients]:
            sum_.wait()
        torch._foreach_div_(gradients, self._shares)


def _by_channels(arrays: Mapping[int, Any]) -> list[list[int]]:
    groups: dict[int, list[int]] = {}
    for index, array in arrays.items():
        groups.setdefault(array.shape[-1], []).append(index)
    return list(groups.values())
