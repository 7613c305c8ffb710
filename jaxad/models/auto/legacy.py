"""Version 1 of `auto`, kept so that detectors saved with it score as they did.

It shares `views` and `profile` with today's version, so an edit to those changes old detectors.
"""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxad.data.scaling import Values
from jaxad.models.auto import profile, views
from jaxad.models.auto.profile import Stretch
from jaxad.models.auto.views import Spans
from jaxad.models.base.method import Params, Scores

# Past this size, training uses evenly spread stretches.
_SAMPLE_VALUES, _SAMPLE_ROWS = 2**22, 2048
_COUNTED_CHANNELS = 8
# The afterglow lifts a score towards this quantile of normal ones, and a little beyond it.
_GLOW_QUANTILE, _GLOW_BEYOND = 0.99, 0.25
_SMALLEST_DROP = 0.05


def learn(runs: Sequence[Values], spans: Spans) -> Params:
    """A profile of `runs`, with the evidence that each fold gets from a profile of the others."""
    raw = _sampled(profile.stretches(runs, spans.lead), runs)
    median, fence = profile.fences(np.concatenate([rows[spans.lead :] for rows, _ in raw]))

    def cleaned(rows: Values) -> Values:
        return np.where((rows < fence[:1]) | (rows > fence[1:]), median[None], rows)

    step = profile.rows_at_once(len(median))
    parts = [run[start : start + step] for run in runs for start in range(0, len(run), step)]
    # A rare value may have missed the sample, so the kind of each channel comes from all rows.
    ends = np.array([(rows.min(axis=0), rows.max(axis=0)) for rows in map(cleaned, parts)])
    low, high = ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)
    flag = np.ones(len(low), bool)
    for rows in map(cleaned, parts):
        flag &= ((rows == low[None]) | (rows == high[None])).all(axis=0)
    units = {"offset": low, "range": np.where(high > low, high - low, 1)}

    stretches = [
        Stretch(profile.in_range_units(units, cleaned(rows)), start) for rows, start in raw
    ]
    learnt, held_out = profile.cross_validate(stretches, flag, spans)
    # The first rows of a run have fewer views, and would make normal rows seem too quiet.
    settled = profile.settling_rows(learnt, spans)
    normal = [
        _evidence(others, values, position, spans)[max(0, settled - position) :]
        for others, (values, position) in zip(held_out, stretches, strict=True)
    ]
    extent = {"low": np.zeros_like(low), "high": (high > low).astype(np.float32)}
    return learnt | units | extent | {"normal": np.concatenate(normal)}


def _sampled(stretches: list[Stretch], runs: Sequence[Values]) -> list[Stretch]:
    share = max(_SAMPLE_ROWS, _SAMPLE_VALUES // runs[0].shape[1]) / sum(map(len, runs))
    if share >= 1:
        return stretches
    count = max(profile.FOLDS, math.ceil(share * len(stretches)))
    kept = np.linspace(0, len(stretches) - 1, count).round().astype(int)
    return [stretches[index] for index in kept]


def errors(params: Params, rows: Values, position: int, spans: Spans) -> Values:
    """Each channel's evidence of a fault, for all rows but the first `spans.lead`."""
    step = profile.rows_at_once(rows.shape[1])
    found = np.empty((len(rows) - spans.lead, rows.shape[1]), np.float32)
    for start in range(0, len(found), step):
        part = profile.in_range_units(params, rows[start : start + spans.lead + step])
        found[start : start + step] = _evidence(params, part, position + start, spans)
    return found


def _evidence(learnt: Params, values: Values, position: int, spans: Spans) -> Values:
    found = views.evidence(learnt, views.departures(learnt, values, position, spans)).mean(axis=0)
    found *= views.channel_weights(learnt)[None]
    found += views.stuck(learnt, values, position, spans)
    lasting, blips = views.new_values(learnt, values, position, spans)
    return found + (lasting + blips)


def warm_up(spans: Spans) -> int:
    """The earlier rows whose evidence `combine` needs."""
    return spans.lead + _glow_rows(spans)


def _glow_rows(spans: Spans) -> int:
    return (spans.long - 1) // 2


def calibrate(normal: Values, spans: Spans) -> Params:
    """What `combine` should know about the evidence in normal rows."""
    pooled = _pooled(_faded(np.pad(normal, ((spans.lead, 0), (0, 0))), spans.history))
    median, high = np.quantile(pooled, [0.5, _GLOW_QUANTILE]).astype(np.float32)
    return {"high": high, "spread": high - median}


def combine(calibration: Params, evidence: Values, spans: Spans) -> Scores:
    """Score all rows but the first `warm_up`."""
    pooled, glow_rows = _pooled(_faded(evidence, spans.history)), _glow_rows(spans)
    now, spread = pooled[glow_rows:], calibration["spread"]
    # The quiet rows within a fault should outrank normal ones. Plain smoothing would do that
    # too, but would delay alarms and drag them out, so this lift is bounded.
    drop = views.moving(pooled[:, None], glow_rows + 1, len(now), np.maximum)[:, 0] - now
    room = np.maximum(calibration["high"] - now, 0) + _GLOW_BEYOND * spread
    return Scores(now + room * drop / (drop + spread + _SMALLEST_DROP), evidence[warm_up(spans) :])


def _faded(evidence: Values, span: int) -> Values:
    """All rows but the first `span - 1`, with evidence that has lasted `span` rows scaled down,
    so that it counts in all channels together as much as in the worst alone.

    Small drifts in many channels then stop adding up to an alarm, and a lasting fault goes on.
    """
    rows = len(evidence) - span + 1
    lasting = views.moving(evidence, span, rows, np.minimum)
    kept = lasting.max(axis=1) / np.maximum(_pooled(lasting), 1e-9)
    return evidence[-rows:] - lasting * np.maximum(1 - kept, 0)[:, None]


def _pooled(evidence: Values) -> Float[np.ndarray, " time"]:
    """The 1.5-norm of each row's worst channels."""
    if evidence.shape[1] > _COUNTED_CHANNELS:
        evidence = np.partition(evidence, -_COUNTED_CHANNELS, axis=1)[:, -_COUNTED_CHANNELS:]
    return (evidence * np.sqrt(evidence)).sum(axis=1) ** (2 / 3)
