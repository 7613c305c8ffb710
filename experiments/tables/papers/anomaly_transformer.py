"""The tables and figures of Anomaly Transformer's paper."""

import functools

from experiments.tables.papers import claims, columns, walk
from experiments.tables.papers.reductions import Recipe, seed_count
from experiments.tables.papers.table import Column, Priority, Row, Table, dataset_name, method_name
from experiments.tables.papers.walk import Step
from experiments.tables.render import plots
from experiments.tables.runs.identity import Run

TITLE = "Anomaly Transformer"
SOURCE = (
    'Xu, Wu, Wang and Long, "Anomaly Transformer: Time Series Anomaly Detection with Association'
    ' Discrepancy", ICLR 2022.'
)
PROTOCOL = (
    "F1 is point-adjusted, over all entities end to end. The threshold flags a fixed share of the"
    " validation rows: 0.1% on SWaT, 0.5% on SMD and 1% elsewhere."
)

_MODEL = "anomaly_transformer"
_RISKS = {"smd": 0.005, "msl": 0.01, "smap": 0.01, "swat": 0.001, "psm": 0.01}
# The paper's name for each baseline, and ours if we have it.
_BASELINES = {
    "OCSVM": "ocsvm",
    "IsolationForest": "iforest",
    "LOF": "lof",
    "Deep-SVDD": None,
    "DAGMM": "dagmm",
    "MMPCACD": None,
    "VAR": None,
    "LSTM": "lstm_ndt",
    "CL-MPPCA": None,
    "ITAD": None,
    "LSTM-VAE": "lstm_vae",
    "BeatGAN": None,
    "OmniAnomaly": "omni_anomaly",
    "InterFusion": None,
    "THOC": None,
}
# These also run as the model does, with one model for all entities.
_POOLED = {f"{name}, pooled": name for name in ("OCSVM", "IsolationForest", "LOF", "DAGMM")}
# Our label, then the paper's, then the flags.
_ABLATIONS = {
    "plain transformer": (
        "Transformer (Recon)",
        "--discrepancy_weight=0 --criterion=reconstruction",
    ),
    "scored by reconstruction": ("(Recon/Learnable/Minmax)", "--criterion=reconstruction"),
    "scored by discrepancy": ("(AssDis/Learnable/Minmax)", "--criterion=discrepancy"),
    "fixed prior, no minimax": ("(Assoc/Fix/Max)", "--nolearn_prior --nominimax"),
    "no minimax": ("(Assoc/Learnable/Max)", "--nominimax"),
    TITLE: ("(Assoc/Learnable/Minmax; final)", ""),
}
_KINDS = ("global point", "contextual point", "shapelet", "seasonal", "trend")

_table = functools.partial(Table, _MODEL)


def _runs(model: str | None, dataset: str, *flags: str, seeds: int = 0) -> tuple[Run, ...]:
    if model is None:
        return ()
    # Of the ablated models, which differ from the whole one by their flags, each has one seed.
    seeds = seeds or (1 if flags else seed_count(model, dataset))
    if model != _MODEL:
        rule = ("--threshold_rule=quantile", f"--risk={_RISKS.get(dataset, 0.01)}")
        flags = (f"--protocol={_MODEL}", *rule, *flags)
    return Recipe(model, dataset, flagfile=model == _MODEL).runs(*flags, seeds=seeds)


def _row(group: str, label: str, runs: tuple[Run, ...], printed: str = "AnomalyTransformer") -> Row:
    return Row(group, label, runs, (group, printed))


def _compared(group: str, dataset: str) -> list[Row]:
    """The baselines with a model for each entity, then those that are pooled as the model is."""
    return [
        *(_row(group, name, _runs(model, dataset), name) for name, model in _BASELINES.items()),
        *(
            _row(group, label, _runs(_BASELINES[name], dataset, "--pooled"), name)
            for label, name in _POOLED.items()
        ),
        _row(group, f"{TITLE}, pooled", _runs(_MODEL, dataset)),
    ]


def _whole(dataset: str) -> tuple[Run, ...]:
    recipe = Recipe(_MODEL, dataset, flagfile=True, sample=False)
    return recipe.runs(seeds=seed_count(_MODEL, dataset, sample=False))


def _walk(dataset: str) -> list[Step]:
    runs = _whole(dataset)
    return [
        Step("the paper's protocol", runs),
        Step("a mean over entities", runs, "adjusted_f1"),
        *walk.last_steps(runs),
    ]


