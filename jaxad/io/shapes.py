"""Whether a table holds one series, a fleet of them, or one reading in each row (a long table).

Keys split the rows into series. Their names, and the number of readings beside them, tell a fleet
from a long table.
"""

import shlex
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxad.errors import JaxadError
from jaxad.io import keys as key_columns
from jaxad.io.cells import Gaps, fold, quoted
from jaxad.io.clock import Ticks, usual_steps
from jaxad.io.column_names import listed, suggests
from jaxad.io.grid import Codes, Grid, as_text, distinct
from jaxad.io.keys import WHOLE, candidates, codes_of, column_kind, combined, explain, repeats
from jaxad.io.options import ReadOptions
from jaxad.io.parse_numbers import numbers_if_any
from jaxad.io.schema import MAX_CHANNELS, MAX_GROUPS
from jaxad.io.units import step_text
from jaxad.notes import Note

# Prometheus, InfluxDB and Home Assistant: each one's value column, and its name columns.
_EXPORTS = {"_value": ("__name__", "_field", "_measurement"), "state": ("entity_id",)}


class Shape(NamedTuple):
    """Positions in a grid. `cycle` counts each group's rows, in place of a time."""

    groups: tuple[int, ...] = ()
    names: tuple[int, ...] = ()
    value: int | None = None
    cycle: int | None = None
    further: tuple[int, ...] = ()  # a long table's other columns of readings

    @property
    def values(self) -> tuple[int, ...]:
        return () if self.value is None else (self.value, *self.further)

    @property
    def columns(self) -> list[int]:
        return [*self.groups, *self.names, *self.values]


def name_rows(
    grid: Grid, keys: Sequence[int], titles: Sequence[str], long: bool
) -> tuple[Codes, list[str]]:
    """Which group each row belongs to, or which series of a `long` table, and their names."""
    parts = [distinct(grid.columns[key]) for key in keys]
    codes = combined([own for own, _ in parts])
    first = np.unique(codes, return_index=True)[1] if len(codes) != 1 else [0]
    _check_count(len(first), ",".join(titles), long)
    names = []
    for row in first:
        cells = [str(found[own[row]]) for own, found in parts]
        cells = cells if grid.declared else list(map(_key_text, cells))
        if not any(cells) and titles[0] != "__name__":
            raise JaxadError(
                f"{grid.place(row)} is blank in column {quoted(titles[0])}: fill it in"
            )
        tags = [f"{title}={cell}" for title, cell in zip(titles, cells, strict=True) if cell]
        name = " ".join(" ".join([cells[0], *tags[bool(cells[0]) :]]).split()) or "value"
        names.append(unicodedata.normalize("NFC", name if long else "/".join(cells)))
    if len(names) > 1 and not grid.declared:
        names = _respelt(names, np.bincount(codes), grid.notes)
    merged = {name: code for code, name in enumerate(dict.fromkeys(names))}
    return np.array([merged[name] for name in names], int)[codes], list(merged)


def _key_text(cell: str) -> str:
    """A spreadsheet may have turned 7 into 7.0."""
    return cell.removesuffix(".0") if WHOLE.fullmatch(cell) else cell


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


