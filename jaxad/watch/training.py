"""Training tables from Prometheus' history, and detectors for series that are new."""

import collections
import dataclasses
import json
from collections.abc import Container, Mapping

import numpy as np
from jaxtyping import Float

from jaxad.errors import JaxadError
from jaxad.io import Reader, ReadOptions, Schema, Table, infer
from jaxad.io.clock import step_text
from jaxad.io.formats import json_text
from jaxad.io.reshape import reshape
from jaxad.models import make_method
from jaxad.pipeline.fitted import FittedDetector
from jaxad.pipeline.learn import learn_tables
from jaxad.watch.prometheus import Labels, Prometheus, Readings, selector
from jaxad.watch.roster import Roster, timed_table

_MOST_CELLS = 2**27
_LEAST_SHARE = 0.25  # of a window. A scrap of history must not replace a detector.


def history(source: Prometheus, end: int, window: int, without: Container[str] = ()) -> Readings:
    """All readings in the `window` that ends at `end`, in milliseconds, `without` some series."""
    times = np.arange(end - max(0, window // source.step - 1) * source.step, end + 1, source.step)
    series, span = dict[str, Labels](), step_text(window / 1000)
    columns = collections.defaultdict[str, np.ndarray](lambda: np.full(len(times), np.nan))
    for part in source.ranges(int(times[0]), end):
        series |= {key: labels for key, labels in part.series.items() if key not in without}
        if len(series) * len(times) > _MOST_CELLS:
            raise JaxadError(
                f"{len(series):,} series over {span} are more than {_MOST_CELLS:,} readings:"
                " take a shorter window, a longer --step= or fewer series"
            )
        rows = (part.times - times[0]) // source.step
        for key, column in zip(part.series, part.values.T, strict=True):
            if key in series:
                columns[key][rows] = column
    if not any(np.isfinite(column).any() for column in columns.values()):
        raise JaxadError(f"the query gives no readings in the last {span}: check --query=")
    return Readings(times, series, np.stack(list(columns.values()), axis=1))


def shortage(readings: Readings) -> str | None:
    """What to say of a history that fills only a small part of its window."""
    rows = int(np.isfinite(readings.values).any(axis=1).sum())
    if rows >= len(readings.times) * _LEAST_SHARE:
        return None
    return f"only {rows:,} of the window's {len(readings.times):,} steps have readings"


def training_table(readings: Readings, reading: ReadOptions, earlier: Schema | None) -> Table:
    """The table that the reader would make of these readings, less the channels with few.

    Only the labels go through the reader, as a long table of every reading would take many times
    the memory. Channels keep their `earlier` names while those still tell them apart.
    """
    series = readings.series
    if earlier:
        wanted = Roster(earlier, reading).joined_by(series).columns
        series = {key: labels for key, labels in series.items() if key in wanted}
        titles = {"__name__"}.union(*series.values())
        reading = dataclasses.replace(
            reading,
            name_column=",".join(name for name in earlier.name_columns if name in titles),
            group_column=",".join(earlier.group_columns),
            value_column="_value",
            columns=(),
            ignore=[name for name in reading.ignore if name in titles],
        )
    series = _lasting(series, readings, reading)
    schema = _schema(series, reading)
    roster = Roster(schema, reading).joined_by(series)
    values = roster.spread(readings)
    rows = {
        group: np.flatnonzero(np.isfinite(values[:, members.columns]).any(axis=1))
        for group, members in roster.groups.items()
        if not members.is_new
    }
    table = roster.table(readings.times, values, {g: own for g, own in rows.items() if len(own)})
    schema = infer.with_readings(schema, list(table.values.T), None)
    schema = dataclasses.replace(schema, zone=earlier.zone if earlier else schema.zone)
    return reshape(dataclasses.replace(table, schema=schema), reading, training=True)


def refit(earlier: FittedDetector, readings: Readings, reading: ReadOptions) -> FittedDetector:
    """A detector like the `earlier` one, fitted afresh."""
    if lacking := shortage(readings):
        raise JaxadError(lacking)
    table = training_table(readings, reading, earlier.schema)
    scored = earlier.scored and [name for name in earlier.scored if name in table.channels]
    method = earlier.fitted.method
    return learn_tables(
        method, [table], earlier.seed, scored, score_training=False, taught_by=earlier
    )


def learn_alone(name: str, samples: Float[np.ndarray, "time 2"], risk: float) -> FittedDetector:
    """The default detector for one series, from its times and readings."""
    table = timed_table(Schema((name,)), samples[:, 0].astype(np.int64), samples[:, 1:])
    table = reshape(table, ReadOptions(), training=True)
    return learn_tables(make_method("auto", risk=risk), [table], score_training=False)


def _lasting(
    series: Mapping[str, Labels], readings: Readings, reading: ReadOptions
) -> dict[str, Labels]:
    """The series of the channels that have readings at half of the times, or as many as any has.

    Filling in the others would teach the detector that they never move.
    """
    titles = [] if reading.is_off("group_column") else (reading.group_column or "").split(",")
    titles = [title.strip() for title in titles if title]
    known, channels = dict[str, np.ndarray](), {}
    for key, column in zip(readings.series, np.isfinite(readings.values).T, strict=True):
        if key in series and (not titles or any(map(series[key].get, titles))):
            rest = {name: text for name, text in series[key].items() if name not in titles}
            channel = channels[key] = selector(rest)
            known[channel] = column | known.get(channel, False)
    if not known:
        cause = f"has the label {titles[0]!r}" if titles and series else "is a chosen channel"
        raise JaxadError(f"none of the query's series {cause}: check --query= and --group_column=")
    counts = {channel: column.sum() for channel, column in known.items()}
    enough = min(np.any(list(known.values()), axis=0).sum() / 2, max(counts.values()))
    return {key: series[key] for key, channel in channels.items() if counts[channel] >= enough}


def _schema(series: Mapping[str, Labels], reading: ReadOptions) -> Schema:
    reply = json.dumps([{"metric": one, "values": [[0, "0"], [1, "0"]]} for one in series.values()])
    [grid] = json_text.grids(iter([(1, reply)]), reading, None, live=False)
    return Reader(Schema(()), reading).table(grid, whole=True).schema
