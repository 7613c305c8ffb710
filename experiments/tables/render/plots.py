"""The plots. Each draws the lines that have results, of which there must be one."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.tables.papers.table import REDUCED, Line, by_group

_OURS, _PLAIN, _CHANCE, _PAPER = "#1f4e8c", "#d9822b", "#8a8a8a", "#222222"
_CURVES = {
    "F1": ("adjusted F1", _OURS, "o-"),
    "random F1": ("adjusted F1, random scores", _OURS, ".:"),
    "mean F1": ("adjusted F1, distance from the mean", _OURS, "x--"),
    "AUC-PR": ("AUC-PR", _PLAIN, "s-"),
    "random AUC-PR": ("AUC-PR, random scores", _PLAIN, ".:"),
    "mean AUC-PR": ("AUC-PR, distance from the mean", _PLAIN, "x--"),
}


def curves(setting: str, lines: Sequence[Line]) -> Figure:
    """Accuracy against the setting that the rows' labels give."""
    figure, panels = _panels(lines, 5.6, 3.6)
    for axes, own in panels:
        for title, (label, colour, style) in _CURVES.items():
            axes.plot(_values(own, title), style, color=colour, label=label)
        axes.set_xticks(range(len(own)), list(map(_label, own)))
        axes.set(xlabel=setting, ylim=(0, 1.03), xlim=(-0.3, len(own) - 0.7))
        axes.grid(axis="y", alpha=0.25)
    return _with_legend(figure, 2)


def bars(lines: Sequence[Line]) -> Figure:
    """Each row's F1 and AUC-PR, with the paper's and the controls' results on them."""
    figure, panels = _panels(lines, 5.0, 1.3 + 0.4 * len({line.row.label for line in lines}))
    for axes, own in panels:
        places = np.arange(len(own))
        for title, shift in (("F1", -0.2), ("AUC-PR", 0.2)):
            label, colour, _ = _CURVES[title]
            axes.barh(
                places + shift, _values(own, title), 0.38, color=colour, alpha=0.7, label=label
            )
            for source, name, style in (
                ("paper", "published", "D"),
                ("random", "random scores", "x"),
                ("mean", "distance from the mean", "+"),
            ):
                if f"{source} {title}" in own[0].cells:
                    marked = _values(own, f"{source} {title}")
                    axes.plot(marked, places + shift, style, color=_PAPER, ms=5, label=name)
        axes.set_yticks(places, list(map(_label, own)))
        axes.set(xlim=(0, 1.03), ylim=(len(own) - 0.5, -0.5))
    return _with_legend(figure, 3)


def critical_differences(lines: Sequence[Line]) -> Figure:
    """Mean ranks on an axis, with a bar under each group of methods that do not differ."""
    groups = by_group([line for line in lines if not line.state])
    heights = [1.0 + 0.3 * math.ceil(len(own) / 2) for own in groups.values()]
    figure = Figure(figsize=(7, sum(heights)), layout="constrained")
    panels = figure.subplots(len(groups), 1, squeeze=False, height_ratios=heights)[:, 0]
    for axes, (group, own) in zip(panels, groups.items(), strict=True):
        ranks, reach = _values(own, "rank"), _values(own, "alike up to rank")
        count, half = len(own), math.ceil(len(own) / 2)
        cliques = [at for at in range(count) if reach[at] > max(ranks[at], *reach[:at], 0)]
        for bar, at in enumerate(cliques, start=1):
            axes.plot([ranks[at], reach[at]], [0.4 * bar] * 2, color=_PLAIN, lw=4, zorder=3)
        top, margin = 0.4 * len(cliques) + 0.7, 0.04 * count
        for at, line in enumerate(own):
            # The better half is named on the left, and the outermost first, so no lines cross.
            left = at < half
            edge, depth = (1 - margin, top + at) if left else (count + margin, top + count - 1 - at)
            axes.plot([ranks[at], ranks[at], edge], [0, depth, depth], color=_OURS, lw=1)
            text, side = f" {line.row.label} ({ranks[at]:.2f}) ", "right" if left else "left"
            axes.text(edge, depth, text, ha=side, va="center", parse_math=False)
        axes.set(xlim=(1 - margin, count + margin), ylim=(top + half - 0.5, 0), yticks=[])
        axes.set_xticks(range(1, count + 1))
        axes.xaxis.tick_top()
        axes.spines[["left", "right", "bottom"]].set_visible(False)
        title = f"Mean rank by {group} (Friedman p = {own[0].cells['Friedman p']})"
        axes.set_title(title, size=11)
    return figure


