"use strict";
// The data. A trace is some rows of a series, ascending, with a value for each.

const data = JSON.parse(document.getElementById("data").textContent);
const DATE = /^(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d(?:\.\d+)?))?)?/;

const count = (number) => number.toLocaleString("en");
const range = (from, to) => Array.from({ length: to - from }, (_, i) => from + i);

// The last index from `from` up to `to` that passes `test`, or `from`. Those that pass come first.
function lastWhere(from, to, test) {
  let [low, high] = [from, to - 1];
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if (test(middle)) low = middle;
    else high = middle - 1;
  }
  return low;
}

const indexAt = ({ rows }, row) => lastWhere(0, rows.length, (i) => rows[i] <= row);
const valueAt = (trace, row) => trace.values[indexAt(trace, row)];

function nearestIndex(trace, row) {
  const i = indexAt(trace, row);
  return trace.rows[i + 1] - row < row - trace.rows[i] ? i + 1 : i;
}

// The indices, from and up to, of a trace's rows from `first` up to `stop`.
function within(trace, first, stop) {
  const i = indexAt(trace, first);
  return [trace.rows[i] < first ? i + 1 : i, indexAt(trace, stop - 1) + 1];
}

// Traces of `length` rows each come end to end, with the steps from each row to the next.
function split({ steps, values }, length) {
  const traces = [];
  let place = 0;
  steps.forEach((step, i) => {
    place += step;
    const trace = (traces[Math.floor(place / length)] ??= { rows: [], values: [] });
    trace.rows.push(place % length);
    trace.values.push(values[i]);
  });
  return traces;
}

// A group is unpacked only when it is chosen.
async function unpack(series) {
  const letters = atob(series.packed);
  const bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  const all = await new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).json();
  for (const name of ["readings", "low", "high"]) all[name] = split(all[name], series.rows);
  for (const name of ["times", "score", "threshold"]) all[name] &&= split(all[name], series.rows)[0];
  return { ...series, ...all };
}

// Every row of a trace has a time.
function timeOf(series, row) {
  const text = valueAt(series.times, row);
  return data.timed ? text || "no time" : `row ${count(Number(text))}`;
}

// A time as a number, or NaN. For a date, seconds since 1970 on the clock that it is spelt in.
function momentOf(text) {
  const parts = text.match(DATE)?.slice(1).map((part) => Number(part ?? 0));
  if (!parts) return text ? Number(text) : NaN;
  const [year, month, day, hour, minute, second] = parts;
  return Date.UTC(year, month - 1, day, hour, minute) / 1000 + second;
}

// What was expected of a channel at a row. If not `exact`, it holds the ranges of several rows.
function expectedAt(series, channel, row) {
  const [low, high] = [series.low[channel], series.high[channel]];
  const i = indexAt(low, row);
  const exact = series.flat || (low.rows[i + 1] ?? series.rows) - low.rows[i] === 1;
  return { low: low.values[i], high: high.values[i], exact };
}
