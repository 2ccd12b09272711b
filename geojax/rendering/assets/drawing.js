// Redraws a plan for a view, by the rules of layout.py. Metres become pixels here, in double precision.

function roundDown(value) {
  const power = 10 ** Math.floor(Math.log10(value) + 1e-9);
  return power * [5, 2, 1].find((step) => step * power <= value * (1 + 1e-8));
}

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const tenth = (value) => Math.round(value * 10) / 10;

function toPixels(data, view, [east, north]) {
  return [(east - view.east) * view.scale + data.width / 2, (view.north - north) * view.scale + data.height / 2];
}

// Pixels to a symbol's unit. Three steps of a slider make a factor of ten.
function scalesOf(data, view, steps) {
  const pixels = (name) => {
    const [share, fewest, most] = data.rules.SIZES[name];
    return clamp(share * data.spacing * view.scale, fewest, most);
  };
  const scales = { map: view.scale, dots: pixels("dots"), signs: pixels("signs") };
  for (const [name, size] of Object.entries(data.typical)) {
    const automatic = roundDown((1.5 * pixels(name)) / (size * view.scale));
    scales[name] = view.scale * roundDown(1.2 * automatic * 10 ** (steps[name] / 3));
  }
  return scales;
}

// The part of a line that is in the frame: far ends would overflow SVG's float32.
function clippedLine(data, [x, y], dx, dy) {
  let [from, to] = [0, 1];
  for (const [start, step, size] of [[x, dx, data.width], [y, dy, data.height]]) {
    const [a, b] = [(-20 - start) / step, (size + 20 - start) / step];
    from = Math.max(from, Math.min(a, b));
    to = Math.min(to, Math.max(a, b));
  }
  if (!(from <= to)) return "";
  return `M${tenth(x + from * dx)} ${tenth(y + from * dy)}L${tenth(x + to * dx)} ${tenth(y + to * dy)}`;
}

const isThinned = (data, view) =>
  Object.keys(data.typical).length > 0 && data.spacing * view.scale < data.rules.CROWDED;

// The paths of a layer's symbols: those at full size, and those that are shortened.
function layerPaths(data, view, layer, scale) {
  const paths = ["", ""];
  const { template, vertices } = layer;
  const squares = layer.scale in data.typical && isThinned(data, view) ? new Set() : null;
  const square = (metres) => Math.floor((metres * view.scale) / data.rules.CROWDED);
  for (const symbol of layer.symbols) {
    const [east, north, ue, un, ve, vn] = symbol;
    const [x, y] = toPixels(data, view, symbol);
    if (layer.scale === "map") {
      paths[0] += clippedLine(data, [x, y], ue * scale, -un * scale);
      continue;
    }
    const size = Math.sqrt(Math.max(ue * ue + un * un, ve * ve + vn * vn));
    // Arrows are there to be compared, so they are shortened only where SVG's float32 would fail.
    const factor = Math.min(scale, (layer.key === "arrows" ? 1e5 : data.rules.LONGEST) / size);
    const reach = 1.5 * size * factor;
    if (x < -reach || y < -reach || x > data.width + reach || y > data.height + reach) continue;
    if (squares) {
      const key = `${square(east)} ${square(north)}`;
      if (squares.has(key)) continue;
      squares.add(key);
    }
    let path = template[0];
    vertices.forEach(([a, b], index) => {
      path += tenth(x + (a * ue + b * ve) * factor) + template[2 * index + 1];
      path += tenth(y - (a * un + b * vn) * factor) + template[2 * index + 2];
    });
    paths[factor < scale ? 1 : 0] += path;
  }
  return paths;
}

