"""One series from rows to findings: a single system's, or that of one group in a fleet."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxad.data.scaling import repairs
from jaxad.io import Schema, clock
from jaxad.io.clock import Axis, Rows, State
from jaxad.models.base.method import Errors, no_times
from jaxad.notes import Note
from jaxad.pipeline import intervals, online
from jaxad.pipeline.alarms import AlarmOptions, Findings, Thresholder
from jaxad.pipeline.habits import Timetable
from jaxad.pipeline.incidents import Tracker
from jaxad.pipeline.model import FittedModel
from jaxad.pipeline.notes import without_first_rates
from jaxad.pipeline.sifting import LeastChange

Part = tuple[Rows, list[Findings]]  # scored rows, and each level's findings on them


class SeriesScorer:
    """Scores series at several sensitivities of one model, from a single pass.

    It holds the model and its compiled programs. All that rows change is in the state.

    Args:
        levels: the model at each sensitivity.
        thresholds: for each of those, where its threshold is to fall on the scale of the scores.
        options: which threshold crossings are alarms.
        schema: that of the training table.
        live: whether to answer quickly for a few rows, rather than be fast on many.
        details: which of the findings with a value for each channel are wanted.
    """

    def __init__(
        self,
        levels: Sequence[FittedModel],
        thresholds: Sequence[float],
        options: AlarmOptions,
        schema: Schema,
        live: bool,
        details: Sequence[str],
    ) -> None:
        least = LeastChange.of(options.min_change, schema.channels) if options.min_change else None
        self._trackers = [Tracker(model, options, least) for model in levels if options.incidents]
        self.thresholders = [
            Thresholder(model, options, threshold, least)
            for model, threshold in zip(levels, thresholds, strict=True)
        ]
        self._model, self._options, self._schema = levels[0], options, schema
        self._scorer = online.make_scorer(self._model.method, self._model.params, live=live)
        self._unwanted: dict[str, Any] = dict.fromkeys({"channel_scores", "expected"} - {*details})

    def step(
        self, state: State, rows: Rows, axis: Axis | None, last: bool
    ) -> tuple[State, list[Part], list[Note]]:
        """Take in rows, and give the next state, the rows that are now scored, and notes."""
        model, schema, state, scored = self._model, self._schema, dict(state), []
        if "online" not in state:
            # Rows that an earlier detector held back are this one's to score.
            rows = rows.after(state.pop("waiting", None))
            rows = rows._replace(values=without_first_rates(rows.values, schema, model.scaler))
        times = axis.times(rows.ticks, schema.zone) if axis else no_times(rows.size)
        every = online.parts(model.method, rows.values)
        for part in every:
            new, ends = rows.take(part) if len(every) > 1 else rows, last and part == every[-1]
            state["online"], errors = online.advance(
                model, self._scorer, state.get("online", {}), new.values, times[part], ends
            )
            new, count = new.after(state.get("waiting")), 0 if errors is None else len(errors)
            state["waiting"] = new.take(slice(count, None)).stored() if count < new.size else None
            if errors is not None:
                new = new.take(slice(count)) if count < new.size else new
                scored.append((new, self._detect(state, new, errors, axis)))
        return state, scored, repairs(rows.values, model.scaler, schema.channels)

    def _detect(
        self, state: State, rows: Rows, errors: Errors, axis: Axis | None
    ) -> list[Findings]:
        """Each level's findings. It changes the top of `state`, which is the caller's own copy."""
        options, holes, missing = self._options, list[intervals.Interval](), None
        if options.missing:
            dated = bool(axis and axis.kind == "M")
            timetable = Timetable(self._model.habits, self._schema)
            state["pace"], elapsed = clock.elapsed(
                state.get("pace", {}), rows.ticks, self._schema, dated
            )
            state["holes"], holes, missing = intervals.find_holes(
                state.get("holes", {}),
                rows,
                timetable.absent(state["pace"], rows.ticks, elapsed, axis),
                timetable.is_idle(rows.ticks, axis),
                options.min_rows,
            )
        else:  # A later call may ask for holes, and must know where these rows ended.
            state["holes"] = {"latest": intervals.place_of(rows, -1)}
            state["pace"] = {"tick": float(rows.ticks[-1])}
        before, state["levels"], levels = state.get("levels", {}), {}, []
        group = None if rows.groups is None else rows.groups[0]
        for level, thresholder in enumerate(self.thresholders):
            own = before.get(str(level), {})
            judging, found, evidence = thresholder.step(own.get("alarms", {}), errors, rows.values)
            merging, stretches, counts = intervals.merge(
                own.get("intervals", {}),
                rows,
                found.scores,
                found.alarms,
                evidence,
                options.gap or 0,
            )
            state["levels"][str(level)] = {"alarms": judging, "intervals": merging}
            if self._trackers:
                tracked, found = state.get("incidents", {}), found._replace(intervals=stretches)
                following, stretches = self._trackers[level].step(
                    tracked.get(str(level), {}), rows, errors, found, evidence, holes
                )
                state["incidents"] = tracked | {str(level): following}
            else:
                stretches = [one for one in stretches if one.alarms >= options.min_rows] + holes
            found = found.attributed(evidence, counts >= options.min_rows, options.explain)
            levels.append(
                found._replace(
                    alarms=found.alarms if missing is None else found.alarms | missing,
                    intervals=[one._replace(group=group) for one in stretches],
                    missing=missing,
                    **self._unwanted,
                )
            )
        return levels

    def threshold(self, state: State) -> float:
        """What the next score will be compared with, at the first level."""
        return self.thresholders[0].threshold(
            state.get("levels", {}).get("0", {}).get("alarms", {})
        )

    def warm_up(self) -> None:
        """Compile now, so that the first real row is as quick as the rest."""
        rows = Rows(self._model.scaler.typical[None], np.full(1, np.nan), np.zeros(1, int))
        self.step({}, rows, None, last=True)
        for thresholder in self.thresholders:
            _ = thresholder.model.normal_channel_scores
