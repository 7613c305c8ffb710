"""What a comparison shows: means with intervals, paired tests, ranks, and every single result."""

import dataclasses
import math
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.tables import significance
from experiments.tables.papers import claims
from experiments.tables.papers.table import (
    ABOVE,
    BELOW,
    NOT_RUN,
    Cell,
    Column,
    Line,
    Row,
    Table,
    by_group,
)
from experiments.tables.render import formats, plots, ranks
from experiments.tables.render.cells import fill
from experiments.tables.runs.store import AT_THE_THRESHOLD, FOR_EACH_ENTITY, Store
from jaxad.cli.console import counted
from jaxad.saving.files import atomic_write, write_text

TITLES = {
    "auc_pr": "AUC-PR",
    "vus_pr": "VUS-PR",
    "auc_roc": "AUC-ROC",
    "best_f1": "best F1",
    "f1": "F1",
    "adjusted_f1": "adjusted F1",
}
_TOGETHER = "all data sets"
_VERDICTS = {
    claims.YES: "better",
    claims.NO: "worse",
    claims.YES_BY_SEEDS: "better, by seeds",
    claims.NO_BY_SEEDS: "worse, by seeds",
}
# A rival's mark, by whether the first method beats it.
_MARKS = {claims.YES: BELOW, claims.NO: ABOVE}


class Shown(NamedTuple):
    """One of the report's tables."""

    table: Table
    lines: list[Line]


def table_of(rows: Sequence[Row], metrics: Sequence[str]) -> Table:
    """The comparison as a table, with a group for each data set. Its first row is tested."""
    return Table("compare", "table", "", "", rows, [Column(TITLES[one], one) for one in metrics])


def write(table: Table, store: Store, over_seeds: bool, folder: Path) -> str:
    """Write the tables and the plot. Gives the Markdown."""
    lines = [_without_reason(line) for line in fill(table, store)]
    groups = by_group(lines)
    together = {_TOGETHER: _together(lines)} if len(groups) > 1 else {}
    duels = {
        (name, column.title): _duels(own, column.title)
        for name, own in (groups | together).items()
        for column in table.columns
    }
    means = _means(table, groups, duels, over_seeds)
    tests = _tests(table, lines[0].row.label, duels)
    parts = []
    for one in (means, tests):
        write_text(folder / f"{one.table.name}.tex", formats.latex(*one))
        write_text(folder / f"{one.table.name}.csv", formats.as_csv(one.lines))
        note = " ".join([one.table.note, *formats.footnotes(one.lines)])
        parts += [f"## {formats.as_markdown(one.table.title)}", formats.markdown(one.lines)]
        parts.append(formats.wrap(formats.as_markdown(note)))
    parts += _ranks([*(groups | together).values()][-1], table.columns[0].title, folder)
    parts += map(formats.wrap, formats.measured_on(lines))
    text = "\n\n".join(parts) + "\n"
    write_text(folder / "table.md", text)
    return text


def results_csv(rows: Sequence[Row], store: Store, names: Mapping[str, str]) -> str:
    """A record for each method, data set, entity and seed. `names` gives each label's method."""
    records: list[Sequence[object]] = [("model", "dataset", "entity", "seed", *FOR_EACH_ENTITY)]
    for row in rows:
        for run in (run for run in row.runs if run.key in store):
            for entity, found in store[run.key]["by_entity"].items():
                place = names[row.label], run.settings["dataset"], entity, run.settings["seed"]
                records.append((*place, *map(found.get, FOR_EACH_ENTITY)))
    return formats.csv_text(records)


def _without_reason(line: Line) -> Line:
    """Here a run that is not stored has failed, whatever data the packaged results lacked."""
    if not line.state:
        return line
    return line._replace(state=NOT_RUN, cells=dict.fromkeys(line.cells, Cell(state=NOT_RUN)))


