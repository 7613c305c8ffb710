"""`python docs/build.py` builds the manual and the API reference into `site/`.

A broken link or a docstring that disagrees with its signature fails the build.
"""

import dataclasses
import importlib
import inspect
import shutil
import subprocess
import sys
from pathlib import Path

from jaxad.models import METHODS, method_class
from jaxad.models.base.method import Method
from jaxad.models.base.neural import NeuralMethod
from jaxad.settings import rules

ROOT = Path(__file__).resolve().parents[1]
STAGED = ROOT / "build" / "docs"  # the `docs_dir` of mkdocs.yml
# Pages that GitHub expects at the top of the repository, and their names on the site.
TOP_PAGES = {"README.md": "index.md", "BUILD_NOTES.md": "build-notes.md", "LICENSE": "LICENSE.txt"}
PUBLIC_MODULES = (
    "jaxad",
    "jaxad.models",
    "jaxad.nn",
    "jaxad.metrics",
    "jaxad.thresholds",
    "jaxad.data.datasets",
    "jaxad.testing",
)
EXAMPLES_NOTE = (
    "The examples run as tests. They assume `import jaxad`, `import numpy as np` and"
    " `import pandas as pd`, and that the names on this page have been imported."
)


def stage() -> None:
    """Gather the written pages and the generated ones in one folder."""
    shutil.rmtree(STAGED, ignore_errors=True)
    shutil.copytree(ROOT / "docs", STAGED, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    for path, name in TOP_PAGES.items():
        shutil.copy(ROOT / path, STAGED / name)
    for page in STAGED.glob("*.md"):
        text = page.read_text("utf-8").replace("](docs/", "](")
        for path, name in TOP_PAGES.items():
            text = text.replace(f"](../{path}", f"]({name}").replace(f"]({path}", f"]({name}")
        page.write_text(text, "utf-8")

    reference = STAGED / "reference"
    reference.mkdir()
    (reference / "methods.md").write_text(methods_page(), "utf-8")
    for module in PUBLIC_MODULES:
        (reference / f"{module.rpartition('.')[2]}.md").write_text(module_page(module), "utf-8")


def module_page(name: str) -> str:
    module = importlib.import_module(name)
    parts = [f"# `{name}`", (module.__doc__ or "").splitlines()[0], EXAMPLES_NOTE]
    members = [key for key in module.__all__ if not inspect.ismodule(getattr(module, key))]
    parts += [f"::: {name}.{key}" for key in members]
    if name == "jaxad":
        parts.append("::: jaxad.stream.Stream")  # what `Detector.stream` returns
        parts.append("::: jaxad.inspection.Model")  # and `Detector.model_`
    return "\n\n".join(parts)


def methods_page() -> str:
    parts = [
        "# Built-in methods",
        'Give a method\'s name and settings to `jaxad.Detector("usad", window=10)`, or to a command'
        " as `--model=usad --window=10`. [Methods](../methods.md) helps you choose.",
        "## Settings of every method",
        settings_table(Method, None),
        "## Settings of every neural method",
        settings_table(NeuralMethod, Method),
    ]
    for name in METHODS:
        cls = method_class(name)
        base = NeuralMethod if issubclass(cls, NeuralMethod) else Method
        parts += [
            f"## `{name}`",
            f"::: {cls.__module__}.{cls.__name__}\n"
            "    options: {members: false, show_root_heading: false, show_root_toc_entry: false,"
            " show_signature: false, separate_signature: false, merge_init_into_class: false}",
            settings_table(cls, base),
        ]
    return "\n\n".join(parts)


def settings_table(cls: type[Method], base: type[Method] | None) -> str:
    """The settings that `cls` adds to `base`, or gives another default."""
    inherited = {one.name: one.default for one in dataclasses.fields(base)} if base else {}
    rows = []
    for field in dataclasses.fields(cls):
        if field.name in inherited and inherited[field.name] == field.default:
            continue
        rule = rules(cls)[field.name]
        choices = f" One of `{'`, `'.join(rule.choices)}`." if rule.choices else ""
        rows.append(f"| `{field.name}` | `{field.default!r}` | {rule.help}{choices} |")
    return "\n".join(["| Setting | Default | Meaning |", "|---|---|---|", *rows]) if rows else ""


if __name__ == "__main__":
    stage()
    build = [sys.executable, "-m", "zensical", "build", "--clean", "--strict"]
    sys.exit(subprocess.run(build, cwd=ROOT, check=False).returncode)
