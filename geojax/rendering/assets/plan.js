// A plan's zoom, pan, switches and selection.

const MOST_PIXELS_PER_METRE = 1e4;
const PICK_RADIUS = { mouse: 10, touch: 24 }; // pixels of the screen; a fingertip is about 48 wide
const SUSPECT_RADIUS = 8; // its sign is larger than a dot, and it is what the reader is after
const NARROWEST_SHRUNK = 0.9; // a plan that would shrink more is laid out anew, so that its ids stay legible
const SELECTION_BAR = 70; // its height, and a margin
const BAR_ROW = 22;
const ARROW_KEYS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

// Fits the frame to the window, so that the controls, the map and its scale bars are all in sight at once.
// Sets the size in `data`, and returns the scale of the whole view by the rule of layout.fit.
function fitFrame(figure, data, designed) {
  const svg = figure.querySelector(".drawing");
  const shown = svg.clientWidth || designed.width; // a hidden page has none, nor has one that is being captured
  const isNarrow = shown < NARROWEST_SHRUNK * designed.width;
  const bars = [...figure.querySelectorAll(".bar")];
  const foot = isNarrow ? designed.oneRow + BAR_ROW * Math.max(bars.length - 1, 0) : designed.foot;
  const room = innerHeight - figure.querySelector(".toolbar").offsetHeight - SELECTION_BAR;
  data.width = isNarrow ? shown : designed.width;
  const tallest = Math.max(Math.floor((room * data.width) / shown) - foot, 160);
  data.height = Math.min(designed.height, Math.round(1.25 * data.width), tallest);

  svg.setAttribute("viewBox", `0 0 ${data.width} ${data.height + foot}`);
  for (const side of ["width", "height"]) figure.querySelector(".map").setAttribute(side, data[side]);
  const move = (node, x, y) => node?.setAttribute("transform", `translate(${x} ${y})`);
  move(figure.querySelector(".foot"), 0, data.height);
  move(figure.querySelector(".north"), data.width - designed.width, 0);
  move(figure.querySelector(".cross"), data.width / 2, data.height / 2);
  bars.forEach((bar, row) => move(bar, ...(isNarrow ? [16, BAR_ROW * row] : designed.bars[bar.dataset.scale])));
  const margin = Math.min(data.rules.MARGIN, 0.25 * Math.min(data.width, data.height));
  return Math.min((data.width - margin) / data.extent[0], (data.height - margin) / data.extent[1]);
}

function setUpPlan(figure) {
  const data = JSON.parse(figure.querySelector("script").textContent);
  const svg = figure.querySelector(".drawing");
  const tip = figure.querySelector(".tip");
  const positions = new Map(data.ids.map((id, point) => [id, point]));
  const whole = { east: 0, north: 0, scale: fitFrame(figure, data, data.designed) };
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

  addEventListener("resize", () => {
    whole.scale = fitFrame(figure, data, data.designed);
    zoom(1);
  });
  if (data.width !== data.designed.width || data.height !== data.designed.height) draw();

  const metresPerPixel = () => data.width / svg.clientWidth / view.scale;
  const pickAt = (event) =>
    pick(data, placeOf(event), PICK_RADIUS[event.pointerType] ?? PICK_RADIUS.mouse, metresPerPixel());
  const idsOf = (points) => points.map((point) => data.ids[point]);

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
    if (!event.ctrlKey && !event.metaKey) return; // the page scrolls on; a pinch on a touchpad comes with Ctrl
    event.preventDefault();
    zoom(2 ** clamp(-event.deltaY * (event.deltaMode ? 0.15 : 0.005), -1, 1), placeOf(event));
  };
  svg.onkeydown = (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key in ARROW_KEYS) {
      const [east, north] = ARROW_KEYS[event.key].map((sign) => (sign * (event.shiftKey ? 5 : 40)) / view.scale);
      view = { ...view, east: view.east + east, north: view.north + north };
      drawSoon();
    } else if (["+", "=", "-"].includes(event.key)) {
      zoom(event.key === "-" ? 0.5 : 2);
    } else if (["Enter", " "].includes(event.key)) {
      const within = (radius) => pick(data, [view.east, view.north], radius, metresPerPixel());
      const near = within(PICK_RADIUS.touch);
      select(idsOf(near.length ? near : within(Infinity)), plan);
    } else return;
    event.preventDefault();
  };
  svg.onpointerdown = (event) => {
    if (event.button) return;
    drag = { place: placeOf(event), x: event.clientX, y: event.clientY, moved: false };
    svg.setPointerCapture(event.pointerId);
  };
  svg.onpointermove = (event) => {
    const place = placeOf(event);
    const found = drag ? [] : pickAt(event);
    tip.hidden = !found.length;
    if (found.length) {
      tip.textContent = describe(data, found);
      tip.style.left = `${Math.min(event.clientX + 14, innerWidth - 220)}px`;
      tip.style.top = `${event.clientY + 14}px`;
    }
    if (!drag) return;
    drag.moved ||= Math.hypot(event.clientX - drag.x, event.clientY - drag.y) > (event.pointerType === "touch" ? 10 : 4);
    if (!drag.moved) return;
    view = { ...view, east: view.east + drag.place[0] - place[0], north: view.north + drag.place[1] - place[1] };
    drawSoon();
  };
  svg.onpointerup = (event) => {
    if (drag && !drag.moved) select(idsOf(pickAt(event)), plan);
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
      return button(name, () => {
        figure.scrollIntoView({ block: "start" });
        svg.focus({ preventScroll: true });
      });
    },
  };
  plans.push(plan);
}

// Within a radius of pixels: the nearest point or suspect's diamond, else the two ends of the nearest line, else nothing.
function pick(data, [east, north], radius, metresPerPixel) {
  let found = [];
  const consider = (points, share, isSuspect) => {
    const [a, b = a] = points.map((point) => data.places[point]);
    const [de, dn] = [b[0] - a[0], b[1] - a[1]];
    share ??= clamp(((east - a[0]) * de + (north - a[1]) * dn) / (de * de + dn * dn) || 0, 0, 1);
    const pixels = Math.hypot(a[0] + share * de - east, a[1] + share * dn - north) / metresPerPixel;
    const distance = pixels - (isSuspect ? SUSPECT_RADIUS : 0);
    if (distance < radius) [radius, found] = [distance, [...new Set(points)]];
  };
  data.places.forEach((_, point) => consider([point], 0, point < data.markedPoints));
  for (const [start, end, , isSuspect] of data.lines) if (isSuspect) consider([start, end], 0.5, true);
  if (!found.length) for (const [start, end, , isSuspect] of data.lines) consider([start, end], null, isSuspect);
  return found;
}

function describe(data, points) {
  if (points.length === 1) return data.ids[points[0]];
  const joining = data.lines.filter(([start, end]) => start !== end && points.includes(start) && points.includes(end));
  const texts = joining.slice(0, 8).map(([start, end, label]) => label || `${data.ids[start]} \u2013 ${data.ids[end]}`);
  if (joining.length > texts.length) texts.push(`and ${joining.length - texts.length} more`);
  return texts.join("\n");
}
