"""State files of format 1, in today's form.

Such a file is a NumPy archive of one packed tree. It knew only each series' latest time, and took
every earlier row as seen. A wrong year in that time hid all later rows, so here it vouches only for
as long a stretch as its rows can have filled.
"""

import io
import math
import time
import zipfile
from typing import Any

import numpy as np

from jaxad.io import clock
from jaxad.io.clock import DAY, PER_SECOND, Axis, Rows, State
from jaxad.models.base.method import no_times
from jaxad.notes import Note
from jaxad.pipeline.intervals import Interval
from jaxad.pipeline.monitor import Monitor
from jaxad.saving.packing import unpack

# Weekends and outages stretch a series over this many times the time of its rows, or this long.
_STRETCH, _LEAST_REACH = 5, clock.LEAP / 2


def records(content: bytes) -> list[State]:
    """The file's one tree, or none if it is no such file."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            data = archive.read("jaxad_state.npy")
        tree = unpack(np.load(io.BytesIO(data), allow_pickle=False))
        if tree["format"] != "jaxad state" or not isinstance(tree["format_version"], int):
            return []
        if reader := tree["extra"].get("reader"):
            tree["settings"]["resample"] = str(reader["resample"])
    except Exception:  # zipfile, NumPy and JSON raise many kinds for bytes that are not theirs
        return []
    return [tree]


def upgraded(tree: State, monitor: Monitor) -> tuple[State, list[Note]]:
    """The state, with a note if it had been skipping every row."""
    old, reader = tree["monitor"], tree["extra"].get("reader", {"groups": {}, "clock": None})
    series = {name or "": old["series"][str(at)] for at, name in enumerate(old["groups"])}
    state, offset = monitor.init(), reader.get("utc_offset")
    if reader["clock"]:
        state["rows"]["axis"] = [
            reader["clock"],
            None if offset is None else str(int(offset // 60)),
        ]
    axis = Axis.restored(state["rows"]["axis"]) if reader["clock"] else None
    state["position"] = old["position"] + tree["extra"].get("bad_lines", 0)
    state["series"] = {name: _series(one, name) for name, one in series.items()}
    groups = state["rows"]["groups"]
    for name in {**series, **reader["groups"]}:
        groups[name] = _rows(series.get(name), reader["groups"].get(name, {}), monitor, axis)
    ahead = [own for own in groups.values() if _is_ahead(own.get("seen", {}).get("highest", 0))]
    if not (ahead and axis and axis.kind == "M"):
        return state, []
    detail = "any rows that it skipped for that reason are scored if they are given again"
    return state, [Note("the state file holds a time in the future", detail=detail)]


def _is_ahead(tick: float) -> bool:
    return tick > time.time() * PER_SECOND + DAY


def _rows(series: State | None, memory: State, monitor: Monitor, axis: Axis | None) -> State:
    """One group's part of the shaper's state."""
    schema, merger = monitor.detector.schema, monitor.shaper.merger
    own: State = {"counts": memory.get("counts", {})}
    tick = series["clock"]["tick"] * PER_SECOND if series else math.nan
    tick = float(np.round(tick, 0 if axis and axis.timed else 3))
    count = int(series["online"]["position"]) if series else 1
    reach = _STRETCH * count * (schema.step or 1) * PER_SECOND

    def span(last: float) -> list[float]:
        return [last - (reach if _is_ahead(last) else max(reach, _LEAST_REACH)), last]

    seen: State = {"ticks": np.zeros(0), "digests": np.zeros(0, np.uint32)}
    spans = [] if math.isnan(tick) else [span(tick)]
    if spans:
        own["before"] = tick
    if memory.get("waiting"):
        kinds = (float, float, object, bool, object, int)
        parts: list[Any] = [
            None if part is None else np.array(part, kind)
            for part, kind in zip(memory["waiting"], kinds, strict=True)
        ]
        values, ticks, text, labels, groups, channel = parts
        text = np.full(len(ticks), "", object) if text is None else text
        rows = Rows(values, ticks, np.full(len(ticks), -1), text, labels, channel, groups)
        # A step that had leapt ahead was dropping all the readings after it.
        is_wrong = bool(spans) and ticks.min() - tick > clock.LEAP
        own["merging"] = {"open": None if is_wrong else rows.stored()}
        if spans:
            own["merging"] |= {"closed": tick, "scored": np.array(spans)}
        if memory["held"]:
            own["merging"]["held"] = np.array(memory["held"])
        step = (merger.resample or merger.alignment or 0) * PER_SECOND
        end = tick + step * (1 if merger.resample else 0.5) - bool(step) if spans else -math.inf
        seen["reached"] = np.full(len(schema.channels) + 1, end)
        np.maximum.at(seen["reached"], 0 * rows.numbers if channel is None else channel, ticks)
        spans = [[span(end)[0], end], [ticks.min(), ticks.max()]] if spans else [span(ticks.max())]
    elif series and spans and series["clock"]["has_repeats"]:
        last = Rows(series["clock"]["values"][None], np.array([tick]), np.zeros(1, int))
        seen = {"ticks": last.ticks, "digests": clock.digests(last)}
    if spans:
        own["seen"] = seen | {"spans": np.array(spans), "highest": spans[-1][1]}
    return own


def _series(old: State, name: str) -> State:
    """One group's part of the monitor's state."""
    online, (start, latest, count) = old["online"], old["holes"]
    state: State = {"levels": {level: _level(old, level) for level in old["thresholders"]}}
    if "rows" not in online:
        return state
    times = no_times(len(online["times"])) if not len(online["times"]) else online["times"]
    state["online"] = {
        "rows": online["rows"],
        "times": np.stack([times, times], axis=1) if times.ndim == 1 else times,
        "position": int(online["position"]),
        "carried": online["carried"],
    }
    tick = old["clock"]["tick"] * PER_SECOND
    if waiting := old["waiting"]:
        ticks, texts = waiting["seconds"] * PER_SECOND, waiting["texts"]
        rows = Rows(
            waiting["values"], ticks, waiting["positions"], texts and np.array(texts, object)
        )
        state["waiting"] = rows._replace(
            groups=np.full(rows.size, name, object) if name else None
        ).stored()
        tick = math.nan
    if not _is_ahead(tick):
        state["pace"] = {"tick": tick, "steps": old["clock"]["first_steps"]}
        state["holes"] = {"start": start, "latest": latest, "count": count}
    return state


def _level(old: State, level: str) -> State:
    thresholder, merger = old["thresholders"][level], old["mergers"][level]
    smoothing = thresholder["smoother"]["smoothing"]
    if hold := smoothing.get("drift", {}).get("hold"):
        # It counted the quiet rows since an alarm was last supported.
        supported = -1.0 - float(hold["quiet"]) if hold["alarming"] else -1000.0
        smoothing["drift"]["hold"] = {"alarm": np.array([supported, supported, 0, 0])}
    alarms: dict[str, Any] = {"smoother": thresholder["smoother"], "sides": thresholder["sides"]}
    if thresholder["spot"]:
        [alarms["spot"]] = thresholder["spot"]
    return {
        "alarms": alarms,
        "intervals": merger
        | {
            "last": merger["last"] and Interval(*merger["last"])._asdict(),
            "extremes": merger["extremes"] if merger["extremes"].size else None,
        },
    }
