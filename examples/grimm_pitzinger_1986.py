"""A. Grimm-Pitzinger and K. Hanke (1986): Bedeutung der Varianzkomponentenschätzung für die geodätische Praxis."""

import itertools

import numpy as np

import geojax as gj

TRUE = (5.4, 1.9)  # cc, and mm · (1 + L/km): where the authors stopped iterating
PAPER = {
    (3.0, 5.0): [(3.0, 5.0), (5.1, 4.0), (5.2, 2.6), (5.3, 2.1), (5.4, 1.9)],
    (1.0, 10.0): [(1.0, 10.0), (5.2, 8.3), (5.1, 3.9), (5.2, 2.6), (5.3, 2.1), (5.4, 1.9)],
}


def network(direction_sigma: float, distance_sigma: float) -> gj.Network:
    """A free band of 24 points, with 121 directions and 54 distances on its shortest lines."""
    net, random = gj.Network(), np.random.default_rng(0)
    points = 2000.0 * np.array([(east, north) for east in range(8) for north in range(3)])
    points += random.uniform(-500, 500, points.shape)
    net.add_point([str(number) for number in range(24)], *points.T, datum=True)
    lines = sorted(
        itertools.combinations(range(24), 2), key=lambda line: np.hypot(*(points[line[0]] - points[line[1]]))
    )
    for station, target in lines[:61] + [line[::-1] for line in lines[:60]]:
        reading = np.arctan2(*(points[target] - points[station])) + random.normal(0, TRUE[0] * gj.CC)
        net.add(gj.direction, str(station), str(target), value=reading % (2 * np.pi), sigma=direction_sigma * gj.CC)
    for station, target in lines[:54]:
        length = np.hypot(*(points[target] - points[station]))
        unit = (1 + length / 1000) * gj.MM
        value = length + random.normal(0, TRUE[1] * unit)
        net.add(gj.distance, str(station), str(target), value=value, sigma=distance_sigma * unit)
    return net


print("The paper's observations were not published. These are simulated in its shape, at its final sigmas.")
print("Sigmas of directions in cc, and of distances in mm * (1 + L/km).")
for start, paper in PAPER.items():
    content = gj.adjust(network(*start), variance_components="simplified").to_dict()
    print(f"\n{'step':10}{'geojax':>16}{'paper':>14}   f = {content['counts']['dof']}, and 106 in the paper")
    for number, (step, theirs) in enumerate(zip(content["variance_components"]["course"], paper, strict=False), 1):
        print("{:<10}{:8.2f}{:8.2f}{:8.1f}{:6.1f}".format(number, *np.multiply(start, step["values"]), *theirs))
    for label, key in [("in the end", "ratio"), ("+-", "sigma_ratio")]:
        print("{:10}{:8.2f}{:8.2f}".format(label, *np.multiply(start, [group[key] for group in content["groups"]])))
