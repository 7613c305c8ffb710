"""What is rearranged for speed gives the results of the plain form."""

import jax
import numpy as np
import optax
import pytest
from jaxad.nn.optimizers import adam

from jaxad.nn import recurrent
from jaxad.training.start import fresh_params
from jaxad.training.step import _value_and_grad
from tests.helpers import assert_trees_close, random_weights, tiny, waves, whole_batch


@pytest.mark.parametrize("name", ["usad", "tranad_released", "anomaly_transformer"])
def test_scoring_rows_together_is_scoring_each_window(name, float64):
    method = tiny(name)
    params, rows = random_weights(method, 2, scale=0.3), waves(24, 2)
    starts = range(0, len(rows) - method.span + 1, method.block)
    windows = np.stack([rows[start : start + method.span] for start in starts])
    found = jax.jit(lambda params, rows: method.row_scorer(params)(rows))(params, rows)
    np.testing.assert_allclose(found, jax.jit(method.score_batch)(params, windows), atol=1e-9)


def test_passes_over_prepared_weights_add_up_to_the_gradient_of_a_padded_batch(float64):
    method = tiny("anomaly_transformer")
    params, [objective] = random_weights(method, 2, scale=0.3), method.objectives()
    assert "merged" in method.prepare(params)
    windows = waves(12 * method.span, 2).reshape(12, -1, 2)
    padded = whole_batch(windows)._replace(mask=np.arange(12) < 5)
    found = jax.jit(lambda params: _value_and_grad(method, objective, params, padded))(params)
    plain = jax.value_and_grad(lambda own: method.loss(own, whole_batch(windows[:5])).mean())
    assert_trees_close(found, jax.jit(plain)(params), atol=1e-9)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(adam(0.1), optax.adam(0.1)), (adam(0.1, 0.2), optax.adamw(0.1, weight_decay=0.2))],
)
def test_adam_keeps_the_state_and_gives_the_updates_of_optax(ours, theirs):
    params, *gradients = np.random.default_rng(0).normal(size=(4, 5)).astype(np.float32)
    state = theirs.init(params)
    assert_trees_close(ours.init(params), state, atol=0)
    for gradient in gradients:
        expected = theirs.update(gradient, state, params)
        assert_trees_close(ours.update(gradient, state, params), expected, atol=1e-7)
        state = expected[1]


@pytest.mark.parametrize("name", ["usad", "lstm_ndt", "anomaly_transformer"])
def test_weights_drawn_in_numpy_are_those_that_init_compiles_to(name):
    method = tiny(name)
    compiled = jax.jit(lambda key: method.init(key, 3))(jax.random.key(np.uint32(7)))
    assert_trees_close(fresh_params(method, 3, 7), compiled, atol=1e-6)


@pytest.mark.parametrize("layer", [recurrent.GRU(3), recurrent.LSTM(3)], ids=["gru", "lstm"])
def test_inputs_projected_in_the_loop_give_what_one_product_gives(layer, monkeypatch):
    x = waves(12, 2).reshape(2, 6, 2).astype(np.float32)
    params = layer.init(jax.random.key(0), x)

    def with_gradient(narrow):
        monkeypatch.setattr(recurrent, "_NARROW", narrow)
        return jax.jit(jax.value_and_grad(lambda own: (layer.apply(own, x)[0] ** 2).sum()))(params)

    assert_trees_close(with_gradient(narrow=0), with_gradient(narrow=99), atol=1e-5)
