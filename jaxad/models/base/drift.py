"""Following drift in channel scores, and holding an alarm through the lulls of one incident.

Both are causal. Each takes the state that it last returned, or `{}` at the start of a series.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxad.data.scaling import Values
from jaxad.data.windows import sliding

Tree = dict[str, Any]
Series = Float[np.ndarray, " _time"]
ByChannel = Float[np.ndarray, " _channel"]

# What is added to a method's own calibration: the median score of normal rows, and the usual
# channel scores from which drift is measured.
TYPICAL, USUAL = "typical_row_score", "usual_channel_scores"
BLOCK_ROWS = 32
# A change is accepted once it has filled this many of the remembered blocks.
LASTING_BLOCKS, _REMEMBERED_BLOCKS = 8, 16
# The new state's peak is that of this block, from the highest. The change's onset may top it.
_PEAK_RANK = 4
_USUAL_PEAK_QUANTILE = 0.9
# An alarm ends halfway between this quantile of normal scores and the threshold.
_HIGH_QUANTILE = 0.9
# A change leaks into the other channels' errors, whose peaks would then pass the threshold again
# and again. So while one is accepted, every channel keeps this share of its excess over normal.
_ACCEPTED_SHARE = 0.5


class Lulls(NamedTuple):
    """The rows under the release level that an alarm survives."""

    least: int
    share: float  # of the rows that it has lasted
    longest: int
    flickering: int  # once it has come back, about as strong, after a lull
    # To end a lull, a row must come this share of the way from the release level to the threshold.
    resuming: float = 0


_STEADY = Lulls(least=3, share=0, longest=3, flickering=3)


def calibrate(rows: Series, channels: Values | None) -> Tree:
    """What `quietened` needs of normal scores and, given `channels`, what `accepted` needs."""
    if channels is None:
        return {TYPICAL: np.median(rows)}
    high = {
        "high": np.quantile(channels, _HIGH_QUANTILE, axis=0),
        "high_row": np.quantile(rows, _HIGH_QUANTILE),
    }
    return {TYPICAL: np.median(rows), USUAL: usual_scores(channels) | high}


def usual_scores(normal: Values) -> Tree:
    """Each channel's mean score on normal rows, and a high peak of a block of them."""
    peaks = np.maximum.reduceat(normal, np.arange(0, len(normal), BLOCK_ROWS), axis=0)
    peak = np.quantile(peaks, _USUAL_PEAK_QUANTILE, axis=0)
    return {"mean": normal.mean(axis=0, dtype=np.float64), "peak": peak}


def follow(usual: Tree, state: Tree, scores: Values, least_gain: float = 0) -> tuple[Values, Tree]:
    """Score each channel against its recent state, where that has long been worse than normal.

    The recent mean is moved to the usual mean, and recent peaks are scaled down to the usual
    ones. What lies beyond those peaks is scaled by no less than `least_gain`. No score is raised,
    so a channel that returns to its old state is normal at once.
    """
    if not state:
        blocks = np.tile(usual["mean"].astype(scores.dtype), (_REMEMBERED_BLOCKS, 1))
        state = {"means": blocks, "peaks": blocks, "open": scores[:0]}
    rows = np.concatenate([state["open"], scores])
    closed = len(rows) - len(rows) % BLOCK_ROWS
    means, peaks = state["means"], state["peaks"]
    if closed:
        blocks = rows[:closed].reshape(-1, BLOCK_ROWS, rows.shape[1])
        means = np.concatenate([means, blocks.mean(axis=1)])
        peaks = np.concatenate([peaks, blocks.max(axis=1)])

    ranked_means, ranked_peaks = (
        np.sort(sliding(series, _REMEMBERED_BLOCKS), axis=1) for series in (means, peaks)
    )
    usual_mean, usual_peak = usual["mean"][None], usual["peak"][None]
    changed = ranked_peaks[:, -LASTING_BLOCKS] > usual_peak
    remembered = slice(-_REMEMBERED_BLOCKS, None)
    following = {"means": means[remembered], "peaks": peaks[remembered], "open": rows[closed:]}
    if not changed.any():
        return scores.copy(), following
    mean = np.maximum(ranked_means[:, -LASTING_BLOCKS], usual_mean)
    reach, usual_reach = ranked_peaks[:, -_PEAK_RANK] - mean, usual_peak - usual_mean
    wider = changed & (reach > np.maximum(usual_reach, 0))
    gain = np.divide(usual_reach, reach, out=np.ones_like(reach), where=wider)
    offset = np.where(changed, usual_mean - gain * mean, 0)

    block = np.arange(len(state["open"]), len(rows)) // BLOCK_ROWS
    moved = scores * gain.astype(scores.dtype)[block] + offset.astype(scores.dtype)[block]
    beyond = scores - np.where(wider, mean + reach, np.inf).astype(scores.dtype)[block]
    moved += np.maximum(beyond, 0) * np.maximum(least_gain - gain, 0).astype(scores.dtype)[block]
    followed = np.minimum(scores, np.maximum(moved, usual_mean.astype(scores.dtype)))
    return followed, following


