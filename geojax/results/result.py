"""What an adjustment returns, and how the other jobs take it over."""

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from geojax.adjustment.adjusted import Adjustment
from geojax.diagnosis.advice import HINT
from geojax.errors import InputError
from geojax.formats.output import write_whole
from geojax.geodesy.projection import Projection
from geojax.linalg.threads import one_thread
from geojax.network.network import row_numbers
from geojax.network.solved import Solved
from geojax.quality.levels import Levels
from geojax.rendering.document import Document
from geojax.rendering.text import printable
from geojax.results import matrices
from geojax.results.base import FIGURES, REPORTS, SHEETS, DrawnOutcome, dumps, suffix_of
from geojax.results.cofactors import (
    MOST_SAVED,
    solved_of_adjustment,
    solved_of_stored,
    stored_cofactors,
    unknown_count,
    unknown_names,
)
from geojax.results.columns import TABLES, Columns, column_kinds, flat_columns, plain, row_chunks
from geojax.results.deliverables import dxf_bytes, point_list_bytes
from geojax.results.earth import projection_in
from geojax.results.geojson import geojson_bytes
from geojax.results.hypotheses import HypothesisTest, tested
from geojax.results.report.adjustment import document_of, verdict
from geojax.results.report.design import design_document
from geojax.results.report.pictures import with_diagram
from geojax.results.report.shown import job_units
from geojax.results.report.tolerances import misses_a_tolerance
from geojax.units import JobUnits

if TYPE_CHECKING:
    import pandas
    import scipy.sparse


