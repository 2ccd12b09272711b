"""The GNSS coordinate sets of LTOP's measurement files: an SL line, then LY, LX and LH lines."""

import re

from geojax.errors import InputError
from geojax.formats.ltop.lines import Line
from geojax.formats.ltop.points import Points
from geojax.network.sessions import SharingCodes, unshifted_centroid
from geojax.observations.gnss import gnss_height, gnss_position
from geojax.units import MM

CODES = ("LY", "LX", "LH")

_FLAGS = re.compile(r"[-+=0-9]{5}[-0]{2}")


class SessionReader:
    """Adds the sets of all files, which may share their transformations."""

    def __init__(self, points: Points) -> None:
        self._points = points
        self._plane_codes, self._height_codes = SharingCodes(), SharingCodes()

    def read(self, opening: Line, lines: list[Line], values: list[float | None]) -> None:
        """Add one set, with each line's value in metres, or None if it is only planned."""
        plane, height_shift = self._parameters(opening)
        by_point: dict[str, dict[str, tuple[Line, float | None]]] = {}
        for line, value in zip(lines, values, strict=True):
            entries = by_point.setdefault(self._points.id(line.name(3)), {})
            if line.code in entries:
                raise line.error(
                    f"this set has the point's {line.code} already, in line {entries[line.code][0].number}"
                )
            entries[line.code] = line, value
        for entries in by_point.values():
            if ("LY" in entries) != ("LX" in entries):
                raise (entries.get("LY") or entries["LX"])[0].error("a set's point needs both LY and LX: add the other")
        observed = [[entries["LY"][1], entries["LX"][1]] for entries in by_point.values() if "LY" in entries]
        arguments = plane | unshifted_centroid(plane, observed if observed and None not in values else None)  # type: ignore[arg-type]
        observe = opening.collector.observe
        for name, entries in by_point.items():
            if "LY" in entries:
                (east_line, east), (north_line, north) = entries["LY"], entries["LX"]
                first, order = min((east_line.number, (0, 1)), (north_line.number, (1, 0)))
                sigmas = [_sigma(east_line), _sigma(north_line)]
                observe(first, gnss_position, [name], [east, north], sigmas, arguments, unit="m", order=order)
            if "LH" in entries:
                line, value = entries["LH"]
                observe(line.number, gnss_height, [name], value, _sigma(line), {"shift": height_shift}, unit="m")

    def _parameters(self, opening: Line) -> tuple[dict[str, str | None], str | None]:
        flags = opening.field(17)
        if not _FLAGS.fullmatch(flags):
            raise opening.error(
                f"the set's flags {flags[:20]!r} are not understood. Write seven from column 36, such as +++++--: "
                "+ (unknown), = (as in the set before) or - (none) for Y, X, rotation, scale and height, then --"
            )
        name = opening.field(3, 16)
        if not name or name in self._plane_codes.sessions:
            name = f"{name} ({opening.collector.file}, line {opening.number})".strip()
        try:
            plane = self._plane_codes.parameters(name, flags[:4])
            # The height's shift is shared by the same rules as any other.
            shift = self._height_codes.parameters(name, f"{flags[4]}---")["shift_east"]
        except InputError as error:
            raise opening.error(str(error)) from None
        return plane, shift and shift.replace("shift_east", "shift_height", 1)


def _sigma(line: Line) -> float | None:
    stated = line.decimal(37, 42, "the sigma")
    return None if stated is None else stated * MM
