"""A. Carosio (1979): Robuste Ausgleichung. Huber's estimator on an orientation and on point 900."""

import numpy as np

import geojax as gj


def show(what: str, ours: str, paper: str) -> None:
    print(f"{what:44}{ours:>26}{paper:>26}")


def point_900(second_distance: float) -> gj.Network:
    net, known = gj.Network(), ["201", "202", "203"]
    net.add_point(known, [521810.40, 521860.88, 523010.92], [181081.55, 182309.70, 181895.08], fixed=True)
    net.add(gj.direction, "900", known, value=np.array([228.5810, 345.2270, 82.0370]) * gj.GON, sigma=7 * gj.CC)
    net.add(gj.distance, "900", known, value=[869.40, second_distance, 717.24], sigma=7 * gj.MM)
    return net


print("All observations are the paper's own; none is simulated.")
show("", "geojax", "paper")
for error in (12.5, 1000):
    values = np.array([78.5039, 78.5044, 78.5042]) * gj.GON - [0, 0, error * gj.CC]
    orientation = gj.location(values, gj.Huber(k=2), sigma=4 * gj.CC, quantity=gj.ANGLE)
    show(f"orientation [gon], one value {error} cc off", f"{orientation / gj.GON:.5f}", "78.50375")

robust = gj.adjust(point_900(673.78), gj.Huber(k=15 / 7))
for what, result, paper in [
    ("point 900, least squares", gj.adjust(point_900(672.78)), "522300.002 181799.998"),
    ("  one distance 1 m off, least squares", gj.adjust(point_900(673.78)), "522300.275 181799.686"),
    ("  the same, Huber", robust, "522300.007 181799.993"),
]:
    show(what, "{east:.4f} {north:.4f}".format(**result.points.loc["900"]), paper)
residuals = robust.observations["residual"].to_numpy()
show("Huber's residuals of the directions [cc]", " ".join(f"{v:.1f}" for v in residuals[:3] / gj.CC), "13 2 -14")
show("Huber's residuals of the distances [mm]", " ".join(f"{v:.1f}" for v in residuals[3:] / gj.MM), "10 -999 4")
show("factor for the Qxx of least squares", f"{robust.to_dict()['huber_factor']:.2f}", "only the formula")
