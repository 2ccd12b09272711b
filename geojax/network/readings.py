"""Runs the optional rules of the observation types on a network."""

import dataclasses

import numpy as np

from geojax.errors import GeojaxError, InputError
from geojax.network.earth import without_reductions
from geojax.network.grid_factors import with_shared_grid_factors
from geojax.network.pointings import with_shared
from geojax.network.records import Batch
from geojax.network.snapshot import Snapshot
from geojax.observations.rules import InferenceRule, Readings


def readings_of(snapshot: Snapshot, batch: Batch, coordinates: np.ndarray) -> Readings:
    """What a type's rules see of a batch whose constants are complete, with (points, 3) starting coordinates."""
    kind = batch.kind
    value = snapshot.rows.value[batch.rows]
    is_named = np.array([name is not None for name in snapshot.parameters.names], bool)
    unknowns = np.where(is_named[batch.parameters], batch.parameters, -1)
    return Readings(
        value=value if kind.components else value[:, 0],
        points={point.name: batch.points[:, position] for position, point in enumerate(kind.points)},
        coordinates={
            point.name: coordinates.take(own, axis=0) for point, own in zip(kind.points, batch.points.T, strict=True)
        },
        parameters={parameter.name: unknowns[:, position] for position, parameter in enumerate(kind.parameters)},
        constants={constant.name: values for constant, values in zip(kind.constants, batch.constants, strict=True)},
    )


def completed(snapshot: Snapshot, coordinates: np.ndarray) -> Snapshot:
    """The snapshot with every constant that was left out filled in: by its pointing, its type's rule or its default.

    A warning names the observations for which a rule chose another whole number than a whole default, such as face 2.
    """
    snapshot = without_reductions(snapshot) if snapshot.is_curved else with_shared_grid_factors(snapshot)
    snapshot = with_shared(snapshot, coordinates)
    batches, warnings = [], []
    for batch in snapshot.batches:
        kind = batch.kind
        is_on_earth = snapshot.conventions.crs is not None and kind.is_curved
        constants = [
            _filled(given, 0.0 if is_on_earth and constant.is_refraction else constant.default)
            for constant, given in zip(kind.constants, batch.constants, strict=True)
        ]
        if kind.infer is not None:
            plain = dataclasses.replace(batch, constants=tuple(constants))
            inferred = _inferred(batch, kind.infer, readings_of(snapshot, plain, coordinates))
            for position, constant in enumerate(kind.constants):
                if constant.name not in inferred:
                    continue
                chosen = _filled(_filled(batch.constants[position], inferred[constant.name]), constant.default)
                changed = np.flatnonzero(chosen != constants[position])
                if isinstance(constant.default, int) and len(changed):
                    warnings.append(
                        f"{constant.name} is not given, and from the data was taken as {chosen[changed[0]]:g} for "
                        f"{snapshot.describe(batch.rows[changed, 0])}. If that is wrong, give {constant.name} for each."
                    )
                constants[position] = chosen
        batches.append(dataclasses.replace(batch, constants=tuple(constants)))
    return dataclasses.replace(snapshot, batches=tuple(batches), warnings=(*snapshot.warnings, *warnings))


def _inferred(batch: Batch, rule: InferenceRule, readings: Readings) -> dict[str, np.ndarray]:
    try:
        shapes = {name: values.shape for name, values in readings.constants.items()}
        return {name: np.broadcast_to(np.asarray(found, float), shapes[name]) for name, found in rule(readings).items()}
    except GeojaxError:
        raise
    except Exception as error:
        raise InputError(
            f"the infer rule of {batch.kind.name} failed ({type(error).__name__}: {error}). It must return a "
            "dictionary from the names of constants to a value for each observation"
        ) from error


def _filled(given: np.ndarray, substitute: object) -> np.ndarray:
    if substitute is None:
        return given
    substitute = np.asarray(substitute, float)
    if given.strides[0] == 0 and substitute.ndim < given.ndim:
        # One value for the whole batch stays one value in memory.
        return np.broadcast_to(np.where(np.isnan(given[:1]), substitute, given[:1]), given.shape)
    return np.where(np.isnan(given), substitute, given)
