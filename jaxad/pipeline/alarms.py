"""From one series' errors to alarms, and the channels that each is attributed to."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxad.data.scaling import Values
from jaxad.errors import JaxadError
from jaxad.models.base.method import Errors, Scores, Times
from jaxad.pipeline.model import FittedModel
from jaxad.pipeline.online import OnlineScorer, Smoother
from jaxad.thresholds import Spot

MAX_ATTRIBUTED = 3
MISSING_ROWS = "(missing rows)"
# A channel is named only if it has this share of the first channel's evidence.
_LEAST_SHARE = 1 / 3
_SIGNS = {"both": 0, "up": 1, "down": -1}


@dataclasses.dataclass(frozen=True, kw_only=True)
class AlarmOptions:
    """Which threshold crossings count as alarms, and what is said about them.

    Attributes:
        gap: alarms with at most this many quiet rows between them are one interval. None leaves
            it to the method.
        direction: "up" or "down" keeps only the alarms of channels that are too high, or too low.
        min_rows: the threshold crossings that an interval needs. A row alarms once it has them.
        missing: whether missing rows raise an alarm.
        explain: whether to give the first channel's direction, value and expected range.
        adaptive: whether the threshold goes on learning, by SPOT.
    """

    gap: int | None = None
    direction: str = "both"
    min_rows: int = 1
    missing: bool = False
    explain: bool = False
    adaptive: bool = False

    def __post_init__(self) -> None:
        if self.gap is not None:
            object.__setattr__(self, "gap", _row_count("gap", self.gap, least=0))
        object.__setattr__(self, "min_rows", _row_count("min_rows", self.min_rows, least=1))
        if not isinstance(self.direction, str) or self.direction not in _SIGNS:
            raise JaxadError(f"direction must be up, down or both, not {self.direction!r}")
        for name in ("missing", "explain", "adaptive"):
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


@dataclasses.dataclass(frozen=True)
class System:
    """One system's fitted model, and its channels' normal ranges in the user's units."""

    fitted: FittedModel
    normal_range: Float[np.ndarray, "2 channel"]  # NaN for a channel that was blank

    @functools.cached_property
    def normal_channel_scores(self) -> Float[np.ndarray, "2 channel"]:
        """Each channel's usual and highest score on normal rows."""
        if (thresholds := self.fitted.channel_thresholds) is not None:
            return np.stack([thresholds, thresholds])
        scores = self.fitted.scores(self.fitted.normal_errors).channels
        if scores is None:
            return np.zeros(self.normal_range.shape)
        return np.stack([scores.mean(axis=0, dtype=np.float64), scores.max(axis=0)])


class Detections(NamedTuple):
    """One model's output for some rows."""

    scores: Float[np.ndarray, " time"]
    thresholds: Float[np.ndarray, " time"]
    alarms: Bool[np.ndarray, " time"]
    channel_scores: Float[np.ndarray, "time channel"] | None
    # For the alarmed rows alone: how far each channel's score is above its usual one.
    evidence: Float[np.ndarray, "alarm channel"]
    # For the alarmed rows alone, with `explain`: direction (1 or -1), value, low and high.
    readings: Float[np.ndarray, "alarm 4 channel"] | None = None
    # With `missing`: the rows that are blank, or that follow a hole in time.
    missing: Bool[np.ndarray, " time"] | None = None
    # With `explain`: every row's expected range, unless it is always the normal range.
    expected: Float[np.ndarray, "time 2 channel"] | None = None

    @property
    def explanation(self) -> Float[np.ndarray, "time 4"]:
        """The `readings` of each alarm's first channel, and NaN for the other rows."""
        explanation = np.full((len(self.scores), 4), np.nan)
        if self.readings is not None:
            first = self.evidence.argmax(axis=1)
            chosen = self.readings[np.arange(len(first)), :, first]
            explanation[self.alarms] = np.where(
                self.evidence.any(axis=1, keepdims=True), chosen, np.nan
            )
        return explanation

    def with_alarms(self, alarms: Bool[np.ndarray, " time"]) -> "Detections":
        """The same scores with other alarms. An added alarm has no evidence."""

        def moved(array: np.ndarray) -> np.ndarray:
            result = np.zeros((np.count_nonzero(alarms), *array.shape[1:]), array.dtype)
            result[self.alarms[alarms]] = array[alarms[self.alarms]]
            return result

        readings = None if self.readings is None else moved(self.readings)
        return self._replace(alarms=alarms, evidence=moved(self.evidence), readings=readings)


