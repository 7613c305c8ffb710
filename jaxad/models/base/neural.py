"""What the trainer needs of a neural method, and the bases of recurrent ones and forecasters."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxad.errors import JaxadError
from jaxad.models.base import networks
from jaxad.models.base.method import Method, Params
from jaxad.models.base.overrides import outdated
from jaxad.nn.prng import PRNGKey
from jaxad.nn.xla import gather
from jaxad.settings import setting

Window = Float[Array, "time channel"]
Rows = Float[Array, "*batch time channel"]
Windows = Float[Array, "batch time channel"]
Losses = Float[Array, " batch"]


class Batch(NamedTuple):
    """What a loss sees: one device's share of one step's windows.

    Attributes:
        windows: scaled rows, `[batch, time, channel]`.
        mask: false for the windows that only pad the batch.
        epoch: the epoch, from 1.
        prng: a key for each window. None switches dropout off.
        whole: joins all devices' shares of a `[batch, ...]` array, for statistics across windows.

    Examples:
        >>> import numpy as np
        >>> batch = Batch(np.ones((2, 5, 3)), np.ones(2, bool), np.array(1.0), prng=None)
        >>> (batch.windows**2).mean(axis=(1, 2)).tolist()  # a loss has a value for each window
        [1.0, 1.0]
    """

    windows: Windows
    mask: Bool[Array, " batch"]
    epoch: Float[Array, ""]
    prng: PRNGKey | None
    whole: Callable[[Array], Array] = lambda share: share


# One value for each window. The trainer takes their mean, leaving out the padding.
Loss = Callable[[Params, Batch], Losses]


class Objective(NamedTuple):
    """One update of a training step, as `NeuralMethod.objectives` lists them.

    Attributes:
        loss: maps the parameters and a `Batch` to one value for each window.
        optimizer: the Optax optimiser that lowers it, with a state of its own.
        subtrees: the top-level names of the parameters that it may change. None is all.

    Examples:
        >>> import optax
        >>> from jaxad.models import make_method
        >>> Objective(make_method("ae").loss, optax.sgd(0.1), subtrees=("encoder",)).subtrees
        ('encoder',)
    """

    loss: Loss
    optimizer: optax.GradientTransformation
    subtrees: tuple[str, ...] | None = None


class MetaStep(NamedTuple):
    """One MAML step on all parameters, taken on a random batch at the end of each epoch."""

    loss: Loss
    inner_rate: float
    outer_rate: float


@dataclasses.dataclass(frozen=True, kw_only=True)
class NeuralMethod(Method, abc.ABC):
    """The base of a method that learns by gradient descent.

    A subclass writes three members: `module`, `loss` and `score`. The trainer does the rest. The
    members after those have defaults, and serve methods that train in another way or tune speed.

    Examples:
        >>> import dataclasses
        >>> import flax.linen as nn
        >>> @dataclasses.dataclass(frozen=True, kw_only=True)
        ... class Bottleneck(NeuralMethod):
        ...     def module(self, channels):
        ...         return nn.Sequential([nn.Dense(2), nn.Dense(channels)])
        ...
        ...     def loss(self, params, batch):
        ...         return ((self.apply(params, batch.windows) - batch.windows) ** 2).mean((1, 2))
        ...
        ...     def score(self, params, window):
        ...         return (self.apply(params, window) - window)[-1] ** 2
        >>> Bottleneck(window=20).epochs
        10
    """

    epochs: int = setting(
        10,
        "Passes over the training windows. 0 only calibrates weights that are given.",
        minimum=0,
        maximum=100_000,
    )
    batch_size: int = setting(128, "Windows in one update.", minimum=1, maximum=65_536)
    learning_rate: float = setting(1e-3, "The optimiser's step size.", above=0)
    patience: int = setting(
        0,
        "Stop after this many epochs without a better validation loss, and keep the best weights."
        " 0 never stops.",
        minimum=0,
    )
    stride: int = setting(
        0, "Rows between training windows. 0 is as many as one window scores.", minimum=0
    )
    shuffle: bool = setting(True, "Take the windows in a new order each epoch.")
    precision: str = setting(
        "float32",
        "What the factors of matrix products are rounded to. A CPU takes tensorfloat32 as float32.",
        choices=("float32", "tensorfloat32", "bfloat16"),
    )

    # What every method writes.

    @abc.abstractmethod
    def module(self, channels: int) -> nn.Module:
        """Build the network.

        Args:
            channels: the number of channels in the data.

        Returns:
            A Flax module, which is called on one window or on a batch. For one of NNX, write
            `module(self, channels, rngs)`, and build it with those `nnx.Rngs`.
        """

    def loss(self, params: Params, batch: Batch) -> Losses:
        """What training lowers.

        Args:
            params: the network's parameters, for `apply`.
            batch: the windows, and the keys from which to draw any noise.

        Returns:
            One value for each window.
        """
        raise JaxadError(f"{type(self).__name__} must define loss, or objectives for several")

    @abc.abstractmethod
    def score(self, params: Params, window: Window) -> Float[Array, "*error"]:
        """Measure how unusual a window's last row is.

        Args:
            params: the network's parameters, for `apply`.
            window: scaled rows, `[time, channel]`.

        Returns:
            The last row's errors, usually one for each channel; `[block, ...]` if `block` > 1.
        """

    # How it trains, if not by Adam on `loss`.

    def objectives(self) -> tuple[Objective, ...]:
        """The updates of one step. Each sees the weights that the last one left.

        Returns:
            The updates in order; by default one, of Adam on `loss`.
        """
        return (Objective(self.loss, optax.adam(self.learning_rate)),)

    def loss_names(self) -> tuple[str, ...]:
        """What a run's history calls each objective's loss.

        Returns:
            By default the names of the loss functions or, unless each has its own, `loss1`,
            `loss2` and so on.
        """
        names = tuple(getattr(one.loss, "__name__", "") for one in self.objectives())
        if len(set(names)) == len(names) and all(map(str.isidentifier, names)):
            return names
        return tuple(f"loss{n + 1}" for n in range(len(names))) if names[1:] else ("loss",)

    def score_batch(self, params: Params, windows: Windows) -> Float[Array, "batch *error"]:
        """Score many windows at once.

        Args:
            params: the network's parameters.
            windows: scaled rows, `[batch, time, channel]`.

        Returns:
            What `score` gives for each.
        """
        return jax.vmap(self.score, (None, 0))(params, windows)

    def init(self, key: PRNGKeyArray, channels: int) -> Params:
        """Draw the initial weights.

        Args:
            key: a JAX random key.
            channels: the number of channels in the data.

        Returns:
            Fresh parameters, with any running statistics under "batch_stats".
        """
        return networks.init(self.module, key, jnp.zeros((1, self.span, channels)))

    def apply(self, params: Params, windows: Array, *args: Any, **kwargs: Any) -> Any:
        """Call the module.

        Inside a loss it gets random keys, and its running statistics are updated. A Dropout or
        BatchNorm layer that is given no mode trains there, and nowhere else.

        Args:
            params: the network's parameters.
            windows: one window or a batch.
            *args: passed on to the module.
            **kwargs: passed on to the module.

        Returns:
            The module's output.
        """
        return networks.apply(self.module, windows.shape[-1], params, windows, *args, **kwargs)

    def validation_loss(self, params: Params, windows: Windows) -> Losses:
        """The error on held-out rows. Unlike a loss, it must mean the same in every epoch.

        Args:
            params: the network's parameters.
            windows: a batch of held-out windows.

        Returns:
            One value for each window; by default its mean error.
        """
        return score_windows(self, params, windows).reshape(len(windows), -1).mean(axis=1)

    def rate_factor(self, epoch: Float[Array, ""]) -> Float[Array, ""] | float:
        """The learning rate's schedule.

        Args:
            epoch: the epoch, from 1.

        Returns:
            What the learning rate is multiplied by.
        """
        return 1.0

    def meta_step(self) -> MetaStep | None:
        """The MAML step that ends each epoch.

        Returns:
            Its loss and rates, or None to take no such step.
        """
        return None

    @property
    def steps_before_stopping(self) -> int:
        """The updates that must be taken before early stopping may end training."""
        return 0

    # Tuning of speed and memory. None of these changes a result beyond rounding.

    def prepare(self, params: Params) -> Params:
        """Work out, outside the loops over windows, what derives from the weights alone.

        The losses and scores are given the result, and must also work without it.

        Args:
            params: the network's parameters.

        Returns:
            `params`, with any derived arrays added under new keys.
        """
        return params

    def row_scorer(self, params: Params) -> Callable[[Window], Array]:
        """A scorer that may work on its weights once, and share work between overlapping windows.

        Args:
            params: the network's parameters.

        Returns:
            A function that gives `score` for each successive window in some rows.
        """
        prepared = self.prepare(params)

        def score_rows(rows: Window) -> Float[Array, "batch *error"]:
            ends = jnp.arange(self.span - 1, len(rows), self.block or 1)
            return score_windows(self, prepared, gather(rows, ends, self.span))

        return score_rows

    def values_per_window(self, channels: int) -> int:
        """Estimate memory, so that a model that cannot fit is refused in time.

        Args:
            channels: the number of channels in the data.

        Returns:
            About how many values the model's largest arrays hold for one window.
        """
        return self.span * channels

    @property
    def pass_size(self) -> int | None:
        """Windows that a CPU differentiates at once, so that their arrays stay in its cache.

        An accelerator does the same if the batch would not fit its memory.
        None is the whole batch, which a loss with statistics across windows needs.
        """
        return None

    @property
    def heavy_products(self) -> bool:
        """Whether its matrices are hundreds wide or in bfloat16: a CPU has a library for those."""
        return self.precision == "bfloat16"

    @property
    def scoring_batch(self) -> int:
        """Windows that a CPU scores at once: enough to fill a product, few to stay in cache."""
        return max(4, min(256, 640 // self.span))

    @property
    def matmul_precision(self) -> str:
        """JAX's name for `precision`. Left to itself, a GPU would round float32 to TF32."""
        return "highest" if self.precision == "float32" else self.precision

    def as_compiled(self) -> Self:
        """The key under which this method's compiled programs are cached.

        Returns:
            This method, with the settings that no compiled program reads set to their defaults.
        """
        unread = (*self.scoring_settings, "epochs")
        return dataclasses.replace(self, **{name: getattr(type(self), name) for name in unread})


