import subprocess
import sys

import pytest

from jaxad.data.datasets import DATASETS, load_dataset


def names(dataset):
    return [entity.name for entity in dataset.entities]


def test_a_mistyped_name_gets_the_closest_match(tmp_path, make_nasa, refusal):
    make_nasa(tmp_path, ["C-1"])
    assert "Did you mean smap?" in refusal("smapp")
    assert "Did you mean D-14?" in refusal("msl", ["D14"])
    assert "Did you mean tranad?" in refusal("msl", convention="trand")
    assert "Unknown msl entity '../C-1'" in refusal("msl", ["../C-1"])


def test_entities_come_once_each_in_natural_order(tmp_path, make_nasa):
    make_nasa(tmp_path, ["T-12", "T-4", "C-1"])
    assert names(load_dataset("msl", tmp_path)) == ["C-1", "T-4", "T-12"]
    assert names(load_dataset("MSL", tmp_path, ["t-12", "T-4", "T-12"])) == ["T-4", "T-12"]
    assert names(load_dataset("msl", str(tmp_path), "T-4, C-1,")) == ["C-1", "T-4"]


def test_part_of_a_set_is_recorded(tmp_path, make_nasa):
    make_nasa(tmp_path, ["C-1", "C-2"])
    found = load_dataset("msl", tmp_path)
    assert (found.total_entities, len(found.absent)) == (27, 25)
    assert "25 of 27" in found.notes[0] and "--entities" in found.notes[0]
    chosen = load_dataset("msl", tmp_path, ["C-2"])
    assert chosen.absent == () and "1 of 27 entities" in chosen.describe()


def test_a_users_own_entities_load_unless_their_names_are_unsafe(tmp_path, make_nasa):
    make_nasa(tmp_path, ["pump", "../escape"])
    dataset = load_dataset("msl", tmp_path)
    assert names(dataset) == ["pump"] and "../escape" in dataset.notes[0]


def test_files_that_differ_from_the_published_ones_load_with_a_note(tmp_path, make_nasa):
    make_nasa(tmp_path, ["C-1"])
    (note,) = load_dataset("msl", tmp_path, ["C-1"]).notes
    assert "differ from their published hashes" in note and "train/C-1.npy" in note


def test_the_folder_is_the_argument_then_the_variable_then_the_cache(
    tmp_path, make_nasa, monkeypatch
):
    for folder, name in (("given", "C-1"), ("variable", "C-2"), ("cache/data", "M-1")):
        make_nasa(tmp_path / folder, [name])
    monkeypatch.setenv("JAXAD_CACHE", str(tmp_path / "cache"))
    assert names(load_dataset("msl")) == ["M-1"]
    monkeypatch.setenv("JAXAD_DATA", str(tmp_path / "variable"))
    assert names(load_dataset("msl")) == ["C-2"]
    assert names(load_dataset("msl", tmp_path / "given")) == ["C-1"]


@pytest.mark.parametrize("name", [name for name in DATASETS if name != "synthetic"])
def test_an_absent_set_says_where_its_files_go_and_nothing_stands_in(
    tmp_path, refusal, name, capsys
):
    message = refusal(name)
    folders = {"msl": "nasa", "smap": "nasa", "nab_all": "nab", "tsb_ad_53": ""}
    assert str(tmp_path / folders.get(name, name)) in message
    where = {"swat": "sutd.edu.sg", "wadi": "sutd.edu.sg", "msds": "zenodo", "tsb_ad": "thedatum"}
    assert where.get(name, "python -m experiments.run --flagfile=usad_synthetic.flags") in message
    assert not list(tmp_path.iterdir())
    assert capsys.readouterr().err == ""


def test_the_quick_sets_need_neither_pandas_nor_jax(tmp_path, make_nasa):
    make_nasa(tmp_path, ["C-1"])
    script = (
        "import sys; from jaxad.data.datasets import load_dataset\n"
        "load_dataset('msl', sys.argv[1]); load_dataset('synthetic')\n"
        "print(sorted({'pandas', 'jax', 'jaxad.io'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path]).strip() == b"[]"
