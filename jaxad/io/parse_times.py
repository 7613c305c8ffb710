"""A column of times, however it is spelt."""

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
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Int
from pandas.tseries.api import guess_datetime_format

from jaxad.errors import JaxadError
from jaxad.io.cells import (
    CLOCK,
    GAP_WORDS,
    MOMENT,
    MONTHS,
    REWRITES,
    Undecided,
    fold,
    quoted,
    read_number,
)
from jaxad.io.grid import TEXT, as_text, row_number
from jaxad.io.options import ReadOptions
from jaxad.io.parse_numbers import proven_signs, sole
from jaxad.io.schema import Schema

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# From 1979 to 2103. Smaller numbers are more likely time elapsed.
_EPOCH_SECONDS = (3e8, 4.2e9)
_SHORT_YEAR = re.compile(r"\d\d?-\d\d?-\d\d(?!\d)")
_DAYS_1900_TO_1970 = 25_569  # as a spreadsheet counts them
_EPOCH = datetime(1970, 1, 1)
_MOST_FAILURES = 20
# CST and IST are left out, since each names several zones. CST beside CDT is added below.
_ZONE_HOURS = {
    **dict.fromkeys(("z", "ut", "utc", "gmt", "wet"), 0),
    **{"west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "msk": 3, "jst": 9},
    **{"kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "edt": -4, "est": -5},
    **{"cdt": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8},
}
# Many zones change their clocks together. Of those that fit, one of these is likeliest to be meant.
_USUAL_ZONES = (
    *("Europe/London", "Europe/Berlin", "Europe/Athens", "Australia/Sydney", "Pacific/Auckland"),
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles"),
)
_DAY = np.timedelta64(1, "D")
_NAT = np.datetime64("NaT", "us")

Numbers = Int[np.ndarray, " time"]
Mask = Bool[np.ndarray, " time"]
Place = Callable[[int], str]


class Times(NamedTuple):
    time: pd.Index | None  # None if the text was not understood
    text: pd.Index
    day_first: bool | None = None  # if the order mattered
    year_first: bool = False  # as in 24-03-01
    since_1970: bool = False  # whether they were such numbers, and so are in UTC


class Dates(NamedTuple):
    """A column read with the day first and with the month first. What cannot be read is NaT."""

    day_first: pd.DatetimeIndex
    month_first: pd.DatetimeIndex
    dotted: bool = False
    year_first: pd.DatetimeIndex | None = None  # for dates such as 24-03-01


def parse_times(column: Any, day_first: bool | None = None) -> pd.DatetimeIndex:
    """Read dates and times.

    Args:
        column: text, times since 1970, or datetimes.
        day_first: whether 01/02/2024 is the first of February, if the column does not show it.

    Returns:
        A time for each row, and NaT for a gap.

    Examples:
        >>> parse_times(["28.03.2025 10:00"])[0]
        Timestamp('2025-03-28 10:00:00')
    """
    time, text, *_ = read_times([pd.Series(column)], day_first=day_first)
    if not isinstance(time, pd.DatetimeIndex):
        if row := next((i + 1 for i, cell in enumerate(text) if cell), 0):
            raise JaxadError(_unreadable(row_number(row - 1), text[row - 1]))
        return pd.DatetimeIndex([pd.NaT] * len(text))
    return time


def read_times(
    columns: Sequence[pd.Series],
    time_format: str | None = None,
    day_first: bool | None = None,
    hint: bool | None = None,
    place: Place = row_number,
    year_first: bool = False,
    short_years: bool = True,
) -> Times:
    """From one column, or a date and a time of day. `hint` and `year_first` settle only doubts.

    Without `short_years`, dates such as 24-03-01 are not understood.
    """
    text = _joined(columns)
    shown = pd.Index(text).rename(None)
    if len(columns) == 1 and columns[0].dtype.kind in "Mm":
        return Times(pd.Index(columns[0]).rename(None), shown)
    text = text.mask(text.isin(GAP_WORDS))
    filled, order = text.notna().to_numpy(), None
    if not filled.any():
        return Times(None, shown)
    numeric = read_number(fold(text.iloc[filled.argmax()])) is not None
    if time_format is not None and time_format not in (*_PER_SECOND, "excel"):
        time = _formatted(text, time_format)
    elif numeric or time_format:
        time = _from_numbers(text, time_format)
    elif not short_years and _SHORT_YEAR.match(text.iloc[filled.argmax()]):
        return Times(None, shown)
    else:
        dates = read_dates(text)
        if day_first is None and _has_year_first(dates, year_first, hint):
            time, year_first = dates.year_first, True
        else:
            (time, order), year_first = _in_order(dates, day_first, hint, text, place), False
        if time.isna().all() and day_first is None:
            time = read_clock(text)
    if (unread := filled & time.isna()).any():
        if time_format is None and day_first is None and not time.notna().any():
            return Times(None, shown)
        row = int(unread.argmax())
        raise JaxadError(_unreadable(place(row), shown[row]))
    counted = time_format in _PER_SECOND or (numeric and not time_format and not _is_compact(text))
    return Times(time.rename(None), shown, order, year_first, counted and time.dtype.kind == "M")


def is_epoch(numbers: np.ndarray) -> str | None:
    """The unit in which nearly all of these are plausible times since 1970, if there is one."""
    known = numbers[np.isfinite(numbers)]
    for unit, scale in _PER_SECOND.items():
        low, high = (bound * scale for bound in _EPOCH_SECONDS)
        if len(known) and np.mean((known >= low) & (known < high)) > 0.9:
            return unit
    return None


def join_date_and_clock(date: str, clock: str) -> str:
    return f"{date.strip().removesuffix(' 00:00:00')} {clock.strip()}".strip()


def _joined(columns: Sequence[pd.Series]) -> pd.Series:
    text = as_text(columns[0]).reset_index(drop=True)
    if len(columns) == 1:
        return text
    clock = as_text(columns[1]).reset_index(drop=True)
    return (text.str.removesuffix(" 00:00:00") + " " + clock).str.strip()


def _unreadable(place: str, cell: str) -> str:
    return (
        f"{place}: {quoted(cell)} cannot be read as a time like the others:"
        " check --day_first=, or set --time_format= or --time_column=none"
    )


def _formatted(text: pd.Series, time_format: str) -> pd.Index:
    zoned = "%z" in time_format.lower()
    try:
        return pd.Index(pd.to_datetime(text, format=time_format, errors="coerce", utc=zoned))
    except (ValueError, re.error):
        raise JaxadError(
            f"--time_format={time_format} must be like %d/%m/%Y %H:%M, or s, ms, us, ns or excel"
        ) from None


def _from_numbers(text: pd.Series, unit: str | None) -> pd.Index:
    """Times since 1970 and 20240301 become dates; other numbers stay numbers."""
    if unit is None and _is_compact(text):
        compact = read_dates(text).day_first
        if compact.notna().sum() == text.notna().sum():
            return compact
    numbers = _numbers(text)
    floats = numbers.to_numpy(float, na_value=np.nan)
    if unit == "excel":
        ticks, unit = pd.Series(np.round((floats - _DAYS_1900_TO_1970) * 86_400_000)), "ms"
    elif unit := unit or is_epoch(floats):
        ticks = numbers
        if numbers.dtype.kind == "f" and unit in ("s", "ms"):
            ticks, unit = pd.Series(np.round(floats * (10**6 // _PER_SECOND[unit]))), "us"
    elif numbers.dtype.kind == "i" and not numbers.hasnans:
        return pd.Index(numbers.to_numpy(np.int64))
    else:
        return pd.Index(np.where(np.isfinite(floats), floats, np.nan))
    # Whatever lies outside the years that pandas holds is reported as unreadable.
    within = np.abs(ticks.to_numpy(float, na_value=np.nan)) < 9.2e9 * _PER_SECOND[unit]
    whole = ticks.where(within, 0).to_numpy(np.int64).astype(f"datetime64[{unit}]")
    return pd.DatetimeIndex(whole).where(within).as_unit("ns" if unit == "ns" else "us")


def _is_compact(text: pd.Series) -> bool:
    pattern = r"(19|20)\d{6}(\d{4}|\d{6})?"
    return all(part.str.fullmatch(pattern).all() for part in (text.dropna()[:1], text.dropna()))


def _numbers(text: pd.Series) -> pd.Series:
    """Whole numbers stay whole, since a float cannot hold nanoseconds since 1970."""
    for kind in (pa.int64(), pa.float64()):
        with contextlib.suppress(pa.ArrowInvalid):
            return pd.Series(pa.array(text).cast(kind), dtype=pd.ArrowDtype(kind))
    numbers = [read_number(fold(cell)) for cell in text.fillna("")]
    sign = sole(proven_signs(filter(None, numbers)))
    if sign is None and any(number and not number.sign for number in numbers):
        sign = "."  # Beside whole numbers, 1,234 is a count.
    return pd.Series([n.given(sign or n.sign) if n else np.nan for n in numbers])


def _has_year_first(dates: Dates, hint: bool, day_first: bool | None) -> bool:
    """Whether dates such as 24-03-01 lie closest together when read with the year first."""
    if dates.year_first is None:
        return False

    def fit(time: pd.DatetimeIndex) -> tuple[int, int]:
        return time.isna().sum(), (time.max() - time.min()).days if time.notna().any() else 0

    own, other = fit(dates.year_first), min(fit(dates.day_first), fit(dates.month_first))
    if hint or day_first is not None:  # Training has settled it, unless the dates are impossible.
        return own[0] <= other[0] if hint else own[0] < other[0]
    return own < other


def _in_order(
    dates: Dates, day_first: bool | None, hint: bool | None, text: pd.Series, place: Place
) -> tuple[pd.Index, bool | None]:
    by_day, by_month, dotted, by_year = dates
    hint = True if hint is None and by_year is not None else hint
    if by_day.equals(by_month):
        return by_day, None
    if day_first is None:
        if (lead := by_day.notna().sum() - by_month.notna().sum()) != 0:
            day_first = bool(lead > 0)
        elif (by_day.isna() != by_month.isna()).any():
            day_first = bool(by_day.notna()[(by_day.isna() != by_month.isna()).argmax()])
        elif _crosses_midnight(by_day) != _crosses_midnight(by_month):
            day_first = _crosses_midnight(by_day)
        elif (day_first := True if dotted else hint) is None:
            row = int((by_day.notna() & (by_day != by_month)).argmax())
            raise Undecided(
                f"{place(row)}: {quoted(text.iloc[row])} could have the day or the month first:"
                " say which with --day_first=true or --day_first=false"
            )
    return by_day if day_first else by_month, day_first


def _crosses_midnight(time: pd.DatetimeIndex) -> bool:
    """Whether close readings run on from one day to the next, and never leap a month."""
    known = time.dropna()
    steps = abs(known[1:] - known[:-1])
    day = pd.Timedelta(days=1)
    return known.normalize().nunique() > 1 and steps.median() < day and steps.max() < 4 * day


class _Parts:
    """The groups of a pattern in each row. A row that does not match has them all empty."""

    def __init__(self, text: pa.Array, pattern: str) -> None:
        self._groups = pc.extract_regex(text, pattern)
        self.matched: Mask = self._groups.is_valid().to_numpy(zero_copy_only=False)

    def words(self, name: str) -> tuple[list[str], Numbers]:
        encoded = pc.struct_field(self._groups, name).fill_null("").dictionary_encode()
        return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()

    def numbers(self, name: str) -> tuple[Numbers, Numbers]:
        """A group's value, and how many digits spelt it: none, for a month's name."""
        words, codes = self.words(name)
        values = [int(w[:9] or 0) if not w.isalpha() else MONTHS.index(w[:3]) + 1 for w in words]
        digits = [0 if word.isalpha() else len(word) for word in words]
        return np.array(values, int)[codes], np.array(digits, int)[codes]

    def has(self, name: str, start: str) -> Mask:
        words, codes = self.words(name)
        return np.array([word.startswith(start) for word in words], bool)[codes]

    def clock(self) -> tuple[np.ndarray, Numbers, Mask]:
        """The time of day, its hour, and whether it is possible."""
        hour, minute, second = (self.numbers(name)[0] for name in ("hour", "minute", "seconds"))
        morning, evening = self.has("half", "a"), self.has("half", "p")
        possible = (minute < 60) & (second <= 60) & ~(morning & (hour > 12))
        hour = np.where(morning | evening, hour % 12 + 12 * evening, hour)
        fraction = pc.struct_field(self._groups, "fraction").fill_null("")
        micro = pc.utf8_slice_codeunits(pc.utf8_rpad(fraction, 6, "0"), 0, 6).cast(pa.int64())
        total = ((hour * 60 + minute) * 60 + second) * 10**6 + micro.to_numpy()
        return total.astype("timedelta64[us]"), hour, possible & self.matched


def read_dates(cells: pd.Series) -> Dates:
    """`cells` is trimmed text in which a gap is null."""
    text = _arrow(cells)
    try:
        utc = pc.all(pc.ends_with(text, "Z")).as_py()
        moments = text.cast(pa.timestamp("us", "UTC" if utc else None))
        iso = pd.DatetimeIndex(moments.to_numpy(zero_copy_only=False), tz=UTC if utc else None)
        return Dates(iso, iso)
    except pa.ArrowInvalid:
        pass
    text = _folded(text)
    parts = _Parts(text, MOMENT)
    if not parts.matched.all():
        for pattern, replacement in REWRITES:
            text = pc.replace_substring_regex(text, pattern, replacement)
        parts = _Parts(text, MOMENT)
    (one, digits), (two, middle_digits), (three, last_digits) = map(
        parts.numbers, ("first", "second", "third")
    )
    clock, hour, possible = parts.clock()
    long_year = digits == 4
    possible &= (hour <= 24) & (long_year | (last_digits > 1))
    offsets, zoned = _offsets(parts)

    def reading(day_first: bool, year_first: Mask) -> pd.DatetimeIndex:
        year = np.where(year_first, one, three)
        year = np.where(np.where(year_first, digits, last_digits) == 4, year, _century(year) + year)
        month_second = year_first | (middle_digits == 0) | ((digits > 0) & day_first)
        month = np.where(month_second, two, one)
        day = np.where(year_first, three, np.where(month_second, one, two))
        start = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
        date = start.astype("datetime64[D]") + (day - 1) * _DAY
        real = possible & (month >= 1) & (month <= 12) & (date.astype("datetime64[M]") == start)
        return _localised(np.where(real, date + clock, _NAT), offsets, zoned)

    # In 24-03-01 the year could be at either end.
    short = (digits == 2) & (middle_digits > 0) & (last_digits == 2) & parts.has("mark", "-")
    by_year = reading(True, long_year | short) if short.any() else None
    dotted = bool(parts.has("mark", ".").any())
    return Dates(reading(True, long_year), reading(False, long_year), dotted, by_year)


def _century(year: Numbers) -> Numbers:
    return np.where(year < 69, 2000, 1900)


def read_clock(cells: pd.Series) -> pd.TimedeltaIndex:
    """Times of day, or durations, that come without a date."""
    parts = _Parts(_folded(_arrow(cells)), CLOCK)
    clock, _, possible = parts.clock()
    clock = clock + parts.numbers("days")[0] * _DAY
    return pd.TimedeltaIndex(np.where(possible, clock, np.timedelta64("NaT", "us")))


def _arrow(cells: pd.Series) -> pa.Array:
    text = pa.array(cells)
    return text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text


def _folded(text: pa.Array) -> pa.Array:
    text = pc.utf8_lower(pc.utf8_normalize(text, "NFKC"))
    return pc.replace_substring_regex(text, r"\s\s+", " ")


def _offsets(parts: _Parts) -> tuple[Numbers, Mask]:
    """Each row's minutes ahead of UTC, and whether the row tells them."""
    zones, zone_codes = parts.words("zone")
    hours = _ZONE_HOURS | ({"cst": -6} if "cdt" in zones else {})
    named = np.array([hours.get(zone, np.nan) * 60 for zone in zones], float)[zone_codes]
    offsets, offset_codes = parts.words("offset")
    stated = np.array(list(map(_minutes, offsets)), float)[offset_codes]
    minutes = np.where(np.isnan(stated), named, stated)
    return np.nan_to_num(minutes).astype(int), ~np.isnan(minutes)


def _minutes(offset: str) -> float:
    if not offset:
        return np.nan
    digits = offset[1:].replace(":", "")
    minutes = int(digits) * 60 if len(digits) <= 2 else int(digits[:-2]) * 60 + int(digits[-2:])
    return np.nan if minutes >= 24 * 60 else -minutes if offset[0] == "-" else minutes


def _localised(local: np.ndarray, offsets: Numbers, has_zone: Mask) -> pd.DatetimeIndex:
    if not (has_zone & ~np.isnat(local)).any():
        return pd.DatetimeIndex(local)
    # Among rows with a zone, one without it is no known instant.
    utc = np.where(has_zone, local - offsets.astype("timedelta64[m]"), _NAT)
    return _in_spelt_zone(pd.DatetimeIndex(utc).tz_localize(UTC), offsets)


def _in_spelt_zone(utc: pd.DatetimeIndex, minutes: np.ndarray) -> pd.DatetimeIndex:
    """Instants in the zone that gives each the offset it was spelt with. If none does, in UTC."""
    known = np.flatnonzero(utc.notna())
    changes = np.flatnonzero(np.diff(minutes[known]))[:50]
    if not len(changes):
        return utc.tz_convert(timezone(timedelta(minutes=int(minutes[known[:1]].sum()))))
    sample = known[np.r_[changes, changes + 1]]
    sample = sample[(utc[sample].year > 1) & (utc[sample].year < 9999)]  # as far as zones reach
    spelt = list(zip(utc[sample].floor("s").to_pydatetime(), minutes[sample] * 60, strict=True))
    for names in (lambda: _USUAL_ZONES, lambda: sorted(zoneinfo.available_timezones())):
        with contextlib.suppress(zoneinfo.ZoneInfoNotFoundError, OverflowError):
            for zone in map(zoneinfo.ZoneInfo, names()):
                if all(t.astimezone(zone).utcoffset().total_seconds() == s for t, s in spelt):
                    return utc.tz_convert(zone)
    return utc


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
            if self._zone and time is not None and getattr(time, "tzinfo", None):
                return time.astimezone(self._zone)
        except (ValueError, OverflowError, re.error):
            return None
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
