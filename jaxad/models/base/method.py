"""What every method offers, whether or not it learns by gradients.

Scoring has two stages. The first turns scaled rows into *errors*: an array with one entry for each
row, of any shape that the method likes. The second, `combine`, turns errors into scores in NumPy.
Settings that only the second stage reads can change without training or scoring again.

A series may come in parts, so each stage has a form that carries a state from part to part:
`advance` and `smooth`. A state is a tree of arrays. It is `{}` at the start of a series, and never
changed in place.
"""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxad import thresholds
from jaxad.errors import JaxadError
from jaxad.models.base import drift
from jaxad.settings import Settings, setting

# Nested dictionaries of arrays, with text keys: all that a checkpoint can hold.
Params = dict[str, Any]
Errors = Float[np.ndarray, "_time *error"]
# Two readings of the clock for each row, in seconds, and NaN where unknown. INSTANT is since 1970
# in UTC, or else the time column's own number. LOCAL is since 1970 on the wall clock, for dates.
Times = Float[np.ndarray, "_time 2"]
INSTANT, LOCAL = 0, 1
# Gives the errors of scaled rows after `lead` of context, given the position of the first.
Scorer = Callable[[Float[np.ndarray, "_rows channel"], int], Errors]

MAX_WINDOW = 10_000
# Those of `auto`. A paper's own, such as a threshold for each channel, were made for its score.
_POSTPROCESS_DEFAULTS = {
    "threshold_rule": "pot",
    "risk": 1e-3,
    "per_channel": False,
    "follow_drift": True,
}


class Scores(NamedTuple):
    """What `Method.combine` returns. Higher is more anomalous.

    Attributes:
        rows: one score for each row.
        channels: one for each row and channel, or None if the method cannot tell them apart.

    Examples:
        >>> import numpy as np
        >>> errors = np.array([[1.0, 3.0], [0.0, 1.0]])
        >>> Scores(rows=errors.max(axis=1), channels=errors).rows.tolist()
        [3.0, 1.0]
    """

    rows: Float[np.ndarray, " time"]
    channels: Float[np.ndarray, "time channel"] | None


class SetAside(NamedTuple):
    """Training rows that looked faulty, and were not learnt from. `stop` is exclusive."""

    run: int
    start: int
    stop: int
    channel: int  # the one that departed furthest


