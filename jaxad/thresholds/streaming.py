"""SPOT: peaks over threshold, updated one score at a time (Siffer et al. 2017)."""

import dataclasses
import math
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxad.errors import JaxadError
from jaxad.thresholds.inputs import checked_scores, require_count
from jaxad.thresholds.peaks import WANTED_PEAKS, fit_excesses, fit_tail
from jaxad.thresholds.search import GOLDEN

# A fit costs far more than an update, so it waits until this share of the peaks is new.
REFIT_SHARE = 0.01


class Spot:
    """A threshold that starts as `pot(scores, risk)` and goes on learning from normal scores.

    SPOT is from the same paper as `pot`: <https://doi.org/10.1145/3097983.3098144>

    As in the paper, an alarm teaches the model nothing. That also hides the highest normal
    scores, so the paper's threshold sinks and its false alarms grow. Here one stand-in for
    them, taken from the fitted tail, is added for every 1 / risk scores. The tail is fitted again
    once 1% of the remembered peaks are new, not at every peak.

    A threshold that starts too low stays too low, so start on at least `10 / risk` scores.

    Args:
        scores: `[time]` scores of normal data to start from.
        risk: the wanted share of false alarms.
        level: the quantile of `scores` at which the tail begins. It does not move afterwards.
        max_peaks: how many of the latest peaks are remembered, which bounds the memory.

    Attributes:
        threshold: what the next score will be compared with.
        tail: the latest fit.

    Examples:
        >>> spot = Spot(range(1000), risk=1e-3)
        >>> [spot.update(score) for score in (500, 2000)]
        [False, True]
    """

    def __init__(
        self, scores: ArrayLike, risk: float = 1e-4, *, level: float = 0.98, max_peaks: int = 2000
    ) -> None:
        require_count(max_peaks, "max_peaks", least=WANTED_PEAKS)
        values = checked_scores(scores)
        self.tail = fit_tail(values, level=level)
        self.threshold = self.tail.threshold(risk)
        self._risk = risk
        excesses = values[values > self.tail.start] - self.tail.start
        self._excesses = deque(excesses.tolist(), maxlen=int(max_peaks))
        self._count, self._peaks, self._largest = len(values), self.tail.peaks, self.tail.largest
        self._hidden = self._depth = 0.0

    def update(self, score: float) -> bool:
        """Take the next score. Unless it is an alarm, it may move the threshold.

        Args:
            score: a number, not NaN.

        Returns:
            Whether it is an alarm.

        Examples:
            >>> Spot(range(1000)).update(2000)
            True
        """
        score = float(score)
        if math.isnan(score):
            raise JaxadError("the score is NaN: fill or skip that row")
        if score > self.threshold:
            return True
        self._largest = max(self._largest, score)
        self._learn(score)
        self._hidden += self._risk
        if self._hidden >= 1:
            self._hidden -= 1
            # Golden-ratio steps spread the stand-ins evenly over the tail, with no random state.
            self._depth = (self._depth + GOLDEN) % 1
            self._learn(self.tail.threshold(self._risk * (1 - self._depth)))
        return False

    def state(self) -> dict[str, Any]:
        """All that the scores so far have changed.

        Returns:
            JSON values, for `restore`.

        Examples:
            >>> spot = Spot(range(1000))
            >>> spot.state()["threshold"] == spot.threshold
            True
        """
        return {
            "tail": dataclasses.asdict(self.tail),
            "threshold": self.threshold,
            "excesses": list(self._excesses),
            "tallies": [self._count, self._peaks, self._largest, self._hidden, self._depth],
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Carry on from where another threshold, made with the same arguments, left off.

        Args:
            state: what its `state` returned.

        Examples:
            >>> earlier, later = Spot(range(1000)), Spot(range(1000))
            >>> alarms = [earlier.update(score) for score in range(900, 995)]
            >>> later.restore(earlier.state())
            >>> later.tail == earlier.tail
            True
        """
        tail = state["tail"] | {"quantiles": tuple(state["tail"]["quantiles"])}
        self.tail, self.threshold = dataclasses.replace(self.tail, **tail), state["threshold"]
        self._excesses = deque(state["excesses"], self._excesses.maxlen)
        self._count, self._peaks, self._largest, self._hidden, self._depth = state["tallies"]

    def _learn(self, score: float) -> None:
        self._count += 1
        if score <= self.tail.start:
            return
        self._peaks += 1
        self._excesses.append(score - self.tail.start)
        if self._peaks - self.tail.peaks >= REFIT_SHARE * len(self._excesses):
            self._refit()

    def _refit(self) -> None:
        [(shape, scale, fallback)] = fit_excesses(np.sort(self._excesses)[None])
        self.tail = dataclasses.replace(
            self.tail,
            shape=shape,
            scale=scale,
            peaks=self._peaks,
            count=self._count,
            largest=self._largest,
            fallback=fallback,
        )
        self.threshold = self.tail.threshold(self._risk)
