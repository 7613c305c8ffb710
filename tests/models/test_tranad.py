import dataclasses

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.special import expit, softmax

from jaxad.models import make_method
from jaxad.models.tranad import TranAD
from jaxad.nn.attention import sinusoids
from jaxad.nn.tranad import WindowEncoder
from jaxad.training.devices import WholeBatch
from jaxad.training.early_stopping import Progress
from jaxad.training.maml import descend
from jaxad.training.step import batch_mean, initial_state, meta_update, train_step
from tests.helpers import largest_difference, random_weights, whole_batch

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.xdist_group("tranad")]

METHOD = make_method("tranad", window=3, context=4, hidden=5)
WINDOWS = np.random.default_rng(0).random((6, 4, 4))


def by_the_paper(params, context, scale, transformer=True):
    """Equations 4 to 6 and both phases, for one window, a head at a time."""

    def dense(p, x):
        return x @ p["kernel"] + p["bias"]

    def ff(p, x):
        return dense(p["1"], np.maximum(dense(p["0"], x), 0))

    def norm(p, x):
        spread = np.sqrt(x.var(1, keepdims=True) + 1e-5)
        return (x - x.mean(1, keepdims=True)) / spread * p["scale"] + p["bias"]

    def attention(p, x, source, mask=0):
        inputs = {"query": x, "key": source, "value": source}
        heads = zip(*(np.split(dense(p[name], y), 4, 1) for name, y in inputs.items()), strict=True)
        mixed = [softmax(q @ k.T / np.sqrt(2) + mask, 1) @ v for q, k, v in heads]
        return dense(p["out"], np.hstack(mixed))

    def encode(focus):
        if not transformer:
            return ff(params["encoders"]["ff"], np.hstack([window, focus]))
        c, w = params["encoders"]["context"], params["encoders"]["window"]
        x = scale * np.hstack([context, np.vstack([np.zeros(4), focus])]) + sinusoids(4, 8)
        x = norm(c["norm1"], x + attention(c["attention"], x, x))
        memory = norm(c["norm2"], x + ff(c["ff"], x))
        x = scale * np.hstack([window, np.zeros((3, 4))]) + sinusoids(3, 8)
        later = np.triu(np.full((3, 3), -np.inf), 1)
        x = norm(w["norm1"], x + attention(w["self_attention"], x, x, later))
        return norm(w["norm2"], x + attention(w["cross_attention"], x, memory))

    window = context[1:]
    first, second = (expit(ff(params[f"decoder{i}"], encode(0 * window))) for i in (1, 2))
    focused = expit(ff(params["decoder2"], encode((first - window) ** 2)))
    return [(output - window) ** 2 for output in (first, second, focused)]


@pytest.mark.golden
@pytest.mark.parametrize(
    ("settings", "scale", "power"), [({}, 16, 0.5), (TranAD.format1_settings, 1, 1)]
)
def test_losses_and_score_match_the_papers_equations(settings, scale, power):
    method = dataclasses.replace(METHOD, epsilon=1.05, **settings)
    params, batch, weight = random_weights(method, 4), whole_batch(WINDOWS, 4), 1.05**-4
    squares = by_the_paper(params, WINDOWS[2], scale)
    first, second, focused = (one.mean() ** power for one in squares)
    loss1, loss2, score = jax.jit(
        lambda p: (method.loss1(p, batch), method.loss2(p, batch), method.score(p, WINDOWS[2]))
    )(params)
    assert float(loss1[2]) == pytest.approx(weight * first + (1 - weight) * focused)
    assert float(loss2[2]) == pytest.approx(weight * second - (1 - weight) * focused)
    np.testing.assert_allclose(score, (squares[0][-1] + squares[2][-1]) / 2, atol=1e-10)


def test_early_stopping_waits_for_min_steps():
    method = make_method("tranad", epochs=9, batch_size=10, min_steps=50)
    windows = np.array([100, 1000, 1])
    progress = Progress.start(method, {}, len(windows))
    while (active := progress.active(method, windows)).any():
        worse = np.full(3, float(progress.epochs.max()))
        progress.record(active, np.zeros((3, 2)), worse, 0.0, dict)
    assert progress.epochs.tolist() == [5, 2, 9]


@pytest.mark.slow
def test_the_maml_gradient_matches_finite_differences_and_is_not_first_order():
    params, batch = random_weights(METHOD, 4), whole_batch(WINDOWS)
    meta = METHOD.meta_step()._replace(inner_rate=0.5, outer_rate=1.0)
    after = jax.jit(lambda p: meta_update(METHOD, meta, WholeBatch(), p, batch))(params)
    flat, unravel = ravel_pytree(params)
    gradient = flat - ravel_pytree(after)[0]
    loss = jax.jit(jax.value_and_grad(batch_mean(meta.loss, batch)))

    def after_inner_step(flat):
        return loss(descend(unravel(flat), loss(unravel(flat))[1], 0.5))

    for step in 1e-6 * np.random.default_rng(2).normal(size=(3, len(flat))):
        difference = (after_inner_step(flat + step)[0] - after_inner_step(flat - step)[0]) / 2
        assert float(gradient @ step) == pytest.approx(float(difference), rel=1e-5, abs=0)
    first_order = ravel_pytree(after_inner_step(flat)[1])[0]
    assert np.linalg.norm(gradient - first_order) > 0.05 * np.linalg.norm(gradient)


def test_a_later_row_never_changes_the_masked_encoders_earlier_outputs():
    window, context = np.random.default_rng(0).normal(size=(2, 3, 5, 8))
    params = {"params": random_weights(METHOD, 4)["encoders"]["window"]}

    def both_halves(encoder, x):
        return encoder.attend_to_context(encoder.attend_to_itself(x, None), context, None)

    encode = jax.jit(lambda x: WindowEncoder(4, 0.1).apply(params, x, method=both_halves))
    for row in range(1, 5):
        changed = window.copy()
        changed[:, row, 0] += 5
        moved = np.abs(encode(changed) - encode(window)).max(axis=(0, 2))
        assert (moved[:row] == 0).all()
        assert (moved[row:] > 0).all()


@pytest.mark.parametrize(("index", "decoder"), [(0, "decoder1"), (1, "decoder2")])
def test_each_loss_updates_only_its_own_subtrees(index, decoder):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class OneObjective(TranAD):
        def objectives(self):
            return (super().objectives()[index],)

    method = OneObjective(window=3, context=4, hidden=5, transformer=False)
    state = initial_state(method, random_weights(method, 4), np.uint32(0))
    after, _ = jax.jit(lambda s: train_step(method, WholeBatch(), s, whole_batch(WINDOWS, 3)))(
        state
    )
    moved = {
        name for name, old in state.params.items() if largest_difference(old, after.params[name])
    }
    assert moved == {"encoders", decoder}


@pytest.mark.parametrize("part", ["transformer", "self_conditioning", "adversarial"])
def test_an_ablation_has_the_papers_losses_without_its_part(part):
    method = dataclasses.replace(METHOD, **{part: False})
    params, batch = random_weights(method, 4), whole_batch(WINDOWS, 3)
    squares = by_the_paper(params, WINDOWS[2], 16, transformer=part != "transformer")
    first, second, focused = (one.mean() ** 0.5 for one in squares)
    focused = second if part == "self_conditioning" else focused
    weight = 1 if part == "adversarial" else 1.01**-3
    losses = jax.jit(lambda p: (method.loss1(p, batch)[2], method.loss2(p, batch)[2]))(params)
    expected = weight * first + (1 - weight) * focused, weight * second - (1 - weight) * focused
    np.testing.assert_allclose(losses, expected, atol=1e-9)
