"""A copy of a built-in type under another name behaves like the original, from the file to the report."""

import json
import re
import types

import numpy as np
import pytest

import geojax as gj
from geojax.observations.catalogue import built_in_types
from geojax.observations.definition import DEFINED_TYPES

# Of the same length and in the same alphabetical order, so that a report's layout and its ties stay as they are.
NAMES = {name: f"{name[:-1]}q" for name, kind in built_in_types().items() if not kind.needs_crs}
TRUTH = {"A": (0, 0, 10), "B": (900, 50, 30), "C": (500, 800, 20), "P": (400, 300, 50), "Q": (100, 600, 5)}
POINTS = "id,east,north,height,fixed\nA,0,0,10,yes\nB,900,50,30,yes\nC,500,800,20,yes\n"
DEFAULTS = "type,sigma\ndirection,5 cc\nzenith_angle,5 cc\ndistance,2 mm + 2 ppm\n"
COLUMNS = [
    "type",
    "from",
    "to",
    "backsight",
    "value",
    "east",
    "north",
    "height",
    "sigma",
    "set",
    "face",
    "session",
    "sharing",
    "target_height",
]


@pytest.fixture(scope="module", autouse=True)
def copies():
    others = DEFINED_TYPES[:]
    DEFINED_TYPES.clear()
    for name in NAMES:
        kind = built_in_types()[name]
        function = types.FunctionType(kind.function.__code__, kind.function.__globals__, NAMES[name])
        function.__defaults__, function.__annotations__ = kind.function.__defaults__, kind.function.__annotations__
        function.__module__ = __name__
        owner = {each.name: kind.points[each.owner].name for each in kind.parameters if each.owner is not None}
        rules = {"start": kind.start, "infer": kind.infer}
        gj.observation(kind.quantity, components=kind.components, owner=owner, **rules)(function)
    yield
    DEFINED_TYPES[:] = others


def survey():
    """Three files of simulated observations, with every built-in type that a flat network can have."""
    random = np.random.default_rng(1)

    def row(name, ids, given=(), **cells):
        kind = built_in_types()[name]
        points = [np.array(TRUTH[id], float)[list(at.axes)].squeeze() for id, at in zip(ids, kind.points, strict=True)]
        unit, sigma = ("rad", 5 * gj.CC) if kind.quantity == gj.ANGLE else ("m", 0.003)
        values = np.ravel(kind(*points, **dict(given))) + random.normal(0, sigma, kind.width)
        cells |= {column: f"{value} {unit}" for column, value in zip(kind.components or ["value"], values, strict=True)}
        cells |= dict(zip(("from", "to", "backsight"), ids, strict=False), type=name)
        if f"\n{name}," not in DEFAULTS:
            cells["sigma"] = f"{sigma:.8f} {unit}"
        return ",".join(str(cells.get(column, "")) for column in COLUMNS)

    def directions(station, targets, orientation, face=1, stated="", **cells):
        given = {"orientation": orientation, "face": face}
        return [row("direction", station + target, given, face=stated, **cells) for target in targets]

    one = directions("P", "ABC", 0.3) + directions("P", "AB", 0.3, face=2) + directions("P", "ABQ", 1.0, set="late")
    one += [row(name, ids) for name in ("distance", "zenith_angle", "height_difference") for ids in ("PA", "PB", "QC")]
    one += [
        row("zenith_angle", "PQ", {"face": 2, "target_height": 2}),
        row("slope_distance", "PQ", {"target_height": 2}, target_height=2),
    ]
    one += [row("gnss_position", id, {"shift_east": 7}, session="Monday") for id in "ABPQ"]
    one += [row("gnss_position", id, {"shift_north": 3}, session="Tuesday", sharing="++==") for id in "ACP"]
    two = directions("P", "ABC", 2.0) + directions("P", "Q", 2.0, face=2, stated="II")
    two += [row("angle", "QAC"), row("azimuth", "AQ"), row("vector", "AP"), row("plane_vector", "BQ")]
    two += [row("gyro_azimuth", ids, {"orientation": 0.01}) for ids in ("PA", "QB")]
    two += [row(name, "Q") for name in ("position", "plane_position", "height", "gnss_height")]
    two += [row("grid_distance", "AQ"), row("grid_bearing", "BP")]
    assert {line.split(",")[0] for line in one + two} == set(NAMES)
    return [f"{POINTS}\n{DEFAULTS}", *("\n".join([",".join(COLUMNS), *rows]) for rows in (one, two))]


