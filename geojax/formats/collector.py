"""What every reader feeds: it takes a file's entries one by one, and stores them by type, in input order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from geojax.errors import InputError, located, place
from geojax.network.additions import Origin, add_observations
from geojax.network.covariance import checked_correlation
from geojax.network.network import Network
from geojax.network.points import declare_point
from geojax.network.records import Sigma
from geojax.observations.definition import ObservationType


@dataclass
class UnitUsage:
    """How one file gives its lengths, where that bears on the whole job."""

    coordinates: str | None = None  # the unit of the first one that is not 0: "ft", "usft", or "m" for any metric one
    feet: dict[str, str] = field(default_factory=dict)  # which feet occur, and where
    bare: dict[str, str] = field(default_factory=dict)  # the columns that are in metres only by default, and where


class Collector:
    """Adds one file's entries to a network, in metres and radians, east, north and up, and clockwise.

    Errors name the file and the line. The network is whole again only after `finish`.
    """

    def __init__(self, network: Network, file: str) -> None:
        self.file = file
        self.records = network._records
        self.conventions = self.records.conventions
        self.usage = UnitUsage()
        self.aliases: Mapping[str, str] = {}  # from a point's second name to its own
        self.named: set[str] = set()  # the ids that have passed `own_id`
        self.declared: dict[str, int] = {}  # the line of each point
        self.levelling_defaults: dict[str, Sigma] = {}  # per √km, which only a field book can take from another file
        self.error_without_books: InputError | None = None
        self._pending: dict[ObservationType, list[tuple[Any, ...]]] = {}

    def error(self, line: int | None, cause: str) -> InputError:
        """The error to raise for a line."""
        return InputError(located(place(self.file, line), cause))

    def warn(self, line: int | None, text: str) -> None:
        """Leave a warning for the result."""
        self.records.warnings.append(located(place(self.file, line), text))

    def own_id(self, name: Any) -> Any:
        """The id, or the list of ids, after the user has said which are one point."""
        if not isinstance(name, str):
            return [self.own_id(each) for each in name]
        self.named.add(name)
        return self.aliases.get(name, name)

    def point(
        self,
        line: int,
        name: str,
        coordinates: tuple[Any, Any, Any],
        fixed: Any = False,
        datum: Any = False,
        **geodetic: Any,
    ) -> None:
        """As `Network.add_point`, with None for a coordinate that is not given."""
        name = self.own_id(name) if self.aliases else name
        self.declared.setdefault(name, line)
        declare_point(self.records, name, coordinates, fixed, datum, place(self.file, line), **geodetic)

    def geoid(self, line: int, name: str, height: float | None, xi: float | None, eta: float | None) -> None:
        """Give N, ξ and η to a point of the network, without declaring it."""
        point = self.records.points[self.records.point_numbers[name]]
        before = point.declared, point.place
        where = place(self.file, line)
        declare_point(self.records, name, (None,) * 3, False, False, where, geoid_height=height, xi=xi, eta=eta)
        point.declared, point.place = before

    def describe(self, name: str, code: str = "", description: str = "") -> None:
        """Keep a point's code and description. Of each, the first holds."""
        if code or description:
            earlier = self.records.labels.get(name := self.aliases.get(name, name), ("", ""))
            self.records.labels[name] = earlier[0] or code, earlier[1] or description

    def observe(
        self,
        line: int,
        kind: ObservationType,
        point_ids: Sequence[str],
        value: Any,
        sigma: Any,
        arguments: Mapping[str, Any] | None = None,
        *,
        proportional: float = 0.0,
        centring: float = 0.0,
        group: str | None = None,
        use: Any = True,
        unit: str = "",
        sign: Any = 1,
        order: Sequence[int] | None = None,
        labels: Sequence[str] | None = None,
        length: float = 0.0,
    ) -> int:
        """Add one observation, and return the first of its rows.

        `value`, `sigma`, `use` and `sign` are one entry, or one per component in the type's order; None is "not given".
        The file's own value is `sign * value`, and it spells it in `unit`. Component j is the `order[j]`-th of the
        observation's rows, and the file calls it `labels[j]`. `length` is that of a levelled section.
        """
        point_ids = self.own_id(point_ids) if self.aliases else point_ids
        first = self.records.row_count
        self.records.row_count += kind.width
        entry = (line, first, point_ids, value, sigma, proportional, centring, group, use, unit, sign, order, labels)
        self._pending.setdefault(kind, []).append((*entry, length, arguments or {}))
        return first

    def correlate(self, line: int, rows: Sequence[int], covariance: np.ndarray) -> None:
        """As `Network.correlate`. The covariance is that of the values as they were passed, not of the file's."""
        self.records.correlations.append(checked_correlation(np.array([rows]), covariance, place(self.file, line)))

    def finish(self) -> None:
        """Check and store the observations."""
        for kind, entries in self._pending.items():
            self._store(kind, entries)
        self._pending.clear()

    def _store(self, kind: ObservationType, entries: list[tuple[Any, ...]]) -> None:
        columns = list(zip(*entries, strict=True))
        lines, firsts, ids, values, sigmas, proportional, centring, groups, uses, units, signs = columns[:11]
        orders, labels, lengths, arguments = columns[11:]
        text_number = self.records.text_number

        def by_component(column: Sequence[Any]) -> list[Any]:
            if not kind.components:
                return list(column)
            return [list(entry) if np.ndim(entry) else [entry] * kind.width for entry in column]

        def upright(column: Sequence[Any]) -> np.ndarray:
            return np.array(column).reshape(len(entries), -1)

        rows, label = upright(firsts), np.array(0)
        if kind.components:
            rows = rows + np.array([range(kind.width) if order is None else order for order in orders])
            label = np.array([[text_number(name) for name in names or [""] * kind.width] for names in labels])
        unit = upright([text_number(name) for name in units])
        origin = Origin(self.file, upright(lines), rows, upright(by_component(signs)), unit, label, upright(lengths))
        names = dict.fromkeys(name for given in arguments for name in given)
        add_observations(
            self.records,
            kind,
            list(zip(*ids, strict=True)),
            by_component(values),
            Sigma(by_component(sigmas), upright(proportional), upright(centring)),
            groups,
            upright(by_component(uses)),
            {name: [given.get(name) for given in arguments] for name in names},
            origin,
        )