def _together(lines: Sequence[Line]) -> list[Line]:
    """A line for each method, whose cells have the entities of all the data sets."""
    joined = []
    for label in dict.fromkeys(line.row.label for line in lines):
        own, cells = [line for line in lines if line.row.label == label], {}
        for title in own[0].cells:
            parts = [line.cells[title] for line in own]
            if lacking := [cell for cell in parts if cell.value is None]:
                cells[title] = lacking[0]
                continue
            by_entity = {name: value for cell in parts for name, value in cell.by_entity.items()}
            rule = tuple(cell.rule for cell in parts)
            mean = statistics.fmean(by_entity.values())
            cells[title] = Cell(mean, by_entity=by_entity, rule=rule)
        joined.append(Line(Row(_TOGETHER, label, ()), cells, "", "", "", ()))
    return joined


def _duels(lines: Sequence[Line], title: str) -> dict[str, claims.Duel]:
    """The first line against each other one, by that one's label."""
    ours, rivals = lines[0].cells[title], {line.row.label: line.cells[title] for line in lines[1:]}
    tested = {label: cell for label, cell in rivals.items() if None not in (ours.value, cell.value)}
    found = dict(zip(tested, claims.duels(ours, list(tested.values())), strict=True))
    return {
        label: found.get(label, claims.Duel(ours.state or cell.state, None))
        for label, cell in rivals.items()
    }


def _means(
    table: Table,
    groups: Mapping[str, Sequence[Line]],
    duels: Mapping[tuple[str, str], Mapping[str, claims.Duel]],
    over_seeds: bool,
) -> Shown:
    """A row for each method. The columns are the data sets or, with only one, the metrics."""
    cells: dict[tuple[str, str], dict[str, Cell]] = {}
    for column in table.columns:
        for name, own in groups.items():
            group, title = (column.title, name) if len(groups) > 1 else ("", column.title)
            values = [line.cells[column.title].value for line in own]
            best = max((value for value in values if value is not None), default=None)
            for line in own:
                cell = line.cells[column.title]
                if cell.value is not None:
                    duel = duels[name, column.title].get(line.row.label)
                    by_entity = list(cell.by_entity.values())
                    sample = cell.by_seed if over_seeds or len(by_entity) < 2 else by_entity
                    cell = cell._replace(
                        spread=significance.half_interval(sample),
                        marks=cell.marks + (_MARKS.get(duel.outcome, "") if duel else ""),
                        best=cell.value == best,
                    )
                cells.setdefault((group, line.row.label), {})[title] = cell
    lines = [Line(Row(*place, ()), own, "", "", "", ()) for place, own in cells.items()]
    sets = [f"{name} ({_size(own)})" for name, own in groups.items()]
    title = f"Results on {formats.joined(sets, 'and')}"
    note = _means_note(table, groups, over_seeds, any(_marked(line) for line in lines))
    return Shown(dataclasses.replace(table, title=title, note=note), lines)


def _marked(line: Line) -> bool:
    return any(mark in cell.marks for cell in line.cells.values() for mark in (ABOVE, BELOW))


def _size(lines: Sequence[Line]) -> str:
    count = next((line.entities for line in lines if line.entities), "no")
    return f"{count} {'entity' if count == '1' else 'entities'}"


def _means_note(
    table: Table, groups: Mapping[str, Sequence[Line]], over_seeds: bool, marked: bool
) -> str:
    lines = [line for own in groups.values() for line in own]
    control = next(row.runs[0].settings for row in table.rows if row.label == "mean")
    usual = len(next(row.runs for row in table.rows if row.label == "mean"))
    single = [name for name, own in groups.items() if _size(own) == "1 entity"]
    over = "seeds" if over_seeds or len(single) == len(groups) else "entities"
    if single and over == "entities":
        over += f" (on {formats.joined(single, 'and')}, over seeds)"
    said = [
        f"Means over entities and {counted(usual, 'seed')}, ± half the 95% t interval over {over}.",
        "The highest is in bold. The controls, mean and random, use no model.",
    ]
    if fewer := [line for line in lines if not line.state and line.seeds != f"{usual}"]:
        counts = [f"{line.row.label} on {line.row.group} has {line.seeds}" for line in fewer]
        said.append(f"Of seeds, {formats.joined(counts, 'and')}.")
    if marked:
        said.append(
            f"{BELOW} and {ABOVE} are significantly below and above {table.rows[0].label}, by"
            f" Wilcoxon's test over entities with Holm's correction, at {significance.LEVEL}."
        )
    metrics = {column.metric for column in table.columns}
    if not metrics.isdisjoint(AT_THE_THRESHOLD):
        rule = f"{control['threshold_rule']}, at a risk of {control['risk']}"
        said.append(f"F1 is at a label-free threshold: {rule}, unless a row's name sets another.")
    if "best_f1" in metrics:
        said.append("The best F1 has the threshold that the test labels choose.")
    if "adjusted_f1" in metrics:
        said.append("The adjusted F1 counts a whole anomaly as found if one of its rows is.")
    return " ".join(said)


