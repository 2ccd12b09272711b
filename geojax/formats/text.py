"""From a path to bytes, and from bytes to text, for every reader."""

import codecs
import gzip
import hashlib
import io
import os
import re
import unicodedata
import zlib
from collections import Counter
from contextlib import suppress

from geojax.errors import InputError, located, place

LARGEST_FILE = 512 * 2**20  # bytes; a million observations take about 80 MB

_HEAD = 65_536
_GZIP = b"\x1f\x8b"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Each with the characters that speak for it. The first one wins a tie.
_CODE_PAGES = {
    "cp1252": ("Windows-1252", "àáâãäåæçèéêëìíîïñòóôõöøùúûüß"),
    "cp1250": ("Windows-1250", "áäąâăčćçďéěęíîĺľłńňóôöőřšśşťţúůüűýžźżß"),
    "iso8859-2": ("ISO 8859-2", "áäąâăčćçďéěęíîĺľłńňóôöőřšśşťţúůüűýžźżß"),
    "cp850": ("DOS 850", "àáâäåçèéêíîñóôöùúûüß"),
    "mac-roman": ("Mac Roman", "àáâäåçèéêíîñóôöùúûüß"),
}
_SIGNS = "°±’–\xa0"
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")
DECLARATION = re.compile(r"\s*<\?xml\s[^<>]*\?>")

_ENCODING = re.compile(r"""encoding\s*=\s*["']\s*([\w.-]{1,40})\s*["']""", re.ASCII)
_XML_CODE_PAGES = ("cp", "iso", "mac", "koi", "euc", "gb", "big5", "shift_jis", "tis", "johab")  # not Python's escapes
_USUAL_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_XML_ROOT = re.compile(r"(?:\s|<\?.*?\?>|<!--.*?-->|<![^>]*>|\]\s*>)*+<([\w:.-]+)", re.DOTALL)


