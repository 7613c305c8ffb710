import dataclasses
import json

import numpy as np
import pytest
from scipy.stats import genpareto

from jaxad.thresholds import Tail, fit_tail, pot
from jaxad.thresholds.peaks import fit_tails


def exponential(size, seed=0):
    return np.random.default_rng(seed).exponential(size=size)


def likelihood_gap(scores, tail):
    excess = scores[scores > tail.start] - tail.start
    assert len(excess) == tail.peaks
    ours = genpareto.logpdf(excess, tail.shape, 0, tail.scale).sum()
    return ours - genpareto.logpdf(excess, *genpareto.fit(excess, floc=0)).sum()


@pytest.mark.parametrize("shape", [-0.2, 0, 0.5])
def test_known_pareto_quantiles_are_recovered(shape):
    scores = genpareto.rvs(shape, size=400_000, random_state=0)
    tail = fit_tail(scores)
    assert tail.fallback is None
    assert tail.shape == pytest.approx(shape, abs=0.04)
    assert tail.threshold(1e-3) == pytest.approx(genpareto.isf(1e-3, shape), rel=0.05)
    assert tail.threshold(1e-4) == pytest.approx(genpareto.isf(1e-4, shape), rel=0.1)


def test_the_threshold_is_the_fitted_tails_quantile():
    tail = fit_tail(exponential(20_000))
    expected = genpareto.isf(1e-5 / 0.02, tail.shape, tail.start, tail.scale)
    assert (tail.peaks, tail.count) == (400, 20_000)
    assert tail.threshold(1e-5) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("shape", [-0.5, -0.2, 0, 0.5, 2])
@pytest.mark.parametrize("rows", [3_000, 30_000])
def test_the_likelihood_is_no_worse_than_scipys(shape, rows):
    scores = genpareto.rvs(shape, size=(rows, 3), random_state=1)
    for channel, tail in zip(scores.T, fit_tails(scores), strict=True):
        assert likelihood_gap(channel, tail) > -1e-8


def test_a_tail_that_ends_abruptly_is_fitted_as_uniform():
    tail = fit_tail(np.sqrt(np.linspace(0, 1, 1000)), level=0.5)
    assert (tail.shape, tail.start + tail.scale) == pytest.approx((-1, 1))


@pytest.mark.parametrize("risk", [1e-3, 1e-4])
def test_risk_is_the_alarm_rate_on_fresh_scores(risk):
    threshold = pot(exponential(200_000), risk)
    assert np.mean(exponential(2_000_000, seed=1) > threshold) == pytest.approx(risk, rel=0.35)


@pytest.mark.parametrize(
    ("scores", "fallback"),
    [
        (np.zeros(1000), "largest score"),
        ([3.0], "largest score"),
        (np.arange(1000) % 2, "largest score"),
        (np.arange(1000) % 100 == 0, "exponential tail"),
        (exponential(20), "exponential tail"),
    ],
    ids=["zeros", "one score", "two values", "two values, one rare", "20 points"],
)
def test_degenerate_scores_declare_a_fallback_and_raise_no_alarm(scores, fallback):
    assert fit_tail(scores).fallback.startswith(fallback)
    assert np.max(scores) <= pot(scores) <= 5 * np.max(scores)


@pytest.mark.parametrize("peaks", [3, 5, 12, 25])
def test_a_handful_of_peaks_cannot_throw_the_threshold_far(peaks):
    scores = np.concatenate([np.zeros(2000), np.geomspace(1e-12, 1, peaks)])
    assert 0.1 < pot(scores) < 4


def test_a_heap_of_tied_top_scores_is_not_flagged():
    saturated = np.minimum(exponential(20_000), 4.5)
    assert np.mean(saturated == 4.5) > 0.01
    assert pot(saturated) == 4.5


def test_a_high_level_is_lowered_for_few_scores():
    tail = fit_tail(exponential(400), level=0.999)
    assert tail.peaks == 30
    assert tail.fallback.startswith("level lowered to 0.925")
    assert tail.threshold(1e-3) == pytest.approx(np.log(1000), rel=0.3)


@pytest.mark.parametrize("risk", [0.03, 0.1, 0.5, 0.99])
def test_a_risk_beyond_the_tails_share_gives_the_plain_quantile(risk):
    scores = exponential(5000)
    assert pot(scores, risk) == pytest.approx(np.quantile(scores, 1 - risk), rel=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_a_lower_risk_never_lowers_the_threshold(seed):
    rng = np.random.default_rng(seed)
    scores = rng.standard_t(rng.uniform(0.3, 9), size=int(10 ** rng.uniform(0.5, 4)))
    tail = fit_tail(scores.round(seed % 3), level=rng.choice([0.01, 0.9, 0.98, 0.9999]))
    values = [tail.threshold(risk) for risk in np.geomspace(0.999, 1e-12, 200)]
    assert np.isfinite(values).all()
    assert np.all(np.diff(values) >= 0)


def test_channels_with_different_peak_counts_are_fitted_as_if_alone():
    scores = exponential((5000, 4))
    scores[:, 1] = 0
    scores[:, 2] = scores[:, 2].round(1)
    scores[5:, 3] = 0
    np.testing.assert_allclose(pot(scores), [pot(channel) for channel in scores.T], rtol=1e-6)


def test_a_tail_survives_json():
    tail = fit_tail(exponential(5000))
    restored = Tail(**json.loads(json.dumps(dataclasses.asdict(tail))))
    assert [restored.threshold(risk) for risk in (0.2, 1e-4)] == [
        tail.threshold(risk) for risk in (0.2, 1e-4)
    ]
