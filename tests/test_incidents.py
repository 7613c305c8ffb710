import itertools

import numpy as np
import pandas as pd
import pytest

import jaxad
from jaxad import Detector
from tests.plant import command, fleet
from tests.server import DAY, TRAIN, later, planted, server

pytestmark = pytest.mark.filterwarnings("ignore::jaxad.JaxadWarning")
FIELDS = ["id", "status", "kind", "first_channel"]


@pytest.fixture(scope="module")
def auto():
    return Detector(risk=1e-4).fit(TRAIN)


@pytest.fixture(scope="module")
def following():
    return Detector("knn", follow_drift=True, risk=1e-5).fit(TRAIN)


@pytest.fixture(params=["auto", "following"])
def either(request):
    return request.getfixturevalue(request.param)


def job(detector, rows, path, **options):
    stream = detector.stream(state=path, incidents=True, **options)
    stream.update(rows)
    return stream.incidents


@pytest.mark.parametrize(
    ("kind", "channel", "start", "stop", "size"),
    [
        ("spike", "delay", 100, 101, 40),
        ("spike", "load", 60, 63, -50),
        ("shift", "disk", 100, 160, 12),
        ("shift", "load", 50, 90, 40),
        ("stuck", "heat", 100, 180, 0),
        ("noise", "disk", 100, 160, 15),
        ("missing", "delay", 100, 160, 0),
        ("missing", "cpu", 100, 160, 0),
        ("relation", "cpu", 190, 240, 9),
        ("pattern", "heat", 100, 200, 3),
    ],
)
def test_each_kind_is_named_and_explained_by_true_readings(auto, kind, channel, start, stop, size):
    test = planted(later(), kind, channel, start, stop, size)
    found = auto.intervals(test, incidents=True, explain=True, gap=12)
    [one] = found.itertuples()
    assert (one.kind, one.channels[0], one.first_channel) == (kind, channel, channel)
    assert one.status == "recovered"
    side = "up" if one.value > one.expected_high else "down" if one.value < one.expected_low else ""
    assert one.direction == side and (side or kind in ("stuck", "missing"))
    if kind == "missing":
        assert np.isnan(one.value) and (one.start, one.stop) == tuple(test.index[[start, stop - 1]])
    else:
        assert one.value in test[channel][one.start : one.stop].tolist()


@pytest.mark.parametrize(("first", "second"), [("disk", "delay"), ("heat", "disk")])
def test_the_first_channel_is_the_one_that_moved_first_not_furthest(either, first, second):
    test = planted(planted(later(), "shift", first, 100, 160, 9), "shift", second, 110, 160, 200)
    [one] = either.intervals(test, incidents=True).itertuples()
    assert (one.channels[0], one.first_channel) == (second, first)


def test_a_load_above_all_of_training_is_never_down_though_its_peer_rose_more(auto):
    test = planted(planted(later(), "shift", "load", 60, 90, 400), "shift", "cpu", 60, 90, 12)
    options = {"scored": "cpu", "explain": True}
    assert auto.intervals(test, **options).direction[0] == "up"
    assert "down" not in set(auto.score_table(test, **options).direction[60:90])
    kept = auto.score_table(test, scored="cpu", direction="down").alarm
    assert not kept[60:90].any()


def test_a_rise_is_not_kept_as_a_fall_of_the_peer_that_stayed_put(auto):
    test = planted(later(), "shift", "cpu", 190, 240, 10)
    assert len(auto.intervals(test, direction="up")) == 1
    assert auto.intervals(test, direction="down").empty


@pytest.mark.parametrize(
    ("kind", "channel", "size"),
    [("shift", "delay", 30), ("shift", "cpu", 9), ("noise", "disk", 15)],
)
def test_an_accepted_change_stays_listed_until_it_returns(either, kind, channel, size, tmp_path):
    test = planted(later(5), kind, channel, 100, 4 * DAY + 20, size)
    if kind == "shift":
        test.loc[test.index[700:704], channel] -= size  # A dip is no recovery.
    jobs = [job(either, test[at : at + DAY], tmp_path / "s") for at in range(0, len(test), DAY)]
    name = jobs[0].id[0]
    statuses = [found.set_index("id").status[name] for found in jobs]
    assert statuses[0] in ("open", "accepted") and statuses[-2:] == ["accepted", "recovered"]
    assert "recovered" not in statuses[:-1]
    assert name not in set(job(either, later(first=12), tmp_path / "s").id)