class Outcome(NamedTuple):
    """The scores and alarms of a whole series."""

    scores: Float[np.ndarray, " time"]
    alarms: Bool[np.ndarray, " time"]


class Thresholder:
    """Turns one series' errors, which arrive in parts, into detections.

    With a `shared_threshold`, scores are rescaled so that the system's own threshold falls on it.
    That makes the groups of a fleet comparable, and changes no alarm.
    """

    def __init__(
        self, system: System, options: AlarmOptions, shared_threshold: float | None = None
    ) -> None:
        model = system.fitted
        self._shared = model.threshold if shared_threshold is None else shared_threshold
        self._system, self._model, self._smoother = system, model, Smoother(model)
        self._sign, self._explain = _SIGNS[options.direction], options.explain
        # The side on which each channel last left its expected range, during the present alarm.
        self._sides = np.zeros(len(model.scaler.scale), np.int8)
        self._spot = None
        if self._sign and not model.method.diagnoses:
            raise JaxadError(
                "this model cannot tell channels apart, so its alarms have no direction:"
                " drop direction, or choose another model"
            )
        if options.adaptive:
            if model.method.per_channel:
                raise JaxadError("the adaptive threshold is one for all channels: drop per_channel")
            normal = model.scores(model.normal_errors).rows
            self._spot = Spot(normal, model.method.risk, level=model.method.tail_level)
            # The method's own rule may not be plain POT, and adapting must start from where it is.
            self._margin = model.threshold - self._spot.threshold

    @property
    def threshold(self) -> float:
        """What the next row's score will be compared with."""
        return float(self._rescaled(np.array(self._own_threshold())))

    def __call__(self, errors: Errors, values: Values) -> Detections:
        scores = self._smoother(errors)
        thresholds, alarms = self._compare(scores)
        found = Detections(
            scores.rows, thresholds, alarms, scores.channels, self._evidence(scores, alarms)
        )
        if self._sign or self._explain:
            expected = self._model.expected(errors)
            readings = self._readings(expected, values[alarms], alarms)
            found = found._replace(readings=readings, expected=expected if self._explain else None)
        if self._sign and alarms.any():
            found = self._one_way(found)
        return found._replace(
            scores=self._rescaled(found.scores), thresholds=self._rescaled(thresholds)
        )

    def state(self) -> dict[str, Any]:
        """All that the rows so far have changed."""
        spot = [] if self._spot is None else [self._spot.state()]
        return {"smoother": self._smoother.state(), "sides": self._sides, "spot": spot}

    def restore(self, state: dict[str, Any]) -> None:
        """Carry on from a `state`."""
        self._smoother.restore(state["smoother"])
        self._sides = state["sides"]
        if self._spot is not None:
            self._spot.restore(*state["spot"])

    def _own_threshold(self) -> float:
        return self._model.threshold if self._spot is None else self._spot.threshold + self._margin

    def _rescaled(self, scores: np.ndarray) -> np.ndarray:
        own = np.float64(self._model.threshold)
        if own == self._shared:
            return scores
        if own > 0 and self._shared > 0:
            return np.asarray(scores / own * self._shared)
        return np.asarray(scores - own + self._shared)

    def _compare(
        self, scores: Scores
    ) -> tuple[Float[np.ndarray, " time"], Bool[np.ndarray, " time"]]:
        thresholds = np.full(len(scores.rows), self._own_threshold())
        if self._spot is None:
            return thresholds, self._model.alarms(scores)
        alarms = np.empty(len(scores.rows), bool)
        for row, score in enumerate(scores.rows.tolist()):
            thresholds[row] = self._own_threshold()
            alarms[row] = score > thresholds[row]
            if not alarms[row]:
                self._spot.update(score)
        return thresholds, alarms

    def _evidence(
        self, scores: Scores, alarms: Bool[np.ndarray, " time"]
    ) -> Float[np.ndarray, "alarm channel"]:
        if scores.channels is None or not alarms.any():
            return np.zeros((np.count_nonzero(alarms), len(self._sides)))
        # Some channels are always hard to predict, and that is no evidence of a fault in them.
        usual, _ = self._system.normal_channel_scores
        raw = scores.channels[alarms]
        excess = np.maximum(raw - usual, 0)
        # An alarm that no channel's excess explains is attributed to the highest scores.
        return np.where(excess.any(axis=1, keepdims=True), excess, np.maximum(raw, 0))

    def _readings(
        self,
        expected: Float[np.ndarray, "time 2 channel"] | None,
        values: Float[np.ndarray, "alarm channel"],
        alarms: Bool[np.ndarray, " time"],
    ) -> Float[np.ndarray, "alarm 4 channel"]:
        if not len(values):
            self._sides = np.zeros_like(self._sides)
            return np.zeros((0, 4, len(self._sides)))
        if expected is None:
            ranges = np.repeat(self._system.normal_range[None], len(values), axis=0)
        else:
            ranges = expected[alarms]
        low, high = ranges[:, 0], ranges[:, 1]
        # An alarm outlasts its cause by a window or so. In those rows the value is back in range
        # and its side is chance, so the side on which it last left the range stands.
        outside = (values > high).astype(np.int8) - (values < low)
        is_first = np.diff(np.flatnonzero(alarms), prepend=-1) > 1
        sides = _held(outside, is_first, self._sides)
        self._sides = sides[-1] if alarms[-1] else np.zeros_like(self._sides)
        directions = np.where(sides != 0, sides, np.where(values < low / 2 + high / 2, -1, 1))
        return np.stack([directions, values, low, high], axis=1, dtype=np.float64)

    def _one_way(self, found: Detections) -> Detections:
        """Keep the alarms that a channel raises in the chosen direction."""
        assert found.readings is not None and found.channel_scores is not None
        directions, values, low, high = found.readings.swapaxes(0, 1)
        attributed = found.evidence > _LEAST_SHARE * found.evidence.max(axis=1, keepdims=True)
        # A large fall in one channel must not hide a clear rise in another.
        _, highest = self._system.normal_channel_scores
        clear = (found.channel_scores[found.alarms] > highest) & ((values < low) | (values > high))
        wanted = directions == self._sign
        alarms = found.alarms.copy()
        alarms[found.alarms] = (wanted & (attributed | clear)).any(axis=1)
        dropped = found.alarms & ~alarms
        scores = np.where(dropped, np.minimum(found.scores, found.thresholds), found.scores)
        return found._replace(scores=scores, evidence=found.evidence * wanted).with_alarms(alarms)


