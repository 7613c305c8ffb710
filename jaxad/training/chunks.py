"""Cutting a series into pieces that fit a device, and padding them to one shape."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxad.data.windows import Series, ceil_div
from jaxad.models.base.neural import NeuralMethod
from jaxad.training.epoch import Chunk

_SMALLEST_CAPACITY = 1024


class Piece(NamedTuple):
    """A view of some rows, and the last row of each window among them."""

    rows: Float[np.ndarray, "time channel"]
    training_ends: Int[np.ndarray, " training"]
    validation_ends: Int[np.ndarray, " validation"]


def row_limit(method: NeuralMethod, channels: int, megabytes: float) -> int:
    """The most rows that one piece may have."""
    return max(2 * method.span, int(megabytes * 2**20) // (4 * channels))


def cut(series: Series, method: NeuralMethod, limit: int) -> list[Piece]:
    """Pieces of at most `limit` rows that hold each window once, the training ones first."""
    block = method.block or 1
    training = series.training_ends(block, method.stride or block)
    validation = series.validation_ends(block)
    if len(series.rows) <= limit:
        return [Piece(series.rows, training, validation)]

    def stretches(ends: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        borders = np.flatnonzero(np.diff(ends // (limit - method.span + 1))) + 1
        parts = [(part[0] - method.span + 1, part) for part in np.split(ends, borders) if len(part)]
        return [(series.rows[first : part[-1] + 1], part - first) for first, part in parts]

    return [Piece(rows, ends, ends[:0]) for rows, ends in stretches(training)] + [
        Piece(rows, ends[:0], ends) for rows, ends in stretches(validation)
    ]


def row_capacity(pieces: Sequence[Piece], limit: int) -> int:
    """Room for the longest piece. A power of two lets similar series share a compiled program."""
    longest = max(len(piece.rows) for piece in pieces)
    return min(limit, max(_SMALLEST_CAPACITY, 1 << (longest - 1).bit_length()))


def stack(pieces: Sequence[Piece | None], method: NeuralMethod, rows: int, channels: int) -> Chunk:
    """One chunk for each piece, along a new first axis. None gives a chunk without windows."""
    capacity = ceil_div(rows, method.batch_size) * method.batch_size
    values = np.zeros((len(pieces), rows, channels), np.float32)
    training = np.zeros((len(pieces), capacity), np.int32)
    validation = np.zeros((len(pieces), capacity if method.validation else 0), np.int32)
    counts = np.zeros((2, len(pieces)), np.int32)
    for index, piece in enumerate(pieces):
        if piece is not None:
            counts[:, index] = len(piece.training_ends), len(piece.validation_ends)
            values[index, : len(piece.rows)] = piece.rows
            training[index, : counts[0, index]] = piece.training_ends
            validation[index, : counts[1, index]] = piece.validation_ends
    return Chunk._make((values, training, counts[0], validation, counts[1]))
