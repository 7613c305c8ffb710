"""What the user is told about training and scoring. Each note reads `kind: details`."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxad.data.scaling import Scaler, Values, repairs
from jaxad.io import Schema, Table
from jaxad.io.column_names import listed
from jaxad.models.base.method import Method
from jaxad.pipeline.model import FittedModel

if TYPE_CHECKING:
    from jaxad.pipeline.state import DetectorState

SET_ASIDE = "training rows that look like faults were set aside"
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


def set_aside_notes(models: Iterable[tuple[FittedModel, Sequence[Origin | None]]]) -> list[str]:
    """The stretches that training took for faults, given each model with its runs' origins."""
    stretches = [
        (origin, one)
        for model, origins in models
        for one in model.method.set_aside(model.params)
        if (origin := origins[one.run]) is not None
    ]
    if not stretches:
        return []
    rows = sum(one.stop - one.start for _, one in stretches)
    shown = [
        origin.describe(one.start, one.stop, one.channel)
        for origin, one in stretches[:_NAMED_STRETCHES]
    ]
    if more := len(stretches) - len(shown):
        shown.append(f"and {more:,} more")
    return [f"{SET_ASIDE}: {rows:,}, at {'; '.join(shown)}"]


def common_model_note(which: str, groups: Sequence[str]) -> str:
    """That some groups have no model of their own."""
    return f"groups {which} are scored by what the fleet has in common: {listed(groups)}"


def repair_notes(state: "DetectorState", table: Table) -> list[str]:
    """What scaling does to the table's values besides scaling them, a line for each kind."""
    if table.groups is None and not state.schema.counters:
        return repairs(table.values, state.fitted.scaler, table.channels)
    # Each group has its own scaling, so apply it first, and count over all groups together.
    scaled = np.empty(table.values.shape)
    blank = np.zeros(len(table.channels), bool)
    for group, rows in table.runs():
        scaler = state.of(group).fitted.scaler
        values = table.values[rows]
        if not table.first_row:
            values = without_first_rates(values, state.schema, scaler)
        with np.errstate(over="ignore"):
            scaled[rows] = np.where(scaler.blank, 0, (values - scaler.offset) / scaler.scale)
        blank |= scaler.blank
    zeros = np.zeros(len(blank))
    found = repairs(scaled, Scaler(zeros, zeros + 1, zeros, np.zeros_like(blank)), table.channels)
    if names := [name for name, is_blank in zip(table.channels, blank, strict=True) if is_blank]:
        why = " in groups where" if state.is_fleet else ", being"
        found.insert(0, f"not scored{why} blank throughout training: {listed(names)}")
    return found


def without_first_rates(values: Values, schema: Schema, scaler: Scaler) -> Values:
    """A series' rows with its counters' first rates filled in. They are unknown, not missing."""
    if not (schema.counters and len(values)):
        return values
    filled = values.copy()
    unknown = np.isin(schema.channels, schema.counters) & np.isnan(values[0])
    filled[0, unknown] = scaler.typical[unknown]
    return filled


def alarm_rate_warning(alarms: int, rows: int, intervals: int, method: Method) -> str | None:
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
    return (
        f"{opening}: {share:.0%}, where the risk allows {100 * method.risk:g}%. If the system is"
        f" healthy, it has changed since training: {'; '.join(cures[:-1])}; or {cures[-1]}"
    )
