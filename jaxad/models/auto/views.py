"""The linear views of each channel, and the evidence drawn from them. Both algorithms use them.

Every function takes `lead` rows of history before the rows that it scores, with each channel
scaled to run from 0 to 1 in training. The first scored row is row `position` of its series, so
history beyond that many rows is padding.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxad.data.scaling import Values
from jaxad.models.base.method import Params

Departures = Float[np.ndarray, "view time channel"]

# A view gives log(2) of evidence at this many times its usual departure.
_NOTABLE = 2.5
# Added to that, as a share of the channel's range, so that no view is infinitely sharp.
_RESOLUTION = 0.01
# A slow view reports at most this many times what a quick one sees now, so it ends with the fault.
_GATE = 2
_FLAG_WEIGHT = 0.2
_STUCK_WEIGHT = 0.25
_STUCK_GRACE_ROWS = 3
_NEW_VALUE_WEIGHT = 3.0


class Spans(NamedTuple):
    """The numbers of rows that the views look at."""

    brief: int
    short: int
    medium: int
    long: int
    history: int

    @classmethod
    def of(cls, window: int) -> "Spans":
        return cls(min(4, window), min(8, window), min(16, window), window, 4 * window)

    @property
    def lead(self) -> int:
        return self.history - 1

    @property
    def needs(self) -> tuple[int, ...]:
        """The real rows that each view needs, in the order of `departures`."""
        brief, short, medium, long, _ = self
        return 1, short, medium + brief, long, 2 * medium, brief + 1, medium + 1, long + 1

    def in_force(self, position: int, rows: int) -> Bool[np.ndarray, "view time"]:
        """Which views have enough real rows behind them."""
        return np.array(self.needs)[:, None] <= position + 1 + np.arange(rows)[None]


def moving(values: Values, span: int, rows: int, join: np.ufunc = np.add) -> Values:
    """The sums, or other joins, of the last `rows` windows of `span` rows.

    They are built by doubling. Unlike a running total, that forgets a huge value exactly.
    """
    blocks, size, done, total = values[-(rows + span - 1) :], 1, 0, None
    while True:
        if span & size:
            part = blocks[done : done + rows]
            total, done = part if total is None else join(total, part), done + size
            if done == span:
                return total
        blocks, size = join(blocks[size:], blocks[:-size]), 2 * size


def in_groups(values: Values, groups: int) -> Float[np.ndarray, "group time member"]:
    """Neighbouring channels in equal groups, the last filled up with zeros."""
    if spare := -values.shape[1] % groups:
        values = np.pad(values, ((0, 0), (0, spare)))
    return values.reshape(len(values), groups, -1).swapaxes(0, 1)


def unexplained(profile: Params, centred: Values) -> Values:
    """Each channel's residual from its regression on the others."""
    grouped = in_groups(centred, len(profile["peers"])) @ profile["peers"]
    return grouped.swapaxes(0, 1).reshape(len(centred), -1)[:, : centred.shape[1]]


def departures(profile: Params, values: Values, position: int, spans: Spans) -> Departures:
    """The squared departure from normal in each view, or 0 while it would look at padding."""
    brief, short, medium, long, history = spans
    rows = len(values) - spans.lead

    def mean(series: Values, span: int) -> Values:
        return moving(series, span, rows) / span

    centred = values - profile["mean"][None]
    centred[: max(0, spans.lead - position)] = 0

    residuals = unexplained(profile, centred[-(rows + short - 1) :])

    count = rows + brief - 1
    residual = centred[-count:].copy()
    for lag, weights in enumerate(profile["past"][::-1], start=1):
        residual -= weights[None] * centred[-count - lag : -lag]

    now = mean(centred, brief)
    real_rows = np.minimum(position + 1 + np.arange(rows), history).astype(np.float32)
    lately = moving(centred, history, rows) / real_rows[:, None]

    steps = np.abs(np.diff(values[-(rows + long) :], axis=0))
    quick, middling, slow = (
        np.sqrt(mean(steps, span)) - profile["activity"][None] for span in (brief, medium, long)
    )
    found = np.stack(
        [
            residuals[-rows:],
            mean(residuals, short),
            np.sqrt(mean(residual * residual, brief)),
            _gated(mean(centred, long), mean(centred, short)),
            np.minimum(np.abs(now - lately), _GATE * np.abs(now)),
            quick,
            middling,
            _gated(slow, middling),
        ]
    )
    if position < max(spans.needs):
        found[~spans.in_force(position, rows)] = 0
    return np.square(found, out=found)


