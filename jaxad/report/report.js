// The page: the groups, one group's score, its intervals with a close-up, and its channels.

const [CHANNELS_A_PAGE, MOST_GROUPS_LISTED] = [8, 200];
const rowCount = (one) => one.stop - one.start + 1;
const ORDERS = {
  peak: (a, b) => (b.peak ?? Number.MAX_VALUE) - (a.peak ?? Number.MAX_VALUE),
  time: (a, b) => a.start - b.start,
  length: (a, b) => rowCount(b) - rowCount(a),
};
// The list of intervals. A new field of an interval needs only a line here.
const INCIDENT_COLUMNS = [
  { title: "Status", kind: "", text: (one) => one.incident.status },
  { title: "Kind", kind: "", text: (one) => one.incident.kind },
];
const COLUMNS = [
  { title: "Start", kind: "stamp", text: (one) => timeOf(state.series, one.start) },
  { title: "Rows", kind: "number", text: (one) => (one.missing ? "-" : count(rowCount(one))) },
  { title: "Peak", kind: "number", text: (one) => (one.peak === null ? "-" : show(one.peak)) },
  ...(data.incidents ? INCIDENT_COLUMNS : []),
  { title: "Channels", kind: "", text: (one) => one.named.join(", ") },
];
// `series` is the group on show, and the rows from `first` up to `stop` are in view. `channel` is
// the name that filters the list, and `chosen` the open interval.
const state = { series: null, first: 0, stop: 0, channel: null, listed: [], chosen: null, channelPage: 0 };
// The overview's axes, the latest click on an alarm, and the latest group asked for.
const latest = { axes: null, click: null, group: null };

const matches = (name, id) => name.toLowerCase().includes(byId(id).value.trim().toLowerCase());
const spanOf = (one) => [one.start, one.stop + 1];
const inView = ([a, b]) => b > state.first && a < state.stop;
const alarmSpans = () => [...state.series.alarms, ...state.series.intervals.filter((one) => one.missing).map(spanOf)];

function drawHeadline() {
  const { series } = state;
  const group = series.group === null ? {} : { Group: series.group };
  byId("summary").replaceChildren();
  for (const [name, value] of Object.entries({ ...group, ...series.figures })) {
    const figure = add(byId("summary"), "div");
    add(figure, "dt", {}, name);
    add(figure, "dd", {}, value);
  }
  byId("period").textContent = `${timeOf(series, 0)} to ${timeOf(series, series.rows - 1)}`;
}

function drawGroups() {
  byId("groups").replaceChildren();
  const found = data.series.filter((one) => matches(one.group, "group-search"));
  for (const series of found.filter((one, i) => i < MOST_GROUPS_LISTED || one.group === state.series.group)) {
    const current = series.group === state.series.group ? { "aria-current": "true" } : {};
    const row = add(byId("groups"), "tr", { tabindex: 0, ...current });
    add(row, "td", {}, series.group);
    for (const name of ["Intervals", "Rows that alarm", "Highest score"]) add(row, "td", { class: "number" }, series.figures[name]);
    const box = { height: 14, viewBox: `0 0 ${series.rows} 1`, preserveAspectRatio: "none" };
    const strip = add(add(row, "td", { class: "wide" }), "svg", box);
    const bar = ([a, b]) => `M${a} 0H${Math.max(b, a + series.rows / 250)}V1H${a}Z`;
    add(strip, "path", { class: "track", d: bar([0, series.rows]) });
    add(strip, "path", { class: "mark", d: series.strip.map(bar).join("") });
    row.onclick = async () => {
      if (!(await showSeries(series, new URLSearchParams({ order: byId("order").value })))) return;
      remember(true);
      byId("groups").querySelector("[aria-current]")?.focus({ preventScroll: true });
    };
    row.onkeydown = (event) => event.key === "Enter" && row.onclick();
  }
  if (found.length > MOST_GROUPS_LISTED) {
    const more = `Of ${count(found.length)} groups, find the others by their names.`;
    add(add(byId("groups"), "tr"), "td", { colspan: 5, class: "quiet" }, more);
  }
}

// A trace's points in view, with one more on each side for the line to lead to.
function points(trace, first, stop) {
  const [from, to] = within(trace, first, stop);
  const indices = range(Math.max(0, from - 1), Math.min(trace.rows.length, to + 1));
  return indices.map((i) => [trace.rows[i], trace.values[i], trace.values[i]]);
}

