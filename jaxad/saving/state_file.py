"""The file from which a scheduled job, or a restarted stream, carries on where it stopped.

After its first line it is a row of records, each a length, a checksum and a packed tree. The first
record holds a whole state, and is put in place in one step. A stream appends a record of only what
each step has changed, so that a row costs the same in any fleet, and now and then writes the file
afresh. A kill can cut only an appended record short, which is then ignored.
"""

import contextlib
import os
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from jaxad.errors import JaxadError
from jaxad.io.clock import State
from jaxad.notes import Note
from jaxad.pipeline import handover
from jaxad.pipeline.monitor import Monitor
from jaxad.saving import files
from jaxad.saving.packing import pack, unpack

FORMAT_VERSION = 2
WAIT_SECONDS = 20.0  # for another job to finish with the file
_FIRST_LINE = b"jaxad state\n"
_HEAD = struct.Struct("<QI")
# The file is written afresh once it has doubled, and grown by at least this much.
_LEAST_GROWTH = 2**20
_AFRESH = "or delete it to start afresh"


class StateFile:
    """Keeps a monitor's state in a file, which has one writer at a time."""

    def __init__(self, path: Path, monitor: Monitor) -> None:
        self._name, self._path, self._monitor = path, path.resolve(), monitor
        self._saved = monitor.init()  # the state that the file holds
        self._stamp: tuple[int, ...] | None = None  # of the file, when that was so
        self._room = 0  # for appended records

    @contextlib.contextmanager
    def held(self) -> Iterator[tuple[State, list[Note]]]:
        """Keep other writers out, and give the file's state for a new call, with any notes."""
        path = self._path
        parent = next(one for one in path.parents if one.exists())
        if not parent.is_dir():
            raise JaxadError(f"cannot keep a state in {self._name}, since {parent} is a file")
        busy = f"{self._name} is in use by another job: let that end, or give each its own state"
        with files.locked(path.with_name(f".{path.name[:200]}.lock"), WAIT_SECONDS, busy):
            notes: list[Note] = []
            if (stamp := self._stamped()) not in (None, self._stamp):  # Another has written it.
                self._saved, notes = self._read()
                self._stamp, self._room = stamp, 0
            yield self._monitor.next_call(self._saved), notes

    def save(self, state: State, meanwhile: Callable[[], object] = lambda: None) -> None:
        """Write the state, while the file is `held`.

        `meanwhile` runs when all is ready, just before the state takes effect. So if it sends the
        results, a kill never loses any, and repeats some only if it falls between the two.
        """
        record = _record(_changes(self._saved, state)) if self._room > 0 else b""
        if record and self._stamped() == self._stamp:
            meanwhile()
            files.append(self._path, record)
            self._room -= len(record)
        else:
            about = handover.about(self._monitor)
            record = _record({"format_version": FORMAT_VERSION, **about, "state": state})
            with files.atomic_write(self._path) as file:
                file.write(_FIRST_LINE + record)
                file.flush()
                os.fsync(file.fileno())
                meanwhile()
            self._room = max(len(record), _LEAST_GROWTH)
        self._saved, self._stamp = state, self._stamped()

    def _stamped(self) -> tuple[int, ...] | None:
        try:
            status = self._path.stat()
        except FileNotFoundError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns

    def _read(self) -> tuple[State, list[Note]]:
        name = self._name
        if not self._path.is_file():
            raise JaxadError(
                f"{name} is not a file: a state is kept in one, so choose another name"
            )
        try:
            content = self._path.read_bytes()
        except OSError as error:
            raise JaxadError(f"{name} cannot be read: {error.strerror}") from None
        if not content:
            detail = "the series starts afresh, and rows that were scored before are scored again"
            return self._monitor.init(), [Note(f"the state file {name} is empty", detail=detail)]
        if content.startswith(_FIRST_LINE):
            trees = _records(content)
        else:
            from jaxad.compat import states

            trees = states.records(content)
        if not trees:
            raise JaxadError(
                f"{name} is damaged, or is not a state file: name another file, {_AFRESH}"
            )
        first = trees[0]
        if (version := first["format_version"]) > FORMAT_VERSION:
            raise JaxadError(
                f"{name} was written by a newer jaxad, in format {version}, and this one reads"
                f" format {FORMAT_VERSION}: upgrade jaxad"
            )
        state, notes = (
            states.upgraded(first, self._monitor) if version == 1 else (first["state"], [])
        )
        for changes in trees[1:]:
            _apply(changes, state)
        if changed := handover.differences(first, handover.about(self._monitor)):
            try:
                state = handover.handed_over(state, first, self._monitor)
            except JaxadError as error:
                raise JaxadError(f"{name} {error}, {_AFRESH}") from None
            kind = f"{name} was written with another {', '.join(sorted(changed))}"
            notes.append(Note(kind, detail="its open incidents are carried over"))
        return state, notes


def _record(tree: State) -> bytes:
    packed = pack(tree)
    return _HEAD.pack(len(packed), zlib.crc32(packed.data)) + packed.tobytes()


def _records(content: bytes) -> list[State]:
    """The trees in a file, or none if it is damaged anywhere but in a last appended record."""
    trees, stop = list[State](), len(_FIRST_LINE)
    while (start := stop + _HEAD.size) <= len(content):
        length, checksum = _HEAD.unpack_from(content, stop)
        record, stop = content[start : start + length], start + length
        if not length or len(record) < length:
            break
        if zlib.crc32(record) != checksum:
            return trees if stop == len(content) else []
        trees.append(unpack(np.frombuffer(record, np.uint8)))
    return trees


def _changes(old: State, new: State) -> State:
    """The branches of `new` that are not the very objects in `old`, which no step ever changes."""
    changes: State = {"set": {}, "within": {}, "gone": []}
    for key in [key for key, branch in new.items() if old.get(key, changes) is not branch]:
        if isinstance(new[key], dict) and isinstance(old.get(key), dict):
            changes["within"][key] = _changes(old[key], new[key])
        else:
            changes["set"][key] = new[key]
    if len(old) + sum(key not in old for key in changes["set"]) > len(new):
        changes["gone"] = [key for key in old if key not in new]
    return {kind: some for kind, some in changes.items() if some}


def _apply(changes: State, state: State) -> None:
    state |= changes.get("set", {})
    for key, inner in changes.get("within", {}).items():
        _apply(inner, state[key])
    for key in changes.get("gone", ()):
        del state[key]
