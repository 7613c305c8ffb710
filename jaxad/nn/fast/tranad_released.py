"""`TranADReleasedNetwork` with each window as a column and, for scoring, its layers merged."""

from collections.abc import Callable
from typing import TypeGuard

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxad.nn.attention import summed_sinusoids
from jaxad.nn.fast import columns
from jaxad.nn.fast.attention import attend
from jaxad.nn.fast.columns import Columns, Params, dense, projections, window_columns
from jaxad.nn.linear import identity
from jaxad.nn.prng import PRNGKey, fold_in
from jaxad.nn.tranad_released import Reconstructions, TranADReleasedNetwork
from jaxad.nn.xla import materialize


def covers(network: nn.Module, window: int) -> TypeGuard[TranADReleasedNetwork]:
    """Whether this form is to stand in for `network`."""
    return columns.stands_in_for(network, TranADReleasedNetwork) and window > 1


def apply(
    network: TranADReleasedNetwork,
    params: Params,
    windows: Float[Array, "batch time channel"],
    prng: PRNGKey | None,
) -> Reconstructions:
    """What `network` gives."""
    x, channels, rate = columns.to_columns(windows), network.channels, network.dropout
    positions = summed_sinusoids(x.shape[1], 2 * channels).T[:, :, None].astype(x.dtype)
    target = jnp.concatenate([x[:, -1:], x[:, -1:]])

    def attention(layers: Params, projected: list[Columns], prng: PRNGKey | None) -> Columns:
        return columns.attention(layers, channels, projected, prng, rate)

    def feed_forward(layers: Params, x: Columns, prng: PRNGKey | None) -> Columns:
        change = columns.feed_forward(layers["ff"], x, identity, fold_in(prng, "ff"), rate)
        return x + columns.dropout(change, fold_in(prng, "output"), rate)

    def encode(x: Columns, prng: PRNGKey | None) -> Columns:
        own = params["encoder"]["attention"]
        projected = jnp.split(dense(projections(own, *columns.INPUTS), x), 3)
        x += attention(own, projected, fold_in(prng, "attention"))
        return feed_forward(params["encoder"], x, prng)

    def decode(layers: Params, memory: Columns, prng: PRNGKey | None) -> Columns:
        own, cross = layers["self_attention"], layers["cross_attention"]
        x = target + attention(own, [dense(own["value"], target)], fold_in(prng, "self_attention"))
        key, value = jnp.split(dense(projections(cross, "key", "value"), memory), 2)
        x += attention(cross, [dense(cross["query"], x), key, value], fold_in(prng, "cross"))
        return feed_forward(layers, x, prng)

    def phase(decoder: str, focus: Columns) -> Columns:
        own = fold_in(prng, decoder)
        source = materialize(jnp.concatenate([x, materialize(focus)])) * channels**0.5 + positions
        source = columns.dropout(source, fold_in(own, "source"), rate)
        memory = encode(source, fold_in(own, "encoder"))
        return nn.sigmoid(dense(params["head"], decode(params[decoder], memory, own)))

    first = phase("decoder1", jnp.zeros_like(x))
    return Reconstructions(first.T, phase("decoder2", (first - x) ** 2).T)


def _chain(first: Params, second: Params) -> Params:
    """second(first(x)), as one layer."""
    bias = first["bias"] @ second["kernel"] + second["bias"]
    return {"kernel": first["kernel"] @ second["kernel"], "bias": bias}


def _residual(first: Params, second: Params) -> Params:
    """x + second(first(x)), as one layer."""
    both = _chain(first, second)
    return both | {"kernel": both["kernel"] + jnp.eye(len(both["bias"]), dtype=both["bias"].dtype)}


def merged_scorer(
    params: Params, time: int
) -> Callable[[Float[Array, "time channel"]], Float[Array, "window channel"]]:
    """The second phase's squared errors for each window of some rows, from fewer products.

    Without dropout, all that lies between two attentions is linear, and so merges into one layer.
    The encoder's projections of a row are also the same in every window that holds it, but for the
    position and the focus, so they are made once.
    """
    encoder, head = params["encoder"], params["head"]
    channels = len(head["bias"])
    positions = summed_sinusoids(time, 2 * channels).astype(head["bias"].dtype)
    inputs = projections(encoder["attention"], *columns.INPUTS)
    by_value, by_focus = jnp.split(inputs["kernel"] * channels**0.5, 2)
    by_position = (positions @ inputs["kernel"] + inputs["bias"][None]).T[:, :, None]
    encoder_ff = _residual(encoder["ff"]["0"], encoder["ff"]["1"])

    def mix(*projected: Columns) -> Columns:
        by_head = (x.reshape(channels, 2, *x.shape[1:]) for x in projected)
        return attend(*by_head, None, 0.0, False).reshape(projected[0].shape)

    def make_phase(decoder: Params) -> Callable[[Columns, Columns, Columns], Columns]:
        own, cross = decoder["self_attention"], decoder["cross_attention"]
        to_memory = _chain(encoder_ff, projections(cross, "key", "value"))
        to_target = _residual(own["value"], own["out"])
        # The target is the last row twice over.
        to_target |= {"kernel": jnp.add(*jnp.split(to_target["kernel"], 2))}
        to_output = _chain(_residual(decoder["ff"]["0"], decoder["ff"]["1"]), head)
        from_target = _chain(to_target, columns.side_by_side(cross["query"], to_output))
        after_attention = _chain(cross["out"], to_output | {"bias": 0 * to_output["bias"]})

        def phase(last: Columns, source: Columns, projected: Columns) -> Columns:
            source += dense(encoder["attention"]["out"], mix(*jnp.split(projected, 3)))
            query, direct = jnp.split(dense(from_target, last), [2 * channels])
            recalled = mix(query, *jnp.split(dense(to_memory, source), 2))
            return nn.sigmoid(direct + dense(after_attention, recalled))

        return phase

    first_phase, second_phase = make_phase(params["decoder1"]), make_phase(params["decoder2"])

    def score_rows(rows: Float[Array, "time channel"]) -> Float[Array, "window channel"]:
        x = window_columns(materialize(rows.T), time)
        last = x[:, -1:]

        def source(focus: Columns) -> Columns:
            return materialize(jnp.concatenate([x, focus])) * channels**0.5 + positions.T[..., None]

        shared = window_columns(materialize(by_value.T @ rows.T), time) + by_position
        first = first_phase(last, source(jnp.zeros_like(x)), shared)
        focus = materialize((first - x) ** 2)
        focused = shared + columns.product(by_focus, focus)
        return ((second_phase(last, source(focus), focused) - last)[:, 0] ** 2).T

    return score_rows
