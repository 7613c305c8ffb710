"""Testing a claim against a table's cells. Every verdict rests on a test or an interval."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from experiments.tables import significance
from experiments.tables.papers.table import UNDEFINED, Cell, Claim, Group, Line, Missing, by_group
from experiments.tables.significance import LEVEL, Difference

MARGIN = 0.03  # a result this far below a published one still reaches it
CLOSE = 0.005  # results tie if the interval of their difference lies within this
YES, NO, TIE, UNCLEAR = "yes", "no", "tie", "unclear"
YES_BY_SEEDS, NO_BY_SEEDS = "yes, by seeds", "no, by seeds"
ONE_SEED, FEW_ENTITIES, UNLIKE = "one seed", "few entities", "rules differ"
# Against several rivals, a claim has the first of these outcomes that it has against any.
_WORST_FIRST = (NO, NO_BY_SEEDS, TIE, UNLIKE, ONE_SEED, FEW_ENTITIES, UNCLEAR, YES_BY_SEEDS, YES)


class Duel(NamedTuple):
    """Whether one result is above another. The difference's p-value has Holm's correction."""

    outcome: str
    difference: Difference | None


def duels(ours: Cell, rivals: Sequence[Cell]) -> list[Duel]:
    """One result against each of its rivals. One that was got by other rules is not tested."""
    alike = [not (ours.rule and rival.rule) or ours.rule == rival.rule for rival in rivals]
    tested = {
        at: found
        for at, rival in enumerate(rivals)
        if alike[at] and (found := significance.difference(ours, rival))
    }
    results = [Duel(ONE_SEED if same else UNLIKE, None) for same in alike]
    for at, p in zip(tested, significance.holm([one.p for one in tested.values()]), strict=True):
        corrected = tested[at]._replace(p=p)
        results[at] = Duel(_outcome(corrected, len(tested)), corrected)
    return results


def outcomes(claim: Claim, lines: Sequence[Line]) -> dict[str, str]:
    """The claim's outcome in each group that has the rows which it speaks of."""
    found = {}
    for name, own in by_group(lines).items():
        try:
            outcome = claim.test({line.row.label: line.cells for line in own})
        except Missing as missing:
            outcome = missing.args[0]
        if outcome:
            found[name] = outcome
    return found


def reaches(text: str, label: str, title: str = "F1") -> Claim:
    """Our result is no more than the margin below the paper's, by its interval over seeds.

    The paper had the same entities, so only the seeds are chance.
    """

    def test(group: Group) -> str:
        ours, published = _cell(group, label, title), _cell(group, label, f"paper {title}")
        if (doubt := significance.half_interval(ours.by_seed)) is None:
            return ONE_SEED
        assert ours.value is not None and published.value is not None
        lead = ours.value - published.value + MARGIN
        if abs(lead) <= doubt:
            return UNCLEAR
        return YES if lead > 0 else NO

    return Claim(text, test)


def beats_controls(text: str, label: str, title: str = "F1") -> Claim:
    """Our result is above that of random scores and that of `mean`."""

    def test(group: Group) -> str:
        ours = _cell(group, label, title)
        controls = [_cell(group, label, f"{name} {title}") for name in ("random", "mean")]
        return _worst(duels(ours, controls))

    # Only these metrics are stored for each entity.
    return Claim(text, test, against_controls=title in ("F1", "AUC-PR"))


def headline(name: str, label: str) -> list[Claim]:
    """What is asked of each main method. `name` is as it stands within a sentence."""
    start, controls = name[0].upper() + name[1:], ("beats both controls", "loses to a control")
    return [
        reaches(f"{start} reaches the published F1", label).finding(
            "Under the published protocol",
            name,
            "reaches the paper's F1",
            "falls short of the paper's F1",
        ),
        beats_controls(f"{start} beats both controls by F1", label).finding(
            "By that F1, beside random scores and the distance from the mean", name, *controls
        ),
        beats_controls(f"{start} beats both controls by AUC-PR", label, "AUC-PR").finding(
            "By AUC-PR, which needs no threshold and no adjustment", name, *controls
        ),
    ]


def beats(
    text: str,
    label: str,
    rivals: Sequence[str],
    title: str = "F1",
    *,
    seconds: bool = False,
    of_rules: bool = False,
) -> Claim:
    """One row's result is better than that of each rival which has such a result.

    With `seconds`, less is better. With `of_rules`, the rules themselves are what is compared.
    """

    def test(group: Group) -> str:
        cells = [_cell(group, label, title)] + [
            _cell(group, name, title)
            for name in rivals
            if name in group and group[name][title].state != UNDEFINED
        ]
        if len(cells) == 1:
            raise Missing(UNDEFINED)
        if seconds:  # times vary by factors
            cells = [Cell(by_seed=tuple(-math.log(x) for x in cell.by_seed)) for cell in cells]
        if of_rules:
            cells = [cell._replace(rule=()) for cell in cells]
        return _worst(duels(cells[0], cells[1:]))

    return Claim(text, test)


def steady(text: str, label: str, others: Sequence[str], title: str = "F1") -> Claim:
    """The other rows lie within the margin of this one, by intervals that all hold together."""

    def test(group: Group) -> str:
        usual, found = _cell(group, label, title), []
        for name in others:
            if (gap := significance.difference(_cell(group, name, title), usual)) is None:
                found.append(ONE_SEED)
                continue
            low, high = gap.interval(LEVEL / len(others))
            if low > -MARGIN and high < MARGIN:
                found.append(YES if gap.entities else YES_BY_SEEDS)
            elif low > MARGIN or high < -MARGIN:
                found.append(NO if gap.entities else NO_BY_SEEDS)
            else:
                found.append(UNCLEAR)
        return min(found, key=_WORST_FIRST.index)

    return Claim(text, test)


def _outcome(gap: Difference, tests: int) -> str:
    if max(map(abs, gap.interval())) <= CLOSE:
        return TIE
    if gap.p >= LEVEL:
        hopeless = gap.entities and not significance.can_reject(gap.entities, tests)
        return FEW_ENTITIES if hopeless else UNCLEAR
    if gap.entities:
        return YES if gap.lead > 0 else NO
    return YES_BY_SEEDS if gap.lead > 0 else NO_BY_SEEDS


def _worst(results: Sequence[Duel]) -> str:
    return min((one.outcome for one in results), key=_WORST_FIRST.index)


def _cell(group: Group, label: str, title: str) -> Cell:
    """A cell that has a value. A blank cell, or none, means that the claim does not apply."""
    if label not in group:
        raise Missing("")
    cell = group[label][title]
    if cell.value is None:
        raise Missing(cell.state)
    return cell