def find_shape(
    grid: Grid,
    free: list[int],
    ticks: Ticks | None,
    given: Shape,
    options: ReadOptions,
    channels: list[int],
) -> Shape:
    """Complete the shape that the flags have `given`, from the `free` columns.

    Those that are known to be `channels` can be no keys.
    """
    spare = [position for position in free if position not in channels]
    value, names = given.value, given.names
    if grid.declared and value is None and not options.is_off("name_column"):
        value, *further = map(grid.names.index, grid.declared.values)
        given = given._replace(value=value, further=tuple(i for i in further if i in free))
        spare = [position for position in spare if position not in given.values]
        names = names or _plain_names(grid, spare, free, value, True) or tuple(spare[-1:])
        if not names:
            return Shape(given.groups)
    if value is None:
        value = next(iter(_called(grid, free, "value") or _called(grid, free, "state")), None)
    if not names and value is not None and not options.is_off("name_column"):
        names = _plain_names(grid, spare, free, value, ticks is not None)

    cycle, counts = None, None
    if ticks is None and options.time_column is None:
        cycle, counts = key_columns.find_cycle(grid, spare)
    known = series_codes(grid, [*given.groups, *names])
    unused = [] if names else [position for position in spare if position not in (value, cycle)]
    found = candidates(grid, unused, ticks if counts is None else counts)
    keys, sure = explain(grid, found, known, ticks if counts is None else counts)
    if counts is not None and key_columns.orders(
        counts, combined([known, *(key.codes for key in keys)])
    ):
        ticks = counts
    elif counts is not None:
        cycle, (keys, sure) = None, explain(grid, found, known, None)

    chosen = [key.position for key in keys]
    series = combined([known, *(key.codes for key in keys)])
    rest = [position for position in free if position not in (value, cycle, *chosen, *names)]
    readings = _readings(grid, rest, series) if chosen or (names and value is None) else []
    named = _called(grid, chosen, "series", "sensor")
    machines = _called(grid, chosen, "machine")
    if value is None and len(readings) == 1 and (names or set(named) - set(machines)):
        value, readings = readings[0], []
    if not names and given.value is None:
        long = value is not None and (bool(named) or machines != chosen)
        # Beside readings, a column called `state` is one more channel.
        long = long and (not readings or suggests(grid.names[value or 0], "value"))
        # Several readings for a named series, or one without a telling name, could be either shape.
        lone = len(readings) == 1 and cycle is None
        either = bool(readings) if long else not machines and (bool(named) or lone)
        not_fleet = options.is_off("group_column") or bool(given.groups)
        not_long = options.is_off("name_column")
        if chosen and (either or not sure) and not (not_fleet or not_long):
            raise _doubt(
                grid, chosen, [value, *readings] if value is not None else readings[:2], long
            )
        if not chosen or either or not sure or (not_long if long else not_fleet):
            return given._replace(cycle=cycle if given.groups else None)
        if not long:
            return Shape(tuple(sorted(chosen)), cycle=cycle)

    names = names or tuple((named or chosen)[:1])
    if not names or value is None or ticks is None:
        lacking = "time" if ticks is None else "value" if names else "name"
        raise JaxadError(
            f"a long table needs a column of {lacking}s: name it with --{lacking}_column=,"
            " or set --name_column=none"
        )
    shape = Shape(given.groups, names, value, cycle, given.further)
    shape = shape._replace(names=(*names, *find_tags(grid, spare, ticks, shape)))
    others = [position for position in spare if position not in (*shape.columns, cycle)]
    if given.value is None:
        shape = shape._replace(further=_further_values(grid, others, shape))
    if not (options.resample or options.ignore):
        _refuse_mixture(grid, shape, ticks)
    return shape


def _further_values(grid: Grid, others: list[int], shape: Shape) -> tuple[int, ...]:
    """The other columns of numbers, unless they all merely describe their series."""
    gaps, series, found = Gaps((), long=True), series_codes(grid, shape.groups + shape.names), {}
    for position in others:
        if position < grid.width and not suggests(grid.names[position], "detail", "calendar", "id"):
            numbers = numbers_if_any(grid.columns[position], gaps)
            if (
                numbers is not None
                and np.isfinite(numbers).any()
                and grid.names[position] != "table"
            ):
                found[position] = pd.Series(numbers).groupby(series).nunique().max()
    return tuple(found) if max(found.values(), default=0) > 1 else ()


def _refuse_mixture(grid: Grid, shape: Shape, ticks: Ticks) -> None:
    """Readings of one name and time are averaged, which must not blend different series."""
    series = series_codes(grid, shape.groups + shape.names)
    cells = combined([series, codes_of(pd.Series(ticks))])
    if repeats(cells) < 3 or (values := numbers_if_any(grid.columns[shape.value or 0])) is None:
        return
    rows = pd.DataFrame({"series": series, "tick": ticks, "value": values.astype(float)})
    moments = rows.groupby(["series", "tick"]).value.agg(["min", "max"])
    # One series varies no more within a moment than it does from one moment to the next.
    within = (moments["max"] - moments["min"]).groupby("series").median()
    between = moments.groupby("series").diff().abs().mean(axis=1).groupby("series").median()
    if len(mixed := within.index[within > (0 if grid.declared else 8 * between)]):
        step = step_text(usual_steps(ticks, [series == mixed[0]])[0] or 1)
        cure = "export the tag that tells them apart"
        if len(grid.names) > len(shape.columns) + 1 and not grid.declared:
            cure = "add the column that tells them apart to --name_column="
        raise JaxadError(
            f"{grid.place(int((series == mixed[0]).argmax()))} starts a series with different"
            f" readings at the same times, so it may be several: {cure}, or average them with"
            f" --resample={step}"
        )


