import numpy as np
import pytest

from experiments import learning
from jaxad.data.series import Entity
from jaxad.pipeline.fit import fit
from tests.helpers import tiny, waves

pytestmark = pytest.mark.xdist_group("tranad")

TRAIN = waves(500)
TRAIN[400:, 0] = 0.2  # a channel that rests while held out
ENTITY = Entity("plant", TRAIN, test=np.full((1, 4), np.nan), labels=np.zeros(1, bool))


@pytest.mark.slow
def test_errors_are_those_of_the_held_out_rows_over_the_means(monkeypatch):
    monkeypatch.setattr(learning, "make_method", tiny)
    method = tiny("tranad")
    found = learning.compare(method, [ENTITY], seed=0).loc["plant"]
    scaled = (TRAIN - TRAIN.min(axis=0)[None]) / np.ptp(TRAIN, axis=0)[None]
    of_the_mean = ((scaled[400:] - scaled[:400].mean(axis=0)[None]) ** 2).mean()
    best = fit(method, {"plant": [TRAIN]}).trained["plant"].validation_losses.min()
    assert found["mean's error"] == pytest.approx(of_the_mean, rel=1e-4)
    assert found["tranad / mean"] == pytest.approx(best / of_the_mean, rel=1e-3)


@pytest.mark.slow
def test_tranads_thresholds_know_the_rows_before_the_held_out_ones():
    model = fit(tiny("tranad"), {"plant": [TRAIN]}).models["plant"]
    assert len(model.normal_errors) == len(TRAIN) - model.method.lead


def test_it_needs_held_out_rows(command):
    flags = "--dataset=synthetic", "--entities=S-1", "--validation=0"
    status, _, err = command(*flags, main=learning.main)
    assert status != 0
    assert "set validation above 0" in err
