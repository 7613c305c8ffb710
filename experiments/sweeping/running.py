"""Training, scoring and measuring a sweep's members, and keeping each one's result."""

import contextlib
import dataclasses
import functools
import hashlib
import json
import shutil
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from experiments.runner import folder, inputs
from experiments.runner.config import Config
from experiments.runner.controls import mean_like, measure_mean, measure_random
from experiments.runner.experiment import progress_bar
from experiments.runner.history import HistoryFile, loss_names
from experiments.runner.measure import measure
from experiments.runner.protocols import Scored
from experiments.runner.scoring import System, fit_systems, make_systems, run_models, score_entities
from experiments.sweeping.batches import Family, batches, families
from experiments.sweeping.grid import Member
from jaxad.data.series import Dataset
from jaxad.errors import JaxadError
from jaxad.pipeline.fit import FitResult, entity_seed
from jaxad.pipeline.model import FittedModel
from jaxad.saving.files import write_json
from jaxad.training.checkpoints import Checkpoints
from jaxad.training.early_stopping import History
from jaxad.training.scheduling import Job
from jaxad.training.start import fresh_params
from jaxad.training.trainer import Reporter, TrainingResult

FORMAT_VERSION = 1

_MARKER = "sweep.json"
_OURS = ("results.csv", "history.csv", "best.flags", "members", "checkpoints")

Result = dict[str, Any]


@contextlib.contextmanager
def claim(out_dir: Path) -> Iterator[None]:
    """Hold the folder, if it is new or a sweep's. Sweeps that share one share their members."""
    if out_dir.exists() and not out_dir.is_dir():
        raise JaxadError(f"{out_dir} is a file: choose another --out_dir")
    if (out_dir / _MARKER).exists():
        _read(out_dir / _MARKER)
    elif taken := [name for name in (*_OURS, "settings.json") if (out_dir / name).exists()]:
        raise JaxadError(f"{out_dir} holds {taken[0]}, but no sweep: choose another --out_dir")
    with folder.lock(out_dir):
        if not (out_dir / _MARKER).exists():
            describe(out_dir, {})
        yield


def describe(out_dir: Path, facts: Mapping[str, Any]) -> None:
    """Write the file that marks the folder as a sweep's."""
    write_json(out_dir / _MARKER, {"format_version": FORMAT_VERSION, **facts})


