"""PSM, MSDS and TSB-AD, on generated files in their reported layouts."""

import numpy as np
import pytest

from jaxad.data.datasets import load_dataset


@pytest.fixture
def psm(write):
    header = "timestamp_(min),feature_0,feature_1"
    write("psm/train.csv", [header, "0.0,0.1,0.2", "1.0,,0.4", "2.0,,", "3.0,0.5,0.6"])
    write("psm/test.csv", [header, "4.0,1.1,1.2", "5.0,1.3,1.4", "6.0,1.5,1.6"])
    write("psm/test_label.csv", ["timestamp_(min),label", "4.0,0", "5.0,1", "6.0,0"])


def test_psm_keeps_its_gaps_and_says_that_it_is_unchecked(tmp_path, psm):
    dataset = load_dataset("psm", tmp_path)
    (entity,) = dataset.entities
    expected = [[0.1, 0.2], [np.nan, 0.4], [np.nan, np.nan], [0.5, 0.6]]
    np.testing.assert_array_equal(entity.train, expected)
    assert entity.test[entity.labels].tolist() == [[1.3, 1.4]]
    assert "No hashes are known" in dataset.notes[0] and "132,481" in dataset.notes[1]


def test_channels_are_matched_by_name(tmp_path, psm, write, refusal):
    write("psm/test.csv", ["timestamp_(min),feature_1,feature_0", "4,2,1", "5,2,1", "6,2,1"])
    assert load_dataset("psm", tmp_path).entities[0].test[0].tolist() == [1, 2]
    path = write("psm/test.csv", ["timestamp_(min),feature_1", "4,2", "5,2", "6,2"])
    assert f"{path} is damaged (it has no column 'feature_0')" in refusal("psm")


def test_psm_labels_must_cover_the_test_rows(psm, write, refusal):
    path = write("psm/test_label.csv", ["timestamp_(min),label", "4.0,0", "5.0,1"])
    assert f"{path} is damaged" in refusal("psm")


@pytest.fixture
def msds(write):
    """Hosts that share seconds 4 to 43. CPU averages to the second; memory is the host."""
    header = "now,cpu.user,mem.used,load.cpucore,load.min1,load.min5,load.min15"
    for index, host in enumerate((113, 117, 122, 123, 124)):
        rows = [
            f"2019-11-29 10:38:{second:02} CEST,{second + jitter},{host},8,0.1,0.2,0.3"
            for second in range(index, 44 + index)
            for jitter in (-0.5, 0.5)
        ]
        write(f"msds/wally{host}_metrics_concurrent.csv", [header, *rows])

    def write_labels(rows):
        lines = [f"{row}," + "0," * 9 + str(int(row == 2)) for row in range(rows)]
        return write("msds/labels.csv", [",0,1,2,3,4,5,6,7,8,9", *lines])

    return write_labels


@pytest.mark.parametrize(("label_rows", "step"), [(18, 1), (4, 5)])
def test_msds_is_averaged_joined_trimmed_and_halved(tmp_path, msds, label_rows, step):
    msds(label_rows)
    dataset = load_dataset("msds", tmp_path)
    (entity,) = dataset.entities
    assert entity.train[0].tolist() == [8, 113, 8, 117, 8, 122, 8, 123, 8, 124]
    assert entity.train[:, 0].tolist() == list(range(8, 26, step))
    assert entity.test[:, 0].tolist() == list(range(26, 44, step))
    assert np.flatnonzero(entity.labels).tolist() == [2]
    assert any("TranAD's own" in note for note in dataset.notes)


def test_msds_labels_of_another_length_are_refused(msds, refusal):
    assert "lacks labels.csv" in refusal("msds")
    path = msds(11)
    assert f"{path} is damaged" in refusal("msds")


@pytest.mark.parametrize("folder", ["tsb_ad", "tsb_ad/TSB-AD-M"])
def test_tsb_ad_scores_whole_files_and_says_so(tmp_path, write, folder):
    first, second = "002_MSL_id_1_Sensor_tr_4_1st_7", "020_GHL_id_2_Facility_tr_5_1st_7"
    write(f"{folder}/{first}.csv", ["0,1,Label"] + [f"{n}.5,2,{int(n == 7)}" for n in range(10)])
    write(f"{folder}/{second}.csv", ["Data,Label"] + [f"{n},{int(n == 7)}" for n in range(10)])
    write(f"{folder}/._{first}.csv", ["left by macOS"])
    write(f"{folder}/file_list.csv", ["file_name"])
    dataset = load_dataset("tsb_ad", tmp_path)
    assert "2 of 200 entities, 1 to 2 channels, 9 training and 20 test rows" in dataset.describe()
    assert "file_list.csv is not named as a series" in dataset.notes[0]
    assert "scored whole" in dataset.notes[1]
    (entity,) = load_dataset("tsb_ad", tmp_path, ["2"]).entities
    assert entity.name == first and np.array_equal(entity.train, entity.test[:4])
    assert entity.test[entity.labels].tolist() == [[7.5, 2]]


def test_a_tsb_ad_file_shorter_than_its_training_part_is_damaged(write, refusal):
    path = write("tsb_ad/1_A_id_1_B_tr_40_1st_70.csv", ["Data,Label", "1.5,0", "2.5,0"])
    assert f"{path} is damaged" in refusal("tsb_ad")
