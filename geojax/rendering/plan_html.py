"""A plan in SVG. It is drawn in pixels, because browsers hold SVG's numbers in float32: a metre in 10^7 m."""

from dataclasses import fields, replace

import numpy as np

from geojax.rendering import layout
from geojax.rendering.document import Lines, Plan
from geojax.rendering.layout import View
from geojax.rendering.markup import data_block, legend_entry, remark, svg_path, svg_text
from geojax.rendering.scene import INK, MARKERS, SEGMENT, SHADES, Layer, Scene, Shape, compose, flags
from geojax.rendering.text import printable, screen_width

MOST_LINES = 50_000
WIDTH, FOOT = 960, 40
_RULES = ("SIZES", "LONGEST", "CROWDED", "LETTER", "LINE", "CELL", "BAR_LENGTH", "MARGIN")
_SECOND_ROW = 22
_BAR_PLACES = {"map": (16, 0), "figures": (220, 0), "ellipses": (220, 0), "rectangles": (220, _SECOND_ROW)}
_BAR_PLACES |= {"residuals": (560, 0)}
_DASHES = (4, 3)
_CROSS = "M-12 0h24M0 -12v24"  # where the keyboard selects
_COMMANDS = {"M": "M%.1f %.1f", "L": "L%.1f %.1f", "C": "C" + " ".join(["%.1f"] * 6), "Z": "Z"}


def plan_html(plan: Plan, interactive: bool) -> str:
    """The whole plan with its legend; if interactive, also the controls and the data from which plan.js redraws it."""
    remarks = []
    if plan.lines is not None and (total := len(plan.lines.start)) > MOST_LINES:
        plan = replace(plan, lines=_most_telling(plan.lines))
        remarks.append(
            f"The plan holds {MOST_LINES:,} of {total:,} lines: the marked, then the weakest, then the first."
        )
    scene = compose(plan)
    if not len(scene.ranking):
        return remark("There is no plan: no point has plane coordinates.")
    _, east, north = layout.extent(scene)
    view = layout.fit(scene, WIDTH, round(min(max(WIDTH * north / east + 60, 320), 720 if interactive else 560)))
    drawn = [layout.outlines(layer, view) for layer in scene.layers]
    layers = "".join(_layer(layer, *outlines, view) for layer, outlines in zip(scene.layers, drawn, strict=True))
    legend = [legend_entry(_sample(scene, key), text, key if interactive else "") for key, text in scene.legend.items()]
    if interactive:
        legend.append(legend_entry(svg_text(15, 12, "A1", "middle"), "Ids, where there is room", "labels"))
    cautions = "".join(
        f'<p class="remark {name}"{"" if applies else " hidden"}>{text}</p>'
        for name, text, applies in (
            ("thinned", layout.THINNED + (" Zoom in to see all." if interactive else ""), view.is_thinned),
            ("shortened", layout.SHORTENED, any(shortened.any() for _, shortened in drawn)),
        )
    )
    foot = FOOT + (_SECOND_ROW if "rectangles" in view.bars else 0)
    role = 'role="application" tabindex="0"' if interactive else 'role="img"'
    cross = f'<g class="cross" transform="translate({WIDTH / 2} {view.height / 2})">{svg_path(_CROSS, INK)}</g>'
    return (
        f'<figure class="plan">{_controls(view) if interactive else ""}'
        f'<svg class="drawing" viewBox="0 0 {WIDTH} {view.height + foot}" {role} aria-label="Network plan">'
        f'<svg class="map" width="{WIDTH}" height="{view.height}" stroke-linejoin="round">'
        f'<g class="highlight"><path/></g>{layers}<g data-key="labels">{_labels(scene, view)}</g>{cross}</svg>'
        f'{_furniture(view)}</svg><figcaption><div class="legend">{"".join(legend)}</div>'
        f"{cautions}{remark(' '.join(remarks + scene.remarks))}"
        f"</figcaption>{data_block(_data(plan, scene, view, foot)) if interactive else ''}</figure>"
    )


def _most_telling(lines: Lines) -> Lines:
    count = len(lines.start)
    shade = np.zeros(count) if lines.shade is None else lines.shade
    rows = np.lexsort((shade, ~flags(lines.marked, count)))[:MOST_LINES]
    present = [field.name for field in fields(lines) if getattr(lines, field.name) is not None]
    return Lines(**{name: np.asarray(getattr(lines, name))[rows] for name in present})


def _template(shape: Shape) -> str:
    return "".join(_COMMANDS[command] for command in shape.commands)


def _path(shape: Shape, pixels: np.ndarray) -> str:
    return (_template(shape) * len(pixels)) % tuple(pixels.ravel().view(float).tolist())


def _stroke(layer: Layer, pixels: np.ndarray, dashed: bool) -> str:
    return svg_path(_path(layer.shape, pixels), layer.colour, layer.width, layer.fill, _DASHES if dashed else ())


