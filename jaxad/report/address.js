// The address, as #group=...&from=...&to=...&incident=...&channel=...&order=...
// It names things by their names and times, so a link outlasts a new report on a longer export.

// A time that several rows share is followed by which of them is meant, as in "02:30~2".
function nameOfRow({ times }, row) {
  const i = indexAt(times, row);
  const text = times.values[i];
  let turn = 1;
  for (let at = times.values.indexOf(text); at < i; at = times.values.indexOf(text, at + 1)) turn++;
  return turn > 1 ? `${text}~${turn}` : text;
}

// The row of that name, or else the last one before that moment. Null if there is none.
function rowNamed({ times }, name) {
  const [, text, turn = 1] = name.match(/^(.*?)(?:~(\d+))?$/s);
  let at = times.values.indexOf(text);
  for (let i = 1; at >= 0 && i < turn; i++) at = times.values.indexOf(text, at + 1);
  if (at >= 0) return times.rows[at];
  const isEarlier = (i) => momentOf(times.values[i]) <= momentOf(text);
  at = lastWhere(0, times.rows.length, isEarlier);
  return isEarlier(at) ? times.rows[at] : null;
}

// An interval of missing rows may start with one of alarms.
const nameOfInterval = (series, one) => nameOfRow(series, one.start) + (one.missing ? "~missing" : "");

// By its id, by its start as the page or `detect` spells it, or else by any moment in it.
function intervalNamed(series, whole) {
  const identified = series.intervals.find((one) => one.incident?.id === whole);
  if (identified) return identified;
  const name = whole.replace(/~missing$/, "");
  const sameKindFirst = [...series.intervals].sort((a, b) => (a.missing - b.missing) * (name === whole ? 1 : -1));
  const [row, moment] = [rowNamed(series, name), momentOf(name)];
  const startsThere = (one) => one.start === row && nameOfRow(series, row) === name;
  const holds = (one) => momentOf(valueAt(series.times, one.start)) <= moment && moment <= momentOf(one.until);
  return sameKindFirst.find(startsThere) ?? sameKindFirst.find((one) => one.spelt === name) ?? sameKindFirst.find(holds);
}

// With `step`, the browser's Back returns to the address before.
function writeAddress(parts, step) {
  const given = Object.entries(parts).filter(([, value]) => value !== null);
  const hash = `#${new URLSearchParams(given)}`.replaceAll("%3A", ":").replaceAll("%7E", "~");
  if (hash === (location.hash || "#")) return;
  try {
    history[step ? "pushState" : "replaceState"](null, "", hash);
  } catch {
    // A preview in a sandboxed frame has no address to change.
  }
}

const readAddress = () => new URLSearchParams(location.hash.slice(1));
