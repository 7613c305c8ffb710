"""Print the papers' tables, with our results beside the published ones and two controls'.

  python -m experiments.tables [--paper=NAME] [--table=NAME] [--rerun]

Without --rerun it reads stored results and needs no data. It also writes each table as Markdown,
CSV and LaTeX, and draws the plots.
"""

import dataclasses
from pathlib import Path

from experiments.runner import command_line
from experiments.runner.command_line import note
from jaxad.errors import JaxadError
from jaxad.models import METHODS
from jaxad.saving.files import write_text
from jaxad.settings import Settings, setting

CHECKOUT = Path(__file__).parents[2]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Settings):
    """The command's flags."""

    paper: str = setting(
        "",
        "Whose tables. Empty is all.",
        choices=("", "usad", "tranad", "anomaly_transformer", "leaderboard"),
    )
    table: str = setting("", "Tables by name, such as headline or 2, with commas. Empty is all.")
    rerun: bool = setting(False, "First make the runs that are not stored and whose data is here.")
    plan: bool = setting(False, "Only say what --rerun would run, and about how long it takes.")
    minutes: float = setting(0.0, "Start no run after this long. 0 is no limit.", minimum=0)
    workers: int = setting(
        0, "Runs made at once. 0 is one for each core up to 4, or 1 with a GPU or TPU.", minimum=0
    )
    uncut: bool = setting(False, "Show, or run, the full settings in place of the reduced ones.")
    packaged: bool = setting(True, "Read jaxad's own results. --nopackaged starts from nothing.")
    add: str = setting("", "Store finished runs: results.json files or their folders, with commas.")
    out_dir: str = setting("runs/tables", "The folder for the tables, and for your own runs.")
    data_dir: str = setting("", "The data sets' folder. Empty is JAXAD_DATA, or else the cache.")
    publish: bool = setting(
        False, "In a clone: bring experiments/results up to your runs, and rewrite the pages."
    )


def main(arguments: list[str]) -> None:
    """Do what the flags ask."""
    if (given := command_line.read(arguments, __doc__, Options)) is None:
        return
    options = Options(**given)
    if options.publish and not (CHECKOUT / "docs" / "reproducing.md").exists():
        raise JaxadError("--publish writes into jaxad's source: run it in a clone, or leave it out")

    # These are slow, and not needed for the help.
    from experiments.tables.papers import catalogue
    from experiments.tables.render import pages
    from experiments.tables.runs import rerun, store

    every = catalogue.every_table(options.uncut)
    chosen = catalogue.select(every, options.paper, command_line.names(options.table))
    out_dir = Path(options.out_dir).expanduser()
    own = out_dir / "results"
    folders = [store.PACKAGED, own] if options.packaged else [own]
    for name in command_line.names(options.add):
        path = store.add(Path(name).expanduser(), own)
        if showing := ", ".join(catalogue.showing(every, store.read(path))):
            note(f"Stored {path}, which goes into {showing}.")
        else:
            note(f"Stored {path}, which no paper's table has. experiments.compare can reuse it.")
    failed = []
    if options.rerun or options.plan:
        plan = rerun.plan(chosen, every, store.load(*folders), options.data_dir)
        workers = options.workers or rerun.default_workers()
        if options.plan:
            print(plan.describe(workers))
            return
        note(plan.describe(workers))
        rerun.add_controls(plan.without_controls, out_dir, options.data_dir)
        failed = rerun.execute(plan.jobs, out_dir, options.data_dir, options.minutes, workers)
    if options.publish:
        _publish(own)
    else:
        papers = pages.by_paper(chosen, store.load(*folders))
        pages.write_all(papers, out_dir)
        print("\n".join(pages.page(paper, tables) for paper, tables in papers.items()))
        note(f"Markdown, CSV, LaTeX and plots are in {out_dir}")
    if failed:
        note(f"error: {len(failed)} of the runs failed: see their logs above, and --rerun again")
        raise SystemExit(1)


def _publish(own: Path) -> None:
    """Package the runs that the tables show and no others, and write the pages from them."""
    from experiments.tables.papers import catalogue
    from experiments.tables.render import pages, readme
    from experiments.tables.runs import store

    for path in own.glob("*.json"):
        if (model := store.read(path)[0]["settings"]["model"]) in METHODS:
            write_text(store.PACKAGED / model / path.name, path.read_text("utf-8"))
    stored = store.load(store.PACKAGED)
    shown = catalogue.shown_files(stored)
    if outdated := sorted(set(store.PACKAGED.rglob("*.json")) - shown):
        for path in outdated:
            path.unlink()
        note(f"Removed {len(outdated)} runs from experiments/results, which no table shows.")
    pages.write_docs(stored, CHECKOUT / "docs" / "papers")
    front = CHECKOUT / "README.md"
    write_text(front, readme.refreshed(front.read_text("utf-8"), stored))
    note("experiments/results, docs/papers and the README are up to date.")


if __name__ == "__main__":
    command_line.run_command(main)