def _layer(layer: Layer, vertices: np.ndarray, shortened: np.ndarray, view: View) -> str:
    pixels = layout.to_pixels(vertices, view)
    paths = _stroke(layer, pixels[~shortened], layer.dashed) + _stroke(layer, pixels[shortened], True)
    return f'<g class="layer" data-key="{layer.key}">{paths}</g>'


def _labels(scene: Scene, view: View) -> str:
    pixels = layout.to_pixels(scene.places, view)
    x, baseline = pixels.real, pixels.imag + layout.LINE - 2
    return "".join(
        svg_text(x[point] + right, baseline[point] + down, scene.ids[point], "start" if right > 0 else "end")
        for point, right, down in layout.labels(scene, view)
    )


def _sample(scene: Scene, key: str) -> str:
    if key == "shade":
        return "".join(svg_path(f"M{6 * step} 8h6", colour, 3 * width) for step, (colour, width) in enumerate(SHADES))
    # The lowest layer of each shape.
    shapes = {layer.shape: layer for layer in scene.layers[::-1] if layer.key == key}
    return "".join(map(_specimen, sorted(shapes.values(), key=lambda layer: layer.scale != "map")))


def _specimen(layer: Layer) -> str:
    shape = np.array([layer.shape.vertices], complex).conj()
    if layer.scale in MARKERS:
        pixels = 15 + 8j + shape * min(3 * layer.sizes[0], 6.5)
    elif layer.shape.commands.endswith("Z"):
        pixels = 15 + 8j + 11 * shape.real + 6j * shape.imag
    else:
        pixels = 15 + 15j - 14j * shape if layer.key == "across" else 3 + 8j + 24 * shape
    return _stroke(layer, pixels, layer.dashed)


def _furniture(view: View) -> str:
    """The scale bars and the north arrow, in a strip under the map."""
    parts = [f'<g class="foot" transform="translate(0 {view.height})">', svg_path(f"M0 0H{WIDTH}", "#d9dee4")]
    for name, (x, y) in _BAR_PLACES.items():
        if name in view.bars:
            length, caption = layout.scale_bar(view, name)
            bar = svg_path(f"M0 16v7h{length:.1f}v-7", INK, 1.4) + svg_text(length + 8, 24, caption)
            parts.append(f'<g class="bar" data-scale="{name}" transform="translate({x} {y})">{bar}</g>')
    north = svg_path(f"M{WIDTH - 20} 7l6 26l-6 -6l-6 6Z", INK, fill=INK) + svg_text(WIDTH - 32, 24, "N", "end")
    return "".join(parts) + (f'<g class="north">{north}</g>' if view.to_scale else "") + "</g>"


def _controls(view: View) -> str:
    sliders = "".join(
        f'<label>Size of {name} <input type="range" name="{name}" min="-9" max="9" value="0"></label>'
        for name in view.typical
    )
    return (
        '<div class="control toolbar"><button name="in" aria-label="Zoom in">+</button>'
        '<button name="out" aria-label="Zoom out">−</button><button name="reset">Reset</button>'
        f'{sliders}<span class="hint">Zoom: Ctrl + wheel, or + and −. Move: drag, or arrow keys. '
        "Select: click, or Enter.</span></div>"
        '<div class="tip" hidden></div>'
    )


def _data(plan: Plan, scene: Scene, view: View, foot: int) -> dict[str, object]:
    """What plan.js needs, in metres from the centre. Points are in the order of the ranking."""
    positions = np.full(len(scene.ids), -1)
    positions[scene.ranking] = np.arange(len(scene.ranking))
    ids = [scene.ids[point] for point in scene.ranking]
    lines = []
    if plan.lines is not None:
        starts, ends = positions[np.asarray([plan.lines.start, plan.lines.end], int)].tolist()
        marked = flags(plan.lines.marked, len(starts))
        lines = [
            (start, end, printable(str(label)), int(is_marked))
            for start, end, label, is_marked in zip(starts, ends, plan.lines.labels, marked, strict=True)
            if min(start, end) >= 0
        ]
    shift = np.array([view.centre.real, view.centre.imag, 0, 0, 0, 0])
    return {
        "ids": ids,
        "letters": [screen_width(name) for name in ids],
        "places": (scene.places[scene.ranking] - view.centre).view(float).reshape(-1, 2).tolist(),
        "markedPoints": int(flags(plan.marked, len(scene.ids))[scene.ranking].sum()),  # they come first
        "lines": lines,
        "layers": [
            {
                "key": layer.key,
                "scale": layer.scale,
                "template": _template(layer.shape).split("%.1f"),
                "vertices": [(vertex.real, vertex.imag) for vertex in layer.shape.vertices],
                "symbols": (layer.symbols - shift).round(7)[:, : 4 if layer.shape is SEGMENT else 6].tolist(),
            }
            for layer in scene.layers
        ],
        "designed": {"width": view.width, "height": view.height, "foot": foot, "oneRow": FOOT, "bars": _BAR_PLACES},
        "extent": layout.extent(scene)[1:],
        "toScale": view.to_scale,
        "unit": view.unit,
        "spacing": view.spacing,
        "typical": view.typical,
        "rules": {name: getattr(layout, name) for name in _RULES},
    }
