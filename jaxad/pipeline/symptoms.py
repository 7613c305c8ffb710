"""What the readings show, whatever the method: which channels are away, since when, and how.

Everything here is a count, a run or an extreme, so a series gives the same in any parts.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxad.data.scaling import Values
from jaxad.io.clock import State
from jaxad.pipeline.habits import Habits, run_lengths
from jaxad.pipeline.model import FittedModel
from jaxad.pipeline.sifting import Cells, LeastChange

Counts = Int[np.ndarray, "_time _channel"]

# A channel is back once it has been in range for a row, and for one more for every few rows that
# it was out of range lately, up to this many. So a dip in a long fault is no recovery.
SETTLING_ROWS, _OUT_FOR_A_ROW, _LATELY = 32, 4, 256
_FEWEST_STILL, _FEWEST_BLANK, _SPIKE_ROWS = 4, 5, 5
# A channel that was out of range for longer than this before an alarm is no part of it.
_LOOK_BACK = 128
_ROUGH_STEPS, _ROUNDING = 3, 1e-4
_VALUES_AT_ONCE = 2**18


class Signs(NamedTuple):
    """What some rows show, with an entry for each row and channel."""

    values: Values  # NaN where there is no reading
    off: Values  # from the middle of the expected range, in half its width
    side: Counts  # 1 above that range, -1 below it, and 0 inside
    out: Counts  # rows on end out of that range
    blank: Counts  # rows on end without a reading
    lost: Cells  # blank for longer than is its habit
    still: Cells  # unchanged for longer than is its habit
    rough: Cells  # far from the reading before
    back: Cells  # in range for long enough
    level: Values  # the recent mean of the score's excess, with no change accepted

    def take(self, rows: Any) -> "Signs":
        return Signs._make(sign[rows] for sign in self)


def observe(
    state: State,
    model: FittedModel,
    values: Values,
    ranges: Float[np.ndarray, "_time 2 channel"],
    excess: Values,
    least: LeastChange | None,
) -> tuple[State, Signs]:
    """The next state, whose arrays all end in an axis of channels, and the rows' signs."""
    state, parts = state or fresh(values.shape[1]), []
    # A detector that looks ahead gives a whole series at once.
    step = max(1, _VALUES_AT_ONCE // values.shape[1])
    for start in range(0, len(values), step):
        rows = slice(start, start + step)
        own = ranges if len(ranges) == 1 else ranges[rows]
        state, signs = _observe_part(state, model, values[rows], own, excess[rows], least)
        parts.append(signs)
    whole = Signs._make(map(np.concatenate, zip(*parts, strict=True))) if parts[1:] else parts[0]
    return state, whole


def _observe_part(
    state: State,
    model: FittedModel,
    values: Values,
    ranges: np.ndarray,
    excess: Values,
    least: LeastChange | None,
) -> tuple[State, Signs]:
    habits = Habits.of(model.habits, model.normal_range)
    values = np.where(np.isfinite(values), values, np.nan)
    low, high, slack = ranges[:, 0], ranges[:, 1], _ROUNDING * model.scaler.scale[None]
    with np.errstate(over="ignore"):
        off = np.clip((values - (low / 2 + high / 2)) / (high / 2 - low / 2 + slack), -1e3, 1e3)
        changes = np.abs(np.diff(values, axis=0, prepend=state["last"][None]))
    is_out, is_blank = np.abs(off) > 1, np.isnan(values)
    if least:
        is_out &= least.is_reached(values, low, high)
    marks = (is_out, ~is_out, is_blank, changes == 0)
    runs = [run_lengths(*pair) for pair in zip(marks, state["runs"], strict=True)]
    out, inside, blank, same = runs
    lately, recent_out = _moving_sum(state["out"], is_out)
    level, recent_excess = _moving_sum(state["excess"], excess)
    has_read = np.logical_or.accumulate(~is_blank, axis=0) | state["has_read"][None]
    signs = Signs(
        values,
        np.nan_to_num(off).astype(np.float32),
        np.where(is_out, np.sign(off), 0).astype(np.int8),
        out.astype(np.int32),
        blank.astype(np.int32),
        has_read & (blank >= np.maximum(2 * habits.blank + 1, _FEWEST_BLANK)[None]),
        same >= np.maximum(2 * habits.still + 1, _FEWEST_STILL)[None],
        changes > _ROUGH_STEPS * habits.step[None],
        ~is_blank & (inside >= np.minimum(1 + lately // _OUT_FOR_A_ROW, SETTLING_ROWS)),
        (level / SETTLING_ROWS).astype(np.float32),
    )
    state = {"last": values[-1].copy(), "runs": np.stack([run[-1] for run in runs])}
    state |= {"out": recent_out, "excess": recent_excess, "has_read": has_read[-1].copy()}
    return state, signs


def fresh(channels: int) -> State:
    """The state before any row."""
    return {
        "last": np.full(channels, np.nan),
        "runs": np.zeros((4, channels), int),
        "out": np.zeros((_LATELY, channels), bool),
        "excess": np.zeros((SETTLING_ROWS, channels), np.float32),
        "has_read": np.zeros(channels, bool),
    }


def _moving_sum(recent: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the sum over as many rows as `recent` has; and the last such rows."""
    every = np.concatenate([recent, rows.astype(recent.dtype)])
    changes = every[len(recent) :].astype(np.float64) - every[: len(rows)]
    first = recent.sum(axis=0, keepdims=True, dtype=np.float64)
    return first + np.cumsum(changes, axis=0), every[len(rows) :].copy()


class Tally(NamedTuple):
    """Each channel over the alarms of one incident. Rows are counted along the series."""

    # These add up.
    rows: np.ndarray
    blank: np.ndarray
    still: np.ndarray
    rough: np.ndarray
    above: np.ndarray
    below: np.ndarray
    upper_half: np.ndarray
    unseen: np.ndarray  # rows beyond the range of training
    clear: np.ndarray  # rows that are odd in both their reading and their score
    off: np.ndarray
    evidence: np.ndarray
    # These are the highest so far, so a first row is negated.
    furthest: np.ndarray
    last_out: np.ndarray
    first_out: np.ndarray
    onset: np.ndarray

    @classmethod
    def empty(cls, channels: int) -> "Tally":
        added = cls._fields.index("furthest")
        lowest = np.full((len(cls._fields) - added, channels), -np.inf)
        return cls(*np.zeros((added, channels)), *lowest)

    def after(self, earlier: "Tally") -> "Tally":
        added = self._fields.index("furthest")
        sums, highest = np.add(self, earlier)[:added], np.maximum(self, earlier)[added:]
        return Tally(*sums, *highest)


def tally(
    signs: Signs, rows: Int[np.ndarray, " alarm"], excess: Values, loud: Cells, model: FittedModel
) -> Tally:
    """Sum up some alarms, given their signs. `loud` marks the scores that no normal row reached."""
    low, high = model.normal_range[:, None]
    values, row, is_out = signs.values, rows[:, None], signs.side != 0
    # A reading that leaps far away and stays there has shifted, however still it is.
    still = signs.still & (values >= low - (high - low) / 2) & (values <= high + (high - low) / 2)
    clear = loud & ((is_out & (signs.out <= _LOOK_BACK)) | still | signs.lost)
    moved = clear | ((excess == excess.max(axis=1, keepdims=True)) & (excess > 0))
    since = row - np.where(signs.out <= _LOOK_BACK, np.maximum(signs.out - 1, 0), 0)
    counted = (
        *(np.ones(values.shape), signs.blank > 0, still, signs.rough),
        *(signs.side > 0, signs.side < 0, signs.off > 0, (values < low) | (values > high)),
        *(clear, signs.off, excess),
    )
    highest = (
        np.abs(signs.off),
        np.where(is_out, row, -np.inf),
        np.where(is_out, -row, -np.inf),
        np.where(moved, -since, -np.inf),
    )
    sums = (one.sum(axis=0, dtype=np.float64) for one in counted)
    return Tally(*sums, *(one.max(axis=0) for one in highest))


def involved(total: Tally, named: tuple[int, ...]) -> list[int]:
    """The channels that an incident is attributed to, and then any others that clearly moved."""
    others = np.flatnonzero(total.clear >= np.minimum(total.rows, 3)).tolist()
    others.sort(key=lambda channel: -total.evidence[channel])
    return list(dict.fromkeys([*named, *others]))


def first_to_move(total: Tally, channels: list[int]) -> int | None:
    """Of those that moved in the same row, the one that is listed first."""
    return max(channels, key=lambda channel: total.onset[channel], default=None)


def kind(total: Tally, channel: int, habits: Habits, has_ranges: bool) -> str:
    """What a channel did. `has_ranges` if each row had an expected range of its own."""
    own = Tally(*(column[channel] for column in total))
    out, one_side = own.above + own.below, max(own.above, own.below)
    span = own.last_out + own.first_out + 1 if out else 0
    # An alarm outlasts its cause, so a symptom need not fill it.
    if own.blank >= max(own.rows / 3, out, 1):
        return "missing"
    if own.still >= max(own.rows / 4, 2):
        return "stuck"
    is_sharp = own.furthest > 1.5 or own.rows <= 2 * _SPIKE_ROWS
    if is_sharp and 0 < span <= _SPIKE_ROWS:
        return "spike"
    is_steady = span > _SPIKE_ROWS and one_side >= max(0.7 * min(span, own.rows), 0.85 * out)
    if not is_steady and own.rough >= max(0.15 * own.rows, 5):
        return "noise"
    if not is_steady and own.furthest > 2 and out <= max(_SPIKE_ROWS, own.rows / 10):
        return "spike"
    follows, partner = habits.sign[channel], int(habits.partner[channel])
    if follows and not has_ranges and own.unseen < own.rows / 4:
        return "relation"
    leans = abs(own.off) >= 0.3 * own.rows and abs(own.upper_half / own.rows - 0.5) >= 0.3
    if not (is_steady or leans):
        return "pattern"
    # Its values are ordinary ones, and its partner has not gone along.
    is_alone = follows * np.sign(own.off) * total.off[partner] < abs(own.off) / 4
    return "relation" if follows and is_alone and own.unseen < max(out, 1) / 2 else "shift"
