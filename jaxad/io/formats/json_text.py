"""JSON: an object for each row, as in JSON Lines, or Prometheus' reply to a range query."""

import itertools
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxad.errors import JaxadError
from jaxad.io.cells import quoted
from jaxad.io.column_names import absent, listed, tidy_names
from jaxad.io.formats.layout import Block
from jaxad.io.grid import TEXT, Declared, Grid, as_series, check_filled, named_grid
from jaxad.io.options import ReadOptions
from jaxad.io.schema import Schema
from jaxad.notes import Note

MOST_DEPTH = 16
_LONGEST_LIST = 64  # A longer one is a series, and no part of a row.
_TOO_DEEP = f"JSON that is nested over {MOST_DEPTH} levels deep, which is the limit"
_ONE_INSTANT = "this is Prometheus' reply for one instant: ask /api/v1/query_range"
# A value that spans lines, a list, or a reply that holds a list of samples for each series.
DOCUMENT = re.compile(
    r'\s*(\{\s*\n|\[\s*[][{\n]|\[[-\d"].*,.*\]\n|null\s*$'
    r'|\{.*("(result|error)Type"|"values": ?\[ ?\[))'
)
_SURROGATE = re.compile(r"\\u[dD][89a-fA-F]")


def grids(
    blocks: Iterator[Block], options: ReadOptions, expect: Schema | None, live: bool
) -> Iterator[Grid]:
    """A grid for each block of lines, or one for a whole document."""
    _, head = next(blocks)
    alone = not live and "\n" not in head.strip()
    if (alone and re.search(r"\[ ?\{" if expect else r"\[", head)) or DOCUMENT.match(head[: 2**14]):
        yield _read_document("".join([head, *(block for _, block in blocks)]), options, expect)
        return
    for first, block in itertools.chain([(1, head)], blocks):
        rows, faults = {}, []
        for number, line in enumerate(block.split("\n"), first):
            try:
                if line.strip():
                    rows[number] = _row(line)
            except JaxadError as error:
                faults.append((number, str(error)))
                if not live and str(error) == _TOO_DEEP:
                    raise JaxadError(f"line {number} has {error}") from None
        grid = _grid_of_rows(list(rows.values()), options, expect, live)
        grid.lines, grid.faults = np.array(list(rows), int), faults
        yield grid


def _row(line: str) -> dict[str, Any]:
    try:
        row = _mended(json.loads(line), line)
    except RecursionError:
        raise JaxadError(_TOO_DEEP) from None
    except ValueError:
        row = None
    if not isinstance(row, dict):
        raise JaxadError("no whole JSON object")
    return flattened(row)


def _mended(value: Any, text: str) -> Any:
    """JSON can spell half of a character, which nothing could print."""
    if not _SURROGATE.search(text):
        return value
    return json.loads(json.dumps(value, ensure_ascii=False).encode(errors="replace"))


def flattened(row: Mapping[Any, Any], depth: int = 1) -> dict[Any, Any]:
    """A row's cells, with the keys of nested objects and lists joined, as in `cpu.load.0`."""
    if depth > MOST_DEPTH:
        raise JaxadError(_TOO_DEEP)
    cells: dict[Any, Any] = {}
    for key, cell in row.items():
        if isinstance(cell, (dict, list)):
            inner = flattened(cell if isinstance(cell, dict) else dict(enumerate(cell)), depth + 1)
            cells |= {f"{key}.{name}": value for name, value in inner.items()}
        else:
            cells[key] = cell
    return cells


def _grid_of_rows(
    rows: list[dict[str, Any]], options: ReadOptions, expect: Schema | None, live: bool
) -> Grid:
    keys = list(dict.fromkeys(itertools.chain.from_iterable(rows)))
    options.check_width(len(keys), expect)
    check_filled(len(rows) * len(keys), sum(map(len, rows)))
    grid = named_grid(keys, [[row.get(key) for row in rows] for key in keys], True)
    if not (live and expect):
        grid.columns = list(map(as_series, grid.columns))
    # An absent key is a gap. In a file, other rows would have shown that its column exists.
    elif len(lacking := absent(expect.needed, grid.names)) < len(expect.needed):
        grid.names += lacking
        grid.columns += [[None] * len(rows)] * len(lacking)
    return grid