class Result(DrawnOutcome):
    """Coordinates, precision and suspects, in metres and radians. `print` gives the report.

    It comes from `adjust`, `design` or `load_result`; its constructor is not public.
    """

    _FORMATS = (*REPORTS, "geojson", "dxf", *SHEETS, *FIGURES)
    _TABLES = TABLES
    # The file that it was loaded from. Saving it there again loses nothing, but what is made from it must not go there.
    _origin: tuple[str, ...] = ()

    def __init__(self, content: dict[str, Any], adjustment: Adjustment | None = None) -> None:
        super().__init__(content, content["files"])
        self._analysis = adjustment

    def __getstate__(self) -> dict[str, Any]:
        # The factor is large and holds compiled code.
        content = self._content | self._cofactors
        return {"_content": content, "_inputs": self._inputs, "_origin": self._origin, "_analysis": None}

    @cached_property
    def points(self) -> "pandas.DataFrame":
        """One row per fixed or adjusted point, labelled by its id."""
        return self._frame("points", "id")

    @cached_property
    def parameters(self) -> "pandas.DataFrame":
        """One row per named parameter, labelled by its name."""
        return self._frame("parameters", "name")

    @cached_property
    def observations(self) -> "pandas.DataFrame":
        """One row per scalar value, in input order, unused ones included."""
        return self._frame("observations")

    @property
    def sigma0(self) -> float | None:
        """The a posteriori over the a priori sigma; None with no redundancy."""
        return self._content["sigma0"]

    @cached_property
    def unknowns(self) -> list[str]:
        """The names of the design matrix's columns: coordinates such as "900.east", and then the parameters."""
        return unknown_names(self._content)

    @cached_property
    def design_matrix(self) -> "scipy.sparse.csr_array":
        """A at the solution: (rows, unknowns), unweighted, in metres and radians.

        Its rows have the order and the signs of `observations`. An unused row is all zeros.
        """
        return matrices.design_matrix(self._fresh("the design matrix"))

    @cached_property
    def history(self) -> "pandas.DataFrame":
        """One row per iteration of all the fits that led here.

        `fit` and `iteration` count from 1. `loss` is where the iteration starts: vᵀPv/2, or the estimator's. `step`
        is √(dxᵀ N dx), in sigmas. `damping` is Levenberg-Marquardt's λ, and 0 for a step of Gauss-Newton.
        """
        import pandas

        adjustment = self._fresh("the history")
        steps = () if adjustment.fit.is_planned else adjustment.solution.history
        table = pandas.DataFrame(list(steps), columns=["iteration", "loss", "step", "damping"])
        table.insert(0, "fit", (table["iteration"] == 1).cumsum())
        return table

    def covariance(self, *names: str) -> np.ndarray:
        """The joint covariance of points and parameters, in metres and radians squared: `covariance("A", "B")`.

        It is on the result's precision scale and in its datum. A point has a row for each coordinate that it has, in
        the order east, north, height. What is fixed has zeros, and an undetermined parameter NaN.

        Args:
            names: ids of points, names of parameters, or entries of `unknowns`. By default all `unknowns`, up to 5,000.
        """
        is_scaled = self._content["precision_scale"] == "aposteriori" and self.sigma0 is not None
        with one_thread():
            return matrices.covariance(self._solved, self._content["sigma0"] if is_scaled else 1.0, names)

    def w_correlation(self, rows: Any = None) -> np.ndarray:
        """The (k, k) correlations of the standardised residuals w of k rows; NaN for an unused or unchecked one.

        Args:
            rows: their numbers, or a mask such as `observations.flagged`. By default all, up to 5,000.
        """
        count = self._fresh("the correlations of w").snapshot.row_count
        if rows is None and count > matrices.LARGEST_DENSE:
            raise InputError(
                f"all correlations of w are given for up to {matrices.LARGEST_DENSE:,} rows, and there are {count:,}: "
                "name the rows that you need"
            )
        with one_thread():
            numbers = np.arange(count) if rows is None else row_numbers(rows, count)
            return matrices.w_correlation(adjustment_of(self), numbers)

    def _fresh(self, wish: str) -> Adjustment:
        if self._analysis is None:
            raise InputError(f"this result was loaded or copied, and so lacks {wish}: adjust its network again")
        return self._analysis

    @cached_property
    def _solved(self) -> Solved:
        """The solution with its full covariance, which a fresh result has and a loaded one may have."""
        name = self._origin[0] if self._origin else "this result"
        if not self._content["statistics"]:
            raise InputError(f"{name} has no statistics, and so no covariance: adjust again without statistics=False")
        if self._analysis is not None:
            return solved_of_adjustment(self._analysis, self._content)
        if "cofactors" in self._content:
            try:
                return solved_of_stored(self._content)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
        if (count := unknown_count(self._content)) > MOST_SAVED:
            cause = f"they are saved for up to {MOST_SAVED:,} unknowns, and it has {count:,}. Use a fresh adjustment"
        else:
            cause = "an earlier geojax saved it without them. Adjust its network and save it again"
        raise InputError(f"{name} lacks the covariances between points: {cause}")

    @cached_property
    def _cofactors(self) -> dict[str, Any]:
        """The key that is added to a fresh result's content only when it is stored, since it takes time."""
        adjustment = self._analysis
        if adjustment is None or adjustment.assessment is None or unknown_count(self._content) > MOST_SAVED:
            return {}
        with one_thread():
            return {"cofactors": stored_cofactors(self._solved)}

    def test(
        self,
        *,
        point: str | int | None = None,
        station: str | int | None = None,
        rows: Any = None,
        matrix: Any = None,
        significance: float | None = None,
    ) -> HypothesisTest:
        """Test for one error of several dimensions, and estimate it: `result.test(point="C3").passed`.

        Args:
            point: a control point lies away from its fixed or observed position, by the error.
            station: the instrument stood east and north of this point, for all observations from it or for `rows`.
            rows: each of these is too large by an error of its own, such as the three of a baseline.
            matrix: C of shape (rows, q), dense or sparse: the observations are too large by C times the error,
                in metres and radians.
            significance: α. By default it follows from the result's levels, by Baarda's B-method.
        """
        self._fresh("the normal equations that a test needs")
        with one_thread():
            return tested(adjustment_of(self), point, station, rows, matrix, significance)

    def to_dict(self) -> dict[str, Any]:
        """The whole result as the JSON file holds it. What does not exist is None."""
        return super().to_dict() | plain(self._cofactors) | {"columns": column_kinds(self._content)}

    def save(self, path: str | os.PathLike[str], *, table: str | None = None, crs: str | None = None) -> None:
        """Write a file, whole or not at all, and never over one of the network's own.

        Args:
            path: its suffix chooses: .json (`load_result` opens it), .html or .txt for the report, .csv or .tsv for
                one table, .xlsx for all, .geojson, or .dxf, .png, .svg or .pdf for the plan.
            table: "points" (the default), "observations", "parameters", or "point_list" for rounded coordinates alone.
            crs: for GeoJSON, the projected system of east and north, such as "EPSG:2056". By default it is
                local, or, if the network has a CRS, the file has WGS 84's longitude and latitude.
        """
        suffix = suffix_of(path, self._FORMATS)
        inputs = self._inputs if suffix == "json" else self._inputs + self._origin
        write_whole(path, self._file(suffix, table, crs), inputs=inputs)

    def __repr__(self) -> str:
        counts = self._content["counts"]
        sigma0 = "none" if self.sigma0 is None else f"{self.sigma0:.3f}"
        title = f" {printable(self._content['title'][:60])!r}" if self._content["title"] else ""
        return f"<Result{title}: {counts['observations']:,} observations, dof {counts['dof']:,}, sigma0 {sigma0}>"

    def _document(self, pictures: bool = False) -> Document:
        describe = design_document if self._content.get("planned") else document_of
        document = describe(self._content, pictures)
        return with_diagram(document, self._content) if pictures else document

    def _file(self, suffix: str, table: str | None = None, crs: str | None = None) -> str | bytes:
        if crs is not None and suffix != "geojson":
            raise InputError("crs is for .geojson files only")
        if suffix == "geojson" and table is None:
            return geojson_bytes(self._content, crs)
        if suffix == "dxf" and table is None:
            return dxf_bytes(self._content)
        if table == "point_list" and suffix in SHEETS:
            return point_list_bytes(self._content, suffix)
        return super()._file(suffix, table)

    def _json(self) -> bytes:
        """With one row of a table to a line, and without holding all rows at once."""
        parts: list[bytes] = []
        content: dict[str, Any] = self._content | self._cofactors | {"columns": column_kinds(self._content)}
        for key, entry in content.items():
            parts += [b",\n" if parts else b"{\n", dumps(key), b": "]
            if key in TABLES:
                parts += [b"[\n", b",\n".join(b",\n".join(map(dumps, rows)) for rows in row_chunks(entry)), b"\n]"]
            else:
                parts.append(dumps(plain(entry)))
        return b"".join([*parts, b"\n}\n"])


