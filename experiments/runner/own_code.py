"""A hash of the code of a user's own method, so that an edit is never met with old results."""

import ast
import functools
import hashlib
import importlib.util
import site
import sys
import sysconfig
from collections.abc import Iterator
from importlib.machinery import ModuleSpec
from pathlib import Path

import jaxad

_OURS = (Path(jaxad.__file__).resolve().parent, Path(__file__).resolve().parent)


# Cached, so that it stays the hash of the code that this process imported.
@functools.cache
def code_hash(method: type, named_in: str) -> str:
    """A hash of the module `named_in`, the class's own, and the user's modules that they import.

    Comments and layout do not count. Nor do jaxad and the other installed packages, apart from the
    one that holds the method.
    """
    waiting = [named_in, method.__module__]
    packages = {name.partition(".")[0] for name in waiting} - {"jaxad"}
    sources: dict[str, bytes] = {}
    while waiting:
        name = waiting.pop()
        if name in sources or not (spec := _users_module(name, packages)):
            continue
        assert spec.origin
        sources[name] = Path(spec.origin).read_bytes()
        try:
            tree = ast.parse(sources[name])
        except (SyntaxError, ValueError):  # compiled code, whose bytes must serve
            continue
        sources[name] = ast.unparse(tree).encode(errors="backslashreplace")
        waiting += [spec.parent or "", *_imported(tree, spec.parent)]
    return hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()[:16]


def _imported(tree: ast.AST, package: str | None) -> Iterator[str]:
    """Every name that may be a module which this code imports, also inside its functions."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            try:
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            except ImportError:
                continue
            yield base
            yield from (f"{base}.{alias.name}" for alias in node.names)


def _users_module(name: str, packages: set[str]) -> ModuleSpec | None:
    top = name.partition(".")[0]
    # The top is judged first, as looking for a module imports the packages above it.
    if not name or not (outer := _find(top)) or (top not in packages and _is_installed(outer)):
        return None
    spec = _find(name)
    if not (spec and spec.has_location and spec.origin and Path(spec.origin).is_file()):
        return None
    return None if any(map(Path(spec.origin).resolve().is_relative_to, _OURS)) else spec


def _find(name: str) -> ModuleSpec | None:
    parent = name.rpartition(".")[0]
    if parent and not ((outer := _find(parent)) and outer.submodule_search_locations):
        return None  # it names something in a module, which need not be imported to tell
    try:
        return importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return None


def _is_installed(spec: ModuleSpec) -> bool:
    if spec.name in sys.stdlib_module_names:
        return True
    folders = [sysconfig.get_path("purelib"), *site.getsitepackages(), site.getusersitepackages()]
    places = [Path(one).resolve() for one in spec.submodule_search_locations or [spec.origin or ""]]
    return all(
        any(place.is_relative_to(Path(one).resolve()) for one in folders) for place in places
    )
