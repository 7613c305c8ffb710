"""The alarms that taught rows excuse.

What alarms in those rows is a *lesson*: the same channels may do as much again, for about as long.
A change that lasts to the end of training is a lesson with no limit on its length.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxad.data.scaling import Values
from jaxad.data.windows import stretches
from jaxad.models.base.method import Params
from jaxad.pipeline.intervals import LEAST_SHARE
from jaxad.pipeline.model import FittedModel

# A change of this many rows at the end of training is the new normal.
LASTING_ROWS = 32
# The next burst may score, and last, this many times as much. Other channels get the second margin.
_MARGIN, _OTHERS_MARGIN, _SPARE_ROWS = 2.0, 1.5, 16


class Lesson(NamedTuple):
    """An alarm that these `channels` lead is excused while it keeps within these bounds."""

    channels: Bool[np.ndarray, " channel"]
    low: Float[np.ndarray, " channel"]
    high: Float[np.ndarray, " channel"]
    scores: Float[np.ndarray, " channel"]
    rows: float
    shift: Float[np.ndarray, " channel"]  # of a lasting change, from what the model expects
    moved: Bool[np.ndarray, " channel"]  # Its other channels were only out of step with these.

    def is_broken_by(self, values: Values, scores: Values) -> Bool[np.ndarray, " _time"]:
        """Whether any of its channels is out of bounds, in each row."""
        beyond = (
            (values < self.low[None]) | (values > self.high[None]) | (scores > self.scores[None])
        )
        return np.asarray(beyond[:, self.channels].any(axis=1))


def lessons_of(model: FittedModel) -> list[Lesson]:
    """What the model's taught rows excuse, at its present sensitivity."""
    return [lesson for rows in model.taught.values() for lesson in lessons_in(model, rows)]


def lessons_in(model: FittedModel, rows: Params) -> list[Lesson]:
    """A lesson for each channel that leads an alarm in some taught rows."""
    wanted, found = slice(int(rows["context"]), None), model.smooth({}, rows["errors"])[0]
    if found.channels is None:
        return []
    values, scores = rows["values"][wanted], found.channels[wanted]
    values = np.where(np.isfinite(values), values, np.nan)
    usual, highest = model.normal_channel_scores
    expected = model.expected(rows["errors"][wanted])
    ranges = model.normal_range[None] if expected is None else expected
    centre = np.broadcast_to(ranges.mean(axis=1), values.shape)
    is_out = (values < ranges[:, 0]) | (values > ranges[:, 1])
    by_leader: dict[int, list[range]] = {}
    alarmed = model.alarms(found)[wanted]
    # A change that the method has learnt raises no alarm, but still moves what is expected.
    is_learnt = "found" in rows and not alarmed.any()
    alarmed |= is_learnt
    for start, stop in stretches(alarmed):
        leader = int((scores[start:stop].max(axis=0) - usual).argmax())
        by_leader.setdefault(leader, []).append(range(start, stop))
    lessons = []
    for alarms in by_leader.values():
        at, longest = np.concatenate(alarms), max(map(len, alarms))
        peaks = scores[at].max(axis=0)
        channels = peaks - usual >= LEAST_SHARE * (peaks - usual).max()
        channels |= (scores[at] > highest[None]).mean(axis=0) > LEAST_SHARE
        shift = np.nan_to_num(np.ma.median(np.ma.masked_invalid(values - centre)[at], 0).filled(0))
        if is_learnt:  # Its scores are chance, and would name every channel.
            sizes = np.abs(shift) / (np.ptp(ranges, axis=1).mean(axis=0) + model.scaler.scale / 1e4)
            channels = sizes >= LEAST_SHARE * sizes.max()
        # An alarm may end because its change was accepted, so the readings have the last word.
        stays = np.abs(values - centre - shift[None]) < np.abs(values - centre)
        goes_on = alarms[-1].stop == len(values) or stays[alarms[-1].stop :, channels].mean() > 0.9
        lasts = bool(rows["at_end"]) and goes_on and len(values) - at[0] >= LASTING_ROWS
        lasts |= "found" in rows
        low, high = model.normal_range
        least = np.fmin(np.fmin.reduce(values), low + np.minimum(shift, 0) * lasts)
        most = np.fmax(np.fmax.reduce(values), high + np.maximum(shift, 0) * lasts)
        moved = channels & (is_out[at].sum(axis=0) > LEAST_SHARE * is_out[at].sum(axis=0).max())
        spare, share = (high - low) / 2, 0 if lasts else 1 / 4
        limit = _MARGIN * longest + _SPARE_ROWS + model.method.padded_rows
        lessons.append(
            Lesson(
                channels,
                least - spare - share * (low - least),
                most + spare + share * (most - high),
                np.where(channels, _MARGIN, _OTHERS_MARGIN) * np.maximum(peaks, highest),
                math.inf if lasts else limit,
                shift * channels * lasts,
                moved if moved.any() and not lasts else channels,
            )
        )
    return lessons


def shifted(
    ranges: Float[np.ndarray, "time 2 channel"], values: Values, lessons: Sequence[Lesson]
) -> Float[np.ndarray, "time 2 channel"]:
    """Expected ranges, moved to the level of a lasting change where a reading is nearer to that."""
    off = values - ranges.mean(axis=1)
    moves = np.zeros(values.shape)
    for lesson in lessons:
        nearer = np.abs(off - lesson.shift[None]) < np.abs(off - moves)
        moves = np.where(nearer, lesson.shift[None], moves)
    return ranges + moves[:, None]
