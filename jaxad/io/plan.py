"""Which column is what: as the flags and the schema say, and for the rest as its cells suggest."""

import dataclasses
import functools
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from jaxad.errors import JaxadError
from jaxad.io import shapes
from jaxad.io.cells import WHOLE, fold, quoted
from jaxad.io.clock import Ticks
from jaxad.io.column_names import absent, listed, present, require, suggests
from jaxad.io.column_roles import guess_roles
from jaxad.io.grid import Codes, Grid, Plan, as_series, cell_text, combined, distinct, is_blank
from jaxad.io.options import ReadOptions
from jaxad.io.parse_numbers import Part
from jaxad.io.schema import MAX_CHANNELS, Schema, check_series
from jaxad.io.time_parts import are_parts
from jaxad.notes import Note


def find_plan(
    grid: Grid, options: ReadOptions, schema: Schema, ticks_in: Callable[[Plan], Ticks | None]
) -> Plan:
    """Give every column its role. For some it depends on the times, which `ticks_in` reads.

    For a first table, the schema has no channels.
    """
    grid = dataclasses.replace(grid, columns=list(map(as_series, grid.columns)))
    if not grid.named and (names := schema.names_by_position(grid.width, grid.lines is not None)):
        grid.names, grid.named = names + grid.names[grid.width :], True
    plan = _given_plan(grid, options, schema)
    if plan.rest:
        guess_roles(grid, plan, options, schema)
    if not schema.channels:
        shapes.find_shape(grid, plan, ticks_in(plan), options)
        if not plan.series:  # In a long table, these flags may name series.
            require(options.ignore, grid.names, "ignore")
            plan.channels = require(options.columns, grid.names, "columns") or plan.rest
    elif plan.series and plan.values and schema.name_columns:
        ticks = ticks_in(plan) if plan.free else None
        if ticks is not None and (tags := shapes.find_tags(grid, plan, ticks, only_needed=True)):
            raise JaxadError(
                f"several series now share a name, and differ in {grid.names[tags[0]]!r}:"
                " export those of training alone, or fit again"
            )
    else:
        _match(grid, plan, options, schema, ticks_in)
    rest = dict(zip(plan.titles(plan.rest), grid.at(plan.rest), strict=True))
    new = [name for name in rest if not (name.startswith("Unnamed") and is_blank(rest[name]))]
    if schema.channels and (new := absent(new, schema.columns)):
        plan.notes.append(Note("extra columns were left out", detail=listed(new)))
    why = "not in training" if schema.channels else "not chosen"
    why = "no name, time or value" if plan.series else why
    plan.left_out = {position: plan.left_out.get(position, why) for position in plan.unused}
    return plan


def _given_plan(grid: Grid, options: ReadOptions, schema: Schema) -> Plan:
    """The roles that the flags give, or else that the first table's columns had."""

    def named(flag: str, saved: Sequence[str | None], needed: bool = True) -> list[int]:
        given, known = getattr(options, flag), list(filter(None, saved))
        if options.is_off(flag):
            return []
        wanted = [given] if given else known
        if given and absent(wanted, [*grid.names, *known]):
            wanted = list(map(str.strip, given.split(",")))
        lacking = absent(wanted, grid.names)
        if lacking and not needed and not absent(wanted, known):
            return []  # A later table can do without training's times and labels.
        if lacking and not given:
            raise JaxadError(
                f"training had the column {lacking[0]!r}, which this table lacks:"
                f" add it, or name another with --{flag}="
            )
        return require(wanted, grid.names, flag)

    time = named("time_column", schema.time_columns, needed=False)
    label = named("label_column", [schema.label_column], needed=False)
    plan = Plan(grid.names, time, label, named("group_column", schema.group_columns), [], [])
    channels = present(schema.channels or options.columns, grid.names)
    tagged = present(schema.name_columns, grid.names)
    is_long = bool(tagged) and len(tagged) == len(schema.name_columns)
    if schema.channels and len(channels) == len(schema.channels) and grid.named and not is_long:
        plan.channels = channels  # It is wide, whatever training was.
    else:
        plan.channels = [] if schema.channels else channels
        series = named("name_column", schema.name_columns)
        plan.series = tagged if series and is_long and set(series) <= set(tagged) else series
        values = named("value_column", [schema.value_column] if series else [])
        further = present(schema.further_values, grid.names) if values else []
        plan.values = list(dict.fromkeys(values + further))
    if len(label) > 1 or (len(time) > 2 and not are_parts(plan.titles(time))):
        raise JaxadError(
            "--time_column takes one column, DATE,TIME, or parts with names such as"
            " YEAR,MONTH,DAY,HOUR; and --label_column takes one"
        )
    fixed = {*plan.channels, *plan.keys, *plan.values}
    if shared := [i for i, count in Counter([*fixed, *time, *label]).items() if count > 1]:
        raise JaxadError(f"column {grid.names[shared[0]]!r} cannot have two roles: check the flags")
    if clash := fixed.intersection(present(options.ignore, grid.names)):
        raise JaxadError(f"--ignore names {grid.names[min(clash)]!r}, which is needed as a channel")
    ignored = present([*options.ignore, *schema.ignored], grid.names)
    plan.left_out = dict.fromkeys(ignored, "ignored")
    return plan


