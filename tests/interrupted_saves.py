"""Saves that are killed, or run out of room, for `test_storage.py`.

Each runs in a fork of this process, which has imported JAX and Orbax but never starts them.
"""

import itertools
import json
import os
import random
import shutil
import signal
import sys
from pathlib import Path

import numpy as np

from jaxad.saving import storage

OLD, NEW = 1, 2
FILE_EVENTS = {"open", "os.mkdir", "os.rename", "os.remove", "os.rmdir", "os.scandir"}


def _values(number):
    return np.random.default_rng(number).random(500)


def save_number(folder, number):
    fields = {"format_version": 1, "number": number, "padding": "." * 10_000}
    storage.write(folder, fields, {"values": _values(number)})


def number_in(folder):
    """Which save the folder holds. Its manifest and arrays must be of the same one."""
    manifest, tree = storage.read(folder, 1)
    np.testing.assert_array_equal(tree["values"], _values(manifest["number"]))
    return manifest["number"]


def _in_fork(function, *arguments):
    """What `function` returns, or None if it was killed."""
    reader, writer = os.pipe()
    if (child := os.fork()) == 0:
        try:
            os.write(writer, json.dumps(function(*arguments)).encode())
        finally:
            os._exit(0)
    os.close(writer)
    with os.fdopen(reader) as pipe:
        answer = pipe.read()
    _, status = os.waitpid(child, 0)
    return None if os.WIFSIGNALED(status) else json.loads(answer)


def _save_until(folder, number, moment):
    """Die just before the file operation of that number. Gives how many there were."""
    operations = itertools.count()

    def watch(event, arguments):
        if event in FILE_EVENTS and next(operations) == moment:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(watch)
    save_number(folder, number)
    return next(operations)


def _save_within(folder, most_bytes):
    """A limit on the size of files fails a write as a full disk does, and needs no privileges."""
    import resource

    resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))
    try:
        save_number(folder, NEW)
    except OSError as error:
        return str(error)
    return "saved"


def main(root):
    import orbax.checkpoint  # noqa: F401

    def copy_of_old(name):
        return shutil.copytree(root / "old", root / name)

    _in_fork(_save_until, root / "old", OLD, None)
    operations = _in_fork(_save_until, copy_of_old("whole"), NEW, None)
    for moment in random.Random(0).sample(range(operations), 50):
        assert _in_fork(_save_until, copy_of_old(f"killed{moment}"), NEW, moment) is None
    # These limits stop Orbax's first file, the arrays, and the manifest.
    limits = {f"full{size}": size for size in (0, 2_000, 8_000)}
    return {name: _in_fork(_save_within, copy_of_old(name), size) for name, size in limits.items()}


if __name__ == "__main__":
    print(json.dumps(main(Path(sys.argv[1]))))
