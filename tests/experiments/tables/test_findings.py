"""Testing claims over entities and seeds, and the sentences that sum up a table."""

import statistics

import pytest

from experiments.tables.papers import claims
from experiments.tables.papers.reductions import Recipe
from experiments.tables.papers.table import NO_DATA, NOT_RUN, Cell, Line, Row, Table
from experiments.tables.render import findings


def cell(seeds):
    if isinstance(seeds, str):
        return Cell(state=seeds)
    return Cell(statistics.fmean(seeds), by_seed=tuple(seeds))


def line(group, label, seeds, runs=(), mean=0.4):
    cells = {"F1": cell(seeds), "paper F1": Cell(0.9)}
    cells |= {"random F1": cell([0.5, 0.5]), "mean F1": cell([mean, mean])}
    return Line(Row(group, label, runs), cells, cells["F1"].state, "", "", ())


def paired(label, values, rule=()):
    by_entity = {("A", f"{at}"): value for at, value in enumerate(values)}
    own = Cell(statistics.fmean(values), by_entity=by_entity, rule=rule)
    return Line(Row("A", label, ()), {"F1": own}, "", "", "", ())


def outcome_against(ours, others):
    claim = claims.beats("", "it", [one.row.label for one in others])
    return claims.outcomes(claim, [ours, *others])["A"]


@pytest.mark.parametrize(
    ("ours", "rivals", "outcome"),
    [
        ([0.8, 0.82], [[0.7, 0.72]], "yes, by seeds"),
        ([0.7, 0.72], [[0.8, 0.82]], "no, by seeds"),
        ([0.7, 0.9], [[0.7, 0.72]], "unclear"),
        ([0.8, 0.8], [[0.798, 0.798]], "tie"),
        ([0.8, 0.82], [[0.7]], "unclear"),
        ([0.8, 0.82, 0.81], [[0.7]], "yes, by seeds"),
        ([0.9], [[0.1]], "one seed"),
        ([0.8, 0.82], [[0.1], [0.81]], "unclear"),
        ([0.8, 0.82, 0.81], [[0.81], [0.95]], "no, by seeds"),
        ([0.8, 0.82], [[0.1], NOT_RUN], NOT_RUN),
    ],
)
def test_without_entities_a_claim_is_tested_over_seeds(ours, rivals, outcome):
    others = [line("A", f"{at}", seeds) for at, seeds in enumerate(rivals)]
    assert outcome_against(line("A", "it", ours), others) == outcome


@pytest.mark.parametrize(
    ("leads", "rivals", "outcome"),
    [
        ([0.1] * 7, 1, "yes"),
        ([-0.1] * 7, 1, "no"),
        ([0.0] * 7, 1, "tie"),
        ([0.9, -0.01, -0.02, 0.01, -0.01, 0.02, -0.03], 1, "unclear"),
        ([0.1] * 5, 1, "few entities"),
        ([0.1] * 7, 4, "few entities"),
        ([0.1] * 7 + [-0.01], 1, "yes"),
        ([0.1] * 7 + [-0.01], 4, "unclear"),
    ],
)
def test_a_claim_is_tested_over_entities_with_holms_correction(leads, rivals, outcome):
    others = [paired(f"{at}", [0.1] * len(leads)) for at in range(rivals)]
    assert outcome_against(paired("it", [0.1 + lead for lead in leads]), others) == outcome


def test_a_rival_under_other_rules_is_not_tested():
    ours, rival = paired("it", [0.9] * 9, ("pooled",)), paired("other", [0.1] * 9, ("apart",))
    assert outcome_against(ours, [rival]) == "rules differ"


@pytest.mark.parametrize(
    ("mean", "outcome"), [(0.4, "yes, by seeds"), (0.81, "unclear"), (0.9, "no, by seeds")]
)
def test_a_result_must_beat_the_better_control(mean, outcome):
    lines = [line("A", "it", [0.8, 0.82, 0.81], mean=mean)]
    assert claims.outcomes(claims.beats_controls("", "it"), lines) == {"A": outcome}


