"""`Detector`, `load` and `scan`: every method behind one interface, for arrays and DataFrames."""

import dataclasses
import functools
import inspect
import numbers
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxad import errors
from jaxad.errors import JaxadError
from jaxad.inspection import Model
from jaxad.io import ReadOptions, Schema, Table, read_runs, table_from_frame
from jaxad.io.formats.frames import is_foreign_frame
from jaxad.models import METHODS, make_method, method_name
from jaxad.models.base.method import Method
from jaxad.notes import warn
from jaxad.pipeline.alarms import AlarmOptions, Findings, explanation_columns
from jaxad.pipeline.fitted import SCANNING_MODEL, FittedDetector, combinations
from jaxad.pipeline.learn import learn_tables, learn_to_scan
from jaxad.pipeline.monitor import Monitor, detect
from jaxad.pipeline.notes import alarm_rate_warning
from jaxad.pipeline.teaching import normal_ranges, require_rows
from jaxad.report import render
from jaxad.saving import detectors, run_folder
from jaxad.saving.files import write_text
from jaxad.stream import Stream, interval_frame

PathLike = str | os.PathLike[str]
# These reading options describe files, which the Python interface is never given.
FILE_OPTIONS = ("encoding", "delimiter", "header_row", "sheet")
READING = tuple(f.name for f in dataclasses.fields(ReadOptions) if f.name not in FILE_OPTIONS)
ALARMS = ("gap", "direction", "min_rows", "min_change", "missing", "explain", "incidents")

Function = TypeVar("Function", bound=Callable[..., Any])


class Parameters(NamedTuple):
    """A detector's keywords, checked, and sorted by the stage that reads them."""

    method: Method
    reading: ReadOptions
    alarms: AlarmOptions
    state_file: Path | None
    normal: tuple[str, ...]

    @classmethod
    def of(cls, model: str | Method, seed: int, scored: Any = None, **given: Any) -> "Parameters":
        """From keywords. A setting of the user's own method wins over an option of its name."""
        if not isinstance(seed, numbers.Integral):
            raise JaxadError(f"seed must be a whole number, not {seed!r}")
        own = vars(model) if isinstance(model, Method) else {}
        state_file = None if "state" in own else state_path(given.pop("state", None))
        normal = () if "normal" in own else normal_ranges(given.pop("normal", None))
        reading, alarms = (
            {name: given.pop(name) for name in names if name in given and name not in own}
            for names in (READING, ALARMS)
        )
        method = make_method(model, **given)
        return cls(method, ReadOptions(**reading), AlarmOptions.among(alarms), state_file, normal)

    def values(self) -> dict[str, Any]:
        """Every keyword's value, defaults included."""
        reading = {name: getattr(self.reading, name) for name in READING}
        alarms = {name: getattr(self.alarms, name) for name in ALARMS}
        return reading | alarms | vars(self.method)

    def for_call(
        self, options: dict[str, Any], method: Method
    ) -> tuple[AlarmOptions, dict[str, Any]]:
        """The alarm options with those of one call over them, and the call's scoring settings."""
        known = (*ALARMS, "scored", *method.scoring_settings)
        if unknown := sorted(options.keys() - known):
            raise JaxadError(f"there is no option {unknown[0]!r}: choose from {', '.join(known)}")
        given = {name: value for name, value in options.items() if value is not None}
        alarms = {name: given.pop(name) for name in ALARMS if name in given}
        return dataclasses.replace(self.alarms, **alarms), given


def state_path(given: Any) -> Path | None:
    """The state file that a keyword names, if it names one."""
    if given is not None and not (isinstance(given, str | os.PathLike) and str(given)):
        raise JaxadError(f"state must be the name of a file, not {given!r}")
    return None if given is None else Path(given).expanduser()


def accepts_x(method: Function) -> Function:
    """Let a method's first argument be named `X` too, as scikit-learn and PyOD name it."""
    _, name, *_ = inspect.signature(method).parameters

    @functools.wraps(method)
    def renamed(*arguments: Any, **keywords: Any) -> Any:
        if "X" in keywords and name not in keywords:
            keywords[name] = keywords.pop("X")
        return method(*arguments, **keywords)

    return cast(Function, renamed)


