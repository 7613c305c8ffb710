"""Intervals as incidents: each with a lasting id, a kind, a first channel and a status.

An alarm may end because its channels have returned, or because the detector has accepted their
change. Only the first is a recovery, so an incident is followed until the readings say so. The
state of one series has

    count       how many rows it has seen
    signs       the state of `symptoms.observe`
    smoother    that of the model when it accepts no change
    blank       the first row of each channel that is blank now
    live        by id, a record of each incident that has not recovered

A record has its `interval` as it was last given, and the channels that it is `waiting` for. One
that came from alarms also has

    source      the start of the interval of alarms that feeds it, and `ended`, the latest of them
    tally       what those alarms showed
    stuck       the channels that must move again, and `level`, the scores that must fall
    home        the channels' normal range when it began
    listed      whether it is given out; if not, it is kept `until` a row

`handover` adds `heir_until`, the row until which a new interval may go on from this `earlier` one;
`away`, the ranges that readings must return to; and `retired`, if only its recovery is to be told.
"""

import dataclasses
import hashlib
import itertools
import math
from collections.abc import Sequence

import numpy as np

from jaxad.data.windows import stretches
from jaxad.io.clock import Rows, State, digests
from jaxad.models.base import drift
from jaxad.models.base.method import Errors
from jaxad.pipeline import symptoms
from jaxad.pipeline.alarms import AlarmOptions, Findings
from jaxad.pipeline.habits import Habits
from jaxad.pipeline.intervals import LEAST_SHARE, Evidence, Interval, place_of
from jaxad.pipeline.model import FittedModel
from jaxad.pipeline.sifting import LeastChange
from jaxad.pipeline.symptoms import Signs, Tally

OPEN, RECOVERED, ACCEPTED, NO_DATA = "open", "recovered", "accepted", "no_data"
# A change inside the expected range shows only in the scores. After an alarm that was long enough
# to have been accepted, they must fall to this share of what they were.
_LONG_ALARM, _RETURNED_SHARE = 128, 1 / 4
_MOST_LIVE = 256
_LASTING_KEYS = ("earlier", "listed", "home", "away")  # of a record, which a new alarm keeps
ANY_CHANNEL = -1  # what a hole of wholly blank rows is waiting for
# Plain numbers and times of day, which may come again, are less than this tick in 1973.
_PLAIN_TICKS = 1e14


def identified(one: Interval, group: str | None, salt: str = "") -> str:
    """An id that depends on the group and the instant, and not on how rows were split or spelt."""
    when = f"row {one.start}" if one.start_tick is None else f"{one.start_tick:.0f}"
    text = f"{group or ''}\n{when}\n{one.key[1]}\n{salt}"
    # It begins with a letter, so that no reader of a CSV takes it for a number.
    return "i" + hashlib.sha256(text.encode(errors="replace")).hexdigest()[:11]


def of_missing_rows(one: Interval, group: str | None, goes_on: bool) -> Interval:
    """The incident for a hole in a series, or for some channels' blanks."""
    first, status = next(iter(one.channels), None), NO_DATA if goes_on else RECOVERED
    return one._replace(
        id=identified(one, group), status=status, kind="missing", first_channel=first, group=group
    )


def outstanding(state: State) -> list[Interval]:
    """The incidents of a series that have not recovered."""
    records = state.get("live", {}).values()
    return [interval_of(record) for record in records if record.get("listed", True)]


def interval_of(record: State) -> Interval:
    """A record's interval. A state file gives back lists for its tuples."""
    one = Interval(**record["interval"])
    return one._replace(channels=tuple(one.channels), explanation=tuple(one.explanation))


