"""Timing one method: jaxad, its peers and the peak in turns, so that drift slows them alike."""

import contextlib
import dataclasses
import statistics
import tempfile
import uuid
from pathlib import Path
from typing import Any

from experiments.runner.command_line import note
from experiments.speed.options import Options, Style, Workload, plain_style, tuned_styles
from experiments.speed.processes import Workers
from experiments.speed.pytorch import LIGHT, REFERENCES
from jaxad.models import make_method
from jaxad.runtime import core_count
from jaxad.training.options import Placement

TASKS = ("train", "score")
OURS, CHECKOUT = "jaxad", "jaxad, other checkout"
PLAIN, TUNED = "PyTorch, plain", "PyTorch, tuned"

# The part of the work on which the tuned styles are tried, and the part that warms one up.
_TRIAL, _WARM_UP = 0.1, 1e-9
# The batches that are tried for scoring, as multiples of the reference's own.
_BATCH_FACTORS = (0.25, 0.5, 1, 2, 4)
# A reference has no ablations, and computes in float32.
_NOT_IN_REFERENCES = ("precision", "terms", "minimax", "learn_prior")


@dataclasses.dataclass
class Entry:
    """One implementation's processes, and what has been measured of it."""

    workers: Workers
    style: str
    compile_s: float
    facts: dict[str, Any]
    seconds: dict[str, list[float]] = dataclasses.field(default_factory=dict)


def compare(work: Workload, options: Options, placement: Placement) -> dict[str, Any]:
    """Time training and scoring `options.repeats` times for each implementation."""
    with contextlib.ExitStack() as stack:
        note(f"{work.model}: compiling")
        workers = stack.enter_context(Workers("experiments.speed.ours:Ours", [(work, placement)]))
        own = {OURS: _prepared(workers)}
        facts = own[OURS].facts
        if options.checkout:
            own |= _enter_checkout(work, Path(options.checkout), placement, stack)
        entries = dict.fromkeys(TASKS, own)
        trials: dict[str, dict[str, float]] = {}
        if options.peers and _has_reference(work, facts["environment"]["platform"]):
            peers, trials = _enter_peers(work, options, facts["environment"], stack)
            entries = {task: own | peers[task] for task in TASKS}
        # In a process of its own, as its matrices may be larger than the model.
        sizes = [(placement.devices, options.product_size)]
        peak = stack.enter_context(Workers("experiments.speed.arithmetic:Peak", sizes))

        peaks = []
        for turn in range(options.repeats):
            note(f"{work.model}: turn {turn + 1} of {options.repeats}")
            for task in TASKS:
                peaks += peak.call_when_settled("gflops")
                for name, entry in entries[task].items():
                    if name != PLAIN or turn < (options.plain_repeats or options.repeats):
                        seconds = entry.workers.mean_time(task, options.turn_seconds)
                        entry.seconds.setdefault(task, []).append(seconds)
        times = {
            task: {name: _record(entry, task) for name, entry in entries[task].items()}
            for task in TASKS
        }
    return {
        "model": work.model,
        "settings": work.settings,
        "models": len(work.systems),
        "test_rows": work.test_rows,
        **facts,
        "peak_gflops": statistics.median(peaks),
        "peak_gflops_by_turn": peaks,
        **times,
        "heats": trials,
    }


def _prepared(workers: Workers) -> Entry:
    [compile_s], [facts] = workers.call("prepare"), workers.call("facts")
    kinds = facts["environment"]["devices"]
    return Entry(workers, f"{len(kinds)} x {kinds[0]}", compile_s, facts)


def _enter_checkout(
    work: Workload, folder: Path, placement: Placement, stack: contextlib.ExitStack
) -> dict[str, Entry]:
    arguments = [(folder.expanduser().resolve(), work, placement)]
    workers = stack.enter_context(Workers("experiments.speed.checkout:Checkout", arguments))
    if not workers.call("has_method")[0]:
        note(f"note: the other checkout has no {work.model}")
        return {}
    entry = _prepared(workers)
    if lacking := entry.facts["lacking"]:
        note(f"note: the other checkout's {work.model} runs without {', '.join(lacking)}")
    return {CHECKOUT: entry}


