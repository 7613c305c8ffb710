"""What a report shows, as JSON whose size is bounded however long the series is.

Every value in it is a true one, at its own row. If all rows do not fit, each stretch keeps those of
its lowest and highest value, so no spike is lost, and intervals keep more. A fleet has a series for
each group, and they share the room.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxad.data.scaling import Values
from jaxad.data.windows import ceil_div
from jaxad.io import Table
from jaxad.pipeline.alarms import Findings
from jaxad.pipeline.fitted import FittedDetector
from jaxad.pipeline.incidents import incident_columns
from jaxad.pipeline.intervals import Interval
from jaxad.pipeline.model import FittedModel
from jaxad.report import traces
from jaxad.report.traces import Trace, extreme_rows, finite

MAX_INTERVALS = 5_000
# The room of all series together: bytes of packed readings, and stretches of the rest.
_READING_BYTES = 7_500_000
_SCORE_STRETCHES, _RANGE_STEPS, _ALARM_SPANS = 25_000, 300_000, 50_000
_FEWEST_STRETCHES = 10
# About what a row's time and score take. A value of a thinned series needs its own row and time.
_ROW_BYTES, _PLACE_BYTES = 6, 6
# In a large fleet this many groups, those furthest above their thresholds, share half of the room.
_DETAILED_GROUPS = 20
# The close-up of the n-th highest interval has the first number over n stretches, within these.
_CLOSE_UP_SHARES, _FINEST_CLOSE_UP, _COARSEST_CLOSE_UP = 10_000, 600, 8
_CONTEXT_ROWS = 40
_STRIP_SPANS = 60
_NAMED_IN_A_TIE = 6
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d($|[T ]\d\d:\d\d)")


class _Series(NamedTuple):
    """The whole table, or one group of a fleet. The page counts its rows from 0."""

    group: str | None
    rows: Int[np.ndarray, " time"]  # their positions in the table
    model: FittedModel
    values: Values
    scores: Float[np.ndarray, " time"]
    thresholds: Float[np.ndarray, " time"] | None  # None if each channel has its own
    alarms: Bool[np.ndarray, " time"]
    expected: Float[np.ndarray, "time 2 channel"] | None  # None if it is the normal range

    def ranges(self, channel: int) -> Float[np.ndarray, "time 2"]:
        """What was expected of a channel in each row."""
        if self.expected is None:
            return np.broadcast_to(self.model.normal_range[:, channel], (len(self.rows), 2))
        return self.expected[:, :, channel]


def content(detector: FittedDetector, table: Table, found: Findings) -> dict[str, Any]:
    """Each series' figures, highest intervals and traces. A fleet's worst group comes first.

    The findings must be those of `detect` with `ranges`.
    """
    every, shown = defaultdict(list), defaultdict(list)
    for rank, one in enumerate(highest_first(found.intervals)):
        every[one.group].append(one)
        if rank < MAX_INTERVALS:
            stretches = _CLOSE_UP_SHARES // (rank + 1)
            shown[one.group].append(
                (one, min(max(stretches, _COARSEST_CLOSE_UP), _FINEST_CLOSE_UP))
            )

    described, worst_first = [], _split(detector, table, found)
    # The groups' scores are on one scale already.
    worst_first.sort(key=lambda series: (series.group in every, series.scores.max()), reverse=True)
    for rank, series in enumerate(worst_first):
        share = 0.5 / len(worst_first)
        if rank < _DETAILED_GROUPS:
            share += 0.5 / min(_DETAILED_GROUPS, len(worst_first))
        own = every[series.group]
        described.append(
            {
                "group": series.group,
                "rows": len(series.rows),
                "figures": figures(own, series.scores, series.alarms, table.channels),
                "unlisted": len(own) - len(shown[series.group]),
                "strip": traces.spans(series.alarms, _STRIP_SPANS),
                "packed": traces.packed(_charts(table, series, shown[series.group], share)),
            }
        )
    timed = table.time is not None or table.time_text is not None
    incidents = any(one.id for one in found.intervals)
    return {"names": table.channels, "timed": timed, "incidents": incidents, "series": described}


def highest_first(intervals: Sequence[Interval]) -> list[Interval]:
    """An interval of missing rows has no peak, and is never the one to leave out."""
    return sorted(intervals, key=lambda one: -math.inf if one.missing else -one.peak)


def figures(
    intervals: Sequence[Interval],
    scores: Float[np.ndarray, " time"],
    alarms: Bool[np.ndarray, " time"],
    names: Sequence[str],
) -> dict[str, str]:
    """The headline of a table, or of one group."""
    counts = Counter(channel for one in intervals for channel in one.channels)
    most = max(counts.values(), default=0)
    tied = [names[channel] for channel in sorted(counts) if counts[channel] == most]
    named = ", ".join(tied[:_NAMED_IN_A_TIE]) or "none"
    if len(tied) > _NAMED_IN_A_TIE:
        named += f" and {len(tied) - _NAMED_IN_A_TIE:,} more"
    if tied:
        named += f" ({most:,} each)" if len(tied) > 1 else f" ({most:,})"
    return {
        "Intervals": f"{len(intervals):,}",
        "Rows that alarm": f"{alarms.sum():,} of {len(alarms):,}",
        "Highest score": f"{scores.max():.4g}",
        "Channels named most" if len(tied) > 1 else "Channel named most": named,
    }


def when(table: Table, rows: Int[np.ndarray, " count"]) -> list[str]:
    """The rows' times as the page shows them. Its axes are read off these, so dates are ISO's."""
    texts = _as_spelt(table, rows)
    dates = table.time if isinstance(table.time, pd.DatetimeIndex) else None
    if dates is None or all(_ISO_DATE.match(text) for text in texts if text):
        return texts
    return _texts(dates.take(rows))


def _as_spelt(table: Table, rows: Int[np.ndarray, " count"]) -> list[str]:
    """The rows' times as `detect` gives them, or else their numbers."""
    times = table.time if table.time_text is None else table.time_text
    return _texts(rows if times is None else times.take(rows))


