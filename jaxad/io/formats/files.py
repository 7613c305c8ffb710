"""Opening, unpacking and decoding a file or a pipe. Its bytes decide its format, not its name."""

import bz2
import codecs
import contextlib
import gzip
import itertools
import lzma
import os
import re
import shutil
import sys
import tempfile
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa

from jaxad.errors import JaxadError
from jaxad.io.cells import quoted
from jaxad.io.column_names import listed
from jaxad.io.formats import delimited, influx, json_text
from jaxad.io.formats.frames import as_array, grid_of_frame
from jaxad.io.formats.layout import Block
from jaxad.io.formats.workbook import read_workbook
from jaxad.io.grid import Grid
from jaxad.io.options import ReadOptions
from jaxad.io.schema import Schema
from jaxad.notes import Note

# Any file may unpack to this many bytes, and a larger one to so many times its own size.
FREE_BYTES, MOST_GROWTH = 2**26, 200
_MOST_LAYERS = 2
_COMPRESSED: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip,
    rb"BZh[1-9](1AY|\x17rE)": bz2,
    rb"\xfd7zXZ": lzma,
}
_ZIP, _PARQUET, _NPY = (b"PK\x03\x04", b"PK\x05\x06"), b"PAR1\x15", b"\x93NUMPY"
_SAVE = "save the table as CSV, xlsx or Parquet"
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": f"an old or password-protected Excel workbook: {_SAVE}",
    rb"\x80[\x02-\x05]": f"a pickle, which could run code and is never loaded: {_SAVE}",
    rb"%PDF": f"a PDF: {_SAVE}",
    rb"\x89HDF|CDF[\x01\x02\x05]": f"an HDF5 or netCDF file: {_SAVE}",
    rb"MATLAB \d.\d MAT": f"a MATLAB file: {_SAVE}",
    rb"ARROW1\0": f"an Arrow or Feather file: {_SAVE}",
    rb"TDSm": f"a LabVIEW TDMS file: {_SAVE}",
    rb"SQLite format": f"a database: {_SAVE}",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd: unpack it",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive: unpack it",
    rb"(?s).{257}ustar(\0| +\0)": "a tar archive: unpack it",
}
_INFLUX = re.compile(
    r"\s*(#(group|datatype|default),.*\n(#.*\n)*)?,(result,table|error,reference)\b"
)
_JSON_OBJECT = re.compile(r'^\s*\{\s*["}]', re.MULTILINE)
_REFUSED_TEXT = {
    r"(?i)\A\s*<(\?xml|!doc|html)": f"XML or HTML: {_SAVE}",
    r"^(avg-cpu: +%user|Device:? +(tps|r/s|rrqm/s) )": (
        "iostat's report, which has a table for each time: record with sar -u or sar -d instead"
    ),
    r"\Atop - \d": "top's report, which has a table for each time: record with sar instead",
    r"\A( *total +used +free.*\nMem:)": "free's report: record with vmstat -t or sar -r instead",
    r"\A((\w+=[^ ,;\n]+ ){2}.*\n){12}": "a log of key=value pairs: write it as JSON Lines or CSV",
    r"^# TYPE \S+ (counter|gauge|histogram|summary|untyped)$": (
        "one scrape in Prometheus' text format: ask the server's /api/v1/query_range"
    ),
    r"\A(\w[^ \n]* [\w.-]+=[^ \n]+ \d{10,}\n){2}": (
        "InfluxDB's line protocol: export the result of a query as CSV"
    ),
}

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


def file_grids(
    path: str | os.PathLike[str],
    options: ReadOptions,
    expect: Schema | None,
    whole_lines: bool = False,
) -> Iterator[Grid | np.ndarray]:
    """A file's cells: text in blocks, and any other format at once."""
    with _explaining(), contextlib.ExitStack() as stack:
        packed = _opened(path, stack)
        file = _unpacked(packed, stack)

        def read(size: int) -> bytes:
            data = file.read(size)
            _check_growth(file.tell(), packed.tell())
            return data

        _refuse_known(start := _first_bytes(file))
        if not start.startswith((_NPY, _PARQUET, *_ZIP)):
            text = Text(read, options, expect, whole_lines=whole_lines and file is packed)
            yield from _text_grids(text, options, expect)
            return
        while file is not packed and read(2**20):  # Their libraries would unpack without limit.
            pass
        file.seek(0)
        if start.startswith(_NPY):
            yield _read_npy(file)
        elif start.startswith(_PARQUET):
            yield _read_parquet(file, options, expect)
        else:
            yield read_workbook(file, options, expect)


