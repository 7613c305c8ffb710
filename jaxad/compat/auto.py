"""The recipes of `auto`'s earlier algorithms, by which today's code scores their detectors."""

import dataclasses
import functools
import math

import numpy as np
from jaxtyping import Float
from scipy.linalg import helmert
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from jaxad.compat import auto_first as first
from jaxad.models.auto import incidents
from jaxad.models.auto.evidence import ByView, Plan
from jaxad.models.auto.incidents import Evidence, Series
from jaxad.models.auto.nearest import Windows
from jaxad.models.auto.recipe import Recipe, Spans, View, Views
from jaxad.models.base.drift import Lulls
from jaxad.models.base.method import Errors, Params

__all__ = ["first", "floor_early_rows", "recipe", "stress_early_range"]

# What each view counted for, in eighths, as present and as lingering evidence. The linear views
# come first, in the order of their saved sharpness.
_FIRST = dict.fromkeys(("peers", "slow_peers", "past", "level", "step"), (1, 0))
_FIRST |= dict.fromkeys(("quick_activity", "activity", "slow_activity"), (1, 0))
_FIRST |= {"stuck": (2, 0), "new_value": (24, 0), "jump": (8, 0)}
_SECOND = {
    **{"peers": (2, 0), "slow_peers": (0, 2), "past": (0, 1), "level": (1, 0), "step": (0, 2)},
    **{"quick_activity": (2, 0), "activity": (0, 1), "slow_activity": (0, 1)},
    **{"stuck": (4, 0), "new_value": (18, 0), "jump": (0, 8), "range": (1, 0), "season": (4, 0)},
    **{"texture": (0, 1), "shape": (0, 2)},
}
_SECOND_OFFLINE = _SECOND | {
    **{"slow_peers": (0, 1), "past": (0, 0), "step": (0, 1), "slow_activity": (0, 2)},
    **{"new_value": (18, 30), "jump": (0, 12), "texture": (0, 4), "shape": (0, 10)},
}
_SEGMENTS, _RESOLUTION = 8, 0.003
_SHAPE_BASIS = (helmert(_SEGMENTS) / _SEGMENTS**0.5).astype(np.float32)


@dataclasses.dataclass(frozen=True, eq=False)
class _Earlier(Recipe):
    weights: dict[str, tuple[int, int]] = dataclasses.field(default_factory=dict)
    texture_parts: tuple[int, ...] = ()  # their lengths, as parts of the longest window

    def views(self, spans: Spans) -> Views:
        brief, medium, long, _ = spans
        shapes = {
            **{"peers": ("peers", 1), "slow_peers": ("peers", min(8, long))},
            **{"past": ("past", brief), "level": ("level", long), "step": ("step", brief)},
            **{"quick_activity": ("activity", brief), "activity": ("activity", medium)},
            **{"slow_activity": ("slow_activity", long), "new_value": ("new_value", medium)},
            **{"jump": ("jump", 2 * medium)},
        }
        views = []
        for name, eighths in self.weights.items():
            present, lingering = (one / 8 for one in eighths)
            if name in ("texture", "shape"):
                parts = self.texture_parts if name == "texture" else (1,)
                lengths = [spans.cycle // part for part in parts if spans.cycle // part >= 8]
                views += [View(name, n, present, lingering, n // 4) for n in lengths]
            else:
                views.append(View(*shapes.get(name, (name, 1)), present, lingering))
        # With a short window two linear views may be equal. They read no stride, so it parts them.
        return tuple(
            view._replace(stride=view.stride + views[:at].count(view))
            for at, view in enumerate(views)
        )

    def usual(self, squares: Float[np.ndarray, "time channel"]) -> Float[np.ndarray, " channel"]:
        return 2.5 * np.sqrt(squares.mean(axis=0))


@functools.cache
def recipe(algorithm: int, looks_ahead: bool) -> Recipe:
    """The recipe of algorithm 1 or 2."""
    return _Earlier(
        weights=_FIRST if algorithm == 1 else _SECOND_OFFLINE if looks_ahead else _SECOND,
        texture_parts=(16, 4, 1) if looks_ahead else (16, 4),
        median_baseline=True,
        regresses_all=True,
        places_plainly=True,
        shows_furthest=True,
        features_of=_features_of,
        rank=_rank_looking_ahead if looks_ahead else _rank,
        echo=20 if looks_ahead else 5,
        feature_knee=math.inf,
        window_floor=0.13,
        caution=1.0,
        margin_rows=200,
        crossing_share=0.7,
        release_share=0.25,
        lulls=Lulls(least=0, share=0.125, longest=8, flickering=16),
    )


def _features_of(
    windows: Windows, view: View, recipe: Recipe
) -> Float[np.ndarray, "7 _window channel"]:
    """None depends on the window's level."""
    rows, steps = windows[1:], np.abs(np.diff(windows, axis=0))
    mean, deviation = rows.mean(axis=0), rows.std(axis=0)
    parts = _SEGMENTS if view.kind == "shape" else 2
    means = rows.reshape(parts, -1, *mean.shape).mean(axis=1)
    if view.kind == "shape":
        return np.tensordot(_SHAPE_BASIS, (means - mean[None]) / (deviation[None] + _RESOLUTION), 1)
    sizes = np.sqrt((steps * steps).mean(axis=0)), steps.mean(axis=0), steps.max(axis=0)
    reaches = rows.max(axis=0) - mean, mean - rows.min(axis=0)
    return np.array([deviation, *sizes, *reaches, (means[1] - means[0]) / 2])


def _rank(state: Params, found: Evidence, window: int, recipe: Recipe) -> tuple[Series, Params]:
    """Lingering evidence counts a quarter, and its recent peaks are added."""
    rank = incidents.pooled(found[:, 0] + 0.25 * found[:, 1], recipe)
    lingering, state = incidents.pooled(found[:, 1], recipe)[:, None], dict(state)
    for name, span, weight in (("short", window // 2 + 1, 1.0), ("long", 2 * window, 0.5)):
        peaks, state[name] = incidents.recent_peaks(state.get(name, {}), lingering, span)
        rank += weight * peaks[:, 0]
    return rank, state


def _rank_looking_ahead(
    state: Params, found: Evidence, window: int, recipe: Recipe
) -> tuple[Series, Params]:
    lingering = incidents.pooled(found[:, 1], recipe).astype(np.float64)
    around = uniform_filter1d(maximum_filter1d(lingering, window // 2 | 1), window | 1)
    around += uniform_filter1d(lingering, 2 * window + 1)
    return incidents.pooled(found[:, 0] + found[:, 1], recipe) + around, {}


def floor_early_rows(params: Params, errors: Errors, position: int) -> None:
    """Until the long windows were filled, a row got at least their usual evidence."""
    early = errors[: max(0, int(params["settling"]) - position), 1]
    np.maximum(early, params["lingering"][None], out=early)


def stress_early_range(found: ByView, position: int, plan: Plan) -> None:
    """In a series' first rows, which fill no window, a value out of range counted five times."""
    [view] = plan.of_kind("range")
    found[view][: max(0, plan.spans.medium - position)] *= 5
