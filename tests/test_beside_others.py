"""jaxad in a program, or a folder, that is somebody else's."""

import os
import pickle
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import sklearn.exceptions

import jaxad
from jaxad.io import ReadOptions
from jaxad.models import make_method
from tests.plant import FIXTURES

ROOT = Path(__file__).parents[1]
USERS_EXPERIMENTS = {
    "folder": ["experiments/mine.py", "experiments/run.py"],
    "package": ["experiments/mine.py", "experiments/__init__.py"],
    "module": ["experiments.py"],
}


def python(*arguments, folder, path=()):
    """What Python prints when it is run in `folder`, with jaxad first on its path."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [ROOT, *path]))}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def write_modules(folder, names):
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text("OWNER = 'user'\n")


KEEP_LOGGING_AND_THE_LOOP = """
import asyncio, logging, sys
import jaxad

loop = asyncio.new_event_loop()
asyncio.set_event_loop(loop)
policy = asyncio.get_event_loop_policy()
jaxad.load(sys.argv[1]).save("model")
assert asyncio.get_event_loop() is loop and asyncio.get_event_loop_policy() is policy
assert "sklearn" not in sys.modules

async def serve():
    jaxad.load("model")
    logging.info("served")

logging.basicConfig(level=logging.INFO, format="mine: %(message)s")
loop.run_until_complete(serve())
"""


def test_loading_and_saving_leave_logging_and_asyncio_alone(tmp_path):
    printed = python("-c", KEEP_LOGGING_AND_THE_LOOP, FIXTURES / "auto_format1", folder=tmp_path)
    assert printed.splitlines()[-1] == "mine: served"
    assert printed.count("mine:") == 1


@pytest.mark.parametrize("kind", USERS_EXPERIMENTS)
def test_a_users_experiments_are_not_hidden(tmp_path, kind):
    write_modules(tmp_path, USERS_EXPERIMENTS[kind])
    name = "experiments" if kind == "module" else "experiments.mine"
    script = f"import {name}; print({name}.OWNER)"
    assert python("-c", script, folder=tmp_path) == "user\n"
    # Also when they come after jaxad on the path, as an editable install does.
    assert python("-P", "-c", script, folder=tmp_path, path=[tmp_path]) == "user\n"


START_CHILDREN = """
import subprocess, sys
import jaxad_experiments

if __name__ == "__main__":
    from experiments.speed.processes import Workers

    with Workers("experiments.published:_plain", [("name",)]):
        subprocess.run([*jaxad_experiments.command("speed.processes")], check=True)
    if sys.argv[1] != "module":
        import experiments.mine
    print("started")
"""


@pytest.mark.parametrize("kind", USERS_EXPERIMENTS)
def test_the_scripts_and_their_children_find_our_experiments(tmp_path, kind):
    write_modules(tmp_path, USERS_EXPERIMENTS[kind])
    (tmp_path / "script.py").write_text(START_CHILDREN)
    assert python("script.py", kind, folder=tmp_path) == "started\n"


@pytest.mark.parametrize("name", ["run", "compare", "sweep", "benchmark", "tables"])
def test_each_script_starts_its_command(tmp_path, name):
    write_modules(tmp_path, USERS_EXPERIMENTS["package"])
    scripts = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]
    call = f"import pkgutil; pkgutil.resolve_name({scripts[f'jaxad-{name}']!r})()"
    assert f"experiments.{name}" in python("-c", call, "--help", folder=tmp_path)


def test_numpys_scalars_are_settings():
    method = make_method("usad", shuffle=np.False_, epochs=np.int64(3), alpha=np.float32(0.25))
    assert method == make_method("usad", shuffle=False, epochs=3, alpha=0.25)
    assert type(method.shuffle) is bool
    with pytest.raises(jaxad.JaxadError, match="whole number"):
        make_method("usad", epochs=np.True_)


def test_numpys_booleans_are_reading_options():
    options = ReadOptions(day_first=np.True_, counters=np.False_, units=np.False_)
    assert options == ReadOptions(day_first=True, counters=False, units=False)
    assert options.day_first is True


def test_not_fitted_is_scikit_learns_error_too():
    with pytest.raises(sklearn.exceptions.NotFittedError) as caught:
        jaxad.Detector().predict(np.zeros((5, 2)))
    assert isinstance(caught.value, jaxad.JaxadError)
    assert type(pickle.loads(pickle.dumps(caught.value))) is jaxad.NotFittedError
    assert not hasattr(jaxad.Detector(), "threshold_")
