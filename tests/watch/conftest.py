"""A mock of Prometheus on loopback, and the loop of `jaxad watch` on a clock that tests move."""

import contextlib
import json
import threading
import time
import zlib
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from experiments.speed.watch import mock_server
from jaxad.cli import REFIT_THREAD, commands
from jaxad.cli.watching import Loop
from tests.plant import command
from tests.test_docs import ROOT, blocks

STEP, START, ROWS = 60, 1_700_000_040, 30_000  # Row 0 is at START, and history lies before it.
HISTORY = 400
COMMAND, SCRAPING, RULES = (
    text for _, text in blocks((ROOT / "docs/prometheus.md").read_text("utf-8"))
)


class Site:
    """Series whose rows are known in advance, of which the server shows those that are past."""

    def __init__(self):
        self.row, self.series, self.lags, self.requests, self.failure = 0, {}, {}, [], None
        self.loop, self._stack = None, contextlib.ExitStack()

    def add(self, name, level=50, first=-HISTORY, **labels):
        """A series of noise. Its array can be changed, and negative rows wrap round."""
        key = json.dumps({"__name__": name, **labels} if name else labels)
        values = np.random.default_rng(zlib.crc32(key.encode())).normal(level, 1, ROWS).round(3)
        values[np.arange(-HISTORY, first)] = np.nan
        self.series[key] = values
        return values

    def now(self):
        return START + STEP * self.row + 31  # just after the row is due

    def reply(self, first, last):
        result = []
        for key, values in self.series.items():
            rows = range(max(first, -HISTORY), min(last, self.row - self.lags.get(key, 0)) + 1)
            samples = [[START + STEP * r, str(values[r])] for r in rows if not np.isnan(values[r])]
            result += [{"metric": json.loads(key), "values": samples}] if samples else []
        return {"status": "success", "data": {"resultType": "matrix", "result": result}}

    def answer(self, headers, asked):
        self.requests.append(headers | asked)
        first, last = ((int(asked[end]) - START) // STEP for end in ("start", "end"))
        if last - first > 11_000:
            return 400, {"status": "error", "errorType": "bad_data", "error": "exceeded resolution"}
        failure = self.failure(last - first) if callable(self.failure) else self.failure
        return failure or (200, self.reply(first, last))

    def export(self, first, last):
        return json.dumps(self.reply(first, last)).encode()

    def fit(self, *flags):
        flags = flags if "--model=auto" in flags else ("--model=mean", "--window=3", *flags)
        result = command("fit", "-", "--out=model", *flags, stdin=self.export(-HISTORY, -1))
        assert result.status == 0, result.err

    def line(self, *flags):
        return ["model", f"--prometheus={self.url}", "--query=x", "--listen=0", *flags]

    def start(self, *flags):
        """Start, or start again, and catch up."""
        self.stop()
        server = mock.Mock(server_port=0)  # A real one takes half a second to stop.
        with (
            mock.patch("jaxad.runtime.configure"),
            mock.patch("prometheus_client.start_http_server", return_value=(server, None)),
        ):
            flags = ("--state=state", "--out=log.csv", f"--start={START}", *flags)
            self.loop = Loop(commands.parse("watch", self.line(*flags)), self._stack)
        self.advance(0)

    def stop(self):
        self._stack.close()

    def await_refit(self):
        for thread in threading.enumerate():
            if thread.name == REFIT_THREAD:
                thread.join()

    def advance(self, rows, polls=1):
        for _ in range(polls):
            self.row += rows
            assert any(self.loop.poll() for _ in range(100)), "it never catches up"

    def samples(self, name):
        families = text_string_to_metric_families(generate_latest(self.loop.page).decode())
        return [one for f in families for one in f.samples if one.name == f"jaxad_{name}"]

    def metric(self, name, by="channel"):
        return {one.labels.get(by, ""): one.value for one in self.samples(name)}

    def log(self):
        return pd.read_csv("log.csv", keep_default_na=False)

    def check_log(self, last=None):
        """It has what `score` makes of the whole reply, once."""
        stdin = self.export(0, self.row if last is None else last)
        whole = command("score", "model", "-", stdin=stdin).table
        order = [name for name in ("time", "group") if name in whole]
        ours, whole = (t.sort_values(order, ignore_index=True) for t in (self.log(), whole))
        pd.testing.assert_frame_equal(ours[list(whole)], whole, rtol=1e-4)


@pytest.fixture
def site(tmp_path, monkeypatch):
    site = Site()
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PROMETHEUS_URL", raising=False)
    clock = mock.Mock(time=site.now, sleep=time.sleep)
    monkeypatch.setattr("jaxad.cli.watching.time", clock)
    monkeypatch.setattr("jaxad.watch.metrics.time", clock)
    with mock_server(site.answer) as port:
        site.url, site.clock = f"http://127.0.0.1:{port}", clock
        yield site
        site.stop()


@pytest.fixture
def shop(site):
    """One table of three channels, with its detector."""
    site.cpu, site.memory = site.add("cpu", host="a"), site.add("memory", 80, host="a")
    site.other = site.add("cpu", 20, host="b")
    site.fit()
    return site


@pytest.fixture
def fleet(site):
    """Two hosts of two channels, with their detector."""
    site.hosts = {host: [site.add(name, host=host) for name in ("cpu", "memory")] for host in "ab"}
    site.fit("--group_column=host")
    return site
