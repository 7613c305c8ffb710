"""The README's two tables, which repeat cells of the papers' pages and of the leaderboard."""

import re
from collections.abc import Sequence

from experiments.tables.papers.catalogue import every_table, select
from experiments.tables.papers.table import NO_DATA, PARTIAL, REDUCED, Line
from experiments.tables.papers.tranad_rows import OFFICIAL
from experiments.tables.render.cells import fill
from experiments.tables.render.formats import cell_texts
from experiments.tables.runs.store import Store

_SETS = ("MSL", "SMAP", "SMD")  # those that all three papers use
# Each paper's row that runs under the protocol of its published cell, and its data sets.
_REPRODUCED = {
    "usad": ("USAD", _SETS),
    "tranad": (OFFICIAL, ("MSL", "SMAP", "NAB", "MBA", "UCR")),
    "anomaly_transformer": ("Anomaly Transformer", _SETS),
}
_F1_COLUMNS = {"Published": "paper F1", "jaxad": "F1", "Random": "random F1", "`mean`": "mean F1"}
_F1_NOTE = (
    "Each cell is an F1 under the paper's own protocol, averaged over seeds. All three protocols"
    " use point adjustment, which counts a whole anomaly as found if one of its rows is flagged."
    " USAD's picks thresholds with the test labels, and that of TranAD's official code reads test"
    " rows. Two controls with no model get the same treatment: random scores, and `mean`, the"
    " distance from the training mean. Brackets count the entities (machines or sensors) that"
    " were run."
)
_DETECTORS = (
    *("auto", "auto_offline", "usad", "tranad", "tranad_released", "knn", "pca", "mean", "random"),
    *("anomaly_transformer, pooled", "pca, pooled", "mean, pooled"),
)
_AUC_NOTE = (
    "Each cell is AUC-PR, the area under the precision-recall curve, averaged over entities and"
    " seeds. It needs no threshold and uses no adjustment. Every method has its default settings."
    " A pooled row has one model for all entities, and the others have one for each."
)
_MARKS = {REDUCED: "was shortened to save time", PARTIAL: "lacked some of the entities"}


def refreshed(readme: str, store: Store) -> str:
    """The README's text, with each `<!-- generated: NAME -->` block written from the store."""
    for name, text in (("reproduction", _reproduction(store)), ("detection", _detection(store))):
        start = f"<!-- generated: {name} -->"
        if found := re.search(f"{start}.*?<!-- end -->", readme, re.DOTALL):
            block = f"{start}\n\n{text}\n\n<!-- end -->"
            readme = readme[: found.start()] + block + readme[found.end() :]
    return readme


def _reproduction(store: Store) -> str:
    rows = [["Method", "Data", *_F1_COLUMNS], ["---", "---", *["--:"] * len(_F1_COLUMNS)]]
    for paper, (label, datasets) in _REPRODUCED.items():
        lines = _lines(paper, "headline", store)
        for dataset in datasets:
            line = lines[dataset, label]
            if line.state != NO_DATA:
                cells = _texts(line, list(_F1_COLUMNS.values()))
                rows.append([label, _counted(dataset, line.entities), *cells])
    return _with_note(rows, _F1_NOTE)


def _detection(store: Store) -> str:
    lines = _lines("leaderboard", "sets", store)
    counts = {name: lines[name, "random"].entities for name in _SETS}
    rows = [["Method", *(_counted(name, counts[name]) for name in _SETS)]]
    rows.append(["---", *["--:"] * len(_SETS)])
    for model in _DETECTORS:
        if ("MSL", model) in lines:
            cells = [_texts(lines[name, model], ["AUC-PR"])[0] for name in _SETS]
            rows.append([re.sub(r"^\w+", r"`\g<0>`", model), *cells])
    return _with_note(rows, _AUC_NOTE)


def _lines(paper: str, name: str, store: Store) -> dict[tuple[str, str], Line]:
    (table,) = select(every_table(), paper, [name])
    return {(line.row.group, line.row.label): line for line in fill(table, store)}


def _texts(line: Line, titles: Sequence[str]) -> list[str]:
    """The cells without their spreads, which the pages have."""
    cells = {title: cell._replace(spread=None) for title, cell in line.cells.items()}
    return cell_texts(line._replace(cells=cells), titles)


def _counted(dataset: str, entities: str) -> str:
    return f"{dataset} ({entities})" if entities else dataset


def _with_note(rows: Sequence[Sequence[str]], note: str) -> str:
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    marks = [f"{mark} The run {meaning}." for mark, meaning in _MARKS.items() if mark in table]
    return f"{table}\n\n{' '.join([note, *marks])}"