def _held(
    sides: Int[np.ndarray, "row channel"],
    resets: Bool[np.ndarray, " row"],
    before: Int[np.ndarray, " channel"],
) -> Int[np.ndarray, "row channel"]:
    """Fill zeros with the last value above them, but not across a row that `resets`."""
    sources = ((sides != 0) | resets[:, None]) * np.arange(1, len(sides) + 1)[:, None]
    latest = np.maximum.accumulate(sources, axis=0)
    return np.take_along_axis(np.vstack([before, sides]), latest, axis=0)


def series_outcome(model: FittedModel, values: Values, times: Times | None = None) -> Outcome:
    """The scores of a whole series, and the rows that cross the threshold."""
    parts = [
        (scores.rows, model.alarms(scores))
        for scores in OnlineScorer(model).scores(values, last=True, times=times)
    ]
    scores, alarms = zip(*parts, strict=True)
    return Outcome(np.concatenate(scores, dtype=np.float64), np.concatenate(alarms))


def attribute(evidence: Float[np.ndarray, "case channel"]) -> list[tuple[int, ...]]:
    """The channels with the most evidence in each case, the worst first."""
    worst = np.argsort(-evidence, axis=1, kind="stable")[:, :MAX_ATTRIBUTED]
    weights = np.take_along_axis(evidence, worst, axis=1)
    counts = (weights > _LEAST_SHARE * weights[:, :1]).sum(axis=1)
    return [tuple(row[:count]) for row, count in zip(worst.tolist(), counts.tolist(), strict=True)]


def attribute_by_row(part: Detections, names: Sequence[str]) -> list[tuple[str, ...]]:
    """The names of the channels that each row's alarm is attributed to; none for a quiet row."""
    named: list[tuple[str, ...]] = [()] * len(part.scores)
    if len(part.evidence):
        for row, channels in zip(
            np.flatnonzero(part.alarms), attribute(part.evidence), strict=True
        ):
            named[row] = tuple(names[channel] for channel in channels)
    if part.missing is not None:
        for row in np.flatnonzero(part.missing):
            named[row] = (*named[row], MISSING_ROWS)
    return named


def explanation_columns(explanation: Float[np.ndarray, "row 4"]) -> dict[str, np.ndarray]:
    """The columns that `explain` adds to an output."""
    signs, values, low, high = explanation.T
    directions = np.select([signs > 0, signs < 0], ["up", "down"], "").astype(object)
    return {"direction": directions, "value": values, "expected_low": low, "expected_high": high}
