"""Each faster form gives what the plain network gives, from the same parameters."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxad.data.windows import sliding
from jaxad.models import make_method
from jaxad.models.tranad import TranAD
from jaxad.nn import attention_weights
from jaxad.nn.prng import PRNGKey
from jaxad.nn.xla import cpu_forms
from tests.helpers import assert_trees_close, random_weights, waves, whole_batch

pytestmark = pytest.mark.usefixtures("float64")

# With the number of channels. TranAD pads fewer than four to a wider model.
CASES = {
    "tranad": (make_method("tranad", window=3, context=4, hidden=5), 3),
    "tranad_released": (make_method("tranad_released", window=3, hidden=5), 2),
    "anomaly_transformer": (
        make_method("anomaly_transformer", window=4, width=16, heads=2, layers=1),
        2,
    ),
}


def in_both_forms(function, *arguments):
    """What `function(fast, *arguments)` gives in each form, after checking that they differ."""
    programs = []
    for fast in (True, False):
        with cpu_forms(fast):
            programs.append(jax.jit(lambda *x, fast=fast: function(fast, *x)).lower(*arguments))
    assert programs[0].as_text() != programs[1].as_text()
    return [program.compile()(*arguments) for program in programs]


@pytest.mark.parametrize("name", CASES)
def test_losses_and_gradients_are_the_plain_ones_under_the_same_dropout(name):
    method, channels = CASES[name]
    windows = sliding(waves(9, channels), method.span)
    batch = whole_batch(windows, 3, PRNGKey(jnp.arange(len(windows), dtype=jnp.uint32)))

    def loss_and_gradient(fast, params):
        def loss(params):
            prepared = method.prepare(params) if fast else params
            return method.objectives()[-1].loss(prepared, batch).mean()

        return jax.value_and_grad(loss)(params)

    found = in_both_forms(loss_and_gradient, random_weights(method, channels, scale=0.3))
    assert_trees_close(*found, atol=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_scoring_rows_together_is_scoring_each_window_plainly(name):
    method, channels = CASES[name]

    def score(fast, params, rows):
        if fast:
            return method.row_scorer(params)(rows)
        starts = range(0, len(rows) - method.span + 1, method.block)
        return method.score_batch(params, jnp.stack([rows[at : at + method.span] for at in starts]))

    found = in_both_forms(score, random_weights(method, channels, scale=0.3), waves(12, channels))
    assert_trees_close(*found, atol=1e-9)


def test_a_network_with_its_own_attention_is_never_replaced_by_the_faster_form():
    calls = []

    def noted(*arguments):
        calls.append(1)
        return attention_weights(*arguments)

    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Own(TranAD):
        def module(self, channels):
            return super().module(channels).clone(attention_fn=noted)

    method = Own(window=3, hidden=5)
    params, rows = random_weights(method, 4), waves(5)
    for use in (
        lambda: method.row_scorer(params)(rows),
        lambda: method.loss1(params, whole_batch(np.stack([rows[:3]]))),
    ):
        calls.clear()
        with cpu_forms():
            jax.eval_shape(use)
        assert len(calls) == 5  # once for the window, and twice in each phase
