"""The plot of a run's losses. Like `score_plot.py`, it needs no JAX."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from experiments.runner.drawing import Curves
from experiments.runner.score_plot import SCORE

# Up to this many entities each get a colour and a name.
_MOST_NAMED = 8


def history_figure(title: str, curves: Curves) -> Figure:
    """A panel for each loss, with a line for each entity."""
    width = max(7.0, 0.4 + 4.2 * len(curves))
    figure = Figure(figsize=(width, 3.9))
    # Fixed margins: an automatic layout would take longer than the drawing.
    figure.subplots_adjust(0.8 / width, 0.2, 1 - 0.2 / width, 0.8, 0.25)
    for index, (loss, by_entity) in enumerate(curves.items()):
        axes = figure.add_subplot(1, len(curves), index + 1)
        named = len(by_entity) <= _MOST_NAMED
        style = {"lw": 1.3} if named else {"lw": 0.7, "color": SCORE, "alpha": 0.6}
        every = np.concatenate(list(by_entity.values()))
        known = every[np.isfinite(every)]  # an earlier jaxad kept fewer validation losses
        logarithmic = len(known) > 0 and 0 < 10 * known.min() < known.max()
        lines = []
        for values in by_entity.values():
            shown = np.log10(values) if logarithmic else values
            marker = "." if len(values) <= 20 else ""
            lines += axes.plot(np.arange(1, len(values) + 1), shown, marker=marker, **style)
        axes.set_title(f"log10 {loss}" if logarithmic else loss, size=10, y=1, parse_math=False)
        axes.set_xlabel("epoch", size=9)
        axes.tick_params(labelsize=8)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        axes.yaxis.set_major_locator(MaxNLocator(5))
    figure.text(0.8 / width, 0.92, title, size=13, weight="bold", parse_math=False)
    labels = list(by_entity) if named else [f"each of {len(by_entity)} entities"]
    legend = figure.legend(
        lines[: len(labels)], labels, loc="lower center", ncols=len(labels), frameon=False
    )
    for text in legend.get_texts():
        text.set(size=8, parse_math=False)
    return figure