def file_bytes(path: str | os.PathLike[str]) -> bytes:
    """The content of a file or a pipe, of at most `LARGEST_FILE` bytes."""
    name = os.fspath(path)
    try:
        with open(name, "rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            chunks: list[bytes] = []
            total = 0
            while max(size, total) <= LARGEST_FILE and (chunk := stream.read(2**22)):
                chunks.append(chunk)
                total += len(chunk)
    except FileNotFoundError:
        raise InputError(f"{name}: there is no such file; check the name and the folder") from None
    except (OSError, ValueError) as error:
        if os.path.isdir(name):
            raise InputError(f"{name}: this is a folder; name the files in it") from None
        raise InputError(f"{name}: the file cannot be read ({getattr(error, 'strerror', None) or error})") from None
    if max(size, total) > LARGEST_FILE:
        raise InputError(f"{name}: the file is larger than the limit of {LARGEST_FILE // 2**20} MB; split it")
    if not total:
        raise InputError(f"{name}: the file is empty")
    return b"".join(chunks)


def head_of(data: bytes, unpack: bool = False) -> str:
    """The start of a file, right in its ASCII characters whatever the encoding; with `unpack`, also inside gzip."""
    head = data[:_HEAD]
    if unpack and head.startswith(_GZIP):
        with suppress(zlib.error):
            head = zlib.decompressobj(wbits=31).decompress(head, 100)  # a signature; `unpacked` names later damage
    head = head.replace(b"\0", b"")
    for mark in _USUAL_MARKS:
        head = head.removeprefix(mark)
    return head.decode("latin-1")


def unpacked(data: bytes, file: str) -> bytes:
    """The content of a gzipped file, of at most `LARGEST_FILE` bytes. Any other comes back as it is."""
    if not data.startswith(_GZIP):
        return data
    chunks, total = [], 0
    try:
        with gzip.open(io.BytesIO(data)) as stream:
            while total <= LARGEST_FILE and (chunk := stream.read(2**22)):
                chunks.append(chunk)
                total += len(chunk)
    except (OSError, EOFError, zlib.error):
        raise InputError(f"{file}: the compressed file is damaged or cut off; copy it again") from None
    if total > LARGEST_FILE:
        raise InputError(f"{file}: unpacked, the file is larger than the limit of {LARGEST_FILE // 2**20} MB")
    return b"".join(chunks)


def checksum(path: str | os.PathLike[str]) -> str:
    """SHA-256, as `sha256sum` prints it."""
    with open(path, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def decoded(data: bytes, file: str) -> tuple[str, str | None]:
    """The text, with \\n for every line end and accents composed (NFC), and a warning if its code page was guessed.

    The warning does not name the file.
    """
    stated = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None) or _wide_encoding(data)
    guess = None
    try:
        text = data.decode(stated or "utf-8")
    except UnicodeDecodeError as error:
        if stated:
            line = data[: error.start].decode(stated, "replace").count("\n") + 1
            cause = f"the file starts as {stated.upper()} text, but is damaged or binary here: save it again as UTF-8"
            raise InputError(located(place(file, line), cause)) from None
        text, guess = _guessed(data)
    # Joined files have a byte-order mark inside, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n")
    end_of_file = len(text.rstrip("\x1a\x00\r\n"))
    text = text[:end_of_file] + text[end_of_file:].replace("\x1a", "").replace("\x00", "")
    for end in "\r\x85\u2028\u2029":
        text = text.replace(end, "\n")
    if control := _CONTROL.search(text):
        where = place(file, text.count("\n", 0, control.start()) + 1)
        cause = f"this is not a text file: it has the control code {ord(control[0])}. Export the data as text"
        raise InputError(located(where, cause))
    text = unicodedata.normalize("NFC", text)
    if guess is None:
        return text, None
    example = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)
    reading = f", which gives {example[0]!r}" if example else ""
    return text, f"the file is not UTF-8, and was read as {guess}{reading}. If that is wrong, save it as UTF-8."


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark, told by where the zero bytes of digits and Latin letters fall."""
    head = data[:4096]
    zeros = tuple(head[offset::4].count(0) > len(head) / 8 for offset in range(4))
    return {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }.get((zeros[0], zeros[1], zeros[2], zeros[3]))


def _guessed(data: bytes) -> tuple[str, str]:
    """The text of bytes that are not UTF-8 throughout, and the name of what they were taken for."""
    text = data.decode("utf-8", "surrogateescape")
    strays = len(data) - len(text.encode("utf-8", "ignore"))
    valid = set(re.findall("[^\x00-\x7f\udc80-\udcff]", text))
    # A code page's bytes are seldom valid UTF-8, and then seldom give Western letters.
    if len(data) - len(text) < strays and not (valid and max(valid) <= "\xff"):
        encoding, name = _code_page(data)
        return data.decode(encoding, "replace"), name
    # Joined or patched files: an id must be the same in both parts.
    stray_bytes = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    return text.translate(stray_bytes), "UTF-8 mixed with Windows-1252"


def _code_page(data: bytes) -> tuple[str, str]:
    """The codec and the name of the code page in which the bytes beyond ASCII make the most sense."""
    high = data.translate(None, bytes(range(128)))[: 2**16]
    words = re.findall(rb"[\xc0-\xff]{4,}", data[: 2**20])
    if sum(map(len, words)) > len(high) / 2:  # Latin words have few accents in a row
        return "cp1251", "Windows-1251"
    counts = Counter(high)

    def sense(encoding: str) -> int:
        usual = _CODE_PAGES[encoding][1] + _SIGNS
        return sum(n for byte, n in counts.items() if bytes([byte]).decode(encoding, "replace").lower() in usual)

    best = max(_CODE_PAGES, key=sense)
    return best, _CODE_PAGES[best][0]


def xml_root(head: str) -> str | None:
    """The tag of the root element: "" if the XML is broken before that, and None if this is no XML."""
    if not head.lstrip().startswith("<"):
        return None
    return root[1] if (root := _XML_ROOT.match(head)) else ""


def xml_text(data: bytes, file: str) -> tuple[str, str | None]:
    """An XML file's text, and a warning if the encoding is not the declared one or had to be guessed."""
    declaration = DECLARATION.match(data[:1000].decode("latin-1"))
    found = _ENCODING.search(declaration[0]) if declaration else None
    if found is None or data.startswith(_USUAL_MARKS):
        return decoded(data, file)
    name = found[1]
    code_page = _declared_code_page(name)
    if code_page and not data.isascii() and (text := _attempt(data, "utf-8")) is not None:
        # Other text is hardly ever valid UTF-8, whereas editors do convert a file and keep its declaration.
        return text, f"the file declares the encoding {name}, but is valid UTF-8 and was read as that"
    if (text := _attempt(data, code_page or "utf-8")) is not None:
        return text, None
    text, guess = decoded(data, file)
    return text, f"the declared encoding {name} is unknown or does not fit the file" + (f"; {guess}" if guess else "")


def _declared_code_page(name: str) -> str | None:
    try:
        known = codecs.lookup(re.sub("^(cp|windows)-", "cp", name.lower())).name
    except LookupError:
        return None
    return known if known.startswith(_XML_CODE_PAGES) and "<?xml".encode(known) == b"<?xml" else None


def _attempt(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeError:
        return None
