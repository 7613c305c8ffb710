"""From tables to a fitted detector: of one system, or of each group and what they all share."""

import dataclasses
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxad.data.scaling import Values, normal_range
from jaxad.errors import JaxadError
from jaxad.io import Table
from jaxad.models import METHODS, method_name
from jaxad.models.base.method import DirectMethod, Method, Params, SetAside
from jaxad.notes import Note, summed
from jaxad.pipeline import fit, habits, notes, teaching
from jaxad.pipeline.fitted import FittedDetector, FleetGroup, TimedRun, fingerprint, scored_mask
from jaxad.pipeline.model import FittedModel
from jaxad.pipeline.notes import Origin
from jaxad.pipeline.online import series_scores, times_of
from jaxad.training.trainer import Reporter

# A method without gradients keeps this many of a system's latest training values, to be fitted
# again. The groups of a fleet share a larger allowance.
KEPT_VALUES, _KEPT_IN_FLEET = 2**21, 2**24
# Fewer rows than this say less about a group than the rest of its fleet does.
_OWN_MODEL_ROWS = 64
# The common model learns from about this many values, in runs of at least this many rows.
_COMMON_VALUES, _COMMON_RUN_ROWS, _FEWEST_DONORS = 2**18, 500, 8
_FREE_WHEN_CONTINUING = ("epochs", "batch_size", "learning_rate", "patience", "stride", "shuffle")
# Seeds derive from these names, so changing one changes the weights.
_SINGLE, _COMMON = "the training data", "the fleet"


class FittedSystems(NamedTuple):
    """What a `Learner` gives. `kept_runs` belong to a single system, and `groups` to a fleet."""

    common: FittedModel
    kept_runs: tuple[TimedRun, ...]
    groups: dict[str, FleetGroup]
    notes: list[Note]


