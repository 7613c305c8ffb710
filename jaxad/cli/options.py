"""The flags of the `jaxad` commands. Importing them imports neither JAX nor pandas."""

import dataclasses

from jaxad.models import METHODS
from jaxad.settings import Settings, setting


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reading(Settings):
    """The fields of `ReadOptions`."""

    time_column: str = setting("", "The column of times, DATE,TIME for a pair, or none.")
    time_format: str = setting("", "A strptime format; s, ms, us or ns since 1970; or excel.")
    day_first: bool = setting(False, "Whether 01/02/2024 is the first of February: true or false.")
    label_column: str = setting("", "The column of labels, or none. Only evaluate uses labels.")
    anomaly_label: str = setting("", "The labels that mean anomalous, separated by commas.")
    ignore: str = setting("", "Columns to leave out, separated by commas.")
    columns: str = setting("", "The only columns to take as channels, separated by commas.")
    na_values: str = setting("", "More words that mean no reading, such as -9999.")
    encoding: str = setting("", "The text's encoding, such as cp1251.")
    delimiter: str = setting("", "One character, or tab, space, comma or semicolon.")
    decimal: str = setting("", "The decimal sign: a point or a comma.")
    header_row: str = setting("", "The line that holds the column names, from 1, or none.")
    sheet: str = setting("", "A workbook's sheet, by name or by position from 1.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Fitting(Settings):
    """What to train, and where to put it."""

    out: str = setting("", "The folder to save the detector in. It may replace a detector.")
    model: str = setting("auto", f"The method. One of: {', '.join(METHODS)}.")
    seed: int = setting(0, "Fixes every random choice.")
    scored: str = setting("", "The channels that count towards the score. Empty is all.")
    start_from: str = setting("", "A saved detector to train further, in place of a new one.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sensitivity(Settings):
    """How to judge rows, in place of what was saved."""

    risk: str = setting("", "Share of normal rows expected to alarm, such as 1e-4 or 1e-3,1e-5.")
    scored: str = setting("", "The channels that count towards the score. Empty is all.")
    adaptive: bool = setting(False, "Let the threshold go on learning from normal rows, by SPOT.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Output(Settings):
    """Where results go."""

    out: str = setting("", "The file to write. Empty is standard output.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Merging(Settings):
    """How alarms become intervals."""

    gap: int = setting(0, "Join alarms with at most this many quiet rows between them.", minimum=0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Evaluation(Settings):
    """How to measure."""

    buffer: int = setting(100, "The largest buffer of VUS, in rows.", minimum=0, maximum=10_000)
    json: bool = setting(False, "Print JSON in place of tables.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Page(Settings):
    """Where the report goes."""

    out: str = setting("report.html", "The file to write, or - for standard output.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Example(Settings):
    """Where the example goes."""

    out: str = setting(".", "The folder to write train.csv and test.csv in.")
