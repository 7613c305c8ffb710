"""A column of times, however it is spelt."""

import contextlib
import functools
import itertools
import re
import warnings
import zoneinfo
from collections.abc import Callable, Sequence
from dataclasses import replace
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
    GAPS,
    MOMENT,
    MONTHS,
    REWRITES,
    Undecided,
    fold,
    quoted,
    read_number,
)
from jaxad.io.grid import TEXT, Column, Grid, as_text, cell_text, place_of
from jaxad.io.options import ReadOptions
from jaxad.io.parse_numbers import proven_signs, sole
from jaxad.io.schema import Schema

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# From 1979 to 2103. Smaller numbers are more likely time elapsed.
_EPOCH_SECONDS = (3e8, 4.2e9)
_SHORT_YEAR = re.compile(r"\d\d?-\d\d?-\d\d(?!\d)")
_DAYS_1900_TO_1970 = 25_569  # as a spreadsheet counts them
_MOST_FAILURES = 20
_NOTHING_KNOWN = Schema(())
_CURE = ": check --day_first=, or set --time_format= or --time_column=none"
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
    time: Any  # an Index, or an array of a stream's few datetimes; None if not understood
    text: Any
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
    if isinstance(time, pd.DatetimeIndex):
        return time
    for row in np.flatnonzero(text != "").tolist():
        raise _unreadable(place_of(row), text[row])
    return pd.DatetimeIndex([pd.NaT] * len(text))


def read_times(
    columns: Sequence[pd.Series],
    time_format: str | None = None,
    day_first: bool | None = None,
    known: Schema = _NOTHING_KNOWN,
    place: Place = place_of,
) -> Times:
    """From one column, or a date and a time of day. What is `known` settles only doubts."""
    text, year_first = as_text(columns[0]), known.year_first
    if columns[1:]:
        clock = as_text(columns[1]).array
        text = (text.str.removesuffix(" 00:00:00") + " " + clock).str.strip()
    text = text.reset_index(drop=True)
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
    elif known.legacy and _SHORT_YEAR.match(text.iloc[filled.argmax()]):
        return Times(None, shown)
    else:
        dates = _read_dates(text)
        if day_first is None and _has_year_first(dates, known):
            time, year_first = dates.year_first, True
        else:
            time, order = _in_order(dates, day_first, known.day_first, text, place)
            year_first = False
        if time.isna().all() and day_first is None:
            time = _read_clock(text)
    if (unread := filled & time.isna()).any():
        if time_format is None and day_first is None and not time.notna().any():
            return Times(None, shown)
        row = int(unread.argmax())
        raise _unreadable(place(row), shown[row])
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


def _unreadable(place: str, cell: str, cure: str = _CURE) -> JaxadError:
    return JaxadError(f"{place}: {quoted(cell)} cannot be read as a time like the others{cure}")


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
        compact = _read_dates(text).day_first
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


def _has_year_first(dates: Dates, known: Schema) -> bool:
    """Whether dates such as 24-03-01 lie closest together when read with the year first."""
    if dates.year_first is None:
        return False

    def fit(time: pd.DatetimeIndex) -> tuple[int, int]:
        return time.isna().sum(), (time.max() - time.min()).days if time.notna().any() else 0

    own, other = fit(dates.year_first), min(fit(dates.day_first), fit(dates.month_first))
    # Training has settled it, unless the dates are impossible.
    if known.year_first:
        return own[0] <= other[0]
    return own < other if known.day_first is None else own[0] < other[0]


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

    def read(self, name: str, meaning: Callable[[str], Any], kind: type = int) -> np.ndarray:
        """What a group means in each row. It has few different words, and each is read once."""
        words = pc.struct_field(self._groups, name).fill_null("").dictionary_encode()
        meanings = list(map(meaning, words.dictionary.to_pylist()))
        return np.array(meanings, kind)[words.indices.to_numpy()]

    def numbers(self, *names: str) -> list[Numbers]:
        return [self.read(name, _number_or_month) for name in names]

    def clock(self) -> tuple[np.ndarray, Numbers, Mask]:
        """The time of day, its hour, and whether it is possible."""
        hour, minute, second = self.numbers("hour", "minute", "seconds")
        half = self.read("half", lambda word: {"a": 0, "p": 12}.get(word, -1))
        possible = (minute < 60) & (second <= 60) & ~((half == 0) & (hour > 12))
        hour = np.where(half < 0, hour, hour % 12 + half)
        fraction = pc.struct_field(self._groups, "fraction").fill_null("")
        micro = pc.utf8_slice_codeunits(pc.utf8_rpad(fraction, 6, "0"), 0, 6).cast(pa.int64())
        total = ((hour * 60 + minute) * 60 + second) * 10**6 + micro.to_numpy()
        return total.astype("timedelta64[us]"), hour, possible & self.matched


