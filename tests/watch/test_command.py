"""Starting and stopping `jaxad watch`, its messages, and its credentials."""

import base64
import re
import signal
import socket
import sys
from pathlib import Path

import pytest
import urllib3
from prometheus_client import generate_latest

from tests.plant import command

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
        ("--start=2999-01-01", None, "future"),
        ("--sheet=2", None, "is for files"),
        ("--token_file=absent", None, "cannot be read"),
    ],
)
def test_a_mistake_gets_one_clear_line(shop, monkeypatch, flag, failure, cause):
    monkeypatch.setattr("socketserver.BaseServer.serve_forever.__defaults__", (0.01,))
    shop.failure, shop.clock.sleep = failure, None
    with socket.create_server(("127.0.0.1", 0)) as taken, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        ports = {"taken": taken.getsockname()[1], "closed": closed.getsockname()[1]}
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


def test_a_restart_waits_for_a_server_that_is_down(shop):
    shop.start()
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        shop.start(f"--prometheus=127.0.0.1:{closed.getsockname()[1]}")
    assert shop.metric("prometheus_up") == {"": 0}


def test_credentials_are_sent_and_never_shown(shop, monkeypatch, capsys):
    basic = base64.b64encode(b"ann:sesame/1").decode()
    shop.url = shop.url.replace("//", "//ann:sesame%2F1@") + "/under/?key=sesame2"
    shop.start()
    sent = shop.requests[-1]
    assert (sent["Authorization"], sent["key"]) == (f"Basic {basic}", "sesame2")
    assert sent["path"] == "/under/api/v1/query_range"
    Path("token").write_text("sesame3\n")
    shop.start("--token_file=token")
    Path("token").write_text("sesame4\n")
    echo = f"{shop.url} {basic} sesame/1 sesame3 sesame4"
    for failure in [
        (200, shop.reply(0, 0) | {"warnings": [echo]}),
        *((status, {"errorType": "x", "error": echo}) for status in (400, 401, 500)),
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
    shown += command("watch", *shop.line("--token_file=sesame5")).err
    assert "sesame" not in shown and basic not in shown
    assert b"sesame" not in Path("state").read_bytes()
