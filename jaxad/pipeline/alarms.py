"""From one series' errors to alarms, and the channels that each is attributed to."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxad.data.scaling import Values
from jaxad.errors import JaxadError
from jaxad.io.clock import State
from jaxad.models.base.method import Errors, Scores
from jaxad.notes import Note
from jaxad.pipeline import lessons
from jaxad.pipeline.intervals import (
    MAX_ATTRIBUTED,
    MISSING_ROWS,
    Evidence,
    Interval,
    latest_of,
    worst_channels,
)
from jaxad.pipeline.model import FittedModel
from jaxad.pipeline.sifting import LeastChange, Sieve, min_change_text
from jaxad.thresholds import Spot

_SIGNS = {"both": 0, "up": 1, "down": -1}


@dataclasses.dataclass(frozen=True, kw_only=True)
class AlarmOptions:
    """Which threshold crossings count as alarms, and what is said about them.

    Attributes:
        gap: alarms with at most this many quiet rows between them are one interval. None leaves
            it to the method.
        direction: "up" or "down" keeps only the alarms of channels that are too high, or too low.
        min_rows: the threshold crossings that an interval needs. A row alarms once it has them.
        min_change: how far a reading must be from the middle of its expected range, in its own
            units or in percent: one size, or one for each of some channels. It is kept as text.
        missing: whether missing rows raise an alarm.
        explain: whether to give the first channel's direction, value and expected range.
        incidents: whether to give each interval an id, a status, a kind and its first channel.
        adaptive: whether the threshold goes on learning, by SPOT.
    """

    gap: int | None = None
    direction: str = "both"
    min_rows: int = 1
    min_change: Any = ""
    missing: bool = False
    explain: bool = False
    incidents: bool = False
    adaptive: bool = False

    def __post_init__(self) -> None:
        if self.gap is not None:
            object.__setattr__(self, "gap", _row_count("gap", self.gap, least=0))
        object.__setattr__(self, "min_rows", _row_count("min_rows", self.min_rows, least=1))
        if not isinstance(self.direction, str) or self.direction not in _SIGNS:
            raise JaxadError(f"direction must be up, down or both, not {self.direction!r}")
        if not isinstance(self.min_change, str) or self.min_change:
            object.__setattr__(self, "min_change", min_change_text(self.min_change))
        for name in ("missing", "explain", "incidents", "adaptive"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise JaxadError(f"{name} must be true or false, not {value!r}")
            object.__setattr__(self, name, bool(value))

    @classmethod
    def among(cls, params: Mapping[str, Any]) -> "AlarmOptions":
        """The options that `params` holds, among others. None stands for the default."""
        names = [field.name for field in dataclasses.fields(cls)]
        return cls(**{name: params[name] for name in names if params.get(name) is not None})


def _row_count(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise JaxadError(f"{name} must be a whole number of rows, {least} or more, not {value!r}")
    return int(value)


class Findings(NamedTuple):
    """What one sensitivity makes of some rows."""

    scores: Float[np.ndarray, " time"]
    thresholds: Float[np.ndarray, " time"]
    alarms: Bool[np.ndarray, " time"]
    intervals: Sequence[Interval] = ()  # those that these rows are part of
    notes: Sequence[Note] = ()  # for a whole table
    # On request, with `explain`: every row's expected range, unless it is always the normal range.
    expected: Float[np.ndarray, "time 2 channel"] | None = None
    channel_scores: Float[np.ndarray, "time channel"] | None = None  # on request
    worst: Int[np.ndarray, "time few"] | None = None  # the channels of each alarm, and then -1
    # With `explain`: the first channel's side (1, -1 or 0), value, low and high, or else NaN.
    explanation: Float[np.ndarray, "time 4"] | None = None
    # With `missing`: the rows that are blank, or that follow a hole in time.
    missing: Bool[np.ndarray, " time"] | None = None

    @classmethod
    def of_no_rows(cls) -> "Findings":
        """Findings with every column, and no line."""
        return cls(np.zeros(0), np.zeros(0), np.zeros(0, bool), explanation=np.zeros((0, 4)))

    @classmethod
    def joined(cls, parts: Sequence["Findings"], order: slice | np.ndarray) -> "Findings":
        """Several parts end to end, with their rows then put in `order`."""
        columns: dict[str, Any] = {
            name: np.concatenate(arrays)[order]
            for name, arrays in zip(cls._fields, zip(*parts, strict=True), strict=True)
            if isinstance(arrays[0], np.ndarray)
        }
        return cls(**columns, intervals=latest_of(one for part in parts for one in part.intervals))

    def attributed(
        self, evidence: Evidence, kept: Bool[np.ndarray, " alarm"], explain: bool
    ) -> "Findings":
        """With only the `kept` alarms, and what is said about each of those."""
        alarms, worst = self.alarms, np.full((len(self.scores), MAX_ATTRIBUTED), -1, np.int16)
        explanation = np.full((len(alarms), 4), np.nan) if explain else None
        if len(kept):
            alarms = alarms.copy()
            alarms[self.alarms] = kept
            channels = worst_channels(evidence.excess[kept])
            worst[alarms, : channels.shape[1]] = channels
            if explanation is not None and evidence.readings is not None:
                first = evidence.readings[np.flatnonzero(kept), :, channels[:, 0]]
                explanation[alarms] = np.where(channels[:, :1] >= 0, first, np.nan)
        return self._replace(alarms=alarms, worst=worst, explanation=explanation)

    def channels(self, names: Sequence[str]) -> list[tuple[str, ...]]:
        """The names of the channels that each row's alarm is attributed to; none if it is quiet."""
        named: list[tuple[str, ...]] = [()] * len(self.scores)
        for row in np.flatnonzero(self.alarms).tolist():
            assert self.worst is not None
            named[row] = tuple(names[at] for at in self.worst[row].tolist() if at >= 0)
            if self.missing is not None and self.missing[row]:
                named[row] += (MISSING_ROWS,)
        return named


