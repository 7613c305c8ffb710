"""Compiling a run's own programs for a GPU that is not there, and counting what they would do.

The trainer and the scorer plan their work as they would on that GPU. Each call that they make is
compiled and noted in place of being run, and gives ones.
"""

import dataclasses
import importlib.util
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from experiments.speed import arithmetic, hlo
from experiments.speed.options import Workload
from jaxad.cli.console import aligned
from jaxad.data.scaling import fit_scaler
from jaxad.data.windows import lay_out
from jaxad.errors import JaxadError
from jaxad.models import import_method, make_method
from jaxad.models.base.neural import NeuralMethod
from jaxad.pipeline.batched import errors_of_each
from jaxad.pipeline.model import FittedModel
from jaxad.saving.files import write_text
from jaxad.training import devices
from jaxad.training.epoch import STEPS
from jaxad.training.options import Placement
from jaxad.training.scheduling import Job
from jaxad.training.trainer import train

_DESCRIPTIONS = Path(__file__).parent / "targets"
# JAX leaves the rest of a card to other programs.
_JAX_SHARE = 0.75
# The library that shuffles a long series, once an epoch, would ask the device for its scratch size.
_WITHOUT_A_DEVICE = {"xla_gpu_enable_cub_radix_sort": False}
_INSTALL = (
    f"pip install --no-deps jax-cuda13-pjrt=={jax.__version__} jax-cuda13-plugin=={jax.__version__}"
)


def has_plugin() -> bool:
    """Whether JAX's CUDA compiler is installed."""
    return any(importlib.util.find_spec(f"jax_cuda{version}_plugin") for version in (12, 13))


@dataclasses.dataclass
class Program:
    """A compiled program, and how often a run calls it."""

    name: str
    text: str
    device_bytes: int
    results: Any  # their shapes
    calls: int = 0


class AbsentGPU:
    """Compiles and counts the calls that a dry run hands to it."""

    def __init__(self, name: str) -> None:
        if not has_plugin():
            raise JaxadError(f"--target needs JAX's CUDA compiler, though no GPU: {_INSTALL}")
        description = (_DESCRIPTIONS / f"{name}.txtpb").read_text()
        [self.device] = topologies.get_topology_desc(
            platform="cuda", target_config=description, topology="1x1x1"
        ).devices
        [size] = re.findall(r"device_memory_size: (\d+)", description)
        self.memory_bytes = int(_JAX_SHARE * int(size))
        self._programs: dict[Any, Program] = {}

    def run(self, program: Any, *arguments: Any) -> Any:
        """Compile `program` if it is new, count the call, and give ones for its results."""
        mesh = Mesh(np.array([self.device]), (devices.AXIS,))
        sharding = NamedSharding(mesh, PartitionSpec(devices.AXIS))
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), arguments
        )
        key = (program, *jax.tree.leaves(shapes))
        if key not in self._programs:
            self._programs[key] = _compiled(program, shapes)
        found = self._programs[key]
        found.calls += 1
        return jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), found.results)

    def take_programs(self) -> list[Program]:
        """Those that have been called since this was last asked."""
        programs, self._programs = list(self._programs.values()), {}
        return programs


def _compiled(program: Any, shapes: Sequence[Any]) -> Program:
    lowered = program.lower(*shapes)
    try:
        compiled = lowered.compile(_WITHOUT_A_DEVICE)
    except jax.errors.JaxRuntimeError as error:
        cause = str(error).splitlines()[0][:300]
        cure = "; put NVIDIA's ptxas on the PATH" if "ptx" in cause.lower() else ""
        raise JaxadError(f"XLA could not compile {program.__name__}: {cause}{cure}") from error
    sizes = compiled.memory_analysis()
    held = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    held += sizes.temp_size_in_bytes
    return Program(program.__name__, compiled.as_text(), held, lowered.out_info)


