"""What tables know about particular types: GNSS sessions, refraction, and values that no instrument gives."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from geojax.errors import InputError, listing, located, place
from geojax.formats.tables.observations import Entries
from geojax.formats.tables.settings import Settings
from geojax.network.records import Records
from geojax.network.sessions import SharingCodes, unshifted_centroid
from geojax.observations.gnss import HELMERT_PARAMETERS, gnss_position
from geojax.observations.terrestrial import EARTH_RADIUS, direction, distance, slope_distance, zenith_angle
from geojax.units import CC, GON, PPM

_USUAL_REFRACTION = 0.13
_MOVED_CIRCLE = 0.05 * GON  # far above the errors of pointing and collimation
_FLAT = "refraction is blank, so space is taken as flat"


def complete_field_data(entries: Entries, settings: Settings) -> None:
    """Refuse impossible distances, scales and faces, and fill in the file's coefficient of refraction."""
    kind, sheet = entries.kind, entries.sheet
    if kind in (distance, slope_distance):
        for line, value in zip(sheet.lines, entries.values[0], strict=True):
            if value is not None and value <= 0:
                raise sheet.error(line, f"a {kind.name} must be positive; leave the value blank if it is only planned")
        for line, scale in zip(sheet.lines, entries.arguments["scale"], strict=True):
            if isinstance(scale, float) and abs(scale) >= 0.5:
                cure = f"for the factor {scale:.10g} write {(scale - 1) / PPM:.6g} ppm"
                raise sheet.error(line, f"scale is what the factor differs from 1 by: {cure}")
    if kind in (direction, zenith_angle):
        for line, face in zip(sheet.lines, entries.arguments["face"], strict=True):
            if face not in (None, 1, 2):
                raise sheet.error(line, f"the face is 1 or 2, not {face:g}")
    if kind is direction:
        _warn_of_joined_sets(entries)
    if "refraction" in entries.arguments:
        given = entries.arguments["refraction"]
        given[:] = [settings.refraction if own is None else own for own in given]


def _warn_of_joined_sets(entries: Entries) -> None:
    """Two set-ups with one orientation show as targets that are read again, all turned by the same angle."""
    first: dict[tuple[Any, ...], float] = {}
    turns: dict[tuple[Any, ...], tuple[int, str, float]] = {}
    lines: dict[str, int] = {}
    columns = (entries.arguments["orientation"], *entries.ids, entries.values[0], entries.uses[0])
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
            f"the directions at {listing(f'{station} (line {line})' for station, line in lines.items())} are read "
            "again with the circle turned, but are one set. Give each set-up its own name in the column set.",
        )


def name_session_parameters(all_entries: Sequence[Entries], records: Records) -> None:
    """Turn the file's `session` and `sharing` columns into the arguments of `gnss_position`."""
    sessions = defaultdict(list)
    for entries in all_entries:
        sheet = entries.sheet
        names, codes = sheet.texts("session"), sheet.texts("sharing")
        if entries.kind is not gnss_position:
            if any(names) or any(codes):
                sheet.warn(
                    None, f"session and sharing are for gnss_position, and are not read for {entries.kind.name}."
                )
            continue
        for position, (name, code, set_name) in enumerate(zip(names, codes, sheet.texts("set"), strict=True)):
            if name is not None:
                sessions[name].append((entries, position, code))
            elif code or set_name:
                raise sheet.error(sheet.lines[position], "this gnss_position needs its session's name under session")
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
    sights = [(batch, rows) for batch, rows in records.additions if batch.kind is zenith_angle]
    if not sights or any(_FLAT in warning for warning in records.warnings):
        return
    measured: dict[frozenset[int], float] = {}
    for batch, rows in records.additions:
        if batch.kind in (distance, slope_distance):
            values = np.broadcast_to(rows.value, batch.rows.shape)[:, 0]
            measured.update(zip(map(frozenset, batch.points.tolist()), values.tolist(), strict=True))
    texts, worst = list(records.texts), (1.0, "")
    refraction = [constant.name for constant in zenith_angle.constants].index("refraction")
    for batch, rows in sights:
        sigmas, groups, lines, uses = (
            np.broadcast_to(column, batch.rows.shape)[:, 0].tolist()
            for column in (rows.sigma, rows.group, rows.line, rows.use)
        )
        for position in np.flatnonzero(np.isnan(batch.constants[refraction]) & uses):
            ends = batch.points[position].tolist()
            length = math.dist(*(records.points[end].coordinates[:2] for end in ends))
            length = measured.get(frozenset(ends), 0.0) if math.isnan(length) else length
            default = records.default_sigmas.get(texts[groups[position]]) or records.default_sigmas.get("zenith_angle")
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
