"""The other tests compile without optimisation, to be quick. This one compiles as users do."""

import jax
import numpy as np
import pytest

from jaxad.training import devices
from jaxad.training.step import batch_mean, owned
from tests.helpers import assert_trees_close, whole_batch
from tests.models import test_anomaly_transformer, test_tranad_released, test_usad

pytestmark = pytest.mark.golden


def usad(method=test_usad.METHOD, golden=test_usad.GOLDEN):
    """The method, its weights, the windows, the epoch, and the first loss with its gradient."""
    expected = golden["loss1"], golden.tree("grad1")
    return method, golden.tree("params"), golden["windows"][0], golden["epoch"], expected


def tranad_released(own=test_tranad_released, golden=test_tranad_released.GOLDEN):
    expected = golden["loss"], own.without_dead_weights(golden.tree("grad"))[0]
    return own.METHOD, own.PARAMS, golden["windows"], golden["epoch"], expected


def anomaly_transformer(own=test_anomaly_transformer, golden=test_anomaly_transformer.GOLDEN):
    expected = golden["loss1"] + golden["loss2"], golden.tree("grad")
    return own.METHOD, own.PARAMS, own.WINDOWS, 1, expected


@pytest.fixture
def optimised():
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.mark.parametrize("case", [usad, tranad_released, anomaly_transformer])
def test_the_golden_gradient_holds_in_float32_with_the_users_compiler_options(case, optimised):
    method, params, windows, epoch, expected = case()
    objective = method.objectives()[0]

    def loss_and_gradient(params, windows):
        with jax.default_matmul_precision(method.matmul_precision):
            loss = batch_mean(objective.loss, whole_batch(windows, epoch))
            value, gradient = jax.value_and_grad(loss)(params)
        return value, owned(objective, gradient)

    program = devices.on_each(loss_and_gradient, heavy_products=method.heavy_products)
    inputs = jax.tree.map(np.float32, (params, windows))
    found = jax.tree.map(lambda x: x[0], devices.collect(program(*devices.replicate(inputs, 1))))
    assert_trees_close(found, expected, atol=1e-5, rtol=1e-3)
