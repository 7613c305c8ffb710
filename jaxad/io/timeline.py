"""Times as numbers, and what is done with them: zones, order, steps and ranges."""

import contextlib
import dataclasses
import functools
import re
import warnings
import zoneinfo
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Real
from pandas.tseries.api import guess_datetime_format

from jaxad.errors import JaxadError
from jaxad.io.cells import CLOCK, quoted
from jaxad.io.grid import TEXT, row_number
from jaxad.io.options import ReadOptions
from jaxad.io.parse_times import Place, Times, read_times
from jaxad.io.schema import Schema

# Microseconds, or millionths of a time column's own unit. Floats hold them exactly, and NaN too.
Ticks = Real[np.ndarray, " time"]
PER_SECOND = 1e6
HOUR, DAY = 3600 * PER_SECOND, 86_400 * PER_SECOND
GAP_STEPS = 1.9  # One missed row makes a step of 2; jitter makes less.
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_TICKS_A_UNIT = {"s": 1e6, "ms": 1e3, "us": 1.0}
_MOST_FAILURES = 20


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


def ticks_of(time: pd.Index) -> tuple[Ticks, Axis]:
    if time.dtype.kind not in "Mm":
        return np.round(time.to_numpy(float) * PER_SECOND, 3), Axis("f")
    counts = (time.as_unit("us") if time.unit == "ns" else time).asi8
    is_gap = counts == np.iinfo(np.int64).min
    ticks = np.where(is_gap, np.nan, counts * _TICKS_A_UNIT.get(time.unit, 1.0))
    return ticks, Axis(time.dtype.kind, getattr(time, "tz", None))


def zone_name(zone: tzinfo | None) -> str | None:
    """A zone's name in the database, or else its minutes ahead of UTC if they never change."""
    if zone is None:
        return None
    if (offset := zone.utcoffset(None)) is not None:
        return str(offset // timedelta(minutes=1))
    file = getattr(zone, "_filename", "").rpartition("zoneinfo/")[2]  # as dateutil has it
    return getattr(zone, "key", None) or getattr(zone, "zone", None) or file or None


@functools.lru_cache
def zone_of(name: str | None) -> tzinfo | None:
    """Undo `zone_name`."""
    if name is None:
        return None
    if name.lstrip("-").isdecimal():
        return timezone(timedelta(minutes=int(name)))
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError):
        raise JaxadError(f"the time zone {name} is not known here: install tzdata") from None


def training_zone(times: Times | None) -> str | None:
    """What a schema keeps of its table's zone. Times on a wall clock have none."""
    zone = UTC if times and times.since_1970 else getattr(times and times.time, "tz", None)
    return zone_name(zone)


