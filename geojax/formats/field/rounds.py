"""Checks a set-up's faces and rounds against each other, and averages what agrees.

A *round* is the n-th pointing to each target, in each face. A *circle* is a run of rounds between which the horizontal
circle was not turned.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from statistics import fmean, median

from geojax.formats.field.book import Pointing, SetUp
from geojax.formats.field.values import wrapped
from geojax.network.pointings import FACE_TOLERANCE, MOVED_CIRCLE, STEEPEST
from geojax.observations.terrestrial import direction, distance, height_difference, slope_distance, zenith_angle
from geojax.units import CC, MM

HORIZONTAL, ZENITH, SLOPE, LEVEL, RISE = QUANTITIES = "horizontal", "zenith", "slope", "level", "rise"  # of a Pointing
ANGLES = HORIZONTAL, ZENITH
KINDS = {HORIZONTAL: direction, ZENITH: zenith_angle, SLOPE: slope_distance, LEVEL: distance, RISE: height_difference}
CRITICAL = 3.29  # sigmas, as in the test of one observation

_AIM = 0.3 * MM  # how well a target is bisected, which is what counts on a short sight
_TILT = 20 * CC  # a usual tilt of the trunnion axis, which parts the faces of a steep sight
_UNKNOWN_ERROR = 200 * CC  # a collimation or index error that is still usual, where too few pairs show the true one
_ENOUGH_PAIRS = 3  # for a median that one wrong pair cannot move
_SCATTER_FROM = 8  # pairs; from so many on, their own scatter counts if the stated sigma is smaller
_SAME_TARGET = 0.05  # metres between two distances

SigmaOf = Callable[[SetUp, Pointing, str], float]  # of one reading, without centring and height errors


@dataclass(slots=True, eq=False)
class Reading:
    """One quantity of one pointing."""

    pointing: Pointing
    value: float  # reduced to face I
    sense: int  # 1 in face I, -1 in face II
    effect: float  # of a unit collimation or index error on the value
    sigma: float
    circle: int = 0
    turn: float = 0.0  # of its circle against the first
    round: int = 0


@dataclass(slots=True, eq=False)
class Mean:
    """Readings of one sight that agree, and their mean in face I and on the first circle."""

    quantity: str
    readings: list[Reading]
    value: float = math.nan
    use: bool = True

    @property
    def target(self) -> str:
        return self.readings[0].pointing.target

    @property
    def sigma(self) -> float:
        """Angles gain by repeating. A distance meter's errors are the same each time."""
        root_mean_square = math.sqrt(fmean(reading.sigma**2 for reading in self.readings))
        return root_mean_square / math.sqrt(len(self.readings)) if self.quantity in ANGLES else root_mean_square


@dataclass(slots=True, eq=False)
class Dispute:
    """A sight whose readings fall into groups that disagree. The largest group is the first."""

    means: list[Mean]
    difference: float  # the largest between the first group and another
    has_majority: bool


@dataclass(slots=True, eq=False)
class Rounds:
    """A set-up, reduced. The dictionaries are by quantity."""

    set_up: SetUp
    means: list[Mean] = field(default_factory=list)
    disputes: list[Dispute] = field(default_factory=list)
    count: int = 1
    errors: dict[str, list[float]] = field(default_factory=dict)  # the collimation or index error of each good pair
    squares: dict[str, tuple[float, int]] = field(
        default_factory=dict
    )  # of the residuals between rounds, and their dof
    corrected: dict[str, float] = field(default_factory=dict)  # the errors that were taken from lone faces


def reduced(set_ups: list[SetUp], sigma_of: SigmaOf) -> list[Rounds]:
    """The set-ups of one instrument, which lend each other their collimation and index errors."""
    all_rounds = [Rounds(set_up) for set_up in set_ups]
    for quantity in QUANTITIES:
        readings = [_readings(set_up, quantity, sigma_of) for set_up in set_ups]
        if quantity == HORIZONTAL:
            _undo_reduced_faces(readings)
        errors = [_errors(_sights(own, quantity)) if quantity in ANGLES else [] for own in readings]
        pooled = [error for own in errors for error in own]
        common, scatter = median(pooled) if len(pooled) >= _ENOUGH_PAIRS else None, _scatter(errors)
        for rounds, own, shown in zip(all_rounds, readings, errors, strict=True):
            _check(rounds, quantity, own, median(shown) if len(shown) >= _ENOUGH_PAIRS else common, scatter)
        pooled = [error for rounds in all_rounds for error in rounds.errors.get(quantity, ())]
        common = fmean(pooled) if pooled else 0.0
        for rounds in all_rounds:
            _average(rounds, quantity, common, len(pooled))
    return all_rounds


