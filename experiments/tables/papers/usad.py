"""The tables and figures of USAD's paper."""

import functools
from collections.abc import Sequence

from experiments.tables.papers import claims, columns, walk
from experiments.tables.papers.reductions import SIX_MACHINES, USAD_WINDOWS, Recipe
from experiments.tables.papers.table import (
    Claim,
    Column,
    Priority,
    Row,
    Table,
    dataset_name,
    method_name,
)
from experiments.tables.papers.walk import Step
from experiments.tables.render import findings, plots
from experiments.tables.runs.identity import Run

TITLE = "USAD"
SOURCE = (
    'Audibert, Michiardi, Guyard, Marti and Zuluaga, "USAD: UnSupervised Anomaly Detection on'
    ' Multivariate Time Series", KDD 2020.'
)
PROTOCOL = (
    "F1 is a point-adjusted mean over entities, each at the threshold that **its test labels"
    " choose**. The training rows are down-sampled as in the paper's Table 7, and every test row is"
    " scored."
)

_SETS = ("swat", "wadi", "smd", "smap", "msl")
_BASELINES = ("ae", "iforest", "lstm_vae", "dagmm", "omni_anomaly")
_RIVALS = [method_name(model) for model in _BASELINES]
_RESULTS = ("2-top-with-PA", "2-bottom-with-PA")
# On MSL and SMAP, F1 lies so near the published one that three seeds cannot tell if it reaches it.
_SEEDS = {"msl": 10, "smap": 10, "smd": 2}
_ALPHAS = (0.0, 0.1, 0.2, 0.5, 0.7, 0.9)
_TERMS = {
    "both": "combined",
    "reconstruction": "autoencoder only",
    "adversarial": "adversarial only",
}

_table = functools.partial(Table, "usad")
_accuracy = functools.partial(columns.accuracy, plain="best_f1")


def tables() -> list[Table]:
    """In the paper's order, after our own."""
    return [*_own_tables(), *_papers_tables(), *_figures()]


def _usad(dataset: str, *flags: str, seeds: int = 0) -> tuple[Run, ...]:
    seeds = seeds or _SEEDS.get(dataset, 3)
    return Recipe("usad", dataset, flagfile=True, sample=False).runs(*flags, seeds=seeds)


def _runs(model: str, dataset: str) -> tuple[Run, ...]:
    """Every method sees the rows that USAD sees, and AE has USAD's sizes."""
    if model == "usad":
        return _usad(dataset)
    if model == "ae":
        return _usad(dataset, "--model=ae", seeds=1)
    short = dataset in ("smap", "msl")
    # SMAP's shortest entity has 63 down-sampled rows and MSL's 88: too few for a window of 100.
    window = ["--window=50"] if short and model == "omni_anomaly" else []
    recipe = Recipe(model, dataset, sample=False)
    return recipe.runs("--downsample=5", "--score_every_row", *window, short=short)


def _rows(models: Sequence[str]) -> list[Row]:
    return [
        Row(*names, _runs(model, dataset), names)
        for dataset in _SETS
        for model in models
        for names in [(dataset_name(dataset), method_name(model))]
    ]


def _gap(dataset: str) -> list[Row]:
    """Table 7's settings, and other readings of the paper."""
    name, runs = dataset_name(dataset), _usad(dataset)
    seeds = 3 if dataset == "msl" else 1

    def row(label: str, runs: tuple[Run, ...]) -> Row:
        return Row(name, label, runs, (name, "USAD"))

    def other_training(label: str, runs: tuple[Run, ...]) -> Row:
        kept = tuple(run._replace(may_stand=True) for run in runs)
        return row(label, kept)._replace(priority=Priority.STUDY)

    return [
        row("Table 7's settings", runs),
        row("alpha 1", _usad(dataset, "--alpha=1")),
        row("counts summed over entities", runs)._replace(f1="paper.summed_f1"),
        other_training(
            "test rows down-sampled too", _usad(dataset, "--noscore_every_row", seeds=3)
        ),
        other_training(
            "no down-sampling, 50 epochs",
            _usad(dataset, "--epochs=50", "--downsample=1", seeds=seeds),
        ),
    ]


