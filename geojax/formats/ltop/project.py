"""Reads LTOP's files together, since the options speak of the coordinates and of the measurements."""

from geojax.errors import InputError, listing
from geojax.formats.ltop.lines import COORDINATES, MEASUREMENTS, OPTIONS, File
from geojax.formats.ltop.measurements import MeasurementReader, SessionReader
from geojax.formats.ltop.options import Options, read_options
from geojax.formats.ltop.points import Points


class Project:
    """The LTOP files of one network. `feed` adds one of them, in any order."""

    def __init__(self, files: list[File]) -> None:
        option_files = [file for file in files if file.kind == OPTIONS]
        if len(option_files) > 1:
            names = listing(file.collector.file for file in option_files)
            raise InputError(f"{names} are all LTOP option files, but a network has one: give only that")
        self._options = read_options(option_files[0]) if option_files else Options()
        self._points = Points(files, self._options)
        self._sessions = SessionReader(self._points)
        self._observed = {
            self._points.id(line.name(3))
            for file in files
            if file.kind == MEASUREMENTS
            for line in file.lines
            if line.code != "SL" and line.field(3, 12)
        }

    def feed(self, file: File) -> None:
        """Pass a file's content to its collector."""
        if file.kind == COORDINATES:
            self._points.declare(file)
        elif file.kind == MEASUREMENTS:
            MeasurementReader(file, self._options, self._points, self._sessions).read()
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
