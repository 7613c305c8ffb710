"""How a command talks to its user, and how it ends."""

import atexit
import contextlib
import gc
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NoReturn, TextIO

from jaxad.errors import DivergenceError, JaxadError, JaxadWarning

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
# A URL's login and its parameters. One that was taken for a path has lost a slash.
_SECRETS = re.compile(r"\b(https?://?)(?:\S*@)?([^\s?']*)(?:\?[^\s']*)?")


class NothingScored(JaxadError):
    """Every new row was left out."""


def note(text: object) -> None:
    """Tell the user something, apart from the results."""
    _print(text, sys.stderr)


def tell(notes: Iterable[str | None], source: str = "") -> None:
    """Print each of the notes, after the `source` that they are about."""
    for text in filter(None, notes):
        note(f"note: {source}{text}")


def say(text: object) -> None:
    """Print a line for a command whose work must go on even if nobody reads it."""
    _print(text, sys.stdout)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines with the first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip()
        for first, *rest in rows
    ]


def counted(count: int, noun: str) -> str:
    """Such as "1 row" or "2,000 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def exit_status(main: Callable[[list[str]], None], arguments: Sequence[str]) -> int:
    """Run `main`. A user's mistake gives one line and 2, divergence 1, and `NothingScored` 3."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *rest: Any, **named: Any) -> None:
        if issubclass(category, JaxadWarning):
            note(f"note: {message}")
        elif "persistent compilation cache" not in str(message):  # which only saves time
            show_others(message, category, *rest, **named)

    warnings.showwarning = show
    try:
        with _fewer_collections():
            main(list(arguments))
        sys.stdout.flush()
    except BrokenPipeError:
        _discard(sys.stdout)
    except (JaxadError, OSError) as error:
        note(f"error: {one_line(error)}")
        return (
            1
            if isinstance(error, DivergenceError)
            else 3
            if isinstance(error, NothingScored)
            else 2
        )
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "out of memory" not in str(error).lower():
            raise  # XLA has no class of its own for that error
        note("error: out of memory: use fewer rows or channels, or a shorter window")
        return 1
    except KeyboardInterrupt:
        note("interrupted")
        return 130
    finally:
        warnings.showwarning = show_others
    return 0


@contextlib.contextmanager
def _fewer_collections() -> Iterator[None]:
    """Importing JAX and tracing make a million objects that last. Python would search them all for
    cycles several times as they grow, and again at exit, which takes about a second in all."""
    young, middle, old = gc.get_threshold()
    gc.set_threshold(young, middle, max(old, 200))
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(young, middle, old)


def run_command(main: Callable[[list[str]], None]) -> NoReturn:
    """Run `main` on the process's arguments, and exit with its `exit_status`."""
    sys.exit(exit_status(main, sys.argv[1:]))


def one_line(error: Exception) -> str:
    """The error's message, without line breaks."""
    return " ".join(str(error).split())


def printable(text: object) -> str:
    """The text without a URL's secrets, or control characters that would steer the terminal."""
    return _CONTROLS.sub(lambda match: repr(match[0])[1:-1], _SECRETS.sub(r"\1\2", str(text)))


def _print(text: object, file: TextIO) -> None:
    try:
        print(printable(text), file=file, flush=True)
    except BrokenPipeError:
        _discard(file)


def _discard(file: TextIO) -> None:
    # Otherwise Python complains again at exit, when it flushes what is left.
    os.dup2(os.open(os.devnull, os.O_WRONLY), file.fileno())
