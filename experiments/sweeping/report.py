"""Choosing a sweep's best setting, and what it writes and prints."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from experiments.sweeping.grid import Member
from experiments.sweeping.running import Result
from jaxad.cli.console import aligned, counted
from jaxad.cli.csv_cells import csv_text

_METRICS = {"auc_pr": "AUC-PR", "vus_pr": "VUS-PR", "auc_roc": "AUC-ROC", "f1": "F1"}
_CONTROLS = ("random", "mean")


class Setting(NamedTuple):
    """One combination of the swept values, with a member and a result for each seed."""

    members: list[Member]
    results: list[Result]

    @property
    def name(self) -> str:
        """Such as "learning_rate=0.01 latent=8"."""
        swept = self.members[0].swept
        return " ".join(f"{name}={value}" for name, value in swept.items()) or "as given"

    @property
    def validation_loss(self) -> float:
        """The mean over seeds and entities. It is infinite if any diverged."""
        if any(result["diverged"] for result in self.results):
            return math.inf
        return float(np.mean([result["validation_loss"] for result in self.results]))


def by_setting(members: Sequence[Member], results: Sequence[Result]) -> list[Setting]:
    """The members and their results, with the seeds of a setting together."""
    found: dict[tuple[Any, ...], Setting] = {}
    for member, result in zip(members, results, strict=True):
        setting = found.setdefault(tuple(member.swept.values()), Setting([], []))
        setting.members.append(member)
        setting.results.append(result)
    return list(found.values())


def choose(settings: Sequence[Setting]) -> Setting | None:
    """The setting with the lowest validation loss, or None if all diverged."""
    best = min(settings, key=lambda setting: setting.validation_loss)
    return best if math.isfinite(best.validation_loss) else None


def results_csv(settings: Sequence[Setting], best: Setting | None) -> str:
    """A row for each setting and seed, with the controls in columns of their own."""
    prefixes = ("", *(f"{control}_" for control in _CONTROLS))
    header = [*settings[0].members[0].swept, "seed", "validation_loss", "chosen", "diverged"]
    rows: list[list[Any]] = [header + [prefix + name for prefix in prefixes for name in _METRICS]]
    for setting in settings:
        for member, result in zip(*setting, strict=True):
            facts = [result["validation_loss"], setting is best, result["diverged"]]
            metrics = [x for who in ("", *_CONTROLS) for x in _metrics(result, who)]
            rows.append([*member.cells, *facts, *metrics])
    return csv_text(rows)


def best_flags(best: Setting) -> str:
    """A flagfile with which experiments.run repeats the chosen setting's first seed."""
    config = best.members[0].config
    settings = config.deciding()
    settings.pop("code_hash", None)
    if config.files.data_dir:
        settings["data_dir"] = config.files.data_dir
    lines = [f"# The sweep's lowest validation loss, {best.validation_loss:.6g}: {best.name}"]
    return "\n".join(lines + [f"--{name}={value}" for name, value in settings.items()]) + "\n"


def table(settings: Sequence[Setting], best: Setting) -> str:
    """Each setting's means over the seeds, above the chosen one's controls."""
    rows = [["", "validation loss", "|", *_METRICS.values()]]
    for setting in settings:
        loss = setting.validation_loss
        shown = f"{loss:.5g}" if math.isfinite(loss) else "diverged"
        rows.append([f"{'*' if setting is best else ' '} {setting.name}", shown, "|"])
        rows[-1] += _means(setting, "")
    rows += [[f"  {control}", "-", "|", *_means(best, control)] for control in _CONTROLS]
    experiment = best.members[0].config.experiment
    seeds = counted(len(best.members), "seed")
    lines = [f"{experiment.model} on {experiment.dataset}, mean of {seeds}", "", *aligned(rows), ""]
    lines.append("* has the lowest loss on held-out training rows. Test labels had no say in that.")
    if sum(setting.validation_loss == best.validation_loss for setting in settings) > 1:
        lines.append("Others tie with it exactly, so the loss cannot tell those apart.")
    lines.append(
        "The controls use no model: random scores, and the distance from the training mean."
    )
    for flag, effect in experiment.reads_test_rows().items():
        lines.append(f"READS TEST ROWS: with {flag}, {effect}.")
    return "\n".join(lines)


def timing_line(timing: Mapping[str, Any], members: int) -> str:
    """Where the time went."""
    return (
        f"Trained {timing['trained']} of {counted(members, 'member')} with"
        f" {counted(timing['compilations'], 'compilation')}: {timing['compile_s']:.1f} s compiling,"
        f" {timing['training_s']:.1f} s training, {timing['scoring_s']:.1f} s scoring,"
        f"\n{timing['measuring_s']:.1f} s on metrics and controls;"
        f" {timing['total_s']:.1f} s in all."
    )


def _metrics(result: Result, control: str) -> list[float | None]:
    summary = result.get("summary", {})
    return [(summary.get(control, {}) if control else summary).get(name) for name in _METRICS]


def _means(setting: Setting, control: str) -> list[str]:
    values = np.array([_metrics(result, control) for result in setting.results], float)
    return ["-" if math.isnan(mean) else f"{mean:.3f}" for mean in values.mean(axis=0)]