def _texts(times: Any) -> list[str]:
    times = pd.Index(times)
    return times.astype(str).where(times.notna(), "").tolist()


def _split(detector: FittedDetector, table: Table, found: Findings) -> list[_Series]:
    positions, runs = np.arange(len(table.values)), defaultdict(list)
    for group, rows in table.runs():
        runs[group].append(positions[rows])
    every_series = []
    for group, own in runs.items():
        rows, model = np.concatenate(own), detector.of(group)
        taken = slice(None) if group is None else rows  # a slice copies nothing
        thresholds = None if model.method.per_channel else found.thresholds[taken]
        expected = None if found.expected is None else found.expected[taken]
        columns = (table.values[taken], found.scores[taken], thresholds, found.alarms[taken])
        every_series.append(_Series(group, rows, model, *columns, expected))
    return every_series


def _charts(
    table: Table, series: _Series, shown: Sequence[tuple[Interval, int]], share: float
) -> dict[str, Any]:
    """All that the page needs once this series is chosen."""
    length, channels = series.values.shape
    # The rows that close-ups need of each channel, and last of the score.
    wanted = np.zeros((channels + 1, length), bool)
    shown = sorted(shown, key=lambda pair: pair[0].start)
    intervals = [_close_up(series, one, stretches, wanted) for one, stretches in shown]
    starts = _as_spelt(table, np.array([one.start for one, _ in shown], int))
    stops = when(table, np.array([one.stop for one, _ in shown], int))
    for described, (one, _), start, stop in zip(intervals, shown, starts, stops, strict=True):
        described |= {"named": one.named(table.channels), "spelt": start, "until": stop}
        if one.id:
            columns = incident_columns([one], table.channels)
            described["incident"] = {name: text for name, [text] in columns.items()}

    def thinned(values: np.ndarray, size: int, also: np.ndarray) -> Trace:
        kept = also.copy()
        kept[extreme_rows(values, size)] = True
        return Trace(np.flatnonzero(kept), values[kept])

    size = _stretch_size(series.values, share * _READING_BYTES)
    readings = [thinned(series.values[:, at], size, wanted[at]) for at in range(channels)]
    score_size = min(size, math.ceil(length / (share * _SCORE_STRETCHES)))
    score = thinned(series.scores, score_size, wanted[-1])
    timed = np.zeros(length, bool)
    timed[np.concatenate([one.rows for one in (score, *readings)])] = True
    rows = np.flatnonzero(timed)
    return {
        "intervals": intervals,
        "alarms": traces.spans(series.alarms, max(_STRIP_SPANS, int(share * _ALARM_SPANS))),
        "times": {"steps": np.diff(rows, prepend=0), "values": when(table, series.rows[rows])},
        "score": traces.joined([score._replace(values=traces.significant(score.values))], length),
        "alarmed": series.alarms[score.rows].astype(np.uint8),
        "threshold": _threshold(series, score_size),
        "readings": traces.joined(readings, length),
        **_expected(series, wanted, share),
    }


