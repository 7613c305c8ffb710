"""Scoring a series that arrives in parts. A whole series is scored this way too, so a stream and
a batch cannot disagree."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxad.data.scaling import Values
from jaxad.data.windows import pad_start
from jaxad.models.base.method import Errors, Params, Scores, Times, no_times
from jaxad.pipeline.model import FittedModel
from jaxad.pipeline.score import errors_of_last, make_scorer

if TYPE_CHECKING:
    import pandas as pd

_VALUES_AT_ONCE = 2**20
_TICKS_A_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def wall_clock(index: "pd.Index | None") -> np.ndarray | None:
    """A table's times as seconds on the local clock, or None if they are not dates."""
    import pandas as pd  # slow to import, and an experiment has no use for it

    if not isinstance(index, pd.DatetimeIndex):
        return None
    local = index if index.tz is None else index.tz_localize(None)
    ticks = local.to_numpy()
    return np.where(np.isnat(ticks), np.nan, ticks.view(np.int64) / _TICKS_A_SECOND[local.unit])


def times_of(index: "pd.Index | None") -> Times | None:
    """A table's times as a method reads them, or None if they are not dates."""
    if index is None or (local := wall_clock(index)) is None:
        return None
    return np.stack([local if index.tz is None else wall_clock(index.tz_convert(None)), local], 1)


class Smoother:
    """Turns errors that arrive in parts into scores, remembering what smoothing needs."""

    def __init__(self, model: FittedModel) -> None:
        self._model = model
        self._state: Params = {}

    def __call__(self, errors: Errors) -> Scores:
        scores, self._state = self._model.smooth(self._state, errors)
        return scores

    def state(self) -> Params:
        """All that it remembers, as a tree of arrays."""
        return self._state

    def restore(self, state: Params) -> None:
        """Carry on from the `state` of a smoother of the same model."""
        self._state = state


class OnlineScorer:
    """Remembers just enough of a series to score what comes next.

    `live` chooses a program that answers quickly for a few rows over one that is fast on many.
    """

    def __init__(self, model: FittedModel, device_count: int = 0, live: bool = False) -> None:
        self._model, self._method = model, model.method
        self._scorer = make_scorer(model.method, model.params, device_count, live)
        # Scaled rows: those that wait to be scored, after `span` earlier ones. A method that reads
        # the whole series leaves many parts here, which are joined only once.
        self._parts: list[Values] = []
        self._times: list[Times] = []  # of the waiting rows
        self._waiting = 0
        self._position = 0
        self._carried: Params = {}
        self._smoother = Smoother(model)

    @property
    def is_new(self) -> bool:
        """Whether it has yet to take in a row."""
        return not self._parts

    def errors(
        self, values: Values, last: bool = False, times: Times | None = None
    ) -> Iterator[Errors]:
        """Take in rows, and give the errors of all rows that can now be scored, part by part.

        A method that looks ahead holds rows back, until `last` says that no more will come.
        """
        step = max(1, _VALUES_AT_ONCE // values.shape[1])
        times = no_times(len(values)) if times is None else times
        for start in range(0, len(values), step):
            self._append(values[start : start + step], times[start : start + step])
            block = self._method.block
            if block is not None and self._waiting >= block:
                yield self._release(self._waiting - self._waiting % block)
        if last and self._waiting:
            yield self._release(self._waiting)

    def scores(
        self, values: Values, last: bool = False, times: Times | None = None
    ) -> Iterator[Scores]:
        """As `errors`, but gives scores."""
        return map(self._smoother, self.errors(values, last, times))

    def state(self) -> Params:
        """All that it remembers, as a tree of arrays."""
        state = {"position": np.array(self._position), "smoother": self._smoother.state()}
        if self._parts:
            state |= {"rows": np.concatenate(self._parts), "times": np.concatenate(self._times)}
        return state | {"carried": self._carried}

    def restore(self, state: Params) -> None:
        """Carry on from the `state` of a scorer of the same model."""
        self._position, self._carried = int(state["position"]), state.get("carried", {})
        self._parts = [state["rows"]] if "rows" in state else []
        self._times = [state["times"]] if "rows" in state else []
        self._waiting = sum(map(len, self._times))
        self._smoother.restore(state["smoother"])

    def _append(self, values: Values, times: Times) -> None:
        scaler = self._model.scaler
        if self._parts:
            self._parts.append(scaler.transform(values, previous=self._parts[-1][-1]))
        else:
            self._parts.append(pad_start(scaler.transform(values), self._method.span))
        self._times.append(times)
        self._waiting += len(values)

    def _release(self, count: int) -> Errors:
        method, rows, times = self._method, np.concatenate(self._parts), np.concatenate(self._times)
        self._waiting -= count
        self._parts = [rows[-(method.span + self._waiting) :].copy()]
        self._times = [times[count:].copy()]
        ready = rows[: len(rows) - self._waiting]
        errors, self._carried = method.advance(
            self._model.params,
            self._carried,
            ready[-(method.lead + count) :],
            self._position,
            times[:count],
            lambda _, position: errors_of_last(count, ready, method, self._scorer, position),
        )
        self._position += count
        return errors


def series_errors(
    model: FittedModel, values: Values, device_count: int = 0, times: Times | None = None
) -> Errors:
    """The errors of a whole series of one row or more."""
    return np.concatenate(list(OnlineScorer(model, device_count).errors(values, True, times)))
