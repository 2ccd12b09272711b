"""Checks the values that named unknowns are given, many at a time."""

from collections import Counter
from typing import Any

import numpy as np

from geojax.errors import InputError, listing
from geojax.network.additions import in_order, is_sequence
from geojax.network.records import Records
from geojax.observations.shapes import ROTATION, SCALAR, Shape, VectorShape


def declare_parameters(records: Records, name: Any, value: Any, fixed: Any, datum: Any) -> None:
    """As `Network.add_parameter`."""
    is_many = is_sequence(name)
    names = in_order(name) if is_many else [name]
    for each in names:
        if not isinstance(each, str) or not each:
            raise InputError(f"a parameter's name must be a text, not {each!r}")
    if len(set(names)) < len(names):
        raise InputError(f"the parameter {Counter(names).most_common(1)[0][0]!r} is named twice")
    if not names:
        return
    subject = f"the parameter {listing(map(repr, names), 3)}"
    is_fixed, is_datum = _choices(subject, "fixed", fixed, len(names)), _choices(subject, "datum", datum, len(names))
    if (both := np.flatnonzero(is_fixed & is_datum)).size:
        raise InputError(f"the parameter {names[both[0]]!r} cannot be both fixed and in the datum: choose one")
    if value is None and not (is_fixed | is_datum).any():
        for each in names:
            own = VectorShape(records.sizes[each]) if each in records.sizes else SCALAR
            for record in map(records.parameters.__getitem__, records.entry_numbers(each, own)):
                record.value, record.fixed, record.datum = np.nan, False, False
        return
    try:
        shape, entries = _entries(value, len(names) if is_many else None)
    except InputError as error:
        shown = repr(value) if np.isscalar(value) or value is None else "this"
        raise InputError(f"{subject} needs a finite value, not {shown}: {error}") from None
    numbers = [number for each in names for number in records.entry_numbers(each, shape)]
    columns = (entries.ravel().tolist(), *(np.repeat(flags, shape.size).tolist() for flags in (is_fixed, is_datum)))
    for number, *given in zip(numbers, *columns, strict=True):
        record = records.parameters[number]
        record.value, record.fixed, record.datum = given


def _choices(subject: str, key: str, given: Any, count: int) -> np.ndarray:
    choices = in_order(given) if is_sequence(given) else [given]
    if any(is_sequence(each) or each not in (True, False) for each in choices) or len(choices) not in (1, count):
        raise InputError(f"{subject} has {key}={given!r}: use True or False, once or for each name")
    return np.broadcast_to(np.array(choices, bool), count)


def _entries(value: Any, count: int | None) -> tuple[Shape, np.ndarray]:
    """The shape that a value has, and its (names, size) entries. `count` is None for a single name."""
    if hasattr(value, "as_matrix"):
        value = value.as_matrix()
        value = np.broadcast_to(value, (count, 3, 3)) if count and value.ndim == 2 else value
    array = SCALAR.entries_of(value)[..., 0]
    if count is None:
        array = array[None]
    elif array.ndim == 0:
        array = np.full(count, array)
    elif len(array) != count:
        raise InputError(f"{count} names take one value each, and these are {len(array)}")
    if not array.size:
        raise InputError("it is empty")
    if array.ndim > 2:
        return ROTATION, ROTATION.entries_of(array)
    return (SCALAR, array[:, None]) if array.ndim == 1 else (VectorShape(array.shape[1]), array)
