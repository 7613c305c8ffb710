"""InfluxDB's CSV: a table for each series, under a header and annotations of its own."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator

import pyarrow as pa
import pyarrow.compute as pc

from jaxad.errors import JaxadError
from jaxad.io.cells import quoted
from jaxad.io.formats.delimited import Parser
from jaxad.io.formats.layout import Block, split
from jaxad.io.grid import Declared, Grid, named_grid
from jaxad.io.options import ReadOptions
from jaxad.io.schema import Schema

_HEADING = re.compile(r"^(#.*\n|,(?:result,table|error,reference)\b.*\n)", re.MULTILINE)


def grids(
    blocks: Iterable[Block], options: ReadOptions, expect: Schema | None, live: bool
) -> Iterator[Grid]:
    """Each table's rows, with the defaults of its annotations filled in."""
    annotations: dict[str, list[str]] = {}
    table, rows = None, 0
    for line, block in blocks:
        for text, is_heading in zip(_HEADING.split(block), itertools.cycle([False, True])):
            if is_heading and text.startswith("#"):
                annotations[text.partition(",")[0]] = split(text.strip(), ",")
            elif is_heading:
                table = _table_reader(
                    split(text.rstrip(",\n"), ","), annotations, options, expect, live
                )
                annotations = {}
            elif table and text.strip(",\n "):
                grid = table(line, text)
                rows += grid.rows
                yield grid
            line += text.count("\n")
    if not (rows or expect):
        raise JaxadError("the InfluxDB result is empty: check the query and its range")
    yield Grid([], [], False)


def _table_reader(
    header: list[str],
    annotations: dict[str, list[str]],
    options: ReadOptions,
    expect: Schema | None,
    live: bool,
) -> Callable[[int, str], Grid]:
    """What reads the lines under one header, given the number of the first."""
    grid = named_grid(header, [], delimiter=",", decimal=".")
    names = grid.names
    defaults = dict(zip(names[1:], annotations.get("#default", [])[1:], strict=False))
    kinds = dict(zip(names, annotations.get("#datatype", []), strict=False))
    keys = dict(zip(names, annotations.get("#group", []), strict=False))
    # A query that is cut into windows and aggregated gives each the time of its end.
    time = next((name for name in ("_time", "_stop", "_start") if name in names), None)
    if expect and "declarations" in expect.turned_off:
        time, defaults = None, {"result": defaults.get("result", "")}
    unused = {names[0], "table", "_start", "_stop"} - {time}
    numbers = [name for name in names if kinds.get(name) in ("double", "long", "unsignedLong")]
    values = [n for n in numbers if keys.get(n) == "false" and not re.match("_|table$", n)]
    if time and "_value" in names:
        grid.declared = Declared(time, ("_value", *values))
    elif "_value" not in names and defaults.get("result", "_result") == "_result":
        unused.add("result")
    unused -= set(expect.columns if expect else ())
    numeric = {i for i, name in enumerate(names) if name == "_value" or name in values}
    numeric -= {names.index(name) for name, cell in defaults.items() if cell}
    parser = Parser(grid, len(names), None if live else numeric, options)

    def read(line: int, text: str) -> Grid:
        if names[1] == "error":
            raise JaxadError(f"InfluxDB answered with an error, {quoted(text.strip(', '))}")
        grid = parser.parse(line, text)
        columns = {n: c for n, c in zip(names, grid.columns, strict=True) if n not in unused}
        for name, cells in columns.items():
            if (default := defaults.get(name)) and isinstance(cells, pa.ChunkedArray):
                columns[name] = pc.if_else(pc.equal(cells, ""), default, cells)
            elif default:
                columns[name] = [cell or default for cell in cells]
        grid.names, grid.columns = list(columns), list(columns.values())
        return grid

    return read