@pytest.mark.parametrize("seed", range(6))
def test_any_parts_end_in_the_incidents_of_one_call(auto, following, seed, tmp_path):
    rng, test, detector = np.random.default_rng(seed), later(3), (auto, following)[seed % 2]
    for kind in ("shift", "noise", "missing", "stuck", "shift"):
        start, rows = rng.integers(20, 800), rng.choice([2, 30, 500])
        test = planted(test, kind, rng.choice(test.columns), start, start + rows, 20)
    test.iloc[400:408] = np.nan
    test = test.drop(test.index[600:610])
    options = {"gap": seed, "min_rows": 1 + seed % 3, "missing": seed > 2, "explain": True}
    options["min_change"] = "10%" if seed in (1, 4) else None
    cuts = [0, *np.unique([*rng.integers(1, len(test), 8), 401, 403, 406, 408]), len(test)]
    stream, parts = detector.stream(incidents=True, state=tmp_path / "s", **options), []
    for start, stop in itertools.pairwise(cuts):
        if start == 403:
            stream = detector.stream(incidents=True, state=tmp_path / "s", **options)
        stream.update(test[start:stop])
        parts.append(stream.incidents)
    final = pd.concat(parts).drop_duplicates("id", keep="last").set_index("id")
    whole = detector.intervals(test, incidents=True, **options).set_index("id")
    assert len(whole) >= 2
    pd.testing.assert_frame_equal(
        final.sort_index(), whole.sort_index(), check_dtype=False, rtol=1e-3
    )


def test_a_new_risk_carries_an_open_incident_over(either, tmp_path):
    test = planted(later(), "shift", "delay", 100, 200, 30)
    [before] = job(either, test[:140], tmp_path / "s").itertuples()
    [during] = job(either, test[:170], tmp_path / "s", risk=1e-6).itertuples()
    [after] = job(either, test, tmp_path / "s", follow_drift=False).itertuples()
    assert [one.status for one in (before, during, after)] == ["open", "open", "recovered"]
    assert {(one.id, one.start) for one in (during, after)} == {(before.id, before.start)}


@pytest.mark.parametrize("kind", ["shift", "stuck"])
@pytest.mark.parametrize("columns", [TRAIN.columns, ["new", "heat", "delay", "load"]], ids=len)
def test_a_refit_carries_an_open_incident_over(auto, kind, columns, tmp_path):
    test = planted(later(2), kind, "delay", 50, 300, 30).assign(new=lambda rows: rows.disk)
    [before] = job(auto, test[TRAIN.columns][:140], tmp_path / "s").itertuples()
    again = Detector(risk=1e-4).fit(server(7, seed=5).assign(new=TRAIN.disk)[columns])
    for stop, status in ((142, "open"), (260, "open"), (2 * DAY, "recovered")):
        [one] = job(again, test[columns][:stop], tmp_path / "s").itertuples()
        assert (one.id, one.start, one.status) == (before.id, before.start, status)
        assert (one.channels[0], one.kind) == ("delay", kind)


def test_a_second_fault_after_a_refit_is_another_incident(auto, following, tmp_path):
    test = planted(planted(later(), "shift", "delay", 50, 70, 30), "shift", "delay", 200, 220, 30)
    [before] = job(auto, test[:60], tmp_path / "s").itertuples()
    first, second = job(following, test, tmp_path / "s").itertuples()
    assert first.id == before.id != second.id and second.start == test.index[200]


def test_a_refit_that_learns_a_change_ends_it_without_a_false_recovery(auto, tmp_path):
    test = planted(later(4), "shift", "delay", 100, None, 30)
    learnt = Detector(risk=1e-4).fit(pd.concat([server(21, -14), test[:200]]))
    [before] = job(auto, test[:200], tmp_path / "open").itertuples()
    [after] = job(learnt, test[:DAY], tmp_path / "open").itertuples()
    assert (before.status, after.id, after.status) == ("open", before.id, "accepted")
    assert list(job(auto, test[: 3 * DAY], tmp_path / "accepted").status) == ["accepted"]
    assert job(learnt, test, tmp_path / "accepted").empty


def test_silence_is_no_data_and_never_a_recovery(tmp_path):
    detector = Detector("mean", window=1, group_column="pump", min_change=5).fit(fleet(300))
    test = fleet(60, seed=1, start="2024-03-01")
    test.loc[(test.pump == "P01") & test.index.isin(range(30, 120)), "heat"] += 20
    test = test[(test.pump != "P01") | ~test.index.isin(range(60, 120))]
    silent = job(detector, test.loc[:119], tmp_path / "s", missing=True)
    assert silent[["group", "status", "kind"]].to_numpy().tolist() == [
        ["P01", "no_data", "shift"],
        ["P01", "no_data", "missing"],
    ]
    back = job(detector, test, tmp_path / "s", missing=True)
    assert list(back.id) == list(silent.id) and set(back.status) == {"recovered"}


