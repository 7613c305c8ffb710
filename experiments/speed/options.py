"""The benchmark's settings, workloads and PyTorch styles. Importing them imports no framework."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxad.settings import Settings, setting


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Settings):
    """What to time, and how often."""

    models: str = setting(
        "usad,tranad_released,tranad,anomaly_transformer",
        "Methods, separated by commas. Name your own as package.module:Class.",
    )
    dataset: str = setting("msl", "The data set, or your own folder. synthetic needs no download.")
    entities: str = setting("", "Names with commas, or all. Empty is those at hand, if any.")
    repeats: int = setting(3, "How often each is timed, in turns.", minimum=1, maximum=1000)
    turn_seconds: float = setting(
        3.0, "Within a turn, repeat a task for at least this long, and take the mean.", minimum=0
    )
    plain_repeats: int = setting(
        0, "Time plain PyTorch, which is slow, only this often. 0 is as the others.", minimum=0
    )
    checkout: str = setting(
        "", "The folder of another checkout of jaxad, to run and time in the same turns."
    )
    target: str = setting(
        "",
        "Compile for this GPU, which need not be there, and count in place of timing.",
        choices=("", "h100"),
    )
    peers: bool = setting(True, "Also time the PyTorch references, plain and tuned.")
    compile_peers: bool = setting(True, "Try torch.compile, which takes minutes and a compiler.")
    product_size: int = setting(
        2048, "Size of the matrices whose product sets the peak rate.", minimum=1, maximum=32_768
    )
    data_dir: str = setting("", "The data sets' folder. Empty is JAXAD_DATA, or else the cache.")
    out_dir: str = setting(
        "", "The results' folder. Empty is one under runs/, named after the flags."
    )


class Style(NamedTuple):
    """`processes` processes of `threads` threads each, which take their entities in turn or
    `together`."""

    tuned: bool
    processes: int
    threads: int
    compiled: bool = False
    together: bool = False

    def __str__(self) -> str:
        cores = f"{self.processes} processes" if self.processes > 1 else f"{self.threads} threads"
        return cores + ", entities together" * self.together + ", torch.compile" * self.compiled


def plain_style(cores: int, gpus: int) -> Style:
    """One process with a thread on each core, or one process for each GPU that jaxad has."""
    processes = max(1, gpus)
    return Style(False, processes, max(1, cores // processes))


def tuned_styles(cores: int, gpus: int, compiling: bool, light: bool = False) -> list[Style]:
    """The tuned candidates: one process, or one for each core or GPU, and compiled or not.

    On GPUs, each also takes the entities together. On a CPU that can pay only for a `light` model,
    and only uncompiled, since a compiled program goes on working for entities that have finished.
    """
    many = gpus or cores
    one_each = (many, max(1, cores // many))
    styles = [
        Style(True, processes, threads, compiled, together)
        for processes, threads in sorted({(1, cores), one_each})
        for together in ((False, True) if gpus else (False,))
        for compiled in ((False, True) if compiling else (False,))
    ]
    if light and not gpus:
        styles.append(Style(True, *one_each, together=True))
    return styles


if TYPE_CHECKING:
    from jaxad.data.scaling import Values


class Workload(NamedTuple):
    """One method on one data set. A system is what one model covers, in its own units."""

    model: str
    settings: dict[str, Any]
    systems: "dict[str, tuple[Values, Values]]"  # training rows and test rows

    @property
    def test_rows(self) -> int:
        """The rows that one pass of scoring covers."""
        return sum(len(test) for _, test in self.systems.values())
