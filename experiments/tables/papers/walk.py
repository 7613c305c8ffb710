"""The table that walks from a published cell to an honest result, one advantage at a time."""

from collections.abc import Sequence
from typing import NamedTuple

from experiments.tables.papers import columns
from experiments.tables.papers.table import (
    Cell,
    Column,
    Line,
    Priority,
    Row,
    Table,
    by_group,
    dataset_name,
)
from experiments.tables.render import findings
from experiments.tables.render.formats import joined
from experiments.tables.runs.identity import Run

_PLAIN, _RANKING = "no point adjustment", "no threshold: AUC-PR"
_NOTE = (
    "Each row keeps the changes of those above it. The score is F1, but in the last row, which"
    " needs no threshold. The controls stand in the model's place at every step, so what the"
    " model adds is its lead over them. ± is the standard deviation over seeds."
)


class Step(NamedTuple):
    """One row: its runs, and which of their metrics it shows."""

    label: str
    runs: tuple[Run, ...]
    metric: str = "paper.f1"


def last_steps(runs: tuple[Run, ...]) -> list[Step]:
    """The steps with which every walk ends."""
    return [Step(_PLAIN, runs, "f1"), Step(_RANKING, runs, "auc_pr")]


def table(
    paper: str, printed: str, tables: tuple[str, ...], note: str, steps: dict[str, list[Step]]
) -> Table:
    """The walk on each data set, from the F1 that the paper's `tables` give for `printed`."""
    rows = [
        Row(name, step.label, step.runs, (name, printed), f1=step.metric)
        for dataset, own in steps.items()
        for name in [dataset_name(dataset)]
        for step in own
    ]
    shown = [
        Column("score", "paper.f1"),
        *columns.controls("score", "paper.f1"),
        Column("published", "F1", tables),
    ]
    title = "From the published F1 to an honest result"
    return Table(
        paper,
        "walk",
        title,
        f"{_NOTE} {note}",
        rows,
        shown,
        derive=_published_first,
        summary=_summary,
        priority=Priority.WALK,
    )


def _summary(lines: Sequence[Line]) -> list[str]:
    if not (fall := findings.change(lines, "published", _PLAIN, "score")):
        return []
    last = [line for line in lines if line.row.label == _RANKING and not line.state]
    ours, chance = (
        joined([f"{line.cells[title].value:.2f}" for line in last], "and")
        for title in ("score", "random score")
    )
    return [
        f"With no point adjustment and no use of test data, the published F1 goes {fall}. AUC-PR"
        f" there is {ours}, where random scores get {chance}."
    ]


def _published_first(lines: Sequence[Line]) -> list[Line]:
    """Move the published F1 from its column to a line at the top of each group."""
    shown = []
    for name, own in by_group(lines).items():
        titles = [title for title in own[0].cells if title != "published"]
        cells = dict.fromkeys(titles, Cell()) | {"score": own[0].cells["published"]}
        shown.append(Line(Row(name, "published", ()), cells, "", "", "", ()))
        for line in own:
            shown.append(line._replace(cells={title: line.cells[title] for title in titles}))
    return shown
