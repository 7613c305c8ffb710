"""`jaxad watch`."""

import contextlib
import copy
import dataclasses
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxad import runtime
from jaxad.cli import REFIT_THREAD, flags, inputs, options, outputs
from jaxad.cli.commands import Request
from jaxad.cli.console import counted, note, one_line, tell
from jaxad.errors import JaxadError
from jaxad.io import ReadOptions
from jaxad.io.clock import State, parse_step, step_text
from jaxad.io.column_names import listed
from jaxad.models import make_method
from jaxad.pipeline import handover
from jaxad.pipeline.alarms import AlarmOptions
from jaxad.pipeline.fitted import FittedDetector
from jaxad.pipeline.learn import learn_tables
from jaxad.pipeline.notes import look_ahead_note, news
from jaxad.saving import detectors, files, storage
from jaxad.saving.state_file import StateFile
from jaxad.watch import metrics, training
from jaxad.watch.prometheus import Prometheus, Readings, Unavailable, Unreachable
from jaxad.watch.watcher import Scored, Watcher

_FIRST_ROWS = 256  # With no state, scoring starts this far back, which fills the model's windows.
_LONGEST_DELAY, _LONGEST_RETRY = 30_000, 10_000
_REFITS_A_WINDOW = 7
_ROLES = tuple(flags.kinds(options.Series))


class _Terminated(BaseException):
    """Raised by SIGTERM. The state file bears an end at any moment."""


def watch(request: Request) -> None:
    """Poll Prometheus and serve the findings, until told to stop."""
    with _ending_on_sigterm() as stopped, contextlib.ExitStack() as stack:
        loop = Loop(request, stack)
        while not stopped:  # Python drops an exception that is raised in a finaliser.
            time.sleep(loop.poll())
    note("stopped")


