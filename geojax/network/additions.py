"""Checks observations as they are added, many at a time, and stores them as columns."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeGuard

import numpy as np

from geojax.errors import InputError, listing, located, place
from geojax.network.points import LARGEST_MAGNITUDE, as_id, check_intact
from geojax.network.records import Batch, Records, Rows, Sigma
from geojax.observations.arguments import ConstantArgument, ParameterArgument
from geojax.observations.definition import ObservationType
from geojax.observations.shapes import SCALAR

_SMALLEST_SIGMA = 1e-30  # its weight still fits a float64


@dataclass(frozen=True)
class Origin:
    """Where m observations stand in a file, and how it writes them. Arrays broadcast to (m, components)."""

    file: str = ""
    line: Any = 0
    rows: np.ndarray | None = None  # None for the next free ones
    sign: Any = 1
    unit: Any = 0
    label: Any = 0
    length: Any = 0.0


def is_sequence(thing: Any) -> TypeGuard[Any]:
    """Whether this is many values rather than one."""
    return not isinstance(thing, str | bytes) and hasattr(thing, "__len__") and getattr(thing, "ndim", 1) > 0


def in_order(things: Any) -> list[Any]:
    """The entries of a sequence, which are paired with those of others by their position."""
    if isinstance(things, set | frozenset):
        raise InputError("a set has no order, so its entries cannot be paired with others: give a list")
    return things.tolist() if hasattr(things, "tolist") else list(things)


def add_observations(
    records: Records,
    kind: ObservationType,
    point_ids: Sequence[Any],
    value: Any,
    sigma: Any,
    group: Any,
    use: Any,
    arguments: Mapping[str, Any],
    origin: Origin,
) -> np.ndarray:
    """Store m observations and return their (m, components) rows. None stands for what is left out, also in a list."""
    _check_names(kind, point_ids, arguments)
    point_ids = [
        _lists(kind, point.name, given) if point.is_list else given
        for point, given in zip(kind.point_arguments, point_ids, strict=True)
    ]
    unknowns = [_keys(kind, argument, arguments.get(argument.name)) for argument in kind.parameter_arguments]
    count = _count(kind, [*point_ids, *unknowns], value)
    shape = (count, kind.width)
    ids = [_per_observation(kind, "point ids", given, count) for given in point_ids]

    def refuse(position: int, cause: str) -> InputError:
        line = int(np.broadcast_to(origin.line, shape)[position, 0])
        ends = " to ".join(str(column[position % len(column)]) for column in ids)
        return InputError(located(place(origin.file, line), f"{kind.name} {ends}".strip() + f": {cause}"))

    def column(name: str, given: Any, lowest: float) -> np.ndarray:
        return _numbers(name, given, lambda array: _by_row(name, array, shape), lowest, refuse)

    check_intact(f"{kind.name}: the value", value)
    model = sigma if isinstance(sigma, Sigma) else Sigma(sigma)
    values, constant = column("value", value, -np.inf), column("sigma", model.constant, 0)
    proportional = column("proportional part", model.proportional, 0)
    centring = column("centring error", model.centring, 0)
    nothing = (constant < _SMALLEST_SIGMA) & (proportional == 0) & (centring == 0)
    if nothing.any():
        raise refuse(_first(nothing), "sigma is zero, but must be positive; only coordinates can be fixed")
    try:
        uses = np.asarray(use)
    except ValueError:  # rows of unequal length
        uses = np.asarray(None)
    if uses.dtype.kind not in "biu":
        raise InputError(f"{kind.name}: use must be True or False, not {use!r}")
    constants = tuple(_constant(argument, arguments.get(argument.name), count, refuse) for argument in kind.constants)
    groups = [  # pandas has NaN for a blank cell
        kind.name if name is None or (isinstance(name, float) and np.isnan(name)) else str(name)
        for name in _per_observation(kind, "groups", group, count)
    ]
    singles = [column for point, column in zip(kind.point_arguments, ids, strict=True) if not point.is_list]
    for first, second in itertools.combinations(singles, 2):
        same = np.array(first, object) == np.array(second, object)
        if same.any():
            raise refuse(_first(same), "it names the same point twice")

    points = [_point_numbers(records, column, count) for column in ids]
    parameters = np.empty((count, len(kind.parameters)), np.int64)
    for (argument, span), given in zip(kind.parameter_spans, unknowns, strict=True):
        keys = _per_observation(kind, argument.name, given, count)
        parameters[:, span] = _parameter_numbers(records, kind, argument, keys, points, count, refuse)
    rows = origin.rows
    if rows is None:
        rows = np.arange(records.row_count, records.row_count + count * kind.width).reshape(shape)
        records.row_count += rows.size
    columns = Rows(
        value=values,
        sigma=constant,
        proportional=proportional,
        centring=centring,
        use=_by_row("use", uses.astype(bool), shape),
        group=_numbered(groups, records.text_number)[:, None],
        sign=np.asarray(origin.sign),
        unit=np.asarray(origin.unit),
        label=np.asarray(origin.label),
        file=np.asarray(records.text_number(origin.file)),
        line=np.asarray(origin.line),
        length=np.asarray(origin.length),
    )
    if count:
        joined = np.hstack([np.zeros((count, 0), np.int64), *points])
        whole = Batch(kind, joined, parameters, constants, rows), columns
        has_lists = any(point.is_list for point in kind.point_arguments)
        records.additions += _by_lengths(*whole, points) if has_lists else [whole]
    return rows


@dataclass(frozen=True)
class _Several:
    """What one observation has for one argument: the ids of a list, or a name or a value for each entry of a vector."""

    members: tuple[Any, ...]

    def __str__(self) -> str:
        return f"[{listing(self.members)}]"


def _lists(kind: ObservationType, name: str, given: Any) -> _Several | list[_Several]:
    """The list of ids of one observation, or those of many."""

    def one(ids: Any) -> _Several:
        if not is_sequence(ids) or not len(ids) or any(map(is_sequence, ids)):
            raise InputError(f"{kind.name}: {name} takes a list of ids, or one for each observation, not {ids!r}")
        return _Several(tuple(map(as_id, in_order(ids))))

    return list(map(one, in_order(given))) if is_sequence(given) and any(map(is_sequence, given)) else one(given)


def _point_numbers(records: Records, ids: list[Any], count: int) -> np.ndarray:
    """(count, the longest list) of one point argument, with -1 behind a shorter list."""
    if not (ids and isinstance(ids[0], _Several)):
        return np.broadcast_to(_numbered(ids, lambda name: records.point_number(as_id(name))), count)[:, None]
    lengths = np.array([len(own.members) for own in ids])
    numbers = np.full((len(ids), lengths.max()), -1)
    members = [name for own in ids for name in own.members]
    numbers[np.arange(lengths.max()) < lengths[:, None]] = _numbered(members, records.point_number)
    return np.broadcast_to(numbers, (count, lengths.max()))


def _by_lengths(batch: Batch, columns: Rows, points: list[np.ndarray]) -> list[tuple[Batch, Rows]]:
    """The observations whose lists are equally long, as one batch each."""
    lengths = np.column_stack([(numbers >= 0).sum(axis=1) for numbers in points])
    spread = {name: np.broadcast_to(column, batch.rows.shape) for name, column in columns.columns().items()}
    parts = []
    for own in np.unique(lengths, axis=0):
        members = (lengths == own).all(axis=1)
        part, kind = batch.take(members), batch.kind.with_lengths(tuple(own.tolist()))
        part = replace(part, kind=kind, points=part.points[:, part.points[0] >= 0])
        parts.append((part, Rows(**{name: column[members] for name, column in spread.items()})))
    return parts


_Refusal = Callable[[int, str], InputError]


def _first(mask: np.ndarray) -> int:
    return int(np.argwhere(np.atleast_1d(mask))[0][0])


def _check_names(kind: ObservationType, point_ids: Sequence[Any], arguments: Mapping[str, Any]) -> None:
    if not isinstance(kind, ObservationType):
        raise InputError(f"{kind!r} is not an observation type: pass a function that is decorated with @observation")
    if len(point_ids) != len(kind.point_arguments):
        wanted = listing(point.name for point in kind.point_arguments) or "none"
        raise InputError(f"{kind.name} takes {len(kind.point_arguments)} point ids ({wanted}), not {len(point_ids)}")
    names = [argument.name for argument in kind.parameter_arguments] + [argument.name for argument in kind.constants]
    for name in arguments:
        if name not in names:
            raise InputError(f"{kind.name} has no parameter or constant {name!r}; it has {listing(names) or 'none'}")


def _count(kind: ObservationType, ids_and_names: Sequence[Any], value: Any) -> int:
    for given in ids_and_names:
        if is_sequence(given):
            return len(given)
    if is_sequence(value) and (not kind.components or getattr(value, "ndim", 1) > 1 or any(map(is_sequence, value))):
        return len(value)
    return 1


def _per_observation(kind: ObservationType, name: str, given: Any, count: int) -> list[Any]:
    """A list of one entry for all, or of one each."""
    if not is_sequence(given):
        return [given.item() if hasattr(given, "ndim") else given]
    if len(given) != count:
        raise InputError(f"{kind.name}: {count} observations are added, but with {len(given)} {name}")
    return in_order(given)


def _numbered(keys: list[Any], number_of: Callable[[Any], int]) -> np.ndarray:
    try:
        distinct = dict.fromkeys(keys)
    except TypeError:
        raise InputError("ids and parameters take one entry for each observation, in a flat list") from None
    numbers = {key: number_of(key) for key in distinct}
    return np.fromiter(map(numbers.__getitem__, keys), np.int64, len(keys))


def _by_row(name: str, array: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """An array that broadcasts to (observations, components), if the given one can mean only that."""
    count, width = shape
    if array.ndim == 0 or array.shape in (shape, (count, 1), (1, width)):
        return array
    if array.shape == (count,) and count == width > 1 and np.ptp(array.astype(float)) > 0:
        raise InputError(f"the {name} of shape {array.shape} is ambiguous: use shape ({count}, 1) or (1, {width})")
    if array.shape == (width,):
        return array[None]
    if array.shape == (count,) and (width == 1 or name != "value"):
        return array[:, None]
    raise InputError(f"the {name} has shape {array.shape}, not {shape} (observations, components)")


def _numbers(
    name: str, given: Any, shaped: Callable[[np.ndarray], np.ndarray], lowest: float, refuse: _Refusal
) -> np.ndarray:
    """A copy as float64, with NaN for None. A NaN that was given is refused."""
    try:
        check_intact(f"the {name}", given, needs_all_digits=False)
        array = shaped(np.array(given, float))
    except InputError as error:
        raise refuse(0, str(error)) from None
    except (TypeError, ValueError):
        raise refuse(0, f"the {name} is not a number, or not an array of numbers") from None
    bad = ~((np.abs(array) < LARGEST_MAGNITUDE) & (array >= lowest))
    if given is not None and bad.any():
        bad &= shaped(np.not_equal(np.array(given, object), None))  # type: ignore[call-overload]
        if bad.any():
            wanted = "a positive number" if lowest == 0 else "a finite number"
            raise refuse(_first(bad), f"the {name} is {array[bad].flat[0]}, but must be {wanted}")
    return array


def _constant(argument: ConstantArgument, given: Any, count: int, refuse: _Refusal) -> np.ndarray:
    own_shape = None if argument.default is None else np.shape(argument.default)

    def shaped(array: np.ndarray) -> np.ndarray:
        if own_shape is None:
            is_each = array.shape[:1] == (count,) and (count > 1 or array.shape == (1,) or array.ndim > 1)
            return array if is_each else array[None]
        if array.shape in ((), own_shape):
            return np.broadcast_to(array, (1, *own_shape))
        if array.shape != (count, *own_shape):
            raise InputError(f"{argument.name} has shape {array.shape}, not {own_shape} or {(count, *own_shape)}")
        return array

    array = _numbers(argument.name, given, shaped, -np.inf, refuse)
    if argument.default is None and np.isnan(array).any():
        raise refuse(_first(np.isnan(array)), f"{argument.name} is not given, and has no number as its default")
    if (
        argument.dtype is not float
        and (unfit := ~np.isnan(array) & (array != np.nan_to_num(array).astype(argument.dtype))).any()
    ):
        raise refuse(_first(unfit), f"{argument.name} is annotated {argument.dtype.__name__}, but is {array[unfit][0]}")
    return np.broadcast_to(array, (count, *array.shape[1:]))


def _keys(kind: ObservationType, argument: ParameterArgument, given: Any) -> Any:
    """What a parameter argument is given, with the entries of each observation's vector or rotation as one thing."""
    if argument.shape == SCALAR or given is None or isinstance(given, str):
        return given

    def has_names(part: Any) -> bool:
        if isinstance(part, list | tuple) or getattr(getattr(part, "dtype", None), "kind", "") in ("O", "U", "T"):
            return any(map(has_names, part))
        return part is None or isinstance(part, str)

    def held(values: Any) -> Any:
        entries = argument.shape.entries_of(values)
        return _Several(tuple(entries.tolist())) if entries.ndim == 1 else [held(each) for each in entries]

    def one(key: Any) -> Any:
        if key is None or isinstance(key, str):
            return key
        if not has_names(key):
            return held(key)
        if len(key) != argument.shape.size or not argument.shape.is_additive or any(each is None for each in key):
            raise InputError(f"the names {key!r} are not those of the entries of {argument.shape}")
        return _Several(tuple(in_order(key)))

    try:
        return list(map(one, in_order(given))) if has_names(given) else held(given)
    except InputError as error:
        cause = f"{argument.name} takes the name of an unknown, or {argument.shape} to hold it at, but {error}"
        raise InputError(f"{kind.name}: {cause}") from None


