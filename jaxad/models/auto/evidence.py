"""Each view's evidence of a fault in each channel: about 0.1 when all is well."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxad.data.scaling import Values
from jaxad.data.windows import pad_start
from jaxad.models.auto import breaks, growth, nearest, phases, views
from jaxad.models.auto.recipe import LINEAR, NEAREST, Recipe, Spans, View, Views
from jaxad.models.base.method import LOCAL, Params, Times

ByView = dict[View, Values]
Ranges = Float[np.ndarray, "_time 2 _channel"]

# A Gaussian's usual departure, in deviations: about its 99th percentile. Seasons are scaled to it.
USUAL_DEVIATIONS = 2.5
_LARGEST = 30  # evidence whose exponential float32 can still square
_FAINT = 0.1  # a nearness too small to work out, since its square is all that counts


class Plan(NamedTuple):
    """How one detector looks at its rows."""

    recipe: Recipe
    spans: Spans
    views: Views

    def of_kind(self, *kinds: str) -> Views:
        return _of_kind(self.views, kinds)

    def settling(self, params: Params) -> int:
        """The rows at the start of a run in which some view that was learnt is still silent."""
        linear = zip(self.of_kind(*LINEAR), params["sharpness"].any(axis=1), strict=True)
        used = [view for view, learnt in linear if learnt]
        used += [view for view in self.views if view.name in params.get("nearest", ())]
        return max((view.needs(self.spans) - 1 for view in used), default=0)


@functools.lru_cache(maxsize=256)
def _of_kind(every: Views, kinds: tuple[str, ...]) -> Views:
    return tuple(view for view in every if view.kind in kinds)


def advance(
    params: Params,
    state: Params,
    rows: Values,
    position: int,
    times: Times,
    plan: Plan,
    *,
    remember: bool = False,
    own_start: int | None = None,
) -> tuple[ByView, Ranges, Params]:
    """For all rows but the first `spans.lead`: the evidence, the lowest and highest expected
    value, and the next state. The keywords are those of `nearest.advance`."""
    recipe, spans, _ = plan
    state, lead, growing = dict(state), spans.lead, params["slope"] != 0
    skipped, age, state["breaks"] = breaks.advance(
        params.get("pace", {}), state.get("breaks", {}), rows, times, growing
    )
    rows = rows if age is None else np.nan_to_num(rows)
    given = rows[lead:]
    if growing.any():
        baseline = growth.baseline(
            rows[:, growing], params["slope"][growing], position, lead, recipe
        )
        earlier = state.get("level", np.zeros((lead, baseline.shape[1]), np.float32))
        rows = rows.copy()
        rows[:, growing] = np.concatenate([earlier, given[:, growing] - baseline])
        state["level"] = rows[-lead:, growing]
    values = views.in_range_units(params, rows)
    now, varied = values[lead:], ~params["flag"]

    departures = views.departures(params, values, position, spans, plan.of_kind(*LINEAR), recipe)
    found = profiled(params, departures, values, position, plan)
    windows, state["nearest"] = nearest.advance(
        params["nearest"],
        state.get("nearest", {}),
        values if varied.all() else values[:, varied],
        position,
        len(now),
        plan.of_kind(*NEAREST),
        recipe,
        remember=remember,
        own_start=own_start,
    )
    found |= widened(windows, varied)

    miss, deviation = now - params["mean"][None], params["spread"][None]
    if params["season"] or params.get("monthly"):
        off, spread, state["phases"] = _from_seasons(
            params, state.get("phases", {}), now, position, times, skipped, recipe
        )
        # A growing channel's baseline takes a while to settle, and until then it has no season.
        spread[: max(0, lead - position), growing] = np.inf
        found |= dict.fromkeys(plan.of_kind("season"), seasonal(off / spread))
        miss, deviation = _shown(miss, deviation, off, spread, recipe)
    if plan.views[0].kind == "peers":
        off, spread = _from_peers(params, now, miss, deviation, recipe)
        miss, deviation = _shown(miss, deviation, off, spread, recipe)
    if age is not None:
        for view, one in found.items():
            # A texture's first step is from the row before its window.
            needs = view.needs(spans) + (view.kind == "texture") + view.stride - 1
            found[view] = one * (age >= needs)
    centre = given - miss * params["range"][None]
    reach = recipe.deviations * deviation * params["range"][None]
    return found, np.stack([centre - reach, centre + reach], axis=1), state


def _from_peers(
    params: Params, now: Values, miss: Values, deviation: Values, recipe: Recipe
) -> tuple[Values, Values]:
    """How far each value is from what its peers predict, and their deviation.

    `miss` and `deviation` are from each channel's own expectation. A peer that is outside its
    own predicts nothing: a load would read as too low only because its peer rose more.
    """
    with np.errstate(divide="ignore"):  # A channel without peers has no sharpness.
        spread = params["sharpness"][:1] ** -0.5 / USUAL_DEVIATIONS
    off = views.unexplained(params, now - params["mean"][None])
    is_wild = (np.abs(miss) > recipe.deviations * deviation) | (np.abs(now - 0.5) > 0.6)
    if is_wild.any():
        wild = miss * is_wild
        spread = np.where(np.abs(views.unexplained(params, wild) - wild) > spread, np.inf, spread)
    # Nor may they predict what training never saw, for a value that it never saw either.
    is_beyond = ((now > 1) & (off < 0)) | ((now < 0) & (off > 0))
    return off, np.where(is_beyond, np.inf, spread).astype(np.float32)


def _from_seasons(
    params: Params,
    state: Params,
    now: Values,
    position: int,
    times: Times,
    skipped: breaks.Counts,
    recipe: Recipe,
) -> tuple[Values, Values, Params]:
    """How far each value is from its seasons' centre, their deviation, and the next state."""
    off, spread, local = now.copy(), np.full_like(now, np.inf), times[:, LOCAL]
    if monthly := params.get("monthly"):
        added, monthly_spread = phases.in_month(monthly, local)
        off[:, monthly["channels"]] -= added
    if season := params["season"]:
        chosen = season["channels"]
        centre, spread[:, chosen], state = phases.advance(
            season, state, off[:, chosen], position, local, skipped, recipe
        )
        off[:, chosen] -= centre
    if monthly:
        spread[:, monthly["channels"]] = monthly_spread
    return off, spread, state


