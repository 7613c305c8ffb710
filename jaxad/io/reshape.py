"""Shaping a whole table, and deciding from the training table how to shape every later one."""

import dataclasses

import numpy as np
import pandas as pd

from jaxad.io.clock import Axis, Rows, usual_steps
from jaxad.io.column_names import listed, require
from jaxad.io.counters import is_counter
from jaxad.io.options import ReadOptions
from jaxad.io.schema import Schema, Table
from jaxad.io.sentinels import find_sentinels
from jaxad.io.shaper import Shaper
from jaxad.notes import Note


def reshape(table: Table, options: ReadOptions, training: bool) -> Table:
    """A whole table, as it was read, with the rows that are scored."""
    shaper, notes = Shaper(table.schema, options), list(table.notes)
    given = shaper.select(table)
    if training:
        learnt: list[Note] = []
        shaper = Shaper(
            _learn(given.rows._replace(stretch=None, text=None), given.axis, shaper, learnt),
            options,
        )
        given = given._replace(notes=given.notes + learnt)
    _, (rows, axis, found, newest_first, merged) = shaper.shape(
        shaper.init(), given, table.place, last=True
    )
    time, text, groups, dropped = table.time, table.time_text, table.groups, None
    if merged and axis:
        time, text = axis.to_index(rows.ticks), pd.Index(rows.text, dtype="string")
        if groups is not None:
            groups = pd.Categorical.from_codes(*pd.factorize(rows.groups))
    elif newest_first or rows.size < len(table.values):
        time, text, groups = (None if x is None else x[rows.numbers] for x in (time, text, groups))
        groups = None if groups is None else pd.Categorical(groups).remove_unused_categories()
        if rows.size < given.rows.size:
            kept = np.isin(given.rows.numbers, rows.numbers)
            dropped = np.cumsum(kept)[~kept]
    return dataclasses.replace(
        table,
        values=rows.values,
        time=time,
        time_text=text,
        labels=rows.labels,
        notes=(*notes, *found),
        schema=shaper.schema,
        groups=groups,
        stretch=rows.stretch,
        newest_first=newest_first,
        dropped=dropped,
        channel=None,
        lines=None,
    )


def _learn(rows: Rows, axis: Axis | None, shaper: Shaper, notes: list[Note]) -> Schema:
    """The schema, with all that later tables must have done to them as well."""
    schema, options, merger = shaper.schema, shaper.options, shaper.merger
    step, longest = None, None
    if axis:
        merger = dataclasses.replace(merger, alignment=shaper.alignment(rows, axis))
        step, longest = usual_steps(merger.steps(rows.ticks), _series(rows))
        if rows.channel is not None and rows.groups is None:
            merger.check_size(len(np.unique(merger.steps(rows.ticks))), rows.size)
    if not options.is_off("sentinels"):
        places = {schema.channels[channel]: at for channel, at in rows.by_channel().items()}
        sentinels, found = find_sentinels(
            {name: rows.values[at] for name, at in places.items() if name not in schema.states}
        )
        notes += found
        schema = dataclasses.replace(schema, sentinels=sentinels)
    if schema.sentinels:
        rows = Shaper(schema, options).without_codes(rows)
    if options.is_off("counters"):
        counters = []
    elif options.counters:
        counters = require(options.counters, schema.channels, "counters")
    else:
        counters = _find_counters(rows, schema, notes)
    names = tuple(schema.channels[channel] for channel in counters)
    if names:
        per = "row" if not (step and axis) else "second" if axis.timed else "unit of time"
        kind = f"counters became rates per {per}, which their first rows lack"
        notes.append(Note(kind, detail=f"{listed(names)}; --counters=none undoes this"))
    return dataclasses.replace(
        schema,
        counters=names,
        resample=merger.resample,
        alignment=merger.alignment,
        timed=bool(axis and axis.timed),
        step=step,
        longest_step=longest,
    )


def _find_counters(rows: Rows, schema: Schema, notes: list[Note]) -> list[int]:
    groups, found = _series(rows), {}
    for channel, place in rows.by_channel().items():
        name, column = schema.channels[channel], rows.values[place]
        if rows.channel is not None:
            is_one = rows.groups is None and rows.stretch is None
            groups = [slice(None)] if is_one else _series(rows.take(place[0]))
        if name not in schema.states and groups:
            found[channel] = is_counter(name, [column[group] for group in groups])
    if rising := [schema.channels[channel] for channel in found if found[channel] is None]:
        cure = "if any is a counter, name all the counters with --counters="
        kind = "channels that only rise were kept as they are"
        notes.append(Note(kind, detail=f"{listed(rising)}; {cure}"))
    return [channel for channel in found if found[channel]]


def _series(rows: Rows) -> list[slice | np.ndarray]:
    return [index for _, index in rows.runs()]
