"""Finding and reading the columns that are not channels: times, labels and row numbers."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxad.errors import JaxadError
from jaxad.io.cells import ABSENT, MOST_STATES, TRUTHS, duration, fold, kind_of, quoted, read_number
from jaxad.io.column_names import listed, locate, nameless, suggests
from jaxad.io.grid import (
    INDEX,
    Column,
    Grid,
    Plan,
    as_text,
    distinct,
    is_blank,
    is_numeric,
    place_of,
    words_in,
)
from jaxad.io.options import ReadOptions
from jaxad.io.parse_numbers import numbers_if_any
from jaxad.io.parse_times import is_epoch
from jaxad.io.schema import Schema
from jaxad.io.time_parts import find_parts
from jaxad.notes import Note

_ANOMALOUS_WORDS = {"attack", "anomaly", "anomalous", "abnormal", "outlier"}
_NORMAL_WORDS = {"normal", "nominal", "benign", "inlier", "noattack"}
TELLING_WORDS = _ANOMALOUS_WORDS | _NORMAL_WORDS
_ANOMALOUS = _ANOMALOUS_WORDS | {"1", "yes", "y", "fault", "failure"}
_NORMAL = _NORMAL_WORDS | {"0", "no", "n", "ok"}
KNOWN = _ANOMALOUS | _NORMAL | {"-1"}


def label_key(word: str) -> str:
    """One form for `A ttack` and `attack`, and for `1.0`, `+1` and `true`."""
    number = read_number(word)
    value = number.value if number else TRUTHS.get(word)
    return word.replace(" ", "").rstrip(".") if value is None else f"{value + 0:.15g}"


def parse_labels(column: Any, anomaly_label: Any = None) -> Bool[np.ndarray, " time"]:
    """Read labels such as Normal and Attack, or 0 and 1.

    Args:
        column: a label for each row.
        anomaly_label: the label that means anomalous, or several joined by commas.

    Returns:
        True for each anomalous row.

    Examples:
        >>> parse_labels(["Normal", "Attack"]).tolist()
        [False, True]
    """
    return read_labels(pd.Series(column), anomaly_label, [])


def read_labels(
    cells: Column, anomaly_label: Any, notes: list[Note], place: Callable[[int], str] = place_of
) -> Bool[np.ndarray, " time"]:
    codes, spelt = distinct(cells)
    words = [fold(str(cell)) for cell in spelt]
    keys = [label_key(word) for word in words]

    def refuse(wrong: list[bool], message: str) -> None:
        if any(wrong):
            row = int(np.array(wrong)[codes].argmax())
            raise JaxadError(f"{place(row)} {message.format(quoted(spelt[codes[row]]))}")

    refuse([word in ABSENT for word in words], "has no label: fill it in")
    if anomaly_label is None:
        anomalous = _ANOMALOUS
        doubt = "has the label {}, which some use for anomalous and some for normal: say which with"
        refuse([key == "-1" for key in keys], f"{doubt} --anomaly_label=-1 or --anomaly_label=1")
        unknown = "has the unknown label {}: name the anomalous ones with --anomaly_label="
        refuse([key not in KNOWN for key in keys], unknown)
    else:
        anomalous = {label_key(fold(word)) for word in str(anomaly_label).split(",")}
        if len(others := sorted(set(keys) - anomalous)) > 1:
            if not anomalous & set(keys):
                raise JaxadError(
                    f"--anomaly_label={anomaly_label} is not among the labels: {listed(others)}"
                )
            notes.append(Note("several labels were taken as normal", detail=listed(others)))
    labels = np.array([key in anomalous for key in keys], bool)[codes]
    if len(labels) > 1 and labels.all():
        detail = "if that is wrong, set --anomaly_label="
        notes.append(Note("every row is labelled anomalous", detail=detail))
    return labels


_DOTTED_CLOCK = re.compile(r"([01]?\d|2[0-4])\.[0-5]\d\.[0-5]\d")
_DATE_NAME = re.compile("dat|day")
_ROWS_TO_JUDGE = 1000
ROWS_OF_A_COUNT = 10  # Fewer rows could count 0, 1, 2 by chance.


def guess_roles(grid: Grid, plan: Plan, options: ReadOptions, schema: Schema) -> None:
    """Find the times, labels and row numbers among the columns that a plan leaves undecided."""
    if grid.declared:  # Whatever its name, every other column is a tag.
        own = grid.names.index(grid.declared.time)
        plan.time = plan.time or [own] * (options.time_column is None)
        plan.left_out[own] = "times"
        return
    plan.time, timelike = _find_times(grid, plan.rest, plan.time, not options.time_column, schema)
    plan.left_out |= dict.fromkeys(timelike, "times")
    unlabelled = options.is_off("label_column")
    labellike = [position for position in plan.rest if _is_label(grid, position, unlabelled)]
    plan.left_out |= dict.fromkeys(labellike, "labels")
    if not (plan.label or unlabelled):
        ranked = sorted(labellike, key=lambda i: not suggests(grid.names[i], "label"))
        plan.label = [position for position in ranked if not is_blank(grid.columns[position])][:1]
    plan.left_out |= {i: INDEX for i in plan.rest if i >= grid.width or _is_index(grid, i)}


def _find_times(
    grid: Grid, free: list[int], time: list[int], search: bool, schema: Schema
) -> tuple[list[int], list[int]]:
    """The columns that give the time, and all `free` ones that hold times."""
    timelike = [i for i in free if _is_time(grid, i)]
    readings = [i for i in timelike if _is_reading(grid, i, {*time, *timelike} - {i})]
    if not time and readings == timelike:
        readings = [i for i in readings if grid.columns[i].dtype.kind == "m"]
    dated, clock = find_parts(grid, free)
    timelike = [i for i in timelike if i not in readings]
    # A column that gave training no time gives a later table none, unless it has lost that one.
    settled = locate(schema.columns, grid.names) if time or not schema.time_columns else []
    choices = sorted([*time, *(i for i in timelike if i not in (*settled, *dated, *clock))])
    best = _choose_time(grid, choices)
    if dated and not {*dated} & {*settled} and (not best or _form(grid, best[0]) == "clock"):
        best = [*dated, *(best or clock)]
    elif len(best) == 1 and clock and not {*clock} & {*settled} and _lacks_clock(grid, best[0]):
        best += clock
    best = best or [i for i in timelike if i not in settled][:1]
    time = best if search and len(time) < 2 and set(time) <= set(best) else time
    after = time[0] + 1 if len(time) == 1 else -1
    if after in free and after not in settled and _is_half_of_day(grid.columns[after]):
        time = [*time, after]
    return time, [*timelike, *time, *dated, *(clock if dated else [])]


def _lacks_clock(grid: Grid, position: int) -> bool:
    return _form(grid, position) == "date" and grid.columns[position].duplicated().mean() > 0.4


def _is_time(grid: Grid, position: int) -> bool:
    cells, name = grid.columns[position], grid.names[position]
    if cells.dtype.kind in "Mm" or suggests(name, "time"):
        return True
    if not is_numeric(cells):
        kinds = [kind_of(cell) for cell in words_in(cells)]
        if 2 * kinds.count("time") > len(kinds):
            return True
    bare = position >= grid.width or suggests(name, "index") or (position == 0 and not grid.named)
    if not (
        suggests(name, "maybe epoch", "maybe time")
        or (bare and (grid.lines is not None or grid.named))
    ):
        return False
    numbers = numbers_if_any(cells.iloc[:_ROWS_TO_JUDGE])
    if numbers is None or not np.isfinite(numbers).any():
        return False
    steps = np.diff(numbers[np.isfinite(numbers)])
    if is_epoch(numbers):
        one_way = max(np.sum(steps >= 0), np.sum(steps <= 0)) >= 0.9 * len(steps)
        return one_way and (steps.any() or not len(steps))
    if not (suggests(name, "maybe time") and len(steps) > 1 and np.median(steps) > 0):
        return False
    # A temperature may rise too, but not by even steps.
    return bool(np.mean(np.abs(steps / np.median(steps) - 1) < 0.2) >= 0.8 and min(steps) >= 0)


def _is_reading(grid: Grid, position: int, other_times: set[int]) -> bool:
    """Whether a column holds numbers or durations that go up and down, as no clock does."""
    cells = grid.columns[position].iloc[:200]
    if cells.dtype.kind == "M":
        return False
    if (numbers := numbers_if_any(cells)) is None:
        # Every few hours, a time of day goes up and down too.
        dated = other_times and all(_form(grid, other) == "date" for other in other_times)
        if (dated or suggests(grid.names[position], "time")) and cells.dtype.kind != "m":
            return False
        numbers = np.array([duration(cell) for cell in as_text(cells)], float)
    steps = np.diff(numbers[np.isfinite(numbers)])
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    if cells.dtype.kind == "m" and other_times and not (rises or falls):
        return True
    return bool(4 * min(rises, falls) > max(rises, falls)) and not is_epoch(numbers)


def _is_half_of_day(cells: pd.Series) -> bool:
    """Blanks as the delimiter part a 12-hour clock from its AM or PM."""
    words = set() if is_numeric(cells) else {cell.lower() for cell in words_in(cells)}
    return bool(words) and words <= {"am", "pm"}


def _form(grid: Grid, position: int) -> str | None:
    """Whether most of a column's cells are a `date`, a `clock` or a whole `moment`."""
    sample = [cell.removesuffix(" 00:00:00") for cell in words_in(grid.columns[position])]
    if 2 * sum(kind_of(cell) == "time" for cell in sample) <= len(sample):
        return None
    if not any(":" in cell for cell in sample):
        return "date"
    return "clock" if sample[0].partition(":")[0].isdecimal() else "moment"


