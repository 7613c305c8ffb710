"""A Markdown page for each paper, and the files that go with it."""

import collections
import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from experiments.tables.papers.catalogue import PAPERS, every_table
from experiments.tables.papers.claims import CLOSE, MARGIN
from experiments.tables.papers.table import NO_DATA, NOT_RUN, Line, Table, by_group
from experiments.tables.render import findings, formats
from experiments.tables.render.cells import fill
from experiments.tables.render.formats import wrap
from experiments.tables.runs.store import Store
from experiments.tables.significance import LEVEL
from jaxad.saving.files import atomic_write, write_text

_OUTCOMES = (
    "**yes** and **no** rest on Wilcoxon's signed-rank test over entities, each averaged over its"
    f" seeds, at {LEVEL} with Holm's correction over a claim's rivals. *by seeds* marks a t-test"
    " over seeds instead, where there is one entity or no result is stored for each: it says"
    " nothing of other entities. *unclear* passes neither way, and in a *tie* the 95% interval of"
    f" the difference from a rival lies within ±{CLOSE}."
    " *one seed* and *few entities* are too little for any"
    " result to pass. Rivals are tested only under one pooling and one threshold rule. An outcome"
    " is about our runs, in which the heavy baselines are reduced."
)
_REACHES = (
    f"A result *reaches* a published one if its 95% interval over seeds ends at most {MARGIN} below"
    " it, and does not if the whole interval is lower than that."
)
_READING = (
    "Two controls with no model stand beside every result, under the same rules: random scores,"
    " and `mean`, the distance from the training mean. AUC-PR uses every test row and no"
    " adjustment. ± is the standard deviation over seeds, † marks a run that was reduced to save"
    " time, and ‡ one that lacked part of its data."
)


class Filled(NamedTuple):
    """A table with its lines."""

    table: Table
    lines: list[Line]

    @property
    def stem(self) -> str:
        """The name of its files."""
        return f"{self.table.paper}_{self.table.name}"

    @property
    def drawn(self) -> bool:
        """Whether it has a plot, and results to compare in it."""
        return bool(self.table.plot) and sum(not line.state for line in self.lines) > 1

    @property
    def stamp(self) -> str:
        """Goes into the plot's file, whose pixels differ between versions of Matplotlib."""
        return hashlib.sha256(formats.as_csv(self.lines).encode()).hexdigest()


def by_paper(tables: Sequence[Table], store: Store) -> dict[str, list[Filled]]:
    """The tables, filled."""
    papers = collections.defaultdict(list)
    for table in tables:
        papers[table.paper].append(Filled(table, fill(table, store)))
    return dict(papers)


def page(paper: str, tables: Sequence[Filled], for_docs: bool = False) -> str:
    """The findings, the walk, the claims, and then each other table.

    The docs have fewer columns, and no groups without results.
    """
    about = PAPERS[paper]
    parts = [f"# {about.TITLE}", wrap(about.SOURCE)]
    parts += ["\n".join(wrap(text, "- ") for text in findings.summary(tables))]
    parts += [wrap(_waiting(tables))]
    parts += [_section(one, for_docs) for one in tables if one.table.name == "walk"]
    if claims := findings.opening(tables):
        published = any(column.tables for one in tables for column in one.table.columns)
        parts += ["## Claims", claims, wrap(f"{_OUTCOMES} {_REACHES}" if published else _OUTCOMES)]
    parts += ["## Reading the tables", wrap(about.PROTOCOL), wrap(_READING)]
    if for_docs:
        source = (
            "Brackets count the entities. This page is generated from the stored runs. `python -m"
            f" experiments.tables --paper={paper}` prints it with every column, such as precision"
            " and recall: see [Reproducing the papers](../reproducing.md)."
        )
        machines = formats.measured_on([line for one in tables for line in one.lines])
        parts.append(wrap(" ".join([source, *machines])))
    parts += [_section(one, for_docs) for one in tables if one.table.name != "walk"]
    return "\n\n".join(filter(None, parts)) + "\n"


def write_all(papers: Mapping[str, Sequence[Filled]], folder: Path) -> None:
    """Each table as Markdown, CSV and LaTeX, and its plot."""
    for one in (one for tables in papers.values() for one in tables):
        write_text(folder / f"{one.stem}.md", _section(one, False) + "\n")
        write_text(folder / f"{one.stem}.csv", formats.as_csv(one.lines))
        write_text(folder / f"{one.stem}.tex", formats.latex(one.table, one.lines))
        _draw(one, folder)


def write_docs(store: Store, folder: Path) -> None:
    """The page of each paper, and its plots."""
    for paper, tables in by_paper(every_table(), store).items():
        write_text(folder / f"{paper}.md", page(paper, tables, for_docs=True))
        for one in tables:
            _draw(one, folder)


def stale_docs(store: Store, folder: Path) -> list[str]:
    """The files that `write_docs` would change."""
    stale = []
    for paper, tables in by_paper(every_table(), store).items():
        path = folder / f"{paper}.md"
        if not path.exists() or path.read_text("utf-8") != page(paper, tables, for_docs=True):
            stale.append(path.name)
        stale += [f"{one.stem}.png" for one in tables if not _is_current(one, folder)]
    return stale


def _waiting(tables: Sequence[Filled]) -> str:
    """Says how much of the page has not been run, if any."""
    states = [line.state for one in tables for line in one.lines if line.row.runs]
    if not (waiting := states.count(NOT_RUN)):
        return ""
    return (
        f"**{waiting} of the {waiting + states.count('')} rows that have data have not been run"
        " yet**, and say so. `python -m experiments.tables --rerun` makes them."
    )


def _section(one: Filled, for_docs: bool) -> str:
    table, lines = one
    notes = []
    if for_docs:
        states = {name: _state_of_all(own) for name, own in by_group(lines).items()}
        lines = [line for line in lines if not states[line.row.group]]
        for state in (NOT_RUN, NO_DATA):
            if names := [name for name in states if states[name] == state]:
                notes.append(f"{state.capitalize()}: {'; '.join(names)}.")
    parts = [f"## {table.title}", wrap(f"`--table={table.name}`. {table.note}")]
    if table.explain:
        parts.append("\n".join(wrap(item, "- ") for item in table.explain(one.lines)))
    parts.append(findings.grid(findings.split_claims(table, one.lines)[1]))
    if lines:
        parts.append(formats.narrow_markdown(table, lines) if for_docs else formats.markdown(lines))
    notes += formats.footnotes(lines)
    if not for_docs:  # the docs say it once for the whole page
        notes += formats.measured_on(lines)
    parts.append(wrap(" ".join(notes)))
    if one.drawn:
        parts.append(f"![{table.title}]({one.stem}.png)")
    return "\n\n".join(filter(None, parts))


def _state_of_all(lines: Sequence[Line]) -> str:
    """Why none of these lines has a result of ours. Empty if one has."""
    if any(not line.state and line.machines for line in lines):
        return ""
    return NOT_RUN if any(line.state == NOT_RUN for line in lines) else NO_DATA


def _is_current(one: Filled, folder: Path) -> bool:
    path = folder / f"{one.stem}.png"
    if not one.drawn:
        return not path.exists()
    return path.exists() and one.stamp.encode() in path.read_bytes()


def _draw(one: Filled, folder: Path) -> None:
    path = folder / f"{one.stem}.png"
    if _is_current(one, folder):
        return
    if one.table.plot and one.drawn:
        with atomic_write(path) as file:
            figure = one.table.plot(one.lines)
            figure.savefig(file, format="png", dpi=100, metadata={"Comment": one.stamp})
    else:
        path.unlink()