def unaveraged(set_up: SetUp, sigma_of: SigmaOf) -> list[Mean]:
    """Each reading on its own, and unused."""
    readings = ((quantity, reading) for quantity in QUANTITIES for reading in _readings(set_up, quantity, sigma_of))
    return [Mean(quantity, [reading], reading.value, use=False) for quantity, reading in readings]


def _readings(set_up: SetUp, quantity: str, sigma_of: SigmaOf) -> list[Reading]:
    measured = [pointing for pointing in set_up.pointings if getattr(pointing, quantity) is not None]
    face_one: dict[str, float] = {}  # a circle reading to each target, for the pointings that do not tell their face
    for pointing in measured if quantity == HORIZONTAL else ():
        if pointing.zenith is not None or pointing.face:
            face_one.setdefault(pointing.target, getattr(pointing, quantity) - math.pi * pointing.is_face_two)
    readings = []
    for pointing in measured:
        value, is_two, effect = getattr(pointing, quantity), pointing.is_face_two, float(quantity in ANGLES)
        if quantity == HORIZONTAL:
            if pointing.zenith is not None:
                effect = 1 / max(abs(math.sin(pointing.zenith)), STEEPEST)
            elif not pointing.face:
                is_two = abs(wrapped(value - face_one.setdefault(pointing.target, value) - math.pi)) < FACE_TOLERANCE
            value -= math.pi * is_two
        elif quantity == ZENITH and is_two:
            value = math.tau - value
        sense = -1 if is_two else 1
        readings.append(Reading(pointing, value, sense, sense * effect, sigma_of(set_up, pointing, quantity)))
    return readings


def _undo_reduced_faces(readings: list[list[Reading]]) -> None:
    """Some programs write the directions of face II as if read in face I. Then most pairs are half a turn apart."""
    pairs = [pair for own in readings for pair in _pairs(_sights(own, HORIZONTAL))]
    opposed = sum(abs(wrapped(one.value - two.value - math.pi)) < FACE_TOLERANCE for one, two in pairs)
    if opposed > max(1, len(pairs) / 2):
        for reading in (reading for own in readings for reading in own if reading.sense < 0):
            reading.value += math.pi


def _grouped(readings: Iterable[Reading], key: Callable[[Reading], Hashable]) -> list[list[Reading]]:
    groups = defaultdict(list)
    for reading in readings:
        groups[key(reading)].append(reading)
    return list(groups.values())


def _sights(readings: list[Reading], quantity: str) -> list[list[Reading]]:
    """The readings that measure the same. The heights matter to zenith angles and slope distances only."""
    if quantity in (ZENITH, SLOPE):
        return _grouped(readings, lambda r: (r.pointing.target, r.pointing.instrument_height, r.pointing.target_height))
    return _grouped(readings, lambda reading: reading.pointing.target)


def _pairs(sights: Iterable[list[Reading]]) -> Iterator[tuple[Reading, Reading]]:
    """The n-th reading in face I with the n-th in face II."""
    for sight in sights:
        if len(sight) > 1:
            yield from zip((r for r in sight if r.sense > 0), (r for r in sight if r.sense < 0), strict=False)


def _errors(sights: Iterable[list[Reading]]) -> list[float]:
    """The collimation or index error that each pair shows, unless it is far too large for one."""
    spans = ((wrapped(one.value - two.value), one.effect - two.effect) for one, two in _pairs(sights))
    return [difference / effect for difference, effect in spans if abs(difference) < FACE_TOLERANCE]


def _scatter(errors: list[list[float]]) -> float:
    """The sigma of one reading, from the median deviation of the pairs' errors within their set-ups."""
    centred = ((own, median(own)) for own in errors if len(own) > 1)
    deviations = [abs(error - middle) for own, middle in centred for error in own]
    return math.sqrt(2) * median(deviations) / 0.6745 if len(deviations) >= _SCATTER_FROM else 0.0


