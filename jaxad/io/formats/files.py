"""Opening a file or a pipe. Its bytes decide its format, not its name."""

import bz2
import contextlib
import gzip
import lzma
import os
import shutil
import sys
import tempfile
import tokenize
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa

from jaxad.errors import JaxadError
from jaxad.io.cells import quoted
from jaxad.io.formats.delimited import read_text
from jaxad.io.formats.workbook import read_workbook
from jaxad.io.grid import Grid, drop_margins, grid_of_frame
from jaxad.io.options import ReadOptions
from jaxad.io.schema import Schema

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_ZIP, _PARQUET, _NPY = b"PK\x03\x04", b"PAR1\x15", b"\x93NUMPY"
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    **{
        bytes([0x80, n]): "a pickle, which could run code and is never loaded" for n in (2, 3, 4, 5)
    },
    b"%PDF": "a PDF",
    b"\x89HDF": "an HDF5 file",
    b"SQLite format": "a database",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
}
NOT_TEXT = (*_COMPRESSED, _ZIP, _PARQUET, _NPY, *_REFUSED)


def read_source(
    path: str | os.PathLike[str],
    options: ReadOptions,
    expect: Schema | None,
    check_width: Callable[[int], None],
) -> Grid | np.ndarray:
    """The cells of a file. `check_width` is given the number of columns before they are read."""
    with explaining(), opened(path) as file:
        return read_file(file, options, expect, check_width)


def read_file(
    file: IO[bytes], options: ReadOptions, expect: Schema | None, check_width: Callable[[int], None]
) -> Grid | np.ndarray:
    start = first_bytes(file)
    for mark, what in _REFUSED.items():
        if start.startswith(mark):
            raise JaxadError(f"this is {what}: save the table as CSV, xlsx or Parquet")
    if start.startswith(_NPY):
        return _read_npy(file)
    if start.startswith(_PARQUET):
        return _read_parquet(file, check_width)
    if start.startswith(_ZIP):
        grid = read_workbook(file, options, expect, check_width)
    else:
        [(grid, _)] = read_text(file, options, expect, check_width)
    drop_margins(grid, len(expect.columns) if expect else None)
    return grid


@contextlib.contextmanager
def explaining() -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise JaxadError("there is no such file") from None
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile):
        raise JaxadError("the compressed file is damaged or cut short: fetch it again") from None
    except OSError as error:
        raise JaxadError(f"it cannot be read: {error.strerror or quoted(error)}") from None
    except MemoryError:
        raise JaxadError("it does not fit in memory: split it into several files") from None


@contextlib.contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """The file's bytes, decompressed and able to rewind."""
    with contextlib.ExitStack() as stack:
        file: IO[bytes]
        if piped := path == "-" or path == Path("-"):
            file = sys.stdin.buffer
        elif Path(path).expanduser().is_dir():
            raise JaxadError("this is a folder: name a file in it")
        else:
            file = stack.enter_context(Path(path).expanduser().open("rb"))
        if piped or not file.seekable():
            copy = stack.enter_context(tempfile.SpooledTemporaryFile(2**24))
            shutil.copyfileobj(file, copy)
            file = copy
            file.seek(0)
        start = first_bytes(file)
        for mark, module in _COMPRESSED.items():
            if start.startswith(mark):
                file = stack.enter_context(module.open(file, "rb"))
        yield file


def first_bytes(file: IO[bytes]) -> bytes:
    start = file.read(16)
    file.seek(0)
    return start


def _read_npy(file: IO[bytes]) -> np.ndarray:
    try:
        return np.load(file, allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, tokenize.TokenError) as error:
        if "pickle" in str(error):
            raise JaxadError(
                "it holds Python objects, which are never loaded: save an array of numbers"
            ) from None
        raise JaxadError(f"the npy file is damaged or cut short: {quoted(error)}") from None


def _read_parquet(file: IO[bytes], check_width: Callable[[int], None]) -> Grid:
    from pyarrow import parquet  # It is slow to import, and most tables are not Parquet.

    try:
        source = parquet.ParquetFile(file, pre_buffer=False)
        check_width(source.metadata.num_columns)
        frame = source.read(use_threads=False).to_pandas(split_blocks=True, use_threads=False)
    except JaxadError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError) as error:
        raise JaxadError(f"the Parquet file is damaged or cut short: {quoted(error)}") from None
    return grid_of_frame(frame)
