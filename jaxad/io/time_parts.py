"""Times that are spread over several columns, such as Year, Month, Day and Hour."""

import functools
import re
from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np
import pandas as pd

from jaxad.io.cells import MONTHS, fold
from jaxad.io.column_names import words_of
from jaxad.io.grid import TEXT, Column, Grid, cell_text, distinct
from jaxad.io.parse_numbers import numbers_if_any
from jaxad.io.parse_times import full_year

# Each part's usual names and its largest value. `mm` is the month, and after that the minute.
_PARTS = {
    "year": (r"year|yr|yy|yyyy|jahr|año|année", 2200),
    "month": (r"month|mo|mon|mn?th|mm|monat|mes|mois", 12),
    "day": (
        r"day( ?of ?(the )?(month|year))?|dd|dy|doy|j(ulian)? ?day|julian|yday|tag|día|jour",
        366,
    ),
    "hour": (r"hour( of day| ending)?|hr|hh|stunde", 24),
    "minute": (r"minute|min|mn|mi|mm", 59),
    "second": (r"second|sec|ss|sekunde", 61),
    "clock": (r"hh ?mm|h(ou)?r ?mi?n(ute)?|time( hhmm)?", 2400),
}


@functools.lru_cache(64)
def _parts_named(names: tuple[str, ...]) -> dict[str, int]:
    found: dict[str, int] = {}
    for position, name in enumerate(names):
        words = re.sub(r" (utc|lst|local)$| \d+$", "", words_of(name))
        parts = (p for p in _PARTS if p not in found and re.fullmatch(_PARTS[p][0], words))
        if part := next(parts, None):
            found[part] = position
    return found


def are_parts(names: tuple[str, ...]) -> bool:
    """Whether these name parts of a time, all but one that may be a whole date or time of day."""
    return len(_parts_named(names)) >= len(names) - 1


def find_parts(grid: Grid, free: Sequence[int]) -> tuple[list[int], list[int]]:
    """The columns of numbers that make up a date, and those that make up a time of day."""
    named = _parts_named(tuple(grid.names[position] for position in free))
    found = {part: free[at] for part, at in named.items() if _fits(grid.columns[free[at]], part)}
    dated = [found[part] for part in ("year", "month", "day") if part in found]
    clock = [found["clock"]] if "clock" in found and "hour" not in found else []
    for part in ("hour", "minute", "second") if not clock else ():
        if part not in found:
            break
        clock.append(found[part])
    return dated if {"year", "day"} <= found.keys() else [], clock


def _fits(cells: pd.Series, part: str) -> bool:
    some = cells.iloc[:: max(1, len(cells) // 2003)]
    if (values := None if cells.dtype.kind in "Mm" else numbers_if_any(some)) is None:
        return part == "month" and all(fold(str(cell))[:3] in MONTHS for cell in distinct(some)[1])
    values = values[~np.isnan(values)]
    if not len(values) or values.min() < 0 or values.max() > _PARTS[part][1]:
        return False
    if part == "clock" and ((values % 100 >= 60).any() or values.max() < 100):
        return False
    return part in ("hour", "second") or not (values % 1).any()


def whole_times(names: tuple[str, ...], columns: list[Column]) -> list[Column]:
    """The columns as a date and a time of day, if they are smaller parts; else as they are."""
    parts = _parts_named(names)
    first = [cell_text(cell) for cell in columns[-1][:1]]
    if not ({"year", "hour"} & parts.keys() or ("clock" in parts and "".join(first).isdecimal())):
        return columns
    if "year" not in parts and not "".join(first).replace(".", "", 1).isdecimal():
        return columns  # A column called Hour may hold whole times of day.
    text = [_spelt(cells) for cells in columns]
    zeros = ["0"] * len(text[0])

    def part(name: str) -> list[str]:
        return text[parts[name]] if name in parts else zeros

    dates = text[0]
    if {"year", "day"} <= parts.keys():
        months = part("month") if "month" in parts else [None] * len(dates)
        dates = list(map(functools.cache(_date), part("year"), months, part("day")))
    joined = [dates]
    if "hour" in parts and ":" not in "".join(first):
        joined.append(list(map(functools.cache(_clock), *map(part, ("hour", "minute", "second")))))
    elif len(text) - 1 not in map(parts.get, ("year", "month", "day")):
        joined.append([f"{c[:-2]:0>2}:{c[-2:]:0>2}" if _is_hhmm(c) else c for c in text[-1]])
    few = not isinstance(columns[0], pd.Series)
    return joined if few else [pd.Series(cells, dtype=TEXT) for cells in joined]


def _spelt(cells: Column) -> list[str]:
    codes, found = distinct(cells)
    return np.array([str(cell).removesuffix(".0") for cell in found], object)[codes].tolist()


def _is_hhmm(cell: str) -> bool:
    return cell.isdecimal() and len(cell) <= 4


def _clock(hour: str, minute: str, second: str) -> str:
    if decimal := re.fullmatch(r"(\d+)(\.\d+)", hour):
        hour, minute = decimal[1], str(min(59, round(60 * float(decimal[2]))))
    return f"{hour:0>2}:{minute:0>2}:{second:0>2}" if hour else ""


def _date(year: str, month: str | None, day: str) -> str:
    """Without a month, the day is that of the year."""
    if year.isdecimal() and len(year) <= 2:
        year = str(full_year(int(year)))
    if month is None and _is_hhmm(year) and _is_hhmm(day) and 0 < int(year) < 9000:
        return str(date(int(year), 1, 1) + timedelta(int(day) - 1))
    return f"{year}-{month or '':0>2}-{day:0>2}" if year or day else ""