def _digits(word: str) -> int:
    return len(word) if word.isdecimal() else 0


def _number_or_month(word: str) -> int:
    return MONTHS.index(word[:3]) + 1 if word.isalpha() else int(word[:9] or 0)


def _read_dates(cells: pd.Series) -> Dates:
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
    names = ("first", "second", "third")
    one, two, three = parts.numbers(*names)
    digits, middle_digits, last_digits = (parts.read(name, _digits) for name in names)
    clock, hour, possible = parts.clock()
    long_year = digits == 4
    possible &= (hour <= 24) & (long_year | (last_digits > 1))
    # Each row's minutes ahead of UTC, if it tells them.
    hours = _ZONE_HOURS | ({"cst": -6} if pc.any(pc.match_substring(text, "cdt")).as_py() else {})
    named = parts.read("zone", lambda zone: 60 * hours.get(zone, np.nan), float)
    offsets = np.where(np.isnan(stated := parts.read("offset", _minutes, float)), named, stated)

    def reading(day_first: bool, year_first: Mask) -> pd.DatetimeIndex:
        year = np.where(year_first, one, three)
        year = np.where(np.where(year_first, digits, last_digits) == 4, year, full_year(year))
        month_second = year_first | (middle_digits == 0) | ((digits > 0) & day_first)
        month = np.where(month_second, two, one)
        day = np.where(year_first, three, np.where(month_second, one, two))
        start = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
        date = start.astype("datetime64[D]") + (day - 1) * _DAY
        real = possible & (month >= 1) & (month <= 12) & (date.astype("datetime64[M]") == start)
        return _localised(np.where(real, date + clock, _NAT), offsets)

    mark = parts.read("mark", str.strip, str)
    # In 24-03-01 the year could be at either end.
    short = (digits == 2) & (middle_digits > 0) & (last_digits == 2) & (mark == "-")
    by_year = reading(True, long_year | short) if short.any() else None
    dotted = bool((mark == ".").any())
    return Dates(reading(True, long_year), reading(False, long_year), dotted, by_year)


def full_year(year: Any) -> Any:
    """The year that two digits stand for, as `strptime` has it."""
    return year + np.where(year < 69, 2000, 1900)


def _read_clock(cells: pd.Series) -> pd.TimedeltaIndex:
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


def _minutes(offset: str) -> float:
    if not offset:
        return np.nan
    digits = offset[1:].replace(":", "")
    minutes = int(digits) * 60 if len(digits) <= 2 else int(digits[:-2]) * 60 + int(digits[-2:])
    return np.nan if minutes >= 24 * 60 else -minutes if offset[0] == "-" else minutes


def _localised(local: np.ndarray, offsets: np.ndarray) -> pd.DatetimeIndex:
    """Instants in the zone that gives each the offset it was spelt with. If none does, in UTC."""
    if (np.isnan(offsets) | np.isnat(local)).all():
        return pd.DatetimeIndex(local)
    # Among rows with a zone, one without it is no known instant.
    minutes = np.nan_to_num(offsets).astype(int)
    utc = pd.DatetimeIndex(local - minutes.astype("m8[m]"), tz=UTC).where(~np.isnan(offsets))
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


