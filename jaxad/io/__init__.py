"""Tables as people really have them: files, frames and pipes."""

from jaxad.io.column_roles import parse_labels
from jaxad.io.options import ReadOptions
from jaxad.io.parse_times import parse_times
from jaxad.io.read import Reader, read_frame, read_runs, read_table, table_from_frame
from jaxad.io.schema import Run, Schema, Table
from jaxad.io.shaper import Shaper

__all__ = [
    "ReadOptions",
    "Reader",
    "Run",
    "Schema",
    "Shaper",
    "Table",
    "parse_labels",
    "parse_times",
    "read_frame",
    "read_runs",
    "read_table",
    "table_from_frame",
]
