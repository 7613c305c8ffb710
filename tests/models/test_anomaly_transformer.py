import dataclasses

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.special import rel_entr
from scipy.stats import norm

from jaxad.models import make_method
from jaxad.nn import attention_weights
from jaxad.nn.anomaly_transformer import discrepancy
from jaxad.training.devices import WholeBatch
from jaxad.training.step import batch_mean, initial_state, train_step
from tests.helpers import Golden, assert_trees_close, whole_batch

GOLDEN = Golden("anomaly_transformer")
METHOD = make_method("anomaly_transformer", window=12, width=8, heads=2, layers=2)
PARAMS, WINDOWS = GOLDEN.tree("params"), GOLDEN["windows"]

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.golden]


def gradient_of(method):
    return jax.jit(jax.grad(batch_mean(method.loss, whole_batch(WINDOWS))))(PARAMS)


def errors_of(method):
    return np.asarray(jax.jit(method.score_batch)(PARAMS, WINDOWS)).reshape(-1, 4)


def test_output_and_associations_match_the_release():
    output, layers = jax.jit(METHOD.apply)(PARAMS, WINDOWS)
    found = {
        "output": output,
        "series": np.stack([layer.series for layer in layers]),
        "prior": np.stack([layer.prior for layer in layers]),
        "discrepancy": sum(discrepancy(layer.prior, layer.series) for layer in layers),
    }
    assert_trees_close(found, {name: GOLDEN[name] for name in found}, atol=1e-6)


def test_losses_and_gradient_match_the_release():
    both, maximising = (
        jax.jit(
            batch_mean(dataclasses.replace(METHOD, minimax=minimax).loss, whole_batch(WINDOWS))
        )(PARAMS)
        for minimax in (True, False)
    )
    losses = [maximising, both - maximising]
    np.testing.assert_allclose(losses, [GOLDEN["loss1"], GOLDEN["loss2"]], atol=1e-6, rtol=0)
    assert_trees_close(gradient_of(METHOD), GOLDEN.tree("grad"), atol=1e-6)


@pytest.mark.parametrize(("temperature", "key"), [(50, "score"), (1, "score_factor_1")])
def test_score_matches_the_release(temperature, key):
    method = dataclasses.replace(METHOD, temperature=temperature)
    scores = method.combine({}, errors_of(method)).rows
    np.testing.assert_allclose(scores, GOLDEN[key].ravel(), atol=1e-6, rtol=0)


def test_each_factor_can_be_the_criterion_by_itself():
    errors = errors_of(METHOD)
    mse = ((GOLDEN["output"] - WINDOWS) ** 2).mean(axis=2).ravel()
    for criterion, expected in [
        ("reconstruction", mse),
        ("discrepancy", GOLDEN["score"].ravel() / mse),
    ]:
        scores = dataclasses.replace(METHOD, criterion=criterion).combine({}, errors)
        np.testing.assert_allclose(scores.rows, expected, atol=1e-5)


@pytest.mark.parametrize(
    "ablation", [{"minimax": False}, {"learn_prior": False}, {"discrepancy_weight": 0}]
)
def test_an_ablation_descends_the_loss_that_is_left(ablation):
    """None of them has a minimax left, so its gradient is that of one plain function."""
    method = dataclasses.replace(METHOD, **ablation)
    apply, (flat, unravel) = jax.jit(method.apply), ravel_pytree(PARAMS)
    fixed = norm.pdf(np.subtract.outer(range(12), range(12)))[None, None]
    fixed /= fixed.sum(axis=-1, keepdims=True)

    def loss(flat):
        output, layers = jax.tree.map(np.asarray, apply(unravel(flat), WINDOWS))
        divergences = []
        for layer in layers:
            p, s = (x + 1e-4 for x in (layer.prior if method.learn_prior else fixed, layer.series))
            divergences.append((rel_entr(p, s) + rel_entr(s, p)).sum(axis=-1))
        mse = ((output - WINDOWS) ** 2).mean()
        return (1 + method.minimax) * mse - method.discrepancy_weight * np.mean(divergences)

    gradient = ravel_pytree(gradient_of(method))[0]
    for step in 1e-7 * np.random.default_rng(0).normal(size=(3, len(flat))):
        difference = (loss(flat + step) - loss(flat - step)) / 2
        assert float(gradient @ step) == pytest.approx(difference, rel=1e-4, abs=0)


@pytest.mark.parametrize("features", [2, 8, 64])
def test_huge_values_give_proper_attention_at_any_head_size(features):
    x = 1e6 * np.random.default_rng(0).normal(size=(12, 2, features)).astype(np.float32)
    np.testing.assert_allclose(jax.jit(attention_weights)(x, x[::-1]).sum(axis=-1), 1, rtol=1e-5)


def test_a_step_in_several_passes_equals_one_over_the_whole_batch():
    windows = np.random.default_rng(0).normal(size=(12, 12, 3))
    batch = whole_batch(windows)._replace(mask=np.arange(12) < 7)
    assert len(windows) == 3 * METHOD.pass_size
    state = initial_state(METHOD, PARAMS, np.uint32(0))
    after, [loss] = jax.jit(lambda s: train_step(METHOD, WholeBatch(), s, batch))(state)
    whole = jax.value_and_grad(lambda p: METHOD.loss(p, whole_batch(windows[:7])).mean())
    # After one step, Adam's first moment is a tenth of the gradient.
    gradient = jax.tree.map(lambda moment: 10 * moment, after.optimizers[0][0].mu)
    assert_trees_close((loss, gradient), jax.jit(whole)(PARAMS), atol=1e-6)
