"""Reading dates from text, a whole column at once."""

import contextlib
import zoneinfo
from datetime import UTC, timedelta, timezone
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Int

from jaxad.io.cells import CLOCK, MOMENT, MONTHS, REWRITES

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


class Dates(NamedTuple):
    """A column read with the day first and with the month first. What cannot be read is NaT."""

    day_first: pd.DatetimeIndex
    month_first: pd.DatetimeIndex
    dotted: bool = False
    year_first: pd.DatetimeIndex | None = None  # for dates such as 24-03-01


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
    spelt = list(zip(utc[sample].floor("s").to_pydatetime(), minutes[sample] * 60, strict=True))
    for names in (lambda: _USUAL_ZONES, lambda: sorted(zoneinfo.available_timezones())):
        with contextlib.suppress(zoneinfo.ZoneInfoNotFoundError, OverflowError):
            for zone in map(zoneinfo.ZoneInfo, names()):
                if all(t.astimezone(zone).utcoffset().total_seconds() == s for t, s in spelt):
                    return utc.tz_convert(zone)
    return utc
