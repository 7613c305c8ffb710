"""The models that are on the devices together, seen from the host as arrays over models."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxad.models.base.method import Params
from jaxad.models.base.neural import NeuralMethod
from jaxad.training import chunks, devices
from jaxad.training.chunks import Piece
from jaxad.training.epoch import Chunk, ChunkStep, epoch_programs
from jaxad.training.scheduling import Wave
from jaxad.training.step import State


class Totals(NamedTuple):
    """Sums over each model's windows, in each epoch."""

    losses: Float[np.ndarray, "model epoch objective"]
    validation_loss: Float[np.ndarray, "model epoch"]
    finite: Bool[np.ndarray, "model epoch"]  # whether every weight still is


class Group:
    """Holds the models' state on the devices, and feeds it their series.

    Arguments and results have a first axis over the wave's models, and so do not depend on the
    layout.
    """

    def __init__(self, method: NeuralMethod, wave: Wave, state: State) -> None:
        layout, pieces = wave.layout, wave.pieces
        self._method, self._pieces, self._capacity = method, pieces, wave.capacity
        self._grid = np.repeat(wave.grid, layout.shares, axis=0)
        self._positions = np.array([np.argmax(self._grid == model) for model in range(len(pieces))])
        self._settings = {name: values[self._grid] for name, values in wave.settings.items()}
        self._seeds = np.asarray(state.seed)
        self._programs = epoch_programs(
            method.as_compiled(), layout.shares, layout.vectorize, wave.loops
        )
        self._state = self._to_replicas(state)
        self._chunk_count = max(map(len, pieces))
        self._resident = self._load([own[0] for own in pieces]) if self._chunk_count == 1 else None

    def compile(self, *others: devices.Call) -> None:
        """Compile the programs and any `others`, so that no epoch's time includes compiling."""
        models = len(self._pieces)
        chunk = self._resident or self._load([None] * models)
        idle = self._chunk_step(np.ones(models), np.zeros(models), np.zeros(models, bool))
        calls = [devices.Call(self._programs.train, (self._state, chunk, idle))]
        if self._programs.finish:
            calls.append(devices.Call(self._programs.finish, (self._bare_state, chunk, idle)))
        devices.compile_together(*calls, *others)
        if devices.several_hosts():  # whose programs compile when they are first called
            self._run_chunk(chunk, idle)

    def run_epochs(
        self, epochs: Int[np.ndarray, " model"], active: Bool[np.ndarray, " model"], count: int = 1
    ) -> Totals:
        """Train each active model for `count` epochs, the first of which `epochs` numbers."""
        orders = [self._order(model, epoch) for model, epoch in enumerate(epochs)]
        last_training = np.array(
            [sum(len(piece.training_ends) > 0 for piece in own) - 1 for own in self._pieces]
        )
        totals = []
        for index in range(self._chunk_count):
            pieces = [order[index] if index < len(order) else None for order in orders]
            chunk = self._resident or self._load(pieces)
            chunk_step = self._chunk_step(epochs, count * active, last_training == index)
            totals.append(self._run_chunk(chunk, chunk_step))
            del chunk  # so that two are never on the device at once
        losses, validation, finite = (np.stack(x)[:, :, :count] for x in zip(*totals, strict=True))
        return Totals._make((losses.sum(axis=0), validation.sum(axis=0), finite[-1]))

    def state(self) -> State:
        """A copy of the whole state, on the host."""
        return self._from_replicas(self._state)

    def params(self) -> Params:
        """A copy of the parameters, on the host."""
        return self._from_replicas(self._state.params)

    def _order(self, model: int, epoch: int) -> Sequence[Piece]:
        pieces = self._pieces[model]
        if not self._method.shuffle or len(pieces) == 1:
            return pieces
        training = sum(len(piece.training_ends) > 0 for piece in pieces)
        order = np.random.default_rng([self._seeds[model], epoch]).permutation(training)
        return [*(pieces[index] for index in order), *pieces[training:]]

    @property
    def _bare_state(self) -> State:
        return self._state._replace(optimizers=())

    def _chunk_step(
        self, epochs: np.ndarray, counts: np.ndarray, ends_training: np.ndarray
    ) -> ChunkStep:
        grid = self._grid
        numbers = (x.astype(np.int32) for x in (epochs[grid], counts[grid] * (grid >= 0)))
        return devices.distribute(ChunkStep._make((*numbers, ends_training[grid], self._settings)))

    def _run_chunk(self, chunk: Chunk, chunk_step: ChunkStep) -> Totals:
        if not self._programs.finish:
            self._state, losses, checks = self._programs.train(self._state, chunk, chunk_step)
            return self._from_replicas(Totals._make((losses, *checks)))
        self._state, losses = self._programs.train(self._state, chunk, chunk_step)
        adapted, checks = self._programs.finish(self._bare_state, chunk, chunk_step)
        self._state = self._state._replace(params=adapted or self._state.params)
        return Totals._make(x[:, None] for x in self._from_replicas((losses, *checks)))

    def _load(self, pieces: Sequence[Piece | None]) -> Chunk:
        assigned = [pieces[model] if model >= 0 else None for model in self._grid.ravel()]
        channels = self._pieces[0][0].rows.shape[1]
        stacked = chunks.stack(assigned, self._method, self._capacity, channels)
        return devices.distribute(
            jax.tree.map(lambda x: x.reshape(self._grid.shape + x.shape[1:]), stacked)
        )

    def _to_replicas(self, tree: PyTree[np.ndarray]) -> PyTree[jax.Array]:
        return devices.distribute(jax.tree.map(lambda x: x[self._grid], tree))

    def _from_replicas(self, tree: PyTree[jax.Array]) -> PyTree[np.ndarray]:
        positions = np.unravel_index(self._positions, self._grid.shape)
        return jax.tree.map(lambda x: x[positions], devices.collect(tree))
