"""Flags and flagfiles for the experiment commands, and how those commands end."""

import codecs
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from jaxad.cli.console import note, run_command, tell
from jaxad.cli.flags import build, describe, flag_name, parse, unknown_flag, wants_help
from jaxad.data.series import Dataset
from jaxad.errors import JaxadError
from jaxad.settings import rules, suggestion

__all__ = [
    "build",
    "describe",
    "expand",
    "flag_name",
    "introduce",
    "names",
    "note",
    "parse",
    "read",
    "refuse",
    "run_command",
    "wants_help",
]

PACKAGED = Path(__file__).parents[1] / "flags"


def read(arguments: Sequence[str], about: str | None, *classes: type) -> dict[str, Any] | None:
    """The values given for the classes' settings, or None after printing the help asked for."""
    if wants_help(arguments):
        print(f"{about}\n{describe(*classes)}")
        return None
    given, rest = parse(expand(arguments), *classes)
    refuse(rest, *classes)
    return given


def expand(
    arguments: Sequence[str],
    within: tuple[Path, ...] = (),
    rewrite: Callable[[Path, list[str]], list[str]] = lambda path, flags: flags,
) -> list[str]:
    """Replace each --flagfile with its flags, as `rewrite` gives them back.

    absl's own expansion would miss the packaged files, resolve nested ones against the working
    directory, keep comments as part of a value, and misread files saved on Windows.
    """
    expanded, remaining = [], iter(arguments)
    for argument in remaining:
        if flag_name(argument) != "flagfile":
            expanded.append(argument)
            continue
        path = _find(argument.partition("=")[2] if "=" in argument else next(remaining, ""), within)
        if path in within:
            raise JaxadError(f"flagfile {path} includes itself")
        expanded += expand(rewrite(path, _read(path)), (*within, path), rewrite)
    return expanded


def introduce(dataset: Dataset) -> None:
    """Say what was loaded, and what was left out or is unusual."""
    note(dataset.describe())
    tell(dataset.notes)


def names(text: str) -> list[str]:
    """The items of a flag's value that commas separate."""
    return [name.strip() for name in text.split(",") if name.strip()]


def refuse(rest: Sequence[str], *classes: type, context: str = "") -> None:
    """Complain about the first of the arguments that `parse` left, if it left any."""
    if not rest:
        return
    if (name := flag_name(rest[0])) is None:
        cure = f"--flagfile={rest[0]}" if rest[0].endswith(".flags") else "--name=value"
        raise JaxadError(f"unexpected argument {rest[0]!r}: write {cure}")
    known = {"flagfile", *(name for cls in classes for name in rules(cls))}
    raise unknown_flag(name, known, context)


def _find(name: str, within: tuple[Path, ...]) -> Path:
    folders = [*(path.parent for path in within[-1:]), Path(), PACKAGED]
    for path in (folder / Path(name).expanduser() for folder in folders):
        if path.exists() and not path.is_dir():
            return path.parent.resolve() / path.name
    packaged = (path.name for path in PACKAGED.glob("*.flags"))
    raise JaxadError(f"no flagfile {name!r}: {suggestion(Path(name).name, packaged)}")


def _read(path: Path) -> list[str]:
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    arguments = []
    # Notepad's older code pages do no harm in a comment, so only the flags must decode.
    for number, line in enumerate(data.decode(encoding, "replace").splitlines(), start=1):
        text = re.sub(r"(^\s*//|(^|\s)#).*", "", line).strip(" \t\xa0\x1a\ufeff")
        if "\ufffd" in text:
            raise JaxadError(f"{path}, line {number}: not UTF-8 text; save the file as UTF-8")
        if not text:
            continue
        if not (match := re.fullmatch(r"(--?[A-Za-z][\w-]*)(?:(?:\s*=\s*|\s+)(.*))?", text)):
            raise JaxadError(f"{path}, line {number}: expected --name=value, not {text[:40]!r}")
        flag, value = match.groups()
        unquoted = value and re.sub(r"""^(["'])(.*)\1$""", r"\2", value)
        arguments.append(flag if value is None else f"{flag}={unquoted}")
    return arguments