class Tuning(NamedTuple):
    """What the errors of normal rows and the scoring settings have fixed."""

    calibration: Params
    threshold: float
    channel_thresholds: Float[np.ndarray, " channel"] | None  # these decide, if there are any
    scored: Bool[np.ndarray, " channel"] | None  # if given, the others are only inputs


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method(Settings):
    """A method and its settings, as one hashable value.

    To write one, subclass `NeuralMethod` or `DirectMethod`.

    Examples:
        >>> from jaxad.models import make_method
        >>> method = make_method("knn", risk=1e-3)
        >>> isinstance(method, Method), method.risk
        (True, 0.001)
    """

    window: int = setting(10, "Rows in a window.", minimum=1, maximum=MAX_WINDOW)
    scaling: str = setting(
        "minmax", "How training data scales each channel.", choices=("minmax", "standard", "median")
    )
    validation: float = setting(
        0.0,
        "Share of the training rows, at their end, held out for early stopping and the threshold.",
        minimum=0,
        maximum=0.9,
    )
    threshold_rule: str = setting(
        "pot", "The label-free threshold's rule.", choices=("pot", "block_maxima", "quantile")
    )
    risk: float = setting(1e-4, "Share of normal rows expected to alarm.", above=0, below=1)
    tail_level: float = setting(0.98, "The quantile at which POT's tail starts.", above=0, below=1)
    per_channel: bool = setting(False, "Give each channel a threshold, and alarm if any is passed.")
    follow_drift: bool = setting(
        False,
        "Accept a channel's change as its new normal after about 256 rows, and stop alarming.",
    )
    postprocess: str = setting(
        "none",
        "With auto, the channel scores are scored, and alarm, as that model would treat readings."
        " Its threshold_rule, risk, per_channel and follow_drift become the defaults.",
        choices=("none", "auto"),
    )

    diagnoses: ClassVar[bool] = True
    # Whether `advance` keeps a state, so that errors depend on rows before their input.
    keeps_state: ClassVar[bool] = False
    scoring_settings: ClassVar[tuple[str, ...]] = (
        "threshold_rule",
        "risk",
        "tail_level",
        "per_channel",
        "follow_drift",
        "postprocess",
    )
    # For reading format version 1: the settings that it lacked, with values that behave as it did,
    # and its defaults for the settings whose default has changed since.
    format1_settings: ClassVar[dict[str, Any]] = {"follow_drift": False, "postprocess": "none"}
    format1_defaults: ClassVar[dict[str, Any]] = {}

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.follow_drift or self.postprocess != "none") and not self.diagnoses:
            name = "follow_drift" if self.postprocess == "none" else "postprocess"
            raise JaxadError(f"{name} needs a method that gives channel scores")

    @property
    def span(self) -> int:
        """Input length: the window plus any extra left context."""
        return self.window

    @property
    def fewest_rows(self) -> int:
        """The rows that each training run must have."""
        return max(2, self.span)

    @property
    def block(self) -> int | None:
        """The rows that one input scores: 1 for a causal method, None for the whole series."""
        return 1

    @property
    def lead(self) -> int:
        """Left context: the rows of an input before those that it scores."""
        return 0 if self.block is None else self.span - self.block

    @property
    def padded_rows(self) -> int:
        """The rows at a series' start whose input is partly padding, and which never alarm."""
        return self.lead

    @property
    def reads_blanks(self) -> bool:
        """Whether a channel's blanks before its first reading reach it as NaN, unfilled."""
        return False

    @property
    def calibrates_on_held_out(self) -> bool:
        """Whether only the held-out rows set the threshold. Otherwise all training rows do."""
        return self.validation > 0

    @property
    def warm_up(self) -> int:
        """The earlier rows whose errors `combine` needs, to smooth over them."""
        return 0

    def calibrate(self, normal: Errors) -> Params:
        """Learn what `combine` should know about normal errors.

        Args:
            normal: the errors of normal rows.

        Returns:
            Dictionaries of arrays, which are saved with the detector.
        """
        return {}

    def before_start(self, calibration: Params, errors: Errors) -> Errors:
        """Stand in for the errors before a series' first row.

        Args:
            calibration: what `calibrate` returned.
            errors: the series' first errors.

        Returns:
            The errors of `warm_up` rows.
        """
        return np.repeat(errors[:1], self.warm_up, axis=0)

    def combine(self, calibration: Params, errors: Errors) -> Scores:
        """Turn errors into scores.

        Args:
            calibration: what `calibrate` returned.
            errors: those of `warm_up` earlier rows, then of one row or more to score.

        Returns:
            The scores of all rows but the first `warm_up`.
        """
        return Scores(errors.mean(axis=1), errors) if self.diagnoses else Scores(errors, None)

    def narrowed(self, errors: Errors, chosen: Bool[np.ndarray, " channel"]) -> Errors | None:
        """Leave some channels out of what `calibrate` and `combine` pool.

        Args:
            errors: the errors of all channels.
            chosen: which channels may alarm.

        Returns:
            The chosen channels' errors, in the same shape. With None, a row's score is the mean of
            the chosen channels' scores.
        """
        return None

    def alarm_level(self, normal: Float[np.ndarray, " time"]) -> float:
        """Choose the threshold, without labels.

        Args:
            normal: the scores of normal rows.

        Returns:
            The value that a score must exceed to alarm.
        """
        if self.threshold_rule == "pot":
            return float(thresholds.pot(normal, self.risk, level=self.tail_level))
        rule = thresholds.quantile if self.threshold_rule == "quantile" else thresholds.block_maxima
        return float(rule(normal, self.risk))

    def advance(
        self,
        params: Params,
        state: Params,
        rows: Float[np.ndarray, "lead_and_time channel"],
        position: int,
        times: Times,
        scorer: Scorer,
    ) -> tuple[Errors, Params]:
        """The first stage, for the next rows of a series.

        Args:
            params: what the method has learnt.
            state: what this returned for the rows before.
            rows: scaled rows, of which the first `lead` are only context.
            position: the number, in its series, of the first row to be scored.
            times: those of the rows to be scored.
            scorer: the method's `errors`, or its network on the devices.

        Returns:
            The errors, and the state for the rows after them.
        """
        return scorer(rows, position), state

    def smooth(
        self, tuning: Tuning, state: Params, errors: Errors, padded: int
    ) -> tuple[Scores, Params]:
        """The second stage, for the next rows of a series: `combine`, and then any drift.

        Args:
            tuning: the calibration and the thresholds.
            state: what this returned for the rows before.
            errors: those of one row or more.
            padded: how many of the first rows had padding in their input, and must not alarm.

        Returns:
            The scores, and the state for the rows after them.
        """
        state = dict(state)
        if self.warm_up:
            if "recent" not in state:
                state["recent"] = self.before_start(tuning.calibration, errors)
            errors = np.concatenate([state["recent"], errors])
            state["recent"] = errors[-self.warm_up :]
        rows, channels = combined(self, tuning, errors)
        levels = tuning.calibration, tuning.threshold, tuning.channel_thresholds
        if padded > 0:
            rows, channels = drift.quietened(*levels, rows, channels, padded)
        if drift.USUAL in tuning.calibration and channels is not None:
            before = state.get("drift", {})
            rows, channels, state["drift"] = drift.accepted(*levels, before, rows, channels)
        return Scores(rows, channels), state

    def find_threshold(self, calibration: Params, normal: Scores) -> float:
        """The threshold for a row's score.

        Args:
            calibration: what `calibrate` returned.
            normal: the scores of normal rows.

        Returns:
            Their `alarm_level`, unless the calibration has its own.
        """
        return self.alarm_level(normal.rows)

    def find_alarms(self, tuning: Tuning, scores: Scores) -> Bool[np.ndarray, " time"]:
        """Decide which rows alarm, where one threshold serves all channels.

        Args:
            tuning: the calibration and the threshold.
            scores: what `smooth` returned.

        Returns:
            Whether each row is above the threshold.
        """
        return scores.rows > np.float64(tuning.threshold)

    def expected_range(
        self, params: Params, errors: Errors
    ) -> Float[np.ndarray, "time 2 channel"] | None:
        """Say what was expected in some rows.

        Args:
            params: what the method has learnt.
            errors: the rows' errors.

        Returns:
            The lowest and highest scaled value, or None to use the range of training.
        """
        return None

    def set_aside(self, params: Params) -> list[SetAside]:
        """Say which training rows looked faulty.

        Args:
            params: what the method has learnt.

        Returns:
            The stretches that it did not learn from.
        """
        return []

    def trade_offs(self) -> list[dict[str, Any]]:
        """Other values of the scoring settings that an experiment should report on too.

        Returns:
            The settings to change, for each variant.
        """
        return []


