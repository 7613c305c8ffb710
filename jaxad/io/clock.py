"""The one judge of time: a row's instant and local time, and whether it is new, late or impossible.

Times are held as ticks. A judgement takes one series' state and its next rows, and gives the next
state. A state is a tree of arrays and plain values, `{}` at first and never changed in place.

A row is repeated only if it is remembered, and never merely because a later time has come. So no
row, whatever its time, can hide the ones after it.
"""

import contextlib
import itertools
import math
import re
import statistics
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from types import NoneType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Real

from jaxad.errors import JaxadError
from jaxad.io.cells import SECONDS, duration, quoted, split_unit
from jaxad.io.options import ReadOptions
from jaxad.io.parse_times import read_times, zone_name, zone_of
from jaxad.io.schema import Schema, rows_by_code
from jaxad.notes import Note

# Microseconds, or millionths of a time column's own unit. Floats hold them exactly, and NaN too.
Ticks = Real[np.ndarray, " time"]
PER_SECOND = 1e6
HOUR, DAY = 3600 * PER_SECOND, 86_400 * PER_SECOND
GAP_STEPS = 1.9  # One missed row makes a step of 2; jitter makes less.
_TICK = timedelta(microseconds=1)

State = dict[str, Any]
Spans = Float[np.ndarray, "_span 2"]  # stretches of time, in order, each with its first and last

SEEN = "rows skipped, as the state file has seen their times"
CHANGED = "rows skipped, as their times were scored before with other readings"
IMPOSSIBLE = "rows with an impossible time, far from the rest, are left out unless more follow"
LATE = "rows that came too late for their time step were left out"
TIMELESS = "rows without a time were skipped, as they belong to no step"
# The notes that count rows which no call will ever score.
NEVER_SCORED = (CHANGED, IMPOSSIBLE, LATE, TIMELESS)

# A jump of this many ticks is a wrong year, until this many times have followed on from it. More
# must follow one into the future.
LEAP, CONFIRMING_TIMES, _CONFIRMING_FUTURE = 360 * DAY, 3, 20
_NEVER = 7000 * 365 * DAY  # Databases write the year 9999 for no time at all.
# The first and the latest rows are remembered one by one, and the others as spans of time.
_FIRST_ROWS, _LATEST_ROWS, _MOST_SPANS = 8, 512, 256
_FIRST_STEPS = 50
NO_SPANS, ALL = np.zeros((0, 2)), slice(None)


class Axis(NamedTuple):
    """What ticks stand for."""

    kind: str  # as in NumPy: M for dates, m for durations, f for plain numbers
    zone: tzinfo | None = None

    @property
    def timed(self) -> bool:
        return self.kind != "f"

    def stored(self) -> list[str | None]:
        return [self.kind, zone_name(self.zone)]

    @classmethod
    def restored(cls, stored: Sequence[Any]) -> "Axis":
        return cls(stored[0], zone_of(stored[1]))

    def times(self, ticks: Ticks, training_zone: str | None) -> Float[np.ndarray, "time 2"]:
        """Each tick's instant and its time on the wall clock, in seconds, as a method reads them.

        The clock is that of training's zone, so an instant means the same however it is spelt.
        """
        times = np.empty((len(ticks), 2))
        times[:, 0], times[:, 1] = ticks, ticks if self.kind == "M" else np.nan
        if self.zone is not None:
            zone = zone_of(training_zone) or self.zone
            if (offset := zone.utcoffset(None)) is not None:
                times[:, 1] += offset.total_seconds() * PER_SECOND
            else:
                times[:, 1] = ticks_of(Axis("M", zone).to_index(ticks).tz_localize(None))[0]
        return times / PER_SECOND

    def to_index(self, ticks: Ticks) -> pd.Index:
        if not self.timed:
            numbers = ticks / PER_SECOND
            return pd.Index(numbers.astype(int) if (numbers % 1 == 0).all() else numbers)
        index = pd.Index(np.round(ticks).astype(f"{self.kind}8[us]"))
        return index if self.zone is None else index.tz_localize(UTC).tz_convert(self.zone)

    def texts(self, ticks: Ticks, step: float) -> np.ndarray:
        """Spellings for times that no file has spelt, as precise as the `step` needs."""
        index = self.to_index(ticks)
        if self.kind != "M":
            text = [str(one) if self.timed else f"{one:.15g}" for one in index]
            return np.array([one.removeprefix("0 days ") for one in text], object)
        precision = "microseconds" if step % 1 else "seconds"
        return np.array([one.isoformat(" ", precision) for one in index.to_pydatetime()], object)


