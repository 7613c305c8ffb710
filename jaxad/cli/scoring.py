"""`jaxad score`, `detect`, `report` and `scan`."""

import itertools
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from jaxad import runtime
from jaxad.cli import flags, inputs, options, outputs
from jaxad.cli.commands import Request
from jaxad.cli.console import counted, note, tell
from jaxad.errors import JaxadError
from jaxad.io import ReadOptions, Shaper, Table
from jaxad.models import method_class
from jaxad.models.base.method import Method
from jaxad.pipeline import monitor as monitoring
from jaxad.pipeline.alarms import AlarmOptions
from jaxad.pipeline.intervals import Interval
from jaxad.pipeline.monitor import Monitor, Scored
from jaxad.pipeline.notes import alarm_rate_warning
from jaxad.report import render
from jaxad.saving.state_file import save_state
from jaxad.scanning import MODEL, scan_state
from jaxad.stream import delay, look_ahead

_POINTER_TO_SCAN = (
    "the detector was trained on this file, so it may have learnt its faults as normal:"
    " to find the faults in one file, use jaxad scan"
)


class Summary(NamedTuple):
    """What was found at one sensitivity."""

    intervals: list[Interval]
    alarms: int
    rows: int
    method: Method

    @property
    def warning(self) -> str | None:
        """Advice, if far more rows alarm than the risk allows."""
        return alarm_rate_warning(self.alarms, self.rows, len(self.intervals), self.method)


class FileScorer:
    """Scores the request's file block by block, so that memory does not grow with its length.

    Attributes:
        grouped, timed: whether the rows have groups, and times.
    """

    def __init__(self, request: Request) -> None:
        self._state_path = outputs.second_destination(request, "state")
        self.loaded = inputs.load(request)
        self.monitor = self.loaded.monitor()
        self._shaper = None
        if self._state_path:
            self._shaper = Shaper(self.loaded.state.schema, self.loaded.reading)
            inputs.resume(self._state_path, self.monitor, self._shaper)
        # Reading the first block now refuses a wrong file before anything is written.
        self._later = inputs.blocks(request.paths[1], self.loaded, self._shaper)
        self._block = next(self._later)
        self.grouped = self._block.groups is not None
        self.timed = self._block.time_text is not None

    def parts(self) -> Iterator[Scored]:
        """Every row's detections, part by part. The notes are told after the last."""
        state = self.loaded.state
        notes = [_POINTER_TO_SCAN] if _needs_scan(self.loaded, self._block) else []
        for following in itertools.chain(self._later, [None]):
            notes = _summed([*notes, *inputs.table_notes(self._block, state)])
            ends = following is None and self._state_path is None
            yield from self.monitor.update(self._block, last=ends)
            self._block = following or self._block
        tell([*notes, *self.monitor.take_notes()])
        if self._state_path and delay(state):
            tell([look_ahead(state)])

    def save(self) -> None:
        """Keep the state. Call it after the results are out: a kill then repeats, never loses."""
        sys.stdout.flush()
        if self._state_path and self._shaper:
            save_state(self._state_path, self.monitor, {"reader": self._shaper.state()})


def score(request: Request) -> None:
    """A line for each row."""
    path, scorer = outputs.destination(request), FileScorer(request)
    loaded = scorer.loaded
    csv = outputs.ScoreLines(loaded.state.schema.channels, loaded.tags, loaded.alarms)
    with outputs.writer(path) as write:
        write(csv.header(scorer.grouped, scorer.timed))
        for part in scorer.parts():
            write(csv.lines(part))
    scorer.save()
    for summary, tag in zip(_summaries(scorer.monitor), loaded.tags, strict=True):
        tell([summary.warning], tag and f"{tag} ")


def detect(request: Request) -> None:
    """A line for each interval."""
    path, scorer = outputs.destination(request), FileScorer(request)
    for _ in scorer.parts():
        pass
    summaries = _summaries(scorer.monitor)
    _write_intervals(path, scorer.loaded, summaries, scorer.grouped)
    scorer.save()
    _sum_up(summaries, scorer.loaded.tags)


