"""Where results go, and the CSV that they are written in."""

import contextlib
import math
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxad.cli.commands import Request
from jaxad.cli.console import NothingScored
from jaxad.cli.csv_cells import cell, cells
from jaxad.errors import JaxadError
from jaxad.pipeline.alarms import AlarmOptions, explanation_columns
from jaxad.pipeline.incidents import incident_columns
from jaxad.pipeline.intervals import MISSING_ROWS, Interval
from jaxad.pipeline.monitor import Step
from jaxad.saving import storage
from jaxad.saving.files import atomic_write

Write = Callable[[str], object]

_STANDARD_OUTPUT = ("", "-", "/dev/stdout", "/dev/fd/1")
_EXPLANATION = tuple(explanation_columns([]))


def destination(request: Request, flag: str = "out", default: str = "") -> Path | None:
    """The file that a flag names, or None for standard output.

    It is never one of the inputs, nor the file of another flag.
    """
    name = request.given.get(flag) or default
    if name in _STANDARD_OUTPUT:
        return None
    path = Path(name).expanduser()
    if path.is_dir():
        raise JaxadError(f"--{flag}={name} is a folder: give the name of a file")
    parent = next(one for one in path.absolute().parents if one.exists())
    if not parent.is_dir():
        raise JaxadError(f"cannot write {name}, since {parent} is a file: choose another name")
    same = path.is_file() and any(one.exists() and path.samefile(one) for one in request.paths)
    if same or _is_standard_input(path, request) or storage.is_part(path, request.paths[0]):
        raise JaxadError(f"--{flag}={name} would overwrite an input: choose another name")
    out = request.given.get("out")
    if flag != "out" and out and Path(out).expanduser().resolve() == path.resolve():
        raise JaxadError(f"--{flag} and --out both name {name}: give each its own file")
    return path


def second_destination(request: Request, flag: str) -> Path | None:
    """The file that --state or --report names, if the flag was given."""
    path = destination(request, flag)
    if path is None and request.given.get(flag):
        raise JaxadError(f"--{flag} needs the name of a file: standard output is for the results")
    return path


@contextlib.contextmanager
def writer(path: Path | None) -> Iterator[Write]:
    """Writes text to standard output, or to a file that appears whole or not at all."""
    if path is None:
        yield sys.stdout.write
        return
    # A device or a pipe, such as /dev/null, must be written to and never replaced.
    special = path.exists() and not path.is_file()
    with path.open("wb") if special else atomic_write(path.resolve()) as file:
        yield lambda text: file.write(text.encode(errors="backslashreplace"))


def channels_cell(names: Sequence[str]) -> str:
    """Channels' names in one cell."""
    return cell(";".join(names))


def _is_standard_input(path: Path, request: Request) -> bool:
    with contextlib.suppress(OSError):  # a stand-in for standard input may have no descriptor
        reads_it = request.command == "stream" or Path("-") in request.paths
        if reads_it and path.is_file():
            return os.path.samestat(path.stat(), os.fstat(sys.stdin.fileno()))
    return False


def _explanation_cells(explanation: Any) -> list[list[str]]:
    """The columns of --explain, with empty cells where there is nothing to explain."""
    directions, *numbers = explanation_columns(explanation).values()
    value, *ends = numbers
    # Seven digits could round a reading onto an end of its range, and belie its direction.
    apart = np.abs(np.array(ends) - value[None]).min(axis=0)
    digits = np.where((apart > 0) & (apart < np.abs(value) / 1e5), 12, 7)
    return [directions.tolist(), *(_number_cells(column, digits) for column in numbers)]


def _number_cells(numbers: Float[np.ndarray, " row"], digits: np.ndarray | int = 7) -> list[str]:
    pairs = zip(numbers.tolist(), np.broadcast_to(digits, len(numbers)).tolist(), strict=True)
    return ["" if math.isnan(number) else f"{number:.{count}g}" for number, count in pairs]


class ScoreLines:
    """The CSV of `score` and `stream`: the group, the time or row, then columns for each level."""

    def __init__(self, names: Sequence[str], tags: Sequence[str], options: AlarmOptions) -> None:
        self._names, self._options = names, options
        formats = {"score": "%.7g", "alarm": "%d", "channels": "%s"}
        if options.explain:
            formats |= dict.fromkeys(_EXPLANATION, "%s")
        if options.adaptive:
            formats["threshold"] = "%.7g"
        self._titles = [f"{title}{tag}" for tag in tags for title in formats]
        silent = dict.fromkeys(formats, "") | {
            "score": "nan",
            "alarm": "1",
            "channels": MISSING_ROWS,
        }
        self._silent = ",".join([*silent.values()] * len(tags))
        self._line = ",".join(["%s", *list(formats.values()) * len(tags)]) + "\n"

    def header(self, grouped: bool, timed: bool) -> str:
        """The first line."""
        first = ["group"] if grouped else []
        return ",".join([*first, "time" if timed else "row", *self._titles]) + "\n"

    def lines(self, step: Step) -> str:
        """A line for each row."""
        rows, line = step.rows, self._line
        if not rows.size:  # as for most of a long table's lines
            return ""
        when = rows.numbers.tolist() if rows.text is None else cells(rows.text.tolist())
        columns: list[Sequence[object]] = [when]
        if rows.groups is not None:
            columns.insert(0, cells(rows.groups.tolist()))
            line = f"%s,{line}"
        for found in step.levels:
            attributed = found.channels(self._names)
            texts = {names: channels_cell(names) for names in set(attributed)}
            channels = [texts[names] for names in attributed]
            columns += [found.scores.tolist(), found.alarms.tolist(), channels]
            if self._options.explain:
                columns += _explanation_cells(found.explanation)
            if self._options.adaptive:
                columns.append(found.thresholds.tolist())
        return "".join(line % row for row in zip(*columns, strict=True))

    def silences(self, silences: Sequence[Interval]) -> str:
        """For each group that has fallen silent, an alarm at the fleet's time, with no score."""
        return "".join(
            f"{cell(one.group or '')},{_when(one.stop, one.stop_text)},{self._silent}\n"
            for one in silences
        )


def require_scored(scored: int, left_out: int) -> None:
    """A call that could score none of its new rows must not end as a healthy one does."""
    if left_out and not scored:
        raise NothingScored(f"no row was scored, and {left_out:,} were left out: see the notes")


def interval_lines(
    levels: Sequence[Sequence[Interval]],
    varied: Sequence[dict[str, Any]],
    names: Sequence[str],
    grouped: bool,
    options: AlarmOptions,
) -> Iterator[str]:
    """The CSV of `detect` and `scan`. `varied` has each level's own settings, as last columns."""
    titles = ["group"] if grouped else []
    titles += ["start", "stop", "peak", "channels", *_EXPLANATION * options.explain]
    titles += [*(incident_columns([], names) if options.incidents else ()), *varied[0]]
    yield ",".join(titles) + "\n"
    for found, settings in zip(levels, varied, strict=True):
        columns = [cells([one.group or "" for one in found])] if grouped else []
        columns += [
            [_when(one.start, one.start_text) for one in found],
            [_when(one.stop, one.stop_text) for one in found],
            _number_cells(np.array([one.peak for one in found], float)),
            [channels_cell(one.named(names)) for one in found],
        ]
        if options.explain:
            columns += _explanation_cells([one.explanation for one in found])
        if options.incidents:
            columns += map(cells, incident_columns(found, names).values())
        for row in zip(*columns, strict=True):
            yield ",".join([*row, *map(str, settings.values())]) + "\n"


def _when(row: int, time_text: str | None) -> str:
    return str(row) if time_text is None else cell(time_text)