@dataclasses.dataclass(frozen=True)
class Learner:
    """Fits systems with one method and seed. A neural method trains them side by side."""

    method: Method
    seed: int
    scored: Bool[np.ndarray, " channel"] | None
    report: Reporter
    params: Any = None  # weights from elsewhere, to start from
    # For each system, by the name that it is fitted under, the rows that it has been taught.
    taught: Mapping[str, Sequence[Params]] = dataclasses.field(default_factory=dict)

    def single(self, runs: Sequence[TimedRun], earlier: FittedModel | None) -> FittedSystems:
        """The one system that these are separate runs of."""
        fewest = self.method.fewest_rows
        # Leaving out a range may leave a scrap. A whole table that is too short is an error.
        usable = [run for run in runs if len(run.values) >= fewest or not _is_part(run)]
        usable = usable or [max(runs, key=lambda run: len(run.values))]
        system = self._fit({_SINGLE: usable}, {_SINGLE: earlier})[_SINGLE]
        told = _set_aside_notes([(system, usable)])
        if scraps := len(runs) - len(usable):
            told.append(
                Note(f"stretches of under {fewest:,} rows, too short to learn from", scraps)
            )
        return FittedSystems(system, self._kept(usable, KEPT_VALUES, fewest), {}, told)

    def fleet(
        self,
        runs: Mapping[str, Sequence[TimedRun]],
        common: FittedModel | None,
        earlier: Mapping[str, FleetGroup],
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
            {_COMMON: common} | {f"group {name}": group.fitted for name, group in earlier.items()},
        )
        allowance = min(KEPT_VALUES, _KEPT_IN_FLEET // len(all_runs))
        groups = {}
        for name, own in all_runs.items():
            system = systems.get(f"group {name}")
            if system is None and name in earlier:
                system = self._updated(earlier[name].fitted)
            groups[name] = FleetGroup(system, self._kept(own, allowance, 1))
        told = _set_aside_notes((systems[f"group {name}"], own) for name, own in long.items())
        if short := [name for name in runs if groups[name].fitted is None]:
            told.append(notes.common_model_note(f"with under {needed:,} training rows", short))
        return FittedSystems(systems[_COMMON], (), groups, told)

    def _fit(
        self, runs: Mapping[str, Sequence[TimedRun]], earlier: Mapping[str, FittedModel | None]
    ) -> dict[str, FittedModel]:
        # A method without gradients starts afresh, from its kept runs and the new ones.
        direct = isinstance(self.method, DirectMethod)
        continuing = {name: one for name, one in earlier.items() if one and not direct}
        values = {name: [run.values for run in own] for name, own in runs.items()}
        models = fit.fit(
            self.method,
            values,
            self.seed,
            report=self.report,
            continuing=continuing,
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
            before, times = earlier.get(name), [run.times for run in runs[name]]
            routine = habits.learn(values[name], times, before.habits if before else {})
            fitted = dataclasses.replace(fitted, normal_range=np.stack([low, high]), habits=routine)
            if name != _COMMON:
                fitted = teaching.taught(fitted, runs[name], self.taught.get(name, ()))
            systems[name] = fitted
        return systems

    def _updated(self, fitted: FittedModel | None) -> FittedModel | None:
        """A model that was not trained this time, under the present settings."""
        if fitted is None:
            return None
        if fitted.method == self.method and fitted.scored is None and self.scored is None:
            return fitted
        return dataclasses.replace(fitted, method=self.method, scored=self.scored).retuned()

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


def learn_tables(
    method: Method,
    tables: Sequence[Table],
    seed: int = 0,
    scored: Any = None,
    earlier: FittedDetector | None = None,
    report: Reporter = lambda share: None,
    score_training: bool = True,
    params: Any = None,
    normal: Sequence[str] = (),
    taught_by: FittedDetector | None = None,
) -> FittedDetector:
    """Fit `method` to separate runs of a system or a fleet, afresh or on top of `earlier` learning.

    With `score_training`, the state of one system keeps the scores of these rows. A fleet's never
    does, as that would add half to the time that it takes. `params` are weights to start from.
    The rows in the `normal` ranges are healthy, as are those that the `earlier` detector, or else
    `taught_by`, was taught.
    """
    model, schema = method_name(method), tables[-1].schema
    before = earlier.fitted if earlier else None
    if earlier:
        _check_continuation(model, method, earlier)
    runs, training, told = runs_by_group(tables, normal), None, list[Note]()
    taught = _taught_rows(earlier or taught_by, schema.channels)
    # A method that cannot tell channels apart can only learn such rows with the rest.
    for group in runs if method.diagnoses else ():
        own = earlier.of(group) if earlier else None
        runs[group], new = teaching.set_apart(runs[group], own)
        if method.follow_drift and method.block is not None:
            runs[group], step, found = teaching.without_last_step(
                runs[group], own, method.fewest_rows
            )
            new, told = new + step, told + found
        taught.setdefault(_SINGLE if group is None else f"group {group}", []).extend(new)
    learner = Learner(method, seed, scored_mask(scored, schema, method), report, params, taught)
    if earlier and runs.keys() != {None} and not earlier.is_fleet:
        raise JaxadError("this detector is of one system: drop group_column, or fit afresh")
    if not runs:
        raise JaxadError("there are no training rows")
    if None not in runs:
        systems = learner.fleet(runs, before, earlier.groups if earlier else {})
    elif len(runs) > 1 or (earlier and earlier.is_fleet):
        raise JaxadError("every training table of a fleet needs its group column")
    else:
        systems = learner.single([*(earlier.kept_runs if earlier else ()), *runs[None]], before)
        if score_training:
            training = _training_outcome(systems.common, tables, normal)
    fingerprints = {fingerprint(table.values): len(table.values) for table in tables}
    return FittedDetector(
        model,
        seed,
        systems.common,
        schema,
        training,
        systems.kept_runs,
        systems.groups,
        (earlier.fingerprints if earlier else {}) | fingerprints,
        tuple(summed([*told, *systems.notes])),
    )


def _taught_rows(detector: FittedDetector | None, names: Sequence[str]) -> dict[str, list[Params]]:
    """What each of a detector's systems was taught, for a model with these channels."""
    if detector is None:
        return {}
    place = {name: position for position, name in enumerate(detector.schema.channels)}
    positions = np.array([place.get(name, -1) for name in names])
    models = {f"group {name}": group.fitted for name, group in detector.groups.items()}
    models |= {_SINGLE: detector.fitted}
    return {name: teaching.handed_on(one, positions) for name, one in models.items() if one}


def learn_to_scan(method: Method, table: Table, seed: int, scored: Any) -> FittedDetector:
    """The detector with which to score `table`, fitted on that very table."""
    detector = learn_tables(method, [table], seed, scored, score_training=False)
    # The stretches that were set aside are about to be reported as intervals.
    told = tuple(note for note in detector.notes if note.kind != notes.SET_ASIDE)
    return dataclasses.replace(detector, notes=told)


def _check_continuation(model: str, method: Method, earlier: FittedDetector) -> None:
    before = {"model": earlier.model, **dataclasses.asdict(earlier.fitted.method)}
    for name, value in {"model": model, **dataclasses.asdict(method)}.items():
        if value != before[name] and name not in (*_FREE_WHEN_CONTINUING, *method.scoring_settings):
            raise JaxadError(
                f"{name} cannot change when training further: keep {before[name]}, or fit afresh"
            )


def _training_outcome(
    model: FittedModel, tables: Sequence[Table], normal: Sequence[str]
) -> dict[str, np.ndarray]:
    """The scores and alarms of each table's rows, in the order in which they were given."""
    scores, alarms = [], []
    for table in tables:
        runs = runs_by_group([table])[None]
        parts = (part for run in runs for part in series_scores(model, run.values, run.times))
        rows, crossings = zip(*((part.rows, model.alarms(part)) for part in parts), strict=True)
        scored, crossed = np.concatenate(rows, dtype=np.float64), np.concatenate(crossings)
        if normal:
            taught = teaching.marked_rows(table, normal)
            scored[taught], crossed[taught] = np.minimum(scored[taught], model.threshold), False
        scores.append(table.as_given(scored))
        alarms.append(table.as_given(crossed))
    return {"scores": np.concatenate(scores), "alarms": np.concatenate(alarms)}


def runs_by_group(tables: Sequence[Table], normal: Sequence[str] = ()) -> dict[Any, list[TimedRun]]:
    """The runs of each group in these tables. Those of a single system are under None."""
    runs: dict[Any, list[TimedRun]] = {}
    for number, table in enumerate(tables, start=1):
        times = times_of(table.time, table.schema.zone)
        marked = teaching.marked_rows(table, normal) if normal else None
        for group, rows in table.runs():
            origin = Origin(table, number if len(tables) > 1 else None, group, rows)
            origin = origin._replace(taught=None if marked is None else marked[rows])
            run = TimedRun(table.values[rows], None if times is None else times[rows], origin)
            runs.setdefault(group, []).append(run)
    return runs


def _set_aside_notes(models: Iterable[tuple[FittedModel, Sequence[TimedRun]]]) -> list[Note]:
    return notes.set_aside_notes(
        (model, [run.origin for run in runs], teaching.lasting_change(model, runs))
        for model, runs in models
    )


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
