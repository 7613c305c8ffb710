"""All that a detector knows after training."""

import dataclasses
import functools
import hashlib
import itertools
import json
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxad.data.scaling import Values, repairs
from jaxad.errors import JaxadError
from jaxad.io import ReadOptions, Schema, Table
from jaxad.models.base.method import Method, Times
from jaxad.notes import Note, summed
from jaxad.pipeline.model import FittedModel
from jaxad.pipeline.notes import Origin, without_first_rates
from jaxad.settings import suggestion

SCANNING_MODEL = "auto_offline"
MAX_LEVELS = 100
# The schema holds what the other reading options decided.
_READ_AGAIN = ("time_column", "ignore")
_FINGERPRINT_VALUES = 2**14


class TimedRun(NamedTuple):
    """Consecutive rows of one system."""

    values: Values
    times: Times | None
    origin: Origin | None = None  # known only while it is being learnt

    def last(self, rows: int) -> "TimedRun":
        """A copy of its last rows."""
        times = None if self.times is None else self.times[-rows:].copy()
        return TimedRun(self.values[-rows:].copy(), times)


class FleetGroup(NamedTuple):
    """One group of a fleet."""

    fitted: FittedModel | None  # None if it is too short, and so is scored by the common model
    kept_runs: tuple[TimedRun, ...]


@dataclasses.dataclass(frozen=True)
class FittedDetector:
    """A fitted model or a fleet of them, with the names and ranges that make sense of scores.

    In a fleet, `fitted` is the model that the groups have in common.
    """

    model: str
    seed: int
    fitted: FittedModel
    schema: Schema
    # The `scores` and `alarms` of one system's latest training rows, until a setting outdates them.
    training: dict[str, np.ndarray] | None = None
    kept_runs: tuple[TimedRun, ...] = ()
    groups: dict[str, FleetGroup] = dataclasses.field(default_factory=dict)
    # For each table that it was trained on, a hash of its first rows and the number of its rows.
    fingerprints: dict[str, int] = dataclasses.field(default_factory=dict)
    notes: tuple[Note, ...] = ()  # what the user should know of the latest fit; not saved

    @property
    def is_fleet(self) -> bool:
        """Whether rows belong to groups, each a series of its own."""
        return bool(self.groups)

    @property
    def was_taught(self) -> bool:
        """Whether any of its models keeps rows that were marked as normal."""
        models = map(self.of, [None, *self.groups])
        return any("found" not in rows for model in models for rows in model.taught.values())

    @functools.cached_property
    def identity(self) -> str:
        """A hash of what was learnt, which neither saving nor a scoring setting changes."""
        method = self.fitted.method
        settings = {k: v for k, v in vars(method).items() if k not in method.scoring_settings}
        described = [settings, self.schema.channels, sorted(self.groups)]
        digest = hashlib.sha256(json.dumps(described, sort_keys=True).encode())
        for fitted in (self.fitted, *map(self.of, sorted(self.groups))):
            for array in (*fitted.scaler, fitted.normal_errors[-1]):
                digest.update(np.asarray(array, np.float64).tobytes())
        return digest.hexdigest()

    @property
    def scored(self) -> tuple[str, ...] | None:
        """The channels that count towards the score, if not all do."""
        mask = self.fitted.scored
        return None if mask is None else tuple(np.array(self.schema.channels)[mask].tolist())

    def of(self, group: str | None) -> FittedModel:
        """The model that scores a group's rows."""
        known = None if group is None else self.groups.get(group)
        return known.fitted if known and known.fitted else self.fitted

    def is_training_data(self, values: Values) -> bool:
        """Whether it learnt from the table that begins with these rows, and is not meant to."""
        rows = self.fingerprints.get(fingerprint(values), 0)
        return self.model != SCANNING_MODEL and 0 < len(values) <= rows

    def repairs(self, table: Table) -> list[Note]:
        """What scaling does to a whole table's values besides scaling them."""
        notes = []
        for group, rows in table.runs():
            scaler = self.of(group).scaler
            values = without_first_rates(table.values[rows], self.schema, scaler)
            notes += repairs(values, scaler, table.channels)
        return summed(notes)

    def unlabelled(self, reading: ReadOptions) -> ReadOptions:
        """Options for data that is only to be scored, which a fault in its labels must not stop."""
        # Where channels are matched by position, the labels must be found to be set aside.
        return dataclasses.replace(reading, label_column="none") if self.schema.named else reading

    def reading_to_score(self, reading: ReadOptions) -> ReadOptions:
        """Options that were given for training, less those that chose its rows and labels."""
        return self.unlabelled(reading.without_ranges())

    def at_level(self, fitted: FittedModel, settings: Mapping[str, Any]) -> FittedModel:
        """One of its models under other scoring settings, of which `scored` may be one."""
        if not settings:
            return fitted
        settings = dict(settings)
        if "scored" in settings:
            mask = scored_mask(settings.pop("scored"), self.schema, fitted.method)
            fitted = dataclasses.replace(fitted, scored=mask)
        return fitted.retuned(**settings)

    def retuned(self, **settings: Any) -> "FittedDetector":
        """All that was learnt, under other scoring settings."""
        if not settings:
            return self
        old, new = self.fitted, self.at_level(self.fitted, settings)
        training = None
        if self.training and not self.is_fleet and _same_scores(old, new):
            training = self.training | {"alarms": self.training["scores"] > new.threshold}
        groups = {
            name: FleetGroup(fitted and self.at_level(fitted, settings), kept_runs)
            for name, (fitted, kept_runs) in self.groups.items()
        }
        return dataclasses.replace(self, fitted=new, training=training, groups=groups)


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


def scored_mask(scored: Any, schema: Schema, method: Method) -> Bool[np.ndarray, " channel"] | None:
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


def fingerprint(values: Values) -> str:
    """A hash of the first rows, rounded so that a file and a frame read from it agree."""
    rows = max(2, _FINGERPRINT_VALUES // values.shape[1])
    with np.errstate(over="ignore"):
        rounded = np.nan_to_num(values[:rows].astype(np.float32))
    return hashlib.sha256(rounded.tobytes()).hexdigest()[:16]
