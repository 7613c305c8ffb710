import dataclasses

import numpy as np
import optax
import pytest

from jaxad.data.windows import sliding
from jaxad.models.base.neural import Objective
from jaxad.models.usad import USAD
from jaxad.pipeline.fit import fit
from tests.helpers import tiny, waves

pytestmark = pytest.mark.xdist_group("training")

METHOD = tiny("usad", epochs=3, validation=0.2)
ROWS = waves(150, seed=1)


def test_losses_are_named_after_their_functions_or_else_numbered():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Nameless(USAD):
        count: int = 1

        def objectives(self):
            return (Objective(lambda params, batch: 0, optax.sgd(1.0)),) * self.count

    assert tiny("mad_gan").loss_names() == ("discriminator_loss", "generator_loss")
    assert tiny("ae").loss_names() == Nameless().loss_names() == ("loss",)
    assert METHOD.loss_names() == Nameless(count=2).loss_names() == ("loss1", "loss2")


def test_validation_alone_records_its_loss_and_keeps_the_last_weights():
    fitted = fit(METHOD, {"a": [ROWS]})
    trained, model = fitted.trained["a"], fitted.models["a"]
    windows = sliding(model.scaler.transform(ROWS), METHOD.span)[-30:]
    expected = METHOD.validation_loss(trained.params, windows).mean()
    assert trained.validation_losses.shape == (3,)
    np.testing.assert_allclose(trained.validation_losses[-1], expected, rtol=1e-5)
