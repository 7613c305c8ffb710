"""Every registered method against the contract. Run one with `-m "" -k name`."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

from jaxad import testing
from jaxad.models import METHODS
from jaxad.models.ae import AE
from tests.helpers import scores_of, tiny

# What some methods need, beyond `tiny`, to learn sines in a few hundred updates.
SETTINGS = {
    # A narrower encoder loses its ReLUs. USAD also trains its second decoder to be wrong.
    "usad": {"window": 16, "latent": 8, "alpha": 1.0},
    "ae": {"window": 16, "latent": 8},
    # With more, a mixture over even random features describes a sine.
    "dagmm": {"latent": 1},
    # Its loss starts on a plateau, which is longer for values between 0 and 1.
    "omni_anomaly": {"patience": 0, "scaling": "standard"},
    "mad_gan": {"stride": 1, "residual_weight": 0.9, "hidden": 32},
    "cae_m": {"width": 4},
}


# Each of these takes ten seconds or more to compile, and has tests of its own that are not slow.
SLOW = {"tranad", "mscred", "mad_gan", "mtad_gat", "cae_m", "omni_anomaly", "gdn", "lstm_vae"}
SLOW |= {"lstm_ae", "lstm_ndt", "dagmm", "transformer_forecast"}


def grouped(name):
    marks = [pytest.mark.xdist_group(name), *[pytest.mark.slow] * (name in SLOW)]
    return pytest.param(name, marks=marks)


@pytest.fixture(scope="module", params=[grouped(name) for name in METHODS])
def name(request):
    return request.param


@pytest.fixture(scope="module")
def model(name):
    return testing.fit_example(tiny(name, **SETTINGS.get(name, {})))


def marked(check):
    # Another number of channels compiles every method again.
    slow = check is testing.scores_a_single_channel_with_a_flat_stretch
    return pytest.param(check, marks=[pytest.mark.slow] * slow, id=check.__name__)


@pytest.mark.parametrize("check", [marked(check) for check in testing.CHECKS])
def test_the_method(name, model, check):
    if name == "random" and check is testing.detects_a_fault:
        faulty, healthy = (scores_of(model, one).rows for one in (testing.FAULTY, testing.TEST))
        np.testing.assert_array_equal(faulty, healthy)
    else:
        check(model)


@dataclasses.dataclass(frozen=True, kw_only=True)
class NeedsNoWeights(AE):
    def score(self, params, window):
        return jnp.diff(window, axis=0)[-1] ** 2


@pytest.mark.parametrize(
    "method",
    [AE(window=16, batch_size=32, learning_rate=1e-9), NeedsNoWeights(window=2, batch_size=32)],
    ids=["learns nothing", "scores without its weights"],
)
def test_the_detection_check_fails_where_training_adds_nothing(method):
    with pytest.raises(AssertionError, match="with trained weights alone"):
        testing.detects_a_fault(testing.fit_example(method))
