"""Peaks over threshold (Siffer, Fouque, Termier and Largouët 2017)."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxad.thresholds.inputs import checked_scores, require_probability
from jaxad.thresholds.limits import within_limits
from jaxad.thresholds.pareto import fit_pareto, pareto_excess

WANTED_PEAKS = 30
FEWEST_PEAKS = 10
FEWEST_DISTINCT_PEAKS = 2

# Where a tail records plain quantiles: 1 to 9 in a million, and so on up to every whole percent.
RISKS: Float[np.ndarray, " risk"] = np.concatenate(
    [np.outer([1e-6, 1e-5, 1e-4, 1e-3], np.arange(1, 10)).ravel(), np.arange(1, 101) / 100]
)


@dataclass(frozen=True, kw_only=True)
class Tail:
    """A generalised Pareto model of the highest scores, which gives a threshold for any risk.

    Attributes:
        start: the score above which the tail begins.
        shape: above 0 for a heavy tail, 0 for an exponential one, below 0 for one that ends.
        scale: the spread of the excesses over `start`.
        peaks: how many scores were above `start`.
        count: how many scores there were.
        largest: the highest score.
        quantiles: the scores' plain quantiles at a fixed list of risks.
        fallback: None, or what was done in place of the fit that was asked for.

    Examples:
        >>> tail = fit_tail(range(10_000))
        >>> tail.start, tail.peaks, tail.shape
        (9799.0, 200, -1.0)
    """

    start: float
    shape: float
    scale: float
    peaks: int
    count: int
    largest: float
    quantiles: tuple[float, ...] = field(repr=False)
    fallback: str | None = None

    def threshold(self, risk: float) -> float:
        """The value that a normal score exceeds with probability `risk`.

        Args:
            risk: the wanted share of false alarms.

        Returns:
            The threshold. For a risk outside the tail, it is the plain quantile.

        Examples:
            >>> round(fit_tail(range(10_000)).threshold(0.01))
            9899
        """
        require_probability(risk, "risk")
        risk = float(risk)
        share = self.peaks / self.count
        if risk >= share:
            return min(self._quantile(risk), self.start)
        return within_limits(
            self.start + pareto_excess(self.shape, self.scale, risk / share),
            risk,
            quantile=self._quantile,
            start=self.start,
            largest=self.largest,
            count=self.count,
        )

    def _quantile(self, risk: float) -> float:
        return float(np.interp(risk, RISKS, self.quantiles))


def pot(scores: ArrayLike, risk: float = 1e-4, *, level: float = 0.98) -> Any:
    """Peaks over threshold: the value that a normal score exceeds with probability `risk`.

    Siffer, Fouque, Termier and Largouët, "Anomaly Detection in Streams with Extreme Value Theory",
    KDD 2017. <https://doi.org/10.1145/3097983.3098144>

    A generalised Pareto distribution is fitted by maximum likelihood to the `peaks` of `count`
    scores that lie above `start`, their `level` quantile:

        threshold = start + scale / shape * ((risk * count / peaks)^-shape - 1)

    The shape is kept at -1 or more, below which the likelihood has no maximum. A risk of
    `peaks / count` or more gives the plain quantile, which is exact at whole percents and at 1 to 9
    times a power of ten down to 1e-6, and interpolated between them.

    Departures:

    - If `level` leaves fewer than 30 peaks, it is lowered to keep 30, or a quarter of the scores
      if that is fewer.
    - With fewer than 10 peaks, or equal ones, the tail is exponential. With none, the threshold is
      the largest score.
    - The result is at least the plain quantile at `2 * risk + 5 / count`, since a fitted tail can
      end just under a heap of tied scores.
    - It is at most `start` plus the largest excess times `2 + ln(1 + 1 / (count * risk))`, since a
      few peaks can suggest a tail so heavy that nothing would alarm.

    `Tail.fallback` reports the first two. The others depend on the risk.

    Args:
        scores: scores of normal data, `[time]` or `[time, channel]`.
        risk: the wanted share of false alarms. It may be far below 1 / time.
        level: the quantile at which the fitted tail begins.

    Returns:
        A float, or an array with one threshold for each channel.

    Examples:
        >>> import numpy as np
        >>> normal = np.random.default_rng(0).exponential(size=20_000)
        >>> round(pot(normal, risk=1e-3))  # the true value is 6.9
        7
    """
    thresholds = [tail.threshold(risk) for tail in fit_tails(scores, level=level)]
    return np.array(thresholds) if np.ndim(scores) == 2 else thresholds[0]


def fit_tail(scores: ArrayLike, *, level: float = 0.98) -> Tail:
    """Fit the tail as `pot` does, and leave the risk to be chosen later.

    Args:
        scores: scores of normal data, `[time]`.
        level: the quantile at which the tail begins.

    Returns:
        The fitted tail.

    Examples:
        >>> import numpy as np
        >>> normal = np.random.default_rng(0).exponential(size=20_000)
        >>> fit_tail(normal).threshold(1e-4) == pot(normal, risk=1e-4)
        True
    """
    return fit_tails(checked_scores(scores), level=level)[0]


def fit_tails(scores: ArrayLike, *, level: float = 0.98) -> list[Tail]:
    """Fit the tail of each channel of `[time, channel]` scores, all at once."""
    require_probability(level, "level")
    checked = checked_scores(scores, channels=True)
    count = len(checked)
    ascending = np.array(checked.reshape(count, -1).T, order="C")
    ascending.sort()

    asked = min(round(count * (1 - level)), count - 1)
    kept = max(asked, min(WANTED_PEAKS, count // 4))
    lowered = f"level lowered to {1 - kept / count:.4g} for {kept} peaks" if kept > asked else None
    starts = ascending[:, -kept - 1]
    excesses = ascending[:, -kept - 1 :] - starts[:, None]
    positions, ranks = (count - 1) * (1 - RISKS), np.arange(count, dtype=float)
    return [
        Tail(
            start=float(start),
            shape=shape,
            scale=scale,
            peaks=int(np.count_nonzero(excess)),
            count=count,
            largest=float(channel[-1]),
            quantiles=tuple(np.interp(positions, ranks, channel).tolist()),
            fallback=fallback or lowered,
        )
        for channel, start, excess, (shape, scale, fallback) in zip(
            ascending, starts, excesses, fit_excesses(excesses), strict=True
        )
    ]


def fit_excesses(
    excesses: Float[np.ndarray, "channel peak"],
) -> list[tuple[float, float, str | None]]:
    """Each channel's shape, scale and fallback, from ascending excesses padded with zeros."""
    peaks = np.count_nonzero(excesses, axis=1)
    distinct = np.count_nonzero(np.diff(excesses, prepend=0), axis=1)
    enough = (peaks >= FEWEST_PEAKS) & (distinct >= FEWEST_DISTINCT_PEAKS)
    shapes, scales = np.zeros(len(excesses)), excesses.sum(axis=1) / np.maximum(peaks, 1)
    if enough.any():
        shapes[enough], scales[enough] = fit_pareto(excesses[enough])
    fallbacks = [
        None if fitted else _fallback(many, different)
        for fitted, many, different in zip(enough, peaks, distinct, strict=True)
    ]
    return list(zip(shapes.tolist(), scales.tolist(), fallbacks, strict=True))


def _fallback(peaks: int, distinct: int) -> str:
    if not peaks:
        return "largest score: no score is above the tail's start"
    return f"exponential tail: too few peaks to fit a shape ({peaks}, {distinct} distinct)"
