"""Compare methods on data sets, beside two controls, with intervals, paired tests and ranks.

  python -m experiments.compare --models=mine:TCN,usad,pca --datasets=msl,./mine --seeds=0,1,2

The first method is tested against the others. All share one threshold rule and one pooling. A
setting of the methods or of experiments.run, such as --epochs or --downsample, applies to each
method that has it. Stored runs are reused, so run the same command again to resume or to add to it.
"""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from experiments.runner import command_line
from experiments.runner.command_line import note
from experiments.runner.config import Experiment
from jaxad.errors import JaxadError
from jaxad.models import METHODS
from jaxad.saving.files import write_text
from jaxad.settings import Settings, setting, suggestion
from jaxad.training.options import Placement

if TYPE_CHECKING:
    from experiments.tables.comparison.entrants import Data
    from experiments.tables.papers.table import Row, Table
    from experiments.tables.runs.store import Store, Stored


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Settings):
    """The command's own flags."""

    models: str = setting(
        "",
        "Methods, with commas. Name your own as package.module:Class, and give one of them"
        " settings with +, as in usad+latent=8+epochs=20.",
    )
    datasets: str = setting("", "Data sets or your own folders, with commas.")
    seeds: str = setting("0,1,2", "Seeds, with commas.")
    scores: str = setting(
        "",
        "Another tool's scores as NAME:FOLDER, with commas. FOLDER holds DATASET/ENTITY.csv or"
        " .npy, or just ENTITY.csv for one data set. Repeat a name for each of its seeds.",
    )
    metrics: str = setting(
        "auc_pr,vus_pr",
        "Any of auc_pr, vus_pr, auc_roc, best_f1, f1 and adjusted_f1. The first ranks the methods.",
    )
    interval: str = setting(
        "entities", "What a mean's interval is taken over.", choices=("entities", "seeds")
    )
    workers: int = setting(
        1, "Methods that run at once, each on its share of the cores.", minimum=1
    )
    packaged: bool = setting(True, "Reuse jaxad's own stored runs.")
    reuse: str = setting(
        "runs/tables", "The --out_dir of other comparisons or tables, whose runs are reused too."
    )
    out_dir: str = setting("runs/compare", "The folder for the tables, the plot and the runs.")
    data_dir: str = setting("", "The data sets' folder. Empty is JAXAD_DATA, or else the cache.")


def main(arguments: list[str]) -> None:
    """Make the runs that are not stored, and report on all."""
    if command_line.wants_help(arguments):
        print(f"{__doc__}\n{command_line.describe(Options)}")
        return
    given, rest = command_line.parse(_respelt(command_line.expand(arguments)), Options)
    options = Options(**given)
    shared, rest = command_line.parse(rest, Experiment, Placement)
    if not (options.models or options.scores) or not command_line.names(options.datasets):
        command_line.refuse([one for one in rest if not options.models][:1], Options)
        raise JaxadError("give --models and --datasets, as in --models=usad,pca --datasets=msl")

    # These are slow, and not needed for the help.
    from experiments.tables.comparison import entrants, foreign, report

    metrics, seeds = (
        _metrics(options.metrics, list(report.TITLES)),
        command_line.seeds(options.seeds),
    )
    named = command_line.names(options.models)
    methods = entrants.entrants(named, rest, Options, Experiment, Placement)
    others = foreign.folders_by_name(options.scores)
    if taken := [one.label for one in methods if one.label in others]:
        raise JaxadError(f"{taken[0]} is both a method and a name in --scores: choose another name")
    sets = _load(options, command_line.build(Experiment, shared))
    flags = entrants.as_flags({name: shared[name] for name in shared if name != "entities"})

    ours: list[Row] = []
    rows: list[Row] = []  # with other tools' rows too, and the controls last
    measured: dict[str, Stored] = {}
    for data in sets:
        own = {one.name: entrants.row(one, data, flags, seeds) for one in methods}
        control = own["mean"].runs[0]
        ours += own.values()
        rows += [own.pop(name) for name in dict.fromkeys(named)]
        for name, folders in others.items():
            row, views = foreign.measured(name, folders, data, control, len(sets) == 1)
            rows.append(row)
            measured |= views
        rows += own.values()

    out_dir = Path(options.out_dir).expanduser()
    stored = dict(_run(report.table_of(ours, metrics), sets, options, out_dir)) | measured
    names = {one.label: one.name for one in methods} | {name: name for name in others}
    write_text(out_dir / "results.csv", report.results_csv(rows, stored, names))
    print(
        report.write(report.table_of(rows, metrics), stored, options.interval == "seeds", out_dir)
    )
    note(f"Markdown, CSV, LaTeX and the plot are in {out_dir}")
    if lacking := sum(run.key not in stored for row in ours for run in row.runs):
        note(
            f"error: {lacking} of the runs failed, or met code or data that had changed meanwhile."
            " The same command tries them again."
        )
        raise SystemExit(1)


