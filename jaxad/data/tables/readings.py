"""Turning columns of cells into columns of numbers, without losing a word among them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxad.data.tables import decimals
from jaxad.data.tables.cells import (
    SWITCHES,
    TRUTHS,
    Gaps,
    Number,
    code_of,
    quoted,
    read_number,
    state_of,
)
from jaxad.data.tables.grid import Grid, distinct_words, is_numeric
from jaxad.data.tables.names import listed
from jaxad.data.tables.options import ReadOptions
from jaxad.data.tables.schema import Schema
from jaxad.errors import JaxadError

MOST_STATES = 16
_WITH_UNIT = re.compile(r"([-+\u2212]?\d[\d., ]*?) ?([^\d\s.,:/_-]\D{0,7}[23]?)")
_MULTIPLIERS = ("k", "m", "g", "b", "t", "mn", "bn")
_GAP = Number(np.nan)


class Words(NamedTuple):
    """A column of text, as its distinct words and their numbers, or None where they spell none."""

    codes: Int[np.ndarray, " time"]
    words: list[str]
    numbers: list[Number | None]

    @property
    def strays(self) -> list[int]:
        return [code for code, number in enumerate(self.numbers) if number is None]

    @property
    def spelt(self) -> list[Number]:
        return [number for number in self.numbers if number and number is not _GAP]

    def first(self, codes: Sequence[int]) -> int:
        return int(np.isin(self.codes, codes).argmax())

    def rows_with(self, codes: Sequence[int]) -> int:
        return int(np.isin(self.codes, codes).sum())


def number_in(word: str, gaps: Gaps, unit: str = "") -> Number | None:
    """A folded cell's number, which is NaN for a gap."""
    if word in gaps.among_numbers:
        return _GAP
    if word in TRUTHS:
        return Number(TRUTHS[word])
    return read_number(word.removesuffix(unit).rstrip() if unit else word)


def read_words(cells: pd.Series, gaps: Gaps, unit: str = "") -> Words:
    codes, words = distinct_words(cells)
    numbers = [number_in(word, gaps, unit) for word in words]
    if cells.dtype == object:  # A cell that holds a real number has no sign to be in doubt.
        real = np.flatnonzero([isinstance(cell, float | np.floating) for cell in cells])
        exact = [Number(value) if value == value else _GAP for value in cells.iloc[real]]
        words = words + [str(number.value) for number in exact]
        codes[real] = len(numbers) + np.arange(len(real))
        used, codes = np.unique(codes, return_inverse=True)
        both = [*numbers, *exact]
        words, numbers = [words[i] for i in used], [both[i] for i in used]
    return Words(codes, words, numbers)


def without_strays(column: Words) -> Words:
    """The column with a gap for each word that is no number."""
    return column._replace(numbers=[number or _GAP for number in column.numbers])


def shared_unit(column: Words) -> str:
    """The unit that follows the number in most cells, as in `12 kPa`."""
    strays = column.strays
    matches = [_WITH_UNIT.fullmatch(column.words[code]) for code in strays[:100]]
    units = [match[2] for match in matches if match]
    if 2 * len(units) <= len(matches) or len(strays) <= len(column.spelt):
        return ""
    unit = max(units, key=units.count)
    # Beside a bare number, a suffix may be a multiplier, as in 950 and 1.2K.
    return "" if unit in _MULTIPLIERS and any(one.value for one in column.spelt) else unit


def is_text(column: Words) -> bool:
    """Whether a column holds words, as opposed to numbers with words strayed among them."""
    strays, spelt = len(column.strays), len(column.spelt)
    return strays > 0 and (spelt == 0 or (strays > MOST_STATES and strays > 10 * spelt))


def find_states(column: Words, gaps: Gaps, chosen: bool) -> tuple[str, ...] | str:
    """The states that a column of words takes, or the reason why it is no channel."""
    filled = [code for code, word in enumerate(column.words) if word not in gaps.among_words]
    states = tuple(sorted({state_of(column.words[code]) for code in filled}))
    if switch := next((pair for pair in SWITCHES if set(states) <= set(pair)), None):
        return switch
    rows = column.rows_with(filled)
    if len(states) > MOST_STATES:
        return f"text, with over {MOST_STATES} different values"
    if not chosen and len(states) == 1:
        return "text that never changes"
    if not chosen and (rows == len(states) or 2 * rows < len(column.codes)):
        return "text"
    return states


def widened(states: tuple[str, ...], column: Words, gaps: Gaps) -> tuple[str, ...]:
    """The states, then as many of the column's other words as there is room for."""
    found = {state_of(word) for word in column.words if word not in gaps.among_words}
    new = sorted(state for state in found if code_of(state, states) == len(states))
    return (*states, *new)[:MOST_STATES]


