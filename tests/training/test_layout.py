import numpy as np
import pytest

from jaxad.training.options import Placement
from jaxad.training.scheduling import (
    CORE_BYTES,
    CPU_BYTES,
    Layout,
    _members,
    _saved_stretches,
    assign,
    choose_layout,
)


@pytest.mark.parametrize("seed", range(20))
def test_every_model_gets_one_seat_within_the_memory_bound(seed):
    rng = np.random.default_rng(seed)
    work, size = rng.integers(1, 50, rng.integers(1, 300)), int(rng.integers(1, 2 * CORE_BYTES))
    layout = choose_layout(Placement(), len(work), 1000, size, 32)
    seated = []
    for members, _ in _members(list(range(len(work))), layout.shards * layout.lanes, []):
        grid = assign(work[members], layout)
        seated += [members[place] for place in grid[grid >= 0]]
    assert sorted(seated) == list(range(len(work)))
    assert layout.lanes == 1 or layout.lanes * size <= CORE_BYTES


@pytest.mark.parametrize("seed", range(20))
def test_after_any_changes_of_plan_a_model_resumes_from_its_latest_checkpoint(seed):
    rng = np.random.default_rng(seed)
    ranking, saved, latest = rng.permutation(30).tolist(), [], {}
    for _ in range(5):
        stretches = _saved_stretches(ranking, saved.__contains__)
        waves = list(_members(ranking, int(rng.integers(1, 31)), stretches))
        assert sorted(job for members, _ in waves for job in members) == list(range(30))
        for members, saved_with in waves:
            assert all(latest.get(job, members) == saved_with for job in members)
        for members, _ in waves[: rng.integers(1, len(waves) + 1)]:  # then it is interrupted
            saved.append(members)
            latest |= dict.fromkeys(members, members)


def test_devices_get_nearly_equal_work():
    work = np.random.default_rng(0).integers(4, 35, 27)
    grid = assign(work, Layout(2, 1, 14, False))
    assert np.ptp(np.where(grid >= 0, work[grid], 0).sum(axis=1)) <= 0.05 * work.sum()


def test_only_a_large_model_without_company_has_its_batch_split():
    cases = [(1, 5_000_000), (1, 1000), (27, 5_000_000)]
    assert [choose_layout(Placement(), *case, 1, 32).shares for case in cases] == [2, 1, 1]


def test_an_accelerator_vmaps_the_models_that_its_memory_holds(monkeypatch):
    assert not choose_layout(Placement(), 27, 1000, 1, 32).vectorize
    monkeypatch.setattr("jax.default_backend", lambda: "gpu")
    monkeypatch.setattr("jaxad.training.memory.budget", lambda: 100)
    layouts = [
        choose_layout(Placement(devices=1), 27, 5_000_000, size, 32) for size in (1, 10, 101)
    ]
    assert [layout[2:] for layout in layouts] == [(27, True), (9, True), (1, False)]


def test_no_more_cores_are_used_than_the_batch_and_the_memory_allow():
    cases = [(1, 2), (1, 1), (CPU_BYTES, 2)]
    assert [choose_layout(Placement(), 1, 5_000_000, *case).devices for case in cases] == [2, 1, 1]
