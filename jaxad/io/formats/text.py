"""From bytes to blocks of whole lines, and from lines to cells."""

import codecs
import csv
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from jaxad.errors import JaxadError
from jaxad.io import units
from jaxad.io.cells import kind_of, quoted
from jaxad.io.options import ReadOptions
from jaxad.io.schema import Schema
from jaxad.notes import Note

BLOCK_BYTES = 3 * 2**20
LONGEST_LINE = 2**24
_MARKS = (  # UTF-32 comes first, since its mark begins with that of UTF-16.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_UNDECODED = re.compile("[\udc80-\udcff]+")
_WORD_WITH_UNDECODED = re.compile("[ -~]{0,20}[\udc80-\udcff]+[ -~]{0,20}")
# Accents come one or two at a time in Western words; other scripts fill whole words.
_WESTERN = re.compile("[\xa0°µ²³€£§±·\xd7\u2013—\u2018\u2019“”…‰«»ºªŒœŠšŽžÀ-ÖØ-öø-ÿ]{1,2}")
_INVISIBLE = ("\0", "\x1a", "\ufeff", "\u200b")


Block = tuple[int, str]  # the number of the first line, and lines that each end in a line feed
Record = tuple[int, list[str]]  # the number of a row's first line, and its cells


class Text:
    """Decodes a file's bytes, or a `live` pipe's as they arrive.

    Attributes:
        started: whether the layout is known. From then on, a pipe's bad line is left blank.
        faults: those lines, and why. The caller takes them, and the `notes`.
    """

    def __init__(
        self,
        read: Callable[[int], bytes],
        options: ReadOptions,
        expect: Schema | None,
        live: bool = False,
        whole_lines: bool = False,
    ) -> None:
        self._read, self._given, self._whole_lines = read, options.encoding, whole_lines
        hint = expect.encoding if expect else None
        self._code_page = None if hint is None or hint.startswith("utf") else hint
        self.live, self.started, self._noted = live, False, False
        self.notes: list[Note] = []
        self.faults: list[tuple[int, str]] = []

    def blocks(self) -> Iterator[Block]:
        line, rest, too_long = 1, "", False
        for text in self._decoded():
            end = text.rfind("\n") + 1
            if too_long and end:
                text, end, rest = text[text.index("\n") :], end - text.index("\n"), ""
                too_long = False
            if end:
                block, rest = rest + text[:end], ""
                yield from self._mended(line, block)
                line += block.count("\n")
            rest += "" if too_long else text[end:]
            # A JSON document is often one line.
            if len(rest) > LONGEST_LINE and (self.live or line > 1 or rest[0] not in "[{"):
                self._skip(line, f"over {LONGEST_LINE:,} characters, so this is no table")
                rest, too_long = "", True
        if rest.strip() and self._whole_lines and (line > 1 or rest[0] not in "[{"):
            kind = "a last line without its line end was left for the next call"
            self.notes.append(Note(kind, detail=f"line {line}"))
        elif rest or too_long:
            yield from self._mended(line, rest + "\n")

    def _decoded(self) -> Iterator[str]:
        """`TextIOWrapper` would not do: after a carriage return, it waits for the next byte."""
        data = self._read(BLOCK_BYTES)
        encoding = _find_encoding(data[:4096], self._given)
        errors = "replace" if self.live and encoding != "utf-8" else "surrogateescape"
        decode, after_return = codecs.getincrementaldecoder(encoding)(errors).decode, False
        while True:
            try:
                text = decode(data, not (data or self._whole_lines))
            except UnicodeError:
                raise JaxadError(
                    f"the text is cut short, or is not {encoding}: set --encoding="
                ) from None
            if text:
                text, after_return = text.removeprefix("\n" * after_return), text.endswith("\r")
                yield text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
            if not data:
                return
            data = self._read(BLOCK_BYTES)

    def _skip(self, line: int, fault: str) -> None:
        if not (self.live and self.started):
            raise JaxadError(f"line {line} has {fault}")
        self.faults.append((line, fault))

    def _mended(self, line: int, text: str) -> Iterator[Block]:
        """Without invisible characters, and with bytes that are no UTF-8 read in a code page."""
        if not text.isascii() and _UNDECODED.search(text):
            lines = enumerate(text.split("\n")[:-1], line)
            if self.live and text.count("\n") > 1:  # One by one, as the first may be the header.
                for number, one in lines:
                    yield from self._mended(number, one + "\n")
                return
            text = "".join(self._recoded(number, one) + "\n" for number, one in lines)
        for character in _INVISIBLE:
            if character in text:  # This search is far quicker than that of `replace`.
                text = text.replace(character, "")
        yield line, text

    def _recoded(self, number: int, line: str) -> str:
        if line.isascii() or not (found := _WORD_WITH_UNDECODED.search(line)):
            return line
        if self._code_page and not self._given:
            return _bytes(line).decode(self._code_page, "replace")
        example = quoted(_bytes(found[0]).decode("cp1252", "replace"))
        runs = {run: _bytes(run).decode("cp1252", "replace") for run in _UNDECODED.findall(line)}
        if self._given:
            self._skip(number, f"text near {example} that is not {self._given}: change --encoding=")
        elif not all(map(_WESTERN.fullmatch, runs.values())):
            self._skip(
                number,
                f"text near {example} that is neither UTF-8 nor Western European: name its code"
                " page with --encoding=, such as cp1250, cp1251, gbk or shift_jis",
            )
        else:
            detail = f"if {example} is wrong, set --encoding="
            note = Note("text that is not UTF-8 was read as cp1252", detail=detail)
            self.notes, self._noted = self.notes + [note] * (not self._noted), True
            return _UNDECODED.sub(lambda run: runs[run[0]], line)
        return ""


def _find_encoding(start: bytes, given: str | None) -> str:
    """The encoding that the first bytes show. A code page shows only where it is needed."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if given:
        return given
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) <= len(start) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    # A logger that loses power may leave a run of zeros in a text file.
    text = re.sub(rb"\x00{16,}", b"", start)
    if len(_CONTROL.findall(text)) > 2 + len(text) / 25 or (start and not text):
        raise JaxadError("this is binary data, not a table: give CSV, TSV, xlsx, Parquet or npy")
    return "utf-8"


def _bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


DELIMITERS = ("\t", ";", ",", "|", " ")  # in order of preference
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_ONE_DECIMAL_COMMA = re.compile(r"\s*[-+]?[\d.]+(,\d+)?\s*")
_CELLS_JUDGED = 60

_LINES_IN_A_CELL = 100


def records(
    lines: Sequence[str], delimiter: str, first_line: int = 1, width: float = math.inf
) -> Iterator[Record]:
    """Rows of cells, leaving out the empty ones. A quoted cell may span lines.

    A line whose quote is not closed has no cells, and swallows no later row of this `width`.
    """
    end = 0
    for start, text in enumerate(lines):
        if start < end:
            continue
        end = start + 1
        while (is_open := '"' in text and opens_quote(text, delimiter)) and not (
            end == min(len(lines), start + _LINES_IN_A_CELL)
            or _is_row(lines[end], delimiter, width)
        ):
            text, end = f"{text}\n{lines[end]}", end + 1
        if is_open:
            end = start + 1
            yield first_line + start, []
        elif any(map(str.strip, cells := split(text, delimiter))) or text == '""':
            yield first_line + start, cells


def opens_quote(text: str, delimiter: str) -> bool:
    """A quote in the middle of a cell, as in `5" pipe`, opens nothing."""
    return text.count('"') % 2 == 1 and split(f"{text}{delimiter}end", delimiter)[-1] != "end"


def waits_for_quote(lines: Sequence[str], delimiter: str, width: float) -> bool:
    """Whether a line that comes after these might still close the quote that the first opens."""
    return len(lines) < _LINES_IN_A_CELL and not any(
        _is_row(x, delimiter, width) for x in lines[1:]
    )


def _is_row(line: str, delimiter: str, width: float) -> bool:
    cells = split(line, delimiter)
    whole = len(cells) >= width and line.count('"') % 2 == 0
    return whole and any(kind_of(cell) in ("number", "time") for cell in cells)


def split(line: str, delimiter: str, runs: bool = True) -> list[str]:
    """A line's cells. With `runs`, any run of blanks counts as one space."""
    blanks = delimiter == " " and runs
    if '"' not in line:
        return line.split(None if blanks else delimiter)
    line = line.replace("\t", " ").strip() if blanks else line
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=runs))
    except (csv.Error, ValueError):  # A cell is huge, or the delimiter cannot be one.
        return [line]


