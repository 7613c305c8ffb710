import numpy as np
import pytest

from jaxad.io.clock import Rows
from jaxad.pipeline.intervals import Evidence, latest_of, merge, worst_channels


def one_by_one(scores, alarms, evidence, gap):
    groups = []
    for row in np.flatnonzero(alarms):
        if not groups or row - groups[-1][-1] - 1 > gap:
            groups.append([])
        groups[-1].append(row)
    for rows in groups:
        total = evidence[rows].sum(axis=0)
        worst = sorted(range(len(total)), key=lambda channel: -total[channel])[:3]
        named = tuple(channel for channel in worst if total[channel] > total.max() / 3)
        yield rows[0], rows[-1], scores[rows].max(), rows[scores[rows].argmax()], named


@pytest.mark.parametrize("seed", range(20))
def test_merging_in_any_parts_equals_a_plain_loop(seed):
    rng = np.random.default_rng(seed)
    scores, evidence = rng.integers(9, size=200).astype(float), rng.random((200, 5)) ** 6
    alarms, gap = rng.random(200) < rng.choice([0, 0.1, 0.5, 1]), int(rng.integers(4))
    state, found = {}, []
    for at in np.split(np.arange(200), np.sort(rng.integers(200, size=12))):
        own = Evidence(evidence[at][alarms[at]])
        state, touched, _ = merge(state, Rows(at, at, at), scores[at], alarms[at], own, gap)
        found = latest_of([*found, *touched])
    assert [one[:5] for one in found] == list(one_by_one(scores, alarms, evidence, gap))
    assert sum(one.alarms for one in found) == alarms.sum()


def test_names_up_to_three_channels_that_matter_and_none_without_evidence():
    evidence = np.array([[3, 10, 4, 0], [4, 5, 6, 7], [0, 0, 0, 0]], float)
    assert worst_channels(evidence).tolist() == [[1, 2, -1], [3, 2, 1], [-1, -1, -1]]
