"""Turning cells into readings, however many come at once, without losing a word."""

import functools
import itertools
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxad.errors import JaxadError
from jaxad.io.cells import (
    GAP,
    GAP_WORDS,
    NO_GAPS,
    TRUTHS,
    Gaps,
    Number,
    Undecided,
    Unit,
    code_of,
    factor,
    fold,
    number_in,
    quoted,
    split_unit,
    state_of,
)
from jaxad.io.column_names import listed, suggests
from jaxad.io.grid import Codes, Column, Grid, distinct, is_numeric
from jaxad.io.options import ReadOptions
from jaxad.io.schema import Schema
from jaxad.notes import Note

_AS_NAN = dict.fromkeys(GAP_WORDS, "nan")


class Part(NamedTuple):
    """One channel's cells. In a long table, they come from some `rows` only."""

    name: str
    cells: Column
    rows: Int[np.ndarray, " row"] | None = None


def plain_numbers(cells: pd.Series | np.ndarray, gaps: Gaps) -> Float[np.ndarray, "..."]:
    """Floats of a numeric column or array, copied only if they must change."""
    if isinstance(cells.dtype, np.dtype):
        values = np.asarray(cells, np.float32 if cells.dtype.char == "f" else float)
    else:
        values = pd.Series(cells).to_numpy(float, na_value=np.nan)
    if gaps.numbers:
        return np.where(np.isin(values, np.array(gaps.numbers, values.dtype)), np.nan, values)
    return values


def numbers_if_any(cells: pd.Series, gaps: Gaps = NO_GAPS) -> Float[np.ndarray, " time"] | None:
    """A column's numbers, taking every sign as decimal, or None if it has words."""
    if is_numeric(cells):
        return plain_numbers(cells, gaps)
    # The first rows mostly settle it, and a million different words take seconds to read.
    for some in (cells.iloc[:100], cells):
        codes, words = distinct(some)
        if None in (found := [number_in(word, gaps, Unit()) for word in words]):
            return None
    return np.array([number.value for number in found if number], float)[codes]


def proven_signs(found: Iterable[Number]) -> set[str]:
    """The decimal signs of cells that can be read in one way only, such as 0,5 or 1,234.5."""
    return {number.sign for number in found if number.sign and not number.doubtful}


def sole(signs: set[str]) -> str | None:
    return next(iter(signs)) if len(signs) == 1 else None


def customary_sign(
    seen: str, delimiter: str | None, expect: Schema | None, beside_whole: bool
) -> str | None:
    """The decimal sign of a table in which no cell proves it, or None if that is a guess.

    `seen` is the sign in the doubtful cells. If they stand `beside_whole` numbers, as in 987 and
    1.234, they may well be grouped.
    """
    if seen == "." and delimiter not in (";", "\t"):
        return "."
    if expect and expect.decimal and expect.delimiter == delimiter:
        return expect.decimal
    if delimiter == ";":  # Semicolons are chosen where the comma is taken.
        return "," if seen == "," else None
    return "." if seen == "." and not beside_whole else None


class _Words(NamedTuple):
    """A part's distinct cells, their numbers, and which of them each row has."""

    part: Part
    codes: Codes
    cells: list[Any]
    numbers: list[Number]


