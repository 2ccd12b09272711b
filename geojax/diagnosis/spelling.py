"""Which ids one slip of the keys turns into each other."""

import re
import unicodedata
from collections.abc import Sequence

_CONFUSED = str.maketrans("oil", "011")


def skeleton(name: str) -> str:
    """What is left without case, accents, blanks, punctuation and leading zeros, with O as 0, and I and l as 1."""
    letters = "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).casefold())).translate(_CONFUSED)
    return re.sub(r"(?<!\d)0+(?=\d)", "", letters) or name


def are_similar(first: str, second: str) -> bool:
    """Whether two ids look alike, or differ by one character or by the order of two."""
    if skeleton(first) == skeleton(second):
        return True
    short, long = sorted((first, second), key=len)
    start = next((place for place, letter in enumerate(short) if letter != long[place]), len(short))
    if len(short) != len(long):
        return short[start:] == long[start + 1 :]
    is_exchanged = short[start : start + 2] == long[start : start + 2][::-1]
    return short[start + 1 + is_exchanged :] == long[start + 1 + is_exchanged :] and len(short) > 1


def similar_to(point: int, ids: Sequence[str], among: Sequence[int]) -> list[int]:
    """Those of `among` whose id is similar to this point's."""
    return [other for other in among if other != point and are_similar(ids[point], ids[other])]
