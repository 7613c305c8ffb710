"""Deciding which runs to make, and making them."""

import concurrent.futures
import functools
import importlib.util
import os
import queue
import shlex
import shutil
import threading
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from experiments.runner import command_line
from experiments.runner.command_line import note
from experiments.tables.papers.table import Priority, Table
from experiments.tables.runs import store
from experiments.tables.runs.costs import estimated_seconds
from experiments.tables.runs.identity import Run, scoring_names, training_identity
from experiments.tables.runs.worker import Worker
from jaxad.data.datasets.registry import entities_here
from jaxad.errors import JaxadError
from jaxad.runtime import core_count

_MOST_WORKERS = 4  # unless asked for more, as each may take 3 GB of memory
_QUICK_SECONDS, _SLOW_SECONDS = 30, 360


class Job(NamedTuple):
    """One training, and every scoring of it that some table shows."""

    arguments: tuple[str, ...]
    name: str
    seconds: float = 0.0  # estimated, on one core
    batch: str = ""  # jobs with the same one are made in turn by one process, to compile once


class Plan(NamedTuple):
    """What a rerun has to do."""

    jobs: list[Job]  # the most important first
    stored: int  # how many trainings are stored already
    lacking: list[str]  # the data set of each job whose data is not here
    without_controls: list[Path]  # stored runs that only lack some of their controls' results

    def describe(self, workers: int = 1) -> str:
        """What will be run and for about how long, as commands that work by themselves too."""
        lacking = f" ({', '.join(dict.fromkeys(self.lacking))})" if self.lacking else ""
        lines = [
            f"# {len(self.jobs)} to run; {self.stored} stored; {len(self.lacking)} lack"
            f" data{lacking}. Nothing is downloaded."
        ]
        if self.jobs:
            hours = sum(job.seconds for job in self.jobs) / 3600
            lines.append(
                f"# About {hours / workers:.1f} hours with {workers} at a time, or {hours:.1f} on"
                " one CPU core. The most important come first."
            )
        if count := len(self.without_controls):
            lines.append(f"# {count} stored runs gain their controls, without training.")
        for job in self.jobs:
            command = f"python -m experiments.run {shlex.join(job.arguments)}"
            lines.append(f"{command}  # {job.seconds / 60:.1f} min")
        return "\n".join(lines)


def plan(
    chosen: Sequence[Table], every: Sequence[Table], stored: store.Store, data_dir: str = ""
) -> Plan:
    """The jobs that the `chosen` tables need. Each also measures what the others want of it."""
    wanted = [run for table in chosen for row in table.rows for run in row.runs]
    wanted_keys = {run.key for run in wanted}
    wanted_whole = {run.key for run in wanted if not run.may_stand}
    here = functools.cache(functools.partial(_at_hand, data_dir=data_dir))
    against_controls = {
        run.key
        for table in chosen
        if any(claim.against_controls for claim in table.claims)
        for row in table.rows
        for run in row.runs
    }
    queued, done, lacking = [], 0, []
    without_controls: set[Path] = set()
    for priority, runs in _by_training(every):
        keys = wanted_keys.intersection(run.key for run in runs)
        if not keys:
            continue
        settings = runs[0].settings
        asked = set(command_line.names(settings["entities"]))
        at_hand = here(settings["dataset"], settings["convention"])
        missing = any(key not in stored for key in keys)
        # A run that lacked some entities is made again by whoever has more of them.
        if not missing and not any(_outgrown(stored[key], at_hand) for key in keys & wanted_whole):
            done += 1
            without_controls.update(
                stored[key]["path"]
                for key in keys
                if _lacks_controls(stored[key], key in against_controls)
                and at_hand.issuperset(stored[key]["data"]["entities"])
            )
        elif at_hand and asked <= at_hand:
            job = _job(runs, len(asked or at_hand))
            queued.append((_place(priority, settings["seed"], job.seconds), job))
        else:
            lacking.append(settings["dataset"])
    jobs = [job for _, job in sorted(queued)]
    return Plan(jobs, done, lacking, sorted(without_controls))


def default_workers() -> int:
    """A run for each core, as small models gain little from a second. One with an accelerator."""
    # Asking JAX for its devices would take the accelerator's memory from the runs.
    if any(importlib.util.find_spec(name) for name in ("jax_plugins", "libtpu")):
        return 1
    return min(core_count(), _MOST_WORKERS)