def state_codes(
    column: Words, states: Sequence[str], gaps: Gaps
) -> tuple[Float[np.ndarray, " time"], list[str]]:
    """Each row's state as a number, and the words that are no known state."""
    codes = [
        np.nan if word in gaps.among_words else code_of(state_of(word), states)
        for word in column.words
    ]
    new = [word for word, code in zip(column.words, codes, strict=True) if code == len(states)]
    return np.array(codes, float)[column.codes], new


def new_states_note(name: str, words: Sequence[str]) -> str:
    return f"states that {name} never had in training: {listed([quoted(w) for w in words], 5)}"


def stray_message(cell: object) -> str:
    return f"{quoted(cell)} is not a number: if it means no reading, give it to --na_values="


def plain_numbers(cells: pd.Series | np.ndarray, gaps: Gaps) -> Float[np.ndarray, "..."]:
    """Floats of a numeric column or array, copied only if they must change."""
    kept = cells.dtype if cells.dtype in (np.float32, np.float64) else np.dtype(float)
    if isinstance(cells.dtype, np.dtype):
        values = np.asarray(cells, kept)
    else:
        values = pd.Series(cells).to_numpy(float, na_value=np.nan)
    if gaps.numbers:
        return np.where(np.isin(values, np.array(gaps.numbers, kept)), np.nan, values)
    return values


class Numbers:
    """Converts a grid's columns of text. All are added first, since any may prove the sign."""

    def __init__(self, grid: Grid, options: ReadOptions, expect: Schema | None, gaps: Gaps) -> None:
        self._grid, self._given, self._expect, self._gaps = grid, options.decimal, expect, gaps
        self._columns: dict[int, Words] = {}
        self._proven = {grid.decimal} if grid.decimal else set()

    @property
    def decimal(self) -> str | None:
        return self._given or decimals.sole(self._proven)

    def add(self, position: int, column: Words) -> None:
        strays = column.strays
        if any(number.value not in (0, 1) for number in column.spelt):
            strays += [code for code, word in enumerate(column.words) if word in TRUTHS]
        if strays:
            row, count = column.first(strays), column.rows_with(strays)
            message = stray_message(self._grid.columns[position].iloc[row])
            others = f" ({count:,} cells there are not)" if count > 1 else ""
            cure = "" if self._expect else ", or --ignore= the column"
            raise self._error(position, row, f"{message}{cure}{others}")
        self._columns[position] = column
        self._proven |= decimals.proven_signs(column.spelt)

    def converted(self) -> dict[int, Float[np.ndarray, " time"]]:
        values = {}
        for position in list(self._columns):
            column = self._columns.pop(position)
            sign = self._sign(position, column)
            table = np.array([number.given(sign) for number in column.numbers if number], float)
            values[position] = plain_numbers(table, self._gaps)[column.codes]
        return values

    def _sign(self, position: int, column: Words) -> str:
        signed = [(code, n) for code, n in enumerate(column.numbers) if n and n.sign]
        cells = self._grid.columns[position]
        if self._given:
            if wrong := [c for c, n in signed if n.sign != self._given and not n.doubtful]:
                row = column.first(wrong)
                message = decimals.contradiction(quoted(cells.iloc[row]), self._given)
                raise self._error(position, row, message)
            return self._given
        if not (doubtful := [code for code, number in signed if number.doubtful]):
            return "."
        proven = decimals.proven_signs(column.spelt) or self._proven
        sign = decimals.sole(proven)
        if not proven and (seen := decimals.sole({number.sign for _, number in signed})):
            beside_whole = len(signed) < len(column.spelt)
            sign = decimals.customary_sign(seen, self._grid.delimiter, self._expect, beside_whole)
        if sign is None:
            row = column.first(doubtful)
            raise self._error(position, row, decimals.doubt(quoted(cells.iloc[row])))
        return sign

    def _error(self, position: int, row: int, message: str) -> JaxadError:
        name = quoted(self._grid.names[position])
        return JaxadError(f"{self._grid.place(row)}, column {name}: {message}")


def numbers_if_any(cells: pd.Series, gaps: Gaps) -> Float[np.ndarray, " time"] | None:
    """A column's numbers, taking every sign as decimal, or None if it has words."""
    if is_numeric(cells):
        return plain_numbers(cells, gaps)
    column = read_words(cells, gaps)
    if column.strays:
        return None
    return np.array([number.value for number in column.numbers if number], float)[column.codes]
