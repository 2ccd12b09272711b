"""Units and quantities. Inside geojax everything is metres and radians: multiply by these on the way in."""

import math
from dataclasses import dataclass

GON = math.pi / 200
CC = GON / 10_000
DEG = math.pi / 180
ARCSEC = DEG / 3600
MM = 1e-3
PPM = 1e-6


@dataclass(frozen=True)
class Quantity:
    """What an observation, parameter or constant measures.

    Args:
        name: such as "gravity".
        unit: the label that reports print behind its values.
        period: residuals wrap into ± half of this.
    """

    name: str
    unit: str = ""
    period: float | None = None


LENGTH = Quantity("length", "m")
ANGLE = Quantity("angle", "rad", 2 * math.pi)
RATIO = Quantity("ratio")

LENGTH_UNITS = {"m": 1.0, "km": 1000.0, "cm": 0.01, "mm": MM}
ANGLE_UNITS = {"gon": GON, "mgon": GON / 1000, "cc": CC, "deg": DEG, "dms": DEG, "arcsec": ARCSEC, "rad": 1.0}
