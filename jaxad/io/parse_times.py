"""A column of times, however it is spelt."""

import contextlib
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxad.errors import JaxadError
from jaxad.io.cells import GAP_WORDS, Undecided, fold, quoted, read_number
from jaxad.io.grid import as_text, row_number
from jaxad.io.parse_dates import Dates, read_clock, read_dates
from jaxad.io.parse_numbers import proven_signs, sole

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# From 1979 to 2103. Smaller numbers are more likely time elapsed.
_EPOCH_SECONDS = (3e8, 4.2e9)
_SHORT_YEAR = re.compile(r"\d\d?-\d\d?-\d\d(?!\d)")
_DAYS_1900_TO_1970 = 25_569  # as a spreadsheet counts them

Place = Callable[[int], str]


class Times(NamedTuple):
    time: pd.Index | None  # None if the text was not understood
    text: pd.Index
    day_first: bool | None = None  # if the order mattered
    year_first: bool = False  # as in 24-03-01
    since_1970: bool = False  # whether they were such numbers, and so are in UTC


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
