"""Starting and stopping `jaxad watch`, its messages, and its credentials."""

import base64
import contextlib
import json
import queue
import re
import shlex
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import urllib3
from prometheus_client import generate_latest

from experiments.speed.watch import mock_server
from jaxad import JaxadError
from tests.plant import command
from tests.test_docs import ROOT
from tests.watch.conftest import COMMAND

BAD_QUERY = 400, {"status": "error", "errorType": "bad_data", "error": "1:5: parse error"}


def test_it_serves_on_loopback_and_sigterm_ends_it_cleanly(shop):
    pages = []

    def sleep(seconds):
        url = re.search(r"http://127\.0\.0\.1:\d+/metrics", sys.stderr.getvalue())[0]
        pages.append((seconds, urllib3.request("GET", url).data.decode()))
        signal.raise_signal(signal.SIGTERM)

    shop.clock.sleep, before = sleep, signal.getsignal(signal.SIGTERM)
    result = command("watch", *shop.line("--listen=:0", "--state=state", "--out=-"))
    [(seconds, page)] = pages
    assert seconds == 59 and "\njaxad_rows_total 256.0\n" in page
    assert len(result.table) == 256 and result.err.endswith("stopped\n")
    assert signal.getsignal(signal.SIGTERM) == before and not list(Path().glob(".state*"))


@pytest.mark.parametrize(
    ("flag", "failure", "cause"),
    [
        ("--query=sum(", BAD_QUERY, "parse error.*--query="),
        ("--query=", None, "--query=PROMQL"),
        ("--prometheus=", None, "--prometheus=http"),
        ("--prometheus=ftp://127.0.0.1", None, "must be an http"),
        ("--prometheus={url}/graph", (404, "not found"), "404.*base URL"),
        ("--prometheus={url}", (200, "<html>"), "no reply to a range query"),
        ("--prometheus={url}", (302, ""), "redirection"),
        ("--prometheus={url}", (200, {"status": "success", "data": [1]}), "no list of series"),
        ("--prometheus={url}", (401, ""), "refusing access"),
        ("--prometheus=127.0.0.1:{closed}", None, "cannot reach.*refused.*--prometheus="),
        ("--listen={taken}", None, "in use.*--listen="),
        ("--listen=everywhere", None, "HOST:PORT"),
        ("--refit=often", None, "--refit=often must be a length of time"),
        ("--refit_every=1h", None, "add --refit="),
        ("--risk=0.1,0.01", None, "one sensitivity"),
        ("--model=pca", None, "holds mean: name a new MODEL"),
        ("--start=2999-01-01", None, "future"),
        ("--sheet=2", None, "unknown flag --sheet"),
        ("--ca_file=absent", None, "no certificate: No such file"),
        ("--ca_file=model/detector.json", None, "not in PEM format"),
        ("--prometheus=https://{host}", None, "cannot reach.*SSL"),
        ("--token_file=absent", None, "cannot be read"),
    ],
)
def test_a_mistake_gets_one_clear_line(shop, monkeypatch, flag, failure, cause):
    monkeypatch.setattr("socketserver.BaseServer.serve_forever.__defaults__", (0.01,))
    shop.failure, shop.clock.sleep = failure, None
    with socket.create_server(("127.0.0.1", 0)) as taken, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        ports = {"taken": taken.getsockname()[1], "closed": closed.getsockname()[1]}
        ports["host"] = shop.url.removeprefix("http://")
        result = command("watch", *shop.line(flag.format(url=shop.url, **ports)))
    assert (result.status, result.err.count("\n")) == (2, 1) and re.search(cause, result.err)


def test_a_missing_detector_or_one_of_other_series_is_refused(site):
    site.clock.sleep = None
    assert "add --fit=" in command("watch", *site.line()).err
    assert "no readings" in command("watch", *site.line("--fit=1h")).err
    site.add("cpu")
    site.fit()
    site.series.clear()
    site.add("memory")
    result = command("watch", *site.line("--state=state"))
    assert result.status == 2 and "none of the detector's series (cpu)" in result.err
    assert not Path("state").exists()


def test_the_first_fit_takes_a_method_and_a_mistaken_flag_saves_none(site):
    site.add("cpu")
    with pytest.raises(JaxadError, match="did you mean --risk"):
        site.start("--fit=1h", "--rsk=0.1")
    assert not Path("model").exists()
    site.start("--fit=1h", "--model=mean")
    assert site.loop.watcher.monitor.detector.model == "mean"


def test_the_manuals_command_learns_from_history_and_says_when_that_is_short(site, capsys):
    site.add("cpu", first=-20)
    _, _, model, _, *flags = shlex.split(COMMAND.replace("\\\n", ""))
    site.start(*flags)
    assert site.samples("score") and Path(model).is_dir()
    assert "only 20 of the window's 10,080 steps" in capsys.readouterr().err


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl on the PATH")
def test_https_needs_a_certificate_that_is_trusted_and_names_the_server(shop):
    def certificate(name, address):
        line = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
        line += f" -addext subjectAltName=IP:{address} -keyout {name}.key -out {name}.pem"
        subprocess.run(["openssl", *line.split()], check=True, capture_output=True)
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(f"{name}.pem", f"{name}.key")
        return tls

    ours, misnamed = certificate("ours", "127.0.0.1"), certificate("misnamed", "127.0.0.2")
    for tls, ca_file in [(ours, ""), (ours, "misnamed.pem"), (misnamed, "misnamed.pem")]:
        with mock_server(shop.answer, tls=tls) as port:
            shop.url = f"https://ann:sesame@127.0.0.1:{port}"
            with pytest.raises(
                JaxadError, match=r"trust the certificate of https://127.*--ca_file"
            ):
                shop.start(f"--ca_file={ca_file}")
    assert not shop.requests
    with mock_server(shop.answer, tls=ours) as port:
        shop.url = f"https://127.0.0.1:{port}"
        shop.start("--ca_file=ours.pem")
        shop.advance(5)
    shop.check_log()


