"""An override in a subclass of a built-in method takes effect, or is refused."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxad
from jaxad import JaxadError
from jaxad.models import NeuralMethod, Objective
from jaxad.models.base.neural import rows_scorer, score_windows
from jaxad.nn.xla import cpu_forms
from jaxad.training.devices import WholeBatch
from jaxad.training.step import initial_state, train_step
from jaxad.training.subclasses import check_overrides
from tests.helpers import random_weights, tiny, waves, whole_batch

PAPERS = [
    "usad",
    pytest.param("tranad", marks=pytest.mark.slow),
    "tranad_released",
    pytest.param("anomaly_transformer", marks=pytest.mark.slow),
]
ROWS = waves(16, channels=2).astype(np.float32)


def subclass(name, **members):
    method = tiny(name)
    return type("Mine", (type(method),), members)(**vars(method))


def own_loss(self, params, batch):
    return jnp.abs(self.apply(params, batch.windows)[0] - batch.windows).mean(axis=(1, 2))


def errors_in_programs(method):
    """As in bulk, as in a stream, and as the held-out loss, on a CPU."""
    params = jax.tree.map(np.float32, random_weights(method, 2, scale=0.2))
    starts = range(0, len(ROWS) - method.span + 1, method.block)
    windows = np.stack([ROWS[at : at + method.span] for at in starts])
    with cpu_forms():
        both = jax.jit(lambda p: (rows_scorer(method, p)(ROWS), score_windows(method, p, windows)))
        return params, windows, both(params)


@pytest.mark.parametrize("name", ["usad", "tranad", "mad_gan"])
def test_a_loss_that_no_objective_uses_is_refused(name):
    with pytest.raises(JaxadError, match=r"Mine.loss would never be used.*objectives\(self\)"):
        jaxad.Detector(subclass(name, loss=own_loss)).fit(waves(100))


def test_a_loss_that_an_objective_calls_is_accepted():
    method = subclass("usad", loss=own_loss, loss1=lambda self, *inputs: self.loss(*inputs))
    assert list(jaxad.Detector(method, epochs=1).fit(waves(100)).model_.history) == [
        "loss1",
        "loss2",
    ]


def test_the_cure_replaces_tranads_losses_in_maml_too():
    def objectives(self):
        return (Objective(self.loss, optax.adam(self.learning_rate)),)

    method = subclass("tranad", loss=lambda *_: jnp.full(5, 7.0), objectives=objectives)
    check_overrides(method, 2)
    batch = whole_batch(np.zeros((5, 3, 2), np.float32))
    np.testing.assert_array_equal(method.meta_step().loss({}, batch), 7)


def test_a_subclass_loss_sees_the_whole_batch():
    def loss(self, params, batch):
        return jnp.full(len(batch.mask), float(len(batch.mask)))

    method = subclass("anomaly_transformer", loss=loss)
    state = initial_state(method, jax.tree.map(np.float32, random_weights(method, 2)), np.uint32(0))
    batch = whole_batch(np.zeros((32, 8, 2), np.float32))
    assert jax.jit(lambda: train_step(method, WholeBatch(), state, batch)[1])() == 32


@pytest.mark.parametrize("name", PAPERS)
@pytest.mark.parametrize("member", ["score", "score_batch"])
def test_an_overridden_score_is_the_one_that_runs(name, member):
    parent = getattr(type(tiny(name)), member)
    method = subclass(name, **{member: lambda *inputs: 0 * parent(*inputs) + 7})
    check_overrides(method, 2)
    for errors in errors_in_programs(method)[2]:
        np.testing.assert_array_equal(errors, 7)


@pytest.mark.parametrize("name", PAPERS)
def test_an_overridden_apply_is_the_one_that_runs(name):
    def apply(self, params, windows, *args, **kwargs):
        return NeuralMethod.apply(self, params, 1 - windows, *args, **kwargs)

    method = subclass(name, apply=apply)
    params, windows, found = errors_in_programs(method)
    expected = jax.jit(method.score_batch)(params, windows)
    for errors in found:
        np.testing.assert_allclose(errors, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", PAPERS[1:])
def test_another_module_is_the_one_that_runs(name):
    class Wrapped(nn.Module):
        inner: nn.Module

        def __call__(self, windows, *args, **kwargs):
            return self.inner(1 - windows, *args, **kwargs)

    method = subclass(name, module=lambda self, channels: Wrapped(tiny(name).module(channels)))
    params, windows, found = errors_in_programs(method)
    expected = jax.jit(method.score_batch)(params, windows)
    for errors in found:
        np.testing.assert_allclose(errors, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", ["usad", "anomaly_transformer"])
def test_errors_that_the_parents_combine_would_misread_are_refused(name):
    def score(self, params, window):
        return window**2 if self.block > 1 else window[-1] ** 2

    with pytest.raises(JaxadError, match=r"combine = NeuralMethod\.combine"):
        jaxad.Detector(subclass(name, score=score)).fit(waves(100))
    check_overrides(subclass(name, score=score, combine=NeuralMethod.combine), 4)