def _match(
    grid: Grid,
    plan: Plan,
    options: ReadOptions,
    schema: Schema,
    ticks_in: Callable[[Plan], Ticks | None],
) -> None:
    """Find a wide table's channels in a later one: by name, as long series, or by position."""
    count = len(schema.channels)
    if not plan.channels and grid.named and schema.named:
        if plan.series or plan.values or any(suggests(n, "value", "state") for n in grid.names):
            shapes.find_shape(grid, plan, ticks_in(plan), options)
        if plan.series:
            return
        missing = list(map(repr, absent(schema.channels, grid.names)))
        others = absent(grid.names, schema.channels)
        hint = f"; the other columns are {listed(others)}" if others else ""
        if grid.delimiter and not "".join(missing).isascii():
            hint += "; if names look garbled, set --encoding="
        raise JaxadError(f"columns needed as channels are missing: {listed(missing, 20)}{hint}")
    if not plan.channels:
        if len(plan.rest) != count:
            raise JaxadError(
                f"expected {count:,} channel{'s' * (count != 1)} ({listed(schema.channels, 4)}),"
                f" but found {len(plan.rest):,}, and no names to match them by: give the same"
                " columns as in training"
            )
        detail, plan.channels = "those in training had no names", plan.rest
        plan.notes += [Note("columns were matched by position", detail=detail)] * grid.named
    if plan.free and not (plan.groups or schema.group_columns):
        shapes.refuse_fleet(grid, plan.free, ticks_in(plan), options)


def series_parts(grid: Grid, plan: Plan, schema: Schema) -> list[Part]:
    """The cells of each series of a long table, so that one may be states and the next numbers."""
    same = len(schema.name_columns) == len(plan.series)
    codes, names = name_rows(grid, plan.series, schema.name_columns if same else None, long=True)
    order, ends = np.argsort(codes, kind="stable"), np.bincount(codes).cumsum().tolist()
    parts = []
    for position in plan.values:
        cells, further = grid.columns[position], position != plan.values[0]
        cells = [cells[row] for row in order] if grid.is_small else cells.iloc[order].iloc
        for name, span in zip(names, map(slice, [0, *ends], ends), strict=True):
            own, rows = cells[span], order[span]
            name += f" {plan.names[position]}" * further
            if not further or (name in schema.positions if schema.channels else not is_blank(own)):
                parts.append(Part(name, own, rows))
    return sorted(parts, key=lambda part: part.name)


