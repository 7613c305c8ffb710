"""The lines of a pipe as they arrive, and which of them is the header."""

import codecs
import dataclasses
import re
from collections.abc import Collection, Iterator
from typing import IO

from jaxad.errors import JaxadError
from jaxad.io.cells import kind_of
from jaxad.io.column_names import listed, locate, tidy_names
from jaxad.io.formats.delimited import LONGEST_LINE
from jaxad.io.formats.files import NOT_TEXT
from jaxad.io.formats.header import HEAD_ROWS, counts_columns
from jaxad.io.formats.json_text import JSON_START
from jaxad.io.formats.text import (
    DELIMITERS,
    candidates,
    declared_delimiter,
    find_delimiter,
    find_encoding,
    is_sar_remark,
    split,
)
from jaxad.io.options import ReadOptions
from jaxad.io.plan import missing_error
from jaxad.io.schema import Schema

_LINE_END = re.compile(r"\r\n|\r|\n")
_BYTES_AT_ONCE = 2**16


def arriving_lines(file: IO[bytes], encoding: str | None) -> Iterator[str | None]:
    """Each line without its end, or None for one too long to keep. Bad bytes become escapes.

    `readline` would not do: it misses a lone carriage return, and stops inside UTF-16's line end.
    """
    read = getattr(file, "read1", file.read)  # It returns what has come, and waits for no more.
    data = read(_BYTES_AT_ONCE)
    while 0 < len(data) < 4 and not data.endswith((b"\n", b"\r")) and (more := read(4)):
        data += more
    if data.startswith(NOT_TEXT):
        raise JaxadError("a stream must be plain text: decompress it, or score it as a file")
    encoding = find_encoding(data[:4096], encoding)
    errors = "surrogateescape" if encoding == "utf-8" else "replace"
    decode = codecs.getincrementaldecoder(encoding)(errors).decode
    rest, after_return, too_long = "", False, False
    while True:
        try:
            text = decode(data, not data)
        except UnicodeError:
            raise JaxadError(f"the text is not {encoding}: change --encoding=") from None
        if text:
            text, after_return = text.removeprefix("\n" * after_return), text.endswith("\r")
        *ended, last = _LINE_END.split(text)
        for line in ended:
            yield None if too_long else rest + line
            rest, too_long = "", False
        rest += last
        if len(rest) > LONGEST_LINE:
            rest, too_long = "", True
        if not data:
            break
        data = read(_BYTES_AT_ONCE)
    if rest or too_long:
        yield None if too_long else rest


class HeaderSniffer:
    """Is shown each line until it has set `delimiter`, at the header or at the first row."""

    def __init__(
        self, schema: Schema, options: ReadOptions, gaps: Collection[str], notes: list[str]
    ) -> None:
        if schema.name_columns:  # The header of a long table names its columns, not its channels.
            schema = dataclasses.replace(
                schema, channels=(*schema.name_columns, schema.value_column or "")
            )
        self._schema, self._options, self._gaps, self._notes = schema, options, gaps, notes
        self._given = options.delimiter
        self._above: list[tuple[int, str]] = []
        self.delimiter = ""
        self.header: list[str] | None = None

    def starts_data(self, number: int, line: str) -> bool:
        wanted = self._options.header_row
        if number == 1 and JSON_START.match(line):
            raise JaxadError("a stream must be CSV: give Prometheus' JSON to score, detect or scan")
        if number == 1 and (declared := declared_delimiter(line)):
            self._given = self._given or declared
            return False
        if (wanted and number < int(wanted)) or not line.strip("".join(DELIMITERS)):
            return False
        if is_sar_remark(line.split(), " "):
            return False
        if wanted != 0 and self._take_header(line, insist=bool(wanted)):
            return False
        delimiter = self._delimiter_of(line)
        # Above the line where training's header was, only a full row is taken for data.
        titled = wanted is None and number < (self._schema.header_row or 0)
        cells = split(line, delimiter)
        if titled and (len(cells) != len(self._schema.columns) or kind_of(cells[0]) == "word"):
            self._above.append((number, line))
            return False
        if wanted == 0 or self._is_data(cells):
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
        worded = len({*schema.states, *schema.units, *schema.name_columns})
        worded += bool(schema.name_columns)
        if schema.name_columns and cells[0].startswith("#"):
            return False
        if schema.name_columns and not (schema.states or {"number", "gap"} & set(kinds)):
            return False  # A long table's row is mostly words, as a title with a date is.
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