def execute(
    jobs: Sequence[Job], out_dir: Path, data_dir: str = "", minutes: float = 0, workers: int = 1
) -> list[Job]:
    """Run and store each job, starting none after `minutes` if given. Gives those that failed."""
    began, interrupted = time.monotonic(), threading.Event()
    every_worker = [Worker(cores) for cores in _share_cores(workers)]
    idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
    for worker in every_worker:
        idle.put(worker)
    worked: list[bool | None] = [None] * len(jobs)
    batches: dict[str | int, list[int]] = {}
    for number, job in enumerate(jobs, start=1):
        batches.setdefault(job.batch or number, []).append(number)

    def make_batch(numbers: list[int]) -> None:
        worker = idle.get()
        try:
            for number in numbers:
                worked[number - 1] = make(number, jobs[number - 1], worker)
        finally:
            idle.put(worker)

    def make(number: int, job: Job, worker: Worker) -> bool | None:
        """Whether it worked, or None if it was not started."""
        if interrupted.is_set() or (minutes and time.monotonic() - began > 60 * minutes):
            return None
        note(f"[{number}/{len(jobs)}] {shlex.join(job.arguments)}")
        folder = out_dir / "work" / job.name
        folder.mkdir(parents=True, exist_ok=True)
        places = [f"--out_dir={folder}", f"--data_dir={data_dir}", "--nopictures"]
        log = folder / "log.txt"
        status = worker.run([*job.arguments, *places], log)
        if interrupted.is_set():
            return None
        if status:
            last_line = log.read_text("utf-8", "replace").strip().rpartition("\n")[2]
            note(f"[{number}/{len(jobs)}] failed with status {status}: {last_line} (see {log})")
            return False
        note(f"[{number}/{len(jobs)}] stored as {store.add(folder, out_dir / 'results')}")
        # Hundreds of runs' weights would fill a disk, and a stored run is never resumed.
        for weights in ("checkpoints", "fitted"):
            shutil.rmtree(folder / weights, ignore_errors=True)
        return True

    with concurrent.futures.ThreadPoolExecutor(workers) as pool:
        try:
            list(pool.map(make_batch, batches.values()))
        finally:
            interrupted.set()
            for worker in every_worker:
                worker.stop()
    if left := worked.count(None):
        note(f"Out of time, with {left} runs left for the next --rerun.")
    return [job for job, outcome in zip(jobs, worked, strict=True) if outcome is False]


def add_controls(paths: Iterable[Path], out_dir: Path, data_dir: str = "") -> None:
    """Store these runs again, with all of their controls' results."""
    from experiments.tables.runs import backfill  # slow to import, and seldom needed

    for path in paths:
        backfill.add_controls(path, out_dir / "results", data_dir)


def _at_hand(dataset: str, convention: str, data_dir: str) -> set[str]:
    try:
        return entities_here(dataset, convention, data_dir)
    except JaxadError as error:
        note(f"note: {error}")
        return set()


def _share_cores(workers: int) -> list[set[int]]:
    """The cores of each worker. An empty set leaves the choice to the system."""
    if workers == 1 or not hasattr(os, "sched_getaffinity"):
        return [set() for _ in range(workers)]
    cores = sorted(os.sched_getaffinity(0))
    return [set(cores[worker % len(cores) :: workers]) for worker in range(workers)]


def _lacks_controls(stored: store.Stored, on_each_entity: bool) -> bool:
    first, *others = stored["by_entity"].values()
    return "mean" not in stored or (
        on_each_entity and bool(others) and "random.auc_pr" not in first
    )


def _outgrown(stored: store.Stored, at_hand: set[str]) -> bool:
    return bool(stored["data"]["absent"]) and at_hand > set(stored["data"]["entities"])


def _by_training(tables: Sequence[Table]) -> list[tuple[Priority, list[Run]]]:
    """Distinct runs, grouped by their weights, with the most wanted of each group first."""
    listed = [
        (row.priority or table.priority, run)
        for table in tables
        for row in table.rows
        for run in row.runs
    ]
    groups: dict[str, tuple[Priority, list[Run]]] = {}
    seen = set()
    for priority, run in sorted(listed, key=lambda pair: pair[0]):
        if run.key not in seen:
            seen.add(run.key)
            groups.setdefault(training_identity(run.settings), (priority, []))[1].append(run)
    return list(groups.values())


def _place(priority: Priority, seed: int, seconds: float) -> tuple[Priority, int, float]:
    """A job's place in the queue. A slow one lets quick tables pass, unless it is a headline."""
    if seed == 0:
        waits = priority > Priority.HEADLINE and seconds > _SLOW_SECONDS
    else:
        waits = seconds > (_SLOW_SECONDS if priority <= Priority.HEADLINE else _QUICK_SECONDS)
    return max(priority, Priority.MAIN) if waits else priority, seed, seconds


def _job(runs: Sequence[Run], entities: int) -> Job:
    first, *others = runs
    variants = [
        "+".join(
            f"{name}={run.settings[name]}"
            for name in scoring_names(first.settings["model"])
            if run.settings[name] != first.settings[name]
        )
        for run in others
    ]
    also = [f"--also={','.join(variants)}"] if variants else []
    # A run's folder belongs to its data, so more entities need another.
    name = f"{store.run_name(first.settings)}_{entities}"
    return Job((*first.arguments, *also), name, estimated_seconds(first.settings, entities))
