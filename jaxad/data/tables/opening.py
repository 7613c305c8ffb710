"""Finding a stream's header and delimiter, which cannot wait for later lines to show them."""

from collections.abc import Collection

from jaxad.data.tables.aligning import missing_error
from jaxad.data.tables.cells import kind_of
from jaxad.data.tables.delimiters import (
    DELIMITERS,
    candidates,
    declared_delimiter,
    find_delimiter,
    split,
)
from jaxad.data.tables.layout import HEAD_ROWS, counts_columns
from jaxad.data.tables.names import listed, locate, tidy_names
from jaxad.data.tables.options import ReadOptions
from jaxad.data.tables.schema import Schema
from jaxad.errors import JaxadError


class Opening:
    """Is shown each line until it has set `delimiter`, at the header or at the first row."""

    def __init__(
        self, schema: Schema, options: ReadOptions, gaps: Collection[str], notes: list[str]
    ) -> None:
        self._schema, self._options, self._gaps, self._notes = schema, options, gaps, notes
        self._given = options.delimiter
        self._above: list[tuple[int, str]] = []
        self.delimiter = ""
        self.header: list[str] | None = None

    def starts_data(self, number: int, line: str) -> bool:
        wanted = self._options.header_row
        if number == 1 and (declared := declared_delimiter(line)):
            self._given = self._given or declared
            return False
        if (wanted and number < int(wanted)) or not line.strip("".join(DELIMITERS)):
            return False
        if wanted != 0 and self._take_header(line, insist=bool(wanted)):
            return False
        delimiter = self._delimiter_of(line)
        if wanted == 0 or self._is_data(split(line, delimiter)):
            self.delimiter = delimiter
            return True
        self._above.append((number, line))
        if len(self._above) > HEAD_ROWS:
            self.end()
        return False

    def stray_lines(self) -> list[int]:
        """The lines above a first row that came with no known header, unless one is a header."""
        above, self._above = self._above, []
        for index, (_, line) in enumerate(above):
            kinds = [kind_of(cell) for cell in split(line, self.delimiter)]
            if kinds.count("word") >= len(self._schema.channels) and "number" not in kinds:
                self._above, self._given = above[:index], self.delimiter
                self._take_header(line, insist=True)
                return []
        return [number for number, _ in above]

    def end(self) -> None:
        if self._above and not self.delimiter:
            raise JaxadError(
                f"no line has readings, or the names {listed(self._schema.channels)}:"
                " check the input, or set --delimiter= or --header_row="
            )

    def _delimiter_of(self, line: str) -> str:
        if len(self._schema.columns) == 1 and self._schema.decimal == ",":
            return self._given or ";"
        return self._given or find_delimiter([line], self._options, self._schema)

    def _is_data(self, cells: list[str]) -> bool:
        schema, kinds = self._schema, [kind_of(cell, self._gaps) for cell in cells]
        worded = len({*schema.states, *schema.units})
        if schema.named and len(cells) > 2 and counts_columns(cells) and schema.time_columns:
            return False
        if "word" not in kinds:
            spelt_out = len(cells) == len(schema.columns) > 1 and all(map(str.strip, cells))
            return "number" in kinds or "time" not in kinds or spelt_out  # A date alone is a title.
        full = "gap" not in kinds[-2:] and len(kinds) in (len(schema.channels), len(schema.columns))
        if kinds[0] == "word" and not full:  # as in `Interval,60`
            return False
        others = max(0, len(schema.columns) - len(schema.channels) - len(schema.time_columns))
        return bool({"number", "time"} & set(kinds)) and kinds.count("word") <= worded + others

    def _take_header(self, line: str, insist: bool) -> bool:
        """Take a line as the header if it names every channel; refuse it if it names most."""
        schema, size = self._schema, len(self._schema.channels)
        splits = {d: split(line, d) for d in ([self._given] if self._given else candidates(schema))}
        matches = {
            d: locate(schema.channels, tidy_names([cells[0].removeprefix("# "), *cells[1:]])[0])
            for d, cells in splits.items()
        }
        delimiter = min(matches, key=lambda d: matches[d].count(None))
        count = size - matches[delimiter].count(None)
        if count < size:
            delimiter = delimiter if count and schema.named else self._delimiter_of(line)
            worded = "word" in map(kind_of, splits[delimiter])
            if schema.named and (insist or (worded and count >= max(2, size / 2))):
                raise missing_error(matches[delimiter], splits[delimiter], schema)
        if not insist and (count < size or not self._are_names(splits[delimiter])):
            return False
        self.delimiter, self.header = delimiter, splits[delimiter]
        if self._above:
            lines = listed([str(number) for number, _ in self._above])
            self._notes.append(f"lines above the table were skipped: {lines}")
        return True

    def _are_names(self, cells: list[str]) -> bool:
        """Whether cells that match the channels are a header, and not readings such as 0,1."""
        if self._schema.named:
            return True
        if not counts_columns(cells):
            return False
        if self._schema.header is not None:
            return self._schema.header
        if len(cells) > 2:
            self._notes.append("a first line of 0, 1, 2, ... was taken as names: see --header_row=")
        return len(cells) > 2
