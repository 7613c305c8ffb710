"""What training shows to be routine: how each channel moves, and when no rows come."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxad.data.scaling import Values
from jaxad.data.windows import stretches
from jaxad.io import Schema, clock
from jaxad.io.clock import PER_SECOND, Axis, State, Ticks
from jaxad.models.base.method import INSTANT, LOCAL, Params, Times

# What has happened this many times is a habit, and no longer a fault in the training rows.
_REPEATS = 3
_LATEST_VALUES, _FEWEST_ROWS, _MOST_CORRELATED = 2**19, 2048, 512
_CLOSE = 0.7  # the correlation that makes two channels partners
_HOUR, _DAY, _WEEK = 3600, 86_400, 7 * 86_400
# A time of the week is idle if training had no rows then at least this often.
_IDLE_SHARE, _SLOT_SECONDS = 0.6, 60
# A pause is a gap of over this many steps. Two are alike if they differ by under this factor.
_PAUSE_STEPS, _ALIKE = 5, 1.25


class Habits(NamedTuple):
    """How each channel behaved in training."""

    step: Float[np.ndarray, " channel"]  # its mean change from row to row
    still: Float[np.ndarray, " channel"]  # the rows for which it may keep one value
    blank: Float[np.ndarray, " channel"]  # the rows for which it may have no reading
    partner: Float[np.ndarray, " channel"]  # the channel that it follows most closely
    sign: Float[np.ndarray, " channel"]  # of their correlation, or 0 if it follows none

    @classmethod
    def of(cls, learnt: Params, normal_range: Float[np.ndarray, "2 channel"]) -> "Habits":
        """As they were learnt. For a detector that was saved without any, a guess."""
        if "channels" in learnt:
            return cls(*learnt["channels"])
        width = normal_range[1] - normal_range[0]
        none = np.zeros(len(width))
        return cls(width / 4, np.where(width > 0, 8, np.inf), none, none, none)


def learn(runs: Sequence[Values], times: Sequence[Times | None], earlier: Params) -> Params:
    """The `channels`' habits, and the `idle` times of the week or else the routine `pauses`.

    Too few rows to show a timetable keep the `earlier` one.
    """
    latest = max(_FEWEST_ROWS, _LATEST_VALUES // runs[0].shape[1])
    rows = np.concatenate([run[-latest:] for run in runs], dtype=np.float64)[-latest:]
    rows[~np.isfinite(rows)] = np.nan
    with np.errstate(over="ignore", invalid="ignore"):
        changes = np.abs(np.diff(rows, axis=0))
        step = np.nansum(changes, axis=0) / np.maximum(np.isfinite(changes).sum(axis=0), 1)
        partner, sign = _partners(rows)
    rests = (changes > 0).sum(axis=0) < 2 * _REPEATS
    still = np.where(rests, np.inf, _habitual_run(changes == 0))
    learnt = {"channels": np.stack([step, still, _habitual_run(np.isnan(rows)), partner, sign])}
    clocks = [
        own[np.isfinite(run).any(axis=1) & np.isfinite(own[:, LOCAL]), LOCAL]
        for run, own in zip(runs, times, strict=True)
        if own is not None
    ]
    clocks = [np.unique(local) for local in clocks if len(local)]
    if "idle" in earlier and sum(map(np.ptp, clocks)) < 2 * _WEEK:
        return earlier | learnt
    return learnt | (_timetable(clocks) or _pauses([own for own in times if own is not None]))


def run_lengths(
    marked: Bool[np.ndarray, "time channel"], before: Int[np.ndarray, " channel"] | int = 0
) -> Int[np.ndarray, "time channel"]:
    """For each cell, how many marked cells on end lead up to it, counting itself."""
    row = np.arange(1, len(marked) + 1)[:, None]
    return row - np.maximum.accumulate(np.where(marked, -np.atleast_2d(before), row), axis=0)


def _habitual_run(marked: Bool[np.ndarray, "time channel"]) -> Int[np.ndarray, " channel"]:
    """The length that several of each channel's runs reach."""
    if len(marked) < _REPEATS or not marked.any():
        return np.zeros(marked.shape[1], int)
    lengths = run_lengths(marked)
    lengths[:-1][marked[1:]] = 0  # so that each run counts once, at its end
    return np.partition(lengths, -_REPEATS, axis=0)[-_REPEATS]


def _partners(rows: Values) -> tuple[Int[np.ndarray, " channel"], Float[np.ndarray, " channel"]]:
    channels = rows.shape[1]
    if channels > _MOST_CORRELATED:
        return np.zeros(channels, int), np.zeros(channels)
    mean = np.nansum(rows, axis=0) / np.maximum(np.isfinite(rows).sum(axis=0), 1)
    centred = np.nan_to_num(rows - mean[None])
    centred /= np.maximum(np.linalg.norm(centred, axis=0, keepdims=True), 1e-300)
    correlation = centred.T @ centred * (1 - np.eye(channels))
    partner = np.abs(correlation).argmax(axis=1)
    closest = correlation[np.arange(channels), partner]
    return partner, np.where(np.abs(closest) >= _CLOSE, np.sign(closest), 0.0)


