"""Finished runs, as one small JSON file each."""

import hashlib
import json
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from experiments.runner.config import MEASURING, THRESHOLD_SETTINGS
from experiments.tables.runs.identity import identity
from jaxad.errors import JaxadError
from jaxad.saving.files import write_text
from jaxad.settings import rules
from jaxad.training.options import Placement

FORMAT_VERSION = 1
PACKAGED = Path(__file__).parents[2] / "results"

# A run's record, as seen under one choice of protocol and scoring settings.
Stored = dict[str, Any]
Store = Mapping[str, Stored]

FOR_EACH_ENTITY = ("auc_pr", "vus_pr", "auc_roc", "best_f1", "f1", "adjusted_f1")
AT_THE_THRESHOLD = ("f1", "adjusted_f1", "precision", "recall")
CONTROLS = ("random", "mean")
# What claims against the controls are tested by.
_FOR_CONTROLS = ("auc_pr", "paper.f1")
_KEPT = (
    *FOR_EACH_ENTITY,
    *("precision", "recall", "paper"),
    *("hit_rate_100", "hit_rate_150", "ndcg_100", "ndcg_150"),
)
_TIMING = ("compile_s", "epoch_s", "training_s", "scoring_s", "resumed", "windows", "parameters")
_SIZES = re.compile(r"(\d+) channels?, ([\d,]+) training and ([\d,]+) test rows, ([\d.]+)%")
_MALFORMED = (ValueError, KeyError, TypeError, AttributeError)


def add(results: Path, folder: Path) -> Path:
    """Store a finished run's results.json, or the one in a run's folder. Gives the new file."""
    source = results / "results.json" if results.is_dir() else results
    try:
        return write(_record(json.loads(source.read_bytes())), folder)
    except _MALFORMED:
        raise JaxadError(f"{source} is not a results.json of experiments.run: give one") from None


def write(record: dict[str, Any], folder: Path) -> Path:
    """Write a run's record under its own name. Gives the file."""
    path = folder / f"{run_name(record['settings'])}.json"
    lines = (f" {json.dumps(name)}: {json.dumps(part)}" for name, part in rounded(record).items())
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")
    return path


def load(*folders: Path, fits: Callable[[Stored], bool] = lambda view: True) -> dict[str, Stored]:
    """The stored runs that fit, by their identity. A later folder wins."""
    store = {}
    for folder in folders:
        views = [view for path in sorted(folder.rglob("*.json")) for view in read(path)]
        for view in sorted(filter(fits, views), key=_completeness):
            store[identity(view["settings"])] = view
    return store


def read(path: Path) -> list[Stored]:
    """A stored run under its own settings, and under each other scoring that it measured."""
    try:
        record = json.loads(path.read_bytes())
        newer = record["format_version"] > FORMAT_VERSION
        views = [] if newer else [view | {"path": path} for view in _views(record)]
    except _MALFORMED:
        raise JaxadError(f"{path} is damaged, or not a stored run: delete it") from None
    if newer:
        raise JaxadError(f"{path} was stored by a newer jaxad: upgrade, or delete it")
    return views


def run_name(settings: Mapping[str, Any]) -> str:
    """A name for the run's file and folder."""
    digest = hashlib.sha256(identity(settings).encode()).hexdigest()[:10]
    dataset = Path(settings["dataset"]).name[-40:]
    return re.sub(r"\W", "_", f"{settings['model'][-60:]}_{dataset}_{digest}")


def kept_metrics(summary: dict[str, Any]) -> dict[str, Any]:
    """The part of a summary that is stored."""
    controls = {name: kept_metrics(summary[name]) for name in CONTROLS if name in summary}
    return {key: summary[key] for key in _KEPT if key in summary} | controls


def follow(value: Any, path: Iterable[str]) -> Any:
    """The part of a stored run at a path of keys, or None."""
    for name in path:
        value = None if value is None else value.get(name)
    return value


def entity_columns(
    entities: Mapping[str, Mapping[str, Any]], names: Iterable[str], control: str = ""
) -> dict[str, list[float]]:
    """The metrics that are stored for each entity, by their dotted paths in a summary."""
    rows = [entities[name] for name in names]
    return {
        f"{control}.{key}" if control else key: [row[field] for row in rows]
        for key in (_FOR_CONTROLS if control else (*FOR_EACH_ENTITY, "paper.f1"))
        if (field := key.replace(".", "_")) in rows[0]
    }