def _read_document(text: str, options: ReadOptions, expect: Schema | None) -> Grid:
    """One value, or several in a row, as `jq` and a loop of `curl` write them."""
    values, decoder, visible = [], json.JSONDecoder(), re.compile(r"\S")
    at = visible.search(text)
    try:
        while at:
            value, end = decoder.raw_decode(text, at.start())
            values.append(value)
            at = visible.search(text, end)
        values = _mended(values, text)
    except RecursionError:
        raise JaxadError(f"this is {_TOO_DEEP}") from None
    except ValueError as error:
        raise JaxadError(f"this is JSON that is damaged or cut short: {quoted(error)}") from None
    items = [item for value in values for item in _items(value, alone=len(values) == 1)]
    if not items:
        raise JaxadError(
            "the JSON result is empty, as no series matched: check the query and range"
        )
    if not all(isinstance(item, dict) for item in items):
        raise JaxadError("this is JSON with no names: write an object for each row, or use CSV")
    if any("histograms" in item for item in items):
        raise JaxadError("native histograms cannot be scored: query histogram_quantile() of them")
    if items[0].keys() == {"metric", "value"} and isinstance(items[0]["value"], list):
        raise JaxadError(_ONE_INSTANT)
    if all("values" in item and item.keys() <= {"metric", "values"} for item in items):
        warnings = [v["warnings"] for v in values if isinstance(v, dict) and v.get("warnings")]
        return _read_prometheus(items, warnings, expect)
    sources = {"pointlist": "Datadog's", "datapoints": "Graphite's"}
    whose = next((name for key, name in sources.items() if key in items[0]), "some")
    longest = max((len(cell) for cell in items[0].values() if isinstance(cell, list)), default=0)
    if len(items) == 1 or whose != "some" or longest > _LONGEST_LIST:
        raise JaxadError(
            f"this is {whose} JSON, with the keys {listed(list(map(quoted, items[0])), 4)}, and not"
            " Prometheus' reply to a range query: write an object for each row, as jq -c can"
        )
    return _grid_of_rows(list(map(flattened, items)), options, expect, live=False)


def _items(reply: Any, alone: bool) -> list[Any]:
    """The series of a reply, its `data` or its bare list of results; or else a document's rows."""
    if isinstance(reply, dict) and reply.get("status") == "error" and "errorType" in reply:
        cause = " ".join(f"{reply['errorType']}: {reply.get('error', '')}".split())
        raise JaxadError(f"Prometheus answered with an error, {cause[:300]!r}: mend the query")
    if not isinstance(reply, dict):
        return reply if isinstance(reply, list) else [] if reply is None else [reply]
    data = reply["data"] if isinstance(reply.get("data"), dict) else reply
    if data.get("resultType") in ("scalar", "string"):
        raise JaxadError(_ONE_INSTANT)
    if "resultType" in data:
        return _items(data.get("result"), alone=False)
    lists = [one for one in data.values() if isinstance(one, list)]
    lists = [one for one in lists if one and isinstance(one[0], dict)]
    return lists[0] if alone and len(lists) == 1 else [reply]


def _read_prometheus(results: list[Any], warnings: list[Any], expect: Schema | None) -> Grid:
    """A long table whose readings have InfluxDB's column name, `_value`."""
    try:
        samples = [np.array(one["values"], float).reshape(len(one["values"]), 2) for one in results]
        labels = pd.DataFrame([{"__name__": "", **one.get("metric", {})} for one in results])
    except (ValueError, TypeError, OverflowError):
        raise JaxadError("the Prometheus reply is damaged: a sample is not [time, value]") from None
    seconds, values = np.concatenate(samples).T
    if not len(seconds) or not (np.abs(seconds) < 9e9).all():
        raise JaxadError("the Prometheus reply has no samples with times in seconds since 1970")
    series = np.repeat(np.arange(len(results)), [len(one) for one in samples])
    ticks, codes = np.unique(np.round(seconds * 1000).astype(np.int64), return_inverse=True)
    unit: Any = "ms" if (ticks % 1000).any() else "s"
    stamps = np.datetime_as_string(ticks.astype("datetime64[ms]"), unit, "UTC")
    columns = [cells.astype(TEXT).take(series) for _, cells in labels.items()]
    columns += [pd.Series(stamps, dtype=TEXT).take(codes), pd.Series(values)]
    time, value, *tags = tidy_names("_time" if "time" in labels else "time", "_value", *labels)[0]
    grid = Grid([*tags, time, value], [cells.reset_index(drop=True) for cells in columns], True)
    if not (expect and "declarations" in expect.turned_off):
        # A range query steps through one grid. Raw samples, as of `up[1h]`, have their own times.
        steps = np.diff(ticks[codes])[np.diff(series) == 0]
        step = steps[steps > 0].min(initial=2**62)
        grid.declared = Declared(time, (value,), on_grid=not (np.diff(ticks) % step).any())
    grid.notes += [Note("Prometheus warned", detail=quoted(warning)) for warning in warnings]
    return grid