def _timetable(clocks: Sequence[Float[np.ndarray, " _time"]]) -> Params:
    """The `idle` stretches of the week, and the `longest` step that is routine outside them.

    Each clock is the local times of one run's readings, in seconds and in order.
    """
    firsts = np.concatenate([[], *(local[:-1] for local in clocks)])
    lasts = np.concatenate([[], *(local[1:] for local in clocks)])
    if not len(firsts):
        return {}
    step = float(np.quantile(lasts - firsts, 0.5, method="lower"))
    is_gap = lasts - firsts > clock.GAP_STEPS * step
    if is_gap.sum() < 2 or step > _DAY:
        return {}
    gaps = np.stack([firsts[is_gap] + step, lasts[is_gap]], axis=1)
    spans = np.array([[local[0], local[-1] + step] for local in clocks])
    idle = np.zeros(_WEEK // _SLOT_SECONDS, bool)
    for period, fewest in ((_DAY, _REPEATS), (_WEEK, 2)):
        absent, seen = _coverage(gaps, period), _coverage(spans, period)
        idle |= np.tile((absent >= fewest) & (absent >= _IDLE_SHARE * seen), _WEEK // period)
    # A time at which most weeks have rows is not idle, whatever the other days do then.
    idle &= _coverage(spans, _WEEK) - 2 * _coverage(gaps, _WEEK) < 2
    if not idle.any():
        return {}
    edges = stretches(idle).ravel() * float(_SLOT_SECONDS)
    steps = _busy_seconds(edges, firsts, lasts)
    usual, across = (np.quantile(one, q) for one, q in ((steps, 0.99), (steps[is_gap], 0.9)))
    # Opening hours that vary must not alarm, but the slack is for the gaps that have such hours.
    longest = np.maximum(clock.GAP_STEPS * step, [1.5 * usual, 1.5 * max(usual, across)])
    return {"idle": edges, "longest": longest}


def _pauses(times: Sequence[Times]) -> Params:
    """The shortest and longest of the `pauses` that keep no timetable, if most are alike."""
    steps = np.concatenate([[], *(np.diff(np.unique(own[:, INSTANT])) for own in times)])
    steps = steps[steps > 0]
    gaps = steps[steps > _PAUSE_STEPS * np.median(steps)] if len(steps) else steps
    if len(gaps) <= _REPEATS:
        return {}
    alike = gaps[np.abs(np.log(gaps / np.median(gaps))) < np.log(_ALIKE)]
    if len(alike) < max(_REPEATS + 1, _IDLE_SHARE * len(gaps)):
        return {}
    return {"pauses": np.array([alike.min() / _ALIKE, alike.max() * _ALIKE])}


def _coverage(spans: Float[np.ndarray, "span 2"], period: int) -> Int[np.ndarray, " slot"]:
    """How many times the spans cover the middle of each slot of the period."""
    slots = period // _SLOT_SECONDS
    turns, within = np.divmod(np.ceil(spans / _SLOT_SECONDS - 0.5).astype(int), slots)
    begun, ended = (np.bincount(side, minlength=slots).cumsum() for side in within.T)
    return np.asarray(begun - ended + (turns[:, 1] - turns[:, 0]).sum())


def _busy_seconds(idle: Float[np.ndarray, " edge"], firsts: np.ndarray, lasts: np.ndarray) -> Ticks:
    """The seconds between local times that lie outside the idle stretches, given by their edges."""
    lengths = np.diff(idle, prepend=0) * (np.arange(len(idle)) % 2)
    so_far = np.cumsum(lengths)

    def idle_until(local: np.ndarray) -> np.ndarray:
        return np.asarray(local // _WEEK * so_far[-1] + np.interp(local % _WEEK, idle, so_far))

    return np.asarray(lasts - firsts - (idle_until(lasts) - idle_until(firsts)))


class Timetable(NamedTuple):
    """When one series is expected to give rows."""

    learnt: Params
    schema: Schema

    def absent(
        self, pace: State, ticks: Ticks, elapsed: Ticks, axis: Axis | None, goes_on: bool = False
    ) -> np.ndarray:
        """How many expected rows are absent from the `elapsed` seconds before each tick.

        A silence that `goes_on` may yet turn out to be a routine pause.
        """
        if "idle" not in self.learnt or not axis or axis.kind != "M":
            shortest, longest = self.learnt.get("pauses", (np.inf, 0))
            is_routine = (elapsed <= longest) & (goes_on | (elapsed >= shortest))
            return np.where(is_routine, 0, clock.rows_within(pace, elapsed, self.schema))
        ends = (ticks - elapsed * PER_SECOND, ticks)
        firsts, lasts = (axis.times(end, self.schema.zone)[:, LOCAL] for end in ends)
        busy = _busy_seconds(self.learnt["idle"], firsts, lasts)
        # In times that keep one offset all year, summer time moves a whole gap by an hour.
        for hour in () if goes_on else (-_HOUR, _HOUR):
            moved = _busy_seconds(self.learnt["idle"], firsts + hour, lasts + hour)
            busy = np.where(elapsed > 2 * _HOUR, np.minimum(busy, moved), busy)
        seconds, longest = np.minimum(busy, elapsed), self.learnt["longest"]
        limit = np.where(busy < lasts - firsts - 1, longest[1], longest[0])
        schema = dataclasses.replace(self.schema, longest_step=float(longest[0]))
        return np.where(seconds > limit, clock.rows_within(pace, seconds, schema), 0)

    def is_idle(self, ticks: Ticks, axis: Axis | None) -> Bool[np.ndarray, " time"]:
        """Whether training had no readings at these times of the week."""
        if "idle" not in self.learnt or not axis or axis.kind != "M":
            return np.zeros(len(ticks), bool)
        local = axis.times(ticks, self.schema.zone)[:, LOCAL]
        return np.searchsorted(self.learnt["idle"], local % _WEEK, side="right") % 2 == 1
