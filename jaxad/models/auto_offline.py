"""The default detector for whole files: the same views, read in both directions."""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from jaxtyping import Float
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from jaxad.data.scaling import Values
from jaxad.data.windows import pad_start
from jaxad.models.auto import dirt, evidence, incidents, views
from jaxad.models.auto.evidence import ByView
from jaxad.models.auto.incidents import Alarms, Evidence, Series
from jaxad.models.auto.method import Auto
from jaxad.models.base.method import Errors, Params, Scorer, Scores, Times, Tuning
from jaxad.settings import setting


@dataclasses.dataclass(frozen=True, kw_only=True)
class AutoOffline(Auto):
    """`Auto`, looking ahead: a row's evidence is the mean over all the windows that cover it.

    It may be fitted on the very series that it scores, as `jaxad.scan` does. A window is then
    compared only with windows that are far from it in time. Every alarm scores above the threshold.
    So may the rows beside a fault, which do not alarm. The method is this library's own, and
    docs/auto.md describes it.

    Examples:
        >>> AutoOffline().block is None
        True
    """

    algorithm: int = setting(2, "There is only one.", minimum=2, maximum=2)
    risk: float = 1e-4  # so that a healthy file of some thousand rows gives no interval

    # Centred on their rows, long windows neither lag nor trail, so they count for more.
    _weights: ClassVar[dict[str, tuple[int, int]]] = evidence.WEIGHTS | {
        "new_value": (6, 10),
        "slow_peers": (0, 1),
        "past": (0, 0),
        "jump": (0, 12),
        "step": (0, 1),
        "slow_activity": (0, 2),
        "texture": (0, 4),
        "shape": (0, 10),
    }
    _texture_parts: ClassVar[tuple[int, ...]] = (16, 4, 1)
    _echo: ClassVar[float] = 20

    @property
    def block(self) -> int | None:
        return None

    def fit_timed(
        self, runs: Sequence[Float[np.ndarray, "_time channel"]], times: Sequence[Times], seed: int
    ) -> Params:
        return super().fit_timed(runs, times, seed) | {"hashes": np.array([*map(_hash, runs)])}

    def advance(
        self,
        params: Params,
        state: Params,
        rows: Float[np.ndarray, "lead_and_time channel"],
        position: int,
        times: Times,
        scorer: Scorer | None = None,
    ) -> tuple[Errors, Params]:
        own = _hash(rows) in params["hashes"]
        return self._errors(params, {}, pad_start(rows, self._spans.lead), 0, times, own)[0], {}

    def _add(self, errors: Errors, start: int, found: ByView) -> None:
        for part, name, one in self._weighed(found):
            reach = min(evidence.reach(name, self._spans), len(errors)) if part else 1
            padded = np.pad(one, ((reach - 1, reach - 1), (0, 0)))
            spread = views.moving(padded, reach, len(one) + reach - 1) / reach
            first = max(start - reach + 1, 0)
            errors[first : start + len(one), part] += spread[first - start - len(one) :]

    def find_alarms(self, tuning: Tuning, scores: Scores) -> Alarms:
        assert scores.channels is not None
        return self._held(tuning.calibration, {}, scores.channels)[0]

    def _held(self, calibration: Params, state: Params, channels: Values) -> tuple[Alarms, Params]:
        # With hindsight, a lull at the end of an alarm is known to be its end.
        alarms = super()._held(calibration, state, channels)[0]
        supported = incidents.strength(calibration["usual"], channels) > calibration["release"]
        for start, stop in dirt.stretches(alarms):
            alarms[stop - supported[start:stop][::-1].argmax() : stop] = False
        return alarms, {}

    def _around_threshold(self, rank: Series, alarms: Alarms, threshold: float) -> Series:
        # Holding the rows beside a fault under the threshold would cost much of the ranking.
        return np.where(alarms, np.maximum(rank, 1.001 * threshold), rank)

    def _rank(self, state: Params, found: Evidence) -> tuple[Series, Params]:
        # Quiet rows within or beside a fault should outrank normal ones.
        lingering = incidents.pooled(found[:, 1]).astype(np.float64)
        peaks = maximum_filter1d(lingering, self.window // 2 | 1)
        around = uniform_filter1d(peaks, self.window | 1)
        around += uniform_filter1d(lingering, 2 * self.window + 1)
        return incidents.pooled(found[:, 0] + found[:, 1]) + around, {}

    def _fresh(self, usual: Params, state: Params, found: Evidence) -> tuple[Values, Params]:
        reach = self._echo_rows
        padded = np.pad(found[:, 0], ((reach, reach), (0, 0)))
        peaks = views.moving(padded, 2 * reach + 1, len(found), np.maximum)
        return incidents.without_echoes(usual, found, peaks, self._echo), {}


def _hash(rows: Values) -> np.int64:
    digest = hashlib.sha256(np.ascontiguousarray(rows).data).digest()
    return np.int64(int.from_bytes(digest[:7]))
