"""Results as a compact table of text."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from experiments.runner.protocols import PROTOCOLS
from jaxad.cli.console import aligned

_PAPER = {"precision": "P", "recall": "R", "f1": "F1", "f1_star": "F1*", "adjusted_auc": "AUC"}
_PLAIN = {"auc_pr": "AUC-PR", "vus_pr": "VUS-PR", "auc_roc": "AUC-ROC", "f1": "F1"}
_DIAGNOSIS = {
    "hit_rate_100": "HitRate@100%",
    "hit_rate_150": "HitRate@150%",
    "ndcg_100": "NDCG@100%",
    "ndcg_150": "NDCG@150%",
}


def results_table(results: Mapping[str, Any]) -> str:
    """Our metrics beside the paper's and the two controls', with what each column means."""
    config, summary, data = results["config"], results["summary"], results["data"]
    rows = {"ours": summary}
    if printed := results["published"]:
        rows["published"] = {"paper": printed} | {key: printed.get(key) for key in _DIAGNOSIS}
    rows |= {control: summary[control] for control in ("random", "mean") if control in summary}
    trade_offs = {
        " ".join(f"{name}={value}" for name, value in one["settings"].items()): one["summary"]
        for one in results["trade_offs"]
    }
    paper = [key for key in _PAPER if key in summary["paper"]]
    header, *body = aligned(
        [["", *map(_PAPER.__getitem__, paper), "|", *_PLAIN.values()]]
        + [
            [name, *_cells(row["paper"], paper), "|", *_cells(row, list(_PLAIN))]
            for name, row in (rows | trade_offs).items()
        ]
    )
    count = len(data["entities"])
    lines = [
        f"{config['model']} on {config['dataset']}, seed {config['seed']},"
        f" {count} of {data['total_entities']} entities",
        "",
        "paper's protocol ".rjust(header.index("|")) + "| no adjustment",
        header,
        *body[: len(rows)],
    ]
    if trade_offs:
        lines += ["the same weights, with", *body[len(rows) :]]
    if "hit_rate_100" in summary:
        diagnosis = [[name, *_cells(row, list(_DIAGNOSIS))] for name, row in rows.items()]
        lines += ["", *aligned([["diagnosis", *_DIAGNOSIS.values()], *diagnosis])]
    lines += [
        "",
        f"Left: {PROTOCOLS[config['protocol']].description}.",
        f"Right: every test row, mean over entities; F1 at the label-free threshold;"
        f" VUS buffer {'as TSB-AD-M lists' if config['listed_buffers'] else config['buffer']}.",
        "The controls use no model: random scores, and the distance from the training mean.",
    ]
    for flag, effect in results.get("reads_test_rows", {}).items():
        lines.append(f"READS TEST ROWS: with {flag}, {effect}.")
    if printed and count < data["total_entities"]:
        lines.append(
            "Only part of the data set was run; the paper's result may cover other entities."
        )
    return "\n".join([*lines, _timing_line(results)])


def _cells(metrics: Mapping[str, Any], keys: Sequence[str]) -> list[str]:
    values = (metrics.get(key) for key in keys)
    return ["-" if value is None or math.isnan(value) else f"{value:.3f}" for value in values]


def _timing_line(results: Mapping[str, Any]) -> str:
    timing, config = results["timing"], results["config"]
    total = f"{timing['total_s']:.0f} s in all"
    if timing["windows"] is None:
        return f"Fitted in {timing['training_s']:.2f} s; {total}."
    if timing["resumed"]:
        return f"Resumed from a checkpoint, so its epochs were timed by an earlier run; {total}."
    used = max(layout["devices"] for layout in timing["layouts"])
    return (
        f"{timing['epoch_s']:.2f} s an epoch ({timing['windows']:,} windows,"
        f" batch {config['batch_size']}, {config['precision']},"
        f" {timing['parameters']:,} parameters,"
        f" {used} x {results['environment']['devices'][0]});"
        f"\n{timing['compile_s']:.1f} s compiling; {total}."
    )
