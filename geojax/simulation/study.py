"""What a simulation returns."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from geojax.errors import InputError, listing
from geojax.rendering.document import Document, Section
from geojax.results.base import DrawnOutcome, Picture
from geojax.results.columns import Columns, as_rows, plain
from geojax.simulation import report
from geojax.simulation.content import FORMAT, VERSION, standard_error

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_SETTINGS = ("title", "files", "procedure", "nonlinear", "dtype", "seed", "trials", "trials_wanted", "errors", "sizes")
_MOST_BLAMED = 5  # in the JSON, for each observation


class Study(DrawnOutcome):
    """How often a procedure finds, misses or misplaces a gross error. `print` gives the report.

    Rates are arrays of shape (observations, sizes), in input order or in the order that was asked for. They are shares
    of the trials that converged. An error in an unchecked or unused row cannot be seen, so such a row is never `found`,
    and its other rates are those of a network with no error. It comes from `simulate`; its constructor is not public.
    """

    def __init__(self, content: dict[str, Any]) -> None:
        super().__init__(content, content["files"])

    @property
    def sizes(self) -> np.ndarray:
        """(sizes,) of the errors, in sigmas; the middle of a range. Those of faults are in metres or radians."""
        return self._content["sizes"].copy()

    @property
    def trials(self) -> int:
        """For each observation and size; fewer than were asked for after Ctrl-C."""
        return self._content["trials"]

    @property
    def correct(self) -> np.ndarray:
        """The faulty observation alone is suspected; with several errors, all of them and no other."""
        return self._answer("correct")

    @property
    def missed(self) -> np.ndarray:
        """Nothing is suspected."""
        return self._answer("missed")

    @property
    def wrong(self) -> np.ndarray:
        """One other observation alone is suspected; with several errors, any single one."""
        return self._answer("wrong")

    @property
    def several(self) -> np.ndarray:
        """Two or more are suspected, and the verdict is not `correct`."""
        return self._answer("several")

    @property
    def found(self) -> np.ndarray:
        """The faulty observation is among the suspects; with several errors, all of them are."""
        return self._answer("found")

    @property
    def isolated(self) -> np.ndarray:
        """The faulty observation is suspected, and none of its neighbours, whose w correlate with its by 0.1 or more.

        Unlike `correct`, it does not fade in a large network, where something is always suspected somewhere.
        """
        return self._answer("isolated")

    @property
    def confused(self) -> np.ndarray:
        """A neighbour is suspected, and the faulty observation is not; with several errors, not all of them are."""
        return self._answer("confused")

    @property
    def false_alarm(self) -> float:
        """The rate of any suspicion with no gross error."""
        return self._content["answers"]["false_alarm"]

    @property
    def damage(self) -> np.ndarray:
        """The mean of the largest distance, in metres, of a point from where least squares puts it with no error.

        NaN where an error moves parameters but no point.
        """
        return self._answer("damage")

    @property
    def statistic(self) -> np.ndarray:
        """(observations, sizes, ...): the mean of the function that `simulate` was given; a rate for a boolean."""
        return self._answer("statistic")

    @property
    def blamed(self) -> np.ndarray:
        """(observations, sizes, rows of the network): how often each row is among the suspects."""
        if (blame := self._content["blame"]) is None:
            raise InputError("this study has not counted who is blamed: use plain sampling")
        return blame.dense()

    @property
    def unconverged(self) -> np.ndarray:
        """(observations, sizes): the number of trials that reached no verdict."""
        return self._content["unconverged"].copy()

    def sampling_error(self, name: str) -> Any:
        """The standard error of the answer with this name, such as "correct" or "false_alarm", in its shape."""
        if name == "blamed":
            return standard_error(self.blamed, self.trials - self.unconverged[:, :, None])
        return self._answer(name, "sampling_errors")

    @cached_property
    def rates(self) -> "pandas.DataFrame":
        """One line for each observation and size. `row` is the observation's, or the first of a tuple."""
        return self._frame("rates")

    def _tables(self) -> dict[str, Columns]:
        content, count = self._content, self.unconverged.size
        table = {key: np.repeat(values, len(self.sizes)) for key, values in self._naming().items()}
        table["size"] = np.resize(self.sizes, count)
        if (ranges := content["size_ranges"]) is not None:
            table |= {"size_from": np.resize(ranges[:, 0], count), "size_to": np.resize(ranges[:, 1], count)}
        for name, values in self._answers().items():
            errors = content["sampling_errors"][name].reshape(count, -1)
            for at, column in enumerate(values.reshape(count, -1).T):
                title = name if values.ndim == 2 else f"{name}_{at}"
                table |= {title: column, f"{title}_error": errors[:, at]}
        return {"rates": table | {"unconverged": self.unconverged.ravel()}}

    def _answers(self) -> dict[str, np.ndarray]:
        """Those that are by case and size."""
        return {name: values for name, values in self._content["answers"].items() if name != "false_alarm"}

    def _naming(self) -> dict[str, np.ndarray]:
        """The columns that name each case in a table."""
        rows, observations = self._content["cases"][:, 0], self._content["observations"]
        return {"row": rows} | {key: observations[key][rows] for key in ("type", "from", "to", "component")}

    def _entries(self) -> tuple[str, list[dict[str, Any]]]:
        """The JSON's key for the cases, and what names each."""
        return "observations", named_cases(self._content)

    def plot(self, ax: "Axes | None" = None, *, plan: bool = False) -> "Axes":
        """The power curves in matplotlib, or with `plan` the map of weak observations."""
        from geojax.rendering.figure import draw

        picture = report.weakness_plan(self._content) if plan else self._pictures()[0]
        if picture is None:
            raise InputError(
                "there is no plan to draw: no point has a plane position, and a diagram would show nothing"
            )
        return draw(picture, ax)

    def to_dict(self) -> dict[str, Any]:
        """The study as the JSON file holds it. What does not exist is None."""
        content = self._content
        answers, errors = (dict(content[key]) for key in ("answers", "sampling_errors"))
        alarm = {"false_alarm": answers.pop("false_alarm"), "false_alarm_error": errors.pop("false_alarm")}
        cases, entries = self._entries()
        for case, entry in enumerate(entries):
            entry |= {"damage": None, "damage_error": None}
            for name in answers:
                entry |= {name: answers[name][case], f"{name}_error": errors[name][case]}
            entry["unconverged"] = content["unconverged"][case]
            entry["blamed"] = [
                {"row": row, "rate": rate, "rate_error": standard_error(rate, self.trials - entry["unconverged"])}
                for row, rate in report.most_blamed(content, case, _MOST_BLAMED)
            ]
        head = {"format": FORMAT, "version": VERSION} | {
            key: content[key] for key in (*_SETTINGS, "method", "size_ranges", "window")
        }
        return plain(head | alarm | {cases: entries, "warnings": self.warnings})

    def __repr__(self) -> str:
        cases, sizes = self._content["unconverged"].shape
        name = report.procedure_name(self._content["procedure"])
        return f"<Study of {name}: {cases:,} {self._entries()[0]}, {sizes} sizes, {self.trials:,} trials each>"

    def _pictures(self) -> list[Picture]:
        return [report.power_curves(self._content)]

    def _document(self, pictures: bool = False) -> Document:
        return report.document_of(self._content, pictures)

    def _answer(self, name: str, kind: str = "answers") -> Any:
        answers = self._content[kind]
        if name == "damage" and name not in answers:
            raise InputError("this study has no damage: ask simulate for it with damage=True")
        if name == "statistic" and name not in answers:
            raise InputError("this study has no statistic: give simulate a function as statistic=")
        if name not in answers:
            raise InputError(f"a study has no answer {name!r}: choose among {listing([*answers, 'blamed'])}")
        return np.copy(answers[name]) if np.ndim(answers[name]) else answers[name]


def report_of(studies: list[Study], further: list[list[Section]], pictures: bool) -> Document:
    """One report of several studies, each with its further sections."""
    return report.joined([study._content for study in studies], further, pictures)


def named_cases(content: dict[str, Any]) -> list[dict[str, Any]]:
    """For the JSON: each case's rows, and what names the first of them."""
    keys = ("type", "from", "to", "points", "component", "sigma", "redundancy", "used")
    columns = {key: content["observations"][key][content["cases"][:, 0]] for key in keys}
    return as_rows({"rows": content["cases"]} | columns)
