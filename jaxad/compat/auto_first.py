"""How `auto`'s first algorithm learns and pools. Its views are today's code, so an edit to those
changes detectors saved in format 1, and their fixtures' test fails."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxad.data.scaling import Values
from jaxad.models.auto import evidence, profile, training, views
from jaxad.models.auto.evidence import ByView, Plan
from jaxad.models.auto.recipe import LINEAR, Spans
from jaxad.models.base.method import Params, Scores, no_times

# A training value is a glitch if it lies this many times the spread of the rest outside them.
_GLITCH_SPREADS, _GLITCH_SHARE = 10, 0.001
_COUNTED_CHANNELS = 8
# The afterglow lifts a score towards this quantile of normal ones, and a little beyond it.
_GLOW_QUANTILE, _GLOW_BEYOND = 0.99, 0.25
_SMALLEST_DROP = 0.05


def learn(runs: Sequence[Values], plan: Plan) -> Params:
    """A profile of `runs`, with the evidence that each fold gets from a profile of the others."""
    rows = np.concatenate(runs)
    outer = math.ceil(_GLITCH_SHARE * len(rows))
    low, median, high = np.sort(rows, axis=0)[[outer, len(rows) // 2, -1 - outer], None]
    reach = np.where(high > low, _GLITCH_SPREADS * (high - low), np.inf)
    rows = np.where((rows < low - reach) | (rows > high + reach), median, rows)
    runs = np.split(rows, np.cumsum([len(run) for run in runs])[:-1])
    nowhere = np.zeros(rows.shape[1], bool)
    units, flag = training.range_units(rows, runs, nowhere)
    pieces = training.sample(runs, [no_times(len(run)) for run in runs], plan.recipe)
    scaled = [views.in_range_units(units, piece.values) for piece in pieces]
    learnt, held_out = training.cross_validated(scaled, flag, nowhere, plan)
    # The first rows of a run have fewer views, and would make normal rows seem too quiet.
    settled = np.concatenate([np.arange(len(run)) for run in scaled]) >= plan.settling(learnt)
    return learnt | units | {"low": np.zeros_like(low[0]), "normal": _summed(held_out)[settled]}


def errors(params: Params, rows: Values, position: int, plan: Plan) -> Values:
    """Each channel's evidence of a fault, for all rows but the first `spans.lead`."""
    (recipe, spans, _), linear = plan, plan.of_kind(*LINEAR)
    step = profile.rows_at_once(rows.shape[1])
    found = np.empty((len(rows) - spans.lead, rows.shape[1]), np.float32)
    for start in range(0, len(found), step):
        part = views.in_range_units(params, rows[start : start + spans.lead + step])
        departures = views.departures(params, part, position + start, spans, linear, recipe)
        by_view = evidence.profiled(params, departures, part, position + start, plan)
        found[start : start + step] = _summed(by_view)
    return found


def _summed(found: ByView) -> Values:
    return np.sum([view.present * one for view, one in found.items()], axis=0)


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
