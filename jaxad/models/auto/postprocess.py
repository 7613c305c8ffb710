"""`postprocess="auto"`: a method's channel scores, scored as `auto` would score readings."""

import dataclasses

import numpy as np
from jaxtyping import Bool

from jaxad.data.scaling import SCALED_LIMIT, Values
from jaxad.data.windows import pad_start
from jaxad.errors import JaxadError
from jaxad.models.auto.method import RECIPE, Auto
from jaxad.models.auto.recipe import Recipe
from jaxad.models.base.method import Errors, Method, Params, Scores, Tuning, no_times, smoothed

_RECIPE = dataclasses.replace(RECIPE, caution=RECIPE.model_caution)


class _OfErrors(Auto):
    """`Auto`, with the threshold that suits a model's errors."""

    @property
    def recipe(self) -> Recipe:
        return _RECIPE


@dataclasses.dataclass(frozen=True)
class Postprocessed:
    """The second stage of a method whose channel scores are the readings of an `Auto`.

    All that `Auto` learns is in the calibration, so this changes without training again.
    """

    method: Method

    def _auto(self, algorithm: int) -> Auto:
        alarming = ("threshold_rule", "risk", "tail_level", "follow_drift")
        settings = {name: getattr(self.method, name) for name in alarming}
        return _OfErrors(algorithm=algorithm, **settings)

    def calibrate(self, normal: Errors, scored: Bool[np.ndarray, " channel"] | None) -> Params:
        """The method's own calibration, and an `Auto` fitted to its scores of normal rows."""
        own, auto = self.method.calibrate(normal), self._auto(Auto.algorithm)
        if len(normal) < auto.fewest_rows:
            raise JaxadError(
                f"postprocess=auto learns from the errors of at least {auto.fewest_rows} rows,"
                f" and there are {len(normal)}: give more training rows"
            )
        readings = self._readings(own, {}, normal)[0]
        median = np.median(readings, axis=0, keepdims=True)
        params = auto.fit([readings - median], seed=0)
        found = params.pop("normal")
        narrowed = None if scored is None else auto.narrowed(found, scored)
        calibration = auto.calibrate(found if narrowed is None else narrowed)
        inner = {"algorithm": np.array(auto.algorithm), "params": params, "levels": calibration}
        return {
            "own": own,
            "auto": inner | {"median": median},
            "threshold": calibration["threshold"],
        }

    def _readings(self, own: Params, state: Params, errors: Errors) -> tuple[Values, Params]:
        """The square roots of the channel scores, since most are squared errors."""
        scores, state = smoothed(self.method, Tuning(own, np.inf, None, None), state, errors, 0)
        assert scores.channels is not None
        sizes = np.minimum(np.sqrt(np.abs(scores.channels)), SCALED_LIMIT)
        return np.copysign(sizes, scores.channels).astype(np.float32), state

    def smooth(
        self, tuning: Tuning, state: Params, errors: Errors, padded: int
    ) -> tuple[Scores, Params]:
        """As `Method.smooth`."""
        inner, position = tuning.calibration["auto"], int(state.get("position", 0))
        auto = self._auto(int(inner["algorithm"]))
        readings, own = self._readings(tuning.calibration["own"], state.get("own", {}), errors)
        readings -= inner["median"]
        readings[: max(padded, 0)] = np.nan  # as blanks, these rows give no evidence
        rows = np.concatenate([state.get("rows", pad_start(readings[:1], auto.lead)[1:]), readings])
        found, carried = auto.advance(
            inner["params"], state.get("carried", {}), rows, position, no_times(len(readings))
        )
        levels = tuning._replace(calibration=inner["levels"])
        scores, smoothing = auto.smooth(levels, state.get("smoothing", {}), found, 0)
        following: Params = {"own": own, "carried": carried, "smoothing": smoothing}
        following |= {"rows": rows[-auto.lead :].copy(), "position": position + len(readings)}
        return scores, following
