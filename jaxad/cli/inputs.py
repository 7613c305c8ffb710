"""The detector, the sensitivities, the state and the table that a command was given."""

import concurrent.futures
import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxad import runtime
from jaxad.cli import flags, options
from jaxad.cli.commands import Request
from jaxad.cli.console import tell
from jaxad.errors import JaxadError
from jaxad.io import Reader, ReadOptions, Schema, Table, read_table
from jaxad.io.clock import State
from jaxad.io.column_names import locate
from jaxad.models.base.method import Method
from jaxad.pipeline.alarms import AlarmOptions
from jaxad.pipeline.fitted import FittedDetector, combinations, later_reading
from jaxad.pipeline.monitor import Monitor
from jaxad.saving import detectors, storage
from jaxad.saving.state_file import StateFile


class Levels(NamedTuple):
    """The sensitivities that were asked for."""

    settings: list[dict[str, Any]]  # for each, the scoring settings that were typed
    varied: list[dict[str, Any]]  # for each, those that tell it from the others


class Loaded(NamedTuple):
    """A detector, and how the command is to use it."""

    detector: FittedDetector
    levels: Levels
    reading: ReadOptions
    alarms: AlarmOptions
    saved: Mapping[str, Any] = {}  # the parameters that were chosen in training

    @property
    def tags(self) -> list[str]:
        """What to add to a name to say which level it belongs to."""
        texts = [
            " ".join(f"{name}={value}" for name, value in varied.items())
            for varied in self.levels.varied
        ]
        return [f"[{text}]" if text else "" for text in texts]

    def monitor(self, live: bool = False) -> Monitor:
        """A scorer for every level."""
        return Monitor(self.detector, self.alarms, self.levels.settings, self.reading, live)


def load(request: Request, labelled: bool = False) -> Loaded:
    """The detector that is the request's first path, to be used on `labelled` data or not."""
    runtime.configure()
    runtime.choose_platform(storage.saved_model(request.paths[0]))
    detector, saved = detectors.restore(request.paths[0])
    _refuse_training_settings(request, detector)
    method = detector.fitted.method
    typed = request.settings(scoring_kinds(type(method)), detector.model)
    reading = ReadOptions(**reading_flags(request, saved, detector.schema))
    return Loaded(
        detector,
        levels(request, type(method), typed),
        reading if labelled else detector.unlabelled(reading),
        AlarmOptions.among(saved | request.given),
        saved,
    )


def scoring_kinds(method: type[Method]) -> dict[str, type]:
    """The flags of the method's scoring settings. All but switches are text, as they take lists."""
    kinds = flags.kinds(method)
    return {name: bool if kinds[name] is bool else str for name in method.scoring_settings}


def levels(request: Request, method: type[Method], typed: dict[str, Any]) -> Levels:
    """Every combination of the scoring settings among the `typed` flags and the request's own."""
    kinds, choices = flags.kinds(method), {}
    for name, value in (request.given | typed).items():
        if name in method.scoring_settings:
            items = [f"--{name}={item.strip()}" for item in str(value).split(",")]
            values = [flags.parse_kinds([item], {name: kinds[name]})[0][name] for item in items]
            choices[name] = list(dict.fromkeys(values))
    fixed = {"scored": request.given["scored"] or None} if "scored" in request.given else {}
    wanted = combinations(choices)
    return Levels(
        [settings | fixed for settings in wanted],
        [{name: one[name] for name in one if len(choices[name]) > 1} for one in wanted],
    )


def reading_flags(request: Request, saved: dict[str, Any], schema: Schema | None) -> dict[str, Any]:
    """The reading options that were typed, over the `saved` ones that a schema does not hold."""
    known = flags.kinds(options.Reading)
    typed = {name: value for name, value in request.given.items() if name in known and value != ""}
    columns = ReadOptions(**typed).columns
    if schema and columns:
        every_channel = set(range(len(schema.channels)))
        if set(locate(columns, schema.channels)) != every_channel:
            raise JaxadError("--columns is fixed by training: choose among them with --scored=")
    return later_reading(saved) | typed


def resume(
    path: Path | None, monitor: Monitor, stack: contextlib.ExitStack
) -> tuple[State, StateFile | None]:
    """The state to start from, and its file, which stays locked until `stack` closes."""
    if path is None:
        return monitor.init(), None
    if monitor.detector.fitted.method.block is None:
        raise JaxadError(
            f"{monitor.detector.model} scores nothing until the series has ended,"
            " so it cannot carry on from --state: fit another model"
        )
    file = StateFile(path, monitor)
    state, notes = stack.enter_context(file.held())
    tell(notes)
    return state, file


def read(path: Path, reading: ReadOptions, expect: Schema | None, widen: bool = False) -> Table:
    """The table in a file."""
    _require(path)
    return read_table(path, reading, expect=expect, widen=widen)


def blocks(path: Path, loaded: Loaded, growing: bool) -> Iterator[Table]:
    """The table in a file, piece by piece. In a `growing` one, an unfinished line is left.

    Another thread reads the next piece while the caller scores the last.
    """
    _require(path)
    pieces = Reader(loaded.detector.schema, loaded.reading).file(path, whole_lines=growing)
    # The first may be a whole file, or wait on a pipe, and only this thread can be interrupted.
    piece: Table | None = next(pieces)
    with concurrent.futures.ThreadPoolExecutor(1) as reader:
        while piece is not None:
            following = reader.submit(next, pieces, None)
            yield piece
            piece = following.result()


def _require(path: Path) -> None:
    if str(path) != "-" and not path.exists():
        raise JaxadError(f"{path} does not exist: check the name and the working folder")


def _refuse_training_settings(request: Request, detector: FittedDetector) -> None:
    method = detector.fitted.method
    kinds = flags.kinds(type(method))
    for name in map(flags.flag_name, request.rest):
        if name in kinds and name not in method.scoring_settings:
            raise JaxadError(
                f"--{name} is fixed by training: give it to jaxad fit. Afterwards {detector.model}"
                f" allows --{', --'.join(method.scoring_settings)}"
            )