class Loop:
    """Asks, scores, saves and serves. Times are milliseconds since 1970.

    Args:
        request: what the user typed.
        stack: holds the port and the state file until it closes.
    """

    def __init__(self, request: Request, stack: contextlib.ExitStack) -> None:
        self._given = given = flags.build(options.Watching, request.given)
        _check(given)
        self._path = outputs.second_destination(request, "state")
        out = outputs.destination(request)
        self._start = _moment(given.start)
        self._window, step = _span(given, "refit"), _span(given, "step")
        self._every = _span(given, "refit_every") or self._window // _REFITS_A_WINDOW
        url = given.prometheus or os.environ["PROMETHEUS_URL"]
        self._source = Prometheus(url, given.query, step or 60_000, given.token_file, given.ca_file)
        self.page = metrics.Page()
        self.url = stack.enter_context(metrics.serving(given.listen, self.page))

        if not request.paths[0].exists():
            self._fit_first(request)
        self._loaded = loaded = inputs.load(request)
        detector, self._log = loaded.detector, Log(out, loaded.alarms) if given.out else None
        if request.given.get("model", detector.model) != detector.model:
            raise JaxadError(f"{request.paths[0]} holds {detector.model}: name a new MODEL")
        if len(loaded.tags) > 1:
            raise JaxadError("watch serves one sensitivity: give each setting one value")
        if detector.fitted.method.block is None:
            raise JaxadError(f"{detector.model} scores no row until the last: fit another model")
        loaded.monitor()  # refuses flags that name channels which MODEL lacks
        if not (step or (detector.schema.timed and detector.schema.step)):
            raise JaxadError("training had no times: give the time between its rows as --step=")
        self._source.step = step or max(1, round((detector.schema.step or 0) * 1000))
        self.page.delay = self._delay
        roles = {name: loaded.saved[name] for name in ("columns", "ignore") if name in loaded.saved}
        self._reading = dataclasses.replace(loaded.reading.without_ranges(), **roles)

        # MODEL stays as it is. A later one is kept beside the state, under the name of its origin.
        self._refitted = Path(f"{self._path}.{detector.identity[:8]}.model") if self._path else None
        if self._window and self._refitted and storage.saved_model(self._refitted):
            detector, _ = detectors.restore(self._refitted)
        self.watcher = self._watcher(detector)
        state, self._file = inputs.resume(self._path, self.watcher.monitor, stack)
        self.state = self.watcher.adopt(state)
        if self._log and out and "log" in self.state["watch"]:
            self._log.write(self.state["watch"]["log"])
        self.page.show(self.watcher, self.state)
        self._refit: Future[FittedDetector] | None = None
        self._told, self._trouble, self._has_replied = set[str](), "", False
        if self._window:
            self.page.own |= {"refits_total": 0, "refit_failures_total": 0}
        tell([look_ahead_note(detector.model, detector.fitted.method)])

    @property
    def _delay(self) -> int:
        if self._given.delay.rstrip("s") == "0":
            return 0
        return _span(self._given, "delay") or min(2 * self._source.step, _LONGEST_DELAY)

    def poll(self) -> float:
        """Ask once, and give the seconds until it is time to ask again."""
        source, step, horizon = self._source, self._source.step, _now() - self._delay
        end = horizon // step * step
        first = self.watcher.first_wanted(self.state, source.steps_at_once)
        if first is None:
            first = self._start or end - (_FIRST_ROWS - 1) * step
            first += -first % step
        retry = min(step, _LONGEST_RETRY)
        readings = self._ask(min(first, end), end)
        if readings is None:
            return retry / 1000
        is_first = not self.watcher.roster.series
        self.state, scored, notes = self.watcher.step(self.state, readings, horizon)
        if is_first:
            self._require_channels()
        self._save(scored)
        tell(news(notes, self._told))
        if readings.times[-1] < end:
            return 0
        if self._window:
            self._keep_fitted(end)
        pause = end + step + self._delay - _now()
        is_waiting = self.watcher.is_waiting(self.state)
        return max(0, min(pause, retry if is_waiting else step)) / 1000

    def _ask(self, first: int, end: int) -> Readings | None:
        """The reply, if there is one. Only a query that has never worked can end the command."""
        try:
            readings = self._source.range(first, end)
        except JaxadError as error:
            if not self._has_replied and not isinstance(error, Unavailable):
                raise
            if isinstance(error, Unreachable) and self.state["watch"]["asked"] is None:
                raise
            if str(error) != self._trouble:
                note(f"{error}; trying again, and what is missed will be filled in")
            self._trouble, self.page.own["prometheus_up"] = str(error), 0
            self.page.own["query_failures_total"] += 1
            return None
        if not self._has_replied:
            pace = step_text(self._source.step / 1000)
            note(f"watching {self._source.address} in steps of {pace}; serving {self.url}")
            tell(["the query gives no series yet"] * (not readings.series))
        elif self._trouble:
            note(f"{self._source.address} answers again")
        self._trouble, self._has_replied, self.page.own["prometheus_up"] = "", True, 1
        return readings

    def _require_channels(self) -> None:
        roster = self.watcher.roster
        if roster.series and all(one.channel is None for one in roster.series):
            raise JaxadError(
                f"the query gives {listed(list(roster.columns), 3)}, and none of the detector's"
                f" series ({listed(roster.schema.channels, 3)}): give the query that it was"
                " fitted on, or name a new MODEL and add --fit=7d"
            )

    def _save(self, scored: list[Scored]) -> None:
        if self._log:
            self._set(log=self._log.entry(scored))
        if self._file:
            self._file.save(self.state)
        if self._log:
            self._log.write(self.state["watch"]["log"])
        self.page.show(self.watcher, self.state)

    def _set(self, **branches: Any) -> None:
        self.state = self.state | {"watch": self.state["watch"] | branches}

    def _watcher(self, detector: FittedDetector) -> Watcher:
        loaded = self._loaded
        settings = loaded.levels.settings[0]
        return Watcher(detector, loaded.alarms, settings, self._reading, self._source.step)

    def _fit_first(self, request: Request) -> None:
        folder, window = request.paths[0], _span(self._given, "fit") or self._window
        if not window:
            raise JaxadError(
                f"{folder} does not exist: add --fit=7d to learn it from the last week"
            )
        storage.check_destination(folder)
        runtime.configure()
        runtime.choose_platform(model := self._given.model)
        method = make_method(model)
        request.settings(inputs.scoring_kinds(type(method)), model)  # A typo must save no MODEL.
        roles = {name: request.given[name] for name in _ROLES if request.given.get(name)}
        step = self._source.step
        end = ((self._start or _now() - self._delay) - 1) // step * step
        readings = training.history(self._source, end, window)
        if shortage := training.shortage(readings):
            note(
                f"note: {shortage}. Give a shorter --step= than {step_text(step / 1000)}, or delete"
                f" {folder} when there is more history"
            )
        table = training.training_table(readings, ReadOptions(**roles), None)
        for line in table.describe():
            note(line)
        detector = learn_tables(method, [table], score_training=False)
        detectors.save(folder, detector, roles)
        tell([*table.notes, *detector.notes])
        note(f"saved {detector.model} in {folder}, from {counted(len(table.values), 'row')}")

    def _keep_fitted(self, end: int) -> None:
        """Train in another thread, so that scoring goes on, and change detectors between polls."""
        own = self.state["watch"]
        if "fitted_at" not in own:
            self._set(fitted_at=end)
        elif self._refit is None and end >= own["fitted_at"] + self._every:
            # A newcomer's incident would end if it became a channel.
            found = self.watcher.incidents(self.state)
            alarming = own["newcomers"].keys() & {one.group for one in found}
            self._refit = _in_background(self._train, end, alarming)
        elif self._refit and self._refit.done():
            refit, self._refit = self._refit, None
            self._set(fitted_at=end)
            try:
                self._change_to(refit.result())
            except Exception as error:  # Whatever it is, the alarms must go on.
                note(f"note: training again failed, so the detector stays: {one_line(error)}")
                self.page.own["refit_failures_total"] += 1

    def _train(self, end: int, without: set[str]) -> FittedDetector:
        readings = training.history(copy.copy(self._source), end, self._window, without)
        roles = {name: value for name, value in self._loaded.saved.items() if name in _ROLES}
        return training.refit(self.watcher.monitor.detector, readings, ReadOptions(**roles))

    def _change_to(self, detector: FittedDetector) -> None:
        watcher, before = self._watcher(detector), handover.about(self.watcher.monitor)
        try:
            state = handover.handed_over(self.state, before, watcher.monitor)
        except JaxadError:
            raise JaxadError("the window has none of its channels") from None
        if self._refitted:
            detectors.save(self._refitted, detector, dict(self._loaded.saved))
        self.state = watcher.adopt(state)
        self.watcher = watcher
        self._file = StateFile(self._path, watcher.monitor) if self._path else None
        self._save([])
        self.page.own["refits_total"] += 1
        note(f"trained again on the last {step_text(self._window / 1000)}")


