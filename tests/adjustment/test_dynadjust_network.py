"""The GNSS sample of DynAdjust: geocentric coordinates, correlated clusters, and no starting values."""

import numpy as np
import pytest

import geojax as gj


def clusters(text):
    """(letter, pairs of names, covariance) of each measurement in a DNA file."""
    lines = iter(line for line in text.splitlines()[1:] if not line.startswith("*"))
    for first in lines:
        count = 1 if first[0] == "G" else int(first[42:62])
        names, covariance = [], np.zeros((3 * count, 3 * count))
        for member in range(count):
            header = next(lines) if member else first
            names.append((header[2:22].strip(), header[22:42].strip()))
            for other in range(member, count):
                for row in range(3):
                    line = next(lines)
                    for column in range(row + 1 if other == member else 3):
                        i, j = 3 * member + row, 3 * other + column
                        covariance[i, j] = covariance[j, i] = float(line[82 + 20 * column : 102 + 20 * column])
        yield first[0], names, float(first[62:72]) * covariance


def test_the_listing_is_reproduced(shared_data):
    folder = shared_data / "dynadjust-gnss"
    measurements, _, stations = (folder / "gnss.simult.adj.expected").read_text().partition("Adjusted Coordinates")
    rows = [line[66:].split() for line in measurements.splitlines() if line[:2] in ("G ", "X ", "Y ")]
    # The listing's values are already in the adjustment's frame, but rounded to 0.1 mm.
    measured, corrections = np.array([(row[0], row[2]) for row in rows], float).T
    expected = {line[:20].strip(): line[20:].split()[5:8] for line in stations.splitlines() if line[20:23] == "FFF"}

    net, values = gj.Network(), iter(measured.reshape(-1, 3))
    net.add_point(list(expected))
    for letter, names, covariance in clusters((folder / "gnss-network.msr").read_text()):
        starts, ends = map(list, zip(*names, strict=True))
        kind, points = (gj.position, [starts]) if letter == "Y" else (gj.vector, [starts, ends])
        net.add(kind, *points, value=np.array([next(values) for _ in names]), covariance=covariance)
    result = gj.adjust(net)

    assert result.to_dict()["counts"] == {"observations": 417, "unknowns": 129, "defect": 0, "dof": 288}
    assert 288 * result.sigma0**2 == pytest.approx(336.76, abs=0.01)
    coordinates = result.points[["east", "north", "height"]].to_numpy()
    assert coordinates == pytest.approx(np.array(list(expected.values()), float), abs=0.12 * gj.MM)
    assert result.observations["residual"].to_numpy() == pytest.approx(corrections, abs=0.2 * gj.MM)
