"""All that a detector knows after training, and how it comes to know it."""

import dataclasses
import functools
import hashlib
import itertools
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxad.data.scaling import Values
from jaxad.errors import JaxadError
from jaxad.io import ReadOptions, Schema, Table
from jaxad.models import method_name
from jaxad.models.base.method import Method
from jaxad.pipeline.alarms import Outcome, System, series_outcome
from jaxad.pipeline.fleet import Group, Learner, TimedRun, runs_by_group
from jaxad.pipeline.model import FittedModel
from jaxad.settings import suggestion
from jaxad.training.trainer import Reporter

MAX_LEVELS = 100
_FREE_WHEN_CONTINUING = ("epochs", "batch_size", "learning_rate", "patience", "stride", "shuffle")
# The schema holds what the other reading options decided.
_READ_AGAIN = ("time_column", "ignore")
_FINGERPRINT_VALUES = 2**14


@dataclasses.dataclass(frozen=True)
class DetectorState:
    """A fitted model or a fleet of them, with the names and ranges that make sense of scores.

    In a fleet, `fitted` and `normal_range` belong to the model that the groups have in common.
    """

    model: str
    seed: int
    fitted: FittedModel
    schema: Schema
    normal_range: Float[np.ndarray, "2 channel"]  # NaN for a channel that was blank
    training: Outcome | None  # of one system's latest training rows, until a setting outdates it
    kept_runs: tuple[TimedRun, ...]
    groups: dict[str, Group] = dataclasses.field(default_factory=dict)
    # For each table that it was trained on, a hash of its first rows and the number of its rows.
    fingerprints: dict[str, int] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()  # what the user should know of the latest fit; not saved

    @property
    def is_fleet(self) -> bool:
        """Whether rows belong to groups, each a series of its own."""
        return bool(self.groups)

    @functools.cached_property
    def common(self) -> System:
        """The only system, or the one that scores a fleet's short and unseen groups."""
        return System(self.fitted, self.normal_range)

    @functools.cached_property
    def identity(self) -> str:
        """A hash of what was learnt, which neither saving nor a scoring setting changes."""
        method = self.fitted.method
        settings = {k: v for k, v in vars(method).items() if k not in method.scoring_settings}
        described = [settings, self.schema.channels, sorted(self.groups)]
        digest = hashlib.sha256(json.dumps(described, sort_keys=True).encode())
        for system in (self.common, *map(self.of, sorted(self.groups))):
            fitted = system.fitted
            for array in (*fitted.scaler, fitted.normal_errors[-1]):
                digest.update(np.asarray(array, np.float64).tobytes())
        return digest.hexdigest()

    @property
    def scored(self) -> tuple[str, ...] | None:
        """The channels that count towards the score, if not all do."""
        mask = self.fitted.scored
        return None if mask is None else tuple(np.array(self.schema.channels)[mask].tolist())

    def of(self, group: str | None) -> System:
        """The system that scores a group's rows."""
        known = None if group is None else self.groups.get(group)
        return known.system if known and known.system else self.common

    def is_training_data(self, table: Table) -> bool:
        """Whether the detector learnt from this table, or from the one whose first block it is."""
        rows = self.fingerprints.get(_fingerprint(table.values), 0)
        return not table.first_row and 0 < len(table.values) <= rows

    def unlabelled(self, reading: ReadOptions) -> ReadOptions:
        """Options for data that is only to be scored, which a fault in its labels must not stop."""
        # Where channels are matched by position, the labels must be found to be set aside.
        return dataclasses.replace(reading, label_column="none") if self.schema.named else reading

    def reading_to_score(self, reading: ReadOptions) -> ReadOptions:
        """Options that were given for training, less those that chose its rows and labels."""
        return self.unlabelled(reading.without_ranges())

    def at_level(self, system: System, settings: Mapping[str, Any]) -> System:
        """One of its systems under other scoring settings, of which `scored` may be one."""
        if not settings:
            return system
        fitted, settings = system.fitted, dict(settings)
        if "scored" in settings:
            mask = _mask(settings.pop("scored"), self.schema, fitted.method)
            fitted = dataclasses.replace(fitted, scored=mask)
        return System(fitted.retuned(**settings), system.normal_range)

    def retuned(self, **settings: Any) -> "DetectorState":
        """All that was learnt, under other scoring settings."""
        if not settings:
            return self
        old, new = self.fitted, self.at_level(self.common, settings).fitted
        training = None
        if self.training and not self.is_fleet and _same_scores(old, new):
            training = Outcome(self.training.scores, self.training.scores > new.threshold)
        groups = {
            name: Group(system and self.at_level(system, settings), kept_runs)
            for name, (system, kept_runs) in self.groups.items()
        }
        return dataclasses.replace(self, fitted=new, training=training, groups=groups)


