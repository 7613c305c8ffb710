"""From a grid of cells to a table of channels, times, labels and groups."""

import contextlib
import dataclasses
from datetime import timedelta, timezone
from typing import NamedTuple

import numpy as np

from jaxad.errors import JaxadError
from jaxad.io.channels import Channels, long_channels, wide_channels
from jaxad.io.column_names import listed, locate, require, suggests
from jaxad.io.column_roles import Roles, find_roles, read_labels
from jaxad.io.grid import Grid, is_blank
from jaxad.io.keys import candidates, explain
from jaxad.io.options import SWITCHED, ReadOptions
from jaxad.io.parse_times import Times
from jaxad.io.plan import adopt_names, align, extra_notes, find_keys, locate_all
from jaxad.io.reshape import Carry, reshape
from jaxad.io.schema import Schema, Table, check_channels
from jaxad.io.shapes import Shape, find_shape, find_tags, name_rows
from jaxad.io.timeline import later_times, ticks_of


class _Columns(NamedTuple):
    channels: list[int]
    roles: Roles
    shape: Shape
    times: Times | None


def assemble(
    grid: Grid, options: ReadOptions, expect: Schema | None, widen: bool, carry: Carry
) -> Table:
    earlier = expect or Schema(())
    positions, roles, shape, times = _sort_columns(grid, options, expect, carry)
    if shape.names:
        options = _for_series(grid, options)
        channels = long_channels(grid, shape, options, expect, widen, whole=carry.shaper is None)
        roles.left_out |= dict.fromkeys(roles.rest, "no name, time or value")
    else:
        check_channels(len(positions))
        channels = wide_channels(grid, positions, options, expect, widen)
        roles.left_out |= dict.fromkeys(roles.rest, "not in training" if expect else "not chosen")
    left_out = {grid.names[i]: why for i, why in roles.left_out.items()} | channels.left_out
    order = {name: position for position, name in enumerate(grid.names)}
    left_out = dict(sorted(left_out.items(), key=lambda item: order.get(item[0], len(order))))
    if not channels.names:
        reasons = listed([f"{name} ({why})" for name, why in left_out.items()]) or "none"
        raise JaxadError(
            f"no column holds readings (left out: {reasons}):"
            " check --delimiter= and --header_row=, or name the channels with --columns="
        )
    groups = name_rows(grid, shape.groups, None) if shape.groups else None
    notes = [*grid.notes, *channels.notes, *(extra_notes(grid, roles, expect) if expect else [])]
    labels, label_column = None, None
    if roles.label is not None and grid.rows and is_blank(grid.columns[roles.label]):
        left_out[grid.names[roles.label]] = "labels, all blank"
    elif roles.label is not None:
        label_column = grid.names[roles.label]
        labels, label_notes = _labels(grid, roles.label, options, earlier)
        notes += label_notes

    schema = expect or _schema(grid, _Columns(positions, roles, shape, times), channels, options)
    if widen:
        blank = tuple(name for name in channels.blank if name in schema.blank)
        schema = dataclasses.replace(schema, states=channels.states, blank=blank)
    table = Table(
        values=channels.values,
        channels=channels.names,
        time=times.time if times else None,
        time_text=times.text if times else None,
        labels=labels,
        time_column=",".join(_titles(grid, roles.time)) or None,
        label_column=label_column,
        left_out=left_out,
        notes=tuple(notes),
        schema=schema,
        groups=groups,
        group_column=",".join(_titles(grid, shape.groups)) or None,
        first_row=grid.first_row,
        channel=channels.channel,
        lines=grid.lines,
    )
    return reshape(table, options, expect is None, carry)


def _sort_columns(
    grid: Grid, options: ReadOptions, expect: Schema | None, carry: Carry
) -> _Columns:
    """Give every column its role, which for some depends on the times."""
    earlier = expect or Schema(())
    if expect:
        adopt_names(grid, expect)
    given = find_keys(grid, options, expect)
    may_be_long = not options.is_off("name_column") and (
        bool(given.names or given.value is not None)
        or any(suggests(name, "value", "state") for name in grid.names)
    )
    if (
        expect
        and not given.names
        and (locate_all(expect.channels, grid) or not (may_be_long and expect.named))
    ):
        positions, roles = align(grid, options, expect, given.columns)
        times = _times(grid, roles.time, options, earlier, carry)
        if not (expect.legacy or given.groups or carry.shaper or expect.group_columns):
            _refuse_fleet(grid, _free(roles), times, options)
        return _Columns(positions, roles, given, times)

    # Until the shape is known, --columns= and --ignore= may be naming a long table's series.
    own = _for_columns(grid, options) if may_be_long else options
    chosen = [] if expect else require(own.columns, grid.names, "columns")
    roles = find_roles(grid, own, expect, [*{*chosen, *given.columns}])
    times = _times(grid, roles.time, options, earlier, carry)
    ticks = None if times is None or times.time is None else ticks_of(times.time)[0]
    if expect and expect.name_columns and given.value is not None:
        shape = given
        if ticks is not None and (tags := find_tags(grid, _free(roles), ticks, given, True)):
            raise JaxadError(
                f"several series now share a name, and differ in {grid.names[tags[0]]!r}:"
                " export those of training alone, or fit again"
            )
    else:
        free = sorted([*_free(roles), *(i for i in chosen if i not in given.columns)])
        shape = find_shape(grid, free, ticks, given, options, chosen)
    if not shape.names and expect:
        positions, roles = align(grid, options, expect, given.columns)
        return _Columns(positions, roles, given, times)
    if not shape.names and own is not options:
        require(options.columns, grid.names, "columns")
        require(options.ignore, grid.names, "ignore")
    if shape.cycle is not None:
        roles.time = [shape.cycle]
        times = _times(grid, roles.time, options, earlier, carry)
    taken = {*shape.columns, *roles.time}
    roles.left_out = {i: why for i, why in roles.left_out.items() if i not in taken}
    roles.rest = [i for i in roles.rest if i not in taken]
    if not (chosen or shape.names):
        chosen, roles.rest = roles.rest, []
    return _Columns(chosen, roles, shape, times)