class Tracker:
    """Follows the incidents of series that one model scores."""

    def __init__(
        self, model: FittedModel, options: AlarmOptions, least: LeastChange | None
    ) -> None:
        self._model, self._options, self._least = model, options, least
        self._habits, self._plain = Habits.of(model.habits, model.normal_range), None
        if model.method.follow_drift:
            self._plain = dataclasses.replace(
                model,
                method=dataclasses.replace(model.method, follow_drift=False),
                calibration={k: v for k, v in model.calibration.items() if k != drift.USUAL},
            )

    def step(
        self,
        state: State,
        rows: Rows,
        errors: Errors,
        found: Findings,
        evidence: Evidence,
        holes: Sequence[Interval],
    ) -> tuple[State, list[Interval]]:
        """The next state, and the incidents that these rows begin, extend or change.

        `found` has the intervals of all the alarms, however few they have.
        """
        model, state, count = self._model, dict(state), state.get("count", 0)
        usual, scores = model.normal_channel_scores[0], found.channel_scores
        if self._plain:
            plain, state["smoother"] = self._plain.smooth(state.get("smoother", {}), errors)
            scores = plain.channels
        ranges = model.normal_range[None] if found.expected is None else found.expected
        excess = np.zeros(rows.values.shape) if scores is None else scores - usual[None]
        state["signs"], signs = symptoms.observe(
            state.get("signs", {}), model, rows.values, ranges, excess, self._least
        )
        before = state.get("live", {})
        live, group = dict(before), None if rows.groups is None else rows.groups[0]
        self._add_alarms(live, rows, signs, found, evidence, count)
        state["blank"], blanks = self._blanks(state.get("blank", {}), rows, signs)
        for name, record in before.items():
            if "tally" not in record:  # It is over, unless these rows give it again.
                live[name] = _changed(record, status=RECOVERED) | {"waiting": []}
        last = int(rows.numbers[-1]) if signs.blank[-1].all() else None
        blanks += [(one, [ANY_CHANNEL] * (one.stop == last)) for one in holes]
        for one, waiting in blanks:
            one = of_missing_rows(one, group, bool(waiting))
            if one.id in live:
                channels = dict.fromkeys([*live[one.id]["interval"]["channels"], *one.channels])
                one = one._replace(
                    channels=tuple(channels), first_channel=next(iter(channels), None)
                )
            live[one.id] = {"interval": one._asdict(), "waiting": waiting}
        changed, state["live"], state["count"] = [], {}, count + rows.size
        for name, record in live.items():
            if "tally" in record:
                record = self._followed(record, signs, count)
            is_new = name not in before or record["interval"] is not before[name]["interval"]
            if is_new and record.get("listed", True):
                changed.append(interval_of(record))
            is_forgotten = not record.get("listed", True) and state["count"] > record["until"]
            if record["interval"]["status"] != RECOVERED and not is_forgotten:
                state["live"][name] = record
        _thin(state["live"])
        return state, changed

    def _add_alarms(
        self, live: State, rows: Rows, signs: Signs, found: Findings, evidence: Evidence, count: int
    ) -> None:
        """Bring the record of each interval up to its latest alarm."""
        alarms, model = np.flatnonzero(found.alarms), self._model
        lasts = [one.stop for one in found.intervals]
        borders = np.append(0, np.searchsorted(rows.numbers[alarms], lasts, "right"))
        group = None if rows.groups is None else rows.groups[0]
        earlier = {name: record for name, record in live.items() if "tally" in record}
        for one, (start, stop) in zip(found.intervals, itertools.pairwise(borders), strict=True):
            at, excess = alarms[start:stop], evidence.excess[start:stop]
            own = signs.take(at)
            if found.channel_scores is None:  # Only the readings can tell the channels apart.
                excess, loud = np.maximum(np.abs(own.off) - 1, 0), own.side != 0
            else:
                loud = found.channel_scores[at] > model.normal_channel_scores[1][None]
                loud &= excess > 0
            total = symptoms.tally(own, count + at, excess, loud, model)
            record = self._continued(earlier, one, excess[0], signs.take(slice(at[0])), count)
            if record:
                name, total = record["interval"]["id"], total.after(Tally(*record["tally"]))
                del earlier[name]
            else:
                is_dated = one.start_tick is not None and abs(one.start_tick) > _PLAIN_TICKS
                salt = "" if is_dated else f"{one.start} {digests(rows.take(at[:1]))[0]}"
                name = identified(one, group, salt)
            record = {key: record[key] for key in _LASTING_KEYS if key in record}
            record |= {"source": one.start, "ended": count + int(at[-1])}
            one = _joined(record.get("earlier"), one)._replace(id=name, status=OPEN, group=group)
            live[name] = self._judged(record, one, total, own.level[-1], found.expected is not None)

    def _continued(
        self, records: State, one: Interval, excess: np.ndarray, before: Signs, count: int
    ) -> State:
        """The record that an interval belongs to: its own, or else one that awaits an heir.

        `excess` is that of its first alarm in these rows, and `before` has the rows before that.
        """
        heirs, named = [], set(np.flatnonzero(excess > LEAST_SHARE * excess.max()).tolist())
        for record in records.values():
            if record["source"] == one.start:
                return dict(record)
            if count + len(before.back) <= record.get("heir_until", -math.inf):
                now = self._followed(record, before, count) if len(before.back) else record
                if now["interval"]["status"] != RECOVERED and named & {*now["waiting"]}:
                    heirs.append(record)
        if not heirs:
            return {}
        record = min(heirs, key=lambda heir: (not heir["listed"], heir["interval"]["start"]))
        return record | {"earlier": record["interval"], "listed": True}

    def _judged(
        self, record: State, one: Interval, total: Tally, level: np.ndarray, has_ranges: bool
    ) -> State:
        """The record with its kind and its first channel, and with what its recovery will need."""
        channels = symptoms.involved(total, one.channels)
        kinds = {c: symptoms.kind(total, c, self._habits, has_ranges) for c in channels}
        # A blank has an incident of its own. Its stale value puts its peers out of step too.
        has_peers = any(self._habits.sign[c] for c in channels if kinds[c] == "missing")
        echoes = ("missing", "relation", "pattern") if has_peers else ("missing",)
        read = [channel for channel in channels if kinds[channel] not in echoes]
        listed = one.alarms >= self._options.min_rows and bool(read or not channels)
        channels = read or channels
        first = symptoms.first_to_move(total, channels)
        # A method may blame a channel whose readings show nothing.
        shown = (kinds[c] for c in channels if c in (channels[0], first) and kinds[c] != "pattern")
        one = one._replace(kind=next(shown, "pattern"), first_channel=first)
        usual, highest = self._model.normal_channel_scores
        is_raised = (one.alarms >= _LONG_ALARM) & (level > _RETURNED_SHARE * (highest - usual))
        if self._least:  # What is left of a change may be too small to matter.
            is_raised &= ~np.any(self._least, axis=0)
        return record | {
            "interval": one._asdict(),
            "waiting": channels,
            "stuck": [channel for channel in channels if kinds[channel] == "stuck"],
            "listed": listed or record.get("listed", False),
            "until": record["ended"] + (self._options.gap or 0) + 1,
            "tally": np.array(total),
            "level": np.where(is_raised, level, 0),
            "home": record.get("home", self._model.normal_range),
        }

    def _followed(self, record: State, signs: Signs, count: int) -> State:
        """The record after the rows that follow its last alarm."""
        first, waiting = max(0, record["ended"] + 1 - count), record["waiting"]
        quiet, gap = count + len(signs.back) - 1 - record["ended"], self._options.gap or 0
        if waiting and quiet > 0:
            cells, level = (slice(first, None), waiting), record["level"][waiting][None]
            back = signs.back[cells] & (
                (level <= 0) | (signs.level[cells] < _RETURNED_SHARE * level)
            )
            back &= ~(signs.still[cells] & np.isin(waiting, record["stuck"])[None])
            if "away" in record:  # A newer detector may have learnt the change as normal.
                low, high = record["away"][:, None, waiting]
                back &= (signs.values[cells] >= low) & (signs.values[cells] <= high)
            if back.any():
                waiting = [
                    c for c, is_back in zip(waiting, back.any(axis=0), strict=True) if not is_back
                ]
                record = record | {"waiting": waiting}
        if not waiting:
            status = RECOVERED if quiet > gap else OPEN
        elif signs.lost[-1, waiting].all():
            status = NO_DATA
        else:
            status = ACCEPTED if quiet > max(gap, symptoms.SETTLING_ROWS) else OPEN
        if status == RECOVERED and record.get("retired"):
            record = record | {"listed": True}
        return record if status == record["interval"]["status"] else _changed(record, status=status)

    def _blanks(
        self, firsts: State, rows: Rows, signs: Signs
    ) -> tuple[State, list[tuple[Interval, list[int]]]]:
        """The first row of each present blank, and each long one with the channels still in it."""
        lost = signs.lost & (signs.blank >= self._options.min_rows)
        lost &= ~self._model.scaler.blank[None]
        if self._model.scored is not None:
            lost &= self._model.scored[None]
        if self._options.missing:  # which reports the rows that are wholly blank
            lost &= ~signs.blank.all(axis=1, keepdims=True) | self._was_lost(firsts, signs)

        def first_of(channel: int, last: int) -> list[object]:
            row = last + 1 - int(signs.blank[last, channel])
            return place_of(rows, row) if row >= 0 else firsts[str(channel)][:3]

        found: dict[object, tuple[Interval, list[int]]] = {}
        for channel in np.flatnonzero(lost.any(axis=0)).tolist():
            for start, stop in stretches(signs.blank[:, channel] > 0).tolist():
                if lost[start:stop, channel].any():
                    first = first_of(channel, stop - 1)
                    one = Interval.of_missing_rows(first, place_of(rows, stop - 1))
                    other, waiting = found.get(first[0], (one, []))
                    one = max(one, other, key=lambda either: either.stop)
                    one = one._replace(channels=(*other.channels, channel))
                    found[first[0]] = one, waiting + [channel] * (stop == rows.size)
        reported = {channel for _, waiting in found.values() for channel in waiting}
        present = np.flatnonzero(signs.blank[-1]).tolist()
        firsts = {str(c): [*first_of(c, rows.size - 1), c in reported] for c in present}
        return firsts, list(found.values())

    @staticmethod
    def _was_lost(firsts: State, signs: Signs) -> symptoms.Cells:
        """The cells of the blanks that were reported before these rows."""
        reported = np.zeros((1, signs.blank.shape[1]), bool)
        reported[0, [int(channel) for channel, first in firsts.items() if first[3]]] = True
        return reported & (signs.blank > np.arange(1, len(signs.blank) + 1)[:, None])