class Log:
    """The CSV of `--out`, which gets each row exactly once, whenever the command is killed.

    The state is saved with the latest lines and their place, so a restart can finish writing them.
    """

    def __init__(self, path: Path | None, alarms: AlarmOptions) -> None:
        self._path, self._alarms, self._has_printed = path, alarms, False

    def entry(self, scored: list[Scored]) -> State:
        """The lines for these rows, and where they belong."""
        is_new = not (self._size() or self._has_printed)
        text = outputs.ScoreLines([], [""], self._alarms).header(True, True) * is_new
        for step, channels in scored:
            if step.rows.groups is None:
                step = step._replace(rows=step.rows._replace(groups=np.full(step.rows.size, "")))
            text += outputs.ScoreLines(channels, [""], self._alarms).lines(step)
        return {"at": self._size(), "text": text}

    def write(self, entry: State) -> None:
        """Add what the file lacks of an entry."""
        written = self._size() - entry["at"]
        if self._path is None:
            print(entry["text"], end="", flush=True)
            self._has_printed = True
        elif written >= 0 and (rest := entry["text"].encode(errors="replace")[written:]):
            files.make_folder(self._path.parent)
            files.append(self._path, rest)

    def _size(self) -> int:
        return self._path.stat().st_size if self._path and self._path.exists() else 0


def _in_background(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """Unlike an executor's, this thread does not keep the process from ending."""
    future = Future[Any]()

    def run() -> None:
        try:
            future.set_result(function(*arguments))
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name=REFIT_THREAD, daemon=True).start()
    return future


def _check(given: options.Watching) -> None:
    if not (given.prometheus or os.environ.get("PROMETHEUS_URL")):
        raise JaxadError("say which server to ask: add --prometheus=http://localhost:9090")
    if not given.query.strip():
        raise JaxadError("say which series to watch: add --query=PROMQL")
    if given.refit_every and not given.refit:
        raise JaxadError("--refit_every needs a window to train on: add --refit=7d")


def _span(given: options.Watching, flag: str) -> int:
    """The milliseconds that a flag gives, or 0 if it was left out."""
    text = getattr(given, flag)
    try:
        return max(1, round(parse_step(text) * 1000)) if text else 0
    except JaxadError:
        raise JaxadError(f"--{flag}={text} must be a length of time, such as 30s or 7d") from None


def _moment(text: str) -> int | None:
    try:
        is_number = text and text.replace(".", "").isdecimal() and float(text) > 1e8
        moment = text and pd.Timestamp(float(text) * 1e9 if is_number else text)
        milliseconds = round(moment.timestamp() * 1000) if moment else None
    except ValueError:
        raise JaxadError(f"--start={text} must be a time, such as 2025-03-20T09:00Z") from None
    if milliseconds and milliseconds > _now():
        raise JaxadError(f"--start={text} is in the future: a time without a zone is in UTC")
    return milliseconds


def _now() -> int:
    return int(time.time() * 1000)


@contextlib.contextmanager
def _ending_on_sigterm() -> Iterator[list[int]]:
    """Gives the list of signals that have come."""
    signals: list[int] = []

    def end(number: int, frame: object) -> None:
        signals.append(number)
        raise _Terminated

    before = signal.signal(signal.SIGTERM, end)
    try:
        with contextlib.suppress(_Terminated):
            yield signals
    finally:
        signal.signal(signal.SIGTERM, before)
