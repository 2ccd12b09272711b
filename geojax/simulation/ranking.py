"""Names and ranks the cases of a study."""

from typing import Any

import numpy as np

from geojax.results.report.shown import Content, name_of

WEAK = 0.5


def procedure_name(procedure: dict[str, Any]) -> str:
    """`snooping (critical 3.29)`."""
    settings = [
        key.replace("_", " ") + ("" if value is True else f" {value:.4g}" if isinstance(value, float) else f" {value}")
        for key, value in procedure.items()
        if key != "name" and value is not False
    ]
    return procedure["name"] + (f" ({', '.join(settings)})" if settings else "")


def case_name(content: Content, case: int) -> str:
    """`distance 900 to 201`, or several joined by `+`."""
    return " + ".join(name_of(content["observations"], row) for row in content["cases"][case])


def blame_rates(content: Content, cases: Any = slice(None)) -> np.ndarray:
    """(cases, sizes, watched rows)."""
    settled = content["trials"] - content["unconverged"][cases]
    return content["blame_counts"][cases] / np.where(settled > 0, settled, np.nan)[..., None]


def most_blamed(content: Content, case: int, count: int) -> list[tuple[int, np.ndarray]]:
    """The innocent rows that are suspected most, each with its (sizes,) rates."""
    rates, rows = blame_rates(content, case), content["watched"]
    worst = np.where(np.isin(rows, content["cases"][case]), 0.0, np.nan_to_num(rates).max(axis=0))
    return [(int(rows[at]), rates[:, at]) for at in np.argsort(-worst, kind="stable")[:count] if worst[at] > 0]


def telling_size(content: Content) -> int:
    """The size at which the checked observations differ most. A large error is found in all, a small one in none."""
    is_checked = content["observations"]["checked"][content["cases"]].all(axis=1)
    found, falling = np.nan_to_num(content["answers"]["found"][is_checked]), np.argsort(-np.abs(content["sizes"]))
    return int(falling[found.var(axis=0)[falling].argmax() if len(found) else 0])


def weak_cases(content: Content) -> np.ndarray:
    """(cases,): whether even the largest error is mostly not found."""
    return content["answers"]["found"][:, np.abs(content["sizes"]).argmax()] < WEAK


def weakest_first(content: Content) -> np.ndarray:
    """The cases of used rows, by `correct` at the telling size, and then by `found` over all sizes."""
    cases = np.flatnonzero(content["observations"]["used"][content["cases"][:, 0]])
    correct, found = (np.nan_to_num(content["answers"][name][cases]) for name in ("correct", "found"))
    return cases[np.lexsort((found.sum(axis=1), correct[:, telling_size(content)]))]


def mean_of(content: Content, name: str) -> np.ndarray:
    """(sizes,) over the used rows that have a verdict."""
    values = content["answers"][name][weakest_first(content)]
    counts = np.isfinite(values).sum(axis=0)
    return np.nansum(values, axis=0) / np.where(counts > 0, counts, np.nan)
