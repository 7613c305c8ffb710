"""The flags of the `jaxad` commands. Importing them imports neither JAX nor pandas."""

import dataclasses

from jaxad.models import METHODS
from jaxad.settings import Settings, setting

_DIRECTIONS = ("both", "up", "down")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reading(Settings):
    """The fields of `ReadOptions`."""

    time_column: str = setting(
        "", "The column of times; several, as in DATE,TIME or YEAR,MONTH,DAY,HOUR; or none."
    )
    time_format: str = setting("", "A strptime format; s, ms, us or ns since 1970; or excel.")
    day_first: bool = setting(False, "Whether 01/02/2024 is the first of February: true or false.")
    label_column: str = setting("", "The column of labels, or none. Only evaluate uses labels.")
    anomaly_label: str = setting("", "The labels that mean anomalous, separated by commas.")
    ignore: str = setting("", "Columns or series to leave out, separated by commas.")
    columns: str = setting("", "The only columns to take as channels, separated by commas.")
    na_values: str = setting("", "More words that mean no reading, such as -9999.")
    encoding: str = setting("", "The text's encoding, such as cp1251. A byte-order mark wins.")
    delimiter: str = setting("", "One character, or tab, space, comma or semicolon.")
    decimal: str = setting("", "The decimal sign: a point or a comma.")
    header_row: str = setting("", "The line that holds the column names, from 1, or none.")
    sheet: str = setting("", "A workbook's sheet, by name or by position from 1.")
    name_column: str = setting("", "In a long table, the columns that name the series, or none.")
    value_column: str = setting("", "In a long table, the column of readings.")
    group_column: str = setting("", "In a fleet's table, the column of machines or units, or none.")
    counters: str = setting("", "The running totals to turn into rates, with commas, or none.")
    sentinels: str = setting("", "none keeps frequent codes such as -999 as readings.")
    units: str = setting("", "none takes units such as MiB and GiB off without converting them.")
    resample: str = setting(
        "", "A step, such as 1min, to which rows are averaged. States keep their last value."
    )
    start: str = setting("", "The first time to keep, or the first row from 0 without times.")
    stop: str = setting("", "The last one to keep. A date alone stands for that whole day.")
    exclude: str = setting(
        "", "Ranges to leave out, as FROM..TO with both ends, separated by commas."
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Fitting(Settings):
    """What to train, and where to put it."""

    out: str = setting("", "The folder to save the detector in. It may replace a detector.")
    model: str = setting("auto", f"The method. One of: {', '.join(METHODS)}.")
    seed: int = setting(0, "Fixes every random choice.")
    scored: str = setting("", "The channels that count towards the score. Empty is all.")
    start_from: str = setting("", "A saved detector to train further, in place of a new one.")
    normal: str = setting("", "Ranges that are healthy however they look: FROM..TO, with commas.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sensitivity(Settings):
    """Scoring settings, in place of those that were saved."""

    risk: str = setting("", "Share of normal rows expected to alarm, such as 1e-4 or 1e-3,1e-5.")
    scored: str = setting("", "The channels that count towards the score. Empty is all.")
    adaptive: bool = setting(
        False,
        "Let the threshold go on learning from normal rows, by SPOT. score and stream then"
        " print it. It suits a steady system, and is no substitute for --follow_drift.",
    )
    follow_drift: bool = setting(
        False,
        "Accept a lasting change as the new normal. Unless given it is as fitted: on for auto, and"
        " off for the others. --nofollow_drift keeps a lasting fault alarming.",
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Alarms(Settings):
    """Which threshold crossings are alarms."""

    direction: str = setting(
        "both", "Alarm only on readings that are too high or too low.", choices=_DIRECTIONS
    )
    min_rows: int = setting(1, "The fewest rows that an interval of alarms must have.", minimum=1)
    min_change: str = setting(
        "", "The least change that alarms, for all channels or by name: latency=5,errors=10%."
    )
    missing: bool = setting(False, "Raise an alarm where rows are missing.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Explaining(Settings):
    """What is said about an alarm."""

    explain: bool = setting(False, "Add the first channel's direction, value and expected range.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Resuming(Settings):
    """Where a series is carried on from."""

    state: str = setting("", "A file in which to keep the state, so that the next call carries on.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Watching(Settings):
    """What `watch` asks, and where its findings go."""

    prometheus: str = setting(
        "", "The server's URL, with any USER:PASSWORD@. Or set PROMETHEUS_URL."
    )
    query: str = setting("", "The series to watch, in PromQL.")
    token_file: str = setting("", "A file that holds a bearer token for the server.")
    ca_file: str = setting(
        "", "For HTTPS: the PEM certificates to trust, in place of the system's."
    )
    listen: str = setting("127.0.0.1:9300", "Where to serve /metrics, as PORT or HOST:PORT.")
    step: str = setting(
        "", "The time between rows. Unless given, it is training's, or 1m for --fit."
    )
    delay: str = setting(
        "", "The time that samples get to arrive. Unless given, two steps or 30s if less."
    )
    fit: str = setting("", "If MODEL does not exist, learn it from this much history, such as 7d.")
    model: str = setting("auto", "The method that --fit learns, with its default settings.")
    refit: str = setting("", "Keep training again on this much history. It implies --fit.")
    refit_every: str = setting(
        "", "The time between those fits: a seventh of --refit unless given."
    )
    start: str = setting("", "With no state, the time to score from. Unless given, 256 steps ago.")
    out: str = setting("", "A CSV file to add each scored row to, or - for standard output.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Series(Settings):
    """The fields of `ReadOptions` that apply to Prometheus' series."""

    group_column: str = setting("", "For --fit: a label, such as instance, that makes a fleet.")
    counters: str = setting("", "For --fit: the totals to turn into rates, with commas, or none.")
    sentinels: str = setting("", "For --fit: none keeps frequent codes such as -999 as readings.")
    ignore: str = setting("", "For --fit: channels to leave out, separated by commas.")
    columns: str = setting("", "For --fit: the only channels to take, separated by commas.")
    resample: str = setting("", "A step, such as 5min, to which rows are averaged.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scanning(Settings):
    """What `scan` takes besides the flags of `detect`."""

    report: str = setting("", "An HTML report to write as well.")
    seed: int = setting(0, "Fixes every random choice.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Output(Settings):
    """Where results go."""

    out: str = setting("", "The file to write. Empty is standard output.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Merging(Settings):
    """How alarms become intervals."""

    gap: int = setting(0, "Join alarms with at most this many quiet rows between them.", minimum=0)
    incidents: bool = setting(False, "Add each one's lasting id, status, kind and first channel.")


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
