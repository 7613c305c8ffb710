"""From rows as they were read to rows as they are scored: order, codes, counters and time steps.

A whole table, the blocks of a file and the lines of a stream all pass through `Shaper.step`, which
is why they give the same rows.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxad.errors import JaxadError
from jaxad.io import clock, merging
from jaxad.io.cells import quoted
from jaxad.io.clock import PER_SECOND, Axis, Rows, State
from jaxad.io.column_names import listed
from jaxad.io.options import ReadOptions
from jaxad.io.schema import Schema, Table
from jaxad.notes import Note, summed

_FEWEST_STEPS = 20  # from which the sampling step is measured
_RESET = "counters were reset"
_SPREADSHEET_DAYS = (36_526, 55_000)  # from 2000 to 2050


class Shaped(NamedTuple):
    """Some rows, and what was done to them."""

    rows: Rows
    axis: Axis | None
    notes: list[Note]
    newest_first: bool = False  # whether they came so, and were reversed
    merged: bool = False  # whether they are time steps, and no longer the rows that were given


def rows_of(table: Table) -> Shaped:
    """A table's rows as they stand."""
    count = len(table.values)
    ticks, axis = (
        (np.full(count, np.nan), None) if table.time is None else clock.ticks_of(table.time)
    )
    columns = (table.time_text, table.labels, table.channel, table.groups, table.stretch)
    return Shaped(Rows(table.values, ticks, np.arange(count), *columns), axis, [])


def _check_times(rows: Rows, axis: Axis | None) -> None:
    if axis is None:
        raise JaxadError("long tables and --resample= need times: set --time_column=")
    if axis.kind == "m" and (np.diff(rows.ticks) < 0).any():
        raise JaxadError("times of day start again, so --resample= needs the dates as well")


