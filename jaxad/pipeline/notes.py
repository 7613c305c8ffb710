"""What the user is told about training and scoring."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxad.data.scaling import Scaler, Values
from jaxad.io import Schema, Table
from jaxad.io.clock import NEVER_SCORED, SEEN
from jaxad.io.column_names import listed
from jaxad.models.base.method import Method, SetAside
from jaxad.notes import Note
from jaxad.pipeline.intervals import Interval
from jaxad.pipeline.model import FittedModel

SET_ASIDE = "training rows that look like faults were set aside"
_LASTING = "rows of a change that lasts to the end of training are taken as normal too"
_NAMED_STRETCHES = 5
# Real faults raise the share of alarms too, so it must be high, and come from many intervals.
_HIGH_SHARE, _TIMES_THE_RISK, _MANY_INTERVALS = 0.05, 10, 5
# Over this share, even one interval says more about the detector than about the rows.
_MOST_ROWS = 0.5
# One fault can fill a shorter table, such as a scheduled job's.
_FEWEST_ROWS = 100


class Origin(NamedTuple):
    """Where a training run came from."""

    table: Table
    number: int | None  # of the table, from 1, if there are several
    group: str | None
    rows: slice | np.ndarray
    taught: np.ndarray | None = None  # which of them are known to be healthy

    def describe(self, start: int, stop: int, channel: int) -> str:
        """A stretch of the run, in the table's own terms."""
        table = self.table
        rows = np.arange(len(table.values))[self.rows][[start, stop - 1]]
        times = table.time if table.time_text is None else table.time_text
        first, last = rows if times is None else times.take(rows)
        text = f"{first} to {last}" if stop - start > 1 else f"{first}"
        if times is None:
            text = f"rows {text}" if stop - start > 1 else f"row {text}"
        of = [self.group] if self.group is not None else []
        of += [f"table {self.number}"] if self.number else []
        return f"{text} ({', '.join([table.channels[channel], *of])})"


def set_aside_notes(
    models: Iterable[tuple[FittedModel, Sequence[Origin | None], Sequence[SetAside]]],
) -> list[Note]:
    """What training set aside, given each model, its runs' origins and its lasting change."""
    faults, changes = list[tuple[Origin, SetAside]](), list[tuple[Origin, SetAside]]()
    for model, origins, lasting in models:
        for one in model.method.set_aside(model.params):
            origin = origins[one.run]
            if origin and (origin.taught is None or not origin.taught[one.start : one.stop].all()):
                (changes if one in lasting else faults).append((origin, one))
    return [*_naming(SET_ASIDE, faults), *lasting_notes(changes)]


def lasting_notes(changes: list[tuple[Origin, SetAside]]) -> list[Note]:
    """That these changes, which last to the end of training, are taken as normal."""
    return _naming(_LASTING, changes, "; if it is a fault, leave it out with --stop=")


def _naming(kind: str, stretches: list[tuple[Origin, SetAside]], more: str = "") -> list[Note]:
    if not stretches:
        return []
    rows = sum(one.stop - one.start for _, one in stretches)
    shown = [
        origin.describe(one.start, one.stop, one.channel)
        for origin, one in stretches[:_NAMED_STRETCHES]
    ]
    if others := len(stretches) - len(shown):
        shown.append(f"and {others:,} more")
    return [Note(kind, rows, f"at {'; '.join(shown)}{more}")]


def common_model_note(which: str, groups: Sequence[str]) -> Note:
    """That some groups have no model of their own."""
    return Note(f"groups {which} are scored by what the fleet has in common", detail=listed(groups))


def without_first_rates(values: Values, schema: Schema, scaler: Scaler) -> Values:
    """A series' rows with its counters' first rates filled in. They are unknown, not missing."""
    if not (schema.counters and len(values)):
        return values
    filled = values.copy()
    unknown = np.isin(schema.channels, schema.counters) & np.isnan(values[0])
    filled[0, unknown] = scaler.typical[unknown]
    return filled


def alarm_rate_warning(alarms: int, rows: int, intervals: int, method: Method) -> Note | None:
    """Advice for when far more rows alarm than the risk allows, beyond what a fault explains."""
    share = alarms / max(rows, 1)
    scattered = intervals >= _MANY_INTERVALS and share > _HIGH_SHARE
    too_many = share > _MOST_ROWS or (scattered and share > _TIMES_THE_RISK * method.risk)
    if rows < _FEWEST_ROWS or not too_many:
        return None
    cures = ["fit on recent normal data that covers all its ways of running"]
    if method.diagnoses and not method.follow_drift:
        cures.append("accept lasting changes with --follow_drift")
    cures.append("declare running totals with --counters=")
    if scattered:
        cures.append("keep only the clearer alarms with a lower --risk= or with --min_rows=")
    opening = "most rows alarm" if share > _MOST_ROWS else "far too many rows alarm"
    detail = (
        f"{share:.0%}, where the risk allows {100 * method.risk:g}%. If the system is healthy, it"
        f" has changed since training: {'; '.join(cures[:-1])}; or {cures[-1]}"
    )
    return Note(opening, detail=detail)


def look_ahead_note(model: str, method: Method) -> Note | None:
    """What the user of a stream must be told about a method that is not causal."""
    if method.block is None:
        detail = "it keeps every row, and scores none until the stream ends"
        return Note(f"{model} looks ahead over the whole series", detail=detail)
    waits = f"a row's score waits for up to {method.block - 1} more rows"
    detail = f"it scores {method.block} rows at a time, so {waits}"
    return Note(f"{model} looks ahead", detail=detail) if method.block > 1 else None


def silence_notes(silences: Sequence[Interval]) -> list[Note]:
    """That some groups have stopped giving rows."""
    since = [f"{one.group} since {one.start_text or f'row {one.start}'}" for one in silences]
    return [Note("groups have fallen silent", detail=listed(since))] if since else []


def news(notes: Iterable[Note], told: set[str]) -> list[Note]:
    """What a stream tells: every count of rows that it skips, and each other kind only once."""
    found = []
    for one in notes:
        if one.kind in (SEEN, *NEVER_SCORED):
            found.append(one)
        elif one.kind not in told:
            told.add(one.kind)
            once = "" if one.count is None else "more of this kind will not be reported"
            found.append(Note(one.kind, one.count, "; ".join(filter(None, [one.detail, once]))))
    return found
