"""MicroSurvey's STAR*NET: data files, with the project's settings from its .snproj or from a listing."""

import re
from collections.abc import Callable, Sequence

from geojax.formats.protocol import Context, Feed, Files, Format, Source

SETTINGS = re.compile(r"\A\s*\*STAR\*NET|Summary of Files Used and Option Settings")
_SIGHTS = r"(A|B|BM|D|DV|L|M|SS|V)\s+\S+-\S+\s+\S|D[BMN]\s+\S|DE\b|T[BE]\s+\S|G[0-3]\s|\.\w"
_LINE = re.compile(rf"\s*({_SIGHTS}|(C|CH|E|EH|P|PH|T)\s+\S+\s+[-+\d.])", re.IGNORECASE)


class StarNet(Format):
    name = "STAR*NET"
    has_signature = False
    has_default_sigmas = True

    def recognises(self, head: str, file: str) -> bool:
        lines = [line for line in re.split("[\r\n]", head) if line.strip(" \t\x1a")[:1] not in ("", "#")]
        return bool(SETTINGS.search(head)) or sum(bool(_LINE.match(line)) for line in lines) > len(lines) / 2

    def companions(
        self, source: Source, given: Sequence[Source], load: Callable[[str], Source], warnings: list[str]
    ) -> list[Source]:
        from geojax.formats.starnet.project import named_by

        return named_by(source, given, load, warnings)

    def feeds(self, files: Files, context: Context) -> list[Feed]:
        from geojax.formats.starnet.project import feeds_of

        return feeds_of(files, context)
