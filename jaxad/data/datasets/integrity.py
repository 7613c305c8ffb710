"""The published hashes of the data files, keyed by their paths under the data folder."""

import functools
import hashlib
from importlib import resources
from pathlib import Path

from jaxad.saving.files import sha256


def git_blob_sha1(path: Path) -> str:
    """The name that git gives a file's contents."""
    header = f"blob {path.stat().st_size}\0".encode()
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, lambda: hashlib.sha1(header, usedforsecurity=False))
    return digest.hexdigest()


@functools.cache
def published(algorithm: str) -> dict[str, str]:
    """The hashes known for one algorithm, "sha256" or "git_blob_sha1"."""
    text = (resources.files(__package__) / "checksums" / f"{algorithm}.txt").read_text()
    return {key: digest for digest, key in map(str.split, text.splitlines())}


def differs(key: str, path: Path, known_sha256: str | None = None) -> bool:
    """Whether `path` is known not to be the published file `key`."""
    if expected := published("sha256").get(key):
        return (known_sha256 or sha256(path)) != expected
    if expected := published("git_blob_sha1").get(key):
        return git_blob_sha1(path) != expected
    return False
