"""`detector.model_`, and weights from elsewhere."""

import functools
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import jaxad
from jaxad import JaxadError
from jaxad.data.windows import pad_start, sliding
from tests.helpers import assert_trees_close, largest_difference, random_weights, tiny, waves
from tests.plant import FIXTURES

pytestmark = pytest.mark.xdist_group("inspection")

PAPERS = ["usad", "tranad", "tranad_released", "anomaly_transformer"]
# Units far from the scaled ones, and a length that is no multiple of a block or a batch.
TRAIN, TEST = (500 + waves(rows, 3, seed=rows) * [[1, 20, 300]] for rows in (120, 75))


@functools.cache
def untrained(name, **settings):
    method = tiny(name, epochs=0, **settings)
    return jaxad.Detector(method).fit(TRAIN, params=random_weights(method, 3, scale=0.2))


def inputs(model):
    return sliding(pad_start(model.scaler.transform(TEST), model.method.lead), model.method.span)


def test_the_history_is_named_and_survives_tuning_saving_and_more_training(tmp_path):
    detector = jaxad.Detector(tiny("usad", epochs=3, validation=0.25)).fit(TRAIN)
    history = detector.model_.history
    assert list(history) == ["loss1", "loss2", "validation_loss"]
    assert history.index.tolist() == [1, 2, 3]
    model = detector.model_
    held_out = sliding(model.scaler.transform(TRAIN), 8)[-30:]
    expected = model.method.score_batch(model.params, held_out).mean()
    assert history.validation_loss[3] == pytest.approx(float(expected), rel=1e-4)
    detector.set_params(risk=0.01).save(tmp_path)
    loaded = jaxad.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.model_.history, history)
    longer = loaded.set_params(epochs=2).partial_fit(TRAIN).model_.history
    assert longer.index.tolist() == [1, 2, 3, 4, 5]
    pd.testing.assert_frame_equal(longer[:3], history)


def test_an_older_file_has_an_empty_history():
    assert jaxad.load(FIXTURES / "usad_format1").model_.history.empty


def test_usads_latents_are_its_encoders_in_the_order_of_the_given_rows():
    model = untrained("usad").model_
    expected = inputs(model).reshape(len(TEST), -1)
    for layer in model.params["encoder"].values():
        expected = np.maximum(expected @ layer["kernel"] + layer["bias"][None], 0)
    assert expected.std(axis=0).max() > 0
    np.testing.assert_allclose(model.latents(TEST), expected, atol=1e-5)
    np.testing.assert_allclose(model.latents([TEST[:9], TEST])[9:], expected, atol=1e-5)
    newest_first = pd.DataFrame(TEST, pd.date_range("2024", periods=len(TEST), freq="h"))[::-1]
    with pytest.warns(jaxad.JaxadWarning):
        np.testing.assert_allclose(model.latents(newest_first), expected[::-1], atol=1e-5)


def test_tranads_attention_is_the_last_rows_in_each_layer():
    model = untrained("tranad", context=5).model_
    run = jax.jit(functools.partial(model.module.apply, mutable="intermediates"))
    sown = run(model.variables, inputs(model))[1]["intermediates"]["encoders"]
    found = model.attention(TEST)
    assert found.shape == (len(TEST), 5, 3, 5)
    by_layer = dict(zip(model.attention_layers, found.swapaxes(0, 1), strict=True))
    expected = sown["context"]["attention"]["attention"][1][:, :, -1]
    np.testing.assert_allclose(by_layer["encoders/context/attention:2"], expected, atol=1e-5)
    expected = sown["window"]["self_attention"]["attention"][0][:, :, -1]
    expected = np.pad(expected, [(0, 0), (0, 0), (2, 0)])
    np.testing.assert_allclose(by_layer["encoders/window/self_attention"], expected, atol=1e-5)


def test_a_row_of_a_block_gets_its_own_attention_and_latent():
    model = untrained("anomaly_transformer").model_
    rows = model.scaler.transform(TEST)
    blocks = np.stack([rows[8:16], rows[-8:]])
    run = jax.jit(functools.partial(model.module.apply, mutable="intermediates"))
    (_, [layer]), sown = run(model.variables, blocks)
    attention, latents = model.attention(TEST), model.latents(TEST)
    for row, block, place in ((10, 0, 2), (73, 1, 6)):
        np.testing.assert_allclose(attention[row, 0], layer.series[block, :, place], atol=1e-5)
        expected = sown["intermediates"]["latent"][0][block, place]
        np.testing.assert_allclose(latents[row], expected, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "settings", "place"),
    [("usad", {}, 7), ("anomaly_transformer", {"temperature": 1.0}, 5)],
)
def test_saliency_is_the_slope_of_the_detectors_score(name, settings, place):
    detector = untrained(name, **settings)
    found, scale = detector.model_.saliency(TEST)[21], detector.model_.scaler.scale
    slopes = np.empty_like(found)
    for at, channel in np.ndindex(found.shape):
        step = np.zeros_like(TEST)
        step[21 - place + at, channel] = 2e-3 * scale[channel]
        up, down = (detector.decision_function(TEST + sign * step)[21] for sign in (1, -1))
        slopes[at, channel] = (up - down) / 4e-3
    np.testing.assert_allclose(found * scale[None], slopes, atol=0.02 * np.abs(slopes).max())


