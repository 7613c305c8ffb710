"""Whether a table holds one series, a fleet of them, or one reading in each row (a long table).

*Keys* are the columns that split the rows into series. The evidence for them is in the times: a
true key explains why they repeat or start again, which a column of states does not. The keys'
names, and the number of readings beside them, tell a fleet from a long table.
"""

import re
import shlex
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxad.errors import JaxadError
from jaxad.io.cells import ABSENT, SWITCHES, TRUTHS, WHOLE, Gaps, kind_of, quoted, split_unit
from jaxad.io.clock import Ticks, step_text, usual_steps
from jaxad.io.column_names import suggests
from jaxad.io.grid import Codes, Grid, Plan, combined, distinct, is_numeric, sample, words_in
from jaxad.io.options import ReadOptions
from jaxad.io.parse_numbers import numbers_if_any
from jaxad.io.schema import check_series

# Prometheus, InfluxDB and Home Assistant: each one's value column, and its name columns.
_EXPORTS = {"_value": ("__name__", "_field", "_measurement"), "state": ("entity_id",)}
_MANY_REPEATS = 0.2  # the share of rows with a repeated time that calls for an explanation
_INTERLEAVED = 0.3  # A state changes on fewer rows than this share.
_FEWEST_ROWS = 6
_MOST_UNNAMED_KEYS = 12
_SWITCH_WORDS = {*TRUTHS, *(word for pair in SWITCHES for word in pair), *ABSENT}


def find_shape(grid: Grid, plan: Plan, ticks: Ticks | None, options: ReadOptions) -> None:
    """Add to a plan the keys, and a long table's values, that the flags have not given."""
    free, is_given = sorted(plan.free + plan.channels), bool(plan.values)
    not_long = options.is_off("name_column")
    if grid.declared and not (is_given or not_long):
        values = [i for i in plan.free if grid.names[i] in grid.declared.values]
        if not plan.series and values == plan.free:  # Nothing names a series.
            return
        plan.values, is_given = sorted(values, key=lambda i: grid.names[i] != "_value"), True
    values = plan.values or (_called(grid, free, "value") or _called(grid, free, "state"))[:1]
    names = plan.series
    if values and not (names or not_long):
        names = _plain_names(grid, plan.free, free, values[0], ticks is not None)
        names = names or (plan.free[-1:] if grid.declared else [])

    cycle, counts = list[int](), None
    if ticks is None and options.time_column is None:
        cycle, counts = find_cycle(grid, plan.free)
    known = series_codes(grid, [*plan.groups, *names])
    unused = [] if names else [i for i in plan.free if i not in (*values, *cycle)]
    found = candidates(grid, unused, ticks if counts is None else counts)
    keys, sure = explain(grid, found, known, ticks if counts is None else counts)
    if counts is not None and orders(counts, combined([known, *(key.codes for key in keys)])):
        ticks = counts
    elif counts is not None:
        cycle, (keys, sure) = [], explain(grid, found, known, None)

    chosen = [key.position for key in keys]
    series = combined([known, *(key.codes for key in keys)])
    rest = [position for position in free if position not in (*values, *cycle, *chosen, *names)]
    readings = _readings(grid, rest, series) if chosen or (names and not values) else []
    named, machines = _called(grid, chosen, "series", "sensor"), _called(grid, chosen, "machine")
    if not values and len(readings) == 1 and (names or set(named) - set(machines)):
        values, readings = readings, []
    if not (names or is_given):
        long = bool(values) and (bool(named) or machines != chosen)
        # Beside readings, a column called `state` is one more channel.
        long = long and (not readings or bool(_called(grid, values, "value")))
        # Several readings for a named series, or one without a telling name, could be either shape.
        lone = len(readings) == 1 and not cycle
        either = bool(readings) if long else not machines and (bool(named) or lone)
        not_fleet = options.is_off("group_column") or bool(plan.groups)
        if chosen and (either or not sure) and not (not_fleet or not_long):
            values = values + readings * long if values else readings * lone
            raise _doubt(plan.titles(chosen), plan.titles(values))
        unsplit = not chosen or either or not sure or (not_long if long else not_fleet)
        if unsplit or not long:
            plan.groups = plan.groups if unsplit else sorted(chosen)
            plan.time = cycle if plan.groups and cycle else plan.time
            # A long table may have lost its names.
            is_alone = _called(grid, values, "value") and not (
                chosen or _readings(grid, rest, series)
            )
            if is_alone and ticks is not None and not (not_long or options.is_off("group_column")):
                _refuse_mixture(grid, plan, values[0], ticks, options)
            return

    plan.series, plan.values, plan.time = names or (named or chosen)[:1], values, cycle or plan.time
    if not (plan.series and values) or ticks is None:
        lacking = "time" if ticks is None else "value" if plan.series else "name"
        raise JaxadError(
            f"a long table needs a column of {lacking}s: name it with --{lacking}_column=,"
            " or set --name_column=none"
        )
    plan.series, plan.channels = plan.series + find_tags(grid, plan, ticks), []
    plan.values = values if is_given else values + _further_values(grid, plan)
    _refuse_mixture(grid, plan, values[0], ticks, options)


