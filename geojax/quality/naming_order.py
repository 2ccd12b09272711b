"""An order of the observations that owes nothing to the input's order or to the observed values. It breaks ties."""

import numpy as np

from geojax.solver.problem import Problem


def in_naming_order(problem: Problem, rows: np.ndarray) -> np.ndarray:
    """Some of the problem's rows, by type, point ids, component, and then by all else that tells two rows apart."""
    snapshot = problem.snapshot
    ids, names = snapshot.points.ids, snapshot.parameters.names

    def key(row: int) -> tuple:
        number, position, component = snapshot.addresses[problem.rows[row]].tolist()
        batch = snapshot.batches[number]
        return (
            batch.kind.name,
            [ids[point] for point in batch.points[position].tolist()],
            component,
            snapshot.texts[snapshot.rows.group[problem.rows[row]]],
            [names[parameter] or "" for parameter in batch.parameters[position].tolist()],
            [constant[position].tobytes() for constant in batch.constants],
            problem.sigma[row],
        )

    return np.array(sorted(rows.tolist(), key=key), int)
