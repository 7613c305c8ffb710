"""Finding the *keys* of a table: the columns that say which series a row belongs to.

The evidence is in the times. A true key explains why they repeat or start again, which a column
of states does not.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxad.io.cells import ABSENT, SWITCHES, TRUTHS, kind_of
from jaxad.io.clock import Ticks
from jaxad.io.column_names import suggests
from jaxad.io.grid import Codes, Grid, as_text, is_numeric
from jaxad.io.parse_numbers import numbers_if_any
from jaxad.io.units import split_unit

WHOLE = re.compile(r"\d+(\.0)?")
_MANY_REPEATS = 0.2  # the share of rows with a repeated time that calls for an explanation
_INTERLEAVED = 0.3  # A state changes on fewer rows than this share.
_FEWEST_ROWS = 6
_MOST_UNNAMED_KEYS = 12
_SWITCH_WORDS = {*TRUTHS, *(word for pair in SWITCHES for word in pair), *ABSENT}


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
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    if is_numeric(cells):
        return codes
    return pd.factorize(as_text(pd.Series(distinct)))[0][codes]


def combined(columns: Sequence[Codes], rows: int = 0) -> Codes:
    """One code for each combination of codes, in order of first appearance."""
    codes = columns[0] if columns else np.zeros(rows, int)
    for more in columns[1:]:
        codes = pd.factorize(codes * (more.max(initial=0) + 1) + more)[0]
    return codes


def repeats(*columns: Codes) -> int:
    """How many rows have the same codes as an earlier row."""
    codes = combined(columns)
    return len(codes) - int(codes.max(initial=-1)) - 1


def sample(cells: pd.Series) -> pd.Series:
    """Some cells, drawn at random: even steps could meet one series of an interleaved table."""
    if len(cells) <= 60:
        return cells
    return cells.iloc[np.random.default_rng(0).integers(len(cells), size=60)]


def _words(cells: pd.Series) -> list[str]:
    return [word for word in set(as_text(sample(cells)).tolist()) if kind_of(word) != "gap"]


def column_kind(cells: pd.Series) -> str:
    """`whole`, `number`, `word` or `other`, going by a sample."""
    if is_numeric(cells):
        numbers = sample(cells).to_numpy(float, na_value=np.nan)
        whole = cells.dtype.kind != "b" and (numbers == numbers.round()).all()
        return "whole" if whole else "number"
    words = [] if cells.dtype.kind in "Mm" else _words(cells)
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
            worded = all(re.fullmatch(r"\d+[A-Z]", word) for word in _words(cells))
        whole = kind == "whole" and (named or numbered or repeated)
        if not (every or worded or whole or (kind == "number" and named and repeated)):
            continue
        codes = codes_of(cells)
        distinct = int(codes.max(initial=0)) + 1
        if distinct > 1 and (every or distinct <= grid.rows / (2 if named and repeated else 3)):
            ids = numbered or (worded and all(re.search(r"\d", word) for word in _words(cells)))
            keys.append(Key(position, codes, distinct, worded, named, ids))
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
        if (
            key.named
            and key.ids
            and (grid.names[key.position] != "id" or key.worded or _in_turn(key))
        ):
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


def find_cycle(grid: Grid, free: list[int]) -> tuple[int | None, Ticks | None]:
    """A column that counts up and starts again, going by its name or by being the second."""
    named = [position for position in free if suggests(grid.names[position], "cycle")]
    second = [1] if {0, 1} <= set(free) and column_kind(grid.columns[0]) == "whole" else []
    for position in (*named, *second):
        numbers = numbers_if_any(grid.columns[position])
        if numbers is None or len(numbers) < 2 or not np.isfinite(numbers).all():
            continue
        steps = np.diff(numbers)
        counts = np.isin(steps, (0, 1)).mean() > 0.9 and not suggests(grid.names[1], "calendar")
        if (position in named or counts) and (steps <= 0).any():
            return position, numbers
    return None, None


def orders(ticks: Ticks, series: Codes) -> bool:
    """Whether there are several series, and the ticks run one way within each."""
    steps = pd.Series(ticks).groupby(series).diff().dropna()
    return bool(series.any() and max((steps > 0).mean(), (steps < 0).mean()) > 0.95)
