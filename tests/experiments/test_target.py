"""The programs of a run on MSL, compiled for an H100 that is not there."""

import json
import subprocess
import sys

import jax
import numpy as np
import pytest

from experiments import benchmark
from experiments.speed import hlo, target

needs_plugin = pytest.mark.skipif(not target.has_plugin(), reason="needs JAX's CUDA plugin")

# The most kernels in a step, the GFLOP of its products, and the steps that MSL's longest entity
# needs: 4,308 rows, of which TranAD holds a fifth out. Anomaly Transformer has one model, and 466
# training windows.
LIMITS = {
    "usad": (125, 0.2959, 34),
    "tranad_released": (200, 1.1592, 34),
    "tranad": (430, 1.0324, 108),
    "anomaly_transformer": (280, 87.749, 15),
}


def count(folder, *flags):
    command = [sys.executable, "-m", "experiments.benchmark", "--target=h100", *flags]
    done = subprocess.run([*command, f"--out_dir={folder}"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "counts, not times" in done.stdout
    [counts] = json.loads((folder / "h100.json").read_text())["counts"]
    return counts


@pytest.fixture(autouse=True)
def as_users_compile(monkeypatch):
    monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")


@needs_plugin
@pytest.mark.slow
@pytest.mark.parametrize("model", LIMITS)
def test_a_run_on_msl_keeps_an_h100_busy(model, real_data, tmp_path):
    counts = count(tmp_path, f"--models={model}", f"--data_dir={real_data('nasa')}")
    kernels, gflop, steps = LIMITS[model]
    assert 50 < counts["kernels_in_a_step"] <= kernels
    assert counts["step_gflop"] <= gflop
    assert counts["steps_in_an_epoch"] == steps
    assert counts["scoring_batches"] <= 32
    assert counts["host_waits"] == 0
    assert max(counts["training_megabytes"], counts["scoring_megabytes"]) < 60_000
    for task in ("train", "score"):
        text = (tmp_path / f"{model}_{task}.hlo").read_text()
        assert all("known_trip_count" in line for line in text.splitlines() if " while(" in line)


@needs_plugin
@pytest.mark.slow
def test_epochs_share_a_call_on_data_that_needs_no_download(tmp_path):
    counts = count(tmp_path, "--models=ae", "--dataset=synthetic", "--epochs=6")
    assert (counts["epochs"], counts["training_calls"], counts["host_waits"]) == (6, 1, 0)


def test_loops_are_found_and_one_of_unknown_length_is_a_wait():
    def work(x, times):
        def epoch(_, x):
            with jax.named_scope("steps"):
                return jax.lax.fori_loop(0, 7, lambda _, x: jax.numpy.sin(x @ x), x)

        return jax.lax.fori_loop(0, times, lambda _, x: x @ x, jax.lax.fori_loop(0, 3, epoch, x))

    program = hlo.parse(jax.jit(work).lower(np.eye(200, dtype="f"), 2).compile().as_text())
    body, turns = hlo.find_loop(program, "steps")
    assert (turns, hlo.host_waits(program), hlo.host_waits(body)) == (21, 1, 0)
    assert 3 <= hlo.kernels(body) <= 5  # the product, the sine, the counter, and perhaps copies
    assert hlo.kernels(program) > 21 * hlo.kernels(body)


def test_a_missing_plugin_is_named_with_its_cure(command, monkeypatch):
    monkeypatch.setattr(target, "has_plugin", lambda: False)
    status, _, err = command("--target=h100", "--dataset=synthetic", main=benchmark.main)
    assert status == 2
    assert f"jax-cuda13-plugin=={jax.__version__}" in err