@contextlib.contextmanager
def interruptible(line):
    """A process that hears Ctrl-C even if the tests run as a background job, and never stays."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(line, stderr=subprocess.PIPE, text=True)
    signal.signal(signal.SIGINT, before)
    with process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.slow
def test_a_signal_during_a_neural_refit_ends_it_cleanly_and_loses_no_row(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    polls = queue.Queue()

    def reply(times):
        series = {"metric": {"__name__": "x"}, "values": np.c_[times, np.sin(times)].tolist()}
        return {"status": "success", "data": {"resultType": "matrix", "result": [series]}}

    def answer(headers, asked):
        start, end = float(asked["start"]), float(asked["end"])
        polls.put("history" if end < time.time() - 1000 else "poll")
        return 200, reply(np.arange(start, end + 0.1, 0.5))

    # A moment's work on these few rows, and minutes' on the refit's window.
    few = json.dumps(reply(1_700_000_000 + np.arange(40) / 2)).encode()
    settings = ("--model=ae", "--window=2", "--epochs=1000", "--batch_size=4")
    assert command("fit", "-", "--out=model", *settings, stdin=few).status == 0
    with mock_server(answer) as port:
        line = [sys.executable, "-m", "jaxad", "watch", "model", f"--prometheus=127.0.0.1:{port}"]
        line += ["--query=x", "--listen=0", "--state=state", "--out=log.csv"]
        line += ["--refit=8h", "--refit_every=1s"]
        for number, status in [(signal.SIGTERM, 0), (signal.SIGINT, 130)]:
            with interruptible(line) as process:
                while polls.get(timeout=300) != "history":
                    pass
                for _ in range(5):  # Scoring goes on meanwhile.
                    while polls.get(timeout=300) != "poll":
                        pass
                process.send_signal(number)
                said = process.communicate(timeout=300)[1]
            assert process.returncode == status and "trained again" not in said, said
    steps = pd.to_datetime(pd.read_csv("log.csv").time, format="ISO8601").diff()[1:]
    assert set(steps) == {pd.Timedelta("500ms")}


def test_a_restart_waits_for_a_server_that_is_down(shop):
    shop.start()
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        shop.start(f"--prometheus=127.0.0.1:{closed.getsockname()[1]}")
    assert shop.metric("prometheus_up") == {"": 0}


def test_credentials_are_sent_and_never_shown(shop, monkeypatch, capsys):
    basic = base64.b64encode(b"ann:sesame/1").decode()
    shop.url = shop.url.replace("//", "//ann:sesame%2F1@") + "/under/?key=sesame2&sig=x%2fsesame"
    shop.start()
    sent = shop.requests[-1]
    assert (sent["Authorization"], sent["key"]) == (f"Basic {basic}", "sesame2")
    assert sent["path"] == "/under/api/v1/query_range"
    Path("token").write_text("sesame3\n")
    shop.start("--token_file=token")
    Path("token").write_text("sesame4\n")
    echo = f"{shop.url} {basic} sesame/1 sesame3 sesame4 x%2Fsesame"
    for failure in [
        (200, shop.reply(0, 0) | {"warnings": [echo]}),
        *((status, {"errorType": "x", "error": echo}) for status in (302, 400, 401, 404, 500)),
        (200, echo),
        (200, {"status": "success", "data": {"result": [{"metric": {}, "values": [[0, echo]]}]}}),
    ]:
        shop.failure = failure
        shop.advance(1)
    assert shop.requests[-1]["Authorization"] == "Bearer sesame4"
    shown = capsys.readouterr().err + generate_latest(shop.loop.page).decode()
    assert shown.count("***") > 3
    shop.stop()
    monkeypatch.setattr("socketserver.BaseServer.serve_forever.__defaults__", (0.01,))
    for slip in ["http://ann:sesame/1@127.0.0.1:9", "http://ann:sesame@[", "ann:sesame#@127.0.0.1"]:
        shown += command("watch", *shop.line(f"--prometheus={slip}")).err
    shown += command("watch", *shop.line(), shop.url).err
    shown += command("watch", shop.url, *shop.line()[1:]).err
    for failure in (400, 500):
        shop.failure = failure, {"errorType": "x", "error": f"{shop.url} {basic} x%2Fsesame"}
        shown += command("watch", "new", *shop.line("--fit=1h")[1:]).err
    shown += command("watch", *shop.line(f"--prometheus={shop.url.replace('http', 'https')}")).err
    shown += command("watch", *shop.line("--token_file=sesame5")).err
    assert "sesame" not in shown and basic not in shown
    assert b"sesame" not in Path("state").read_bytes()
