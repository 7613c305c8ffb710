"""Converting one row's cells by the rules that a whole table follows."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxad.data.tables import decimals
from jaxad.data.tables.cells import Gaps, Number, code_of, fold, quoted, state_of
from jaxad.data.tables.options import ReadOptions
from jaxad.data.tables.readings import new_states_note, number_in, stray_message
from jaxad.data.tables.schema import Schema
from jaxad.errors import JaxadError


class Converter:
    """Learns the decimal sign from the rows as they come."""

    def __init__(
        self, schema: Schema, options: ReadOptions, delimiter: str, notes: list[str]
    ) -> None:
        self._schema, self._delimiter, self._notes = schema, delimiter, notes
        self._given = options.decimal
        self._gaps = Gaps(options.na_values)
        self._states = [schema.states.get(name) for name in schema.channels]
        self._proven: set[str] = set()
        self._proven_by_channel: list[set[str]] = [set() for _ in schema.channels]
        self._noted: set[int] = set()

    def __call__(self, cells: Sequence[str]) -> Float[np.ndarray, " channel"]:
        """`cells` has one for each channel."""
        sign, text = self._given or decimals.sole(self._proven), "".join(cells)
        # `float` is far faster than the full rules, and agrees with them wherever this holds.
        plain = "_" not in text and (sign == "." or "." not in text)
        values, numbers = [np.nan] * len(cells), {}
        for channel, cell in enumerate(cells):
            if states := self._states[channel]:
                values[channel] = self._state(channel, fold(cell), states)
                continue
            if plain:
                try:
                    values[channel] = float(cell.replace(",", ".") if sign == "," else cell)
                    continue
                except ValueError:
                    pass
            numbers[channel] = self._number(channel, cell)
        for channel, number in numbers.items():
            if number.sign and not number.doubtful:
                self._proven.add(number.sign)
                self._proven_by_channel[channel].add(number.sign)
        for channel, number in numbers.items():
            values[channel] = number.given(self._sign(channel, number, cells[channel]))
        if self._gaps.numbers:
            values = [
                np.nan if value in self._gaps.numbers and not states else value
                for value, states in zip(values, self._states, strict=True)
            ]
        return np.array(values, float)

    def _state(self, channel: int, word: str, states: Sequence[str]) -> float:
        if word in self._gaps.among_words:
            return np.nan
        code = code_of(state_of(word), states)
        if code == len(states) and channel not in self._noted:
            self._noted.add(channel)
            self._notes.append(new_states_note(self._schema.channels[channel], [word]))
        return code

    def _number(self, channel: int, cell: str) -> Number:
        name = self._schema.channels[channel]
        if (number := number_in(fold(cell), self._gaps, self._schema.units.get(name, ""))) is None:
            if name in self._schema.blank:
                return Number(np.nan)
            raise self._error(channel, stray_message(cell))
        if self._given and number.sign not in ("", self._given) and not number.doubtful:
            raise self._error(channel, decimals.contradiction(quoted(cell), self._given))
        return number

    def _sign(self, channel: int, number: Number, cell: str) -> str:
        if self._given or not number.doubtful:
            return self._given or number.sign
        if proven := self._proven_by_channel[channel] or self._proven:
            sign = decimals.sole(proven)
        else:
            sign = decimals.customary_sign(number.sign, self._delimiter, self._schema, False)
        if sign is None:
            raise self._error(channel, decimals.doubt(quoted(cell)))
        return sign

    def _error(self, channel: int, message: str) -> JaxadError:
        return JaxadError(f"column {quoted(self._schema.channels[channel])}: {message}")