def _gated(slow: Values, quick: Values) -> Values:
    return np.maximum(np.minimum(np.abs(slow), _GATE * np.sign(slow) * quick), 0)


def stillness(profile: Params, values: Values, position: int, spans: Spans) -> Values:
    """For how many rows each channel has not changed. A flag at rest does not count."""
    row = np.arange(1, len(values), dtype=np.float32)[:, None]
    changed_at = np.maximum.accumulate((values[1:] != values[:-1]) * row, axis=0)
    began = max(0, spans.lead - position)
    still = np.minimum((row - np.maximum(changed_at, began))[spans.lead - 1 :], spans.lead)
    at_rest = (values[spans.lead :] > 0.5) == (profile["mean"] > 0.5)[None]
    return still * ~(at_rest & profile["flag"][None])


def sharpness(usual: Float[np.ndarray, "view channel"]) -> Float[np.ndarray, "view channel"]:
    """What to multiply `departures` by, given their mean on normal rows."""
    return ((_NOTABLE * np.sqrt(usual) + _RESOLUTION) ** -2).astype(np.float32)


def evidence(profile: Params, departures: Departures) -> Departures:
    """How strongly each view speaks for a fault: about 0.1 when all is well. Works in place."""
    constant = profile["low"] == profile["high"]
    ratios = np.multiply(departures, (profile["sharpness"] * ~constant[None])[:, None], departures)
    # One faulty channel also spoils what its peers expect, but it departs the furthest.
    from_peers = ratios[:2]
    furthest = (from_peers * ~profile["flag"][None, None]).max(axis=2, keepdims=True)
    from_peers *= np.minimum(from_peers / np.maximum(furthest, 1e-9), 1)
    # The logarithm lets several views and channels that agree outweigh one that has drifted far.
    ratios += 1  # NumPy's log1p is much slower than its log
    return np.log(ratios, out=ratios)


def channel_weights(profile: Params) -> Float[np.ndarray, " channel"]:
    """What each channel's views count for. A flag's count little."""
    return np.where(profile["flag"], _FLAG_WEIGHT * _flag_share(profile), 1).astype(np.float32)


def _flag_share(profile: Params) -> float:
    """The more flags a system has, the less it means that one of them fires."""
    flags = profile["flag"] & (profile["low"] != profile["high"])
    return 1 / (1 + int(np.count_nonzero(flags)) / 2)


def stuck(profile: Params, values: Values, position: int, spans: Spans) -> Values:
    """Evidence that a channel has repeated one value for longer than it ever did in training."""
    constant = profile["low"] == profile["high"]
    patience = np.where(constant, np.inf, profile["stillest"] + _STUCK_GRACE_ROWS)
    overdue = stillness(profile, values, position, spans) / patience[None]
    return _STUCK_WEIGHT * np.log(np.maximum(overdue, 1)) ** 2


def new_values(
    profile: Params, values: Values, position: int, spans: Spans
) -> tuple[Values, Values]:
    """Evidence from channels that had at most two values, and now have another: from the share of
    the latest rows with such a value, and from a jump to one.

    A constant channel has no range to measure a move by, so only time can count.
    """
    rows, memory = len(values) - spans.lead, 2 * spans.medium
    lasting, blips = np.zeros((2, rows, values.shape[1]), np.float32)
    discrete = np.flatnonzero(profile["flag"] | (profile["low"] == profile["high"]))
    if discrete.size:
        low, high = profile["low"][None, discrete], profile["high"][None, discrete]
        recent = values[-(rows + memory) :, discrete]
        new = np.minimum(np.abs(recent - low), np.abs(recent - high)) > 1e-4 * (high - low)
        new[: max(0, memory - position)] = False
        share = moving(new.astype(np.float32), spans.medium, rows) / spans.medium
        lasting[:, discrete] = _NEW_VALUE_WEIGHT * share**2
        # A jump counts twice in its own row, and once for some rows after it.
        jumps = (new[1:] & (recent[1:] != recent[:-1])).astype(np.float32)
        marks = jumps[-rows:] + moving(jumps, memory, rows, np.maximum)
        blips[:, discrete] = _flag_share(profile) * marks
    return lasting, blips
