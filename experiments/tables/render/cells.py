"""Filling a table from the store and from the papers' numbers."""

import csv
import functools
import statistics
from collections.abc import Sequence
from importlib import resources

from experiments.runner.protocols import official_level
from experiments.tables.papers.reductions import lacked_data
from experiments.tables.papers.table import (
    NO_DATA,
    NO_METHOD,
    NOT_RUN,
    PARTIAL,
    REDUCED,
    UNDEFINED,
    Cell,
    Column,
    Line,
    Row,
    Table,
)
from experiments.tables.runs.identity import Run
from experiments.tables.runs.store import AT_THE_THRESHOLD, CONTROLS, Store, Stored, follow

# Marks and spreads on what is not a result of the method would only crowd the line.
_BACKGROUND = {"random", "mean", "data", "settings", "windows", "parameters", "compile_s"}


def fill(table: Table, store: Store) -> list[Line]:
    """The table's lines."""
    if table.same_entities:
        store = _on_the_most_entities(table, store)
    lines = [_line(table, row, store) for row in table.rows]
    return table.derive(lines) if table.derive else lines


def _on_the_most_entities(table: Table, store: Store) -> Store:
    """The table's stored runs, without those that lacked entities which a rival's run had."""
    asked: dict[tuple[str, ...], list[str]] = {}
    for run in (run for row in table.rows for run in row.runs if run.key in store):
        data = tuple(run.settings[name] for name in ("dataset", "convention", "entities"))
        asked.setdefault(data, []).append(run.key)
    kept: dict[str, Stored] = {}
    for keys in asked.values():
        most = max(len(store[key]["data"]["entities"]) for key in keys)
        kept |= {key: store[key] for key in keys if len(store[key]["data"]["entities"]) == most}
    return kept


def _line(table: Table, row: Row, store: Store) -> Line:
    by_dataset: dict[str, list[Run]] = {}
    for run in row.runs:
        by_dataset.setdefault(run.settings["dataset"], []).append(run)
    parts, states = [], set()
    for runs in by_dataset.values():
        if found := [store[run.key] for run in runs if run.key in store]:
            # A user with more files may have rerun only some seeds; the others do not mix in.
            widest = max((one["data"]["entities"] for one in found), key=len)
            parts.append([one for one in found if one["data"]["entities"] == widest])
        else:
            states.add(NO_DATA if lacked_data(runs[0]) else NOT_RUN)
    # An average waits for every data set that can be run, so that all rows cover the same ones.
    state = ""
    if NOT_RUN in states:
        state = NOT_RUN
    elif not parts:
        state = NO_DATA if row.runs else NO_METHOD
    stored = [] if state else [one for part in parts for one in part]
    partial = NO_DATA in states or any(one["data"]["absent"] for one in stored)
    marks = REDUCED * any(run.reductions for run in row.runs) + PARTIAL * partial
    cells = {}
    for column in table.columns:
        if column.tables:
            cells[column.title] = _printed(table.paper, row, column)
        else:
            cells[column.title] = Cell(state=state) if state else _ours(parts, row, column, marks)
    if state:
        return Line(row, cells, state, "", "", ())
    data = stored[0]["data"]
    machines = tuple(sorted({_machine(one) for one in stored if "environment" in one}))
    if len(by_dataset) > 1:
        return Line(row, cells, "", _share(len(parts), len(by_dataset)) + " sets", "", machines)
    entities = _share(1 if row.entity else len(data["entities"]), data["total_entities"])
    return Line(row, cells, "", entities, _share(len(stored), len(row.runs)), machines)


