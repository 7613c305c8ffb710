"""The style that takes entities together does the work of the one that takes them in turn."""

import copy
import dataclasses
import functools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from experiments.speed.options import Style, Workload, tuned_styles
from tests.helpers import tiny, waves

torch = pytest.importorskip("torch", reason="needs the benchmark extra")

from experiments.speed.pytorch import together  # noqa: E402
from experiments.speed.pytorch.peer import Peer  # noqa: E402
from experiments.speed.pytorch.reference import make_reference  # noqa: E402

pytestmark = pytest.mark.xdist_group("torch")

SETTINGS = {"usad": {}, "tranad_released": {"dropout": 0.0}, "anomaly_transformer": {}}


@pytest.fixture
def compiled(request, monkeypatch):
    """True without the suite's checks of shapes, which `torch.compile` cannot trace."""
    # It traces as usual, but builds no C++, which would take minutes.
    whole = functools.partial(torch.compile, backend="aot_eager")
    monkeypatch.setattr(torch, "compile", lambda *given, mode=None, **more: whole(*given, **more))
    return request.config.getoption("noconftest")


@pytest.mark.slow
def test_the_same_holds_when_it_is_compiled():
    line = [sys.executable, "-m", "pytest", "--noconftest", __file__, "-k", "alone and usad"]
    subprocess.run(line, cwd=Path(__file__).parents[2], check=True)


@pytest.fixture
def in_float64(monkeypatch):
    """Adam would magnify float32's rounding of a gradient that should be 0."""
    rows_of = Peer._rows_of
    monkeypatch.setattr(Peer, "_rows_of", lambda *arguments: rows_of(*arguments).double())
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("name", SETTINGS)
def test_each_entity_gets_the_weights_that_it_would_alone(name, compiled, tmp_path, in_float64):
    method = tiny(name, batch_size=4, **SETTINGS[name])
    # Their numbers of steps differ, so Adam's counts do in the second epoch. Two end in part of
    # a batch.
    lengths = [method.block * windows for windows in (6, 13, 4)]
    systems = {str(rows): (waves(rows), waves(rows + 3)) for rows in lengths}
    if not compiled:
        systems["narrow"] = (waves(lengths[0])[:, :2], waves(40)[:, :2])
    work = Workload(name, dataclasses.asdict(method), systems)
    counts, weights = [], []
    for style, epochs in (
        (Style(True, 1, 1), 0),
        (Style(True, 1, 1), 2),
        (Style(True, 1, 1, compiled, together=True), 2),
    ):
        peer = Peer(work, method.block, style, 0, tmp_path, "cpu")
        counts.append([(peer.train(), peer.score()) for _ in range(epochs)])
        every = torch.nn.ModuleList(peer._references.values()).parameters()
        weights.append(torch.nn.utils.parameters_to_vector(every).detach())
    fresh, alone, stacked = weights
    assert counts[1] == counts[2]
    assert (alone - fresh).abs().max() > 1e-4
    np.testing.assert_allclose(stacked, alone, atol=1e-8, rtol=0)


@pytest.mark.parametrize("name", SETTINGS)
def test_each_entity_gets_the_scores_that_it_would_alone(name, compiled):
    method = tiny(name)
    torch.manual_seed(0)
    references = [make_reference(name, 3, dataclasses.asdict(method), True) for _ in range(3)]
    series = [torch.rand(method.window + more * method.block, 3) for more in (4, 9, 0)]
    with torch.inference_mode():
        found = together.Scorer(references, compiled).score(series, method.block, size=4)
        for reference, rows, scores in zip(references, series, found, strict=True):
            windows = rows.unfold(0, method.window, method.block).transpose(1, 2)
            expected = reference.eval().score(windows).flatten()
            np.testing.assert_allclose(scores, expected, rtol=1e-3, atol=1e-6)


def test_each_entity_has_dropout_of_its_own():
    settings = dataclasses.asdict(tiny("tranad_released", dropout=0.5))
    first = make_reference("tranad_released", 3, settings, True)
    twins, windows = [first, copy.deepcopy(first)], torch.rand(4, settings["window"], 3)
    trainer = together.Trainer(twins, [windows, windows], compiled=False)
    trainer.train([torch.arange(4)] * 2, size=2, epoch=torch.tensor(1.0))
    assert not torch.allclose(twins[0].head.weight, twins[1].head.weight)


def test_it_is_a_candidate_on_a_gpu_and_for_a_light_model():
    styles = tuned_styles(cores=4, gpus=1, compiling=True)
    assert styles[0] == Style(True, 1, 4)
    assert [str(style) for style in styles if style.together] == [
        "4 threads, entities together",
        "4 threads, entities together, torch.compile",
    ]
    for light, expected in ((False, []), (True, [Style(True, 4, 1, together=True)])):
        assert [style for style in tuned_styles(4, 0, True, light) if style.together] == expected
