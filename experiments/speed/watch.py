"""The memory and CPU time of `jaxad watch` over many polls, and a mock of Prometheus to poll.

  python -m experiments.speed.watch [--series=1000] [--groups=0] [--polls=10000]

The command's own loop runs here, with a state file, on a clock that moves one step for each poll.
The mock is another process, on loopback, and so is the first fit. `/metrics` is scraped over HTTP
after every hundredth poll, and timed apart. One series has a short fault in every 500 rows.
"""

import contextlib
import dataclasses
import http.server
import json
import multiprocessing
import ssl
import sys
import tempfile
import threading
import time
import urllib.parse
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import urllib3
from prometheus_client.parser import text_string_to_metric_families

from experiments.runner import command_line
from jaxad import runtime
from jaxad.cli import commands
from jaxad.settings import Settings, setting

# From a request's headers and parameters to the reply's status and body.
Answer = Callable[[dict[str, str], dict[str, str]], tuple[int, Any]]

_STEP, _START, _POLLS_A_SCRAPE, _PARTS = 60, 1_700_000_040, 100, 10


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sizes(Settings):
    """What to measure."""

    series: int = setting(1000, "Series in the query's reply.", minimum=1)
    groups: int = setting(0, "The hosts that share them out as a fleet; 0 is one table.", minimum=0)
    polls: int = setting(10_000, "Polls, each of which scores one row.", minimum=_PARTS)
    rows: int = setting(1000, "Training rows.", minimum=100)


@contextlib.contextmanager
def mock_server(answer: Answer, port: int = 0, tls: ssl.SSLContext | None = None) -> Iterator[int]:
    """Serve `answer` on loopback, and give the port. The path is the parameter `path`."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            path, _, query = self.path.partition("?")
            parameters = dict(urllib.parse.parse_qsl(query), path=path)
            status, body = answer(dict(self.headers), parameters)
            self.send_response(status)
            self.send_header(
                "Content-Type", "text/plain" if isinstance(body, str) else "application/json"
            )
            self.end_headers()
            self.wfile.write((body if isinstance(body, str) else json.dumps(body)).encode())

        def log_message(self, *arguments: Any) -> None:
            pass

    with http.server.HTTPServer(("127.0.0.1", port), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()


def _serve(sizes: Sizes, parent: Connection) -> None:
    hosts = sizes.groups or sizes.series
    names = [
        json.dumps({"__name__": f"load_{at // hosts}", "instance": f"host{at % hosts}:9100"})
        for at in range(sizes.series)
    ]

    def answer(headers: dict[str, str], asked: dict[str, str]) -> tuple[int, str]:
        times = range(int(asked["start"]), int(asked["end"]) + 1, _STEP)
        rows = np.array([np.random.default_rng(at).normal(50, 1, len(names)) for at in times])
        rows[[at > _START and at // _STEP % 500 < 5 for at in times], 0] += 30
        samples = "[" + ",".join(f'[{at},"%.3f"]' for at in times) + "]"
        series = ",".join(
            f'{{"metric":{name},"values":{samples % tuple(column)}}}'
            for name, column in zip(names, rows.T.tolist(), strict=True)
        )
        return 200, f'{{"status":"success","data":{{"resultType":"matrix","result":[{series}]}}}}'

    with mock_server(answer) as port:
        parent.send(port)
        parent.recv()


@contextlib.contextmanager
def _loop(arguments: list[str], clock: list[int]) -> Iterator[Any]:
    from jaxad.cli.watching import Loop

    with mock.patch("time.time", lambda: clock[0]), contextlib.ExitStack() as stack:
        yield Loop(commands.parse("watch", arguments), stack)


def _fit(arguments: list[str]) -> None:
    with _loop(arguments, [_START]):
        pass


def _scrape(url: str) -> tuple[float, dict[str, float]]:
    """The CPU seconds that a scrape takes, and the sum of each metric."""
    began = time.process_time()
    text = urllib3.request("GET", url, headers={"Accept-Encoding": "gzip"}).data.decode()
    seconds = time.process_time() - began
    wanted = (line for line in text.splitlines() if "resident" in line or "rows_total" in line)
    families = text_string_to_metric_families("\n".join(wanted))
    return seconds, {one.name: sum(sample.value for sample in one.samples) for one in families}


def measure(sizes: Sizes, arguments: list[str], state: Path) -> dict[str, Any]:
    """The figures for each tenth of the polls."""
    clock, parts = [_START], []
    with _loop([*arguments, f"--state={state}"], clock) as loop:
        while not loop.poll():
            pass
        _, first = _scrape(loop.url)
        for _ in range(_PARTS):
            polls, scrapes, size = [], [], 0
            for poll in reversed(range(sizes.polls // _PARTS)):
                clock[0] += _STEP
                began = time.process_time()
                loop.poll()
                polls.append(time.process_time() - began)
                size = max(size, state.stat().st_size)
                if poll % _POLLS_A_SCRAPE == 0:
                    seconds, totals = _scrape(loop.url)
                    scrapes.append(seconds)
            parts.append(
                {
                    "poll_cpu_ms": round(1000 * float(np.mean(polls)), 1),
                    "scrape_cpu_ms": round(1000 * float(np.mean(scrapes)), 1),
                    "resident_mb": round(totals.get("process_resident_memory_bytes", 0) / 1e6),
                    "state_mb": round(size / 1e6, 1),
                }
            )
            print(parts[-1], file=sys.stderr, flush=True)
    counts = {
        f"polled_{name}": totals[f"jaxad_{name}"] - first[f"jaxad_{name}"]
        for name in ("rows", "alarm_rows")
    }
    return counts | {name: [part[name] for part in parts] for name in parts[0]}


def main(arguments: list[str]) -> None:
    """Print the measurements as JSON."""
    if (given := command_line.read(arguments, __doc__, Sizes)) is None:
        return
    sizes, context = Sizes(**given), multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    context.Process(target=_serve, args=(sizes, theirs), daemon=True).start()
    with tempfile.TemporaryDirectory() as folder:
        line = [f"{folder}/model", f"--prometheus=127.0.0.1:{ours.recv()}", "--query=load"]
        line += [
            "--listen=0",
            f"--fit={sizes.rows}m",
            *["--group_column=instance"] * bool(sizes.groups),
        ]
        fitting = context.Process(target=_fit, args=(line,))
        fitting.start()
        fitting.join()
        figures = measure(sizes, line, Path(folder) / "state")
    ours.send("done")
    print(json.dumps({**vars(sizes), "cores": runtime.core_count(), **figures}))


if __name__ == "__main__":
    command_line.run_command(main)
