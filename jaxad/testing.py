"""The contract: what every method owes its users, as checks that can be run on your own.

Each check takes a model that `fit_example` has fitted, and raises `AssertionError` if it fails.
"""

import contextlib
import dataclasses
import math
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxad.data.scaling import Values
from jaxad.errors import DivergenceError, JaxadError
from jaxad.io import table_from_frame
from jaxad.models import method_name
from jaxad.models.base.method import DirectMethod, Method, Scores, no_times
from jaxad.models.base.neural import NeuralMethod
from jaxad.pipeline.fit import fit
from jaxad.pipeline.fitted import FittedDetector
from jaxad.pipeline.model import FittedModel
from jaxad.pipeline.online import advance, make_scorer, series_errors
from jaxad.saving import detectors
from jaxad.training.start import fresh_params

__all__ = ["check_method"]

CHANNELS = 4
FAULT = slice(200, 212)
# A network gets at least this many updates to show that it learns.
LEARNING_STEPS = 600


def check_method(method: Method) -> None:
    """Run every check of the contract on a method.

    It is fitted about ten times to 500 rows of four channels, so give it small settings. A
    neural method is also trained for 600 updates on 960 rows of sines. It must then find a fault
    that stays inside the normal range, and that it misses with its initial weights.

    Args:
        method: an instance of your subclass of `NeuralMethod` or `DirectMethod`.

    Raises:
        AssertionError: with the name and the message of each check that failed.

    Examples:
        >>> from jaxad.models import make_method
        >>> check_method(make_method("knn"))
    """
    model, failures = fit_example(method), []
    for check in CHECKS:
        try:
            check(model)
        except AssertionError as error:
            failures.append(f"{check.__name__}: {str(error).strip()}")
    if failures:
        raise AssertionError("\n".join([f"{method_name(method)} breaks the contract:", *failures]))


def _sines(rows: int, seed: int) -> Values:
    phase = 2 * np.pi * np.arange(rows)[:, None] / 25 + np.arange(CHANNELS)
    return np.sin(phase) + 0.05 * np.random.default_rng(seed).normal(size=(rows, CHANNELS))


def _readings(rows: int, seed: int) -> Values:
    values = _sines(rows, seed)
    values[:, -1] = 2.5  # real data is full of constant channels
    return values


TRAIN, TEST = _readings(500, seed=0), _readings(301, seed=1)
FAULTY = TEST.copy()
FAULTY[FAULT, :2] += 4 + 2 * np.random.default_rng(2).normal(size=(12, 2))


def fit_example(
    method: Method, train: Values = TRAIN, seed: int = 0, **options: Any
) -> FittedModel:
    """The method, fitted to noisy sines."""
    return fit(method, {"plant": [train]}, seed, **options).models["plant"]


def _scores(model: FittedModel, values: Values) -> Scores:
    return model.scores(series_errors(model, values))


def _assert_finite(model: FittedModel, values: Values) -> None:
    assert np.isfinite(_scores(model, values).rows).all(), "a score is not finite"


@contextlib.contextmanager
def _raises(kind: type[Exception], text: str) -> Iterator[None]:
    try:
        yield
    except kind as error:
        assert text in str(error), f"the message lacks {text!r}: {error}"
    else:
        raise AssertionError(f"no {kind.__name__} was raised")


@contextlib.contextmanager
def _compiles_nothing() -> Iterator[None]:
    compiled = []

    def listen(event: str, duration: float, **details: Any) -> None:
        if event == "/jax/core/compile/backend_compile_duration":
            compiled.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)  # type: ignore[arg-type]
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)  # type: ignore[arg-type]
    assert not compiled, f"compiled again: {compiled}"


def gives_one_finite_score_for_each_row(model: FittedModel) -> None:
    span = model.method.span
    for rows in {1, max(1, span - 1), span, span + 1, len(TEST)}:
        scores = _scores(model, TEST[:rows])
        assert scores.rows.shape == (rows,), f"{rows} rows gave scores of shape {scores.rows.shape}"
        assert np.isfinite(scores.rows).all(), "a score is not finite"
        if not model.method.diagnoses:
            assert scores.channels is None, "diagnoses is False, but there are channel scores"
            continue
        assert scores.channels is not None, "diagnoses is True, but there are no channel scores"
        assert scores.channels.shape == (rows, CHANNELS), "give an error for each channel"
        assert np.isfinite(scores.channels).all(), "a channel's score is not finite"
    assert np.isfinite(model.threshold), "the threshold is not finite"