class Shaper:
    """Treats rows as the training table's were, however few come at a time.

    Args:
        schema: that of the training table.
        options: of which `resample` overrides the schema's, and the ranges choose rows.

    Examples:
        >>> from jaxad.io import Reader, table_from_frame
        >>> schema = table_from_frame({"sent_total": [0, 5, 10, 20]}).schema
        >>> reader, shaper = Reader(schema, ReadOptions()), Shaper(schema, ReadOptions())
        >>> state = shaper.init()
        >>> for count in (30, 37):
        ...     state, shaped = shaper.step(state, reader.rows({"sent_total": count}))
        ...     print(shaped.rows.values)
        [[nan]]
        [[7.]]
    """

    def __init__(self, schema: Schema, options: ReadOptions) -> None:
        self.schema, self.options, resample = schema, options, schema.resample
        if options.resample:
            resample = None if options.is_off("resample") else clock.parse_step(options.resample)
        self.merger = merging.Merger(schema, resample, schema.alignment)

    def init(self) -> State:
        """The state before any row. Only once `call` has been raised does it remember rows."""
        return {
            "call": 0,
            "axis": None,
            "steps": [],
            "usual": None,
            "alignment": self.schema.alignment,
            "groups": {},
        }

    def step(
        self, state: State, table: Table, last: bool = False, may_turn: bool = True
    ) -> tuple[State, Shaped]:
        """The next state, and the rows that are ready.

        Args:
            state: what `init` or the last step gave.
            table: the next rows, as they were read.
            last: whether every series ends here. Otherwise the steps that are still open wait.
            may_turn: whether rows that come newest first are reversed.

        Returns:
            The state and the rows, each numbered by its place in `table`, or else -1.
        """
        return self.shape(state, self.select(table, may_turn), table.place, last)

    def select(self, table: Table, may_turn: bool = True) -> Shaped:
        """The rows in the wanted ranges, oldest first. This much needs no state."""
        (rows, axis, notes, *_), options, turned = rows_of(table), self.options, False
        if rows.channel is not None:
            rows = rows.in_order()
        elif may_turn and axis and rows.size > 2 and not self.schema.legacy:
            turned = clock.is_newest_first(rows.ticks, [index for _, index in rows.runs()])
        if turned:
            rows = rows.take(slice(None, None, -1))
            notes.append(Note("rows came newest first", detail="they were put in time order"))
        if options.ranged:
            marks = rows.ticks if axis else rows.numbers * PER_SECOND
            kept, excluded = clock.select_ranges(marks, axis, options, self.schema.day_first)
            if rows.size and not kept.any():
                text = rows.text if axis and rows.text is not None else rows.numbers
                span = f"from {text[0]} to {text[-1]}"
                raise JaxadError(f"--start, --stop and --exclude leave none of the rows {span}")
            if len(excluded):
                rows = rows._replace(stretch=np.searchsorted(excluded, marks, side="right"))
            detail = f"{(~kept).sum():,} of {rows.size:,}"
            notes.append(Note("rows left out by --start, --stop or --exclude", detail=detail))
            rows = rows.where(kept)
        return Shaped(rows, axis, notes, turned)

    def shape(
        self, state: State, given: Shaped, place: Callable[[int], str], last: bool
    ) -> tuple[State, Shaped]:
        """The rest of `step`, for what `select` gave."""
        rows, notes, groups = given.rows, list(given.notes), state["groups"]
        axis = given.axis if rows.size or not state["axis"] else Axis.restored(state["axis"])
        merged = rows.channel is not None or bool(self.merger.resample)
        is_first = merged and rows.size and not groups
        if merged and rows.size:
            _check_times(rows, axis)
        # Series that met in training may no longer, which enough readings show.
        is_enough = last or rows.size >= _FEWEST_STEPS * len(self.schema.channels)
        if is_first and is_enough and axis and not state["alignment"]:
            state = state | {"alignment": merging.alignment(rows, axis, self.schema)}
        notes += self._merger(state).notes(rows) if is_first and last else []
        if not last and rows.stretch is not None:
            rows = rows._replace(stretch=None)  # A series that goes on is not parted.
        runs = rows.runs()
        if last:
            present = {name for name, _ in runs}
            runs += [(name, slice(0)) for name in groups if name not in present]
        groups, ready = dict(groups), []
        for name, index in runs:
            own = groups.get(name, {})
            groups[name], part = self._series(own, rows.take(index), state, axis, last, notes)
            if part.size:
                groups[name]["before"] = float(part.ticks[-1])
                merged |= "merging" in groups[name]
                if name:
                    part = part._replace(groups=np.full(part.size, name, object))
                ready.append((own.get("before", math.nan), part))
            if last:
                del groups[name]
        state = state | {"groups": groups, "axis": axis.stored() if axis else state["axis"]}
        if axis and ready:
            state = self._paced(state, ready, axis, place, last, notes)
        elif rows.text is not None and not axis:
            for text in [text for text in rows.text[:100] if isinstance(text, str) and text][:1]:
                kind = f"times like {quoted(text)} were not understood"
                notes.append(Note(kind, detail="see --time_format="))
        if ready:
            rows = clock.joined([part for _, part in ready])
        else:
            none = np.zeros((0, len(self.schema.channels)))
            rows = rows.take(slice(0))._replace(values=none, channel=None)
        if len(ready) > 1:
            sign = -1 if given.newest_first else 1
            as_given = np.where(rows.numbers < 0, -np.inf, sign * rows.numbers)
            rows = rows.take(np.argsort(rows.ticks if merged else as_given, kind="stable"))
        return state, Shaped(rows, axis, summed(notes), given.newest_first and not merged, merged)

    def _merger(self, state: State) -> merging.Merger:
        is_trained = state["alignment"] == self.merger.alignment
        return self.merger if is_trained else replace(self.merger, alignment=state["alignment"])

    def _series(
        self, own: State, rows: Rows, state: State, axis: Axis | None, last: bool, notes: list[Note]
    ) -> tuple[State, Rows]:
        """One series' next state and ready rows. It adds to `notes`."""
        own, step = dict(own), (self.schema.step or 0) * PER_SECOND
        merged = rows.channel is not None or bool(self.merger.resample)
        merged |= not rows.size and "merging" in own
        if axis and state["call"] and rows.size:
            rows, latest = rows.in_order() if merged else rows, own.get("before", -math.inf)
            seen, call = own.get("seen", {}), state["call"]
            own["seen"], rows, found = clock.unseen(seen, rows, call, axis, step, latest, merged)
            notes += found
        if merged:
            timeless = np.isnan(rows.ticks)
            notes += [Note(clock.TIMELESS, timeless.sum())] if timeless.any() else []
            rows = rows.where(~timeless).in_order()
        if axis and axis.kind == "M":
            own["leaps"], rows, found = clock.possible(own.get("leaps", {}), rows, step, last)
            notes += found
        if rows.size and (self.schema.sentinels or self.schema.counters):
            rows = without_codes(rows, self.schema)
            own["counts"] = _to_rates(own.get("counts", {}), rows, axis, self.schema, notes)
        if merged and axis:
            merger = self._merger(state)
            own["merging"], rows, found = merger.step(own.get("merging", {}), rows, axis, last)
            notes += found
        return own, rows

    def _paced(
        self,
        state: State,
        runs: list[tuple[float, Rows]],
        axis: Axis,
        place: Callable[[int], str],
        last: bool,
        notes: list[Note],
    ) -> State:
        """Add notes on the rows' order, and compare the first of their steps with training's."""
        longest = clock.GAP_STEPS * (state["usual"] or 0)
        if all(rows.size == 1 and 0 < rows.ticks[0] - before <= longest for before, rows in runs):
            return state  # as nearly every row of a stream does
        steps, found = clock.disorder(runs, state["usual"], place)
        if state["usual"] is None:
            steps = np.concatenate([state["steps"], steps])
            if len(steps) < (3 if last else _FEWEST_STEPS):
                state = state | {"steps": steps.tolist()}
            else:
                state = state | {"steps": [], "usual": np.quantile(steps, 0.5, method="lower")}
                notes += self._other_step(steps / PER_SECOND, axis)
            days, (low, high) = runs[0][1].ticks / PER_SECOND, _SPREADSHEET_DAYS
            if not axis.timed and not ((days <= low) | (days >= high)).any() and len(days) > 1:
                detail = "for a spreadsheet's days set --time_format=excel"
                found.append(Note("times were kept as numbers", detail=detail))
        notes += found
        return state

    def _other_step(self, steps: Float[np.ndarray, " step"], axis: Axis) -> list[Note]:
        usual, trained = float(np.median(steps)), self.schema.step
        if not trained or axis.timed != self.schema.timed or 0.75 < usual / trained < 4 / 3:
            return []
        if np.mean(np.abs(steps / usual - 1) < 0.1) < 0.6:
            return []
        now, then = (clock.step_text(step, self.schema.timed) for step in (usual, trained))
        cure = f"add --resample={then}" if usual < trained else f"fit again with --resample={now}"
        detail = f"{now} here and {then} there, so alarms may be false; {cure}"
        return [Note("the sampling step differs from training's", detail=detail)]

    def newest(self, state: State, group: str) -> tuple[float, Any] | None:
        """The tick and the text of a group's latest time step, if that is still open."""
        own = state["groups"].get(group, {}).get("merging", {})
        return self._merger(state).newest(own, Axis.restored(state["axis"])) if own else None

    def waiting(self, state: State) -> list[Note]:
        """A note on the time steps that wait for a late series, if any do."""
        steps, late = 0, set[str]()
        for own in state["groups"].values():
            if awaited := own.get("merging", {}).get("awaited"):
                steps, late = steps + awaited[0], late | {self.schema.channels[awaited[1]]}
        kind = "time steps wait for a late series, and a later call will score them"
        return [Note(kind, steps, f"for {listed(sorted(late))}")] if steps else []


