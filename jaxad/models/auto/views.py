"""The views that need no references: regressions, moving means, and a channel's set of values.

Every function takes `lead` rows of history before the rows that it scores, with each channel
scaled to run from 0 to 1 in training. The first scored row is row `position` of its series, so
history beyond that many rows is padding. Detectors of every algorithm are scored by this code.
"""

import numpy as np
from jaxtyping import Float

from jaxad.data.scaling import SCALED_LIMIT, Values
from jaxad.data.windows import sliding
from jaxad.models.auto.recipe import Recipe, Spans, View, Views
from jaxad.models.base.method import Params

Departures = Float[np.ndarray, "view time channel"]


def in_range_units(params: Params, rows: Values) -> Values:
    """Rows on the scale where training, without its glitches, runs from 0 to 1."""
    scaled = (rows - params["offset"][None]) / params["range"][None]
    return np.clip(scaled, -SCALED_LIMIT, SCALED_LIMIT, out=scaled)


def moving(values: Values, span: int, rows: int, join: np.ufunc = np.add) -> Values:
    """The sums, or other joins, of the last `rows` windows of `span` rows.

    They are built by doubling. Unlike a running total, that forgets a huge value exactly.
    """
    if rows == 1 and join is not np.add:  # The order matters only to a sum's rounding.
        return join.reduce(values[-span:], axis=0, keepdims=True)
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


def departures(
    profile: Params, values: Values, position: int, spans: Spans, views: Views, recipe: Recipe
) -> Departures:
    """The squared departure from normal in each linear view, or 0 while it would see padding."""
    rows = len(values) - spans.lead
    centred = values - profile["mean"][None]
    centred[: max(0, spans.lead - position)] = 0

    def mean(series: Values, span: int) -> Values:
        return moving(series, span, rows) / span

    def activity(span: int) -> Values:
        steps = np.abs(values[-(rows + span - 1) :] - values[-(rows + span) : -1])
        return np.sqrt(mean(steps, span)) - profile["activity"][None]

    def gated(slow: Values, quick: Values) -> Values:
        return np.maximum(np.minimum(np.abs(slow), recipe.gate * np.sign(slow) * quick), 0)

    found = np.empty((len(views), rows, values.shape[1]), np.float32)
    for own, view in zip(found, views, strict=True):
        count = rows + view.length - 1
        match view.kind:
            case "peers":
                own[:] = mean(unexplained(profile, centred[-count:]), view.length)
            case "past":
                earlier = sliding(centred[-(count + spans.medium) : -1], spans.medium)
                residual = centred[-count:] - np.einsum("tlc,lc->tc", earlier, profile["past"])
                own[:] = np.sqrt(mean(residual * residual, view.length))
            case "level":
                own[:] = gated(mean(centred, view.length), mean(centred, min(8, view.length)))
            case "step":
                real_rows = np.minimum(position + 1 + np.arange(rows), spans.history)
                lately = moving(centred, spans.history, rows) / real_rows[:, None].astype("f4")
                now = mean(centred, view.length)
                own[:] = np.minimum(np.abs(now - lately), recipe.gate * np.abs(now))
            case "activity":
                own[:] = activity(view.length)
            case "slow_activity":
                own[:] = gated(activity(view.length), activity(spans.medium))
        own[: max(0, view.needs(spans) - 1 - position)] = 0
    return np.square(found, out=found)


def evidence(profile: Params, departures: Departures, views: Views, recipe: Recipe) -> Departures:
    """How strongly each view speaks for a fault: about 0.1 when all is well. Works in place."""
    constant = profile["low"] == profile["high"]
    ratios = np.multiply(departures, (profile["sharpness"] * ~constant[None])[:, None], departures)
    for own, view in zip(ratios, views, strict=True):
        if view.kind == "peers":
            # One faulty channel also spoils what its peers expect, but it departs the furthest.
            furthest = (own * ~profile["flag"][None]).max(axis=1, keepdims=True)
            own *= np.minimum(own / np.maximum(furthest, 1e-9), 1)
    # The logarithm lets several views and channels that agree outweigh one that has drifted far.
    ratios += 1  # NumPy's log1p is much slower than its log
    np.log(ratios, out=ratios)
    if profile["flag"].any():
        weights = np.where(profile["flag"], recipe.flag_weight * _flag_share(profile), 1)
        ratios *= weights.astype(np.float32)[None, None]
    return ratios


def _flag_share(profile: Params) -> float:
    """The more flags a system has, the less it means that one of them fires."""
    flags = profile["flag"] & (profile["low"] != profile["high"])
    return 2 / (2 + int(np.count_nonzero(flags)))


def out_of_range(profile: Params, now: Values, recipe: Recipe) -> Values:
    """Evidence that rises steeply, so that a slight drift counts little and a far value much."""
    excess = np.maximum(np.maximum(profile["low"][None] - now, now - profile["high"][None]), 0)
    squares = np.square(np.minimum(excess * ~profile["flag"][None] / recipe.notable_excess, 1e6))
    return np.log(1 + squares * squares)


def stillness(profile: Params, values: Values, position: int, spans: Spans) -> Values:
    """For how many rows each channel has not changed. A flag at rest does not count."""
    row = np.arange(spans.lead, len(values), dtype=np.float32)[:, None]
    changes = values[1:] != values[:-1]
    lately = changes[spans.lead - 1 :: -1]
    before = np.where(lately.any(axis=0), spans.lead - lately.argmax(axis=0), 0)
    before = np.maximum(before, spans.lead - min(position, spans.lead)).astype(np.float32)
    changed_at = np.maximum.accumulate(changes[spans.lead - 1 :] * row, axis=0)
    still = np.minimum(row - np.maximum(changed_at, before[None]), spans.lead)
    at_rest = (values[spans.lead :] > 0.5) == (profile["mean"] > 0.5)[None]
    return still * ~(at_rest & profile["flag"][None])


def stuck(profile: Params, values: Values, position: int, spans: Spans, recipe: Recipe) -> Values:
    """Evidence that a channel has repeated one value for longer than it ever did in training."""
    constant = profile["low"] == profile["high"]
    patience = np.where(constant, np.inf, profile["stillest"] + recipe.stuck_grace).astype("f4")
    overdue = stillness(profile, values, position, spans) / patience[None]
    return np.log(np.maximum(overdue, 1)) ** 2


def new_values(profile: Params, values: Values, position: int, spans: Spans, view: View) -> Values:
    """Evidence from channels that had at most two values, and now have another: from the share of
    the latest rows with such a value ("new_value"), or from a "jump" to one.

    A constant channel has no range to measure a move by, so only time can count.
    """
    rows = len(values) - spans.lead
    found = np.zeros((rows, values.shape[1]), np.float32)
    discrete = np.flatnonzero(profile["flag"] | (profile["low"] == profile["high"]))
    if not discrete.size:
        return found
    low, high = profile["low"][None, discrete], profile["high"][None, discrete]
    recent = values[-(rows + view.length) :, discrete]
    new = np.minimum(np.abs(recent - low), np.abs(recent - high)) > 1e-4 * (high - low)
    new[: max(0, view.length - position)] = False
    if not new.any():
        return found
    if view.kind == "new_value":
        found[:, discrete] = (moving(new.astype(np.float32), view.length, rows) / view.length) ** 2
    else:  # A jump counts twice in its own row, and once for some rows after it.
        jumps = (new[1:] & (recent[1:] != recent[:-1])).astype(np.float32)
        marks = jumps[-rows:] + moving(jumps, view.length, rows, np.maximum)
        found[:, discrete] = _flag_share(profile) * marks
    return found
