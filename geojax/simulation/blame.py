"""How often each row is among the suspects, kept only for the rows that an error can reach."""

from typing import Any, NamedTuple

import numpy as np

from geojax.errors import InputError

_MOST_RATES = 1_000_000_000


class Blame(NamedTuple):
    """Rows are in input order. Any that a case does not list is suspected as often as with no error."""

    rows: np.ndarray  # (cases, k), filled up with -1
    counts: np.ndarray  # (cases, sizes, k)
    settled: np.ndarray  # (cases, sizes): the trials that have a verdict
    elsewhere: np.ndarray  # (rows,) rates

    def rates(self, cases: Any = slice(None)) -> np.ndarray:
        """(cases, sizes, k)."""
        return self.counts[cases] / np.where(self.settled[cases] > 0, self.settled[cases], np.nan)[..., None]

    def dense(self) -> np.ndarray:
        """(cases, sizes, rows)."""
        if (size := self.settled.size * len(self.elsewhere)) > _MOST_RATES:
            raise InputError(
                f"blamed would be an array of {size:,} rates, and is limited to {_MOST_RATES:,}: study fewer "
                "observations, or take the most blamed rows of each from to_dict()"
            )
        dense = np.tile(self.elsewhere, (*self.settled.shape, 1))
        for case, rows in enumerate(self.rows):
            dense[case][:, rows[rows >= 0]] = self.rates(case)[:, rows >= 0]
        return dense

    def most(self, case: int, faulty: np.ndarray, count: int) -> list[tuple[int, np.ndarray]]:
        """The innocent rows that are suspected most, each with its (sizes,) rates."""
        rates, rows = self.rates(case), self.rows[case]
        worst = np.where((rows == faulty[:, None]).any(axis=0), 0.0, np.fmax.reduce(rates, axis=0, initial=0.0))
        return [(int(rows[at]), rates[:, at]) for at in np.lexsort((rows, -worst))[:count] if worst[at] > 0]
