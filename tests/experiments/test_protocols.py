"""Each paper's protocol, on cases worked by hand."""

import numpy as np
import pytest

from experiments.published import published
from experiments.runner.config import Experiment
from experiments.runner.controls import measure_random
from experiments.runner.protocols import PROTOCOLS, Context, Level, Scored, official_threshold
from jaxad.data.series import Entity
from jaxad.models.base.method import Method


def entity(labels, scores, threshold=0.5):
    labels, scores = np.array(list(labels)) == "1", np.array(list(scores), float) / 10
    return Scored(labels, scores, None, scores > threshold, threshold, np.linspace(0, 0.76, 101))


MSL = Context("msl", "tranad", 2)
FOUND, MISSED = entity("0011100000", "1119117111"), entity("0000000110", "1118111111")


def test_usad_widens_labels_to_windows_and_takes_each_entitys_best_threshold():
    # With windows of 2, the second is best with every row flagged: 3 of 10 are anomalous.
    results = PROTOCOLS["usad"].measure([FOUND, MISSED], MSL).summary
    expected = {"precision": 0.65, "recall": 1, "f1": (1 + 6 / 13) / 2, "f1_star": 1.3 / 1.65}
    expected["summed_f1"] = 2 * 7 / (2 * 7 + 7)  # 4 + 3 rows found, and 7 false alarms
    assert results == pytest.approx(expected)


def test_tranad_averages_entities_and_takes_the_auc_of_adjusted_alarms():
    results = PROTOCOLS["tranad"].measure([FOUND, MISSED], MSL).summary
    auc = ((1 + 6 / 7) / 2 + (0 + 7 / 8) / 2) / 2
    assert results == pytest.approx(
        {"precision": 3 / 8, "recall": 0.5, "f1": 3 / 7, "adjusted_auc": auc}
    )


def test_the_official_protocol_takes_a_quantile_of_training_scores_for_each_data_set():
    # The false alarm, 0.7, is below SMAP's threshold of 0.722 and above MSDS's of 0.690.
    lower = FOUND._replace(normal_scores=FOUND.normal_scores * 0.97)
    assert (
        PROTOCOLS["tranad_released"]
        .measure([lower], MSL._replace(dataset="smap"))
        .summary["precision"]
        == 1
    )
    assert (
        PROTOCOLS["tranad_released"]
        .measure([lower], MSL._replace(dataset="msds"))
        .summary["precision"]
        == 0.75
    )


@pytest.mark.parametrize(("first_above", "share"), [(0, 0), (30, 0.3), (None, 1)])
def test_the_official_threshold_falls_sooner_the_sooner_a_test_score_is_high(first_above, share):
    # Of the scores 0 to 99, the tail starts at 90. Nine lie above it, by 5 on average.
    estimate, test = 90 + 5 * np.log(9 / (1e-5 * 100)), np.zeros(100)
    if first_above is not None:
        test[first_above:] = 91
    found = official_threshold(np.arange(100.0)[::-1], test, Level(0.9, 1.04))
    assert found == pytest.approx(1.04 * (share * estimate + (1 - share) * 90))


def test_the_official_threshold_copes_with_ties():
    capped = np.minimum(np.arange(1000.0), 900)
    assert official_threshold(capped, np.full(5, 900.0), Level(0.99)) == 899
    assert official_threshold(np.ones(10), np.arange(5.0), Level(0.99)) == 1


def test_the_official_protocol_gives_baselines_other_levels():
    # On MSL, 0.76 lies between the baselines' threshold, 0.737, and TranAD's, 0.790.
    one = FOUND._replace(scores=np.where(FOUND.scores == 0.7, 0.76, FOUND.scores))
    measure = PROTOCOLS["tranad_released"].measure
    assert measure([one], MSL).summary["precision"] == 1
    assert measure([one], MSL._replace(model="gdn")).summary["precision"] == 0.75


def test_anomaly_transformer_counts_over_all_entities_together():
    results = PROTOCOLS["anomaly_transformer"].measure([FOUND, MISSED], MSL).summary
    assert results == pytest.approx({"precision": 0.6, "recall": 0.6, "f1": 0.6})


@pytest.mark.parametrize(
    ("paper", "model", "dataset", "f1"),
    [
        ("usad", "usad", "msl", 0.9109),
        ("tranad", "tranad_released", "smap", 0.8915),
        ("anomaly_transformer", "anomaly_transformer", "msl", 0.9359),
        ("anomaly_transformer", "anomaly_transformer", "smap", 0.9669),
    ],
)
def test_published_results_are_those_of_the_main_tables(paper, model, dataset, f1):
    assert published(paper, model, dataset)["f1"] == pytest.approx(f1, abs=2e-4)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_no_protocol_keeps_random_scores_from_alarming(protocol):
    rows, labels = np.zeros((20_000, 1)), np.arange(20_000) % 4000 < 2000
    result = Scored(labels, rows[:, 0], None, labels, 0.0, rows[:, 0])
    experiment, plant = (
        Experiment(dataset="msl", protocol=protocol),
        Entity("a", rows, rows, labels),
    )
    assert (
        measure_random(experiment, Method(risk=1e-3), [plant], [result]).summary["paper"]["f1"]
        > 0.5
    )
