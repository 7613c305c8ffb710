"""Each view's evidence of a fault in each channel: about 0.1 when all is well."""

import numpy as np
from jaxtyping import Bool, Float

from jaxad.data.scaling import Values
from jaxad.models.auto import growth, nearest, phases, profile, views
from jaxad.models.auto.seasons import Seconds
from jaxad.models.auto.views import Spans
from jaxad.models.base.method import Params

ByView = dict[str, Values]

LINEAR = (
    *("peers", "slow_peers", "past", "level", "step"),
    *("quick_activity", "activity", "slow_activity"),
)
# What each kind of view counts for, in eighths: in the present evidence and in the lingering.
WEIGHTS = {
    "peers": (2, 0),
    "level": (1, 0),
    "quick_activity": (2, 0),
    "range": (1, 0),
    "season": (4, 0),
    "stuck": (16, 0),
    "new_value": (6, 0),
    "slow_peers": (0, 2),
    "past": (0, 1),
    "step": (0, 2),
    "activity": (0, 1),
    "slow_activity": (0, 1),
    "texture": (0, 1),
    "shape": (0, 2),
    "jump": (0, 8),
}
_NOTABLE = 2.5
# A value this share of the training range outside it gives log(2) of evidence. The evidence rises
# steeply, so that a slight drift counts little and a value far out alarms by itself.
_NOTABLE_EXCESS = 0.5
_EXPECTED_DEVIATIONS = 3


def kind(name: str) -> str:
    """A view's name without its window length."""
    return name.rstrip("_0123456789")


def reach(name: str, spans: Spans) -> int:
    """The rows that a lingering view looks at."""
    medium = dict.fromkeys(("activity", "new_value"), spans.medium)
    fixed = medium | {"jump": 2 * spans.medium, "slow_activity": spans.long}
    length = name.rpartition("_")[2]
    return int(length) if length.isdigit() else fixed.get(name, spans.short)


def advance(
    params: Params,
    state: Params,
    rows: Values,
    position: int,
    times: Seconds,
    spans: Spans,
    own: bool = False,
) -> tuple[ByView, Float[np.ndarray, "_time 2 _channel"], Params]:
    """For all rows but the first `spans.lead`: the evidence, the lowest and highest expected
    value, and the next state. `own` says that the rows are the training series itself."""
    state, lead, growing = dict(state), spans.lead, params["slope"] != 0
    given = rows[lead:]
    if growing.any():
        baseline = growth.baseline(rows[:, growing], params["slope"][growing], position, lead)
        earlier = state.get("level", np.zeros((lead, baseline.shape[1]), np.float32))
        rows = rows.copy()
        rows[:, growing] = np.concatenate([earlier, given[:, growing] - baseline])
        state["level"] = rows[-lead:, growing]
    values = profile.in_range_units(params, rows)
    now, varied = values[lead:], ~params["flag"]

    found, unexplained = linear(params, values, position, spans)
    windows, state["nearest"] = nearest.advance(
        params["nearest"], state.get("nearest", {}), values[:, varied], position, len(now), own
    )
    found |= widened(windows, varied)

    # The expectation shown is the one that the value misses by the most deviations.
    miss, deviation = now - params["mean"][None], params["spread"][None]
    peers = params["sharpness"][:1] ** -0.5 / _NOTABLE
    miss, deviation = _further(miss, deviation, unexplained, peers)
    if season := params["season"]:
        chosen = season["channels"]
        centre, spread, state["phases"] = phases.advance(
            season, state.get("phases", {}), now[:, chosen], position, times
        )
        unsettled = (position + np.arange(len(now)) < lead)[:, None] & growing[None, chosen]
        spread = np.where(unsettled, np.float32(np.inf), spread)
        found |= seasonal(season, (now[:, chosen] - centre) / spread, len(varied))
        miss[:, chosen], deviation[:, chosen] = _further(
            miss[:, chosen], deviation[:, chosen], now[:, chosen] - centre, spread
        )
    centre = given - miss * params["range"][None]
    reach = _EXPECTED_DEVIATIONS * deviation * params["range"][None]
    return found, np.stack([centre - reach, centre + reach], axis=1), state


def _further(miss: Values, deviation: Values, other: Values, its: Values) -> tuple[Values, Values]:
    better = np.abs(other) / its * deviation > np.abs(miss)
    return np.where(better, other, miss), np.where(better, its, deviation)


def linear(params: Params, values: Values, position: int, spans: Spans) -> tuple[ByView, Values]:
    """The evidence of the views that need only a profile, and the residuals from the peers."""
    departures = views.departures(params, values, position, spans)
    weighed = views.evidence(params, departures) * views.channel_weights(params)[None, None]
    found = dict(zip(LINEAR, weighed, strict=True))
    found["stuck"] = views.stuck(params, values, position, spans).astype(np.float32, copy=False)
    found["new_value"], found["jump"] = views.new_values(params, values, position, spans)
    now = values[spans.lead :]
    excess = np.maximum(np.maximum(params["low"][None] - now, now - params["high"][None]), 0)
    squares = np.square(np.minimum(excess * ~params["flag"][None] / _NOTABLE_EXCESS, 1e6))
    found["range"] = np.log(1 + squares * squares)
    return found, views.unexplained(params, now - params["mean"][None])


def seasonal(season: Params, residuals: Values, channels: int) -> ByView:
    """The evidence in the seasonal channels' residuals, which are in deviations."""
    found = {"season": np.log(1 + (residuals / _NOTABLE) ** 2)}
    return widened(found, np.isin(np.arange(channels), season["channels"]))


def widened(found: ByView, present: Bool[np.ndarray, " channel"]) -> ByView:
    """Evidence for some channels, with zeros for the others."""
    if present.all():
        return found
    wide = {name: np.zeros((len(one), len(present)), np.float32) for name, one in found.items()}
    for name, one in found.items():
        wide[name][:, present] = one
    return wide
