"""Scaling channels by their training values, and filling their gaps."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real

from jaxad.notes import Note

Values = Real[np.ndarray, "_time channel"]

# Far beyond any real reading, yet small enough that float32 survives being squared twice.
SCALED_LIMIT = 1e6
# Work is done on this many values at a time, so that temporary arrays stay small.
_FAR_SPREADS = 100
_VALUES_AT_ONCE = 2**18
_MEDIAN_ROWS = 1000
# A channel's normal range holds all of its training values but this share at each end.
RANGE_TAIL = 0.005


class Scaler(NamedTuple):
    """Maps a channel's value to `(value - offset) / scale`."""

    offset: Float[np.ndarray, " channel"]
    scale: Float[np.ndarray, " channel"]
    typical: Float[np.ndarray, " channel"]  # which fills a gap at the start
    blank: Bool[np.ndarray, " channel"]  # no training value: the channel always reads as zero

    def start(self, blank: bool = False) -> Float[np.ndarray, " channel"]:
        """The scaled row that stands before a series. If `blank`, its first gaps stay NaN."""
        return (self.typical - self.offset) / self.scale + (np.nan if blank else 0)

    def transform(
        self,
        values: Values,
        previous: Float[np.ndarray, " channel"] | None = None,
        out: Values | None = None,
    ) -> Values:
        """Scale to float32. A gap or an infinity takes the channel's last value.

        `previous` is the scaled row before `values`, for a series that comes in parts.
        """
        out = np.empty(values.shape, np.float32) if out is None else out
        if previous is None:
            previous = self.start()
        for part in _parts(values):
            with np.errstate(over="ignore"):
                scaled = values[part] - self.offset
                scaled /= self.scale
            np.clip(scaled, -SCALED_LIMIT, SCALED_LIMIT, out=out[part])
            known = np.isfinite(values[part])
            if not known.all():
                out[part] = _fill_forward(out[part], known, previous)
            out[part, self.blank] = 0
            previous = out[part.stop - 1]
        return out


def fit_scaler(runs: Sequence[Values], scaling: str) -> Scaler:
    """Fit "minmax", "standard" or "median" scaling. A constant channel is only shifted.

    The last divides by the range too, but puts the median at 0, where float32 is finest. One wild
    value then cannot round all the others to the same number.
    """
    channels = runs[0].shape[1]
    low, high = np.full(channels, np.inf), np.full(channels, -np.inf)
    count, total = np.zeros(channels), np.zeros(channels)
    parts = [run[part] for run in runs for part in _parts(run)]
    for part in parts:
        known = np.isfinite(part)
        low = np.minimum(low, part.min(axis=0, where=known, initial=np.inf))
        high = np.maximum(high, part.max(axis=0, where=known, initial=-np.inf))
        count += known.sum(axis=0)
        total += part.sum(axis=0, where=known, dtype=np.float64)
    blank = count == 0
    low[blank] = high[blank] = 0
    count[blank] = 1
    # Rounding can put the mean of a constant channel just beside its one value.
    mean = np.clip(total / count, low, high)
    offset, scale = low, high - low
    if scaling == "standard":
        squares = sum(((part - mean) ** 2).sum(axis=0, where=np.isfinite(part)) for part in parts)
        offset, scale = mean, np.sqrt(squares / count)
    elif scaling == "median":
        offset = mean = _sampled_median(runs, mean)
    return Scaler(offset, np.where(scale > 0, scale, 1.0), mean, blank)


def normal_range(runs: Sequence[Values], most: int = 2**22) -> Float[np.ndarray, "2 channel"]:
    """Each channel's lowest and highest normal value, from about `most` values at most."""
    # Drawn at random, since every n-th row could fall in step with a cycle of the system.
    share, rng = most / sum(run.size for run in runs), np.random.default_rng(0)
    if share < 1:
        runs = [run[rng.integers(len(run), size=int(share * len(run)) + 1)] for run in runs]
    values, tails = np.concatenate(runs), [RANGE_TAIL, 1 - RANGE_TAIL]
    if np.isfinite(values).all():  # A call for each channel would add seconds to a large fleet.
        return np.quantile(values, tails, axis=0).astype(np.float64)
    ranges = []
    for column in values.T:
        known = column[np.isfinite(column)].astype(np.float64)
        ranges.append(np.quantile(known if len(known) else [np.nan], tails))
    return np.array(ranges).T


def repairs(values: Values, scaler: Scaler, names: Sequence[str] | None = None) -> list[Note]:
    """What scaling does to one series' values besides scaling them."""
    gaps = infinities = far = 0
    reach = np.where(scaler.blank, np.inf, _FAR_SPREADS * scaler.scale)[None]
    for rows in _parts(values):
        with np.errstate(over="ignore"):
            is_near = np.abs(values[rows] - scaler.offset[None]) < reach
        if not is_near.all():
            odd = values[rows][~is_near & ~scaler.blank[None]]
            gaps, infinities = gaps + np.isnan(odd).sum(), infinities + np.isinf(odd).sum()
            far += np.isfinite(odd).sum()
    counts = {
        "blank cells filled with their channel's last value": gaps,
        "infinite cells replaced with their channel's last value": infinities,
        f"cells over {_FAR_SPREADS} times their channel's training spread, scored as such": far,
    }
    notes = [Note(kind, count) for kind, count in counts.items() if count]
    if scaler.blank.any() and len(values):
        blank = ", ".join(
            names[i] if names else f"channel {i}" for i in np.flatnonzero(scaler.blank).tolist()
        )
        notes.insert(0, Note("not scored, being blank throughout training", detail=blank))
    return notes


def _sampled_median(
    runs: Sequence[Values], otherwise: Float[np.ndarray, " channel"]
) -> Float[np.ndarray, " channel"]:
    step = math.ceil(sum(map(len, runs)) / _MEDIAN_ROWS)
    sample = np.concatenate([run[::step] for run in runs], dtype=np.float64)
    known = np.isfinite(sample)
    ordered = np.sort(np.where(known, sample, np.inf), axis=0)
    middle = ordered[known.sum(axis=0) // 2, np.arange(sample.shape[1])]
    return np.where(known.any(axis=0), middle, otherwise)


def _parts(values: Values) -> list[slice]:
    step = max(1, _VALUES_AT_ONCE // values.shape[1])
    return [slice(start, min(start + step, len(values))) for start in range(0, len(values), step)]


def _fill_forward(
    values: Values, known: Bool[np.ndarray, "time channel"], previous: Float[np.ndarray, " channel"]
) -> Values:
    last_known = np.maximum.accumulate(known * np.arange(1, len(values) + 1)[:, None], axis=0)
    return np.take_along_axis(np.vstack([previous, values]), last_known, axis=0)
