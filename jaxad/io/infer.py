"""Inferring a schema from the first table: its channels, with their states and units."""

import dataclasses
import re
from collections.abc import Sequence
from datetime import UTC
from typing import Any

import numpy as np
import pandas as pd

from jaxad.errors import JaxadError
from jaxad.io import shapes
from jaxad.io.cells import (
    MOST_STATES,
    MULTIPLES,
    SWITCHES,
    Gaps,
    Unit,
    code_of,
    common_scale,
    duration,
    fold,
    is_measure,
    kind_of,
    number_in,
    split_unit,
    state_of,
)
from jaxad.io.column_names import absent, listed, require, suggests
from jaxad.io.column_roles import ROWS_OF_A_COUNT
from jaxad.io.grid import INDEX, Codes, Grid, Plan, distinct, is_blank, is_numeric
from jaxad.io.options import SWITCHED, ReadOptions
from jaxad.io.parse_numbers import Part, numbers_if_any
from jaxad.io.parse_times import Times, zone_name
from jaxad.io.plan import series_parts
from jaxad.io.schema import Schema, check_channels
from jaxad.notes import Note

_LABVIEW_MARGINS = ("X_Value", "Comment")  # It writes these whether or not they are used.
_MARKER = re.compile(r"\$RT_\w+\$")  # WinCC logs its own starts and stops as series.
_CELLS_JUDGED = 5000


