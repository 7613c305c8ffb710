import jax
import numpy as np
import pytest
from scipy.special import expit

from jaxad.models import make_method
from jaxad.training.devices import WholeBatch
from jaxad.training.step import batch_mean, initial_state, train_step
from tests.helpers import Golden, assert_trees_close, whole_batch
from tests.models.numpy_networks import mlp, relu

GOLDEN = Golden("usad")
METHOD = make_method("usad", window=4, latent=4, alpha=0.3)

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.golden]


def loss_and_gradient(method, index):
    batch = whole_batch(GOLDEN["windows"][0], GOLDEN["epoch"])
    loss = batch_mean(method.objectives()[index].loss, batch)
    return jax.jit(jax.value_and_grad(loss))(GOLDEN.tree("params"))


@pytest.mark.parametrize("index", [0, 1])
def test_losses_and_gradients_match_the_release(index):
    loss, gradient = loss_and_gradient(METHOD, index)
    np.testing.assert_allclose(loss, GOLDEN[f"loss{index + 1}"], atol=1e-10, rtol=0)
    owned = {name: gradient[name] for name in METHOD.objectives()[index].subtrees}
    assert_trees_close(owned, GOLDEN.tree(f"grad{index + 1}"), atol=1e-10)


def test_score_matches_the_release():
    errors = jax.jit(jax.vmap(METHOD.score, (None, 0)))(GOLDEN.tree("params"), GOLDEN["windows"][0])
    scores = METHOD.combine({}, np.asarray(errors))
    np.testing.assert_allclose(scores.rows, GOLDEN["score_alpha_0.3"], atol=1e-10, rtol=0)


def test_three_steps_of_both_optimisers_match_the_release():
    state = initial_state(METHOD, GOLDEN.tree("params"), np.uint32(0))
    step = jax.jit(
        lambda s, w: train_step(METHOD, WholeBatch(), s, whole_batch(w, GOLDEN["epoch"]))
    )
    for windows in GOLDEN["windows"]:
        state, _ = step(state, windows)
    assert_trees_close(state.params, GOLDEN.tree("after_3_steps"), atol=1e-10)


@pytest.mark.parametrize("terms", ["reconstruction", "adversarial"])
def test_an_ablation_keeps_one_term_of_each_loss(terms):
    params, windows = GOLDEN.tree("params"), GOLDEN["windows"][0]
    flat = windows.reshape(len(windows), -1)

    def autoencoder(decoder, x):
        return expit(mlp(params[decoder], relu(mlp(params["encoder"], x))))

    first, second = autoencoder("decoder1", flat), autoencoder("decoder2", flat)
    errors = [
        ((y - flat) ** 2).mean(axis=1) for y in (first, second, autoencoder("decoder2", first))
    ]
    expected = errors[:2] if terms == "reconstruction" else [errors[2], -errors[2]]
    method, batch = make_method("usad", window=4, latent=4, terms=terms), whole_batch(windows, 3)
    losses = jax.jit(lambda p: [one.loss(p, batch) for one in method.objectives()])(params)
    np.testing.assert_allclose(losses, expected, atol=1e-10)


def test_fresh_weights_have_the_golden_shapes_and_pytorchs_spread():
    fresh = jax.jit(METHOD.init, static_argnums=1)(jax.random.key(0), 6)
    assert jax.tree.map(np.shape, fresh) == jax.tree.map(np.shape, GOLDEN.tree("params"))
    kernel = fresh["encoder"]["0"]["kernel"] * 24**0.5
    assert np.abs(kernel).max() <= 1
    assert np.std(kernel) == pytest.approx(3**-0.5, rel=0.1)