class Sweep:
    """Makes the results of those of `members` that `out_dir` does not hold yet."""

    def __init__(self, members: Sequence[Member], dataset: Dataset, out_dir: Path) -> None:
        self._members, self._dataset, self._out_dir = members, dataset, out_dir
        self._data = {
            "entities": ",".join(entity.name for entity in dataset.entities),
            "data": folder.fingerprint(dataset),
        }
        self._first_weights = functools.lru_cache(len(dataset.entities))(fresh_params)
        self._controls: dict[Any, Any] = {}
        counts = ("trained", "compilations", "compile_s", "training_s", "scoring_s", "measuring_s")
        self.timing: dict[str, float] = dict.fromkeys(counts, 0)

    def run(self) -> list[Result]:
        """Each member's result, as its file holds it."""
        members, first = self._members, self._members[0]
        pooled = [self._dataset.name] if first.config.experiment.pooled else []
        names = pooled or [entity.name for entity in self._dataset.entities]
        keys = [(*member.cells, name) for member in members for name in names]
        losses = list(dict.fromkeys(tuple(loss_names(member.method)) for member in members))
        if losses[1:]:
            raise JaxadError("these settings train other losses: make a sweep for each")
        stored = [member for member in members if self._path(member).exists()]
        planned = []
        if len(stored) < len(members):
            with self._timed("compile_s"):
                planned = families(members, self._dataset.entities[0].train.shape[1])
        history = HistoryFile(self._out_dir, [*first.swept, "seed", "entity"], losses[0], keys)
        with progress_bar() as bar, history:
            for member in stored:
                history.update(_histories(member, _read(self._path(member))))

            def report(share: float, batch: Sequence[Member]) -> None:
                done = len(stored) + self.timing["trained"] + share * len(batch)
                bar.update(round(1000 * done / len(members)) - bar.n)

            for family in planned:
                left = [
                    [member for member in batch if not self._path(member).exists()]
                    for batch in batches(family, self._dataset)
                ]
                for index, batch in enumerate(filter(None, left)):
                    own_report = functools.partial(report, batch=batch)
                    compile_s = self._run_batch(family, batch, history, own_report)
                    self.timing["trained"] += len(batch)
                    if index == 0:  # later batches only set their models up
                        self.timing["compilations"] += 1
                        self.timing["compile_s"] += compile_s
            report(0, [])
        return [_read(self._path(member)) for member in members]

    def _run_batch(
        self, family: Family, batch: Sequence[Member], history: HistoryFile, report: Reporter
    ) -> float:
        """Train the members as models of one trainer. Gives the seconds before the first epoch."""
        config = batch[0].config
        systems = [make_systems(self._dataset, one.config.experiment, one.method) for one in batch]
        # A model's name, which its checkpoint is known by, says all that decides its training.
        labels = [
            {name: f"{name} of member {self._path(member).stem}" for name in own}
            for member, own in zip(batch, systems, strict=True)
        ]
        owners = {
            label[name]: (member, name, system)
            for member, own, label in zip(batch, systems, labels, strict=True)
            for name, system in own.items()
        }

        def amend(job: Job) -> Job:
            member, name, _ = owners[job.name]
            seed = entity_seed(member.config.experiment.seed, name)
            return job._replace(
                seed=seed,
                params=self._first_weights(family.method, job.series.rows.shape[1], seed),
                settings={setting: member.swept[setting] for setting in family.data},
                may_diverge=True,
            )

        def record(histories: Mapping[str, History]) -> None:
            history.update({(*owners[k][0].cells, owners[k][1]): histories[k] for k in histories})

        saves = self._out_dir / "checkpoints" / self._path(batch[0]).stem
        fitted = fit_systems(
            {label: system for label, (_, _, system) in owners.items()},
            config.experiment,
            family.method,
            placement=config.placement,
            checkpoints=Checkpoints(saves, config.files.checkpoint_seconds, disposable=True),
            report=report,
            record=record,
            amend=amend,
        )
        self.timing["training_s"] += sum(fitted.timing.epoch_s)
        results = {}
        for member, own, label in zip(batch, systems, labels, strict=True):
            trained = {name: fitted.trained[label[name]] for name in own}
            result = self._trained(member, trained)
            if not result["diverged"]:
                models = {name: fitted.models[label[name]] for name in own}
                result |= self._measured(member, FitResult(models, trained, fitted.timing), own)
            results[self._path(member)] = result
        # Only now, since what is left of a batch would not be known as its checkpoints' group.
        for path, result in results.items():
            write_json(path, result)
        shutil.rmtree(saves, ignore_errors=True)
        return fitted.timing.compile_s

    def _trained(self, member: Member, trained: Mapping[str, TrainingResult]) -> Result:
        diverged = any(one.diverged for one in trained.values())
        # Of the weights that are kept.
        kept = [
            one.validation_losses.min() if member.method.patience else one.validation_losses[-1]
            for one in trained.values()
        ]
        return {
            "format_version": FORMAT_VERSION,
            "config": member.config.deciding() | self._data,
            "diverged": diverged,
            "validation_loss": None if diverged else float(np.mean(kept)),
            "training": {
                name: {
                    "losses": one.losses.tolist(),
                    "validation_losses": one.validation_losses.tolist(),
                }
                for name, one in trained.items()
            },
        }

    def _measured(self, member: Member, fitted: FitResult, systems: Mapping[str, System]) -> Result:
        experiment, placement = member.config.experiment, member.config.placement
        method = member.method
        scored: list[Scored] = []
        with self._timed("scoring_s"):
            outputs = run_models(
                fitted, systems, experiment, experiment.threshold_on_test, placement
            )
            for system, own in zip(systems.values(), outputs, strict=True):
                # The family's programs gave the errors, but `combine` may read any setting.
                if (old := own.model).method != method:
                    model = FittedModel.calibrated(
                        method, old.scaler, old.params, old.epochs, old.normal_errors
                    )
                    own = own._replace(model=model)
                scored += score_entities(own, system, experiment)
        with self._timed("measuring_s"):
            ours = measure(experiment, method.window, self._dataset.entities, scored)
            controls = self._controls_of(member.config, systems, scored)
        return {"entities": ours.entities, "summary": ours.summary | controls}

    def _controls_of(
        self, config: Config, systems: Mapping[str, System], scored: Sequence[Scored]
    ) -> Result:
        """Both controls' summaries. They depend on few settings, so most members share them."""
        experiment, method, entities = config.experiment, config.method, self._dataset.entities
        shared = (method.window, method.span, mean_like(method))
        random = ("random", experiment, *shared)
        if random not in self._controls:
            self._controls[random] = measure_random(experiment, method, entities, scored).summary
        seedless = dataclasses.replace(experiment, seed=0)
        mean = ("mean", experiment if inputs.are_drawn(experiment) else seedless, *shared)
        if mean not in self._controls:
            self._controls[mean] = measure_mean(experiment, method, systems).summary
        return {"random": self._controls[random], "mean": self._controls[mean]}

    def _path(self, member: Member) -> Path:
        return self._out_dir / "members" / f"{digest(member.config.deciding() | self._data)}.json"

    @contextlib.contextmanager
    def _timed(self, name: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.timing[name] += time.perf_counter() - began


def digest(settings: Mapping[str, Any]) -> str:
    """A name for these settings."""
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:16]


def _histories(member: Member, result: Result) -> dict[tuple[str, ...], History]:
    return {
        (*member.cells, name): History._make(np.array(own[key], float) for key in History._fields)
        for name, own in result["training"].items()
    }


def _read(path: Path) -> Result:
    try:
        content = json.loads(path.read_bytes())
        newer = content["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        raise JaxadError(f"{path} is damaged: delete it, or choose another --out_dir") from None
    if newer:
        raise JaxadError(f"{path} was made by a newer jaxad: upgrade, or choose another --out_dir")
    return content
