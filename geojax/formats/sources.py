"""Gathers the files to read: those given, and those that an LTOP option file names. None is read twice."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

from geojax.errors import InputError
from geojax.formats.collector import Collector
from geojax.formats.recognition import format_of
from geojax.formats.text import file_bytes
from geojax.network.network import Network


@dataclass(frozen=True)
class Source:
    file: str
    data: bytes
    format: str


def gathered(paths: Sequence[str | os.PathLike[str]], warnings: list[str]) -> list[Source]:
    """The files in the order given, each option file followed by the inputs that only it names."""
    given: dict[bytes, Source] = {}
    for path in paths:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"read takes paths, not {type(path).__name__}; for a list of them, write read(*paths)")
        source = _source(os.fspath(path))
        first = given.setdefault(source.data, source)
        if first is not source:
            same = "is given twice" if first.file == source.file else f"has the same content as {first.file}"
            warnings.append(f"{source.file} {same}, and is read only once.")
    sources: dict[bytes, Source] = {}
    for source in given.values():
        sources[source.data] = source
        if source.format == "ltop":
            sources |= {named.data: named for named in _named_by(source, given, warnings)}
    return list(sources.values())


def _source(file: str) -> Source:
    data = file_bytes(file)
    return Source(file, data, format_of(data, file))


def _named_by(source: Source, given: dict[bytes, Source], warnings: list[str]) -> list[Source]:
    from geojax.formats.ltop.lines import OPTIONS, open_ltop
    from geojax.formats.ltop.options import named_inputs

    file = open_ltop(source.data, Collector(Network(), source.file))
    inputs = named_inputs(file) if file.kind == OPTIONS else []
    others = {os.path.basename(other.file).casefold() for other in given.values() if other is not source}
    strangers = others - {name.casefold() for _, name, _ in inputs}
    named = []
    for line, name, path in inputs:
        if name.casefold() in others:
            continue
        if path is None:
            if not strangers:
                raise line.error(f"the input file {name} is not in this file's folder: put it there, or give it too")
            warnings.append(str(line.error(f"{name} is not in this file's folder, so only the given files are read.")))
        elif (found := _source(path)).format != "ltop":
            raise line.error(f"the input file {name} is not an LTOP file: it must start with $$PK or $$ME")
        elif found.data not in given:
            named.append(found)
            if strangers:
                warnings.append(str(line.error(f"{name} is named here, and is read as well as the given files.")))
    return named