def learn_tables(
    method: Method,
    tables: Sequence[Table],
    seed: int = 0,
    scored: Any = None,
    earlier: DetectorState | None = None,
    report: Reporter = lambda share: None,
    score_training: bool = True,
    params: Any = None,
) -> DetectorState:
    """Fit `method` to separate runs of a system or a fleet, afresh or on top of `earlier` learning.

    With `score_training`, the state of one system keeps the scores of these rows. A fleet's never
    does, as that would add half to the time that it takes. `params` are weights to start from.
    """
    model, schema = method_name(method), tables[-1].schema
    learner = Learner(method, seed, _mask(scored, schema, method), report, params)
    before = earlier.common if earlier else None
    if earlier:
        _check_continuation(model, method, earlier)
    runs, training = runs_by_group(tables), None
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
            training = _training_outcome(systems.common.fitted, tables)
    fingerprints = {_fingerprint(table.values): len(table.values) for table in tables}
    return DetectorState(
        model,
        seed,
        systems.common.fitted,
        schema,
        systems.common.normal_range,
        training,
        systems.kept_runs,
        systems.groups,
        (earlier.fingerprints if earlier else {}) | fingerprints,
        tuple(systems.notes),
    )


def later_reading(params: Mapping[str, Any]) -> dict[str, Any]:
    """The reading options among a detector's `params` that must be given for later tables too."""
    return {name: params[name] for name in _READ_AGAIN if name in params}


def combinations(settings: dict[str, Any]) -> list[dict[str, Any]]:
    """Every way to take one value for each setting. `scored` is one value, though a list."""
    choices = [
        list(value)
        if isinstance(value, Iterable) and not isinstance(value, str) and name != "scored"
        else [value]
        for name, value in settings.items()
    ]
    if not all(choices):
        raise JaxadError("a list of levels is empty: give each setting at least one value")
    found = list(itertools.islice(itertools.product(*choices), MAX_LEVELS + 1))
    if len(found) > MAX_LEVELS:
        raise JaxadError(f"these settings combine into over {MAX_LEVELS} levels: give fewer values")
    return [dict(zip(settings, values, strict=True)) for values in found]


def _check_continuation(model: str, method: Method, earlier: DetectorState) -> None:
    before = {"model": earlier.model, **dataclasses.asdict(earlier.fitted.method)}
    for name, value in {"model": model, **dataclasses.asdict(method)}.items():
        if value != before[name] and name not in (*_FREE_WHEN_CONTINUING, *method.scoring_settings):
            raise JaxadError(
                f"{name} cannot change when training further: keep {before[name]}, or fit afresh"
            )


def _mask(scored: Any, schema: Schema, method: Method) -> Bool[np.ndarray, " channel"] | None:
    """Which channels are meant by names, by positions from 0, or by names joined with commas."""
    if scored is None:
        return None
    names = schema.channels
    if isinstance(scored, str):
        scored = [scored] if scored in names else [name for name in scored.split(",") if name]
    plain = [name.casefold() for name in names]
    mask = np.zeros(len(names), bool)
    for item in scored if np.iterable(scored) else [scored]:
        word = str(item).strip()
        if isinstance(item, bool | np.bool_):
            raise JaxadError("scored takes the names or positions of channels, not a mask")
        if isinstance(item, int | np.integer) and 0 <= item < len(names):
            mask[int(item)] = True
        elif word.casefold() in plain:
            mask[names.index(word) if word in names else plain.index(word.casefold())] = True
        else:
            hint = suggestion(word, names)
            raise JaxadError(f"cannot score {word!r}, which is not a channel: {hint}")
    if not mask.any():
        raise JaxadError("scored names no channel: name at least one, or leave it out to score all")
    if mask.all():
        return None
    if not method.diagnoses:
        raise JaxadError(
            "this model has no channel scores, so it cannot score some channels alone:"
            " leave the others out with ignore, or choose another model"
        )
    return mask


def _same_scores(old: FittedModel, new: FittedModel) -> bool:
    """Whether two levels of one model differ in nothing but their threshold."""
    # Where an alarm is held, the score depends on which earlier rows crossed the threshold.
    follows = old.method.follow_drift or new.method.follow_drift
    if new.method.per_channel or follows or "threshold" in new.calibration:
        return old.method == new.method and np.array_equal(
            np.asarray(old.scored), np.asarray(new.scored)
        )
    return np.array_equal(old.scores(old.normal_errors).rows, new.scores(new.normal_errors).rows)


def _training_outcome(model: FittedModel, tables: Sequence[Table]) -> Outcome:
    """The scores and alarms of each table's rows, in the order in which they were given."""
    scores, alarms = [], []
    for table in tables:
        runs = runs_by_group([table])[None]
        outcomes = [series_outcome(model, run.values, run.times) for run in runs]
        scores.append(table.as_given(np.concatenate([one.scores for one in outcomes])))
        alarms.append(table.as_given(np.concatenate([one.alarms for one in outcomes])))
    return Outcome(np.concatenate(scores), np.concatenate(alarms))


def _fingerprint(values: Values) -> str:
    """A hash of the first rows, rounded so that a file and a frame read from it agree."""
    rows = max(2, _FINGERPRINT_VALUES // values.shape[1])
    with np.errstate(over="ignore"):
        rounded = np.nan_to_num(values[:rows].astype(np.float32))
    return hashlib.sha256(rounded.tobytes()).hexdigest()[:16]