def _choose_time(grid: Grid, candidates: list[int]) -> list[int]:
    """The best column of times, or a column of dates and one of times of day."""
    forms = {position: _form(grid, position) for position in candidates}
    dates, moments = ([i for i in forms if forms[i] == form] for form in ("date", "moment"))
    for position in candidates if dates and not moments else ():
        dotted = position in dates[1:] and not _DATE_NAME.search(fold(grid.names[position]))
        dotted = dotted and all(map(_DOTTED_CLOCK.fullmatch, words_in(grid.columns[position])))
        if dotted or forms[position] == "clock":
            return [dates[0], position]

    def rank(position: int) -> tuple[bool, ...]:
        titled = position >= grid.width or suggests(grid.names[position], "time")
        return is_blank(grid.columns[position]), not titled, position not in moments

    return sorted(candidates, key=rank)[:1]


def _is_label(grid: Grid, position: int, only_if_plain: bool) -> bool:
    cells, name = grid.columns[position], grid.names[position]
    if suggests(name, "label"):
        return True
    suggested = suggests(name, "maybe label") and not only_if_plain
    if name.lower() == "y" and locate(["x"], grid.names) != [None]:
        suggested = False
    if is_numeric(cells):
        known = cells.dropna().astype(float) if suggested else cells[:0]
        return bool(len(known)) and known.isin((-1, 0, 1)).all()
    if not suggested and not any(label_key(c.lower()) in TELLING_WORDS for c in words_in(cells)):
        return False
    keys = set(map(label_key, {fold(str(cell)) for cell in distinct(cells)[1]} - ABSENT))
    if suggested and len(keys) <= MOST_STATES and keys & TELLING_WORDS:
        return True
    return bool(keys) and keys <= (KNOWN if suggested else TELLING_WORDS)


def _is_index(grid: Grid, position: int) -> bool:
    cells, name = grid.columns[position], grid.names[position]
    plainly = suggests(name, "index") and (position == 0 or name != nameless(position))
    maybe = suggests(name, "maybe index") or suggests(name, "index")
    first_in_file = position == 0 and grid.lines is not None
    if grid.width == 1 or not (maybe or first_in_file):
        return False
    numbers = numbers_if_any(cells)
    saved_by_pandas = plainly and name.startswith("Unnamed")
    if numbers is None:
        return saved_by_pandas
    steps = np.diff(numbers)
    if not (numbers == np.round(numbers)).all():
        return saved_by_pandas and bool((steps > 0).all())
    if plainly or (maybe and len(steps) and np.mean(steps > 0) >= 0.99):
        return True
    return len(numbers) >= ROWS_OF_A_COUNT and numbers[0] in (0, 1) and bool((steps == 1).all())
