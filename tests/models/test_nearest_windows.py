"""The nearest-window views against brute force."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from jaxad.models.auto import nearest
from jaxad.models.auto.recipe import Recipe, View

RECIPE = Recipe(most_references=100, remembered=16)
ROWS = np.random.default_rng(0).random((2300, 2), np.float32)
ROWS[1100:1110, 0] += 2  # a passing fault
ROWS[1300:, 1] += 3  # a lasting change
TEXTURE, SHAPE = View("texture", 4, present=1), View("shape", 32, lingering=1, stride=4)
VIEWS = pytest.mark.parametrize(
    "view", [TEXTURE, View("texture", 20, stride=2), SHAPE], ids=lambda view: view.name
)


def described(view, ends, channel):
    """Standardised by the compared windows of the 500 training rows."""

    def features(end):
        rows = ROWS[end - view.length + 1 : end + 1, channel].astype(float)
        if view.kind == "shape":
            means = rows.reshape(16, -1).mean(axis=1)
            return (means - means.mean()) / (means.std() + 0.01)
        steps = np.abs(np.diff(rows, prepend=ROWS[max(end - view.length, 0), channel]))
        return [rows.mean(), rows.std(), rows.max(), rows.min(), steps.mean(), steps.max()]

    found = np.array([features(end) for end in ends])
    if view.kind == "shape":
        return found
    usual = np.array([features(end) for end in range(view.length - 1, 500, view.stride)])
    return 4 * np.arcsinh(
        (found - usual.mean(axis=0)[None]) / (usual.std(axis=0)[None] + 0.005) / 4
    )


@VIEWS
def test_a_training_window_is_measured_against_references_far_from_it(view):
    learnt, held_out = nearest.learn([ROWS[:500]], [7000], (view,), RECIPE)
    ends, kept = np.arange(view.length - 1, 500, view.stride), learnt[view.name]["ends"] - 7000
    assert len(kept) == 100 and 0 <= kept.min() < 50 and 450 < kept.max() < 500
    distances = cdist(described(view, ends, 1), described(view, kept, 1))
    distances[np.abs(np.subtract.outer(ends, kept)) < max(view.length, 25)] = np.inf
    nearest_one = distances.min(axis=1)
    usual = np.quantile(nearest_one, 0.99, method="nearest") + 0.2
    expected = np.log1p((nearest_one / usual) ** 2)
    np.testing.assert_allclose(held_out[view][ends, 1], expected, atol=1e-4)
    # The same holds when those rows are scored as a part of the series that they were cut from.
    again = nearest.advance(learnt, {}, ROWS[:500], 0, 500, (view,), RECIPE, own_start=7000)[0]
    np.testing.assert_allclose(again[view][ends, 1], expected, atol=1e-4)


@VIEWS
def test_references_grow_by_what_is_usual_or_lasting_and_stay_bounded(view):
    learnt, _ = nearest.learn([ROWS[:500]], [0], (view,), RECIPE)
    own, state, parts = learnt[view.name], {}, []
    for start, stop in ((0, 1), (1, 700), (700, 701), (701, 1024), (1024, 2300)):
        found, state = nearest.advance(
            learnt, state, ROWS[:stop], start, stop - start, (view,), RECIPE, remember=True
        )
        parts.append(found[view])
    ends, turns = np.arange(view.length - 1, len(ROWS), view.stride), 32 // view.stride
    noted = ends % 32 // view.stride == (ends // 32 * (5**0.5 - 1) / 2 % 1 * turns).astype(int)
    for channel in range(2):
        windows, usual = described(view, ends, channel), own["sharpness"][channel] ** -0.5
        from_training = cdist(windows, described(view, own["ends"], channel)).min(axis=1)
        distances, memory = from_training.copy(), []
        for block in range(2, 9):
            older, newer = (noted & (ends // 256 == block - ago) for ago in (2, 1))
            around = np.quantile(from_training[older | newer], 0.5, method="lower")
            memory += [
                windows[index] if from_training[index] <= max(usual, 1.5 * around) else None
                for index in np.flatnonzero(older)
            ]
            now, references = ends // 256 == block, [one for one in memory[-16:] if one is not None]
            distances[now] = np.minimum(distances[now], cdist(windows[now], references).min(axis=1))
        expected = np.log1p((distances / usual) ** 2)
        np.testing.assert_allclose(np.concatenate(parts)[ends, channel], expected, atol=2e-3)
        assert (distances < from_training).any()
    assert state[f"memory_of_{view.name}"]["table"].shape[1] == 16
