"""`Model`: the inside of a fitted detector."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxad.data.scaling import Scaler
from jaxad.errors import JaxadError
from jaxad.io import Table
from jaxad.models.base import networks
from jaxad.models.base.method import Method, Params
from jaxad.models.base.neural import NeuralMethod, Window
from jaxad.notes import warn
from jaxad.pipeline import traced
from jaxad.pipeline.fitted import FittedDetector
from jaxad.saving.files import atomic_write

# From the weights, an input, and the place in its block of the row that is asked about.
OfRow = Callable[[Params, Window, Int[Array, ""]], Array]


class Model:
    """What a detector has learnt: its network and weights, its scaling and its losses.

    `Detector.model_` gives one. It stays as it is when the detector changes. Its methods take data
    as `decision_function` does, and work through it in small batches, so only the result grows with
    the rows. An *input* is the `method.span` rows from which a row's score is worked out.

    Examples:
        >>> rows = np.sin(np.arange(200)[:, None] / 4 + np.arange(3))
        >>> model = jaxad.Detector("usad", latent=2, epochs=2).fit(rows).model_
        >>> list(model.history), model.latents(rows).shape, model.saliency(rows).shape
        (['loss1', 'loss2'], (200, 2), (200, 5, 3))
    """

    def __init__(
        self, detector: FittedDetector, read: Callable[[Any], list[Table]], group: str | None
    ) -> None:
        self._detector, self._read, self._group = detector, read, group
        self._fitted = detector.of(group)

    def __repr__(self) -> str:
        return f"<Model of {self._detector.model} for {self._channels} channels>"

    @property
    def method(self) -> Method:
        """The method with its settings. `method.apply(params, scaled_windows)` runs the network."""
        return self._fitted.method

    @property
    def module(self) -> Any:
        """The Flax module. One of Linen takes `variables`; one of NNX holds its weights."""
        return networks.trained_module(self._neural("module").module, self._channels, self.params)

    @property
    def params(self) -> Params:
        """A copy of the weights, with any running statistics under "batch_stats".

        For a method without gradients, the arrays that it has learnt.
        """
        return jax.tree.map(np.array, self._fitted.params)

    @property
    def variables(self) -> Params:
        """`params` as Linen takes them, in `module.apply(variables, scaled_windows)`."""
        self._neural("module")
        return networks.as_variables(self.params)

    @property
    def scaler(self) -> Scaler:
        """Each channel's `offset` and `scale`. `transform(rows)` gives what the network sees."""
        return Scaler._make(map(np.array, self._fitted.scaler))

    @property
    def history(self) -> pd.DataFrame:
        """Each objective's mean loss by epoch, and `validation_loss` if rows were held out.

        It is empty for a method without epochs, and for a detector that jaxad 0.2 saved.
        """
        columns = dict(self._fitted.history)
        epochs = pd.Index(columns.pop("epoch", []), dtype=int, name="epoch")
        return pd.DataFrame(columns, index=epochs)

    @property
    def attention_layers(self) -> tuple[str, ...]:
        """The paths of the layers in `attention`. One that runs twice ends in `:1` and `:2`."""
        return tuple(self._sown_shapes("attention"))

    def attention(self, x: Any) -> Float[np.ndarray, "time layer head span"]:
        """How each row attends to the rows of its input, from what the network sows as "attention".

        Args:
            x: data with the training data's channels.

        Returns:
            Weights for each row, each of `attention_layers`, each head and each row of the input,
            oldest first. They are 0 for rows that a layer does not see and heads that it lacks.
        """
        method, shapes = self._neural("attention"), self._sown_shapes("attention")
        if odd := [name for name, shape in shapes.items() if len(shape) != 3]:
            raise JaxadError(f"{odd[0]} must sow attention as [batch, head, row, source]")
        heads, _, sources = np.max(list(shapes.values()), axis=0)

        def of_row(params: Params, window: Window, place: Int[Array, ""]) -> Array:
            layers = []
            for weights in _sown(method, params, window, "attention").values():
                own = weights[:, place - (method.block or 1)]
                padding = (0, heads - len(own)), (sources - own.shape[1], 0)
                layers.append(jnp.pad(own, padding))
            return jnp.stack(layers)

        return self._for_each_row(x, of_row, "attention")

    def latents(self, x: Any) -> Float[np.ndarray, "time feature"]:
        """Each row's encoding, from what the network sows as "latent".

        Args:
            x: data with the training data's channels.

        Returns:
            A vector for each row: its input's code or, if the network encodes each row of an input,
            that row's. Several, such as those of two phases, are joined.
        """
        method = self._neural("latents")
        self._sown_shapes("latent")

        def of_row(params: Params, window: Window, place: Int[Array, ""]) -> Array:
            parts = []
            for code in _sown(method, params, window, "latent").values():
                by_row = code.ndim > 1 and len(code) in (method.window, method.span)
                parts.append(code[place - (method.block or 1)] if by_row else code)
            return jnp.concatenate(parts, axis=None)

        return self._for_each_row(x, of_row, "latents")

    def saliency(self, x: Any) -> Float[np.ndarray, "time span channel"]:
        """The gradient of each row's score with respect to its input, before any drift is followed.

        Args:
            x: data with the training data's channels.

        Returns:
            For each row, how fast its score rises with each value of its input, oldest first, in
            the data's own units. Times `scaler.scale`, channels can be compared.
        """
        scaler = self._fitted.scaler
        to_own_units = np.where(scaler.blank, 0, 1 / scaler.scale).astype(np.float32)[None]

        def of_row(params: Params, window: Window, place: Int[Array, ""]) -> Array:
            def score(window: Window) -> Float[Array, ""]:
                return traced.block_scores(self._fitted, params, window[None])[0, place]

            return jax.grad(score)(window) * to_own_units

        return self._for_each_row(x, of_row, "gradients")

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write StableHLO that takes any number of rows in their own units, and gives their scores.

        `jax.export.deserialize(path.read_bytes()).call(rows)` runs it, without jaxad. The rows are
        float32, with the detector's `channels_` in order. It needs `jax` and `flatbuffers`.

        It fills gaps, but does not follow drift, resample, or turn counters into rates. It works in
        float32, so Anomaly Transformer's scores below about 1e-38 become 0, as do their gradients
        in `saliency`. `dagmm`, `gdn` and `lstm_ndt` finish their scores in NumPy, so they have
        neither an export nor a saliency.

        Args:
            path: the file.
        """
        self._neural("network to export")
        content, target, schema = traced.exported(self._fitted), Path(path), self._detector.schema
        if (target := target.expanduser()).is_dir():
            raise JaxadError(f"{target} is a folder: name a file, such as model.stablehlo")
        if schema.counters or schema.sentinels or schema.resample:
            warn(["an exported model does not resample, take counters' rates or blank sentinels"])
        with atomic_write(target) as file:
            file.write(content)

    @property
    def _channels(self) -> int:
        return len(self._fitted.scaler.scale)

    def _neural(self, wanted: str) -> NeuralMethod:
        if not isinstance(self.method, NeuralMethod):
            raise JaxadError(
                f"{self._detector.model} is not a neural method, so it has no {wanted}:"
                " fit one that is, such as usad or tranad"
            )
        return self.method

    def _sown_shapes(self, kind: str) -> dict[str, tuple[int, ...]]:
        method, shapes = self._neural(kind), {}

        def note_shapes(params: Params, window: Window) -> None:
            shapes.update({n: x.shape for n, x in _sown(method, params, window, kind).items()})

        jax.eval_shape(note_shapes, self._fitted.params, jnp.zeros((method.span, self._channels)))
        if not shapes:
            raise JaxadError(
                f"the network of {self._detector.model} shows no {kind} when it scores. One of your"
                f' own does so with self.sow("intermediates", "{kind}", value)'
            )
        return shapes

    def _for_each_row(self, x: Any, of_row: OfRow, wanted: str) -> np.ndarray:
        method, detector = self._neural(wanted), self._detector
        tables = self._read(x)
        # Where a window scores a block, it is worked out again for each of the block's rows.
        size = min(method.scoring_batch, 4 if method.block != 1 else 64)
        params = jax.device_put(self._fitted.params)

        @jax.jit
        def of_batch(params: Params, windows: Array, places: Array) -> Array:
            with jax.default_matmul_precision(method.matmul_precision):
                return jax.vmap(of_row, (None, 0, 0))(params, windows, places)

        windows = jax.ShapeDtypeStruct((size, method.span, self._channels), jnp.float32)
        one = jax.eval_shape(of_batch, params, windows, np.zeros(size, np.int32))
        lengths = [len(table.values) for table in tables]
        found = np.empty((sum(lengths), *one.shape[1:]), one.dtype)
        parts = np.split(found, np.cumsum(lengths[:-1], dtype=int))
        for table, part in zip(tables, parts, strict=True):
            warn([*table.notes, *detector.repairs(table)])
            results = table.as_given(part)  # a view, in the order of time
            for group, members in table.runs():
                self._check_group(group)
                rows = self._fitted.scaler.transform(table.values[members])
                positions = np.arange(len(results))[members]
                for first in range(0, len(rows), size):
                    scored = np.arange(first, first + size, dtype=np.int32).clip(0, len(rows) - 1)
                    inputs, places = traced.input_rows(method, scored, len(rows))
                    results[positions[scored]] = of_batch(params, rows[inputs], places)
        return found

    def _check_group(self, group: str | None) -> None:
        if self._detector.of(group) is not self._fitted:
            raise JaxadError(
                f"another model scores the group {group!r}: give each group's rows to its own,"
                " which is detector.models_[group]"
            )


def _sown(method: NeuralMethod, params: Params, window: Window, kind: str) -> dict[str, Array]:
    """What the network sows under the name `kind` while it scores, by the path of its layer."""
    with networks.watching() as calls:
        method.score(params, window)
    found = {}
    for path, values in (calls[0] if calls else {}).items():
        layer, _, name = path.rpartition("/")
        for number, value in enumerate(values if name == kind else (), start=1):
            found[(layer or kind) + (f":{number}" if values[1:] else "")] = value
    return found