def is_runs(data: Any) -> bool:
    """Whether a list holds runs, rather than the rows of one."""
    if not isinstance(data, list | tuple) or not data:
        return False
    first = data[0]
    if isinstance(first, list | tuple):
        return bool(first) and isinstance(first[0], list | tuple | np.ndarray)
    return isinstance(first, pd.Series) or is_foreign_frame(first) or np.ndim(first) == 2


def read_tables(data: Any, options: ReadOptions, expect: Schema | None) -> list[Table]:
    """A table for a frame or an array, or for each run in a list of them."""
    return read_runs(table_from_frame, data if is_runs(data) else [data], options, expect)


@dataclasses.dataclass(frozen=True)
class Level:
    """The result at one sensitivity.

    Attributes:
        settings: the scoring settings that were asked for.
        threshold: the score above which a row alarms.
        scores: one for each row.
        alarms: 0 or 1 for each row.
    """

    settings: dict[str, Any]
    threshold: float
    scores: Float[np.ndarray, " time"]
    alarms: Int[np.ndarray, " time"]


class Detector:
    """Learns a system's normal behaviour, and finds where new readings depart from it.

    Data is a `[time, channel]` array, or a pandas, polars or Arrow frame. A list of them is several
    separate runs: no window spans two. A frame with a group column is a fleet of systems.

    Args:
        model: the name of a method, or an instance of your own subclass of one in `jaxad.models`.
        seed: fixes every random choice.
        **settings: any setting of the method, such as `window`, `risk` or `follow_drift`; `scored`,
            the channels that count; the alarm options of `intervals`; the `state` file of `stream`;
            the `normal` of `fit`; and reading options, such as `group_column` and `exclude`.

    Examples:
        >>> rows = np.random.default_rng(0).normal(size=(1200, 3))
        >>> rows[1100:1105, 1] += 20
        >>> detector = Detector("mean", window=1).fit(rows[:1000])
        >>> detector.intervals(rows[1000:])[["start", "stop"]].to_numpy().tolist()
        [[100, 104]]
    """

    def __init__(self, model: str | Method = "auto", *, seed: int = 0, **settings: Any) -> None:
        self._params = {"model": model, "seed": seed, **settings}  # as they were given
        self._parsed = Parameters.of(**self._params)
        self._state: FittedDetector | None = None
        # A fleet's training rows are scored only if someone asks for their scores.
        self._unscored: list[Table] = []

    def __getattr__(self, name: str) -> Any:
        known = {} if name.startswith("_") else self._every_parameter()
        return known[name] if name in known else object.__getattribute__(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        # Otherwise `detector.risk = 1e-3` would be accepted and change nothing.
        if not name.startswith("_") and name in self._every_parameter():
            self.set_params(**{name: value})
        else:
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value!r}" for name, value in self._params.items())
        return f"Detector({shown})"

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import Tags, TargetTags

        return Tags(estimator_type=None, target_tags=TargetTags(required=False))

    def __sklearn_is_fitted__(self) -> bool:
        return self._state is not None

    @accepts_x
    def fit(self, train: Any, y: Any = None, *, params: Any = None, normal: Any = None) -> Self:
        """Learn from normal data, and warn of any stretches that were set aside as faults.

        Each run needs at least a window of rows, or 8 for `auto`, and must fit in memory.

        Args:
            train: the data; also called `X`, here and in every method that takes data.
            y: ignored, as is a column of labels.
            params: weights for a neural method to start from, in the form of `model_.params`.
                With `epochs=0` they stay as they are, and only the scaling and the threshold
                are learnt. They get rows in the method's `scaling`, and a kernel is
                `[inputs, outputs]`, the transpose of PyTorch's.
            normal: ranges of rows that are healthy however they look, as pairs or `FROM..TO`.
                Their channels may do the same again, also after `partial_fit`.

        Returns:
            This detector.

        Examples:
            >>> rows = np.random.default_rng(0).normal(size=(500, 2))
            >>> Detector("pca").fit(pd.DataFrame(rows, columns=["heat", "flow"])).channels_
            ('heat', 'flow')
        """
        return self._learn(train, None, normal, params)

    @accepts_x
    def partial_fit(self, train: Any, y: Any = None, *, normal: Any = None) -> Self:
        """Learn from more normal data, without starting afresh.

        A neural method keeps its scaling, trains on for `epochs` epochs on the new data, and takes
        its threshold from that data. Any other is fitted again on the new data together with its
        latest earlier data, of which it keeps about two million values. A fleet gains any new
        groups, and leaves alone those that have no new rows.

        Optimisers start afresh. Since `fit`, only the scoring settings, `epochs`, `batch_size`,
        `learning_rate`, `patience`, `stride` and `shuffle` may have changed.

        Args:
            train: data with the earlier data's channels.
            y: ignored.
            normal: as for `fit`.

        Returns:
            This detector.

        Examples:
            >>> rows = np.random.default_rng(0).normal(size=(500, 2))
            >>> Detector("pca").fit(rows[:300]).partial_fit(rows[300:]).decision_scores_.shape
            (200,)
        """
        return self._learn(train, self._state, normal)

    @accepts_x
    def decision_function(self, x: Any) -> Float[np.ndarray, " time"]:
        """Score data.

        Args:
            x: data with the training data's channels.

        Returns:
            One score for each row, or for each time step of a long or resampled table. Higher is
            more anomalous. A row that is left out for its impossible time gets the lowest score.

        Examples:
            >>> rows = np.random.default_rng(0).normal(size=(500, 2))
            >>> detector = Detector("mean", window=1).fit(rows)
            >>> detector.decision_function([[0, 0], [0, 30]]) > detector.threshold_
            array([False,  True])
        """
        return self.levels(x)[0].scores

    @accepts_x
    def predict(self, x: Any) -> Int[np.ndarray, " time"]:
        """Find the rows that alarm.

        Args:
            x: as for `decision_function`.

        Returns:
            1 for each row that raises an alarm, and 0 for the others.

        Examples:
            >>> rows = np.random.default_rng(0).normal(size=(500, 2))
            >>> Detector("mean", window=1).fit(rows).predict([[0, 0], [0, 30]])
            array([0, 1])
        """
        return self.levels(x)[0].alarms

    @accepts_x
    def levels(self, x: Any, **settings: Any) -> list[Level]:
        """Score data at several sensitivities, in one pass.

        Args:
            x: as for `decision_function`.
            **settings: a value or a list for any scoring setting, as in `risk=[1e-3, 1e-4]`.

        Returns:
            For each combination of values, its `settings`, `threshold`, `scores` and `alarms`.

        Examples:
            >>> rows = np.random.default_rng(0).normal(size=(500, 2))
            >>> detector = Detector("mean", window=1).fit(rows)
            >>> [level.alarms.tolist() for level in detector.levels([[0, 3]], risk=[0.1, 1e-4])]
            [[1], [0]]
        """
        return self._levels(self._tables(x), self._parsed.alarms, combinations(settings))

    @accepts_x
    def channel_scores(self, x: Any) -> Float[np.ndarray, "time channel"]:
        """Score each channel, if the method can tell them apart.

        Args:
            x: as for `decision_function`.

        Returns:
            A score for each row and each of `channels_`.

        Examples:
            >>> rows = np.random.default_rng(0).normal(size=(500, 2))
            >>> Detector("mean", window=1).fit(rows).channel_scores([[0, 30]]).argmax(axis=1)
            array([1])
        """
        learnt, parts = self._learnt(), []
        if not learnt.fitted.method.diagnoses:
            raise JaxadError(f"{learnt.model} cannot tell channels apart: use another model")
        for table in self._tables(x):
            [found] = Monitor(learnt, details=["channel_scores"]).whole(table).levels
            warn(found.notes)
            parts += [] if found.channel_scores is None else [table.as_given(found.channel_scores)]
        return np.concatenate([np.empty((0, self.n_features_in_), np.float32), *parts])

    @accepts_x
    def score_table(self, x: Any, **options: Any) -> pd.DataFrame:
        """Score data, and say which time and group each score belongs to, as `jaxad score` does.

        Args:
            x: as for `decision_function`.
            **options: as for `intervals`.

        Returns:
            A line for each score: `group` in a fleet, `time` or `row`, `score`, `alarm` and
            `channels`.

        Examples:
            >>> rows = np.random.default_rng(0).normal(size=(500, 2))
            >>> list(Detector("pca").fit(rows).score_table(rows))
            ['row', 'score', 'alarm', 'channels']
        """
        learnt, alarms = self._for_call(options)
        return _joined(x, [_score_frame(learnt, one, alarms) for one in self._tables(x)])

    @accepts_x
    def intervals(self, x: Any, *, gap: int | None = None, **options: Any) -> pd.DataFrame:
        """Find each stretch of alarms. An option that is not given here is the detector's.

        Args:
            x: as for `decision_function`.
            gap: join alarms across at most this many quiet rows.
            **options: `direction="up"` or `"down"` keeps one kind of alarm; `min_rows` drops
                intervals of fewer alarms, and `min_change={"errors": 5, "load": "10%"}` smaller
                changes; `missing=True` adds intervals for missing rows; `explain=True` adds the
                columns `direction`, `value`, `expected_low` and `expected_high`, for the worst
                channel; and `incidents=True` adds `id`, `status`, `kind` and `first_channel`.
                Also any scoring setting, such as `risk` or `follow_drift`.

        Returns:
            A line for each interval: `group` in a fleet; `start` and `stop`, its first and last
            alarm, as times or else as rows from 0; `peak`, its highest score; and `channels`, a
            tuple of those that it is attributed to, the worst first. Channels are ranked by their
            scores' excess over the usual, down to a third of the first's.

        Examples:
            >>> rows = np.random.default_rng(0).normal(size=(500, 2))
            >>> detector = Detector("mean", window=1).fit(rows)
            >>> detector.intervals([[0, 0], [0, -30]], explain=True).direction.tolist()
            ['down']
        """
        learnt, alarms = self._for_call({"gap": gap, **options})
        frames = [
            _interval_frame(_findings(learnt, table, alarms), table, alarms)
            for table in self._tables(x)
        ]
        return _joined(x, frames)

    @accepts_x
    def report(self, x: Any, path: PathLike, *, gap: int | None = None, **options: Any) -> None:
        """Write one HTML file, with the scores and the intervals.

        Args:
            x: one run of data, as for `decision_function`.
            path: the file.
            gap: as for `intervals`.
            **options: as for `intervals`.

        Examples:
            >>> rows = np.random.default_rng(0).normal(size=(500, 2))
            >>> Detector("pca").fit(rows[:300]).report(rows[300:], "report.html")
        """
        learnt, alarms = self._for_call({"gap": gap, **options})
        table, *others = self._tables(x)
        if others:
            raise JaxadError("a report covers one run: make one for each")
        page = render(learnt, table, _findings(learnt, table, alarms, ranges=True))
        write_text(Path(path).expanduser(), page)

    def stream(
        self, *, adaptive: bool = False, state: PathLike | None = None, **options: Any
    ) -> Stream:
        """Start scoring rows as they arrive.

        Args:
            adaptive: whether the threshold goes on learning, by SPOT.
            state: a file that is written after each update; by default the detector's `state`.
                If it exists, the stream carries on from it, and skips the rows that it has seen.
            **options: as for `intervals`.

        Returns:
            The stream, whose `update` takes the rows.

        Examples:
            >>> rows = np.random.default_rng(0).normal(size=(500, 2))
            >>> Detector("pca").fit(rows).stream(state="plant.state").update([0.1, 0.2]).shape
            (1,)
        """
        fitted, alarms = self._for_call(options)
        alarms = dataclasses.replace(alarms, adaptive=bool(adaptive))
        reading = fitted.reading_to_score(self._parsed.reading)
        path = state_path(state) or self._parsed.state_file
        return Stream(Monitor(fitted, alarms, reading=reading, live=True), path)

    def save(self, path: PathLike) -> None:
        """Write the folder that `jaxad.load` reads.

        `detector.json` has the format's version, the settings, the column names, the threshold and
        a hash of every file. An Orbax checkpoint has the weights, the scaling, the errors of normal
        rows, any taught rows, and the training rows of a method without gradients. An old detector
        is replaced only once the new one has been read back.

        Args:
            path: the folder. It may replace a detector, but nothing else.

        Examples:
            >>> rows = np.random.default_rng(0).normal(size=(500, 2))
            >>> Detector("pca").fit(rows).save("model")
        """
        learnt = self._learnt()
        values = self._parsed.values() | self.settings_ | {"scored": learnt.scored}
        # A setting of another model, chosen for the next fit, is no part of this one.
        other = vars(self._parsed.method).keys() - self.settings_.keys()
        chosen = {name: values[name] for name in self._params if name in values.keys() - other}
        detectors.save(Path(path).expanduser(), learnt, chosen)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, as scikit-learn asks for them.

        Args:
            deep: ignored.

        Returns:
            The model, the seed and the settings that were given.

        Examples:
            >>> Detector("pca", window=3).get_params()
            {'model': 'pca', 'seed': 0, 'window': 3}
        """
        return dict(self._params)

    def set_params(self, **params: Any) -> Self:
        """Change parameters.

        Args:
            **params: any keyword of `Detector`. Scoring settings, such as `risk`, and alarm
                options take effect at once; training's at the next `fit` or `partial_fit`.

        Returns:
            This detector.

        Examples:
            >>> Detector("pca").set_params(risk=0.01).risk
            0.01
        """
        changed = self._params | params
        parsed = Parameters.of(**changed)
        if self._state and self._state.model == method_name(parsed.method):
            at_once = params.keys() & {"scored", *parsed.method.scoring_settings}
            self._state = self._state.retuned(**{name: params[name] for name in at_once})
        self._params, self._parsed = changed, parsed
        return self

    @property
    def model_(self) -> Model:
        """The fitted network, to inspect or export. In a fleet, that of short and unseen groups."""
        return Model(self._learnt(), self._reader(), group=None)

    @property
    def models_(self) -> dict[str, Model]:
        """As `model_`, for each of a fleet's `groups_`."""
        learnt = self._learnt()
        return {group: Model(learnt, self._reader(), group) for group in learnt.groups}

    @property
    def threshold_(self) -> float:
        """The score above which a row raises an alarm, chosen without labels.

        Each group of a fleet has its scores scaled so that its own threshold falls here. With
        `per_channel`, the channels' own thresholds decide instead.
        """
        return self._learnt().fitted.threshold

    @property
    def decision_scores_(self) -> Float[np.ndarray, " time"]:
        """The scores of the rows given to the latest `fit` or `partial_fit`.

        A method that remembers its training rows, such as `knn`, scores them lower than fresh ones,
        so take no threshold from these. After `set_params` has changed the scores, or anything with
        `per_channel`, this and `labels_` raise an error until the next fit.
        """
        return self._training()["scores"]

    @property
    def labels_(self) -> Int[np.ndarray, " time"]:
        """Which of those rows cross the threshold, as 0 or 1. Alarm options do not apply."""
        return self._training()["alarms"].astype(int)

    @property
    def channels_(self) -> tuple[str, ...]:
        """The names of the channels, in the order of `channel_scores`."""
        return self._learnt().schema.channels

    @property
    def groups_(self) -> tuple[str, ...]:
        """The names of the groups that a fleet was trained on; none for a single system."""
        return tuple(self._learnt().groups)

    @property
    def n_features_in_(self) -> int:
        """The number of channels."""
        return len(self.channels_)

    @property
    def settings_(self) -> dict[str, Any]:
        """Every setting of the fitted method, defaults included."""
        return dataclasses.asdict(self._learnt().fitted.method)

    def _every_parameter(self) -> dict[str, Any]:
        return (
            {"scored": None, "state": None, "normal": None} | self._parsed.values() | self._params
        )

    def _learnt(self) -> FittedDetector:
        if self._state is None:
            raise errors.NotFittedError("this detector has not been fitted: call fit first")
        return self._state

    def _training(self) -> dict[str, np.ndarray]:
        learnt = self._learnt()
        if learnt.training is not None:
            return learnt.training
        if not self._unscored:
            why = "they had other settings, or were an experiment's"
            why = "a saved fleet keeps none" if learnt.is_fleet else why
            raise errors.NotFittedError(
                f"the training rows have no scores, as {why}:"
                " call decision_function or predict on them"
            )
        [level] = self._levels(self._unscored, AlarmOptions(), [{}], quietly=True)
        outcome = {"scores": level.scores, "alarms": level.alarms.astype(bool)}
        self._state = dataclasses.replace(learnt, training=outcome)
        return outcome

    def _learn(
        self, train: Any, earlier: FittedDetector | None, normal: Any, params: Any = None
    ) -> Self:
        tables = read_tables(train, self._parsed.reading, earlier.schema if earlier else None)
        seed, scored = int(self._params["seed"]), self._params.get("scored")
        if normal := normal_ranges(normal):
            require_rows(tables, normal)
        # The detector's own ranges are for every fit, so this one's rows may lack them.
        normal += self._parsed.normal
        learnt = learn_tables(
            self._parsed.method, tables, seed, scored, earlier, params=params, normal=normal
        )
        for table in tables:
            warn([*table.notes, *learnt.repairs(table)])
        warn(learnt.notes)
        self._state, self._unscored = learnt, tables if learnt.is_fleet else []
        return self

    def _reader(self) -> Callable[[Any], list[Table]]:
        learnt = self._learnt()
        options = learnt.reading_to_score(self._parsed.reading)
        return functools.partial(read_tables, options=options, expect=learnt.schema)

    def _tables(self, x: Any) -> list[Table]:
        tables = self._reader()(x)
        if self._parsed.state_file:
            warn(["only streams carry on from the state file: this call starts afresh"])
        return tables

    def _for_call(self, options: dict[str, Any]) -> tuple[FittedDetector, AlarmOptions]:
        learnt = self._learnt()
        alarms, settings = self._parsed.for_call(options, learnt.fitted.method)
        return learnt.retuned(**settings), alarms

    def _levels(
        self,
        tables: Sequence[Table],
        options: AlarmOptions,
        settings: Sequence[Mapping[str, Any]],
        quietly: bool = False,
    ) -> list[Level]:
        """The scores and alarms of the tables, end to end, under each of the scoring `settings`."""
        monitor = Monitor(self._learnt(), options, settings)
        steps = [(table, monitor.whole(table)) for table in tables]
        warn([] if quietly else [note for _, step in steps for note in step.notes])
        return [
            Level(
                dict(level),
                monitor.common[at].threshold,
                np.concatenate([table.as_given(step.levels[at].scores) for table, step in steps]),
                np.concatenate(
                    [table.as_given(step.levels[at].alarms) for table, step in steps], dtype=int
                ),
            )
            for at, level in enumerate(settings)
        ]