def may_repeat(tick: float) -> bool:
    """Whether clocks may go back over this hour, in Europe, North America or Australasia."""
    if (tick // DAY) % 7 != 3 or not HOUR <= tick % DAY < 4 * HOUR:  # 1970 began on a Thursday.
        return False
    sunday = _EPOCH + timedelta(days=tick // DAY)
    return (sunday.month == 10 and sunday.day >= 25) or (
        sunday.month in (4, 11) and sunday.day <= 7
    )


def later_times(
    columns: list[pd.Series], options: ReadOptions, earlier: Schema, place: Place = row_number
) -> Times:
    """Times, read with what the first table showed about their spelling and zone."""
    times = None
    hints = (options.day_first, earlier.day_first, place, earlier.year_first, not earlier.legacy)
    if options.time_format is None and earlier.time_format:
        with contextlib.suppress(JaxadError):  # This file may spell its times in a usual way.
            times = read_times(columns, earlier.time_format, *hints)
    times = times or read_times(columns, options.time_format, *hints)
    # One zone throughout keeps a time's spelling the same in every file, block and line.
    zone, time = zone_of(earlier.zone), times.time
    if zone and times.since_1970 and zone != UTC:
        time = pd.DatetimeIndex(time).tz_localize(UTC)
    if zone and getattr(time, "tz", None) and columns[0].dtype.kind != "M":
        return times._replace(time=pd.DatetimeIndex(time).tz_convert(zone))
    return times


class TimeReader:
    """Reads a stream's times one by one, giving None for what it cannot read.

    The full rules take milliseconds, so it looks for a quick way that agrees with them.
    """

    def __init__(self, schema: Schema, options: ReadOptions) -> None:
        self._schema, self._options = schema, options
        self._quick: Callable[[str], Any] | None = None
        self._latest: tuple[str, Any] = ("", None)
        self._failures = 0
        self._zone = zone_of(schema.zone)

    def __call__(self, text: str) -> Any:
        if text != self._latest[0]:
            time = self._quickly(self._quick, text)
            # In a spelling that is never understood, only now and then is another try worth it.
            if time is None and (self._failures < _MOST_FAILURES or self._failures % 100 == 0):
                time = self._fully(text)
            self._latest, self._failures = (text, time), (self._failures + 1) * (time is None)
        return self._latest[1]

    def _quickly(self, read: Callable[[str], Any] | None, text: str) -> Any:
        try:
            time = read(text) if read else None
        except (ValueError, OverflowError, re.error):
            return None
        if self._zone and time is not None and getattr(time, "tzinfo", None):
            return time.astimezone(self._zone)
        return None if pd.isna(time) else time

    def _fully(self, text: str) -> Any:
        try:
            times = later_times([pd.Series([text], dtype=TEXT)], self._options, self._schema)
        except JaxadError:
            return None
        if times.time is None:
            return None
        if times.day_first is not None:  # A day over 12 settles the order for later lines too.
            self._schema = dataclasses.replace(self._schema, day_first=times.day_first)
        ways: list[Callable[[str], Any]] = [datetime.fromisoformat, _number, _duration]
        ways += [
            functools.partial(_since_1970, zone, scale)
            for zone in (None, UTC)
            for scale in (1, 1e3, 1e6, 1e9)
        ]
        ways += [functools.partial(_strptime, spelling) for spelling in self._spellings(text)]
        time = times.time[0]
        self._quick = next((way for way in ways if self._quickly(way, text) == time), None)
        return time

    def _spellings(self, text: str) -> list[str]:
        schema, long_year = self._schema, text[:4].isdecimal()
        if given := self._options.time_format or schema.time_format:
            return [given]
        if not (long_year or schema.year_first) and schema.day_first is None:
            return []  # 03/03 would agree with either order.
        with warnings.catch_warnings(action="ignore"):
            guess = guess_datetime_format(text, bool(schema.day_first) and not long_year)
        order = "ymd" if schema.year_first else "dmy" if schema.day_first else "mdy"
        dates = ["%" + f"{mark}%".join(order) for mark in "-/."]
        short = [date + clock for date in dates for clock in (" %H:%M:%S", " %H:%M", "")]
        return [*short, *filter(None, [guess])]


def _number(text: str) -> float:
    return int(text) if text.isdecimal() else float(text)


def _duration(text: str) -> pd.Timedelta | None:
    if not re.match(CLOCK, text):  # pandas would take much else for one
        return None
    return pd.Timedelta(text if text.count(":") > 1 else f"{text}:00")


def _since_1970(zone: tzinfo | None, per_second: float, text: str) -> datetime:
    return _EPOCH.replace(tzinfo=zone) + timedelta(seconds=float(text) / per_second)


def _strptime(spelling: str, text: str) -> datetime:
    return datetime.strptime(text, spelling)


def steps_within(ticks: Ticks, series: Sequence[Any]) -> Float[np.ndarray, " step"]:
    """The steps from row to row within each series, each of which is given as its rows."""
    return np.concatenate([[], *(np.diff(ticks[rows]) for rows in series)])


def is_newest_first(ticks: Ticks, series: Sequence[Any]) -> bool:
    steps = steps_within(ticks, series)
    back = (steps < 0).sum()  # One step back may be midnight, and one forward a change of clocks.
    return bool(back > 1 and back >= 10 * (steps > 0).sum())


def usual_steps(ticks: Ticks, series: Sequence[Any]) -> tuple[float | None, float | None]:
    """The usual step in seconds, and the longest that does not mean missing rows."""
    steps = np.concatenate([[], *(np.diff(np.sort(ticks[rows])) for rows in series)])
    if not (steps > 0).any():
        return None, None
    usual, long = np.quantile(steps[steps > 0] / PER_SECOND, [0.5, 0.99], method="lower").tolist()
    return usual, max(GAP_STEPS * usual, 1.5 * long)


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
        first, last = _ends(text)
        inside = within(first.strip(), last.strip(), ("exclude", "exclude"))
        starts += [ticks[inside].min()] if inside.any() else []
        kept &= ~inside
    return kept, np.sort(np.array(starts, float))


def _ends(text: str) -> Sequence[str]:
    if ".." in text:
        return text.split("..")
    return text.split("/") if text.count("/") == 1 else (text, text)  # as in ISO 8601


def _bound(
    text: str, flag: str, axis: Axis | None, options: ReadOptions, day_first: bool | None
) -> tuple[float, float]:
    """The first and the last tick that a typed time stands for."""
    time = None
    for time_format in dict.fromkeys((None, options.time_format)):
        try:
            found = read_times([pd.Series([text])], time_format, None, day_first).time
        except JaxadError:
            continue
        if found is not None and ticks_of(found)[1].kind == (axis or Axis("f")).kind:
            time = found
            break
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