def test_a_model_without_channel_scores_has_incidents_too():
    test = planted(later(), "shift", "delay", 100, 130, 60)
    test = planted(planted(test, "shift", "disk", 100, 130, 30), "shift", "heat", 100, 130, 30)
    found = (
        Detector("iforest", trees=20, risk=1e-2).fit(TRAIN).intervals(test, incidents=True, gap=9)
    )
    one = found.loc[found.peak.idxmax()]
    assert (one.kind, one.status) == ("shift", "recovered") and one.first_channel


def test_the_commands_give_what_python_does(auto, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = planted(planted(later(), "spike", "disk", 40, 42), "shift", "delay", 250, None, 30)
    auto.save("model")
    test.to_csv("test.csv")
    test[:0].to_csv("empty.csv")
    flags = ("--incidents", "--explain", "--state=s")
    assert list(command("detect", "model", "test.csv").table) == list(auto.intervals(test))
    found, wanted = (
        command("detect", "model", "test.csv", *flags).table,
        auto.intervals(test, incidents=True, explain=True),
    )
    assert list(found) == list(wanted) and list(found.status) == ["recovered", "open"]
    assert found[[*FIELDS, "direction"]].to_dict() == wanted[[*FIELDS, "direction"]].to_dict()
    for name in ("value", "expected_low", "expected_high"):
        assert list(found[name]) == pytest.approx(list(wanted[name]), rel=1e-6)
    for name, status in (("test.csv", "open"), ("empty.csv", "no_data")):
        again = command("detect", "model", name, *flags).table
        assert again[["id", "status"]].to_numpy().tolist() == [[found.id[1], status]]
    both = pd.concat([TRAIN, test[:200]])
    both.to_csv("both.csv")
    scanned = command("scan", "both.csv", "--incidents").table[FIELDS]
    assert scanned.to_dict() == jaxad.scan(both, incidents=True)[FIELDS].to_dict()
    assert list(scanned.kind) == ["spike"]


@pytest.mark.parametrize("model", ["auto", "mean"])
def test_min_change_keeps_only_the_changes_that_are_large_enough(model):
    def counts(frame, at):
        return frame[["delay"]].assign(errors=1.0 * np.isin(np.arange(len(frame)), at))

    detector, test = Detector(model, risk=1e-4).fit(counts(TRAIN, [9, 700, 1500])), later(2)
    test = planted(
        planted(counts(test, []), "spike", "errors", 50, 51, 4), "shift", "errors", 200, 212, 90
    )
    test = planted(test, "shift", "delay", 400, 420, 20)

    def starts(least):
        return [test.index.get_loc(at) for at in detector.intervals(test, min_change=least).start]

    small, large, delay = starts(None)
    assert (small, large) == (50, 200) and 400 <= delay < 410
    assert starts({"errors": 5}) == starts("errors=5,delay=30%") == [200, delay]
    assert starts("5,delay=60%") == starts(30) == [200]
    detector.set_params(min_change=30)
    assert np.array_equal(
        detector.predict(test), detector.decision_function(test) > detector.threshold_
    )


@pytest.mark.slow
def test_two_days_of_high_cpu_on_a_real_server_never_read_as_recovered(real_data, tmp_path):
    folder = real_data("smd") / "smd"
    train, test = (
        pd.read_csv(folder / part / "machine-1-6.txt", header=None).to_numpy()
        for part in ("train", "test")
    )
    detector, high = Detector().fit(train), np.flatnonzero(test[:, 0] > 0.75)
    assert high[-1] - high[0] > 2 * 1440
    for stop in range(1440, len(test), 1440):
        found = job(detector, test[stop - 1440 : stop], tmp_path / "s")
        is_cpu = found.first_channel.eq("0") | found.channels.map(lambda names: "0" in names)
        during = found[found.stop.between(high[0], high[-1]) & is_cpu.astype(bool)]
        if high[0] < stop <= high[-1]:
            assert len(during) and "recovered" not in set(during.status)
        elif stop > high[-1]:
            break
    assert stop > high[-1] and set(during.status) == {"recovered"}


def test_more_risks_each_carry_an_accepted_change_on(auto, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    auto.save("model")
    test = planted(later(2), "shift", "delay", 20, None, 30)
    [before] = job(auto, test[:450], tmp_path / "s").itertuples()
    test.to_csv("test.csv")
    result = command("detect", "model", "test.csv", "--state=s", "--incidents", "--risk=1e-5,1e-6")
    assert "written with another risk:" in result.err
    assert result.table[["id", "status"]].to_numpy().tolist() == [[before.id, "accepted"]] * 2
