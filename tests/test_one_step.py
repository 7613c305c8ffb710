"""However an untidy table is cut up and delivered, its rows get the results of one call."""

import functools
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxad import Detector
from jaxad.saving import detectors
from tests.helpers import tiny
from tests.plant import command, readings

pytestmark = pytest.mark.filterwarnings("ignore::jaxad.JaxadWarning")

ROWS = 300
CHANNELS = ["flow", "heat"]
SHAPES = {
    "wide": {},
    "fleet": {"group_column": "host"},
    "long": {},
    "resampled": {"resample": "2min"},
    "long fleet": {"group_column": "host"},
}
# Each begins some hours before Berlin's clocks go back.
CLOCKS = {
    "wall": lambda times: times.dt.tz_localize(None),
    "zoned": lambda times: times,
    "numbers": lambda times: (times - pd.Timestamp("2025-01-01", tz="UTC")).dt.total_seconds(),
}


def tidy(shape, start, seed):
    hosts = []
    for at, host in enumerate("abc" if "fleet" in shape else "a"):
        frame = readings(ROWS, seed=3 * seed + at)[CHANNELS]
        frame.insert(0, "time", pd.date_range(start, periods=ROWS, freq="min", tz="Europe/Berlin"))
        hosts.append(frame.assign(host=host) if "fleet" in shape else frame)
    return pd.concat(hosts).sort_values("time", kind="stable").reset_index(drop=True)


def laid_out(frame, shape):
    if "long" not in shape:
        return frame
    keys = [name for name in ("time", "host") if name in frame]
    return frame.melt(keys, var_name="tag").sort_values("time", kind="stable")


@functools.cache
def fitted(model, shape, clock):
    train = laid_out(tidy(shape, "2025-10-20", seed=99), shape)
    method = tiny("usad", window=3, epochs=2) if model == "usad" else model
    return Detector(method, **SHAPES[shape]).fit(train.assign(time=CLOCKS[clock](train.time)))


def untidy(shape, clock, rng):
    """Rows in the order of their arrival, and the mask of those with an impossible time."""
    frame = tidy(shape, "2025-10-26 01:00", seed=int(rng.integers(1000)))
    minute = (frame.time - frame.time[0]).dt.total_seconds() // 60
    for start in rng.integers(20, ROWS - 20, 3):
        frame.loc[minute.between(start, start + rng.integers(12)), "heat"] += 25
    gap = rng.integers(30, ROWS - 50)
    kept = ~minute.between(gap, gap + rng.integers(15))
    if "fleet" in shape:
        kept &= (frame.host != "b") | (minute < rng.integers(200, ROWS - 60))
    frame = laid_out(frame[kept], shape).reset_index(drop=True)
    again = frame.sample(3, random_state=rng)  # the same times, with other readings
    again[frame.select_dtypes(float).columns] += 0.01
    frame = pd.concat([frame, again]).sort_index(kind="stable").reset_index(drop=True)
    delay = np.zeros(len(frame))
    if "long" in shape:
        delay[frame.tag == "heat"] = rng.integers(8)
    elif shape != "resampled":
        delay[rng.integers(10, len(frame) - 30, 4)] = rng.integers(1, 6, 4)
    arrival = frame.time + pd.to_timedelta(delay, "min")
    frame = frame.iloc[np.argsort(arrival.to_numpy(), kind="stable")].reset_index(drop=True)
    wrong = np.zeros(len(frame), bool)
    if clock != "numbers":
        for row, year in zip(rng.integers(20, len(frame), 2), (2099, 1971), strict=True):
            frame.loc[row, "time"] = pd.Timestamp(year, 1, 6, tz="Europe/Berlin")
            wrong[row] = True
    return frame.assign(time=CLOCKS[clock](frame.time)), wrong


def deliveries(frame, rng, count):
    """Exports that end anywhere, and begin with new rows, with an overlap or from the start."""
    stops = [*np.sort(rng.choice(np.arange(1, len(frame)), count - 1, replace=False)), len(frame)]
    starts = [max(0, stop - rng.choice([0, 0, 1, 40, len(frame)])) for stop in [0, *stops[:-1]]]
    return [frame[start:stop] for start, stop in zip(starts, stops, strict=True)]


class Trickle(io.BytesIO):
    def __init__(self, frame, rng):
        super().__init__(frame.to_csv(index=False).encode())
        self.rng = rng

    def read1(self, size=-1):
        return self.read(self.rng.choice([30, 300, 9000]))