def pipe_grids(
    file: IO[bytes], options: ReadOptions, expect: Schema, whole_lines: bool
) -> Iterator[Grid]:
    """The cells of whatever lines have arrived, without waiting for more."""
    arrived: Callable[[int], bytes] = getattr(file, "read1", file.read)
    start = arrived(2**16)
    while 0 < len(start) < 4 and not start.endswith((b"\n", b"\r")) and (more := arrived(4)):
        start += more
    _refuse_known(start)
    if start.startswith((_NPY, _PARQUET, *_ZIP)) or _compression(start):
        raise JaxadError("a stream must be plain text: decompress it, or score it as a file")
    chunks = itertools.chain([start], iter(lambda: arrived(2**16), b"") if start else [])
    text = Text(lambda size: next(chunks, b""), options, expect, live=True, whole_lines=whole_lines)
    yield from _text_grids(text, options, expect)


def _text_grids(text: "Text", options: ReadOptions, expect: Schema | None) -> Iterator[Grid]:
    """Gather lines until they show their format and layout, and then parse each block."""
    blocks, head, read = text.blocks(), "", delimited.grids
    for _, block in blocks:
        read = _text_format((head := head + block)[: 2**14])
        if read is not delimited.grids or delimited.shows_layout(head, options, expect, text.live):
            break
    if not head.strip() and (text.live or text.notes):
        yield Grid([], [], False, text.notes)
        return
    text.started, rows = True, 0
    text.whole_lines &= not json_text.DOCUMENT.match(head[: 2**14])  # It shows its own end.
    for grid in read(itertools.chain([(1, head)], blocks), options, expect, text.live):
        grid.notes, grid.faults = grid.notes + text.notes, sorted(grid.faults + text.faults)
        text.notes, text.faults = [], []
        grid.first_row, rows = rows, rows + grid.rows
        yield grid
    if text.notes:
        yield Grid([], [], False, text.notes, first_row=rows)


def _text_format(start: str) -> Callable[..., Iterator[Grid]]:
    for pattern, what in _REFUSED_TEXT.items():
        if re.search(pattern, start, re.MULTILINE):
            raise JaxadError(f"this is {what}")
    objects = 2 * len(_JSON_OBJECT.findall(start)) > start.count("\n") or _JSON_OBJECT.match(start)
    if objects or json_text.DOCUMENT.match(start):
        return json_text.grids
    return influx.grids if _INFLUX.match(start) else delimited.grids


@contextlib.contextmanager
def _explaining() -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise JaxadError("there is no such file") from None
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, zipfile.BadZipFile):
        raise JaxadError("the compressed file is damaged or cut short: fetch it again") from None
    except OSError as error:
        raise JaxadError(f"it cannot be read: {error.strerror or quoted(error)}") from None


def _opened(path: str | os.PathLike[str], stack: contextlib.ExitStack) -> IO[bytes]:
    """The file's bytes, able to rewind."""
    if piped := str(path) == "-":
        file: IO[bytes] = sys.stdin.buffer
    elif Path(path).expanduser().is_dir():
        raise JaxadError("this is a folder: name a file in it")
    else:
        file = stack.enter_context(Path(path).expanduser().open("rb"))
    if not piped and file.seekable():
        return file
    copy = stack.enter_context(tempfile.SpooledTemporaryFile(2**24))  # noqa: SIM115
    shutil.copyfileobj(file, copy)
    copy.seek(0)
    return copy