def is_sar_remark(cells: Sequence[str], delimiter: str) -> bool:
    """Whether a line is one of the averages or notices of a restart that `sar` adds to its rows."""
    if delimiter == ";":
        return any(cell.startswith("LINUX-RESTART") for cell in cells[3:4])
    return delimiter == " " and (
        cells[:1] == ["Average:"] or "LINUX RESTART" in " ".join(cells[:4])
    )


def declared_delimiter(line: str) -> str | None:
    """The delimiter in a line such as `sep=;`, which Excel looks for."""
    match = _DECLARATION.fullmatch(line)
    return match[1] if match and match[1].isascii() and match[1] != '"' else None


def usual_width(rows: Sequence[Sequence[object]]) -> int:
    """The commonest length among the later rows, which titles have not reached."""
    counts = Counter(map(len, rows[len(rows) // 2 :]))
    return max(counts, key=lambda width: (counts[width], sum(len(r) == width for r in rows), width))


def candidates(expect: Schema | None) -> tuple[str, ...]:
    """The usual delimiters, then the first table's if it was another."""
    own = expect.delimiter if expect else None
    return DELIMITERS if own is None or own in DELIMITERS else (*DELIMITERS, own)


def find_delimiter(lines: Sequence[str], options: ReadOptions, expect: Schema | None) -> str:
    """The delimiter that leaves the most of the text in cells that are numbers or times."""
    if given := options.delimiter or declared_delimiter("".join(lines[:1])):
        return given
    lines = [line for line in lines if line.strip()]
    later = lines[len(lines) // 2 :]
    decimal = options.decimal or (expect.decimal if expect and len(expect.columns) == 1 else None)
    if not lines or (decimal == "," and all(map(_ONE_DECIMAL_COMMA.fullmatch, later))):
        return ";"
    merits = {}
    for delimiter in candidates(expect):
        rows = [split(line, delimiter) for line in lines[-20:] if delimiter in line.strip(" ")]
        if len(rows) >= len(later[-20:]) / 2 and usual_width(rows) > 1:
            merits[delimiter] = _share_of_values(rows[len(rows) // 2 :])
    # Blanks also occur inside cells, as in times, so they separate only where nothing else can.
    one_value = all(map(_is_value, later[-20:]))
    if one_value or merits.get(" ", 0) < (1 if len(merits) > 1 else 0.1):
        merits.pop(" ", None)
    return max(merits, key=merits.__getitem__, default=",")


def _is_value(cell: str) -> bool:
    return kind_of(cell) != "word" or (not cell[-1].isdecimal() and units.is_quantity(cell))


def _share_of_values(rows: Sequence[Sequence[str]]) -> float:
    cells = [cell.strip() for row in rows for cell in row[:_CELLS_JUDGED]]
    return sum(len(c) for c in cells if _is_value(c)) / max(1, sum(map(len, cells)))