def _further_values(grid: Grid, plan: Plan) -> list[int]:
    """The other columns of numbers, unless they all merely describe their series."""
    gaps, series, kinds = Gaps((), long=True), series_codes(grid, plan.keys), {}
    for position in plan.rest:
        if not suggests(grid.names[position], "detail", "calendar", "id"):
            numbers = numbers_if_any(grid.columns[position], gaps)
            if numbers is not None and np.isfinite(numbers).any():
                kinds[position] = pd.Series(numbers).groupby(series).nunique().max()
    return list(kinds) if max(kinds.values(), default=0) > 1 else []


def _refuse_mixture(grid: Grid, plan: Plan, value: int, ticks: Ticks, options: ReadOptions) -> None:
    """The readings of one name and time must not be those of different series."""
    series = series_codes(grid, plan.keys)
    if options.resample or options.ignore or repeats(series, codes_of(pd.Series(ticks))) < 3:
        return
    if (values := numbers_if_any(grid.columns[value])) is None:
        return
    rows = pd.DataFrame({"series": series, "tick": ticks, "value": values.astype(float)})
    moments = rows.groupby(["series", "tick"]).value.agg(["min", "max"])
    # One series varies no more within a moment than it does from one moment to the next.
    within = (moments["max"] - moments["min"]).groupby("series").median()
    between = moments.groupby("series").diff().abs().mean(axis=1).groupby("series").median()
    if not plan.series:
        # The times may merely have lost their seconds. Many rows at one time spread widely, and a
        # coarse sensor flickers between the same few values.
        finest = np.diff(np.unique(values[np.isfinite(values)])).min(initial=np.inf)
        between = between.clip(finest) * max(1, len(rows) / max(1, len(moments)) / 8)
    if len(mixed := within.index[within > (0 if grid.declared else 8 * between)]):
        step = step_text(usual_steps(ticks, [series == mixed[0]])[0] or 1)
        cure = "export the tag that tells them apart"
        if not plan.series:
            cure += ", set --name_column=none if they are one"
        elif plan.unused and not grid.declared:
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


def find_tags(grid: Grid, plan: Plan, ticks: Ticks, only_needed: bool = False) -> list[int]:
    """The further columns that tell apart a long table's series of one name."""
    title, free = grid.names[plan.values[0]], plan.free
    labelled = title == "_value"  # In these exports every other column is a tag.
    if labelled and not grid.declared:  # InfluxDB's clients number the tables of a result.
        free = [i for i in free if grid.names[i] != "table" or not is_numeric(grid.columns[i])]
    series, moments, tags = series_codes(grid, plan.keys), codes_of(pd.Series(ticks)), []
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
    return float(np.mean(list(map(bool, sample(cells)))))


def _plain_names(
    grid: Grid, spare: list[int], free: list[int], value: int, timed: bool
) -> list[int]:
    """The name column, if the header alone shows a long table, as `tag,time,value` does."""
    positions = {grid.names[position]: position for position in spare}
    for name in _EXPORTS.get(grid.names[value], ()) if timed else ():
        if name in positions:
            return [positions[name]]
    for position in _called(grid, spare, "series"):
        cells = grid.columns[position]
        if position == value or column_kind(cells) != "word" or _share_filled(cells) < 0.9:
            continue
        count = cells.nunique()
        check_series(count, grid.names[position], long=True)
        if timed and 1 < count <= grid.rows / 3 and suggests(grid.names[value], "value"):
            others = [other for other in free if other not in (position, value)]
            if not _readings(grid, others, codes_of(cells)):
                return [position]
    return []


def _readings(grid: Grid, positions: list[int], series: Codes) -> list[int]:
    """The columns of numbers. The first two vary within a series, as its latitude does not."""
    found: list[int] = []
    for position in positions:
        cells = grid.columns[position]
        if position >= grid.width or suggests(grid.names[position], "detail", "calendar", "id"):
            continue
        if column_kind(cells) in ("whole", "number") and (
            len(found) > 1 or repeats(series, codes_of(cells)) < repeats(series)
        ):
            found.append(position)
    return found


def _doubt(keys: Sequence[str], values: Sequence[str]) -> JaxadError:
    key, value = (shlex.quote(",".join(names)) for names in (keys, values))
    long = f" --name_column={key} --value_column={value} if they are channels," if values else ""
    return JaxadError(
        f"the rows may be several series, told apart by {quoted(','.join(keys))}: set"
        f" --group_column={key} if those are machines,{long} or --group_column=none if it is all"
        " one series"
    )