def rounded(value: Any) -> Any:
    """Numbers to four significant digits. Settings stay exact, as they identify the run."""
    if isinstance(value, dict):
        return {key: part if key == "settings" else rounded(part) for key, part in value.items()}
    if isinstance(value, list):
        return list(map(rounded, value))
    if isinstance(value, float):
        return float(f"{value:.4g}") if math.isfinite(value) else None
    return value


def _completeness(view: Stored) -> tuple[int, bool, bool]:
    """Of two files with the same result, the one that was run for it has more."""
    return len(view["data"]["entities"]), "mean" in view, view["own"]


def _views(record: dict[str, Any]) -> Iterator[Stored]:
    settings, summary = record["settings"], record["summary"]
    identity(settings)
    shared = {name: dict(record[name]) for name in ("environment", "timing", "data")}
    yield _with_entities(
        summary | shared | {"settings": settings, "own": True}, record["by_entity"]
    )
    for other in record["trade_offs"]:
        own = {"settings": settings | other["settings"], "own": False}
        # A variant measures its controls under the protocol alone. The rest is the run's own,
        # except where that depends on a threshold which the variant changed.
        changed = AT_THE_THRESHOLD if set(other["settings"]) & set(THRESHOLD_SETTINGS) else ()
        controls = {
            name: {key: value for key, value in summary[name].items() if key not in changed}
            | other["summary"].get(name, {})
            for name in CONTROLS
            if name in summary
        }
        view = other["summary"] | shared | own | controls
        # With the same scores, a metric whose mean did not move is the same on each entity too.
        same_scores = set(other["settings"]) <= {*MEASURING, *THRESHOLD_SETTINGS}
        unmoved = {
            key: column
            for key, column in record["by_entity"].items()
            if (same_scores or key.partition(".")[0] in CONTROLS)
            and follow(view, key.split(".")) == follow(summary, key.split("."))
        }
        yield _with_entities(view, unmoved | other.get("by_entity", {}))


def _with_entities(view: Stored, columns: Mapping[str, list[float]]) -> Stored:
    settings, names = view["settings"], view["data"]["entities"]
    # TranAD's F1 is the mean of the adjusted ones, so older runs have it under that name.
    if (
        settings["protocol"] == "tranad"
        and settings["downsample"] == 1
        and "adjusted_f1" in columns
    ):
        columns = {"paper.f1": columns["adjusted_f1"], **columns}
    rows = {name: {key: row[at] for key, row in columns.items()} for at, name in enumerate(names)}
    return view | {"by_entity": rows}


def _record(results: dict[str, Any]) -> dict[str, Any]:
    config, data = results["config"], results["data"]
    settings = {name: value for name, value in config.items() if name not in rules(Placement)}
    if settings["entities"] not in ("", "all"):
        settings["entities"] = ",".join(data["entities"])  # full names in place of short ones
    (sizes,) = _SIZES.findall(data["description"])
    channels, train, test, percent = (float(text.replace(",", "")) for text in sizes)
    return {
        "format_version": FORMAT_VERSION,
        "settings": settings,
        "environment": results["environment"],
        # The data's notes are left out, as they name folders of the machine.
        "data": {name: data[name] for name in ("entities", "total_entities", "absent")}
        | {"channels": int(channels), "train_rows": int(train), "test_rows": int(test)}
        | {"anomalous": percent / 100}
        | {name: data[name] for name in ("fingerprint",) if name in data},
        "timing": _timing(results),
        "summary": kept_metrics(results["summary"]),
        "trade_offs": [
            {"settings": one["settings"], "summary": kept_metrics(one["summary"])}
            | ({"by_entity": _by_entity(one, data["entities"])} if "entities" in one else {})
            for one in results["trade_offs"]
        ],
        "by_entity": _by_entity(results, data["entities"]),
    }


def _by_entity(results: dict[str, Any], names: list[str]) -> dict[str, list[float]]:
    columns = entity_columns(results["entities"], names)
    for control, entities in results.get("controls", {}).items():
        columns |= entity_columns(entities, names, control)
    return columns


def _timing(results: dict[str, Any]) -> dict[str, Any]:
    """If other programs left a run less than one core, only its own CPU seconds count."""
    timing, used = results["timing"], results["environment"]
    kept = {name: timing[name] for name in _TIMING}
    if used["devices"][0] == "cpu":
        for name in ("compile_s", "epoch_s", "training_s", "scoring_s"):
            phase = "cores_scoring" if name == "scoring_s" else "cores_training"
            kept[name] *= min(1.0, timing.get(phase, 1.0))
    return kept
