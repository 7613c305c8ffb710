"""The tables and figures of TranAD's paper."""

import functools
from collections.abc import Sequence

from experiments.tables.papers import claims, columns, walk
from experiments.tables.papers import tranad_rows as rows
from experiments.tables.papers.reductions import Recipe
from experiments.tables.papers.table import Column, Line, Priority, Table, method_name
from experiments.tables.render import findings, plots, ranks
from experiments.tables.significance import LEVEL

TITLE = "TranAD"
SOURCE = (
    'Tuli, Casale and Jennings, "TranAD: Deep Transformer Networks for Anomaly Detection in'
    ' Multivariate Time Series Data", VLDB 2022.'
)
PROTOCOL = (
    'The paper and its official code differ. "TranAD" is the model that the paper describes, and'
    ' "TranAD, official" the simpler one in the code. F1 is point-adjusted, under one of two'
    " protocols. The *described* one averages over entities, at label-free thresholds that see no"
    " test row. The *official* one is the code's: one entity of each data set, with its own"
    " scaling, lag and threshold. **The official protocol reads test rows:** for the threshold"
    " everywhere, for the scaling on UCR and NAB, and for training on NAB and MBA. Its entity of"
    " SMD, machine 1-1, was not at hand."
)

_RIVALS = [method_name(model) for model in rows.BASELINES]
_WITH_POT = [method_name(model) for model in rows.WITH_POT]
_DESCRIBED = (*rows.BASELINES, "tranad")
_DIAGNOSIS = {
    "H@100%": "hit_rate_100",
    "H@150%": "hit_rate_150",
    "N@100%": "ndcg_100",
    "N@150%": "ndcg_150",
}
_DETECTION = columns.accuracy("P R AUC F1", "2")
_WITH_A_FIFTH = columns.accuracy("AUC F1", "3", suffix="*")
_POT_F1 = Column("POT F1", "adjusted_f1")
_MAML = (
    "TranAD's MAML step is no few-shot learner. It is one second-order update after each epoch, on"
    " one batch of the same series: there are no tasks, and nothing adapts to a new entity."
)

_table = functools.partial(Table, "tranad")


def tables() -> list[Table]:
    """In the paper's order, after our own."""
    return [*_own_tables(), *_detection_tables(), *_later_tables(), *_figures()]


def _per_channel(lines: Sequence[Line]) -> list[str]:
    if not (fall := findings.change(lines, rows.AS_DESCRIBED, rows.ONE_THRESHOLD, "F1")):
        return []
    return [
        "The paper's model has a threshold for each channel, and its rivals have one for all. With"
        f" one, its F1 goes {fall}."
    ]


def _own_tables() -> list[Table]:
    return [
        _table(
            "headline",
            "TranAD beside its paper",
            "The official model runs under the official protocol, where the published cells come"
            " from. The paper's model runs on every entity under the described protocol, so its F1"
            " is not comparable with them. On MSL's C-1, three channels are constant in training"
            " and move in 43 test rows; the official scaling multiplies them by 10,000. On UCR the"
            " official code itself gave zero on 11 of 20 seeds, and 0.94 on the others. Under the"
            " standard split, MBA's training half has abnormal beats too, so a label-free threshold"
            " lies above them.",
            rows.headline(),
            _DETECTION,
            [
                *claims.headline("the official model", rows.OFFICIAL),
                claims.beats_controls("The paper's model beats both controls by F1", "TranAD"),
                claims.beats_controls(
                    "The paper's model beats both controls by AUC-PR", "TranAD", "AUC-PR"
                ),
            ],
            explain=findings.official_cells,
            priority=Priority.OFFICIAL,
        ),
        walk.table(
            "tranad",
            "TranAD",
            ("2",),
            "The model is the official one throughout.",
            {dataset: rows.walk_steps(dataset) for dataset in rows.SETS},
        ),
        _table(
            "gap_released",
            "Which steps of the official protocol matter",
            "Each row takes steps away from the first. These entities have one to three anomalies,"
            " apart from MBA's, so a single alarm can move F1 by a third or more.",
            [row for dataset in rows.SETS for row in rows.official_steps(dataset)],
            columns.accuracy("P R F1", "2"),
            priority=Priority.CHEAP,
        ),
        _table(
            "gap",
            "The paper's model under other protocols",
            "The first three rows have the same weights. The paper does not claim to choose"
            " thresholds with the labels; that row shows how much any threshold could give.",
            [row for dataset in rows.SETS for row in rows.gap(dataset)],
            columns.accuracy("P R F1", "2"),
            summary=_per_channel,
            priority=Priority.MAIN,
        ),
    ]


