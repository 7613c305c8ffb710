"""Plots of what a transformer attends to."""

from pathlib import Path

import jax
import numpy as np
from flax import traverse_util
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.runner.score_plot import as_png, shade_labels
from jaxad import metrics
from jaxad.data.scaling import Values
from jaxad.data.windows import pad_start, sliding
from jaxad.models.base.neural import NeuralMethod
from jaxad.pipeline.model import FittedModel
from jaxad.saving.files import atomic_write


def save(figure: Figure, path: Path) -> None:
    """Write a PNG atomically."""
    with atomic_write(path) as file:
        file.write(as_png(figure))


Labels = Bool[np.ndarray, " time"]

_TRANAD_ROWS = 256


def figure(title: str, model: FittedModel, test: Values, labels: Labels) -> Figure:
    """The figure for one of `drawing.ATTENDING`, at the start of the first labelled event."""
    method = model.method
    assert isinstance(method, NeuralMethod)
    shown = _TRANAD_ROWS if method.block == 1 else method.window
    events = metrics.events(labels)
    first = max(0, min((events[0, 0] if len(events) else 0) - shown // 2, len(test) - shown))
    stop = min(first + shown, len(test))
    rows = pad_start(model.scaler.transform(test[:stop]), method.span)
    figure = Figure(figsize=(12, 8), layout="constrained")
    figure.suptitle(title, weight="bold", parse_math=False)
    if method.block == 1:
        windows = sliding(rows, method.span)[first - stop :]
        _tranad(figure, model, method, windows, labels[first:stop], first)
    else:
        own = np.pad(labels[first:stop], (shown - (stop - first), 0))
        _anomaly_transformer(figure, model, method, rows[-shown:], own, stop - shown)
    return figure


def _tranad(
    figure: Figure,
    model: FittedModel,
    method: NeuralMethod,
    windows: Float[np.ndarray, "window time channel"],
    labels: Bool[np.ndarray, " window"],
    first: int,
) -> None:
    sown = jax.jit(lambda params, x: method.apply(params, x, mutable="intermediates")[1])
    found = traverse_util.flatten_dict(
        sown(model.params, windows).get("intermediates", {}), sep="/"
    )
    # Each entry holds a value for each call of its layer; the last call is the second phase's.
    last = {name.removeprefix("intermediates/"): calls[-1] for name, calls in found.items()}
    attention = next((x for name, x in last.items() if "/attention/attention" in name), None)
    panels = 1 + ("focus" in last) + (attention is not None)
    top, *others = figure.subplots(panels, sharex=True, squeeze=False)[:, 0]
    _series(top, windows[:, -1], labels, first)
    columns = (first - 0.5, first + len(labels) - 0.5)
    if "focus" in last:
        focus = np.asarray(last["focus"])[:, -1].T
        _heat(others[0], focus, "Focus score: the first phase's squared error", columns, "channel")
    if attention is not None:
        weights = np.asarray(attention)[:, :, -1].mean(axis=1).T[::-1]
        title = "Encoder attention of the last row in the second phase, mean over heads"
        _heat(others[-1], weights, title, columns, "rows back")
    figure.supxlabel("test row")


def _anomaly_transformer(
    figure: Figure,
    model: FittedModel,
    method: NeuralMethod,
    window: Values,
    labels: Labels,
    first: int,
) -> None:
    layers = jax.device_get(jax.jit(method.apply)(model.params, window)[1])
    axes = figure.subplot_mosaic([["rows", "sigma"], ["prior", "series"]], height_ratios=[1, 2])
    _series(axes["rows"], window, labels, first)
    shade_labels(axes["sigma"], labels, first)
    for index, layer in enumerate(layers, start=1):
        sigma = layer.sigma.mean(axis=0)
        axes["sigma"].plot(first + np.arange(len(window)), sigma, label=f"layer {index}")
    axes["sigma"].set_title("The prior's sigma, mean over heads", loc="left", size=10)
    axes["sigma"].legend(frameon=False, fontsize=8)
    columns = (first - 0.5, first + len(window) - 0.5)
    for name in ("prior", "series"):
        weights = np.mean([getattr(layer, name) for layer in layers], axis=(0, 1))
        title = f"{name.capitalize()} association, mean over layers and heads"
        _heat(axes[name], weights, title, columns, "attending row", first)
        axes[name].set_xlabel("row attended to")


def _series(axes: Axes, rows: Values, labels: Labels, first: int) -> None:
    shade_labels(axes, labels, first)
    liveliest = np.argsort(-rows.std(axis=0))[:5]
    axes.plot(first + np.arange(len(rows)), rows[:, liveliest], lw=0.8)
    low, high = axes.get_ylim()
    axes.set_ylim(low, high + 0.2 * (high - low))  # room for the legend
    names = [f"ch. {i}" for i in liveliest]
    axes.legend(axes.lines, names, fontsize=8, ncols=5, frameon=False, loc="upper center")
    axes.set_title("The liveliest scaled channels; labelled rows are shaded", loc="left", size=10)


def _heat(
    axes: Axes,
    values: Float[np.ndarray, "row column"],
    title: str,
    columns: tuple[float, float],
    row_name: str,
    first_row: int = 0,
) -> None:
    extent = (*columns, first_row + len(values) - 0.5, first_row - 0.5)
    image = axes.imshow(values, aspect="auto", extent=extent, interpolation="nearest", cmap="magma")
    axes.figure.colorbar(image, ax=axes, pad=0.01)
    axes.set_title(title, loc="left", size=10)
    axes.set_ylabel(row_name)
