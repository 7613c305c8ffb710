import copy
import os
import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from joblib.externals.loky import get_reusable_executor

import jaxad
from jaxad import Detector, JaxadError, JaxadWarning
from jaxad.pipeline import fit, workers
from tests.helpers import tiny
from tests.plant import fleet

LATER = "2024-03-01"
TRAIN = fleet(200)
TEST = fleet(60, seed=1, start=LATER)
TEST.loc[(TEST.pump == "P01") & TEST.index.isin(range(90, 105)), "heat"] += 10
TEST.loc[(TEST.pump == "P02") & TEST.index.isin(range(96, 111)), "shake"] -= 2


def pca(**settings):
    return Detector("pca", window=2, group_column="pump", **settings)


def own(frame, pump):
    return frame[frame.pump == pump].drop(columns="pump")


@pytest.fixture(scope="module")
def detector():
    return pca().fit(TRAIN)


def test_each_group_alarms_as_a_detector_of_its_own_would(detector):
    scores, alarms = detector.decision_function(TEST), detector.predict(TEST)
    found = detector.intervals(TEST, explain=True)
    assert list(found.columns[:5]) == ["group", "start", "stop", "peak", "channels"]
    assert detector.groups_ == ("P00", "P01", "P02") and {"P01", "P02"} <= set(found.group)
    np.testing.assert_array_equal(alarms, scores > detector.threshold_)
    for pump in detector.groups_:
        alone, rows = Detector("pca", window=2).fit(own(TRAIN, pump)), TEST.pump == pump
        expected = alone.decision_function(own(TEST, pump)) / alone.threshold_
        np.testing.assert_allclose(scores[rows] / detector.threshold_, expected, rtol=1e-5)
        np.testing.assert_array_equal(
            detector.channel_scores(TEST)[rows], alone.channel_scores(own(TEST, pump))
        )
        ours = found[found.group == pump].drop(columns=["group", "peak"])
        theirs = alone.intervals(own(TEST, pump), explain=True).drop(columns="peak")
        assert ours.to_numpy().tolist() == theirs.to_numpy().tolist()


def test_interleaved_or_not_and_streamed_or_not_the_scores_are_the_same(detector):
    expected = detector.decision_function(TEST)
    by_pump = TEST.sort_values("pump", kind="stable")
    np.testing.assert_array_equal(detector.decision_function(by_pump), expected[by_pump.index])
    stream, scores, groups, channels = detector.stream(), [], [], []
    for start, stop in [(0, 1), (1, 2), (2, 95), (95, 96), (96, 180)]:
        scores += list(stream.update(TEST[start:stop]))
        groups, channels = groups + stream.groups, channels + stream.channels
        stream = pickle.loads(pickle.dumps(stream))
    np.testing.assert_allclose(scores, expected, rtol=1e-5)
    assert groups == list(TEST.pump)
    at_once = detector.stream()
    at_once.update(TEST)
    assert channels == at_once.channels
    assert [bool(names) for names in channels] == list(detector.predict(TEST))


def test_a_fleet_is_saved_whole_in_a_number_of_arrays_that_does_not_grow(detector, tmp_path):
    large = pca().fit(fleet(70, groups=12))
    detector.save(tmp_path / "small")
    large.save(tmp_path / "large")
    small_layout, large_layout = (
        str(jaxad.saving.storage.read(tmp_path / name, 3)[0]["layout"])
        for name in ("small", "large")
    )
    assert small_layout == large_layout
    loaded = jaxad.load(tmp_path / "small")
    for one, other in zip(
        *(d.levels(TEST, risk=[1e-4, 0.1]) for d in (loaded, detector)), strict=True
    ):
        np.testing.assert_array_equal(one.scores, other.scores)
        np.testing.assert_array_equal(one.alarms, other.alarms)
    np.testing.assert_array_equal(detector.decision_scores_, detector.decision_function(TRAIN))
    with pytest.raises(JaxadError, match="a saved fleet keeps none"):
        _ = loaded.labels_


def test_a_new_risk_reaches_every_group(detector):
    retuned = copy.copy(detector).set_params(risk=0.05)
    np.testing.assert_array_equal(retuned.predict(TEST), pca(risk=0.05).fit(TRAIN).predict(TEST))
    assert retuned.predict(TEST).sum() > detector.predict(TEST).sum()


def test_short_and_unseen_groups_get_the_common_model_and_a_note():
    train = TRAIN[(TRAIN.pump != "P01") | (TRAIN.index < 3)]
    with pytest.warns(JaxadWarning, match="under 64 training rows.*in common: P01"):
        detector = pca().fit(train)
    rows = TEST.pump == "P01"
    with pytest.warns(JaxadWarning, match="never saw.*in common: new"):
        renamed = detector.decision_function(TEST.replace({"pump": {"P01": "new"}}))
    np.testing.assert_array_equal(renamed, detector.decision_function(TEST))
    assert np.flatnonzero(detector.predict(TEST)[rows]).tolist()[:5] == [30, 31, 32, 33, 34]


