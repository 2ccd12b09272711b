"""Plans the survey of a simulated 4.8 km tunnel that is driven from both portals, for its breakthrough.

The tunnel runs east. Each heading has a traverse that zigzags from wall to wall, and a gyro can measure any of its
legs. The two traverses end at the same place, as the points W6 and E6, and nothing connects them.
"""

import geojax as gj

MINUTES = {"direction": 2, "distance": 2, "gyro_azimuth": 20}  # for one measurement
MAX_SIGMA, MAX_UNDETECTED, MIN_REDUNDANCY = 15 * gj.MM, 30 * gj.MM, 0.1


def candidates():
    """Everything that could be measured, with the sigmas of one measurement."""
    net = gj.Network("Simulated tunnel")
    net.set_default_sigma(gj.direction, gj.Sigma(7 * gj.CC, centring=0.5 * gj.MM))
    net.set_default_sigma(gj.distance, gj.Sigma(1 * gj.MM, 1.5 * gj.PPM, centring=0.5 * gj.MM))
    net.set_default_sigma(gj.gyro_azimuth, 8 * gj.CC)
    for side, outward in (("W", -1), ("E", 1)):
        traverse, marks = [f"{side}{number}" for number in range(7)], [f"{side}A", f"{side}B"]
        portal = traverse[0]
        net.add_point(portal, outward * 2400.0, 0.0, fixed=True)
        net.add_point(marks, [outward * 2900.0, outward * 2750.0], [350.0, -450.0], fixed=True)
        net.add(gj.direction, portal, marks)
        net.add(gj.gyro_azimuth, portal, marks[0])  # on a known line, which calibrates the gyro
        for number in range(1, 7):
            station, behind = traverse[number], traverse[max(0, number - 2) : number]
            net.add_point(station, outward * (2400.0 - 400 * number), 0.0 if number == 6 else 3.0 * (-1) ** number)
            for kind in (gj.direction, gj.distance):
                net.add(kind, station, behind)
                net.add(kind, behind, station)
            net.add(gj.gyro_azimuth, station, behind[-1])
    return net


def miss(west: gj.Plane, east: gj.Plane):
    """By how much the two headings miss each other, across the tunnel."""
    return east[1] - west[1]


def optimised_plan():
    return gj.optimize(
        candidates(),
        cost=MINUTES,
        wishes={
            "sigma of the miss": (lambda plan: plan.derive(miss, "W6", "E6").sigma, MAX_SIGMA),
            "undetected miss": (lambda plan: plan.derive(miss, "W6", "E6").undetected, MAX_UNDETECTED),
        },
        min_redundancy=MIN_REDUNDANCY,
    )


if __name__ == "__main__":
    schedule = optimised_plan()
    print(str(schedule).partition("Pre-analysis: ")[0])
    print(gj.derive(schedule.result, miss, "W6", "E6"))
