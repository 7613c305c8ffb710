"""A real Prometheus scrapes an exporter and `jaxad watch`, and evaluates the manual's rules."""

import contextlib
import json
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import urllib3

from experiments.speed.watch import mock_server
from tests.plant import command
from tests.test_docs import ROOT
from tests.watch.conftest import RULES, SCRAPING

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("prometheus"), reason="needs prometheus on the PATH"),
]

STEP, QUERY = 0.5, '{job="shop",__name__=~"shop_.*"}'
LEVELS = {"shop_queue": 20, "shop_latency": 50}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


class Site:
    def __init__(self, stack):
        self.ports = {name: free_port() for name in ("shop", "jaxad", "prometheus")}
        self.url = f"http://127.0.0.1:{self.ports['prometheus']}"
        self.stack, self.processes, self.fault, self.rng = stack, {}, 0, np.random.default_rng(0)

    def exporter(self):
        def page(*request):
            values = {name: level + self.rng.uniform(-1, 1) for name, level in LEVELS.items()}
            values["shop_queue"] += self.fault
            return 200, "".join(f"{name} {value}\n" for name, value in values.items())

        return mock_server(page, self.ports["shop"])

    def fit(self):
        times, noise = 1_700_000_000 + STEP * np.arange(1000), self.rng.normal(size=(2, 1000))
        reply = [
            {"metric": {"__name__": name}, "values": np.c_[times, level + own].tolist()}
            for (name, level), own in zip(LEVELS.items(), noise, strict=True)
        ]
        assert command("fit", "-", "--out=model", stdin=json.dumps(reply).encode()).status == 0

    def configure(self):
        Path("rules.yml").write_text(RULES)
        ours = SCRAPING.replace(":9300", f":{self.ports['jaxad']}")
        shop = {
            "job_name": "shop",
            "static_configs": [{"targets": [f"127.0.0.1:{self.ports['shop']}"]}],
        }
        Path("prometheus.yml").write_text(
            "global: {scrape_interval: 500ms, evaluation_interval: 500ms}\n"
            f"rule_files: [rules.yml]\n{ours}  - {json.dumps(shop)}\n"
        )

    def start(self, name):
        line = ["prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
        line.append(f"--web.listen-address=127.0.0.1:{self.ports['prometheus']}")
        if name == "watch":
            line = [sys.executable, "-m", "jaxad", "watch", "model", f"--prometheus={self.url}"]
            line += [f"--query={QUERY}", f"--listen={self.ports['jaxad']}"]
            line += ["--state=state", "--out=log.csv"]
        with Path(f"{name}.log").open("a") as log:
            self.processes[name] = self.stack.enter_context(subprocess.Popen(line, stderr=log))
        self.stack.callback(self.processes[name].kill)

    def kill(self, name):
        process = self.processes.pop(name)
        process.kill()
        process.wait()

    def ask(self, path, **fields):
        response = urllib3.request("GET", f"{self.url}/api/v1/{path}", fields=fields, retries=False)
        return response.json()["data"] if response.status == 200 else {"result": [], "alerts": []}

    def alerts(self, name):
        labels = [one["labels"] for one in self.ask("alerts")["alerts"] if one["state"] == "firing"]
        return [one for one in labels if one["alertname"] == name]

    def page(self):
        url = f"http://127.0.0.1:{self.ports['jaxad']}/metrics"
        return urllib3.request("GET", url, retries=False).data.decode()

    def logged(self):
        return [pd.Timestamp(text).timestamp() for text in pd.read_csv("log.csv").time]

    def wait(self, condition):
        deadline = time.monotonic() + 300
        while time.monotonic() < deadline and all(
            p.poll() is None for p in self.processes.values()
        ):
            with contextlib.suppress(urllib3.exceptions.HTTPError, FileNotFoundError):
                if result := condition():
                    return result
            time.sleep(0.2)
        pytest.fail("".join(path.read_text()[-2000:] for path in Path().glob("*.log")))

    def wait_until_caught_up(self):
        now = time.time()
        self.wait(lambda: "\njaxad_score " in self.page() and self.logged()[-1] > now)


def test_faults_page_and_kills_lose_no_row(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    with contextlib.ExitStack() as stack:
        site = Site(stack)
        site.configure()
        with site.exporter():
            site.start("prometheus")
            site.fit()
            site.wait(lambda: site.ask("query", query=QUERY)["result"])
            site.start("watch")
            site.wait_until_caught_up()
            assert not site.alerts("JaxadIncident")

            site.fault = 100
            [alert] = site.wait(lambda: site.alerts("JaxadIncident"))
            assert alert["channel"] == "shop_queue"

            site.kill("watch")
            site.wait(lambda: site.alerts("JaxadDown"))
            site.start("watch")
            site.wait_until_caught_up()
            assert site.wait(lambda: site.alerts("JaxadIncident")) == [alert]

            site.kill("prometheus")
            site.wait(lambda: "\njaxad_prometheus_up 0" in site.page())
            site.start("prometheus")
            site.wait_until_caught_up()
            # A server marks as stale only the series that it has scraped since it started.
            fresh = f"timestamp(shop_queue) > {time.time()}"
            site.wait(lambda: site.ask("query", query=fresh)["result"])

        site.wait(lambda: len(site.alerts("JaxadNoData")) == 2 and "jaxad_score" not in site.page())
        assert {alert["job"] for alert in site.alerts("JaxadNoData")} == {"shop"}
        site.processes["watch"].terminate()
        assert site.processes.pop("watch").wait() == 0

        logged = site.logged()
        span = {"start": logged[0] - 60, "end": logged[-1], "step": STEP}
        series = site.ask("query_range", query=QUERY, **span)["result"]
        stored = {moment for one in series for moment, _ in one["values"]}
        assert logged == sorted(set(logged)) and len(stored) > 20 and stored <= set(logged)