def ticks_of(time: pd.Index | np.ndarray) -> tuple[Ticks, Axis]:
    """The ticks of a table's times, and what they stand for."""
    if isinstance(time, np.ndarray):  # a stream's few datetimes
        zone = next((one.tzinfo for one in time if one), None)
        epoch = datetime(1970, 1, 1, tzinfo=zone and UTC)
        ticks = [(one - epoch) // _TICK if one else math.nan for one in time]
        return np.array(ticks, float), Axis("M", zone)
    if time.dtype.kind not in "Mm":
        return np.round(time.to_numpy(float) * PER_SECOND, 3), Axis("f")
    axis = Axis(time.dtype.kind, getattr(time, "tz", None))
    stamps = time.asi8.view(f"{axis.kind}8[{time.unit}]").astype(f"{axis.kind}8[us]")  # in UTC
    return np.where(np.isnat(stamps), np.nan, stamps.view(np.int64)), axis


def may_repeat(tick: float) -> bool:
    """Whether clocks may go back over this hour, in Europe, North America or Australasia."""
    if (tick // DAY) % 7 != 3 or not HOUR <= tick % DAY < 4 * HOUR:  # 1970 began on a Thursday.
        return False
    sunday = datetime(1970, 1, 1) + timedelta(days=tick // DAY)
    return sunday.day >= 25 if sunday.month == 10 else sunday.month in (4, 11) and sunday.day <= 7


class Rows(NamedTuple):
    """Arrays with one entry for each row. A long table has one column, and each row's `channel`."""

    values: np.ndarray
    ticks: np.ndarray  # NaN where there is no time
    numbers: np.ndarray  # in the table that was read; once shaped, among all the rows scored
    text: Any = None  # the time, as it was spelt
    labels: np.ndarray | None = None
    channel: np.ndarray | None = None
    groups: Any = None
    stretch: np.ndarray | None = None  # how many excluded ranges lie before it

    @property
    def size(self) -> int:
        return len(self.ticks)

    @property
    def series(self) -> np.ndarray:
        """Each row's channel. A wide table counts as one series."""
        return np.zeros(self.size, int) if self.channel is None else self.channel

    def take(self, rows: Any) -> "Rows":
        if rows is ALL:
            return self
        return Rows._make([None if part is None else part[rows] for part in self])

    def where(self, kept: Bool[np.ndarray, " time"]) -> "Rows":
        return self if kept.all() else self.take(kept)

    def without_values(self) -> "Rows":
        return self._replace(values=np.zeros((self.size, 0)))

    def in_order(self) -> "Rows":
        if self.size < 2 or (self.ticks[1:] >= self.ticks[:-1]).all():
            return self
        return self.take(np.argsort(self.ticks, kind="stable"))

    def runs(self) -> list[tuple[str, Any]]:
        """The rows of each group, and of each stretch of it. A single system has the empty name."""
        if not self.size:
            return []
        if self.size == 1 or (self.groups is None and self.stretch is None):
            return [("" if self.groups is None else self.groups[0], ALL)]
        codes = None if self.groups is None else pd.factorize(self.groups)[0]
        runs = rows_by_code(codes, self.stretch)
        return [("" if self.groups is None else self.groups[rows[0]], rows) for rows in runs]

    def by_channel(self) -> dict[int, tuple[Any, int]]:
        """Where in `values` each channel is, as its rows and its column."""
        if self.channel is None:
            return {column: (slice(None), column) for column in range(self.values.shape[1])}
        return {int(self.channel[rows[0]]): (rows, 0) for rows in rows_by_code(self.channel)}

    def stored(self) -> State | None:
        """A copy for a state, which outlives the caller's arrays."""
        if not self.size:
            return None
        return {name: np.array(part) for name, part in self._asdict().items() if part is not None}

    def after(self, stored: State | None) -> "Rows":
        """These rows, following some that were stored."""
        return self if stored is None else joined([Rows(**stored), self])


def joined(parts: Sequence[Rows]) -> Rows:
    """Several sets of rows, end to end."""
    parts = [part for part in parts if part.size] or parts[-1:]
    if len(parts) == 1:
        return parts[0]
    columns = zip(*parts, strict=True)
    return Rows._make([None if NoneType in map(type, c) else np.concatenate(c) for c in columns])


def unseen(
    seen: State, rows: Rows, call: int, axis: Axis, step: float, latest: float, merged: bool
) -> tuple[State, Rows, list[Note]]:
    """The rows that no earlier call has given.

    A remembered row excuses one copy of itself in each call, so a table's own duplicates count as
    they do in a single call.

    Args:
        seen: the state.
        rows: the next rows of the call.
        call: its number.
        axis: what their ticks stand for.
        step: the usual step between rows, in ticks, or 0 if there is none.
        latest: the tick of the last row that was accepted.
        merged: whether the rows are readings that will be merged into time steps.
    """
    if not seen:
        seen = {"ticks": np.zeros(0), "digests": np.zeros(0, np.uint32), "spans": NO_SPANS}
    if seen.get("call") != call:
        seen = seen | {"call": call, "used": np.zeros(len(seen["ticks"]), bool), "behind": None}
    ticks = np.where(np.isnan(rows.ticks), -np.inf, rows.ticks)
    if ticks.min() > seen.get("highest", -np.inf):  # as nearly every row of a stream is
        return _remembering(seen | {"behind": False}, rows, ticks, merged), rows, []
    copies = _copies(seen, rows, ticks)
    repeated = (copies >= 0) | within(seen["spans"], ticks)
    changed, behind = np.zeros(rows.size, bool), seen["behind"]
    if merged:  # One series may lag behind the times that the others have reached.
        reached = seen.get("reached", np.full(1, np.inf))
        own = np.minimum(rows.series, len(reached) - 1)
        repeated &= (copies >= 0) | (ticks <= reached[own])
    else:
        # An export that steps through the same hours at other seconds is no news either.
        points = np.sort(seen["ticks"])
        near = np.where(ticks <= latest, step / 2, 0)
        changed = ~repeated & within(np.stack([points, points], axis=1), ticks, near)
        known = repeated | changed | np.isinf(ticks)
        # An overlap ends with the last row that is remembered, or else before a later one.
        last = np.flatnonzero(~seen["used"]).max(initial=-2)
        ends = np.append(False, copies == last) | np.append(~known & (ticks > latest), False)
        overlap = int(ends.argmax()) if ends.any() else rows.size + 1
        dated = np.flatnonzero((known & np.isfinite(ticks))[:overlap])
        if behind is None and len(dated):
            tick = ticks[dated[0]]
            is_copy = bool(copies[dated[0]] >= 0)
            behind = is_copy or not _is_news(tick, latest, step, axis, tick in points)
        has_ended, overlap = overlap <= rows.size, overlap if behind else 0
        behind = False if has_ended else behind
        changed[overlap:] = False
        repeated[:overlap] = (known & ~changed)[:overlap]
        repeated[overlap:] = copies[overlap:] >= 0
    used = seen["used"].copy()
    used[copies[copies >= 0]] = True
    notes = [Note(SEEN, repeated.sum())] if repeated.any() else []
    notes += [first_note(CHANGED, rows.take(changed))] if changed.any() else []
    new = ~(repeated | changed)
    seen = seen | {"used": used, "behind": behind}
    return _remembering(seen, rows.where(new), ticks[new], merged), rows.where(new), notes


def _is_news(tick: float, latest: float, step: float, axis: Axis, is_different: bool) -> bool:
    """Whether a call that begins at a time that was seen before overlaps no earlier call.

    `is_different` if the readings of that time are remembered, and were not these.
    """
    if axis.kind != "M":  # Plain numbers and times of day may start again.
        return bool(tick > latest or is_different)
    if axis.zone is None and tick < latest and tick // HOUR == latest // HOUR:
        return may_repeat(tick) or (is_different and tick % DAY < 4 * HOUR)
    return bool(latest < tick <= latest + GAP_STEPS * step or (tick >= latest and is_different))


def _copies(seen: State, rows: Rows, ticks: Ticks) -> Int[np.ndarray, " time"]:
    """For each row, the place of an unused copy among the remembered rows, or else -1."""
    unused, copies = np.flatnonzero(~seen["used"]), np.full(rows.size, -1)
    candidates = np.flatnonzero(np.isin(ticks, seen["ticks"][unused]))
    if len(candidates):
        places: dict[tuple[float, int], list[int]] = {}
        for place in unused[np.isin(seen["ticks"][unused], ticks[candidates])].tolist():
            places.setdefault((seen["ticks"][place], seen["digests"][place]), []).append(place)
        keys = zip(ticks[candidates], digests(rows.take(candidates)), strict=True)
        copies[candidates] = [places[key].pop(0) if places.get(key) else -1 for key in keys]
    return copies


def digests(rows: Rows) -> np.ndarray:
    """A hash of each row's readings, rounded so that a file and a frame read from it agree."""
    with np.errstate(over="ignore"):
        rounded = rows.values.astype(np.float32, order="C") + np.float32(0)  # and -0 becomes 0
    bits = np.where(np.isnan(rounded), np.float32(np.nan), rounded).view(np.uint32)
    factors = np.cumprod(np.full(bits.shape[1], 0x9E3779B97F4A7C15, np.uint64))
    return (((bits @ factors) >> np.uint64(32)).astype(int) + rows.series).astype(np.uint32)


def _remembering(seen: State, rows: Rows, ticks: Ticks, merged: bool) -> State:
    if not rows.size:
        return seen
    seen, kept = dict(seen), _LATEST_ROWS
    if merged:
        reached = seen.get("reached", np.zeros(0))
        # One entry more than there are series stands for those that have yet to come.
        added = max(0, rows.series.max() + 2 - len(reached))
        seen["reached"] = np.append(reached, np.full(added, -np.inf))
        np.maximum.at(seen["reached"], rows.series, ticks)
        kept = max(kept, min(64 * len(seen["reached"]), 2**13))
    before, every = len(seen["ticks"]), np.concatenate([seen["ticks"], ticks])
    chosen = np.arange(len(every))
    if len(every) > 2 * kept:
        seen["spans"] = with_times(seen["spans"], every[:-kept])
        chosen = np.r_[chosen[:_FIRST_ROWS], chosen[-kept:]]
    old, new = chosen[chosen < before], chosen[chosen >= before] - before
    return seen | {
        "ticks": every[chosen],
        "digests": np.concatenate([seen["digests"][old], digests(rows.take(new))]),
        "used": np.concatenate([seen["used"][old], np.ones(len(new), bool)]),
        "highest": max(seen.get("highest", -np.inf), float(ticks.max())),
    }


def within(spans: Spans, ticks: Ticks, margin: Any = 0) -> Bool[np.ndarray, " time"]:
    """Whether each time lies in one of the spans, or within `margin` of one."""
    if not len(spans):
        return np.zeros(len(ticks), bool)
    span = np.searchsorted(spans[:, 0], ticks + margin, side="right") - 1
    return (span >= 0) & (ticks - margin <= spans[span, 1])


def with_times(spans: Spans, ticks: Ticks, step: float = 0) -> Spans:
    """Spans that cover these times too. The longest of the gaps between them stay open."""
    ticks = np.unique(ticks[np.isfinite(ticks)])
    if not len(ticks):
        return spans
    step = step or (float(np.median(np.diff(ticks))) if len(ticks) > 1 else 0)
    both = np.concatenate([spans, np.stack([ticks, ticks], axis=1)])
    both = both[np.argsort(both[:, 0], kind="stable")]
    ends = np.maximum.accumulate(both[:, 1])
    gaps = both[1:, 0] - ends[:-1]
    breaks = np.flatnonzero(gaps > GAP_STEPS * step)
    breaks = np.sort(breaks[np.argsort(gaps[breaks], kind="stable")[-_MOST_SPANS:]])
    return np.stack([both[np.append(0, breaks + 1), 0], ends[np.append(breaks, -1)]], axis=1)


def possible(state: State, rows: Rows, step: float, last: bool) -> tuple[State, Rows, list[Note]]:
    """The dated rows but those that leap away from the rest.

    Whether a leap is a wrong year or a long pause shows in the rows after it. So unless these are
    the `last`, the rows after a leap wait until enough have followed.
    """
    leap, latest = max(LEAP, 100 * step), state.get("latest", math.nan)
    given, rows = rows.size, rows.after(state.get("leapt"))
    if rows.size == 1 and abs((tick := float(rows.ticks[0])) - latest) <= leap:
        return {"latest": tick}, rows, []  # as nearly every row of a stream is
    known = np.flatnonzero(~np.isnan(rows.ticks))
    if not len(known):
        return state, rows, []
    ticks, now = rows.ticks[known], datetime.now(UTC).timestamp() * PER_SECOND
    leaps = np.flatnonzero(np.abs(ticks[1:] - ticks[:-1]) > leap) + 1
    runs = [slice(*ends) for ends in itertools.pairwise([0, *leaps.tolist(), len(ticks)])]

    def is_confirmed(run: slice) -> bool:
        needed = _CONFIRMING_FUTURE if ticks[run.start] > now else CONFIRMING_TIMES
        return ticks[run.start] < _NEVER and len(np.unique(ticks[run])) >= needed

    if math.isnan(latest):
        first = next(filter(is_confirmed, runs), runs[0]) if len(runs) > 1 else runs[0]
        latest = min(ticks[first.start], now + 20 * LEAP)
    kept, waits = np.ones(rows.size, bool), np.zeros(rows.size, bool)
    for run in runs:
        start, is_final = ticks[run.start], run.stop == len(ticks)
        if abs(start - latest) <= leap or is_confirmed(run):
            latest = ticks[run.stop - 1]
        else:
            kept[known[run]], waits[known[run]] = False, is_final and not last and start < _NEVER
    # Each row is counted once, already while it waits.
    counted = ~kept & (np.arange(rows.size) >= rows.size - given)
    notes = [first_note(IMPOSSIBLE, rows.take(counted))] if counted.any() else []
    waiting = rows.take(waits)._replace(numbers=np.full(waits.sum(), -1))
    has_latest = "latest" in state or kept[known].any()
    state = {"leapt": waiting.stored()} | ({"latest": float(latest)} if has_latest else {})
    return state, rows.where(kept), notes


def first_note(kind: str, rows: Rows) -> Note:
    """A note that counts these rows, and gives the time of the first."""
    text = "" if rows.text is None else rows.text[0]
    detail = f"first at {quoted(text)}" if isinstance(text, str) and text else ""
    return Note(kind, rows.size, detail)


def disorder(
    runs: Sequence[tuple[float, Rows]], usual: float | None, place: Callable[[int], str]
) -> tuple[Float[np.ndarray, " step"], list[Note]]:
    """The steps in some series, and notes on their gaps, repeats and order.

    Each series comes as the tick before its rows, and the rows. Without a `usual` step, gaps are
    judged by the steps that are found here.
    """
    found = []
    for before, rows in runs:
        known = np.flatnonzero(~np.isnan(rows.ticks))
        ticks = np.concatenate([[before], rows.ticks[known]])
        back = known[ticks[1:] < ticks[:-1]]
        if len(back):
            known = known[np.argsort(ticks[1:], kind="stable")]
            ticks[1:] = rows.ticks[known]
        found.append((rows, known, ticks[1:] - ticks[:-1], back))
    steps = np.concatenate([[], *(own[own > 0] for _, _, own, _ in found)])
    if usual is None:
        usual = np.quantile(steps, 0.5, method="lower") if len(steps) else math.inf
    faults: dict[str, list[Rows]] = {}
    for rows, known, own, back in found:
        for kind, chosen in (
            ("rows without a time", np.flatnonzero(np.isnan(rows.ticks))),
            ("repeated times", known[own == 0]),
            ("rows out of order in time, used in the order given", back),
            ("gaps in time, of about twice the usual step or more", known[own > GAP_STEPS * usual]),
        ):
            if len(chosen):
                faults.setdefault(kind, []).append(rows.without_values().take(chosen))
    notes = []
    for kind, parts in faults.items():
        rows = joined(parts)
        first = int(np.lexsort((rows.ticks, rows.numbers))[0])
        text = "" if rows.text is None or pd.isna(rows.text[first]) else rows.text[first]
        where = [place(int(rows.numbers[first]))] if rows.numbers[first] >= 0 else []
        notes.append(Note(kind, rows.size, f"first at {', '.join([*where, quoted(text)])}"))
    if 1 < sum(len(back) for *_, back in found) == len(steps):
        notes.append(Note("time runs backwards", detail="sort the rows, oldest first"))
    return steps, notes


def elapsed(
    state: State, ticks: Ticks, schema: Schema, dated: bool
) -> tuple[State, Float[np.ndarray, " time"]]:
    """The seconds before each row. A late row neither ends a hole nor begins one."""
    before = np.concatenate([[state.get("tick", math.nan)], ticks[:-1]])
    front = np.fmax.accumulate(np.concatenate([[state.get("front", math.nan)], ticks]))
    # A front that stays more than a day ahead was a wrong date.
    ahead = front[:-1]
    from_front = ((ticks > ahead) | (ahead - before < DAY)) & (before < ahead) & dated
    seconds = (ticks - np.where(from_front, ahead, before)) / PER_SECOND
    steps = state.get("steps", [])
    if not schema.step:  # Training left no step, so the series' own first steps give one.
        steps = steps + seconds[seconds > 0][: _FIRST_STEPS - len(steps)].tolist()
    state = {"tick": float(ticks[-1]), "front": float(front[-1]), "steps": steps}
    return state, seconds


def rows_within(state: State, seconds: np.ndarray, schema: Schema) -> np.ndarray:
    """How many rows are absent from each stretch of time, at the usual pace."""
    step = schema.step or statistics.median_low(state.get("steps") or [math.inf])
    is_hole = seconds > (schema.longest_step or GAP_STEPS * step)
    return np.where(is_hole, np.maximum(np.round(seconds / step) - 1, 1), 0)


def is_newest_first(ticks: Ticks, series: Sequence[Any]) -> bool:
    """Whether time runs backwards within the series, each of which is given as its rows."""
    steps = np.concatenate([[], *(np.diff(ticks[rows]) for rows in series)])
    back = (steps < 0).sum()  # One step back may be midnight, and one forward a change of clocks.
    return bool(back > 1 and back >= 10 * (steps > 0).sum())


def usual_steps(ticks: Ticks, series: Sequence[Any]) -> tuple[float | None, float | None]:
    """The usual step in seconds, and the longest that does not mean missing rows."""
    steps = np.concatenate([[], *(np.diff(np.sort(ticks[rows])) for rows in series)])
    if not (steps > 0).any():
        return None, None
    usual, long = np.quantile(steps[steps > 0] / PER_SECOND, [0.5, 0.99], method="lower").tolist()
    return usual, max(GAP_STEPS * usual, 1.5 * long)


def parse_step(text: str) -> float:
    """The seconds in a step such as `5min`. A bare number stays as it is."""
    number, unit = split_unit(text)
    spellings = SECONDS | {"": 1.0, "m": 60.0, "D": 86_400.0, "H": 3600.0, "w": 604_800.0}
    try:
        step = duration(text) or spellings.get(text) or float(number) * spellings[unit]
    except (KeyError, ValueError):
        step = 0
    if not 1e-6 <= step < 1e12:
        raise JaxadError(f"--resample={text} must be a step such as 30s, 5min, 1h or 1d")
    return step


def step_text(step: float, timed: bool = True) -> str:
    """A step as `--resample=` takes it."""
    if not timed:
        return f"{step:g}"
    for unit in ("d", "h", "min"):
        count = step / SECONDS[unit]
        if count > 0.99 and abs(count - round(count)) < 0.01:
            return f"{round(count)}{unit}"
    return f"{step:.6g}s" if step >= 1 else f"{step * 1000:.3g}ms"


def select_ranges(
    ticks: Ticks, axis: Axis | None, options: ReadOptions, day_first: bool | None
) -> tuple[Bool[np.ndarray, " time"], Float[np.ndarray, " range"]]:
    """Which rows `start`, `stop` and `exclude` keep, and where each excluded range begins."""

    def within(first: str | None, last: str | None, flags: Sequence[str]) -> np.ndarray:
        low = _bound(first, flags[0], axis, options, day_first)[0] if first else -np.inf
        high = _bound(last, flags[1], axis, options, day_first)[1] if last else np.inf
        if low > high:
            raise JaxadError(f"--{flags[0]}: the range from {first} to {last} runs backwards")
        return (ticks >= low) & (ticks <= high)

    kept, starts = within(options.start, options.stop, ("start", "stop")), []
    for text in options.exclude:
        mark = "/" if ".." not in text and text.count("/") == 1 else ".."  # as in ISO 8601
        first, last = text.split(mark) if mark in text else (text, text)
        inside = within(first.strip(), last.strip(), ("exclude", "exclude"))
        starts += [ticks[inside].min()] if inside.any() else []
        kept &= ~inside
    return kept, np.sort(np.array(starts, float))


def _bound(
    text: str, flag: str, axis: Axis | None, options: ReadOptions, day_first: bool | None
) -> tuple[float, float]:
    """The first and the last tick that a typed time stands for."""
    time, known, kind = None, Schema((), day_first=day_first), axis.kind if axis else "f"
    for time_format in dict.fromkeys((None, options.time_format)):
        with contextlib.suppress(JaxadError):
            found = read_times([pd.Series([text])], time_format, None, known).time
            if time is None and found is not None and ticks_of(found)[1].kind == kind:
                time = found
    if time is None:
        wanted = {"M": "a time such as 2025-03-01 or 2025-03-01T12:00", "m": "a time such as 12:00"}
        what = wanted.get(axis.kind, "a number") if axis else "a row number, as there are no times"
        raise JaxadError(f"--{flag} has {quoted(text)}, which must be {what}")
    if axis and axis.kind == "M":  # Without a zone on either side, the wall clock is meant.
        if time.tz is None and axis.zone:
            time = time.tz_localize(axis.zone, ambiguous=[True], nonexistent="shift_forward")
        elif axis.zone is None:
            time = time.tz_localize(None)
    tick = float(ticks_of(time)[0][0])
    whole_day = time.dtype.kind == "M" and time.is_normalized and not re.search(r":|\d{9}", text)
    return tick, tick + (DAY - 1) * whole_day
