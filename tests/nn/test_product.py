import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxad.nn.fast.products import columns_product, cpu_product
from jaxad.nn.linear import product
from jaxad.nn.xla import BFLOAT16, cpu_forms
from tests.helpers import assert_trees_close


@pytest.mark.parametrize(("precision", "kind"), [("highest", np.float32), (BFLOAT16, jnp.bfloat16)])
@pytest.mark.parametrize(("m", "k", "n"), [(5, 7, 3), (40, 33, 1), (32, 32, 32), (33, 70, 128)])
def test_a_product_and_its_gradients_round_their_factors_and_nothing_else(precision, kind, m, k, n):
    rng = np.random.default_rng(0)
    left, right, slope = (rng.normal(size=s).astype(np.float32) for s in [(m, k), (k, n), (m, n)])
    with jax.default_matmul_precision(precision), cpu_forms():
        found = jax.jit(lambda *x: (product(*x), *jax.vjp(product, *x)[1](slope)))(left, right)
    left, right, slope = (x.astype(kind).astype(float) for x in (left, right, slope))
    assert_trees_close(found, (left @ right, slope @ right.T, left.T @ slope), atol=1e-4)


@pytest.mark.parametrize(("inputs", "features"), [(130, 40), (40, 256)])
def test_the_forms_for_a_cpu_give_the_plain_product_and_gradients(inputs, features):
    rng = np.random.default_rng(0)
    shapes = [(inputs, features), (inputs, 32), (features, 32)]
    kernel, x, gradient = (rng.normal(size=shape).astype(np.float32) for shape in shapes)
    forms = [columns_product, lambda kernel, x: cpu_product(x.T, kernel).T]

    @jax.jit
    def results(*factors):
        return [(form(*factors), *jax.vjp(form, *factors)[1](gradient)) for form in forms]

    expected = (kernel.T @ x, x @ gradient.T, kernel @ gradient)
    assert_trees_close(results(kernel, x), [expected] * len(forms), atol=1e-4)
