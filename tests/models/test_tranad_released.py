import jax
import numpy as np
import pytest

from jaxad.models import make_method
from jaxad.nn.attention import summed_sinusoids
from jaxad.training.step import batch_mean
from tests.helpers import Golden, assert_trees_close, whole_batch

GOLDEN = Golden("tranad_released")
METHOD = make_method("tranad_released")

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.golden]


def without_dead_weights(tree):
    """The decoders attend over one row, so we keep no query or key there. Gives those too."""
    attentions = [tree[decoder]["self_attention"] for decoder in ("decoder1", "decoder2")]
    return tree, [attention.pop(name) for attention in attentions for name in ("query", "key")]


PARAMS, _ = without_dead_weights(GOLDEN.tree("params"))


def test_outputs_and_scores_match_the_release():
    windows = GOLDEN["windows"]
    outputs = jax.jit(lambda: (*METHOD.apply(PARAMS, windows), METHOD.score(PARAMS, windows[2])))()
    expected = GOLDEN["output1"][:, None], GOLDEN["output2"][:, None], GOLDEN["channel_scores"][2]
    assert_trees_close(outputs, expected, atol=1e-6)
    np.testing.assert_allclose(summed_sinusoids(10, 6), GOLDEN["position"], atol=1e-6)


def test_loss_and_gradient_match_the_release():
    loss = batch_mean(METHOD.loss, whole_batch(GOLDEN["windows"], GOLDEN["epoch"]))
    value, gradient = jax.jit(jax.value_and_grad(loss))(PARAMS)
    expected, of_dead_weights = without_dead_weights(GOLDEN.tree("grad"))
    np.testing.assert_allclose(value, GOLDEN["loss"], atol=1e-6)
    assert_trees_close(gradient, expected, atol=1e-6)
    assert all(np.abs(leaf).max() < 1e-12 for leaf in jax.tree.leaves(of_dead_weights))


def test_fresh_weights_have_the_golden_shapes():
    fresh = jax.eval_shape(lambda: METHOD.init(jax.random.key(0), 3))
    assert jax.tree.map(np.shape, fresh) == jax.tree.map(np.shape, PARAMS)
