"""A neural model's whole way from rows to scores as JAX functions, to export or differentiate."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxad.data.scaling import SCALED_LIMIT, Scaler
from jaxad.data.windows import ceil_div
from jaxad.errors import JaxadError
from jaxad.models import method_name
from jaxad.models.base import drift
from jaxad.models.base.method import Params, combined
from jaxad.models.base.neural import NeuralMethod, Windows, score_windows
from jaxad.pipeline.model import FittedModel

_PLATFORMS = ("cpu", "cuda", "tpu")


def input_rows(
    method: NeuralMethod, scored: Int[Array | np.ndarray, " batch"], length: Array | int
) -> tuple[Int[Array, "batch span"], Int[Array, " batch"]]:
    """The rows of the input that scores each of these rows of a series, and its place in the block.

    The first row fills early inputs, and the last block ends with the series. It takes NumPy too.
    """
    xp: Any = scored.__array_namespace__()
    block = method.block or 1
    stops = xp.minimum((scored // block + 1) * block, length)
    rows = stops[:, None] + xp.arange(-method.span, 0)[None]
    return xp.maximum(rows, 0), scored - (stops - block)


def block_scores(
    model: FittedModel, params: Params, windows: Windows
) -> Float[Array, "batch block"]:
    """The scores of the rows that each scaled window scores, before any drift is followed."""
    method = model.method
    assert isinstance(method, NeuralMethod)
    cure = "Its errors are a JAX function: model.method.score(model.params, window)"
    if method.warm_up:
        raise JaxadError(
            f"{method_name(method)} smooths its scores over earlier rows in NumPy, so they have no"
            f" gradient and cannot be exported. {cure}"
        )
    with jax.default_matmul_precision(method.matmul_precision):
        errors = score_windows(method, params, windows)
        errors = errors if method.block == 1 else errors.reshape(-1, *errors.shape[2:])
        try:
            scores = combined(method, model.tuning, errors).rows  # type: ignore[arg-type]
        except TypeError as error:  # as JAX raises when NumPy is given a traced array
            raise JaxadError(
                f"{method_name(method)} combines its errors in NumPy, so its scores have no"
                f" gradient and cannot be exported. {cure}"
            ) from error
    return jnp.reshape(scores, (len(windows), -1)).astype(jnp.float32)


def series_scorer(
    model: FittedModel,
) -> Callable[[Float[Array, "time channel"]], Float[Array, " time"]]:
    """What a detector does to a series in its own units. Only the outer loop knows its length."""
    method = model.method
    assert isinstance(method, NeuralMethod)
    if method.postprocess != "none":
        raise JaxadError(
            'an exported model cannot postprocess: call set_params(postprocess="none") first'
        )
    if method.follow_drift:
        raise JaxadError(
            "an exported model cannot follow drift: call set_params(follow_drift=False) first"
        )
    block, batch = method.block or 1, method.scoring_batch

    def scores(values: Float[Array, "time channel"]) -> Float[Array, " time"]:
        count, params = values.shape[0], jax.tree.map(jnp.asarray, model.params)
        rows, length = _scaled(model.scaler, values), jnp.asarray(count, jnp.int32)

        def of_batch(index: Array) -> Array:
            firsts = (index * batch + jnp.arange(batch)) * block
            return block_scores(model, params, rows[input_rows(method, firsts, length)[0]])

        by_block = jax.lax.map(of_batch, jnp.arange(ceil_div(count, batch * block)))
        scored = jnp.arange(count)
        blocks, places = scored // block, input_rows(method, scored, length)[1]
        found = by_block[blocks // batch, blocks % batch, places]
        if not model.quiet_start:
            return found
        highest = drift.padded_ceiling(model.calibration, model.threshold)
        ceiling = drift.capped(np.array(np.inf, np.float32), highest)
        padded = (scored < method.padded_rows) | (length < block)
        return jnp.where(padded, jnp.minimum(found, ceiling), found)

    return scores


def exported(model: FittedModel) -> bytes:
    """`series_scorer` for any number of rows, with the weights, as `jax.export` serialises it."""
    shape = (*jax.export.symbolic_shape("rows"), len(model.scaler.scale))
    export = jax.export.export(jax.jit(series_scorer(model)), platforms=_PLATFORMS)
    return bytes(export(jax.ShapeDtypeStruct(shape, jnp.float32)).serialize())


def _scaled(scaler: Scaler, values: Float[Array, "time channel"]) -> Float[Array, "time channel"]:
    """`Scaler.transform`, in float32."""
    # In two parts, the offset keeps its precision. The barrier stops XLA from adding them up.
    high = scaler.offset.astype(np.float32)
    low, scale = (x.astype(np.float32) for x in (scaler.offset - high, scaler.scale))

    def next_row(previous: Array, row: Array) -> tuple[Array, Array]:
        scaled = (jax.lax.optimization_barrier(row - high) - low) / scale
        scaled = jnp.where(jnp.isfinite(row), scaled.clip(-SCALED_LIMIT, SCALED_LIMIT), previous)
        scaled = jnp.where(scaler.blank, 0, scaled)
        return scaled, scaled

    typical = ((scaler.typical - scaler.offset) / scaler.scale).astype(np.float32)
    return jax.lax.scan(next_row, jnp.asarray(typical), values)[1]