def _ours(parts: Sequence[Sequence[Stored]], row: Row, column: Column, marks: str) -> Cell:
    """The mean and deviation over the seeds or, if there are several, over the data sets."""
    path = column.metric.split(".")
    if path[-2:] == ["paper", "f1"]:
        path = [*path[:-2], *row.f1.split(".")]
    if path[0] == "mean" and any("mean" not in one for part in parts for one in part):
        return Cell(state=NOT_RUN)  # the run is older than this control
    place = ["by_entity", row.entity, ".".join(path)] if row.entity else path
    values = [[follow(one, place) for one in part] for part in parts]
    if any(None in part for part in values):
        return Cell(state=UNDEFINED)
    # An average over data sets has as many seeds as the one with the fewest.
    by_seed = tuple(statistics.fmean(seed) for seed in zip(*values, strict=False))
    shown = values[0] if len(values) == 1 else [statistics.fmean(part) for part in values]
    cell = Cell(
        statistics.fmean(shown),
        style=column.style,
        by_seed=by_seed,
        by_entity={} if row.entity else _by_entity(parts, ".".join(path)),
        rule=tuple(_rule(part[0], path) for part in parts if path[0] not in CONTROLS),
    )
    if not _BACKGROUND.isdisjoint(path):
        return cell
    return cell._replace(spread=statistics.stdev(shown) if len(shown) > 1 else None, marks=marks)


def _by_entity(parts: Sequence[Sequence[Stored]], metric: str) -> dict[tuple[str, str], float]:
    """Each entity's mean over the seeds that stored it. Empty if a data set has no such seed."""
    found = {}
    for part in parts:
        seeds = [one["by_entity"] for one in part]
        if not (seeds := [rows for rows in seeds if metric in next(iter(rows.values()))]):
            return {}
        for name in seeds[0]:
            values = [rows[name][metric] for rows in seeds]
            if None not in values:  # as for an entity without an anomaly
                found[part[0]["settings"]["dataset"], name] = statistics.fmean(values)
    return found


def _rule(stored: Stored, path: Sequence[str]) -> tuple[object, ...]:
    """What decided a metric, besides the method: its pooling, and any threshold."""
    settings, data = stored["settings"], stored["data"]
    pooled = settings["pooled"] and len(data["entities"]) > 1
    protocol = settings["protocol"] if path[0] == "paper" else ""
    if protocol == "usad" or not (protocol or path[0] in AT_THE_THRESHOLD):
        return pooled, protocol
    if protocol == "tranad_released" and (
        level := official_level(settings["dataset"], settings["model"])
    ):
        return pooled, protocol, level
    rule = settings["threshold_rule"]
    tail = settings["tail_level"] if rule == "pot" else None
    per_channel = settings["per_channel"] and data["channels"] > 1
    return pooled, protocol, rule, settings["risk"], tail, per_channel


def _share(count: int, total: int) -> str:
    return f"{count}" if count == total else f"{count} of {total}"


def _machine(stored: Stored) -> str:
    used = stored["environment"]
    versions, devices = used["versions"], used["devices"]
    cores = "one core" if used["cores"] == 1 else f"{used['cores']} cores"
    beside = "" if devices[0] == "cpu" else f" and {len(devices)} x {devices[0]}"
    software = f"jaxad {versions['jaxad']}, jax {versions['jax']}"
    return f"{cores} of {used['processor']}{beside} ({software})"


def _printed(paper: str, row: Row, column: Column) -> Cell:
    numbers = _published(paper)
    for table in column.tables if row.printed else ():
        if (key := (table, *(row.printed or ()), column.metric)) in numbers:
            spread = numbers.get((*key[:-1], column.metric.replace("_mean", "_std")))
            is_mean = column.metric.endswith("_mean")
            return Cell(numbers[key], spread if is_mean else None, style=column.style)
    return Cell()


@functools.cache
def _published(paper: str) -> dict[tuple[str, ...], float]:
    path = resources.files("experiments.published") / f"{paper}.csv"
    with path.open(encoding="utf-8") as file:
        return {
            (row["table"], row["dataset"], row["method"], row["metric"]): float(row["value"])
            for row in csv.DictReader(file)
        }