def _findings(
    learnt: FittedDetector, table: Table, options: AlarmOptions, ranges: bool = False
) -> Findings:
    """The alarms and intervals, with a warning if they should not be taken at face value."""
    found = detect(learnt, table, options, ranges)
    if learnt.is_training_data(table.values):
        warn(["this is the training data, whose faults may pass as normal: try jaxad.scan"])
    counts = (int(found.alarms.sum()), len(found.alarms), len(found.intervals))
    warn([*found.notes, alarm_rate_warning(*counts, learnt.fitted.method)])
    return found


def _score_frame(learnt: FittedDetector, table: Table, options: AlarmOptions) -> pd.DataFrame:
    """A line for each row, with the columns of `jaxad score`."""
    found, columns = detect(learnt, table, options), dict[str, Any]()
    warn(found.notes)
    if table.groups is not None:
        columns["group"] = pd.Series(np.asarray(table.groups), dtype=object)
    columns |= {"row": np.arange(len(table.values))} if table.time is None else {"time": table.time}
    columns |= {"score": found.scores, "alarm": found.alarms.astype(int)}
    columns["channels"] = pd.Series(found.channels(table.channels), dtype=object)
    if options.explain:
        columns |= explanation_columns(found.explanation)
    return pd.DataFrame(columns)[:: -1 if table.newest_first else 1].reset_index(drop=True)


