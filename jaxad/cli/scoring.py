"""`jaxad score`, `detect`, `report` and `scan`."""

import contextlib
import itertools
import math
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from jaxad import runtime
from jaxad.cli import flags, inputs, options, outputs
from jaxad.cli.commands import Request
from jaxad.cli.console import counted, note, tell
from jaxad.errors import JaxadError
from jaxad.io import ReadOptions, Table
from jaxad.models import method_class
from jaxad.notes import Note, summed
from jaxad.pipeline import monitor as monitoring
from jaxad.pipeline.alarms import AlarmOptions, Findings
from jaxad.pipeline.fitted import SCANNING_MODEL
from jaxad.pipeline.intervals import Interval, latest_of
from jaxad.pipeline.monitor import Step
from jaxad.pipeline.notes import alarm_rate_warning, look_ahead_note, silence_notes
from jaxad.report import render

_POINTER_TO_SCAN = Note(
    "the detector was trained on this file, so it may have learnt its faults as normal",
    detail="to find the faults in one file, use jaxad scan",
)


class Tally:
    """What a command has found so far, at each sensitivity."""

    def __init__(self, loaded: inputs.Loaded) -> None:
        self._loaded = loaded
        self.intervals: list[list[Interval]] = [[] for _ in loaded.tags]
        self._alarms, self.rows, self.left_out = [0] * len(loaded.tags), 0, 0

    def add(self, levels: list[Findings], left_out: int = 0) -> None:
        """Count the findings on some more rows."""
        self.rows, self.left_out = self.rows + len(levels[0].scores), self.left_out + left_out
        for level, found in enumerate(levels):
            self.intervals[level] += found.intervals
            self._alarms[level] += int(found.alarms.sum())

    def write(self, path: Path | None, grouped: bool) -> None:
        """A line for each interval."""
        loaded, levels = self._loaded, [latest_of(found) for found in self.intervals]
        names, alarms = loaded.detector.schema.channels, loaded.alarms
        with outputs.writer(path) as write:
            for line in outputs.interval_lines(
                levels, loaded.levels.varied, names, grouped, alarms
            ):
                write(line)

    def tell(self, counts: bool = True, report: Path | None = None) -> None:
        """Sum up, with advice if far more rows alarm than the risk allows."""
        sys.stdout.flush()
        loaded, more = self._loaded, f"; the report is {report}" if report else ""
        more += f"; {counted(self.left_out, 'row')} left out" if self.left_out else ""
        for level, tag in enumerate(loaded.tags):
            alarms, intervals = self._alarms[level], len(latest_of(self.intervals[level]))
            if counts:
                found = f"{counted(intervals, 'interval')}, {counted(alarms, 'alarm')}"
                note(f"{found} in {counted(self.rows, 'row')}{tag and f' {tag}'}{more}")
            method = loaded.detector.fitted.method
            typed = loaded.levels.settings[level].keys() & {"risk", "follow_drift"}
            method = replace(
                method, **{name: loaded.levels.settings[level][name] for name in typed}
            )
            advice = alarm_rate_warning(alarms, self.rows, intervals, method)
            tell([advice], "" if counts else tag and f"{tag} ")
        outputs.require_scored(self.rows, self.left_out)


class FileJob:
    """Scores the request's file block by block, so that memory does not grow with its length.

    Attributes:
        grouped, timed: whether the rows have groups, and times.
    """

    def __init__(self, request: Request, stack: contextlib.ExitStack) -> None:
        path, self.loaded = outputs.second_destination(request, "state"), inputs.load(request)
        self._monitor, self.tally = self.loaded.monitor(), Tally(self.loaded)
        self._state, self._file = inputs.resume(path, self._monitor, stack)
        # Reading the first block now refuses a wrong file before anything is written.
        self._later = inputs.blocks(request.paths[1], self.loaded, growing=path is not None)
        self._block = next(self._later)
        self._is_empty = not len(self._block.values)
        self.grouped = self._block.groups is not None
        self.timed = self._block.time_text is not None

    def steps(self) -> Iterator[Step]:
        """Every row's findings, block by block. The notes are told after the last."""
        monitor, detector, notes = self._monitor, self.loaded.detector, list[Note]()
        for index, following in enumerate(itertools.chain(self._later, [None])):
            last = following is None and self._file is None
            self._state, step = monitor.step(self._state, self._block, last, may_turn=not index)
            if not index and detector.is_training_data(step.rows.values):
                notes.append(_POINTER_TO_SCAN)
            notes, self._block = summed([*notes, *step.notes]), following or self._block
            self.tally.add(step.levels, step.left_out)
            step = step._replace(rows=step.rows.without_values())  # which frees the block
            yield step
        # An export without a row has no data for any incident.
        now = math.inf if self._is_empty else None
        endings, silences, absent = monitor.ending(self._state, step.axis, now)
        for found, ending in zip(self.tally.intervals, endings, strict=True):
            found += ending
        tell([*notes, *absent, *silence_notes(silences)])
        if self._file:
            waiting = monitor.shaper.waiting(self._state["rows"])
            tell([*waiting, look_ahead_note(detector.model, detector.fitted.method)])

    def save(self) -> None:
        """Keep the state. Call it after the results are out: a kill then repeats, never loses."""
        sys.stdout.flush()
        if self._file:
            self._file.save(self._state)


