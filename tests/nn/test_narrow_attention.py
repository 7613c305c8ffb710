import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxad.nn.fast.attention import attend
from jaxad.nn.prng import PRNGKey
from tests.helpers import assert_trees_close

pytestmark = pytest.mark.usefixtures("float64")


def plain_attention(query, key, value, prng, rate, causal):
    logits = jnp.einsum("hftb,hfsb->htsb", query, key) / np.sqrt(query.shape[1])
    if causal:
        logits = jnp.where(
            np.tri(*logits.shape[1:3], dtype=bool)[None, :, :, None], logits, -np.inf
        )
    weights = jax.nn.softmax(logits, axis=2)
    weights *= prng.keep(weights.shape[:-1], rate, batch_last=True) / np.float64(1 - rate)
    return jnp.einsum("htsb,hfsb->hftb", weights, value)


@pytest.mark.parametrize(
    ("features", "time", "source", "rate", "causal"),
    [
        (2, 4, 4, 0.25, False),
        (2, 4, 4, 0.25, True),
        (3, 1, 5, 0, False),
        (2, 20, 20, 0.5, True),
        (2, 3, 35, 0, False),  # summed in pieces of unequal length
    ],
)
def test_values_and_two_orders_of_gradient_match_plain_attention(
    features, time, source, rate, causal
):
    rng = np.random.default_rng(0)
    inputs = [3 * rng.normal(size=(2, features, rows, 3)) for rows in (time, source, source)]
    prng = PRNGKey(jnp.arange(3, dtype=jnp.uint32)).fold_in("test")

    def derivatives(attention):
        def loss(inputs):
            return jnp.sin(attention(*inputs, prng, rate, causal)).sum()

        def steepness(inputs):
            return sum((slope**2).sum() for slope in jax.grad(loss)(inputs))

        return jax.jit(lambda x: (jax.value_and_grad(loss)(x), jax.grad(steepness)(x)))(inputs)

    assert_trees_close(derivatives(attend), derivatives(plain_attention), atol=1e-6, rtol=1e-6)


def test_huge_logits_stay_finite():
    huge = 1e6 * np.random.default_rng(0).normal(size=(2, 2, 4, 3)).astype(np.float32)
    assert np.isfinite(jax.jit(lambda x: attend(x, x[::-1], x, None, 0, False))(huge)).all()
