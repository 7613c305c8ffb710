import io
import itertools

import numpy as np
import pytest

from jaxad import JaxadError
from jaxad.io import Reader, ReadOptions, Shaper, Table, read_table
from tests.io.exports import BadLine, Row


@pytest.fixture
def save(tmp_path):
    def save(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read(save):
    def read(content, expect=None, **options):
        return read_table(save(content), ReadOptions(**options), expect=expect)

    return read


@pytest.fixture
def refusal(read):
    """The message with which a file is refused, which must be one line that names the file."""

    def refusal(content, expect=None, **options):
        with pytest.raises(JaxadError) as caught:
            read(content, expect, **options)
        assert "\n" not in str(caught.value) and "table.csv: " in str(caught.value)
        return str(caught.value).partition("table.csv: ")[2]

    return refusal


class Lines:
    """A pipe whose first lines arrive one by one."""

    def __init__(self, data):
        lines = data.splitlines(keepends=True)
        self.lines = iter([*lines[:20], b"".join(lines[20:])])

    def read(self, size):
        return next(self.lines, b"")


def shaped_rows(pipe, schema, options):
    shaper, rows = Shaper(schema, options), []
    state, reader = shaper.init(), Reader(schema, options)
    for table in itertools.chain(reader.pipe(pipe), [None]):
        last, table = (
            table is None,
            table or Table(np.zeros((0, len(schema.channels))), schema.channels, schema),
        )
        rows += [BadLine(*line) for line in table.skipped]
        state, (found, axis, *_) = shaper.step(state, table, last=last, may_turn=False)
        times = axis.to_index(found.ticks) if axis else None
        parts = (found.values, found.text, found.groups, times)
        rows += [Row(*(None if p is None else p[i] for p in parts)) for i in range(found.size)]
    return rows


@pytest.fixture
def stream():
    """The rows of a pipe, which must be the same whether its lines come at once or one by one."""

    def stream(content, schema, **options):
        data = content.encode() if isinstance(content, str) else content
        at_once, slowly = (
            shaped_rows(pipe, schema, ReadOptions(**options))
            for pipe in (io.BytesIO(data), Lines(data))
        )
        np.testing.assert_equal(at_once, slowly)
        return slowly

    return stream


@pytest.fixture
def same():
    def same(values, expected):
        np.testing.assert_array_equal(
            np.array(values, float), np.array(expected, float), strict=True
        )

    return same
