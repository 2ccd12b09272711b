"""The files of a STAR*NET job: which belong to it, and their reading as one."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from geojax.errors import InputError, listing
from geojax.formats.collector import Collector
from geojax.formats.protocol import Context, Feed, Files, Source
from geojax.formats.starnet import SETTINGS
from geojax.formats.starnet.data import DEFAULT, Data, has_zeniths, items_of
from geojax.formats.starnet.rows import add_rows
from geojax.formats.starnet.settings import Settings, settings_of
from geojax.formats.text import decoded
from geojax.units import ARCSEC, MM, PPM, spelled_unit

_INCLUDE = re.compile(r"^[ \t]*\.INC\w*[ \t]+\"?([^\"#\n]*?)\"?[ \t]*(?:#.*)?$", re.IGNORECASE | re.MULTILINE)
_CHECKED = re.compile(r'^3[ \t]+"(.+)"', re.MULTILINE)
_MOST_FILES = 1000


def _text(data: bytes, file: str) -> tuple[str, str | None]:
    return decoded(data if b"\0" in data else data.replace(b"\f", b" "), file)  # a listing has pages


def _beside(file: str, name: str) -> str:
    """The file that another one names. The name may be a path of the machine that it was written on."""
    folder, parts = os.path.dirname(file), re.split(r"[\\/]", name)
    paths = [os.path.join(folder, *own) for own in (parts, parts[-1:])]
    return next((path for path in paths if os.path.isfile(path)), paths[-1])


def named_by(
    source: Source, given: Sequence[Source], load: Callable[[str], Source], warnings: list[str]
) -> list[Source]:
    """What it includes; the data files of a project that is given alone; or the settings beside data that have none."""
    texts = {own.file: _text(own.data, own.file)[0] for own in given if own.format is source.format}
    has_settings, names = [bool(SETTINGS.search(text)) for text in texts.values()], []
    if all(has_settings):
        names = [
            _beside(source.file, name) for name in _CHECKED.findall(texts[source.file].partition("[DataFileList]")[2])
        ]
        if not names:
            raise InputError(f"{source.file} has only the settings of STAR*NET: give the data files with it")
        warnings.append(
            f"{source.file}: the data files with the number 3 are taken as switched on. That is not confirmed."
        )
    elif not any(has_settings) and source.file == next(iter(texts)):
        beside = (os.path.splitext(source.file)[0] + suffix for suffix in (".snproj", ".lst"))
        names = [name for name in beside if os.path.isfile(name)][:1]
        warnings += [f"The project's settings are taken from {name}, which lies beside the data." for name in names]
    found, known = [source], {os.path.abspath(own.file) for own in given}
    for own in found:
        included = [_beside(own.file, name) for name in _INCLUDE.findall(_text(own.data, own.file)[0])]
        for name in [*(names if own is source else ()), *filter(os.path.isfile, included)]:
            if os.path.abspath(name) not in known and len(known) < _MOST_FILES:
                known.add(os.path.abspath(name))
                found.append(replace(load(name), format=source.format))
    return found[1:]


def feeds_of(files: Files, context: Context) -> list[Feed]:
    """The first feed reads all files, since the sigmas of one need the coordinates of another."""
    return [lambda: _read(files, context), *(lambda: None for _ in files[1:])]


def _read(files: Files, context: Context) -> None:
    texts: dict[Collector, str] = {}
    for content, collector in files:
        texts[collector], guess = _text(content, collector.file)
        is_data = not SETTINGS.search(texts[collector])
        if (
            guess
            and is_data
            and not all(item.isascii() for line in texts[collector].split("\n") for item in items_of(line))
        ):
            collector.warn(None, guess)
    found = [settings_of(texts.pop(own), own) for own in list(texts) if SETTINGS.search(texts[own])]
    if len(found) > 1:
        raise InputError(f"{listing(str(own.file) for own in found)} each have a project's settings: give one of them")
    lengths, angles = (unit and spelled_unit(unit) for unit in (context.length_unit, context.angle_unit))
    project = (
        found[0] if found else Settings(length_unit=lengths or "m", angle_unit="gon" if angles == "gon" else "dms")
    )
    unread = dict(texts)

    def include(line: str, parent: Collector) -> None:
        place, name = data.place, _beside(parent.file, "".join(_INCLUDE.findall(line)))
        own = next((own for own in unread if os.path.abspath(own.file) == os.path.abspath(name)), None)
        if own is None:
            raise parent.error(place[1], f"{name} is missing, or is included twice")
        data.read(unread.pop(own), own)

    data = Data(project, include, any(map(has_zeniths, texts.values())))
    included = {os.path.abspath(_beside(own.file, name)) for own in texts for name in _INCLUDE.findall(texts[own])}
    for collector in [own for own in texts if os.path.abspath(own.file) not in included] or list(texts)[:1]:
        data.read(unread.pop(collector), collector)
    if data.leg:
        raise data.leg[0].collector.error(data.leg[0].line, "the traverse has no next station: end it with TE")
    has_crs = bool(context.frames.options.crs or context.frames.tables.conventions.crs)
    add_rows(data, context.field_options, has_crs)
    for collector in texts:
        collector.conventions.length_unit = collector.usage.coordinates = data.settings.length_unit
        collector.conventions.instrument_errors = False  # STAR*NET adjusts both faces as they were read
        collector.finish()
    for (collector, text), lines in data.remarks.items():
        lines = sorted(set(lines))
        collector.records.warnings.append(f"{collector.file}, line{'s' * (len(lines) > 1)} {listing(lines, 8)}: {text}")
    for text in _assumptions(data, context, has_crs):
        next(iter(texts), files[0][1]).warn(None, text)


def _assumptions(data: Data, context: Context, has_crs: bool) -> list[str]:
    """What the files leave open, and what was taken for it."""
    project, remarks = data.project, []
    weighed = [value for value in data.values if value.weight == DEFAULT]
    if project.file is None:
        own = project.sigmas(context.field_options)
        assumed = {
            f"lengths in {project.length_unit}, angles in {project.angle_unit}": "UNITS" not in data.stated,
            "north before east, and an angle's stations as at-from-to": "ORDER" not in data.stated,
            f'the sigmas {own["direction"] / ARCSEC:.1f}" for a direction, {own["zenith_angle"] / ARCSEC:.1f}" for a '
            f"zenith, {own['distance'] / MM:g} mm + {own['distance_ppm'] / PPM:g} ppm for a distance, "
            f"{own['instrument_centring'] / MM:g} and {own['target_centring'] / MM:g} mm for centring, and "
            f"{own['height_difference'] / MM:g} mm for 1 km of levelling": bool(weighed),
        }
        if texts := [text for text, applies in assumed.items() if applies]:
            remarks.append(
                f"no project is given, so these are assumed: {'; '.join(texts)}. Give the .snproj or the listing too, "
                "or use .UNITS, .ORDER and --sigma."
            )
    elif lacking := {value.settings.instrument for value in weighed} - project.instruments.keys():
        remarks.append(
            f"{project.file} lacks the sigmas of the instruments {listing(sorted(lacking))}, so the project's own are "
            "used. A listing has them: give that instead."
        )
    if str(project.file).lower().endswith(".snproj") and weighed:
        is_levelled = any(value.name == "height_difference" for value in weighed)
        if is_levelled or (project.length_unit, project.angle_unit) != ("m", "dms"):
            remarks.append(
                f"it is assumed that {project.file} has its sigmas in metres and seconds, for levelling per √m. "
                "No real file has confirmed this: check the result."
            )
    if project.projection and not has_crs:
        remarks.append(
            f"the project is in {project.projection}, but is adjusted in a plane, without that projection's scale. "
            "To apply it, name the system with --network-crs."
        )
    return remarks
