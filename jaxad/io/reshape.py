"""Reshaping a table that has been read, and deciding from the training table how to."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxad.errors import JaxadError
from jaxad.io.column_names import listed, require
from jaxad.io.counters import is_counter
from jaxad.io.options import ReadOptions
from jaxad.io.parse_times import Pace, Times
from jaxad.io.schema import Schema, Table, rows_by_code
from jaxad.io.sentinels import find_sentinels
from jaxad.io.shaper import Rows, Shaper
from jaxad.io.timeline import (
    PER_SECOND,
    Clock,
    is_newest_first,
    select_ranges,
    steps_within,
    ticks_of,
    usual_steps,
)
from jaxad.io.units import step_text

_ROUND_STEPS = np.array(
    [size * 10.0**power for power in range(-6, 0) for size in (1, 2, 5)]
    + [size * unit for unit in (1, 60) for size in (1, 2, 5, 10, 15, 20, 30)]
    + [hours * 3600 for hours in (1, 2, 3, 4, 6, 12, 24, 168)]
)


@dataclasses.dataclass
class Carry:
    """What passes from one piece of a series to the next."""

    shaper: Shaper | None = None
    last: bool = True
    pace: Pace | None = None  # only for a file's blocks; its notes are left for the caller to take
    order: Times | None = None  # times of an earlier block, which show how its dates are written


def reshape(
    table: Table, options: ReadOptions, training: bool, carry: Carry | None = None
) -> Table:
    """Put rows in order, keep the wanted ranges, and pass them through a `Shaper`."""
    carry, channel, place = carry or Carry(), table.channel, table.place
    schema, notes, count = table.schema, list(table.notes), len(table.values)
    ticks, clock = (np.full(count, np.nan), None) if table.time is None else ticks_of(table.time)
    rows = Rows(table.values, ticks, table.time_text, table.labels, table.groups, channel)
    source, excluded = np.arange(count), np.zeros(0)
    may_turn = channel is None and clock is not None and not (schema.legacy or carry.pace)
    newest_first = may_turn and is_newest_first(ticks, list(rows.by_group().values()))
    if newest_first:
        source = source[::-1]
        notes.append("rows came newest first: they were put in time order")
    if channel is not None:
        source = np.argsort(ticks, kind="stable")
        source = source[channel[source] >= 0]
    marks = ticks if clock else np.arange(count) * PER_SECOND
    if options.start or options.stop or options.exclude:
        kept, excluded = select_ranges(marks, clock, options, schema.day_first)
        if len(source) and not kept.any():
            text = table.time_text[source] if clock and table.time_text is not None else source
            span = f"from {text[0]} to {text[-1]}"
            raise JaxadError(f"--start, --stop and --exclude leave none of the rows {span}")
        source = source[kept[source]]
        notes.append(
            f"rows left out by --start, --stop or --exclude: {(~kept).sum():,} of {count:,}"
        )
    time = table.time
    if newest_first or channel is not None or len(source) < count:
        rows, time = rows.take(source), None if time is None else time[source]

    if training:
        schema = _learn(rows, clock, schema, options, notes)
    shaper = carry.shaper or Shaper(schema, options)
    settled = training or carry.shaper or shaper.alignment or schema.on_grid
    if channel is not None and clock and not settled:
        shaper.alignment = _alignment(rows, clock)
    merges = shaper.merges(rows)
    if merges and clock and not carry.shaper:
        notes += _merging_notes(shaper, clock, channel is not None)
    if merges and clock and clock.kind == "m" and (np.diff(rows.ticks) < 0).any():
        raise JaxadError("times of day start again, so --resample= needs the dates as well")
    rows = shaper.push(rows, clock, carry.last)
    if merges:
        merged = shaper.table(rows)
        time, groups, notes = merged.time, merged.groups, notes + list(merged.notes)
        rows, marks = rows._replace(text=merged.time_text), rows.ticks
    else:
        groups = None if rows.groups is None else rows.groups.remove_unused_categories()
        notes, marks = notes + shaper.take_notes(), marks[source]

    table = dataclasses.replace(
        table,
        values=rows.values,
        time=time,
        time_text=rows.text,
        labels=rows.labels,
        schema=schema,
        groups=groups,
        stretch=np.searchsorted(excluded, marks, side="right") if len(excluded) else None,
        newest_first=newest_first and not merges,
        channel=None,
        lines=None,
    )
    if rows.text is not None:
        pace = carry.pace or Pace()
        where = (lambda row: "") if merges else (lambda row: place(int(source[row])))
        pace.add(Times(time, rows.text), [run.rows for run in table.runs()], where)
        notes += [] if carry.pace else pace.notes()
    if table.stretch is not None and schema.counters:  # A rate must not span what was left out.
        firsts = [np.asarray(run.rows)[0] for run in table.runs()]
        table.values[np.ix_(firsts, list(map(table.channels.index, schema.counters)))] = np.nan
    return dataclasses.replace(table, notes=tuple(notes))


def _merging_notes(shaper: Shaper, clock: Clock, long: bool) -> list[str]:
    if not (step := shaper.resample or shaper.alignment):
        return []
    where = "from its time on" if shaper.resample else "around its time"
    how = f"each row is the mean of the {step_text(step, clock.timed)} {where}"
    if long and shaper.alignment:
        return [
            f"series sampled at different moments were aligned: {how}, and a series without a"
            " reading there keeps its last value; see --resample="
        ]
    return [f"rows were resampled: {how}"]


def _learn(
    rows: Rows, clock: Clock | None, schema: Schema, options: ReadOptions, notes: list[str]
) -> Schema:
    """The schema, with all that later tables must have done to them as well."""
    if not options.is_off("sentinels"):
        places = {schema.channels[channel]: at for channel, at in rows.by_channel().items()}
        sentinels, found = find_sentinels(
            {name: rows.values[at] for name, at in places.items() if name not in schema.states}
        )
        notes += found
        schema = dataclasses.replace(schema, sentinels=sentinels)
    shaper = Shaper(schema, options)
    if schema.sentinels:
        rows = shaper.without_codes(rows)
    if options.is_off("counters"):
        counters = []
    elif options.counters:
        counters = require(options.counters, schema.channels, "counters")
    else:
        counters = _find_counters(rows, schema, notes)
    names = tuple(schema.channels[channel] for channel in counters)
    step, longest = None, None
    if clock:
        shaper.alignment = (
            None if rows.channel is None or schema.on_grid else _alignment(rows, clock)
        )
        step, longest = usual_steps(shaper.row_ticks(rows.ticks), list(rows.by_group().values()))
    if names:
        per = "row" if not (step and clock) else "second" if clock.timed else "unit of time"
        notes.append(
            f"counters became rates per {per}, which their first rows lack: {listed(names)};"
            " --counters=none undoes this"
        )
    return dataclasses.replace(
        schema,
        counters=names,
        resample=shaper.resample,
        alignment=shaper.alignment,
        timed=bool(clock and clock.timed),
        step=step,
        longest_step=longest,
    )


def _find_counters(rows: Rows, schema: Schema, notes: list[str]) -> list[int]:
    groups, found = list(rows.by_group().values()), {}
    for channel, place in rows.by_channel().items():
        name, column = schema.channels[channel], rows.values[place]
        if rows.channel is not None:
            groups = list(rows.take(place[0]).by_group().values())
        if name not in schema.states and groups:
            found[channel] = is_counter(name, [column[group] for group in groups])
    if rising := [schema.channels[channel] for channel in found if found[channel] is None]:
        notes.append(
            f"channels that only rise were kept as they are: {listed(rising)};"
            " if any is a counter, name all the counters with --counters="
        )
    return [channel for channel in found if found[channel]]


def _alignment(rows: Rows, clock: Clock) -> float | None:
    """The step on which a long table's series can meet, or None if they share their times."""
    shared: list[Any] = []
    steps = []
    for index in list(rows.by_group().values())[:20]:
        part = rows.take(index)
        series = rows_by_code(np.asarray(part.channel, int))
        densest = pd.Index(part.ticks[max(series, key=len, default=slice(0))])
        met = pd.Index(part.ticks).isin(densest)
        within = (part.ticks >= densest.min()) & (part.ticks <= densest.max())
        shared += [met[one][within[one]].mean() for one in series if within[one].any()]
        own = (steps_within(part.ticks, [one]) for one in series)
        steps += [np.median(one[one > 0]) / PER_SECOND for one in own if (one > 0).any()]
    if not steps or np.mean(shared) > 0.9:
        return None
    step = float(np.quantile(steps, 0.5, method="lower"))
    if not clock.timed:
        return max(float(f"{step:.2g}"), 1 / PER_SECOND)
    return float(_ROUND_STEPS[np.searchsorted(_ROUND_STEPS[:-1], 0.9 * step)])
