import dataclasses
import json
import sys

import numpy as np
import pytest
from sklearn.base import clone

import jaxad
from experiments import benchmark, run
from jaxad import JaxadError
from jaxad.models import DirectMethod, NeuralMethod, import_method
from jaxad.testing import check_method
from tests.own_method import TanhAutoencoder
from tests.plant import FAULT, NAMES, faulty, readings

METHOD = TanhAutoencoder(window=4, epochs=30, batch_size=32)
NAME = "tests.own_method:TanhAutoencoder"

pytestmark = pytest.mark.xdist_group("own method")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Peeker(DirectMethod):
    """Centres each call's rows on their own mean, and so looks ahead without saying so."""

    power: float = 2.0

    def fit(self, runs, seed):
        return {"unused": np.zeros(1)}

    def errors(self, params, rows, position):
        return np.abs(rows - rows.mean(axis=0))[self.lead :] ** self.power


@pytest.fixture(scope="module")
def detector():
    return jaxad.Detector(METHOD, risk=1e-3).fit(readings(400))


def test_it_trains_saves_loads_and_streams(detector, tmp_path):
    scores = detector.decision_function(faulty())
    assert detector.predict(faulty())[FAULT].all()
    detector.save(tmp_path)
    loaded = jaxad.load(tmp_path, method=TanhAutoencoder)
    assert loaded.settings_ == dataclasses.asdict(METHOD) | {"risk": 1e-3}
    np.testing.assert_array_equal(loaded.decision_function(faulty()), scores)
    stream = loaded.stream()
    streamed = [stream.update(row) for row in faulty()[NAMES].to_numpy()]
    np.testing.assert_allclose(np.concatenate(streamed), scores, rtol=2e-3, atol=1e-5)
    assert loaded.set_params(risk=0.1).threshold_ < detector.threshold_
    assert clone(loaded).partial_fit(readings(100)).settings_["window"] == 4


def test_loading_needs_the_class_and_never_imports_it(detector, tmp_path, monkeypatch):
    detector.save(tmp_path)
    monkeypatch.delitem(sys.modules, "tests.own_method")
    with pytest.raises(JaxadError, match=r"jaxad.load\(path, method=TanhAutoencoder\)"):
        jaxad.load(tmp_path)
    assert "tests.own_method" not in sys.modules
    with pytest.raises(JaxadError, match="saved with TanhAutoencoder, not with Peeker"):
        jaxad.load(tmp_path, method=Peeker)


def test_the_contract_passes_it_and_names_what_another_breaks():
    check_method(METHOD)
    with pytest.raises(AssertionError, match="looks_no_further_ahead_than_it_declares"):
        check_method(Peeker(power=1.5))


@pytest.mark.slow
def test_the_experiment_commands_take_it_by_name(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxad.runtime.configure", lambda *_: None)
    flags = [f"--model={NAME}", "--dataset=synthetic", "--entities=S-1", "--hidden=5"]
    run.main([*flags, "--epochs=1", "--nopictures", f"--out_dir={tmp_path}"])
    config = json.loads((tmp_path / "results.json").read_text())["config"]
    assert (config["model"], config["hidden"]) == (NAME, 5)
    briefly = ["--repeats=1", "--turn_seconds=0", "--product_size=8"]
    benchmark.main([*flags, *briefly, f"--out_dir={tmp_path}"])
    [timed] = json.loads((tmp_path / "benchmark.json").read_text())["contests"]
    assert (timed["model"], timed["settings"]["hidden"]) == (NAME, 5)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("no_such_module:Mine", "cannot import no_such_module"),
        ("tests.own_method:Mine", "no class named Mine"),
        ("tests.own_method:Network", "not a subclass"),
        ("tests.own_method:NeuralMethod", "must define module and score"),
        ("my/file.py:Mine", "my_package.my_module:MyMethod"),
    ],
)
def test_a_wrong_name_is_explained(name, cause):
    with pytest.raises(JaxadError, match=cause):
        import_method(name)


def test_slips_in_a_method_are_explained():
    class Undecorated(TanhAutoencoder):
        depth: int = 2

    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Listed(TanhAutoencoder):
        widths: tuple = (4, 2)

    class Lossless(TanhAutoencoder):
        loss = NeuralMethod.loss

    for cls, cause in {
        Undecorated: "needs @dataclasses.dataclass",
        Listed: "widths needs a default that is a bool",
        Lossless: "must define loss",
    }.items():
        with pytest.raises(JaxadError, match=cause):
            jaxad.Detector(cls()).fit(readings(100))
