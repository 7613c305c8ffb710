import concurrent.futures
import errno
import json
import os
import shutil
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

import jaxad
from jaxad import JaxadError
from jaxad.saving import storage
from jaxad.saving.files import write_text
from jaxad.training.checkpoints import Checkpoints
from tests.interrupted_saves import NEW, OLD, number_in, save_number
from tests.plant import FIXTURES, readings

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX's names and calls")


@pytest.fixture(scope="module")
def detector():
    return jaxad.Detector("pca", window=4, risk=1e-3).fit(readings(300))


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FIXTURES / "usad_format1", tmp_path / "model")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_replaces_a_detector_and_keeps_the_files_beside_it(detector, folder):
    (folder / "notes.txt").write_text("mine")
    detector.save(folder)
    loaded = jaxad.load(folder)
    assert (loaded.get_params(), loaded.settings_) == (detector.get_params(), detector.settings_)
    np.testing.assert_array_equal(loaded.decision_scores_, detector.decision_scores_)
    assert len(list(folder.glob("arrays-*"))) == 1
    assert (folder / "notes.txt").read_text() == "mine"
    assert not any(str(folder.parent).encode() in data for data in contents(folder).values())


@pytest.mark.parametrize("name", ["thesis.txt", "detector.json"])
def test_never_replaces_anything_else(detector, tmp_path, name):
    (tmp_path / name).write_text('{"mine": 1}')
    before = contents(tmp_path)
    for place in (tmp_path, tmp_path / name, tmp_path / name / "model"):
        with pytest.raises(JaxadError, match=r"is a file|not a saved detector"):
            detector.save(place)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("step", ["save_arrays", "atomic_write"])
def test_a_save_that_is_cut_short_leaves_what_was_there(detector, folder, monkeypatch, step):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    before = contents(folder.parent)
    monkeypatch.setattr(storage, step, interrupt)
    for place in (folder, folder.parent / "new"):
        with pytest.raises(KeyboardInterrupt):
            detector.save(place)
    assert contents(folder.parent) == before
    assert list(folder.parent.iterdir()) == [folder]


def test_damage_to_any_file_is_found(folder):
    for path, data in contents(folder).items():
        middle = len(data) // 2
        changed = data[:middle] + (b"7" if data[middle:][:1] != b"7" else b"8") + data[middle + 1 :]
        for damaged in {changed, data[:middle], None} - {data}:
            path.unlink() if damaged is None else path.write_bytes(damaged)
            with pytest.raises(JaxadError, match=r"is damaged|has no detector\.json"):
                jaxad.load(folder)
            path.write_bytes(data)
    assert jaxad.load(folder).model == "usad"


def test_what_is_not_a_detector_is_said_to_be_none(folder):
    for path, cause in [
        (folder / "nowhere", "does not exist"),
        (folder / "detector.json", "is a file"),
        (folder.parent, "has no detector.json"),
    ]:
        with pytest.raises(JaxadError, match=cause):
            jaxad.load(path)


AWKWARD_NAMES = {
    "brackets": "Plant [2024]",
    "stars": "a**b?",
    "backslash": "north\\south",
    "url": "a%20b#c|d {e}",
    "not UTF-8": os.fsdecode(b"caf\xe9\n"),
    "Orbax's own": "x.orbax-checkpoint-tmp/y.__lock",
    "longest": "é" * 127,
}


@posix_only
@pytest.mark.parametrize("name", AWKWARD_NAMES.values(), ids=list(AWKWARD_NAMES))
def test_any_path_holds_a_detector_a_checkpoint_and_a_file(tmp_path, monkeypatch, name):
    place = tmp_path / name
    try:
        shutil.copytree(FIXTURES / "usad_format1", place / "model")
    except OSError:
        pytest.skip("this file system refuses the name")
    monkeypatch.setattr(tempfile, "tempdir", str(place))  # as under a home folder of that name
    assert storage.read(place / "model", 1)[0]["model"] == "usad"
    save_number(place / "model", 1)
    assert number_in(place / "model") == 1
    checkpoints = Checkpoints(place / "checkpoints", 0)
    checkpoints.save(["a"], 1, {"weights": np.ones(3)})
    assert checkpoints.restore(["a"], {"weights": np.zeros(3)})["weights"].all()
    write_text(place / name, f"from {name}")
    assert (place / name).read_text("utf-8").startswith(f"from {name[:3]}")


