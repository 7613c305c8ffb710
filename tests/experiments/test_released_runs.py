"""Experiments that a released version left unfinished, resumed by the commands that began them."""

import json
import shutil

import numpy as np
import pytest

from tests.plant import FIXTURES

COMMANDS = {
    "usad": "--model=usad --window=3 --latent=4 --epochs=6",
    "tranad": "--model=tranad --window=2 --hidden=4 --epochs=6 --patience=6",
}


@pytest.mark.parametrize("model", ["usad", pytest.param("tranad", marks=pytest.mark.slow)])
def test_an_interrupted_experiment_resumes_to_the_released_scores(command, tmp_path, model):
    saved = FIXTURES / f"{model}_interrupted_format1"
    out = shutil.copytree(saved, tmp_path / "out")
    flags = f"{COMMANDS[model]} --dataset=synthetic --entities=S-1 --nopictures --out_dir=out"
    status, _, err = command(*flags.split())
    assert status == 0, err
    assert json.loads((out / "results.json").read_text())["timing"]["resumed"]
    expected = np.loadtxt(saved.with_suffix(".txt"))
    np.testing.assert_allclose(np.load(out / "scores/S-1.npy")[::10], expected, 2e-3, 1e-5)


def test_a_released_experiment_can_be_extended(command, tmp_path):
    shutil.copytree(FIXTURES / "usad_interrupted_format1", tmp_path / "out")
    flags = f"{COMMANDS['usad']} --dataset=synthetic --entities=S-1 --nopictures --epochs=8"
    for name in ("out", "unbroken"):
        status, _, err = command(*flags.split(), f"--out_dir={name}")
        assert status == 0, err
    assert json.loads((tmp_path / "out/results.json").read_text())["timing"]["resumed"]
    extended, unbroken = (
        np.load(tmp_path / name / "scores/S-1.npy") for name in ("out", "unbroken")
    )
    np.testing.assert_allclose(extended, unbroken, 2e-3, 1e-5)