@pytest.mark.parametrize(
    ("seeds", "outcome"),
    [([0.87, 0.89, 0.91], "unclear"), ([0.87, 0.89, 0.91] * 3, "yes"), ([0.7, 0.72, 0.71], "no")],
)
def test_reaching_a_published_result_rests_on_the_interval_over_seeds(seeds, outcome):
    assert claims.outcomes(claims.reaches("", "it"), [line("A", "it", seeds)]) == {"A": outcome}


@pytest.mark.parametrize(
    ("other", "outcome"), [(0.51, "yes, by seeds"), (0.53, "unclear"), (0.6, "no, by seeds")]
)
def test_rows_are_steady_only_if_the_whole_interval_is_within_the_margin(other, outcome):
    lines = [line("A", "usual", [0.499, 0.5, 0.501]), line("A", "other", [other])]
    assert claims.outcomes(claims.steady("", "usual", ["other"]), lines) == {"A": outcome}


def test_a_finding_says_each_outcome_in_its_place():
    claim = claims.reaches("", "it").finding("Here", "X", "reaches it", "falls short")
    results = {"MSL": [0.9, 0.9], "SMAP": [0.5, 0.5], "SMD": [0.5, 1], "SWaT": NO_DATA}
    lines = [line(group, "it", seeds) for group, seeds in results.items()]
    table = Table("usad", "", "", "", [], [], [claim])
    assert findings.summary([(table, lines), (table, lines[2:]), (table, lines[3:])]) == [
        "Here, X reaches it on MSL; it falls short on SMAP. On SMD the runs cannot tell.",
        "Here, the runs cannot tell whether X reaches it on SMD.",
    ]


def test_the_grid_has_a_column_for_each_data_set_that_had_data():
    table = Table("usad", "", "", "", [], [], [claims.reaches("It reaches", "it")])
    results = {"MSL": [0.88, 0.88], "SMAP": [0.8, 0.801], "SMD": NOT_RUN, "SWaT": NO_DATA}
    lines = [line(group, "it", seeds) for group, seeds in results.items()]
    header, _, row = findings.opening([(table, lines)]).replace(" ", "").splitlines()
    assert (header, row) == ("|Claim|MSL|SMAP|SMD|", "|Itreaches|**yes**|**no**|notrun|")


@pytest.mark.parametrize(
    ("results", "sentence"),
    [
        ([0.88, 0.1], "The mean F1 is within 0.03 of the published one."),
        ([0.6, 0.7, 0.88], "0.300 below the published one. It comes within 0.03"),
        ([0.6, 0.99, 0.88], 'with "1" (0.990) or "2" (0.880).'),
        ([0.6, 0.8, 0.7], 'The nearest row is "1" (0.800); 0.100 is unexplained.'),
        ([0.6, 0.5, NOT_RUN], "No change so far narrows the gap, so it is unexplained."),
    ],
)
def test_a_gap_is_closed_only_by_a_row_that_comes_near_the_paper(results, sentence):
    lines = [line("A", f"{at}", f1 if f1 == NOT_RUN else [f1]) for at, f1 in enumerate(results)]
    (said,) = findings.gap([*lines, line("B", "0", NO_DATA)])
    assert sentence in said


def test_the_page_says_where_a_control_reaches_the_cell_and_where_seeds_give_zero():
    runs = Recipe("tranad_released", "msl", flagfile=True).runs()
    lines = [line("A", "it", [0.9], runs, mean=0.89), line("B", "it", [0, 0.9, 0, 0.8], runs)]
    no_model, zeros = findings.official_cells(lines)
    assert no_model.startswith("**A's cell needs no model:** under the same protocol `mean` gets")
    assert "On B, 2 of 4 seeds give an F1 of zero.** The others give 0.800 to 0.900." in zeros
