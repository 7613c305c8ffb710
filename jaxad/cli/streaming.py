"""`jaxad stream`."""

import contextlib
import functools
import sys

from jaxad.cli import inputs, outputs
from jaxad.cli.commands import Request
from jaxad.cli.console import tell
from jaxad.errors import JaxadError
from jaxad.io import Reader, clock
from jaxad.notes import Note, summed
from jaxad.pipeline.notes import look_ahead_note, news, silence_notes


def stream(request: Request) -> None:
    """A line for each line, as soon as it can be scored."""
    if sys.stdin is None:
        raise JaxadError("standard input is closed: write jaxad stream MODEL < rows")
    if any(request.given.get(name) for name in ("start", "stop", "exclude")):
        raise JaxadError("a stream scores every row: --start, --stop and --exclude are for files")
    path, loaded = outputs.second_destination(request, "state"), inputs.load(request)
    detector, monitor = loaded.detector, loaded.monitor(live=True)
    csv = outputs.ScoreLines(detector.schema.channels, loaded.tags, loaded.alarms)
    with contextlib.ExitStack() as stack:
        state, file = inputs.resume(path, monitor, stack)
        tell([look_ahead_note(detector.model, detector.fitted.method)])
        tell(["waiting for rows on standard input"] * sys.stdin.isatty())
        started, bad_lines, scored, lost = False, 0, 0, 0
        told, seen = set[str](), list[Note]()
        growing = bool(file) and sys.stdin.buffer.seekable()  # A file may be caught in mid-line.
        for table in Reader(detector.schema, loaded.reading).pipe(sys.stdin.buffer, growing):
            tell(f"skipped line {number}: {message}" for number, message in table.skipped)
            state, step = monitor.step(state, table, may_turn=False)
            state, silences = monitor.new_silences(state, step)
            text = csv.lines(step) + csv.silences(silences)
            if len(table.values) and not started:
                started = True
                text = csv.header(table.groups is not None, table.time_text is not None) + text
            if file:
                file.save(state, functools.partial(_send, text))
            else:
                _send(text)
            # An overlap may take many reads, and is told once it is over.
            seen = summed([*seen, *(note for note in step.notes if note.kind == clock.SEEN)])
            others = news([note for note in step.notes if note.kind != clock.SEEN], told)
            tell([*seen * bool(step.rows.size), *others, *silence_notes(silences)])
            seen = [] if step.rows.size else seen
            bad_lines, scored = bad_lines + len(table.skipped), scored + step.rows.size
            lost += step.left_out
        if bad_lines and not started:
            count = len(detector.schema.channels)
            raise JaxadError(f"no line could be read: each needs values for {count} channels")
        if not started:
            _send(csv.header(detector.is_fleet, timed=False))
        if file:  # The input has ended, but the series has not.
            tell([*seen, *monitor.shaper.waiting(state["rows"])])
        else:
            _, step = monitor.flush(state)
            _send(csv.lines(step))
            tell(news(step.notes, told))
            scored += step.rows.size
    outputs.require_scored(scored, lost)


def _send(text: str) -> None:
    sys.stdout.write(text)
    sys.stdout.flush()
