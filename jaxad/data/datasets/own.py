"""A user's own data set: a folder with train/, test/ and test_label/, or with TSB-AD's files."""

import dataclasses
import re
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxad.data.datasets import tsb_ad
from jaxad.data.datasets.source import Folder, Source
from jaxad.data.series import Entity
from jaxad.errors import JaxadError
from jaxad.io import ReadOptions, Schema, Table, parse_labels, parse_times, read_frame, read_table
from jaxad.io.column_names import listed, suggests
from jaxad.settings import suggestion

_PARTS = ("train", "test", "test_label")
_READ_FLAGS = "read.flags"
_TABLE_NAME = re.compile(r"(.+?)\.(csv|tsv|txt|npy|parquet|xlsx)(\.(gz|bz2|xz))?", re.IGNORECASE)
_LAYOUT = "give it train/NAME.csv, test/NAME.csv and test_label/NAME.csv for each entity"
# A benchmark's values are taken as they stand, so the reader's guesses that change them are off.
_AS_THEY_STAND = {"counters": "none", "sentinels": "none"}


def source_of(folder: Folder) -> Source:
    """How to read the folder. Every file in it is used, noted or refused."""
    if not any((folder.path / part).is_dir() for part in _PARTS):
        return _tsb_ad_source(folder)
    files = {part: files_by_entity(folder.path / part) for part in _PARTS}
    if not files["train"] and not files["test"]:
        raise JaxadError(f"{folder.path} holds no series: {_LAYOUT}.")
    for part, needed in (("train", "test"), ("test", "train"), ("test_label", "test")):
        for name in sorted(files[part].keys() - files[needed].keys()):
            raise JaxadError(
                f"{files[part][name]} has no file of the same name in {folder.path / needed}:"
                " add one, or move it away."
            )
    _note_unused(folder, [path for path in folder.glob("*") if path.name not in _PARTS])
    options = _read_options(folder.path / _READ_FLAGS)
    return Source(
        "",
        lambda folder: files["train"],
        lambda folder, name: _read(folder, name, files, options),
    )


def files_by_entity(path: Path) -> dict[str, Path]:
    """A folder's tables, by their names without the ending. It may hold nothing else."""
    found: dict[str, Path] = {}
    for file in sorted(path.glob("[!.]*")):
        if file.is_dir() or not (match := _TABLE_NAME.fullmatch(file.name)):
            raise JaxadError(
                f"{file} is not a .csv, .tsv, .txt, .npy, .parquet or .xlsx file:"
                " rename it, or move it away."
            )
        name = _checked_name(file, match[1])
        if name in found:
            raise JaxadError(f"{found[name]} and {file.name} are both {name!r}: keep one.")
        found[name] = file
    return found


def read_columns(path: Path, rows: int) -> pd.DataFrame:
    """A file that has one line for each of an entity's `rows` test rows, without its index."""
    frame = read_frame(path)
    if len(frame) != rows and frame.shape[1] == 1 and frame.dtypes.iloc[0].kind not in "fiub":
        # In one column of words, a header is the word that does not come again.
        words = read_frame(path, ReadOptions(header_row=0))
        frame = words if words.iloc[0, 0] in set(words.iloc[1:, 0]) else words.iloc[1:]
    if len(frame) != rows:
        raise JaxadError(
            f"{path} has {len(frame):,} rows, but there are {rows:,} test rows: give one for each,"
            " under a header that is a word, or under none."
        )
    frame = frame.rename(columns=str)
    if frame.shape[1] > 1 and suggests(frame.columns[0], "index"):
        return frame.iloc[:, 1:]
    return frame


def _checked_name(file: Path, name: str) -> str:
    if "," in name or name != name.strip():
        raise JaxadError(f"{file}: a name may have no comma, and no blank at its ends. Rename it.")
    return name


def _tsb_ad_source(folder: Folder) -> Source:
    known = set(tsb_ad.TSB_AD.entities(folder))
    if not known:
        raise JaxadError(f"{folder.path} is no data set: {_LAYOUT}, or files of TSB-AD.")
    for path in tsb_ad.csv_files(folder):
        if _checked_name(path, path.stem) not in known:
            raise JaxadError(
                f"{path} is not named as TSB-AD's files are, NUMBER_NAME_tr_ROWS_1st_ROW.csv:"
                " rename it, or move it away."
            )
    used = {path.relative_to(folder.path).parts[0] for path in tsb_ad.csv_files(folder)}
    _note_unused(folder, [path for path in folder.glob("*") if path.name not in used])
    return dataclasses.replace(tsb_ad.TSB_AD, folder="", published_entities=0)


def _note_unused(folder: Folder, paths: Sequence[Path]) -> None:
    if names := [path.name for path in paths if path.name != _READ_FLAGS]:
        folder.note(f"Not read in {folder.path}: {listed(names)}.")


