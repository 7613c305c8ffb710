"""What the tables show: findings in sentences, and a grid of claim by data set."""

from collections.abc import Iterable, Sequence

from experiments.tables.papers.claims import (
    MARGIN,
    NO,
    NO_BY_SEEDS,
    TIE,
    YES,
    YES_BY_SEEDS,
    outcomes,
)
from experiments.tables.papers.table import (
    NO_DATA,
    NOT_RUN,
    UNDEFINED,
    Line,
    Table,
    Wording,
    by_group,
    dataset_name,
)
from experiments.tables.render.formats import joined, pipe_table
from jaxad.data.datasets import DATASETS

# The outcomes of each claim, by its text and then by group.
Outcomes = dict[str, dict[str, str]]

_DATASET_NAMES = {dataset_name(name) for name in DATASETS}


def claims_of(table: Table, lines: Sequence[Line]) -> Outcomes:
    """The outcomes of a table's claims."""
    return {claim.text: found for claim in table.claims if (found := outcomes(claim, lines))}


def split_claims(table: Table, lines: Sequence[Line]) -> tuple[Outcomes, Outcomes]:
    """The outcomes on data sets, which open the page, and the rest, which stay with the table."""
    opening: Outcomes = {}
    rest: Outcomes = {}
    for text, found in claims_of(table, lines).items():
        for group, outcome in found.items():
            place = opening if group in _DATASET_NAMES else rest
            place.setdefault(text, {})[group] = outcome
    return opening, rest


def grid(claims: Outcomes) -> str:
    """A Markdown table of claim by group, without the groups that had no data for any."""
    groups = list(
        dict.fromkeys(
            group
            for found in claims.values()
            for group, outcome in found.items()
            if outcome != NO_DATA
        )
    )
    rows = [
        [text, *(_stressed(found.get(group, "")) for group in groups)]
        for text, found in claims.items()
        if not found.keys().isdisjoint(groups)
    ]
    return pipe_table([["Claim", *groups], *rows], left=1 + len(groups)) if groups else ""


def opening(tables: Iterable[tuple[Table, Sequence[Line]]]) -> str:
    """The grid of all of a paper's claims about data sets."""
    claims: Outcomes = {}
    for table, lines in tables:
        claims |= split_claims(table, lines)[0]
    return grid(claims)


def summary(tables: Iterable[tuple[Table, Sequence[Line]]]) -> list[str]:
    """The findings that open a page, each in a sentence or two."""
    said = []
    for table, lines in tables:
        for claim in table.claims:
            if claim.wording:
                said.append(_finding(claim.wording, outcomes(claim, lines)))
        said += table.summary(lines) if table.summary else []
    return [text for text in said if text]


def change(lines: Sequence[Line], first: str, second: str, title: str) -> str:
    """Such as "from 0.9 to 0.5 on MSL", for two rows of each group that has both. Else empty."""
    parts = []
    for name, own in by_group(lines).items():
        values = {line.row.label: line.cells[title].value for line in own}
        before, after = values.get(first), values.get(second)
        if before is not None and after is not None and before != after:
            parts.append(f"from {before:.2f} to {after:.2f} on {name}")
    return joined(parts, "and") if parts else ""


def _finding(wording: Wording, found: dict[str, str]) -> str:
    verbs = {YES: wording.yes, NO: wording.no, TIE: "ties"}
    verbs |= {YES_BY_SEEDS: wording.yes, NO_BY_SEEDS: wording.no}
    places: dict[str, list[str]] = {verb: [] for verb in verbs.values()}
    untold = []
    for name, outcome in found.items():
        if outcome in verbs:
            places[verbs[outcome]].append(name)
        elif name in _DATASET_NAMES and outcome not in (NO_DATA, NOT_RUN, UNDEFINED):
            untold.append(name)
    told = [f"{verb} on {joined(names, 'and')}" for verb, names in places.items() if names]
    if told:
        rest = f" On {joined(untold, 'and')} the runs cannot tell." if untold else ""
        return f"{wording.opening}, {wording.subject} {'; it '.join(told)}.{rest}"
    if untold:
        question = f"whether {wording.subject} {wording.yes} on {joined(untold, 'or')}"
        return f"{wording.opening}, the runs cannot tell {question}."
    return ""


def gap(lines: Sequence[Line]) -> list[str]:
    """For each group, how far its first F1 is from the paper's and which later rows come near."""
    groups = by_group(lines).items()
    return [f"**{name}.** {_gap(own)}" for name, own in groups if not own[0].state]


def official_cells(lines: Sequence[Line]) -> list[str]:
    """Where a control reaches the published F1 too, and where some seeds find nothing."""
    said = []
    for line in lines:
        if line.state or not line.row.runs[0].settings["threshold_on_test"]:
            continue
        published, seeds = line.cells["paper F1"].value or 0.0, line.cells["F1"].by_seed
        for title, name in (("mean F1", "`mean` gets"), ("random F1", "random scores get")):
            control = line.cells[title].value
            if control is not None and control >= published - MARGIN:
                said.append(
                    f"**{line.row.group}'s cell needs no model:** under the same protocol {name}"
                    f" {control:.3f}, and the paper has {published:.3f}."
                )
                break
        others = [value for value in seeds if value > 0]
        if 0 < len(others) < len(seeds):
            said.append(
                f"**On {line.row.group}, {len(seeds) - len(others)} of {len(seeds)} seeds give an"
                f" F1 of zero.** The others give {min(others):.3f} to {max(others):.3f}."
            )
    return said


def _gap(lines: Sequence[Line]) -> str:
    published = lines[0].cells["paper F1"].value or 0.0
    done = [line for line in lines if line.cells["F1"].value is not None]
    short = {line.row.label: published - (line.cells["F1"].value or 0.0) for line in done}
    distance = short[done[0].row.label]
    if abs(distance) <= MARGIN:
        return f"The mean F1 is within {MARGIN} of the published one."
    side, sign = ("below", 1) if distance > 0 else ("above", -1)
    start = f"The mean F1 is {abs(distance):.3f} {side} the published one."
    if closing := [line for line in done[1:] if sign * short[line.row.label] <= MARGIN]:
        named = [_with_f1(line, done[0]) for line in closing]
        return f"{start} It comes within {MARGIN}, or passes it, with {joined(named, 'or')}."
    nearest = min(done, key=lambda line: sign * short[line.row.label])
    waiting = " so far" if any(line.state == NOT_RUN for line in lines) else ""
    if nearest is done[0]:
        return f"{start} No change{waiting} narrows the gap, so it is unexplained."
    left = abs(short[nearest.row.label])
    named_row = _with_f1(nearest, done[0])
    return f"{start} The nearest row{waiting} is {named_row}; {left:.3f} is unexplained."


def _with_f1(line: Line, first: Line) -> str:
    others = "" if line.entities == first.entities else f", on {line.entities} entities"
    return f'"{line.row.label}" ({line.cells["F1"].value:.3f}{others})'


def _stressed(outcome: str) -> str:
    return f"**{outcome}**" if outcome in (YES, NO) else outcome
