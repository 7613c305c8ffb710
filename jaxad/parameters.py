"""What `Detector` and `scan` are given: keywords to sort out, and data to read."""

import dataclasses
import functools
import inspect
import numbers
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxad.errors import JaxadError
from jaxad.io import ReadOptions, Schema, Table, read_runs, table_from_frame
from jaxad.models import make_method
from jaxad.models.base.method import Method
from jaxad.pipeline.alarms import AlarmOptions

# These reading options describe files, which the Python interface is never given.
FILE_OPTIONS = ("encoding", "delimiter", "header_row", "sheet")
READING = tuple(f.name for f in dataclasses.fields(ReadOptions) if f.name not in FILE_OPTIONS)
ALARMS = ("gap", "direction", "min_rows", "missing", "explain")

Function = TypeVar("Function", bound=Callable[..., Any])


class Parameters(NamedTuple):
    """A detector's keywords, checked, and sorted by the stage that reads them."""

    method: Method
    reading: ReadOptions
    alarms: AlarmOptions
    state_file: Path | None

    @classmethod
    def of(cls, model: str | Method, seed: int, scored: Any = None, **given: Any) -> "Parameters":
        """From keywords. A setting of the user's own method wins over an option of its name."""
        if not isinstance(seed, numbers.Integral):
            raise JaxadError(f"seed must be a whole number, not {seed!r}")
        own = vars(model) if isinstance(model, Method) else {}
        state_file = None if "state" in own else state_path(given.pop("state", None))
        reading, alarms = (
            {name: given.pop(name) for name in names if name in given and name not in own}
            for names in (READING, ALARMS)
        )
        method = make_method(model, **given)
        return cls(method, ReadOptions(**reading), AlarmOptions.among(alarms), state_file)

    def values(self) -> dict[str, Any]:
        """Every keyword's value, defaults included."""
        reading = {name: getattr(self.reading, name) for name in READING}
        alarms = {name: getattr(self.alarms, name) for name in ALARMS}
        return reading | alarms | vars(self.method)

    def for_call(
        self, options: dict[str, Any], method: Method
    ) -> tuple[AlarmOptions, dict[str, Any]]:
        """The alarm options with those of one call over them, and the call's scoring settings."""
        known = (*ALARMS, "scored", *method.scoring_settings)
        if unknown := sorted(options.keys() - known):
            raise JaxadError(f"there is no option {unknown[0]!r}: choose from {', '.join(known)}")
        given = {name: value for name, value in options.items() if value is not None}
        alarms = {name: given.pop(name) for name in ALARMS if name in given}
        return dataclasses.replace(self.alarms, **alarms), given


def state_path(given: Any) -> Path | None:
    """The state file that a keyword names, if it names one."""
    if given is not None and not (isinstance(given, str | os.PathLike) and str(given)):
        raise JaxadError(f"state must be the name of a file, not {given!r}")
    return None if given is None else Path(given).expanduser()


def accepts_x(method: Function) -> Function:
    """Let a method's first argument be named `X` too, as scikit-learn and PyOD name it."""
    _, name, *_ = inspect.signature(method).parameters

    @functools.wraps(method)
    def renamed(*arguments: Any, **keywords: Any) -> Any:
        if "X" in keywords and name not in keywords:
            keywords[name] = keywords.pop("X")
        return method(*arguments, **keywords)

    return cast(Function, renamed)


def is_runs(data: Any) -> bool:
    """Whether a list holds runs, rather than the rows of one."""
    if not isinstance(data, list | tuple) or not data:
        return False
    first = data[0]
    if isinstance(first, list | tuple):
        return bool(first) and isinstance(first[0], list | tuple | np.ndarray)
    return isinstance(first, pd.Series) or _is_foreign_frame(first) or np.ndim(first) == 2


def as_pandas(data: Any) -> Any:
    """A polars or Arrow frame as a DataFrame, so that its names count. Anything else as it is."""
    if not _is_foreign_frame(data):
        return data
    if hasattr(type(data), "collect"):
        data = data.collect()
    return data.to_pandas() if hasattr(data, "to_pandas") else pa.table(data).to_pandas()


def read_tables(data: Any, options: ReadOptions, schema: Schema | None) -> list[Table]:
    """A table for each run in `data`."""
    runs = data if is_runs(data) else [data]
    return read_runs(table_from_frame, map(as_pandas, runs), options, schema)


def _is_foreign_frame(data: Any) -> bool:
    # The class is asked, since a lazy frame works to answer for its columns.
    kind = type(data)
    if isinstance(data, pd.DataFrame) or not any(hasattr(kind, x) for x in ("columns", "schema")):
        return False
    return any(hasattr(kind, name) for name in ("to_pandas", "collect", "__arrow_c_stream__"))
