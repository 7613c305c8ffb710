"""The benchmark's bookkeeping. No test here depends on how long anything takes."""

import dataclasses
import importlib.util
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments import benchmark
from experiments.speed import scale
from experiments.speed.arithmetic import flops_per_window, product_flops
from experiments.speed.options import Style, Workload
from jaxad.models import make_method
from tests.helpers import tiny, waves

pytestmark = pytest.mark.xdist_group("torch")


def test_operations_are_counted_through_loops_but_not_in_dead_code():
    def work(x, kernel):
        x @ x.T
        return jax.lax.scan(lambda y, _: (y @ kernel, None), x, length=7)[0]

    assert product_flops(work, jnp.ones((3, 5)), jnp.ones((5, 5))) == 7 * 2 * 3 * 5 * 5


def test_usads_operations_match_a_count_by_hand():
    first, stack = 2 * 275 * 137, 2 * (275 * 137 + 137 * 68 + 68 * 33)
    # Passes of a whole stack: forward, back to its input, and to its weights.
    training = (4 + 4 + 3) * stack - first + (5 + 5 + 4) * stack - first
    assert flops_per_window(make_method("usad"), 55, on_cpu=True) == (training, 4 * stack)


def test_products_that_are_saved_are_not_counted():
    method, width = make_method("anomaly_transformer", layers=1), 512
    rest = 3 * width**2 + width * (8 + 2 * 100 + 55)
    # The embedding and the first layer's three projections all start from three rows.
    assert flops_per_window(method, 55, on_cpu=True)[1] == 2 * 100 * (4 * 165 * width + rest)


@pytest.mark.slow
def test_the_command_writes_a_table_json_and_a_chart(command, tmp_path, monkeypatch):
    monkeypatch.setattr("experiments.speed.processes._SETTLE_SECONDS", 0)
    flags = "--dataset=synthetic --entities=S-1,S-2 --repeats=2 --product_size=64 --out_dir=out"
    flags += " --turn_seconds=0.05"
    status, out, err = command(
        "--models=usad,pca",
        "--batch_size=64",
        "--nocompile_peers",
        *flags.split(),
        main=benchmark.main,
    )
    assert status == 0, err
    usad, pca = json.loads((tmp_path / "out/benchmark.json").read_text())["contests"]
    assert (usad["windows"], usad["test_rows"], usad["settings"]["batch_size"]) == (3500, 4000, 64)
    assert len(usad["train"]) == (3 if importlib.util.find_spec("torch") else 1)
    for entry in (*usad["train"].values(), *usad["score"].values()):
        assert (len(entry["seconds"]), entry["parameters"]) == (2, usad["parameters"])
    assert list(pca["score"]) == ["jaxad"]
    for fact in ("batch 64", "float32", " x cpu", "3,500 windows", "parameters", "compile s"):
        assert fact in out
    assert (tmp_path / "out/benchmark.png").read_bytes().startswith(b"\x89PNG")


def test_a_setting_that_no_method_has_is_refused(command):
    status, _, err = command("--models=usad", "--latnet=3", main=benchmark.main)
    assert (status, err) == (2, "error: unknown flag --latnet: did you mean --latent?\n")


@pytest.mark.parametrize("name", ["usad", "tranad_released", "anomaly_transformer"])
@pytest.mark.parametrize("style", [Style(False, 1, 1), Style(True, 2, 1)], ids=["plain", "tuned"])
def test_the_peers_cover_every_window_and_every_row(name, style, tmp_path):
    pytest.importorskip("torch", reason="needs the benchmark extra")
    from experiments.speed.pytorch.peer import Peer

    method = tiny(name)
    systems = {str(rows): (waves(rows), waves(rows + 40)) for rows in (80, 200, 136)}
    work = Workload(name, dataclasses.asdict(method), systems)
    peers = [Peer(work, method.block, style, i, tmp_path, "cpu") for i in range(style.processes)]
    counts = np.sum([(peer.train(), peer.score()) for peer in peers], axis=0)
    assert counts.tolist() == [416 // method.block, 536]


@pytest.mark.slow
def test_the_scaling_benchmark_scores_every_row_and_reads_its_own_memory():
    found = scale.measure(scale.Case("pca", {"window": 2}, 3, 4096, 64))
    assert (found["scored"], found["series_megabytes"]) == (3 * 4096, 3)
    assert found["peak_megabytes"] is None or found["peak_megabytes"] > 3
