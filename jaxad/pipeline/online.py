"""The errors of a series that arrives in parts. A whole series is taken this way too."""

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxad.data.scaling import Values
from jaxad.data.windows import pad_start
from jaxad.models.base.method import (
    DirectMethod,
    Errors,
    Method,
    Params,
    Scorer,
    Scores,
    Times,
    no_times,
)
from jaxad.pipeline.model import FittedModel

if TYPE_CHECKING:
    import pandas as pd

_VALUES_AT_ONCE = 2**20


def times_of(index: "pd.Index | None", zone: str | None = None) -> Times | None:
    """A table's times as a method reads them, given the zone of its training table."""
    from jaxad.io.clock import ticks_of  # slow to import, and few experiments need it

    if index is None:
        return None
    ticks, axis = ticks_of(index)
    return axis.times(ticks, zone)


def make_scorer(
    method: Method, params: Params, device_count: int = 0, live: bool = False
) -> Scorer:
    """The method's errors with these parameters. The rest are as for `network_scorer`."""
    if isinstance(method, DirectMethod):
        return functools.partial(method.errors, params)
    from jaxad.pipeline.score import network_scorer  # Flax takes a second to import.

    return network_scorer(method, params, device_count, live)


def parts(method: Method, values: Values) -> list[slice]:
    """How to take rows in bounded memory. There is always one part, though it may be empty."""
    if method.block is None:
        return [slice(None)]
    step = max(1, _VALUES_AT_ONCE // values.shape[1])
    return [slice(start, start + step) for start in range(0, max(len(values), 1), step)]


def advance(
    model: FittedModel, scorer: Scorer, state: Params, values: Values, times: Times, last: bool
) -> tuple[Params, Errors | None]:
    """Take in rows, and give the next state and the errors of any rows that can now be scored.

    A method that looks ahead holds rows back, until `last` says that no more will come. The state
    has the scaled `rows` that wait, after `span` earlier ones, and their `times`.
    """
    method, scaler = model.method, model.scaler
    if "rows" in state:
        rows = np.concatenate([state["rows"], scaler.transform(values, state["rows"][-1])])
        times = np.concatenate([state["times"], times])
    elif len(values):
        rows = pad_start(scaler.transform(values, scaler.start(method.reads_blanks)), method.span)
    else:
        return state, None
    left = 0 if last else len(times) % (method.block or len(times) + 1)
    count, ready = len(times) - left, rows[: len(rows) - left]
    position, carried, errors = state.get("position", 0), state.get("carried", {}), None
    if count:
        errors, carried = method.advance(
            model.params,
            carried,
            ready[-(method.lead + count) :],
            position,
            times[:count],
            lambda _, position: errors_of_last(count, ready, method, scorer, position),
        )
    kept = {"rows": rows[-(method.span + left) :].copy(), "times": times[count:].copy()}
    return kept | {"position": position + count, "carried": carried}, errors


def _errors_in_parts(
    model: FittedModel, values: Values, times: Times | None, device_count: int = 0
) -> Iterator[Errors]:
    scorer, state = make_scorer(model.method, model.params, device_count), Params()
    times, every = no_times(len(values)) if times is None else times, parts(model.method, values)
    for part in every:
        state, errors = advance(model, scorer, state, values[part], times[part], part == every[-1])
        if errors is not None:
            yield errors


def series_errors(
    model: FittedModel, values: Values, device_count: int = 0, times: Times | None = None
) -> Errors:
    """The errors of a whole series of one row or more."""
    return np.concatenate(list(_errors_in_parts(model, values, times, device_count)))


def series_scores(
    model: FittedModel, values: Values, times: Times | None = None
) -> Iterator[Scores]:
    """The scores of a whole series, part by part."""
    state: Params = {}
    for errors in _errors_in_parts(model, values, times):
        scores, state = model.smooth(state, errors)
        yield scores


class Slab(NamedTuple):
    """Rows that a scorer can take at once: `lead` rows, then whole blocks."""

    rows: Values
    offset: int  # of its first scored row from the first row wanted
    repeated: int  # how many of its first errors an earlier stretch has given, or nobody wants


def stretches_of_last(count: int, rows: Values, method: Method) -> list[Slab]:
    """How to score the last `count` rows, which follow at least `span - 1` others.

    Rows left over after the whole blocks are scored in one more block, which ends with them.
    """
    block = method.block or count
    start, left_over = len(rows) - count, count % block
    stretches = []
    if count > left_over:
        stretches.append(Slab(rows[start - method.lead : len(rows) - left_over], 0, 0))
    if left_over:
        stretches.append(Slab(rows[-method.span :], count - block, block - left_over))
    return stretches


def errors_of_last(
    count: int, rows: Values, method: Method, scorer: Scorer, position: int
) -> Errors:
    """Errors of the last `count` rows, which follow at least `span - 1` others."""
    parts = [
        scorer(stretch.rows, position + stretch.offset)[stretch.repeated :]
        for stretch in stretches_of_last(count, rows, method)
    ]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