class Thresholder:
    """Turns one series' errors, which arrive in parts, into scores and alarms.

    Scores are rescaled so that the model's own threshold falls on the `shared` one. That makes the
    groups of a fleet comparable, and changes no alarm.
    """

    def __init__(
        self, model: FittedModel, options: AlarmOptions, shared: float, least: LeastChange | None
    ) -> None:
        self.model, self._shared, self._first_spot, self._sieve = model, shared, None, None
        sign, taught = _SIGNS[options.direction], lessons.lessons_of(model) if model.taught else []
        if (sign or least) and not model.method.diagnoses:
            lack, option = ("direction", "direction") if sign else ("size", "min_change")
            raise JaxadError(
                f"this model cannot tell channels apart, so its alarms have no {lack}:"
                f" drop {option}, or choose another model"
            )
        if sign or least or taught:
            self._sieve = Sieve(sign, least, taught, model.normal_channel_scores[1])
        # At the threshold, a taught alarm's rows would outrank every other quiet row.
        self._excused = np.median(model.scores(model.normal_errors).rows) if taught else np.inf
        self._lasting = [lesson for lesson in taught if lesson.shift.any()]
        self._reads_every_row = options.explain or options.incidents
        if options.adaptive:
            if model.method.per_channel:
                raise JaxadError("the adaptive threshold is one for all channels: drop per_channel")
            normal = model.scores(model.normal_errors).rows
            self._first_spot = Spot(normal, model.method.risk, level=model.method.tail_level)
            # The method's own rule may not be plain POT, and adapting must start from where it is.
            self._margin = model.threshold - self._first_spot.threshold

    def threshold(self, state: State) -> float:
        """What the next row's score will be compared with."""
        own = state["spot"]["threshold"] + self._margin if "spot" in state else self.model.threshold
        return float(self._rescaled(np.array(own)))

    def step(
        self, state: State, errors: Errors, values: Values
    ) -> tuple[State, Findings, Evidence]:
        """The next state, the rows' scores and threshold crossings, and what lies behind those."""
        state = dict(state)
        scores, state["smoother"] = self.model.smooth(state.get("smoother", {}), errors)
        thresholds, alarms = self._compare(state, scores)
        found = Findings(scores.rows, thresholds, alarms, channel_scores=scores.channels)
        evidence = Evidence(self._excess(scores, alarms, values.shape[1]))
        sides, sifting = state.pop("sides", None), state.pop("sifting", {})
        if self._reads_every_row or (self._sieve and alarms.any()):
            found = found._replace(expected=self._expected(errors, values))
            evidence = evidence._replace(readings=self._readings(found, values[alarms]))
        if self._sieve and alarms.any():
            found, evidence, ongoing = self._sifted(sides, sifting, found, evidence)
            state |= ongoing if alarms[-1] else {}
        rescaled = self._rescaled(found.scores.astype(np.float64))
        return (
            state,
            found._replace(scores=rescaled, thresholds=self._rescaled(thresholds)),
            evidence,
        )

    def _rescaled(self, scores: np.ndarray) -> np.ndarray:
        own = np.float64(self.model.threshold)
        if own == self._shared:
            return scores
        if own > 0 and self._shared > 0:
            return np.asarray(scores / own * self._shared)
        return np.asarray(scores - own + self._shared)

    def _compare(
        self, state: State, scores: Scores
    ) -> tuple[Float[np.ndarray, " time"], Bool[np.ndarray, " time"]]:
        thresholds = np.full(len(scores.rows), self.model.threshold)
        if self._first_spot is None:
            return thresholds, self.model.alarms(scores)
        spot, alarms = copy.copy(self._first_spot), np.empty(len(scores.rows), bool)
        spot.restore(state.get("spot") or spot.state())
        for row, score in enumerate(scores.rows.tolist()):
            thresholds[row] = spot.threshold + self._margin
            alarms[row] = score > thresholds[row]
            if not alarms[row]:
                spot.update(score)
        state["spot"] = spot.state()
        return thresholds, alarms

    def _excess(
        self, scores: Scores, alarms: Bool[np.ndarray, " time"], channels: int
    ) -> Float[np.ndarray, "alarm channel"]:
        if scores.channels is None or not alarms.any():
            return np.zeros((np.count_nonzero(alarms), channels))
        # Some channels are always hard to predict, and that is no evidence of a fault in them.
        usual, _ = self.model.normal_channel_scores
        raw = scores.channels[alarms]
        excess = np.maximum(raw - usual, 0)
        # An alarm that no channel's excess explains is attributed to the highest scores.
        return np.where(excess.any(axis=1, keepdims=True), excess, np.maximum(raw, 0))

    def _expected(self, errors: Errors, values: Values) -> np.ndarray | None:
        ranges = self.model.expected(errors)
        if self._lasting:
            ranges = self.model.normal_range[None] if ranges is None else ranges
            return lessons.shifted(ranges, values, self._lasting)
        return ranges

    def _readings(
        self, found: Findings, values: Float[np.ndarray, "alarm channel"]
    ) -> Float[np.ndarray, "alarm 4 channel"]:
        if not len(values):
            return np.zeros((0, 4, values.shape[1]))
        if found.expected is None:
            ranges = np.repeat(self.model.normal_range[None], len(values), axis=0)
        else:
            ranges = found.expected[found.alarms]
        values, low, high = np.where(np.isinf(values), np.nan, values), ranges[:, 0], ranges[:, 1]
        sides = (values > high).astype(np.int8) - (values < low)
        return np.stack([sides, values, low, high], axis=1, dtype=np.float64)

    def _sifted(
        self, before: np.ndarray | None, state: State, found: Findings, evidence: Evidence
    ) -> tuple[Findings, Evidence, State]:
        """Only the alarms that matter, and the state for if the last crossing goes on."""
        excess, readings = evidence
        assert self._sieve and readings is not None and found.channel_scores is not None
        outside = readings[:, 0]
        starts = np.diff(np.flatnonzero(found.alarms), prepend=-1) > 1
        # An alarm outlasts its cause by a window or so. In those rows the value is back in range
        # and its side is chance, so the side on which it last left the range stands.
        before = np.zeros(outside.shape[1], np.int8) if before is None else before
        sides = _held(outside.astype(np.int8), starts, before)
        scores = found.channel_scores[found.alarms]
        state, kept, wanted = self._sieve.wanted(state, starts, scores, sides, evidence)
        alarms = found.alarms.copy()
        alarms[found.alarms] = kept
        dropped = found.alarms & ~alarms
        ceiling = np.minimum(found.thresholds, self._excused)
        lowered = np.where(dropped, np.minimum(found.scores, ceiling), found.scores)
        readings = np.where(wanted[:, None], readings, np.nan)
        return (
            found._replace(scores=lowered, alarms=alarms),
            Evidence((excess * wanted)[kept], readings[kept]),
            {"sides": sides[-1], "sifting": state},
        )


def _held(
    sides: Int[np.ndarray, "row channel"],
    resets: Bool[np.ndarray, " row"],
    before: Int[np.ndarray, " channel"],
) -> Int[np.ndarray, "row channel"]:
    """Fill zeros with the last value above them, but not across a row that `resets`."""
    sources = ((sides != 0) | resets[:, None]) * np.arange(1, len(sides) + 1)[:, None]
    latest = np.maximum.accumulate(sources, axis=0)
    return np.take_along_axis(np.vstack([before, sides]), latest, axis=0)


def explanation_columns(explanation: Any) -> dict[str, np.ndarray]:
    """The columns that `explain` adds to an output, from four numbers for each of its lines."""
    _, values, low, high = np.reshape(np.asarray(explanation, float), (-1, 4)).T
    directions = np.select([values > high, values < low], ["up", "down"], "").astype(object)
    return {"direction": directions, "value": values, "expected_low": low, "expected_high": high}
