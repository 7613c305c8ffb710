"""The default detector: a few plain views of each channel, calibrated on unseen training rows."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Bool, Float

from jaxad.data.scaling import Values
from jaxad.errors import JaxadError
from jaxad.models.auto import evidence, incidents, levels, training
from jaxad.models.auto.evidence import ByView, Plan
from jaxad.models.auto.incidents import Alarms, Evidence, Series
from jaxad.models.auto.recipe import Recipe, Spans, View, recorded
from jaxad.models.base import drift
from jaxad.models.base.method import (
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

ALGORITHM = 3
RECIPE = Recipe()
_FEWEST_ROWS = 8
_VALUES_AT_ONCE = 2**17
# Normal rows' scores stay this many times below the threshold. It changes no order and no alarm.
_HEADROOM = 1.25
# The errors' parts. Earlier algorithms have no sureness.
PRESENT, LINGERING, SURENESS = range(3)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Auto(DirectMethod):
    """Compares each channel with its peers, its past, its season and its earlier windows.

    A view that departs by d, where unseen training rows depart by up to u, gives the evidence
    log(1 + (d / u)²). A channel's evidence is the sum over its views. Rows are ranked by their 16
    worst channels, and then placed above the threshold if they alarm and below it if not. The
    method is this library's own, and docs/auto.md describes it. Its nearest-window views follow
    the idea of DualRefKNN, but are causal.

    Its errors are `[time, 5, channel]`: the present and the lingering evidence, how near one view
    is to alarming by itself, and the lowest and highest expected value.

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
        ALGORITHM,
        "1 and 2 are the algorithms of detectors saved in those formats.",
        minimum=1,
        maximum=ALGORITHM,
    )
    scaling: str = "median"
    risk: float = 1e-3
    follow_drift: bool = True

    keeps_state: ClassVar[bool] = True
    format1_settings: ClassVar[dict[str, Any]] = {"follow_drift": False, "algorithm": 1}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.postprocess != "none":
            raise JaxadError(
                "postprocess=auto is for other models: this one scores that way already"
            )

    @property
    def recipe(self) -> Recipe:
        """The tuned numbers, and the views of a new fit."""
        if self.algorithm == ALGORITHM:
            return RECIPE
        return _earlier().recipe(self.algorithm, looks_ahead=self.block is None)

    @property
    def _spans(self) -> Spans:
        return self.recipe.spans(self.window)

    def _plan(self, params: Params) -> Plan:
        """With the views that were saved, or else those of a new fit."""
        if "views" in params:
            return Plan(self.recipe, self._spans, recorded(params["views"]))
        return _new_plan(self.recipe, self.window)

    @property
    def _echo_rows(self) -> int:
        """For how long the views remember a row."""
        views = self._plan({}).views
        reaches = [view.length + view.stride for view in views if view.kind != "jump"]
        return max(2 * self._spans.medium, *reaches)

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
    def reads_blanks(self) -> bool:
        return self.algorithm == ALGORITHM

    @property
    def warm_up(self) -> int:
        return _earlier().first.warm_up(self._spans) if self.algorithm == 1 else 0

    def fit(self, runs: Sequence[Float[np.ndarray, "_time channel"]], seed: int) -> Params:
        return self.fit_timed(runs, [no_times(len(run)) for run in runs], seed)

    def errors(
        self, params: Params, rows: Float[np.ndarray, "lead_and_time channel"], position: int
    ) -> Errors:
        return self.advance(params, {}, rows, position, no_times(len(rows) - self.lead))[0]

    def fit_timed(
        self, runs: Sequence[Float[np.ndarray, "_time channel"]], times: Sequence[Times], seed: int
    ) -> Params:
        plan = self._plan({})
        if self.algorithm == 1:
            return _earlier().first.learn(runs, plan)
        params, held_out, normal = training.learn(runs, times, plan, self.block is not None)
        if self.algorithm == ALGORITHM:
            params["sure"] = evidence.sure_levels(held_out, normal, plan.recipe)
        found = np.zeros((len(normal), 2 + ("sure" in params), runs[0].shape[1]), np.float32)
        self._add(found, 0, held_out)
        params["normal"] = found[normal]
        if self.algorithm == 2:
            params["lingering"] = np.median(found[normal, LINGERING], axis=0)
        return params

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
            return _earlier().first.errors(params, rows, position, self._plan(params)), state
        return self._errors(params, state, rows, position, times)

    def _errors(
        self,
        params: Params,
        state: Params,
        rows: Float[np.ndarray, "lead_and_time channel"],
        position: int,
        times: Times,
        own_start: int | None = None,
    ) -> tuple[Errors, Params]:
        plan, channels = self._plan(params), rows.shape[1]
        lead = plan.spans.lead
        errors = np.zeros((len(rows) - lead, 4 + ("sure" in params), channels), np.float32)
        remember = self.follow_drift and self.algorithm == ALGORITHM and own_start is None
        step = max(lead + 1, _VALUES_AT_ONCE // channels)
        for start in range(0, len(errors), step):
            part, block = slice(start, start + step), rows[start : start + lead + step]
            found, errors[part, -2:], state = evidence.advance(
                params,
                state,
                block,
                position + start,
                times[part],
                plan,
                remember=remember,
                own_start=own_start,
            )
            if self.algorithm == 2:
                _earlier().stress_early_range(found, position + start, plan)
            self._add(errors, start, found)
            if "sure" in params:
                errors[part, SURENESS], state["sure"] = evidence.sureness(
                    params["sure"], state.get("sure", {}), found, plan.recipe
                )
        if self.algorithm == 2:
            _earlier().floor_early_rows(params, errors, position)
        return errors, state

    def _add(self, errors: Errors, start: int, found: ByView) -> None:
        """Add the views' evidence in the rows from `start` to its parts."""
        for view, one in found.items():
            rows = slice(start, start + len(one))
            if view.present:
                errors[rows, PRESENT] += one if view.present == 1 else view.present * one
            if view.lingering:
                weighed = one if view.lingering == 1 else view.lingering * one
                self._add_lingering(errors[:, LINGERING], start, weighed, view)

    def _add_lingering(self, lingering: Values, start: int, found: Values, view: View) -> None:
        lingering[start : start + len(found)] += found

    def expected_range(
        self, params: Params, errors: Errors
    ) -> Float[np.ndarray, "time 2 channel"] | None:
        return None if self.algorithm == 1 else errors[:, -2:]

    def narrowed(self, errors: Errors, chosen: Bool[np.ndarray, " channel"]) -> Errors | None:
        return errors * np.expand_dims(chosen, tuple(range(errors.ndim - 1)))

    def before_start(self, calibration: Params, errors: Errors) -> Errors:
        # Copies of the first row would make a fault that is there from the start seem old.
        return np.zeros((self.warm_up, *errors.shape[1:]), errors.dtype)

    def combine(self, calibration: Params, errors: Errors) -> Scores:
        if self.algorithm == 1:
            return _earlier().first.combine(calibration, errors, self._spans)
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
            return _earlier().first.calibrate(normal, self._spans)
        recipe, found = self.recipe, {}

        def crossing(risk: float, caution: float) -> float:
            method = dataclasses.replace(self, risk=recipe.crossing_share * risk)
            return max(caution * method.alarm_level(strength), recipe.lowest_threshold)

        # Drift is not followed here, so that the threshold is the same either way.
        usual = incidents.usual_evidence(normal[:, :2])
        peaks = self._nearby({}, normal[:, PRESENT])[0]
        channels = incidents.without_echoes(usual, normal[:, :2], peaks, recipe.echo)
        strength = incidents.pooled(incidents.excess(usual, channels), recipe)
        threshold = crossing(self.risk, recipe.caution)
        if self.algorithm == ALGORITHM:
            # Tied to the default risk, so that a lower one asks more of a single view too.
            found["sure"] = crossing(Auto.risk, 1.0)
        high = min(float(np.quantile(strength, recipe.high_quantile)), threshold)
        # A short record's high quantile is too low for fresh rows, which would never end an alarm.
        share = recipe.release_share
        if self.algorithm == ALGORITHM:
            share = max(share, min(recipe.margin_rows / len(normal), 1) / 4)
        found |= {"threshold": threshold, "release": high + share * (threshold - high)}
        # The ranking is put on the threshold's scale, where normal rows stay well below it.
        rank = self._rank({}, normal[:, :2], strength, np.zeros(len(normal), bool))[0]
        found["scale"] = (
            threshold / max(self.alarm_level(rank), recipe.lowest_threshold) / _HEADROOM
        )
        return {"usual": usual} | {name: np.float64(level) for name, level in found.items()}

    def _scores(self, calibration: Params, state: Params, errors: Errors) -> tuple[Scores, Params]:
        usual, recipe, state, left = calibration["usual"], self.recipe, dict(state), errors[:, :2]
        if self.follow_drift:
            left, state["drift"] = incidents.followed(usual, state.get("drift", {}), left, recipe)
        peaks, state["echo"] = self._nearby(state.get("echo", {}), left[:, PRESENT])
        if has_sureness := "sure" in calibration:
            # No view stays sure of a change that has been accepted.
            sureness = errors[:, SURENESS] * incidents.unaccepted(usual, errors[:, :2], left) ** 2
            sure = float(calibration["sure"]) * sureness
            blips, state["blips"] = self._blips(state.get("blips", {}), sure * (sureness > 1))
            peaks = peaks + blips
        channels = incidents.without_echoes(usual, left, peaks, recipe.echo)
        excess = incidents.excess(usual, channels)
        strength = incidents.pooled(excess, recipe)
        supports = {"hold": strength}
        if has_sureness:
            # A channel that one view is sure of alarms by itself. Only its own present evidence
            # holds that alarm, which the others' ordinary unrest would otherwise prolong.
            supports["alone"] = (sure + np.minimum(excess, left[:, PRESENT])).max(axis=1)
            channels = channels + sure
        threshold, release = float(calibration["threshold"]), float(calibration["release"])
        alarms, supported = np.zeros((2, len(errors)), bool)
        for name, support in supports.items():
            held, state[name] = drift.hold(
                state.get(name, {}), support, threshold, release, recipe.lulls
            )
            alarms |= held
            supported |= support > np.float64(release)
        rank, state["rank"] = self._rank(state.get("rank", {}), errors[:, :2], strength, alarms)
        rank = rank * calibration["scale"]
        return self._placed(rank, channels, alarms, supported, threshold), state

    def _placed(
        self, rank: Series, channels: Values, alarms: Alarms, supported: Alarms, threshold: float
    ) -> Scores:
        return Scores(incidents.tiered(rank, alarms, threshold), channels)

    def _rank(
        self, state: Params, found: Evidence, strength: Series, alarms: Alarms
    ) -> tuple[Series, Params]:
        """Among alarms, what is new counts twice. Among quiet rows, a recent peak counts too."""
        if self.recipe.rank:
            return self.recipe.rank(state, found, self.window, self.recipe)
        rank = incidents.pooled(found[:, PRESENT] + found[:, LINGERING], self.recipe)
        peaks, state = incidents.recent_peaks(state, rank[:, None], 2 * self.window)
        return rank + np.where(alarms, strength, self.recipe.afterglow * peaks[:, 0]), state

    def _blips(self, state: Params, sure: Values) -> tuple[Values | float, Params]:
        """The peaks of brief faults that one view was sure of. That view's evidence alone is less
        than they leave in the long windows."""
        if not (state or sure.any()):
            return 0.0, {}
        peaks, highest = self._nearby(state.get("highest", {}), sure)
        rows, count = self._nearby(state.get("count", {}), np.sign(sure), np.add)
        blips = self.recipe.caution * peaks * (rows <= self.recipe.medium)
        return blips, {"highest": highest, "count": count} if rows[-1].any() else {}

    def _nearby(
        self, state: Params, values: Values, join: np.ufunc = np.maximum
    ) -> tuple[Values, Params]:
        """The highest, or another join, of the values within reach of the long windows."""
        return incidents.recent_peaks(state, values, self._echo_rows, join)

    def alarm_level(self, normal: Float[np.ndarray, " time"]) -> float:
        if self.threshold_rule != "pot":
            return super().alarm_level(normal)
        return levels.level(normal, self.risk, self.tail_level, self.recipe)


@functools.lru_cache(maxsize=64)
def _new_plan(recipe: Recipe, window: int) -> Plan:
    spans = recipe.spans(window)
    return Plan(recipe, spans, recipe.views(spans))


def _earlier() -> ModuleType:
    from jaxad.compat import auto

    return auto