def test_training_further_adds_groups_and_keeps_the_others(detector):
    more = fleet(100, groups=4, seed=2, start="2024-02-01")
    more = more[more.pump.isin(["P01", "P03"])]
    further = copy.copy(detector).partial_fit(more)
    assert further.groups_ == ("P00", "P01", "P02", "P03")
    for pump, expected in [("P00", detector), ("P01", pca().fit([TRAIN, more]))]:
        rows = TEST[TEST.pump == pump]
        ours, theirs = (d.decision_function(rows) / d.threshold_ for d in (further, expected))
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def test_a_neural_method_trains_all_groups_in_one_go(monkeypatch, tmp_path):
    calls, train = [], fit.train

    def counting(method, jobs, *rest):
        calls.append([job.name for job in jobs])
        return train(method, jobs, *rest)

    monkeypatch.setattr(fit, "train", counting)
    detector = Detector(tiny("ae", window=2, epochs=2), group_column="pump").fit(TRAIN)
    assert calls == [["the fleet", "group P00", "group P01", "group P02"]]
    detector.save(tmp_path)
    alarms = jaxad.load(tmp_path).predict(TEST)
    np.testing.assert_array_equal(alarms, detector.predict(TEST))
    assert alarms[91:105:3].all() and alarms[98:111:3].all()


def test_groups_too_short_for_any_model_are_refused():
    with pytest.raises(JaxadError, match="longest group has 3 training rows"):
        Detector("pca", window=5, group_column="pump").fit(fleet(3, groups=30))


def test_a_group_that_falls_silent_is_missing(detector):
    healthy = fleet(60, seed=1, start=LATER)
    silent = healthy[(healthy.pump != "P02") | (healthy.index < 30)]
    found = detector.intervals(silent, missing=True)
    [hole] = found[found.peak.isna()].itertuples()
    assert (hole.group, hole.start, hole.stop) == ("P02", healthy.time[29], healthy.time[179])
    with pytest.warns(JaxadWarning, match="without any row: P00"):
        detector.intervals(healthy[healthy.pump != "P00"], missing=True)


def test_one_hot_pump_among_twenty_is_the_only_alarm():
    test = fleet(40, groups=20, seed=1, start="2024-01-16 18:00")
    rows = np.flatnonzero(test.pump == "P01")[20:30]
    test.loc[rows, "heat"] += 7.5  # 15 deviations, and cooler than most pumps always are
    [found] = Detector().fit(fleet(90, groups=20)).intervals(test).itertuples()
    assert (found.group, found.start, found.channels[0]) == ("P01", test.time[rows[0]], "heat")


def test_units_with_cycles_are_series_of_their_own_and_new_ones_raise_no_alarm():
    def units(names, cycles, seed):
        values = np.random.default_rng(seed).normal([600, 2400], 1, (len(names) * cycles, 2))
        frame = pd.DataFrame(values, columns=["heat", "speed"])
        frame.insert(0, "cycle", np.tile(np.arange(1, cycles + 1), len(names)))
        frame.insert(0, "unit", np.repeat(names, cycles))
        return frame

    with pytest.warns(JaxadWarning, match="in common"):
        detector = Detector().fit(units(range(1, 9), 50, seed=0))
        assert detector.intervals(units(range(9, 13), 150, seed=1)).empty
    assert detector.channels_ == ("heat", "speed")


def test_groups_fitted_by_worker_processes_are_those_fitted_here(monkeypatch):
    train, test = fleet(100, groups=7), fleet(30, groups=7, seed=1, start=LATER)
    expected = Detector().fit(train).decision_function(test)
    monkeypatch.setattr(workers, "WORTHWHILE_SECONDS", 0)
    monkeypatch.setattr("jaxad.runtime.core_count", lambda: 2)
    # A worker that obeyed these would fail here, and beside a GPU it would take the card.
    monkeypatch.setenv("JAX_PLATFORMS", "cuda")
    monkeypatch.setenv("JAX_PLATFORM_NAME", "gpu")
    monkeypatch.setattr("jax.default_backend", lambda: "gpu")
    try:
        np.testing.assert_allclose(
            Detector().fit(train).decision_function(test), expected, rtol=1e-3, atol=1e-4
        )
        assert list(workers.starmap(os.getpid, [()] * 7)).count(os.getpid()) == 5
        monkeypatch.delattr("jaxad.runtime.use_only_the_cpu")
        with joblib.parallel_config("threading"):  # The caller's settings must not change.
            assert set(workers.starmap(os.getpid, [()] * 7)) == {os.getpid()}
    finally:
        get_reusable_executor(reuse=True).shutdown()
