"""Simulated documents for the renderers' tests."""

import numpy as np

from geojax.rendering.document import Column, Curves, Document, Facts, Histogram, Lines, Notes, Plan, Section, Table

HOSTILE = [
    "</script><script>alert(1)</script>",
    '"><img src=x onerror=alert(1)>',
    "<!--<script>",
    "$\\frac{$",
    "_a&amp;%s{0}",
    "__proto__",
    "a\x1b[31m\u202e\n\ud800",
]


def document_of(*items):
    return Document("Report", "A verdict.", [Section("Items", items)])


def railway(points=830, observations=3694):
    """A long thin survey in national coordinates, with one residual of a metre."""
    random = np.random.default_rng(1)
    chainage = np.linspace(0, 20 * points, points)
    east = 32_500_000 + chainage + random.normal(0, 4, points)
    north = 10_000_000 + 900 * np.sin(chainage / 2500) + random.normal(0, 6, points)
    return survey([f"P{index}" for index in range(points)], east, north, observations)


def survey(ids, east, north, observations):
    random = np.random.default_rng(2)
    ids, points = np.array(ids, object), len(ids)
    start = np.arange(observations) % (points - 1)
    end = np.minimum(start + random.integers(1, 5, observations), points - 1)
    residuals = random.normal(0, 0.002, observations)
    residuals[observations // 2] = 1.0
    w, is_distance = residuals / 0.002, np.arange(observations) % 2 == 0
    marked = np.abs(w) > 3.5
    lines = Lines(
        start,
        end,
        [f"{a} to {b}" for a, b in zip(ids[start], ids[end], strict=True)],
        marked,
        along=np.where(is_distance, residuals, np.nan),
        across=np.where(is_distance, np.nan, residuals),
    )
    ellipses = random.uniform([0.002, 0.001, 0], [0.004, 0.002, np.pi], (points, 3))
    fixed = np.arange(points) % 60 == 0
    plan = Plan(ids, east, north, fixed, lines=lines, ellipses=ellipses, rectangles=ellipses * [1.6, 1.6, 1])
    point_columns = [Column("Point", ids), Column("East", east, 4, "m"), Column("North", north, 4, "m")]
    line_columns = [Column("From", ids[start]), Column("To", ids[end]), Column("v", 1e3 * residuals, 2, "mm")]
    sections = [
        Section("Summary", [Facts([("Points", str(points)), (ids[0], ids[1])]), Notes(list(ids[:3])), ids[2]]),
        Section("Plan", [plan]),
        Section("Points", [Table(point_columns, links=[ids])]),
        Section("Observations", [Table([*line_columns, Column("w", w, 1)], marked, [ids[start], ids[end]])]),
        Section("Distribution", [Histogram("w", w, 3.5)]),
    ]
    return Document("Simulated survey", "The global test fails.", sections, passed=False)


def hostile():
    """Every text of the document is an attempt at markup."""
    angles = np.arange(len(HOSTILE))
    plan = survey(HOSTILE, 100 * np.sin(angles), 100 * np.cos(angles), 12).sections
    sections = [
        Section(
            text,
            [
                Table([Column(text, [text], unit=text)]),
                Plan([text], np.zeros(1), np.zeros(1), legend={"points": text}),
                Histogram(text, np.zeros(1)),
                Curves(text, text, np.arange(2.0), np.ones((1, 2)), [text]),
            ],
        )
        for text in HOSTILE
    ]
    return Document("</title>" + HOSTILE[0], HOSTILE[1], [*plan, *sections])


def degenerate_drawings():
    none, odd = np.zeros(0), np.array([np.nan, np.inf, -np.inf, 0.0, 1e308])
    wide = np.column_stack([odd, odd[::-1], odd])
    lines = Lines(np.arange(5), np.array([1, 2, 2, 4, 0]), [""] * 5, odd > 0, odd < 0, odd, odd[::-1], odd)
    return [
        Plan([], none, none, lines=Lines(none, none, []), ellipses=np.zeros((0, 3))),
        Plan(["A"], np.array([1e7]), np.array([1e7]), ellipses=np.zeros((1, 3))),
        Plan(["A", "B"], np.ones(2), np.ones(2), arrows=np.full((2, 2), 1e-300)),
        Plan(["A", "B"], np.ones(2), np.arange(2.0), ellipses=np.full((2, 3), 1e12)),
        Plan(list("ABCDE"), odd, odd, lines=lines, ellipses=wide),
        Plan(list("ABCDE"), np.arange(5.0), np.zeros(5), odd > 0, odd < 0, lines, wide, wide, wide[:, :2]),
        Histogram("w", none),
        Histogram("w", odd, np.nan),
        Histogram("w", odd, 1e9),
        Curves("x", "y", none, np.zeros((0, 0)), []),
        Curves("x", "y", np.ones(1), np.ones((2, 1)), ["a", ""]),
        Curves("x", "y", odd, wide.T, ["a", "", "b"]),
    ]
