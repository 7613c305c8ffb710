import sys

import numpy as np
import pytest

from experiments.runner import drawing, history_plot, score_plot

SCORES = np.random.default_rng(0).random(50)
PANELS = [drawing.Panel("one", SCORES, SCORES > 0.9, 0.9, SCORES > 0.8)]
CURVES = {"loss1": {"one": SCORES}, "loss2": {"one": -SCORES}}


@pytest.fixture
def expected(monkeypatch):
    monkeypatch.setattr(drawing, "core_count", lambda: 2)
    return {
        "history": score_plot.as_png(history_plot.history_figure("title", CURVES)),
        "scores": score_plot.as_png(score_plot.scores_figure("title", PANELS)),
    }


def drawn():
    with drawing.Drawing(panels=100) as picture:
        picture.begin("history", "title", CURVES)
        picture.begin("scores", "title", PANELS)
        return picture.pngs()


@pytest.mark.slow
def test_another_process_draws_the_same_picture(expected, monkeypatch):
    monkeypatch.delattr(score_plot, "scores_figure")
    assert drawn() == expected


def test_the_picture_is_drawn_here_if_that_process_fails(expected, monkeypatch):
    failing = [sys.executable, "-c", "print('half a picture'); raise SystemExit(1)"]
    monkeypatch.setattr("jaxad_experiments.command", lambda module: failing)
    assert drawn() == expected
