"""Baarda's data snooping, which is a procedure and not a loss."""

from typing import ClassVar

import equinox as eqx

from geojax.estimators.losses import check_limit


class DataSnooping(eqx.Module):
    """Least squares again and again, each time without the largest |w|, until none is beyond `critical`.

    Observations that cannot be told apart are suspected together. With `estimated_variance`, w is first divided by the
    sigma0 of the other observations that are still in, which makes it Student's t.
    """

    _short_name: ClassVar[str] = "snooping"
    critical: float = 3.29
    estimated_variance: bool = eqx.field(default=False, static=True)

    def __check_init__(self) -> None:
        check_limit("the critical value", self.critical)