def count(work: Workload, gpu: AbsentGPU, placement: Placement, out_dir: Path) -> dict[str, Any]:
    """What training and scoring `work` would take on `gpu`. Writes the programs to `out_dir`."""
    method = make_method(import_method(work.model), **work.settings)
    if not isinstance(method, NeuralMethod):
        raise JaxadError(f"{work.model} runs on the CPU, so --target has nothing to compile")
    runs = {name: [rows] for name, (rows, _) in work.systems.items()}
    scalers = [fit_scaler(own, method.scaling) for own in runs.values()]
    jobs = [
        Job(name, lay_out(own, scaler, method.span, method.validation), seed=0)
        for (name, own), scaler in zip(runs.items(), scalers, strict=True)
    ]
    with devices.dry_run(gpu):
        trained, _ = train(method, jobs, placement)
        training = gpu.take_programs()
        models = [
            FittedModel(method, scaler, result.params, 0, np.zeros(0), {}, 0.0, None)
            for scaler, result in zip(scalers, trained, strict=True)
        ]
        list(errors_of_each(models, [test for _, test in work.systems.values()], placement))
        scoring = gpu.take_programs()

    stem = re.sub(r"\W", "_", work.model)
    for task, programs in (("train", training), ("score", scoring)):
        for index, program in enumerate(programs, start=1):
            write_text(out_dir / f"{stem}_{task}{f'_{index}' * (index > 1)}.hlo", program.text)

    epochs = max(len(result.losses) for result in trained)
    stepping = [program for program in training if program.name != "finish_chunk"]
    steps = [_steps(program) for program in stepping]
    channels = jobs[0].series.rows.shape[1]
    flops, _ = arithmetic.flops_per_window(method, channels, on_cpu=False)
    return {
        "model": work.model,
        "models": len(jobs),
        "kernels_in_a_step": max(kernels for kernels, _ in steps),
        "step_gflop": flops * method.batch_size / 1e9,
        "steps_in_an_epoch": sum(turns for _, turns in steps) / epochs,
        "epochs": epochs,
        "training_calls": sum(program.calls for program in stepping),
        "scoring_batches": sum(program.calls for program in scoring),
        "host_waits": sum(hlo.host_waits(hlo.parse(one.text)) for one in training + scoring),
        "training_megabytes": max(program.device_bytes for program in training) / 2**20,
        "scoring_megabytes": max(program.device_bytes for program in scoring) / 2**20,
    }


def _steps(program: Program) -> tuple[int, int]:
    """The kernels in a step, and the steps in all of a program's calls."""
    instructions = hlo.parse(program.text)
    # XLA removes a loop of one turn, which leaves the loop over epochs, or none.
    body, turns = (
        hlo.find_loop(instructions, STEPS)
        or hlo.find_loop(instructions, "while")
        or (instructions, 1)
    )
    return hlo.kernels(body), turns * program.calls


_COLUMNS = {
    "models": ("models", ","),
    "kernels_in_a_step": ("kernels in a step", ","),
    "step_gflop": ("GFLOP", ".3g"),
    "steps_in_an_epoch": ("steps in an epoch", ".4g"),
    "epochs": ("epochs", ","),
    "training_calls": ("calls", ","),
    "scoring_batches": ("scoring batches", ","),
    "host_waits": ("waits for the host", ","),
    "training_megabytes": ("training MB", ",.0f"),
    "scoring_megabytes": ("scoring MB", ",.0f"),
}


def table(results: Mapping[str, Any]) -> str:
    """A row for each method, and what the columns mean."""
    config = results["config"]
    rows = [["", *(title for title, _ in _COLUMNS.values())]] + [
        [counts["model"], *(format(counts[key], form) for key, (_, form) in _COLUMNS.items())]
        for counts in results["counts"]
    ]
    return "\n".join(
        [
            f"{config['dataset']} compiled for {config['target']} by jax {jax.__version__}."
            " Nothing ran: these are counts, not times.\n",
            *aligned(rows),
            "\nSteps and batches are those in sequence; each covers all the models that fit."
            "\nGFLOP: the matrix products in one model's step."
            "\nWaits: loops and branches in the programs that need the host."
            "\nWith early stopping, the epochs are the fewest that it allows.",
        ]
    )
