"""`jaxad fit`."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from tqdm import tqdm

from jaxad import runtime
from jaxad.cli import flags, inputs, options
from jaxad.cli.commands import Request
from jaxad.cli.console import counted, note, say, tell
from jaxad.errors import JaxadError
from jaxad.io import ReadOptions, Table, read_runs
from jaxad.models import make_method, method_class
from jaxad.pipeline.fitted import FittedDetector
from jaxad.pipeline.learn import learn_tables
from jaxad.pipeline.teaching import normal_ranges, require_rows
from jaxad.saving import detectors, storage

# Saved as parameters, so that a loaded detector takes the same columns.
_ROLES = (
    *("time_column", "label_column", "ignore", "columns"),
    *("name_column", "value_column", "group_column", "counters", "sentinels", "units", "resample"),
)


def fit(request: Request) -> None:
    """Learn from the files, afresh or on top of a saved detector, and save the result."""
    given = request.given
    if not given.get("out"):
        raise JaxadError("say where to save the detector: add --out=MODEL")
    folder = Path(given["out"]).expanduser()
    storage.check_destination(folder)
    runtime.configure()
    start = Path(given["start_from"]).expanduser() if given.get("start_from") else None
    model = given.get("model", storage.saved_model(start) if start else options.Fitting.model)
    runtime.choose_platform(model)
    earlier, chosen = detectors.restore(start) if start else (None, dict[str, Any]())
    seed = given.get("seed", earlier.seed if earlier else options.Fitting.seed)
    scored = given.get("scored", earlier.scored if earlier else None) or None

    kinds = flags.kinds(method_class(model))
    settings = {name: value for name, value in chosen.items() if name in kinds}
    # Any method may be given these two, and says so if it has no use for them.
    settings |= request.settings({"epochs": int, "batch_size": int} | kinds, model)
    method = make_method(model, **settings)
    normal = normal_ranges(given.get("normal"))
    expect = earlier.schema if earlier else None
    reading = inputs.reading_flags(request, chosen, expect)
    tables = read_runs(inputs.read, request.paths, ReadOptions(**reading), expect)
    require_rows(tables, normal)
    for line in dataclasses.replace(tables[0], schema=tables[-1].schema).describe():
        say(line)

    with _progress_bar() as report:
        detector = learn_tables(method, tables, seed, scored, earlier, report, normal=normal)
    kept = {name: value for name, value in dataclasses.asdict(method).items() if name in settings}
    scoring = {"scored": detector.scored} if detector.scored else {}
    roles = {name: value for name, value in (chosen | reading).items() if name in _ROLES}
    if storage.was_taught(folder) and not detector.was_taught:
        note(f"note: the rows that {folder} was taught are forgotten: --start_from= keeps them")
    detectors.save(folder, detector, kept | roles | scoring)
    _tell(detector, tables, request.paths, folder)


@contextlib.contextmanager
def _progress_bar() -> Iterator[Callable[[float], None]]:
    """Shows the share of training that is done, on a terminal only."""
    shape = "training {percentage:3.0f}% |{bar:30}| {elapsed}<{remaining}"
    with tqdm(total=1.0, bar_format=shape, disable=None, leave=False) as bar:

        def report(share: float) -> None:
            bar.update(share - bar.n)

        yield report


def _tell(detector: FittedDetector, tables: list[Table], paths: list[Path], folder: Path) -> None:
    for table, path in zip(tables, paths, strict=True):
        source = f"{path}: " if len(paths) > 1 else ""
        tell([*table.notes, *detector.repairs(table)], source)
        if table.labels is not None and (count := int(table.labels.sum())):
            note(
                f"note: {source}training does not use labels, so it took"
                f" {counted(count, 'row')} labelled anomalous as normal"
            )
    tell(detector.notes)
    if detector.scored:
        say(f"scored: {', '.join(detector.scored)}")
    rows, fitted = sum(len(table.values) for table in tables), detector.fitted
    each = fitted.method.per_channel
    threshold = "a threshold for each channel" if each else f"threshold {fitted.threshold:.4g}"
    fleet = f", for {counted(len(detector.groups), 'group')}" if detector.is_fleet else ""
    say(
        f"saved {detector.model} in {folder}, from {counted(rows, 'row')}{fleet};"
        f" {threshold} at risk {fitted.method.risk:g}"
    )
