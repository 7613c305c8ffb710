import dataclasses

import flax.linen as nn
import pytest

from jaxad.models.base.neural import NeuralMethod
from jaxad.pipeline.fit import fit
from jaxad.training.varied import can_be_data, defines_validation_loss
from tests.helpers import assert_trees_close, largest_difference, tiny, waves

pytestmark = pytest.mark.xdist_group("training")


class Network(nn.Module):
    slope: float
    first_scale: float

    @nn.compact
    def __call__(self, x):
        first = nn.Dense(2, kernel_init=nn.initializers.normal(self.first_scale))
        return nn.Dense(x.shape[-1])(nn.leaky_relu(first(x), self.slope))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Mine(NeuralMethod):
    window: int = 2
    epochs: int = 2
    penalty: float = 0.1
    clip: float = 1.0
    slope: float = 0.1
    first_scale: float = 1.0
    gain: float = 1.0

    def module(self, channels):
        return Network(self.slope, self.first_scale)

    def loss(self, params, batch):
        output = self.apply(params, batch.windows)
        errors = (output - batch.windows) ** 2 + self.penalty * output**2
        return (errors.clip(max=self.clip) if self.clip else errors).mean(axis=(1, 2))

    def score(self, params, window):
        return self.gain * (self.apply(params, window) - window)[-1] ** 2


def test_only_what_training_alone_computes_with_can_be_data():
    names = "learning_rate", "penalty", "clip", "slope", "first_scale", "gain"
    assert [name for name in names if can_be_data(Mine(), name, 4)] == ["learning_rate", "penalty"]
    assert [name for name in names if defines_validation_loss(Mine(), name, 4)] == ["gain"]


@pytest.mark.slow
def test_tranads_rates_can_be_data_though_its_maml_step_copies_the_method():
    assert can_be_data(tiny("tranad"), "learning_rate", 2)


def test_a_job_trains_as_if_its_settings_were_the_methods():
    systems, own = {"a": [waves(100)], "b": [waves(100)]}, {"penalty": 2.0, "learning_rate": 0.05}
    together = fit(
        Mine(), systems, amend=lambda job: job._replace(settings=own) if job.name == "b" else job
    ).trained
    usual, changed = (fit(method, systems).trained for method in (Mine(), Mine(**own)))
    assert_trees_close(together["a"].params, usual["a"].params, atol=1e-6)
    assert_trees_close(together["b"].params, changed["b"].params, atol=1e-6)
    assert largest_difference(usual["b"].params, changed["b"].params) > 0.01
