"""The matrix products of dense layers, in the forms that a CPU runs fastest.

Its kernels are slower on a transposed factor, which a weight gradient always has. So the backward
pass of a wide layer stores that factor the other way round first.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxad.nn.xla import in_bfloat16, row_major, stored_transpose

Kernel = Float[Array, "inputs features"]

# Narrower products would not repay the transposition.
_WIDE = 256


def cpu_product(x: Float[Array, "batch inputs"], kernel: Kernel) -> Float[Array, "batch features"]:
    """`x @ kernel`."""
    if in_bfloat16():
        return _rounded(x, kernel)
    return _rows(x, kernel) if max(kernel.shape) >= _WIDE else x @ kernel


def columns_product(
    kernel: Kernel, x: Float[Array, "inputs batch"]
) -> Float[Array, "features batch"]:
    """`kernel.T @ x`."""
    return _rounded(kernel.T, x) if in_bfloat16() else kernel.T @ x


@jax.custom_vjp
def _rows(x: Array, kernel: Array) -> Array:
    return x @ kernel


def _rows_backward(saved: tuple[Array, Array], gradient: Array) -> tuple[Array, Array]:
    x, kernel = saved
    return gradient @ kernel.T, stored_transpose(x) @ gradient


_rows.defvjp(lambda x, kernel: (x @ kernel, (x, kernel)), _rows_backward)


@jax.custom_vjp
def _rounded(left: Array, right: Array) -> Array:
    # XLA has no bfloat16 kernel for a transposed factor.
    rounded = (row_major(side.astype(jnp.bfloat16)) for side in (left, right))
    return row_major(jnp.dot(*rounded, preferred_element_type=jnp.float32))


_rounded.defvjp(
    lambda left, right: (_rounded(left, right), (left, right)),
    lambda sides, gradient: (
        _rounded(gradient, sides[1].T),
        _rounded(sides[0].T, gradient),
    ),
)
