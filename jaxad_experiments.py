"""The commands `jaxad-run`, `jaxad-compare`, `jaxad-benchmark` and `jaxad-tables`.

They are `python -m experiments.run` and so on, for any folder. `experiments` is a common name, so
ours is a namespace package, which hides nobody's and which a user's own can hide. Importing this
module makes the name mean ours. That happens on import because the benchmark's worker processes
import the main script again, but do not run it.
"""

import importlib.machinery
import importlib.util
import runpy
import sys
from pathlib import Path


def run() -> None:
    """`python -m experiments.run`."""
    _start("run")


def compare() -> None:
    """`python -m experiments.compare`."""
    _start("compare")


def benchmark() -> None:
    """`python -m experiments.benchmark`."""
    _start("benchmark")


def tables() -> None:
    """`python -m experiments.tables`."""
    _start("tables")


def command(module: str) -> list[str]:
    """The arguments that run one of our modules, such as "run", in a process of its own."""
    # The child imports from the working folder only if this process does.
    sees_working_folder = "" in sys.path or str(Path.cwd()) in sys.path
    options = [] if sees_working_folder else ["-P"]
    return [sys.executable, *options, "-m", "jaxad_experiments", module]


def _start(module: str) -> None:
    runpy.run_module(f"experiments.{module}", run_name="__main__")


def _claim_name() -> None:
    folders = [str(Path(__file__).with_name("experiments"))]
    # The user's folder comes second, so that --model=experiments.mine:MyMethod is still found.
    found = importlib.util.find_spec("experiments")
    if found is not None:
        folders.extend(found.submodule_search_locations or ())
    spec = importlib.machinery.ModuleSpec("experiments", loader=None, is_package=True)
    spec.submodule_search_locations = folders
    sys.modules["experiments"] = importlib.util.module_from_spec(spec)


if "experiments" not in sys.modules:
    _claim_name()

if __name__ == "__main__":
    _start(sys.argv.pop(1))
