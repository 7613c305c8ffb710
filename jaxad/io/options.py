"""What a user can say about a table where the file itself does not."""

import codecs
import csv
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxad.errors import JaxadError
from jaxad.io.schema import MAX_CHANNELS, Schema, check_channels

NONE = "none"
# If one of these is `none` in training, it is for later tables too.
SWITCHED = ("time_column", "label_column", "name_column", "group_column", "units")
_LISTS = ("ignore", "columns", "na_values", "counters")
_OTHER_COLUMNS = 10  # room for times, labels and indexes, before it is known which they are
_ANSWERS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Settings that settle an ambiguous file. `None` or an empty list means "detect it".

    Attributes:
        encoding: A Python codec, such as `cp1251`.
        delimiter: One character, or `tab`, `space` (any run of blanks), `comma`, `semicolon`.
        decimal: `.` or `,`. The other sign then groups thousands.
        header_row: The line that holds the column names, from 1; 0 or `none` if there is none.
        sheet: A workbook's sheet, by name or by position from 1.
        time_column: The column of times, `DATE,TIME` or `YEAR,MONTH,DAY`, or `none`.
        time_format: A `strptime` format; `s`, `ms`, `us` or `ns` since 1970; or `excel` for days.
        day_first: Whether 01/02/2024 is the first of February.
        label_column: The column of labels, or `none`.
        anomaly_label: The label that means anomalous, or several joined by commas.
        ignore: Columns to leave out; a list, or names joined by commas.
        columns: The only columns to take as channels, in this order.
        na_values: More words that mean "no reading", such as `Bad Input` or `-9999`.
        name_column: In a long table, the columns that name each row's series, or `none`.
        value_column: In a long table, the columns of readings.
        group_column: In a fleet's table, the columns that name each row's machine, or `none`.
        counters: The channels to turn into rates, or `none`.
        sentinels: `none` keeps frequent codes such as -999 as readings.
        units: `none` takes units such as `MiB` and `GiB` off without converting them.
        resample: A step, such as `1min`, to which rows are averaged.
        start: The first time to keep, or the first row from 0 if there are no times.
        stop: The last one. A date alone stands for that whole day.
        exclude: Ranges to leave out, as pairs or as `FROM..TO`, joined by commas.

    Examples:
        >>> ReadOptions(ignore="id, comment").ignore
        ('id', 'comment')
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | str | None = None
    sheet: int | str | None = None
    time_column: str | None = None
    time_format: str | None = None
    day_first: bool | None = None
    label_column: str | None = None
    anomaly_label: str | None = None
    ignore: Sequence[str] = ()
    columns: Sequence[str] = ()
    na_values: Sequence[str] = ()
    name_column: str | None = None
    value_column: str | None = None
    group_column: str | None = None
    counters: Sequence[str] = ()
    sentinels: str | None = None
    units: str | None = None
    resample: Any = None
    start: Any = None
    stop: Any = None
    exclude: Any = ()

    def __post_init__(self) -> None:
        for name, given in vars(self).items():
            given = bool(given) if isinstance(given, np.bool_) else given
            if given is not None or name in (*_LISTS, "exclude"):
                object.__setattr__(self, name, _tidied(name, given))

    def is_off(self, name: str) -> bool:
        """Whether an option was given as `none`."""
        given = getattr(self, name)
        return (",".join(given) if isinstance(given, tuple) else given or "").lower() == NONE

    @property
    def ranged(self) -> bool:
        return bool(self.start or self.stop or self.exclude)

    def check_width(self, width: int, expect: Schema | None) -> None:
        """Refuse a table that has too many columns, before they are read."""
        if not (self.columns or expect) and width > MAX_CHANNELS + _OTHER_COLUMNS:
            check_channels(width - len(self.ignore))

    def without_ranges(self) -> "ReadOptions":
        """These options for a table to score, of which every row is wanted."""
        return replace(self, start=None, stop=None, exclude=())

    def knowing(self, expect: Schema | None) -> "ReadOptions":
        """These options, with the first table's words for no reading and what it turned off."""
        if expect is None:
            return self
        remembered: dict[str, Any] = {
            name: NONE for name in expect.turned_off if name in SWITCHED and not getattr(self, name)
        }
        words = tuple(dict.fromkeys((*self.na_values, *expect.na_values)))
        return replace(self, na_values=words, **remembered)


def _tidied(name: str, given: Any) -> Any:
    """An option in its one form, which can be saved as JSON and given again."""

    def refused(why: str) -> JaxadError:
        return JaxadError(f"--{name}={given} {why}")

    if name in _LISTS:
        given = NONE if given is False else () if given is None else given
        items = _split(str(given)) if isinstance(given, str | int | float) else given
        return tuple(str(item).strip() for item in items if str(item).strip())
    text = (",".join(map(str, given)) if isinstance(given, list | tuple) else str(given)).strip()
    word = text.lower()
    match name:
        case "exclude":
            return _ranges(given)
        case "time_column" | "label_column":
            return text or NONE
        case "sentinels" | "units":
            if word not in ("", "auto", NONE, *_ANSWERS):
                cure = "; name your own codes with --na_values=" * (name == "sentinels")
                raise refused(f"must be none, or left out{cure}")
            return NONE if word == NONE or _ANSWERS.get(word) is False else None
        case "delimiter":
            given = _DELIMITER_NAMES.get(word, given)
            if len(given) != 1 or not given.isascii() or given in '"\r\n':
                raise refused("must be one character, tab or space")
        case "day_first":
            if word not in _ANSWERS:
                raise refused("must be true or false")
            return _ANSWERS[word]
        case "decimal":
            if given not in (".", ","):
                raise refused("must be a point or a comma")
        case "header_row":
            if word != NONE and not word.isdecimal():
                raise refused("must be a line number, or none")
            return 0 if word == NONE else int(word)
        case "encoding":
            try:
                "".encode(given)  # Unlike a lookup, this refuses codecs such as zlib.
            except LookupError:
                raise refused("is not known; try utf-8, utf-16 or cp1252") from None
            return codecs.lookup(given).name
        case _ if name not in ("sheet", "time_format"):
            return text or None
    return given


def _ranges(given: Any) -> tuple[str, ...]:
    """Each range as `FROM..TO`."""
    items = _split(given) if isinstance(given, str) else given or ()
    items = items if isinstance(items, list | tuple) else [items]
    lone = [not isinstance(item, list | tuple) and ".." not in str(item) for item in items]
    if isinstance(given, tuple) and lone == [True, True]:
        items = [given]
    ranges = []
    for item in items:
        if isinstance(item, list | tuple):
            item = "..".join("" if end is None else str(end) for end in item)
        if str(item).count("..") > 1:
            raise JaxadError(f"--exclude={item} must be FROM..TO, or several joined by commas")
        ranges.append(str(item).strip())
    return tuple(filter(None, ranges))


def _split(items: str) -> list[str]:
    """Split at commas, but not at those within double quotes."""
    return next(csv.reader([" ".join(items.splitlines())], skipinitialspace=True), [])