def refuses_too_few_training_rows_with_the_minimum(model: FittedModel) -> None:
    needed = model.method.fewest_rows
    for rows in (0, 1, needed - 1):
        with _raises(JaxadError, f"at least {needed}"):
            fit_example(model.method, TRAIN[:rows])


def learns_from_the_fewest_training_rows(model: FittedModel) -> None:
    _assert_finite(fit_example(model.method, TRAIN[: model.method.fewest_rows]), TEST)


def scores_a_single_channel_with_a_flat_stretch(model: FittedModel) -> None:
    train, test = TRAIN[:, :1].copy(), TEST[:, :1].copy()
    train[100:200] = test[100:200] = 0.3
    _assert_finite(fit_example(model.method, train), test)


def scores_gaps_and_wild_values(model: FittedModel) -> None:
    train, test = TRAIN.copy(), TEST.copy()
    for values in (train, test):
        values[np.random.default_rng(0).random(values.shape) < 0.01] = np.nan
        values[:, 2] = np.nan
    test[50, 0], test[80, 1], test[120, 0], test[150, 3] = np.inf, 2000, -1e30, 7
    _assert_finite(fit_example(model.method, train), test)


def is_fixed_by_its_seed_and_finite_on_five(model: FittedModel) -> None:
    scores = [_scores(fit_example(model.method, seed=seed), TEST).rows for seed in range(5)]
    assert np.array_equal(scores[0], _scores(model, TEST).rows), "one seed gave two results"
    assert np.isfinite(scores).all(), "a score is not finite"
    if isinstance(model.method, NeuralMethod):
        assert not np.array_equal(scores[0], scores[1]), "two seeds gave one result"


def detects_a_fault(model: FittedModel) -> None:
    if isinstance(model.method, NeuralMethod):
        _assert_training_reveals_a_fault(model.method)
    else:
        scores = _scores(model, FAULTY).rows
        assert scores[FAULT].max() > scores[30:170].max(), "a normal row has the higher score"


def _assert_training_reveals_a_fault(method: NeuralMethod) -> None:
    """Any network, trained or not, flags a value far out of range. These faults have none."""
    train, normal = _sines(960, seed=0), _sines(300, seed=1)
    faults = {
        "shuffled rows": np.random.default_rng(3).permutation(normal),
        "an inverted channel": normal * np.array([[1, -1, 1, 1]]),
        "damped waves": 0.7 * normal,
    }
    trained = fit_example(_with_enough_epochs(method, len(train)), train)
    untrained = _with_initial_weights(trained, train)
    rises = {
        name: (_rise(trained, normal, faulty), _rise(untrained, normal, faulty))
        for name, faulty in faults.items()
    }
    shown = ", ".join(f"{name} {a:.1f} and {b:.1f}" for name, (a, b) in rises.items())
    assert any(after > 1 > before for after, before in rises.values()), (
        "no fault raises the score by a standard deviation with trained weights alone."
        f" Trained and untrained: {shown}"
    )


def _with_enough_epochs(method: NeuralMethod, rows: int) -> NeuralMethod:
    windows = rows * (1 - method.validation) / (method.stride or method.block or 1)
    steps_per_epoch = math.ceil(windows / method.batch_size)
    epochs = max(method.epochs, math.ceil(LEARNING_STEPS / steps_per_epoch))
    return dataclasses.replace(method, epochs=epochs)


def _with_initial_weights(model: FittedModel, train: Values) -> FittedModel:
    """The same method, calibrated on `train` but never trained."""
    method = model.method
    assert isinstance(method, NeuralMethod)
    params = jax.device_get(fresh_params(method, CHANNELS, seed=0))
    errors = series_errors(dataclasses.replace(model, params=params), train)[method.lead :]
    return FittedModel.calibrated(method, model.scaler, params, 0, errors)


