"""Finding faults in the training rows, and mending them before anything is learnt.

A fault stands apart: it is far beyond the rest of its channel, with no values in between, or it is
one of a few excursions that last. The spikes of a bursty channel, which come in every size, are
that channel's habit and stay.
"""

import math

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import median_filter

from jaxad.data.scaling import Values
from jaxad.data.windows import stretches
from jaxad.models.auto import profile
from jaxad.models.auto.recipe import Recipe

Cells = Bool[np.ndarray, "_time _channel"]


def mend(rows: Values, residuals: Values, recipe: Recipe) -> tuple[Values, Cells]:
    """`residuals` with their faults replaced, and which cells those were.

    The residuals are those of `rows` from each channel's median, or its season's. Faults are sought
    in them, in departures from the rows around and from the other channels, and in glitches.
    """
    faulty = glitches(residuals, recipe)
    enough = len(residuals) >= recipe.repeats / recipe.dirt
    if enough:
        faulty |= _apart(residuals, recipe)
        for span in (2 * recipe.medium - 1, recipe.brief + 1):
            rest = bridged(rows, faulty)
            around = [median_filter(channel, span, mode="mirror") for channel in rest.T]
            leaps = np.abs(rest - np.stack(around, axis=1))
            # A leap that the season expects is none.
            faulty |= _apart(leaps, recipe) & (recipe.gate * np.abs(residuals) > leaps)
    faulty = _joined(faulty, recipe)
    mended = bridged(residuals, faulty)
    if enough and 1 < residuals.shape[1] <= profile.GROUP_CHANNELS:
        unexplained = _unexplained(mended, recipe)
        mended -= unexplained
        faulty |= unexplained != 0
    return mended, faulty


def common_range(rows: Values, recipe: Recipe) -> Float[np.ndarray, "2 1 channel"]:
    """Each channel's lowest and highest value, without the rare ones."""
    outer = math.ceil(recipe.rare * len(rows))
    return np.sort(rows.T, axis=1)[:, [outer, -1 - outer]].T[:, None]


def glitches(rows: Values, recipe: Recipe) -> Cells:
    """The rare values that lie far outside all the others."""
    low, high = common_range(rows, recipe)
    reach = np.where(high > low, recipe.glitch * (high - low), np.inf)
    return (rows < low - reach) | (rows > high + reach)


def _apart(residuals: Values, recipe: Recipe) -> Cells:
    """The cells whose residual stands apart from the rest of its channel."""
    sizes = np.abs(residuals.T, order="C")
    ranked = np.sort(sizes, axis=1)
    fence = recipe.fence * ranked[:, int((1 - recipe.dirt) * len(residuals))]
    found = np.zeros(sizes.shape, bool)
    # A channel that mostly rests on one value has no spread to measure its bursts by.
    spread = ranked[:, 3 * len(residuals) // 4] > 1e-6 * np.minimum(ranked[:, -1], 1)
    for channel in np.flatnonzero((ranked[:, -1] > fence) & spread):
        tail = ranked[channel, np.searchsorted(ranked[channel], fence[channel], "right") - 1 :]
        clear = tail[1:] > recipe.fence * tail[:-1]
        rest = ranked[channel, : len(residuals) + 1 - len(tail)]
        top = rest[int((1 - recipe.dirt) * len(rest)) :].mean()
        if top <= recipe.light_tail * rest[len(rest) // 2]:
            clear[0] = tail[1] > recipe.gap * tail[0]
        if clear.any():
            found[channel] = sizes[channel] >= tail[1 + clear.argmax()]
        beyond = sizes[channel] > recipe.gap * fence[channel]
        excursions = stretches(_joined(beyond[:, None], recipe)[:, 0])
        lasting = [(a, b) for a, b in excursions if beyond[a:b].sum() >= recipe.brief]
        for start, stop in lasting if len(lasting) <= recipe.few_faults else ():
            found[channel, start:stop] = True
    return found.T


def stuck(rows: Values, recipe: Recipe) -> Cells:
    """The cells of a channel that stood still for far longer than it otherwise does."""
    found = np.zeros(rows.shape, bool)
    repeats = rows[1:] == rows[:-1]
    counts = repeats.sum(axis=0)
    for channel in np.flatnonzero((counts >= recipe.medium) & (counts < len(rows) / 2)):
        starts, stops = stretches(repeats[:, channel]).T
        lengths = stops - starts
        every = np.pad(lengths, (0, max(0, len(rows) - counts[channel] - len(lengths))))
        usual = np.quantile(every, recipe.usual_quantile) + 1
        long = lengths >= max(recipe.medium, recipe.glitch * usual)
        if long.sum() <= recipe.few_faults and lengths[long].sum() <= recipe.dirt * len(rows):
            for start, stop in zip(starts[long], stops[long], strict=True):
                found[start + 1 : stop + 1, channel] = True
    return found


def _unexplained(rows: Values, recipe: Recipe) -> Values:
    """In rows where a channel breaks with the others, its residual from them; 0 elsewhere."""
    centred = rows - np.median(rows, axis=0, keepdims=True)
    faulty = np.zeros(len(rows), bool)
    found = np.zeros_like(rows)
    # The faults bend the first regression, so a second is fitted without the worst rows.
    for _ in range(2):
        kept = centred[~faulty].astype(np.float64)
        covariance = kept.T @ kept / len(kept)
        ridge = (recipe.ridge + rows.shape[1] / len(kept)) * np.diag(covariance) + 1e-12
        precision = np.linalg.inv(covariance + np.diag(ridge))
        residuals = centred @ (precision / np.diag(precision)[None]).astype(np.float32)
        sizes = np.abs(residuals) / (residuals[~faulty].std(axis=0, keepdims=True) + 1e-9)
        worst = sizes.max(axis=1)
        faulty = worst > np.quantile(worst, 1 - recipe.dirt)
    row = np.flatnonzero(_apart(residuals, recipe)[np.arange(len(rows)), sizes.argmax(axis=1)])
    channel = sizes[row].argmax(axis=1)
    found[row, channel] = residuals[row, channel]
    return found * ((centred == 0).mean(axis=0, keepdims=True) < 0.5)


def _joined(faulty: Cells, recipe: Recipe) -> Cells:
    """With the short gaps between a channel's faulty cells filled."""
    joined = faulty.copy()
    for channel in np.flatnonzero(faulty.any(axis=0)):
        marked = np.flatnonzero(faulty[:, channel])
        for index in np.flatnonzero((np.diff(marked) > 1) & (np.diff(marked) <= recipe.brief + 1)):
            joined[marked[index] : marked[index + 1], channel] = True
    return joined


def bridged(values: Values, faulty: Cells) -> Values:
    """With a straight line across each stretch of faulty cells."""
    lined, row = values.copy(), np.arange(len(values))
    for channel in np.flatnonzero(faulty.any(axis=0) & ~faulty.all(axis=0)):
        gap = faulty[:, channel]
        lined[gap, channel] = np.interp(row[gap], row[~gap], values[~gap, channel])
    return lined
