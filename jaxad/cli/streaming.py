"""`jaxad stream`."""

import io
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, cast

import pandas as pd

from jaxad.cli import inputs, outputs
from jaxad.cli.commands import Request
from jaxad.cli.console import tell
from jaxad.errors import JaxadError
from jaxad.io import BadLine, Row, RowReader, Shaper
from jaxad.pipeline.monitor import Scored
from jaxad.saving.state_file import save_state
from jaxad.stream import Repairs, look_ahead


def stream(request: Request) -> None:
    """A line for each line, as soon as it can be scored."""
    if sys.stdin is None:
        raise JaxadError("standard input is closed: write jaxad stream MODEL < rows")
    if any(request.given.get(name) for name in ("start", "stop", "exclude")):
        raise JaxadError("a stream scores every row: --start, --stop and --exclude are for files")
    state_path = outputs.second_destination(request, "state")
    loaded = inputs.load(request)
    scorer = LineScorer(loaded, state_path)
    tell([look_ahead(loaded.state)])
    if sys.stdin.isatty():
        tell(["waiting for rows on standard input"])
    source = cast(IO[bytes], _Watched(sys.stdin.buffer, before_read=scorer.commit))
    reader = RowReader(
        source, loaded.state.schema, loaded.reading, shaper=scorer.shaper, flush=not state_path
    )
    told = 0
    for row in reader:
        tell(reader.notes[told:])
        told = len(reader.notes)
        if isinstance(row, BadLine):
            scorer.skip(row)
        else:
            scorer.add(row)
    tell(reader.notes[told:])
    scorer.end()


class _Watched(io.BufferedIOBase):
    """A pipe that tells when all that has come is used up, and a read may have to wait."""

    def __init__(self, file: IO[bytes], before_read: Callable[[], None]) -> None:
        self._read = getattr(file, "read1", file.read)
        self._before_read = before_read

    def read1(self, size: int = -1, /) -> bytes:
        self._before_read()
        return self._read(size)


class LineScorer:
    """Answers a stream's lines on standard output, and keeps its state file, if it has one."""

    def __init__(self, loaded: inputs.Loaded, state_path: Path | None) -> None:
        self._loaded, self._state_path = loaded, state_path
        schema = loaded.state.schema
        self.shaper = Shaper(schema, loaded.reading)
        self._monitor, self._repairs = loaded.monitor(live=True), Repairs(loaded.state)
        self._csv = outputs.ScoreLines(schema.channels, loaded.tags, loaded.alarms)
        extra = inputs.resume(state_path, self._monitor, self.shaper) if state_path else {}
        self._timed: bool | None = None  # known from the first row on
        self._unsent: list[str] = []
        self._is_saved = True
        self._has_bad_lines = False
        # The `row` column counts the lines that could not be read, which the monitor never sees.
        self._bad_lines: int = extra.get("bad_lines", 0)
        self._first_position: int = self._monitor.state()["position"]
        self._numbers: dict[int, int] = {}  # by position, for the rows that wait for a score

    def add(self, row: Row) -> None:
        """Score a row."""
        if self._timed is None:
            self._timed = row.time_text is not None
            self._unsent.append(self._csv.header(row.group is not None, self._timed))
        if not self._timed:
            position = self._first_position + self._monitor.row_count
            self._numbers[position] = position + self._bad_lines
        values = row.values[None]
        groups = None if row.group is None else [row.group]
        time = None if row.time is None else pd.Index([row.time])
        time_text = [row.time_text or ""] if self._timed else None
        self._is_saved = False
        self._answer(self._monitor.update_rows(values, time, time_text, groups))
        for text in self._repairs.news(values, self._monitor.take_notes(), groups):
            tell([f"line {row.line_number}: {text}; more of this kind will not be reported"])

    def skip(self, line: BadLine) -> None:
        """Report a line that could not be read."""
        tell([f"skipped line {line.line_number}: {line.message}"])
        self._bad_lines += 1
        self._has_bad_lines = True

    def commit(self) -> None:
        """Save the state, and send the answers that were held back until then.

        The slow part of saving comes before the answers, and only a renaming after them. So a kill
        never loses an answer, and repeats some only if it falls between those two steps.
        """
        if self._state_path is None or self._is_saved:
            self._send()
            return
        path = self._state_path.resolve()
        prepared = path.with_name(f".{path.name}.next")
        extra = {"reader": self.shaper.state(), "bad_lines": self._bad_lines}
        save_state(prepared, self._monitor, extra)
        self._send()
        prepared.replace(path)
        self._is_saved = True

    def end(self) -> None:
        """The input has ended. With a state file, the series has not."""
        schema = self._loaded.state.schema
        if self._timed is None:
            if self._has_bad_lines:
                count = len(schema.channels)
                raise JaxadError(f"no line could be read: each needs values for {count} channels")
            self._unsent.append(self._csv.header(self._loaded.state.is_fleet, timed=False))
        if self._state_path is None:
            self._answer(self._monitor.flush())
        # A long table's rows can change the state without completing a row.
        self._is_saved = False
        self.commit()

    def _answer(self, parts: Iterable[Scored]) -> None:
        for part in parts:
            if not self._timed:
                part.rows[:] = [self._numbers.pop(row, row) for row in part.rows.tolist()]
            self._unsent.append(self._csv.lines(part))
        if self._state_path is None:
            self._send()

    def _send(self) -> None:
        sys.stdout.write("".join(self._unsent))
        sys.stdout.flush()
        self._unsent.clear()