def test_each_group_of_a_fleet_has_its_model():
    frame = pd.DataFrame(np.concatenate([TRAIN, 2 * TRAIN]), columns=["a", "b", "c"])
    frame["site"] = np.repeat(["north", "south"], len(TRAIN))
    detector = jaxad.Detector(tiny("usad"), group_column="site").fit(frame)
    south = detector.models_["south"]
    np.testing.assert_allclose(south.scaler.offset, 2 * TRAIN.min(axis=0), rtol=1e-6)
    assert south.latents(frame[frame.site == "south"]).shape == (len(TRAIN), 4)
    assert len(south.history) == 4
    with pytest.raises(JaxadError, match=r"group 'north'.*models_\[group\]"):
        south.latents(frame)


def test_what_a_method_lacks_is_explained(tmp_path):
    direct = jaxad.Detector("pca").fit(TRAIN).model_
    assert direct.history.empty
    for call, cause in [
        (lambda: direct.module, "pca is not a neural method"),
        (lambda: direct.latents(TEST), "has no latents"),
        (lambda: direct.export(tmp_path / "out"), "no network to export"),
        (lambda: untrained("usad").model_.attention(TEST), "usad shows no attention"),
        (lambda: untrained("usad").model_.export(tmp_path), "is a folder"),
        (lambda: untrained("usad", follow_drift=True).model_.export("out"), "follow_drift=False"),
        (lambda: untrained("gdn").model_.saliency(TEST), "smooths its scores"),
        (lambda: untrained("dagmm").model_.export(tmp_path / "out"), "in NumPy"),
    ]:
        with pytest.raises(JaxadError, match=cause):
            call()
    assert not list(tmp_path.iterdir())


ALONE = """
import sys
from pathlib import Path
import jax, numpy as np
for path in Path(sys.argv[1]).glob("*.stablehlo"):
    model = jax.export.deserialize(path.read_bytes())
    for rows in np.load(path.with_name("rows.npz")).values():
        np.save(f"{path}.{len(rows)}.npy", model.call(rows))
assert "jaxad" not in sys.modules and "flax" not in sys.modules
"""


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxad.JaxadWarning")
def test_an_exported_model_scores_without_jaxad(tmp_path):
    long = np.tile(TEST, (9, 1)).astype(np.float32)
    long[0, 0], long[30:34, 1], long[50, 2] = np.nan, np.nan, np.inf
    series = {"long": long, "short": long[1:3]}
    np.savez(tmp_path / "rows.npz", **series)
    for name in PAPERS:
        untrained(name).model_.export(tmp_path / f"{name}.stablehlo")
    subprocess.run([sys.executable, "-c", ALONE, tmp_path], check=True, cwd=tmp_path)
    for name in PAPERS:
        for rows in series.values():
            found = np.load(tmp_path / f"{name}.stablehlo.{len(rows)}.npy")
            expected = untrained(name).decision_function(rows)
            np.testing.assert_allclose(found, expected, rtol=2e-3, atol=1e-30, err_msg=name)


def test_an_exported_model_keeps_the_scoring_settings(tmp_path):
    detector = jaxad.Detector(tiny("usad", epochs=0), alpha=0.9, scored=[0, 2])
    detector.fit(TRAIN, params=untrained("usad").model_.variables).model_.export(tmp_path / "out")
    found = jax.export.deserialize((tmp_path / "out").read_bytes()).call(TEST)
    np.testing.assert_allclose(found, detector.decision_function(TEST), rtol=1e-3)


def test_given_weights_are_copied_and_calibrated_or_trained_on():
    trained = jaxad.Detector(tiny("usad")).fit(TRAIN)
    weights = trained.model_.params
    taken = jaxad.Detector(tiny("usad", epochs=0)).fit(TRAIN, params=weights)
    further = jaxad.Detector(tiny("usad", epochs=1), seed=5).fit(TRAIN, params=weights)
    assert 0 < largest_difference(further.model_.params, weights) < 0.05
    weights["encoder"]["0"]["kernel"] *= 0
    assert_trees_close(taken.model_.params, trained.model_.params, atol=0)
    assert taken.threshold_ == trained.threshold_
    assert taken.model_.history.empty


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda layer: layer.pop("bias"), "lack encoder/0/bias"),
        (lambda layer: layer.update(weight=np.ones(1)), "unknown encoder/0/weight"),
        (lambda layer: layer.update(kernel=layer["kernel"].T), r"\(24, 12\): transpose it"),
        (lambda layer: layer.update(bias=np.ones(1)), r"has shape \(1,\)"),
        (lambda layer: layer.update(bias=np.full(12, 1e99)), "not finite"),
        (lambda layer: layer.update(bias=None), "no array of real numbers"),
    ],
)
def test_weights_that_do_not_fit_are_refused(change, cause):
    weights = untrained("usad").model_.params
    change(weights["encoder"]["0"])
    with pytest.raises(JaxadError, match=cause):
        jaxad.Detector(tiny("usad", epochs=0)).fit(TRAIN, params=weights)


def test_weights_and_epochs_must_suit_the_method():
    for detector, params, cause in [
        (jaxad.Detector("usad", epochs=0), None, "unless weights are given"),
        (jaxad.Detector("usad"), "weights.pt", "nested dictionaries"),
        (jaxad.Detector("pca"), {}, "leave out params"),
    ]:
        with pytest.raises(JaxadError, match=cause):
            detector.fit(TRAIN, params=params)
