// A plan's zoom, pan, switches and selection.

const MOST_PIXELS_PER_METRE = 1e4;
const PICK_RADIUS = 8;

function setUpPlan(figure) {
  const data = JSON.parse(figure.querySelector("script").textContent);
  const svg = figure.querySelector(".drawing");
  const tip = figure.querySelector(".tip");
  const positions = new Map(data.ids.map((id, point) => [id, point]));
  const whole = { east: 0, north: 0, scale: data.wholeScale };
  const allowed = (scale) => Math.max(Math.min(scale, MOST_PIXELS_PER_METRE), whole.scale);
  let view = whole;
  let selected = [];
  let pending = false;
  let drag = null;

  function draw() {
    pending = false;
    figure.classList.toggle("zoomed", view.scale > whole.scale);
    drawPlan(figure, data, view, selected);
  }

  // Events come faster than a large plan is drawn.
  function drawSoon() {
    if (!pending) requestAnimationFrame(draw);
    pending = true;
  }

  function placeOf(event) {
    const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
    return [view.east + (x - data.width / 2) / view.scale, view.north - (y - data.height / 2) / view.scale];
  }

  function zoom(factor, [east, north] = [view.east, view.north]) {
    const scale = allowed(view.scale * factor);
    const kept = view.scale / scale;
    view = { east: east + (view.east - east) * kept, north: north + (view.north - north) * kept, scale };
    if (scale < whole.scale * 1.001) view = whole;
    drawSoon();
  }

  figure.querySelector("[name=in]").onclick = () => zoom(2);
  figure.querySelector("[name=out]").onclick = () => zoom(0.5);
  figure.querySelector("[name=reset]").onclick = () => {
    for (const slider of figure.querySelectorAll("input[type=range]")) slider.value = 0;
    view = whole;
    drawSoon();
  };
  figure.oninput = () => {
    for (const box of figure.querySelectorAll("input[type=checkbox]")) {
      for (const group of svg.querySelectorAll(`[data-key=${box.value}]`)) group.classList.toggle("off", !box.checked);
    }
    draw();
  };

  svg.ondblclick = (event) => zoom(2, placeOf(event));
  svg.onwheel = (event) => {
    if (event.deltaY >= 0 && view === whole) return; // nothing to zoom out of, so the page scrolls on
    event.preventDefault();
    zoom(2 ** clamp(-event.deltaY * (event.deltaMode ? 0.15 : 0.005), -1, 1), placeOf(event));
  };
  svg.onpointerdown = (event) => {
    if (event.button) return;
    drag = { place: placeOf(event), x: event.clientX, y: event.clientY, moved: false };
    svg.setPointerCapture(event.pointerId);
  };
  svg.onpointermove = (event) => {
    const place = placeOf(event);
    const found = drag ? [] : pick(data, place, PICK_RADIUS / view.scale);
    tip.hidden = !found.length;
    if (found.length) {
      tip.textContent = describe(data, found);
      tip.style.left = `${Math.min(event.clientX + 14, innerWidth - 220)}px`;
      tip.style.top = `${event.clientY + 14}px`;
    }
    if (!drag) return;
    drag.moved ||= Math.hypot(event.clientX - drag.x, event.clientY - drag.y) > 4;
    if (!drag.moved) return;
    view = { ...view, east: view.east + drag.place[0] - place[0], north: view.north + drag.place[1] - place[1] };
    drawSoon();
  };
  svg.onpointerup = (event) => {
    if (drag && !drag.moved) {
      select(pick(data, placeOf(event), PICK_RADIUS / view.scale).map((point) => data.ids[point]), plan);
    }
    drag = null;
  };
  svg.onpointerleave = svg.onpointercancel = () => {
    tip.hidden = true;
    drag = null;
  };

  // Close enough to tell the selection from its neighbours; a small network stays whole.
  function focus() {
    const [start, end = start] = selected.map((point) => data.places[point]);
    const reach = Math.max(2 * Math.hypot(end[0] - start[0], end[1] - start[1]), 8 * data.spacing);
    const scale = allowed(data.height / reach);
    view = scale > whole.scale ? { east: (start[0] + end[0]) / 2, north: (start[1] + end[1]) / 2, scale } : whole;
  }

  const plan = {
    select(ids, origin) {
      selected = ids.map((id) => positions.get(id)).filter((point) => point !== undefined);
      if (selected.length && origin !== plan) focus();
      draw();
      if (!selected.length) return null;
      const name = plans.length > 1 ? `Show in ${sectionTitle(figure)}` : "Show on the plan";
      return button(name, () => figure.scrollIntoView({ block: "center" }));
    },
  };
  plans.push(plan);
}

// The nearest point within a radius, else the two ends of the nearest line, else nothing.
function pick(data, [east, north], radius) {
  let found = [];
  const consider = (start, end) => {
    const [a, b] = [data.places[start], data.places[end]];
    const [de, dn] = [b[0] - a[0], b[1] - a[1]];
    const share = clamp(((east - a[0]) * de + (north - a[1]) * dn) / (de * de + dn * dn) || 0, 0, 1);
    const distance = Math.hypot(a[0] + share * de - east, a[1] + share * dn - north);
    if (distance < radius) [radius, found] = [distance, start === end ? [start] : [start, end]];
  };
  data.places.forEach((_, point) => consider(point, point));
  if (!found.length) for (const [start, end] of data.lines) consider(start, end);
  return found;
}

function describe(data, points) {
  if (points.length === 1) return data.ids[points[0]];
  const joining = data.lines.filter(([start, end]) => start !== end && points.includes(start) && points.includes(end));
  const texts = joining.slice(0, 8).map(([start, end, label]) => label || `${data.ids[start]} \u2013 ${data.ids[end]}`);
  if (joining.length > texts.length) texts.push(`and ${joining.length - texts.length} more`);
  return texts.join("\n");
}