@pytest.mark.parametrize("fault", ["unreadable", "other values"])
def test_the_old_copy_stays_unless_the_new_one_reads_back(folder, tmp_path, monkeypatch, fault):
    from orbax.checkpoint import v1 as ocp

    def faulty_save(path, tree, save=ocp.save):
        save(path, {"other": np.ones(1)} if fault == "other values" else tree)
        if fault == "unreadable":
            (path / "state/manifest.ocdbt").unlink()

    checkpoints = Checkpoints(tmp_path / "checkpoints", 0)
    checkpoints.save(["a"], 1, {"weights": np.ones(3)})
    before = contents(tmp_path)
    monkeypatch.setattr(ocp, "save", faulty_save)
    with pytest.raises(OSError, match="read back"):
        save_number(folder, 1)
    with pytest.raises(OSError, match="read back"):
        checkpoints.save(["a"], 2, {"weights": np.zeros(3)})
    assert contents(tmp_path) == before


def test_threads_save_and_load_in_their_own_folders_and_in_one(tmp_path):
    def work(number):
        for place in (tmp_path / str(number), tmp_path / "shared"):
            save_number(place, number)
        return number_in(tmp_path / str(number)), number_in(tmp_path / "shared")

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        own, shared = zip(*pool.map(work, range(4)), strict=True)
    assert own == (0, 1, 2, 3) and set(shared) <= set(own)
    assert len(list((tmp_path / "shared").iterdir())) == 2


@posix_only
@pytest.mark.parametrize("kind", ["detector", "checkpoint"])
def test_the_new_copy_is_on_the_disk_before_the_old_one_goes(tmp_path, monkeypatch, kind):
    def save(number):
        if kind == "detector":
            save_number(tmp_path, number)
        else:
            Checkpoints(tmp_path, 0).save(["a"], number, {"weights": np.ones(3)})

    def state(path):
        """What a sync makes lasting: a file's length, or a folder's names."""
        status = os.stat(path)  # noqa: PTH116  (it may be a descriptor)
        is_folder = stat.S_ISDIR(status.st_mode)
        return status.st_ino, frozenset(os.listdir(path)) if is_folder else status.st_size  # noqa: PTH208

    def fsync(descriptor, fsync=os.fsync):
        fsync(descriptor)
        synced.append(state(descriptor))

    def rmtree(path, rmtree=shutil.rmtree, **options):
        if path in old:
            synced_in_time.update(synced)
        rmtree(path, **options)

    save(1)
    old = {path for path in tmp_path.rglob("*") if path.name != storage.MANIFEST}
    synced, synced_in_time = [], set()
    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(shutil, "rmtree", rmtree)
    save(2)
    new = set(tmp_path.rglob("*")) - old
    assert any(path.name == "_METADATA" for path in new)
    assert {path for path in new if state(path) not in synced_in_time} == set()
    for path in new:
        names = [names for inode, names in synced_in_time if inode == path.parent.stat().st_ino]
        assert any(path.name in listing for listing in names)


@pytest.fixture(scope="module")
def interrupted_saves(tmp_path_factory):
    """The findings of `interrupted_saves.py`, run in a process of its own."""
    folder = tmp_path_factory.mktemp("interrupted")
    command = [sys.executable, "-m", "tests.interrupted_saves", folder]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[1])
    assert done.returncode == 0, done.stderr
    return folder, json.loads(done.stdout), done.stderr


@posix_only
@pytest.mark.xdist_group("interrupted saves")
@pytest.mark.slow
def test_a_save_killed_at_50_moments_leaves_the_old_detector_or_the_new(interrupted_saves):
    root, _, _ = interrupted_saves
    folders = sorted(root.glob("killed*"))
    assert len(folders) == 50
    assert {number_in(folder) for folder in folders} == {OLD, NEW}
    littered = max(folders, key=lambda folder: len(list(folder.iterdir())))
    assert len(list(littered.iterdir())) > 2
    save_number(littered, 3)
    assert len(list(littered.iterdir())) == 2


@posix_only
@pytest.mark.xdist_group("interrupted saves")
def test_a_full_disk_gives_one_error_and_leaves_the_old_detector(interrupted_saves):
    root, errors, printed = interrupted_saves
    assert len(errors) == 3 and "Traceback" not in printed
    for name, error in errors.items():
        assert os.strerror(errno.EFBIG) in error and "\n" not in error
        assert number_in(root / name) == OLD
        assert len(list((root / name).iterdir())) == 2
