"""Detectors of `auto`'s earlier algorithms, whose views today's code computes."""

import numpy as np
import pytest

import jaxad
from jaxad.models import make_method
from tests.fixtures import site
from tests.plant import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::jaxad.JaxadWarning")


@pytest.mark.parametrize("name", site.DETECTORS)
def test_a_detector_of_format_2_scores_as_it_did_in_every_view(name):
    folder = FIXTURES / "site_format2" / name
    detector, expected = jaxad.load(folder), np.loadtxt(folder.with_suffix(".txt"))
    tables = site.tables(timed=site.DETECTORS[name][2])
    np.testing.assert_allclose(site.outputs(detector, *tables), expected, rtol=2e-4, atol=1e-5)
    threshold = detector.threshold_
    assert detector.set_params(risk=0.01).threshold_ < threshold
    risk = make_method(site.DETECTORS[name][0]).risk
    assert detector.set_params(risk=risk).threshold_ == pytest.approx(threshold, rel=1e-6)


@pytest.mark.parametrize("algorithm", [1, 2])
def test_an_earlier_algorithm_can_still_be_fitted(algorithm):
    train, test = (frame.drop(columns="disk") for frame in site.tables(timed=True))
    alarms = jaxad.Detector(algorithm=algorithm).fit(train[310:]).predict(test)
    assert alarms[260:280].all() and alarms[40:100].mean() < 0.1


def test_in_the_first_algorithm_lasting_evidence_counts_as_its_worst_channel():
    evidence = np.tile(np.float32([3, 2, 2, 0]), (400, 1))
    method, no_glow = make_method("auto", algorithm=1), {"high": 0, "spread": 0}
    earlier = method.before_start(no_glow, evidence)
    scores = method.combine(no_glow, np.concatenate([earlier, evidence]))
    np.testing.assert_allclose(scores.rows[:255], np.linalg.norm([3, 2, 2], 1.5), rtol=1e-5)
    np.testing.assert_allclose(scores.rows[255:], 3, rtol=1e-5)
    np.testing.assert_array_equal(scores.channels, evidence)
