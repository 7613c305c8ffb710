"""`TranADNetwork` with each window as a column, and without its products with zero.

Half of each encoder's input is padding or, in the first phase, a zero focus. So the input layers
see the rows alone, and the second phase adds the focus's part to the first phase's projections.
"""

from collections.abc import Callable
from typing import TypeGuard

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxad.nn.attention import sinusoids
from jaxad.nn.fast import columns
from jaxad.nn.fast.columns import Columns, Params, dense, feed_forward, layer_norm
from jaxad.nn.prng import PRNGKey, fold_in
from jaxad.nn.tranad import TranADNetwork, model_width
from jaxad.nn.xla import in_bfloat16, materialize

Errors = tuple[Columns, Columns, Columns]
# Gives the projections of the last rows of each context, from a kernel for the rows and an offset
# for each position.
Projector = Callable[[Float[Array, "channel features"], Float[Array, "time features"]], Columns]


def covers(network: nn.Module) -> TypeGuard[TranADNetwork]:
    """Whether this form is to stand in for `network`."""
    # Splitting the input layers would change where bfloat16 rounds.
    return (
        columns.stands_in_for(network, TranADNetwork)
        and network.transformer
        and network.window > 1
        and not in_bfloat16()
    )


def squared_errors(
    network: TranADNetwork,
    params: Params,
    contexts: Float[Array, "batch time channel"],
    prng: PRNGKey | None,
    only_last: bool = False,
) -> Errors:
    """The squared difference between the window and each of `network`'s outputs."""
    context = columns.to_columns(contexts)

    def project(kernel: Array, offsets: Array) -> Columns:
        # Features that mark each position bring the offsets, and their gradient, into the product.
        time = len(offsets)
        marks = jnp.broadcast_to(np.eye(time)[:, :, None], (time, time, len(contexts)))
        inputs = jnp.concatenate([context[:, -time:], marks.astype(context.dtype)])
        return columns.product(jnp.concatenate([kernel, offsets]), inputs)

    return _two_phases(network, params, context, project, prng, only_last)


def squared_errors_of_rows(
    network: TranADNetwork, params: Params, rows: Float[Array, "time channel"], span: int
) -> Errors:
    """The same for every context of `span` successive rows. Each row is projected only once."""
    series = materialize(rows.T)

    def project(kernel: Array, offsets: Array) -> Columns:
        time = len(offsets)
        projected = materialize(kernel.T @ series[:, span - time :])
        return columns.window_columns(projected, time) + offsets.T[:, :, None]

    context = columns.window_columns(series, span)
    return _two_phases(network, params, context, project, None, only_last=True)


def _two_phases(
    network: TranADNetwork,
    params: Params,
    context: Columns,
    project: Projector,
    prng: PRNGKey | None,
    only_last: bool,
) -> Errors:
    channels, scale, rate = network.channels, network.input_scale, network.dropout
    width, window = model_width(channels), context[:, -network.window :]
    of_context, of_window = params["encoders"]["context"], params["encoders"]["window"]

    def embed(x: Columns) -> Columns:
        positions = sinusoids(x.shape[1], width).T[:, :, None].astype(x.dtype)
        return jnp.pad(scale * x, ((0, width - len(x)), (0, 0), (0, 0))) + positions

    def project_rows(layer: Params, time: int) -> Columns:
        kernel = layer["kernel"]
        offsets = sinusoids(time, width).astype(kernel.dtype) @ kernel + layer["bias"][None]
        return project(scale * kernel[:channels], offsets)

    # Equation 5's first half, and the query of its second. Neither depends on the focus.
    own = of_window["self_attention"]
    projected = [project_rows(own[name], network.window) for name in columns.INPUTS]
    attended = columns.attention(own, channels, projected, prng, rate, causal=True)
    queries = layer_norm(of_window["norm1"], embed(window) + attended)
    cross = of_window["cross_attention"]
    query = dense(cross["query"], queries)

    def encode(x: Columns, projected: list[Columns], rows: int) -> Columns:
        """Equation 4, then the rest of equation 5 for the last `rows` rows."""
        own = fold_in(prng, "context")
        x += columns.attention(of_context["attention"], channels, projected, own, rate)
        x = layer_norm(of_context["norm1"], x)
        change = feed_forward(of_context["ff"], x, nn.relu, own, rate)
        x = layer_norm(of_context["norm2"], x + columns.dropout(change, fold_in(own, "ff"), rate))
        inputs = [query[:, -rows:], dense(cross["key"], x), dense(cross["value"], x)]
        recalled = columns.attention(cross, channels, inputs, fold_in(prng, "cross"), rate)
        return layer_norm(of_window["norm2"], queries[:, -rows:] + recalled)

    def error(decoder: str, encoded: Columns) -> Columns:
        output = nn.sigmoid(feed_forward(params[decoder], encoded, nn.relu))
        return (output - window[:, -encoded.shape[1] :]) ** 2

    inputs = [of_context["attention"][name] for name in columns.INPUTS]
    projected = [project_rows(layer, context.shape[1]) for layer in inputs]
    encoded = encode(embed(context), projected, network.window)
    first, second = error("decoder1", encoded), error("decoder2", encoded)
    if not network.self_conditioning:
        return first, second, second

    focus = jnp.pad(first, ((0, 0), (context.shape[1] - network.window, 0), (0, 0)))
    projected = [
        unfocused + columns.product(scale * layer["kernel"][channels : 2 * channels], focus)
        for unfocused, layer in zip(projected, inputs, strict=True)
    ]
    x = embed(jnp.concatenate([context, focus]))
    return (
        first,
        second,
        error("decoder2", encode(x, projected, 1 if only_last else network.window)),
    )
