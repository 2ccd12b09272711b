"""Ties a user's function to the points and parameters that it is to be evaluated at."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from geojax.errors import GeojaxError, InputError, counted, listing
from geojax.network.additions import is_sequence
from geojax.network.points import as_id
from geojax.observations.arguments import PointArgument, View, meaning_of
from geojax.observations.definition import ObservationType
from geojax.observations.shapes import SCALAR, Shape
from geojax.sensitivity.directory import Directory
from geojax.sensitivity.viewing import viewed
from geojax.solver.kernels import checked_indices

_STEP, _MISS = 1e-3, 0.01  # of the finite differences that check a derivative


@dataclass(frozen=True)
class Bound:
    """A function of the state's entries at `slots`. It returns a scalar or a vector."""

    name: str
    slots: np.ndarray
    function: Callable[[jax.Array], jax.Array]
    labels: list[str]  # of the repetitions, if ids were given as sequences for single points

    def linearised(self, entries: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The value, of shape () or (k,), and the (k, slots) Jacobian, with k = 1 for a scalar."""
        try:
            jacobian, value = jax.jacrev(lambda at: (self.function(at),) * 2, has_aux=True)(entries)
        except GeojaxError:
            raise
        except Exception as error:
            first_line = (str(error).strip().splitlines() or [""])[0]
            raise InputError(
                f"the function {self.name} cannot be differentiated by JAX ({type(error).__name__}: {first_line}). "
                "Write it with jax.numpy instead of math or NumPy, and let it return floating-point numbers"
            ) from error
        return value, jacobian.reshape(value.size, len(self.slots))

    def stepwise(self, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`linearised`, one operation at a time. That allows a plain `if`, but also lets `.item()` cut a derivative."""
        value, jacobian = map(np.array, self.linearised(jnp.asarray(entries)))
        step = _STEP * np.random.default_rng(0).uniform(-1, 1, len(entries))
        ahead, behind = (np.ravel(self.function(jnp.asarray(entries + way * step)) - value) for way in (1, -1))
        # One side is enough, since the `if` may be a jump right here, as at north.
        miss = np.fmin.reduce(np.abs(np.array([ahead, -behind, (ahead - behind) / 2]) - jacobian @ step))
        if (miss > _MISS * np.abs(jacobian) @ np.abs(step) + 1e-13 * np.abs(value.ravel())).any():
            raise InputError(
                f"JAX's derivative of {self.name} disagrees with how the function changes. Keep its numbers in JAX "
                "arrays: .item() and .tolist() cut them off"
            )
        return value, jacobian


@dataclass(frozen=True, eq=False)
class _Argument:
    name: str
    axes: tuple[int, ...] | None  # () for a parameter; None for all the coordinates that a point has
    is_list: bool | None  # None if that is up to the caller
    default: Any = inspect.Parameter.empty
    shape: Shape = SCALAR  # a parameter's
    view: View = View.HORIZON


def bind(directory: Directory, function: Callable, point_ids: Sequence[Any], arguments: Mapping[str, Any]) -> Bound:
    """See `derive` for what the annotations mean."""
    if not callable(function):
        raise InputError(f"a function of points and parameters is needed, such as gj.distance, not {function!r}")
    name = getattr(function, "__name__", type(function).__name__).strip("<>")
    annotated = _annotated_arguments(function)
    points = [argument for argument in annotated if argument.axes]
    if not annotated:
        points = [_Argument(str(position), None, None) for position in range(len(point_ids))]
    if len(point_ids) != len(points) or not (points or annotated):
        wanted = f"{counted(len(points), 'point id')} ({listing(point.name for point in points) or 'none'})"
        raise InputError(
            f"{name} takes {wanted}, not {len(point_ids)}. Arguments annotated Plane, Height or Space are points, and "
            "list[Plane] takes several"
        )
    chosen = list(zip(points, point_ids, strict=True))
    constants, held = dict(arguments), {}
    for argument in (argument for argument in annotated if argument.axes == ()):
        given = constants.pop(argument.name, argument.default)
        given = _own_parameter(function, argument.name, point_ids) if given is inspect.Parameter.empty else given
        if isinstance(given, str) or (is_sequence(given) and all(isinstance(entry, str) for entry in given)):
            chosen.append((argument, given))
        elif argument.shape == SCALAR:
            constants[argument.name] = given
        else:
            held[argument] = _held_entries(name, argument, given)
    if not chosen:
        raise InputError(f"{name} depends on no point and no named parameter")

    places = {argument.name: _slots(directory, argument, given) for argument, given in chosen}
    repeated = {argument.name: given for argument, given in chosen if _is_repeated(argument, given)}
    if len({len(given) for given in repeated.values()}) > 1:
        raise InputError(f"{name}: the sequences for {listing(repeated)} must have one length")
    slots = np.unique(np.concatenate([place.ravel() for place in places.values()]))
    count = len(next(iter(repeated.values()), ()))
    each = _one_each(function, constants, count) if isinstance(function, ObservationType) else {}
    for argument, entries in held.items():
        if entries.ndim > 1 and not argument.is_list and len(entries) != count:
            raise InputError(f"{name}: {argument.name} has {len(entries)} values: give one for all, or one for each id")
        constants[argument.name] = argument.shape.received(jnp.asarray(entries))
        if entries.ndim > 1 and not argument.is_list:
            each[argument.name] = constants[argument.name]
    shaped = {argument.name: argument.shape for argument, _ in chosen if argument.axes == ()}

    stated = [PointArgument(point.name, point.axes, bool(point.is_list), point.view) for point in points if point.axes]
    viewer, patches = viewed(directory, function, name, stated, places)

    def call(given: dict[str, jax.Array], patches: dict[str, np.ndarray]) -> jax.Array:
        positional = [] if annotated else [given[point.name] for point in points]
        keywords = viewer(constants | given, patches) if annotated else constants
        try:
            with checked_indices():
                return jnp.asarray(function(*positional, **keywords))
        except IndexError as error:
            raise InputError(f"the function {name} asks for an entry that is not there: {error}") from error

    def evaluate(entries: jax.Array) -> jax.Array:
        given = {key: entries[np.searchsorted(slots, place)] for key, place in places.items()} | each
        given |= {key: shape.received(given[key]) for key, shape in shaped.items()}
        axes = {key: 0 if key in repeated or key in each else None for key in given}
        value = jax.vmap(call, (axes, {key: axes[key] for key in patches})) if repeated else call
        result = value(given, patches)
        return result.ravel() if result.ndim else result

    try:
        inspect.signature(function).bind(*([] if annotated else points), **(places if annotated else {}), **constants)
    except TypeError as error:
        raise InputError(f"{name} cannot be called with these points and arguments: {error}") from None
    singles = [(argument, given) for argument, given in chosen if argument.axes and not argument.is_list]
    ends = [list(given) if argument.name in repeated else [given] * count for argument, given in singles]
    return Bound(name, slots, evaluate, [" to ".join(map(as_id, ids)) for ids in zip(*ends, strict=True)])


def _is_repeated(argument: _Argument, given: Any) -> bool:
    """Whether the function is to be evaluated for each of several ids, names or lists of ids."""
    if argument.is_list is None or not is_sequence(given):
        return False
    return not argument.is_list or any(map(is_sequence, given))


def _held_entries(name: str, argument: _Argument, given: Any) -> np.ndarray:
    try:
        return argument.shape.entries_of(given)
    except InputError as error:
        raise InputError(f"{name}: {argument.name} takes a name, or {argument.shape}, but {error}") from None


def _one_each(kind: ObservationType, constants: Mapping[str, Any], count: int) -> dict[str, jax.Array]:
    """The numbers that have an entry for each of `count` repetitions, as `Network.add` would read them."""
    defaults = {constant.name: constant.default for constant in kind.constants}
    each = {}
    for key, given in constants.items():
        if not (is_sequence(given) or np.ndim(given)):
            continue
        try:
            array = jnp.asarray(given)
        except (TypeError, ValueError):
            raise InputError(f"{kind.name}: {key} must be a number or an array of numbers") from None
        default = defaults.get(key, 0.0)
        own_shape = array.shape[1:] if default is None else np.shape(default)
        if count and array.shape == (count, *own_shape):
            each[key] = array
        elif default is not None and array.shape != own_shape:
            raise InputError(f"{kind.name}: {key} has shape {array.shape}: give one for all, or one for each id")
    return each


def _annotated_arguments(function: Callable) -> list[_Argument]:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        raise InputError(f"{function!r} has no signature: wrap it in a function of your own") from None
    if isinstance(function, ObservationType):  # its annotations were resolved where it was defined
        found = [
            _Argument(point.name, point.axes, point.is_list, view=point.view) for point in function.point_arguments
        ]
        for parameter in function.parameter_arguments:
            default = inspect.Parameter.empty if parameter.default is None else parameter.default
            found.append(_Argument(parameter.name, (), False, default, parameter.shape))
        return found
    found = []
    for argument in signature.parameters.values():
        meaning = meaning_of(function, argument, {})
        if role := meaning.role:
            found.append(
                _Argument(argument.name, role.axes, bool(meaning.container), argument.default, role.shape, role.view)
            )
    return found


def _own_parameter(function: Callable, name: str, point_ids: Sequence[Any]) -> Any:
    """The name that `Network.add` gives to a type's parameter that is left out."""
    if not isinstance(function, ObservationType):
        raise InputError(f"{name} is not given: it takes the name of a parameter, or a number")
    parameter = next(parameter for parameter in function.parameter_arguments if parameter.name == name)
    if parameter.owner is None:
        return function.parameter_name(parameter)
    owner = point_ids[parameter.owner]
    if is_sequence(owner):
        return [function.parameter_name(parameter, as_id(each)) for each in owner]
    return function.parameter_name(parameter, as_id(owner))


def _slots(directory: Directory, argument: _Argument, given: Any) -> np.ndarray:
    def one(name: Any) -> np.ndarray:
        if argument.is_list and is_sequence(name):
            return _slots(directory, argument, name)
        return directory.entries(name, argument.shape) if argument.axes == () else directory.point(name, argument.axes)

    if not is_sequence(given):
        if argument.is_list:
            raise InputError(f"{argument.name} takes a list of ids, not {given!r}")
        return one(given)
    each = [one(name) for name in given]
    if len({slots.shape for slots in each}) != 1:
        raise InputError(
            f"a list needs one or more points with the same coordinates, unlike [{listing(given)}]: "
            "annotate its argument, as in list[Plane]. Lists of different lengths need a call each"
        )
    return np.stack(each)
