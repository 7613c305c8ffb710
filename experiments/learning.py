"""Show whether TranAD learns: its error on held-out training rows, over the training mean's.

  python -m experiments.learning [--dataset=smd] [--entities=machine-2-1] [--name=value ...]

Each model trains on the first four fifths of an entity's training rows, and is measured on the
last fifth by its mean squared error. A ratio near 1 is a model that has learnt nothing. No test row
or label is used. Any setting of `tranad` is a flag too, such as --learning_rate=0.01; it applies
to that model alone.
"""

import dataclasses
from collections.abc import Sequence

import pandas as pd

from experiments.runner import command_line
from jaxad import runtime
from jaxad.data.datasets import load_dataset
from jaxad.data.series import Entity
from jaxad.errors import JaxadError
from jaxad.models import Method, make_method, method_class
from jaxad.pipeline.fit import fit
from jaxad.pipeline.online import series_errors
from jaxad.settings import Settings, setting


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Settings):
    """The data to measure on."""

    dataset: str = setting("smd", "The data set, or your own folder.")
    entities: str = setting("", "Entities, separated by commas. By default all that are here.")
    data_dir: str = setting("", "The data folder. By default JAXAD_DATA, else the cache folder.")
    seed: int = setting(0, "The seed.", minimum=0)


def held_out_errors(method: Method, entities: Sequence[Entity], seed: int) -> pd.DataFrame:
    """Each entity's mean error on the rows that `method` holds out, and its epochs of training."""
    models = fit(method, {entity.name: [entity.train] for entity in entities}, seed).models
    rows = {}
    for entity in entities:
        model, held_out = models[entity.name], max(1, round(method.validation * len(entity.train)))
        errors = series_errors(model, entity.train[-held_out - method.lead :])[-held_out:]
        rows[entity.name] = {"error": errors.mean(dtype=float), "epochs": model.epochs}
    return pd.DataFrame.from_dict(rows, orient="index")


def compare(tranad: Method, entities: Sequence[Entity], seed: int) -> pd.DataFrame:
    """The mean's error for each entity, and both TranADs' errors as multiples of it."""
    if not tranad.validation:
        raise JaxadError("no rows are held out to measure on: set validation above 0")
    shared = {"validation": tranad.validation, "scaling": tranad.scaling}
    mean = held_out_errors(make_method("mean", **shared), entities, seed)
    released = held_out_errors(make_method("tranad_released", **shared), entities, seed)
    paper = held_out_errors(tranad, entities, seed)
    # Where the training rows are constant, the mean is exact and there is nothing to learn.
    baseline = mean["error"].where(mean["error"] > 0)
    return pd.DataFrame(
        {
            "mean's error": mean["error"],
            "tranad_released / mean": released["error"] / baseline,
            "tranad / mean": paper["error"] / baseline,
            "tranad's epochs": paper["epochs"],
        }
    )


def main(arguments: list[str]) -> None:
    """Print the comparison that the flags describe."""
    tranad = method_class("tranad")
    if (given := command_line.read(arguments, __doc__, Options, tranad)) is None:
        return
    options = command_line.build(Options, given)
    runtime.configure()
    names = command_line.names(options.entities) or None
    dataset = load_dataset(options.dataset, options.data_dir or None, names)
    command_line.introduce(dataset)
    results = compare(command_line.build(tranad, given), dataset.entities, options.seed)
    results.loc["median"] = results.median()
    print(results.to_string(float_format="{:.3g}".format, na_rep="-"))


if __name__ == "__main__":
    command_line.run_command(main)
