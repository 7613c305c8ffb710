"""Counters, such as a meter's kilowatt-hours: telling them from readings, and their rates."""

import math
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxad.io.clock import PER_SECOND, Ticks
from jaxad.io.column_names import suggests

Column = Float[np.ndarray, " time"]

_TOTAL = re.compile(r"(?i)[_. ](total|counter|cumulative)( |$)")


class LastCount(NamedTuple):
    """What the next rate needs of a counter's past."""

    value: float = math.nan
    tick: float = math.nan
    nonzero: float = math.nan  # the last count other than 0


def is_counter(name: str, runs: list[Float[np.ndarray, " _row"]]) -> bool | None:
    """Whether a channel is a counter; None if it only rises, but may be a ramp all the same.

    Args:
        name: the channel's name.
        runs: its values in each group, in time order.
    """
    start = runs[0][:200]
    if (start[1:] < start[:-1]).sum() > 30:  # This rules most channels out, at little cost.
        return False
    runs = [run[np.isfinite(run)] for run in runs]
    before = np.concatenate([[], *(run[:-1] for run in runs)])
    after = np.concatenate([[], *(run[1:] for run in runs)])
    if not len(before) or before.min() < 0:
        return False
    rises, falls = (after > before).sum(), (after < before).sum()
    only_resets = (after < before / 2).sum() == falls
    gauge = suggests(name, "gauge") and not re.search(r"_(total|count|sum)\b", name)
    # A total that has yet to count anything is constant, but so is a disk's total size.
    is_size = rises < 3 and before.any() and suggests(name, "capacity")
    if _TOTAL.search(name) and not falls and len(before) >= 10 and not is_size:
        return True
    if suggests(name, "counter") and not gauge:
        fewest = 10 if falls else 3
        return bool(rises >= fewest and falls <= rises * (0.2 if only_resets else 0.02))
    if not (rises >= max(30, 0.05 * len(before)) and only_resets and falls <= 1 + 0.02 * rises):
        return False
    steps = _rounded(after - before, after)[after >= before]
    return True if not gauge and _counts_events(steps) else None


def _counts_events(rises: Float[np.ndarray, " rise"]) -> bool:
    """Whether rises are those of something counted. A ramp's are smooth, or even but for noise."""
    sizes = len(np.unique(rises))
    if (rises % 1 == 0).all():
        return sizes > 3
    centred = rises - rises.mean()
    # A sensor's noise makes a long rise follow a short one.
    noise = np.mean(centred[1:] * centred[:-1]) < -0.25 * centred.var()
    return bool(sizes > 4 and not noise and np.abs(np.diff(rises)).mean() > 0.1 * rises.mean())


def rates(counts: Column, ticks: Ticks, last: LastCount) -> tuple[Column, LastCount, bool]:
    """Each count's rise per second since the one before, the new past, and whether it was reset."""
    known = np.flatnonzero(np.isfinite(counts) & np.isfinite(ticks))
    values = np.concatenate([[last.value], counts[known]])
    moments = np.concatenate([[last.tick], ticks[known]])
    rises, seconds = _rounded(np.diff(values), values[1:]), np.diff(moments) / PER_SECOND
    latest = np.maximum.accumulate(np.where(values != 0, np.arange(len(values)), 0))
    nonzero = np.where(latest > 0, values[latest], last.nonzero)
    # A meter that read 0 while it was out of reach has not counted its whole total since.
    returned = (values[:-1] == 0) & (values[1:] >= nonzero[:-1])
    # How far a counter got before it was reset is unknown, so that row has no rate either.
    valid = (rises >= 0) & (seconds > 0) & ~returned
    result = np.full(len(counts), np.nan)
    result[known[valid]] = rises[valid] / seconds[valid]
    last = LastCount(float(values[-1]), float(moments[-1]), float(nonzero[-1]))
    return result, last, bool(((rises < 0) & (seconds > 0)).any())


def _rounded(rises: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Rises without the rounding error of large counts, which would pass for a growing noise."""
    scale = 10.0 ** np.clip(13 - np.floor(np.log10(np.abs(counts) + 1e-30)), 0, 40)
    return np.round(rises * scale) / scale
