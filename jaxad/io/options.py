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
            if isinstance(given, np.bool_):
                self._set(name, bool(given))
        for name in ("ignore", "columns", "na_values", "counters"):
            given = NONE if getattr(self, name) is False else getattr(self, name)
            given = str(given) if isinstance(given, int | float) else given
            items = _split(given) if isinstance(given, str) else () if given is None else given
            self._set(name, tuple(str(item).strip() for item in items if str(item).strip()))
        for name in ("time_column", "label_column", "anomaly_label"):
            if getattr(self, name) is not None:
                self._set(
                    name, str(getattr(self, name)).strip() or NONE * (name != "anomaly_label")
                )
        self._tidy_reshaping()
        if self.delimiter is not None:
            delimiter = _DELIMITER_NAMES.get(self.delimiter.lower(), self.delimiter)
            if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
                raise JaxadError(f"--delimiter={delimiter} must be one character, tab or space")
            self._set("delimiter", delimiter)
        if self.day_first not in (None, True, False):
            if (answer := _ANSWERS.get(str(self.day_first).lower())) is None:
                raise JaxadError(f"--day_first={self.day_first} must be true or false")
            self._set("day_first", answer)
        if self.decimal not in (None, ".", ","):
            raise JaxadError(f"--decimal={self.decimal} must be a point or a comma")
        if self.header_row is not None:
            row = str(self.header_row).strip().lower()
            if row != NONE and not row.isdecimal():
                raise JaxadError(f"--header_row={row} must be a line number, or none")
            self._set("header_row", 0 if row == NONE else int(row))
        if self.encoding is not None:
            try:
                "".encode(self.encoding)  # Unlike a lookup, this refuses codecs such as zlib.
                self._set("encoding", codecs.lookup(self.encoding).name)
            except LookupError:
                raise JaxadError(
                    f"--encoding={self.encoding} is not known; try utf-8, utf-16 or cp1252"
                ) from None

    def _tidy_reshaping(self) -> None:
        """Hold each of these as text, which can be saved as JSON and given again."""
        for name in ("name_column", "value_column", "group_column", "resample", "start", "stop"):
            given = getattr(self, name)
            if isinstance(given, list | tuple):
                given = ",".join(map(str, given))
            self._set(name, None if given is None else str(given).strip() or None)
        for name in ("sentinels", "units"):
            given = str(getattr(self, name) or "").lower()
            off = given == NONE or getattr(self, name) is False or _ANSWERS.get(given) is False
            if not off and given not in ("", "auto", *_ANSWERS):
                cure = "; name your own codes with --na_values=" * (name == "sentinels")
                raise JaxadError(f"--{name}={given} must be none, or left out{cure}")
            self._set(name, NONE if off else None)
        self._set("exclude", _ranges(self.exclude))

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
        if expect.na_values:
            remembered["na_values"] = (*self.na_values, *expect.na_values)
        return replace(self, **remembered) if remembered else self

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)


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