class Key(NamedTuple):
    """A column that may be a key."""

    position: int
    codes: Codes
    distinct: int
    worded: bool
    named: bool  # whether its name is that of a machine or of a series
    ids: bool  # whether its cells are plainly identifiers, and no states or readings


def codes_of(cells: pd.Series) -> Codes:
    """One number for each distinct cell, in order of first appearance."""
    if is_numeric(cells):
        return pd.factorize(cells, use_na_sentinel=False)[0]
    return distinct(cells)[0]


def repeats(*columns: Codes) -> int:
    """How many rows have the same codes as an earlier row."""
    codes = combined(columns)
    return len(codes) - int(codes.max(initial=-1)) - 1


def column_kind(cells: pd.Series) -> str:
    """`whole`, `number`, `word` or `other`, going by a sample."""
    if is_numeric(cells):
        whole = all(cell.removeprefix("-").isdecimal() for cell in sample(cells))
        return "whole" if whole else "number"
    words = set() if cells.dtype.kind in "Mm" else set(words_in(cells))
    if {word.lower() for word in words} <= _SWITCH_WORDS:
        return "other"
    if all(map(WHOLE.fullmatch, words)):
        return "whole"
    if "all" in words:  # as `sar` names the sum over its numbered processors
        return "word"
    numbers = sum(kind_of(split_unit(word)[0]) == "number" for word in words)
    return "number" if 2 * numbers > len(words) else "word"


def candidates(grid: Grid, free: list[int], ticks: Ticks | None, every: bool = False) -> list[Key]:
    """The columns that might be keys, the likeliest first; or `every` one that varies."""
    if grid.rows < _FEWEST_ROWS and not every:
        return []
    repeated = ticks is not None and len(pd.unique(ticks)) <= (1 - _MANY_REPEATS) * grid.rows
    keys: list[Key] = []
    for position in free:
        cells, title = grid.columns[position], grid.names[position]
        named, numbered = suggests(title, "machine", "series", "sensor"), suggests(title, "id")
        room = sum(not key.named for key in keys) < _MOST_UNNAMED_KEYS
        worth_a_look = named or numbered or (room and (repeated or not is_numeric(cells)))
        if not (every or worth_a_look):
            continue
        kind = column_kind(cells)
        worded = kind == "word"
        if suggests(title, "calendar") and not (grid.declared or (worded and repeated)):
            continue
        if kind == "number" and named and not is_numeric(cells):  # names such as 1A
            worded = all(re.fullmatch(r"\d+[A-Z]", word) for word in set(words_in(cells)))
        whole = kind == "whole" and (named or numbered or repeated)
        if not (every or worded or whole or (kind == "number" and named and repeated)):
            continue
        codes = codes_of(cells)
        count = int(codes.max(initial=0)) + 1
        if count > 1 and (every or count <= grid.rows / (2 if named and repeated else 3)):
            ids = numbered or (worded and all(re.search(r"\d", one) for one in words_in(cells)))
            keys.append(Key(position, codes, count, worded, named, ids))
    return sorted(keys, key=lambda key: (not key.named, not key.worded))


def explain(
    grid: Grid, keys: list[Key], known: Codes, ticks: Ticks | None
) -> tuple[list[Key], bool]:
    """The keys that split the `known` series further, if any, and whether that is beyond doubt."""
    doubtful: list[Key] = []
    if keys and ticks is not None:
        doubtful, sure = _explain_repeats(keys, combined([known, codes_of(pd.Series(ticks))]))
        if sure:
            return doubtful, True
    for key in keys:
        if combined([known, key.codes]).max() == known.max():
            continue
        splits = _splits(grid, key, ticks)
        if splits and key.named and (key.worded or key.ids or not _is_interleaved(key)):
            return [key], True
        if (splits is None and key.named) or (splits and (key.named or key.worded or key.ids)):
            doubtful = doubtful or [key]
    return doubtful, not doubtful


def _explain_repeats(keys: list[Key], moments: Codes) -> tuple[list[Key], bool]:
    """The keys that tell apart the rows of one time, and whether they plainly do."""
    count, doubtful = repeats(moments), list[Key]()
    if count < _MANY_REPEATS * len(moments):
        return [], False
    # Any column with enough values would tell the rows of one time apart.
    widest = 3 * np.bincount(moments).max()
    fitting = [k for k in keys if k.distinct <= widest or (k.named and (k.worded or k.ids))]
    for pool in ([key for key in fitting if key.named or key.worded], fitting):
        found, left = _fewest_repeats(pool, moments)
        if left <= 0.1 * count:
            plain = all(key.named or key.worded or _numbers_runs(key) for key in found)
            if plain and (left <= 0.02 * count or all(key.named for key in found)):
                return found, True
            doubtful = doubtful or found
    return doubtful, False