def _tests(
    table: Table, first: str, duels: Mapping[tuple[str, str], Mapping[str, claims.Duel]]
) -> Shown:
    lines = []
    for (name, title), own in duels.items():
        for label, (outcome, gap) in own.items():
            cells = {
                "difference": Cell(gap.lead, gap.interval()[1] - gap.lead) if gap else Cell(),
                "p": Cell(gap.p, style=".2g") if gap else Cell(),
                f"{first} is": Cell(state=_VERDICTS.get(outcome, outcome)),
            }
            lines.append(Line(Row(f"{name}, {title}", label, ()), cells, "", "", "", ()))
    note = (
        f"The difference is {first}'s result less the rival's, ± half its 95% t interval. p is"
        " that of Wilcoxon's signed-rank test over entities, each averaged over its seeds, with"
        " Holm's correction within each group of rows. It is 1 where the ranks and the mean point"
        " opposite ways. A single entity has a t-test over seeds."
        f" In a tie, the interval lies within ±{claims.CLOSE}."
    )
    outcomes = {duel.outcome for own in duels.values() for duel in own.values()}
    if claims.FEW_ENTITIES in outcomes:
        note += " With few entities, no result could pass the test."
    if claims.UNLIKE in outcomes:
        note += " Rivals whose pooling or threshold rules differ are not tested."
    title = f"{first} against each rival"
    return Shown(dataclasses.replace(table, name="tests", title=title, note=note), lines)


def _ranks(lines: Sequence[Line], title: str, folder: Path) -> list[str]:
    """Draws the critical differences over all entities. Gives their part of the Markdown."""
    cells = {line.row.label: line.cells[title] for line in lines if line.cells[title].by_entity}
    rule = next((cell.rule for cell in cells.values()), ())
    cells = {label: cell for label, cell in cells.items() if cell.rule == rule}
    paths = [folder / "ranks.png", folder / "ranks.pdf"]
    if len(cells) < 3:  # Friedman's test needs that many
        for path in paths:
            path.unlink(missing_ok=True)
        return []
    entities = sorted(set.intersection(*(set(cell.by_entity) for cell in cells.values())))
    results = np.array([[cell.by_entity[name] for name in entities] for cell in cells.values()])
    group = f"{title} over {len(entities)} {'entity' if len(entities) == 1 else 'entities'}"
    ranked = [
        Line(Row(group, label, ()), own, "", "", "", ())
        for label, own in zip(cells, ranks.rank_cells(results, corrected=True), strict=True)
    ]
    ranked.sort(key=lambda line: line.cells["rank"].value or 0)
    figure = plots.critical_differences(ranked)
    for path in paths:
        with atomic_write(path) as file:
            figure.savefig(file, format=path.suffix[1:], dpi=200)
    order = [f"{line.row.label} {line.cells['rank']}" for line in ranked]
    note = (
        f"By {group}, 1 being best: {', '.join(order)}. Friedman's p is"
        f" {ranked[0].cells['Friedman p']}. A bar joins methods that Wilcoxon's test does not tell"
        " apart, with Holm's correction over all pairs."
    )
    if not significance.can_reject(len(entities), math.comb(len(cells), 2)):
        note += " With so few entities, no pair could pass it."
    if left_out := [line.row.label for line in lines if line.row.label not in cells]:
        note += f" Left out, for want of a result under the same rules: {', '.join(left_out)}."
    return ["## Mean ranks", formats.wrap(formats.as_markdown(note)), "![Mean ranks](ranks.png)"]
