"""F. W. O. Aduol: Robust geodetic parameter estimation through weighting on the basis of the mean square error."""

import itertools

import numpy as np

import geojax as gj

# The paper's table 2, as north and east, and its table 1.
POINTS = {
    "1": (5428972.186, 3462429.367),
    "2": (5439065.854, 3468259.524),
    "3": (5457025.454, 3476522.257),
    "4": (5465079.259, 3433374.141),
    "5": (5448374.040, 3427727.520),
    "6": (5439527.166, 3423319.106),
    "7": (5447601.042, 3443324.505),
    "8": (5411104.687, 3454335.360),
    "11": (5464986.157, 3457965.548),
}
ERRORS = [(("4", "7"), 0.780), (("2", "3"), -5.067), (("7", "11"), 0.355), (("3", "4"), -0.055)]
# By the number of errors: the lines that it isolates, and its largest coordinate errors in mm.
PAPER = {1: ("4-7", 5, 226), 2: ("2-3 4-7", 6, 2587), 4: ("2-3 2-11 4-7 5-11", 325, 2595)}


def length(line: tuple[str, str]) -> float:
    return float(np.hypot(*np.subtract(POINTS[line[0]], POINTS[line[1]])))


def network(errors: dict[tuple[str, str], float]) -> gj.Network:
    net, random = gj.Network(), np.random.default_rng(0)
    for name, (north, east) in POINTS.items():
        net.add_point(name, east, north, datum=True)
    pairs = list(itertools.combinations(POINTS, 2))
    shortest = sorted(pairs, key=lambda line: 0 if line in dict(ERRORS) else length(line))[:30]
    for line in sorted(shortest, key=pairs.index):
        sigma = 3 * gj.MM + 0.5 * gj.PPM * length(line)
        net.add(gj.distance, *line, value=length(line) + random.normal(0, sigma) + errors.get(line, 0), sigma=sigma)
    return net


print("The paper's observations were not published. These are simulated: 30 lines between its 9 points.")
print(f"{'':48}{'geojax':>32}{'paper':>20}")
clean = gj.adjust(network({})).points[["east", "north"]]
for count, (lines, off_robust, off_plain) in PAPER.items():
    net = network(dict(ERRORS[:count]))
    robust, plain = gj.adjust(net, gj.MeanSquareError()), gj.adjust(net)
    suspects = " ".join("-".join(points) for points in robust.observations.query("flagged")["points"])
    print(f"{f'Net-{count}: isolated lines':48}{suspects:>32}{lines:>20}")
    for name, result, paper in [("MSE", robust, off_robust), ("least squares", plain, off_plain)]:
        ours = (result.points[["east", "north"]] - clean).abs().max().max() / gj.MM
        print(f"{f'  largest coordinate error, {name} [mm]':48}{ours:32.0f}{paper:20}")
print("With four errors the loss, which is not convex, can settle on the wrong lines, as it does in the paper.")
