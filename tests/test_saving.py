import json
import shutil

import numpy as np
import pytest

import jaxad
from jaxad import JaxadError
from jaxad.saving import detectors
from tests.plant import FIXTURES, faulty

SAVED = sorted(path.parent for path in FIXTURES.glob("*/detector.json"))


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FIXTURES / "usad_format1", tmp_path / "model")


@pytest.mark.parametrize("saved", SAVED, ids=lambda path: path.name)
def test_a_detector_saved_by_an_earlier_version_gives_the_scores_that_it_gave(saved):
    scores, alarms = np.loadtxt(saved.with_suffix(".txt")).T
    detector = jaxad.load(saved)
    np.testing.assert_allclose(detector.decision_function(faulty()), scores, rtol=1e-3, atol=1e-4)
    np.testing.assert_array_equal(detector.predict(faulty()), alarms)


def test_a_newer_format_asks_for_an_upgrade(folder):
    manifest = json.loads((folder / "detector.json").read_text())
    manifest["format_version"] = detectors.FORMAT_VERSION + 1
    (folder / "detector.json").write_text(json.dumps(manifest))
    with pytest.raises(JaxadError, match=r"newer jaxad.*upgrade"):
        jaxad.load(folder)