def read(folder, texts, copied):
    for number, text in enumerate(texts):
        text = re.sub(r"(?m)^\w+(?=,)", lambda cell: NAMES.get(cell[0], cell[0]), text) if copied else text
        (folder / f"{number}.csv").write_text(text)
    return gj.read(*(folder / f"{number}.csv" for number in range(len(texts))))


def with_original_names(text):
    for name, copy in NAMES.items():
        text = text.replace(copy, name)
    return text


def test_copies_give_the_same_result_report_and_tables(tmp_path):
    outcomes = []
    for copied in (False, True):
        network = read(tmp_path, survey(), copied)
        gj.write(network, tmp_path / "written.csv")
        result, again = gj.adjust(network), gj.adjust(gj.read(tmp_path / "written.csv"))
        assert set(result.observations["type"]) == set(NAMES.values() if copied else NAMES)
        assert 0.5 < result.sigma0 < 1.5 and again.sigma0 == pytest.approx(result.sigma0)
        assert all(words in " ".join(result.warnings) for words in ("own orientation", "taken as flat", "face is not"))
        carried = gj.transform({"F": (300.0, 200.0)}, result, session="Tuesday").points.to_csv()
        texts = [json.dumps(each.to_dict(), indent=1) for each in (result, again)]
        texts += [str(result), str(again), (tmp_path / "written.csv").read_text(), carried]
        outcomes.append(with_original_names(re.sub("[0-9a-f]{64}", "checksum", "\n".join(texts))).splitlines())
    assert outcomes[0] == outcomes[1]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("type,from,to,value\ndistance,A,B,-5", "must be positive"),
        ("type,from,to,value,scale\nslope_distance,A,B,5,0.9996", "column grid_factor"),
        ("type,from,to,value,face\ndirection,A,B,5 gon,3", "1 or 2"),
        ("type,from,to,value,face\nzenith_angle,A,B,5 gon,0", "1 or 2"),
        ("type,from,east,north,sharing\ngnss_position,A,1,2,++++", "session's name"),
        ("type,from,to,value\nzenith_angle,A,Z,99 gon\ndistance,A,Z,3000", "sight of 3000 m"),
        (
            "type,from,to,value\ndirection,A,B,0 gon\ndirection,A,C,50 gon\ndirection,A,B,7 gon\ndirection,A,C,57 gon",
            "circle turned",
        ),
    ],
)
def test_copies_get_the_same_errors_and_warnings(tmp_path, table, words):
    messages = []
    for copied in (False, True):
        try:
            messages.append(" ".join(read(tmp_path, [DEFAULTS, table], copied)._records.warnings))
        except gj.InputError as error:
            messages.append(str(error))
    assert words in messages[0] and with_original_names(messages[1]) == messages[0]


@pytest.mark.parametrize("copied", [False, True])
def test_the_sets_of_two_files_have_an_orientation_each(tmp_path, copied):
    points = (
        "id,east,north,fixed\n201,521810.40,181081.55,yes\n202,521860.88,182309.70,yes\n203,523010.92,181895.08,yes"
    )
    header = "type,from,to,value,sigma\n"
    distances = "distance,900,201,869.40,7 mm\ndistance,900,202,672.78,7 mm\ndistance,900,203,717.24,7 mm"
    readings = {"201": 228.5810, "202": 345.2270, "203": 82.0370}
    sets = [
        header + "".join(f"direction,900,{to},{value + turn:.4f} gon,7 cc\n" for to, value in readings.items())
        for turn in (0, 37)
    ]
    result = gj.adjust(read(tmp_path, [points, header + distances, *sets], copied))
    assert len(result.parameters) == 2 and result.sigma0 == pytest.approx(1.47, abs=0.005)


def test_a_type_that_only_resembles_a_built_in_one_keeps_its_freedom(tmp_path):
    @gj.observation(gj.LENGTH, start=lambda readings: gj.Clue("distance", readings.value + 100))
    def excess(station: gj.Plane, target: gj.Plane, scale: gj.Parameter = 1.0, face: float = 1):
        return face * scale * gj.distance(station, target) - 100

    assert "1 observation" in repr(read(tmp_path, ["type,from,to,value,scale,face\nexcess,A,B,-5,0.9996,-1"], False))
