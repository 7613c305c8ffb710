"""A model's training depends on its data, its name and the seed, and on nothing else."""

import dataclasses
import re

import jax
import numpy as np
import optax
import pytest

from jaxad.data.scaling import fit_scaler
from jaxad.data.windows import lay_out, sliding
from jaxad.errors import DivergenceError, JaxadError
from jaxad.models.usad import USAD
from jaxad.pipeline.fit import entity_seed, fit
from jaxad.training import devices
from jaxad.training.epoch import ChunkStep, epoch_programs
from jaxad.training.group import Group
from jaxad.training.options import Placement
from jaxad.training.scheduling import Job, first_state, plan
from jaxad.training.start import parameter_shapes
from tests.helpers import assert_trees_close, largest_difference, tiny, waves, whole_batch

pytestmark = pytest.mark.xdist_group("training")

METHOD = tiny("usad", epochs=2)
SYSTEMS = {name: [waves(rows, seed=rows)] for name, rows in [("a", 150), ("b", 333), ("c", 97)]}
ONE_DEVICE = Placement(devices=1)


def weights(method=METHOD, systems=SYSTEMS, placement=ONE_DEVICE, **options):
    models = fit(method, systems, placement=placement, **options).models
    return {name: model.params for name, model in models.items()}


def job_of(name, method):
    runs = SYSTEMS[name]
    series = lay_out(runs, fit_scaler(runs, method.scaling), method.span, method.validation)
    return Job(name, series, entity_seed(0, name))


@pytest.mark.golden
def test_training_equals_a_plain_loop_over_stored_windows():
    method = dataclasses.replace(METHOD, shuffle=False)
    job = job_of("a", method)
    params = jax.tree.map(lambda x: x[0], first_state(method, [job]).params)
    adam, owners = optax.adam(method.learning_rate), ("decoder1", "decoder2")
    states = [adam.init({name: params[name] for name in ("encoder", own)}) for own in owners]

    @jax.jit
    def step(params, states, windows, epoch):
        for index, loss in enumerate((method.loss1, method.loss2)):
            gradient = jax.grad(lambda p, loss=loss: loss(p, whole_batch(windows, epoch)).mean())
            owned = {name: gradient(params)[name] for name in ("encoder", owners[index])}
            updates, states[index] = adam.update(owned, states[index])
            params = params | optax.apply_updates({name: params[name] for name in owned}, updates)
        return params, states

    windows = sliding(job.series.rows, method.window)
    assert len(windows) == 150
    for epoch in (1, 2):
        for start in range(0, 150, 32):
            params, states = step(params, states, windows[start : start + 32], epoch)
    assert_trees_close(weights(method)["a"], params, atol=2e-5)


@pytest.mark.parametrize(
    ("placement", "layout"),
    [
        (Placement(devices=2, parallel="entities"), (2, 1, 2, False)),
        (Placement(devices=2, parallel="batch"), (2, 2, 3, False)),
        (Placement(devices=2, lanes="vmap"), (2, 1, 2, True)),
    ],
)
def test_two_devices_give_the_weights_of_one(placement, layout):
    result = fit(METHOD, SYSTEMS, placement=placement)
    assert result.timing.layouts == [layout]
    found = {name: model.params for name, model in result.models.items()}
    assert_trees_close(found, weights(), atol=2e-5)


@pytest.mark.slow
def test_a_split_batch_keeps_dropout_maml_and_validation_the_same():
    # An odd batch leaves the second device a window short. A rate this low keeps Adam from
    # blowing up rounding, and leaves MAML's step to decide the weights.
    method = tiny(
        "tranad", epochs=2, batch_size=31, learning_rate=1e-5, meta_rate=1.0, transformer=False
    )
    alone, split = (
        fit(method, {"a": SYSTEMS["a"]}, placement=placement).trained["a"]
        for placement in (ONE_DEVICE, Placement(devices=2, parallel="batch"))
    )
    np.testing.assert_allclose(split.losses, alone.losses, rtol=1e-4)
    np.testing.assert_allclose(split.validation_losses, alone.validation_losses, rtol=1e-4)
    assert_trees_close(split.params, alone.params, atol=1e-4)


