"""Train a method on a data set, and print its result beside the paper's and two controls'.

  python -m experiments.run --flagfile=usad_msl.flags [--name=value ...]
  python -m experiments.run --model=NAME --dataset=NAME [--name=value ...]

A flagfile that is not a path is looked up among the packaged ones, and later flags win. Every
setting of the method is a flag too, such as --epochs, --batch_size and --window; --helpfull with a
--model lists them. Run the same command again to resume an interrupted run.
"""

import time

from experiments.runner import command_line, format1
from experiments.runner.config import GENERAL, Experiment, read_config
from experiments.runner.display import results_table
from jaxad import runtime
from jaxad.models import import_method


def main(arguments: list[str], only_run: bool = False) -> None:
    """Run the experiment that the flags describe.

    JAX's platform lasts as long as the process, so only its `only_run` may keep to the CPU.
    """
    began = time.perf_counter()
    if command_line.wants_help(arguments):
        print(f"{__doc__}\n{command_line.describe(*GENERAL)}")
        return
    flags = command_line.expand(arguments)
    if "--helpfull" in flags:
        model = command_line.parse(flags, Experiment)[0].get("model", "usad")
        print(f"Settings of {model}:\n{command_line.describe(import_method(model))}")
        return
    config = read_config(flags)
    for text in config.notes:
        command_line.note(f"note: {text}")
    runtime.configure(config.placement.devices)
    if only_run:
        runtime.choose_platform(config.experiment.model)
    config.hosts.join()

    from experiments.runner.experiment import run_experiment  # slow, and not needed for the help

    if outcome := run_experiment(config, began, format1.old_meaning(arguments)):
        results, out_dir = outcome
        print(results_table(results))
        command_line.note(f"Results, scores and plots are in {out_dir}")


if __name__ == "__main__":
    command_line.run_command(lambda arguments: main(arguments, only_run=True))
