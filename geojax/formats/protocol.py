"""What a file format provides. A new format is a class of this protocol, and one entry in `registry.FORMATS`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from geojax.errors import InputError
from geojax.formats.collector import Collector
from geojax.formats.frames import Frames
from geojax.network.records import PointRecord, Records
from geojax.network.snapshot import Snapshot

if TYPE_CHECKING:
    from geojax.formats.field.book import FieldBook
    from geojax.formats.field.options import FieldOptions

Files = Sequence[tuple[bytes, Collector]]
Feed = Callable[[], None]  # passes one file's content to its collector


@dataclass(frozen=True)
class Source:
    file: str
    data: bytes
    format: "Format"


@dataclass(frozen=True)
class Context:
    """What a reader may need from outside its own files."""

    angle_unit: str | None  # as in `read`
    axes: str | None
    length_unit: str | None
    columns: str | Sequence[str] | None
    other_points: Callable[[], list[PointRecord]]  # those that files of other formats declare; it reads them
    field_options: "FieldOptions"
    books: list["FieldBook"]  # where a reader leaves its field books, to be reduced once all files are read
    frames: Frames
    afterwards: list[Feed]  # where a reader leaves what needs all files' points and observations


class Format(Protocol):
    """Every format's module is loaded for every file, so it imports its reader and writer only where it uses them."""

    name: str  # in messages, such as "Gama XML"
    suffixes: tuple[str, ...] = ()  # of the files that it writes; none if it only reads
    has_signature: bool = True  # whether its files say what they are; False if they are told by their looks
    may_be_gzipped: bool = False
    holds_centring: bool = False  # whether written files keep centring errors apart from the sigmas
    has_default_sigmas: bool = False  # whether it takes the sigmas and the refraction of `FieldOptions`
    delimits_sets: bool = True  # whether a set ends with its file by the format's own rules, so that needs no warning

    def recognises(self, head: str, file: str) -> bool:
        """Whether a file that starts so is in this format. It may refuse one that nearly is, with an `InputError`."""

    def companions(
        self, source: Source, given: Sequence[Source], load: Callable[[str], Source], warnings: list[str]
    ) -> list[Source]:
        """The further files that this one names, and that are not among those given."""
        return []

    def feeds(self, files: Files, context: Context) -> list[Feed]:
        """One for each file. All files of the format come together, since one may speak of another."""

    def review(self, records: Records) -> None:
        """Leave the warnings that need the whole network, once all files are read."""
        return

    def written(self, snapshot: Snapshot, suffix: str, warnings: list[str]) -> str | bytes:
        """A file's content. What is lost goes to `warnings`, or is an `InputError` if the result would change."""
        raise InputError(f"geojax does not write {self.name}")
