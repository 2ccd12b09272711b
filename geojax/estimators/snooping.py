"""Baarda's data snooping, which is a procedure and not a loss."""

import math
import numbers
from typing import ClassVar

import equinox as eqx

from geojax.errors import InputError


class DataSnooping(eqx.Module):
    """Least squares again and again, each time without the largest |w|, until none is beyond `critical`.

    Observations that cannot be told apart are suspected together. With `estimated_variance`, w is first divided by the
    sigma0 of the other observations that are still in, which makes it Student's t.
    """

    _short_name: ClassVar[str] = "snooping"
    critical: float = 3.29
    estimated_variance: bool = eqx.field(default=False, static=True)

    def __check_init__(self) -> None:
        if isinstance(self.critical, numbers.Real) and not 0 < float(self.critical) < math.inf:
            raise InputError(f"the critical value must be a positive number, not {self.critical}")
