"""What tables know of field work: GNSS sessions, refraction, and values that no instrument gives.

A type is known by its clue and its arguments, so a user's own direction or distance is treated like the built-in one.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from geojax.errors import InputError, listing, located, place
from geojax.formats.tables.observations import Entries
from geojax.formats.tables.settings import Settings
from geojax.geodesy.ellipsoid import EARTH_RADIUS
from geojax.network.records import Records
from geojax.network.sessions import HELMERT_PARAMETERS, SharingCodes, takes_sessions, unshifted_centroid
from geojax.observations.definition import ObservationType
from geojax.observations.rules import Clue, Readings
from geojax.units import ANGLE, CC, GON, LENGTH, PPM, RATIO

_USUAL_REFRACTION = 0.13
_MOVED_CIRCLE = 0.05 * GON  # far above the errors of pointing and collimation
_FLAT = "refraction is blank, so space is taken as flat"
_DISTANCES = ("distance", "slope_distance")  # kinds of clue


@cache
def _measured(kind: ObservationType) -> str | None:
    """What a reading between two points is as it stands, such as "bearing", by a trial of the type's start rule."""
    if kind.start is None or kind.components or len(kind.points) != 2:
        return None
    trial = Readings(
        value=np.ones(1),
        points={point.name: np.array([number]) for number, point in enumerate(kind.points)},
        coordinates={point.name: np.full((1, 3), np.nan) for point in kind.points},
        parameters={parameter.name: np.array([number]) for number, parameter in enumerate(kind.parameters)},
        constants={constant.name: np.array([constant.default], float) for constant in kind.constants},
    )
    try:
        with np.errstate(all="ignore"):
            answer = kind.start(trial)
        clue = answer if isinstance(answer, Clue) else answer[0]
        quantity = ANGLE if clue.kind in ("bearing", "zenith") else LENGTH
        return clue.kind if kind.quantity == quantity and np.all(np.equal(clue.value, 1)) else None
    except Exception:  # the rule needs real data; if it is faulty, the search for starting values says so
        return None


def _constant_at_one(kind: ObservationType, name: str) -> int | None:
    """The position of the constant of this name, if its default is 1: face I, or the refraction of flat space."""
    found = [constant.name == name and np.array_equal(constant.default, 1) for constant in kind.constants]
    return found.index(True) if any(found) else None


def complete_field_data(entries: Entries, settings: Settings) -> None:
    """Refuse impossible distances, scales and faces, and fill in the file's coefficient of refraction."""
    kind, sheet, measured = entries.kind, entries.sheet, _measured(entries.kind)
    if measured in _DISTANCES:
        for line, value in zip(sheet.lines, entries.values[0], strict=True):
            if value is not None and value <= 0:
                raise sheet.error(line, f"a {kind.name} must be positive; leave the value blank if it is only planned")
        has_scale = any((each.name, each.quantity, each.default) == ("scale", RATIO, 0) for each in kind.parameters)
        for line, scale in zip(sheet.lines, entries.arguments["scale"], strict=True) if has_scale else ():
            if isinstance(scale, float) and abs(scale) >= 0.5:
                cure = f"for the factor {scale:.10g} write {(scale - 1) / PPM:.6g} ppm"
                raise sheet.error(line, f"scale is what the factor differs from 1 by: {cure}")
    if measured in ("bearing", "zenith") and kind.infer and _constant_at_one(kind, "face") is not None:
        for line, face in zip(sheet.lines, entries.arguments["face"], strict=True):
            if face not in (None, 1, 2):
                raise sheet.error(line, f"the face is 1 or 2, not {face:g}")
    for parameter in kind.parameters if measured == "bearing" else ():
        if parameter.owner == 0 and parameter.quantity == ANGLE:
            _warn_of_joined_sets(entries, entries.arguments[parameter.name])
    if "refraction" in entries.arguments:
        given = entries.arguments["refraction"]
        given[:] = [settings.refraction if own is None else own for own in given]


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
        if abs(turn) > _MOVED_CIRCLE:
            start, other, earlier = turns.setdefault((orientation, station), (line, target, turn))
            if other != target and abs(math.remainder(turn - earlier, math.pi)) < _MOVED_CIRCLE / 2:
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
    """Warn, once for the network, if flat space costs some zenith angle more than its sigma."""
    sights = [(batch, rows) for batch, rows in records.additions if _measured(batch.kind) == "zenith"]
    if not sights or any(_FLAT in warning for warning in records.warnings):
        return
    measured: dict[frozenset[int], float] = {}
    for batch, rows in records.additions:
        if _measured(batch.kind) in _DISTANCES:
            values = np.broadcast_to(rows.value, batch.rows.shape)[:, 0]
            measured.update(zip(map(frozenset, batch.points.tolist()), values.tolist(), strict=True))
    texts, worst = list(records.texts), (1.0, "")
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
            neglected = (1 - _USUAL_REFRACTION) * length / (2 * EARTH_RADIUS)
            if sigma and neglected / sigma > worst[0]:
                text = (
                    f"{_FLAT}. On this sight of {length:.0f} m that neglects {neglected / CC:.0f} cc, or "
                    f"{neglected / sigma:.1f} sigmas. Give refraction: {_USUAL_REFRACTION} is usual, and 1 means flat."
                )
                worst = neglected / sigma, located(place(texts[int(np.ravel(rows.file)[0])], lines[position]), text)
    if worst[1]:
        records.warnings.append(worst[1])
