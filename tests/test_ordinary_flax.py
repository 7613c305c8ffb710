"""Dropout, BatchNorm and NNX modules in a user's method."""

import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import jaxad
from jaxad import JaxadError, JaxadWarning
from jaxad.models import NeuralMethod, Objective, PRNGKey
from jaxad.pipeline.fit import fit
from jaxad.testing import check_method
from jaxad.training.checkpoints import Checkpoints
from jaxad.training.devices import WholeBatch
from jaxad.training.options import Placement
from jaxad.training.step import batch_mean, initial_state, train_step
from tests.helpers import assert_trees_close, largest_difference, waves, whole_batch

MOMENTUM = 0.5


class Linen(nn.Module):
    rate: float

    @nn.compact
    def __call__(self, x, train=False):
        hidden = nn.BatchNorm(use_running_average=not train, momentum=MOMENTUM, name="first")(x)
        hidden = nn.tanh(nn.Dense(2, name="encode")(hidden))
        hidden = nn.BatchNorm(momentum=MOMENTUM, name="second")(hidden, not train)
        self.sow("intermediates", "latent", hidden)
        hidden = nn.Dropout(self.rate, deterministic=not train)(hidden)
        return nn.Dense(x.shape[-1], name="decode")(hidden)


class NNX(nnx.Module):
    def __init__(self, channels, rate, rngs):
        self.first = nnx.BatchNorm(channels, momentum=MOMENTUM, rngs=rngs)
        self.encode = nnx.Linear(channels, 2, rngs=rngs)
        self.second = nnx.BatchNorm(2, momentum=MOMENTUM, rngs=rngs)
        self.decode = nnx.Sequential(
            nnx.Dropout(rate, rngs=rngs), nnx.Linear(2, channels, rngs=rngs)
        )

    def __call__(self, x, train=False):
        hidden = self.second(nnx.tanh(self.encode(self.first(x))))
        self.sow(nnx.Intermediate, "latent", hidden)
        return self.decode(hidden)


@dataclasses.dataclass(frozen=True, kw_only=True)
class WithLinen(NeuralMethod):
    window: int = 3
    epochs: int = 2
    batch_size: int = 32
    learning_rate: float = 0.01
    rate: float = 0.0

    def module(self, channels):
        return Linen(self.rate)

    def loss(self, params, batch):
        rebuilt = self.apply(params, batch.windows, train=True)
        return ((rebuilt - batch.windows) ** 2).mean(axis=(1, 2))

    def score(self, params, window):
        return (self.apply(params, window) - window)[-1] ** 2


class WithNNX(WithLinen):
    def module(self, channels, rngs):
        return NNX(channels, self.rate, rngs)


def of_module(build, **members):
    """A method whose loss says nothing of the mode."""

    def loss(self, params, batch):
        return ((self.apply(params, batch.windows) - batch.windows) ** 2).mean(axis=(1, 2))

    members = {"module": lambda self, channels: build(channels), "loss": loss} | members
    return type("Plain", (WithLinen,), members)()


both = pytest.mark.parametrize("kind", [WithLinen, WithNNX])
ROWS = waves(70)  # two whole batches, and one of 6 windows
WINDOWS = np.random.default_rng(0).normal(size=(8, 3, 4)).astype(np.float32)


def keyed(seed):
    return whole_batch(WINDOWS, prng=PRNGKey(jnp.uint32(seed)).fold_in(jnp.arange(len(WINDOWS))))


def fitted(method, **options):
    return fit(method, {"plant": [ROWS]}, **options).models["plant"]


def batches_of(model):
    rows = model.scaler.transform(np.concatenate([ROWS[:1], ROWS[:1], ROWS]))
    return np.split(np.stack([rows[at : at + 3] for at in range(len(ROWS))]), [32, 64])


class Descending(WithLinen):
    def objectives(self):  # Adam would magnify rounding in the gradients that are zero.
        return (Objective(self.loss, optax.sgd(0.1)),)


@pytest.mark.parametrize("parallel", ["auto", "batch"])
def test_training_equals_a_plain_flax_loop_that_pads_and_splits_nothing(parallel):
    method, network = Descending(shuffle=False), Linen(0.0)
    variables = jax.jit(network.init)(jax.random.key(0), WINDOWS)
    model = fitted(method, placement=Placement(parallel=parallel), params=variables)

    @jax.jit
    def step(variables, windows):
        def loss(params):
            own = variables | {"params": params}
            rebuilt, changed = network.apply(own, windows, train=True, mutable="batch_stats")
            return ((rebuilt - windows) ** 2).mean(), changed

        gradient, changed = jax.grad(loss, has_aux=True)(variables["params"])
        return changed | {"params": optax.tree.add_scale(variables["params"], -0.1, gradient)}

    for windows in batches_of(model) * 2:
        variables = step(variables, windows)
    expected = variables["params"] | {"batch_stats": variables["batch_stats"]}
    assert_trees_close(model.params, expected, atol=1e-5)


def test_the_statistics_of_nnx_leave_out_padding_in_a_split_batch():
    model = fitted(WithNNX(shuffle=False), placement=Placement(parallel="batch"))
    mean, variance = np.zeros(4), np.ones(4)
    for windows in batches_of(model) * 2:
        mean = MOMENTUM * mean + (1 - MOMENTUM) * windows.mean(axis=(0, 1))
        variance = MOMENTUM * variance + (1 - MOMENTUM) * windows.var(axis=(0, 1))
    expected = {"mean": mean, "var": variance}
    assert_trees_close(model.params["batch_stats"]["first"], expected, atol=1e-5)