def is_code(values: np.ndarray, codes: tuple[float, ...]) -> np.ndarray:
    """Compared as float32, since that is how a frame may hold -999.9."""
    with np.errstate(over="ignore"):
        return (values.astype(np.float32)[:, None] == np.array(codes, np.float32)).any(axis=1)


def without_codes(rows: Rows, schema: Schema) -> Rows:
    """A copy in which each code for no reading is NaN."""
    values, places = rows.values.astype(float), rows.by_channel()
    for name, codes in schema.sentinels.items():
        if (at := places.get(schema.positions[name])) is not None:
            values[at] = np.where(is_code(values[at], codes), np.nan, values[at])
    return rows._replace(values=values)


def _to_rates(
    pasts: State, rows: Rows, axis: Axis | None, schema: Schema, notes: list[Note]
) -> State:
    """Put in each counter's place its rise since its last reading, per second.

    A counter's past is its last count, the tick of that, and its last count other than 0.
    """
    places, pasts, step = rows.by_channel(), dict(pasts), (schema.step or 1) * PER_SECOND
    by_time = schema.step and axis and axis.timed == schema.timed
    for name in schema.counters:
        if (at := places.get(schema.positions[name])) is None:
            continue
        counts, (count, tick, nonzero) = rows.values[at], pasts.get(name, [math.nan] * 3)
        # Without times, rows are a usual step apart, and ticks count from the next row.
        ticks = rows.ticks[at[0]] if by_time else np.arange(len(counts)) * step
        known = np.flatnonzero(np.isfinite(counts) & np.isfinite(ticks))
        values, moments = np.append(count, counts[known]), np.append(tick, ticks[known])
        rises, seconds = rounded(np.diff(values), values[1:]), np.diff(moments) / PER_SECOND
        latest = np.maximum.accumulate(np.where(values != 0, np.arange(len(values)), 0))
        nonzero = np.where(latest > 0, values[latest], nonzero)
        # A meter that read 0 while it was out of reach has not counted its whole total since.
        returned = (values[:-1] == 0) & (values[1:] >= nonzero[:-1])
        # How far a counter got before it was reset is unknown, so that row has no rate either.
        valid = (rises >= 0) & (seconds > 0) & ~returned
        rates = np.full(len(counts), np.nan)
        rates[known[valid]] = rises[valid] / seconds[valid]
        rows.values[at], tick = rates, moments[-1] - (0 if by_time else len(counts) * step)
        pasts[name] = [float(values[-1]), float(tick), float(nonzero[-1])]
        if ((rises < 0) & (seconds > 0)).any() and _RESET not in (note.kind for note in notes):
            notes.append(Note(_RESET, detail=f"first {name}; such a row has no rate"))
    return pasts


def rounded(rises: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Rises without the rounding error of large counts, which would pass for a growing noise."""
    scale = 10.0 ** np.clip(13 - np.floor(np.log10(np.abs(counts) + 1e-30)), 0, 40)
    return np.round(rises * scale) / scale
