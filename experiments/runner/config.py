"""What an experiment is, and how it is read from flags."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from experiments.runner import command_line
from experiments.runner.hosts import Hosts
from experiments.runner.own_code import code_hash
from experiments.runner.protocols import OFFICIAL_LEVELS, PROTOCOLS, default_protocol
from jaxad.data.datasets.registry import DATASETS, canonical_name
from jaxad.errors import JaxadError
from jaxad.models import METHODS, import_method, make_method, method_class
from jaxad.settings import Settings, setting, suggestion
from jaxad.training.options import Placement

if TYPE_CHECKING:
    from jaxad.models.base.method import Method


@dataclasses.dataclass(frozen=True, kw_only=True)
class Experiment(Settings):
    """The choices that decide a result, besides the method's own settings."""

    model: str = setting(
        "", f"The method: {', '.join(METHODS)}, or your own as package.module:Class."
    )
    dataset: str = setting("", f"Your own data set's folder, or one of: {', '.join(DATASETS)}.")
    entities: str = setting("", "Names with commas, or all. Empty is those at hand, if any.")
    seed: int = setting(0, "Decides the first weights, the order of windows and dropout.")
    downsample: int = setting(
        1, "Replace each block of this many rows with its median.", minimum=1, maximum=100_000
    )
    score_every_row: bool = setting(
        False, "Down-sample the training rows only, and score each original test row."
    )
    pooled: bool = setting(
        False, "Lay the entities end to end and train one model. On for anomaly_transformer."
    )
    protocol: str = setting(
        "",
        "Whose way of measuring to report beside the plain metrics. Empty is the model's paper's.",
        choices=("", *PROTOCOLS),
    )
    convention: str = setting(
        "standard",
        "Whose splits and labels to use. TranAD's READ TEST ROWS: it trains on NAB's and MBA's.",
        choices=("standard", "tranad"),
    )
    buffer: int = setting(100, "The largest buffer of VUS, in rows.", minimum=0, maximum=10_000)
    listed_buffers: bool = setting(
        False,
        "Take each series' buffer from TSB-AD-M's list. On for tsb_ad_53 without --buffer.",
    )
    train_share: float = setting(
        1.0,
        "Train on one stretch with this share of the rows, and two windows at least.",
        above=0,
        maximum=1,
    )
    train_stretch: str = setting(
        "random", "Where that stretch lies in the training rows.", choices=("random", "middle")
    )
    train_noise: float = setting(
        0.0,
        "Share of the training rows that get Gaussian noise: 0.3, in channels scaled from 0 to 1.",
        minimum=0,
        maximum=1,
    )

    data_scaling: str = setting(
        "",
        "Scale by all the training rows in this way, in place of the method's. minmax_epsilon adds"
        " 1e-4 to each range, and so multiplies a constant channel by 10,000.",
        choices=("", "minmax", "minmax_epsilon", "none"),
    )
    scale_on_test: bool = setting(False, "Fit the scaling on both parts. READS TEST ROWS.")
    lag_scores: bool = setting(
        False, "Repeat the first row and drop the last, so that scores lag the labels by one."
    )
    threshold_on_test: bool = setting(
        False,
        "With --protocol=tranad_released, take the threshold as TranAD's official code does, from"
        " the training and the test scores. READS TEST ROWS.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        # A setting that has no effect takes its default, so that equal runs have equal settings.
        if self.downsample == 1:
            object.__setattr__(self, "score_every_row", False)
        if self.train_share == 1:
            object.__setattr__(self, "train_stretch", "random")
        if self.dataset != "tsb_ad_53":
            object.__setattr__(self, "listed_buffers", False)
        if self.data_scaling == "none":
            object.__setattr__(self, "scale_on_test", False)
        if self.protocol != "tranad_released" or self.dataset not in OFFICIAL_LEVELS:
            object.__setattr__(self, "threshold_on_test", False)

    @property
    def test_downsample(self) -> int:
        """The rate at which the test rows are down-sampled."""
        return 1 if self.score_every_row else self.downsample

    def reads_test_rows(self) -> dict[str, str]:
        """Each flag that is on and lets test rows into a step before scoring, with what it does."""
        found = {}
        if self.convention == "tranad" and self.dataset in ("nab", "mba"):
            found["--convention=tranad"] = "the model is trained on them"
        if self.scale_on_test:
            found["--scale_on_test"] = "the scaling is fitted on them too"
        if self.threshold_on_test:
            found["--threshold_on_test"] = "their scores move the protocol's threshold"
        return found

    def entity_names(self) -> list[str] | None:
        """The entities asked for, or None for all."""
        return command_line.names(self.entities) or None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Files(Settings):
    """Where an experiment reads and writes."""

    data_dir: str = setting("", "The data sets' folder. Empty is JAXAD_DATA, or else the cache.")
    out_dir: str = setting(
        "", "The results' folder. Empty is one under runs/, named after the settings."
    )
    checkpoint_seconds: float = setting(
        15.0, "Save a checkpoint after an epoch if the last is this old.", minimum=0
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reporting(Settings):
    """What else an experiment reports, with the same weights."""

    also: str = setting(
        "",
        "Other protocols or scoring settings to report on, without training again."
        " Join settings with + and variants with commas: protocol=tranad,risk=0.01+alpha=0.9",
    )
    pictures: bool = setting(True, "Draw the scores and, for a transformer, its attention.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Training(Settings):
    """The method's settings that any command may carry. Each method has its own defaults."""

    epochs: int = setting(0, "Passes over the training windows.")
    batch_size: int = setting(0, "Windows in one update.")


GENERAL = (Experiment, Reporting, Files, Placement, Hosts)
# The settings of an experiment that can change without training again.
MEASURING = ("protocol", "threshold_on_test")
# The settings of a method that decide its threshold and leave its ranking of the rows alone.
THRESHOLD_SETTINGS = ("threshold_rule", "risk", "tail_level", "per_channel")


class Config(NamedTuple):
    """Everything that the flags said."""

    experiment: Experiment
    method: "Method"
    files: Files
    placement: Placement
    hosts: Hosts
    also: tuple[dict[str, Any], ...] = ()
    pictures: bool = True
    notes: tuple[str, ...] = ()  # on flags that were given and have no effect

    def variants(self) -> list[dict[str, Any]]:
        """The changes to the scoring settings and the protocol that are reported on too."""
        # A paper's trade-offs are those of its own score, and each would fit `auto` again.
        own = self.method.trade_offs() if self.method.postprocess == "none" else []
        return [*own, *(changes for changes in self.also if changes not in own)]

    def varied(self, variant: dict[str, Any]) -> "Config":
        """This configuration with one variant's changes."""
        measuring = {name: variant[name] for name in MEASURING if name in variant}
        return self._replace(
            experiment=dataclasses.replace(self.experiment, **measuring),
            method=make_method(self.method, **scoring_changes(variant)),
        )

    def deciding(self) -> dict[str, Any]:
        """The settings that a result depends on. For a user's own method, so does its code."""
        settings = dataclasses.asdict(self.experiment) | dataclasses.asdict(self.method)
        if self.experiment.model not in METHODS:
            module = self.experiment.model.partition(":")[0]
            settings["code_hash"] = code_hash(type(self.method), module)  # type: ignore[arg-type]
        return settings


def scoring_changes(variant: dict[str, Any]) -> dict[str, Any]:
    """Those of a variant's changes that are to the method's settings."""
    return {name: value for name, value in variant.items() if name not in MEASURING}


def read_config(arguments: Sequence[str]) -> Config:
    """Turn flags, with their flagfiles already expanded, into a checked configuration."""
    given, rest = command_line.parse(arguments, *GENERAL)
    if not given.get("model") or not given.get("dataset"):
        command_line.refuse(_mistyped(rest, "model", "dataset", "flagfile"), *GENERAL)
        raise JaxadError("give --model and --dataset, or a flagfile: --flagfile=usad_msl.flags")
    model, dataset = given["model"], canonical_name(given["dataset"])
    cls = import_method(model)
    settings, rest = command_line.parse(rest, cls, Training)
    # A flagfile written for one model may be run with another, which lacks some of its settings.
    replaced = [
        method_class(name) for name in _models_named(arguments) if name in METHODS and name != model
    ]
    unused, rest = command_line.parse(rest, *replaced)
    command_line.refuse(rest, *GENERAL, cls, context=f" for {model}")
    notes = [f"{model} has no use for --{', --'.join(unused)}"] if unused else []
    usual = {"pooled": model == "anomaly_transformer", "listed_buffers": "buffer" not in given}
    given = usual | given | {"dataset": dataset}
    given["protocol"] = given.get("protocol") or default_protocol(model)
    experiment, reporting, files, placement, hosts = (
        command_line.build(cls, given) for cls in GENERAL
    )
    method = make_method(model if model in METHODS else cls, **settings)
    if getattr(method, "epochs", None) == 0:  # which is for weights from elsewhere
        raise JaxadError("epochs must be at least 1 in an experiment, not 0")
    also = tuple(_variant(text, method) for text in command_line.names(reporting.also))
    if given.get("threshold_on_test") and not experiment.threshold_on_test:
        notes.append(
            "--threshold_on_test is off: it needs --protocol=tranad_released and a data set of"
            " TranAD's paper"
        )
    config = Config(
        experiment, method, files, placement, hosts, also, reporting.pictures, tuple(notes)
    )
    config.deciding()  # hashes a user's code now, before an edit can come between
    return config


def _variant(text: str, method: "Method") -> dict[str, Any]:
    flags = [f"--{part.strip()}" for part in text.split("+")]
    changes, rest = command_line.parse(flags, type(method), Experiment)
    allowed = (*MEASURING, *method.scoring_settings)
    if rest or not set(changes) <= set(allowed) or "" in changes.values():
        raise JaxadError(f"--also cannot take {text!r}: give name=value for {', '.join(allowed)}")
    # Building both checks the values now, and not after the training.
    command_line.build(Experiment, changes)
    command_line.build(type(method), dataclasses.asdict(method) | changes)
    return changes


def _models_named(arguments: Sequence[str]) -> list[str]:
    return [text.partition("=")[2] for text in arguments if text.startswith("--model=")]


def _mistyped(rest: Sequence[str], *wanted: str) -> list[str]:
    """The arguments that are not flags, or that look like one of the `wanted` ones."""
    return [
        argument
        for argument in rest
        if argument.endswith(".flags")
        or "?" in suggestion(command_line.flag_name(argument) or "", wanted)
    ]