def _shown(
    miss: Values, deviation: Values, other: Values, its: Values, recipe: Recipe
) -> tuple[Values, Values]:
    """Of two expectations, the one that the value is furthest outside, or else the narrower."""
    inside = 0 if recipe.shows_furthest else recipe.deviations
    first, second = (
        np.maximum(np.abs(off) / spread, inside)
        for off, spread in ((miss, deviation + 1e-20), (other, its))
    )
    better = (second > first) | ((second == first) & (its < deviation))
    return np.where(better, other, miss), np.where(better, its, deviation)


def profiled(
    params: Params, departures: views.Departures, values: Values, position: int, plan: Plan
) -> ByView:
    """The evidence of the views that need only a profile, given the linear ones' departures."""
    (recipe, spans, _), linear = plan, plan.of_kind(*LINEAR)
    found = dict(zip(linear, views.evidence(params, departures, linear, recipe), strict=True))
    for view in plan.views:
        if view.kind == "range":
            found[view] = views.out_of_range(params, values[spans.lead :], recipe)
        elif view.kind == "stuck":
            found[view] = views.stuck(params, values, position, spans, recipe)
        elif view.kind in ("new_value", "jump"):
            found[view] = views.new_values(params, values, position, spans, view)
    return found


def seasonal(residuals: Values) -> Values:
    """The evidence in residuals from a season, which are in deviations."""
    return np.log(1 + (residuals / USUAL_DEVIATIONS) ** 2)


def sure_levels(held_out: ByView, normal: Bool[np.ndarray, " time"], recipe: Recipe) -> Params:
    """For each present view, the squared ratio to the usual departure at which it alarms by itself:
    in one row, and if it lasts, which a channel's habitual spikes do not.

    That is beyond its largest in training by as much again as that is beyond the usual, and by a
    margin. So it is close for a steady channel, and out of reach for a bursty one.
    """
    levels = {}
    for view, found in held_out.items():
        if view.present:
            # The largest of a few hundred rows says little of the tail.
            margin = recipe.sure_margin * (1 + (2 * recipe.margin_rows / normal.sum()) ** 3)
            margin *= 1 + recipe.margin_for_channels * np.log(found.shape[1])
            lasting = views.moving(
                pad_start(found, recipe.brief), recipe.brief + 1, len(found), np.minimum
            )
            largest = view.present * np.array([one[normal].max(axis=0) for one in (found, lasting)])
            squares = np.maximum(np.exp(np.minimum(largest, _LARGEST)) - 1, 1)
            levels[view.name] = np.float32(margin**2) * squares**2
    return levels


def sureness(levels: Params, state: Params, found: ByView, recipe: Recipe) -> tuple[Values, Params]:
    """How near each channel's surest view is to its level, which is 1 there and steeply less below;
    and the next state."""
    present = [view for view in found if view.name in levels]
    now = np.stack([found[view] for view in present], axis=1)
    now *= np.array([view.present for view in present], np.float32)[None, :, None]
    for jump in (one for view, one in found.items() if view.kind == "jump"):
        # A new value is accepted soon after the jump to it.
        now[:, [view.kind == "new_value" for view in present]] *= (jump > 0)[:, None]
    rows, channels = len(now), now.shape[2]
    now = now.reshape(rows, -1)
    # What is there from a series' first row is taken to have lasted.
    before = state.get("recent", now[:1].repeat(recipe.brief, 0))
    following = {"recent": np.concatenate([before, now[-recipe.brief :]])[-recipe.brief :]}
    once, held = np.concatenate([levels[view.name] for view in present], axis=1)
    # Few views of few channels come near their level, and only those are worked out.
    near = np.flatnonzero(now.max(axis=0) > np.log(1 + _FAINT * held))
    nearness = np.zeros((channels, rows), np.float32)
    if len(near):
        recent = np.concatenate([before[:, near], now[:, near]])
        squares = np.exp(np.minimum(recent, 2 * _LARGEST)) - 1
        lasting = views.moving(squares, recipe.brief + 1, rows, np.minimum)
        own = np.maximum(squares[recipe.brief :] / once[None, near], lasting / held[None, near])
        own = np.minimum((own - _FAINT) / (1 - _FAINT), recipe.surest**0.5)
        for channel, one in zip(near % channels, own.T, strict=True):
            np.maximum(nearness[channel], one, out=nearness[channel])
    return np.square(nearness.T), following


def widened(found: ByView, present: Bool[np.ndarray, " channel"]) -> ByView:
    """Evidence for some channels, with zeros for the others."""
    if present.all():
        return found
    wide = {view: np.zeros((len(one), len(present)), np.float32) for view, one in found.items()}
    for view, one in found.items():
        wide[view][:, present] = one
    return wide