// A channel's expected range, as a point at each end of each of its steps.
function bandPoints(channel, first, stop) {
  const [low, high] = [state.series.low[channel], state.series.high[channel]];
  return range(indexAt(low, first), indexAt(low, stop - 1) + 1).flatMap((i) => {
    const ends = [Math.max(first, low.rows[i]), Math.min(stop, low.rows[i + 1] ?? stop) - 1];
    return ends.map((row) => [row === first ? row - 0.5 : row === stop - 1 ? row + 0.5 : row, low.values[i], high.values[i]]);
  });
}

function inWords(value, { low, high, exact = true }) {
  if (low === null || high === null) return exactly(value);
  return `${exactly(value)}, expected ${exact ? "" : "within "}${exactly(low)} to ${exactly(high)}`;
}

// Draws a channel, or the score if `channel` is null, and makes it answer.
function drawChart(box, channel, { first, stop, height, labelled, spans, log = false, open = null }) {
  const { series } = state;
  const isScore = channel === null;
  const trace = isScore ? series.score : series.readings[channel];
  const own = points(trace, first, stop);
  const guide = !isScore ? bandPoints(channel, first, stop) : series.threshold ? points(series.threshold, first, stop) : [];
  const seen = own.filter(([row]) => row >= first && row < stop);
  let values = [...(seen.length > 1 ? seen : own).map((one) => one[1]), ...guide.flatMap((one) => one.slice(1))];
  if (log) values = values.map((value) => Math.max(value, series.threshold.values[0] / 1000));
  const axes = chart(box, { height, first, stop, values, log, labelled });
  if (!isScore) axes.line("band", guide);
  axes.boxes("shade", spans);
  axes.line("trace", own);
  // Its ends may be far out of view, and a browser dashes all of a line.
  if (isScore) axes.line("limit", guide.map(([row, ...rest]) => [Math.max(first - 1, Math.min(stop, row)), ...rest]));
  if (labelled) axes.label(timeMarks(series, first, stop, Math.max(3, Math.floor((axes.right - axes.left) / 110))));
  const describe = (i) => {
    const [row, value] = [trace.rows[i], trace.values[i]];
    const reading = isScore ? `score ${exactly(value)}${series.alarmed[i] ? ", alarm" : ""}` : inWords(value, expectedAt(series, channel, row));
    return `${timeOf(series, row)}: ${reading}`;
  };
  listen(axes, { trace, describe, open: open && ((...at) => open(axes, ...at)), zoom, zoomBy, panBy });
  box.setAttribute("role", "group");
  box.setAttribute("aria-label", `${isScore ? "The score" : data.names[channel]} over time`);
  return axes;
}

// Titled charts in `parent`, each given as [channel, remark]. Those that are there already stay,
// so that the focus and a reading outlast a zoom.
function drawPanels(parent, panels, view) {
  const key = `${state.series.group} ${panels.map(([channel]) => channel)}`;
  if (parent.dataset.key !== key) parent.replaceChildren();
  parent.dataset.key = key;
  panels.forEach(([channel, remark], i) => {
    if (!parent.children[i]) {
      const panel = add(parent, "div");
      const bar = add(panel, "div", { class: "bar" });
      add(bar, "h3", {}, channel === null ? "Score" : data.names[channel]);
      add(bar, "span", { class: "quiet" });
      add(panel, "div", { class: "chart" });
    }
    const [bar, box] = parent.children[i].children;
    const labelled = view.labelled || i === panels.length - 1;
    bar.lastChild.textContent = remark;
    drawChart(box, channel, { ...view, labelled, height: labelled ? 138 : 104 });
  });
}

function drawOverview() {
  const { series, first, stop, chosen } = state;
  const view = { first, stop, height: 282, labelled: true, spans: alarmSpans(), log: byId("log").checked, open: openAt };
  const axes = drawChart(byId("overview"), null, view);
  axes.boxes("mark", view.spans, axes.bottom, axes.bottom + 4);
  if (chosen && inView([chosen.peakRow, chosen.peakRow + 1])) {
    add(axes.svg, "path", { class: "chosen", d: `M${axes.x(chosen.peakRow + 0.5)} 8l-5 -8h10Z` });
  }
  latest.axes = axes;
  for (const id of ["reset", "detail-reset", "channels-reset", "zoom-out"]) byId(id).disabled = stop - first === series.rows;
}