def infer_schema(
    grid: Grid, plan: Plan, times: Times | None, options: ReadOptions
) -> tuple[Schema, list[Part], dict[str, str]]:
    """The schema, its channels' cells, and why each other column or series is left out.

    What only the readings show is added by `with_readings`.
    """
    long, gaps = bool(plan.series), Gaps(options.na_values, long=bool(plan.series))
    if long:  # What these flags name that is no column is a series.
        columns, ignore = (absent(names, plan.names) for names in (options.columns, options.ignore))
        options = dataclasses.replace(options, columns=columns, ignore=ignore)
    parts, left_out = _series(grid, plan, options) if long else _columns(grid, plan, options)
    check_channels(len(parts))
    states, found, texts = dict[str, Any](), dict[str, str](), dict[str, Any]()
    for name, cells, *_ in parts:
        if cells.dtype.kind == "m":
            found[name] = "s"
        elif not is_numeric(cells) and cells.dtype.kind != "M":
            codes, words = distinct(cells)
            some = [str(word) for word in words[:: max(1, len(words) // _CELLS_JUDGED)]]
            if _is_text(some, len(cells), gaps, unit := _shared_unit(some, gaps)):
                kinds = _states(codes, words, gaps, chosen=bool(options.columns))
                (texts if isinstance(kinds, str) else states)[name] = kinds
            elif unit is not None:
                found[name] = unit
    for name, why in texts.items() if options.columns else ():
        raise JaxadError(f"--columns names {name!r}, which is {why}: take it out")
    parts = [part for part in parts if part.name not in texts]
    order = {name: position for position, name in enumerate(plan.names)}
    left_out = {plan.names[i]: why for i, why in plan.left_out.items()} | left_out | texts
    left_out = dict(sorted(left_out.items(), key=lambda item: order.get(item[0], len(order))))
    if not parts:
        raise JaxadError(_no_readings(grid, left_out))
    channels = tuple(part.name for part in parts)
    plan.notes += [Note("columns of text were left out", detail=listed(list(texts)))] * bool(texts)
    times = times or Times(None, None)
    schema = Schema(
        channels=channels,
        named=grid.named or long,
        columns=tuple(grid.names[: grid.width]),
        optional_columns=grid.optional,
        time_columns=plan.titles(plan.time),
        label_column=next(iter(plan.titles(plan.label)), None),
        states=states,
        units=found,
        multiples=tuple(n for n in found if found[n] in MULTIPLES and not suggests(n, "heat")),
        na_values=tuple(options.na_values),
        header=grid.header,
        encoding=options.encoding if grid.lines is not None else None,
        delimiter=grid.delimiter,
        day_first=options.day_first if times.day_first is None else times.day_first,
        time_format=options.time_format,
        anomaly_label=options.anomaly_label,
        header_row=int(options.header_row or 0) or None,
        sheet=options.sheet,
        year_first=times.year_first,
        zone=zone_name(UTC if times.since_1970 else getattr(times.time, "tz", None)),
        group_columns=plan.titles(plan.groups),
        name_columns=plan.titles(plan.series),
        value_column=plan.names[plan.values[0]] if long else None,
        further_values=plan.titles(plan.values[1:]),
        on_grid=bool(grid.declared and grid.declared.on_grid),
        ignored=tuple(plan.names[i] for i, why in plan.left_out.items() if why == "ignored"),
        turned_off=tuple(name for name in SWITCHED if options.is_off(name)),
    )
    return schema, parts, left_out


def with_readings(schema: Schema, readings: Sequence[np.ndarray], decimal: str | None) -> Schema:
    """The schema, with the channels that are blank, and those in which true and false can stand."""
    blank, truths = [], []
    for name, column in zip(schema.channels, readings, strict=True):
        # The first rows rule most channels out, which saves a pass over the table.
        if all(((some == 0) | (some == 1) | np.isnan(some)).all() for some in (column[:9], column)):
            truths.append(name)
            blank += [name] * bool(np.isnan(column).all())
    return dataclasses.replace(schema, blank=tuple(blank), truths=tuple(truths), decimal=decimal)


def widened(schema: Schema, parts: list[Part], gaps: Gaps) -> Schema:
    """The schema, with as many of another training table's states as there is room for."""
    states, blank = dict(schema.states), set(schema.blank)
    for name, cells, *_ in parts:
        if name in states and not is_numeric(cells):
            words = {fold(str(word)) for word in distinct(cells)[1]} - gaps.among_words
            new = {w for w in map(state_of, words) if code_of(w, states[name]) == len(states[name])}
            states[name] = (*states[name], *sorted(new))[:MOST_STATES]
        elif name in blank:
            found = (number_in(word, gaps, Unit()) for word in distinct(cells)[1])
            blank -= {name} if any(one and one.value == one.value for one in found) else set()
    return dataclasses.replace(schema, states=states, blank=tuple(sorted(blank)))


def _columns(grid: Grid, plan: Plan, options: ReadOptions) -> tuple[list[Part], dict[str, str]]:
    parts, left_out = [Part(grid.names[i], grid.columns[i]) for i in plan.channels], {}
    groups = shapes.series_codes(grid, plan.groups)
    for name, cells, *_ in parts if not options.columns else ():
        if name in _LABVIEW_MARGINS and is_blank(cells):
            left_out[name] = "blank"
        elif grid.named and not options.counters and _counts_rows(name, cells, groups):
            left_out |= {name: INDEX} if len(left_out) + 1 < len(parts) else {}
    return [part for part in parts if part.name not in left_out], left_out


def _counts_rows(name: str, cells: pd.Series, groups: Codes) -> bool:
    """Whether a column numbers the rows of each group, wherever it stands or starts."""
    named = suggests(name, "id", "cycle") or suggests(name, "maybe index")
    if len(cells) < ROWS_OF_A_COUNT * (1 if named else 3) or cells.dtype.kind in "Mm":
        return False
    for rows in (slice(1000), slice(None)):  # The first rows rule most columns out.
        numbers = numbers_if_any(cells.iloc[rows])
        if numbers is None or not (np.isfinite(numbers) & (numbers == np.round(numbers))).all():
            return False
        steps = pd.Series(numbers).groupby(groups[rows]).diff().dropna()
        steps *= np.sign(steps.median())  # Rows may come newest first.
        rising, by_one = (steps > 0).mean(), (steps == 1).mean() >= 0.9
        if not ((by_one and (named or rising == 1)) or (rising >= 0.99 and suggests(name, "id"))):
            return False
    return named or not suggests(name, "counter", "gauge", "value")


def _series(grid: Grid, plan: Plan, options: ReadOptions) -> tuple[list[Part], dict[str, str]]:
    parts = series_parts(grid, plan, Schema(()))
    names = [part.name for part in parts]
    ignored = {*require(options.ignore, names, "ignore")}
    ignored |= {place for place, name in enumerate(names) if _MARKER.fullmatch(name)}
    wanted = require(options.columns, names, "columns") or range(len(parts))
    left_out = {names[place]: "ignored" for place in sorted(ignored)}
    return [parts[place] for place in wanted if place not in ignored], left_out


def _sorted_cells(cells: list[str], gaps: Gaps, unit: str | None) -> tuple[list[float], list[str]]:
    """The numbers among these cells, and the cells that are neither numbers nor gaps."""
    found = [number_in(cell, gaps, Unit(unit)) for cell in cells]
    words = [cell for cell, number in zip(cells, found, strict=True) if number is None]
    return [one.value for one in found if one and one.value == one.value], words


def _shared_unit(cells: list[str], gaps: Gaps) -> str | None:
    """The unit that follows the number in most cells, as in `12 kPa`; empty for a plain count."""
    numbers, words = _sorted_cells(cells, gaps, None)
    if 2 * sum(duration(fold(word)) is not None for word in words) > len(words):
        return "s"
    suffixes = [split_unit(word)[1] for word in words]
    if (scale := common_scale(suffixes, any(numbers))) is not None:
        return scale
    found = list(filter(None, suffixes))
    if 2 * len(found) <= len(words) or len(words) <= len(numbers):
        return None
    unit = max(sorted(set(found)), key=found.count)
    # Beside a bare number, a suffix may be a multiplier, as in 950 and 1.2bn.
    return None if any(numbers) and unit.lower() in ("k", "m", "g", "b", "t", "mn", "bn") else unit


def _is_text(cells: list[str], rows: int, gaps: Gaps, unit: str | None) -> bool:
    """Whether distinct cells are words, as opposed to numbers with words strayed among them."""
    numbers, words = _sorted_cells(cells, gaps, None)
    # States come again and again, and their digits are names, as in 3D, E01, or gears R, N and 1.
    few = len(cells) <= min(MOST_STATES, rows / 3) and set(numbers) <= set(range(MOST_STATES))
    if unit is not None:
        others = _sorted_cells(words, gaps, unit)[1]
        if is_measure(unit):
            return False
        named = [word for word in words if re.fullmatch(r"\d[^\W\d_]+", word)]
        captioned = others and all(split_unit(word)[1] for word in others)  # 404 Not Found
        return few and bool(captioned or (named and {*named, *others} == {*words}))
    if not numbers or (few and (len(words) > 1 or re.search(r"\D\d", "".join(words)))):
        return bool(words)
    return len(words) > max(MOST_STATES, 10 * len(numbers))


def _states(codes: np.ndarray, cells: list[str], gaps: Gaps, chosen: bool) -> tuple[str, ...] | str:
    """The states that a column of words takes, or the reason why it is no channel."""
    words = [fold(str(cell)) for cell in cells[:_CELLS_JUDGED]]
    filled = [code for code, word in enumerate(words) if word not in gaps.among_words]
    states = tuple(sorted({state_of(words[code]) for code in filled}))
    if switch := next((pair for pair in SWITCHES if set(states) <= set(pair)), None):
        return switch
    if len(states) > MOST_STATES:
        return f"text, with over {MOST_STATES} different values"
    if not chosen and len(states) == 1:
        return "text that never changes"
    rows = int(np.isin(codes, filled).sum())
    return "text" if not chosen and (rows == len(states) or 2 * rows < len(codes)) else states


def _no_readings(grid: Grid, left_out: dict[str, str]) -> str:
    reasons = listed([f"{name} ({why})" for name, why in left_out.items()]) or "none"
    cure = "give a table with numbers in it"
    if {INDEX, "labels"} & set(left_out.values()):
        cure = "name the channels with --columns="
    elif grid.delimiter and grid.width == 1 and grid.rows:
        line = str(grid.columns[0].iloc[-1])[:200]
        for mark in sorted(set(re.findall(r"[!#-*/:<-@\\^_~]", line))):
            if "word" not in map(kind_of, line.split(mark)):
                cure = f"if {mark!r} separates the cells, set --delimiter="
    return f"no column holds readings (left out: {reasons}): {cure}"
