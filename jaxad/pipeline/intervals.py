"""Stretches of alarms and of missing rows in one series, whose rows arrive in parts."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxad.io.clock import Rows, State

MISSING_ROWS = "(missing rows)"
MAX_ATTRIBUTED = 3
# A channel is named only if it has this share of the first channel's evidence.
LEAST_SHARE = 1 / 3
_UNEXPLAINED = (math.nan,) * 4


class Interval(NamedTuple):
    """A stretch of alarms. Rows count from 0, and `stop` is the last row that alarmed.

    For `missing` rows, `start` is the last row before the hole and `stop` the first after it.
    While an interval goes on, each step gives it again, whole and with the same `key`.
    """

    start: int
    stop: int
    peak: float  # the highest score among its alarms
    peak_row: int
    channels: tuple[int, ...]
    alarms: int = 0  # rows that crossed the threshold
    explanation: tuple[float, ...] = _UNEXPLAINED  # direction, value, low and high
    start_text: str | None = None  # the times, as a file spelt them
    stop_text: str | None = None
    group: str | None = None
    missing: bool = False  # whether it is of missing rows or, if it has channels, of their blanks
    start_tick: float | None = None
    stop_tick: float | None = None
    # These four are for an incident.
    id: str = ""
    status: str = ""
    kind: str = ""
    first_channel: int | None = None

    @classmethod
    def of_missing_rows(cls, start: Sequence[Any], stop: Sequence[Any]) -> "Interval":
        """The interval for a hole between two rows, each given as `place_of` gives it."""
        hole = cls(start[0], stop[0], math.nan, stop[0], (), missing=True)
        first, last = (place[2] if len(place) > 2 else None for place in (start, stop))
        return hole._replace(
            start_text=start[1], stop_text=stop[1], start_tick=first, stop_tick=last
        )

    @property
    def key(self) -> tuple[int, int, str]:
        """What tells it from every other interval, and puts them in the order of their rows."""
        return self.start, self.missing * (1 + bool(self.channels)), self.group or ""

    def named(self, names: Sequence[str]) -> tuple[str, ...]:
        """The names of the channels that it is attributed to."""
        if self.missing and not self.channels:
            return (MISSING_ROWS,)
        return tuple(names[channel] for channel in self.channels)


class Evidence(NamedTuple):
    """What lies behind the alarms in some rows, with an entry for each alarm."""

    excess: Float[np.ndarray, "alarm channel"]  # of each channel's score over its usual one
    # If they are needed: the side of its range (1, -1 or 0 inside), the value, low and high.
    readings: Float[np.ndarray, "alarm 4 channel"] | None = None


def place_of(rows: Rows, row: int) -> list[Any]:
    """A row's number, and its time as text and as a tick, which are None if it has none."""
    text, tick = None if rows.text is None else rows.text[row], float(rows.ticks[row])
    return [int(rows.numbers[row]), text, None if math.isnan(tick) else tick]


def latest_of(intervals: Iterable[Interval]) -> list[Interval]:
    """Each interval as it was last given, in the order of their first rows."""
    return [one for _, one in sorted({one.key: one for one in intervals}.items())]


def worst_channels(excess: Float[np.ndarray, "case channel"]) -> Int[np.ndarray, "case _few"]:
    """The channels with the most evidence in each case, the worst first, and then -1."""
    worst = np.argsort(-excess, axis=1, kind="stable")[:, :MAX_ATTRIBUTED]
    weights = np.take_along_axis(excess, worst, axis=1)
    return np.where(weights > LEAST_SHARE * weights[:, :1], worst, -1)


