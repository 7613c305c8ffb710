"""Carrying a state over to a detector that was fitted again, or to other scoring settings.

The clock and the incidents belong to the series, and stay. What a model remembers of recent rows
stays only if the new one can use it.
"""

from typing import Any

import numpy as np
from jaxtyping import Int

from jaxad.errors import JaxadError
from jaxad.io import clock
from jaxad.io.clock import State
from jaxad.models.base.method import Method
from jaxad.pipeline import symptoms
from jaxad.pipeline.incidents import ACCEPTED, ANY_CHANNEL, OPEN
from jaxad.pipeline.monitor import Monitor

# These move the threshold, and leave what the model remembers as it is.
_LEVELS = {"risk", "threshold_rule", "tail_level", "adaptive"}
# For this many rows, an alarm on the channels of a carried incident is that incident's.
_HEIR_ROWS = 256


def about(monitor: Monitor) -> State:
    """What a state depends on. The other options only shape the output."""
    models = monitor.common
    values: dict[str, list[Any]] = {
        name: [getattr(model.method, name) for model in models]
        for name in models[0].method.scoring_settings
    }
    values["scored"] = [
        "all" if one.scored is None else np.flatnonzero(one.scored).tolist() for one in models
    ]
    values["adaptive"] = [monitor.options.adaptive]
    values["resample"] = [monitor.shaper.merger.resample]
    return {
        "detector": monitor.detector.identity,
        "channels": list(monitor.detector.schema.channels),
        "settings": {name: ",".join(map(str, each)) for name, each in values.items()},
    }


def differences(before: State, now: State) -> set[str]:
    """The settings that differ between two results of `about`, and `detector` if that does."""
    changed = set()
    for name, text in now["settings"].items():
        old, new = before["settings"].get(name, text).split(","), text.split(",")
        # Each setting is given once for each level, and more levels alone change only the risks.
        if old != new and (name == "risk" or len(old) == len(new) or set(old) != set(new)):
            changed.add(name)
    return changed | ({"detector"} if before["detector"] != now["detector"] else set())


def handed_over(state: State, before: State, monitor: Monitor) -> State:
    """The state for `monitor`, given `about` the one that left it. Channels are matched by name.

    Raises:
        JaxadError: if the state is of other series. It says what the state "is" or "was".
    """
    now = about(monitor)
    if not (changed := differences(before, now)):
        return state
    if "resample" in changed:
        old, new = before["settings"]["resample"], now["settings"]["resample"]
        raise JaxadError(f"was written with resample {old}, not {new}: keep to that")
    names = before["channels"] if "channels" in before else now["channels"]  # not in format 1
    place = {name: position for position, name in enumerate(names)}
    positions = np.array([place.get(name, -1) for name in now["channels"]])
    rows = [own["online"]["rows"] for own in state["series"].values() if own.get("online")]
    if (positions < 0).all() or any(one.shape[1] != len(names) for one in rows):
        raise JaxadError("is the state of another detector, with other channels: name another file")
    if names != now["channels"]:
        state = _with_channels(state, positions)
    risks, wanted = (one["settings"].get("risk", "").split(",") for one in (before, now))
    sources = [str(risks.index(risk) if risk in risks else 0) for risk in wanted]
    if len(risks) == len(wanted) and not (set(risks) & set(wanted) and risks != wanted):
        sources = [str(level) for level in range(len(wanted))]
    method = monitor.detector.fitted.method
    series = {name: _series(own, sources, changed, method) for name, own in state["series"].items()}
    return state | {"series": series}


def _series(own: State, sources: list[str], changed: set[str], method: Method) -> State:
    """One series' state, with each new level going on from the old level that is its source."""
    is_refit, own = "detector" in changed, dict(own)
    levels, tracked = own.get("levels", {}), own.get("incidents", {})
    own["levels"], own["incidents"] = {}, {}
    if is_refit:
        own.pop("online", None)
    for level, source in enumerate(sources):
        if source in levels:
            judging, merging = levels[source]["alarms"], levels[source]["intervals"]
            judging = {name: judging[name] for name in ("smoother", "sides") if name in judging}
            if is_refit:
                judging = {}
                if merging.get("quiet_rows") == 0:  # Padded rows cannot alarm, so end no interval.
                    merging = merging | {"quiet_rows": -method.padded_rows}
            elif changed - _LEVELS and "smoother" in judging:
                judging["smoother"] = judging["smoother"] | {"smoothing": {}}
            own["levels"][str(level)] = {"alarms": judging, "intervals": merging}
        if source in tracked:
            own["incidents"][str(level)] = _tracked(tracked[source], changed, method)
    return own


def _tracked(state: State, changed: set[str], method: Method) -> State:
    is_refit, live = "detector" in changed, {}
    for name, record in state["live"].items():
        if "tally" in record:
            record = record | {"heir_until": state["count"] + method.padded_rows + _HEIR_ROWS}
            record = _after_refit(record, state, method) if is_refit else record
        live[name] = record
    return state | {"live": live} | ({"smoother": {}} if changed - _LEVELS else {})


