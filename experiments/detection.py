"""Measure the default detector on real data: how it ranks rows, and how its alarms fare.

  python -m experiments.detection [--datasets=msl,smap] [--models=auto,scan] [--ablate]

One configuration runs everywhere, and sees no label. `scan` is `auto_offline` fitted on each test
series itself.
"""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from experiments.published import tsb_ad_m
from experiments.runner import command_line
from jaxad import Detector, metrics, runtime
from jaxad.data.datasets import load_dataset
from jaxad.data.datasets.registry import data_folder
from jaxad.data.series import Entity
from jaxad.errors import JaxadError, JaxadWarning
from jaxad.metrics.alarms import event_metrics
from jaxad.models import Method, make_method
from jaxad.models.auto import Auto
from jaxad.models.auto.recipe import Recipe, Spans, Views
from jaxad.settings import Settings, setting

# These have no loader of their own: each is a folder of train/, test/ and test_label/.
FOLDERS = ("logan_river", "ms_cloud", "daphnet", "mitdb", "ucr_sample")
# The means are over these.
TEN = ("msl", "smap", "smd", "jumpstarter", "nab_all", *FOLDERS)
VIEWS = [view.name for view in Recipe().views(Recipe().spans(Auto.window))]
TSB_AD = "tsb_ad_53"
_ALARMS = ["events found", "false intervals in 1,000", "normal rows alarmed", "F1"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(Settings):
    """What to measure."""

    datasets: str = setting(",".join((*TEN, TSB_AD)), "Data sets or folders, with commas.")
    data_dir: str = setting("", "The data folder. By default JAXAD_DATA, else the cache folder.")
    models: str = setting("auto,auto_offline,scan,mean,random", "Methods, or scan, with commas.")
    ablate: bool = setting(False, "Measure `auto` without each view, on every second entity.")


def measure(method: Method, entity: Entity, on_itself: bool = False) -> dict[str, float]:
    """The ranking (AUC-PR, or TSB-AD-M's own VUS-PR) and the alarms on one entity's test rows."""
    train, test = (
        values if times is None else pd.DataFrame(values, pd.DatetimeIndex(times))
        for values, times in ((entity.train, entity.train_times), (entity.test, entity.test_times))
    )
    # A detector does more than its model: it excuses a change that lasts to the end of training.
    with warnings.catch_warnings(action="ignore", category=JaxadWarning):
        [level] = Detector(method).fit(test if on_itself else train).levels(test)
    labels, alarms = entity.labels, level.alarms.astype(bool)
    if listed := tsb_ad_m().get(entity.name):
        ranking = metrics.vus(labels, level.scores, buffer=int(listed["vus_buffer"])).pr
    else:
        ranking = metrics.auc_pr(labels, level.scores)
    events = event_metrics(labels, alarms)
    found = events["events_found"], events["false_intervals_per_1000"], alarms[~labels].mean()
    f1 = metrics.precision_recall_f1(labels, alarms).f1
    return {"ranking": ranking} | dict(zip(_ALARMS, (*found, f1), strict=True))


def without(view: str) -> Method:
    """`auto`, deaf to one view or to a kind of them."""

    class Fewer(Recipe):
        def views(self, spans: Spans) -> Views:
            return tuple(one for one in super().views(spans) if view not in (one.kind, one.name))

    return type("Ablated", (Auto,), {"recipe": Fewer()})()


def measure_all(
    methods: Mapping[str, Method], datasets: Mapping[str, Sequence[Entity]], step: int = 1
) -> pd.DataFrame:
    """A row for each method and every `step`-th entity."""
    rows = []
    for dataset, entities in datasets.items():
        command_line.note(f"{dataset}: {len(entities[::step])} entities")
        for name, method in methods.items():
            for entity in entities[::step]:
                found = measure(method, entity, on_itself=name == "scan")
                rows.append({"method": name, "data": dataset} | found)
    return pd.DataFrame(rows)


def tables(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Means over entities, by title."""
    means = results.groupby(["method", "data"], sort=False, as_index=False).mean()
    ranking = means.pivot_table("ranking", "method", "data", sort=False)
    found = {f"AUC-PR, or VUS-PR on {TSB_AD}": ranking}
    if ten := [name for name in TEN if name in ranking]:
        ranking[f"mean of {len(ten)}"] = ranking[ten].mean(axis=1)
        alarms = means[means["data"].isin(ten)].groupby("method", sort=False)[_ALARMS]
        found[f"Alarms, averaged over {', '.join(ten)}"] = alarms.mean()
    if len(own := means[means["method"] == "auto"]):
        found["The alarms of auto on each set"] = own.set_index("data")[_ALARMS]
    if TSB_AD in ranking:
        theirs = pd.DataFrame(tsb_ad_m()).drop("vus_buffer").astype(float).mean(axis=1)
        found[f"Published on {TSB_AD}"] = theirs.sort_values(ascending=False).to_frame("VUS-PR")
    return found


def run(options: Options) -> dict[str, pd.DataFrame]:
    """The tables that the options ask for. Entities without an anomaly are left out."""
    datasets = {}
    for name in command_line.names(options.datasets):
        try:
            place = data_folder(options.data_dir) / name if name in FOLDERS else name
            dataset = load_dataset(place, options.data_dir or None)
        except JaxadError as error:
            command_line.note(f"note: {name} was not measured: {error}")
            continue
        command_line.introduce(dataset)
        labelled = (entity for entity in dataset.entities if np.any(entity.labels))
        datasets[name] = sorted(labelled, key=lambda entity: entity.name)
    if not datasets:
        raise JaxadError("none of the data sets could be loaded")
    if options.ablate:
        methods = {"auto": make_method("auto")} | {f"no {view}": without(view) for view in VIEWS}
        return tables(measure_all(methods, datasets, step=2))
    methods = {name: _method(name) for name in command_line.names(options.models)}
    return tables(measure_all(methods, datasets))


def _method(name: str) -> Method:
    """Any other method gets the risk of `auto`, so that their alarms can be compared."""
    if name in ("scan", "auto_offline"):
        return make_method("auto_offline")
    return make_method(name, risk=Auto.risk)


def main(arguments: list[str]) -> None:
    """Print the tables that the flags describe."""
    if (given := command_line.read(arguments, __doc__, Options)) is None:
        return
    runtime.configure()
    runtime.use_only_the_cpu()
    for title, table in run(Options(**given)).items():
        print(f"{title}\n{table.to_string(float_format='{:.3f}'.format)}\n")


if __name__ == "__main__":
    command_line.run_command(main)
