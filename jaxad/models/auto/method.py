"""The default detector: several plain views of each channel, calibrated on unseen training rows."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Bool, Float

from jaxad.data.scaling import Values
from jaxad.models.auto import evidence, incidents, legacy, nearest, training
from jaxad.models.auto.evidence import ByView
from jaxad.models.auto.incidents import Alarms, Evidence, Series
from jaxad.models.auto.views import Spans
from jaxad.models.base import drift
from jaxad.models.base.method import (
    LOCAL,
    DirectMethod,
    Errors,
    Params,
    Scorer,
    Scores,
    SetAside,
    Times,
    Tuning,
    no_times,
)
from jaxad.settings import setting
from jaxad.thresholds.peaks import WANTED_PEAKS

_FEWEST_ROWS = 8
# In the ranking, lingering evidence counts a quarter. Its highest in the last half window and in
# the last two is added with these weights, so that quiet rows inside a fault outrank normal ones.
_RANKED_SHARE, _AFTERGLOW = 0.25, (1.0, 0.5)
_VALUES_AT_ONCE = 2**17
_MOST_BLOCKS, _BLOCK_ROWS = 9, 500
# Beyond a block's highest score, its tail is taken to be this many times as long as below it.
_UNSEEN_TAIL = 2
# Chosen so that fresh generated series keep to the risk after a few hundred training rows.
_MARGIN_ROWS, _WIDEST_MARGIN = 200, 1.5
# An alarm goes on above this share of the way from a high normal score to the threshold.
_RELEASE_SHARE = 0.25
# In a series' first rows a value out of range must alarm without any window, so it counts more.
_EARLY_RANGE_FACTOR = 5
# Only this share of the risk goes to crossings, since an alarm is then held for more rows.
_CROSSING_SHARE = 0.7
# The rank that normal rows pass at the risk is put this many times below the threshold.
_HEADROOM = 1.25
# For a system of constants, whose normal rows have no evidence at all.
_LOWEST_THRESHOLD = 0.05


@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto(DirectMethod):
    """Compares each channel with its peers, its past, its season and its training windows.

    A view that departs by d, where unseen training rows depart by u, gives the evidence
    log(1 + (d / 2.5 u)²). A channel's score is a weighted sum over its views. Rows are ranked by
    their 16 worst channels, and then placed above the threshold if they alarm and below it if not.
    The method is this library's own, and docs/auto.md describes it. Its nearest-window views follow
    the idea of DualRefKNN, but are causal.

    Its errors are `[time, 4, channel]`: the present and the lingering evidence, and the lowest and
    highest expected value.

    Examples:
        >>> Auto().follow_drift
        True
    """

    window: int = setting(
        64,
        "Rows in the slowest linear view. The nearest-window views reach twice as far.",
        minimum=1,
        maximum=1000,
    )
    algorithm: int = setting(
        2, "1 is the algorithm of detectors saved in format 1.", minimum=1, maximum=2
    )
    scaling: str = "median"
    risk: float = 1e-3
    follow_drift: bool = True

    keeps_state: ClassVar[bool] = True
    format1_settings: ClassVar[dict[str, Any]] = {"follow_drift": False, "algorithm": 1}
    _weights: ClassVar[dict[str, tuple[int, int]]] = evidence.WEIGHTS
    # The texture windows' lengths, as parts of the longest window.
    _texture_parts: ClassVar[tuple[int, ...]] = (16, 4)
    # A burst leaves up to this many times its present evidence in the long windows.
    _echo: ClassVar[float] = 5

    @property
    def _spans(self) -> Spans:
        return Spans.of(self.window)

    @property
    def _windows(self) -> list[nearest.View]:
        longest = 2 ** int(math.log2(2 * self.window))
        textures = (nearest.View("texture", longest // part) for part in self._texture_parts)
        wanted = [*textures, nearest.View("shape", longest)]
        return [view for view in wanted if view.length >= 8]

    @property
    def _echo_rows(self) -> int:
        """For how long the views remember a row."""
        reaches = [view.length + view.stride for view in self._windows]
        return max([2 * self._spans.medium, self.window + 1, *reaches])

    @property
    def span(self) -> int:
        return self._spans.history

    @property
    def fewest_rows(self) -> int:
        # Views that the training rows cannot fill are left out, so no whole span is needed.
        return math.ceil(_FEWEST_ROWS / (1 - self.validation))

    @property
    def padded_rows(self) -> int:
        return 0  # A view is silent until real rows fill it.

    @property
    def warm_up(self) -> int:
        return legacy.warm_up(self._spans) if self.algorithm == 1 else 0

    def fit(self, runs: Sequence[Float[np.ndarray, "_time channel"]], seed: int) -> Params:
        return self.fit_timed(runs, [no_times(len(run)) for run in runs], seed)

    def errors(
        self, params: Params, rows: Float[np.ndarray, "lead_and_time channel"], position: int
    ) -> Errors:
        return self.advance(params, {}, rows, position, no_times(len(rows) - self.lead))[0]

    def fit_timed(
        self, runs: Sequence[Float[np.ndarray, "_time channel"]], times: Sequence[Times], seed: int
    ) -> Params:
        if self.algorithm == 1:
            return legacy.learn(runs, self._spans)
        known = [own[:, LOCAL] for own in times]
        params, held_out, normal = training.learn(runs, known, self._spans, self._windows)
        found = np.zeros((len(normal), 2, runs[0].shape[1]), np.float32)
        self._add(found, 0, held_out)
        return params | {"normal": found[normal], "lingering": np.median(found[normal, 1], axis=0)}

    def normal_errors(self, params: Params) -> Errors | None:
        return None if self.validation else params["normal"]

    def set_aside(self, params: Params) -> list[SetAside]:
        return [SetAside(*map(int, stretch)) for stretch in params.get("set_aside", ())]

    def advance(
        self,
        params: Params,
        state: Params,
        rows: Float[np.ndarray, "lead_and_time channel"],
        position: int,
        times: Times,
        scorer: Scorer | None = None,
    ) -> tuple[Errors, Params]:
        if self.algorithm == 1:
            return legacy.errors(params, rows, position, self._spans), state
        return self._errors(params, state, rows, position, times)

    def _errors(
        self,
        params: Params,
        state: Params,
        rows: Float[np.ndarray, "lead_and_time channel"],
        position: int,
        times: Times,
        own: bool = False,
    ) -> tuple[Errors, Params]:
        lead, channels = self._spans.lead, rows.shape[1]
        errors = np.zeros((len(rows) - lead, 4, channels), np.float32)
        step = max(lead + 1, _VALUES_AT_ONCE // channels)
        for start in range(0, len(errors), step):
            part, block = slice(start, start + step), rows[start : start + lead + step]
            found, errors[part, 2:], state = evidence.advance(
                params, state, block, position + start, times[part, LOCAL], self._spans, own
            )
            found["range"][: max(0, self._spans.medium - position - start)] *= _EARLY_RANGE_FACTOR
            self._add(errors, start, found)
        # Until the long windows fill, a row would rank low for lack of their usual evidence.
        early = max(0, int(params["settling"]) - position)
        errors[:early, 1] = np.maximum(errors[:early, 1], params["lingering"][None])
        return errors, state

    def _add(self, errors: Errors, start: int, found: ByView) -> None:
        """Add the views' evidence in the rows from `start` to its two parts."""
        for part, _, weighed in self._weighed(found):
            errors[start : start + len(weighed), part] += weighed

    def _weighed(self, found: ByView) -> Iterator[tuple[int, str, Values]]:
        """The part of the evidence that each view adds to, its name, and what it adds."""
        for name, one in found.items():
            for part, eighths in enumerate(self._weights[evidence.kind(name)]):
                if eighths:
                    yield part, name, one * (eighths / 8)

    def expected_range(
        self, params: Params, errors: Errors
    ) -> Float[np.ndarray, "time 2 channel"] | None:
        return None if self.algorithm == 1 else errors[:, 2:]

    def narrowed(self, errors: Errors, chosen: Bool[np.ndarray, " channel"]) -> Errors | None:
        return errors * np.expand_dims(chosen, tuple(range(errors.ndim - 1)))

    def before_start(self, calibration: Params, errors: Errors) -> Errors:
        # Copies of the first row would make a fault that is there from the start seem old.
        return np.zeros((self.warm_up, *errors.shape[1:]), errors.dtype)

    def combine(self, calibration: Params, errors: Errors) -> Scores:
        if self.algorithm == 1:
            return legacy.combine(calibration, errors, self._spans)
        return self._scores(calibration, {}, errors)[0]

    def smooth(
        self, tuning: Tuning, state: Params, errors: Errors, padded: int
    ) -> tuple[Scores, Params]:
        if self.algorithm == 1:
            return super().smooth(tuning, state, errors, padded)
        narrowed = None if tuning.scored is None else self.narrowed(errors, tuning.scored)
        return self._scores(tuning.calibration, state, errors if narrowed is None else narrowed)

    def find_threshold(self, calibration: Params, normal: Scores) -> float:
        if self.algorithm == 1:
            return super().find_threshold(calibration, normal)
        return float(calibration["threshold"])

    def calibrate(self, normal: Errors) -> Params:
        if self.algorithm == 1:
            return legacy.calibrate(normal, self._spans)
        usual = incidents.usual_evidence(normal[:, :2])
        # Drift is not followed here, so that the threshold is the same either way.
        strength = incidents.strength(usual, self._fresh(usual, {}, normal[:, :2])[0])
        crossing = dataclasses.replace(self, risk=_CROSSING_SHARE * self.risk)
        threshold = max(crossing.alarm_level(strength), _LOWEST_THRESHOLD)
        high = min(float(np.quantile(strength, 0.9)), threshold)
        release = high + _RELEASE_SHARE * (threshold - high)
        # The ranking is put on the threshold's scale, where normal rows stay well below it.
        rank = self._rank({}, normal[:, :2])[0]
        scale = threshold / max(self.alarm_level(rank), _LOWEST_THRESHOLD) / _HEADROOM
        levels = {"threshold": threshold, "release": release, "scale": scale}
        return {"usual": usual} | {name: np.float64(level) for name, level in levels.items()}

    def _scores(self, calibration: Params, state: Params, errors: Errors) -> tuple[Scores, Params]:
        usual, state, left = calibration["usual"], dict(state), errors[:, :2]
        if self.follow_drift:
            left, state["drift"] = incidents.followed(usual, state.get("drift", {}), left)
        channels, state["echo"] = self._fresh(usual, state.get("echo", {}), left)
        alarms, state["hold"] = self._held(calibration, state.get("hold", {}), channels)
        rank, state["rank"] = self._rank(state.get("rank", {}), errors[:, :2])
        rows = self._around_threshold(
            rank * calibration["scale"], alarms, float(calibration["threshold"])
        )
        return Scores(rows, channels), state

    def _held(self, calibration: Params, state: Params, channels: Values) -> tuple[Alarms, Params]:
        levels = float(calibration["threshold"]), float(calibration["release"])
        strength = incidents.strength(calibration["usual"], channels)
        return drift.hold(state, strength, *levels, incidents.LULLS)

    def _around_threshold(self, rank: Series, alarms: Alarms, threshold: float) -> Series:
        return incidents.tiered(rank, alarms, threshold)

    def _rank(self, state: Params, found: Evidence) -> tuple[Series, Params]:
        rank = incidents.pooled(found[:, 0] + _RANKED_SHARE * found[:, 1])
        lingering, state = incidents.pooled(found[:, 1])[:, None], dict(state)
        for name, span, weight in zip(
            ("short", "long"), (self.window // 2 + 1, 2 * self.window), _AFTERGLOW, strict=True
        ):
            peaks, state[name] = incidents.recent_peaks(state.get(name, {}), lingering, span)
            rank += weight * peaks[:, 0]
        return rank, state

    def _fresh(self, usual: Params, state: Params, found: Evidence) -> tuple[Values, Params]:
        peaks, state = incidents.recent_peaks(state, found[:, 0], self._echo_rows)
        return incidents.without_echoes(usual, found, peaks, self._echo), state

    def alarm_level(self, normal: Float[np.ndarray, " time"]) -> float:
        if self.threshold_rule != "pot":
            return super().alarm_level(normal)
        # Real training data holds a few faults. The median over blocks of time ignores them.
        blocks = np.array_split(normal, np.clip(len(normal) // _BLOCK_ROWS, 1, _MOST_BLOCKS))
        level = np.median([self._block_level(block) for block in blocks])
        # A short record has not shown all that is normal.
        margin = min(_MARGIN_ROWS / len(normal), _WIDEST_MARGIN)
        return float(level + margin * max(level - np.median(normal), 0))

    def _block_level(self, scores: Float[np.ndarray, " time"]) -> float:
        """POT with an exponential tail, which is what the logarithm makes of a heavy one.

        A block's peaks come from a few bumps, so a shape fitted to them would be wild.
        """
        falling, expected = np.sort(scores.astype(np.float64))[::-1], self.risk * len(scores)
        asked = min(round(len(scores) * (1 - self.tail_level)), len(scores) - 1)
        peaks = max(asked, min(WANTED_PEAKS, len(scores) // 4))
        if peaks <= expected:
            return float(falling[int(expected)])
        excess = falling[:peaks].mean() - falling[peaks]
        fitted = falling[peaks] + excess * math.log(peaks / expected)
        seen = np.interp(expected - 1, np.arange(peaks), falling[:peaks])
        return float(max(fitted, seen + _UNSEEN_TAIL * excess * max(-math.log(expected), 0)))