// Labels that cover no point and no other label. Those of the selected points always show.
function labelNodes(data, view, gap, selected) {
  const { LETTER, LINE, CELL } = data.rules;
  const cell = (pixel) => Math.floor(pixel / CELL);
  const taken = Array.from({ length: cell(data.width) + 1 }, () => new Uint8Array(cell(data.height) + 1));
  const inside = (x, y) => x >= 0 && y >= 0 && x <= data.width && y <= data.height;
  const candidates = [];
  for (const point of new Set([...selected, ...data.ids.keys()])) {
    const [x, y] = toPixels(data, view, data.places[point]);
    if (!inside(x, y) || taken[cell(x)][cell(y)]) continue;
    taken[cell(x)][cell(y)] = 1;
    candidates.push([point, x, y]);
  }
  const nodes = [];
  for (const [point, x, y] of candidates) {
    const length = LETTER * data.letters[point];
    const [right, left, above, below] = [x + gap, x - gap - length, y - gap - LINE, y + gap];
    const corners = [[right, above], [left, below], [right, below], [left, above]].filter(
      ([a, b]) => inside(a, b) && inside(a + length, b + LINE),
    );
    const box = ([a, b], around = 0) =>
      taken
        .slice(Math.max(cell(a - around), 0), cell(a + length + around) + 1)
        .map((column) => column.subarray(Math.max(cell(b - around), 0), cell(b + LINE + around) + 1));
    const crowd = (corner) => box(corner, LINE).reduce((sum, column) => column.reduce((a, b) => a + b, sum), 0);
    const free = corners.filter((corner) => !box(corner).some((column) => column.includes(1)));
    const corner = free.sort((a, b) => crowd(a) - crowd(b))[0] ?? (selected.includes(point) && corners[0]);
    if (!corner) continue;
    for (const column of box(corner)) column.fill(1);
    const node = document.createElementNS(document.querySelector("svg").namespaceURI, "text");
    node.setAttribute("x", tenth(corner[0] > x ? right : x - gap));
    node.setAttribute("text-anchor", corner[0] > x ? "start" : "end");
    node.setAttribute("y", tenth(corner[1] + LINE - 2));
    node.textContent = data.ids[point];
    nodes.push(node);
  }
  return nodes;
}

function drawBar(data, bar, scales) {
  const name = bar.dataset.scale;
  const span = roundDown(data.rules.BAR_LENGTH / scales[name]);
  const metric = span >= 1e3 ? [1e3, "km"] : span >= 1 ? [1, "m"] : [1e-3, "mm"];
  const [size, unit] = data.unit === "m" ? metric : [1, data.unit];
  const length = span * scales[name];
  const [path, text] = bar.children;
  path.setAttribute("d", `M0 16v7h${tenth(length)}v-7`);
  text.setAttribute("x", tenth(length + 8));
  text.textContent = `${grouped(span / size)} ${unit}`;
  if (name === "map") return;
  text.textContent += ` in ${name}`;
  if (data.toScale) text.textContent += ` (\u00d7 ${grouped(scales[name] / scales.map)})`;
}

function drawPlan(figure, data, view, selected) {
  const sliders = [...figure.querySelectorAll("input[type=range]")];
  const scales = scalesOf(data, view, Object.fromEntries(sliders.map((slider) => [slider.name, slider.value])));
  let shortened = false;
  figure.querySelectorAll(".layer").forEach((group, index) => {
    if (group.classList.contains("off")) return;
    const layer = data.layers[index];
    const paths = layerPaths(data, view, layer, scales[layer.scale]);
    paths.forEach((path, kind) => group.children[kind].setAttribute("d", path));
    shortened ||= paths[1] !== "";
  });
  figure.querySelector(".shortened").hidden = !shortened;
  figure.querySelector(".thinned").hidden = !isThinned(data, view);
  const labels = labelNodes(data, view, data.rules.CELL + scales.dots, selected);
  figure.querySelector("[data-key=labels]").replaceChildren(...labels);
  for (const bar of figure.querySelectorAll(".bar")) drawBar(data, bar, scales);

  const [start, end] = selected.map((point) => toPixels(data, view, data.places[point]));
  const ring = start && `M${start[0] - 6} ${start[1]}a6 6 0 0 0 12 0a6 6 0 0 0 -12 0`;
  const highlight = end ? clippedLine(data, start, end[0] - start[0], end[1] - start[1]) : ring;
  figure.querySelector(".highlight path").setAttribute("d", highlight ?? "");
}
