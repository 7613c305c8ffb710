"""The plot of a run's scores, thresholds and labels. It needs no JAX, so that it starts quickly
in a process of its own: see `drawing.py`."""

import io
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from experiments.runner.drawing import Panel
from jaxad import metrics

SCORE, THRESHOLD, LABELLED = "#1f4e8c", "#c0392b", "#f6d08a"

_MOST_PANELS = 60
_MOST_POINTS = 1500


def as_png(figure: Figure) -> bytes:
    """The figure as the bytes of a PNG file."""
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=100)
    return file.getvalue()


def shade_labels(axes: Axes, labels: Bool[np.ndarray, " time"], first_row: int = 0) -> None:
    """Colour the background of the labelled rows."""
    spans = [(first_row + start - 0.5, stop - start) for start, stop in metrics.events(labels)]
    axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), color=LABELLED, lw=0.8)


def scores_figure(title: str, panels: Sequence[Panel]) -> Figure:
    """A panel for each entity, with scores on a logarithmic scale where they allow one."""
    if len(panels) > _MOST_PANELS:
        title += f" (the first {_MOST_PANELS} of {len(panels)} entities)"
        panels = panels[:_MOST_PANELS]
    columns = 1 if len(panels) <= 5 else 3
    rows = math.ceil(len(panels) / columns)
    height = 1.2 + rows * (1.9 if columns == 1 else 1.35)
    figure = Figure(figsize=(14, height))
    # Fixed margins: matplotlib's automatic layout would take longer than scoring MSL does.
    figure.subplots_adjust(0.055, 0.55 / height, 0.99, 1 - 0.75 / height, 0.1, 0.55)
    logarithmic = all(panel.scores.min() >= 0 for panel in panels)
    for index, panel in enumerate(panels):
        _draw(figure.add_subplot(rows, columns, index + 1), panel, logarithmic)
    figure.text(0.055, 1 - 0.3 / height, title, size=13, weight="bold", parse_math=False)
    figure.supxlabel("test row", size=10, y=0.08 / height)
    figure.supylabel("log10 score" if logarithmic else "score", size=10, x=0.008)
    handles = [
        Line2D([], [], color=SCORE, label="score"),
        Line2D([], [], color=THRESHOLD, ls="--", label="label-free threshold"),
        Line2D([], [], color=THRESHOLD, ls="", marker="|", label="alarm"),
        Patch(color=LABELLED, label="labelled anomaly"),
    ]
    if panels[0].threshold is None:
        del handles[1]
    figure.legend(handles=handles, loc="upper right", ncols=4, frameon=False)
    return figure


def _draw(axes: Axes, panel: Panel, logarithmic: bool) -> None:
    def shown(values: np.ndarray) -> np.ndarray:
        floor = max(float(panel.scores.max()) * 1e-9, 1e-300)
        return np.log10(np.maximum(values.astype(float), floor)) if logarithmic else values

    # The highest score of each stretch stands for it, so that thinning loses no peak.
    starts = np.arange(0, len(panel.scores), -(-len(panel.scores) // _MOST_POINTS))
    shade_labels(axes, panel.labels)
    axes.plot(starts, shown(np.maximum.reduceat(panel.scores, starts)), color=SCORE, lw=0.6)
    if panel.threshold is not None:
        axes.axhline(shown(np.array(panel.threshold)).item(), color=THRESHOLD, ls="--", lw=0.9)
    alarms = starts[np.logical_or.reduceat(panel.alarms, starts)]
    at_top = axes.get_xaxis_transform()
    axes.plot(alarms, np.full(len(alarms), 0.96), "|", color=THRESHOLD, ms=4, transform=at_top)
    axes.set_title(panel.name, loc="left", size=9, y=1, pad=3, parse_math=False)
    axes.set_xlim(0, len(panel.scores))
    axes.margins(y=0.15)
    axes.tick_params(labelsize=8)
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.yaxis.set_major_locator(MaxNLocator(3))
