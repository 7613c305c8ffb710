"""Ranking methods over data sets or entities, and which of them the tests tell apart."""

from collections.abc import Sequence

import numpy as np

from experiments.tables.papers.claims import NO, YES
from experiments.tables.papers.table import NOT_RUN, REDUCED, Cell, Claim, Group, Line, Missing, Row
from experiments.tables.significance import Results, differing, friedman, mean_ranks

# With fewer data sets, Wilcoxon's two-sided test cannot reject whatever the results.
FEWEST_SETS = 6
_TITLES = ("rank", "average", "random", "mean score", "Friedman p", "alike up to rank")


def rank_cells(results: Results, corrected: bool) -> list[dict[str, Cell]]:
    """What `plots.critical_differences` draws, for each method in the order given.

    `alike up to rank` is the worst rank up to which no two methods, from this one on, differ.
    """
    ranks, overall = mean_ranks(results), friedman(results)
    order, apart = list(np.argsort(ranks, kind="stable")), differing(results, corrected)
    cells = []
    for first in range(len(results)):
        clique = [first]
        for other in order[order.index(first) + 1 :]:
            if any({other, member} in apart for member in clique):
                break
            clique.append(other)
        cells.append(
            {
                "rank": Cell(ranks[first], style=".2f"),
                "Friedman p": Cell(overall, style=".2g"),
                "alike up to rank": Cell(ranks[clique[-1]], style=".2f"),
            }
        )
    return cells


def ranked(labels: dict[str, Sequence[str]], lines: Sequence[Line]) -> list[Line]:
    """From lines grouped by data set, a group for each metric, of the rows in its `labels`.

    The pairs' tests have no correction, as in TranAD's paper: nine data sets could pass none.
    """
    return [
        line
        for title, own in labels.items()
        for line in _ranked(title, own, [one for one in lines if one.row.label in own])
    ]


def _ranked(title: str, labels: Sequence[str], lines: Sequence[Line]) -> list[Line]:
    cells = {(line.row.label, line.row.group): line.cells for line in lines}
    sets = list(dict.fromkeys(line.row.group for line in lines))
    whole = [
        name for name in sets if all(cells[one, name][title].value is not None for one in labels)
    ]
    used = [line for line in lines if line.row.group in whole]
    machines = tuple(sorted({machine for line in used for machine in line.machines}))
    marks = REDUCED * any(run.reductions for line in used for run in line.row.runs)

    def gather(title: str, names: Sequence[str]) -> Results:
        values = [
            [cells[label, name].get(title, Cell()).value for name in names] for label in labels
        ]
        return np.array(values, float)

    state = "" if len(whole) >= FEWEST_SETS else NOT_RUN
    ours, printed = gather(title, whole), mean_ranks(gather(f"paper {title}", sets))
    controls = {name: gather(f"{name} {title}", whole) for name in ("random", "mean")}
    tested = [] if state else rank_cells(ours, corrected=False)
    shown = []
    for at in np.argsort(printed if state else mean_ranks(ours), kind="stable"):
        own = dict.fromkeys(_TITLES, Cell(state=state))
        if not state:
            own |= tested[at] | {
                "rank": tested[at]["rank"]._replace(marks=marks),
                "average": Cell(ours[at].mean(), marks=marks),
                "random": _average(controls["random"][at]),
                "mean score": _average(controls["mean"][at]),
            }
        own["paper rank"] = Cell() if np.isnan(printed[at]) else Cell(printed[at], style=".2f")
        covered = "" if state else f"{len(whole)} of {len(sets)} sets"
        shown.append(Line(Row(title, labels[at], ()), own, state, covered, "", machines))
    return shown


def _average(values: np.ndarray) -> Cell:
    return Cell(state=NOT_RUN) if np.isnan(values).any() else Cell(values.mean())


def first_alone(text: str, *labels: str) -> Claim:
    """A method, under any of its labels, ranks first and differs from the one that follows it."""

    def test(group: Group) -> str:
        best, second, *_ = group
        own = group[best]
        if own["rank"].value is None:
            raise Missing(own["rank"].state)
        alone = own["alike up to rank"].value == own["rank"].value != group[second]["rank"].value
        return YES if best in labels and alone else NO

    return Claim(text, test)
