// Reading and zooming a chart, by mouse, finger or keyboard.

const DRAG_PIXELS = { mouse: 4, pen: 8, touch: 12 };
// The one reading on show: its chart's box and its row, which a new drawing of that chart keeps.
let cursor = null;

function hideReading() {
  cursor?.box.querySelector(".cursor")?.remove();
  cursor?.box.querySelector(".readout").replaceChildren();
  cursor = null;
}

// `describe` puts the trace's point of an index into words, and `open` acts on a pixel.
function listen(axes, { trace, describe, open, zoom, zoomBy, panBy }) {
  const { box, svg, first, stop, x, y } = axes;
  const [from, to] = within(trace, first, stop);
  const readout = box.querySelector(".readout") ?? add(box, "div", { class: "readout", role: "status" });
  const pixelOf = (event) => event.clientX - svg.getBoundingClientRect().left;
  const rowOf = (event) => Math.max(first, Math.min(stop - 1, Math.floor(axes.rowAt(pixelOf(event)))));
  let drag = null;

  function read(index) {
    hideReading();
    if (from >= to) return;
    const i = Math.max(from, Math.min(to - 1, index));
    const across = x(trace.rows[i] + 0.5);
    const mark = add(svg, "g", { class: "cursor" });
    add(mark, "line", { x1: across, x2: across, y1: axes.top, y2: axes.bottom });
    if (trace.values[i] !== null) add(mark, "circle", { cx: across, cy: y(trace.values[i]), r: 3 });
    readout.textContent = describe(i);
    readout.style.left = `${Math.max(0, Math.min(across - readout.offsetWidth / 2, box.clientWidth - readout.offsetWidth))}px`;
    cursor = { box, row: trace.rows[i] };
  }

  // Where rows are denser than pixels, the height picks among those nearby, so a spike can be read.
  function readUnder(event) {
    const [across, down] = [pixelOf(event), event.clientY - svg.getBoundingClientRect().top];
    const reach = event.pointerType === "touch" ? 6 : 1.5;
    const near = within(trace, Math.ceil(axes.rowAt(across - reach) - 0.5), axes.rowAt(across + reach) + 0.5);
    const away = (i) => (trace.values[i] === null ? Infinity : Math.abs(y(trace.values[i]) - down));
    const rivals = to - from > axes.right - axes.left ? range(near[0], Math.max(...near)) : [];
    read(rivals.reduce((best, i) => (away(i) < away(best) ? i : best), nearestIndex(trace, axes.rowAt(across) - 0.5)));
  }

  const stretch = (event) => [Math.min(drag.row, rowOf(event)), Math.max(drag.row, rowOf(event)) + 1];
  const moved = (event) => Math.abs(event.clientX - drag.x) >= (DRAG_PIXELS[event.pointerType] ?? 4);
  box.onpointerdown = (event) => {
    if (event.button || !event.isPrimary) return;
    drag = { row: rowOf(event), x: event.clientX, shade: null };
    box.setPointerCapture(event.pointerId);
    readUnder(event);
  };
  box.onpointermove = (event) => {
    readUnder(event);
    if (!drag) return;
    drag.shade?.remove();
    if (moved(event)) drag.shade = axes.boxes("drag", [stretch(event)]);
  };
  box.onpointerup = (event) => {
    if (!drag) return;
    const [rows, dragged] = [stretch(event), moved(event)];
    box.onpointercancel();
    if (dragged) zoom(...rows);
    else open?.(pixelOf(event), event.pointerType === "touch" ? 14 : 6);
  };
  box.onpointercancel = () => {
    drag?.shade?.remove();
    drag = null;
  };
  // A finger leaves as soon as it lifts, and its reading should stay.
  box.onpointerleave = (event) => event.pointerType === "mouse" && hideReading();
  box.onblur = () => cursor?.box === box && hideReading();
  box.onkeydown = (event) => {
    const row = cursor?.box === box ? cursor.row : null;
    const step = (way) => {
      if (event.shiftKey) return panBy(axes, way / 4);
      if (row === null) return read(Math.floor((from + to) / 2));
      read(indexAt(trace, row) + way * Math.max(1, Math.floor((to - from) / 200)));
    };
    const action = {
      ArrowLeft: () => step(-1),
      ArrowRight: () => step(1),
      "+": () => zoomBy(axes, 0.5, row),
      "-": () => zoomBy(axes, 2, row),
      0: () => zoom(0, Infinity),
      Enter: () => open?.(x(row === null ? (first + stop) / 2 : row + 0.5), Infinity),
    }[{ "=": "+", Escape: 0 }[event.key] ?? event.key];
    if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
  };
  box.tabIndex = 0;
  if (cursor?.box !== box) return;
  if (cursor.row >= first && cursor.row < stop) read(nearestIndex(trace, cursor.row));
  else hideReading();
}
