"""Whatever a command does with a file, `Detector` does with a frame, whole or as a stream."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import jaxad
from jaxad import Detector, JaxadWarning
from tests.plant import command

pytestmark = pytest.mark.filterwarnings("ignore::jaxad.JaxadWarning")
TRAINING_ROWS, FAULT = 400, slice(440, 446)
SHAPES = ["plain", "counter", "codes", "gaps", "resampled", "long", "fleet", "fleet of counters"]


def machine(shape, rng, level):
    """Training rows and later ones, in which the heat is far too high during `FAULT`."""
    rows = TRAINING_ROWS + 90
    frame = pd.DataFrame({"time": pd.date_range("2025-03-03", periods=rows, freq="min")})
    frame["heat"], frame["flow"] = rng.normal([[level], [50]], 1, (2, rows)).round(2)
    frame.loc[FAULT.start : FAULT.stop - 1, "heat"] += 30
    if "counter" in shape:
        frame["bytes_total"] = rng.integers(900, 1100, rows).cumsum().astype(float)
        frame.loc[470:, "bytes_total"] -= frame.bytes_total[469]
    if shape == "codes":
        frame.loc[rng.random(rows) < 0.05, "flow"] = -999
    if shape == "gaps" or "counter" in shape:
        frame.iloc[rng.integers(rows, size=20), -1] = np.nan
        frame = frame.drop(range(420, 425))
    if shape == "long":
        frame = frame.melt("time", var_name="tag").sort_values("time", kind="stable")
    return frame


def generate(shape, seed=0):
    rng = np.random.default_rng(seed)
    frame = machine(shape, rng, 20)
    if "fleet" in shape:
        pumps = [frame.assign(pump="P1"), machine(shape, rng, 80).assign(pump="P2")]
        frame = pd.concat(pumps).sort_values("time", kind="stable")
    early = frame.time < frame.time.min() + pd.Timedelta(minutes=TRAINING_ROWS)
    return frame[early].reset_index(drop=True), frame[~early].reset_index(drop=True)


@pytest.fixture(scope="module", params=SHAPES)
def case(request):
    train, test = generate(request.param)
    settings = {"resample": "2min"} if request.param == "resampled" else {}
    with warnings.catch_warnings(action="ignore"):
        return Detector(**settings).fit(train), train, test


def parts_of(test, seed):
    """The rows in random parts, most of them single rows, each in a random form."""
    rng = np.random.default_rng(seed)
    forms = [
        lambda part: part,
        lambda part: pa.Table.from_pandas(part[part.columns[::-1]], preserve_index=False),
        lambda part: part.to_dict("records"),
        lambda part: part.astype({"time": str}).to_dict("records"),
        lambda part: part.iloc[0] if len(part) == 1 else part,
    ]
    start = 0
    while start < len(test):
        form = forms[rng.integers(len(forms))]
        for size in rng.choice([1, 1, 1, 1, 2, 19], size=4):
            if start < len(test):
                yield form(test[start : start + size])
            start += size


def lines(stream, scores):
    groups = stream.groups or [None] * len(scores)
    return list(zip(groups, stream.times, stream.alarms, stream.channels, scores, strict=True))


def assert_equal_to_batch(found, expected):
    *described, scores = zip(*found, strict=True)
    groups = expected.get("group", [None] * len(expected))
    wanted = (groups, expected.time, expected.alarm, expected.channels)
    assert described == [tuple(column) for column in wanted]
    np.testing.assert_allclose(scores, expected.score, rtol=1e-3, atol=1e-4)


def test_the_fault_is_found_and_predict_is_the_score_over_the_threshold(case):
    detector, train, test = case
    table, found = detector.score_table(test), detector.intervals(test)
    np.testing.assert_array_equal(table.score, detector.decision_function(test))
    np.testing.assert_array_equal(table.alarm, detector.predict(test))
    np.testing.assert_array_equal(table.alarm, table.score > detector.threshold_)
    start = train.time[0] + pd.Timedelta(minutes=FAULT.start)
    faults = found[found.start == start]
    assert [names[0] for names in faults.channels] == ["heat"] * max(1, len(detector.groups_))


@pytest.mark.parametrize("seed", range(2))
def test_a_stream_in_any_parts_and_forms_equals_the_batch(case, seed):
    detector, _, test = case
    options = [{}, {"missing": True, "min_rows": 2, "direction": "up"}][seed]
    stream, found = detector.stream(**options), []
    for index, part in enumerate(parts_of(test, seed)):
        found += lines(stream, stream.update(part))
        if index % 11 == 10:
            stream = pickle.loads(pickle.dumps(stream))
    found += lines(stream, stream.flush())
    assert_equal_to_batch(found, detector.score_table(test, **options))


def test_restarts_on_exports_that_overlap_or_repeat_give_each_row_once(case, tmp_path):
    detector, _, test = case
    found = []
    for start, stop in [(0, 1), (1, 31), (20, 43), (5, 10), (43, 60), (59, None)]:
        stream = detector.stream(state=tmp_path / "state")
        found += lines(stream, stream.update(test[start:stop]))
    found += lines(stream, stream.flush())
    assert_equal_to_batch(found, detector.score_table(test))


def test_a_frame_of_any_library_gives_what_the_command_gives_for_a_file(case, tmp_path):
    detector, _, test = case
    polars = pytest.importorskip("polars")
    detector.save(tmp_path / "model")
    test.to_csv(tmp_path / "test.csv", index=False)
    printed = command("score", tmp_path / "model", tmp_path / "test.csv", "--explain").table
    loaded = jaxad.load(tmp_path / "model")
    for frame in (test, polars.from_pandas(test), pa.Table.from_pandas(test)):
        table = loaded.score_table(frame, explain=True)
        assert list(table.columns) == list(printed.columns)
        assert list(table.time) == list(pd.to_datetime(printed.time))
        assert list(table.direction) == list(printed.direction)
        np.testing.assert_allclose(table.score, printed.score, rtol=1e-5)


def test_a_stream_and_the_command_carry_on_from_each_other_s_state(tmp_path):
    train, test = generate("fleet of counters")
    detector = Detector("pca", window=3, state=tmp_path / "state").fit(train)
    detector.save(tmp_path / "model")
    test[50:101].to_csv(tmp_path / "part.csv", index=False)
    first = detector.stream(risk=0.01).update(test[:50])
    flags = (f"--state={tmp_path / 'state'}", "--risk=0.01")
    second = command("score", tmp_path / "model", tmp_path / "part.csv", *flags).table.score
    third = detector.stream(risk=0.01).update(test[101:])
    with pytest.warns(JaxadWarning, match="starts afresh"):
        expected = detector.score_table(test, risk=0.01).score
    np.testing.assert_allclose([*first, *second, *third], expected, rtol=1e-5)


def test_plain_numbers_in_a_stream_become_rates_and_gaps_too():
    for shape in ("counter", "codes"):
        train, test = generate(shape)
        detector, values = Detector("pca", window=2).fit(train), test.iloc[:, 1:].to_numpy()
        stream, given = detector.stream(), values.copy()
        scores = np.concatenate([stream.update(row) for row in given])
        np.testing.assert_allclose(scores, detector.decision_function(values), rtol=1e-4)
        np.testing.assert_array_equal(given, values)


def test_a_counter_s_first_row_is_neither_blank_nor_missing():
    meter = pd.DataFrame({"energy_total": np.random.default_rng(0).uniform(9, 11, 400).cumsum()})
    detector = Detector("pca", window=2, missing=True).fit(meter[:300])
    with warnings.catch_warnings(action="error"):
        assert detector.predict(meter[300:])[0] == 0
        detector.stream().update(meter[300:])


def test_results_keep_the_order_of_a_frame_that_runs_newest_first():
    train, test = generate("plain")
    detector, reverse = Detector("pca", window=3).fit(train[::-1]), test[::-1]
    expected = detector.score_table(test)[::-1].reset_index(drop=True)
    pd.testing.assert_frame_equal(detector.score_table(reverse), expected)
    pd.testing.assert_frame_equal(detector.intervals(reverse), detector.intervals(test))
    np.testing.assert_array_equal(detector.decision_function(reverse), expected.score)
    np.testing.assert_array_equal(detector.labels_, detector.predict(train[::-1]))
    stream = detector.stream()
    assert_equal_to_batch(lines(stream, stream.update(reverse)), expected)


def test_ranges_choose_the_training_rows_and_not_those_that_are_scored(tmp_path):
    train, test = generate("plain")
    chosen = Detector(
        "pca",
        start=train.time[10],
        stop=str(train.time[300]),
        exclude=[tuple(train.time[[50, 99]])],
    )
    chosen.fit(train).save(tmp_path)
    expected = Detector("pca").fit([train[10:50], train[100:301]]).decision_function(test)
    for detector in (chosen, jaxad.load(tmp_path), jaxad.load(tmp_path).fit(train)):
        np.testing.assert_array_equal(detector.decision_function(test), expected)
        np.testing.assert_allclose(detector.stream().update(test), expected, rtol=1e-5)


@pytest.mark.parametrize(("shape", "key"), [("fleet", "pump"), ("long", "tag")])
@pytest.mark.parametrize("order", [1, -1])
def test_single_rows_keep_every_level_of_their_index(shape, key, order):
    train, test = (frame.set_index(["time", key][::order]) for frame in generate(shape))
    detector, test = Detector("mean", window=1).fit(train), test[:12]
    for rows in ([row for _, row in test.iterrows()], test.itertuples()):
        stream = detector.stream()
        scores = np.concatenate([*map(stream.update, rows), stream.flush()])
        np.testing.assert_allclose(scores, detector.decision_function(test), rtol=1e-5)


def test_a_fleet_s_stream_works_out_its_columns_and_its_models_only_once(monkeypatch):
    train, test = generate("fleet of counters")
    stream, calls = Detector("pca").fit(train).stream(), []

    def counting(module, name):
        plain = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given: calls.append(name) or plain(*given))

    counting(jaxad.io.read, "find_plan")
    counting(jaxad.pipeline.monitor, "SeriesScorer")
    for row in test.astype({"time": str}).to_dict("records"):
        stream.update(row)
    assert calls == ["find_plan", "SeriesScorer", "SeriesScorer"]  # one for each pump