function drawChannels() {
  const { series, first, stop, channelPage } = state;
  const found = range(0, data.names.length).filter((i) => matches(data.names[i], "channel-search"));
  const start = channelPage * CHANNELS_A_PAGE;
  const shown = found.slice(start, start + CHANNELS_A_PAGE);
  drawPanels(byId("channels"), shown.map((channel) => [channel, ""]), { first, stop, labelled: true, spans: alarmSpans(), open: openAt });
  const thinned = shown.some((channel) => series.readings[channel].rows.length < series.rows);
  const coarse = thinned ? " Not all rows fit in this file, so each short stretch keeps its lowest and highest reading." : "";
  byId("resolution").textContent = found.length ? `Over the same stretch as the score.${coarse}` : "No channel matches.";
  byId("channel-position").textContent = `${count(start + 1)} to ${count(start + shown.length)} of ${count(found.length)}`;
  byId("channel-pages").hidden = found.length <= CHANNELS_A_PAGE;
  byId("channels-back").disabled = start === 0;
  byId("channels-forward").disabled = start + shown.length >= found.length;
}

// The list holds the intervals that are in view and that name the chosen channel. The open one
// stays while any of its close-up is in view.
function drawList() {
  const { series, chosen, channel } = state;
  const seen = series.intervals.filter((one) => inView(one === chosen ? [one.first, one.last + 1] : spanOf(one)));
  const counts = new Map(channel === null ? [] : [[channel, 0]]);
  for (const name of seen.flatMap((one) => one.named)) counts.set(name, (counts.get(name) ?? 0) + 1);
  byId("channel").replaceChildren();
  add(byId("channel"), "option", { value: "" }, `All channels (${count(seen.length)})`);
  for (const [name, times] of [...counts].sort((a, b) => b[1] - a[1])) {
    add(byId("channel"), "option", { value: name }, `${name} (${count(times)})`).selected = name === channel;
  }
  state.listed = seen.filter((one) => channel === null || one.named.includes(channel)).sort(ORDERS[byId("order").value]);
  if (!state.listed.includes(chosen)) state.chosen = state.listed[0] ?? null;
  byId("list").replaceChildren();
  for (const one of state.listed) {
    const row = add(byId("list"), "tr", { tabindex: -1 });
    for (const { kind, text } of COLUMNS) add(row, "td", { class: kind }, text(one));
    row.onclick = () => {
      choose(one);
      byId("detail").firstChild.scrollIntoView({ block: "nearest" });
    };
  }
}

// Marks the open interval, and scrolls the list to it without moving the page.
function markChosen() {
  const [box, at] = [byId("list-box"), state.listed.indexOf(state.chosen)];
  const [before, row] = [byId("list").querySelector("[aria-current]"), byId("list").children[at]];
  before?.removeAttribute("aria-current");
  before?.setAttribute("tabindex", -1);
  byId("position").textContent = row ? `Interval ${count(at + 1)} of ${count(state.listed.length)}` : "";
  byId("back").disabled = at < 1;
  byId("forward").disabled = at + 1 >= state.listed.length;
  if (!row) return;
  row.setAttribute("aria-current", "true");
  row.tabIndex = 0;
  const lowest = row.offsetTop + row.offsetHeight - box.clientHeight;
  box.scrollTop = Math.min(Math.max(box.scrollTop, lowest), row.offsetTop - byId("columns").offsetHeight);
}

// A channel's reading that is furthest out of its range. For the first, as `--explain` gives it.
function remarkOn(one, index) {
  const [channel, row] = [one.channels[index], one.furthest[index]];
  let [side, value, low, high] = one.explanation;
  if (index > 0 || side === null) {
    [side, value] = [0, valueAt(state.series.readings[channel], row)];
    ({ low, high } = expectedAt(state.series, channel, row));
  }
  if (value === null) return "no readings";
  const digits = (end) => end && Number(end.toPrecision(high - low > Math.abs(end) / 1e5 ? 7 : 12));
  const words = inWords(value, { low: digits(low), high: digits(high) });
  if (low !== null && low <= value && value <= high) return `unusual in pattern, not in size: ${words}`;
  return (side || value - low) > 0 ? `up to ${words}` : `down to ${words}`;
}

