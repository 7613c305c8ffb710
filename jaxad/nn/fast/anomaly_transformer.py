"""Anomaly Transformer with its embedding merged into the first layer's projections.

Both are linear, and three rows of a few dozen channels are far narrower than the layer, so the
query, key and value come straight from the rows for a third of the arithmetic.
"""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxad.nn.anomaly_transformer import Output, Windows, neighbours
from jaxad.nn.attention import add_positions, sinusoids
from jaxad.nn.linear import product

Params = dict[str, Any]

_PROJECTIONS = ("query", "key", "value")


def merge(params: Params, window: int) -> Params | None:
    """For each projection, a kernel for the rows and an offset for each position, if that pays."""
    *_, width = params["embedding"]["kernel"].shape
    kernel = params["embedding"]["kernel"].reshape(-1, width)
    if 2 * len(kernel) > width:
        return None
    layers = [params["layer0"][name] for name in _PROJECTIONS]
    joined = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), *layers)
    both = jnp.concatenate([kernel, sinusoids(window, width).astype(kernel.dtype)])
    own, offsets = jnp.split(product(both, joined["kernel"]), [len(kernel)])
    parts = (jnp.split(x, len(layers), axis=1) for x in (own, offsets + joined["bias"][None]))
    return dict(zip(_PROJECTIONS, zip(*parts, strict=True), strict=True))


def apply(network: nn.Module, params: Params, merged: Params, windows: Windows) -> Output:
    """What `network` gives, with the result of `merge` in place of the first projections."""
    rows = neighbours(windows)

    def project(call: Callable[..., Array], args: Any, kwargs: Any, context: Any) -> Array:
        if context.module.path[:-1] != ("layer0",) or context.module.name not in merged:
            return call(*args, **kwargs)
        kernel, offsets = merged[context.module.name]
        flat = product(rows.reshape(-1, rows.shape[-1]), kernel)
        return add_positions(flat.reshape(*rows.shape[:-1], -1), offsets)

    with nn.intercept_methods(project):
        return network.apply({"params": params}, windows)  # type: ignore[return-value]
