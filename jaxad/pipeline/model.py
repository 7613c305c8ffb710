"""A method together with all that it has learnt about one system."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxad.data.scaling import Scaler, Values
from jaxad.errors import JaxadError
from jaxad.models.base import drift
from jaxad.models.base.method import Errors, Method, Params, Scores, SetAside, StatefulMethod

# What is added to a method's own calibration: the median score of normal rows, and the usual
# channel scores from which drift is measured.
_TYPICAL, _DRIFT = "typical_row_score", "usual_channel_scores"
# Where drift is followed, an alarm ends halfway between this quantile of normal scores and the
# threshold.
_HIGH_QUANTILE = 0.9
# A change leaks into the other channels' errors, whose peaks would then pass the threshold again
# and again. So while one is accepted, every channel keeps this share of its excess over normal.
_ACCEPTED_SHARE = 0.5


@dataclasses.dataclass(frozen=True)
class FittedModel:
    """Enough to score new rows, and to change sensitivity without training again."""

    method: Method
    scaler: Scaler
    params: Params
    epochs: int  # that it has been trained for
    normal_errors: Errors  # of held-out rows, or of training rows if none were held out
    calibration: Params
    threshold: float
    channel_thresholds: Float[np.ndarray, " channel"] | None  # these decide, if there are any
    scored: Bool[np.ndarray, " channel"] | None = None  # if given, the others are only inputs
    quiet_start: bool = False  # whether padded windows are kept from alarming; not so in format 1
    # "epoch" and each named loss, with a value for each epoch whose losses are known.
    history: Params = dataclasses.field(default_factory=dict)

    @classmethod
    def calibrated(
        cls,
        method: Method,
        scaler: Scaler,
        params: Params,
        epochs: int,
        normal_errors: Errors,
        scored: Bool[np.ndarray, " channel"] | None = None,
    ) -> "FittedModel":
        """Derive the calibration and the thresholds from the errors of normal rows."""
        narrowed = None if scored is None else method.narrowed(normal_errors, scored)
        calibration = method.calibrate(normal_errors if narrowed is None else narrowed)
        unset = cls(method, scaler, params, epochs, normal_errors, calibration, 0.0, None, scored)
        if (own := unset._own_smoothing({}, normal_errors)) is not None:
            normal, threshold = own[0], float(calibration["threshold"])
        else:
            normal = unset.scores(normal_errors)
            threshold = method.alarm_level(normal.rows)
            calibration = calibration | {_TYPICAL: np.median(normal.rows)}
            if method.follow_drift and normal.channels is not None:
                calibration[_DRIFT] = drift.usual_scores(normal.channels) | {
                    "high": np.quantile(normal.channels, _HIGH_QUANTILE, axis=0),
                    "high_row": np.quantile(normal.rows, _HIGH_QUANTILE),
                }
        by_channel = None
        if method.per_channel:
            if normal.channels is None:
                raise JaxadError("per_channel needs a method that gives channel scores")
            by_channel = np.array([method.alarm_level(scores) for scores in normal.channels.T])
        return dataclasses.replace(
            unset,
            calibration=calibration,
            threshold=threshold,
            channel_thresholds=by_channel,
            quiet_start=True,
        )

    def retuned(self, **settings: Any) -> "FittedModel":
        """The same weights under other scoring settings, with thresholds to match."""
        if fixed := sorted(set(settings) - set(self.method.scoring_settings)):
            raise JaxadError(
                f"{fixed[0]} cannot change after training;"
                f" this model allows {', '.join(self.method.scoring_settings)}"
            )
        method = dataclasses.replace(self.method, **settings)
        model = self.calibrated(
            method, self.scaler, self.params, self.epochs, self.normal_errors, self.scored
        )
        return dataclasses.replace(model, quiet_start=self.quiet_start, history=self.history)

    def to_tree(self) -> Params:
        """All but its method, as nested dictionaries that can be saved."""
        names = [field.name for field in dataclasses.fields(self) if field.name != "method"]
        return {name: getattr(self, name) for name in names} | {
            "scaler": self.scaler._asdict(),
            "epochs": int(self.epochs),
            "threshold": float(self.threshold),
        }

    @classmethod
    def from_tree(cls, tree: Params, method: Method) -> "FittedModel":
        """Undo `to_tree`. A field that is newer than the tree gets its default."""
        saved = {one.name: tree[one.name] for one in dataclasses.fields(cls) if one.name in tree}
        saved |= {"scaler": Scaler(**tree["scaler"]), "quiet_start": bool(tree["quiet_start"])}
        return cls(method=method, **saved)

    @property
    def set_aside(self) -> list[SetAside]:
        """The stretches of training rows that looked faulty, and were not learnt from."""
        return self.method.set_aside(self.params) if isinstance(self.method, StatefulMethod) else []

    def expected(self, errors: Errors) -> Float[np.ndarray, "time 2 channel"] | None:
        """The range expected in the rows with these errors, in the data's units, if it is known."""
        if not isinstance(self.method, StatefulMethod):
            return None
        scaled = self.method.expected(self.params, errors)
        return None if scaled is None else scaled * self.scaler.scale + self.scaler.offset

    def combine(self, errors: Errors) -> Scores:
        """Score all rows but the first `warm_up`. With `scored`, by those channels alone."""
        narrowed = None if self.scored is None else self.method.narrowed(errors, self.scored)
        if narrowed is not None:
            return self.method.combine(self.calibration, narrowed)
        scores = self.method.combine(self.calibration, errors)
        if self.scored is None or scores.channels is None:
            return scores
        kept = scores.channels[:, self.scored]
        xp = scores.channels.__array_namespace__()  # JAX's in an exported model
        return Scores(kept.mean(axis=1), xp.where(self.scored[None], scores.channels, 0))

    def scores(self, errors: Errors) -> Scores:
        """The scores of a whole series, from its errors. Padded windows score as they are."""
        return self.smooth({}, errors)[0]

    def smooth(self, state: Params, errors: Errors, padded: int = 0) -> tuple[Scores, Params]:
        """The scores of the next rows of a series, and the state for the rows after them.

        The first `padded` of these rows are kept from alarming.
        """
        if (own := self._own_smoothing(state, errors)) is not None:
            return own
        state = dict(state)
        if warm_up := self.method.warm_up:
            if "recent" not in state:
                state["recent"] = self.method.before_start(self.calibration, errors)
            errors = np.concatenate([state["recent"], errors])
            state["recent"] = errors[-warm_up:]
        scores = self.combine(errors)
        if padded > 0:
            scores = self._quietened(scores, padded)
        if _DRIFT in self.calibration:
            scores, state["drift"] = self._followed(state.get("drift", {}), scores)
        return scores, state

    def _own_smoothing(self, state: Params, errors: Errors) -> tuple[Scores, Params] | None:
        if not isinstance(self.method, StatefulMethod):
            return None
        narrowed = None if self.scored is None else self.method.narrowed(errors, self.scored)
        return self.method.smooth(self.calibration, state, errors if narrowed is None else narrowed)

    @property
    def padded_ceiling(self) -> float:
        """The highest score of a padded window. A typical one stays the same at every risk."""
        return min(float(self.calibration[_TYPICAL]), self.threshold)

    def _quietened(self, scores: Scores, count: int) -> Scores:
        rows, channels = scores.rows.copy(), scores.channels
        rows[:count] = drift.capped(rows[:count], self.padded_ceiling)
        if channels is not None and self.channel_thresholds is not None:
            channels = channels.copy()
            channels[:count] = drift.capped(channels[:count], self.channel_thresholds)
        return Scores(rows, channels)

    def _followed(self, state: Params, scores: Scores) -> tuple[Scores, Params]:
        assert scores.channels is not None
        usual, typical = self.calibration[_DRIFT], float(self.calibration[_TYPICAL])
        channels, following = drift.follow(usual, state.get("follow", {}), scores.channels)
        mean = usual["mean"][None].astype(channels.dtype)
        accepted = np.minimum(channels, mean + _ACCEPTED_SHARE * (channels - mean))
        changed = (channels < scores.channels).any(axis=1, keepdims=True)
        channels = np.where(changed, accepted, channels)
        # Methods pool channels in their own ways, so a row keeps the share that its channels keep.
        before = np.maximum(scores.channels - mean, 0).sum(axis=1)
        after = np.maximum(channels - mean, 0).sum(axis=1)
        lost = np.divide(before - after, before, out=np.zeros_like(before), where=before > 0)
        rows = scores.rows - lost * np.maximum(scores.rows - typical, 0)
        if self.channel_thresholds is None:
            release = (min(float(usual["high_row"]), self.threshold) + self.threshold) / 2
            rows, holding = drift.hold(state.get("hold", {}), rows, self.threshold, release)
        else:
            channels, holding = _held_by_channel(
                state.get("hold", {}), channels, usual["high"], self.channel_thresholds
            )
        return Scores(rows, channels), {"follow": following, "hold": holding}

    def alarms(self, scores: Scores) -> Bool[np.ndarray, " time"]:
        """Which rows are above the label-free threshold."""
        if self.channel_thresholds is not None and scores.channels is not None:
            return np.asarray((scores.channels > self.channel_thresholds).any(axis=1))
        if isinstance(self.method, StatefulMethod):
            own = self.method.alarms(self.calibration, scores)
            if own is not None:
                return own
        return scores.rows > np.float64(self.threshold)


def _held_by_channel(
    state: Params,
    scores: Values,
    high: Float[np.ndarray, " channel"],
    thresholds: Float[np.ndarray, " channel"],
) -> tuple[Values, Params]:
    """As `drift.hold`, for a threshold on each channel. In a lull, the channel that is nearest to
    its threshold is lifted just over it."""
    room = np.maximum(thresholds - high, 1e-30)[None]
    nearness = 1 + (scores - thresholds[None]) / room  # 0 for a high normal score
    held, state = drift.hold(state, nearness.max(axis=1), threshold=1.0, release=0.5)
    rows = np.flatnonzero(held > 1)
    channels = nearness[rows].argmax(axis=1)
    lowest_alarms = np.nextafter(thresholds.astype(scores.dtype), np.inf)
    lifted = scores.copy()
    lifted[rows, channels] = np.maximum(scores[rows, channels], lowest_alarms[channels])
    return lifted, state
