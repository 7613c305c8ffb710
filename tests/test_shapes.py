import numpy as np
import pytest
from jaxtyping import Float

from jaxad.models.auto import Auto, incidents
from tests.shapes import checked


@checked
def row_sums(
    rows: Float[np.ndarray, "time channel"], weights: Float[np.ndarray, " channel"] | None, axis=1
) -> Float[np.ndarray, " time"]:
    return rows.sum(axis=axis)


def test_right_shapes_pass():
    assert row_sums(np.ones((5, 2)), np.ones(2)).shape == row_sums(np.ones((5, 2)), None).shape


@pytest.mark.parametrize(
    ("arguments", "wrong"),
    [
        ((np.ones((5, 2), int), None), "rows"),
        ((np.ones((5, 2)), np.ones(3)), "weights"),
        ((np.ones((5, 2)), None, 0), "return"),
    ],
)
def test_a_wrong_dtype_axis_or_result_is_named(arguments, wrong):
    with pytest.raises(AssertionError, match=f"row_sums: {wrong} is not"):
        row_sums(*arguments)


def test_the_source_is_checked():
    with pytest.raises(AssertionError, match=r"incidents\.pooled: evidence is not"):
        incidents.pooled(np.ones((4, 3, 2)), Auto().recipe)
