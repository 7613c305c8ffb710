"""Codes such as -999, which loggers write in place of a reading."""

import re

import numpy as np
from jaxtyping import Float

from jaxad.io.column_names import listed
from jaxad.notes import Note

Readings = Float[np.ndarray, " _reading"]

# One digit again and again, as in -7999 or 888.8, or the end of an integer's range, as in 3276.7.
_CODE_DIGITS = re.compile(
    r"-99|-?(\d?999+\d?|99+25|888|\d?([1-8])\2\2\2+)|-([1-8])\3\3"
    r"|-?(3276[678]|6553[45]|214748364[78]|429496729[45])"
)
_USUAL_CODES = {-1, -100, -127, -200, -1000}
_FEWEST_ROWS = 3
_SAMPLE_ROWS = 50_000


def find_sentinels(
    channels: dict[str, Readings],
) -> tuple[dict[str, tuple[float, ...]], list[Note]]:
    """Each channel's codes, and a note on them.

    A code that is frequent in one channel is one in every channel that could not read so.
    """
    found, readings = dict[str, list[float]](), {}
    for name, column in channels.items():
        if len(column) > _SAMPLE_ROWS:  # drawn at random, since codes may come at even steps
            column = column[np.random.default_rng(0).integers(len(column), size=_SAMPLE_ROWS)]
        readings[name] = column[np.isfinite(column)]
        found[name] = _codes(readings[name], channels[name])
        readings[name] = readings[name][~is_code(readings[name], tuple(found[name]))]
    seen = [f"{code:.10g} in {name}" for name, codes in found.items() for code in codes]
    # A small code such as -1 may be a true reading elsewhere.
    for code in {code for codes in found.values() for code in codes if abs(code) > 100}:
        for name, column in readings.items():
            rest = _without(column, code)
            if not len(rest) or _stands_apart(code, rest):
                found[name].append(code)
    detail = f"{listed(seen)}; --sentinels=none undoes this"
    note = Note("frequent codes were taken to mean no reading", detail=detail)
    sentinels = {name: tuple(sorted(set(codes))) for name, codes in found.items() if codes}
    return sentinels, [note] if seen else []


def is_code(values: np.ndarray, codes: tuple[float, ...]) -> np.ndarray:
    """Compared as float32, since that is how a frame may hold -999.9."""
    with np.errstate(over="ignore"):
        return (values.astype(np.float32)[:, None] == np.array(codes, np.float32)).any(axis=1)


def _without(column: Readings, code: float) -> Readings:
    return column[~is_code(column, (code,))]


def _codes(sample: Readings, column: Float[np.ndarray, " time"]) -> list[float]:
    """The values at the ends of a channel's range that come again and again, far from the rest."""
    values, counts = np.unique(sample, return_counts=True)
    if counts.max(initial=0) < _FEWEST_ROWS:
        return []
    suspects = []
    for side in (slice(None, 4), slice(None, -5, -1)):
        for value, count in zip(values[side], counts[side], strict=True):
            code = float(str(value))  # A float32 is spelt as the number that it was meant to be.
            fewest = max(_FEWEST_ROWS, len(sample) // 1000 if abs(code) < 888 else 0)
            if count < fewest or not (
                _looks_like_code(code) or _acts_like_code(code, sample, column)
            ):
                break
            suspects.append(code)
    rest = sample[~is_code(sample, tuple(suspects))]
    # Beside a few other values, as in -1, 0, 1, a small number is one more state.
    kinds = len(values) - len(set(suspects))
    return [
        c
        for c in dict.fromkeys(suspects)
        if kinds >= (2 if c < -100 else 10) and _stands_apart(c, rest)
    ]


def _looks_like_code(code: float) -> bool:
    digits = abs(code) >= 99 and _CODE_DIGITS.fullmatch(f"{code:.10g}".replace(".", ""))
    return code in _USUAL_CODES or abs(code) >= 1e20 or bool(digits and not 0 < code < 300)


def _acts_like_code(code: float, sample: Readings, column: Float[np.ndarray, " time"]) -> bool:
    """Whether readings leap to exactly this value time after time, from far away.

    A fault does so once, a scheduled job at even steps, and a timeout or a set point is round.
    A machine that is switched on comes from about zero, and stays.
    """
    low, high = np.quantile(rest if len(rest := _without(sample, code)) else [code], [0.05, 0.95])
    if not max(low - code, code - high) > 20 * (high - low) > 0 or abs(code) <= 5 * max(-low, high):
        return False
    digits = f"{abs(code):.10g}".replace(".", "").strip("0")
    if not (3 <= len(digits) <= 6 or code < -100 < 0 <= low):
        return False
    coded = is_code(column, (code,))
    starts = np.flatnonzero(np.diff(coded.astype(int), prepend=0) == 1)
    switched = abs(low + high) < 3 * (high - low) and coded.sum() > 3 * len(starts)
    return (
        len(starts) >= 5 and not switched and np.diff(starts).std() > 0.1 * np.diff(starts).mean()
    )


def _stands_apart(code: float, readings: Readings) -> bool:
    """Whether a code is no mere end of the range, such as that of a saturated sensor."""
    low, high = np.quantile(readings, [0.01, 0.99], method="nearest").tolist()
    least, most = float(readings.min()), float(readings.max())
    if code == -1 and least >= 0:  # After 2, 1 and 0, it is just the next number.
        return high > 1 and least + 1 > 5 * np.diff(np.unique(readings)).min()
    if code < 0 <= least:
        return True
    return max(low - code, code - high, least - code, code - most) > high - low
