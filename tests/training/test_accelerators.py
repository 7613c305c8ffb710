"""The path that an accelerator takes, as far as a CPU can check it."""

import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

from jaxad.data.scaling import fit_scaler
from jaxad.data.windows import lay_out
from jaxad.errors import JaxadError
from jaxad.models import METHODS, NeuralMethod, method_class
from jaxad.pipeline import batched, score
from jaxad.pipeline.fit import fit
from jaxad.pipeline.model import FittedModel
from jaxad.pipeline.online import series_errors
from jaxad.pipeline.score import DeviceScorer
from jaxad.training import devices, memory
from jaxad.training.checkpoints import Checkpoints
from jaxad.training.group import Group
from jaxad.training.options import Placement
from jaxad.training.scheduling import Job, first_state, plan
from jaxad.training.start import fresh_params
from jaxad.training.trainer import train
from tests.helpers import assert_trees_close, tiny, waves

NEURAL = [name for name in METHODS if issubclass(method_class(name), NeuralMethod)]
ONE_DEVICE = Placement(devices=1)
SYSTEMS = {name: [waves(rows, seed=rows)] for name, rows in [("a", 150), ("b", 333), ("c", 97)]}


@pytest.fixture
def as_accelerator(monkeypatch):
    """Call with a size in bytes: the CPU then takes the branches of an accelerator of that size."""

    def pretend(size=2**26):
        monkeypatch.setattr("jax.default_backend", lambda: "gpu")
        monkeypatch.setattr(devices, "memory_bytes", lambda: size)
        monkeypatch.setattr(memory, "_share", 1.0)

    return pretend


def jobs_of(method, systems=SYSTEMS):
    return [
        Job(name, lay_out(runs, fit_scaler(runs, "minmax"), method.span, method.validation), 0)
        for name, runs in systems.items()
    ]


def unfitted(method, rows, seed=0):
    scaler, params = fit_scaler([rows], "minmax"), fresh_params(method, 4, seed)
    return FittedModel(method, scaler, params, 0, np.zeros(0), {}, 0.0, None)


def primitives(jaxpr):
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from primitives(inner)


@pytest.mark.parametrize("name", NEURAL)
@pytest.mark.slow
def test_a_runs_programs_lower_for_accelerators_and_never_need_the_host(name):
    results = {}

    class Lowering:
        device, memory_bytes = jax.devices()[0], 2**30

        def run(self, program, *arguments):
            if program not in results:
                traced = program.trace(*arguments)
                assert not {"while", "cond"} & set(primitives(traced.jaxpr.jaxpr))
                text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
                assert "callback" not in text
                assert "optimization_barrier" not in text  # which only the CPU's forms have
                results[program] = traced.out_info
            return jax.device_put(
                jax.tree.map(lambda x: np.ones(x.shape, x.dtype), results[program])
            )

    method, rows = tiny(name, epochs=2), waves(200)
    with devices.dry_run(Lowering()):
        train(method, jobs_of(method), Placement())
        list(batched.errors_of_each([unfitted(method, rows)] * 2, [rows] * 2))
    assert len(results) >= 2


@pytest.mark.parametrize(
    "method",
    [
        tiny("usad", epochs=5),
        tiny("usad", epochs=30, validation=0.2, patience=1, learning_rate=0.02),
        tiny("tranad", epochs=3, transformer=False, patience=0, learning_rate=1e-5, meta_rate=1.0),
    ],
    ids=["epochs_together", "early_stopping", "dropout_and_maml"],
)
def test_an_accelerators_fixed_loops_train_as_a_cpus_do(method, as_accelerator, monkeypatch):
    expected = fit(method, SYSTEMS, placement=ONE_DEVICE).trained
    as_accelerator()
    monkeypatch.setattr("jaxad.training.scheduling._MOST_EPOCHS_IN_A_CALL", 2)  # a last call of one
    found = fit(method, SYSTEMS, placement=ONE_DEVICE)
    assert [layout.lanes for layout in found.timing.layouts] == [3]
    assert_trees_close(found.trained, expected, atol=1e-4)


@pytest.mark.slow
def test_a_batch_too_large_for_the_device_is_taken_in_passes(as_accelerator):
    method, systems = tiny("anomaly_transformer", epochs=1, learning_rate=1e-5), {"a": SYSTEMS["b"]}
    expected = fit(method, systems, placement=ONE_DEVICE).trained
    for size, in_passes in [(2**30, False), (2**17, True)]:
        as_accelerator(size)
        [wave], _ = plan(method, jobs_of(method, systems), ONE_DEVICE)
        assert wave.loops.accumulate == in_passes
    assert_trees_close(fit(method, systems, placement=ONE_DEVICE).trained, expected, atol=1e-4)


def out_of_memory():
    return jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")


