"""Shaping a whole table, and deciding from the training table how to shape every later one.

Training shows the time step, the counters, such as a meter's kilowatt-hours, and the codes, such as
-999, that loggers write in place of a reading.
"""

import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxad.io.clock import Axis, Rows, usual_steps
from jaxad.io.column_names import listed, require, suggests
from jaxad.io.merging import alignment
from jaxad.io.options import ReadOptions
from jaxad.io.schema import Schema, Table
from jaxad.io.shaper import Shaper, is_code, rounded, without_codes
from jaxad.notes import Note

Readings = Float[np.ndarray, " _reading"]

_TOTAL = re.compile(r"(?i)[_. ](total|counter|cumulative)( |$)")
# One digit again and again, as in -7999 or 888.8, or the end of an integer's range, as in 3276.7.
_CODE_DIGITS = re.compile(
    r"-99|-?(\d?999+\d?|99+25|888|\d?([1-8])\2\2\2+)|-([1-8])\3\3"
    r"|-?(3276[678]|6553[45]|214748364[78]|429496729[45])"
)
_USUAL_CODES = {-1, -100, -127, -200, -1000}
_FEWEST_ROWS = 3
_SAMPLE_ROWS = 50_000


def reshape(table: Table, options: ReadOptions, training: bool) -> Table:
    """A whole table, as it was read, with the rows that are scored."""
    shaper, notes = Shaper(table.schema, options), list(table.notes)
    given = shaper.select(table)
    if training:
        schema, learnt = _learn(given.rows._replace(stretch=None, text=None), given.axis, shaper)
        shaper, given = Shaper(schema, options), given._replace(notes=given.notes + learnt)
    _, shaped = shaper.shape(shaper.init(), given, table.place, last=True)
    rows, axis, found, newest_first, merged = shaped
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


def _learn(rows: Rows, axis: Axis | None, shaper: Shaper) -> tuple[Schema, list[Note]]:
    """The schema, with all that later tables must have done to them as well."""
    schema, options, merger = shaper.schema, shaper.options, shaper.merger
    step, longest, notes = None, None, list[Note]()
    if axis:
        merger = dataclasses.replace(merger, alignment=alignment(rows, axis, schema))
        step, longest = usual_steps(merger.steps(rows.ticks), _series(rows))
        if rows.channel is not None and rows.groups is None:
            merger.check_size(len(np.unique(merger.steps(rows.ticks))), rows.size)
    if not options.is_off("sentinels"):
        columns = {schema.channels[i]: rows.values[at] for i, at in rows.by_channel().items()}
        numeric = {name: column for name, column in columns.items() if name not in schema.states}
        schema = dataclasses.replace(schema, sentinels=_find_sentinels(numeric, notes))
    if schema.sentinels:
        rows = without_codes(rows, schema)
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
    schema = dataclasses.replace(
        schema,
        counters=names,
        resample=merger.resample,
        alignment=merger.alignment,
        timed=bool(axis and axis.timed),
        step=step,
        longest_step=longest,
    )
    return schema, notes


def _find_counters(rows: Rows, schema: Schema, notes: list[Note]) -> list[int]:
    groups, found = _series(rows), {}
    for channel, place in rows.by_channel().items():
        name, column = schema.channels[channel], rows.values[place]
        if rows.channel is not None:
            is_one = rows.groups is None and rows.stretch is None
            groups = [slice(None)] if is_one else _series(rows.take(place[0]))
        if name not in schema.states and groups:
            found[channel] = _is_counter(name, [column[group] for group in groups])
    if rising := [schema.channels[channel] for channel in found if found[channel] is None]:
        cure = "if any is a counter, name all the counters with --counters="
        kind = "channels that only rise were kept as they are"
        notes.append(Note(kind, detail=f"{listed(rising)}; {cure}"))
    return [channel for channel in found if found[channel]]


def _series(rows: Rows) -> list[slice | np.ndarray]:
    return [index for _, index in rows.runs()]


def _is_counter(name: str, runs: list[Float[np.ndarray, " _row"]]) -> bool | None:
    """Whether a channel is a counter; None if it only rises, but may be a ramp all the same.

    Args:
        name: the channel's name.
        runs: its values in each group, in time order.
    """
    start = runs[0][:200]
    if (start[1:] < start[:-1]).sum() > 30:  # This rules most channels out, at little cost.
        return False
    runs = [run[np.isfinite(run)] for run in runs]
    before = np.concatenate([[], *(run[:-1] for run in runs)])
    after = np.concatenate([[], *(run[1:] for run in runs)])
    if not len(before) or before.min() < 0:
        return False
    rises, falls = (after > before).sum(), (after < before).sum()
    only_resets = (after < before / 2).sum() == falls
    gauge = suggests(name, "gauge") and not re.search(r"_(total|count|sum)\b", name)
    # A total that has yet to count anything is constant, but so is a disk's total size.
    is_size = rises < 3 and before.any() and suggests(name, "capacity")
    if _TOTAL.search(name) and not falls and len(before) >= 10 and not is_size:
        return True
    if suggests(name, "counter") and not gauge:
        fewest = 10 if falls else 3
        return bool(rises >= fewest and falls <= rises * (0.2 if only_resets else 0.02))
    if not (rises >= max(30, 0.05 * len(before)) and only_resets and falls <= 1 + 0.02 * rises):
        return False
    steps = rounded(after - before, after)[after >= before]
    return True if not gauge and _counts_events(steps) else None


