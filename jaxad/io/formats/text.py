"""A CSV file's encoding and delimiter: from bytes to text, and from lines to cells."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from jaxad.errors import JaxadError
from jaxad.io.cells import kind_of, quoted
from jaxad.io.options import ReadOptions
from jaxad.io.schema import Schema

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


def find_encoding(start: bytes, given: str | None) -> str:
    """The encoding that a file's first bytes show. Code pages show later, to `FallbackDecoder`."""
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


class FallbackDecoder:
    """Reads, in a code page, the bytes that decoding left as escapes."""

    def __init__(self, given: str | None, hint: str | None, notes: list[str]) -> None:
        self._given, self._notes = given, notes
        self._hint = None if hint is None or hint.startswith("utf") else hint
        self._noted = False

    def __call__(self, text: str) -> str:
        if not text.isascii() and (found := _WORD_WITH_UNDECODED.search(text)):
            text = self._recoded(text, quoted(_bytes(found[0]).decode("cp1252", "replace")))
        for character in _INVISIBLE:
            if character in text:  # This search is far quicker than that of `replace`.
                text = text.replace(character, "")
        return text

    def _recoded(self, text: str, example: str) -> str:
        if self._given:
            raise JaxadError(f"the text near {example} is not {self._given}: change --encoding=")
        if self._hint:
            return _bytes(text).decode(self._hint, "replace")
        runs = {run: _bytes(run).decode("cp1252", "replace") for run in _UNDECODED.findall(text)}
        if not all(map(_WESTERN.fullmatch, runs.values())):
            raise JaxadError(
                f"the text near {example} is neither UTF-8 nor Western European: name its code"
                " page with --encoding=, such as cp1250, cp1251, gbk or shift_jis"
            )
        if not self._noted:
            self._noted = True
            self._notes.append(
                f"text that is not UTF-8 was read as cp1252: if {example} is wrong, set --encoding="
            )
        return _UNDECODED.sub(lambda run: runs[run[0]], text)


def _bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


DELIMITERS = ("\t", ";", ",", "|", " ")  # in order of preference
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_ONE_DECIMAL_COMMA = re.compile(r"\s*[-+]?[\d.]+(,\d+)?\s*")
_CELLS_JUDGED = 60

Record = tuple[int, list[str]]  # the number of a row's first line, and its cells


def records(lines: Iterable[str], delimiter: str, first_line: int = 1) -> Iterator[Record]:
    """Rows of cells, leaving out the empty ones. A quoted cell may span lines."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = first_line
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield number, cells
            number = first_line + reader.line_num
    except csv.Error:
        raise JaxadError(
            f"line {number} has a quote that is never closed, or a huge cell"
        ) from None


def split(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        return next(records([line], delimiter), (0, [""]))[1]
    return line.split(None if delimiter == " " else delimiter)


def is_sar_remark(cells: Sequence[str], delimiter: str) -> bool:
    """Whether a line is one of the averages or notices of a restart that `sar` adds to its rows."""
    if delimiter == ";":
        return any(cell.startswith("LINUX-RESTART") for cell in cells[3:4])
    return delimiter == " " and (
        cells[:1] == ["Average:"] or "LINUX RESTART" in " ".join(cells[:4])
    )


def declared_delimiter(line: str) -> str | None:
    """The delimiter in a line such as `sep=;`, which Excel looks for."""
    match = _DECLARATION.fullmatch(line.rstrip("\n"))
    return match[1] if match and match[1].isascii() else None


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
    lines = [line.rstrip("\n") for line in lines if line.strip()]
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
    one_value = all(kind_of(line) != "word" for line in later[-20:])
    if one_value or merits.get(" ", 0) < (1 if len(merits) > 1 else 0.1):
        merits.pop(" ", None)
    return max(merits, key=merits.__getitem__, default=",")


def _share_of_values(rows: Sequence[Sequence[str]]) -> float:
    cells = [cell.strip() for row in rows for cell in row[:_CELLS_JUDGED]]
    return sum(len(c) for c in cells if kind_of(c) != "word") / max(1, sum(map(len, cells)))