@pytest.mark.slow
def test_training_that_runs_out_of_memory_goes_on_in_smaller_waves(
    as_accelerator, monkeypatch, tmp_path
):
    method, run_epochs, calls = tiny("usad", epochs=4), Group.run_epochs, []
    expected = fit(method, SYSTEMS, placement=ONE_DEVICE).trained

    def crowded_after_two_epochs(group, epochs, *rest):
        if len(epochs) > 1 and epochs[0] > 2:
            raise out_of_memory()
        calls.append(epochs.tolist())
        return run_epochs(group, epochs, *rest)

    as_accelerator(2**24)
    monkeypatch.setattr(Group, "run_epochs", crowded_after_two_epochs)
    found = fit(method, SYSTEMS, placement=ONE_DEVICE, checkpoints=Checkpoints(tmp_path, 0)).trained
    assert calls == [[1, 1, 1], [2, 2, 2], *[[3], [4]] * 3]
    assert_trees_close(found, expected, atol=1e-4)


@pytest.mark.parametrize("entities", [1, 3])
def test_scoring_that_runs_out_of_memory_goes_on_in_smaller_batches(
    entities, as_accelerator, monkeypatch
):
    method, rows, tried = tiny("ae"), waves(900), []
    model, scoring_program = unfitted(method, rows), score.scoring_program
    expected = series_errors(model, rows)

    def crowded(method, packing, windows, batches):
        tried.append(windows)
        if windows > 500:
            raise out_of_memory()
        return scoring_program(method, packing, windows, batches)

    as_accelerator()
    monkeypatch.setattr(score, "scoring_program", crowded)
    found = list(batched.errors_of_each([model] * entities, [rows] * entities, ONE_DEVICE))
    np.testing.assert_allclose(found, [expected] * entities, atol=1e-6)
    assert tried[0] > 900
    assert 100 < tried[-1] <= 500


def test_work_that_can_never_fit_gets_a_message_and_other_errors_pass(as_accelerator):
    def fail(error):
        raise error

    as_accelerator()
    before = memory.budget()
    with pytest.raises(JaxadError, match=r"too little free memory.*batch_size"):
        memory.split_until_it_fits(lambda: fail(out_of_memory()))
    assert memory.budget() == before
    with pytest.raises(ValueError, match="another"):
        memory.split_until_it_fits(lambda: fail(ValueError("another")))


def test_working_memory_is_what_is_alive_at_once():
    def work(x):
        jnp.zeros(10_000)  # never used
        first = jax.lax.sin(x)
        second = jax.lax.cos(jax.lax.tanh(first))
        return jax.lax.mul(first, second)

    assert memory._working_bytes(work, np.zeros(100, np.float32)) == 3 * 400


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
    method = Counted(epochs=1)
    rows = [count * method.batch_size * method.stride for count in steps]
    jobs = jobs_of(method, {str(index): [waves(count)] for index, count in enumerate(rows)})
    [wave], _ = plan(method, jobs, ONE_DEVICE)
    group = Group(method, wave, first_state(method, jobs))
    STEPS_RUN.clear()
    group.run_epochs(np.ones(len(jobs), int), ~np.isin(np.arange(len(jobs)), stopped))
    jax.effects_barrier()
    return wave, list(STEPS_RUN), group.state().step.tolist()


def test_an_epoch_takes_only_the_steps_of_its_longest_entity(as_accelerator):
    as_accelerator()
    needed = [3, 20, 4, 18, 19, 2]
    wave, run, taken = run_counted(needed)
    assert run == [6] * 20
    assert taken == needed
    assert wave.window_slots(4) == 4 * sum(run)


def test_models_that_have_stopped_stay_as_they_are(as_accelerator):
    as_accelerator()
    assert run_counted([3, 20, 4, 18, 19, 2], stopped=[0, 1, 4])[2] == [0, 0, 4, 18, 0, 2]


def test_a_lone_model_is_not_vmapped(as_accelerator):
    as_accelerator()
    wave, run, _ = run_counted([7])
    assert (wave.layout.vectorize, run) == (False, [1] * 7)


@pytest.mark.parametrize("name", ["ae", "anomaly_transformer"])
@pytest.mark.parametrize("where", ["in_turn", "vmap", "accelerator"])
def test_entities_scored_together_get_their_own_errors(name, where, monkeypatch, as_accelerator):
    method, held = tiny(name), []
    series = [(1 + seed) * waves(rows, seed=seed) for seed, rows in enumerate([37, 4200, 1, 64, 9])]
    series[0][5, 1] = np.nan
    models = [unfitted(method, rows, seed) for seed, rows in enumerate(series)]
    expected = [series_errors(model, rows) for model, rows in zip(models, series, strict=True)]

    def noting(method, params, *rest):
        held.append(len(params))
        return DeviceScorer(method, params, *rest)

    monkeypatch.setattr(batched, "DeviceScorer", noting)
    if where == "accelerator":
        as_accelerator(2**28)
    placement = Placement(lanes="auto" if where == "accelerator" else where)
    found = list(batched.errors_of_each(models, series, placement))
    assert_trees_close(found, expected, atol=1e-3, rtol=1e-3)
    assert max(held) == 1 if where == "in_turn" else len(held) == 1