def score_windows(
    method: NeuralMethod, params: Params, windows: Windows
) -> Float[Array, "batch *error"]:
    """`method.score_batch`, unless a subclass has overridden the `score` that it stands for."""
    if outdated(method, "score_batch", "score"):
        return NeuralMethod.score_batch(method, params, windows)
    return method.score_batch(params, windows)


def rows_scorer(method: NeuralMethod, params: Params) -> Callable[[Window], Array]:
    """`method.row_scorer`, unless a subclass has overridden any member that it stands for."""
    if outdated(method, "row_scorer", "module", "apply", "prepare", "score", "score_batch"):
        return NeuralMethod.row_scorer(method, params)
    return method.row_scorer(params)


@dataclasses.dataclass(frozen=True, kw_only=True)
class RecurrentMethod(NeuralMethod, abc.ABC):
    """A method built on recurrent layers."""

    hidden: int = setting(64, "Width of the hidden layers.", minimum=1, maximum=4096)

    @property
    def scoring_batch(self) -> int:
        # One step multiplies just one row of each window, so it takes many to fill the product.
        return max(4, min(64, 16_384 // self.span))


def add_forget_bias(layers: Params, bias: float) -> Params:
    """`layers`, with `bias` added to the forget gates of those whose names start with "lstm"."""

    def shifted(lstm: Params) -> Params:
        hidden = len(lstm["recurrent"])
        return lstm | {"bias": lstm["bias"].at[hidden : 2 * hidden].add(bias)}

    return {name: shifted(own) if name.startswith("lstm") else own for name, own in layers.items()}


Row = Float[Array, "*batch channel"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Forecaster(NeuralMethod, abc.ABC):
    """Predicts a row from the `window` rows before it, and scores each channel's squared error.

    A subclass gives `module`: a network called as `network(history, prng=None)`, which maps
    [*batch, window, channel] to [*batch, channel]. Without a key it must switch dropout off.

    Examples:
        >>> import dataclasses
        >>> import flax.linen as nn
        >>> class Linear(nn.Module):
        ...     @nn.compact
        ...     def __call__(self, history, prng=None):
        ...         flat = history.reshape(*history.shape[:-2], -1)
        ...         return nn.Dense(history.shape[-1])(flat)
        >>> @dataclasses.dataclass(frozen=True, kw_only=True)
        ... class Autoregression(Forecaster):
        ...     def module(self, channels):
        ...         return Linear()
        >>> Autoregression(window=5).span
        6
    """

    @property
    def span(self) -> int:
        return self.window + 1

    def init(self, key: PRNGKeyArray, channels: int) -> Params:
        return networks.init(self.module, key, jnp.zeros((1, self.window, channels)))

    def loss(self, params: Params, batch: Batch) -> Losses:
        return (self.residuals(params, batch.windows, batch.prng) ** 2).mean(axis=-1)

    def validation_loss(self, params: Params, windows: Windows) -> Losses:
        return (self.residuals(params, windows) ** 2).mean(axis=-1)

    def score(self, params: Params, window: Window) -> Float[Array, " channel"]:
        return self.residuals(params, window) ** 2

    def residuals(self, params: Params, windows: Rows, prng: PRNGKey | None = None) -> Row:
        """The forecast errors.

        Args:
            params: the network's parameters.
            windows: one window or a batch, each of `window` + 1 rows.
            prng: the keys for dropout. None switches it off.

        Returns:
            The last row less its forecast.
        """
        return windows[..., -1, :] - self.apply(params, windows[..., :-1, :], prng)