def _free(roles: Roles) -> list[int]:
    """The columns that may be keys. A frame's index often is one."""
    return sorted([*roles.rest, *(i for i, why in roles.left_out.items() if why == "an index")])


def _refuse_fleet(grid: Grid, free: list[int], times: Times | None, options: ReadOptions) -> None:
    """Training on one series must not let several pass as one."""
    off = options.is_off("group_column") or options.is_off("name_column")
    if off or not free or times is None or times.time is None:
        return
    ticks = ticks_of(times.time)[0]
    keys, _ = explain(grid, candidates(grid, free, ticks), np.zeros(grid.rows, int), ticks)
    if key := ",".join(grid.names[key.position] for key in keys):
        raise JaxadError(
            f"training had one series, but here {key!r} tells several apart: set"
            f" --group_column={key} to score each, or --group_column=none if they are one"
        )


def _for_columns(grid: Grid, options: ReadOptions) -> ReadOptions:
    """The options, without the names in `columns` and `ignore` that are no columns."""
    columns, ignore = (
        [name for name in names if locate([name], grid.names) != [None]]
        for names in (options.columns, options.ignore)
    )
    return dataclasses.replace(options, columns=columns, ignore=ignore)


def _for_series(grid: Grid, options: ReadOptions) -> ReadOptions:
    """The options for a long table's series, which the other names must mean."""
    own = _for_columns(grid, options)
    return dataclasses.replace(
        options,
        columns=[name for name in options.columns if name not in own.columns],
        ignore=[name for name in options.ignore if name not in own.ignore],
    )


def _titles(grid: Grid, positions: list[int] | tuple[int, ...]) -> tuple[str, ...]:
    return tuple(grid.names[position] for position in positions)


def _schema(grid: Grid, columns: _Columns, channels: Channels, options: ReadOptions) -> Schema:
    _, roles, shape, times = columns
    day_first, offset = times.day_first if times else None, None
    spelt = times and grid.columns[roles.time[0]].dtype.kind != "M"
    if times and spelt and isinstance(zone := getattr(times.time, "tz", None), timezone):
        offset = zone.utcoffset(None) // timedelta(minutes=1)
    return Schema(
        channels=channels.names,
        named=grid.named or bool(shape.names),
        columns=tuple(grid.names[: grid.width]),
        optional_columns=grid.optional,
        time_columns=_titles(grid, roles.time),
        label_column=None if roles.label is None else grid.names[roles.label],
        states=channels.states,
        units=channels.units,
        blank=channels.blank,
        na_values=tuple(options.na_values),
        header=grid.header,
        encoding=grid.encoding,
        delimiter=grid.delimiter,
        decimal=channels.decimal,
        day_first=options.day_first if day_first is None else day_first,
        time_format=options.time_format,
        anomaly_label=options.anomaly_label,
        header_row=int(options.header_row or 0) or None,
        sheet=options.sheet,
        year_first=bool(times and times.year_first),
        utc_offset=offset,
        group_columns=_titles(grid, shape.groups),
        name_columns=_titles(grid, shape.names),
        value_column=grid.names[shape.value] if shape.names and shape.value is not None else None,
        ignored=tuple(grid.names[i] for i, why in roles.left_out.items() if why == "ignored"),
        turned_off=tuple(name for name in SWITCHED if options.is_off(name)),
    )


def _times(
    grid: Grid, positions: list[int], options: ReadOptions, earlier: Schema, carry: Carry
) -> Times | None:
    if not positions:
        return None
    columns = [grid.columns[position] for position in positions]
    if carry.order:
        day_first, year_first = carry.order.day_first, carry.order.year_first
        earlier = dataclasses.replace(earlier, day_first=day_first, year_first=year_first)
    times = later_times(columns, options, earlier, grid.place)
    if carry.pace and (times.day_first is not None or times.year_first):
        if carry.order and times.day_first != earlier.day_first and not earlier.legacy:
            raise JaxadError(
                f"from {grid.place(0)} on, the dates show that the earlier ones were misread:"
                f" set --day_first={str(bool(times.day_first)).lower()}"
            )
        carry.order = times
    return times


def _labels(
    grid: Grid, position: int, options: ReadOptions, earlier: Schema
) -> tuple[np.ndarray, list[str]]:
    cells = grid.columns[position]
    if options.anomaly_label is None and earlier.anomaly_label:
        with contextlib.suppress(JaxadError):  # This file may spell its labels in a usual way.
            return read_labels(cells, earlier.anomaly_label, grid.place)
    try:
        return read_labels(cells, options.anomaly_label, grid.place)
    except JaxadError as error:
        name = grid.names[position]
        raise JaxadError(f"column {name!r}: {error}, or set --label_column=none") from None
