import ast
import graphlib
from pathlib import Path

import jaxad

ROOT = Path(jaxad.__file__).parent


def imported(path):
    """The modules of jaxad that a file imports, wherever in the file it does so."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxad"):
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_no_import_leads_back_to_a_module_of_the_pipeline():
    graph = {
        f"jaxad.{package}.{path.stem}": set(imported(path))
        for package in ("pipeline", "saving", "io")
        for path in (ROOT / package).glob("*.py")
    }
    assert "jaxad.pipeline.series" in graph["jaxad.pipeline.monitor"]
    graphlib.TopologicalSorter(graph).prepare()  # which raises at a cycle
