import os
import subprocess
import sys
from pathlib import Path

import pytest

from jaxad import runtime

V1 = {"cpu.cfs_quota_us": "250000\n", "cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("own", "files", "expected"),
    [
        ("0::/", {"cpu.max": "100000 100000\n"}, 1),
        ("0::/", {"cpu.max": "150000 100000\n"}, 2),
        ("0::/", {"cpu.max": "1000 100000\n"}, 1),
        ("0::/", {"cpu.max": "max 100000\n"}, 64),
        ("0::/", {"cpu.max": "9900000 100000\n"}, 64),
        ("0::/", {"cpu.max": ""}, 64),
        ("0::/a/b", {"a/cpu.max": "400000 100000", "a/b/cpu.max": "800000 100000"}, 4),
        ("0::/a", {"other/cpu.max": "100000 100000"}, 64),
        ("3:cpuset:/\n2:cpu,cpuacct:/docker/f00", {f"cpu/{k}": v for k, v in V1.items()}, 3),
        ("2:cpu:/job", {f"cpu/job/{k}": v for k, v in V1.items()}, 3),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
        (None, {}, 64),
    ],
)
def test_a_cpu_quota_limits_the_cores(tmp_path, monkeypatch, own, files, expected):
    for name, text in (files | ({"own": own} if own else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.setattr(runtime, "_OWN_CGROUPS", tmp_path / "own", raising=False)
    monkeypatch.setattr(runtime, "_CGROUP_ROOT", tmp_path, raising=False)
    assert runtime.core_count() == expected


def run(code, folder, **variables):
    """Runs `code` in a process that has only these of JAX's variables for platforms and caches."""
    unset = ("JAX_PLATFORM", "JAX_COMPILATION_CACHE_DIR", "XLA_PYTHON_CLIENT", "XLA_CLIENT")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(unset)}
    own = {"PYTHONPATH": str(Path(__file__).parents[1]), "JAX_PLATFORMS": "cpu"} | variables
    subprocess.run([sys.executable, "-c", code], cwd=folder, env=kept | own, check=True)


DAMAGE_THE_CACHE = """
import warnings, jax, numpy as np
from jaxad import runtime
from jaxad.saving import files

runtime.configure(1)
events = []
jax.monitoring.register_event_listener(lambda event, **details: events.append(event))

def outcome():
    jax.clear_caches()
    events.clear()
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert float(jax.jit(lambda x: x + 1)(np.float32(1))) == 2
    if any("compilation cache" in str(one.message) for one in caught):
        return "warned"
    return "loaded" if "/jax/compilation_cache/cache_hits" in events else "compiled"

assert (outcome(), outcome()) == ("compiled", "loaded")
(entry,) = (files.cache_dir() / "compiled").glob("*lambda*-cache")
whole = entry.read_bytes()
for damaged in (whole[: len(whole) // 2], b"", bytes(len(whole))):
    entry.write_bytes(damaged)
    assert outcome() == "warned"
entry.unlink()
assert (outcome(), outcome()) == ("compiled", "loaded")
"""


def test_a_damaged_entry_of_the_compilation_cache_costs_only_a_warning(tmp_path):
    name = os.fsdecode(b"caf\xe9 [1]") if sys.platform == "linux" else "cache [1]"
    run(DAMAGE_THE_CACHE, tmp_path, JAXAD_CACHE=str(tmp_path / name))


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, "false"),
        ({"XLA_PYTHON_CLIENT_PREALLOCATE": "true"}, "true"),
        ({"XLA_CLIENT_MEM_FRACTION": "0.5"}, None),
        ({"XLA_PYTHON_CLIENT_MEM_FRACTION": "0.5"}, None),
    ],
)
def test_a_command_reserves_a_gpu_only_if_asked(monkeypatch, tmp_path, given, expected):
    monkeypatch.setattr(os, "environ", given | {"JAXAD_CACHE": str(tmp_path)})
    monkeypatch.setattr("jax.config.update", lambda name, value: None)
    runtime.configure()
    assert os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE") == expected


# A second CPU client stands in for an accelerator, as a backend of its own.
CARD = """
import jax, jax.extend.backend, numpy as np
from jaxlib import xla_client

opened = []

def open_card():
    opened.append(xla_client.make_cpu_client())
    return opened[-1]

jax.extend.backend.register_backend_factory("card", open_card, priority=500)
rows = np.sin(np.arange(600)[:, None] / [3, 5]) + np.random.default_rng(0).normal(0, 0.1, (600, 2))
"""

COMMANDS = """
from experiments import run
from jaxad.cli import main

def leaves_the_card_alone(command):
    jax.extend.backend.clear_backends()
    jax.config.update("jax_platforms", "card")
    assert not command()
    jax.devices()
    return not opened

np.savetxt("rows.csv", rows, delimiter=",", header="a,b", comments="")
for line in (
    "fit rows.csv --out=model",
    "fit rows.csv --start_from=model --out=more",
    "score model rows.csv --out=scores.csv",
    "scan rows.csv",
):
    assert leaves_the_card_alone(lambda: main(line.split())), line
flags = "--model=mean --dataset=synthetic --entities=S-1 --nopictures --out_dir=out"
assert leaves_the_card_alone(lambda: run.main(flags.split(), only_run=True))
# This one ends at the missing file, once the platform has been chosen.
assert not leaves_the_card_alone(lambda: main("fit absent.csv --model=ae --out=ae".split()) != 2)
"""


@pytest.mark.slow
def test_only_a_command_with_a_neural_method_opens_the_accelerator(tmp_path):
    run(CARD + COMMANDS, tmp_path)


LIBRARY = """
import os, jaxad

def settings():
    return jax.config.values | {k: v for k, v in os.environ.items() if k[:3] in ("JAX", "XLA")}

before = settings()
detector = jaxad.Detector().fit(rows)
detector.decision_function(rows)
detector.stream().update(rows[:20])
jaxad.scan(rows)
assert jax.devices()[0].client is opened[0]
assert not opened[0].live_executables()
assert settings() == before
"""


@pytest.mark.slow
@pytest.mark.parametrize("platforms", ["card,cpu", "card"])
def test_auto_never_computes_on_the_accelerator(tmp_path, platforms):
    run(CARD + LIBRARY, tmp_path, JAX_PLATFORMS=platforms)