def accuracy_against_time(stressed: Sequence[str], lines: Sequence[Line]) -> Figure:
    """AUC-PR against seconds. Names stand in a column, as the points crowd together."""
    figure, panels = _panels(lines, 5.6, 5.4)
    for axes, every in panels:
        own = sorted(
            (line for line in every if not line.state),
            key=lambda one: one.cells["AUC-PR"].value or 0,
        )
        seconds = np.maximum(_values(own, "training s") + _values(own, "scoring s"), 0.01)
        accuracy = _values(own, "AUC-PR")
        main = np.array([line.row.label in stressed for line in own])
        axes.semilogx(
            seconds[~main], accuracy[~main], "o", color=_OURS, ms=5, label="other methods"
        )
        axes.semilogx(
            seconds[main],
            accuracy[main],
            "D",
            color=_PLAIN,
            ms=6,
            label="the three papers' methods",
        )
        for control, label, style in (
            ("random", "random scores", "--"),
            ("mean", "distance from the mean", ":"),
        ):
            for line in own:
                if line.row.label == control:
                    axes.axhline(
                        line.cells["AUC-PR"].value or 0, color=_CHANCE, ls=style, label=label
                    )
        for at, line in enumerate(own):
            axes.annotate(
                _label(line),
                (seconds[at], accuracy[at]),
                (1.03, (at + 0.5) / len(own)),
                textcoords="axes fraction",
                size=9,
                weight="bold" if main[at] else "normal",
                va="center",
                arrowprops={"arrowstyle": "-", "lw": 0.4, "color": _CHANCE, "relpos": (0, 0.5)},
            )
        axes.set(xlabel="seconds to train and score", ylabel="AUC-PR")
        if waiting := [line.row.label for line in every if line.state]:
            missing = textwrap.fill(f"Not run: {', '.join(waiting)}", 60)
            axes.set_xlabel(f"seconds to train and score\n{missing}")
    return _with_legend(figure, 4)


def _panels(
    lines: Sequence[Line], width: float, height: float
) -> tuple[Figure, list[tuple[Axes, list[Line]]]]:
    groups = list(dict.fromkeys(line.row.group for line in lines if not line.state))
    columns = min(len(groups), 3)
    rows = math.ceil(len(groups) / columns)
    figure = Figure(figsize=(max(6.5, width * columns), height * rows), layout="constrained")
    panels = []
    for at, group in enumerate(groups):
        axes = figure.add_subplot(rows, columns, at + 1)
        own = [line for line in lines if line.row.group == group]
        sampled = any(flag.startswith("--entities") for line in own for flag in _reductions(line))
        note = " (a sample of entities)" if sampled and "sample" not in group else ""
        axes.set_title(group + note, loc="left", size=11)
        axes.spines[["top", "right"]].set_visible(False)
        panels.append((axes, own))
    return figure, panels


def _with_legend(figure: Figure, columns: int) -> Figure:
    handles = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        handles.values(), handles, loc="outside lower center", ncols=columns, frameon=False
    )
    return figure


def _values(lines: Sequence[Line], title: str) -> np.ndarray:
    return np.array([line.cells[title].value for line in lines], float)


def _label(line: Line) -> str:
    if line.state:
        return f"{line.row.label}\n({line.state})"
    shortened = any(not flag.startswith("--entities") for flag in _reductions(line))
    label = line.row.label.strip("`")
    return f"{label} {REDUCED}" if shortened else label


def _reductions(line: Line) -> list[str]:
    return [flag for run in line.row.runs for flag in run.reductions]
