"""jaxad as an entry in the benchmark: the trainer's own groups and the public scoring path."""

import dataclasses
import time
from typing import Any

import jax
import numpy as np

from experiments.runner.environment import environment
from experiments.speed import arithmetic, processes
from experiments.speed.options import Workload
from jaxad import runtime
from jaxad.data.scaling import Values, fit_scaler
from jaxad.data.windows import ceil_div, lay_out
from jaxad.models import import_method, make_method
from jaxad.models.base.neural import NeuralMethod
from jaxad.pipeline.batched import errors_of_each
from jaxad.pipeline.fit import fit
from jaxad.pipeline.model import FittedModel
from jaxad.pipeline.online import series_errors
from jaxad.pipeline.score import scoring_call
from jaxad.training import devices
from jaxad.training.group import Group
from jaxad.training.options import Placement
from jaxad.training.scheduling import Job, first_state, plan, vmaps


class Ours:
    """Trains one more epoch, or scores every test row, whenever it is asked to."""

    def __init__(self, work: Workload, placement: Placement) -> None:
        runtime.configure(placement.devices)
        jax.config.update("jax_enable_compilation_cache", False)  # to time a first run's compiling
        self._work, self._placement = work, placement
        self._method = make_method(import_method(work.model), **work.settings)
        if isinstance(self._method, NeuralMethod):  # so that a call holds just the epoch it times
            self._method = dataclasses.replace(self._method, epochs=1)
        self._runs = {name: [train] for name, (train, _) in work.systems.items()}
        self._groups: list[tuple[Group, int]] = []
        self._windows = np.array([len(train) for [train] in self._runs.values()])
        self._models: dict[str, FittedModel] = {}
        self._epoch = self._slots = 0
        self._vmapped = False

    def prepare(self) -> float:
        """Compile everything and fit the models that will score. Gives the seconds of compiling."""
        method, began = self._method, time.perf_counter()
        if isinstance(method, NeuralMethod):
            self._load(method)
        else:
            self.train()
            began = time.perf_counter()
        # A vmapped program depends on the series' lengths, so that one needs them whole.
        rows = None if self._vmapped else method.span
        tests = [test[:rows] for test in self._tests()]
        list(errors_of_each(list(self._models.values()), tests, self._placement))
        return time.perf_counter() - began

    def train(self) -> None:
        """One epoch of every model or, for a method without epochs, its whole fit."""
        self._epoch += 1
        for group, models in self._groups:
            # Its totals come to the host, so it returns only once the devices have finished.
            group.run_epochs(np.full(models, self._epoch), np.ones(models, bool))
        if not self._groups:
            self._models = fit(self._method, self._runs, placement=self._placement).models

    def score(self) -> int:
        """Take every test row from its own units to a score. Gives the number of scores."""
        models, tests = list(self._models.values()), self._tests()
        found = zip(models, errors_of_each(models, tests, self._placement), strict=True)
        return sum(len(model.scores(errors).rows) for model, errors in found)

    def facts(self) -> dict[str, Any]:
        """What a reader needs to know to interpret the times."""
        method, first = self._method, next(iter(self._models.values()))
        facts = {
            "windows": int(self._windows.sum()),
            "parameters": sum(np.size(leaf) for leaf in jax.tree.leaves(first.params)),
            "environment": environment(self._placement.devices),
        }
        if not isinstance(method, NeuralMethod):
            return facts
        tests = self._tests()
        by_width = {
            channels: arithmetic.flops_per_window(method, channels, devices.on_cpu())
            for channels in {test.shape[1] for test in tests}
        }
        training, scoring = np.array([by_width[test.shape[1]] for test in tests]).T
        looks = np.array([ceil_div(len(test), method.block or 1) for test in tests])
        return facts | {
            "train_flops": training @ self._windows,
            "score_flops": scoring @ looks,
            "padding_share": 1 - self._windows.sum() / self._slots,
        }

    def device_megabytes(self) -> float | None:
        """The most memory used on the accelerators."""
        return processes.device_megabytes()

    def _tests(self) -> list[Values]:
        return [test for _, test in self._work.systems.values()]

    def _load(self, method: NeuralMethod) -> None:
        scalers = [fit_scaler(runs, method.scaling) for runs in self._runs.values()]
        jobs = [
            Job(name, lay_out(runs, scaler, method.span, method.validation), seed)
            for seed, ((name, runs), scaler) in enumerate(
                zip(self._runs.items(), scalers, strict=True)
            )
        ]
        params = {}
        for wave in plan(method, jobs, self._placement)[0]:
            state = first_state(method, [jobs[index] for index in wave.jobs])
            group = Group(method, wave, state)
            channels = jobs[wave.jobs[0]].series.rows.shape[1]
            group.compile(scoring_call(method, self._placement.devices, channels))
            self._groups.append((group, len(wave.jobs)))
            self._slots += wave.window_slots(method.batch_size)
            self._vmapped |= vmaps(self._placement)
            for place, index in enumerate(wave.jobs):
                params[index] = jax.tree.map(lambda x, place=place: x[place].copy(), state.params)
                self._windows[index] = sum(len(one.training_ends) for one in wave.pieces[place])
        # Scoring costs the same whatever the weights, so the untrained ones serve.
        for index, (job, scaler) in enumerate(zip(jobs, scalers, strict=True)):
            blank = FittedModel(method, scaler, params[index], 0, np.zeros(0), {}, 0.0, None)
            errors = series_errors(
                blank, self._runs[job.name][0][: 2 * method.span], self._placement.devices
            )
            self._models[job.name] = FittedModel.calibrated(
                method, scaler, params[index], 0, errors
            )
