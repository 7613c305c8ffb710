"""Fitting the systems of a table: one, or each group of a fleet and a model common to them all."""

import dataclasses
from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxad.data.scaling import Values, normal_range
from jaxad.errors import JaxadError
from jaxad.io import Table
from jaxad.models import METHODS, method_name
from jaxad.models.base.method import DirectMethod, Method, SetAside, Times
from jaxad.pipeline import fit, notes
from jaxad.pipeline.alarms import System
from jaxad.pipeline.notes import Origin
from jaxad.pipeline.online import times_of
from jaxad.training.trainer import Reporter

# A method without gradients keeps this many of a system's latest training values, to be fitted
# again. The groups of a fleet share a larger allowance.
KEPT_VALUES, _KEPT_IN_FLEET = 2**21, 2**24
# Fewer rows than this say less about a group than the rest of its fleet does.
_OWN_MODEL_ROWS = 64
# The common model learns from about this many values, in runs of at least this many rows.
_COMMON_VALUES, _COMMON_RUN_ROWS, _FEWEST_DONORS = 2**18, 500, 8
# Seeds derive from these names, so changing one changes the weights.
_SINGLE, _COMMON = "the training data", "the fleet"


class TimedRun(NamedTuple):
    """Consecutive rows of one system."""

    values: Values
    times: Times | None
    origin: Origin | None = None  # known only while it is being learnt

    def last(self, rows: int) -> "TimedRun":
        """A copy of its last rows."""
        times = None if self.times is None else self.times[-rows:].copy()
        return TimedRun(self.values[-rows:].copy(), times)


class Group(NamedTuple):
    """One member of a fleet."""

    system: System | None  # None if it is too short, and so is scored by the common model
    kept_runs: tuple[TimedRun, ...]


class FittedSystems(NamedTuple):
    """What a `Learner` gives. `kept_runs` belong to a single system, and `groups` to a fleet."""

    common: System
    kept_runs: tuple[TimedRun, ...]
    groups: dict[str, Group]
    notes: list[str]


