"""--state: any way of splitting a series between calls gives the results of one call."""

import io
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxad.cli import main
from jaxad.saving import state_file
from tests.fixtures import states
from tests.plant import FIXTURES, NAMES, command, faulty, readings


def call(name, text, *flags):
    if name == "stream":
        return command(name, "model", "--state=state", *flags, stdin=text)
    Path("part.csv").write_bytes(text)
    return command(name, "model", "part.csv", "--state=state", *flags)


def csv(frame):
    return frame.to_csv(index=False).encode()


def assert_whole(results, *flags):
    joined = pd.concat([one.table for one in results if len(one.table)], ignore_index=True)
    whole = command("score", "model", "test.csv", *flags).table
    pd.testing.assert_frame_equal(joined, whole, rtol=1e-4)


@pytest.mark.parametrize("overlap", [False, True], ids=["new rows", "a growing file"])
@pytest.mark.parametrize("shape", ["plain", "counter"])
def test_score_and_stream_carry_on_from_each_other(shape, overlap):
    frame = faulty()
    if shape == "counter":
        train = readings(600)
        train.assign(speed=train.flow.cumsum()).to_csv("train.csv", index=False)
        command("fit", "train.csv", "--out=model", "--model=pca", "--window=4", "--counters=speed")
        frame["speed"] = frame.flow.cumsum()
    frame.to_csv("test.csv", index=False)
    flags = ["--min_rows=3", "--follow_drift"]
    calls = [("score", 0, 2), ("stream", 2, 201), ("score", 201, 204), ("stream", 204, 300)]
    results = [call(name, csv(frame[0 if overlap else a : b]), *flags) for name, a, b in calls]
    assert_whole(results, *flags)


def test_row_numbers_carry_on_and_count_bad_lines():
    rows = csv(faulty()[NAMES][:6]).splitlines(keepends=True)
    first = call("stream", b"".join([*rows[:3], b"link down\n", rows[3]]))
    second = call("stream", b"".join([rows[0], *rows[4:]]))
    assert [*first.table.row, *second.table.row] == [0, 1, 3, 4, 5, 6]


def test_detect_reports_each_interval_in_the_call_that_has_its_rows():
    whole = command("detect", "model", "test.csv").table
    results = [call("detect", csv(faulty()[:stop])) for stop in (150, 300, 300)]
    assert [start for one in results for start in one.table.start] == list(whole.start)
    assert "in 0 rows" in results[-1].err


class Killed(BaseException):
    """Unlike an error, nothing in the command catches it."""


class Pipe(io.BytesIO):
    """Gives a few lines at a time."""

    def read1(self, size=-1):
        return b"".join(self.readline() for _ in range(70))


@pytest.mark.parametrize("step", ["_record", "sys.stdout.write"])
@pytest.mark.parametrize("survived", [0, 2])
def test_a_stream_that_dies_at_any_step_loses_and_repeats_no_row(here, monkeypatch, step, survived):
    out, calls = io.StringIO(), []
    owner, name = (out, "write") if step == "sys.stdout.write" else (state_file, step)
    real = getattr(owner, name)

    def mortal(*arguments):
        calls.append(arguments != ("",))
        if sum(calls) > survived:
            raise Killed
        return real(*arguments)

    data = (here / "test.csv").read_bytes()
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr("jaxad.runtime.configure", lambda: None)
        patch.setattr("sys.stdin", io.TextIOWrapper(Pipe(data)))
        patch.setattr("sys.stdout", out)
        patch.setattr(owner, name, mortal)
        main(["stream", "model", "--state=state"])
    before = out.getvalue().splitlines()[1:]
    assert len(before) == max(0, 70 * survived - 1)
    after = call("stream", data).out.splitlines()[1:]
    assert before + after == command("stream", "model", stdin=data).out.splitlines()[1:]


