"""TSB-AD: series from many sources, curated by Liu and Paparrizos (NeurIPS 2024)."""

import re
from pathlib import Path

from jaxad.data.datasets.cache import Arrays, cached
from jaxad.data.datasets.parsing import Sheet, note_unchecked
from jaxad.data.datasets.source import Folder, Source
from jaxad.data.series import Entity

_FILE_STEM = re.compile(r"\d+_.+_tr_(\d+)_1st_\d+")
_SUBFOLDER = "TSB-AD-M"  # that the archive unpacks to
SCORED_WHOLE = "By TSB-AD's convention each file is scored whole, its training rows included."


def train_rows(series: str) -> int:
    """The number of training rows, which a series' name gives."""
    return int(series.split("_")[-3])


def csv_files(folder: Folder) -> list[Path]:
    """The files that should be series."""
    return folder.glob("*.csv") + folder.glob(f"{_SUBFOLDER}/*.csv")


def _entities(folder: Folder) -> list[str]:
    series = []
    for path in csv_files(folder):
        if _FILE_STEM.fullmatch(path.stem):
            series.append(path.stem)
        else:
            folder.note(f"{path} is not named as a series of TSB-AD, and was left out.")
    return series


def _files(folder: Folder, entity: str) -> list[str]:
    file = f"{entity}.csv"
    return [file if folder.has(file) else f"{_SUBFOLDER}/{file}"]


def _parse(folder: Folder, file: str) -> Arrays:
    return Sheet(folder, file, ["Label"]).labelled_by("Label")


def _read(folder: Folder, entity: str) -> Entity:
    (file,) = _files(folder, entity)
    series = cached(folder, file, _parse)
    values, labels = series["values"], series["labels"]
    train = folder.split(file, entity, values, labels, train_rows(entity)).train
    folder.note(SCORED_WHOLE)
    note_unchecked(folder, {})
    return Entity(entity, train.copy(), values, labels)


TSB_AD = Source(
    "tsb_ad",
    _entities,
    _read,
    _files,
    how_to_get="Download https://www.thedatum.org/datasets/TSB-AD-M.zip and unpack it there.",
    answers_to=lambda entity, asked: entity.lstrip("0").startswith(f"{asked.lstrip('0')}_"),
    published_entities=200,
)
