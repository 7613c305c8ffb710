"""The tests and intervals, against SciPy and against cases worked by hand."""

import numpy as np
import pytest
from scipy import stats

from experiments.tables import significance
from experiments.tables.papers.table import Cell
from experiments.tables.render.ranks import rank_cells

RNG = np.random.default_rng(0)


def by_entity(values):
    return Cell(by_entity={("set", f"{at}"): value for at, value in enumerate(values)})


@pytest.mark.parametrize("count", [6, 13, 14, 60])
def test_a_paired_difference_agrees_with_scipy(count):
    one, other = np.random.default_rng(count).random((2, count)) + np.array([[0.3], [0]])
    found = significance.difference(by_entity(one), by_entity(other))
    assert found.p == pytest.approx(stats.wilcoxon(one, other).pvalue)
    assert found.interval() == pytest.approx(stats.ttest_rel(one, other).confidence_interval())


@pytest.mark.parametrize(("seeds", "equal_spread"), [(4, False), (1, True)])
def test_a_difference_over_seeds_agrees_with_scipy(seeds, equal_spread):
    one, other = [0.5, 0.6, 0.58], [0.3, 0.5, 0.45, 0.2][:seeds]
    found = significance.difference(Cell(by_seed=one), Cell(by_seed=other))
    expected = stats.ttest_ind(one, other, equal_var=equal_spread)
    assert (found.p, *found.interval()) == pytest.approx(
        (expected.pvalue, *expected.confidence_interval())
    )


def test_many_small_wins_do_not_pass_for_a_lead_that_the_mean_denies():
    ours, theirs = np.r_[0.5 + RNG.random(29) / 100, 0], np.r_[np.full(29, 0.5), 1]
    assert stats.wilcoxon(ours, theirs).pvalue < 0.001
    assert significance.difference(by_entity(ours), by_entity(theirs)).p == 1


def test_holms_correction_by_hand():
    assert significance.holm([0.04, 0.01, 0.03, 0.6]) == pytest.approx([0.09, 0.04, 0.09, 0.6])


def test_an_interval_agrees_with_scipy():
    values = [0.2, 0.5, 0.4, 0.9]
    low, high = stats.ttest_1samp(values, 0).confidence_interval()
    assert significance.half_interval(values) == pytest.approx((high - low) / 2)


def test_equal_methods_never_differ():
    assert significance.wilcoxon(np.ones(20), np.ones(20)) == 1
    assert significance.friedman(np.ones((3, 6))) == 1


@pytest.mark.parametrize(("corrected", "reach"), [(False, [1, 2, 3]), (True, [3, 3, 3])])
def test_holms_correction_joins_ranks_that_six_blocks_alone_would_part(corrected, reach):
    results = np.array([[3.0], [2.0], [1.0]]) * np.arange(1, 7)[None]
    assert [one["alike up to rank"].value for one in rank_cells(results, corrected)] == reach