class Converter:
    """Converts the cells of a schema's channels, and learns the decimal sign as they come.

    Args:
        schema: the channels, with their states and units.
        options: the sign, if it is given, and the words that mean no reading.
        is_first: whether this is the first table, whose columns can still be left out.
    """

    def __init__(self, schema: Schema, options: ReadOptions, is_first: bool = False) -> None:
        self._schema, self._options = schema, options
        self._cure = ", or --ignore= the column" if is_first else ""
        self.gaps = Gaps(options.na_values, long=bool(schema.name_columns))
        # The channels whose cells have needed the full rules.
        self.worded = {schema.positions[name] for name in (*schema.states, *schema.units)}
        self._proven: set[str] = set()
        self._own_signs: dict[str, set[str]] = {}
        self._units: dict[str, Unit] = {}

    @property
    def decimal(self) -> str | None:
        return self._options.decimal or sole(self._proven)

    def few_rows(
        self, grid: Grid, columns: list[Column], notes: list[Note]
    ) -> Float[np.ndarray, "time channel"]:
        """A stream's rows. A call for each channel would cost more than scoring them does."""
        if not self.worded and (plain := self.plain(grid, columns)) is not None:
            return plain
        usual = [i for i in range(len(columns)) if i not in self.worded]
        plain = self.plain(grid, [columns[i] for i in usual])
        values = np.empty((grid.rows, len(columns)))
        others = list(range(len(columns)) if plain is None else self.worded)
        parts = [Part(self._schema.channels[i], columns[i]) for i in others]
        values[:, others] = np.transpose(self(grid, parts, notes))
        if plain is None:  # A channel that had a word will have more.
            self.worded.update(i for i in usual if self.plain(grid, [columns[i]]) is None)
        else:
            values[:, usual] = plain
        return values

    def plain(self, grid: Grid, columns: list[Column]) -> Float[np.ndarray, "time column"] | None:
        """A few cells at once, if `float` agrees with the full rules on them all."""
        cells = list(itertools.chain.from_iterable(columns))
        kinds = set(map(type, cells))
        if kinds == {str}:
            text, sign = "".join(cells), self.decimal or grid.decimal
            if not (sign or self._proven) and grid.delimiter not in (";", "\t"):
                sign = "."
            if "_" in text or (sign != "." and "." in text):
                return None
            if sign == ",":
                cells = [cell.replace(",", ".") for cell in cells]
            cells = list(map(_AS_NAN.get, cells, cells))
        elif not all(map(_is_real, kinds)):
            return None
        try:
            values = np.array(cells, float).reshape(len(columns), -1).T
        except (ValueError, OverflowError):
            return None
        return plain_numbers(values, self.gaps) if self.gaps.numbers else values

    def __call__(self, grid: Grid, parts: list[Part], notes: list[Note]) -> list[np.ndarray]:
        """Each part's readings. All are read before any sign is settled, as any may prove it."""
        self._proven |= {grid.decimal} if grid.decimal else set()
        read = [self._read(grid, part, notes) for part in parts]
        return [self._signed(grid, one) if isinstance(one, _Words) else one for one in read]

    def _unit(self, name: str) -> Unit:
        if name not in self._units:
            # 1.2K can follow any bare number but a temperature, in which it would be kelvin.
            unit = self._schema.units.get(name, None if suggests(name, "heat") else "")
            converted = not self._options.is_off("units")
            bare = converted and name in self._schema.multiples and factor("", unit or "")
            self._units[name] = Unit(unit, bare or 1.0, converted)
        return self._units[name]

    def _read(self, grid: Grid, part: Part, notes: list[Note]) -> np.ndarray | _Words:
        name, cells, schema = part.name, part.cells, self._schema
        states, few = schema.states.get(name), not isinstance(cells, pd.Series)
        if states:
            # Numbers stand for the states' codes, unless a file spells them or states are numbers.
            real = all(map(_is_real, map(type, cells))) if few else is_numeric(cells)
            if not real or grid.lines is not None or any(map(str.isdecimal, states)):
                return self._states(part, states, notes)
        takes_truths = bool(states) or schema.truths is None or name in schema.truths
        if few and (plain := self.plain(grid, [cells])) is not None:
            values = plain[:, 0]
        elif is_numeric(cells) and (takes_truths or cells.dtype.kind != "b"):
            values = plain_numbers(cells, self.gaps)
        elif not few and cells.dtype.kind == "m":
            return cells.dt.total_seconds().to_numpy(float, na_value=np.nan)
        elif not few and cells.dtype.kind == "M":
            raise JaxadError(f"column {name!r} holds times, which cannot be a channel")
        else:
            return self._words(grid, part, takes_truths, notes)
        if name in schema.multiples and (unit := self._unit(name)).bare != 1:
            notes += [_units_note(name, unit)] * bool(np.nansum(np.abs(values)))
            return values * unit.bare
        return values

    def _states(self, part: Part, states: Sequence[str], notes: list[Note]) -> np.ndarray:
        codes, cells = distinct(part.cells)
        words, gaps = [fold(str(cell)) for cell in cells], self.gaps.among_words
        found = [np.nan if word in gaps else code_of(state_of(word), states) for word in words]
        if new := [quoted(w) for w, code in zip(words, found, strict=True) if code == len(states)]:
            kind = f"states that {part.name} never had in training"
            notes.append(Note(kind, detail=listed(list(dict.fromkeys(new)), 5)))
        return np.array(found, float)[codes]

    def _words(self, grid: Grid, part: Part, takes_truths: bool, notes: list[Note]) -> _Words:
        unit, (codes, cells) = self._unit(part.name), distinct(part.cells)
        found = [number_in(cell, self.gaps, unit) for cell in cells]
        if part.name in self._schema.blank:
            found = [number or GAP for number in found]
        words = _Words(part, codes, cells, [number or GAP for number in found])
        spelt = [number for number in words.numbers if number is not GAP]
        if self._schema.truths is None:  # Until training has shown it, the cells themselves must.
            takes_truths = all(number.value in (0, 1) for number in spelt)
        wrong = [code for code, number in enumerate(found) if not number]
        if not takes_truths:
            flags = [code for code, number in enumerate(words.numbers) if number.value in (0, 1)]
            wrong = sorted(wrong + [code for code in flags if fold(str(cells[code])) in TRUTHS])
        if wrong:
            count, own = int(np.isin(codes, wrong).sum()), split_unit(cells[wrong[0]])[1]
            why = "is not a number: if it means no reading, give it to --na_values="
            if unit.name and own and own != unit.name:
                why = f"is in {own}, which does not convert to the column's {unit.name}: mend it"
            others = f" ({count:,} cells there are not)" if count > 1 else ""
            raise JaxadError(_fault(grid, words, wrong[0], why + self._cure + others))
        if any(number.scale != 1 and number.value for number in spelt):
            notes.append(_units_note(part.name, unit))
        self._own_signs.setdefault(part.name, set()).update(signs := proven_signs(spelt))
        self._proven |= signs
        return words

    def _signed(self, grid: Grid, words: _Words) -> np.ndarray:
        signed = {code: number for code, number in enumerate(words.numbers) if number.sign}
        doubtful = [code for code, number in signed.items() if number.doubtful]
        if sign := self._options.decimal:
            for code, number in signed.items():
                if number.sign != sign and not number.doubtful:
                    why = f"is not a number with --decimal={sign}"
                    raise JaxadError(_fault(grid, words, code, why))
        elif doubtful:
            sign = sole(proven := self._own_signs[words.part.name] or self._proven)
            if not proven and (seen := sole({number.sign for number in signed.values()})):
                whole = any(one is not GAP and not one.sign for one in words.numbers)
                sign = customary_sign(seen, grid.delimiter, self._schema, whole)
            if sign is None:
                cure = "say which with --decimal=. or --decimal=,"
                why = f"has a decimal sign or a thousands sign: {cure}"
                raise Undecided(_fault(grid, words, doubtful[0], why))
        values = np.array([number.given(sign or ".") for number in words.numbers], float)
        return plain_numbers(values, self.gaps)[words.codes]


@functools.cache
def _is_real(kind: type) -> bool:
    return kind is type(None) or (issubclass(kind, numbers.Real) and kind is not bool)


def _units_note(name: str, unit: Unit) -> Note:
    detail = f"{name} to {unit.name or 'a plain count'}; --units=none undoes this"
    return Note("scaled units were converted", detail=detail)


def _fault(grid: Grid, words: _Words, code: int, why: str) -> str:
    row, part = int((words.codes == code).argmax()), words.part
    place = grid.place(row if part.rows is None else int(part.rows[row]))
    return f"{place}, column {quoted(part.name)}: {quoted(words.cells[code])} {why}"