@dataclasses.dataclass(frozen=True)
class Learner:
    """Fits systems with one method and seed. A neural method trains them side by side."""

    method: Method
    seed: int
    scored: Bool[np.ndarray, " channel"] | None
    report: Reporter
    params: Any = None  # weights from elsewhere, to start from

    def single(self, runs: Sequence[TimedRun], earlier: System | None) -> FittedSystems:
        """The one system that these are separate runs of."""
        fewest = self.method.fewest_rows
        # Leaving out a range may leave a scrap. A whole table that is too short is an error.
        usable = [run for run in runs if len(run.values) >= fewest or not _is_part(run)]
        usable = usable or [max(runs, key=lambda run: len(run.values))]
        system = self._fit({_SINGLE: usable}, {_SINGLE: earlier})[_SINGLE]
        told = notes.set_aside_notes([(system.fitted, [run.origin for run in usable])])
        if scraps := len(runs) - len(usable):
            told.append(f"stretches of under {fewest:,} rows, too short to learn from: {scraps:,}")
        return FittedSystems(system, self._kept(usable, KEPT_VALUES, fewest), {}, told)

    def fleet(
        self,
        runs: Mapping[str, Sequence[TimedRun]],
        common: System | None,
        earlier: Mapping[str, Group],
    ) -> FittedSystems:
        """Each group from its own `runs`, and the common system from a sample of them all.

        An `earlier` group that has too few new rows, or none, stays as it was.
        """
        all_runs = {name: list(group.kept_runs) for name, group in earlier.items()}
        for name, own in runs.items():
            all_runs.setdefault(name, []).extend(own)
        fewest = self.method.fewest_rows
        usable = {
            name: [run for run in own if _known_rows(run) >= fewest]
            for name, own in all_runs.items()
        }
        if not any(usable.values()):
            longest = max(_known_rows(run) for own in runs.values() for run in own)
            raise JaxadError(
                f"the longest group has {longest:,} training rows, and at least {fewest:,} are"
                " needed: give more rows or a shorter window, or set --group_column=none"
            )
        needed = max(_OWN_MODEL_ROWS, 2 * fewest)
        long = {
            name: usable[name] for name in runs if sum(map(_known_rows, usable[name])) >= needed
        }
        systems = self._fit(
            {_COMMON: self._sample(usable, long)} | {f"group {n}": own for n, own in long.items()},
            {_COMMON: common} | {f"group {name}": group.system for name, group in earlier.items()},
        )
        allowance = min(KEPT_VALUES, _KEPT_IN_FLEET // len(all_runs))
        groups = {}
        for name, own in all_runs.items():
            system = systems.get(f"group {name}")
            if system is None and name in earlier:
                system = self._updated(earlier[name].system)
            groups[name] = Group(system, self._kept(own, allowance, 1))
        told = notes.set_aside_notes(
            (systems[f"group {name}"].fitted, [run.origin for run in own])
            for name, own in long.items()
        )
        if short := [name for name in runs if groups[name].system is None]:
            told.append(notes.common_model_note(f"with under {needed:,} training rows", short))
        return FittedSystems(systems[_COMMON], (), groups, told)

    def _fit(
        self, runs: Mapping[str, Sequence[TimedRun]], earlier: Mapping[str, System | None]
    ) -> dict[str, System]:
        # A method without gradients starts afresh, from its kept runs and the new ones.
        direct = isinstance(self.method, DirectMethod)
        continuing = {name: one for name, one in earlier.items() if one and not direct}
        values = {name: [run.values for run in own] for name, own in runs.items()}
        models = fit.fit(
            self.method,
            values,
            self.seed,
            report=self.report,
            continuing={name: system.fitted for name, system in continuing.items()},
            times={name: [run.times for run in own] for name, own in runs.items()},
            # Another process may be unable to import a user's own method.
            use_workers=method_name(self.method) in METHODS,
            params=self.params,
        ).models
        systems = {}
        for name, fitted in models.items():
            if self.scored is not None:
                fitted = dataclasses.replace(fitted, scored=self.scored).retuned()
            low, high = normal_range(_without(values[name], self.method.set_aside(fitted.params)))
            if name in continuing:
                old_low, old_high = continuing[name].normal_range
                low, high = np.fmin(low, old_low), np.fmax(high, old_high)
            systems[name] = System(fitted, np.stack([low, high]))
        return systems

    def _updated(self, system: System | None) -> System | None:
        """A system that was not trained this time, under the present settings."""
        if system is None:
            return None
        fitted = system.fitted
        if fitted.method == self.method and fitted.scored is None and self.scored is None:
            return system
        fitted = dataclasses.replace(fitted, method=self.method, scored=self.scored)
        return System(fitted.retuned(), system.normal_range)

    def _sample(
        self, runs: Mapping[str, Sequence[TimedRun]], long: Container[str]
    ) -> list[TimedRun]:
        """Runs for the common model, from groups spread over the fleet, at a bounded cost."""
        latest = {name: own[-1] for name, own in runs.items() if own}
        # Short groups come first: they cost little, and this is the model that scores them.
        names = sorted(latest)
        np.random.default_rng(0).shuffle(names)
        names.sort(key=lambda name: name in long)
        budget = _COMMON_VALUES // latest[names[0]].values.shape[1]
        rows = max(budget // len(names), _COMMON_RUN_ROWS, 4 * self.method.fewest_rows)
        sample: list[TimedRun] = []
        for name in names:
            if budget <= 0 and len(sample) >= _FEWEST_DONORS:
                break
            sample.append(latest[name].last(rows))
            budget -= len(sample[-1].values)
        return sample

    def _kept(self, runs: Sequence[TimedRun], values: int, shortest: int) -> tuple[TimedRun, ...]:
        """Copies of the last `values` values, in runs of at least `shortest` rows."""
        if not isinstance(self.method, DirectMethod):
            return ()
        kept: list[TimedRun] = []
        room = max(self.method.fewest_rows, values // runs[0].values.shape[1])
        for run in reversed(runs):
            if room >= shortest:
                kept.insert(0, run.last(room))
                room -= len(kept[0].values)
        return tuple(kept)


def runs_by_group(tables: Sequence[Table]) -> dict[Any, list[TimedRun]]:
    """The runs of each group in these tables. Those of a single system are under None."""
    runs: dict[Any, list[TimedRun]] = {}
    for number, table in enumerate(tables, start=1):
        times = times_of(table.time)
        for group, rows in table.runs():
            origin = Origin(table, number if len(tables) > 1 else None, group, rows)
            run = TimedRun(table.values[rows], None if times is None else times[rows], origin)
            runs.setdefault(group, []).append(run)
    return runs


def _is_part(run: TimedRun) -> bool:
    return run.origin is not None and len(run.values) < len(run.origin.table.values)


def _known_rows(run: TimedRun) -> int:
    return int(np.isfinite(run.values).any(axis=1).sum())


def _without(runs: Sequence[Values], stretches: Sequence[SetAside]) -> list[Values]:
    kept = list(runs)
    for run in {stretch.run for stretch in stretches}:
        rows = [np.arange(one.start, one.stop) for one in stretches if one.run == run]
        if len(rest := np.delete(runs[run], np.concatenate(rows), axis=0)):
            kept[run] = rest
    return kept
