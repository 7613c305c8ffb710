import os
import pickle

import numpy as np
import pytest

import jaxad
from jaxad import Detector, JaxadError, JaxadWarning
from jaxad.io import Reader, table_from_frame
from jaxad.pipeline.alarms import AlarmOptions
from jaxad.pipeline.intervals import latest_of
from jaxad.pipeline.monitor import Monitor, detect
from jaxad.saving import files, state_file
from jaxad.saving.packing import pack, unpack
from tests.plant import FIXTURES, faulty, fleet, readings

TEST = faulty()


@pytest.fixture(scope="module")
def pca():
    return Detector("pca", window=4, risk=1e-2).fit(readings(1000))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state"


def restarted(detector, parts, path, **options):
    """What a new stream for each part gives."""
    results = []
    for part in parts:
        stream = detector.stream(state=path, **options)
        scores = stream.update(part)
        results += zip(scores, stream.alarms, stream.channels, strict=True)
    return results


def unbroken(detector, parts, **options):
    stream, results = detector.stream(**options), []
    for part in parts:
        results += zip(stream.update(part), stream.alarms, stream.channels, strict=True)
    return results


def split(frame, *edges):
    return [frame[a:b] for a, b in zip([0, *edges], [*edges, None], strict=True)]


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: Detector().fit(readings(1000)), {"min_rows": 4, "direction": "up"}),
        (lambda: jaxad.load(FIXTURES / "usad_format1").set_params(follow_drift=True), {}),
        (lambda: Detector("pca", risk=1e-2).fit(readings(300)), {"adaptive": True}),
    ],
    ids=["auto", "usad", "adaptive"],
)
def test_a_restarted_or_unpickled_stream_carries_on_exactly(make, options, path):
    detector, parts = make(), split(TEST, 1, 3, 150, 202, 212)
    expected = unbroken(detector, parts, **options)
    assert restarted(detector, parts, path, **options) == expected
    stream, scores = detector.stream(**options), []
    for part in parts:
        scores += list(stream.update(part))
        stream = pickle.loads(pickle.dumps(stream))
    assert scores == [score for score, _, _ in expected]
    assert any(alarm for _, alarm, _ in expected)


@pytest.mark.filterwarnings("ignore:merlin looks ahead")
def test_rows_that_wait_for_later_ones_are_kept(path):
    detector = Detector("merlin").fit(readings(200))
    assert restarted(detector, split(TEST[:150], 70), path) == []
    scores = detector.stream(state=path).flush()
    np.testing.assert_allclose(scores, detector.decision_function(TEST[:150]))


def test_overlapping_exports_score_each_row_once(pca, path):
    with pytest.warns(JaxadWarning, match="rows skipped"):
        found = restarted(pca, [TEST[:100], TEST[50:205], TEST[10:20], TEST[204:]], path)
    assert found == unbroken(pca, split(TEST, 100, 205))


def test_each_group_skips_only_what_it_has_seen(path):
    detector = Detector("pca", window=3, group_column="pump").fit(fleet(100))
    test = fleet(30, seed=1, start="2024-03-01")
    # The first export ends between two pumps' rows of one moment.
    with pytest.warns(JaxadWarning, match="seen their times: 31"):
        found = restarted(detector, [test[:31], test], path)
    assert found == unbroken(detector, split(test, 31))


@pytest.mark.filterwarnings("ignore:repeated times", "ignore:rows out of order")
@pytest.mark.parametrize(
    "times", [np.arange(300) % 100, TEST.time.dt.floor("7min")], ids=["restarting", "repeated"]
)
def test_new_rows_whose_times_look_old_are_not_skipped(times, path):
    test = TEST.assign(time=times)
    detector = Detector("pca", window=4).fit(test[:100])
    assert len(restarted(detector, split(test, 100, 200), path)) == 300


def test_a_state_fits_only_a_detector_of_its_series(pca, path, tmp_path):
    pca.stream(state=path).update(TEST[:10])
    pca.save(tmp_path / "model")
    assert len(jaxad.load(tmp_path / "model").stream(state=path).update(TEST[10:20])) == 10
    before = path.read_bytes()
    with pytest.raises(JaxadError, match="another detector"):
        Detector("pca").fit(readings(1000).add_prefix("other_")).stream(state=path)
    with pytest.raises(JaxadError, match="written with resample None"):
        Detector("pca", resample="2min").fit(readings(1000)).stream(state=path)
    assert path.read_bytes() == before


