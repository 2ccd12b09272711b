"""A small simulated survey as Gama XML, in any axes and sense, computed from the format's definitions alone."""

import numpy as np

TRUTH = {"A": (0, 0, 100), "B": (400, 30, 110), "C": (220, 350, 95), "D": (-60, 280, 130)}
COMPASS = {"e": (1, 0, 0), "w": (-1, 0, 0), "n": (0, 1, 0), "s": (0, -1, 0)}
VECTOR_COVARIANCE = np.array([[9, 2, -1], [2, 16, 3], [-1, 3, 25]])  # mm², east, north and height
ANGLE_COVARIANCE = np.array([[100, 30, 5], [30, 120, -4], [5, -4, 9]])  # two clockwise directions and a distance


def document(body, network="", parameters="", defaults=""):
    """The body starts in line 4."""
    return (
        f"<gama-local>\n<network {network}><parameters {parameters}/>\n<points-observations {defaults}>\n"
        f"{body}\n</points-observations></network></gama-local>\n"
    )


def survey(axes="ne", clockwise=True, noise=0.0):
    """Every element of the format. `noise` is in mm and cc, and is the same for all axes."""
    rng = np.random.default_rng(1)
    turn, sense = np.array([COMPASS[axes[0]], COMPASS[axes[1]], (0, 0, 1)]), 1 if clockwise else -1

    def delta(start, end):
        return np.subtract(TRUTH[end], TRUTH[start])

    def bearing(start, end):
        return np.arctan2(*delta(start, end)[:2]) * 200 / np.pi

    def gon(value, sign=sense):
        return f"{sign * (value + 1e-4 * noise * rng.normal()) % 400:.11f}"

    def metres(value):
        return f"{value + 1e-3 * noise * rng.normal():.10f}"

    def along(vector, prefix="", blur=0.0):
        own = turn @ (vector + 1e-3 * blur * rng.normal(size=3))
        return " ".join(f'{prefix}{axis}="{value:.10f}"' for axis, value in zip("xyz", own, strict=True))

    def matrix(covariance):
        return f'<cov-mat dim="3" band="2">{" ".join(map(str, covariance[np.triu_indices(3)]))}</cov-mat>'

    lifted = delta("A", "C") + [0, 0, 1.8 - 1.5]
    zenith = np.arccos(lifted[2] / np.linalg.norm(lifted)) * 200 / np.pi
    flip = np.diag([sense, sense, 1])
    body = f"""\
<point id="A" {along(TRUTH["A"])} fix="xyz"/>
<point id="B" {along(TRUTH["B"])} fix="xy" adj="z"/>
<point id="C" {along(TRUTH["C"])} adj="xyz"/>
<point id="D" {along(TRUTH["D"])} adj="xyz"/>
<obs from="A" from_dh="1.5">
<direction to="B" val="{gon(bearing("A", "B"))}"/>
<direction to="C" val="{gon(bearing("A", "C"))}" stdev="7"/>
<distance to="C" val="{metres(np.hypot(220, 350))}"/>
<s-distance to="C" val="{metres(np.linalg.norm(lifted))}" to_dh="1.8"/>
<z-angle to="C" val="{gon(zenith, 1)}" to_dh="1.8"/>
<z-angle to="C" val="{gon(400 - zenith, 1)}" to_dh="1.8"/>
<angle from="C" bs="B" fs="D" val="{gon(bearing("C", "D") - bearing("C", "B"))}"/>
<azimuth to="D" val="{gon(bearing("A", "D"))}"/>
</obs>
<obs from="A">
<direction to="B" val="{gon(bearing("A", "B"))}"/>
<direction to="D" val="{gon(bearing("A", "D"))}"/>
<distance to="D" val="{metres(np.hypot(60, 280))}"/>
{matrix(flip @ ANGLE_COVARIANCE @ flip)}
</obs>
<height-differences><dh from="A" to="B" val="{metres(10)}" dist="0.25"/></height-differences>
<vectors><vec from="B" to="D" {along(delta("B", "D"), "d", noise)}/>
{matrix(turn @ VECTOR_COVARIANCE @ turn.T)}</vectors>
<coordinates><point id="C" {along(TRUTH["C"], blur=noise)}/>
{matrix(turn @ VECTOR_COVARIANCE @ turn.T)}</coordinates>"""
    return document(
        body,
        f'axes-xy="{axes}" angles="{"left" if clockwise else "right"}-handed"',
        'sigma-apr="4"',
        'direction-stdev="10" angle-stdev="14" zenith-angle-stdev="12" azimuth-stdev="20" distance-stdev="2 3"',
    )