def _respelt(arguments: Sequence[str]) -> list[str]:
    """Takes the names of experiments.run too, and lets --scores be given more than once."""
    plural = [re.sub("^--(model|dataset|seed)(?==|$)", r"--\1s", one) for one in arguments]
    scores = [one.removeprefix("--scores=") for one in plural if one.startswith("--scores=")]
    return [*plural, f"--scores={','.join(scores)}"] if scores else plural


def _metrics(text: str, known: Sequence[str]) -> list[str]:
    for name in command_line.names(text) or [""]:
        if name not in known:
            raise JaxadError(f"unknown metric {name!r}: {suggestion(name, known)}")
    return list(dict.fromkeys(command_line.names(text)))


def _load(options: Options, experiment: Experiment) -> list["Data"]:
    """Reads every data set now, so that a bad file is met before any training."""
    from experiments.tables.comparison.entrants import described
    from jaxad.data.datasets.registry import canonical_name, load_dataset

    names = list(dict.fromkeys(map(canonical_name, command_line.names(options.datasets))))
    some = experiment.entities not in ("", "all")
    if some and len(names) > 1:
        raise JaxadError("--entities needs a single data set")
    datasets = {}
    for name in names:
        datasets[name] = dataset = load_dataset(
            name, options.data_dir or None, experiment.entities, convention=experiment.convention
        )
        command_line.introduce(dataset)
    return described(datasets, some)


def _run(table: "Table", sets: Sequence["Data"], options: Options, out_dir: Path) -> "Store":
    """Make the table's runs that are not stored for this very data, and give all of them."""
    from experiments.tables.runs import rerun, store
    from experiments.tables.runs.identity import Run

    by_name = {data.name: data for data in sets}
    runs = {run.key: run for row in table.rows for run in row.runs}
    models = {run.settings["model"] for run in runs.values()} & set(METHODS)
    folders = [store.PACKAGED / model for model in sorted(models) if options.packaged]
    for name in command_line.names(options.reuse):
        if name != Options.reuse and not Path(name).expanduser().is_dir():
            raise JaxadError(f"--reuse names {name}, which is not a folder")
        folders.append(Path(name).expanduser() / "results")
    folders.append(out_dir / "results")

    def fits(view: "Stored") -> bool:
        data, first = by_name.get(view["settings"]["dataset"]), [*view["by_entity"].values()][:1]
        measured = all(column.metric in row for column in table.columns for row in first)
        return data is not None and measured and data.gave(view)

    stored = store.load(*folders, fits=fits)
    jobs = []
    for job in rerun.plan([table], [table], stored, options.data_dir).jobs:
        settings = Run(job.arguments).settings
        # A run's folder belongs to its data, so changed data needs another.
        name = f"{job.name}_{by_name[settings['dataset']].fingerprint[:8]}"
        jobs.append(job._replace(name=name, batch=settings["model"]))
    note(f"{sum(key in stored for key in runs)} of {len(runs)} runs are stored.")
    if not jobs:
        return stored
    jobs.sort(key=lambda job: job.batch)
    rerun.execute(jobs, out_dir, options.data_dir, workers=options.workers)
    return store.load(*folders, fits=fits)


if __name__ == "__main__":
    command_line.run_command(main)
