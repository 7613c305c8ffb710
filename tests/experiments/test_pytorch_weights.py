"""Weights that the PyTorch references have trained give their scores in a detector."""

import dataclasses
import re

import numpy as np
import pytest
from flax import traverse_util

import jaxad
from jaxad.data.windows import sliding
from tests.helpers import tiny, waves

torch = pytest.importorskip("torch", reason="needs the benchmark extra")

from experiments.speed.pytorch.reference import make_reference  # noqa: E402

pytestmark = pytest.mark.xdist_group("torch")


def in_flax_layout(reference):
    arrays = {}
    for name, value in reference.named_parameters():
        name = name.replace("layers.", "layer").replace("out_proj", "out")
        name = name.replace("encoder.self_attention", "encoder.attention")
        name = name.replace("weight", "scale" if value.ndim == 1 else "kernel")
        parts = [name.replace("in_proj_", f"{part}.") for part in ("query", "key", "value")]
        names = parts if "in_proj_" in name else [name]
        arrays |= zip(names, np.split(value.detach().numpy().T, len(names), axis=-1), strict=True)
    # The decoders attend to one row, whatever their query and key, so jaxad's have none.
    idle = [name for name in arrays if re.match(r"decoder.\.self_attention\.(query|key)", name)]
    arrays = {name: array for name, array in arrays.items() if name not in idle}
    return traverse_util.unflatten_dict(arrays, sep=".")


@pytest.mark.parametrize("name", ["usad", "tranad_released", "anomaly_transformer"])
def test_the_scores_are_the_same(name):
    method, train, test = tiny(name, epochs=0), 9 + 5 * waves(96), 9 + 5 * waves(48, seed=1)
    offset, scale = train.min(axis=0), np.ptp(train, axis=0)
    if method.scaling == "standard":
        offset, scale = train.mean(axis=0), train.std(axis=0)

    def windows(rows):
        found = sliding((rows - offset) / scale, method.window)[:: method.block]
        return torch.tensor(found, dtype=torch.float32)

    torch.manual_seed(0)
    reference = make_reference(name, 4, dataclasses.asdict(method), tuned=False)
    optimizers = reference.make_optimizers()
    for epoch in range(1, 6):
        reference.plain_step(windows(train), torch.tensor(float(epoch)), optimizers)
    expected = reference.eval().score(windows(test)).detach().numpy().ravel()

    detector = jaxad.Detector(method).fit(train, params=in_flax_layout(reference))
    found = detector.decision_function(test)[method.lead :]
    np.testing.assert_allclose(found, expected, rtol=2e-3, atol=1e-30)
