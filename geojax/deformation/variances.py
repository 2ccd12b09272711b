"""The variance factor that two epochs are compared with."""

import math
from dataclasses import dataclass, field
from typing import Any

from scipy.special import fdtri

from geojax.deformation.epochs import Epoch

_NO_NOISE = 1e-3  # a sigma0 below this is that of computed values


@dataclass(frozen=True)
class Variances:
    scales: tuple[float, float]  # of each epoch's sigmas
    dof: int | None  # None if no scale is estimated
    test: dict[str, Any] = field(default_factory=lambda: dict.fromkeys(("statistic", "limit", "passed")))
    warnings: tuple[str, ...] = ()


def common_variances(first: Epoch, second: Epoch, confidence: float) -> Variances:
    """Pool the two sigma0 if an F test finds them equal. Otherwise each epoch keeps its own."""
    if any(epoch.sigma0 is not None and epoch.sigma0 < _NO_NOISE for epoch in (first, second)):
        remark = "An epoch's observations fit without any error, so the given sigmas are used, not sigma0."
        return Variances((1.0, 1.0), None, warnings=(remark,))
    scales = (first.sigma0 or 1.0, second.sigma0 or 1.0)
    if not (first.sigma0 and second.sigma0 and first.dof and second.dof):
        return Variances(scales, (first.dof or 0) + (second.dof or 0) or None)
    (small, small_dof), (large, large_dof) = sorted([(first.sigma0, first.dof), (second.sigma0, second.dof)])
    statistic, limit = (large / small) ** 2, float(fdtri(large_dof, small_dof, (1 + confidence) / 2))
    test = {"statistic": statistic, "limit": limit, "passed": statistic <= limit}
    if test["passed"]:
        pooled = math.sqrt((small_dof * small**2 + large_dof * large**2) / (small_dof + large_dof))
        return Variances((pooled, pooled), small_dof + large_dof, test)
    remark = (
        f"The epochs differ in precision (sigma0 = {first.sigma0:.2f} and {second.sigma0:.2f}), so each keeps its own "
        "sigma0. Check the given sigmas, and look for a gross error in the worse one."
    )
    return Variances(scales, min(small_dof, large_dof), test, (remark,))
