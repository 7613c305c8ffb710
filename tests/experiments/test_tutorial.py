"""The tutorial, followed as it is written."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.test_docs import ROOT, blocks


@pytest.mark.slow
def test_it_goes_from_csv_files_and_a_tcn_to_a_latex_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data, method, line = (
        text for _, text in blocks((ROOT / "docs/tutorial.md").read_text("utf-8"))
    )
    assert len(method.splitlines()) <= 30
    exec(data, {})
    Path("tcn.py").write_text(method)
    environment = os.environ | {
        "PYTHONPATH": str(ROOT),
        "JAX_PLATFORMS": "cpu",
        "JAX_LOG_COMPILES": "1",
    }
    subprocess.run([sys.executable, *shlex.split(line)[1:]], env=environment, check=True)

    means = pd.read_csv("comparison/results.csv").groupby("model").auc_pr.mean()
    shown = re.findall(r"^(\w+) & \D*([\d.]+) \$", Path("comparison/table.tex").read_text(), re.M)
    assert [name for name, _ in shown] == ["TCN", "usad", "auto", "mean", "random"]
    assert float(shown[0][1]) == pytest.approx(means["tcn:TCN"], abs=1e-3)
    verdicts = pd.read_csv("comparison/tests.csv").query("column == 'TCN is'").set_index("row")
    assert set(verdicts.state[["mean", "random"]]) == {"better"}
    # A method's second seed shares the process of its first, and so the compiled programs.
    compiled = {}
    for folder in Path("comparison/work").iterdir():
        settings = json.loads((folder / "settings.json").read_text())["settings"]
        compiled[settings["model"], settings["seed"]] = (
            (folder / "log.txt").read_text().count("Compiling jit")
        )
    for model in ("tcn:TCN", "usad"):
        assert compiled[model, 0] > 0 == compiled[model, 1]
