"""Tables as people really have them: files, frames and pipes."""

from jaxad.data.tables.labels import parse_labels
from jaxad.data.tables.options import ReadOptions
from jaxad.data.tables.reading import read_frame, read_runs, read_table, table_from_frame
from jaxad.data.tables.rows import BadLine, Row, RowReader
from jaxad.data.tables.schema import Schema, Table
from jaxad.data.tables.times import parse_times

__all__ = [
    "BadLine",
    "ReadOptions",
    "Row",
    "RowReader",
    "Schema",
    "Table",
    "parse_labels",
    "parse_times",
    "read_frame",
    "read_runs",
    "read_table",
    "table_from_frame",
]
