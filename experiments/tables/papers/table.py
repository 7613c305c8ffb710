"""What a results table is: rows that name runs, and columns that name metrics."""

import dataclasses
import enum
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from experiments.tables.runs.identity import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NOT_RUN, NO_DATA, NO_METHOD, UNDEFINED = "not run", "no data", "not in jaxad", "n/a"
REDUCED, PARTIAL = "†", "‡"
ABOVE, BELOW = "↑", "↓"  # significantly so, against the first row of a comparison

DATASET_NAMES = {"swat": "SWaT", "neurips_ts": "NeurIPS-TS"}
METHOD_NAMES = {
    "iforest": "IF",
    "omni_anomaly": "OmniAnomaly",
    "tranad": "TranAD",
    "tranad_released": "TranAD, official",
    "anomaly_transformer": "Anomaly Transformer",
}


def dataset_name(dataset: str) -> str:
    """As the papers print it."""
    return DATASET_NAMES.get(dataset, dataset.upper())


def method_name(model: str) -> str:
    """As the papers print it."""
    return METHOD_NAMES.get(model, model.upper().replace("_", "-"))


class Priority(enum.IntEnum):
    """The order in which a rerun makes the runs."""

    OFFICIAL = enum.auto()  # TranAD's published cells
    HEADLINE = enum.auto()
    WALK = enum.auto()
    CHEAP = enum.auto()  # the controls and the cheap methods
    MAIN = enum.auto()  # the papers' methods on whole data sets
    DETECTION = enum.auto()  # the papers' main tables, with their baselines
    ABLATION = enum.auto()
    STUDY = enum.auto()


class Cell(NamedTuple):
    """A number, or the `state` that says why there is none. With neither, it is blank."""

    value: float | None = None
    spread: float | None = None  # as shown: over the seeds, or over the data sets of an average
    marks: str = ""
    state: str = ""
    style: str = ".3f"
    best: bool = False  # it is set in bold
    # By these, claims are tested: each seed's value, and each entity's mean over the seeds.
    by_seed: tuple[float, ...] = ()
    by_entity: Mapping[tuple[str, str], float] = {}  # by data set and entity
    rule: tuple[object, ...] = ()  # the pooling and threshold, which its rivals must share

    def __str__(self) -> str:
        if self.value is None:
            return self.state
        spread = "" if self.spread is None else f" ± {self.spread:{self.style}}"
        return f"{self.value:{self.style}}{spread}{self.marks}"


class Row(NamedTuple):
    """Runs that differ in their seeds, or that cover several data sets and are averaged."""

    group: str
    label: str
    runs: tuple[Run, ...]
    printed: tuple[str, str] | None = None  # the data set and method in the paper's table
    entity: str = ""  # if given, the row shows this entity alone
    f1: str = "paper.f1"  # the metric that this row shows in the columns of the paper's F1
    priority: Priority | None = None  # in place of the table's


class Column(NamedTuple):
    """`metric` is a dotted path in a stored run or, given the paper's `tables`, their metric."""

    title: str
    metric: str
    tables: tuple[str, ...] = ()
    style: str = ".3f"
    in_docs: bool = True  # the docs' pages leave some out, to stay narrow


class Line(NamedTuple):
    """A row with its cells, by the columns' titles."""

    row: Row
    cells: dict[str, Cell]
    state: str  # why it has no result of ours, if it has none
    entities: str
    seeds: str
    machines: tuple[str, ...]


class Missing(Exception):
    """A claim cannot be tested. The argument says why, and is empty if it does not apply."""


# The cells of a group's rows, by label and title.
Group = Mapping[str, Mapping[str, Cell]]


class Wording(NamedTuple):
    """The parts of a sentence that gives a claim's outcomes."""

    opening: str  # such as "By AUC-PR"
    subject: str
    yes: str  # such as "beats both controls"
    no: str


class Claim(NamedTuple):
    """`test` gives the claim's outcome in one group of the table's rows."""

    text: str
    test: Callable[[Group], str]
    against_controls: bool = False  # so its runs should have the controls' result on each entity
    wording: Wording | None = None  # with one, it is among the findings that open the page

    def finding(self, opening: str, subject: str, yes: str, no: str) -> "Claim":
        """This claim, as a finding that opens the page."""
        return self._replace(wording=Wording(opening, subject, yes, no))


@dataclasses.dataclass(frozen=True)
class Table:
    """A table or a figure of a paper."""

    paper: str
    name: str
    title: str
    note: str
    rows: Sequence[Row]
    columns: Sequence[Column]
    claims: Sequence[Claim] = ()
    plot: "Callable[[Sequence[Line]], Figure] | None" = None
    derive: Callable[[Sequence[Line]], list[Line]] | None = None  # makes the lines that are shown
    explain: Callable[[Sequence[Line]], list[str]] | None = None  # says what the lines show
    summary: Callable[[Sequence[Line]], list[str]] | None = None  # findings that open the page
    priority: Priority = Priority.STUDY
    same_entities: bool = True  # a run that lacked entities which another row had is not shown


def by_group(lines: Sequence[Line]) -> dict[str, list[Line]]:
    """The lines of each group, in their order."""
    groups: dict[str, list[Line]] = {}
    for line in lines:
        groups.setdefault(line.row.group, []).append(line)
    return groups