def _check(rounds: Rounds, quantity: str, readings: list[Reading], error: float | None, scatter: float) -> None:
    """Add a `Mean`, as yet without a value, for each group of readings that agree once `error` is taken off."""
    sights = _sights(readings, quantity)
    if len(sights) == len(readings):
        rounds.means += [Mean(quantity, sight) for sight in sights]
        return
    values = {reading: reading.value - (error or 0.0) * reading.effect for reading in readings}
    if quantity == HORIZONTAL:
        _find_circles(readings, values)
    _number_rounds(readings, sights)
    rounds.count = max(rounds.count, 1 + max(reading.round for reading in readings))
    for sight in sights if quantity in ANGLES else ():
        first = values[sight[0]] - sight[0].turn
        values.update({reading: first + wrapped(values[reading] - reading.turn - first) for reading in sight})
    if quantity == HORIZONTAL:
        _level_rounds(sights, values)
    good = []
    for sight in sights:
        groups = _agreeing(sight, values, _limit(sight, quantity, error, scatter)) if len(sight) > 1 else [sight]
        means = [Mean(quantity, group) for group in groups]
        rounds.means += means
        good.append(groups[0])
        if len(groups) > 1:
            middles = [median(values[reading] for reading in group) for group in groups]
            gaps = (middle - middles[0] for middle in middles)
            dispute = Dispute(means, max(gaps, key=abs), len(groups[0]) > len(sight) / 2)
            rounds.disputes.append(dispute)
            # Without a majority the adjustment's tests decide, unless the wrong reading would bend the network.
            if dispute.has_majority or abs(dispute.difference) > (MOVED_CIRCLE if quantity in ANGLES else _SAME_TARGET):
                for mean in means[dispute.has_majority :]:
                    mean.use = False
    if quantity in ANGLES:
        rounds.errors[quantity] = _errors(own for group in good for own in _grouped(group, lambda r: r.round))


def _find_circles(readings: list[Reading], values: dict[Reading, float]) -> None:
    """The circle was turned where two targets in a row are read again, both off by the same angle."""
    first: dict[str, Reading] = {}
    circle, turn = 0, 0.0
    suspected: tuple[int, float] | None = None  # where a turn may have begun, and its angle
    for position, reading in enumerate(readings):
        reading.circle, reading.turn = circle, turn
        earlier = first.setdefault(reading.pointing.target, reading)
        off = wrapped(values[reading] - turn - values[earlier] + earlier.turn)
        if earlier is reading:
            continue
        now, before = reading.pointing.slope, earlier.pointing.slope
        if abs(off) <= MOVED_CIRCLE or (now and before and abs(now - before) > _SAME_TARGET):
            suspected = None
        elif suspected is None or abs(wrapped(off - suspected[1])) > MOVED_CIRCLE:
            suspected = position, off
        elif readings[suspected[0]].pointing.target != reading.pointing.target:
            circle, turn = circle + 1, turn + suspected[1]
            for later in readings[suspected[0] : position + 1]:
                later.circle, later.turn = circle, turn
            suspected = None


def _number_rounds(readings: list[Reading], sights: list[list[Reading]]) -> None:
    ranks = {}
    for sight in sights:
        seen: Counter[tuple[int, int]] = Counter()
        for reading in sight:
            ranks[reading] = reading.circle, seen[reading.circle, reading.sense]
            seen[reading.circle, reading.sense] += 1
    numbers = {key: number for number, key in enumerate(sorted(set(ranks.values())))}
    for reading in readings:
        reading.round = numbers[ranks[reading]]


def _level_rounds(sights: list[list[Reading]], values: dict[Reading, float]) -> None:
    """Take each round's own orientation off, where it has enough targets for a median to ignore a wrong one."""
    offsets: dict[int, dict[str, float]] = defaultdict(dict)
    for sight in sights:
        if any(reading.round != sight[0].round for reading in sight):
            for reading in sight:
                offsets[reading.round].setdefault(reading.pointing.target, values[reading] - values[sight[0]])
    shifts = {number: median(own.values()) for number, own in offsets.items() if len(own) >= _ENOUGH_PAIRS}
    for reading in values:
        values[reading] -= shifts.get(reading.round, 0.0)


