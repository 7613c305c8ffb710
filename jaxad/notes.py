"""What the user is told beside the results."""

import inspect
import warnings
from collections.abc import Iterable
from typing import Any, Self

from jaxad.errors import JaxadWarning


class Note(str):
    """Something that was done to the data, or noticed in it. It reads `kind: count, detail`.

    Attributes:
        kind: the same words for every note of its kind.
        count: how many rows or cells it is about, if it counts them.
        detail: where it first happened, or what to do about it.
    """

    kind: str
    count: int | None  # type: ignore[assignment]
    detail: str

    def __new__(cls, kind: str, count: int | None = None, detail: str = "") -> Self:
        rest = ", ".join(filter(None, [None if count is None else f"{count:,}", detail]))
        note = super().__new__(cls, f"{kind}: {rest}" if rest else kind)
        note.kind, note.count, note.detail = kind, None if count is None else int(count), detail
        return note

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.kind, self.count, self.detail


def summed(notes: Iterable[Note]) -> list[Note]:
    """Each note once. Those that count the same kind are added up, and keep the first's detail."""
    found: dict[str, Note] = {}
    for note in notes:
        if note.count is None:
            found[note] = note
        else:
            first = found.get(note.kind) or Note(note.kind, 0, note.detail)
            found[note.kind] = Note(note.kind, (first.count or 0) + note.count, first.detail)
    return list(found.values())


def warn(notes: Iterable[str | None]) -> None:
    """Issue each note as a warning, from the line of the user's program that led to it."""
    for note in filter(None, notes):
        frame, level = inspect.currentframe(), 1
        while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxad":
            frame, level = frame.f_back, level + 1
        warnings.warn(str(note), JaxadWarning, stacklevel=level)
