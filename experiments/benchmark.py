"""Time training epochs and scoring, beside PyTorch where a method has a reference there.

  python -m experiments.benchmark [--models=usad,tranad] [--dataset=msl] [--name=value ...]

Any setting of the methods is a flag too, such as --batch_size, --window and --precision. An epoch
covers every training row: none is held out. The references need the `benchmark` extra.

With --target=h100 nothing is timed. The programs that a run would use are compiled for that GPU,
which need not be there, and their kernels, steps and memory are counted.
"""

import dataclasses
import hashlib
import importlib.util
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from experiments.runner import command_line
from experiments.speed.checkout import entry_module
from experiments.speed.options import Options, Workload
from experiments.speed.pytorch import REFERENCES
from jaxad.data.datasets.registry import canonical_name, load_dataset, short_name
from jaxad.errors import JaxadError
from jaxad.models import import_method, make_method
from jaxad.saving.files import write_json, write_text
from jaxad.training.options import Placement

FORMAT_VERSION = 1


def main(arguments: list[str]) -> None:
    """Run the comparisons that the flags describe."""
    if command_line.wants_help(arguments):
        print(f"{__doc__}\n{command_line.describe(Options, Placement)}")
        return
    # So that a method is named as it is for experiments.run.
    arguments = [
        re.sub("^--model(?==|$)", "--models", one) for one in command_line.expand(arguments)
    ]
    given, rest = command_line.parse(arguments, Options, Placement)
    options, placement = (command_line.build(cls, given) for cls in (Options, Placement))
    if options.checkout:
        entry_module(Path(options.checkout).expanduser())
    workloads = _workloads(options, rest)
    if options.peers and not options.target and not importlib.util.find_spec("torch"):
        options = dataclasses.replace(options, peers=False)
        if any(work.model in REFERENCES for work in workloads):
            command_line.note("note: timing jaxad alone; the benchmark extra installs PyTorch")

    digest = hashlib.sha256(repr((options, placement, rest)).encode()).hexdigest()[:8]
    dataset = short_name(canonical_name(options.dataset))
    out_dir = Path(options.out_dir or f"runs/benchmark_{dataset}_{digest}").expanduser()
    out_dir.mkdir(parents=True, exist_ok=True)
    config = dataclasses.asdict(options) | dataclasses.asdict(placement)
    del config["out_dir"], config["data_dir"], config["checkout"]
    results = {"format_version": FORMAT_VERSION, "config": config}
    if options.target:
        _count(workloads, options, placement, results, out_dir)
    else:
        _time(workloads, options, placement, results, out_dir)


def _count(
    workloads: Sequence[Workload],
    options: Options,
    placement: Placement,
    results: dict[str, Any],
    out_dir: Path,
) -> None:
    import jax

    from experiments.speed import target

    jax.config.update("jax_platforms", "cpu")  # a GPU that is there stays free
    gpu, results["counts"] = target.AbsentGPU(options.target), []
    for work in workloads:
        command_line.note(f"{work.model}: compiling for {options.target}")
        results["counts"].append(target.count(work, gpu, placement, out_dir))
        write_json(out_dir / f"{options.target}.json", results)
        write_text(out_dir / f"{options.target}.txt", target.table(results) + "\n")
    print(target.table(results))
    command_line.note(f"The table, its JSON and the programs are in {out_dir}")


def _time(
    workloads: Sequence[Workload],
    options: Options,
    placement: Placement,
    results: dict[str, Any],
    out_dir: Path,
) -> None:
    # These are slow to import, and every worker's process imports this file.
    from experiments.runner import plots
    from experiments.speed import summary
    from experiments.speed.comparison import compare

    results["contests"] = []
    for work in workloads:
        results["contests"].append(compare(work, options, placement))
        write_json(out_dir / "benchmark.json", results)
        write_text(out_dir / "benchmark.txt", summary.table(results) + "\n")
        plots.save(summary.chart(results), out_dir / "benchmark.png")
    print(summary.table(results))
    command_line.note(f"The table, its JSON and a chart are in {out_dir}")


def _workloads(options: Options, flags: Sequence[str]) -> list[Workload]:
    import numpy as np

    models = command_line.names(options.models)
    if not models:
        raise JaxadError("--models names no method: try --models=usad")
    classes = [import_method(model) for model in models]
    command_line.refuse(command_line.parse(flags, *classes)[1], Options, Placement, *classes)
    methods = []
    for cls in classes:
        # Early stopping would make one epoch unlike the next, and the references have none.
        timed = hasattr(cls, "patience") and not options.target
        whole = {"validation": 0.0, "patience": 0} if timed else {}
        methods.append(make_method(cls, **command_line.parse(flags, cls)[0] | whole))
    entities = command_line.names(options.entities) or None
    dataset = load_dataset(options.dataset, options.data_dir or None, entities)
    command_line.introduce(dataset)
    apart = {entity.name: (entity.train, entity.test) for entity in dataset.entities}
    systems = dict.fromkeys(models, apart)
    if "anomaly_transformer" in models and len({x.shape[1] for x, _ in apart.values()}) == 1:
        train, test = map(np.concatenate, zip(*apart.values(), strict=True))
        systems["anomaly_transformer"] = {dataset.name: (train, test)}  # as in its paper
    return [
        Workload(model, dataclasses.asdict(method), systems[model])
        for model, method in zip(models, methods, strict=True)
    ]


if __name__ == "__main__":
    command_line.run_command(main)