def _detection_tables() -> list[Table]:
    return [
        _table(
            "1",
            "Table 1: the data sets",
            "Our sizes add up all entities, under the standard splits and labels. For NAB and UCR"
            " the paper gives the sizes of one series.",
            [
                rows.row(one, "data", Recipe("random", one, sample=False).runs(), "")
                for one in rows.SETS
            ],
            columns.SIZES,
            priority=Priority.CHEAP,
        ),
        _table(
            "2_official",
            "Table 2: detection, under the official protocol",
            "Our baselines follow their own papers, and the official code's are simplified, so"
            " their cells need not agree. As in that code, the baselines' thresholds start from"
            " other quantiles than TranAD's, and MERLIN's discords are its alarms. So the claim"
            " is about POT F1, for which the official model and the baselines, apart from MERLIN"
            " and LSTM-NDT, share one label-free rule.",
            rows.official_detection(),
            [*_DETECTION, _POT_F1],
            [
                claims.beats(
                    "Table 2, official data: highest POT F1", rows.OFFICIAL, _WITH_POT, "POT F1"
                )
            ],
            priority=Priority.DETECTION,
        ),
        _table(
            "3_official",
            "Table 3: 20% of the training data, under the official protocol",
            "The paper calls this F1\\*. Methods train on the middle fifth of the rows, scaled by"
            " all of them, and the threshold comes from that fifth. It is widened if it would hold"
            " fewer than two of a method's windows. MERLIN does not train.",
            rows.official_detection(rows.FIFTH),
            [*_WITH_A_FIFTH, _POT_F1],
            [
                claims.beats(
                    "Table 3, official data: highest POT F1", rows.OFFICIAL, _WITH_POT, "POT F1"
                )
            ],
            priority=Priority.DETECTION,
        ),
        _table(
            "2",
            "Table 2: detection, under the described protocol",
            "TranAD has a POT threshold for each channel, from the paper's quantile for each data"
            " set. That alone moves F1, as the controls show, so the last row gives it the rivals'"
            " single threshold, and the claim about F1 is about that row. It leaves out MERLIN and"
            " LSTM-NDT, whose rules are their own. MERLIN's lengths are the paper's, which it chose"
            " with the test labels.",
            rows.both_ways(),
            _DETECTION,
            [
                claims.beats(
                    "Table 2, one threshold rule: highest F1", rows.ONE_RULE, _WITH_POT
                ).finding(
                    "Under its rivals' threshold rule",
                    "that model",
                    "has the highest F1",
                    "loses to one",
                ),
                claims.beats(
                    "Table 2, described protocol: highest AUC-PR", "TranAD", _RIVALS, "AUC-PR"
                ),
            ],
            priority=Priority.DETECTION,
        ),
        _table(
            "3",
            "Table 3: 20% of the training data, under the described protocol",
            "All methods get the same random stretch, unless it would hold fewer than two of a"
            " method's windows.",
            rows.both_ways(rows.FIFTH),
            _WITH_A_FIFTH,
            [claims.beats("Table 3, one threshold rule: highest F1", rows.ONE_RULE, _WITH_POT)],
            priority=Priority.ABLATION,
        ),
    ]