def test_a_damaged_foreign_or_newer_file_is_refused_and_left_alone(pca, path, monkeypatch):
    pca.stream(state=path).update(TEST[:10])
    good = path.read_bytes()
    middle = len(good) // 2
    flipped = good[:middle] + bytes([good[middle] ^ 1]) + good[middle + 1 :]
    for content in (good[:middle], flipped, b"time,flow\n", pickle.dumps({"format": 1})):
        path.write_bytes(content)
        with pytest.raises(JaxadError, match="damaged, or is not a state file"):
            pca.stream(state=path)
        assert path.read_bytes() == content
    path.write_bytes(good)
    monkeypatch.setattr(state_file, "FORMAT_VERSION", 0)
    with pytest.raises(JaxadError, match="newer jaxad"):
        pca.stream(state=path)


def test_a_save_that_is_cut_short_leaves_the_earlier_state(pca, path, monkeypatch):
    stream = pca.stream(state=path)
    stream.update(TEST[:100])
    stream = pca.stream(state=path)

    def interrupt(descriptor):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "fsync", interrupt)
        stream.update(TEST[100:200])
    assert restarted(pca, [TEST[100:]], path) == unbroken(pca, split(TEST, 100))[100:]


def test_packing_gives_back_every_kind_of_leaf():
    arrays = {
        "strided": np.arange(12, dtype=np.int8).reshape(3, 4).T,
        "scalar": np.float32(0.1),
        "empty": np.zeros((0, 3), bool),
        "wide": np.array([np.nan, 1e300]),
    }
    plain = {"none": None, "text": "é", "list": [1, [np.inf], {"a": 2}], "nothing": {}}
    found = unpack(pack({"arrays": arrays, "plain": plain}))
    assert found["plain"] == plain
    for name, array in arrays.items():
        np.testing.assert_array_equal(found["arrays"][name], array, strict=True)


@pytest.mark.parametrize("options", [{}, {"min_rows": 5, "explain": True}, {"gap": 3}])
def test_an_interval_that_goes_on_after_a_restart_is_given_again_whole(pca, path, options):
    options, detector = AlarmOptions(**options), pca._state
    monitor, found = Monitor(detector, options), []
    for part in split(TEST, 190, *range(198, 222, 3)):
        file = state_file.StateFile(path, monitor)
        with file.held() as (state, _):
            state, step = monitor.step(state, Reader(detector.schema).rows(part))
            file.save(state)
        assert all(one.stop >= part.index[0] for one in step.levels[0].intervals)
        found += step.levels[0].intervals
    expected = detect(detector, table_from_frame(TEST), options).intervals
    assert max(one.alarms for one in expected) >= 10
    for one, other in zip(latest_of(found), expected, strict=True):
        np.testing.assert_equal(one._replace(peak=other.peak), other)
        assert one.peak == pytest.approx(other.peak, rel=1e-5)


def test_two_streams_on_one_file_carry_on_from_each_other(pca, path):
    streams, parts = [pca.stream(state=path) for _ in range(2)], split(TEST, 50, 51, 120, 200)
    scores = np.concatenate([streams[at % 2].update(part) for at, part in enumerate(parts)])
    np.testing.assert_allclose(scores, pca.decision_function(TEST), rtol=1e-5)
    assert [one.name for one in path.parent.iterdir()] == ["state"]


def test_a_row_writes_no_more_in_a_large_fleet(path):
    detector, written = Detector("pca", window=3, group_column="pump").fit(fleet(70)), []
    for groups in (3, 60):
        rows, file = fleet(6, groups, seed=1), path.with_name(f"{groups}")
        stream = detector.stream(state=file)
        with pytest.warns(JaxadWarning) if groups > 3 else np.errstate():
            stream.update(rows[:-groups])
        before = file.stat().st_size
        stream.update(rows.iloc[-groups])
        written.append(file.stat().st_size - before)
    assert 0 < written[1] < 1.05 * written[0]


def test_an_append_that_was_cut_anywhere_gives_the_state_before_it(pca, path):
    stream = pca.stream(state=path)
    for part in split(TEST[:100], 50):
        stream.update(part)
    size = path.stat().st_size
    stream.update(TEST[100:150])
    content, expected = path.read_bytes(), unbroken(pca, split(TEST, 100))[100:]
    for stop in (size + 1, size + 12, size + 200, len(content) - 1):
        path.write_bytes(content[:stop])
        assert restarted(pca, [TEST[100:]], path) == expected


def test_an_emptied_file_starts_afresh_with_a_note(pca, path):
    path.touch()
    with pytest.warns(JaxadWarning, match="is empty: the series starts afresh"):
        assert len(pca.stream(state=path).update(TEST)) == len(TEST)


def test_what_a_killed_writer_left_is_swept_but_a_live_one_s_file_is_not(path):
    left = path.with_name(".state.0123abcd.partial")
    left.write_bytes(b"half")
    os.utime(left, (0, 0))
    with files.atomic_write(path) as live:
        os.utime(live.name, (0, 0))
        files.write_text(path, "another")
        live.write(b"ours")
    assert [one.name for one in path.parent.iterdir()] == ["state"] and path.read_text() == "ours"
