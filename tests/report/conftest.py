from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import jaxad
from tests.plant import faulty, readings
from tests.report.pages import MARKUP, Page


@pytest.fixture(scope="session")
def detector():
    train = readings(1000).rename(columns={"heat": MARKUP})
    return jaxad.Detector("pca", window=1, risk=0.08).fit(train)


@pytest.fixture(scope="session")
def data():
    return faulty().rename(columns={"heat": MARKUP})


@pytest.fixture(scope="session")
def page(detector, data, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    detector.report(data, path)
    return Page(path)


@pytest.fixture(scope="session")
def fleet_page(tmp_path_factory):
    """Three interleaved pumps at unlike levels. The second has the fault."""

    def fleet(frames):
        named = [
            frame.assign(pump=name, flow=frame.flow + 100 * index)
            for index, (name, frame) in enumerate(zip(("P1", MARKUP, "P3"), frames, strict=True))
        ]
        return pd.concat(named).sort_values("time", kind="stable", ignore_index=True)

    detector = jaxad.Detector("pca", window=1, group_column="pump", risk=1e-5)
    detector.fit(fleet([readings(1000, seed) for seed in np.arange(3)]))
    path = tmp_path_factory.mktemp("report") / "fleet.html"
    detector.report(fleet([readings(300, 5), faulty(), readings(300, 6)]), path)
    return Page(path)


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """A daily cycle under the default detector, with pairs of faults a few pixels apart, and a
    page that has too little room for every row."""
    rng, hours = np.random.default_rng(0), np.arange(6000) / 6
    cycle = np.sin(2 * np.pi * hours / 24)
    frame = pd.DataFrame({"load": 1e6 + 30 * cycle, "disk": 5 - cycle, "fan": 0 * cycle})
    frame = (frame + rng.normal(size=frame.shape) * [1, 0.05, 1]).round(3)
    frame.insert(0, "time", pd.Timestamp("2024-01-01") + pd.to_timedelta(hours, "h").round("s"))
    train, data = frame[:2000], frame[2000:].reset_index(drop=True)
    for row in range(300, 3900, 700):
        data.loc[row, "disk"] -= 1.5
        data.loc[row + 14, "load"] += 400
    detector, folder = jaxad.Detector().fit(train), tmp_path_factory.mktemp("report")
    with mock.patch.multiple("jaxad.report.content", _READING_BYTES=6000, _RANGE_STEPS=600):
        detector.report(data, folder / "server.html")
    intervals = detector.intervals(data, explain=True)
    return SimpleNamespace(page=Page(folder / "server.html"), data=data, intervals=intervals)
