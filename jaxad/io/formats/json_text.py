"""Two exports that are no single table: Prometheus' JSON and InfluxDB's annotated CSV.

Both become a long table whose readings have InfluxDB's column name, `_value`.
"""

import contextlib
import io
import json
import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from jaxad.errors import JaxadError
from jaxad.io.cells import quoted
from jaxad.io.formats.text import split
from jaxad.io.grid import TEXT, Grid

JSON_START = re.compile(r"\s*(\{|\[\s*[{\]]|null\s*$)")
INFLUX_START = re.compile(r"\s*(#(group|datatype|default),|,result,table,|,error,reference)")
_INFLUX_HEADER = re.compile(
    r"^((?:#.*\n)*)(,(?:result,table|error,reference)\b.*)\n?", re.MULTILINE
)


def read_prometheus(text: str) -> Grid:
    """The reply to a range query, its `data`, or its bare list of results."""
    try:
        reply = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise JaxadError(
            f"this is JSON that is cut short or is not one whole reply ({quoted(error)}):"
            " give Prometheus' reply to a range query, or save the table as CSV"
        ) from None
    results = _results(reply)
    try:
        samples = [np.array(one["values"], float).reshape(len(one["values"]), 2) for one in results]
        labels = pd.DataFrame([{"__name__": "", **one.get("metric", {})} for one in results])
    except (ValueError, TypeError):
        raise JaxadError("the Prometheus reply is damaged: a sample is not [time, value]") from None
    seconds, values = np.concatenate(samples).T
    if not len(seconds) or not (np.abs(seconds) < 9e9).all():
        raise JaxadError("the Prometheus reply has no samples with times in seconds since 1970")
    series = np.repeat(np.arange(len(results)), [len(one) for one in samples])
    columns = {name: cells.astype(TEXT).take(series) for name, cells in labels.items()}
    ticks, codes = np.unique(np.round(seconds * 1000).astype(np.int64), return_inverse=True)
    unit: Any = "ms" if (ticks % 1000).any() else "s"
    stamps = np.datetime_as_string(ticks.astype("datetime64[ms]"), unit, "UTC")
    columns["_time" if "time" in columns else "time"] = pd.Series(stamps, dtype=TEXT).take(codes)
    columns["_value"] = pd.Series(values)
    grid = Grid(list(columns), [cells.reset_index(drop=True) for cells in columns.values()], True)
    if isinstance(reply, dict) and reply.get("warnings"):
        grid.notes.append(f"Prometheus warned: {quoted(reply['warnings'])}")
    return grid


def _results(reply: Any) -> list[dict[str, Any]]:
    if isinstance(reply, dict) and reply.get("status") == "error":
        cause = " ".join(f"{reply.get('errorType', '')}: {reply.get('error', '')}".split())
        raise JaxadError(f"Prometheus answered with an error, {cause[:300]!r}: mend the query")
    data = reply.get("data", reply) if isinstance(reply, dict) else reply
    results = data.get("result", [data]) if isinstance(data, dict) else data
    if results is None or results == []:
        raise JaxadError(
            "the Prometheus result is empty, so no series matched: check the query, start and end"
        )
    kind = data.get("resultType") if isinstance(data, dict) else None
    whole = isinstance(results, list) and all(isinstance(one, dict) for one in results)
    if whole and all("values" in one for one in results):
        return results
    if whole and any("histograms" in one for one in results):
        raise JaxadError("native histograms cannot be scored: query histogram_quantile() of them")
    if kind in ("scalar", "string") or (whole and {"metric", "value"} == results[0].keys()):
        raise JaxadError("this is Prometheus' reply for one instant: ask /api/v1/query_range")
    raise JaxadError(
        "this is JSON, but not Prometheus' reply to a range query: save it as CSV, xlsx or Parquet"
    )


def read_influx(text: str) -> Grid | None:
    """The tables of a query, each under its own header; None if there is no such header."""
    _, *parts = _INFLUX_HEADER.split(text)
    tables = []
    for annotations, header, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        names = split(header, ",")
        if names[1] == "error":
            raise JaxadError(f"InfluxDB answered with an error, {quoted(body.strip(', '))}")
        if rows := re.sub(r"(?m)^,+$", "", body).strip():
            # The name of a result, such as mean or max, may stand in an annotation alone.
            default = re.search(r"#default,([^,\n]*)", annotations)
            table = _influx_table(names, rows)
            results = table["result"].fill_null(default[1] if default else "")
            tables.append(table.set_column(1, "result", results))
    if not parts:
        return None
    if not tables:
        raise JaxadError("the InfluxDB result is empty: check the query and its range")
    table = pa.concat_tables(tables, promote_options="default")
    unused = ["", "table", "_start", "_stop"]
    unused += ["result"] if len(table["result"].unique()) == 1 else []
    names = [name for name in table.column_names if name not in unused]
    columns = []
    for name in names:
        cells = pd.Series(table[name], dtype=TEXT)
        if name == "_value":  # Parsing numbers here is much faster than reading them as words.
            with contextlib.suppress(pa.ArrowInvalid):
                cells = pd.Series(table[name].cast(pa.float64()).to_numpy())
        columns.append(cells)
    return Grid(names, columns, True, delimiter=",", decimal=".")


def _influx_table(names: list[str], rows: str) -> pa.Table:
    while not names[-1]:  # A spreadsheet pads every table to the widest.
        names, rows = names[:-1], re.sub(r"(?m),$", "", rows)
    if len(set(names)) < len(names):
        raise JaxadError("a table of the InfluxDB result has two columns of the same name")
    try:
        return arrow_csv.read_csv(
            io.BytesIO(rows.encode() + b"\n"),
            arrow_csv.ReadOptions(column_names=names, use_threads=False),
            arrow_csv.ParseOptions(newlines_in_values=True),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowInvalid as error:
        raise JaxadError(f"the InfluxDB result is damaged or cut short: {quoted(error)}") from None