def test_a_failed_call_leaves_the_state_as_it_was(here):
    frame = faulty()
    first = call("score", csv(frame[:100]))
    saved = (here / "state").read_bytes()
    assert call("score", csv(frame[100:].drop(columns="heat"))).status == 2
    assert call("score", csv(frame[100:]), "--out=/dev/full").status == 2
    assert call("score", csv(frame[100:]), "--resample=2min").status == 2
    assert (here / "state").read_bytes() == saved
    assert_whole([first, call("score", csv(frame[100:]))])


def test_blocks_give_the_results_and_notes_of_the_whole_file(monkeypatch):
    frame = readings(3000, seed=1)
    frame.loc[5::100, "flow"] = np.nan
    frame.loc[1000:1600, "heat"] += 15
    frame.to_csv("long.csv", index=False)
    whole = [command(name, "model", "long.csv", "--explain") for name in ("score", "detect")]
    monkeypatch.setattr("jaxad.io.formats.files.BLOCK_BYTES", 10_000)
    for name, expected in zip(("score", "detect"), whole, strict=True):
        result = command(name, "model", "long.csv", "--explain")
        pd.testing.assert_frame_equal(result.table, expected.table, rtol=1e-4)
        assert result.err == expected.err and "last value: 30\n" in result.err


def test_a_second_job_is_refused_while_the_first_has_the_file(monkeypatch):
    monkeypatch.setattr(state_file, "WAIT_SECONDS", 0)
    results = []

    class Interrupted(Pipe):
        def read1(self, size=-1):
            results.append(call("detect", csv(faulty())))
            return super().read1(size)

    first = command("stream", "model", "--state=state", stdin=Interrupted(csv(faulty()[:60])))
    assert all(one.status == 2 and "in use by another job" in one.err for one in results)
    assert results
    assert_whole([first, call("score", csv(faulty()))])


def test_a_call_that_can_score_none_of_its_new_rows_does_not_end_as_a_healthy_one():
    frame = faulty()
    call("detect", csv(frame[:100]))
    assert call("detect", csv(frame[:100])).status == call("detect", csv(frame[:0])).status == 0
    for name in ("detect", "score", "stream"):
        result = call(name, csv(readings(80, seed=7)))
        assert result.status == 3 and "with other readings: 80" in result.err
    result = call("detect", csv(states.with_wrong_year(frame[:150])))
    assert (
        result.status == 0 and "in 49 rows; 1 row left out" in result.err and "2099" in result.err
    )


def released_state(shape, name):
    saved = FIXTURES / "states_format1" / shape
    shutil.rmtree("model")
    shutil.copytree(saved / "model", "model")
    shutil.copy(saved / f"{name}.state", "state")
    return saved


@pytest.mark.parametrize("name", ["score", "detect"])
@pytest.mark.parametrize("shape", states.FIT_FLAGS)
def test_a_state_of_format_1_carries_on_as_it_did(shape, name):
    expected = pd.read_csv(released_state(shape, "open") / f"{name}.csv")
    result = call(name, csv(states.tables(shape)[2]), *states.FLAGS)
    found = pd.read_csv(io.StringIO(result.out))
    # That release gave a direction even to a value inside its expected range.
    inside = expected.value.between(expected.expected_low, expected.expected_high)
    expected["direction"] = expected.direction.mask(inside)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-3, check_dtype=False)
    assert "left out" not in result.err and "other readings" not in result.err


@pytest.mark.parametrize("shape", states.FIT_FLAGS)
def test_a_state_of_format_1_that_a_wrong_year_has_blinded_recovers(shape):
    expected = pd.read_csv(released_state(shape, "blinded") / "score.csv")
    result = call("score", csv(states.tables(shape)[2]), *states.FLAGS)
    assert "a time in the future" in result.err
    keys = [name for name in ("group", "time") if name in expected]
    assert len(expected.merge(result.table, on=keys)) == len(expected)
    assert "(missing rows)" not in result.out and result.table.alarm.any()