def _changed(record: State, **fields: object) -> State:
    return record | {"interval": record["interval"] | fields}


def _joined(earlier: State | None, one: Interval) -> Interval:
    """An interval that goes on from one of an earlier detector."""
    if not earlier:
        return one
    start = {name: earlier[name] for name in ("start", "start_text", "start_tick")}
    if earlier["peak"] >= one.peak:
        one = one._replace(peak=earlier["peak"], peak_row=earlier["peak_row"])
    return one._replace(**start, alarms=earlier["alarms"] + one.alarms)


def _thin(live: State) -> None:
    """Past a limit, forget accepted incidents whose channels all wait in an earlier one."""
    if len(live) > _MOST_LIVE:
        covered: set[int] = set()
        for name, record in list(live.items()):
            is_spare = record["interval"]["status"] == ACCEPTED and covered >= {*record["waiting"]}
            covered.update(record["waiting"])
            if is_spare and len(live) > _MOST_LIVE:
                del live[name]


def incident_columns(intervals: Sequence[Interval], names: Sequence[str]) -> dict[str, list[str]]:
    """The columns that `incidents` adds to an output."""
    firsts = [one.first_channel for one in intervals]
    return {
        "id": [one.id for one in intervals],
        "status": [one.status for one in intervals],
        "kind": [one.kind for one in intervals],
        "first_channel": ["" if first is None else names[first] for first in firsts],
    }