def refuse_fleet(grid: Grid, free: list[int], ticks: Ticks | None, options: ReadOptions) -> None:
    """Training on one series must not let several pass as one."""
    if options.is_off("group_column") or options.is_off("name_column") or ticks is None:
        return
    keys, _ = explain(grid, candidates(grid, free, ticks), np.zeros(grid.rows, int), ticks)
    if key := ",".join(grid.names[key.position] for key in keys):
        raise JaxadError(
            f"training had one series, but here {key!r} tells several apart: set"
            f" --group_column={key} to score each, or --group_column=none if they are one"
        )


def find_tags(
    grid: Grid, free: list[int], ticks: Ticks, shape: Shape, only_needed: bool = False
) -> list[int]:
    """The further columns that tell apart a long table's series of one name."""
    title = grid.names[shape.value or 0]
    labelled = title == "_value"  # In these exports every other column is a tag.
    free = [i for i in free if i not in (*shape.columns, shape.cycle)]
    if labelled and not grid.declared:  # InfluxDB's clients number the tables of a result.
        free = [
            i for i in free if grid.names[i] != "table" or column_kind(grid.columns[i]) == "word"
        ]
    series = series_codes(grid, [*shape.groups, *shape.names])
    moments, tags = codes_of(pd.Series(ticks)), []
    for key in candidates(grid, free, ticks, every=labelled):
        finer = combined([series, key.codes])
        if finer.max() == series.max():
            continue
        before, after = repeats(series, moments), repeats(finer, moments)
        needed = before - after > max(1, 0.02 * grid.rows) and after < 0.9 * before
        needed = after < before if grid.declared else needed
        name, filled = grid.names[key.position], _share_filled(grid.columns[key.position]) > 0.5
        likely = (key.worded or key.named) and filled and not suggests(name, "detail", "mode")
        likely = labelled or (likely and not suggests(title, "state"))
        if needed or (likely and not only_needed):
            series = finer
            tags.append(key.position)
    return tags


def _called(grid: Grid, positions: Sequence[int], *roles: str) -> list[int]:
    return [position for position in positions if suggests(grid.names[position], *roles)]


def series_codes(grid: Grid, keys: Sequence[int]) -> Codes:
    return combined([codes_of(grid.columns[key]) for key in keys], grid.rows)


def _share_filled(cells: pd.Series) -> float:
    return float(np.mean(as_text(key_columns.sample(cells)) != ""))


def _plain_names(
    grid: Grid, spare: list[int], free: list[int], value: int, timed: bool
) -> tuple[int, ...]:
    """The name column, if the header alone shows a long table, as `tag,time,value` does."""
    positions = {grid.names[position]: position for position in spare}
    for name in _EXPORTS.get(grid.names[value], ()) if timed else ():
        if name in positions:
            return (positions[name],)
    for position in _called(grid, spare, "series"):
        cells = grid.columns[position]
        if position == value or column_kind(cells) != "word" or _share_filled(cells) < 0.9:
            continue
        count = cells.nunique()
        _check_count(count, grid.names[position], long=True)
        if timed and 1 < count <= grid.rows / 3 and suggests(grid.names[value], "value"):
            others = [other for other in free if other not in (position, value)]
            if not _readings(grid, others, codes_of(cells)):
                return (position,)
    return ()


def _readings(grid: Grid, positions: list[int], series: Codes) -> list[int]:
    """The columns of numbers. The first two vary within a series, as its latitude does not."""
    found = []
    for position in positions:
        cells = grid.columns[position]
        if position >= grid.width or suggests(grid.names[position], "detail", "calendar", "id"):
            continue
        if column_kind(cells) in ("whole", "number") and (
            len(found) > 1 or repeats(series, codes_of(cells)) < repeats(series)
        ):
            found.append(position)
    return found


def _check_count(count: int, title: str, long: bool) -> None:
    limit, what, flag = (
        (MAX_CHANNELS, "channels", "name") if long else (MAX_GROUPS, "groups", "group")
    )
    if count > limit:
        raise JaxadError(
            f"column {quoted(title)} has {count:,} different values, which is over the limit of"
            f" {limit:,} {what}: export fewer, or set --{flag}_column= to another column or none"
        )


def _doubt(grid: Grid, keys: list[int], values: list[int], is_long: bool) -> JaxadError:
    key = ",".join(grid.names[position] for position in keys)
    typed, long = shlex.quote(key), ""
    if values and (is_long or len(values) == 1):
        value = shlex.quote(",".join(grid.names[position] for position in values))
        long = f" --name_column={typed} --value_column={value} if they are channels,"
    return JaxadError(
        f"the rows may be several series, told apart by {quoted(key)}: set --group_column={typed}"
        f" if those are machines,{long} or --group_column=none if it is all one series"
    )
