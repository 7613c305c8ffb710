"""`Detector`: every method behind one interface, for arrays and DataFrames."""

import dataclasses
import os
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxad import results
from jaxad.errors import JaxadError
from jaxad.estimator import Estimator
from jaxad.inspection import Model
from jaxad.models import METHODS, method_name
from jaxad.models.base.method import Method
from jaxad.notes import warn
from jaxad.parameters import (
    FILE_OPTIONS,
    Parameters,
    accepts_x,
    is_runs,
    state_path,
)
from jaxad.pipeline.intervals import interval_frame
from jaxad.pipeline.monitor import Monitor
from jaxad.pipeline.state import combinations
from jaxad.report import render
from jaxad.results import Level
from jaxad.saving import detectors, run_folder
from jaxad.saving.files import write_text
from jaxad.stream import Stream

PathLike = str | os.PathLike[str]


class Detector(Estimator):
    """Learns a system's normal behaviour, and finds where new readings depart from it.

    Data is a `[time, channel]` array, or a pandas, polars or Arrow frame. A list of them is several
    separate runs: no window spans two. A frame with a group column is a fleet of systems.

    Args:
        model: the name of a method, or an instance of your own subclass of one in `jaxad.models`.
        seed: fixes every random choice.
        **settings: any setting of the method, such as `window`, `risk` or `follow_drift`; `scored`,
            the channels that count; the alarm options of `intervals`; the `state` file of `stream`;
            and reading options, such as `group_column`, `counters`, `resample` and `exclude`.

    Examples:
        >>> rows = np.random.default_rng(0).normal(size=(1200, 3))
        >>> rows[1100:1105, 1] += 20
        >>> detector = Detector("mean", window=1).fit(rows[:1000])
        >>> detector.intervals(rows[1000:])[["start", "stop"]].to_numpy().tolist()
        [[100, 104]]
    """

    def __init__(self, model: str | Method = "auto", *, seed: int = 0, **settings: Any) -> None:
        super().__init__({"model": model, "seed": seed, **settings})

    @accepts_x
    def fit(self, train: Any, y: Any = None, *, params: Any = None) -> Self:
        """Learn from normal data, and warn of any stretches that were set aside as faults.

        Args:
            train: the data; also called `X`, here and in every method that takes data.
            y: ignored, as is a column of labels.
            params: weights for a neural method to start from, in the form of `model_.params`.
                With `epochs=0` they stay as they are, and only the scaling and the threshold
                are learnt.

        Returns:
            This detector.

        Examples:
            >>> rows = np.random.default_rng(0).normal(size=(500, 2))
            >>> Detector("pca").fit(pd.DataFrame(rows, columns=["heat", "flow"])).channels_
            ('heat', 'flow')
        """
        return self._learn(train, None, params)

    @accepts_x
    def partial_fit(self, train: Any, y: Any = None) -> Self:
        """Learn from more normal data, without starting afresh.

        A neural method keeps its scaling, trains on for `epochs` epochs on the new data, and takes
        its threshold from that data. Any other is fitted again on the new data together with its
        latest earlier data, of which it keeps about two million values. A fleet gains any new
        groups, and leaves alone those that have no new rows.

        Args:
            train: data with the earlier data's channels.
            y: ignored.

        Returns:
            This detector.

        Examples:
            >>> rows = np.random.default_rng(0).normal(size=(500, 2))
            >>> Detector("pca").fit(rows[:300]).partial_fit(rows[300:]).decision_scores_.shape
            (200,)
        """
        return self._learn(train, self._state)

    @accepts_x
    def decision_function(self, x: Any) -> Float[np.ndarray, " time"]:
        """Score data.

        Args:
            x: data with the training data's channels.

        Returns:
            One score for each row, or for each time step of a long or resampled table. Higher is
            more anomalous.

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
        state, tables = self._fitted_state(), self._tables(x)
        return results.levels(state, tables, self._parsed.alarms, combinations(settings))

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
        state = self._fitted_state()
        return np.concatenate([results.channel_scores(state, table) for table in self._tables(x)])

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
        state, alarms = self._for_call(options)
        return _joined(x, [results.score_table(state, one, alarms) for one in self._tables(x)])

    @accepts_x
    def intervals(self, x: Any, *, gap: int | None = None, **options: Any) -> pd.DataFrame:
        """Find each stretch of alarms. An option that is not given here is the detector's.

        Args:
            x: as for `decision_function`.
            gap: join alarms across at most this many quiet rows.
            **options: `direction="up"` or `"down"` keeps one kind of alarm; `min_rows` drops
                intervals of fewer alarms; `missing=True` adds intervals for missing rows; and
                `explain=True` adds the columns `direction`, `value`, `expected_low` and
                `expected_high`, for the first channel. Also any scoring setting, such as `risk`
                or `follow_drift`.

        Returns:
            A line for each interval: `group` in a fleet; `start` and `stop`, its first and last
            alarm, as times or else as rows from 0; `peak`, its highest score; and `channels`, a
            tuple of those that it is attributed to, the worst first.

        Examples:
            >>> rows = np.random.default_rng(0).normal(size=(500, 2))
            >>> detector = Detector("mean", window=1).fit(rows)
            >>> detector.intervals([[0, 0], [0, -30]], explain=True).direction.tolist()
            ['down']
        """
        state, alarms = self._for_call({"gap": gap, **options})
        frames = [
            interval_frame(results.findings(state, table, alarms).intervals, table, alarms)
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
        state, alarms = self._for_call({"gap": gap, **options})
        table, *others = self._tables(x)
        if others:
            raise JaxadError("a report covers one run: make one for each")
        page = render(state, table, results.findings(state, table, alarms, ranges=True))
        write_text(Path(path).expanduser(), page)

    def stream(
        self, *, adaptive: bool = False, state: PathLike | None = None, **options: Any
    ) -> Stream:
        """Start scoring rows as they arrive.

        Args:
            adaptive: whether the threshold goes on learning, by SPOT.
            state: a file that is written after each update; by default the detector's `state`.
                If it exists, the stream carries on from it, and skips rows whose times it has seen.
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
        path = state_path(state) or self._parsed.state_file
        return Stream(Monitor(fitted, alarms, live=True), self._parsed.reading, path)

    def save(self, path: PathLike) -> None:
        """Write the folder that `jaxad.load` reads.

        Args:
            path: the folder. It may replace a detector, but nothing else.

        Examples:
            >>> rows = np.random.default_rng(0).normal(size=(500, 2))
            >>> Detector("pca").fit(rows).save("model")
        """
        state = self._fitted_state()
        values = self._parsed.values() | self.settings_ | {"scored": state.scored}
        # A setting of another model, chosen for the next fit, is no part of this one.
        other = vars(self._parsed.method).keys() - self.settings_.keys()
        chosen = {name: values[name] for name in self._params if name in values.keys() - other}
        detectors.save(Path(path).expanduser(), state, chosen)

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
        return Model(self._fitted_state(), self._parsed.reading, group=None)

    @property
    def models_(self) -> dict[str, Model]:
        """As `model_`, for each of a fleet's `groups_`."""
        state = self._fitted_state()
        return {group: Model(state, self._parsed.reading, group) for group in state.groups}

    @property
    def threshold_(self) -> float:
        """The score above which a row raises an alarm, chosen without labels.

        Each group of a fleet has its scores scaled so that its own threshold falls here. With
        `per_channel`, the channels' own thresholds decide instead.
        """
        return self._fitted_state().fitted.threshold

    @property
    def decision_scores_(self) -> Float[np.ndarray, " time"]:
        """The scores of the rows given to the latest `fit` or `partial_fit`."""
        return self._training().scores

    @property
    def labels_(self) -> Int[np.ndarray, " time"]:
        """Which of those rows cross the threshold, as 0 or 1. Alarm options do not apply."""
        return self._training().alarms.astype(int)

    @property
    def channels_(self) -> tuple[str, ...]:
        """The names of the channels, in the order of `channel_scores`."""
        return self._fitted_state().schema.channels

    @property
    def groups_(self) -> tuple[str, ...]:
        """The names of the groups that a fleet was trained on; none for a single system."""
        return tuple(self._fitted_state().groups)

    @property
    def n_features_in_(self) -> int:
        """The number of channels."""
        return len(self.channels_)

    @property
    def settings_(self) -> dict[str, Any]:
        """Every setting of the fitted method, defaults included."""
        return dataclasses.asdict(self._fitted_state().fitted.method)


def _joined(x: Any, frames: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(dict(enumerate(frames)), names=["run"]) if is_runs(x) else frames[0]


def load(
    path: PathLike, *, method: type[Method] | None = None, entity: str | None = None
) -> Detector:
    """Read a saved detector, or reopen an entity of an experiment as one.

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
        state, chosen = detectors.restore_entity(folder, entity, method)
        warn(state.notes)
    else:
        state, chosen = detectors.restore(folder, method)
    model = state.model if state.model in METHODS else state.fitted.method
    params = {name: value for name, value in chosen.items() if name not in FILE_OPTIONS}
    detector = Detector(model, seed=state.seed, **params)
    detector._state = state
    return detector