function drawDetail() {
  const { series, chosen: one } = state;
  const detail = byId("detail");
  if (!one) {
    detail.replaceChildren();
    return add(detail, "p", { class: "quiet" }, "No interval in view matches.");
  }
  if (!detail.querySelector("h2")) {
    detail.replaceChildren();
    for (const tag of ["h2", "p", "div"]) add(detail, tag);
  }
  const [heading, keys, panels] = detail.children;
  heading.replaceChildren();
  add(heading, "span", { class: "stamp" }, timeOf(series, one.start));
  if (rowCount(one) > 1 || one.missing) {
    heading.append(" to ");
    // A group that falls silent has no row at the end of its hole.
    add(heading, "span", { class: "stamp" }, one.missing && data.timed ? one.until : timeOf(series, one.stop));
  }
  keys.replaceChildren();
  if (one.channels.length) add(keys, "span", { class: "key normal" }, "expected range\u2003");
  add(keys, "span", { class: "key alarm" }, "this interval");
  if (one.incident) {
    const { id, status, kind, first_channel: first } = one.incident;
    add(keys, "span", { class: "incident" }, `Incident ${id}: ${status}, ${kind}${first && `; first channel ${first}`}`);
  }
  const peak = one.missing ? "readings are missing between these times" : `peak ${exactly(one.peak)} at ${timeOf(series, one.peakRow)}`;
  // It follows the zoom, once that is as close as its own stretch.
  const follows = state.stop - state.first <= one.last - one.first;
  const [first, stop] = follows ? [state.first, state.stop] : [one.first, one.last + 1];
  const remarks = one.channels.map((channel, i) => [channel, remarkOn(one, i)]);
  drawPanels(panels, [...remarks, [null, peak]], { first, stop, spans: [spanOf(one)] });
}

function drawChosen() {
  markChosen();
  drawOverview();
  drawDetail();
}

function drawAll() {
  drawList();
  drawChosen();
  drawChannels();
}

function remember(step = false) {
  const { series, first, stop, chosen, channel } = state;
  const [from, to] = stop - first < series.rows ? [first, stop - 1].map((row) => nameOfRow(series, row)) : [null, null];
  const order = byId("order").value === "peak" ? null : byId("order").value;
  writeAddress({ group: series.group, from, to, incident: chosen && nameOfInterval(series, chosen), channel, order }, step);
  byId("lost").textContent = "";
}

function choose(one) {
  state.chosen = one;
  if (!state.listed.includes(one)) {
    if (!one.named.includes(state.channel)) state.channel = null;
    drawList();
  }
  drawChosen();
  remember();
}

function chooseNext(step) {
  const one = state.listed[state.listed.indexOf(state.chosen) + step];
  if (one) choose(one);
}

// Opens the interval under a pixel, or the nearest within `reach`. Where several are drawn on one
// pixel, each further click there opens the next.
function openAt(axes, pixel, reach) {
  const near = state.series.intervals
    .filter((one) => inView(spanOf(one)))
    .map((one) => {
      const [a, b] = axes.extent(spanOf(one));
      const [start, stop] = spanOf(one).map(axes.x);
      return { one, away: Math.max(0, a - pixel, pixel - b), offCentre: Math.abs((start + stop) / 2 - pixel) };
    })
    .filter(({ away }) => away <= reach)
    .sort((a, b) => a.away - b.away || a.offCentre - b.offCentre);
  if (!near.length) return;
  const rivals = near.filter(({ away }) => away === near[0].away).map(({ one }) => one);
  const click = `${pixel} ${state.first} ${state.stop}`;
  const turn = click === latest.click ? rivals.indexOf(state.chosen) + 1 : 0;
  latest.click = click;
  choose(rivals[turn % rivals.length]);
}

// The view ends at rows whose times the page has, so that the address can name them.
function setView(first, stop) {
  const { times } = state.series;
  const [from, to] = [first, stop - 1].map((row) => times.rows[nearestIndex(times, Math.min(row, state.series.rows))]);
  if (to > from) [state.first, state.stop] = [from, to + 1];
  return to > from;
}

function zoom(first, stop, step = true) {
  if (!setView(first, stop)) return;
  drawAll();
  remember(step);
}

// As much of the series as `length` rows from `first`, moved to lie inside it.
function slide(first, length, step) {
  const start = Math.max(0, Math.min(Math.round(first), state.series.rows - length));
  zoom(start, start + length, step);
}

// Zooms about a row: the one being read, or else the open interval's peak, or the middle.
function zoomBy(axes, factor, about = null) {
  const { first, stop } = factor < 1 ? axes : state;
  const peak = state.chosen?.peakRow;
  const row = (about ?? (peak >= first && peak < stop ? peak : (first + stop - 1) / 2)) + 0.5;
  slide(row - (row - first) * factor, Math.max(2, Math.round((stop - first) * factor)), true);
}