def run(name, frame, *flags, rng=None):
    if name == "stream":
        result = command(name, "model", "--missing", *flags, stdin=Trickle(frame, rng))
    else:
        frame.to_csv("rows.csv", index=False)
        result = command(name, "model", "rows.csv", "--missing", *flags)
    # Only a call that holds nothing new but an impossible row may fail.
    assert result.status == 0 or (result.status == 3 and "impossible" in result.err), result.err
    assert "too late" not in result.err and "other readings" not in result.err
    return pd.read_csv(io.StringIO(result.out))


def by_series(tables):
    """Groups advance at their own pace, so only each one's rows have an order."""
    table = pd.concat([one for one in tables if len(one)])
    table = table.sort_values("group", kind="stable") if "group" in table else table
    return table.reset_index(drop=True)


def check(model, shape, clock, seed, monkeypatch):
    rng, detector = np.random.default_rng(seed), fitted(model, shape, clock)
    monkeypatch.setattr(detectors, "restore", lambda folder: (detector._state, {}))
    monkeypatch.setattr("jaxad.io.clock._LATEST_ROWS", int(rng.choice([100, 512])))
    frame, wrong = untidy(shape, clock, rng)
    scores, intervals = by_series([run("score", frame)]), run("detect", frame)
    same = functools.partial(pd.testing.assert_frame_equal, rtol=2e-3, check_dtype=False)
    assert scores.alarm.any()
    same(by_series([run("score", frame[~wrong])]), scores)
    if shape in ("wide", "fleet"):
        assert len(scores) == (~wrong).sum()

    streamed = run("stream", frame, rng=rng)
    same(by_series([streamed.dropna(subset="score")]), scores)
    if "fleet" in shape and clock != "numbers":  # which may be each unit's own cycles
        assert "b" in set(streamed.group[streamed.score.isna()])

    # The last time steps of each series wait for more rows, until they are flushed.
    names = rng.choice(["score", "stream"], 5)
    parts = zip(names, deliveries(frame, rng, 5), strict=True)
    found = [run(name, part, "--state=scores", rng=rng) for name, part in parts]
    found = by_series(found).dropna(subset="score")
    rest = detector.stream(state="scores").flush()
    own, done = (one.get("group", pd.Series("", one.index)) for one in (scores, found))
    waiting = (own.groupby(own).cumcount() >= own.map(done.value_counts())).to_numpy()
    assert not waiting.any() or (shape not in ("wide", "fleet") and waiting.mean() < 0.2)
    same(found.reset_index(drop=True), scores[~waiting].reset_index(drop=True))
    np.testing.assert_allclose(np.sort(rest), np.sort(scores.score[waiting]), rtol=2e-3)

    found = by_series([run("detect", part, "--state=found") for part in deliveries(frame, rng, 4)])
    keys = [name for name in ("group", "start", "is_hole") if name in (*found, "is_hole")]
    found, intervals = (
        one.assign(is_hole=one.peak.isna()).drop_duplicates(keys, keep="last").set_index(keys)
        for one in (found, intervals)
    )
    if waiting.any():  # An interval in the last step has yet to take it in.
        settled = ~intervals.stop.isin(scores.time[waiting]) | intervals.peak.isna()
        intervals = intervals[settled]
    same(found.loc[intervals.index], intervals)
    assert len(found) == len(intervals) or waiting.any()

    stream, results = detector.stream(state="frames"), []
    for part in [*deliveries(frame, rng, 12), None]:
        stream = detector.stream(state="frames") if rng.random() < 0.3 else stream
        own = stream.flush() if part is None else stream.update(part)
        results.append(pd.DataFrame({"group": stream.groups or "", "score": own}))
    np.testing.assert_allclose(by_series(results).score, scores.score, rtol=2e-3)
    whole = by_series([detector.score_table(frame)])
    np.testing.assert_allclose(whole.score, scores.score, rtol=2e-3)


@pytest.mark.parametrize(
    ("model", "shape", "clock"),
    [
        ("auto", "wide", "wall"),
        ("auto", "long", "zoned"),
        ("usad", "wide", "numbers"),
        ("usad", "long", "wall"),
        ("usad", "resampled", "zoned"),
        ("pca", "fleet", "zoned"),
        ("pca", "long fleet", "wall"),
    ],
)
def test_calls_with_a_state_a_stream_and_one_call_agree(model, shape, clock, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model").mkdir()
    check(model, shape, clock, len(shape + clock), monkeypatch)