def _walk(dataset: str) -> list[Step]:
    runs = _usad(dataset)
    return [
        Step("the paper's protocol", runs),
        Step("label-free threshold", runs, "adjusted_f1"),
        *walk.last_steps(runs),
    ]


def _own_tables() -> list[Table]:
    return [
        _table(
            "headline",
            "USAD beside its paper",
            "The settings are those of the paper's Table 7. It gives no batch size or alpha, and"
            " ours are 128 and 0.5.",
            _rows(["usad"]),
            _accuracy("P R F1 F1*", *_RESULTS),
            claims.headline("USAD", "USAD"),
            priority=Priority.HEADLINE,
        ),
        walk.table(
            "usad",
            "USAD",
            _RESULTS,
            "The paper uses every entity and our scaling sees no test row, so neither is an"
            " advantage to remove. With the label-free threshold, labels also go by row and not"
            " by window.",
            {dataset: _walk(dataset) for dataset in _SETS},
        ),
        _table(
            "gap",
            "What is left of the gap to the published F1",
            "Each row makes one change to the first. They were compared by test F1, so one that"
            " closes a gap is a possible reason for it, not an established one, and none replaces"
            " the headline.",
            [row for dataset in _SETS for row in _gap(dataset)],
            _accuracy("P R F1", *_RESULTS),
            explain=findings.gap,
            same_entities=False,
            priority=Priority.WALK,
        ),
    ]


def _papers_tables() -> list[Table]:
    models = (*_BASELINES, "usad")
    alphas = [
        Row(group, f"alpha {alpha}", _usad(dataset, f"--alpha={alpha}"), (group, printed))
        for dataset, group in (("swat", "SWaT"), ("msl", "MSL"))
        for alpha in _ALPHAS
        for printed in [f"USAD (alpha={alpha} beta={1 - alpha:.1f})"]
    ]
    averages = [
        Row("average", name, sum((_runs(model, one) for one in _SETS), ()), ("average", name))
        for model in models
        for name in [method_name(model)]
    ]
    return [
        _table(
            "1",
            "Table 1: the data sets",
            "Rows are counted before down-sampling. Orange's data is private.",
            [row._replace(printed=(row.group, "")) for row in _rows(["usad"])],
            columns.SIZES,
        ),
        _table(
            "2",
            "Table 2: detection",
            "A window is anomalous if any of its rows is, so the controls' F1 varies with a"
            " method's window. The baselines' training rows are down-sampled as USAD's are.",
            _rows(models),
            [
                *_accuracy("P R F1 F1*", *_RESULTS),
                Column("paper plain F1", "F1", ("2-top-without-PA",), in_docs=False),
            ],
            [
                claims.beats("Table 2: highest F1", "USAD", _RIVALS).finding(
                    "By F1 beside the paper's baselines",
                    "USAD",
                    "has the highest F1",
                    "loses to one",
                ),
                claims.beats("Table 2: highest AUC-PR", "USAD", _RIVALS, "AUC-PR"),
            ],
            priority=Priority.DETECTION,
        ),
        _table(
            "3",
            "Table 3: averages",
            "Here ± is the deviation over data sets. The paper's means cover all five.",
            averages,
            _accuracy("P R F1 F1*", "3", suffix="_mean"),
            [claims.beats("USAD has the highest F1", "USAD", _RIVALS)],
        ),
        _table(
            "4",
            "Table 4: sensitivity",
            "The paper has this for SWaT. All rows score the same weights; beta is 1 - alpha."
            " Precision stands for the paper's count of false positives.",
            alphas,
            [
                *(
                    column._replace(in_docs=True) if column.title == "P" else column
                    for column in _accuracy("P R F1", "4")
                ),
                *(Column(f"paper {name}", name, ("4",), ",.0f", False) for name in ("FP", "TP")),
            ],
            [
                claims.beats(
                    "Table 4: alpha 0.9 is more precise than 0", "alpha 0.9", ["alpha 0.0"], "P"
                )
            ],
        ),
        _table(
            "5",
            "Table 5: training time",
            columns.TIMES_NOTE,
            _rows(["omni_anomaly", "usad"]),
            columns.TIMES,
            [
                claims.beats(
                    "Table 5: a shorter epoch than OmniAnomaly's",
                    "USAD",
                    ["OmniAnomaly"],
                    columns.EPOCH.title,
                    seconds=True,
                )
            ],
        ),
    ]


