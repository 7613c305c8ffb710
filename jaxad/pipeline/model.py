"""A method together with all that it has learnt about one system."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxad.data.scaling import Scaler
from jaxad.errors import JaxadError
from jaxad.models.auto.postprocess import Postprocessed
from jaxad.models.base import drift
from jaxad.models.base.method import (
    Errors,
    Method,
    Params,
    Scores,
    Tuning,
    smoothed,
    with_postprocess_defaults,
)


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
    # Each channel's lowest and highest normal value in its own units, or NaN if it was blank.
    normal_range: Float[np.ndarray, "2 _channel"] = dataclasses.field(
        default_factory=lambda: np.zeros((2, 0))
    )
    habits: Params = dataclasses.field(default_factory=dict)  # as `habits.learn` gives them
    taught: Params = dataclasses.field(default_factory=dict)  # as `teaching.taught` keeps its rows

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
        if postprocessed := method.postprocess != "none":
            calibration = Postprocessed(method).calibrate(normal_errors, scored)
        else:
            narrowed = None if scored is None else method.narrowed(normal_errors, scored)
            calibration = method.calibrate(normal_errors if narrowed is None else narrowed)
        unset = cls(method, scaler, params, epochs, normal_errors, calibration, 0.0, None, scored)
        if postprocessed:
            threshold = float(calibration["threshold"])
        else:
            normal = unset.scores(normal_errors)
            threshold = method.find_threshold(calibration, normal)
            calibration = calibration | drift.calibrate(
                normal.rows, normal.channels if method.follow_drift else None
            )
        by_channel = None
        if method.per_channel:
            if (channels := unset.scores(normal_errors).channels) is None:
                raise JaxadError("per_channel needs a method that gives channel scores")
            by_channel = np.array([method.alarm_level(scores) for scores in channels.T])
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
        cls = type(self.method)
        method = cls(**with_postprocess_defaults(cls, vars(self.method), settings))
        model = self.calibrated(
            method, self.scaler, self.params, self.epochs, self.normal_errors, self.scored
        )
        kept = ("quiet_start", "history", "normal_range", "habits", "taught")
        return dataclasses.replace(model, **{name: getattr(self, name) for name in kept})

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

    @functools.cached_property
    def tuning(self) -> Tuning:
        """What the method's second stage reads."""
        return Tuning(self.calibration, self.threshold, self.channel_thresholds, self.scored)

    @functools.cached_property
    def normal_channel_scores(self) -> Float[np.ndarray, "2 channel"]:
        """Each channel's usual and highest score on normal rows."""
        if self.channel_thresholds is not None:
            return np.stack([self.channel_thresholds, self.channel_thresholds])
        scores = self.scores(self.normal_errors).channels
        if scores is None:
            return np.zeros((2, len(self.scaler.scale)))
        return np.stack([scores.mean(axis=0, dtype=np.float64), scores.max(axis=0)])

    def expected(self, errors: Errors) -> Float[np.ndarray, "time 2 channel"] | None:
        """The range expected in the rows with these errors, in the data's units, if it is known."""
        scaled = self.method.expected_range(self.params, errors)
        return None if scaled is None else scaled * self.scaler.scale + self.scaler.offset

    def scores(self, errors: Errors) -> Scores:
        """The scores of a whole series, from its errors. Padded windows score as they are."""
        return self._smooth({}, errors, 0)[0]

    def smooth(self, state: Params, errors: Errors) -> tuple[Scores, Params]:
        """The scores of the next rows of a series, and the state for the rows after them."""
        method, position = self.method, int(state.get("position", 0))
        padded = method.padded_rows - position
        if position + len(errors) < (method.block or 1):
            padded = len(errors)  # The series ended before it filled one block.
        if not (self.quiet_start or method.follow_drift):
            padded = 0
        scores, smoothing = self._smooth(state.get("smoothing", {}), errors, padded)
        return scores, {"position": position + len(errors), "smoothing": smoothing}

    def _smooth(self, state: Params, errors: Errors, padded: int) -> tuple[Scores, Params]:
        if self.method.postprocess != "none":
            return Postprocessed(self.method).smooth(self.tuning, state, errors, padded)
        return smoothed(self.method, self.tuning, state, errors, padded)

    def alarms(self, scores: Scores) -> Bool[np.ndarray, " time"]:
        """Which rows are above the label-free threshold."""
        if self.channel_thresholds is not None and scores.channels is not None:
            return np.asarray((scores.channels > self.channel_thresholds).any(axis=1))
        return self.method.find_alarms(self.tuning, scores)