@dataclasses.dataclass
class _Alarm:
    """Where the latest alarm began and was last supported, in rows from the part's first."""

    began: float
    supported: float
    peak: float = 0
    flickers: float = 0

    def end(self, lulls: Lulls) -> int:
        earned = int(lulls.share * max(self.supported - self.began - 4, 0))
        lull = lulls.flickering if self.flickers else min(max(earned, lulls.least), lulls.longest)
        return int(self.supported) + lull + 1


def hold(
    state: Tree, strength: Series, threshold: float, release: float, lulls: Lulls = _STEADY
) -> tuple[Bool[np.ndarray, " _time"], Tree]:
    """Which rows alarm: from a crossing of `threshold` until a lull under `release`."""
    alarm = _Alarm(*state.get("alarm", np.array([-1000.0, -1000.0])).tolist())
    alarms, end = np.zeros(len(strength), bool), alarm.end(lulls)
    release = min(release, threshold)
    resumed = release + lulls.resuming * (threshold - release)
    rows = np.flatnonzero(strength > np.float64(release))
    for row, value in zip(rows.tolist(), strength[rows].tolist(), strict=True):
        lull = row - alarm.supported - 1
        if (row > end and value <= threshold) or (lull > 0 and value <= resumed):
            continue
        is_back = 0 < lull <= lulls.flickering and value > max(threshold, alarm.peak / 2)
        if row > end:
            alarms[max(int(alarm.began), 0) : max(end, 0)] = True
            alarm = _Alarm(row, row)
        alarm.supported, alarm.peak = row, max(alarm.peak, value)
        alarm.flickers = max(alarm.flickers, is_back)
        end = alarm.end(lulls)
    alarms[max(int(alarm.began), 0) : max(end, 0)] = True
    rows_ago = alarm.began - len(strength), alarm.supported - len(strength)
    return alarms, {"alarm": np.array([*rows_ago, alarm.peak, alarm.flickers], np.float64)}


def accepted(
    calibration: Tree,
    threshold: float,
    channel_thresholds: ByChannel | None,
    state: Tree,
    rows: Series,
    given: Values,
) -> tuple[Series, Values, Tree]:
    """Any method's row and channel scores, with lasting changes accepted and alarms held.

    In the lull of an alarm, the score that is nearest to its threshold is lifted just over it.
    """
    usual, typical = calibration[USUAL], float(calibration[TYPICAL])
    channels, following = follow(usual, state.get("follow", {}), given)
    mean = usual["mean"][None].astype(channels.dtype)
    damped = np.minimum(channels, mean + _ACCEPTED_SHARE * (channels - mean))
    channels = np.where((channels < given).any(axis=1, keepdims=True), damped, channels)
    # Methods pool channels in their own ways, so a row keeps the share that its channels keep.
    before = np.maximum(given - mean, 0).sum(axis=1)
    after = np.maximum(channels - mean, 0).sum(axis=1)
    lost = np.divide(before - after, before, out=np.zeros_like(before), where=before > 0)
    rows = rows - lost * np.maximum(rows - typical, 0)
    if channel_thresholds is None:
        release = (min(float(usual["high_row"]), threshold) + threshold) / 2
        alarms, holding = hold(state.get("hold", {}), rows, threshold, release)
        lull = alarms & ~(rows > np.float64(threshold))
        rows = np.where(lull, np.nextafter(rows.dtype.type(threshold), np.inf), rows)
    else:
        room = np.maximum(channel_thresholds - usual["high"], 1e-30)[None]
        nearness = 1 + (channels - channel_thresholds[None]) / room  # 0 for a high normal score
        alarms, holding = hold(state.get("hold", {}), nearness.max(axis=1), 1.0, 0.5)
        cells = np.flatnonzero(alarms), nearness[alarms].argmax(axis=1)
        lowest_alarms = np.nextafter(channel_thresholds.astype(channels.dtype), np.inf)
        channels[cells] = np.maximum(channels[cells], lowest_alarms[cells[1]])
    return rows, channels, {"follow": following, "hold": holding}


def padded_ceiling(calibration: Tree, threshold: float) -> float:
    """The highest score of a padded window. A typical one stays the same at every risk."""
    return min(float(calibration[TYPICAL]), threshold)


def quietened(
    calibration: Tree,
    threshold: float,
    channel_thresholds: ByChannel | None,
    rows: Series,
    channels: Values | None,
    count: int,
) -> tuple[Series, Values | None]:
    """The scores, with those of the first `count` rows kept from alarming."""
    rows = rows.copy()
    rows[:count] = capped(rows[:count], padded_ceiling(calibration, threshold))
    if channels is not None and channel_thresholds is not None:
        channels = channels.copy()
        channels[:count] = capped(channels[:count], channel_thresholds)
    return rows, channels


def capped(scores: Float[np.ndarray, "*shape"], thresholds: Any) -> Float[np.ndarray, "*shape"]:
    """The scores, lowered where needed so that none passes its threshold."""
    ceiling = np.asarray(thresholds, scores.dtype)
    ceiling = np.where(ceiling > np.float64(thresholds), np.nextafter(ceiling, -np.inf), ceiling)
    return np.minimum(scores, ceiling.astype(scores.dtype))