@both
def test_the_saved_statistics_score_with_dropout_off(kind, tmp_path):
    jaxad.Detector(kind(rate=0.5)).fit(ROWS).save(tmp_path)
    detector = jaxad.load(tmp_path, method=kind)
    model = detector.model_
    assert np.abs(model.params["batch_stats"]["first"]["mean"]).min() > 0.2
    rows = model.scaler.transform(ROWS)
    rebuilt = model.module(rows) if kind is WithNNX else model.module.apply(model.variables, rows)
    expected = ((rebuilt - rows) ** 2).mean(axis=1)
    np.testing.assert_allclose(detector.decision_function(ROWS)[2:], expected[2:], rtol=1e-3)
    assert model.latents(ROWS).shape == (70, 2)


@both
def test_dropout_draws_afresh_for_each_step_and_each_call(kind):
    method = kind(rate=0.5)
    params = method.init(jax.random.key(0), 4)
    loss = jax.jit(lambda seed: batch_mean(method.loss, keyed(seed))(params))
    assert loss(0) == loss(0) != loss(1)

    def gap(params, batch):
        return jnp.abs(method.loss(params, batch) - method.loss(params, batch))

    assert jax.jit(batch_mean(gap, keyed(0)))(params) > 0


@both
def test_a_run_is_fixed_by_its_seed_and_resumes_to_the_same_weights(kind, tmp_path):
    method = kind(rate=0.5)

    def interrupt(share):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fitted(method, checkpoints=Checkpoints(tmp_path, 0), report=interrupt)
    assert [path.name for path in tmp_path.glob("*/*")] == ["1"]
    resumed = fitted(method, checkpoints=Checkpoints(tmp_path, 0))
    assert_trees_close(resumed.params, fitted(method).params, atol=0)
    first, second = (method.init(jax.random.key(seed), 4)["encode"] for seed in (0, 1))
    assert largest_difference(first, second) > 0.1


class NeedsMode(nn.Module):
    @nn.compact
    def __call__(self, x, *, training):
        return nn.Dense(4)(nn.Dropout(0.5)(nn.BatchNorm()(x, not training), not training))


class Norm(nn.BatchNorm):
    def __call__(self, x):
        return super().__call__(x)


class Bridged(nnx.Module):
    def __init__(self, rngs):
        self.norm, self.drop = nnx.BatchNorm(4, rngs=rngs), nnx.Dropout(0.5, rngs=rngs)

    def __call__(self, x):
        return self.drop(self.norm(x))


@pytest.mark.parametrize(
    "build",
    [
        lambda channels: nn.Sequential([nn.BatchNorm(), nn.Dropout(0.5)]),
        lambda channels: nn.Sequential([Norm(), nn.MultiHeadAttention(1, dropout_rate=0.5)]),
        lambda channels: NeedsMode(),
        lambda channels: nnx.bridge.to_linen(Bridged),
    ],
)
def test_a_layer_that_is_given_no_mode_trains_in_a_loss_alone(build):
    method = of_module(build)
    params = jax.jit(method.init, static_argnums=1)(jax.random.key(0), 4)
    state = initial_state(method, params, np.uint32(0))
    step = jax.jit(lambda seed: train_step(method, WholeBatch(), state, keyed(seed)))
    (after, loss), (_, other_loss) = step(0), step(1)
    assert loss != other_loss
    assert largest_difference(after.params["batch_stats"], params["batch_stats"]) > 1e-4
    apply = jax.jit(method.apply)
    np.testing.assert_allclose(apply(params, WINDOWS)[0], apply(params, WINDOWS[0]), atol=1e-5)


def vmapped_loss(self, params, batch):
    return jax.vmap(self.score, (None, 0))(params, batch.windows).mean(axis=1)


@pytest.mark.parametrize(
    ("layer", "members", "cause"),
    [
        (lambda: nn.Dropout(0.5), {"loss": vmapped_loss}, "dropout cannot train under jax.vmap"),
        (nn.BatchNorm, {"loss": vmapped_loss}, "statistics cannot train under jax.vmap"),
        (lambda: nn.Dropout(0.5, deterministic=False), {}, "deterministic=not train"),
        (lambda: nn.BatchNorm(use_running_average=False), {}, "use_running_average=not train"),
        (None, {"module": lambda _, c: nnx.Linear(c, c, rngs=nnx.Rngs(0))}, "channels, rngs"),
    ],
)
def test_what_would_train_or_score_wrongly_is_refused(layer, members, cause):
    method = of_module(lambda channels: nn.Sequential([layer(), nn.Dense(channels)]), **members)
    with pytest.raises(JaxadError, match=cause):
        fitted(method)


def test_statistics_that_never_update_are_warned_of():
    method = of_module(lambda channels: Linen(0.0))
    state = initial_state(method, method.init(jax.random.key(0), 4), np.uint32(0))
    with pytest.warns(JaxadWarning, match="train=True"):
        jax.eval_shape(lambda: train_step(method, WholeBatch(), state, keyed(0)))


class Flat(nn.Module):
    @nn.compact
    def __call__(self, x):
        flat = x.reshape(*x.shape[:-2], -1)
        code = nn.Dropout(0.05)(nn.tanh(nn.BatchNorm()(nn.Dense(6)(flat))))
        return nn.Dense(flat.shape[-1])(code).reshape(x.shape)


@pytest.mark.slow
@pytest.mark.parametrize("method", [of_module(lambda channels: Flat()), WithNNX(rate=0.05)])
def test_the_contract_holds(method):
    check_method(method)
