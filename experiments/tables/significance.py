"""The intervals and tests behind every verdict, in the papers' tables and in a comparison."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats

from experiments.tables.papers.table import Cell

LEVEL = 0.05
_MOST_ENUMERATED = 13  # pairs

# A block is what the methods are paired by: an entity, or a data set.
Results = Float[np.ndarray, "method block"]


class Difference(NamedTuple):
    """One result less another, with its standard error and the p-value of their being alike."""

    lead: float
    error: float
    degrees: float  # of freedom
    p: float
    entities: int  # that were paired. With 0, the test is over seeds.

    def interval(self, level: float = LEVEL) -> tuple[float, float]:
        """The t interval, which misses the true lead with a chance of `level`."""
        half = self.error * float(stats.t.ppf(1 - level / 2, self.degrees))
        return self.lead - half, self.lead + half


def half_interval(values: Sequence[float]) -> float | None:
    """Half the width of the 95% t interval of a mean, or None for a single value."""
    if len(values) < 2:
        return None
    return float(stats.sem(values) * stats.t.ppf(1 - LEVEL / 2, len(values) - 1))


def difference(one: Cell, other: Cell) -> Difference | None:
    """Paired over entities if both cells have the same ones, else over seeds. None if neither."""
    if len(one.by_entity) > 1 and one.by_entity.keys() == other.by_entity.keys():
        ours, theirs = (
            np.array([cell.by_entity[name] for name in one.by_entity]) for cell in (one, other)
        )
        return _over_entities(ours, theirs)
    return _over_seeds(np.array(one.by_seed), np.array(other.by_seed))


def wilcoxon(one: np.ndarray, other: np.ndarray) -> float:
    """The two-sided p-value of Wilcoxon's signed-rank test. Equal pairs are left out."""
    gaps = _gaps(one, other)
    if len(gaps) > _MOST_ENUMERATED:
        return float(stats.wilcoxon(gaps).pvalue)
    # All sign flips at once: with ties, SciPy's exact test takes seconds for a whole table.
    ranks = stats.rankdata(np.abs(gaps))
    signs = np.arange(2 ** len(gaps))[:, None] >> np.arange(len(gaps))[None] & 1
    centre = ranks.sum() / 2
    return float(np.mean(np.abs(signs @ ranks - centre) >= abs(ranks[gaps > 0].sum() - centre)))


def can_reject(pairs: int, tests: int) -> bool:
    """Whether Wilcoxon's test on so many pairs can pass Holm's first step, on any results."""
    return tests * 2.0 ** (1 - pairs) < LEVEL


def holm(p_values: Sequence[float]) -> list[float]:
    """The p-values after Holm's correction, in the same order."""
    corrected, highest = [1.0] * len(p_values), 0.0
    for passed, at in enumerate(np.argsort(p_values, kind="stable")):
        highest = max(highest, (len(p_values) - passed) * p_values[at])
        corrected[at] = min(1.0, highest)
    return corrected


def mean_ranks(results: Results) -> Float[np.ndarray, " method"]:
    """1 is best, and ties share their ranks."""
    return stats.rankdata(-results.round(9), axis=0).mean(axis=1)


def friedman(results: Results) -> float:
    """The p-value of all methods being alike."""
    results = results.round(9)
    return float(stats.friedmanchisquare(*results).pvalue) if np.ptp(results, axis=0).any() else 1.0


def differing(results: Results, corrected: bool) -> set[frozenset[int]]:
    """The pairs of methods that differ by Wilcoxon's test, if Friedman's says that any do."""
    if friedman(results) >= LEVEL:
        return set()
    pairs = list(itertools.combinations(range(len(results)), 2))
    p_values = [wilcoxon(results[one], results[other]) for one, other in pairs]
    p_values = holm(p_values) if corrected else p_values
    return {frozenset(pair) for pair, p in zip(pairs, p_values, strict=True) if p < LEVEL}


def _gaps(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    gaps = (one - other).round(9)  # so that equal gaps tie, however their means were rounded
    return gaps[gaps != 0]


def _over_entities(ours: np.ndarray, theirs: np.ndarray) -> Difference:
    lead, gaps = float(np.mean(ours - theirs)), _gaps(ours, theirs)
    # Many small wins can outrank a few large losses. Such a result supports neither side.
    agrees = lead * (np.sign(gaps) @ stats.rankdata(np.abs(gaps))) > 0
    p = wilcoxon(ours, theirs) if agrees else 1.0
    error = float(np.std(ours - theirs, ddof=1) / np.sqrt(len(ours)))
    return Difference(lead, error, len(ours) - 1, p, len(ours))


def _over_seeds(ours: np.ndarray, theirs: np.ndarray) -> Difference | None:
    """Welch's test, or Student's if one side has a single seed and must borrow its spread."""
    several = [seeds for seeds in (ours, theirs) if len(seeds) > 1]
    if not (several and len(ours) and len(theirs)):
        return None
    lead = float(ours.mean() - theirs.mean())
    shares = np.array([seeds.var(ddof=1) / len(seeds) for seeds in several])
    counts = np.array([len(seeds) for seeds in several])
    if shares.sum() < 1e-24:
        return Difference(lead, 0.0, 1.0, float(abs(lead) < 1e-12), 0)
    degrees = float(shares.sum() ** 2 / (shares**2 / (counts - 1)).sum())
    error = float(np.sqrt(shares.sum() * (1 if len(several) == 2 else counts[0] + 1)))
    return Difference(lead, error, degrees, float(2 * stats.t.sf(abs(lead) / error, degrees)), 0)