def _has_reference(work: Workload, platform: str) -> bool:
    if work.model not in REFERENCES or platform not in ("cpu", "gpu"):
        return False
    defaults = vars(make_method(work.model))
    changed = [key for key in _NOT_IN_REFERENCES if work.settings.get(key) != defaults.get(key)]
    if changed:
        note(f"note: timing {work.model} alone, as its reference cannot change {changed[0]}")
    return not changed


def _enter_peers(
    work: Workload, options: Options, environment: dict[str, Any], stack: contextlib.ExitStack
) -> tuple[dict[str, dict[str, Entry]], dict[str, dict[str, float]]]:
    """The plain reference and the fastest tuned one for each task, and the rates that chose it."""
    gpus = 0 if environment["platform"] == "cpu" else len(environment["devices"])
    cores = core_count()  # even one of XLA's CPU devices has a thread on each
    block = make_method(work.model, **work.settings).block
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    trials: dict[str, dict[str, float]] = {task: {} for task in TASKS}

    def enter(style: Style, scoring_batch: int = 0) -> Entry:
        meeting = folder / uuid.uuid4().hex
        ranks = [
            (work, block, style, rank, meeting, f"cuda:{rank}" if gpus else "cpu")
            for rank in range(style.processes)
        ]
        workers = stack.enter_context(Workers("experiments.speed.pytorch.peer:Peer", ranks))
        if scoring_batch:
            workers.call("set_scoring_batch", scoring_batch)
        try:
            first, second = (sum(workers.time(task, _WARM_UP) for task in TASKS) for _ in range(2))
        except RuntimeError:
            workers.close()  # It may have filled the device's memory.
            raise
        compile_s = max(0.0, first - second) if style.compiled else 0.0
        return Entry(workers, str(style), compile_s, workers.call("facts")[0])

    # Styles that split the work differently round a part of it differently, so rates are compared.
    def rate(entry: Entry, task: str) -> float:
        return max(entry.workers.rate(task, _TRIAL) for _ in range(min(2, options.repeats)))

    def choose_scoring_batch(entry: Entry, sizes: set[int]) -> float:
        rates = {}
        for size in sorted(sizes):
            entry.workers.call("set_scoring_batch", size)
            try:
                rates[size] = rate(entry, "score")
            except RuntimeError as error:
                if not rates or "out of memory" not in str(error):
                    raise
                break
            trials["score"][f"{entry.style}, batch {size}"] = rates[size]
        best = entry.facts["scoring_batch"] = max(rates, key=rates.__getitem__)
        entry.workers.call("set_scoring_batch", best)
        return rates[best]

    plain = enter(plain_style(cores, gpus))
    tuned: dict[Style, Entry] = {}
    for style in tuned_styles(cores, gpus, options.compile_peers, work.model in LIGHT):
        if style.together and style.processes > len(work.systems):
            continue
        note(f"{work.model}: trying PyTorch with {style}")
        # Each size would compile afresh, so a compiled style takes the best of its eager one.
        eager = tuned.get(style._replace(compiled=False))
        try:
            entry = enter(style, eager.facts["scoring_batch"] if eager else 0)
        except RuntimeError as error:
            if not tuned:  # the simplest style
                raise
            note(f"note: left out, as it does not work here: {str(error).splitlines()[0]}")
            continue
        tuned[style], factors = entry, (1,) if style.compiled else _BATCH_FACTORS
        sizes = {max(1, round(factor * entry.facts["scoring_batch"])) for factor in factors}
        trials["score"][entry.style] = choose_scoring_batch(entry, sizes)
        trials["train"][entry.style] = rate(entry, "train")

    best = {task: max(tuned.values(), key=lambda one: trials[task][one.style]) for task in TASKS}
    for entry in tuned.values():
        if entry not in best.values():
            entry.workers.close()
    return {task: {PLAIN: plain, TUNED: best[task]} for task in TASKS}, trials


def _record(entry: Entry, task: str) -> dict[str, Any]:
    on_devices = entry.workers.call("device_megabytes")
    kept = ("parameters", "torch", *(["scoring_batch"] if task == "score" else []))
    return {
        "style": entry.style,
        "seconds": entry.seconds[task],
        "compile_s": entry.compile_s,
        "peak_megabytes": entry.workers.peak_megabytes(),
        "device_megabytes": None if None in on_devices else sum(on_devices),
    } | {key: entry.facts[key] for key in kept if key in entry.facts}
