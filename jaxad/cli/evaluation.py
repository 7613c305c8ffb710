"""`jaxad evaluate`."""

import math
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxad import metrics
from jaxad.cli import flags, inputs, options, outputs
from jaxad.cli.commands import Request
from jaxad.cli.console import aligned, counted, printable, tell
from jaxad.errors import JaxadError
from jaxad.pipeline.alarms import Findings
from jaxad.saving.files import as_json

FORMAT_VERSION = 1
_LABEL_CHOSEN = ("best_f1", "best_adjusted_f1")
_SECTIONS = {
    "With no threshold": ("auc_pr", "auc_roc", "vus_pr", "vus_roc"),
    "At the label-free threshold": ("precision", "recall", "f1", "adjusted_f1", "affiliation_f1"),
    "Events, at the label-free threshold": (
        "events_found",
        "detection_delay",
        "false_intervals_per_1000",
    ),
    "At a threshold chosen with the labels, which real use cannot reach": _LABEL_CHOSEN,
}


def evaluate(request: Request) -> None:
    """The metrics of each level, and of random scores that raise as many alarms."""
    wanted = flags.build(options.Evaluation, request.given)
    path, loaded = outputs.destination(request), inputs.load(request, labelled=True)
    monitor = loaded.monitor()
    table = inputs.read(request.paths[1], loaded.reading, loaded.detector.schema)
    labels = table.labels
    if labels is None:
        raise JaxadError(
            f"found no labels in {request.paths[1]}: give --label_column=NAME,"
            " a column that marks each row as normal or anomalous"
        )
    if labels.all() or not labels.any():
        raise JaxadError(
            f"every row of {table.label_column} is {'anomalous' if labels.any() else 'normal'},"
            " and measuring needs both kinds: check --label_column and --anomaly_label"
        )
    step = monitor.whole(table)
    tell(step.notes)
    # Events and delays run along one series, so a fleet's interleaved groups are put end to end.
    positions = np.arange(len(labels))
    order = np.concatenate([positions[run.rows] for run in table.runs()])

    def measure(found: Findings) -> dict[str, float]:
        scores, alarms = found.scores[order], found.alarms[order]
        return metrics.evaluate(labels[order], scores, alarms=alarms, buffer=wanted.buffer)

    results: list[dict[str, Any]] = []
    for varied, ours in zip(loaded.levels.varied, step.levels, strict=True):
        result = {"settings": varied, "detector": measure(ours), "random": measure(_chance(ours))}
        if table.groups is not None:
            results.append(result | {"groups": _by_group(table.groups, labels, ours.alarms)})
        else:
            results.append(result)
    facts = {
        "rows": len(labels),
        "anomalous_rows": int(labels.sum()),
        "events": len(metrics.events(labels[order])),
        "buffer": wanted.buffer,
    }
    if wanted.json:
        about = {"format_version": FORMAT_VERSION, "model": loaded.detector.model, **facts}
        text = as_json(about | {"chosen_with_labels": _LABEL_CHOSEN, "results": results})
    else:
        rows = {
            name + tag: one[key]
            for tag, one in zip(loaded.tags, results, strict=True)
            for name, key in ((loaded.detector.model, "detector"), ("random scores", "random"))
        }
        text = _as_tables(facts, rows)
        if table.groups is not None:
            for tag, one in zip(loaded.tags, results, strict=True):
                text += _group_table(one["groups"], tag)
    with outputs.writer(path) as write:
        write(text + "\n")


def _by_group(
    groups: pd.Categorical, labels: Bool[np.ndarray, " time"], alarms: Bool[np.ndarray, " time"]
) -> list[dict[str, Any]]:
    """Counts of rows for each group. Most groups have no fault, and so no metric."""
    counts = {
        "group": groups,
        "rows": 1,
        "anomalous_rows": labels,
        "true_alarms": alarms & labels,
        "false_alarms": alarms & ~labels,
    }
    return (
        pd.DataFrame(counts).groupby("group", observed=True).sum().reset_index().to_dict("records")
    )


def _group_table(groups: list[dict[str, Any]], tag: str) -> str:
    rows = [[printable(value) for value in one.values()] for one in groups]
    lines = [f"  {line}" for line in aligned([list(groups[0]), *rows])]
    return "\n".join(["", "", f"By group{tag}, at the label-free threshold", *lines])


def _chance(ours: Findings) -> Findings:
    """Random scores that raise as many alarms."""
    ranks = np.random.default_rng(0).permutation(len(ours.scores))
    return ours._replace(scores=ranks.astype(float), alarms=ranks >= len(ranks) - ours.alarms.sum())


def _as_tables(facts: dict[str, int], results: dict[str, dict[str, float]]) -> str:
    lines = [
        f"{counted(facts['rows'], 'row')}, {facts['anomalous_rows']:,} of them anomalous,"
        f" in {counted(facts['events'], 'event')}"
    ]
    for title, keys in _SECTIONS.items():
        rows = [
            [name, *("-" if math.isnan(one[key]) else f"{one[key]:.3f}" for key in keys)]
            for name, one in results.items()
        ]
        lines += ["", title, *(f"  {line}" for line in aligned([["", *keys], *rows]))]
    lines += [
        "",
        f"Random scores raise as many alarms as the detector. VUS buffer: {facts['buffer']} rows.",
        "Adjusted metrics count a whole event as found at one alarm, which flatters even chance.",
    ]
    return "\n".join(lines)
