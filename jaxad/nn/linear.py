"""Dense layers and LayerNorm. They start as PyTorch's do, which the papers' settings assume."""

from collections.abc import Callable, Sequence

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxad.nn.fast.products import cpu_product
from jaxad.nn.initializers import uniform
from jaxad.nn.xla import in_bfloat16, in_cpu_forms

Activation = Callable[[Array], Array]


def identity(x: Array) -> Array:
    """No activation."""
    return x


def product(
    x: Float[Array, "batch inputs"], kernel: Float[Array, "inputs features"]
) -> Float[Array, "batch features"]:
    """`x @ kernel`. Only a TPU follows JAX's "bfloat16" precision, so it is spelt out."""
    if in_cpu_forms():
        return cpu_product(x, kernel)
    return jnp.dot(x, kernel, precision="BF16_BF16_F32" if in_bfloat16() else None)


class Dense(nn.Module):
    """`x @ kernel + bias` over the last axis, both drawn within 1/sqrt(inputs) of zero.

    PyTorch's attention starts otherwise: with zero biases, and another `bound` for some kernels.
    """

    features: int
    bound: float | None = None
    zero_bias: bool = False

    @nn.compact
    def __call__(self, x: Float[Array, "*batch inputs"]) -> Float[Array, "*batch features"]:
        inputs = x.shape[-1]
        kernel = self.param("kernel", uniform(self.bound or inputs**-0.5), (inputs, self.features))
        bias = self.param("bias", uniform(0 if self.zero_bias else inputs**-0.5), (self.features,))
        flat = product(x.reshape(-1, inputs), kernel) + bias[None]
        return flat.reshape(*x.shape[:-1], self.features)


class MLP(nn.Module):
    """Dense layers, named 0, 1 and so on, with `activation` between them and `last` after."""

    widths: Sequence[int]
    activation: Activation = nn.relu
    last: Activation = identity

    @nn.compact
    def __call__(self, x: Array) -> Array:
        for index, width in enumerate(self.widths):
            x = Dense(width, name=str(index))(self.activation(x) if index else x)
        return self.last(x)


def layer_norm(name: str | None = None) -> nn.Module:
    """LayerNorm with PyTorch's epsilon."""
    return nn.LayerNorm(epsilon=1e-5, name=name)
