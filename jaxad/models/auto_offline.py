"""The default detector for whole files: the same views, read in both directions."""

import dataclasses
import hashlib
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from jaxad.data.scaling import Values
from jaxad.data.windows import pad_start, stretches
from jaxad.models.auto import incidents, views
from jaxad.models.auto.incidents import Alarms, Evidence, Series
from jaxad.models.auto.method import ALGORITHM, LINGERING, PRESENT, Auto
from jaxad.models.auto.recipe import View
from jaxad.models.base.method import Errors, Params, Scorer, Scores, Times, Tuning
from jaxad.settings import setting


class Decided(Scores):
    """Scores that bring their alarms, which cannot be told from the scores alone."""

    alarms: Alarms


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

    algorithm: int = setting(
        ALGORITHM,
        "2 is the algorithm of detectors saved in format 2.",
        minimum=2,
        maximum=ALGORITHM,
    )
    risk: float = 1e-4  # so that a healthy file of some thousand rows gives no interval

    @property
    def block(self) -> int | None:
        return None

    def fit_timed(
        self, runs: Sequence[Float[np.ndarray, "_time channel"]], times: Sequence[Times], seed: int
    ) -> Params:
        starts = np.cumsum([0, *map(len, runs[:-1])])
        known = {"hashes": np.array([*map(_hash, runs)]), "starts": starts}
        return super().fit_timed(runs, times, seed) | known

    def advance(
        self,
        params: Params,
        state: Params,
        rows: Float[np.ndarray, "lead_and_time channel"],
        position: int,
        times: Times,
        scorer: Scorer | None = None,
    ) -> tuple[Errors, Params]:
        same = np.flatnonzero(params["hashes"] == _hash(rows))
        starts = params.get("starts", np.zeros_like(params["hashes"]))
        own_start = int(starts[same[0]]) if same.size else None
        return self._errors(params, {}, pad_start(rows, self._spans.lead), 0, times, own_start)[
            0
        ], {}

    def _add_lingering(self, lingering: Values, start: int, found: Values, view: View) -> None:
        rows = min(2 * self.recipe.brief, self.window) if view.kind == "step" else view.length
        reach = min(rows, len(lingering))
        padded = np.pad(found, ((reach - 1, reach - 1), (0, 0)))
        spread = views.moving(padded, reach, len(found) + reach - 1) / reach
        first = max(start - reach + 1, 0)
        lingering[first : start + len(found)] += spread[first - start - len(found) :]

    def find_alarms(self, tuning: Tuning, scores: Scores) -> Alarms:
        assert isinstance(scores, Decided)
        return scores.alarms

    def _placed(
        self, rank: Series, channels: Values, alarms: Alarms, supported: Alarms, threshold: float
    ) -> Scores:
        # With hindsight, a lull at the end of an alarm is known to be its end.
        for start, stop in stretches(alarms):
            alarms[stop - supported[start:stop][::-1].argmax() : stop] = False
        # Holding the rows beside a fault under the threshold would cost much of the ranking.
        scores = Decided(np.where(alarms, np.maximum(rank, 1.001 * threshold), rank), channels)
        scores.alarms = alarms
        return scores

    def _rank(
        self, state: Params, found: Evidence, strength: Series, alarms: Alarms
    ) -> tuple[Series, Params]:
        if self.recipe.rank:
            return self.recipe.rank(state, found, self.window, self.recipe)
        # Quiet rows within or beside a fault should outrank normal ones.
        rank = incidents.pooled(found[:, PRESENT] + found[:, LINGERING], self.recipe).astype(float)
        around = uniform_filter1d(maximum_filter1d(rank, self.window | 1), self.window | 1)
        return rank + self.recipe.halo * around, {}

    def _nearby(self, state: Params, values: Values) -> tuple[Values, Params]:
        reach = self._echo_rows
        padded = np.pad(values, ((reach, reach), (0, 0)))
        return views.moving(padded, 2 * reach + 1, len(values), np.maximum), {}


def _hash(rows: Values) -> np.int64:
    digest = hashlib.sha256(np.ascontiguousarray(rows).data).digest()
    return np.int64(int.from_bytes(digest[:7]))