def _rise(model: FittedModel, normal: Values, faulty: Values) -> float:
    """How far a fault raises the mean score, in standard deviations of the normal scores."""
    before, after = (
        _scores(model, values).rows[model.method.lead :] for values in (normal, faulty)
    )
    return float((after.mean() - before.mean()) / max(before.std(), 1e-12))


def keeps_padded_windows_out_of_the_threshold(model: FittedModel) -> None:
    method = model.method
    holds_out = isinstance(method, DirectMethod) and method.normal_errors(model.params) is not None
    if method.calibrates_on_held_out or method.block != 1 or holds_out:
        return  # Its threshold comes from other rows.
    unpadded = series_errors(model, TRAIN)[method.lead :]
    np.testing.assert_allclose(model.normal_errors, unpadded, rtol=2e-3, atol=1e-5)


def looks_no_further_ahead_than_it_declares(model: FittedModel) -> None:
    block = model.method.block
    if block is None:
        return  # It declares that it reads the whole series.
    untouched = FAULT.start - FAULT.start % block
    before, after = (_scores(model, values).rows[:untouched] for values in (TEST, FAULTY))
    np.testing.assert_allclose(after, before, rtol=1e-6, atol=1e-9)


def scores_a_stream_as_it_scores_a_batch(model: FittedModel) -> None:
    def streamed(size: int) -> Float[np.ndarray, " time"]:
        scorer, parts = make_scorer(model.method, model.params, live=True), []
        state: dict[str, Any] = {}
        smoothing: dict[str, Any] = {}
        for start in range(0, len(FAULTY), size):
            rows, last = FAULTY[start : start + size], start + size >= len(FAULTY)
            state, errors = advance(model, scorer, state, rows, no_times(len(rows)), last)
            if errors is not None:
                scores, smoothing = model.smooth(smoothing, errors)
                parts.append(scores.rows)
        return np.concatenate(parts)

    expected = model.smooth({}, series_errors(model, FAULTY))[0].rows
    np.testing.assert_allclose(streamed(1), expected, rtol=2e-3, atol=1e-5)
    with _compiles_nothing():
        for size in (7, 500):
            np.testing.assert_allclose(streamed(size), expected, rtol=2e-3, atol=1e-5)


def scores_the_same_after_saving_and_loading(model: FittedModel) -> None:
    schema = table_from_frame(TRAIN).schema
    state = FittedDetector(method_name(model.method), 0, model, schema)
    with tempfile.TemporaryDirectory() as folder:
        detectors.save(Path(folder), state, {})
        restored = detectors.restore(Path(folder), type(model.method))[0].fitted
    assert restored.method == model.method, "the settings changed"
    assert restored.threshold == model.threshold, "the threshold changed"
    for found, expected in zip(_scores(restored, FAULTY), _scores(model, FAULTY), strict=True):
        np.testing.assert_array_equal(found, expected)
    retuned = [one.retuned(risk=0.01).threshold for one in (restored, model)]
    assert retuned[0] == retuned[1], "the threshold at another risk changed"


def compiles_nothing_for_another_length(model: FittedModel) -> None:
    _scores(model, TEST)
    with _compiles_nothing():
        _scores(fit_example(model.method, TRAIN[:333]), TEST[:77])


def names_the_epoch_and_entity_that_diverged(model: FittedModel) -> None:
    if not isinstance(model.method, NeuralMethod):
        return
    broken = jax.tree.map(lambda x: np.full_like(x, np.nan), model.params)
    with _raises(DivergenceError, f"epoch {model.epochs + 1} of plant"):
        fit_example(model.method, continuing={"plant": dataclasses.replace(model, params=broken)})


CHECKS: tuple[Callable[[FittedModel], None], ...] = (
    gives_one_finite_score_for_each_row,
    refuses_too_few_training_rows_with_the_minimum,
    learns_from_the_fewest_training_rows,
    scores_a_single_channel_with_a_flat_stretch,
    scores_gaps_and_wild_values,
    is_fixed_by_its_seed_and_finite_on_five,
    detects_a_fault,
    keeps_padded_windows_out_of_the_threshold,
    looks_no_further_ahead_than_it_declares,
    scores_a_stream_as_it_scores_a_batch,
    scores_the_same_after_saving_and_loading,
    compiles_nothing_for_another_length,
    names_the_epoch_and_entity_that_diverged,
)
