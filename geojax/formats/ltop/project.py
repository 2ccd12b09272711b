"""Reads LTOP's files together, since the options speak of the coordinates and of the measurements."""

import os
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from geojax.errors import InputError, listing
from geojax.formats.collector import Collector
from geojax.formats.ltop.lines import COORDINATES, MEASUREMENTS, OPTIONS, File, Line, open_ltop
from geojax.formats.ltop.measurements import MeasurementReader, SessionReader
from geojax.formats.ltop.options import Options, read_options
from geojax.formats.ltop.points import Points
from geojax.formats.ltop.sigmas import Sights
from geojax.formats.protocol import Feed, Files, Source
from geojax.network.network import Network


class Project:
    """The LTOP files of one network. Each of the `feeds` adds one of them, in any order."""

    def __init__(self, contents: Files, afterwards: list[Feed]) -> None:
        files = [open_ltop(data, collector) for data, collector in contents]
        self.feeds: list[Feed] = [partial(self._feed, file) for file in files]
        option_files = [file for file in files if file.kind == OPTIONS]
        if len(option_files) > 1:
            names = listing(file.collector.file for file in option_files)
            raise InputError(f"{names} are all LTOP option files, but a network has one: give only that")
        self._options = read_options(option_files[0]) if option_files else Options()
        self._points = Points(files, self._options)
        afterwards += [partial(self._points.add_geoid, file) for file in files if file.kind == COORDINATES]
        self._sessions = SessionReader(self._points, self._options)
        self._sights = Sights(files, self._points)
        self._observed = {
            self._points.id(line.name(3))
            for file in files
            if file.kind == MEASUREMENTS
            for line in file.lines
            if line.code != "SL" and line.field(3, 12)
        }

    def _feed(self, file: File) -> None:
        if file.kind == COORDINATES:
            self._points.declare(file)
        elif file.kind == MEASUREMENTS:
            MeasurementReader(file, self._options, self._points, self._sights, self._sessions).read()
        else:
            self._feed_options(file)

    def _feed_options(self, file: File) -> None:
        collector, points = file.collector, self._points
        known = self._observed | set(points.coordinates)
        listed = points.unknown[1] | points.unknown[0]
        for name, line in listed.items():
            if name not in known:
                collector.warn(
                    line.number, f"point {name} is in no LTOP file. If it is misspelt, the real one is fixed."
                )
            elif name not in points.coordinates:
                collector.point(line.number, name, (None, None, None))
        if missing := sorted(self._observed - set(points.coordinates) - set(listed)):
            text = f"{listing(missing)}: not listed as unknown, yet in no coordinate file, so not fixed by this file"
            collector.warn(None, f"{text}. Check the name and the type, or add coordinates.")
        for line in self._options.pairs:
            pair = points.id(line.name(3)), points.id(line.name(17))
            if known.issuperset(pair) and pair[0] != pair[1]:
                collector.conventions.pairs.append(pair)
            else:
                collector.warn(
                    line.number, f"the pair {listing(pair)} is left out: it needs two points of the network."
                )


def named_by(
    source: Source, given: Sequence[Source], load: Callable[[str], Source], warnings: list[str]
) -> list[Source]:
    """The input files that only this option file names."""
    file = open_ltop(source.data, Collector(Network(), source.file))
    inputs = _named_inputs(file) if file.kind == OPTIONS else []
    others = {os.path.basename(other.file).casefold() for other in given if other is not source}
    strangers = others - {name.casefold() for _, name, _ in inputs}
    named = []
    for line, name, path in inputs:
        if name.casefold() in others:
            continue
        if path is None:
            if not strangers:
                raise line.error(f"the input file {name} is not in this file's folder: put it there, or give it too")
            warnings.append(str(line.error(f"{name} is not in this file's folder, so only the given files are read.")))
        elif (found := load(path)).format is not source.format:
            raise line.error(f"the input file {name} is not an LTOP file: it must start with $$PK or $$ME")
        elif all(found.data != other.data for other in given):
            named.append(found)
            if strangers:
                warnings.append(str(line.error(f"{name} is named here, and is read as well as the given files.")))
    return named


def _named_inputs(file: File) -> list[tuple[Line, str, str | None]]:
    """The names in the IF lines, each with the file of that name in the option file's own folder, if there is one."""
    folder = Path(file.collector.file).parent
    try:
        beside = [entry.name for entry in os.scandir(folder) if entry.is_file()]
    except OSError:
        beside = []
    inputs = []
    for line in (line for line in file.lines if line.code == "IF"):
        for quoted, plain in re.findall(r'"([^"]+)"|(\S+)', line.field(3)):
            name = re.split(r"[/\\:]", quoted or plain)[-1]
            found = [name] if name in beside else [other for other in beside if other.casefold() == name.casefold()]
            if len(found) > 1:
                raise line.error(f"{name} could be {listing(sorted(found))}: spell it as the file does")
            inputs.append((line, name, str(folder / found[0]) if found else None))
    return inputs
