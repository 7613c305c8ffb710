import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxad import thresholds
from jaxad.models import make_method
from jaxad.nn.prng import PRNGKey
from jaxad.pipeline.model import FittedModel
from tests.helpers import tiny, whole_batch
from tests.models import numpy_networks as plain


def test_errors_are_absolute_and_dropout_acts_only_in_training(float64):
    method = tiny("lstm_ndt", layers=2)
    params, windows = plain.model_and_windows(method)
    errors = jax.jit(method.score_batch)(params, windows)
    for window, found in zip(windows, errors, strict=True):
        outputs, _ = plain.lstm(params["lstm1"], plain.lstm(params["lstm0"], window[:-1])[0])
        np.testing.assert_allclose(
            found, abs(window[-1] - plain.dense(params["head"], outputs[-1]))
        )
    batch = whole_batch(windows, prng=PRNGKey(jnp.arange(2, dtype=jnp.uint32)))
    dropped = jax.jit(lambda params: method.loss(params, batch))(params)
    assert not np.allclose(dropped, (np.asarray(errors) ** 2).mean(axis=1), rtol=1e-3)


@pytest.mark.parametrize("span", [1, 2, 10, 105])
def test_scores_are_pandas_exponential_average_of_the_recent_errors(span):
    method = make_method("lstm_ndt", smoothing=span, channel_limits=False)
    errors = np.random.default_rng(0).exponential(size=(method.warm_up + 20, 2))
    expected = [
        pd.DataFrame(errors[row : row + method.warm_up + 1]).ewm(span=span).mean().iloc[-1]
        for row in range(20)
    ]
    np.testing.assert_allclose(method.combine({}, errors).channels, expected)
    one_row = method.combine({}, errors[: method.warm_up + 1])
    np.testing.assert_allclose(one_row.channels, expected[:1])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("outlier", [0, 30])
def test_the_pooled_threshold_is_the_least_peak_that_survives_pruning(seed, outlier):
    normal = np.random.default_rng(seed).gamma(9, size=500) / 9
    normal[100:103] += outlier
    level = make_method("lstm_ndt", channel_limits=False).alarm_level(normal)
    unpruned = thresholds.ndt(normal)

    def survives(peak):
        return thresholds.prune(np.append(normal, [0, peak]), unpruned)[-1]

    assert survives(1.001 * level)
    assert not survives(0.999 * level)
    assert level < 30  # an outlier among the normal rows does not lift the level over itself


def test_a_poor_forecast_of_the_first_row_raises_no_alarm():
    normal, errors = np.random.default_rng(0).exponential(size=(2, 1000, 3))
    errors[0] = 5
    model = FittedModel.calibrated(make_method("lstm_ndt"), None, {}, 0, normal)
    for scores in (model.scores(errors), model.smooth({}, errors)[0]):
        assert not model.alarms(scores)[:100].any()


def test_other_rules_can_be_chosen():
    normal = np.random.default_rng(0).exponential(size=500)
    method = make_method("lstm_ndt", threshold_rule="quantile", risk=0.1)
    assert method.alarm_level(normal) == thresholds.quantile(normal, 0.1)


def least_alarming_error(normal, **settings):
    """The steady error of one channel at which an unsmoothed score reaches the threshold."""
    method = make_method("lstm_ndt", smoothing=1, **settings)
    model = FittedModel.calibrated(method, None, {}, 0, normal[:, None])
    return model.threshold / model.scores(np.ones((1, 1))).rows[0]


@pytest.mark.parametrize("seed", range(3))
def test_raising_a_normal_error_never_lowers_the_limit(seed):
    normal = np.random.default_rng(seed).uniform(size=500)

    def limits(**settings):
        peaks = np.linspace(1, 3, 41)
        return [least_alarming_error(np.append(normal, peak), **settings) for peak in peaks]

    assert 0 <= np.diff(limits()).min() <= np.diff(limits()).max() < 0.06
    assert np.diff(limits(channel_limits=False)).min() < -1


@pytest.mark.parametrize("seed", range(5))
def test_the_limit_is_the_least_peak_that_the_papers_rule_flags(seed):
    normal = np.random.default_rng(seed).uniform(size=500)
    limit = least_alarming_error(normal)
    for factor in (0.99, 1.01):
        errors = np.append(normal, [0, factor * limit])
        assert thresholds.prune(errors, thresholds.ndt(errors))[-1] == (factor > 1)


def test_each_channel_has_its_own_limit_and_rounding_errors_raise_no_alarm():
    normal = np.random.default_rng(0).uniform(size=(500, 3)) * np.array([[1, 0.1, 1e-6]])
    model = FittedModel.calibrated(make_method("lstm_ndt", smoothing=1), None, {}, 0, normal)
    errors = np.array([[0.9, 0, 0], [0, 0.2, 0], [0, 0, 1e-3], [0, 0, 0.2]])
    assert model.alarms(model.scores(errors)).tolist() == [False, True, False, True]
    chosen = FittedModel.calibrated(model.method, None, {}, 0, normal, np.array([1, 1, 0], bool))
    assert chosen.alarms(chosen.scores(errors)).tolist() == [False, True, False, False]


@pytest.mark.parametrize(("name", "layers"), [("lstm_ndt", 1), ("mad_gan", 2)])
def test_forget_gates_start_open_as_in_keras_and_tensorflow(name, layers):
    opened, plain_start = (
        jax.jit(method.init, static_argnums=1)(jax.random.key(0), 3)
        for method in (tiny(name, hidden=2), tiny(name, hidden=2, forget_bias=0))
    )
    changes = jax.tree.leaves(jax.tree.map(np.subtract, opened, plain_start))
    changed = [change for change in changes if change.any()]
    np.testing.assert_allclose(changed, [[0, 0, 1, 1, 0, 0, 0, 0]] * layers, atol=1e-6)
