"""Scores that another tool wrote, measured as a run of ours would be."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from experiments.runner import command_line
from experiments.runner.config import Experiment
from experiments.runner.measure import vus_buffer
from experiments.runner.protocols import mean_by_key
from experiments.tables.comparison.entrants import Data
from experiments.tables.papers.table import Row
from experiments.tables.runs import store
from experiments.tables.runs.identity import Run
from jaxad import metrics
from jaxad.data.datasets.own import files_by_entity, read_columns
from jaxad.data.datasets.registry import short_name
from jaxad.data.series import Entity
from jaxad.errors import JaxadError
from jaxad.io.column_names import listed, suggests


class Foreign(Run):
    """Stands for one folder of scores. Its first flag names that; the others are a control's."""

    @property
    def arguments(self) -> tuple[str, ...]:
        return self.flags[1:]

    @property
    def key(self) -> str:
        return repr(self.flags)


def folders_by_name(text: str) -> dict[str, list[Path]]:
    """Reads `Name:FOLDER,Name:FOLDER`. A name's folders count as its seeds."""
    found: dict[str, list[Path]] = {}
    for item in dict.fromkeys(command_line.names(text)):
        name, _, folder = (part.strip() for part in item.partition(":"))
        if not (name and folder):
            raise JaxadError(f"--scores cannot take {item!r}: write NAME:FOLDER")
        if not (path := Path(folder).expanduser()).is_dir():
            raise JaxadError(f"--scores names {path}, which is not a folder")
        found.setdefault(name, []).append(path)
    return found


def measured(
    name: str, folders: Sequence[Path], data: Data, control: Run, alone: bool
) -> tuple[Row, dict[str, store.Stored]]:
    """A row, and what the store would hold for it. Nothing is kept, so an edited file counts.

    If the data set is `alone` in the comparison, its files need no folder of their own.
    """
    runs = {}
    for seed, folder in enumerate(folders):
        own = folder / short_name(data.name)
        if not (alone or own.is_dir()):
            raise JaxadError(f"there is no folder {own}: give {name} one for each data set")
        run = Foreign((f"{name}:{folder}", *control.flags[:-1], f"--seed={seed}"))
        runs[run] = _view(own if own.is_dir() else folder, data, run)
    return Row(data.label, name, tuple(runs)), {run.key: view for run, view in runs.items()}


def _view(folder: Path, data: Data, run: Run) -> store.Stored:
    files, entities = files_by_entity(folder), data.dataset.entities
    names = [entity.name for entity in entities]
    if lacking := [name for name in names if name not in files]:
        raise JaxadError(f"{folder} has no scores for {listed(lacking)}: add {lacking[0]}.csv")
    if unused := [path.name for name, path in files.items() if name not in names]:
        command_line.note(
            f"note: not among the entities, so not read: {listed(unused)} in {folder}"
        )
    experiment, found = command_line.build(Experiment, run.settings), {}
    for entity in entities:
        scores = _scores(files[entity.name], entity)
        found[entity.name] = metrics.evaluate(
            entity.labels, scores, buffer=vus_buffer(experiment, entity)
        )
    sizes = {"total_entities": data.dataset.total_entities, "absent": data.dataset.absent}
    # Rounded as a stored run is, so that equal scores tie.
    return store.rounded(mean_by_key(list(found.values())) | {"by_entity": found}) | {
        "settings": run.settings,
        "data": {"entities": names} | sizes,
    }


def _scores(path: Path, entity: Entity) -> Float[np.ndarray, " time"]:
    frame = read_columns(path, len(entity.test))
    columns = [name for name in frame if not suggests(name, "time")]
    columns = [name for name in columns if name.lower() in ("score", "scores")] or columns
    if len(columns) != 1:
        raise JaxadError(f"{path} has {len(columns)} columns: give one, or name one of them score")
    if frame[columns[0]].dtype.kind not in "fiub":
        raise JaxadError(f"{path} holds text that is not a number: give a score for each row")
    scores = frame[columns[0]].to_numpy(np.float64, na_value=np.nan)
    if (gaps := np.isnan(scores)).any():
        raise JaxadError(
            f"{path} has no score in row {gaps.argmax() + 1:,}: give a row that was not scored,"
            " such as one before the first window, the lowest score"
        )
    return scores
