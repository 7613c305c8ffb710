"""Schemas of earlier formats, made to read their tables as they did."""

from typing import Any

from jaxad.io.column_names import suggests


def upgraded(saved: dict[str, Any]) -> dict[str, Any]:
    """A saved schema, with the rules that came after it turned off."""
    version, columns = saved.get("format", 1), saved.get("columns", [])
    if version > 2:
        return saved
    # The readings that InfluxDB's defaults and Prometheus' labels tell apart were averaged.
    turned_off, ignored = [*saved.get("turned_off", []), "declarations"], saved.get("ignored", [])
    if version == 1:  # Every table was one series.
        turned_off += ["name_column", "group_column"]
    elif saved.get("value_column"):
        others = [name for name in columns if name not in saved["name_columns"]]
        ignored = ignored + [n for n in others if n == "table" or suggests(n, "calendar")]
    return saved | {"turned_off": turned_off, "ignored": ignored}