def _later_tables() -> list[Table]:
    diagnosis = [
        *(Column(title, name, in_docs="100" in title) for title, name in _DIAGNOSIS.items()),
        *(Column(f"paper {title}", title, ("4",), in_docs="100" in title) for title in _DIAGNOSIS),
        *columns.controls("H@100%", "hit_rate_100"),
        *columns.controls("N@100%", "ndcg_100", in_docs=False),
    ]
    return [
        _table(
            "4",
            "Table 4: diagnosis",
            "H is HitRate and N is NDCG, over the anomalous rows. No threshold or adjustment"
            " enters. The official code runs machine 1-1 alone, where random scores get a HitRate"
            " of 0.37, so the published cells are not comparable with a mean over machines. The"
            " heavy baselines run on two machines only.",
            rows.diagnosis(),
            diagnosis,
            [
                claims.beats_controls("Table 4: HitRate beats both controls", "TranAD", "H@100%"),
                claims.beats("Table 4: highest HitRate", "TranAD", _RIVALS, "H@100%"),
            ],
            priority=Priority.MAIN,
        ),
        _table(
            "5",
            "Table 5: training time",
            f"{columns.TIMES_NOTE} For MERLIN the paper gives the time to score.",
            rows.detection((*_DESCRIBED, "tranad_released")),
            columns.TIMES,
            [
                claims.beats(
                    "Table 5: the official model has the shortest epoch",
                    rows.OFFICIAL,
                    _RIVALS[1:],
                    columns.EPOCH.title,
                    seconds=True,
                )
            ],
        ),
        _table(
            "6",
            "Table 6: ablations",
            "Each row takes one part out of the paper's model, under the described protocol.",
            rows.ablation(),
            columns.accuracy("F1", "6"),
            [claims.beats("Table 6: every part raises F1", "TranAD", list(rows.ABLATIONS))],
            priority=Priority.ABLATION,
        ),
        _table(
            "6_fifth",
            "Table 6: ablations with 20% of the training data",
            "The paper calls this F1\\*.",
            rows.ablation(rows.FIFTH),
            columns.accuracy("F1", "6", suffix="*"),
            [
                claims.beats(
                    "Table 6: MAML raises F1 on 20% of the data", "TranAD", ["w/o MAML"]
                ).finding("With a fifth of the training data", "MAML", "raises F1", "lowers it")
            ],
            summary=lambda lines: [_MAML],
        ),
    ]


def _figures() -> list[Table]:
    studied = [*columns.accuracy("AUC F1"), columns.EPOCH._replace(in_docs=False)]
    alike = [*_WITH_POT, rows.ONE_RULE]
    return [
        _table(
            "ranks",
            "Figure 4: critical differences",
            "Mean ranks under the described protocol, 1 being best, over the data sets that every"
            f" method has run: at least {ranks.FEWEST_SETS}. If Friedman's test rejects at"
            f" {LEVEL}, pairs are compared by Wilcoxon's, without correction for their"
            " number, as nine sets could pass none. F1 and AUC depend on the threshold, so they"
            " rank the methods that share one rule. The paper's rank is computed from its Table 2,"
            " for the same methods over all nine sets.",
            rows.both_ways(),
            [*_DETECTION, *columns.controls("AUC", "paper.adjusted_auc")],
            [
                ranks.first_alone(
                    "TranAD ranks first, significantly ahead of the second", "TranAD", rows.ONE_RULE
                )
            ],
            plots.critical_differences,
            functools.partial(
                ranks.ranked, {"F1": alike, "AUC": alike, "AUC-PR": [*_RIVALS, "TranAD"]}
            ),
        ),
        _table(
            "data_size",
            "Figure 6: the share of the training data",
            "The paper plots means over all sets and methods, without numbers. This is SMAP alone.",
            rows.sensitivity(
                "train_share",
                (0.2, 0.4, 0.6, 0.8, 1.0),
                1.0,
                {"TranAD": ["tranad"], "USAD": ["usad"]},
            ),
            studied,
            [claims.beats("All the training data gives a better F1 than 20%", "1.0", ["0.2"])],
            functools.partial(plots.curves, "share of the training data"),
        ),
        _table(
            "window",
            "Figure 7: the window",
            "The paper plots means over all sets for each ablation, without numbers. This is SMAP.",
            rows.sensitivity(
                "window",
                (5, 10, 20, 40),
                10,
                {"TranAD": ["tranad"], "no transformer": ["tranad", "--notransformer"]},
            ),
            studied,
            [claims.beats("A window of 10 gives a better F1 than 5 or 40", "10", ["5", "40"])],
            functools.partial(plots.curves, "rows in a window"),
        ),
        _table(
            "thresholds",
            "POT against block maxima",
            "Both rules get the same weights. The paper says only that POT's F1 is 7.2% higher on"
            " average.",
            rows.thresholds(),
            columns.accuracy("P R F1"),
            [
                claims.beats(
                    "POT gives a better F1 than block maxima",
                    "POT",
                    ["block maxima"],
                    of_rules=True,
                )
            ],
        ),
    ]
