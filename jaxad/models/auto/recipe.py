"""What `auto` is made of: its views with their weights, and every number that was tuned.

A detector saves its views and their weights. The numbers belong to its `algorithm`, so one that
scoring reads may change only with a new algorithm. `compat/auto.py` has the earlier ones' recipes.
Limits on memory and facts of the calendar are not tuned, and stay beside the code that they serve.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxad.models.base.drift import Lulls

LINEAR = ("peers", "past", "level", "step", "activity", "slow_activity")
NEAREST = ("texture", "shape")
# A saved view has its kind's place in this list, so kinds may only be added at the end.
KINDS = (*LINEAR, *NEAREST, "season", "range", "stuck", "new_value", "jump")


class Spans(NamedTuple):
    """The numbers of rows that the views look at."""

    brief: int
    medium: int
    long: int
    history: int

    @property
    def lead(self) -> int:
        return self.history - 1

    @property
    def cycle(self) -> int:
        """The longest window: a power of two, so that it divides into equal segments."""
        return 2 ** int(math.log2(2 * self.long))


class View(NamedTuple):
    """One way of looking at a channel's last `length` rows, which is taken every `stride` rows.

    Its evidence counts with two weights: as *present* evidence, which ends with its cause, and as
    *lingering* evidence, which a past fault leaves behind.
    """

    kind: str
    length: int
    present: float = 0
    lingering: float = 0
    stride: int = 1

    @property
    def name(self) -> str:
        return f"{self.kind}_{self.length}"

    def needs(self, spans: Spans) -> int:
        """The unbroken rows that it must have seen."""
        extra = {"past": spans.medium, "step": 2 * spans.medium - self.length}
        extra |= dict.fromkeys(("activity", "slow_activity"), 1)
        return self.length + extra.get(self.kind, 0)


Views = tuple[View, ...]
Record = Float[np.ndarray, "view 5"]


def record(views: Views) -> Record:
    """The views as an array that can be saved."""
    return np.array([(KINDS.index(view.kind), *view[1:]) for view in views], np.float64)


def recorded(saved: Record) -> Views:
    """Undo `record`."""
    return _recorded(np.asarray(saved, np.float64).tobytes())


@functools.lru_cache(maxsize=64)
def _recorded(saved: bytes) -> Views:
    return tuple(
        View(KINDS[int(kind)], int(length), present, lingering, int(stride))
        for kind, length, present, lingering, stride in np.frombuffer(saved).reshape(-1, 5).tolist()
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """The tuned numbers. Sizes of values are shares of a channel's range in training."""

    # Rows in the views. `window` is the long span, and each is four times the one before.
    brief: int = 4
    medium: int = 16
    history_windows: int = 4
    # Each row is in this many of a view's compared windows. More cost time and gain nothing.
    overlap: int = 4
    # A shape is this many means. Eight blur a gait or a heartbeat.
    segments: int = 16
    # The short shape is this many times shorter than the long one.
    shape_ratio: int = 4

    # A departure is measured by this quantile of unseen training rows', which a few faults spare.
    usual_quantile: float = 0.99
    # Added to that, and to any spread, so that nothing is infinitely sharp.
    floor: float = 0.01
    # The same for the distance between windows, which is in deviations of their features.
    window_floor: float = 0.2
    # Beyond this many deviations a feature grows as a logarithm, which float32 can still subtract.
    feature_knee: float = 4.0
    # Enough to steady a regression, and too little to blur a close relation.
    ridge: float = 1e-3
    # Training is cut into this many parts: to hold each out, and to see if all of them rise.
    folds: int = 5
    # What has been seen this often is known: a view's rows, a season's cycles.
    repeats: int = 3
    # A slow view reports at most this many times what a quick one sees, so it ends with the fault.
    gate: float = 2.0
    # A value this far outside the training range gives log(2) of evidence.
    notable_excess: float = 0.5
    # Commands and switches fire at will, so a flag's other views count for little.
    flag_weight: float = 0.2
    # The weight of the two views of a new value: a sensor has ten others, and a constant none.
    discrete_weight: float = 4.0
    # The rows by which a value may repeat for longer than it ever did.
    stuck_grace: int = 3
    # The expected range reaches this many deviations. Twice as many are a plain misfit.
    deviations: float = 3.0

    # Windows kept from training: for all channels together, and the fewest and most for one. Many
    # channels make up for few windows.
    references: int = 3072
    fewest_references: int = 64
    most_references: int = 1024
    # A channel keeps as many from the scored rows, up to this many, which span 4,096 rows.
    remembered: int = 128
    # A training window is compared with none within this share of training, as those are its kin.
    apart: float = 0.05

    # What is this many times the next lower value stands apart: a window among its neighbours,
    # a fault in training, a hole in time.
    gap: float = 1.5
    # The share of training rows that may be faults: 5%, and their edges.
    dirt: float = 0.07
    # A fault is this many times the rest's departures; in a bursty channel, their very largest.
    fence: float = 3.0
    # A channel is not bursty if the mean of that top share is within this many medians. It is 3.3
    # for a Gaussian, and 6 for Student's t with 3 degrees of freedom.
    light_tail: float = 4.3
    # Excursions that last are faults up to this many, and a habit if there are more.
    few_faults: int = 6
    # Values rarer than this cannot be a daily job, even at a row a minute.
    rare: float = 5e-4
    # Such a value is a glitch, and a repeated one is stuck, at this many times the rest's reach.
    glitch: float = 10.0
    # Growth is steady if every part rises by this share of the usual rise,
    steady_share: float = 0.4
    # and if all of them together rise by this many deviations.
    least_rise: float = 2.0

    # A period has at least this many rows, as the regression on the past follows shorter ones,
    shortest_period: int = 6
    # and its autocorrelation rises by this much after a dip.
    least_correlation: float = 0.3
    # Peers, a season or a longer period must leave less than this share of a simpler one's error.
    gain: float = 0.8
    # A season must have enough cycles for this share of the training rows.
    coverage: float = 0.9
    # A phase shares its spread with this many on each side, as a job's start varies.
    jitter: int = 2
    # The least spread at a phase: far below `floor`, as quiet hours can be that quiet.
    season_floor: float = 1e-3

    # Only the worst channels count, so that a fault in one is not lost among thousands.
    counted_channels: int = 16
    # One view alarms by itself at this many times the largest departure that its tail suggests,
    sure_margin: float = 1.75
    # and this share more for each e-fold of channels, any of which may do so by chance.
    margin_for_channels: float = 0.1
    # It then counts as up to this many times the level of the default risk.
    surest: float = 1.5
    # So much of a burst's present evidence is taken off the lingering views afterwards. More
    # would cut real faults short. Its sureness counts so much that nearly all is taken off.
    echo: float = 0.5
    sure_echo: float = 8.0
    # Evidence is a logarithm, so on a drifted channel even a gross fault adds little to it.
    least_gain: float = 0.75
    # The threshold is the median over up to this many blocks of at least this many rows, which
    # ignores the faults that are left in training.
    most_blocks: int = 9
    block_rows: int = 500
    # Beyond a block's highest score, its tail is taken to be this many times as long as below it.
    unseen_tail: float = 2.0
    # A short record has not shown all that is normal. With this margin, fresh generated series
    # keep to the risk after a few hundred training rows.
    margin_rows: int = 250
    widest_margin: float = 1.5
    # The threshold is this many times the level of the risk. An alarm is held for further rows,
    # and real rows differ from their training more than its parts differ from each other.
    caution: float = 1.24
    # The same for a model's errors. It has learnt its training rows, and one channel's change
    # leaks into the errors of all.
    model_caution: float = 1.85
    # For a system of constants, whose normal rows have no evidence at all.
    lowest_threshold: float = 0.05
    # An alarm goes on above this share of the way from this quantile of normal rows to the
    # threshold, and through lulls that grow with its length. Ordinary noise ends no lull.
    release_share: float = 0.05
    high_quantile: float = 0.9
    lulls: Lulls = Lulls(0, share=0.25, longest=6, flickering=16, resuming=0.33)  # noqa: RUF009
    # A quiet row ranks with this share of the recent peak added, as it may lie within a fault.
    afterglow: float = 0.2
    # Looking ahead, any row ranks with this many times the peaks around it added.
    halo: float = 2.0

    # What earlier algorithms did in another way.
    crossing_share: float = 1.0  # of the risk
    median_baseline: bool = False
    regresses_all: bool = False
    places_plainly: bool = False  # by least squares alone, and so not in a series' first rows
    shows_furthest: bool = False  # the expectation that is missed most, even from inside it
    features_of: Callable[..., Any] | None = None
    rank: Callable[..., Any] | None = None

    def spans(self, window: int) -> Spans:
        """The spans for a method's `window`."""
        brief, medium = min(self.brief, window), min(self.medium, window)
        return Spans(brief, medium, window, self.history_windows * window)

    def views(self, spans: Spans) -> Views:
        """The views of a new fit. Weights do not carry over between domains, so they are equal."""
        brief, medium, long, _ = spans
        shapes = [n for n in (spans.cycle // self.shape_ratio, spans.cycle) if n >= self.segments]
        windows = [("texture", n) for n in sorted({medium, long} - {brief})]
        windows += [("shape", n) for n in shapes]
        return (
            View("peers", 1, present=1),
            View("past", 1, lingering=1),
            View("step", brief, lingering=1),
            View("slow_activity", long, lingering=1),
            View("texture", brief, present=1),
            *(View(kind, n, lingering=1, stride=self._stride(n)) for kind, n in windows),
            View("season", 1, present=1),
            View("range", 1, present=1),
            View("stuck", 1, present=1),
            View("new_value", medium, present=self.discrete_weight),
            View("jump", 2 * medium, lingering=self.discrete_weight),
        )

    def usual(self, squares: Float[np.ndarray, "time channel"]) -> Float[np.ndarray, " channel"]:
        """Each channel's usual departure, from the squares of those in unseen training rows."""
        rank = round(self.usual_quantile * (len(squares) - 1))
        return np.sqrt(np.partition(squares.T, rank, axis=1)[:, rank])

    def references_for(self, channels: int) -> int:
        """The training windows that each of so many channels keeps."""
        return min(max(self.references // channels, self.fewest_references), self.most_references)

    def _stride(self, length: int) -> int:
        return 2 ** int(math.log2(max(length // self.overlap, 1)))
