"""Every method under one protocol, without point adjustment."""

import functools
import math
from collections.abc import Sequence

from experiments.tables.papers import claims, columns
from experiments.tables.papers.reductions import (
    CHEAP,
    MAIN,
    POSTPROCESS_EPOCHS,
    SAMPLES,
    SIX_MACHINES,
    Recipe,
    seed_count,
)
from experiments.tables.papers.table import (
    Claim,
    Column,
    Line,
    Priority,
    Row,
    Table,
    by_group,
    dataset_name,
)
from experiments.tables.render import plots
from experiments.tables.runs.identity import Run
from jaxad.models import METHODS

TITLE = "Leaderboard"
SOURCE = "This comparison is jaxad's own, so it has no published results."
PROTOCOL = (
    "Every method has its default settings, unless it is marked as reduced, and is measured on"
    " every test row, without point adjustment. F1 is at the method's own label-free threshold,"
    " whose rule differs between methods. Best F1 has one rule for all: the threshold that the test"
    " labels choose. A pooled row has one model for all entities, as Anomaly Transformer's paper"
    " does, and is to be compared with the other pooled rows. VUS has a"
    " buffer of 100 rows. Results are means over entities. Times are CPU seconds on one core of a"
    " busy machine, for all entities and without compiling. `auto` and `auto_offline` have an"
    " advantage here: they were designed on these sets, as [their page](../auto.md)"
    " says. `auto_offline` and `merlin` look ahead in the test rows, and `anomaly_transformer`"
    " within its window."
)

_SETS = ("msl", "smap", "smd")
_SIMPLE = ("pca", "knn", "mean")
_POOLED = {model: f"{model}, pooled" for model in ("anomaly_transformer", "pca", "mean")}
_POSTPROCESSED_SETS = {"smd": "SMD sample", "jumpstarter": "JumpStarter", "nab_all": "NAB"}
_SAMPLE_NAMES = {"smap": "SMAP, every fourth entity", "smd": "SMD, 2-1 and 3-2"}


def tables() -> list[Table]:
    """The leaderboard on each data set, on average, and on the samples."""
    everywhere = [model for model in METHODS if model in (*MAIN, *CHEAP)]
    whole = [
        Row(dataset_name(dataset), label, _runs(model, dataset, *flags), priority=_priority(model))
        for dataset in _SETS
        for label, model, *flags in _entries(everywhere if dataset in SAMPLES else list(METHODS))
    ]
    averages = [
        Row("average", label, tuple(run for one in _SETS for run in _runs(model, one, *flags)))
        for label, model, *flags in _entries(everywhere)
    ]
    samples = [
        Row(group, label, _runs(model, dataset, *flags, sample=True))
        for dataset, group in _SAMPLE_NAMES.items()
        for label, model, *flags in _entries(list(METHODS))
    ]
    shown = [
        Column("AUC-PR", "auc_pr"),
        Column("VUS-PR", "vus_pr"),
        Column("F1", "f1"),
        Column("best F1", "best_f1"),
        # On the docs' page, the controls' own rows stand for these.
        *columns.controls("AUC-PR", "auc_pr", in_docs=False),
        *columns.controls("VUS-PR", "vus_pr", in_docs=False),
        columns.TRAINING,
        columns.SCORING,
    ]
    table = functools.partial(Table, "leaderboard", columns=shown, derive=_best_first)
    return [
        table(
            "sets",
            "Each data set",
            "The best AUC-PR comes first. On SMAP and SMD, the heavy baselines are in the last"
            " table.",
            whole,
            claims=[_claim(model) for model in ("auto", *MAIN)],
            plot=functools.partial(
                plots.accuracy_against_time, [_POOLED.get(model, model) for model in MAIN]
            ),
        ),
        table(
            "average",
            "The three data sets together",
            "Here ± is the deviation over data sets.",
            averages,
        ),
        table(
            "samples",
            "Every method, on samples of SMAP and SMD",
            "The heavy baselines would take hours on the whole sets. Two machines are too few to"
            " rank methods by.",
            samples,
            priority=Priority.ABLATION,
        ),
        table(
            "postprocess",
            "Does a model add anything?",
            "A postprocessed row has the same weights as the model's own, and its channel errors"
            " are scored as `auto` scores readings. So the model adds something only where that row"
            " beats `auto`, which has no model.",
            [row for dataset in _POSTPROCESSED_SETS for row in _postprocessed(dataset)],
            claims=[claim for model in POSTPROCESS_EPOCHS for claim in _worth(model)],
            priority=Priority.ABLATION,
        ),
    ]


def _postprocessed(dataset: str) -> list[Row]:
    """Each model both ways, and `auto`."""

    def row(label: str, model: str, *flags: str) -> Row:
        fewer = [f"--entities={SIX_MACHINES}"] if dataset == "smd" else []
        if model in POSTPROCESS_EPOCHS:
            fewer.append(f"--epochs={POSTPROCESS_EPOCHS[model]}")
        runs = Recipe(model, dataset, sample=False).runs(*flags, reductions=tuple(fewer))
        return Row(_POSTPROCESSED_SETS[dataset], label, runs)

    rows = [row("auto", "auto")]
    for model in POSTPROCESS_EPOCHS:
        rows += [row(f"{model}, postprocessed", model, "--postprocess=auto"), row(model, model)]
    return rows


def _worth(model: str) -> list[Claim]:
    label = f"{model}, postprocessed"
    gains = claims.beats(f"`postprocess` lifts `{model}`", label, [model], "AUC-PR", of_rules=True)
    adds = claims.beats(f"`{model}`, postprocessed, beats `auto`", label, ["auto"], "AUC-PR")
    return [
        gains.finding("By AUC-PR", f"`{model}`", "gains from `postprocess`", "loses by it"),
        adds.finding(
            "With `postprocess`",
            f"`{model}`",
            "beats `auto`, which has no model,",
            "adds nothing: it loses to `auto`, which has no model,",
        ),
    ]


def _entries(models: Sequence[str]) -> list[tuple[str, ...]]:
    """Each row's label, model and flags. Anomaly Transformer is pooled by default."""
    apart = [(model, model) for model in models if model != "anomaly_transformer"]
    return [*apart, *((label, model, "--pooled") for model, label in _POOLED.items())]


def _runs(model: str, dataset: str, *flags: str, sample: bool = False) -> tuple[Run, ...]:
    seeds = seed_count(model, dataset, sample)
    return Recipe(model, dataset, sample=sample).runs(*flags, seeds=seeds)


def _claim(model: str) -> Claim:
    label, rivals, named = model, list(_SIMPLE), "`pca`, `knn` and `mean`"
    if model == "anomaly_transformer":
        label, *rivals = _POOLED.values()
        named = "pooled `pca` and `mean`"
    claim = claims.beats(f"`{model}` beats {named} by AUC-PR", label, rivals, "AUC-PR")
    return claim.finding("By AUC-PR", f"`{model}`", f"beats {named}", f"loses to one of {named}")


def _priority(model: str) -> Priority:
    if model in CHEAP:
        return Priority.CHEAP
    return Priority.MAIN if model in MAIN else Priority.DETECTION


def _best_first(lines: Sequence[Line]) -> list[Line]:
    def place(line: Line) -> float:
        value = line.cells["AUC-PR"].value
        return math.inf if value is None else -value

    return [line for own in by_group(lines).values() for line in sorted(own, key=place)]