def _study(name: str, title: str, values: Sequence[float], usual: float, claim: Claim) -> Table:
    """One part of Figure 2, in which one setting varies. The `usual` value gets three seeds."""
    setting = {"noise": "train_noise"}.get(name, name)
    rows = []
    for dataset, group in (("swat", "SWaT"), ("smd", "SMD's sample")):
        for value in values:
            seeds = 3 if value == usual else 1
            reductions: tuple[str, ...] = ()
            if name == "window":  # the longest takes a quarter of an hour on two machines
                seeds, reductions = 1, USAD_WINDOWS.get(value, ())
            elif dataset == "smd":
                reductions = (f"--entities={SIX_MACHINES}",)
            recipe = Recipe("usad", dataset, flagfile=True, sample=name == "window")
            flags = ("--epochs=70", f"--{setting}={value}")
            rows.append(
                Row(group, f"{value}", recipe.runs(*flags, seeds=seeds, reductions=reductions))
            )
    note = "The paper plots this for SWaT, without numbers. SMD stands in, with SWaT's 70 epochs."
    plot = functools.partial(plots.curves, title)
    return _table(name, f"Figure 2: {title}", note, rows, _accuracy("P R F1"), [claim], plot)


def _figures() -> list[Table]:
    ablation = []
    for dataset in _SETS[2:]:
        group = dataset_name(dataset)
        sample = (f"--entities={SIX_MACHINES}",) if dataset == "smd" else ()
        for terms, label in _TERMS.items():
            runs = _usad(dataset, f"--terms={terms}")[: None if terms == "both" else 3]
            runs = tuple(run._replace(reductions=sample) for run in runs)
            ablation.append(Row(group, label, runs, (group, f"USAD ({label})")))
    return [
        _study(
            "downsample",
            "down-sampling",
            (1, 5, 10, 20, 50),
            5,
            claims.steady("Down-sampling barely moves F1", "5", ["1", "10", "20", "50"]),
        ),
        _study(
            "window",
            "rows in a window",
            (5, 10, 20, 50, 100),
            10,
            claims.beats("A window of 10 gives the best F1", "10", ["5", "20", "50", "100"]),
        ),
        _study(
            "latent",
            "latent size",
            (5, 10, 20, 40, 100),
            20,
            claims.beats("A latent size of 20 gives a better F1 than 5 or 100", "20", ["5", "100"]),
        ),
        _study(
            "noise",
            "share of noisy training rows",
            (0, 0.01, 0.05, 0.1, 0.2, 0.3),
            0,
            claims.steady("Noise in up to 5% of the rows barely moves F1", "0", ["0.01", "0.05"]),
        ),
        _table(
            "ablation",
            "Figure 3: ablation",
            "The losses keep both terms, or one of them.",
            ablation,
            _accuracy("F1", "Figure-3"),
            [
                claims.beats(
                    "Figure 3: both terms give a better F1 than either",
                    "combined",
                    ["autoencoder only", "adversarial only"],
                )
            ],
            plots.bars,
            priority=Priority.ABLATION,
        ),
    ]