def report(request: Request) -> None:
    """One HTML file."""
    path, loaded = outputs.destination(request, default=options.Page.out), inputs.load(request)
    _require_one_level(loaded.levels)
    table = inputs.read(request.paths[1], loaded.reading, loaded.state.schema)
    notes = inputs.table_notes(table, loaded.state)
    tell([_POINTER_TO_SCAN, *notes] if _needs_scan(loaded, table) else notes)
    summary = _write_report(path, loaded, table, request.paths[1])
    _sum_up([summary], loaded.tags, report=path)


def scan(request: Request) -> None:
    """As `detect`, with a detector that is fitted on the file itself."""
    path, page = outputs.destination(request), outputs.second_destination(request, "report")
    runtime.configure()
    runtime.choose_platform(MODEL)
    method = method_class(MODEL)
    typed = request.settings(flags.kinds(method) | inputs.scoring_kinds(method), "scan")
    levels = inputs.levels(request, method, typed)
    if page:
        _require_one_level(levels)
    reading = ReadOptions(**inputs.reading_flags(request, {}, None))
    table = inputs.read(request.paths[0], reading, None)
    for line in table.describe():
        note(line)
    seed = request.given.get("seed", options.Scanning.seed)
    state = scan_state(table, seed, **typed | levels.settings[0])
    tell([*inputs.table_notes(table, state), *state.notes])
    loaded = inputs.Loaded(state, levels, reading, AlarmOptions.among(request.given))
    if page:
        summaries = [_write_report(page, loaded, table, request.paths[0])]
    else:
        monitor = loaded.monitor()
        for _ in monitor.update(table):
            pass
        summaries = _summaries(monitor)
    _write_intervals(path, loaded, summaries, table.groups is not None)
    _sum_up(summaries, loaded.tags, report=page)


def _needs_scan(loaded: inputs.Loaded, table: Table) -> bool:
    return loaded.state.model != MODEL and loaded.state.is_training_data(table)


def _require_one_level(levels: inputs.Levels) -> None:
    if len(levels.settings) > 1:
        raise JaxadError("a report shows one sensitivity: give each setting one value")


def _summed(notes: Iterable[str]) -> list[str]:
    """Each note once. Those of several blocks that read `kind: count` are added up."""
    totals: dict[str, int] = {}
    for text in notes:
        kind, _, count = text.rpartition(": ")
        if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})*", count) and ":" not in kind and "cells" in kind:
            totals[kind] = totals.get(kind, 0) + int(count.replace(",", ""))
        else:
            totals[text] = 0
    return [f"{kind}: {total:,}" if total else kind for kind, total in totals.items()]


def _summaries(monitor: Monitor) -> list[Summary]:
    return [
        Summary(
            monitor.intervals(level),
            monitor.alarm_count(level),
            monitor.row_count,
            system.fitted.method,
        )
        for level, system in enumerate(monitor.common)
    ]


def _write_intervals(
    path: Path | None, loaded: inputs.Loaded, summaries: list[Summary], grouped: bool
) -> None:
    lines = outputs.interval_lines(
        [summary.intervals for summary in summaries],
        loaded.levels.varied,
        loaded.state.schema.channels,
        grouped,
        loaded.alarms.explain,
    )
    with outputs.writer(path) as write:
        for line in lines:
            write(line)


def _write_report(path: Path | None, loaded: inputs.Loaded, table: Table, source: Path) -> Summary:
    state = loaded.state.retuned(**loaded.levels.settings[0])
    found = monitoring.detect(state, table, loaded.alarms, ranges=True)
    tell(found.notes)
    title = "Standard input" if str(source) == "-" else source.name
    with outputs.writer(path) as write:
        write(render(state, table, found, title=title))
    return Summary(found.intervals, int(found.alarms.sum()), len(found.alarms), state.fitted.method)


def _sum_up(summaries: list[Summary], tags: list[str], report: Path | None = None) -> None:
    sys.stdout.flush()
    where = f"; the report is {report}" if report else ""
    for summary, tag in zip(summaries, tags, strict=True):
        found = f"{counted(len(summary.intervals), 'interval')}, {counted(summary.alarms, 'alarm')}"
        note(f"{found} in {counted(summary.rows, 'row')}{tag and f' {tag}'}{where}")
        tell([summary.warning])