def _parameter_numbers(
    records: Records,
    kind: ObservationType,
    argument: ParameterArgument,
    keys: list[Any],
    points: list[np.ndarray],
    count: int,
    refuse: _Refusal,
) -> np.ndarray:
    """(count, entries) of one parameter argument."""
    shape, quantity = argument.shape, argument.quantity
    distinct: list[list[int]] = []

    def number_of(entry: Any, key: Any) -> int:
        entry = 0.0 if type(entry) is int and entry == 0 else entry
        if not (entry if isinstance(entry, str) else isinstance(entry, float | np.floating) and np.isfinite(entry)):
            cause = f"{argument.name} takes the name of an unknown, or a float to hold it at, not {entry!r}"
            raise refuse(next(i for i, other in enumerate(keys) if other is key), cause)
        return records.parameter_number(entry if isinstance(entry, str) else float(entry), quantity)

    def place_of(key: Any) -> int:
        """Where the key's numbers stand in `distinct`; -1 if they are the owner's."""
        if key is None and argument.default is None:
            return -1 if argument.owner is not None else place_of(kind.parameter_name(argument))
        if isinstance(key, str) and key:
            distinct.append(records.entry_numbers(key, shape, quantity))
        else:
            entries = key.members if isinstance(key, _Several) else np.ravel(argument.default) if key is None else [key]
            distinct.append([number_of(entry, key) for entry in entries])
        return len(distinct) - 1

    places = np.broadcast_to(_numbered(keys, place_of), count).copy()
    if argument.owner is not None and (owned := places < 0).any():
        places[owned] = _numbered(
            points[argument.owner][owned, 0].tolist(),
            lambda point: place_of(kind.parameter_name(argument, records.points[point].id)),
        )
    return np.array(distinct, np.int64).reshape(-1, shape.size)[places]
