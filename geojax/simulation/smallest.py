"""What `smallest_errors` returns, and what `geojax simulate` makes of that and its studies."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from geojax.errors import InputError
from geojax.rendering.document import Column, Document, Notes, Section, Table
from geojax.results.base import DrawnOutcome, Outcome, Picture
from geojax.results.columns import Columns, plain
from geojax.results.report.shown import (
    chosen,
    job_units,
    naming_columns,
    units_of,
)
from geojax.simulation.content import VERSION
from geojax.simulation.report import case_name, procedure_name
from geojax.simulation.study import Study, named_cases, report_of

if TYPE_CHECKING:
    import pandas

_NAMES = ("detected", "identified")
_LISTED = 10


class SmallestErrors(Outcome):
    """Errors in each observation's sigmas, as arrays of shape (observations,). `print` gives the report.

    NaN stands where no error has the power: in an unchecked or unused row, in `identified` where inseparability or
    false alarms keep the rate below it, and in `detected` where false alarms alone exceed it.
    """

    def __init__(self, content: dict[str, Any]) -> None:
        super().__init__(content, content["files"])

    @property
    def detected(self) -> np.ndarray:
        """The smallest error at which anything is suspected."""
        return self._content["sizes"][0].copy()

    @property
    def identified(self) -> np.ndarray:
        """The smallest error at which its observation alone is suspected."""
        return self._content["sizes"][1].copy()

    def sampling_error(self, name: str) -> np.ndarray:
        """The standard error of "detected" or "identified"."""
        if name not in _NAMES:
            raise InputError(f"there is no answer {name!r}: choose detected or identified")
        return self._content["sampling_errors"][_NAMES.index(name)].copy()

    @cached_property
    def observations(self) -> "pandas.DataFrame":
        """One line for each observation, labelled by its row."""
        return self._frame("observations", "row").drop(columns="row")

    def _tables(self) -> dict[str, Columns]:
        rows = self._content["cases"][:, 0]
        names = {key: self._content["observations"][key][rows] for key in ("type", "from", "to", "component", "sigma")}
        return {"observations": {"row": rows} | names | self._answers()}

    def to_dict(self) -> dict[str, Any]:
        """The result as JSON holds it. What does not exist is None."""
        content, answers = self._content, self._answers()
        entries = [
            entry | {key: values[case] for key, values in answers.items()}
            for case, entry in enumerate(named_cases(content))
        ]
        settings = {key: content[key] for key in ("procedure", "power", "trials", "seed", "false_alarm")}
        head = {"format": "geojax-smallest-errors", "version": VERSION}
        return plain(head | settings | {"observations": entries, "warnings": self.warnings})

    def __repr__(self) -> str:
        return f"<SmallestErrors: {len(self.detected):,} observations, power {self._content['power']:g}>"

    def _answers(self) -> dict[str, np.ndarray]:
        sizes = dict(zip(_NAMES, self._content["sizes"], strict=True))
        return sizes | {f"{name}_error": self.sampling_error(name) for name in _NAMES}

    def _document(self, pictures: bool = False) -> Document:
        warnings = [Section("Warnings", [Notes(self.warnings)])] if self.warnings else []
        title = f"Smallest errors under {procedure_name(self._content['procedure'])}"
        return Document(title, self._verdict(), [*warnings, Section("The largest of them", [self._table(pictures)])])

    def _section(self, every: bool) -> Section:
        return Section(
            f"Smallest errors for a power of {self._content['power']:g}", [self._verdict(), self._table(every)]
        )

    def _used(self) -> np.ndarray:
        return np.flatnonzero(self._content["observations"]["used"][self._content["cases"][:, 0]])

    def _verdict(self) -> str:
        content, used, sentences = self._content, self._used(), []
        for name, sizes in zip(_NAMES, content["sizes"], strict=True):
            if np.isfinite(sizes).any():
                worst = int(np.nanargmax(sizes))
                sentences.append(
                    f"An error is {name} from {np.nanmedian(sizes):.1f} sigma in the median, and from "
                    f"{sizes[worst]:.1f} in {case_name(content, worst)}."
                )
            if lacking := int(np.isnan(sizes[used]).sum()):
                sentences.append(f"In {lacking:,} of {len(used):,} observations, there is no smallest {name} error.")
        power, alarm = content["power"], content["false_alarm"]
        if alarm >= min(power, 1 - power):
            sentences.append(f"False alarms, at {100 * alarm:.1f} %, stand in the way: raise the critical value.")
        return " ".join(sentences) or "None of the chosen observations is used."

    def _table(self, every: bool) -> Table:
        content, used = self._content, self._used()
        cases = used[np.lexsort(-np.nan_to_num(content["sizes"][:, used], nan=np.inf))][: None if every else _LISTED]
        rows = content["cases"][cases, 0]
        shown = chosen(content["observations"], rows)
        units, columns = units_of(shown, job_units(content)), [Column("row", rows, 0), *naming_columns(shown)]
        for name, sizes, errors in zip(_NAMES, content["sizes"], content["sampling_errors"], strict=True):
            columns += [Column(name, sizes[cases], 2, "sigma"), Column("±", errors[cases], 2)]
        columns += [units.small(name, getattr(self, name)[cases] * shown["sigma"]) for name in _NAMES]
        return Table([*columns, units.small_unit()], links=(shown["from"], shown["to"]))


class Studies(DrawnOutcome):
    """The studies of one or more procedures on the same noise, each with its smallest errors or none with them."""

    def __init__(self, studies: list[Study], smallest: list[SmallestErrors]) -> None:
        warnings = [text for each in (*studies, *smallest) for text in each.warnings]
        super().__init__({"warnings": list(dict.fromkeys(warnings))})
        self._studies, self._smallest = studies, smallest

    def to_dict(self) -> dict[str, Any]:
        entries = [study.to_dict() | {"smallest_errors": None} for study in self._studies]
        for entry, each in zip(entries, self._smallest, strict=False):
            entry["smallest_errors"] = each.to_dict()
        return entries[0] if len(entries) == 1 else {"format": "geojax-studies", "version": VERSION, "studies": entries}

    def _document(self, pictures: bool = False) -> Document:
        further = [[each._section(pictures)] for each in self._smallest] or [[]] * len(self._studies)
        return report_of(self._studies, further, pictures)

    def _pictures(self) -> list[Picture]:
        items = [item for section in self._document(pictures=True).sections for item in section.items]
        return [item for item in items if isinstance(item, Picture)][: None if len(self._studies) == 1 else 1]
