"""What `/metrics` serves."""

import collections
import contextlib
import functools
import math
import re
import time
from collections.abc import Iterator

import numpy as np
import prometheus_client
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from jaxad.errors import JaxadError
from jaxad.io.clock import State
from jaxad.pipeline.incidents import NO_DATA
from jaxad.pipeline.intervals import Interval
from jaxad.watch.prometheus import OUR_PREFIX, Labels
from jaxad.watch.roster import Roster
from jaxad.watch.watcher import Watcher

_HELP = {
    "incident": "An incident that has not recovered.",
    "score": "The score of the group's latest row.",
    "threshold": "A higher score is an alarm.",
    "alarm": "Whether the group's latest row alarms.",
    "data_age_seconds": "Time since the group's latest reading.",
    "rows_total": "Rows that were scored.",
    "alarm_rows_total": "Rows that alarmed, those that were filled in later too.",
    "no_data": "Whether the series has no current reading.",
    "learning": "Whether the series is too new to be scored.",
    "value": "The series' latest reading, or a counter's rate.",
    "expected_low": "The lowest reading that was expected.",
    "expected_high": "The highest reading that was expected.",
    "channel_score": "The series' own score.",
    "channel_alarm": "Whether the group's alarm is attributed to this series.",
    "prometheus_up": "Whether the latest query succeeded.",
    "query_failures_total": "Queries that failed.",
    "late_samples_total": "Readings that came or changed after their row had been scored.",
    "refits_total": "Times that the detector was trained again.",
    "refit_failures_total": "Times that it could not be.",
}
_FOUND = {
    "value": "value",
    "low": "expected_low",
    "high": "expected_high",
    "score": "channel_score",
    "alarm": "channel_alarm",
}
_OUR_LABELS = ("group", "channel", "metric", "id", "status", "kind")
_LEAST_GRACE = 10_000  # milliseconds for a poll to get its reply and score it

Sample = tuple[str, Labels, float]


class Page(Collector):
    """The latest findings. Whether they are still current is decided at each scrape.

    So a loop that hangs, or a server that is down, never leaves a healthy score standing.

    Attributes:
        own: the values of the metrics that are about the loop itself.
        delay: the milliseconds that samples get to arrive.
    """

    def __init__(self) -> None:
        self.own = dict.fromkeys(["prometheus_up", "query_failures_total"], 0)
        self.delay = 0
        self._shown: tuple[Watcher, Roster, State, list[Interval]] | None = None

    def show(self, watcher: Watcher, state: State) -> None:
        """Serve this state from now on. Nothing changes a state, so a scrape needs no lock."""
        self._shown = watcher, watcher.roster, state, watcher.incidents(state)

    def collect(self) -> Iterator[Metric]:
        families = {}
        for name, text in _HELP.items():
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            families[name] = kind(OUR_PREFIX + name, text)
        own: list[Sample] = [(name, {}, value) for name, value in dict(self.own).items()]
        for name, labels, value in [*own, *(self._samples(*self._shown) if self._shown else ())]:
            if not math.isnan(value):
                families[name].add_sample(OUR_PREFIX + name, labels, value)
        return (family for family in families.values() if family.samples)

    def _samples(
        self, watcher: Watcher, roster: Roster, state: State, incidents: list[Interval]
    ) -> Iterator[Sample]:
        own, now = state["watch"], time.time() * 1000
        series, grace = own["series"], max(watcher.step_size, _LEAST_GRACE)
        horizon = max(own["horizon"], now - self.delay - grace)
        has_data = watcher.is_current(series["seen"], horizon) & (series["replied"] == 1)
        has_data &= np.isfinite(series["raw"]) | np.isnan(series["taken"])
        of_groups, of_series = _label_sets(roster)
        columns = {name: series[field].tolist() for field, name in _FOUND.items()}
        yield "late_samples_total", {}, own["late"]
        for group, channel in roster.awaited:
            yield "no_data", of_groups[group] | {"channel": channel}, 1
        for one in incidents:
            members = roster.groups[one.group or ""]
            first = members.columns[members.channels == one.first_channel]
            labels = of_series[first[0]] if len(first) else of_groups[one.group or ""]
            status = one.status if has_data[members.columns].any() else NO_DATA
            yield "incident", labels | {"id": one.id, "status": status, "kind": one.kind}, 1
        for group, members in roster.groups.items():
            labels, found = of_groups[group], own["groups"].get(group, {})
            newest = np.fmax.reduce(series["seen"][members.columns])
            yield "data_age_seconds", labels, round((now - newest) / 1000, 3)
            yield "rows_total", labels, found.get("rows", 0)
            yield "alarm_rows_total", labels, found.get("alarm_rows", 0)
            if found and has_data[members.columns].any():
                yield from ((name, labels, found[name]) for name in ("score", "threshold", "alarm"))
            for column in members.columns.tolist():
                labels = of_series[column]
                yield "no_data", labels, float(not has_data[column])
                if members.is_new:
                    yield "learning", labels, float(not found)
                if has_data[column]:
                    yield from ((name, labels, values[column]) for name, values in columns.items())


@contextlib.contextmanager
def serving(listen: str, page: Page) -> Iterator[str]:
    """Serve the page at `[HOST:]PORT`, and give its URL. Without a host, that is on loopback."""
    host, _, port = listen.rpartition(":")
    if not (port.isdecimal() and int(port) < 2**16):
        raise JaxadError(f"--listen={listen} must be a port, or HOST:PORT, as in 127.0.0.1:9300")
    host, registry = host or "127.0.0.1", prometheus_client.CollectorRegistry()
    registry.register(page)
    prometheus_client.ProcessCollector(registry=registry)
    try:
        server, _ = prometheus_client.start_http_server(int(port), host.strip("[]"), registry)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or "no such host"
        raise JaxadError(f"cannot listen on {listen} ({cause}): give another --listen=") from None
    try:
        yield f"http://{host}:{server.server_port}/metrics"
    finally:
        server.shutdown()
        server.server_close()


@functools.lru_cache(1)
def _label_sets(roster: Roster) -> tuple[dict[str, Labels], list[Labels]]:
    """The labels of each group and each series, which keep the source's own for routing alerts."""
    of_groups = collections.defaultdict[str, Labels](dict)
    of_groups |= {group: {"group": group} for group, _ in roster.awaited if group}
    of_series = []
    for labels, group, channel in roster.series:
        titles = labels if channel is None else roster.schema.group_columns
        if group:
            shared = {title: labels[title] for title in titles if title in labels}
            of_groups[group] = _beside_ours(shared) | {"group": group}
        ours = {"group": group} if group else {}
        of_series.append(_beside_ours(labels) | ours | {"channel": channel or group})
    return of_groups, of_series


def _beside_ours(labels: Labels) -> Labels:
    """A label that would clash is renamed as Prometheus would, to `exported_NAME`."""
    renamed = {"metric": labels["__name__"]} if "__name__" in labels else {}
    for given in sorted(labels.keys() - {"__name__"}):
        name = re.sub(r"^(?=\d)|\W", "_", given, flags=re.ASCII)
        while (
            name in _OUR_LABELS
            or name in renamed
            or name.startswith("__")
            or (name != given and name in labels)
        ):
            name = f"exported_{name}"
        renamed[name] = labels[given]
    return renamed