def _limit(sight: list[Reading], quantity: str, error: float | None, scatter: float) -> float:
    """How far two readings of a sight may be apart."""
    sigma, pointing = max(scatter, *(reading.sigma for reading in sight)), sight[0].pointing
    if quantity not in ANGLES:
        return CRITICAL * math.sqrt(2) * sigma
    length, steepness = pointing.slope or pointing.level, abs(sight[0].effect)
    limit = CRITICAL * math.sqrt(2) * math.hypot(sigma, _AIM / length if length else 0.0) * steepness
    if any(reading.sense != sight[0].sense for reading in sight):
        limit += 2 * _TILT * math.sqrt(steepness**2 - 1) + (2 * _UNKNOWN_ERROR * steepness if error is None else 0.0)
    return limit


def _agreeing(sight: list[Reading], values: dict[Reading, float], limit: float) -> list[list[Reading]]:
    """The groups that are left when the sorted values are cut at each gap beyond the limit, the largest first."""
    order = sorted(sight, key=values.__getitem__)
    group = {order[0]: 0}
    for lower, upper in zip(order, order[1:], strict=False):
        group[upper] = group[lower] + (values[upper] - values[lower] > limit)
    return sorted(_grouped(sight, group.__getitem__), key=len, reverse=True)


def _average(rounds: Rounds, quantity: str, common_error: float, pair_count: int) -> None:
    """Give the means their values. `common_error` is the mean of all the instrument's pairs."""
    means = [mean for mean in rounds.means if mean.quantity == quantity]
    error, own = 0.0, rounds.errors.get(quantity)
    if own and any(sum(reading.sense for reading in mean.readings) for mean in means):
        error, count = (fmean(own), len(own)) if len(own) >= _ENOUGH_PAIRS else (common_error, pair_count)
        # One pair cannot tell the instrument's error from its own, and an error within the noise is none.
        is_shown = count > 1 and abs(error) > CRITICAL * means[0].readings[0].sigma / math.sqrt(2 * count)
        error = rounds.corrected[quantity] = error if is_shown else 0.0
    cells: dict[Mean, list[tuple[int, float]]] = {}
    for mean in means:
        values = [reading.value - reading.turn - error * reading.effect for reading in mean.readings]
        if quantity in ANGLES:
            values = [values[0] + wrapped(value - values[0]) for value in values]
        mean.value = fmean(values)
        cells[mean] = [(reading.round, value) for reading, value in zip(mean.readings, values, strict=True)]
    if rounds.count == 1:
        return
    outvoted = {mean for dispute in rounds.disputes for mean in dispute.means[dispute.has_majority :]}
    repeated = [own for mean, own in cells.items() if mean not in outvoted and len({n for n, _ in own}) > 1]
    if quantity == HORIZONTAL:
        orientations = _orientations(repeated)
        for mean, own_cells in cells.items():
            mean.value = fmean(value - orientations.get(number, 0.0) for number, value in own_cells)
    rounds.squares[quantity] = _squares(quantity, repeated)


def _orientations(sights: list[list[tuple[int, float]]]) -> dict[int, float]:
    """The rounds' orientations by least squares, from each target's (round, direction). A lone target gives none."""
    targets = Counter(number for sight in sights for number in {number for number, _ in sight})
    orientations = {number: 0.0 for number, count in targets.items() if count > 1}
    for _ in range(100):  # directions and orientations in turn; complete rounds need one turn
        offsets = defaultdict(list)
        for sight in sights:
            direction = fmean(value - orientations.get(number, 0.0) for number, value in sight)
            for number, value in sight:
                offsets[number].append(value - direction)
        earlier, orientations = orientations, {number: fmean(offsets[number]) for number in orientations}
        if all(abs(orientations[number] - earlier[number]) < 1e-11 for number in earlier):
            break
    return orientations


def _squares(quantity: str, repeated: list[list[tuple[int, float]]]) -> tuple[float, int]:
    """As in ISO 17123-3: the squared residuals of the rounds' means of both faces, and their degrees of freedom."""
    sights = []
    for cells in repeated:
        by_round = defaultdict(list)
        for number, value in cells:
            by_round[number].append(value)
        pairs = [(number, fmean(values)) for number, values in by_round.items() if len(values) == 2]
        sights += [pairs] if len(pairs) > 1 else []
    orientations = _orientations(sights) if quantity == HORIZONTAL else {}
    total = 0.0
    for sight in sights:
        values = [value - orientations.get(number, 0.0) for number, value in sight]
        middle = fmean(values)
        total += sum((value - middle) ** 2 for value in values)
    return total, sum(map(len, sights)) - len(sights) - max(len(orientations) - 1, 0)
