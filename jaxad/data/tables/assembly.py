"""From a grid of cells to a table of channels, times and labels."""

import contextlib
import dataclasses

import numpy as np

from jaxad.data.tables.aligning import align, extra_notes
from jaxad.data.tables.channels import Channels, gather
from jaxad.data.tables.grid import Grid, is_blank
from jaxad.data.tables.labels import read_labels
from jaxad.data.tables.names import listed, require
from jaxad.data.tables.options import ReadOptions
from jaxad.data.tables.pace import pace_notes
from jaxad.data.tables.roles import Roles, find_roles
from jaxad.data.tables.schema import Schema, Table, check_channels
from jaxad.data.tables.times import Times, read_times
from jaxad.errors import JaxadError


def assemble(grid: Grid, options: ReadOptions, expect: Schema | None, widen: bool) -> Table:
    named, earlier = grid.named, expect or Schema(())
    positions, roles = _choose_channels(grid, options, expect)
    check_channels(len(positions))
    channels = gather(grid, positions, options, expect, widen)
    left_out = {
        grid.names[i]: why for i, why in sorted((roles.left_out | channels.left_out).items())
    }
    if not channels.names:
        reasons = listed([f"{name} ({why})" for name, why in left_out.items()]) or "none"
        raise JaxadError(
            f"no column holds readings (left out: {reasons}):"
            " check --delimiter= and --header_row=, or name the channels with --columns="
        )
    notes = [*grid.notes, *channels.notes]
    if texts := [grid.names[position] for position in channels.left_out]:
        notes.append(f"columns of text were left out: {listed(texts)}")
    notes += extra_notes(grid, roles, expect) if expect else []

    times = _times(grid, roles.time, options, earlier) if roles.time else None
    notes += pace_notes(times, grid.place) if times else []
    labels, label_column = None, None
    if roles.label is not None and grid.rows and is_blank(grid.columns[roles.label]):
        left_out[grid.names[roles.label]] = "labels, all blank"
    elif roles.label is not None:
        label_column = grid.names[roles.label]
        labels, label_notes = _labels(grid, roles.label, options, earlier)
        notes += label_notes

    time_columns = tuple(grid.names[position] for position in roles.time)
    day_first = times.day_first if times else None
    schema = expect or Schema(
        channels=channels.names,
        named=named,
        columns=tuple(grid.names[: grid.width]),
        optional_columns=grid.optional,
        time_columns=time_columns,
        label_column=None if roles.label is None else grid.names[roles.label],
        states=channels.states,
        units=channels.units,
        blank=_blank(channels),
        na_values=tuple(options.na_values),
        header=grid.header,
        encoding=grid.encoding,
        delimiter=grid.delimiter,
        decimal=channels.decimal,
        day_first=options.day_first if day_first is None else day_first,
        time_format=options.time_format,
        anomaly_label=options.anomaly_label,
    )
    if widen:
        blank = tuple(name for name in _blank(channels) if name in schema.blank)
        schema = dataclasses.replace(schema, states=channels.states, blank=blank)
    return Table(
        values=channels.values,
        channels=channels.names,
        time=times.time if times else None,
        time_text=times.text if times else None,
        labels=labels,
        time_column=",".join(time_columns) or None,
        label_column=label_column,
        left_out=left_out,
        notes=tuple(notes),
        schema=schema,
    )


def _blank(channels: Channels) -> tuple[str, ...]:
    # The first row rules most channels out, which saves a pass over the table.
    values, maybe = channels.values, np.isnan(channels.values[:1]).all(axis=0)
    return tuple(channels.names[i] for i in np.flatnonzero(maybe) if np.isnan(values[:, i]).all())


def _choose_channels(
    grid: Grid, options: ReadOptions, expect: Schema | None
) -> tuple[list[int], Roles]:
    if expect:
        positions, roles = align(grid, options, expect)
    else:
        positions = require(options.columns, grid.names, "columns")
        roles = find_roles(grid, options, None, positions)
        if not positions:
            return roles.rest, roles
    roles.left_out |= dict.fromkeys(roles.rest, "not in training" if expect else "not chosen")
    return positions, roles


def _times(grid: Grid, positions: list[int], options: ReadOptions, earlier: Schema) -> Times:
    def read(time_format: str | None) -> Times:
        columns = [grid.columns[position] for position in positions]
        return read_times(columns, time_format, options.day_first, earlier.day_first, grid.place)

    if options.time_format is None and earlier.time_format:
        with contextlib.suppress(JaxadError):  # This file may spell its times in a usual way.
            return read(earlier.time_format)
    return read(options.time_format)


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
