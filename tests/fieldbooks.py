"""A simulated survey as the two tables that a surveyor would type, for tests that spoil them."""

import csv
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import geojax as gj
from geojax.cli.main import main
from tests.surveys import bearing, scattered

ORIGIN = np.array([2_600_000.0, 1_200_000.0])
IDS = ["A11", "B12", "C13", "D14", "E15", "F16"]


@dataclass
class Outcome:
    code: int
    told: str  # standard error
    result: dict | None

    def place(self, name):
        return next(np.array([point["east"], point["north"]]) for point in self.result["points"] if point["id"] == name)

    @property
    def left_out(self):
        return sorted({entry["id"] for entry in self.result["undetermined"]})

    @property
    def hints(self):
        return [line for line in self.told.splitlines() if "Hint: " in line]


class FieldBook:
    """Six points that all sight each other. `points` and `rows` are the tables' rows, as dictionaries."""

    def __init__(self, seed=0, kinds=("direction", "distance"), fixed=3, starts=True, origin=ORIGIN):
        self.random = np.random.default_rng(seed)
        self.truth = dict(zip(IDS, origin + scattered(len(IDS), seed)[:, :2], strict=True))
        self.points, self.rows, self.orientations = [], [], {}
        for number, name in enumerate(IDS):
            self.declare(name, fixed=number < fixed, start=starts)
        for kind in kinds:
            for station in IDS:
                self.observe(kind, station, *[name for name in IDS if name > station or kind == "direction"])

    def declare(self, name, at=None, fixed=False, start=True):
        at = self.truth.setdefault(name, at)
        given = at if fixed else at + self.random.normal(0, 0.2, 2)
        cells = dict(zip(("east", "north"), given.round(4), strict=True)) if fixed or start else {}
        self.points.append({"id": name, **cells, "fixed": "yes" if fixed else ""})

    def observe(self, kind, station, *targets):
        zero = self.orientations.setdefault(station, self.random.uniform(0, 400)) if kind == "direction" else 0.0
        for target in (name for name in targets if name != station):
            ends, noise = (self.truth[station], self.truth[target]), self.random.normal()
            if kind == "distance":
                cells = {"value": round(np.hypot(*(ends[1] - ends[0])) + 0.003 * noise, 4), "sigma": "3 mm"}
            else:
                value = (bearing(*ends) / gj.GON - zero + 0.0005 * noise) % 400
                cells = {"value": round(value, 5), "unit": "gon", "sigma": "5 cc"}
            self.rows.append({"type": kind, "from": station, "to": target, **cells})

    def point(self, name):
        return next(point for point in self.points if point["id"] == name)

    def row(self, kind, station, target):
        return next(row for row in self.rows if (row["type"], row["from"], row["to"]) == (kind, station, target))

    def of_type(self, kind):
        return [row for row in self.rows if row["type"] == kind]

    def line(self, row):
        return f"observations.csv, line {next(n for n, other in enumerate(self.rows, 2) if other is row)}"

    def fit(self, capsys, *flags):
        """Write the tables into the current folder, and run `geojax fit` on them."""
        for name, rows in (("points.csv", self.points), ("observations.csv", self.rows)):
            with open(name, "w", newline="") as file:
                writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
                writer.writeheader()
                writer.writerows(rows)
        code = main(["fit", "points.csv", "observations.csv", "--json", "result.json", *flags])
        result = json.loads(Path("result.json").read_text()) if code == 0 else None
        return Outcome(code, capsys.readouterr().err, result)

    def error(self, outcome, names=IDS):
        """The furthest that a point is from its true place, in metres."""
        return max(np.hypot(*(outcome.place(name) - self.truth[name])) for name in names)