def _fewest_repeats(keys: list[Key], moments: Codes) -> tuple[list[Key], int]:
    """Add keys for as long as each explains a fair part of the repeated times that are left."""
    found, left = [], repeats(moments)
    enough = 0.02 * left
    while keys and left > enough:
        counts = [repeats(moments, key.codes) for key in keys]
        best = int(np.argmin(counts))
        if counts[best] > 0.99 * left:
            break
        found.append(keys[best])
        moments, left = combined([moments, keys[best].codes]), counts[best]
    return found, left


def _numbers_runs(key: Key) -> bool:
    """Whether a first column numbers runs of unlike lengths, as in C-MAPSS."""
    in_blocks = (np.diff(key.codes) >= 0).all()
    return bool(key.position == 0 and in_blocks and len(set(np.bincount(key.codes))) > 3)


def _is_interleaved(key: Key) -> bool:
    return bool(np.mean(np.diff(key.codes) != 0) >= _INTERLEAVED)


def _splits(grid: Grid, key: Key, ticks: Ticks | None) -> bool | None:
    """Whether a key is one of series that share few times; None if it is in doubt."""
    if suggests(grid.names[key.position], "mode"):
        return False
    if _is_interleaved(key):
        # A bare `id` may be a reading, such as the idle time in vmstat's report.
        is_plain = grid.names[key.position] != "id" or key.worded or _in_turn(key)
        if key.named and key.ids and is_plain:
            return True
        if not (key.named and key.worded) and _has_one_clock(key, ticks):
            return False
        return _has_own_levels(grid, key) or (None if key.worded else False)
    changes = np.diff(key.codes) != 0
    if ticks is not None:
        steps = np.diff(ticks)
        back = steps < 0 if (steps < 0).sum() <= (steps > 0).sum() else steps > 0
        if (back & changes).sum() >= max(1 if key.named else 2, back.sum() / 2, changes.sum() / 4):
            return True
    in_blocks = changes.sum() == key.distinct - 1
    if not (in_blocks and key.named and (key.ids or key.worded)):
        return False
    if ticks is None:
        return key.ids or None
    return None if key.ids or key.distinct > 4 else False


def _in_turn(key: Key) -> bool:
    return bool(np.mean(key.codes[key.distinct :] == key.codes[: -key.distinct]) > 0.9)


def _has_one_clock(key: Key, ticks: Ticks | None) -> bool:
    """Whether rows come at even steps but the key's values in no fixed turn, as states do."""
    if ticks is None:
        return False
    steps = np.diff(ticks)
    even = np.mean(np.isclose(steps, np.median(steps), rtol=0.1)) > 0.9
    return bool(even and not _in_turn(key))


def _has_own_levels(grid: Grid, key: Key) -> bool:
    """Whether the readings jump from row to row, but hardly within each value of the key."""
    rows = min(grid.rows, max(2000, 20 * key.distinct))
    order = np.argsort(key.codes[:rows], kind="stable")
    calmer = []
    for position, cells in enumerate(grid.columns[:30]):
        if position != key.position and column_kind(cells) in ("whole", "number"):
            numbers = pd.to_numeric(cells.iloc[:rows], errors="coerce").astype(float)
            numbers = numbers.where(np.isfinite(numbers))
            if (jumps := numbers.diff().abs().mean()) > 0:
                calmer.append(numbers.iloc[order].diff().abs().mean() < 0.4 * jumps)
    return rows >= 10 * key.distinct and bool(calmer) and bool(np.mean(calmer) >= 0.5)


def find_cycle(grid: Grid, free: list[int]) -> tuple[list[int], Ticks | None]:
    """A column that counts up and starts again, going by its name or by being the second."""
    named = [position for position in free if suggests(grid.names[position], "cycle")]
    second = [1] if {0, 1} <= set(free) and column_kind(grid.columns[0]) == "whole" else []
    for position in (*named, *second):
        numbers = numbers_if_any(grid.columns[position])
        if numbers is None or len(numbers) < 2 or not np.isfinite(numbers).all():
            continue
        steps = np.diff(numbers)
        counts = np.isin(steps, (0, 1)).mean() > 0.9 and not _called(grid, second, "calendar")
        if (position in named or counts) and (steps <= 0).any():
            return [position], numbers
    return [], None


def orders(ticks: Ticks, series: Codes) -> bool:
    """Whether there are several series, and the ticks run one way within each."""
    steps = pd.Series(ticks).groupby(series).diff().dropna()
    return bool(series.any() and max((steps > 0).mean(), (steps < 0).mean()) > 0.95)
