"""What tables know of field work: GNSS sessions, refraction, and values that no instrument gives.

A type is known by its clue and its arguments, so a user's own direction or distance is treated like the built-in one.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from geojax.errors import InputError, listing, located, place
from geojax.formats.field.options import USUAL_REFRACTION
from geojax.formats.tables.observations import Entries
from geojax.formats.tables.settings import Settings, implausible
from geojax.geodesy.ellipsoid import EARTH_RADIUS
from geojax.network.pointings import MOVED_CIRCLE
from geojax.network.records import Records
from geojax.network.sessions import HELMERT_PARAMETERS, SharingCodes, takes_sessions, unshifted_centroid
from geojax.observations.definition import ObservationType
from geojax.units import ANGLE, LENGTH, MM, PPM, RATIO, JobUnits

_MAP_SCALE = 100 * PPM  # neither a distance meter nor the weather errs by so much
_PRISM = 10 * MM  # a calibration finds a few mm, and prisms have -11.3 to -40
_POSITIVE_PRISMS = (17.5, 23.1)  # mm: Leica's mini and 360° prisms, which it counts from its round one
_FLAT = "refraction is blank, so space is taken as flat"
_DISTANCES = ("distance", "slope_distance")  # kinds of clue


def _constant_at_one(kind: ObservationType, name: str) -> int | None:
    """The position of the constant of this name, if its default is 1, as is the refraction of flat space."""
    found = [constant.name == name and np.array_equal(constant.default, 1) for constant in kind.constants]
    return found.index(True) if any(found) else None


def complete_field_data(entries: Entries, settings: Settings) -> None:
    """Refuse impossible distances, scales and faces, and fill in the file's coefficient of refraction."""
    kind, sheet, measured = entries.kind, entries.sheet, entries.kind.measures
    if measured in _DISTANCES:
        for line, value in zip(sheet.lines, entries.values[0], strict=True):
            if value is not None and value <= 0:
                raise sheet.error(line, f"a {kind.name} must be positive; leave the value blank if it is only planned")
        for line, scale in _held(entries, "scale"):
            if abs(scale) >= 0.5:
                cure = f"write a map's factor, grid = ground x {scale:.10g}, in the column grid_factor"
                raise sheet.error(line, f"scale is a distance meter's error, such as 12 ppm: {cure}")
    for name in {"grid_factor", "prism_constant"} & entries.arguments.keys() if measured else ():
        for line, value in zip(sheet.lines, entries.arguments[name], strict=True):
            if isinstance(value, float) and (cause := implausible(name, value)):
                raise sheet.error(line, cause)
    if kind.has_face:
        for line, face in zip(sheet.lines, entries.arguments["face"], strict=True):
            if face not in (None, 1, 2):
                raise sheet.error(line, f"the face is 1 or 2, not {face:g}")
    for parameter in kind.parameters if measured == "bearing" else ():
        if parameter.owner == 0 and parameter.quantity == ANGLE:
            _warn_of_joined_sets(entries, entries.arguments[parameter.name])
    for constant in kind.constants:
        if constant.name in settings.constants:
            given = entries.arguments[constant.name]
            given[:] = [settings.constants[constant.name] if own is None else own for own in given]


def _held(entries: Entries, name: str, records: Records | None = None) -> Iterator[tuple[int, float]]:
    """The lines in which a distance's `scale` or `constant` is held, and its values; with `records`, also by name."""
    quantity = RATIO if name == "scale" else LENGTH
    if any((each.name, each.quantity, each.default) == (name, quantity, 0) for each in entries.kind.parameters):
        for line, given in zip(entries.sheet.lines, entries.arguments[name], strict=True):
            if isinstance(given, float):
                yield line, given
            elif given and records and (parameter := records.parameters[records.parameter_number(given)]).fixed:
                yield line, parameter.value


def warn_of_signs(entries: Entries, records: Records) -> None:
    """Warn where a held `scale` is probably a map's factor, or a held `constant` a prism's. The signs differ."""
    measured, sheet = entries.kind.measures, entries.sheet
    if measured not in _DISTANCES:
        return
    has_heights = measured == "slope_distance" or any(batch.kind.measures == "zenith" for batch, _ in records.additions)
    for line, scale in _held(entries, "scale", records):
        # In the plane, a positive one is right for the usual grid, whose factor is below 1.
        if scale <= -_MAP_SCALE or (scale >= _MAP_SCALE and has_heights):
            heights = ", and so the heights," * has_heights
            sheet.warn(
                line,
                f"scale is a distance meter's error: {scale / PPM:.6g} ppm multiplies the readings{heights} by "
                f"{1 / (1 + scale):.7g}. If a map's factor is meant, clear it, and give the factor itself, such as "
                "0.9996, as grid_factor. That scales horizontal lengths only: grid = ground x factor.",
            )
            break
    for line, constant in _held(entries, "constant", records):
        if constant <= -_PRISM or round(constant / MM, 1) in _POSITIVE_PRISMS:
            size = f"{constant / MM:g} mm"  # as prisms are marked, also where lengths are in feet
            sheet.warn(
                line,
                f"constant is subtracted from the reading, so {size} makes the distance "
                f"{'longer' if constant < 0 else 'shorter'}. If this is a prism's constant as its maker gives it, "
                "which is added, call the column prism_constant.",
            )
            break


