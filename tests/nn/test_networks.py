"""The public networks are ordinary Flax modules: batch first, under every transformation."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import traverse_util

import jaxad.nn
from jaxad.models import make_method
from tests.helpers import assert_trees_close, largest_difference, random_weights

pytestmark = pytest.mark.usefixtures("float64")

METHODS = {
    "usad": make_method("usad", window=3, latent=2),
    "tranad": make_method("tranad", window=3, hidden=5),
    "tranad_released": make_method("tranad_released", window=3, hidden=5),
    "anomaly_transformer": make_method("anomaly_transformer", window=3, width=8, heads=2, layers=1),
}
WITH_DROPOUT = ("tranad", "tranad_released")
WINDOWS = np.random.default_rng(0).random((7, 3, 4))


def network_of(name):
    return METHODS[name].module(4), {"params": random_weights(METHODS[name], 4, scale=0.2)}


@pytest.mark.parametrize("name", METHODS)
def test_a_network_is_public_and_gives_everything_batch_first(name):
    network, variables = network_of(name)
    assert type(network).__name__ in jaxad.nn.__all__
    outputs, sown = jax.eval_shape(
        lambda: network.apply(variables, WINDOWS, mutable="intermediates")
    )
    assert outputs[0].shape == (7, 1 if name == "tranad_released" else 3, 4)
    assert {leaf.shape[0] for leaf in jax.tree.leaves((outputs, sown))} == {7}
    names = {path[-1] for path in traverse_util.flatten_dict(sown)}
    assert names >= ({"latent"} if name == "usad" else {"latent", "attention"})


@pytest.mark.parametrize("name", METHODS)
def test_a_network_works_under_vmap_jvp_and_export(name):
    network, variables = network_of(name)
    key = [jax.random.key(0)] if name in WITH_DROPOUT else []
    whole = jax.jit(lambda x: network.apply(variables, x))
    assert_trees_close(jax.jit(jax.vmap(whole))(WINDOWS), whole(WINDOWS), atol=1e-12)

    step = 1e-6 * np.random.default_rng(1).normal(size=WINDOWS.shape)
    _, slope = jax.jit(lambda x, step: jax.jvp(whole, (x,), (step,)))(WINDOWS, step)
    difference = jax.tree.map(
        lambda a, b: (a - b) / 2, *map(whole, (WINDOWS + step, WINDOWS - step))
    )
    assert_trees_close(slope, difference, atol=1e-11, rtol=1e-4)

    reconstruct = jax.jit(lambda x: network.apply(variables, x, *key)[0])
    any_batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 3, 4"), WINDOWS.dtype)
    exported = jax.export.export(reconstruct)(any_batch)
    np.testing.assert_allclose(exported.call(WINDOWS[:2]), reconstruct(WINDOWS[:2]), atol=1e-12)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("precision", ["highest", "bfloat16"])
def test_a_methods_score_has_a_forward_derivative_in_any_precision(name, precision):
    method, windows = METHODS[name], np.float32(WINDOWS)
    params = jax.tree.map(np.float32, random_weights(method, 4))
    with jax.enable_x64(False), jax.default_matmul_precision(precision):
        score = jax.jit(lambda x: jax.jvp(lambda x: method.score_batch(params, x), (x,), (x,)))
        assert score.lower(windows).out_info[1].shape[0] == 7


@pytest.mark.parametrize("name", WITH_DROPOUT)
def test_a_jax_key_switches_dropout_on_with_a_mask_for_each_window(name):
    (network, variables), twins = network_of(name), WINDOWS[[0, 0]]
    given = jax.jit(lambda key: network.apply(variables, twins, key).first)
    in_rngs = jax.jit(lambda key: network.apply(variables, twins, rngs={"dropout": key}).first)
    for draw in (given, in_rngs):
        one, again, other = (draw(jax.random.key(seed)) for seed in (0, 0, 1))
        np.testing.assert_array_equal(one, again)
        assert largest_difference(one, other) > 1e-4
        assert largest_difference(one[0], one[1]) > 1e-4
    np.testing.assert_allclose(*given(None), atol=1e-12)


@pytest.mark.parametrize("name", [*WITH_DROPOUT, "anomaly_transformer"])
def test_attention_can_be_replaced(name):
    def even(query, key, mask):
        return jaxad.nn.attention_weights(0 * query, key, mask)

    def zero_queries(path, leaf):
        return 0 * leaf if "query" in jax.tree_util.keystr(path) else leaf

    network, variables = network_of(name)
    replaced = jax.jit(network.clone(attention_fn=even).apply)(variables, WINDOWS)
    without_queries = jax.tree.map_with_path(zero_queries, variables)
    assert_trees_close(replaced, jax.jit(network.apply)(without_queries, WINDOWS), atol=1e-12)


@pytest.mark.parametrize("features", [2, 8])
def test_attention_weights_are_flaxs(features):
    query, key = np.random.default_rng(0).normal(size=(2, 3, 5, 4, features))
    mask = jnp.tri(5, dtype=bool)
    expected = nn.dot_product_attention_weights(query, key, mask=mask[None, None])
    np.testing.assert_allclose(jaxad.nn.attention_weights(query, key, mask), expected, atol=1e-12)