def test_a_model_does_not_depend_on_its_company_or_its_padding():
    company = {"long": [waves(3000)], "c": SYSTEMS["c"]}
    assert_trees_close(weights(systems=company)["c"], weights()["c"], atol=1e-6)


def test_the_name_and_the_seed_decide_the_randomness():
    twins = {"a": SYSTEMS["a"], "b": SYSTEMS["a"], "c": SYSTEMS["a"]}
    found = weights(systems=twins)
    assert largest_difference(found["a"], found["b"]) > 0.01
    assert largest_difference(found["a"], weights(systems=twins, seed=1)["a"]) > 0.01


def test_entities_of_many_lengths_are_traced_and_compiled_once(compilations):
    traces = []

    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Counting(USAD):
        def loss1(self, params, batch):
            traces.append("loss")
            return super().loss1(params, batch)

        def score_batch(self, params, windows):
            traces.append("score")
            return super().score_batch(params, windows)

    systems = {str(rows): [waves(rows)] for rows in range(40, 1400, 50)}
    fit(Counting(epochs=3, latent=2), systems)
    assert sorted(traces) == ["loss", "score", "score"]  # a subclass's errors get a shape check
    assert len(compilations) <= 3  # the optimisers' start, the epochs and the scorer


def test_a_series_fed_in_chunks_meets_every_window_once():
    method = dataclasses.replace(METHOD, shuffle=False, batch_size=1, epochs=1)
    small = dataclasses.replace(ONE_DEVICE, chunk_megabytes=50 * 16 / 2**20)
    [wave], _ = plan(method, [job_of(name, method) for name in SYSTEMS], small)
    assert wave.capacity == 50
    assert [len(pieces) for pieces in wave.pieces] == [4, 8, 3]
    assert_trees_close(weights(method, placement=small), weights(method), atol=1e-6)


def test_early_stopping_keeps_the_best_epoch_and_stops_each_model_by_itself():
    method = tiny("usad", epochs=40, validation=0.2, patience=2, learning_rate=0.02)
    result = fit(method, SYSTEMS, placement=ONE_DEVICE)
    for name, trained in result.trained.items():
        losses = trained.validation_losses
        assert len(losses) == losses.argmin() + 1 + method.patience < 40
        held_out = result.models[name].normal_errors
        assert len(held_out) == round(0.2 * len(SYSTEMS[name][0]))
        assert held_out.mean() == pytest.approx(losses.min(), rel=1e-4)
    assert len({len(trained.losses) for trained in result.trained.values()}) > 1


def test_held_out_rows_are_never_trained_on():
    method = dataclasses.replace(METHOD, validation=0.2)
    [rows] = SYSTEMS["b"]
    reversed_end = np.concatenate([rows[:-67], rows[-67:][::-1]])  # so that the scaling stays
    changed = weights(method, SYSTEMS | {"b": [reversed_end]})
    assert_trees_close(changed, weights(method), atol=0)


def test_an_epoch_makes_no_transfer_between_host_and_device():
    jobs = [job_of(name, METHOD) for name in SYSTEMS]
    [wave], _ = plan(METHOD, jobs, Placement(parallel="entities"))
    state = first_state(METHOD, jobs)
    group = Group(METHOD, wave, state)
    group.compile()
    on = np.ones(wave.grid.shape, bool)
    chunk_step = ChunkStep(on.astype(np.int32), on.astype(np.int32), on)
    on_devices, before = devices.distribute(chunk_step), group._state
    programs = epoch_programs(METHOD.as_compiled(), 1, False, wave.loops)
    with jax.transfer_guard("disallow_explicit"):
        after, *_ = jax.block_until_ready(programs.train(before, group._resident, on_devices))
        with pytest.raises(Exception, match="Disallowed"):
            devices.distribute(chunk_step)
    assert sorted(np.asarray(after.step)[wave.grid >= 0]) == [4, 5, 11]
    assert before.params["encoder"]["0"]["kernel"].is_deleted()  # donated


@pytest.mark.parametrize(
    ("patience", "programs"), [(0, ["train_epochs"]), (1, ["train_on_chunk", "finish_chunk"])]
)
def test_a_fit_compiles_each_program_once_and_before_its_first_epoch(
    patience, programs, compilations
):
    by_epoch = []
    # No other test has compiled this batch size.
    method = dataclasses.replace(METHOD, batch_size=29, patience=patience, validation=0.2)
    fit(method, SYSTEMS, report=lambda _: by_epoch.append(list(compilations)))
    for name in (f"jit({program})" for program in (*programs, "errors")):
        assert by_epoch[0].count(name) == compilations.count(name) == 1


