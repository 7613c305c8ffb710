"""What lies behind `Detector`'s public methods: its parameters, its state and its reading."""

import abc
import dataclasses
from typing import Any, Self

from jaxad import errors, results
from jaxad.io import Table
from jaxad.notes import warn
from jaxad.parameters import Parameters, read_tables
from jaxad.pipeline.alarms import AlarmOptions, Outcome
from jaxad.pipeline.notes import repair_notes
from jaxad.pipeline.state import DetectorState, learn_tables


class Estimator(abc.ABC):
    """Holds parameters and what was learnt. As in scikit-learn, parameters are attributes too."""

    def __init__(self, params: dict[str, Any]) -> None:
        self._params = params  # as they were given
        self._parsed = Parameters.of(**self._params)
        self._state: DetectorState | None = None
        # A fleet's training rows are scored only if someone asks for their scores.
        self._unscored: list[Table] = []

    @abc.abstractmethod
    def set_params(self, **params: Any) -> Self:
        """Change parameters."""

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

    def _every_parameter(self) -> dict[str, Any]:
        return {"scored": None, "state": None} | self._parsed.values() | self._params

    def _fitted_state(self) -> DetectorState:
        if self._state is None:
            raise errors.NotFittedError("this detector has not been fitted: call fit first")
        return self._state

    def _training(self) -> Outcome:
        state = self._fitted_state()
        if state.training is not None:
            return state.training
        if not self._unscored:
            why = "they had other settings, or were an experiment's"
            why = "a saved fleet keeps none" if state.is_fleet else why
            raise errors.NotFittedError(
                f"the training rows have no scores, as {why}:"
                " call decision_function or predict on them"
            )
        [level] = results.levels(state, self._unscored, AlarmOptions())
        outcome = Outcome(level.scores, level.alarms.astype(bool))
        self._state = dataclasses.replace(state, training=outcome)
        return outcome

    def _learn(self, train: Any, earlier: DetectorState | None, params: Any = None) -> Self:
        tables = read_tables(train, self._parsed.reading, earlier.schema if earlier else None)
        seed, scored = int(self._params["seed"]), self._params.get("scored")
        state = learn_tables(self._parsed.method, tables, seed, scored, earlier, params=params)
        for table in tables:
            warn([*table.notes, *repair_notes(state, table)])
        warn(state.notes)
        self._state, self._unscored = state, tables if state.is_fleet else []
        return self

    def _tables(self, x: Any) -> list[Table]:
        state = self._fitted_state()
        tables = read_tables(x, state.reading_to_score(self._parsed.reading), state.schema)
        if self._parsed.state_file:
            warn(["only streams carry on from the state file: this call starts afresh"])
        for table in tables:
            warn([*table.notes, *repair_notes(state, table)])
        return tables

    def _for_call(self, options: dict[str, Any]) -> tuple[DetectorState, AlarmOptions]:
        state = self._fitted_state()
        alarms, settings = self._parsed.for_call(options, state.fitted.method)
        return state.retuned(**settings), alarms