def _after_refit(record: State, state: State, method: Method) -> State:
    """An open incident waits for the new detector's windows to fill, and an accepted one retires.

    Neither may pass as recovered only because the new detector has learnt its readings.
    """
    one, last, (low, high) = record["interval"], state["signs"]["last"], record["home"]
    is_away = (last < low - (high - low) / 10) | (last > high + (high - low) / 10)
    away = np.where(is_away[None], record["home"], np.array([[-np.inf], [np.inf]]))
    record = record | {"away": away, "level": 0 * record["level"]}
    if one["status"] == OPEN:
        rows = 0 if one["kind"] in ("spike", "shift") else 2 * method.window
        return record | {"ended": state["count"] - 1 + max(rows, method.padded_rows)}
    if one["status"] == ACCEPTED and record["listed"]:
        can_tell = bool(is_away[record["waiting"]].all())
        return record | {"listed": False, "until": record["heir_until"], "retired": can_tell}
    return record


def _with_channels(state: State, positions: Int[np.ndarray, " channel"]) -> State:
    """The state for channels that were at these positions, or at -1 if they are new."""
    moves = {int(old): new for new, old in enumerate(positions) if old >= 0}

    def columns(array: np.ndarray, fill: Any) -> np.ndarray:
        is_new = (positions < 0).reshape(*[1] * (array.ndim - 1), -1)
        return np.where(is_new, fill, array[..., positions]).astype(array.dtype)

    def listed(channels: list[int]) -> list[int]:
        return [
            moves.get(channel, channel) for channel in channels if channel in {*moves, ANY_CHANNEL}
        ]

    def interval(one: State) -> State:
        channels, first = listed(one["channels"]), moves.get(one.get("first_channel", -1))
        return one | {"channels": channels, "first_channel": first}

    def rows(stored: State | None) -> State | None:
        if not stored:
            return None
        old = clock.Rows(**stored)
        if old.channel is None:
            return old._replace(values=columns(old.values, np.nan)).stored()
        channel = np.array([moves.get(one, -1) for one in old.channel.tolist()])
        return old._replace(channel=channel).where(channel >= 0).stored()

    def shaped(own: State) -> State:
        own = dict(own)
        if seen := own.get("seen"):  # Its hashes were of other columns, so only the times stay.
            spans = clock.with_times(seen["spans"], seen["ticks"])
            own["seen"] = seen | {name: seen[name][:0] for name in ("ticks", "digests")}
            own["seen"] |= {"spans": spans, "call": None}
            if "reached" in seen:
                at = np.append(np.minimum(positions, len(seen["reached"]) - 1), -1)
                own["seen"]["reached"] = np.where(
                    at < 0, seen["reached"].max(), seen["reached"][at]
                )
        if leaps := own.get("leaps"):
            own["leaps"] = leaps | {"leapt": rows(leaps.get("leapt"))}
        if merging := own.get("merging"):
            own["merging"] = {name: rows(merging.get(name)) for name in ("open", "early")}
            own["merging"] |= {k: merging[k] for k in ("closed", "scored") if k in merging}
        return own

    def tracked(own: State) -> State:
        live, fresh = {}, symptoms.fresh(len(positions))
        fills = {
            "tally": np.array(symptoms.Tally.empty(len(positions))),
            "level": 0,
            "home": np.nan,
            "away": np.array([[-np.inf], [np.inf]]),
        }
        for name, record in own["live"].items():
            new = record | {key: columns(record[key], fills[key]) for key in fills if key in record}
            new |= {key: listed(record[key]) for key in ("waiting", "stuck") if key in record}
            if new["waiting"] or not record["waiting"]:  # Else its channels are watched no more.
                live[name] = new | {"interval": interval(record["interval"])}
        return own | {
            "live": live,
            "signs": {name: columns(own["signs"][name], fill) for name, fill in fresh.items()},
            "blank": {str(moves[int(c)]): at for c, at in own["blank"].items() if int(c) in moves},
        }

    def level(own: State) -> State:
        merging = own["intervals"]
        if merging.get("last"):
            merging = merging | {"last": interval(merging["last"]), "extremes": None}
            merging["evidence"] = columns(merging["evidence"], 0)
        return own | {"intervals": merging}

    def series(own: State) -> State:
        return own | {
            "waiting": rows(own.get("waiting")),
            "levels": {at: level(one) for at, one in own.get("levels", {}).items()},
            "incidents": {at: tracked(one) for at, one in own.get("incidents", {}).items()},
        }

    groups = {name: shaped(own) for name, own in state["rows"]["groups"].items()}
    every = {name: series(own) for name, own in state["series"].items()}
    return state | {"rows": state["rows"] | {"groups": groups}, "series": every}