def _interval_frame(found: Findings, table: Table, options: AlarmOptions) -> pd.DataFrame:
    """A line for each interval, with the columns of `jaxad detect`."""
    when = pd.RangeIndex(len(table.values)) if table.time is None else table.time
    times = when.take([row for one in found.intervals for row in (one.start, one.stop)])
    return interval_frame(found.intervals, times, table.channels, table.groups is not None, options)


def _joined(x: Any, frames: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(dict(enumerate(frames)), names=["run"]) if is_runs(x) else frames[0]


def load(
    path: PathLike, *, method: type[Method] | None = None, entity: str | None = None
) -> Detector:
    """Read a saved detector, or reopen an entity of an experiment as one.

    A damaged folder or a newer format is refused. An entity's channels go by position, and a change
    of sensitivity calibrates on about half a million errors of its last normal rows. If its run
    pooled, lagged or down-sampled the test rows, a warning says so.

    Args:
        path: the folder that `Detector.save`, `jaxad fit` or `experiments.run` wrote.
        method: the class, if the detector was fitted with a method of your own. Loading never
            imports a module that the folder names.
        entity: which of an experiment's entities, if it has several.

    Returns:
        The detector, with the parameters that it was given.

    Examples:
        >>> rows = np.random.default_rng(0).normal(size=(200, 3))
        >>> Detector("pca", window=2).fit(rows).save("model")
        >>> load("model")
        Detector(model='pca', seed=0, window=2)
    """
    folder = Path(path).expanduser()
    if entity is not None or run_folder.is_one(folder):
        learnt, chosen = detectors.restore_entity(folder, entity, method)
        warn(learnt.notes)
    else:
        learnt, chosen = detectors.restore(folder, method)
    model = learnt.model if learnt.model in METHODS else learnt.fitted.method
    params = {name: value for name, value in chosen.items() if name not in FILE_OPTIONS}
    detector = Detector(model, seed=learnt.seed, **params)
    detector._state = learnt
    return detector


def scan(frame: Any, *, report: PathLike | None = None, **settings: Any) -> pd.DataFrame:
    """Find the stretches of a table that are unlike the rest of it. This looks ahead.

    Args:
        frame: a `[time, channel]` array, or a pandas, polars or Arrow frame. In a fleet, each
            group is compared with itself.
        report: where to write an HTML report, if anywhere.
        **settings: any keyword of `Detector`, such as `risk`, `explain` or `group_column`.

    Returns:
        The intervals, as `Detector.intervals` gives them.

    Examples:
        >>> rows = np.random.default_rng(0).normal(size=(1000, 3))
        >>> rows[600:606, 1] += 12
        >>> [interval] = scan(rows).itertuples()
        >>> interval.start <= 600 and 605 <= interval.stop
        True
    """
    if is_runs(frame):
        raise JaxadError("scan takes one table: scan each, or join them with a group column")
    if "model" in settings:
        raise JaxadError(f"scan always uses {SCANNING_MODEL}: for another model, use Detector")
    seed = settings.pop("seed", 0)
    method, reading, options, state_file, normal = Parameters.of(SCANNING_MODEL, seed, **settings)
    if state_file:
        raise JaxadError("scan reads the whole table at once, so it keeps no state: drop state")
    if normal:
        raise JaxadError("normal teaches a detector that is kept: use Detector.fit, or exclude")
    [table] = read_tables(frame, reading, None)
    learnt = learn_to_scan(method, table, int(seed), settings.get("scored"))
    found = detect(learnt, table, options, ranges=report is not None)
    warn([*found.notes, *learnt.notes])
    if report is not None:
        write_text(Path(report).expanduser(), render(learnt, table, found))
    return _interval_frame(found, table, options)
