"""The rows of TranAD's tables, with the runs behind each."""

from collections.abc import Sequence

from experiments.tables.papers import walk
from experiments.tables.papers.reductions import (
    CHEAP,
    MAIN,
    SEVEN_OF_MSL,
    TRANAD_WINDOWS,
    Recipe,
    seed_count,
)
from experiments.tables.papers.table import Priority, Row, dataset_name, method_name
from experiments.tables.papers.walk import Step
from experiments.tables.runs.identity import Run

SETS = ("nab", "ucr", "mba", "smap", "msl", "swat", "wadi", "smd", "msds")
BASELINES = (
    *("merlin", "lstm_ndt", "dagmm", "omni_anomaly", "mscred"),
    *("mad_gan", "usad", "mtad_gat", "cae_m", "gdn"),
)
OFFICIAL = method_name("tranad_released")
# TranAD with the threshold that its rivals have, but for the two whose rule is their own.
ONE_RULE = "TranAD, rivals' threshold"
WITH_POT = tuple(model for model in BASELINES if model not in ("merlin", "lstm_ndt"))
ONE_THRESHOLD, AS_DESCRIBED = "one threshold for all channels", "as the paper describes it"
ABLATIONS = {
    "w/o transformer": "--notransformer",
    "w/o self-condition": "--noself_conditioning",
    "w/o adversarial training": "--noadversarial",
    "w/o MAML": "--nomaml",
}
FIFTH = "--train_share=0.2"

_MACHINES = "--entities=machine-1-1,machine-2-1,machine-3-2,machine-3-7"
# The shortest and longest discords, which the paper chose by their F1.
_DISCORDS = {
    "nab": (10, 40),
    "ucr": (50, 60),
    "mba": (60, 100),
    "smap": (70, 100),
    "msl": (30, 60),
    "swat": (10, 20),
    "wadi": (60, 100),
    "smd": (100, 140),
    "msds": (5, 10),
}
_UCR_SEEDS = 20  # the official code gives either 0 or 0.94 there, by the seed
_SINGLE_ENTITY = ("mba", "swat", "wadi", "msds")
_OWN_SCALING = ("--data_scaling=", "--noscale_on_test")


def row(dataset: str, label: str, runs: tuple[Run, ...], printed: str = "TranAD") -> Row:
    """A row that stands beside the paper's results for the method that it `printed`."""
    return Row(dataset_name(dataset), label, runs, (dataset_name(dataset), printed))


def described(model: str, dataset: str, *flags: str, seeds: int = 0) -> tuple[Run, ...]:
    """Under the protocol that the paper describes, on the entities that the baselines get."""
    main = model == "tranad"
    if model == "merlin":  # it does not train, so it takes no share of the training rows
        flags = _discord_lengths(dataset)
    protocol = [] if main else ["--protocol=tranad"]
    machines = [_MACHINES] if dataset == "smd" else []
    return Recipe(model, dataset, flagfile=main).runs(
        *protocol, *machines, *flags, seeds=seeds or seed_count(model, dataset)
    )


def official(model: str, dataset: str, *flags: str, seeds: int = 0) -> tuple[Run, ...]:
    """Under the protocol of the official code, on the entity that it runs."""
    if model == "tranad_released":
        seeds = seeds or (_UCR_SEEDS if dataset == "ucr" else 3)
        return Recipe(model, dataset, flagfile=True, sample=False).runs(*flags, seeds=seeds)
    if model == "merlin":  # its discords are its alarms, as in the official code
        own_alarms = ("--protocol=tranad", "--nothreshold_on_test", "--nolag_scores")
        flags = (*_discord_lengths(dataset), *own_alarms)
    return Recipe(model, dataset, sample=False).runs(
        f"--flagfile=official/{dataset}.flags",
        *flags,
        seeds=seeds or (3 if model == "tranad" else 1),
        short=dataset in ("smap", "msl"),
    )


def on_every_entity(model: str, dataset: str) -> tuple[Run, ...]:
    """Under the protocol that the paper describes, on all entities."""
    recipe = Recipe(model, dataset, flagfile=model == "tranad", sample=False)
    return recipe.runs("--protocol=tranad", seeds=seed_count(model, dataset, sample=False))


def headline() -> list[Row]:
    """The official code's model and protocol, then the paper's."""
    rows = []
    for dataset in SETS:
        rows.append(row(dataset, OFFICIAL, official("tranad_released", dataset)))
        papers = row(dataset, "TranAD", on_every_entity("tranad", dataset))
        rows.append(papers._replace(priority=Priority.WALK))
    return rows


def walk_steps(dataset: str) -> list[Step]:
    """From the official protocol to none of its advantages."""
    seeds = 1 if dataset in ("smap", "msl", "smd") else 0  # 0 is as many as the first row has
    changes: dict[str, tuple[str, ...]] = {}
    if dataset not in _SINGLE_ENTITY:
        changes["every entity"] = ("--entities=",)
    changes["plain scaling, by training rows"] = _OWN_SCALING
    if dataset in ("nab", "mba"):
        changes["standard split and labels"] = ("--convention=standard",)
    changes["threshold blind to test scores"] = ("--nothreshold_on_test",)
    runs = official("tranad_released", dataset)
    steps = [Step("the official protocol", runs)]
    flags: list[str] = []
    for label, change in changes.items():
        flags += change
        runs = official("tranad_released", dataset, *flags, seeds=seeds)
        steps.append(Step(label, runs))
    return [*steps, Step("POT, not tuned by data set", runs, "adjusted_f1"), *walk.last_steps(runs)]


