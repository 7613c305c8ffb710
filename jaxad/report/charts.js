// Drawing. Text enters the page only as textContent, so a column's name can never be markup.

const byId = (id) => document.getElementById(id);

function add(parent, tag, attributes = {}, text = "") {
  const drawn = tag === "svg" || parent instanceof SVGElement;
  const space = drawn ? document.querySelector("svg").namespaceURI : document.body.namespaceURI;
  const element = document.createElementNS(space, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

// A number, with enough digits to tell it from one that is `step` away.
function show(value, step = Math.abs(value) / 100) {
  if (value === 0) return "0";
  const size = Math.abs(value);
  const needed = Math.floor(Math.log10(size)) - Math.floor(Math.log10(step || size)) + 1;
  const digits = Math.min(9, Math.max(1, needed));
  if (size >= 1e7 || size < 1e-4) return Number(value.toPrecision(digits)).toExponential();
  return value.toLocaleString("en", { maximumSignificantDigits: digits });
}

// A number with all its digits, but for those that only arithmetic made.
function exactly(value) {
  if (value === null) return "blank";
  return String(Number.isInteger(value) ? value : Number(value.toPrecision(15)));
}

function ticks(low, high, count, log) {
  const found = [];
  if (log) {
    const [first, last] = [Math.ceil(Math.log10(low)), Math.floor(Math.log10(high))];
    const every = Math.max(1, Math.ceil((last - first) / count));
    for (let power = first; power <= last; power += every) found.push([10 ** power, 10 ** power]);
    if (found.length > 1) return found;
    found.length = 0;
  }
  const rough = (high - low) / count;
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * (rough / unit > 6 ? 10 : rough / unit > 2.6 ? 5 : rough / unit > 1.3 ? 2 : 1);
  const first = Math.ceil(low / step);
  for (let i = 0; i < 20 && (first + i) * step <= high; i++) found.push([(first + i) * step, step]);
  // A single tick shows no scale.
  return found.length < 2 && count < 8 ? ticks(low, high, count * 1.5, false) : found;
}

const [MINUTE, HOUR, DAY] = [60, 3600, 86400];
const CLOCK_STEPS = [
  ...[1, 2, 5, 10, 15, 30].flatMap((count) => [count, count * MINUTE]),
  ...[1, 2, 3, 6, 12].map((count) => count * HOUR),
  ...[1, 2, 7, 14].map((count) => count * DAY),
].sort((a, b) => a - b);
const MONTH_STEPS = [1, 2, 3, 6, 12, 24, 60, 120, 240, 600, 1200];
const FIRST_MONDAY = 4 * DAY;
// Times are seconds since 1970 on the table's own clock, so they are formatted as if they were UTC.
const iso = (seconds) => new Date(Math.round(seconds * 1000)).toISOString();

// About `count` round moments from `low` to `high`, as [seconds, text, date]. A time of day has a date.
function timeTicks(low, high, count) {
  const rough = (high - low) / count;
  const moments = [];
  if (rough > 14 * DAY) {
    const step = MONTH_STEPS.find((months) => months * 30.5 * DAY >= rough) ?? MONTH_STEPS.at(-1);
    const year = new Date(low * 1000).getUTCFullYear();
    const at = (month) => Date.UTC(Math.floor(month / 12), month % 12) / 1000;
    for (let month = Math.floor((year * 12) / step) * step; at(month) <= high; month += step) {
      if (at(month) >= low) moments.push([at(month), iso(at(month)).slice(0, step < 12 ? 7 : 4)]);
    }
    return moments;
  }
  const timeOfDay = (at, end) => [at, iso(at).slice(11, end), iso(at).slice(0, 10)];
  if (rough < 0.5) return ticks(low, high, Math.min(count, (high - low) * 1000)).map(([at]) => timeOfDay(at, 23));
  const step = CLOCK_STEPS.find((seconds) => seconds >= rough);
  const origin = step >= 7 * DAY ? FIRST_MONDAY : 0;
  for (let at = Math.ceil((low - origin) / step) * step + origin; at <= high; at += step) {
    moments.push(step >= DAY ? [at, iso(at).slice(0, 10)] : timeOfDay(at, step < MINUTE ? 19 : 16));
  }
  return moments;
}

// About `wanted` labels for the rows from `first` up to `stop`, as [row, text, date]. They are read
// off the very times that the rest of the page quotes, so the two cannot differ.
function timeMarks(series, first, stop, wanted) {
  const { rows, values: texts } = series.times;
  const [from, to] = within(series.times, first, stop);
  const moment = (i) => momentOf(texts[i]);
  const quoted = (i) => {
    const [, date, clock] = texts[i].match(/^(\d{4}-\d\d-\d\d)[T ]([\d:.]+)/) ?? [];
    return clock ? [rows[i], clock.replace(/^(\d\d:\d\d):00$/, "$1"), date] : [rows[i], timeOf(series, rows[i])];
  };
  const [low, high] = [moment(from), moment(to - 1)];
  const number = ([at, step]) => [at, data.timed ? show(at, step) : `row ${count(Math.abs(at))}`];
  const roundMoments = (some) =>
    DATE.test(texts[from]) ? timeTicks(low, high, some)
      : ticks(low, high, some).filter(([at]) => data.timed || Number.isInteger(at)).map(number);
  let round = [];
  for (let some = wanted; high > low && round.length < 3 && some < 4 * wanted; some += 0.5) round = roundMoments(some);
  const marks = round.map(([at, ...text]) => {
    const i = lastWhere(from, to, (one) => moment(one) <= at);
    if (moment(i) === at || i === to - 1) return [rows[i], ...text];
    // No row stands at a moment that falls in a hole, so the row after the hole is quoted.
    const pause = moment(i + 1) - moment(i);
    if (!(pause < (high - low) / round.length / 2)) return quoted(i + 1);
    return [rows[i] + ((at - moment(i)) / pause) * (rows[i + 1] - rows[i]), ...text];
  });
  const spread = marks.length > 1 && marks.at(-1)[0] - marks[0][0] > (stop - first) / 3;
  if (spread && new Set(marks.map(([, ...text]) => text.join())).size > 1) return marks;
  // Times that are no numbers, or not in order, have no round places.
  return range(0, wanted).map((i) => quoted(from + Math.round((i * (to - from - 1)) / (wanted - 1))));
}

const LETTER_WIDTH = 7;
const LEAST_SPAN_WIDTH = 2;

// Empties `box` and draws a value axis for the rows from `first` up to `stop`.
function chart(box, { height, first, stop, values, log = false, labelled = false }) {
  const known = values.filter((value) => value !== null);
  const extreme = (pick) => known.reduce((a, b) => pick(a, b));
  let [low, high] = known.length ? [extreme(Math.min), extreme(Math.max)] : [0, 1];
  // Halved, since the difference of two huge readings may overflow.
  const bend = log ? Math.log10 : (value) => value / 2;
  const margin = (bend(high) - bend(low)) * 0.07 || Math.abs(bend(high)) * 0.05 || 1;
  const [floor, ceiling] = [bend(low) - margin, bend(high) + margin];
  [low, high] = [floor, ceiling].map((end) => (log ? 10 ** end : end * 2));
  const [left, top, bottom] = [52, 8, height - (labelled ? 38 : 4)];
  const right = Math.max(left + 50, box.clientWidth - 2);
  const x = (row) => left + ((row - first) / (stop - first)) * (right - left);
  const rowAt = (pixel) => first + ((pixel - left) / (right - left)) * (stop - first);
  const share = (value) => (bend(Math.max(value, log ? low : -Infinity)) - floor) / (ceiling - floor);
  const y = (value) => bottom - Math.max(-100, Math.min(100, share(value))) * (bottom - top);
  // The element stays, since a finger may be on it.
  const svg = box.querySelector("svg") ?? add(box, "svg");
  svg.replaceChildren();
  svg.setAttribute("height", height);
  for (const [value, step] of ticks(low, high, Math.max(3, (bottom - top) / 45), log)) {
    add(svg, "line", { class: "grid", x1: left, x2: right, y1: y(value), y2: y(value) });
    const text = show(value, step);
    const squeeze = text.length > 7 ? { textLength: left - 7, lengthAdjust: "spacingAndGlyphs" } : {};
    add(svg, "text", { x: left - 6, y: y(value) + 4, "text-anchor": "end", ...squeeze }, text);
  }
  // It cuts off the lines that lead to rows out of view.
  const frame = { x: left, y: 0, width: right - left, height: bottom + 4 };
  const plot = add(svg, "svg", { ...frame, viewBox: Object.values(frame).join(" ") });

  // The pixels over which the rows from `a` up to `b` are drawn, and can be clicked.
  function extent([a, b]) {
    const [from, to] = [x(Math.max(a, first)), x(Math.min(b, stop))];
    const lacking = Math.max(0, LEAST_SPAN_WIDTH - (to - from)) / 2;
    return [from - lacking, to + lacking];
  }

  // Rectangles as one path, since there may be thousands.
  function boxes(kind, spans, y1 = top, y2 = bottom) {
    const seen = spans.filter(([a, b]) => b > first && a < stop).map(extent);
    return add(plot, "path", { class: kind, d: seen.map(([a, b]) => `M${a} ${y1}H${b}V${y2}H${a}Z`).join("") });
  }

  // Takes [row, low, high] for each point, and outlines them a pixel at a time. Blanks break it.
  function line(kind, points) {
    const pieces = [[]];
    for (const [row, lowest, highest] of points) {
      const piece = pieces.at(-1);
      const last = piece.at(-1);
      if (lowest === null || highest === null) pieces.push([]);
      else if (!last || x(row + 0.5) - last[0] >= 1) piece.push([x(row + 0.5), lowest, highest]);
      else [last[1], last[2]] = [Math.min(last[1], lowest), Math.max(last[2], highest)];
    }
    const side = (piece, i) => piece.map((one) => `${one[0].toFixed(1)} ${y(one[i]).toFixed(1)}`);
    const outline = (piece) =>
      kind === "limit" ? `M${side(piece, 2)}` : `M${side(piece, 2)},${side(piece, 1).reverse()}Z`;
    add(plot, "path", { class: kind, d: pieces.filter((piece) => piece.length).map(outline).join("") });
  }

  // Takes [row, text, date] from left to right, and leaves out any that would overlap the last.
  // A date goes under the first time of its day, so that a phone has room for several.
  function label(marks) {
    let [taken, lastDate] = [-Infinity, ""];
    for (const [row, whole, date = ""] of marks) {
      const text = whole.slice(0, Math.floor((right - 20) / 2 / LETTER_WIDTH));
      const lines = date && date !== lastDate ? [text, date] : [text];
      const half = (Math.max(...lines.map((one) => one.length)) * LETTER_WIDTH) / 2;
      const middle = Math.max(half, Math.min(x(row + 0.5), right - half));
      if (middle - half < taken + 6) continue;
      [taken, lastDate] = [middle + half, date];
      const mark = add(svg, "g", { class: "time" });
      add(mark, "line", { class: "grid", x1: x(row + 0.5), x2: x(row + 0.5), y1: bottom, y2: bottom + 9 });
      lines.forEach((one, i) => add(mark, "text", { x: middle, y: bottom + 21 + 13 * i, "text-anchor": "middle" }, one));
    }
  }

  return { box, width: box.clientWidth, svg, first, stop, x, y, rowAt, left, right, top, bottom, extent, boxes, line, label };
}