def _unpacked(file: IO[bytes], stack: contextlib.ExitStack) -> IO[bytes]:
    size = file.seek(0, os.SEEK_END)
    for _ in range(_MOST_LAYERS + 1):
        if module := _compression(start := _first_bytes(file)):
            file = stack.enter_context(module.open(file, "rb"))
        elif start.startswith(_ZIP) and (member := _zipped_table(file, size)):
            file = stack.enter_context(member)
        else:
            return file
    raise JaxadError(f"this is packed more than {_MOST_LAYERS} times over: unpack it")


def _zipped_table(file: IO[bytes], size: int) -> IO[bytes] | None:
    """The one file in a zip, or None if the zip is a workbook."""
    while file.read(2**20):  # Its list of members is at its end, which may be far off.
        _check_growth(file.tell(), size)
    try:
        archive = zipfile.ZipFile(file)
        _check_growth(sum(member.file_size for member in archive.infolist()), size)
        names = [name for name in archive.namelist() if not re.search(r"(^|/)(\.|__|$)", name)]
        if "[Content_Types].xml" in names:
            return None
        if "mimetype" in names:
            raise JaxadError(f"this is an OpenDocument file: {_SAVE}")
        tables = [name for name in names if not re.search(r"(?i)readme|licen[cs]e|\.pdf$", name)]
        if len(tables) != 1:
            found = f"{len(names):,} files ({listed(list(map(quoted, names)), 4)})"
            raise JaxadError(f"this is a zip of {found}: unpack it, and name the table")
        return archive.open(tables[0])
    except JaxadError:
        raise
    except zipfile.BadZipFile:
        raise JaxadError("this is a damaged workbook or zip file: fetch it again") from None
    except (RuntimeError, ValueError):
        raise JaxadError("this zip needs a password or a rare method: unpack it") from None


def _check_growth(unpacked: int, packed: int) -> None:
    if unpacked > max(FREE_BYTES, MOST_GROWTH * packed):
        raise JaxadError(
            f"this unpacks to over {FREE_BYTES >> 20} MiB and {MOST_GROWTH} times its size,"
            " which is the limit: if it is a table, give it as plain text"
        )


def _compression(start: bytes) -> Any:
    return next((module for mark, module in _COMPRESSED.items() if re.match(mark, start)), None)


def _refuse_known(start: bytes) -> None:
    for mark, what in _REFUSED.items():
        if re.match(mark, start):
            raise JaxadError(f"this is {what}")


def _first_bytes(file: IO[bytes]) -> bytes:
    file.seek(0)
    start = file.read(512)
    file.seek(0)
    return start


def _read_npy(file: IO[bytes]) -> np.ndarray:
    try:
        array = np.load(file, allow_pickle=False)
    except (ValueError, TypeError, EOFError, SyntaxError, tokenize.TokenError) as error:
        if "pickle" in str(error):
            raise JaxadError(
                "it holds Python objects, which are never loaded: save an array of numbers"
            ) from None
        raise JaxadError(f"the npy file is damaged or cut short: {quoted(error)}") from None
    return as_array(array)


def _read_parquet(file: IO[bytes], options: ReadOptions, expect: Schema | None) -> Grid:
    from pyarrow import parquet  # It is slow to import, and most tables are not Parquet.

    size = file.seek(0, os.SEEK_END)
    try:
        source = parquet.ParquetFile(file, pre_buffer=False)
        options.check_width(source.metadata.num_columns, expect)
        _check_growth(source.metadata.num_rows * source.metadata.num_columns, size)
        frame = source.read(use_threads=False).to_pandas(split_blocks=True, use_threads=False)
    except JaxadError:
        raise
    except (pa.ArrowException, OSError, ValueError, LookupError, TypeError) as error:
        raise JaxadError(f"the Parquet file is damaged or cut short: {quoted(error)}") from None
    return grid_of_frame(frame)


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
        self._read, self._given, self.whole_lines = read, options.encoding, whole_lines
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
        if rest.strip() and self.whole_lines and (line > 1 or rest[0] not in "[{"):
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
                text = decode(data, not (data or self.whole_lines))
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
