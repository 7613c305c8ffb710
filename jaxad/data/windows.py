"""Windows as positions in a series. They are gathered when needed and never stored."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxad.data.scaling import Scaler, Values

Count = TypeVar("Count")


def ceil_div(count: Count, size: int) -> Count:
    """How many groups of `size` hold `count` things. `count` is an integer or an array of them."""
    return (count + size - 1) // size  # type: ignore[operator, return-value]


class Run(NamedTuple):
    """Where one run lies in `Series.rows`. Rows from `cut` on are held out."""

    start: int
    cut: int
    stop: int


class Series(NamedTuple):
    """Scaled training runs, end to end. Each follows enough copies of its first row to fill a
    window, so that no window reaches into another run."""

    rows: Float[np.ndarray, "padded_time channel"]
    runs: tuple[Run, ...]

    def training_ends(self, block: int, stride: int) -> Int[np.ndarray, " window"]:
        """The last row of each training window."""
        return _ends([(run.start, run.cut) for run in self.runs], block, stride)

    def validation_ends(self, block: int) -> Int[np.ndarray, " window"]:
        """The last row of each held-out window."""
        return _ends([(run.cut, run.stop) for run in self.runs], block, block)


def lay_out(
    runs: Sequence[Values], scaler: Scaler, span: int, validation: float, blanks: bool = False
) -> Series:
    """Scale `runs` into one array, and hold out the last `validation` share of each. With
    `blanks`, the gaps before a channel's first reading stay NaN."""
    padding = span - 1
    rows = np.empty((sum(padding + len(run) for run in runs), runs[0].shape[1]), np.float32)
    placed: list[Run] = []
    for run in runs:
        start = padding + (placed[-1].stop if placed else 0)
        stop = start + len(run)
        scaler.transform(run, scaler.start(blanks), out=rows[start:stop])
        rows[start - padding : start] = rows[start]
        held_out = min(max(1, round(validation * len(run))), len(run) - 1) if validation else 0
        placed.append(Run(start, stop - held_out, stop))
    return Series(rows, tuple(placed))


def _ends(ranges: list[tuple[int, int]], block: int, stride: int) -> Int[np.ndarray, " window"]:
    # A range shorter than a block still gives the one window that ends with it.
    ends = [np.arange(min(a + block, b) - 1, b, stride) for a, b in ranges if b > a]
    return np.concatenate([*ends, []]).astype(np.int32)


def stretches(marked: Bool[np.ndarray, " time"]) -> Int[np.ndarray, "stretch 2"]:
    """The start and the exclusive stop of each stretch of marked rows."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)


def pad_start(rows: Values, count: int) -> Values:
    """Put `count` copies of the first row before `rows`."""
    return np.concatenate([np.repeat(rows[:1], count, axis=0), rows])


def sliding(rows: Values, span: int) -> Float[np.ndarray, "window span channel"]:
    """A view of every `span` consecutive rows."""
    if len(rows) == span:  # as for each row of a stream, where NumPy's checks would show
        return rows[None]
    return np.lib.stride_tricks.sliding_window_view(rows, span, axis=0).swapaxes(1, 2)


def downsample(values: Values, rate: int) -> Values:
    """The median of each block of `rate` rows, gaps aside. The last block may be shorter."""
    if rate == 1:
        return values
    padded = np.pad(values, ((0, -len(values) % rate), (0, 0)), constant_values=np.nan)
    blocks = np.sort(padded.reshape(-1, rate, values.shape[1]), axis=1)  # NaN sorts last
    known = (~np.isnan(blocks)).sum(axis=1, keepdims=True)
    lower, upper = (np.take_along_axis(blocks, i, axis=1) for i in ((known - 1) // 2, known // 2))
    return ((lower + upper) / 2)[:, 0]
