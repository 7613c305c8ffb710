"""Gathering a grid's channels into one array."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxad.data.tables import readings
from jaxad.data.tables.cells import Gaps
from jaxad.data.tables.grid import Grid, is_numeric
from jaxad.data.tables.options import ReadOptions
from jaxad.data.tables.schema import Schema
from jaxad.errors import JaxadError

_VALUES_AT_ONCE = 2**17  # Interleaving a block that fits in the cache is several times faster.


class Channels(NamedTuple):
    values: Float[np.ndarray, "time channel"]
    names: tuple[str, ...]
    states: dict[str, tuple[str, ...]]
    units: dict[str, str]
    decimal: str | None
    left_out: dict[int, str]
    notes: list[str]


def gather(
    grid: Grid, positions: Sequence[int], options: ReadOptions, expect: Schema | None, widen: bool
) -> Channels:
    """With `expect`, `positions` are its channels. Otherwise text may yet be left out."""
    gaps = Gaps(options.na_values)
    numbers = readings.Numbers(grid, options, expect, gaps)
    names = dict(zip(positions, expect.channels, strict=True)) if expect else {}
    states, units = (dict(expect.states), dict(expect.units)) if expect else ({}, {})
    columns, left_out, notes = {}, {}, []
    for position in positions:
        cells, name = grid.columns[position], names.setdefault(position, grid.names[position])
        if cells.dtype.kind in "Mm":
            raise JaxadError(f"column {name!r} holds times, which cannot be a channel")
        # Numbers for a channel of states are its codes, unless a file spells them.
        if is_numeric(cells) and (name not in states or grid.lines is None):
            columns[position] = readings.plain_numbers(cells, gaps)
            continue
        words = readings.read_words(cells, gaps, units.get(name, ""))
        if not expect and (unit := readings.shared_unit(words)):
            words, units[name] = readings.read_words(cells, gaps, unit), unit
        elif not expect and readings.is_text(words):
            found = readings.find_states(words, gaps, chosen=bool(options.columns))
            if isinstance(found, str):
                if options.columns:
                    raise JaxadError(f"--columns names {name!r}, which is {found}: take it out")
                left_out[position] = found
                continue
            states[name] = found
        elif expect and name in expect.blank:
            words = readings.without_strays(words)
        elif widen and name in states:
            states[name] = readings.widened(states[name], words, gaps)
        if name in states:
            columns[position], new = readings.state_codes(words, states[name], gaps)
            notes += [readings.new_states_note(name, new)] if new else []
        else:
            numbers.add(position, words)
    columns |= numbers.converted()
    kept = [position for position in positions if position in columns]
    values = _side_by_side([columns[position] for position in kept], grid.rows)
    chosen = tuple(names[position] for position in kept)
    return Channels(values, chosen, states, units, numbers.decimal, left_out, notes)


def _side_by_side(columns: list[np.ndarray], rows: int) -> Float[np.ndarray, "time channel"]:
    single = bool(columns) and all(column.dtype == np.float32 for column in columns)
    values = np.empty((rows, len(columns)), np.float32 if single else np.float64)
    step = max(256, _VALUES_AT_ONCE // max(1, len(columns)))
    for start in range(0, rows if columns else 0, step):
        values[start : start + step] = np.array([c[start : start + step] for c in columns]).T
    return values
