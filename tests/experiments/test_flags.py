import subprocess
import sys

import pytest

from experiments.runner import format1
from experiments.runner.command_line import PACKAGED, expand
from experiments.runner.config import read_config

PAPERS = {
    "usad": "swat wadi smd smap msl",
    "tranad": "nab ucr mba smap msl swat wadi smd msds",
    "tranad_released": "nab ucr mba smap msl swat wadi smd msds",
    "anomaly_transformer": "smd msl smap swat psm neurips_ts",
}
TEXT = "--model=usad\n# Fenêtre\n--dataset=msl  # the rover\n\n--entities=C-1,C-2 \n--epochs 3\n"


def config_of(*arguments):
    return read_config(expand(arguments))


def test_every_pairing_in_the_papers_has_a_flagfile_that_means_it():
    pairs = [(model, dataset) for model, sets in PAPERS.items() for dataset in sets.split()]
    for model, dataset in pairs:
        experiment = config_of(f"--flagfile={model}_{dataset}.flags").experiment
        assert (experiment.model, experiment.dataset) == (model, dataset)
    assert len(list(PACKAGED.glob("*.flags"))) == len(pairs) + 2  # Table 7's, and the offline one


def test_both_msl_flagfiles_follow_table_7_and_a_released_run_keeps_its_meaning():
    ours, literal = (
        config_of(f"--flagfile=usad_msl{end}.flags").deciding() for end in ("", "_table7")
    )
    assert ours == literal
    assert (ours["epochs"], ours["downsample"], ours["score_every_row"]) == (250, 5, True)
    old = format1.old_meaning(["--flagfile=usad_msl.flags"]).deciding()
    assert (old["epochs"], old["downsample"], old["score_every_row"]) == (50, 1, False)
    assert (ours["window"], ours["latent"], ours["alpha"]) == (5, 33, 0.5)


def test_later_flags_win():
    assert config_of("--epochs=2", "--flagfile=usad_msl.flags").method.epochs == 250
    assert config_of("--flagfile", "usad_msl.flags", "--epochs=2").method.epochs == 2


def test_another_model_can_take_over_a_flagfile():
    config = config_of("--flagfile=usad_msl.flags", "--model=tranad")
    assert (config.method.window, config.notes) == (5, ("tranad has no use for --latent, --alpha",))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_flagfiles_saved_on_windows_work(tmp_path, encoding, ending):
    (tmp_path / "my.flags").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    expected = config_of("--model=usad", "--dataset=msl", "--entities=C-1,C-2", "--epochs=3")
    assert config_of(f"--flagfile={tmp_path / 'my.flags'}") == expected


def test_a_nested_flagfile_is_found_beside_its_parent(tmp_path):
    (tmp_path / "outer.flags").write_text("--flagfile=usad_msl.flags\n--flagfile=inner.flags")
    (tmp_path / "inner.flags").write_text("--seed=7")
    assert config_of(f"--flagfile={tmp_path / 'outer.flags'}").experiment.seed == 7


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "give --model and --dataset"),
        ("--flagfile=usad_mls.flags", "did you mean usad_msl.flags?"),
        ("--flagfle=usad_msl.flags", "did you mean --flagfile?"),
        ("usad_msl.flags", "write --flagfile=usad_msl.flags"),
        ("--flagfile=loop.flags", "includes itself"),
        ("--flagfile=prose.flags", "line 1: expected --name=value"),
        ("--flagfile=usad_msl.flags --epoch=3", "did you mean --epochs?"),
        ("--flagfile=usad_msl.flags --epochs=many", "epochs"),
        ("--flagfile=usad_msl.flags --epochs=0", "epochs must be at least 1"),
        ("--flagfile=usad_msl.flags --alpha=nan", "alpha must be finite"),
        ("--flagfile=usad_msl.flags --model=usda", "did you mean usad?"),
        ("--flagfile=usad_msl.flags --dataset=smapp", "Did you mean smap?"),
        ("--flagfile=usad_synthetic.flags --entities=S-9", "S-9"),
        ("--flagfile=usad_synthetic.flags --window=2000", "needs at least 2,000"),
        ("--flagfile=usad_synthetic.flags --out_dir=loop.flags", "is a file"),
        ("--flagfile=usad_synthetic.flags --num_processes=2", "needs --coordinator"),
        ("--flagfile=usad_msl.flags --data_dir=empty", "usad_synthetic.flags"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(command, tmp_path, arguments, message):
    (tmp_path / "loop.flags").write_text("--flagfile=loop.flags")
    (tmp_path / "prose.flags").write_text("train for longer")
    status, out, err = command(*arguments.split())
    assert (status, out) == (2, "")
    assert err.splitlines()[-1].startswith("error: ")
    assert message in err.splitlines()[-1]


@pytest.mark.parametrize(
    "module", ["experiments.run", "experiments.compare", "experiments.benchmark"]
)
def test_help_does_not_import_jax(module):
    line = [sys.executable, "-X", "importtime", "-m", module, "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True, cwd=PACKAGED.parents[1])
    assert "--dataset" in done.stdout
    imported = {row.rpartition("|")[2].strip() for row in done.stderr.splitlines()}
    assert "absl" in imported
    assert not imported & {"jax", "torch", "matplotlib"}
