"""The experiment commands in the README and the docs."""

import importlib.util
import re
import shlex
from pathlib import Path

import pytest

from experiments import benchmark, compare, sweep
from experiments.runner import command_line
from experiments.runner.config import Experiment, Training, read_config
from experiments.sweeping import grid

ROOT = Path(__file__).parents[2]


def commands(*pages):
    """The module and the flags of each `python -m experiments...` in these pages."""
    text = "\n".join(page.read_text("utf-8").replace("\\\n", " ") for page in pages)
    found = re.findall(r"python -m (experiments\.[\w.]*\w)([^`#\n]*)", text)
    return [(module, shlex.split(flags)) for module, flags in dict.fromkeys(found)]


@pytest.mark.parametrize(
    ("module", "flags"), commands(ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))), ids=str
)
def test_each_command_exists_and_takes_its_flags(module, flags):
    assert importlib.util.find_spec(module)
    if module == "experiments.run" and flags:
        assert read_config(command_line.expand(flags)).method
    if module == "experiments.sweep" and flags:
        assert grid.members(*sweep.read_flags(command_line.expand(flags)))
    if module == "experiments.compare":
        rest = command_line.parse(flags, compare.Options, Experiment, Training)[1]
        assert rest == []
    if module == "experiments.benchmark":
        given, rest = command_line.parse(flags, benchmark.Options, benchmark.Placement)
        offline = benchmark.Options(**given | {"dataset": "synthetic", "entities": "S-1"})
        assert benchmark._workloads(offline, rest)


@pytest.mark.xdist_group("run")
def test_the_readmes_first_command_runs_offline_and_beats_chance(command):
    module, flags = commands(ROOT / "README.md")[0]
    status, out, _ = command(*flags)
    assert (module, status) == ("experiments.run", 0)
    ours, random = re.findall(r"^(?:ours|random) .*\| +(\S+)", out, re.MULTILINE)
    assert float(ours) > 2 * float(random)