class TimeReader:
    """Reads one source's times, with what training and its own earlier rows showed about them."""

    def __init__(self, schema: Schema, options: ReadOptions) -> None:
        self._known, self._options, self._zone = schema, options, zone_of(schema.zone)
        self._has_times = self._has_order = False
        self._quick: Callable[[str], Any] | None = None
        self._latest: tuple[str, Any] = ("", None)
        self._failures = 0

    def __call__(self, grid: Grid, columns: list[Column]) -> Times:
        if grid.is_small:
            return self._few(grid, columns)
        times, known = self._column(columns, grid.place), self._known
        if known.channels and (times.day_first is not None or times.year_first):
            if grid.first_row and self._has_order and times.day_first != known.day_first:
                raise JaxadError(
                    f"from {grid.place(0)} on, the dates show that the earlier ones were misread:"
                    f" set --day_first={str(bool(times.day_first)).lower()}"
                )
            self._known = replace(known, day_first=times.day_first, year_first=times.year_first)
            self._has_order = True
        return times

    def _column(self, columns: list[pd.Series], place: Place = place_of) -> Times:
        times, options, known, zone = None, self._options, self._known, self._zone
        if options.time_format is None and known.time_format:
            with contextlib.suppress(JaxadError):  # This file may spell its times in a usual way.
                times = read_times(columns, known.time_format, options.day_first, known, place)
        times = times or read_times(columns, options.time_format, options.day_first, known, place)
        # One zone throughout keeps a time's spelling the same in every file, block and line.
        time = times.time
        if zone and times.since_1970 and zone != UTC:
            time = time.tz_localize(UTC)
        if zone and getattr(time, "tz", None) and columns[0].dtype.kind != "M":
            return times._replace(time=time.tz_convert(zone))
        return times

    def _few(self, grid: Grid, columns: list[Column]) -> Times:
        """A stream's times, one by one. Making an Index of dates would take as long as all else."""
        texts, times = list(map(cell_text, columns[0])), []
        if columns[1:]:
            pairs = zip(texts, map(cell_text, columns[1]), strict=True)
            texts = [f"{day.removesuffix(' 00:00:00')} {clock}".strip() for day, clock in pairs]
        for row, (cell, text) in enumerate(zip(columns[0], texts, strict=True)):
            is_time = isinstance(cell, datetime) and not columns[1:]
            times.append(None if not text else cell if is_time else self._one(text))
            if times[-1] is not None:
                self._has_times = True
            elif self._has_times and fold(text) not in GAPS:
                raise _unreadable(grid.place(row), text, cure="")
        kinds = {str(getattr(time, "tzinfo", "no date")) for time in times if time is not None}
        if len(kinds) > 1 or ("no date" in kinds and None in times):
            return self._column([pd.Series(texts)], grid.place)
        time = pd.Index(times) if "no date" in kinds else np.array(times, object) if kinds else None
        return Times(time, np.array(texts, object))

    def _one(self, text: str) -> Any:
        """The full rules take milliseconds, so a quick way that has agreed with them goes first."""
        if text != self._latest[0]:
            time = self._quickly(self._quick, text)
            # In a spelling that is never understood, only now and then is another try worth it.
            if time is None and (self._failures < _MOST_FAILURES or self._failures % 100 == 0):
                time = self._fully(text)
            self._latest, self._failures = (text, time), (self._failures + 1) * (time is None)
        return self._latest[1]

    def _quickly(self, read: Callable[[str], Any] | None, text: str) -> Any:
        try:
            time: Any = read(text) if read else None
            if self._zone and getattr(time, "tzinfo", None):
                return time.astimezone(self._zone)
        except (ValueError, OverflowError, re.error):
            return None
        return time if time == time else None

    def _fully(self, text: str) -> Any:
        try:
            times = self._column([pd.Series([text], dtype=TEXT)])
            if times.time is None:
                return None
            time = times.time[0]
        except (JaxadError, NotImplementedError):  # No zone reaches beyond the year 9999.
            return None
        if times.day_first is not None:  # A day over 12 settles the order for later lines too.
            self._known = replace(self._known, day_first=times.day_first)
        ways: list[Callable[[str], Any]] = [datetime.fromisoformat, _number, _time_of_day]
        for zone, scale in itertools.product((None, UTC), _PER_SECOND.values()):
            ways.append(functools.partial(_since_1970, zone, scale))
        ways += [functools.partial(_strptime, spelling) for spelling in self._spellings(text)]
        self._quick = next((way for way in ways if self._quickly(way, text) == time), None)
        return time

    def _spellings(self, text: str) -> list[str]:
        known, long_year = self._known, text[:4].isdecimal()
        if given := self._options.time_format or known.time_format:
            return [given]
        if not (long_year or known.year_first) and known.day_first is None:
            return []  # 03/03 would agree with either order.
        with warnings.catch_warnings(action="ignore"):
            guess = guess_datetime_format(text, bool(known.day_first) and not long_year)
        # pandas guesses no year of two digits, and no clock with points.
        order = "ymd" if known.year_first else "dmy" if known.day_first else "mdy"
        dates = ["%" + f"{mark}%".join(order.replace("y", y)) for mark in "-/." for y in "yY"]
        clocks = (" %H:%M:%S", " %H:%M", " %H.%M.%S", "")
        return [*map("".join, itertools.product(dates, clocks)), *filter(None, [guess])]


def _number(text: str) -> float:
    return int(text) if text.isdecimal() else float(text)


def _time_of_day(text: str) -> pd.Timedelta | None:
    if text[-1] in "Mm":
        return pd.Timedelta(datetime.strptime(text, "%I:%M:%S %p") - datetime(1900, 1, 1))
    if not re.match(CLOCK, text):  # pandas would take much else for one
        return None
    return pd.Timedelta(text if text.count(":") > 1 else f"{text}:00")


def _since_1970(zone: tzinfo | None, per_second: float, text: str) -> datetime:
    return datetime(1970, 1, 1, tzinfo=zone) + timedelta(seconds=float(text) / per_second)


def _strptime(spelling: str, text: str) -> datetime:
    return datetime.strptime(text, spelling)
