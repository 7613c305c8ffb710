"""An entity of an experiment's folder, reopened as a detector."""

import json
import shutil

import numpy as np
import pytest

import jaxad
from jaxad import JaxadError, JaxadWarning
from jaxad.data.datasets import load_dataset
from jaxad.data.windows import downsample
from tests.plant import FIXTURES

DATA = ["--dataset=synthetic", "--nopictures", "--out_dir=out"]
USAD = ["--model=usad", "--window=3", "--latent=4", "--epochs=6"]


def rows_of(name):
    return load_dataset("synthetic", entities=[name]).entities[0].test


@pytest.mark.parametrize(
    "flags", [[*USAD, "--downsample=2", "--score_every_row"], ["--model=auto"]]
)
def test_it_gives_the_runs_scores_and_threshold(command, tmp_path, flags):
    assert command(*DATA, *flags, "--entities=S-1,S-2")[0] == 0
    detector = jaxad.load("out", entity="S-2")
    expected = np.load("out/scores/S-2.npy")
    np.testing.assert_allclose(detector.decision_function(rows_of("S-2")), expected, rtol=1e-5)
    training = json.loads((tmp_path / "out/results.json").read_text())["training"]["S-2"]
    assert detector.threshold_ == training["threshold"]
    assert detector.model_.history.to_numpy().tolist() == training["losses"]
    detector.save("alone")
    np.testing.assert_allclose(
        jaxad.load("alone").decision_function(rows_of("S-2")), expected, 1e-5
    )


def test_it_says_how_the_run_prepared_the_rows(command):
    assert command(*DATA, "--model=pca", "--entities=S-1", "--downsample=2")[0] == 0
    with pytest.warns(JaxadWarning, match="median of each 2 rows"):
        detector = jaxad.load("out")
    found = detector.decision_function(downsample(rows_of("S-1"), 2))
    np.testing.assert_allclose(found, np.load("out/scores/S-1.npy")[::2], rtol=1e-5)


def test_a_released_versions_folder_opens_once_its_command_has_run_again(command, tmp_path):
    saved = FIXTURES / "usad_interrupted_format1"
    shutil.copytree(saved, tmp_path / "out")
    with pytest.raises(JaxadError, match="earlier jaxad: run the experiment's command again"):
        jaxad.load("out", entity="S-1")
    assert command(*DATA, *USAD, "--entities=S-1")[0] == 0
    found = jaxad.load("out", entity="S-1").decision_function(rows_of("S-1"))
    np.testing.assert_allclose(found[::10], np.loadtxt(saved.with_suffix(".txt")), 2e-3, 1e-5)


def test_mistakes_and_damage_are_explained(command, tmp_path):
    def refused(cause, path="out", **options):
        with pytest.raises(JaxadError, match=cause):
            jaxad.load(path, **options)

    assert command(*DATA, "--model=pca", "--entities=S-1,S-2")[0] == 0
    refused("2 entities: name one")
    refused("has no entity 'S-7'", entity="S-7")
    refused("not the --out_dir of an experiment", FIXTURES / "usad_format1", entity="S-1")
    (tmp_path / "out/fitted/0.npy").write_bytes(b"")
    refused("not as it was saved", entity="S-1")
    index = tmp_path / "out/fitted/index.json"
    whole = json.loads(index.read_text())
    for change, cause in [
        ({"format_version": 99}, "newer jaxad"),
        ({"entities": {"S-2": "../1"}}, "is damaged"),
        ({"settings": None}, "is damaged"),
        ({"model": "os:system"}, "a method of your own"),
    ]:
        index.write_text(json.dumps(whole | change))
        refused(cause, entity="S-2")
