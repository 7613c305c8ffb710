"""One HTML file that holds its own style, script and data, and may fetch nothing."""

import base64
import hashlib
import json
from html import escape
from importlib import resources
from string import Template

import numpy as np

from jaxad import __version__
from jaxad.data.scaling import RANGE_TAIL
from jaxad.errors import JaxadError
from jaxad.io import Table
from jaxad.pipeline.alarms import Findings
from jaxad.pipeline.fitted import FittedDetector
from jaxad.pipeline.incidents import incident_columns
from jaxad.pipeline.notes import alarm_rate_warning
from jaxad.report.content import content, figures, highest_first, when

_LISTED_WITHOUT_SCRIPT = 100
_SCRIPTS = ("series.js", "charts.js", "gestures.js", "address.js", "report.js")


def render(
    detector: FittedDetector, table: Table, found: Findings, *, title: str = "Readings"
) -> str:
    """The page that shows what the `detector` has `found` in `table`, with ranges."""
    if not (rows := len(table.values)):
        raise JaxadError("there are no rows to report on: give at least one")
    data = content(detector, table, found)
    script = "".join(map(_asset, _SCRIPTS))
    count, alarms = len(found.intervals), int(found.alarms.sum())
    warning: str | None = alarm_rate_warning(alarms, rows, count, detector.fitted.method)
    if warning and table.groups is not None:
        warning = f"in the whole fleet, {warning}"
    return Template(_asset("page.html")).substitute(
        title=escape(title),
        period=escape(_period(table)),
        summary="".join(
            f"<div><dt>{name}</dt><dd>{escape(value)}</dd></div>"
            for name, value in _summary(table, found).items()
        ),
        warning=escape(f"{warning[0].upper()}{warning[1:]}.") if warning else "",
        plain_list=_plain_list(table, found),
        notes="".join(f"<li>{escape(note)}</li>" for note in _notes(detector, table, found)),
        version=__version__,
        style=_asset("report.css"),
        # With no "<" in it, nothing in the data can end its element.
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _period(table: Table) -> str:
    ends = [0, len(table.values) - 1]
    if table.groups is not None and table.time is not None and table.time.notna().any():
        ends = [table.time.argmin(), table.time.argmax()]  # the groups may follow one another
    untimed = table.time is None and table.time_text is None
    return "rows " * untimed + " to ".join(when(table, np.array(ends)))


def _summary(table: Table, found: Findings) -> dict[str, str]:
    summary = {}
    if table.groups is not None:
        alarming = {one.group for one in found.intervals}
        summary["Groups that alarm"] = f"{len(alarming):,} of {len(table.groups.categories):,}"
    return summary | figures(found.intervals, found.scores, found.alarms, table.channels)


def _notes(detector: FittedDetector, table: Table, found: Findings) -> list[str]:
    model, method = detector.fitted, detector.fitted.method
    if method.per_channel:
        threshold = "Each channel has a threshold of its own, so none is drawn. They were"
    elif table.groups is not None:
        threshold = "Each group has its own model, scaled to share one threshold. It was"
    elif np.ptp(found.thresholds):
        threshold = f"The threshold adapts, from {found.thresholds[0]:.4g}. It was"
    else:
        threshold = f"The threshold is {model.threshold:.4g}. It was"
    drift = "A system that has drifted since training alarms more often."
    if method.follow_drift:
        drift = "The score follows drift: a lasting change alarms once, and then counts as normal."
    if detector.model == "auto_offline":
        drift += " The score looks ahead, so it may pass the threshold beside an alarm too."
    settings = ", ".join(f"{name}={getattr(method, name)}" for name in method.scoring_settings)
    expected = "A channel's expected range is the detector's own for each row."
    if found.expected is None:
        middle = f"{1 - 2 * RANGE_TAIL:.0%}"
        expected = f"A channel's expected range holds the middle {middle} of its training values."
    notes = [
        f"{threshold} chosen without labels, so that about 1 in {1 / method.risk:,.0f} normal"
        f" rows would alarm{' on each channel' * method.per_channel}. {drift}",
        f"{expected} A channel inside it can still cause an alarm, by its pattern or by being out"
        " of step with the others.",
        f"Model: {detector.model}, with {settings}. Channels: {len(table.channels):,}.",
    ]
    if method.block != 1:
        notes.append("This model looks ahead: a row's score depends on later rows too.")
    if not method.diagnoses:
        notes.append("This model cannot tell channels apart, so it names none.")
    if model.scored is not None:
        notes.append(f"Only these are scored: {', '.join(np.array(table.channels)[model.scored])}.")
    return [*notes, *found.notes]


def _plain_list(table: Table, found: Findings) -> str:
    """The highest intervals as table rows, for a mail client or a preview that runs no script."""
    listed = highest_first(found.intervals)[:_LISTED_WITHOUT_SCRIPT]
    times = when(table, np.array([row for one in listed for row in (one.start, one.stop)], int))
    lines = [["Group", "Start", "Stop", "Peak", "Channels"]]
    for one, start, stop in zip(listed, times[::2], times[1::2], strict=True):
        peak = "" if one.missing else f"{one.peak:.4g}"
        lines.append([one.group or "", start, stop, peak, ", ".join(one.named(table.channels))])
    if any(one.id for one in listed):
        for name, texts in incident_columns(listed, table.channels).items():
            for line, text in zip(
                lines, [name.replace("_", " ").capitalize(), *texts], strict=True
            ):
                line.append(text)
    if table.groups is None:
        lines = [line[1:] for line in lines]
    tags = ["th", *["td"] * (len(lines) - 1)]
    return "".join(
        f"<tr>{''.join(f'<{tag}>{escape(text)}</{tag}>' for text in line)}</tr>"
        for tag, line in zip(tags, lines, strict=True)
    )


def _asset(name: str) -> str:
    return (resources.files("jaxad.report") / name).read_text(encoding="utf-8")