def score(request: Request) -> None:
    """A line for each row."""
    path = outputs.destination(request)
    with contextlib.ExitStack() as stack:
        job = FileJob(request, stack)
        loaded = job.loaded
        csv = outputs.ScoreLines(loaded.detector.schema.channels, loaded.tags, loaded.alarms)
        header = csv.header(job.grouped, job.timed)
        with outputs.writer(path) as write:
            for step in job.steps():
                write(header + csv.lines(step))
                header = ""
        job.save()
    job.tally.tell(counts=False)


def detect(request: Request) -> None:
    """A line for each interval."""
    path = outputs.destination(request)
    with contextlib.ExitStack() as stack:
        job = FileJob(request, stack)
        for _ in job.steps():
            pass
        job.tally.write(path, job.grouped)
        job.save()
    job.tally.tell()


def report(request: Request) -> None:
    """One HTML file."""
    path, loaded = outputs.destination(request, default=options.Page.out), inputs.load(request)
    _require_one_level(loaded.levels)
    table, tally = (
        inputs.read(request.paths[1], loaded.reading, loaded.detector.schema),
        Tally(loaded),
    )
    tell([_POINTER_TO_SCAN] * loaded.detector.is_training_data(table.values))
    tally.add([_write_report(path, loaded, table, request.paths[1])])
    tally.tell(report=path)


def scan(request: Request) -> None:
    """As `detect`, with a detector that is fitted on the file itself."""
    from jaxad.pipeline.learn import learn_to_scan  # The other commands need not import training.

    path, page = outputs.destination(request), outputs.second_destination(request, "report")
    runtime.configure()
    runtime.choose_platform(SCANNING_MODEL)
    method = method_class(SCANNING_MODEL)
    typed = request.settings(flags.kinds(method) | inputs.scoring_kinds(method), "scan")
    levels = inputs.levels(request, method, typed)
    if page:
        _require_one_level(levels)
    reading = ReadOptions(**inputs.reading_flags(request, {}, None))
    table = inputs.read(request.paths[0], reading, None)
    for line in table.describe():
        note(line)
    settings, seed = typed | levels.settings[0], request.given.get("seed", options.Scanning.seed)
    scored = settings.pop("scored", None)
    detector = learn_to_scan(method(**settings), table, seed, scored)
    loaded = inputs.Loaded(detector, levels, reading, AlarmOptions.among(request.given))
    tally = Tally(loaded)
    if page:
        tally.add([_write_report(page, loaded, table, request.paths[0])])
    else:
        step = loaded.monitor().whole(table)
        tally.add(step.levels)
        tell(step.notes)
    tell(detector.notes)
    tally.write(path, table.groups is not None)
    tally.tell(report=page)


def _require_one_level(levels: inputs.Levels) -> None:
    if len(levels.settings) > 1:
        raise JaxadError("a report shows one sensitivity: give each setting one value")


def _write_report(path: Path | None, loaded: inputs.Loaded, table: Table, source: Path) -> Findings:
    detector = loaded.detector.retuned(**loaded.levels.settings[0])
    found = monitoring.detect(detector, table, loaded.alarms, ranges=True)
    tell(found.notes)
    title = "Standard input" if str(source) == "-" else source.name
    with outputs.writer(path) as write:
        write(render(detector, table, found, title=title))
    return found