def detection(models: Sequence[str], *flags: str, sets: Sequence[str] = SETS) -> list[Row]:
    """Each model on each data set, under the protocol that the paper describes."""
    return [
        row(dataset, method_name(model), described(model, dataset, *flags), _printed_name(model))
        for dataset in sets
        for model in models
    ]


def both_ways(*flags: str) -> list[Row]:
    """As `detection`, and TranAD again with its rivals' threshold and their single seed."""
    rows = []
    for dataset in SETS:
        rows += detection((*BASELINES, "tranad"), *flags, sets=[dataset])
        rule = "--noper_channel", "--tail_level=0.98"
        rows.append(row(dataset, ONE_RULE, described("tranad", dataset, *flags, *rule, seeds=1)))
    return rows


def official_detection(*flags: str) -> list[Row]:
    """Each method on each data set, under the official protocol."""
    return [
        row(dataset, method_name(model), official(model, dataset, *flags), _printed_name(model))
        for dataset in SETS
        for model in (*BASELINES, "tranad", "tranad_released")
    ]


def diagnosis() -> list[Row]:
    """The main and the cheap methods on every machine of SMD, then all on the sample and MSDS."""
    models = (*BASELINES, "tranad", "tranad_released")
    whole = [
        row("smd", method_name(model), on_every_entity(model, "smd"), _printed_name(model))
        for model in models
        if model in (*MAIN, *CHEAP)
    ]
    sample = [
        one._replace(group="SMD, 2-1 and 3-2", priority=Priority.DETECTION)
        for one in detection(models, sets=["smd"])
    ]
    return [*whole, *sample, *detection(models, sets=["msds"])]


def ablation(*flags: str) -> list[Row]:
    """The whole model, then without each of its parts."""
    rows = []
    for dataset in SETS:
        sample = (f"--entities={SEVEN_OF_MSL}",) if dataset == "msl" else ()
        whole = described("tranad", dataset, *flags)
        rows.append(row(dataset, "TranAD", _reduced(whole, sample)))
        for label, flag in ABLATIONS.items():
            runs = _reduced(described("tranad", dataset, *flags, flag), sample)
            rows.append(row(dataset, label, runs, f"TranAD {label}"))
    return rows


def sensitivity(
    setting: str, values: Sequence[float], usual: float, variants: dict[str, list[str]]
) -> list[Row]:
    """Each variant, which is a model and its flags, on SMAP at each value of a setting."""
    stride = TRANAD_WINDOWS if setting == "window" else ()
    rows = []
    for name, (model, *flags) in variants.items():
        for value in values:
            seeds = 2 if value == usual else 1
            runs = described(model, "smap", *flags, f"--{setting}={value}", seeds=seeds)
            rows.append(Row(f"SMAP with {name}", f"{value}", _reduced(runs, stride)))
    return rows


def thresholds() -> list[Row]:
    """The same weights under POT and under block maxima."""
    return [
        Row(dataset_name(dataset), label, described("tranad", dataset, *flags))
        for dataset in SETS
        for label, flags in (("POT", ()), ("block maxima", ("--threshold_rule=block_maxima",)))
    ]


def gap(dataset: str) -> list[Row]:
    """The paper's model under the protocol that the paper describes, and under others."""
    runs = on_every_entity("tranad", dataset)
    steps = {
        AS_DESCRIBED: runs,
        ONE_THRESHOLD: _rescored(runs, "--noper_channel"),
        "thresholds chosen with the labels": _rescored(runs, "--protocol=usad"),
        "the official protocol": official("tranad", dataset),
    }
    return [row(dataset, label, runs) for label, runs in steps.items()]


def official_steps(dataset: str) -> list[Row]:
    """The official protocol, then without each of its steps."""
    without = {
        "without its scaling": _OWN_SCALING,
        "without its lag": ("--nolag_scores",),
        "threshold blind to test scores": ("--nothreshold_on_test",),
        "without all three": (*_OWN_SCALING, "--nolag_scores", "--nothreshold_on_test"),
    }
    rows = [row(dataset, "the official protocol", official("tranad_released", dataset))]
    for label, flags in without.items():
        rows.append(row(dataset, label, official("tranad_released", dataset, *flags)))
    return rows


def _discord_lengths(dataset: str) -> tuple[str, ...]:
    shortest, longest = _DISCORDS[dataset]
    return f"--window={shortest}", f"--lengths={longest - shortest + 1}"


def _printed_name(model: str) -> str:
    return method_name(model.removesuffix("_released"))


def _reduced(runs: Sequence[Run], flags: tuple[str, ...]) -> tuple[Run, ...]:
    return tuple(run._replace(reductions=run.reductions + flags) for run in runs)


def _rescored(runs: Sequence[Run], *flags: str) -> tuple[Run, ...]:
    return tuple(run._replace(flags=run.flags + flags) for run in runs)
