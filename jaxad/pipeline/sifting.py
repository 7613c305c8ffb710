"""Which threshold crossings matter: those in the wanted direction, large enough and not taught."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxad.errors import JaxadError
from jaxad.io.clock import State
from jaxad.pipeline.intervals import LEAST_SHARE, Evidence
from jaxad.pipeline.lessons import Lesson
from jaxad.settings import suggestion

Cells = Bool[np.ndarray, "_row _channel"]

# A channel that has mattered does so for this many more rows, so that one dip parts no interval.
_HELD_ROWS = 8
# A name may have commas and equals signs of its own, as a Prometheus series does.
_ITEM = re.compile(
    r"\s*(?:([^\s,].*?)\s*=)??\s*(\d[\d.]*(?:e[-+]?\d+)?|\.\d+)\s*(%?)\s*(?:,|$)", re.I
)


def min_change_text(given: Any) -> str:
    """A number, a mapping or the flag's text, checked, as the flag's text."""
    text = str(given)
    if isinstance(given, Mapping):
        text = ",".join(f"{name}={size}" for name, size in given.items())
    _items(text)
    return text


def min_change_among(text: str, names: Sequence[str]) -> str:
    """The flag's text, without the items that name other channels than these."""
    known = {name.casefold() for name in names}
    items = (item for item in _ITEM.finditer(text) if not item[1] or item[1].casefold() in known)
    return "".join(item[0] for item in items)


def _items(text: str) -> list[tuple[str | None, float, bool]]:
    """Each item's channel if it names one, its size, and whether that is a percentage."""
    items, position = [], 0
    while position < len(text):
        match = _ITEM.match(text, position)
        if not match or match[2].count(".") > 1 or not math.isfinite(float(match[2])):
            raise JaxadError(
                f"min_change has {text[position:]!r}, which must be a size of 0 or more,"
                " as in latency=5,errors=10%"
            )
        items.append((match[1], float(match[2]), bool(match[3])))
        position = match.end()
    return items


class LeastChange(NamedTuple):
    """How far from the middle of its expected range a reading must be. It must reach both."""

    size: Float[np.ndarray, " channel"]
    share: Float[np.ndarray, " channel"]

    @classmethod
    def of(cls, text: str, names: Sequence[str]) -> "LeastChange":
        """From the flag's text. An item without a name is for every channel that is not named."""
        least, plain = np.zeros((2, len(names) + 1)), [name.casefold() for name in names]
        named = np.zeros(len(names), bool)
        for name, size, is_percentage in _items(text):
            channel = len(names)
            if name is not None:
                if name.casefold() not in plain:
                    hint = suggestion(name, names)
                    raise JaxadError(f"min_change names {name!r}, which is not a channel: {hint}")
                channel = names.index(name) if name in names else plain.index(name.casefold())
                named[channel] = True
            least[int(is_percentage), channel] = size / 100 if is_percentage else size
        return cls(*np.where(named[None], least[:, :-1], least[:, -1:]))

    def is_reached(self, values: np.ndarray, low: np.ndarray, high: np.ndarray) -> Cells:
        """Whether each reading has changed enough. A blank has no size, and always has."""
        middle = low / 2 + high / 2
        least = np.maximum(self.size[None], self.share[None] * np.abs(middle))
        return ~(np.abs(values - middle) < least)


class Sieve(NamedTuple):
    """Judges the channels behind each threshold crossing."""

    sign: int  # of the wanted direction, or 0 for both
    least: LeastChange | None
    lessons: Sequence[Lesson]
    highest: Float[np.ndarray, " channel"]  # each channel's score on normal rows

    def wanted(
        self,
        state: State,
        starts: Bool[np.ndarray, " alarm"],
        scores: Float[np.ndarray, "alarm channel"],
        sides: Int[np.ndarray, "alarm channel"],
        evidence: Evidence,
    ) -> tuple[State, Bool[np.ndarray, " alarm"], Cells]:
        """The next state, the crossings to keep, and the channels that may be named for each.

        `starts` marks those that follow a quiet row, and `sides` has where each channel last left
        its range. The state is that of an unbroken alarm.
        """
        assert evidence.readings is not None
        _, values, low, high = evidence.readings.swapaxes(0, 1)
        row = np.arange(len(starts))
        age = row - np.maximum.accumulate(np.where(starts, row, -state.get("age", 0)))
        # The last rows of an alarm are often a lull, in which the worst channel is chance.
        peaks = _highest_so_far(evidence.excess, starts, state.get("peaks"))
        leader = peaks.argmax(axis=1)
        following = {"age": int(age[-1]) + 1, "peaks": peaks[-1]}
        matters, taught = np.ones(values.shape, bool), np.zeros(len(starts), bool)
        if self.least:
            matters = self.least.is_reached(values, low, high)
        if self.lessons:
            leads = leader[:, None] == np.arange(values.shape[1])[None]
            has_led = _highest_so_far(leads, starts, state.get("led"))
            strays = np.stack([one.is_broken_by(values, scores) for one in self.lessons], axis=1)
            has_strayed = _highest_so_far(strays, starts, state.get("strayed"))
            following |= {"led": has_led[-1], "strayed": has_strayed[-1]}
            for index, lesson in enumerate(self.lessons):
                # An alarm that outdoes a burst is a fault to its end. A lasting change never ends.
                is_broken = (has_strayed if math.isfinite(lesson.rows) else strays)[:, index]
                holds = has_led[:, lesson.channels].any(axis=1) & (age < lesson.rows) & ~is_broken
                holds &= (has_led | (sides != 0))[:, lesson.moved].any(axis=1)
                matters &= ~holds[:, None] | (scores > lesson.scores[None])
                taught |= holds
        ages = np.where(matters, age[:, None], -np.inf)
        mattered = _highest_so_far(ages, starts, state.get("mattered"))
        following["mattered"], matters = mattered[-1], age[:, None] - mattered <= _HELD_ROWS
        # A large change in one channel must not hide a clear one in another.
        clear = (scores > self.highest[None]) & ((values < low) | (values > high))
        attributed = peaks >= LEAST_SHARE * peaks.max(axis=1, keepdims=True)
        backed = clear | taught[:, None] | (attributed & matters[row, leader][:, None])
        # A channel inside its range leans one way, which counts only if none has left its own.
        leans = np.where(values < low / 2 + high / 2, -1, 1)
        directions = np.where((attributed & (sides != 0)).any(axis=1, keepdims=True), sides, leans)
        directions = np.where(sides != 0, sides, directions)
        wanted = matters & (directions == self.sign) if self.sign else matters
        return following, (wanted & backed).any(axis=1), wanted


def _highest_so_far(
    values: np.ndarray, starts: Bool[np.ndarray, " alarm"], before: np.ndarray | None
) -> np.ndarray:
    """Each column's running maximum, afresh from each start."""
    borders: Int[np.ndarray, " run"] = np.flatnonzero(starts[1:]) + 1
    parts = [np.maximum.accumulate(part, axis=0) for part in np.split(values, borders)]
    if before is not None and not starts[0]:
        parts[0] = np.maximum(parts[0], before[None])
    return np.concatenate(parts)
