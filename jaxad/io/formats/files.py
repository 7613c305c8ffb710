"""Opening a file or a pipe. Its bytes decide its format, not its name."""

import bz2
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
from jaxad.io.formats.text import Text
from jaxad.io.formats.workbook import read_workbook
from jaxad.io.grid import Grid
from jaxad.io.options import ReadOptions
from jaxad.io.schema import Schema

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


def _text_grids(text: Text, options: ReadOptions, expect: Schema | None) -> Iterator[Grid]:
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