def _stretch_size(values: Values, room: float) -> int:
    """How many rows must share a lowest and a highest value, for the series to fit `room` bytes."""
    length, channels = values.shape
    value_bytes = traces.bytes_a_value(values)
    if length * (channels * value_bytes + _ROW_BYTES) <= room:
        return 1
    # Half of the room is left for close-ups, which cost nothing where every row is kept.
    size = math.ceil(2 * length * (channels + 1) * (value_bytes + _PLACE_BYTES) / (room / 2))
    return min(size, ceil_div(length, _FEWEST_STRETCHES))


def _threshold(series: _Series, size: int) -> dict[str, np.ndarray] | None:
    if (thresholds := series.thresholds) is None:
        return None
    rows = extreme_rows(thresholds, size if np.ptp(thresholds) else len(thresholds))
    return traces.joined([Trace(rows, traces.significant(thresholds[rows]))], len(thresholds))


def _expected(
    series: _Series, exact: Bool[np.ndarray, "column time"], share: float
) -> dict[str, Any]:
    length, channels = series.values.shape
    if series.expected is None:
        bands = [
            traces.envelope(series.ranges(at)[:1], 1, np.ones(1, bool)) for at in range(channels)
        ]
    else:
        steps = max(_FEWEST_STRETCHES, int(share * _RANGE_STEPS / channels))
        size = ceil_div(length, steps)
        bands = [traces.envelope(series.ranges(at), size, exact[at]) for at in range(channels)]
    low, high = (traces.joined(side, length) for side in zip(*bands, strict=True))
    return {"low": low, "high": high, "flat": series.expected is None}


def _close_up(
    series: _Series, one: Interval, stretches: int, wanted: Bool[np.ndarray, "column time"]
) -> dict[str, Any]:
    """Describe an interval, and mark the rows that its charts need in `wanted`."""
    # A group that falls silent has a hole that ends at a row of another group.
    in_table = [one.start, one.peak_row, one.stop]
    start, peak_row, stop = np.searchsorted(series.rows[:-1], in_table).tolist()
    context = max(min(_CONTEXT_ROWS, stretches - 1), stop - start + 1)
    first, end = max(0, start - context), min(len(series.rows), stop + 1 + context)
    size = ceil_div(end - first, stretches)
    wanted[-1, first + extreme_rows(series.scores[first:end], size)] = True
    wanted[-1, [start, peak_row, stop]] = True
    furthest = []
    for channel in one.channels:
        values, during = series.values[:, channel], slice(start, stop + 1)
        low, high = series.ranges(channel)[during].T
        with np.errstate(all="ignore"):
            beyond = np.maximum(values[during] - high, low - values[during])
        furthest.append(start + int(np.nan_to_num(beyond, nan=-np.inf).argmax()))
        wanted[channel, first + extreme_rows(values[first:end], size)] = True
        wanted[channel, [start, peak_row, stop, furthest[-1]]] = True
    return {
        "first": first,
        "start": start,
        "peakRow": peak_row,
        "stop": stop,
        "last": end - 1,
        "missing": one.missing,
        "peak": finite(float(f"{one.peak:.{traces.DIGITS}g}")),
        "channels": one.channels,
        "furthest": furthest,
        "explanation": [finite(float(f"{x:.12g}")) for x in one.explanation],
    }