def tables() -> list[Table]:
    """In the paper's order, after our own."""
    sets = {dataset_name(dataset): dataset for dataset in _RISKS}
    whole = [_row(group, TITLE, _whole(dataset)) for group, dataset in sets.items()]
    compared = [row for group, dataset in sets.items() for row in _compared(group, dataset)]
    ablated = [
        _row(
            group,
            label,
            sum((_runs(_MODEL, dataset, *flags.split()) for dataset in datasets), ()),
            f"AnomalyTransformer {printed}" if printed.startswith("(") else printed,
        )
        for group, datasets in [*((name, [one]) for name, one in sets.items()), ("average", _RISKS)]
        for label, (printed, flags) in _ABLATIONS.items()
    ]
    entries = [
        *((method_name(model), model, 1, "--nopooled") for model in ("ocsvm", "iforest", "lof")),
        ("random scores", "random", 3, "--nopooled"),
        ("`mean`", "mean", 1, "--nopooled"),
        (TITLE, _MODEL, 3, "--nopooled"),
        (f"{TITLE}, pooled", _MODEL, 3, "--pooled"),
    ]
    kinds = [
        Row(
            kind,
            label,
            _runs(model, "neurips_ts", "--entities=0,1,2,3,4", pooling, seeds=seeds),
            None,
            f"{at}",
        )
        for at, kind in enumerate(_KINDS)
        for label, model, seeds, pooling in entries
    ]
    pooled = f"{TITLE}, pooled", list(_POOLED)
    detection = columns.accuracy("P R F1", "1")
    return [
        _table(
            "headline",
            f"{TITLE} beside its paper",
            "One model for all entities. Unlike in the official code, no test row sets the"
            " threshold or stops the training.",
            whole,
            detection,
            claims.headline("the model", TITLE),
            priority=Priority.WALK,
        ),
        walk.table(
            _MODEL,
            "AnomalyTransformer",
            ("1",),
            "The paper uses every entity, and neither our scaling nor our threshold sees a test"
            " row, so none of those is an advantage to remove. Counting all entities end to end is"
            " one: the longest anomalies then decide.",
            {dataset: _walk(dataset) for dataset in _RISKS},
        ),
        _table(
            "1",
            "Table 1: detection",
            "A pooled row has one model and one threshold for all entities, and any other row has"
            " them for each entity. Pooling alone moves the results, as the controls show, so the"
            " claims compare the pooled rows. A baseline that holds out no rows takes the same"
            " share of its training scores.",
            compared,
            detection,
            [
                claims.beats("Table 1: highest F1 of the five pooled", *pooled).finding(
                    "Beside four baselines that are pooled as it is",
                    "the model",
                    "has the highest F1",
                    "loses to one",
                ),
                claims.beats("Table 1: highest AUC-PR of those", *pooled, "AUC-PR"),
            ],
            priority=Priority.DETECTION,
        ),
        _table(
            "2",
            "Table 2: ablations",
            'The "scored by" rows have the weights of the last. In the average, ± is the deviation'
            " over data sets; the paper's covers all five.",
            ablated,
            columns.accuracy("F1", "2"),
            [
                claims.beats(
                    "Table 2: the whole model has the highest F1", TITLE, list(_ABLATIONS)[:-1]
                ),
                claims.beats(
                    "Table 2: a higher AUC-PR than a plain transformer's",
                    TITLE,
                    ["plain transformer"],
                    "AUC-PR",
                ),
            ],
            priority=Priority.ABLATION,
        ),
        _table(
            "kinds",
            "NeurIPS-TS: kinds of anomaly",
            "The paper generates one long series and plots its results. These are the benchmark's"
            " five files of one kind each, with 150 training and 250 test rows, so they are weak"
            " evidence: the last three have one test anomaly each, at the same rows of the same"
            " waves. The kinds are inferred from the files' names. All but the last row"
            " have a model for each file.",
            kinds,
            [Column("F1", "adjusted_f1"), Column("plain F1", "f1"), Column("AUC-PR", "auc_pr")],
            [
                claims.beats(
                    "The model has the highest F1",
                    TITLE,
                    [label for label, model, *_ in entries if model != _MODEL],
                )
            ],
            plots.bars,
        ),
    ]