def merge(
    state: State,
    rows: Rows,
    scores: Float[np.ndarray, " time"],
    alarms: Bool[np.ndarray, " time"],
    evidence: Evidence,
    gap: int,
) -> tuple[State, list[Interval], Int[np.ndarray, " _alarm"]]:
    """Join alarms that have at most `gap` quiet rows between them.

    Gives the next state, the intervals that have an alarm in these rows, and for each alarm how
    many its interval has had so far. The state holds the last interval, which may go on.
    """
    at, quiet = np.flatnonzero(alarms), state.get("quiet_rows", 0)
    if not len(at):
        return state | {"quiet_rows": quiet + rows.size}, [], at
    numbers, scores = rows.numbers[at], scores[at]
    firsts = np.append(0, np.flatnonzero(np.diff(at) - 1 > gap) + 1)
    stops = np.append(firsts[1:], len(at))
    owner = np.repeat(np.arange(len(firsts)), stops - firsts)
    counts, peaks = np.arange(len(at)) - firsts[owner] + 1, np.lexsort((-scores, owner))[firsts]
    starts, peak_rows, heights = numbers[firsts], numbers[peaks], scores[peaks].astype(np.float64)
    totals = np.add.reduceat(evidence.excess.astype(np.float64), firsts)
    texts = np.full(len(at), None) if rows.text is None else rows.text[at]
    ticks = np.where(np.isnan(rows.ticks[at]), np.array(None), rows.ticks[at])
    start_texts, start_ticks, extremes = texts[firsts], ticks[firsts], None
    if state.get("last") and quiet + at[0] <= gap:
        earlier, extremes = Interval(**state["last"]), state["extremes"]
        starts[0], start_texts[0] = earlier.start, earlier.start_text
        start_ticks[0] = earlier.start_tick
        counts[: stops[0]] += earlier.alarms
        totals[0] += state["evidence"]
        if earlier.peak >= heights[0]:
            heights[0], peak_rows[0] = earlier.peak, earlier.peak_row
    channels = [tuple(c for c in row if c >= 0) for row in worst_channels(totals).tolist()]
    explanations: list[Any] = [_UNEXPLAINED] * len(firsts)
    if evidence.readings is not None:
        for index, readings in enumerate(np.split(evidence.readings, firsts[1:])):
            if not index and extremes is not None:
                readings = np.concatenate([extremes[None], readings])
            extremes = _furthest(readings)
            if channels[index]:
                explanations[index] = tuple(extremes[:, channels[index][0]].tolist())
    else:
        extremes = None
    columns = (column.tolist() for column in (starts, numbers[stops - 1], heights, peak_rows))
    details = (channels, counts[stops - 1].tolist(), explanations, start_texts, texts[stops - 1])
    found = [
        one._replace(start_tick=start, stop_tick=stop)
        for one, start, stop in zip(
            map(Interval, *columns, *details), start_ticks, ticks[stops - 1], strict=True
        )
    ]
    state = {"last": found[-1]._asdict(), "evidence": totals[-1], "extremes": extremes}
    return state | {"quiet_rows": int(rows.size - 1 - at[-1])}, found, counts


def _furthest(readings: Float[np.ndarray, "alarm 4 channel"]) -> Float[np.ndarray, "4 channel"]:
    """Each channel's reading that is furthest out of range."""
    _, values, low, high = readings.swapaxes(0, 1)
    beyond = np.nan_to_num(np.maximum(values - high, low - values), nan=-np.inf)
    return np.take_along_axis(readings, beyond.argmax(axis=0)[None, None], axis=0)[0]


def find_holes(
    state: State,
    rows: Rows,
    absent: Float[np.ndarray, " time"],
    idle: Bool[np.ndarray, " time"],
    min_rows: int,
) -> tuple[State, list[Interval], Bool[np.ndarray, " time"]]:
    """Find where at least `min_rows` rows on end are missing: absent in time, or wholly blank.

    A blank row at an `idle` time is not missed. Gives the next state, the intervals, and the rows
    that alarm. The state has the `latest` row, the `start` of the latest hole, and its `count` of
    rows if it may go on.
    """
    place = functools.partial(place_of, rows)
    start, count, found = state.get("start", []), state.get("count", 0.0), []
    blank = np.isnan(rows.values).all(axis=1) & ~idle
    after_blank, alarms = np.append(count > 0, blank[:-1]), np.zeros(rows.size, bool)
    for row in np.flatnonzero(blank | (absent > 0)).tolist():
        if not after_blank[row]:
            before = place(row - 1) if row else state.get("latest", place(row))
            start, count = before if absent[row] else place(row), 0.0
        count += float(absent[row] + blank[row])
        if count >= min_rows:
            alarms[row] = True
            found.append(Interval.of_missing_rows(start, place(row)))
    state = {"latest": place(-1), "start": start, "count": count if blank[-1] else 0.0}
    return state, latest_of(found), alarms
