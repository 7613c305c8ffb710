"""Matching a later table's columns with the channels of the first."""

from collections.abc import Sequence

from jaxad.errors import JaxadError
from jaxad.io.column_names import listed, locate, require
from jaxad.io.column_roles import Roles, find_roles
from jaxad.io.grid import Grid
from jaxad.io.options import ReadOptions
from jaxad.io.schema import Schema
from jaxad.io.shapes import Shape


def adopt_names(grid: Grid, expect: Schema) -> None:
    """Give columns without names those of the first table."""
    if not grid.named and (names := names_by_position(grid.width, expect, grid.lines is not None)):
        grid.names[: grid.width], grid.named = names, True


def find_keys(grid: Grid, options: ReadOptions, expect: Schema | None) -> Shape:
    """The columns that flags or the first table name as those of groups and of a long table."""

    def named(flag: str, saved: Sequence[str]) -> tuple[int, ...]:
        if options.is_off(flag):
            return ()
        if given := getattr(options, flag):
            whole = locate([given], grid.names) != [None]
            wanted = [given] if whole else [name.strip() for name in given.split(",")]
            return tuple(require(wanted, grid.names, flag))
        found = locate(saved, grid.names)
        if None in found:
            raise JaxadError(
                f"training had the column {saved[found.index(None)]!r}, which this table lacks:"
                f" add it, or name another with --{flag}="
            )
        return tuple(position for position in found if position is not None)

    earlier = expect or Schema(())
    groups = named("group_column", earlier.group_columns)
    if locate_all(earlier.channels, grid) and not locate_all(earlier.name_columns, grid):
        return Shape(groups)  # It is wide, whatever training was.
    names = named("name_column", earlier.name_columns)
    if set(names) <= set(with_tags := locate_all(earlier.name_columns, grid)) and names:
        names = with_tags
    values = named("value_column", [earlier.value_column] if names and earlier.value_column else [])
    if len(values) > 1:
        raise JaxadError("--value_column takes one column: for several, set --group_column=")
    return Shape(groups, names, values[0] if values else None)


def locate_all(wanted: Sequence[str], grid: Grid) -> tuple[int, ...]:
    found = locate(wanted, grid.names)
    return () if None in found else tuple(position for position in found if position is not None)


def align(
    grid: Grid, options: ReadOptions, expect: Schema, keys: list[int]
) -> tuple[list[int], Roles]:
    """The position of each expected channel, and the roles of the columns other than `keys`."""
    if grid.named:
        found = locate(expect.channels, grid.names)
        if None not in found:
            channels = [position for position in found if position is not None]
            return channels, find_roles(grid, options, expect, [*{*channels, *keys}])
        if expect.named:
            raise missing_error(found, grid.names, expect)
    roles = find_roles(grid, options, expect, keys)
    if len(roles.rest) != len(expect.channels):
        raise JaxadError(width_message(len(roles.rest), expect))
    if grid.named:
        grid.notes.append("columns were matched by position: those in training had no names")
    channels, roles.rest = roles.rest, []
    return channels, roles


def names_by_position(width: int, expect: Schema, in_file: bool) -> list[str] | None:
    """The names of `width` columns that have none: the first table's, or its channels alone."""
    unlabelled = [name for name in expect.columns if name != expect.label_column]
    layouts = [list(expect.columns), unlabelled]
    # An array for a detector with named channels comes in the order of those channels.
    layouts.insert(2 if in_file or not expect.named else 0, list(expect.channels))
    return next((names for names in layouts if len(names) == width), None)


def extra_notes(grid: Grid, roles: Roles, expect: Schema) -> list[str]:
    others = [grid.names[position] for position in roles.rest]
    extra = [n for n, at in zip(others, locate(others, expect.columns), strict=True) if at is None]
    return [f"extra columns were left out: {listed(extra)}"] if extra else []


def missing_error(found: Sequence[int | None], names: Sequence[str], expect: Schema) -> JaxadError:
    missing = [repr(name) for name, at in zip(expect.channels, found, strict=True) if at is None]
    others = [names[position] for position in sorted(set(range(len(names))) - set(found))]
    hint = f"; the other columns are {listed(others)}" if others else ""
    if not "".join(missing).isascii():
        hint += "; if names look garbled, set --encoding="
    return JaxadError(f"columns needed as channels are missing: {listed(missing, 20)}{hint}")


def width_message(width: int, expect: Schema) -> str:
    count = len(expect.channels)
    return (
        f"expected {count:,} channel{'s' * (count != 1)} ({listed(expect.channels, 4)}), but found"
        f" {width:,}, and no names to match them by: give the same columns as in training"
    )
