"""Decodes an XML file, whose declaration may be missing or wrong."""

import codecs
import re

from geojax.formats.text import decoded

DECLARATION = re.compile(r"\s*<\?xml\s[^<>]*\?>")

_ENCODING = re.compile(r"""encoding\s*=\s*["']\s*([\w.-]{1,40})\s*["']""", re.ASCII)
_CODE_PAGES = ("cp", "iso", "mac", "koi", "euc", "gb", "big5", "shift_jis", "tis", "johab")  # not Python's escapes
_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


def xml_text(data: bytes, file: str) -> tuple[str, str | None]:
    """The text, and a warning if the encoding is not the declared one or had to be guessed."""
    declaration = DECLARATION.match(data[:1000].decode("latin-1"))
    found = _ENCODING.search(declaration[0]) if declaration else None
    if found is None or data.startswith(_MARKS):
        return decoded(data, file)
    name = found[1]
    code_page = _code_page(name)
    if code_page and not data.isascii() and (text := _attempt(data, "utf-8")) is not None:
        # Other text is hardly ever valid UTF-8, whereas editors do convert a file and keep its declaration.
        return text, f"the file declares the encoding {name}, but is valid UTF-8 and was read as that"
    if (text := _attempt(data, code_page or "utf-8")) is not None:
        return text, None
    text, guess = decoded(data, file)
    return text, f"the declared encoding {name} is unknown or does not fit the file" + (f"; {guess}" if guess else "")


def _code_page(name: str) -> str | None:
    try:
        known = codecs.lookup(re.sub("^(cp|windows)-", "cp", name.lower())).name
    except LookupError:
        return None
    return known if known.startswith(_CODE_PAGES) and "<?xml".encode(known) == b"<?xml" else None


def _attempt(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeError:
        return None
