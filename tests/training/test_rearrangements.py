"""What is rearranged for speed gives the results of the plain form."""

import jax
import numpy as np
import pytest

from jaxad.nn import recurrent
from jaxad.nn.xla import cpu_forms
from jaxad.training.start import fresh_params
from jaxad.training.step import _value_and_grad
from tests.helpers import assert_trees_close, random_weights, tiny, waves, whole_batch


@pytest.mark.parametrize("on_cpu", [True, False])
def test_passes_over_prepared_weights_add_up_to_the_gradient_of_a_padded_batch(on_cpu, float64):
    method = tiny("anomaly_transformer")
    params, [objective] = random_weights(method, 2, scale=0.3), method.objectives()
    assert "merged" in method.prepare(params)
    windows = waves(12 * method.span, 2).reshape(12, -1, 2)
    padded = whole_batch(windows)._replace(mask=np.arange(12) < 5)
    with cpu_forms(on_cpu):
        found = jax.jit(lambda own: _value_and_grad(method, objective, own, padded, 4))(params)
    plain = jax.value_and_grad(lambda own: method.loss(own, whole_batch(windows[:5])).mean())
    assert_trees_close(found, jax.jit(plain)(params), atol=1e-9)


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
        with cpu_forms():
            return jax.jit(jax.value_and_grad(lambda p: (layer.apply(p, x)[0] ** 2).sum()))(params)

    assert_trees_close(with_gradient(narrow=0), with_gradient(narrow=99), atol=1e-5)
