"""The path that an accelerator takes, as far as a CPU can check it."""

import dataclasses
import functools

import flax.linen as nn
import jax
import numpy as np
import pytest

from jaxad.data.scaling import fit_scaler
from jaxad.data.windows import lay_out
from jaxad.models import METHODS, NeuralMethod, method_class
from jaxad.pipeline import batched
from jaxad.pipeline.model import FittedModel
from jaxad.pipeline.online import series_errors
from jaxad.pipeline.score import DeviceScorer, pack, scoring_program
from jaxad.training import chunks, compiler
from jaxad.training.epoch import ChunkStep, epoch_programs
from jaxad.training.group import Group
from jaxad.training.options import Placement
from jaxad.training.scheduling import Job, first_state, plan
from jaxad.training.start import fresh_params, parameter_shapes
from jaxad.training.step import initial_state
from tests.helpers import tiny, waves

NEURAL = [name for name in METHODS if issubclass(method_class(name), NeuralMethod)]
VMAP = Placement(devices=1, lanes="vmap")


@pytest.fixture
def as_accelerator(monkeypatch):
    """Take the branches that ask for the backend as a GPU would."""
    monkeypatch.setattr("jax.default_backend", lambda: "gpu")
    monkeypatch.setattr(
        "jaxad.training.devices.compiler_options", compiler.compiler_options.__wrapped__
    )


@pytest.mark.parametrize("name", NEURAL)
@pytest.mark.slow
def test_programs_lower_for_accelerators(name, as_accelerator):
    # Batches that no other test uses keep their cached traces apart from these.
    method = tiny(name, batch_size=44).as_compiled()

    def shapes(tree, *leading):
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct((*leading, *x.shape), x.dtype), tree)

    start = functools.partial(initial_state, method)
    state = jax.eval_shape(start, parameter_shapes(method, 4), np.uint32(0))
    chunk = jax.tree.map(lambda x: x[0], chunks.stack([None], method, 1024, 4))
    chunk_step = ChunkStep(np.int32(1), np.True_, np.True_)
    packing, packed = pack(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), state.params))
    to_score = (*shapes((packed, chunk.rows), 2, 3), shapes(np.int32(0), 2))
    to_train = shapes((state, chunk, chunk_step), 2, 4)
    programs = [
        *((program, to_train) for program in epoch_programs(method, 1, 2)),
        (scoring_program(method, packing, 11, 2), to_score),
    ]
    for program, arguments in programs:
        exported = jax.export.export(program, platforms=("cuda", "tpu"))(*arguments)
        assert exported.platforms == ("cuda", "tpu")
        text = exported.mlir_module()
        assert "callback" not in text
        assert "optimization_barrier" not in text  # which only the CPU's branches have


STEPS_RUN = []


@jax.custom_batching.custom_vmap
def count_step(epoch):
    """Notes each step that really runs, with the number of models that are vmapped in it."""
    jax.debug.callback(lambda _: STEPS_RUN.append(1), epoch)
    return epoch


@count_step.def_vmap
def count_vmapped_step(width, batched, epoch):
    jax.debug.callback(lambda _: STEPS_RUN.append(width), epoch)
    return epoch, batched[0]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Counted(NeuralMethod):
    window: int = 2
    batch_size: int = 4
    stride: int = 5  # so that rows far outnumber windows

    def module(self, channels):
        return nn.Dense(channels, use_bias=False)

    def loss(self, params, batch):
        return (self.apply(params, batch.windows) ** 2).mean(axis=(1, 2))

    def rate_factor(self, epoch):
        return count_step(epoch)

    def score(self, params, window):
        return self.apply(params, window)[-1]


def run_counted(steps, stopped=()):
    """One epoch of entities that need these steps: the wave, the steps run and each one's count."""
    method, jobs = Counted(), []
    for seed, count in enumerate(steps):
        runs = [waves(count * method.batch_size * method.stride)]
        jobs.append(Job(str(seed), lay_out(runs, fit_scaler(runs, "minmax"), 2, 0.0), seed))
    [wave], _ = plan(method, jobs, VMAP)
    group = Group(method, wave, first_state(method, jobs))
    STEPS_RUN.clear()
    group.run_epoch(np.ones(len(jobs), int), ~np.isin(np.arange(len(jobs)), stopped))
    jax.effects_barrier()
    return wave, list(STEPS_RUN), group.state().step.tolist()


def test_a_vmapped_group_takes_only_the_steps_of_its_longest_entity():
    needed = [3, 20, 4, 18, 19, 2]
    wave, run, taken = run_counted(needed)
    assert run == [3] * (20 + 4)
    assert taken == needed
    assert wave.window_slots(4) == 4 * sum(run)


def test_models_that_have_stopped_make_way_for_the_others():
    _, run, taken = run_counted([3, 20, 4, 18, 19, 2], stopped=[0, 1, 4])
    assert run == [3] * 18
    assert taken == [0, 0, 4, 18, 0, 2]


def test_a_lone_model_is_not_vmapped():
    wave, run, _ = run_counted([7])
    assert (wave.layout.vectorize, wave.width, run) == (False, 1, [1] * 7)


@pytest.mark.parametrize("name", ["ae", "anomaly_transformer"])
@pytest.mark.parametrize(("lanes", "most_in_a_call"), [("in_turn", 1), ("vmap", 4)])
def test_entities_scored_together_get_their_own_errors(name, lanes, most_in_a_call, monkeypatch):
    method, held = tiny(name), []
    series = [(1 + seed) * waves(rows, seed=seed) for seed, rows in enumerate([37, 4200, 1, 64, 9])]
    series[0][5, 1] = np.nan
    models = []
    for seed, rows in enumerate(series):
        params = fresh_params(method, 4, seed)
        scaler = fit_scaler([rows], "minmax")
        models.append(FittedModel(method, scaler, params, 0, np.zeros(0), {}, 0.0, None))

    def noting(method, params, used):
        held.append(len(params))
        return DeviceScorer(method, params, used)

    monkeypatch.setattr(batched, "DeviceScorer", noting)
    found = batched.errors_of_each(models, series, Placement(lanes=lanes))
    for errors, model, rows in zip(found, models, series, strict=True):
        np.testing.assert_allclose(errors, series_errors(model, rows), rtol=1e-3, atol=1e-3)
    assert max(held) == most_in_a_call
