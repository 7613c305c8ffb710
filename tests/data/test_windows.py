import tracemalloc

import numpy as np
import pandas as pd
import pytest

from jaxad.data.scaling import Scaler
from jaxad.data.windows import downsample, lay_out
from jaxad.nn.xla import gather
from jaxad.pipeline.fit import fit
from jaxad.pipeline.online import series_scores
from jaxad.training import chunks
from tests.helpers import tiny

UNSCALED = Scaler(np.zeros(1), np.ones(1), np.zeros(1), np.zeros(1, bool))


@pytest.mark.parametrize("seed", range(8))
def test_windows_stay_within_their_run_and_survive_cutting(seed):
    rng = np.random.default_rng(seed)
    method = tiny("usad", window=int(rng.integers(1, 9)), validation=0.25, patience=1)
    runs = [1000 * run + np.arange(rng.integers(10, 60.0))[:, None] for run in range(3)]
    series = lay_out(runs, UNSCALED, method.span, method.validation)
    expected = [[], []]
    for run in runs:
        for end in range(len(run)):
            rows = np.maximum(np.arange(end - method.span, end) + 1, 0)
            expected[end >= len(run) - round(len(run) / 4)].append(run[rows, 0].tolist())
    pieces = chunks.cut(series, method, limit := int(rng.integers(16, 200)))
    assert all(len(piece.rows) <= limit for piece in pieces)
    for kind, wanted in zip(("training_ends", "validation_ends"), expected, strict=True):
        found = [
            piece.rows[end - method.span + 1 : end + 1, 0].tolist()
            for piece in pieces
            for end in getattr(piece, kind)
        ]
        assert found == wanted


def test_a_gathered_window_ends_at_its_row():
    rows = np.arange(60.0).reshape(20, 3)
    np.testing.assert_array_equal(gather(rows, np.array([19, 3]), 4), [rows[16:], rows[:4]])


@pytest.mark.parametrize("rate", [1, 2, 5, 200])
def test_downsampling_is_the_median_of_each_block(rate):
    rng = np.random.default_rng(rate)
    values = np.where(rng.random((103, 3)) < 0.3, np.nan, rng.normal(size=(103, 3)))
    expected = pd.DataFrame(values).groupby(np.arange(103) // rate).median()
    np.testing.assert_allclose(downsample(values, rate), expected)


def test_long_windows_take_little_more_memory_than_the_series():
    values = np.random.default_rng(0).random((500_000, 50), np.float32)
    method = tiny("gru_forecast", window=100, hidden=1, epochs=1, stride=500)
    tracemalloc.start()
    try:
        model = fit(method, {"plant": [values]}).models["plant"]
        scored = sum(len(part.rows) for part in series_scores(model, values[:50_000]))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert scored == 50_000
    assert peak < 3 * values.nbytes  # stored windows would take 100 times
