"""What only a real process can show. Each start of JAX takes seconds, so there is just one."""

import os
import subprocess
import sys
import threading
from subprocess import PIPE

import pytest

from tests.plant import FIXTURES, command

ENVIRONMENT = {
    "PYTHONPATH": str(FIXTURES.parents[1]),
    "JAX_PLATFORMS": "cpu",
    "PYTHONUNBUFFERED": "",
}


def test_help_imports_neither_jax_nor_pandas():
    code = (
        "import sys; from jaxad.cli import main; main(['--help']); main(['fit', '--help']);"
        "assert not {'jax', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], env=os.environ | ENVIRONMENT, check=True)


def test_a_new_process_answers_each_line_at_once_and_leaves_quietly_when_unread(here, tmp_path):
    expected = command("score", "model", "test.csv").table
    header, *rows = (here / "test.csv").read_text().splitlines(keepends=True)
    with subprocess.Popen(
        [sys.executable, "-m", "jaxad", "stream", "model"],
        env=os.environ | ENVIRONMENT | {"JAXAD_CACHE": str(tmp_path / "cache")},
        stdin=PIPE,
        stdout=PIPE,
        stderr=PIPE,
        text=True,
        bufsize=1,
    ) as process:
        watchdog = threading.Timer(300, process.kill)  # a line that is held back would hang
        watchdog.start()
        try:
            process.stdin.write(header)
            for number, row in enumerate(rows[:210]):
                process.stdin.write(row)
                if number == 0:
                    assert process.stdout.readline() == "time,score,alarm,channels\n"
                _, score, alarm, _ = process.stdout.readline().split(",")
                assert float(score) == pytest.approx(expected.score[number], rel=1e-4)
                assert int(alarm) == expected.alarm[number]
            process.stdout.close()
            process.stdin.write(rows[210])
            assert (process.stderr.read(), process.wait()) == ("", 0)
        finally:
            watchdog.cancel()
    assert (tmp_path / "cache" / "compiled").is_dir()


@pytest.mark.slow
def test_a_full_disk_gives_one_line_that_names_the_folder():
    code = (
        "import resource, signal, sys; from jaxad.cli import main;"
        "signal.signal(signal.SIGXFSZ, signal.SIG_IGN);"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000));"
        "sys.exit(main(['fit', 'train.csv', '--out=full']))"
    )
    done = subprocess.run(
        [sys.executable, "-Bc", code], env=os.environ | ENVIRONMENT, capture_output=True, text=True
    )
    assert done.stderr.count("\n") == 1, done.stderr
    line = done.stderr
    assert done.returncode == 2 and line.startswith("error:") and "'full'" in line
