"""A result as a JSON file."""

import orjson

from geojax.adjustment.columns import row_chunks
from geojax.adjustment.result import TABLES, Result, plain


def json_bytes(result: Result) -> bytes:
    """`result.to_dict()` as JSON, with one row of a table to a line, and without holding all rows at once."""
    parts: list[bytes] = []
    for key, entry in result._content.items():
        parts += [b",\n" if parts else b"{\n", orjson.dumps(key), b": "]
        if key in TABLES:
            parts += [b"[\n", b",\n".join(b",\n".join(map(orjson.dumps, rows)) for rows in row_chunks(entry)), b"\n]"]
        else:
            parts.append(orjson.dumps(plain(entry)))
    return b"".join([*parts, b"\n}\n"])