def test_epochs_that_share_a_call_are_those_taken_one_by_one(monkeypatch):
    method, calls = dataclasses.replace(METHOD, epochs=5), []
    monkeypatch.setattr("jaxad.training.scheduling.CALL_SECONDS", 1e9)
    together = fit(method, SYSTEMS, placement=ONE_DEVICE, report=calls.append).trained
    assert calls == pytest.approx([0.2, 1, 1])  # an epoch to learn the pace, the rest, the wave
    monkeypatch.setattr("jaxad.training.scheduling.CALL_SECONDS", 0)
    apart = fit(method, SYSTEMS, placement=ONE_DEVICE, report=calls.append).trained
    assert len(calls) == 3 + 6
    assert_trees_close(together, apart, atol=0)


@pytest.mark.parametrize(
    ("precision", "dense", "other"),
    [
        ("float32", "HIGHEST", "HIGHEST"),
        ("tensorfloat32", "HIGH", "HIGH"),
        ("bfloat16", "bf16", "DEFAULT"),
    ],
)
def test_an_accelerator_is_asked_for_the_documented_precision(precision, dense, other):
    method = tiny("anomaly_transformer", precision=precision)
    with jax.default_matmul_precision(method.matmul_precision):
        program = jax.jit(method.apply).trace(parameter_shapes(method, 4), np.zeros((2, 8, 4), "f"))
    text = program.lower(lowering_platforms=("cuda",)).as_text()
    embedding, *_, head = (line for line in text.splitlines() if "dot_general" in line)
    assert re.search(rf"\b{dense}\b", head)
    assert re.search(rf"\b{other}\b", embedding)
    assert "bf16" not in embedding


def test_a_cpu_takes_tensorfloat32_as_float32():
    assert_trees_close(
        weights(dataclasses.replace(METHOD, precision="tensorfloat32")), weights(), 0
    )


def test_divergence_stops_at_once():
    reported = []
    with pytest.raises(DivergenceError, match="epoch 1 of a"):
        fit(dataclasses.replace(METHOD, learning_rate=1e30), SYSTEMS, report=reported.append)
    assert not reported


@pytest.mark.parametrize("lanes", ["in_turn", "vmap"])
@pytest.mark.slow
def test_bfloat16_changes_the_losses_a_little(lanes):
    method, systems = tiny("ae", epochs=1, window=20), {"a": SYSTEMS["a"], "b": SYSTEMS["b"]}
    placement = Placement(devices=1, lanes=lanes)
    rounded, exact = (
        fit(dataclasses.replace(method, precision=precision), systems, placement=where)
        .trained["b"]
        .losses
        for precision, where in (("bfloat16", placement), ("float32", ONE_DEVICE))
    )
    assert 1e-7 < np.abs(rounded / exact - 1).max() < 0.01


@pytest.mark.parametrize(
    ("settings", "channels", "placement", "message"),
    [
        ({"patience": 1}, 4, {}, "patience needs held-out rows"),
        ({}, 4, {"devices": 3}, "JAX sees only 2"),
        ({"window": 100}, 1000, {}, "parameters, over the limit"),
        ({"window": 100, "batch_size": 50_000}, 100, {}, "lower batch_size or window"),
        ({}, 10_001, {}, "10,001 channels, over the limit"),
    ],
)
def test_what_cannot_work_is_refused_first(settings, channels, placement, message):
    with pytest.raises(JaxadError, match=message):
        weights(tiny("usad", **settings), {"a": [waves(100, channels)]}, Placement(**placement))


def test_maml_is_one_more_step_at_the_end_of_the_epoch():
    method = tiny("tranad", epochs=1, transformer=False, validation=0.0, patience=0)
    adapted, plain = (
        fit(dataclasses.replace(method, maml=maml), {"a": SYSTEMS["a"]}).trained["a"]
        for maml in (True, False)
    )
    np.testing.assert_allclose(adapted.losses, plain.losses, rtol=1e-6)
    assert largest_difference(adapted.params, plain.params) > 1e-5