def _counts_events(rises: Float[np.ndarray, " rise"]) -> bool:
    """Whether rises are those of something counted. A ramp's are smooth, or even but for noise."""
    sizes = len(np.unique(rises))
    if (rises % 1 == 0).all():
        return sizes > 3
    centred = rises - rises.mean()
    # A sensor's noise makes a long rise follow a short one.
    noise = np.mean(centred[1:] * centred[:-1]) < -0.25 * centred.var()
    return bool(sizes > 4 and not noise and np.abs(np.diff(rises)).mean() > 0.1 * rises.mean())


def _find_sentinels(channels: dict[str, Readings], notes: list[Note]) -> dict[str, Any]:
    """Each channel's codes. It adds a note on them to `notes`.

    A code that is frequent in one channel is one in every channel that could not read so.
    """
    found, readings = dict[str, list[float]](), {}
    for name, column in channels.items():
        if len(column) > _SAMPLE_ROWS:  # drawn at random, since codes may come at even steps
            column = column[np.random.default_rng(0).integers(len(column), size=_SAMPLE_ROWS)]
        column = column[np.isfinite(column)]
        found[name] = _codes(column, channels[name])
        readings[name] = _without(column, *found[name])
    seen = [f"{code:.10g} in {name}" for name, codes in found.items() for code in codes]
    # A small code such as -1 may be a true reading elsewhere.
    for code in {code for codes in found.values() for code in codes if abs(code) > 100}:
        for name, column in readings.items():
            rest = _without(column, code)
            if not len(rest) or _stands_apart(code, rest):
                found[name].append(code)
    if seen:
        detail = f"{listed(seen)}; --sentinels=none undoes this"
        notes.append(Note("frequent codes were taken to mean no reading", detail=detail))
    return {name: tuple(sorted(set(codes))) for name, codes in found.items() if codes}


def _without(column: Readings, *codes: float) -> Readings:
    return column[~is_code(column, codes)]


def _codes(sample: Readings, column: Float[np.ndarray, " time"]) -> list[float]:
    """The values at the ends of a channel's range that come again and again, far from the rest."""
    values, counts = np.unique(sample, return_counts=True)
    if counts.max(initial=0) < _FEWEST_ROWS:
        return []
    suspects = []
    for side in (slice(None, 4), slice(None, -5, -1)):
        for value, count in zip(values[side], counts[side], strict=True):
            code = float(str(value))  # A float32 is spelt as the number that it was meant to be.
            fewest = max(_FEWEST_ROWS, len(sample) // 1000 if abs(code) < 888 else 0)
            is_usual = _looks_like_code(code)
            if count < fewest or not (is_usual or _acts_like_code(code, sample, column)):
                break
            suspects.append(code)
    # Beside a few other values, as in -1, 0, 1, a small number is one more state.
    kinds, rest = len(values) - len(set(suspects)), _without(sample, *suspects)
    suspects = [code for code in dict.fromkeys(suspects) if kinds >= (2 if code < -100 else 10)]
    return [code for code in suspects if _stands_apart(code, rest)]


def _looks_like_code(code: float) -> bool:
    digits = abs(code) >= 99 and _CODE_DIGITS.fullmatch(f"{code:.10g}".replace(".", ""))
    return code in _USUAL_CODES or abs(code) >= 1e20 or bool(digits and not 0 < code < 300)


def _acts_like_code(code: float, sample: Readings, column: Float[np.ndarray, " time"]) -> bool:
    """Whether readings leap to exactly this value time after time, from far away.

    A fault does so once, a scheduled job at even steps, and a timeout or a set point is round.
    A machine that is switched on comes from about zero, and stays.
    """
    low, high = np.quantile(rest if len(rest := _without(sample, code)) else [code], [0.05, 0.95])
    if not max(low - code, code - high) > 20 * (high - low) > 0 or abs(code) <= 5 * max(-low, high):
        return False
    digits = f"{abs(code):.10g}".replace(".", "").strip("0")
    if not (3 <= len(digits) <= 6 or code < -100 < 0 <= low):
        return False
    coded = is_code(column, (code,))
    starts = np.flatnonzero(np.diff(coded.astype(int), prepend=0) == 1)
    switched = abs(low + high) < 3 * (high - low) and coded.sum() > 3 * len(starts)
    steps = np.diff(starts)
    return len(starts) >= 5 and not switched and steps.std() > 0.1 * steps.mean()


def _stands_apart(code: float, readings: Readings) -> bool:
    """Whether a code is no mere end of the range, such as that of a saturated sensor."""
    low, high = np.quantile(readings, [0.01, 0.99], method="nearest").tolist()
    least, most = float(readings.min()), float(readings.max())
    if code == -1 and least >= 0:  # After 2, 1 and 0, it is just the next number.
        return high > 1 and least + 1 > 5 * np.diff(np.unique(readings)).min()
    if code < 0 <= least:
        return True
    return max(low - code, code - high, least - code, code - most) > high - low
