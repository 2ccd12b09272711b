"""The one XML parser of the readers. No entity is expanded, and nothing is fetched."""

from collections.abc import Callable
from xml.parsers import expat

from geojax.errors import InputError, located, place
from geojax.formats.text import DECLARATION


class XmlParser:
    """Calls a reader's handlers, which can ask it for the present line."""

    def __init__(self, file: str) -> None:
        self._file, self._expat = file, expat.ParserCreate()

    @property
    def line(self) -> int:
        return self._expat.CurrentLineNumber

    def error(self, cause: str, lines_back: int = 0) -> InputError:
        return InputError(located(place(self._file, self.line - lines_back), cause))

    def parse(
        self,
        text: str,
        start: Callable[[str, dict[str, str]], object],
        end: Callable[[str], object],
        characters: Callable[[str], object],
        advice: Callable[[], str] = str,
    ) -> None:
        """`advice` gives what to add to the message if the XML is broken."""

        def declaration(*_: object) -> None:
            cause = "the DOCTYPE declares entities or attributes, which are not expanded: write their text in place"
            raise self.error(cause)

        parser = self._expat
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler, parser.CharacterDataHandler = start, end, characters
        parser.EntityDeclHandler = parser.AttlistDeclHandler = declaration
        try:
            parser.Parse(_standalone(text), True)
        except expat.ExpatError as error:
            cause = f"the XML is broken: {expat.ErrorString(error.code)}{advice()}"
            raise InputError(located(place(self._file, error.lineno), cause)) from None


def _standalone(text: str) -> str:
    # Behind a DOCTYPE that names a file, expat would otherwise drop an unknown &entity; from a value without a word.
    found = DECLARATION.match(text)
    end = found.end() if found else 0
    return '<?xml version="1.0" standalone="yes"?>' + "\n" * text.count("\n", 0, end) + text[end:]