def adjustment_of(result: Result, refusal: str | None = None) -> Adjustment:
    """The adjustment behind a user's result, with its statistics.

    A job that needs measured values gives a `refusal`: its own message for a result that is planned or has no
    covariances.
    """
    if not isinstance(result, Result):
        raise InputError(f"a result of adjust or design is needed, not {type(result).__name__}")
    if (adjustment := result._analysis) is None:
        raise InputError(
            refusal
            or "this result was loaded or copied, and a stored result lacks the normal equations: "
            "adjust its network again, and derive from that"
        )
    if adjustment.assessment is None or (refusal and adjustment.fit.is_planned):
        raise InputError(refusal or "this result has no statistics: adjust again without statistics=False")
    return adjustment


def solved_of(result: Result) -> Solved:
    """The solution with its full covariance. A loaded result that lacks that is refused, with the cause."""
    return result._solved


def is_fresh(result: Result) -> bool:
    """Whether it has its adjustment, unlike one that was loaded or copied."""
    return result._analysis is not None


class Verdict(NamedTuple):
    """What every result knows of its datum, its precision scale and its global test, also a loaded one."""

    freedoms: tuple[str, ...]
    precision_scale: str
    dof: int  # of sigma0
    fails_global_test: bool
    is_robust: bool
    confidence: float | None  # None unless its file states one; for a loaded result, unless it is not the default


def verdict_of(result: Result) -> Verdict:
    content, adjustment = result._content, result._analysis
    test, level = content["tests"]["global"], content["levels"]["confidence"]
    stated = level if 0 < level < 1 and level != Levels().confidence else None
    return Verdict(
        tuple(content["datum_freedoms"]),
        content["precision_scale"],
        test["dof"],
        test["passed"] is False,
        bool(np.isfinite(content["observations"]["robust_residual"]).any()),
        adjustment.snapshot.conventions.confidence if adjustment else stated,
    )


class ListedPoints(NamedTuple):
    """What every result knows of its points, also a loaded one."""

    columns: dict[str, Any]  # those of the public `Result.points`
    axes: str | None  # where the file's x and y point
    files: tuple[str, ...]
    units: JobUnits
    projection: Projection | None


def listed_points(result: Result) -> ListedPoints:
    """The table of points, without the wait for pandas."""
    content = result._content
    files = result._inputs + result._origin
    return ListedPoints(
        flat_columns(content["points"]), content["axes"], files, job_units(content), projection_in(content)
    )


def checksums_of(result: Result) -> tuple[tuple[str, str], ...]:
    """The files that it was adjusted from, each with its SHA-256 at that time."""
    return tuple((own["file"], own["sha256"]) for own in result._content.get("record", {}).get("inputs", ()))


def listed_observations(result: Result) -> Columns:
    """The table of observations, for another job's report to name and show them as the result's own does."""
    return result._content["observations"]


def detectable_errors_of(result: Result) -> np.ndarray:
    """(rows,) minimal detectable biases in metres and radians: a robust estimator's, or else those of the w test."""
    table = listed_observations(result)
    return np.where(np.isnan(table["mdb_robust"]), table["mdb"], table["mdb_robust"])


def ambiguous_names_of(result: Result) -> list[str]:
    """The points, or failing those the parameters, that other values would fit as well."""
    return result._content["ambiguous"]


def passes_check(result: Result) -> bool:
    """What `--check` asks. A plan must determine all points and meet its tolerances.

    A measured job must have been tested, with nothing in its verdict that fails and no hint at a slip. Unchecked
    observations are no failure, since a minimal datum has some.
    """
    content = result._content
    if content.get("planned"):
        return not (content["undetermined"] or misses_a_tolerance(content))
    has_slip = any(warning.startswith(HINT) for warning in content["warnings"])
    return content["tests"]["global"]["passed"] is True and verdict(content)[1] is not False and not has_slip
