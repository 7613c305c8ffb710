"""A user's own folder as a data set."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxad.data.datasets import load_dataset

TRAIN, TEST = np.random.default_rng(0).normal(size=(2, 30, 3)).round(3)
LABELS = np.arange(30) // 5 == 2
TIMES = pd.date_range("2025-03-01", periods=30, freq="h")


def frame(values, **more):
    return pd.DataFrame(values, columns=["a", "b", "c"]).assign(**more)


@pytest.fixture
def folder(tmp_path):
    for part in ("train", "test", "test_label"):
        (tmp_path / "mine" / part).mkdir(parents=True)
    frame(TRAIN).to_csv(tmp_path / "mine/train/pump 1.csv", index=False)
    frame(TEST).to_csv(tmp_path / "mine/test/pump 1.csv", index=False)
    np.savetxt(tmp_path / "mine/test_label/pump 1.csv", LABELS, "%d")
    return tmp_path / "mine"


def check(folder):
    dataset = load_dataset(folder)
    (entity,) = dataset.entities
    assert (dataset.name, entity.name) == ("mine", "pump 1")
    for found, expected in ((entity.train, TRAIN), (entity.test, TEST), (entity.labels, LABELS)):
        np.testing.assert_array_equal(found, expected)
    return dataset


@pytest.mark.parametrize("ending", ["txt", "npy"])
def test_files_without_a_header_load(folder, ending):
    for part, values in (("train", TRAIN), ("test", TEST), ("test_label", LABELS)):
        (folder / part / "pump 1.csv").unlink()
        (np.save if ending == "npy" else np.savetxt)(folder / part / f"pump 1.{ending}", values)
    assert check(folder).notes == ()


@pytest.mark.parametrize(
    "write",
    [
        lambda path: pd.Series(LABELS).to_csv(path),
        lambda path: pd.DataFrame({"time": TIMES, "y": 1 * LABELS}).to_csv(path, index=False),
        lambda path: path.write_text("\n".join(np.where(LABELS, "Attack", "Normal"))),
        lambda path: path.write_text("\n".join(["state", *np.where(LABELS, "Attack", "Normal")])),
        lambda path: frame(TEST, label=LABELS).drop(columns="a").to_csv(path, index=False),
    ],
)
def test_labels_load_as_people_save_them(folder, write):
    write(folder / "test_label/pump 1.csv")
    check(folder)


def test_times_are_no_channel_and_columns_are_matched_by_name(folder):
    frame(TRAIN, time=TIMES).to_csv(folder / "train/pump 1.csv", sep=";", decimal=",")
    shuffled = frame(TEST, time=TIMES, label=LABELS)[["c", "label", "time", "a", "b"]]
    shuffled.to_csv(folder / "test/pump 1.csv", index=False)
    (folder / "test_label/pump 1.csv").unlink()
    np.testing.assert_array_equal(check(folder).entities[0].test_times, TIMES)


def test_labels_follow_a_test_file_that_is_newest_first(folder, refusal):
    frame(TRAIN, time=TIMES).to_csv(folder / "train/pump 1.csv", index=False)
    frame(TEST, time=TIMES)[::-1].to_csv(folder / "test/pump 1.csv", index=False)
    labels = pd.DataFrame({"time": TIMES, "label": LABELS})
    labels[::-1].to_csv(folder / "test_label/pump 1.csv", index=False)
    check(folder)
    labels.to_csv(folder / "test_label/pump 1.csv", index=False)
    assert "the same times" in refusal(folder)


def test_a_column_of_labels_for_each_channel_gives_channel_labels(folder):
    marks = np.outer(LABELS, [False, True, False])
    frame(1 * marks)[["b", "c", "a"]].to_csv(folder / "test_label/pump 1.csv", index=False)
    np.testing.assert_array_equal(check(folder).entities[0].channel_labels, marks)


@pytest.mark.parametrize(
    ("file", "text", "cause"),
    [
        ("train/other.csv", "1\n2", "no file of the same name"),
        ("test/other.csv", "1\n2", "no file of the same name"),
        ("test_label/other.csv", "1\n0", "no file of the same name"),
        ("train/pump 1.txt", "1\n2", "keep one"),
        ("train/notes.docx", "", "is not a .csv"),
        ("test/a,b.csv", "1\n2", "no comma"),
        ("train/pump 1.csv", "", "empty"),
        ("test/pump 1.csv", "a,b\n1,2\n", "'c'"),
        ("test_label/pump 1.csv", "0\n" * 29, "29 rows, but there are 30"),
        ("test_label/pump 1.csv", "0\n" * 29 + "7", "unknown label"),
        ("test_label/pump 1.csv", "0,1\n" + "1,1\n" * 29, "2 columns"),
        ("test/pump 1.csv", frame(TEST, label=~LABELS).to_csv(index=False), "disagrees"),
        ("read.flags", "--ignor=a", "did you mean --ignore?"),
    ],
    ids=lambda text: text[:24],
)
def test_a_file_that_does_not_fit_is_named(folder, refusal, file, text, cause):
    (folder / file).write_text(text)
    message = refusal(folder)
    assert cause in message
    assert Path(file).name in message


def test_a_test_file_needs_labels(folder, refusal):
    (folder / "test_label/pump 1.csv").unlink()
    assert "has no labels" in refusal(folder)


def test_what_is_not_read_is_noted(folder):
    (folder / "README.md").touch()
    (folder / "train/.DS_Store").touch()
    (note,) = check(folder).notes
    assert note.endswith("README.md.")


def test_the_folders_flags_settle_what_a_message_asks(folder, refusal):
    np.savetxt(folder / "test_label/pump 1.csv", np.where(LABELS, -1, 1), "%d")
    assert "--anomaly_label=-1" in refusal(folder) and "read.flags" in refusal(folder)
    (folder / "read.flags").write_text("# as scikit-learn marks them\n--anomaly_label=-1\n")
    assert check(folder).notes == ()


def test_a_folder_of_tsb_ad_files_loads_and_a_stray_one_is_refused(tmp_path, refusal):
    name = "001_Pumps_id_1_Sensor_tr_8_1st_10"
    frame(TEST, Label=1 * LABELS).to_csv(tmp_path / f"{name}.csv", index=False)
    dataset = load_dataset(tmp_path, entities="1")
    assert (dataset.entities[0].name, dataset.total_entities) == (name, 1)
    np.testing.assert_array_equal(dataset.entities[0].train, TEST[:8])
    (tmp_path / "stray.csv").touch()
    assert "stray.csv is not named" in refusal(tmp_path)


def test_a_benchmarks_name_wins_unless_it_is_written_as_a_path(folder, monkeypatch, refusal):
    monkeypatch.chdir(folder.rename(folder.with_name("synthetic")).parent)
    assert len(load_dataset("synthetic").entities) == 4
    assert len(load_dataset("./synthetic").entities) == 1
    assert "no folder ./mine" in refusal("./mine")
    assert "is no data set" in refusal("synthetic/train")
    assert "is a file" in refusal("synthetic/train/pump 1.csv")
