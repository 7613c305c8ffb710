"""`postprocess="auto"` against `auto` itself, given a method's errors as readings."""

import numpy as np
import pytest

import jaxad
from experiments.speed.auto import fit_auto, score, streamed
from jaxad import Detector
from jaxad.errors import JaxadError
from jaxad.models import make_method
from jaxad.models.auto.recipe import Recipe
from jaxad.pipeline.fit import fit
from jaxad.pipeline.online import series_errors
from tests.helpers import waves

pytestmark = pytest.mark.filterwarnings("ignore::jaxad.JaxadWarning")
TRAIN, TEST = waves(700), waves(600, seed=1)
TEST[300:320, 1] += 4


@pytest.mark.parametrize("settings", [{}, {"risk": 0.01, "follow_drift": False}])
def test_channel_errors_are_scored_as_auto_scores_readings(settings, monkeypatch):
    monkeypatch.setattr("jaxad.models.auto.method.RECIPE", Recipe(caution=Recipe.model_caution))
    plain = fit(make_method("pca", window=5), {"": [TRAIN]}).models[""]
    model, errors = plain.retuned(postprocess="auto", **settings), series_errors(plain, TEST)
    auto, readings = fit_auto(np.sqrt(plain.normal_errors), **settings), np.sqrt(errors)
    assert model.threshold == pytest.approx(auto.threshold, rel=1e-3)
    np.testing.assert_allclose(model.scores(errors).rows, score(auto, readings).rows, rtol=5e-3)
    # In a series, the padded windows are blanks.
    readings[:4] = np.nan
    parts = streamed(model, np.split(TEST, [1, 2, 6, 255, 256, 257, 310]))
    rows = np.concatenate([part.rows for part in parts])
    np.testing.assert_allclose(rows, score(auto, readings).rows, rtol=5e-3, atol=1e-4)


def test_it_is_saved_and_can_be_switched_without_training(tmp_path):
    detector = Detector("pca", window=5).fit(TRAIN)
    plain, threshold = detector.decision_function(TEST), detector.threshold_
    detector.set_params(postprocess="auto").save(tmp_path / "model")
    loaded = jaxad.load(tmp_path / "model")
    scores = loaded.decision_function(TEST)
    fresh = Detector("pca", window=5, postprocess="auto").fit(TRAIN)
    np.testing.assert_allclose(scores, fresh.decision_function(TEST), rtol=1e-5)
    np.testing.assert_array_equal(loaded.predict(TEST), scores > loaded.threshold_)
    assert loaded.predict(TEST)[300:320].all()
    assert detector.set_params(postprocess="none").threshold_ == threshold
    np.testing.assert_array_equal(detector.decision_function(TEST), plain)


def test_only_the_scored_channels_alarm():
    rows = np.random.default_rng(0).normal(size=(1000, 2))
    rows[900:910, 1] += 30
    for scored in (0, 1):
        detector = Detector("mean", window=1, postprocess="auto", scored=[scored]).fit(rows[:700])
        assert detector.predict(rows[700:])[200:210].mean() == scored


def test_it_brings_autos_alarm_settings_unless_they_are_given():
    auto, names = make_method("auto"), ("threshold_rule", "risk", "per_channel", "follow_drift")
    for model in ("tranad", "anomaly_transformer"):
        method = make_method(model, postprocess="auto")
        assert all(getattr(method, name) == getattr(auto, name) for name in names)
        assert make_method(method, postprocess="none") == make_method(model)
    given = make_method("usad", postprocess="auto", risk=1e-4, follow_drift=False)
    assert (given.risk, given.follow_drift) == (1e-4, False)


@pytest.mark.parametrize(("model", "cause"), [("auto", "already"), ("iforest", "channel scores")])
def test_a_model_that_it_cannot_serve_is_refused(model, cause):
    with pytest.raises(JaxadError, match=cause):
        Detector(model, postprocess="auto")
