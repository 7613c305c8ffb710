"""Try settings of a neural method with several seeds, and choose one by its validation loss.

  python -m experiments.sweep --model=usad --dataset=msl --seeds=0,1,2 \\
      --sweep=learning_rate=1e-3,1e-2 --sweep=latent=8,32

It takes the flags and flagfiles of experiments.run too. Seeds and continuous settings such as the
learning rate share one compiled program. The choice rests on held-out training rows, and never on
test labels. Run the same command again to resume, or with more values or seeds to add them.
"""

import dataclasses
import time
from collections.abc import Sequence
from pathlib import Path

from experiments.runner import command_line
from experiments.runner.config import Experiment, Files
from jaxad import runtime
from jaxad.errors import DivergenceError
from jaxad.saving.files import write_text
from jaxad.settings import Settings, setting
from jaxad.training.options import Placement


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Settings):
    """The command's own flags."""

    sweep: str = setting(
        "", "A setting of the method and its values: NAME=A,B. Repeat it to try every combination."
    )
    seeds: str = setting("", "Seeds, with commas. Empty is --seed alone.")


def main(arguments: list[str]) -> None:
    """Make the members that the folder does not hold, and report on all."""
    began = time.perf_counter()
    if command_line.wants_help(arguments):
        print(f"{__doc__}\n{command_line.describe(Options, Experiment, Files, Placement)}")
        return
    from experiments.sweeping import grid  # slow, and not needed for the help

    members = grid.members(*read_flags(command_line.expand(arguments)))
    config = members[0].config
    for text in config.notes:
        command_line.note(f"note: {text}")
    runtime.configure(config.placement.devices)

    from experiments.runner.environment import environment
    from experiments.sweeping import report, running
    from jaxad.data.datasets.registry import load_dataset, short_name

    experiment = config.experiment
    dataset = load_dataset(
        experiment.dataset,
        config.files.data_dir or None,
        experiment.entity_names(),
        convention=experiment.convention,
    )
    command_line.introduce(dataset)
    shared = {k: v for k, v in config.deciding().items() if k not in (*members[0].swept, "seed")}
    name = f"{experiment.model.rpartition(':')[2]}_{short_name(experiment.dataset)}"
    usual = f"runs/sweep_{name}_{running.digest(shared)[:8]}"
    out_dir = Path(config.files.out_dir or usual).expanduser()
    with running.claim(out_dir):
        sweep = running.Sweep(members, dataset, out_dir)
        settings = report.by_setting(members, sweep.run())
        best = report.choose(settings)
        write_text(out_dir / "results.csv", report.results_csv(settings, best))
        if best is None:
            (out_dir / "best.flags").unlink(missing_ok=True)
            raise DivergenceError(
                "training diverged under every setting: try a lower learning_rate"
            )
        write_text(out_dir / "best.flags", report.best_flags(best))
        timing = sweep.timing | {"total_s": time.perf_counter() - began}
        facts = {
            "config": shared | dataclasses.asdict(config.placement),
            "chosen": best.members[0].swept,
            "reads_test_rows": experiment.reads_test_rows(),
            "environment": environment(config.placement.devices),
            "timing": timing,
        }
        running.describe(out_dir, facts)
    print(f"{report.table(settings, best)}\n{report.timing_line(timing, len(members))}")
    command_line.note(f"results.csv, history.csv and best.flags are in {out_dir}")


def read_flags(arguments: Sequence[str]) -> tuple[list[str], list[str], list[int]]:
    """The flags that are a run's, the value of each --sweep, and the seeds."""
    given, rest = command_line.parse(arguments, Options)
    # absl keeps only the last value of a flag.
    sweeps = [
        command_line.parse(arguments[at : at + (1 if "=" in one else 2)], Options)[0]["sweep"]
        for at, one in enumerate(arguments)
        if command_line.flag_name(one) == "sweep"
    ]
    return rest, sweeps, command_line.seeds(given["seeds"]) if "seeds" in given else []


if __name__ == "__main__":
    command_line.run_command(main)
