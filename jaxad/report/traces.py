"""Thinning long series without changing a value, and packing them for the page."""

import base64
import json
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int, Shaped

from jaxad.data.windows import stretches

# As many as `--explain` prints.
DIGITS = 7
_SAMPLE_PIECES, _PIECE_ROWS = 16, 256


class Trace(NamedTuple):
    """Some rows of a series, each with its value."""

    rows: Int[np.ndarray, " kept"]
    values: Float[np.ndarray, " kept"]


def extreme_rows(values: Float[np.ndarray, " time"], size: int) -> Int[np.ndarray, " kept"]:
    """The two ends, and the rows of the lowest and highest value in each stretch of `size` rows."""
    if size <= 2:
        return np.arange(len(values))
    starts = np.arange(0, len(values), size)
    stretches = np.full((len(starts), size), np.nan)
    stretches.reshape(-1)[: len(values)] = values
    known = np.isfinite(stretches)
    # A stretch that is all blank keeps its first row, which breaks the line there.
    lowest = np.where(known, stretches, np.inf).argmin(axis=1)
    highest = np.where(known, stretches, -np.inf).argmax(axis=1)
    return np.unique(np.concatenate([[0, len(values) - 1], starts + lowest, starts + highest]))


def envelope(
    ranges: Float[np.ndarray, "time 2"], size: int, exact: Bool[np.ndarray, " time"]
) -> tuple[Trace, Trace]:
    """Lower and upper steps, which hold the ranges of `size` rows each, or of one `exact` row."""
    is_first = exact.copy()
    is_first[1:] |= exact[:-1]
    is_first[::size] = True
    rows = np.flatnonzero(is_first)
    low, high = np.fmin.reduceat(ranges[:, 0], rows), np.fmax.reduceat(ranges[:, 1], rows)
    with np.errstate(all="ignore"):
        width = high - low

    def ends(values: np.ndarray, outwards: Callable[[np.ndarray], np.ndarray]) -> Trace:
        # Digits finer than a hundredth of the width would fill the page and not show.
        last_digit = np.abs(values) / 10 ** (DIGITS - 1)
        rough = _rounded(values, width / 100, outwards)
        fine = _rounded(values, np.fmin(last_digit, np.where(width > 0, width / 100, np.nan)))
        return Trace(rows, np.where(exact[rows] | ~(width > 0), fine, rough))

    return ends(low, np.floor), ends(high, np.ceil)


def significant(values: Float[np.ndarray, " time"]) -> Float[np.ndarray, " time"]:
    """Rounded to the digits that the commands print."""
    return _rounded(values, np.abs(values) / 10 ** (DIGITS - 1))


def spans(flags: Bool[np.ndarray, " time"], most: int) -> list[list[int]]:
    """The first row of each run, and the row after it. Of too many, the nearest are joined."""
    bounds = stretches(flags).ravel()
    if len(bounds) > 2 * most:
        gaps = bounds[1:-1].reshape(-1, 2)
        widest = np.argsort(gaps[:, 0] - gaps[:, 1], kind="stable")[: most - 1]
        bounds = np.concatenate([bounds[:1], gaps[np.sort(widest)].ravel(), bounds[-1:]])
    return bounds.reshape(-1, 2).tolist()


def bytes_a_value(values: Float[np.ndarray, "time channel"]) -> float:
    """About what a value takes when packed, from pieces of every part of the series."""
    starts = np.arange(_SAMPLE_PIECES) * len(values) // _SAMPLE_PIECES
    rows = np.unique(starts[:, None] + np.arange(_PIECE_ROWS)[None])
    sample = values[rows[rows < len(values)]].T.ravel()
    return len(_deflated(_numbers(sample))) / len(sample)


def joined(traces: Sequence[Trace], length: int) -> dict[str, np.ndarray]:
    """Traces of series of one `length`, end to end, with the steps from each row to the next."""
    places = np.concatenate([one.rows + index * length for index, one in enumerate(traces)])
    values = np.concatenate([one.values for one in traces])
    return {"steps": np.diff(places, prepend=0), "values": values}


def packed(tree: Mapping[str, Any]) -> str:
    """As deflated JSON in base64, which a browser can unpack by itself."""
    return base64.b64encode(_deflated(_json(tree))).decode()


def finite(value: float) -> float | None:
    """A number for JSON, which has no NaN."""
    return float(value) if math.isfinite(value) else None


def _rounded(
    values: Float[np.ndarray, " time"],
    limit: Float[np.ndarray, " time"],
    to_whole: Callable[[np.ndarray], np.ndarray] = np.round,
) -> Float[np.ndarray, " time"]:
    """To multiples of the highest power of ten within `limit`, where there is one."""
    with np.errstate(all="ignore"):
        power = np.floor(np.log10(limit, dtype=np.float64))
        # Only positive powers of ten are exact, and give the shortest digits.
        up, down = 10 ** np.maximum(-power, 0), 10 ** np.maximum(power, 0)
        rounded = to_whole(values * up / down) / up * down
    return np.where(np.isfinite(rounded), rounded, values)


def _json(tree: Any) -> str:
    if isinstance(tree, Mapping):
        return "{" + ",".join(f'"{key}":{_json(value)}' for key, value in tree.items()) + "}"
    if isinstance(tree, np.ndarray):
        return _numbers(tree)
    return json.dumps(tree, separators=(",", ":"), allow_nan=False)


def _numbers(values: Shaped[np.ndarray, " count"]) -> str:
    # Arrow is several times as fast as `json`, and spells a float32 as it was meant.
    texts = pa.array(values, mask=~np.isfinite(values)).cast(pa.string()).fill_null("null")
    return f"[{pc.binary_join(pa.ListArray.from_arrays([0, len(texts)], texts), ',')[0]}]"


def _deflated(text: str) -> bytes:
    return zlib.compress(text.encode(), level=5)
