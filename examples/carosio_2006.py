"""A. Carosio (2006): Fehlertheorie und Ausgleichsrechnung, volume 2, chapters 16 and 19. The F test against NMAX."""

import numpy as np

import geojax as gj

ANGLES = np.array([[61.6305, 90.3665, 48.0040], [70.5015, 80.3065, 49.1915], [65.2015, 55.2050, 79.5940]]) * gj.GON


def show(what: str, ours: list[float], book: str, digits: int = 3) -> None:
    print(f"{what:44}{' '.join(f'{value:.{digits}f}' for value in ours):>22}   {book}")


def triangles(count: int, error: float) -> gj.Network:
    """The book's three triangles, again and again, with an error in the first angle."""
    net = gj.Network()
    for number in range(count):
        a, b, c = (f"{corner}{number}" for corner in "ABC")
        net.add_point([a, b], 3000.0 * number, [0.0, 1000.0], fixed=True)
        net.add_point(c, 3000.0 * number + 1000, 500.0)
        values = ANGLES[number % 3] + [error * (number == 0), 0, 0]
        net.add(gj.angle, [a, b, c], [c, a, b], [b, c, a], value=values, sigma=5 * gj.CC)
    return net


def combined_network() -> gj.Network:
    """The book's geometry, with error-free values but for 30 mm in the distance from B to P."""
    net, points = gj.Network(), {"A": (-1000, 100), "B": (100, 1000), "C": (1000, 100), "P": (100, 0)}
    for name, position in points.items():
        net.add_point(name, *position, fixed=name != "B")
    for station, target in ["AB", "AP", "BA", "BP", "BC", "CP", "CB", "PB", "PC", "PA"]:
        sight = np.subtract(points[target], points[station])
        net.add(gj.direction, station, target, value=np.arctan2(*sight) % (2 * np.pi), sigma=5 * gj.CC)
        if station == "B":
            net.add(gj.distance, station, target, value=np.hypot(*sight) + 0.03 * (target == "P"), sigma=10 * gj.MM)
    return net


print("The triangles' angles are the book's. The combined network's values are simulated.")
print(f"{'':44}{'geojax':>22}   book")
show("sigma of 8 values with a range of 20", [gj.sigma_from_range(np.linspace(0, 20, 8))], "7.02", 2)
show("NMAX limits at 5 %, f = 7, 30, 100", gj.Nmax([7, 30, 100]).quantile(0.95), "2.68 3.15 3.50 (rounded up)")
for count, error, book in [(3, 0, "0.67 1.15"), (3, 25, "5.66 4.04"), (30, 25, "0.86 (a misprint) 4.04")]:
    tests = gj.adjust(triangles(count, error * gj.CC)).to_dict()["tests"]
    show(
        f"F and NMAX, {count} triangles, {error} cc off",
        [tests[name]["statistic"] for name in ("global", "nmax")],
        book,
    )

plan = gj.design(triangles(100, 0), external=False)
show("error that NMAX finds in 100 triangles [cc]", [plan.observations["mdb_nmax"][0] / gj.CC], "37.4", 2)
candidates = gj.adjust(combined_network()).to_dict()["tests"]["nmax"]["candidates"]
per_mm = [entry["coefficient"] * gj.MM for entry in sorted(candidates, key=lambda entry: entry["row"])]
show("combined network, G on the three distances", per_mm, "-0.049 0.0069 (a misprint) -0.054")
