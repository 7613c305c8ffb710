"""Which column of a grid is what: found for a first table, and matched with its schema later."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxad.errors import JaxadError
from jaxad.io import shapes
from jaxad.io.clock import Ticks
from jaxad.io.column_names import listed, locate, require, suggests
from jaxad.io.column_roles import Roles, find_roles
from jaxad.io.grid import Grid, as_series, is_blank, titles
from jaxad.io.options import ReadOptions
from jaxad.io.parse_numbers import Part
from jaxad.io.schema import Schema, rows_by_code
from jaxad.io.shapes import Shape
from jaxad.notes import Note


class Plan(NamedTuple):
    """Positions in a grid, which hold for all grids with the same names."""

    names: list[str]  # the grid's own, or the first table's if it has none
    channels: list[int]  # none for a long table
    time: tuple[int, ...]
    label: int | None
    shape: Shape
    left_out: dict[str, str]
    notes: list[Note]

    def titles(self, positions: Sequence[int]) -> tuple[str, ...]:
        return tuple(self.names[position] for position in positions)


def find_plan(
    grid: Grid,
    options: ReadOptions,
    expect: Schema | None,
    ticks_in: Callable[[list[str], tuple[int, ...]], Ticks | None],
) -> Plan:
    """Give every column its role. For some it depends on the times, which `ticks_in` reads."""
    columns = list(map(as_series, grid.columns))
    grid = dataclasses.replace(grid, names=[*grid.names], columns=columns, notes=[])
    in_file = grid.lines is not None
    if expect and not grid.named and (names := expect.names_by_position(grid.width, in_file)):
        grid.names[: grid.width], grid.named = names, True
    given = shape = _given_shape(grid, options, expect)
    may_be_long = not options.is_off("name_column") and (
        bool(given.names or given.value is not None)
        or any(suggests(name, "value", "state") for name in grid.names)
    )
    is_wide = expect and not given.names
    is_wide = (
        is_wide and expect and (_all(expect.channels, grid) or not (may_be_long and expect.named))
    )
    if not is_wide:
        # Until the shape is known, --columns= and --ignore= may be naming a long table's series.
        own = split_options(options, grid.names)[0] if may_be_long else options
        channels = [] if expect else require(own.columns, grid.names, "columns")
        roles = find_roles(grid, own, expect, [*{*channels, *given.columns}])
        ticks = ticks_in(grid.names, tuple(roles.time))
        if not (expect and expect.name_columns and given.value is not None):
            free = sorted([*roles.free, *(i for i in channels if i not in given.columns)])
            shape = shapes.find_shape(grid, free, ticks, given, options, channels)
        elif ticks is not None and (tags := shapes.find_tags(grid, roles.free, ticks, given, True)):
            raise JaxadError(
                f"several series now share a name, and differ in {grid.names[tags[0]]!r}:"
                " export those of training alone, or fit again"
            )
    if expect and not shape.names:
        shape, (channels, roles) = given, _match(grid, options, expect, given.columns)
        if roles.free and not (given.groups or expect.group_columns):
            shapes.refuse_fleet(grid, roles.free, ticks_in(grid.names, tuple(roles.time)), options)
    elif not shape.names:
        require(options.columns, grid.names, "columns")
        require(options.ignore, grid.names, "ignore")
    time = tuple(roles.time) if shape.cycle is None else (shape.cycle,)
    taken = {*shape.columns, *time}
    rest = [position for position in roles.rest if position not in taken]
    if not (channels or shape.names):
        channels, rest = rest, []
    why = "no name, time or value" if shape.names else "not in training" if expect else "not chosen"
    reasons = {i: why for i, why in roles.left_out.items() if i not in taken} | dict.fromkeys(
        rest, why
    )
    if expect:
        new = zip(rest, locate(titles(grid, rest), expect.columns), strict=True)
        extra = [grid.names[i] for i, known in new if known is None and not _is_margin(grid, i)]
        grid.notes += [Note("extra columns were left out", detail=listed(extra))] if extra else []
    left_out = {grid.names[position]: reasons[position] for position in sorted(reasons)}
    channels = [] if shape.names else channels
    return Plan(grid.names, channels, time, roles.label, shape, left_out, grid.notes)


def _is_margin(grid: Grid, position: int) -> bool:
    return grid.names[position].startswith("Unnamed: ") and is_blank(grid.columns[position])


def split_options(options: ReadOptions, names: list[str]) -> tuple[ReadOptions, ReadOptions]:
    """With the items of `columns` and `ignore` that are among the `names`, and with the others."""
    return tuple(  # type: ignore[return-value]
        dataclasses.replace(
            options,
            columns=[n for n in options.columns if (locate([n], names) != [None]) == among],
            ignore=[n for n in options.ignore if (locate([n], names) != [None]) == among],
        )
        for among in (True, False)
    )


def _given_shape(grid: Grid, options: ReadOptions, expect: Schema | None) -> Shape:
    """The columns that flags or the first table name as those of groups and of a long table."""

    def named(flag: str, saved: Sequence[str]) -> tuple[int, ...]:
        if options.is_off(flag):
            return ()
        if given := getattr(options, flag):
            whole = locate([given], grid.names) != [None]
            wanted = [given] if whole else [name.strip() for name in given.split(",")]
            return tuple(require(wanted, grid.names, flag))
        if None in (found := locate(saved, grid.names)):
            raise JaxadError(
                f"training had the column {saved[found.index(None)]!r}, which this table lacks:"
                f" add it, or name another with --{flag}="
            )
        return _all(saved, grid)

    earlier = expect or Schema(())
    groups = named("group_column", earlier.group_columns)
    if _all(earlier.channels, grid) and not _all(earlier.name_columns, grid):
        return Shape(groups)  # It is wide, whatever training was.
    names = named("name_column", earlier.name_columns)
    if set(names) <= set(with_tags := _all(earlier.name_columns, grid)) and names:
        names = with_tags
    values = named("value_column", [earlier.value_column] if names and earlier.value_column else [])
    further = [at for at in locate(earlier.further_values, grid.names) if at is not None]
    further = [at for at in dict.fromkeys([*values[1:], *further]) if at not in values[:1]]
    return Shape(groups, names, values[0] if values else None, further=tuple(further))


def _all(wanted: Sequence[str], grid: Grid) -> tuple[int, ...]:
    """The positions of the wanted columns, or none if any is missing."""
    found = locate(wanted, grid.names)
    return () if None in found else tuple(position for position in found if position is not None)


def _match(
    grid: Grid, options: ReadOptions, expect: Schema, keys: list[int]
) -> tuple[list[int], Roles]:
    """The position of each expected channel, and the roles of the columns other than `keys`."""
    if grid.named and (channels := list(_all(expect.channels, grid))):
        return channels, find_roles(grid, options, expect, [*{*channels, *keys}])
    if grid.named and expect.named:
        found = locate(expect.channels, grid.names)
        missing = [repr(n) for n, at in zip(expect.channels, found, strict=True) if at is None]
        others = titles(grid, sorted(set(range(len(grid.names))) - set(found)))  # type: ignore[type-var]
        hint = f"; the other columns are {listed(others)}" if others else ""
        if grid.delimiter and not "".join(missing).isascii():
            hint += "; if names look garbled, set --encoding="
        raise JaxadError(f"columns needed as channels are missing: {listed(missing, 20)}{hint}")
    roles = find_roles(grid, options, expect, keys)
    if len(roles.rest) != (count := len(expect.channels)):
        raise JaxadError(
            f"expected {count:,} channel{'s' * (count != 1)} ({listed(expect.channels, 4)}), but"
            f" found {len(roles.rest):,}, and no names to match them by: give the same columns"
            " as in training"
        )
    if grid.named:
        detail = "those in training had no names"
        grid.notes.append(Note("columns were matched by position", detail=detail))
    channels, roles.rest = roles.rest, []
    return channels, roles


def series_parts(grid: Grid, plan: Plan, expect: Schema | None) -> list[Part]:
    """The cells of each series of a long table, so that one may be states and the next numbers."""
    shape, columns = plan.shape, plan.titles(plan.shape.names)
    if expect and len(expect.name_columns) == len(columns):
        columns = expect.name_columns
    codes, names = shapes.name_rows(grid, shape.names, columns, long=True)
    places = [np.arange(grid.rows)] if len(names) == 1 else rows_by_code(codes)
    parts = []
    for position in shape.values:
        cells, further = grid.columns[position], position != shape.value
        for name, rows in zip(names, places, strict=True):
            own = cells.iloc[rows] if isinstance(cells, pd.Series) else [cells[i] for i in rows]
            name += f" {plan.names[position]}" * further
            if not further or (name in expect.positions if expect else not is_blank(own)):
                parts.append(Part(name, own, rows))
    return sorted(parts, key=lambda part: part.name)
