"""The papers' tables, as printed. A model transcribed them; fractions run from 0 to 1.

- usad.csv: Audibert, Michiardi, Guyard, Marti and Zuluaga, "USAD: UnSupervised Anomaly Detection
  on Multivariate Time Series", KDD 2020.
- tranad.csv: Tuli, Casale and Jennings, "TranAD: Deep Transformer Networks for Anomaly Detection
  in Multivariate Time Series Data", VLDB 2022.
- anomaly_transformer.csv: Xu, Wu, Wang and Long, "Anomaly Transformer: Time Series Anomaly
  Detection with Association Discrepancy", ICLR 2022.
- tsb_ad_m.csv: VUS-PR on the series of the data set `tsb_ad_53`, and the buffer that it is taken
  with. From the TSB-AD benchmark of Liu and Paparrizos, NeurIPS 2024; DualRefKNN's are its own.
"""

import csv
import functools
import re
from importlib import resources

from jaxad.data.datasets import DATASETS

_RESULT_TABLES = {
    "usad": ("2-top-with-PA", "2-bottom-with-PA"),
    "tranad": ("2", "4"),
    "anomaly_transformer": ("1",),
}
_METRICS = {
    "P": "precision",
    "R": "recall",
    "F1": "f1",
    "F1*": "f1_star",
    "AUC": "adjusted_auc",
    "H@100%": "hit_rate_100",
    "H@150%": "hit_rate_150",
    "N@100%": "ndcg_100",
    "N@150%": "ndcg_150",
}
_OUR_NAMES = {"if": "iforest", "isolationforest": "iforest"}


def published(paper: str, model: str, dataset: str) -> dict[str, float]:
    """The paper's main results for a model on a data set, under our names. Empty if it has none."""
    if dataset not in DATASETS:  # a folder may have a benchmark's name, and other data
        return {}
    model = model.removesuffix("_released")
    with (resources.files(__name__) / f"{paper}.csv").open(encoding="utf-8") as file:
        return {
            _METRICS[row["metric"]]: float(row["value"])
            for row in csv.DictReader(file)
            if row["table"] in _RESULT_TABLES[paper]
            and (_plain(row["method"]), _plain(row["dataset"])) == (_plain(model), _plain(dataset))
        }


@functools.cache
def tsb_ad_m() -> dict[str, dict[str, str]]:
    """For each series of `tsb_ad_53`, its `vus_buffer` and the published methods' VUS-PR."""
    lines = (resources.files(__name__) / "tsb_ad_m.csv").read_text("utf-8").splitlines()
    return {row.pop("series"): row for row in csv.DictReader(lines)}


def _plain(name: str) -> str:
    letters = re.sub("[^a-z]", "", name.lower())
    return _OUR_NAMES.get(letters, letters)
