"""The default detector's scores and threshold, and its linear views against brute force."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

import jaxad
from experiments.speed import auto as benchmark
from experiments.speed.auto import FAULTS, NOISES, fit_auto, noise, plant, respond, score, streamed
from jaxad import thresholds
from jaxad.errors import JaxadError
from jaxad.models import make_method
from jaxad.models.auto import method as auto
from jaxad.models.auto import profile, training, views
from jaxad.models.auto.recipe import LINEAR, Recipe, recorded
from jaxad.pipeline.model import FittedModel
from jaxad.pipeline.online import series_errors
from tests.helpers import waves


def alarms(model, values):
    return model.alarms(score(model, values))


@pytest.mark.parametrize("channels", [8, 60])
@pytest.mark.parametrize("fault", FAULTS)
def test_an_obvious_fault_is_found_promptly_in_its_channel_and_let_go(fault, channels):
    got = respond(fault, seed=100, channels=channels)
    assert got["found"]
    assert got["right_channel"]
    assert got["delay"] <= 20
    assert got["trail"] <= 32


@pytest.mark.parametrize("seed", [101, 102, 105])
@pytest.mark.parametrize("fault", ["level_shift", "rhythm"])
def test_neither_long_windows_nor_noise_prolong_a_long_faults_alarm(fault, seed):
    assert respond(fault, seed=seed, channels=8)["trail"] <= 24


def test_a_healthy_channels_expected_range_keeps_to_its_season():
    values = waves(1500, channels=1)
    model = fit_auto(values[:1000])
    low, high = model.expected(series_errors(model, values[1000:]))[200:, :, 0].T
    assert (high - low).max() < values.std()
    assert ((low < values[1200:, 0]) & (values[1200:, 0] < high)).mean() > 0.98


@pytest.mark.parametrize("fault", ["spike", "level_shift", "stuck", "rhythm"])
def test_a_single_channel_is_enough(fault):
    train, test, _, rows = plant(fault, seed=101)
    raised = alarms(fit_auto(train[:, :1]), test[:, :1])
    assert raised[rows].mean() > 0.5
    assert raised[: rows.start].mean() < 0.02


def test_a_huge_fault_is_forgotten_as_soon_as_a_small_one():
    values = waves(3000)
    values[2500:2520, 1] += 1e5
    raised = alarms(fit_auto(values[:2000]), values[2000:])
    assert raised[500:520].all()
    assert raised[520 + 40 :].mean() < 0.05


def shifted_noise(channels, size, start=300):
    """A model of twelve noisy channels, and test rows in which the first few shift for good."""
    values = noise("heavy_tailed", 4500, 12, seed=0)
    values[3000 + start :, :channels] += size
    return fit_auto(values[:3000]), values[3000:]


@pytest.mark.parametrize("start", [0, 300])
def test_small_shifts_in_many_channels_alarm_for_a_while_and_hide_no_later_fault(start):
    model, test = shifted_noise(channels=10, size=4, start=start)
    test[1200:1240, 11] += 15
    raised = alarms(model, test)
    assert raised[start + 64 : start + 256].mean() > 0.95
    assert raised[start + 400 : 1200].mean() < 0.1
    assert raised[1210:1240].all()


def test_a_large_shift_in_many_channels_goes_on_alarming_unless_drift_is_followed():
    model, test = shifted_noise(channels=10, size=20)
    assert alarms(model.retuned(follow_drift=False), test)[300:].all()
    assert alarms(model, test)[700:].mean() < 0.02


def test_chosen_channels_are_pooled_as_if_they_were_the_only_ones():
    train, test, channel, rows = plant("level_shift", seed=0, channels=12)
    test[100:150, 4] += 9
    chosen = [channel, 1, 7]
    whole = fit_auto(train)
    method, normal = whole.method, whole.normal_errors[..., chosen]
    alone = FittedModel.calibrated(method, whole.scaler, whole.params, 0, normal)
    expected = alone.scores(series_errors(whole, test)[..., chosen]).rows

    detector = jaxad.Detector(scored=chosen).fit(train)
    np.testing.assert_allclose(detector.decision_function(test), expected, rtol=1e-4)
    assert detector.threshold_ == pytest.approx(alone.threshold, rel=1e-4)
    assert detector.predict(test)[rows].all()
    assert alarms(whole, test)[100:150].any()
    assert not detector.predict(test)[100:150].any()


def test_one_channel_among_two_thousand_is_found():
    values = np.random.default_rng(0).normal(size=(700, 2000)).astype(np.float32)
    values[650:, 1999] += 12
    model = fit_auto(values[:500])
    scores = score(model, values[500:])
    assert model.alarms(scores)[160:].all()
    assert not model.alarms(scores)[:150].any()
    assert (scores.channels[160:].argmax(axis=1) == 1999).all()


def test_twenty_training_rows_find_a_gross_fault():
    values = np.random.default_rng(0).normal(size=(520, 3))
    values[400, 1] = 60
    raised = alarms(fit_auto(values[:20]), values[20:])
    assert raised[380]
    assert raised.mean() < 0.05


def test_flags_do_not_swamp_a_sensor_but_a_stuck_or_strange_flag_is_seen():
    rng = np.random.default_rng(0)
    flags = rng.random((5000, 30)) < np.geomspace(0.2, 1e-4, 30)
    values = np.column_stack([waves(5000, channels=1), flags])
    model, test = fit_auto(values[:3000]), values[3000:]
    assert alarms(model, test).mean() < 0.005
    test[500:550, 0] += 0.8
    test[1000:1060, 3] = 1
    test[1500:1530, 5] = 0.5
    scores = score(model, test)
    for row, channel in ((540, 0), (1055, 3), (1525, 5)):
        assert model.alarms(scores)[row]
        assert scores.channels[row].argmax() == channel


def test_a_system_of_constants_alarms_only_around_a_move():
    test = np.full((300, 2), 3.0)
    test[100, 1] = 3.001
    raised = np.flatnonzero(alarms(fit_auto(np.full((200, 2), 3.0)), test))
    assert raised[0] == 100
    assert raised[-1] < 132


@pytest.mark.parametrize("scaling", ["minmax", "standard"])
def test_units_do_not_matter(scaling):
    train, test, _, _ = plant("constant_moves", seed=0)
    for values in (train, test):
        values[:, 5] = values[:, 5] > 0.5
    gain, shift = np.geomspace(1e-6, 1e6, 8) * [1, -1, 1, 1, 1, -1, 1, 1], np.arange(8) * 0.5
    plain, other = fit_auto(train), fit_auto((train + shift) * gain, scaling=scaling)
    scores = score(other, (test + shift) * gain).rows
    np.testing.assert_allclose(scores, score(plain, test).rows, rtol=2e-3)
    assert other.threshold == pytest.approx(plain.threshold, rel=2e-3)


@pytest.mark.parametrize("kind", ["autocorrelated", "seasonal", "with_flags"])
def test_the_first_rows_of_a_series_raise_no_more_alarms_than_later_ones(kind):
    values = noise(kind, 9000, 3, seed=0)
    model, test = fit_auto(values[:3000]), values[3000:]
    afresh = np.concatenate([alarms(model, part) for part in np.split(test, 60)])
    assert afresh.mean() <= alarms(model, test).mean() + 0.001


def test_a_spike_in_the_very_first_row_alarms():
    values = waves(1100)
    values[1000, 0] = 30
    assert alarms(fit_auto(values[:1000]), values[1000:])[0]


@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.parametrize("rows", [500, 6000])
def test_fresh_normal_rows_alarm_within_three_times_the_risk(kind, rows):
    ratios = benchmark.alarm_ratios(kind, rows, (1e-2, 1e-3), seeds=6, fresh_rows=8000).mean(axis=0)
    assert (ratios < 3).all()
    assert rows < 1000 or ratios[0] > 1 / 3


def test_a_fault_and_a_glitch_in_training_do_not_blind_it():
    values = waves(7000)
    clean = fit_auto(values[:6000])
    values[1000, 0] = -9999
    values[3000:3040] += 3
    values[6500:6550, 0] += 1.5
    model = fit_auto(values[:6000])
    assert model.threshold < 1.5 * clean.threshold
    assert alarms(model, values[6000:])[500:550].mean() > 0.8


def test_no_window_spans_two_runs():
    first, second = waves(1500)[:, :1], waves(1500, seed=1)[:, :1] + 50
    apart, joined = fit_auto(first, second), fit_auto(np.concatenate([first, second]))
    step = np.abs(np.diff(np.concatenate([first, second]), axis=0))
    within = (step.sum() - step[1499, 0]) / 3000 / np.ptp(np.concatenate([first, second]))
    assert apart.params["activity"][0] ** 2 == pytest.approx(within, rel=1e-3)
    assert joined.params["activity"][0] ** 2 > 1.05 * within


def test_many_tiny_runs_can_train_it():
    values = np.random.default_rng(0).normal(size=(1500, 2))
    values[1300, 0] = 15
    raised = alarms(fit_auto(*np.split(values[:1000], 100)), values[1000:])
    assert raised[300]
    assert raised.mean() < 0.05


def test_long_training_is_sampled_but_a_rare_value_is_still_known(monkeypatch):
    monkeypatch.setattr(training, "SAMPLE_VALUES", 0)
    values = np.column_stack([waves(20_000, channels=1), np.zeros(20_000)])
    values[700, 1] = 1
    model = fit_auto(values)
    assert len(model.normal_errors) < 3000
    assert model.params["flag"].tolist() == [False, True]
    assert model.params["high"].tolist() == [1, 1]


@pytest.mark.parametrize("window", [1, 2, 5, 64, 100])
def test_a_stream_equals_a_batch_at_any_window(window, monkeypatch):
    monkeypatch.setattr(auto, "_VALUES_AT_ONCE", 8 * 300)  # The batch is taken in parts too.
    train, test, _, _ = plant("constant_moves", seed=0)
    test[380:430, 0] = test[380, 0]
    model = fit_auto(train[:800], window=window)
    parts = np.split(test, [1, 2, 3, 30, *range(390, 420), 799])
    rows = np.concatenate([found.rows for found in streamed(model, parts)])
    np.testing.assert_allclose(rows, score(model, test).rows, rtol=1e-4, atol=1e-6)


def test_held_out_rows_set_the_threshold_if_asked():
    assert len(fit_auto(waves(1000), validation=0.3).normal_errors) == 300
    assert np.isfinite(fit_auto(waves(81), validation=0.9).threshold)
    with pytest.raises(JaxadError, match="has 7 training rows: give at least 8"):
        fit_auto(waves(7))


def test_the_threshold_follows_the_risk_and_the_rule():
    scores = np.random.default_rng(0).exponential(size=200_000)
    for risk in (0.1, 1e-3, 1e-4):
        level = make_method("auto", risk=risk).alarm_level(scores)
        assert level == pytest.approx(-np.log(risk), rel=0.05)
    plain = make_method("auto", threshold_rule="quantile").alarm_level(scores)
    assert plain == thresholds.quantile(scores, 1e-3)


@pytest.mark.parametrize("rows", [1, 3, 8, 60, 700, 5000])
def test_the_threshold_rises_as_the_risk_falls_and_stays_near_the_scores_seen(rows):
    # Peaks of which a few tower over the rest would give a fitted shape a very heavy tail.
    scores = 0.1 + np.random.default_rng(rows).random(rows) ** 60
    risks = np.geomspace(0.9, 1e-3, 60)
    levels = np.array([make_method("auto", risk=risk).alarm_level(scores) for risk in risks])
    assert (np.diff(levels) >= 0).all()
    assert rows < 500 or levels[-1] < 2 * scores.max()


@pytest.mark.parametrize("span", range(1, 14))
def test_moving_sums_and_maxima_match_brute_force(span):
    values = np.random.default_rng(span).normal(size=(30, 2))
    windows = np.array([values[end - span : end] for end in range(21, 31)])
    np.testing.assert_allclose(views.moving(values, span, 10), windows.sum(axis=1))
    np.testing.assert_array_equal(views.moving(values, span, 10, np.maximum), windows.max(axis=1))


def test_the_regressions_are_ridge_regressions_and_peers_stay_within_their_group(monkeypatch):
    monkeypatch.setattr(profile, "GROUP_CHANNELS", 4)
    rng = np.random.default_rng(0)
    rows = noise("autocorrelated", 400, 7, seed=0) @ rng.normal(size=(7, 7))
    model = fit_auto(rows, window=5)
    recipe, spans = model.method.recipe, model.method.recipe.spans(5)
    linear = tuple(view for view in recorded(model.params["views"]) if view.kind in LINEAR)
    scaled = ((rows - rows.min(axis=0)) / np.ptp(rows, axis=0)).astype(np.float32)
    found = views.departures(model.params, scaled, spans.lead, spans, linear, recipe) ** 0.5
    by_kind = {view.kind: own for view, own in zip(linear, found, strict=True)}

    def residuals(inputs, target, alpha):
        return np.abs(target - Ridge(alpha=400 * alpha).fit(inputs, target).predict(inputs))

    for channel, peers in ((0, [1, 2, 3]), (6, [4, 5])):
        own, inputs = scaled[:, channel].astype(float), scaled[:, peers] / scaled[:, peers].std(0)
        expected = residuals(inputs, own, 1e-3 + ((len(peers) + 1) / 400) ** 2)
        np.testing.assert_allclose(by_kind["peers"][:, channel], expected[spans.lead :], atol=1e-5)
        lags = pd.concat([pd.Series(own).shift(n, fill_value=own[0]) for n in range(1, 6)], axis=1)
        weights = Ridge(alpha=0.4 * own.var()).fit(lags, own).coef_
        expected = np.abs(own - own.mean() - (lags.to_numpy() - own.mean()) @ weights)
        np.testing.assert_allclose(by_kind["past"][:, channel], expected[spans.lead :], atol=1e-4)


def test_a_detector_scores_by_the_views_that_it_saved():
    train, test, _, _ = plant("rhythm", seed=0, channels=5)
    model = fit_auto(train[:600])
    halved = model.params["views"] * [[1, 1, 0.5, 0.5, 1]]
    other = dataclasses.replace(model, params=model.params | {"views": halved})
    whole, half = (series_errors(one, test)[:, :2] for one in (model, other))
    np.testing.assert_allclose(half, whole / 2, rtol=1e-5)


def test_a_new_fit_has_at_most_seventy_tuned_numbers():
    recipe = Recipe()
    names = [field.name for field in dataclasses.fields(recipe)]
    own = [getattr(recipe, name) for name in names[: names.index("crossing_share")]]
    # Five more are shared with every method that follows drift.
    assert sum(map(np.size, own)) + 5 <= 70


def test_a_saved_detector_gives_the_same_intervals(tmp_path):
    train, test, channel, rows = plant("stuck", seed=0)
    detector = jaxad.Detector().fit(train)
    detector.save(tmp_path / "model")
    found = jaxad.load(tmp_path / "model").intervals(test)
    assert found.equals(detector.intervals(test))
    worst = found.loc[found["peak"].idxmax()]
    assert rows.start <= worst["start"] < worst["stop"] < rows.stop + 32
    assert worst["channels"][0] == detector.channels_[channel]


@pytest.mark.filterwarnings("ignore:training rows that look like faults")
@pytest.mark.parametrize("glitch", [-9999, -(2.0**31), 1e30])
def test_a_wild_training_value_does_not_blind_its_channel(glitch):
    train, test = (20 + 0.01 * waves(rows, seed=rows) for rows in (2000, 500))
    train[700, 1] = glitch
    test[300:320, 1] += 0.02
    found = jaxad.Detector().fit(train).predict(test)
    assert found[300:320].all()
    assert found[:300].mean() < 0.02
