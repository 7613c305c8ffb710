"""Every reduction that lets the tables run in hours on two cores. --uncut drops them all."""

from typing import NamedTuple

from experiments.runner import command_line
from experiments.tables.runs.identity import Run

# Tables that include the heavy baselines run every method on these entities. Neither set was chosen
# by score: they are every fourth of SMAP's, and two of the four machines in TranAD's paper.
SAMPLES = {
    "smap": "A-1,A-5,A-9,D-3,D-7,D-12,E-3,E-7,E-11,F-2,G-3,P-1,R-1,T-3",
    "smd": "machine-2-1,machine-3-2",
}
# For USAD's studies: every fourth of the machines that the packaged results had.
SIX_MACHINES = "machine-1-2,machine-1-6,machine-2-2,machine-2-7,machine-3-3,machine-3-8"

# For TranAD's ablations: every fourth entity of MSL.
SEVEN_OF_MSL = "C-1,D-16,F-8,M-4,P-10,S-2,T-9"

# These run on whole data sets, in the leaderboard and in the diagnosis table. The others are heavy.
MAIN = ("usad", "tranad", "tranad_released", "anomaly_transformer")
CHEAP = (
    *("auto", "auto_offline", "ae", "dagmm", "gdn", "merlin", "iforest"),
    *("lof", "ocsvm", "pca", "knn", "mean", "random"),
)

_MODELS = {
    "lstm_ae": "--epochs=5",
    "lstm_vae": "--epochs=5",
    "omni_anomaly": "--window=30 --epochs=3",
    "lstm_ndt": "--window=50 --epochs=2",
    "mscred": "--width=4 --scoring_stride=10 --batch_size=2 --stride=50 --epochs=2",
    "mad_gan": "--scoring_stride=10 --epochs=10",
    "mtad_gat": "--window=30 --hidden=100 --latent=100 --epochs=3",
    "cae_m": "--epochs=3",
    "gdn": "--epochs=10",
    "gru_forecast": "--window=30 --epochs=3",
    "transformer_forecast": "--epochs=5",
}
# SMD's machines are ten times as long as NASA's series, so an epoch has ten times the updates.
_ON_SMD = {"tranad": "--epochs=2"}
_ON_ALL_SMD = {"anomaly_transformer": "--epochs=3", "merlin": "--lengths=5"}
# A short series gives few updates an epoch, so it keeps ten epochs.
_SHORT = ("nab", "ucr", "mba")

# For the table of `postprocess`, beside SIX_MACHINES.
POSTPROCESS_EPOCHS = {"usad": 10, "tranad_released": 2}

# For the studies of the window.
USAD_WINDOWS: dict[float, tuple[str, ...]] = {
    20: ("--stride=2",),
    50: ("--stride=10",),
    100: ("--stride=40",),
}
TRANAD_WINDOWS = ("--stride=5",)  # for every window, so that their epochs can be compared

# What the packaged results were made without. Their cells say "no data" until a user fills them.
_ABSENT_SETS = ("swat", "wadi", "psm", "msds")
_ABSENT_MACHINES = ("1-1", "2-6", "3-1", "3-6", "3-9")


class Recipe(NamedTuple):
    """A model on a data set, by its paper's flagfile or else by its defaults."""

    model: str
    dataset: str
    flagfile: bool = False
    sample: bool = True  # whether to reduce the data set to its sample of entities

    def runs(
        self, *flags: str, seeds: int = 1, reductions: tuple[str, ...] = (), short: bool = False
    ) -> tuple[Run, ...]:
        """A run for each seed from 0, with these further flags and reductions.

        `short` says that the flags leave few training rows.
        """
        first = [f"--flagfile={self.model}_{self.dataset}.flags"]
        if not self.flagfile:
            first = [f"--model={self.model}", f"--dataset={self.dataset}"]
        usual = _MODELS.get(self.model, "").split()
        if short or self.dataset in _SHORT:
            usual = ["--epochs=10" if flag.startswith("--epochs") else flag for flag in usual]
        if self.dataset == "smd":
            usual += _ON_SMD.get(self.model, "").split()
        if self.sample and self.dataset in SAMPLES:
            usual.append(f"--entities={SAMPLES[self.dataset]}")
        elif self.dataset == "smd":
            usual += _ON_ALL_SMD.get(self.model, "").split()
        return tuple(
            Run((*first, *flags, f"--seed={seed}"), (*usual, *reductions)) for seed in range(seeds)
        )


def seed_count(model: str, dataset: str, sample: bool = True) -> int:
    """How many seeds a method gets in the tables that compare methods."""
    if model not in MAIN:
        return 1
    if dataset == "smd" and sample:
        return 1  # two machines support no claim, however many seeds they get
    if model in ("tranad", "anomaly_transformer") and dataset in ("msl", "smap"):
        return 2
    return 2 if dataset == "smd" else 3


def lacked_data(run: Run) -> bool:
    """Whether the packaged results could not include this run."""
    machines = {f"machine-{name}" for name in _ABSENT_MACHINES}
    asked = command_line.names(run.settings["entities"])
    return run.settings["dataset"] in _ABSENT_SETS or not machines.isdisjoint(asked)