def _read_options(path: Path) -> ReadOptions:
    """The flags in the folder's file, with which the reader's messages say to settle a doubt."""
    known, given = [field.name for field in dataclasses.fields(ReadOptions)], {}
    try:
        flags = shlex.split(path.read_text("utf-8-sig"), comments=True) if path.exists() else []
        for flag in flags:
            name, equals, value = flag.removeprefix("--").partition("=")
            if not equals or name not in known:
                raise JaxadError(f"{flag} is not --name=value: {suggestion(name, known, '--')}")
            given[name] = value
        return ReadOptions(**_AS_THEY_STAND | given)  # type: ignore[arg-type]
    except (JaxadError, ValueError) as error:
        raise JaxadError(f"{path}: {error}") from None


def _read(
    folder: Folder, name: str, files: Mapping[str, Mapping[str, Path]], options: ReadOptions
) -> Entity:
    train = _table(folder, files["train"][name], options, None)
    test = _table(folder, files["test"][name], options.without_ranges(), train.schema)
    if train.labels is not None and train.labels.any():
        folder.note("Some training rows are anomalous; they are kept, and their labels unused.")
    labels, channel_labels = test.labels, None
    if path := files["test_label"].get(name):
        marks = _labels(path, test, options)
        labels, channel_labels = marks.max(axis=1), marks if marks.shape[1] > 1 else None
        if test.labels is not None and not np.array_equal(labels, test.labels):
            raise JaxadError(
                f"{path} disagrees with the column {test.label_column!r} of"
                f" {files['test'][name]}: keep one of them."
            )
    if labels is None:
        raise JaxadError(
            f"{files['test'][name]} has no labels: give it a column named label, or put a file of"
            f" the same name in {folder.path / 'test_label'}."
        )
    if not labels.any():
        folder.note(f"{name} has no anomalous test row, so most of its metrics are undefined.")
    times = _times(train), _times(test)
    return Entity(name, train.values, test.values, labels, channel_labels, *times)


def _table(folder: Folder, path: Path, options: ReadOptions, expect: Schema | None) -> Table:
    where = f"Flags for reading go in {folder.path / _READ_FLAGS}."
    try:
        table = read_table(path, options, expect=expect)
    except JaxadError as error:
        raise JaxadError(f"{error}. {where}" if "--" in str(error) else str(error)) from None
    if table.groups is not None:
        raise JaxadError(
            f"{path} holds several series, told apart by {table.group_column!r}: give each its own"
            f" file, or set --group_column=none. {where}"
        )
    for text in table.notes:
        folder.note(f"{path}: {text}")
    if left_out := [f"{column} ({why})" for column, why in table.left_out.items()]:
        folder.note(f"Columns that are not channels: {listed(left_out)}.")
    return table


def _labels(path: Path, test: Table, options: ReadOptions) -> Bool[np.ndarray, "time column"]:
    """One column for the rows, or one for each channel."""
    frame = read_columns(path, len(test.values))
    if test.newest_first:
        frame = frame.iloc[::-1]
    timed = [column for column in frame if suggests(column, "time") or column == test.time_column]
    columns = [column for column in frame if column not in timed]
    if set(test.channels) <= set(columns):
        columns = list(test.channels)
    elif len(named := [name for name in columns if suggests(name, "label")]) == 1:
        columns = named
    try:
        if len(columns) not in (1, len(test.channels)):
            raise JaxadError(
                f"it has {len(columns)} columns: give one, or one for each of the"
                f" {len(test.channels)} channels"
            )
        if timed and isinstance(test.time, pd.DatetimeIndex) and test.time_column == timed[0]:
            _check_times(frame[timed[0]], test.time, test.schema.day_first)
        return np.column_stack([parse_labels(frame[one], options.anomaly_label) for one in columns])
    except JaxadError as error:
        where = f". Flags for reading go in {path.parents[1] / _READ_FLAGS}." * ("--" in str(error))
        raise JaxadError(f"{path}: {error}{where}") from None


def _check_times(column: pd.Series, tested: pd.DatetimeIndex, day_first: bool | None) -> None:
    try:
        labelled = parse_times(column, day_first)
    except JaxadError:
        return  # labels go by position, and times that are spelt otherwise cannot confirm it
    known = ~(labelled.isna() | tested.isna())
    if (wrong := np.flatnonzero(known & (labelled != tested))).size:
        raise JaxadError(
            f"it labels {labelled[wrong[0]]} where the test file has {tested[wrong[0]]}:"
            " give both the same times, in the same order"
        )


def _times(table: Table) -> np.ndarray | None:
    if not isinstance(table.time, pd.DatetimeIndex):
        return None
    return table.time.tz_localize(None).to_numpy()