def channel_parts(
    grid: Grid, plan: Plan, schema: Schema, whole: bool, notes: list[Note]
) -> list[Part]:
    """The parts of a long table that are channels, under the channels' own names."""
    found, channels = series_parts(grid, plan, schema), schema.channels
    here, parts, extra = {part.name for part in found}, [], []
    for part in found:
        at = schema.positions.get(part.name, schema.positions.get(fold(part.name)))
        if at is None or (channels[at] != part.name and channels[at] in here):
            extra.append(part.name)
        else:
            parts.append(part._replace(name=channels[at]))
            here.add(channels[at])
    if whole and found and (lacking := [name for name in channels if name not in here]):
        if not parts:
            raise JaxadError(
                f"none of training's series is here ({listed(lacking, 4)}), but"
                f" {listed(extra, 4)}: export the same ones, or fit again"
            )
        kind = "series of training are absent, and were left blank"
        notes.append(Note(kind, detail=listed(lacking)))
    if extra:
        notes.append(Note("series that are no channels were left out", detail=listed(extra)))
    return parts


def known_series(grid: Grid, plan: Plan, schema: Schema) -> list[int] | None:
    """The channel of each of a stream's few readings, if all are named just as in training."""
    if len(plan.series) != len(schema.name_columns) or len(plan.values) != 1:
        return None
    keys = zip(*(map(cell_text, cells) for cells in grid.at(plan.series)), strict=True)
    names = [name_of(key, schema.name_columns, bool(grid.declared), True) for key in keys]
    found = [schema.positions.get(name or "", 0) for name in names]
    return found if found and names == [schema.channels[at] for at in found] else None


def name_rows(
    grid: Grid, keys: Sequence[int], titles: Sequence[str] | None, long: bool
) -> tuple[Codes, list[str]]:
    """Which group each row belongs to, or which series of a `long` table, and their names."""
    parts, names = list(map(distinct, grid.at(keys))), []
    codes, titles = combined([own for own, _ in parts]), titles or [grid.names[key] for key in keys]
    first = np.unique(codes, return_index=True)[1] if len(codes) != 1 else [0]
    check_series(len(first), ",".join(titles), long)
    for row in first:
        cells = tuple(str(found[own[row]]) for own, found in parts)
        if (name := name_of(cells, tuple(titles), bool(grid.declared), long)) is None:
            raise JaxadError(f"{grid.place(row)} is blank in column {titles[0]!r}: fill it in")
        names.append(name)
    if len(names) > 1 and not grid.declared:
        names = _respelt(names, np.bincount(codes), grid.notes)
    merged = {name: code for code, name in enumerate(dict.fromkeys(names))}
    return np.array([merged[name] for name in names], int)[codes], list(merged)


@functools.lru_cache(MAX_CHANNELS)
def name_of(cells: tuple[str, ...], titles: tuple[str, ...], exact: bool, long: bool) -> str | None:
    """The name of the group, or of a `long` table's series, with these keys; None if blank."""
    if not exact:  # A spreadsheet may have turned 7 into 7.0.
        cells = tuple(cell.removesuffix(".0") if WHOLE.fullmatch(cell) else cell for cell in cells)
    if not any(cells) and titles[0] != "__name__":
        return None
    tags = [f"{title}={cell}" for title, cell in zip(titles, cells, strict=True) if cell]
    name = " ".join(" ".join([cells[0], *tags[bool(cells[0]) :]]).split()) or "value"
    return unicodedata.normalize("NFC", name if long else "/".join(cells))


def _respelt(names: list[str], counts: np.ndarray, notes: list[Note]) -> list[str]:
    """Take a stray `FLOW` among many a `flow` for that. Frequent `t` and `T` are two series."""
    commonest: dict[str, int] = {}
    result, strays = [*names], []
    for index in np.argsort(-counts, kind="stable"):
        usual = commonest.setdefault(fold(names[index]).rstrip("."), index)
        rare = counts[usual] >= 10 and counts[index] <= max(1, counts[usual] / 100)
        if rare and names[index] != names[usual]:
            result[index] = names[usual]
            strays.append(f"{quoted(names[index])} as {quoted(names[usual])}")
    if strays:
        kind = "rare spellings of a name were read as the usual one"
        notes.append(Note(kind, detail=listed(strays)))
    return result