@dataclasses.dataclass(frozen=True, kw_only=True)
class DirectMethod(Method, abc.ABC):
    """The base of a method that is fitted in one go, without gradients.

    A subclass writes `fit` and `errors`, in NumPy or anything else.

    Examples:
        >>> import dataclasses
        >>> import numpy as np
        >>> @dataclasses.dataclass(frozen=True, kw_only=True)
        ... class FromMedian(DirectMethod):
        ...     window: int = 1
        ...
        ...     def fit(self, runs, seed):
        ...         return {"median": np.median(np.concatenate(runs), axis=0)}
        ...
        ...     def errors(self, params, rows, position):
        ...         return np.abs(rows[self.lead :] - params["median"])
        >>> FromMedian().lead
        0
    """

    @abc.abstractmethod
    def fit(self, runs: Sequence[Float[np.ndarray, "_time channel"]], seed: int) -> Params:
        """Learn from the training rows.

        Args:
            runs: separate runs of scaled rows, from which the held-out rows are gone.
            seed: the source of any randomness.

        Returns:
            Nested dictionaries of arrays, with text keys.
        """

    @abc.abstractmethod
    def errors(
        self, params: Params, rows: Float[np.ndarray, "lead_and_time channel"], position: int
    ) -> Errors:
        """Measure how unusual some rows are.

        Args:
            params: what `fit` returned.
            rows: scaled rows, of which the first `lead` are only context.
            position: the number, in its series, of the first row to be scored.

        Returns:
            The errors of each row after the context, usually one for each channel.
        """

    def fit_timed(
        self,
        runs: Sequence[Float[np.ndarray, "_time channel"]],
        times: Sequence[Times],
        seed: int,
    ) -> Params:
        """As `fit`, for a method that reads the rows' times.

        Args:
            runs: as for `fit`.
            times: those of each run.
            seed: as for `fit`.

        Returns:
            What `fit` does.
        """
        return self.fit(runs, seed)

    def normal_errors(self, params: Params) -> Errors | None:
        """Give the threshold the errors of rows that `fit` held out in its own way.

        Args:
            params: what `fit` returned.

        Returns:
            Those errors, or None to take the threshold from the usual rows.
        """
        return None


def with_postprocess_defaults(
    cls: type[Method], current: dict[str, Any], changes: dict[str, Any]
) -> dict[str, Any]:
    """The settings after `changes`. If those switch `postprocess`, the alarm settings that had
    their defaults get the defaults that go with its new value."""
    own = {name: getattr(cls, name) for name in _POSTPROCESS_DEFAULTS}
    was, becomes = (
        _POSTPROCESS_DEFAULTS if settings.get("postprocess", cls.postprocess) == "auto" else own
        for settings in (current, current | changes)
    )
    moved = {name: becomes[name] for name in own if current.get(name, was[name]) == was[name]}
    return current | moved | changes


def smoothed(
    method: Method, tuning: Tuning, state: Params, errors: Errors, padded: int
) -> tuple[Scores, Params]:
    """The method's `smooth`, even if a user's method has a setting of that name, which hides it."""
    kind = type(method) if callable(method.smooth) else Method
    return kind.smooth(method, tuning, state, errors, padded)


def no_times(rows: int) -> Times:
    """The times of rows that have none."""
    return np.full((rows, 2), np.nan)


def combined(method: Method, tuning: Tuning, errors: Errors) -> Scores:
    """The method's `combine`, by the scored channels alone."""
    calibration, scored = tuning.calibration, tuning.scored
    narrowed = None if scored is None else method.narrowed(errors, scored)
    if narrowed is not None:
        return method.combine(calibration, narrowed)
    scores = method.combine(calibration, errors)
    if scored is None or scores.channels is None:
        return scores
    kept = scores.channels[:, scored]
    xp = scores.channels.__array_namespace__()  # JAX's in an exported model
    return Scores(kept.mean(axis=1), xp.where(scored[None], scores.channels, 0))