function panBy({ first, stop }, share) {
  slide(first + Math.sign(share) * Math.ceil(Math.abs(share) * (stop - first)), stop - first, false);
}

// Shows a group, as the parts of an `address` say. False if another was asked for meanwhile.
async function showSeries(group, address) {
  latest.group = group;
  const series = state.series?.group === group.group ? state.series : await unpack(group);
  if (latest.group !== group) return false;
  hideReading();
  const [threshold, fleet] = [series.threshold?.values[0] ?? 0, series.group !== null];
  // On a plain scale, one great spike would flatten the threshold and all the rest onto the axis.
  if (series !== state.series) byId("log").checked = threshold > 0 && series.score.values.some((score) => score > 15 * threshold);
  const chosen = address.has("incident") ? intervalNamed(series, address.get("incident")) : null;
  Object.assign(state, { series, first: 0, stop: series.rows, chosen: chosen ?? null, channel: address.get("channel") });
  const end = (name) => (address.has(name) ? rowNamed(series, address.get(name)) : null);
  setView(end("from") ?? 0, (end("to") ?? series.rows) + 1);
  // The interval is what a link is for, so a zoom or a filter that would hide it gives way.
  if (chosen && !inView([chosen.first, chosen.last + 1])) setView(0, series.rows);
  if (chosen && !chosen.named.includes(state.channel)) state.channel = null;
  byId("order").value = Object.hasOwn(ORDERS, address.get("order")) ? address.get("order") : "peak";
  byId("overview-title").textContent = fleet ? `${series.group}: score over time` : "Score over time";
  byId("unlisted").textContent = series.unlisted ? `The ${count(series.unlisted)} lowest are not listed.` : "";
  byId("lost").textContent = chosen === undefined ? `This report has no interval at ${address.get("incident")}.` : "";
  byId("main").hidden = false;
  byId("found").hidden = !series.intervals.length && !series.unlisted;
  byId("none").hidden = !byId("found").hidden;
  byId("threshold-key").hidden = !series.threshold;
  byId("log-label").hidden = threshold <= 0;
  byId("fleet").hidden = !fleet;
  drawHeadline();
  if (fleet) drawGroups();
  drawAll();
  return true;
}

async function followAddress() {
  const address = readAddress();
  const group = data.series.find((one) => one.group === address.get("group"));
  const lost = address.has("group") && !group;
  if (!(await showSeries(group ?? data.series[0], lost ? new URLSearchParams() : address))) return;
  if (lost) byId("lost").textContent = `This report has no group ${address.get("group")}.`;
}

function turnChannelPage(page) {
  state.channelPage = page;
  drawChannels();
}

function relist() {
  state.channel = byId("channel").value || null;
  drawList();
  drawChosen();
  remember();
}

function start() {
  byId("plain").remove();
  // The headline will be the chosen group's, so the whole fleet's figures move to its table.
  const inAll = ({ firstChild: name, lastChild: value }) => `${name.textContent.toLowerCase()} ${value.textContent}`;
  byId("totals").textContent = `In all: ${[...byId("summary").children].slice(0, 3).map(inAll).join("; ")}.`;
  for (const { title, kind } of COLUMNS) add(byId("columns"), "th", { class: kind === "number" ? kind : "" }, title);
  for (const id of ["reset", "detail-reset", "channels-reset"]) byId(id).onclick = () => zoom(0, Infinity);
  byId("zoom-in").onclick = () => zoomBy(state, 0.5);
  byId("zoom-out").onclick = () => zoomBy(state, 2);
  byId("log").onchange = drawOverview;
  byId("channel").onchange = byId("order").onchange = relist;
  byId("back").onclick = () => chooseNext(-1);
  byId("forward").onclick = () => chooseNext(1);
  byId("list").onkeydown = (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (!step) return;
    event.preventDefault();
    chooseNext(step);
    byId("list").querySelector("[aria-current]").focus();
  };
  byId("channels-back").onclick = () => turnChannelPage(state.channelPage - 1);
  byId("channels-forward").onclick = () => turnChannelPage(state.channelPage + 1);
  byId("channel-search").oninput = () => turnChannelPage(0);
  byId("group-search").oninput = drawGroups;
  document.onpointerdown = (event) => event.target.closest(".chart") || hideReading();
  window.onhashchange = followAddress;
  new ResizeObserver(() => {
    if (!latest.axes || latest.axes.width === byId("overview").clientWidth) return;
    drawChosen();
    drawChannels();
  }).observe(byId("main"));
  followAddress();
}

if (window.DecompressionStream) start();
