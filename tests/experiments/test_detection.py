import numpy as np
import pytest
from sklearn.metrics import average_precision_score, f1_score

import jaxad
from experiments import detection
from jaxad.data.datasets import load_dataset
from jaxad.models import make_method
from jaxad.pipeline.fit import fit
from jaxad.pipeline.online import series_errors

pytestmark = pytest.mark.filterwarnings("ignore::jaxad.JaxadWarning")
SURELY_USED = ("past_1", "texture_4", "texture_16", "texture_64", "shape_32", "shape_128")
ENTITY = load_dataset("synthetic", entities="S-1").entities[0]


def test_the_measures_are_those_of_a_users_detector():
    detector = jaxad.Detector().fit(ENTITY.train)
    scores, alarms = detector.decision_function(ENTITY.test), detector.predict(ENTITY.test)
    found = detection.measure(make_method("auto"), ENTITY)
    assert found["ranking"] == pytest.approx(average_precision_score(ENTITY.labels, scores))
    assert found["F1"] == pytest.approx(f1_score(ENTITY.labels, alarms))
    assert found["normal rows alarmed"] == pytest.approx(alarms[~ENTITY.labels].mean())
    assert found["ranking"] > 4 * np.mean(ENTITY.labels)


def test_the_evidence_is_what_the_ablations_take_away_one_by_one():
    """Each view adds its own evidence, so n ablations together keep n - 1 times the whole."""
    train, test = ENTITY.train[:500, :2], ENTITY.test[:300, :2]

    def evidence(method):
        model = fit(method, {"": [train]}).models[""]
        return series_errors(model, test)[:, :2].sum(axis=1)

    whole = evidence(make_method("auto"))
    lost = {view: whole - evidence(detection.without(view)) for view in detection.VIEWS}
    np.testing.assert_allclose(sum(lost.values()), whole, rtol=1e-3, atol=1e-4)
    assert all(lost[view].min() > -1e-4 and lost[view].mean() > 0.01 for view in SURELY_USED)
    low, high = train.min(axis=0, keepdims=True), train.max(axis=0, keepdims=True)
    excess = np.maximum(np.maximum(low - test, test - high), 0) / (high - low)
    np.testing.assert_allclose(lost["range_1"], np.log1p((2 * excess) ** 4), atol=1e-4)


def test_the_command_reads_folders_shows_chance_and_names_what_is_missing(command, tmp_path):
    parts = {
        "train": ENTITY.train[:400, :2],
        "test": ENTITY.test[:, :2],
        "test_label": ENTITY.labels,
    }
    for part, values in parts.items():
        (tmp_path / "daphnet" / part).mkdir(parents=True)
        np.save(tmp_path / "daphnet" / part / "one.npy", values)
    flags = "--datasets=daphnet,mitdb,swat", f"--data_dir={tmp_path}"
    status, out, err = command(*flags, main=detection.main)
    assert status == 0 and "swat was not measured" in err and "mitdb was not measured" in err
    for word in ("averaged over daphnet", "auto_offline", "scan", "random"):
        assert word in out