def _warn_of_joined_sets(entries: Entries, orientations: list[Any]) -> None:
    """Two set-ups with one orientation show as targets that are read again, all turned by the same angle."""
    first: dict[tuple[Any, ...], float] = {}
    turns: dict[tuple[Any, ...], tuple[int, str, float]] = {}
    lines: dict[str, int] = {}
    columns = (orientations, *entries.ids, entries.values[0], entries.uses[0])
    for line, orientation, station, target, value, use in zip(entries.sheet.lines, *columns, strict=True):
        if value is None or not use:
            continue
        turn = math.remainder(value - first.setdefault((orientation, station, target), value), math.pi)
        if abs(turn) > MOVED_CIRCLE:
            start, other, earlier = turns.setdefault((orientation, station), (line, target, turn))
            if other != target and abs(math.remainder(turn - earlier, math.pi)) < MOVED_CIRCLE / 2:
                lines.setdefault(station, start)
    if lines:
        entries.sheet.warn(
            None,
            f"the {entries.kind.name}s at {listing(f'{station} (line {line})' for station, line in lines.items())} are "
            "read again with the circle turned, but are one set. Give each set-up its own name in the column set.",
        )


def name_session_parameters(all_entries: Sequence[Entries], records: Records) -> None:
    """Turn the file's `session` and `sharing` columns into Helmert parameters and centroids."""
    sessions = defaultdict(list)
    for entries in all_entries:
        sheet = entries.sheet
        names, codes = sheet.texts("session"), sheet.texts("sharing")
        if not takes_sessions(entries.kind):
            if any(names) or any(codes):
                sheet.warn(
                    None, f"session and sharing are for gnss_position, and are not read for {entries.kind.name}."
                )
            continue
        for position, (name, code, set_name) in enumerate(zip(names, codes, sheet.texts("set"), strict=True)):
            if name is not None:
                sessions[name].append((entries, position, code))
            elif code or set_name:
                cause = f"this {entries.kind.name} needs its session's name under session"
                raise sheet.error(sheet.lines[position], cause)
    sharing = SharingCodes()
    for name, members in sessions.items():
        sheet, line = members[0][0].sheet, members[0][0].sheet.lines[members[0][1]]
        codes = list(dict.fromkeys(code for _, _, code in members if code)) or ["++++"]
        if len(codes) > 1:
            raise sheet.error(line, f"session {name} has the sharing codes {codes[0]} and {codes[1]}: give it one")
        try:
            unknowns = sharing.parameters(name, codes[0])
        except InputError as error:
            raise sheet.error(line, str(error)) from None
        known = [records.parameter_numbers[key] for key in unknowns.values() if key in records.parameter_numbers]
        if any(records.parameters[number].quantity for number in known):
            raise sheet.error(line, f"an earlier file has a session {name} too: rename one, or put both in one file")
        values = np.array([[column[position] for column in entries.values] for entries, position, _ in members], float)
        arguments = {**unknowns, **unshifted_centroid(unknowns, None if np.isnan(values).any() else values)}
        for entries, position, _ in members:
            for argument, given in arguments.items():
                if entries.arguments[argument][position] is None:
                    entries.arguments[argument][position] = given
                elif argument in HELMERT_PARAMETERS:
                    cause = f"the sharing code of session {name} decides on {argument}: clear one of the two"
                    raise entries.sheet.error(entries.sheet.lines[position], cause)


def warn_of_curvature(records: Records) -> None:
    """Warn, for the worst sight, if flat space costs some zenith angle more than its sigma."""
    sights = [(batch, rows) for batch, rows in records.additions if batch.kind.measures == "zenith"]
    if not sights or records.conventions.crs is not None:
        return
    measured: dict[frozenset[int], float] = {}
    for batch, rows in records.additions:
        if batch.kind.measures in _DISTANCES:
            values = np.broadcast_to(rows.value, batch.rows.shape)[:, 0]
            measured.update(zip(map(frozenset, batch.points.tolist()), values.tolist(), strict=True))
    texts, worst = list(records.texts), (1.0, 0.0, 0.0, "")
    for batch, rows in sights:
        if (refraction := _constant_at_one(batch.kind, "refraction")) is None:
            continue
        sigmas, groups, lines, uses = (
            np.broadcast_to(column, batch.rows.shape)[:, 0].tolist()
            for column in (rows.sigma, rows.group, rows.line, rows.use)
        )
        for position in np.flatnonzero(np.isnan(batch.constants[refraction]) & uses):
            ends = batch.points[position].tolist()
            length = math.dist(*(records.points[end].coordinates[:2] for end in ends))
            length = measured.get(frozenset(ends), 0.0) if math.isnan(length) else length
            default = records.default_sigmas.get(texts[groups[position]]) or records.default_sigmas.get(batch.kind.name)
            sigma = default.constant if math.isnan(sigmas[position]) and default else sigmas[position]
            neglected = (1 - USUAL_REFRACTION) * length / (2 * EARTH_RADIUS)
            if sigma and neglected / sigma > worst[0]:
                where = place(texts[int(np.ravel(rows.file)[0])], lines[position])
                worst = neglected / sigma, length, neglected, where
    ratio, length, neglected, where = worst
    if where:
        written = (texts[unit] for _, rows in records.additions for unit in np.ravel(rows.unit)[:1])
        units = JobUnits.of(records.conventions.length_unit, written)
        text = (
            f"{_FLAT}. On this sight of {length / units.length.size:.0f} {units.length.unit} that neglects "
            f"{units.angle.small_text(neglected, 1)}, or {ratio:.1f} sigmas. Give refraction: {USUAL_REFRACTION} is "
            "usual, and 1 means flat."
        )
        records.warnings.append(located(where, text))
