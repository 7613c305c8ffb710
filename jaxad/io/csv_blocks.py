"""Parsing blocks of a CSV file's lines: with Arrow where they are regular, and else row by row."""

import dataclasses
import io
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from jaxad.errors import JaxadError
from jaxad.io.cells import GAP_WORDS, kind_of
from jaxad.io.column_names import numbered
from jaxad.io.formats.text import is_sar_remark, records
from jaxad.io.grid import TEXT, Grid

_REPEATS, _REMARKS = "repeats of the header", "averages and restarts"


def width_fault(cells: Sequence[str], least: int, most: int) -> str | None:
    """Why a row's cells cannot be matched with the columns, if they cannot."""
    if len(cells) < least or (len(cells) > most and any(map(str.strip, cells[most:]))):
        return f"{len(cells)} cell{'s' * (len(cells) != 1)} where {most} are expected"
    return None


class BlockParser:
    """Fills a grid. A `numeric` column is held as floats for as long as its cells are plain."""

    def __init__(
        self,
        grid: Grid,
        header: list[str] | None,
        least: int,
        numeric: set[int],
        na_values: Sequence[str],
    ) -> None:
        self._grid, self._header, self._least, self._numeric = grid, header, least, numeric
        self._delimiter, self._decimal = grid.delimiter or ",", grid.decimal or "."
        words = (*GAP_WORDS, *na_values)
        self._gaps = sorted({form for w in words for form in (w, w.lower(), w.upper(), f" {w}")})
        self._chunks: list[list[pa.Array]] = [[] for _ in grid.names]
        self._lines: list[np.ndarray] = []
        self._skipped: dict[str, list[int]] = {_REPEATS: [], _REMARKS: []}

    def add(self, block: str, first_line: int) -> int:
        """Take in whole lines, and return how many they were."""
        count = block.count("\n") + (not block.endswith("\n"))
        columns, lines = self._regular(block, count, first_line) or self._irregular(
            block, first_line
        )
        for chunks, column in zip(self._chunks, columns, strict=True):
            chunks += column.chunks
        self._lines.append(lines)
        return count

    def take(self, last: bool) -> Grid:
        """The rows added since the last call. Only the `last` grid counts skipped lines."""
        whole, lines = self._grid, np.concatenate(self._lines)
        grid = dataclasses.replace(whole, names=[*whole.names], columns=[], lines=lines)
        whole.notes, whole.first_row, self._lines = [], whole.first_row + len(lines), []
        for position, chunks in enumerate(self._chunks):
            if position in self._numeric:
                cells = np.concatenate([c.to_numpy(zero_copy_only=False) for c in chunks] or [[]])
                grid.columns.append(pd.Series(cells, copy=False))
            else:
                text = pa.chunked_array(map(self._as_text, chunks), pa.string())
                grid.columns.append(pd.Series(text, dtype=TEXT))
            chunks.clear()
        pa.default_memory_pool().release_unused()
        for what, found in self._skipped.items():
            if found and last:
                grid.notes.append(f"{what} were skipped: {len(found):,}, first on line {found[0]}")
        return grid

    def _as_text(self, chunk: pa.Array) -> pa.Array:
        if chunk.type == pa.string():
            return chunk
        return pc.replace_substring(chunk.cast(pa.string()), ".", self._decimal)

    def _regular(
        self, block: str, count: int, first_line: int
    ) -> tuple[list[pa.ChunkedArray], np.ndarray] | None:
        """Arrow's reading, if every line is one row of the right width with the usual cells."""
        header = self._header and not self._numeric and self._delimiter.join(self._header)
        if (header and header in block) or ('"' in block and f'{self._delimiter} "' in block):
            return None
        names = numbered(len(self._chunks))
        types = {
            n: pa.float64() if i in self._numeric else pa.string() for i, n in enumerate(names)
        }
        data = block.encode()
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(data),
                arrow_csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(data) + 1
                ),
                arrow_csv.ParseOptions(delimiter=self._delimiter, ignore_empty_lines=False),
                arrow_csv.ConvertOptions(
                    column_types=types, null_values=self._gaps, decimal_point=self._decimal
                ),
            )
        except pa.ArrowInvalid:
            return None
        if table.num_rows != count:
            return None
        lines, first = np.arange(first_line, first_line + count), table.column(0)
        blank = (
            first.is_null() if 0 in self._numeric else pc.equal(pc.utf8_trim_whitespace(first), "")
        )
        if pc.any(blank).as_py():
            filler = " \t" + (f'{self._delimiter}"' if len(names) > 1 else "")
            kept = np.array([bool(line.strip(filler)) for line in block.split("\n")[:count]])
            table, lines = table.filter(kept), lines[kept]
        return table.columns, lines

    def _irregular(self, block: str, first_line: int) -> tuple[list[pa.ChunkedArray], np.ndarray]:
        width, rows, lines = len(self._chunks), [], []
        if width == 1:  # There `""` is a gap, as opposed to an empty line.
            block = f"\n{block}".replace('\n""', "\nNA")[1:]
        header, quotes = [cell.strip() for cell in self._header or ()], '"' in block
        for line, cells in records(io.StringIO(block), self._delimiter, first_line):
            if quotes and "\n" in "".join(cells):
                self._refuse_open_quote(line, cells)
            if is_sar_remark(cells, self._delimiter):
                self._skipped[_REMARKS].append(line)
            elif fault := width_fault(cells, self._least, width):
                self._grid.ragged.append((line, fault))
            elif header and cells[-1].strip() == header[-1] and repeats_header(cells, header):
                self._skipped[_REPEATS].append(line)
            else:
                rows.append(cells if len(cells) == width else [*cells, *[""] * width][:width])
                lines.append(line)
        columns = zip(*rows, strict=True) if rows else [()] * width
        converted = [self._converted(i, pa.array(c, pa.string())) for i, c in enumerate(columns)]
        return [pa.chunked_array([column]) for column in converted], np.array(lines, int)

    def _refuse_open_quote(self, line: int, cells: list[str]) -> None:
        """A quote that is never closed swallows the rows after it."""
        for cell in cells:
            inner = cell.partition("\n")[2].partition("\n")[0].split(self._delimiter)
            if len(inner) >= self._least and any(kind_of(c) in ("number", "time") for c in inner):
                raise JaxadError(f"line {line} has a quote that is never closed: mend that line")

    def _converted(self, position: int, text: pa.Array) -> pa.Array:
        if position not in self._numeric:
            return text
        plain = pc.utf8_trim_whitespace(text)
        plain = pc.if_else(pc.is_in(plain, pa.array(self._gaps)), None, plain)
        if self._decimal == ",":  # A point may group thousands, so it must fail the cast.
            plain = pc.replace_substring(pc.replace_substring(plain, ".", "?"), ",", ".")
        try:
            return plain.cast(pa.float64())
        except pa.ArrowInvalid:
            self._numeric.remove(position)
            return text


def repeats_header(cells: list[str], header: list[str]) -> bool:
    """A header of numbers could as well be a row of readings. `sar` stamps each with its time."""
    start = 0
    if len(header) > 2 and kind_of(header[0]) == "time":
        start = 2 if header[1] in ("AM", "PM") else 1
    return [cell.strip() for cell in cells[start:]] == header[start:] and "word" in map(
        kind_of, header
    )
